"""Reading the text of a cell as a number, a date or a label. Start reading at `_text.py`."""
