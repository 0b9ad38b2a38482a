"""The model of whole days: a run that rises and falls, with pulses that last for days.

The model is in `_model.py`, and its likelihood comes from `_filter.py`. `_fit.py` fits any number
of seasons together, `_draws.py` draws the fish of the days that nobody watched, and `_total.py`
adds those to the rest of the run.
"""
