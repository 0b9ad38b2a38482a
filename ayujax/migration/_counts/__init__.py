"""The preparation of a counter's log, on the host.

`_daylight.py` arranges it by day for the bridge, and `_season.py` turns it into watches for a run.
Both read the rows with `_log.py`.
"""
