"""What every other package needs and that knows no fish: errors, checks, text, files and progress.

Start with `_errors.py`, which has the one error that bad input raises, and then `_checks.py`.
"""
