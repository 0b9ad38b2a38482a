"""The report of intervals, posteriors and tests. Start reading at `_blocks.py`."""
