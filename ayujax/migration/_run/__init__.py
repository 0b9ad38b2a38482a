"""The size and timing of a run, by a model or by the agencies' estimators.

Start with `run`, in `_fit.py`. The model is in `_passage.py`, and `_predict.py` uses it to estimate
the fish that passed while nobody was counting.
"""
