"""The search for a cohort's parameters. Start with `_methods.py`."""
