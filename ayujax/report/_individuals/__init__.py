"""The report of fits to fish that were weighed again. Start reading at `_blocks.py`."""
