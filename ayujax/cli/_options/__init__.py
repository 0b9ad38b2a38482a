"""The options that several commands share. Start reading at `_input.py`."""
