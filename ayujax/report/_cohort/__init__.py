"""The report of cohort fits. Start reading at `_blocks.py`."""
