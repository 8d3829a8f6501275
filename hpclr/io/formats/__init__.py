"""Matrix file formats, one module each. `detect.read_catalog` picks the reader from a file's content."""
