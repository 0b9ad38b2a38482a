"""Posteriors of any fit by likelihood, sampled by NumPyro. Start reading at `_posterior.py`."""
