"""The likelihood of repeated weighings. Start with `_weighings.py`, which runs `_filter.py`."""
