"""One file for each command. `_lengths.py` is a short one to start reading at."""
