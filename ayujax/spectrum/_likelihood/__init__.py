"""How a cohort's fish were weighed. Start with `_weighings.py`; the rest allows for the day."""
