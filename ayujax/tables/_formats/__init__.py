"""Taking rows of text from each kind of file. Start reading at `_source.py`."""
