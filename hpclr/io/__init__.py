"""Matrix files in, exports and pictures out."""
