"""The size and timing of a run, by a model or by the agencies' estimators.

Start with `run`, in `_fit.py`. Two models estimate the fish that passed while nobody was counting.
That in `_passage.py` fills the hours of a day that was watched in part, and that in `_daily/` fills
whole days. `_models.py` fits whichever a season needs.
"""
