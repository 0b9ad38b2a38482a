"""The report of growth and length-weight fits. Start reading at `_blocks.py`."""
