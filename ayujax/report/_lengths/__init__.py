"""The report of fits of length frequencies. Start reading at `_blocks.py`."""
