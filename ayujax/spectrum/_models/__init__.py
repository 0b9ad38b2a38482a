"""The models of a cohort. Start with `_spectrum.py`."""
