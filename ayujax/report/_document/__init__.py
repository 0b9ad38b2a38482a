"""The blocks from which every report is made. Start reading at `_blocks.py`."""
