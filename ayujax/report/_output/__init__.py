"""Writing a report and its files to a folder. Start reading at `_folder.py`."""
