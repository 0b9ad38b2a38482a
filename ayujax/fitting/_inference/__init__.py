"""What a fit's likelihood says beyond its estimate: intervals, resamples and tests.

Each file is one tool, which takes any `Fit`. Start reading at `_intervals.py`.
"""
