"""The speed of reading large files."""
