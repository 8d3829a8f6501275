"""hpclr."""
