"""The report of fits of tag returns. Start reading at `_blocks.py`."""
