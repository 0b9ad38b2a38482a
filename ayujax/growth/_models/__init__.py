"""The growth curves, and each one's parameters as a fit sees them.

Start reading at `_curve.py`, and then `_somers.py`, which is the shortest whole curve.
"""
