"""Posteriors, by NumPyro."""
