"""The report of a run. Start with `outcome`, in `_blocks.py`."""
