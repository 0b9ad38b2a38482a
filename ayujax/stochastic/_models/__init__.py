"""The model of individual growth and its simulation. Start with `_growth.py`."""
