"""The search for the parameters of individual growth. Start with `_hints.py`."""
