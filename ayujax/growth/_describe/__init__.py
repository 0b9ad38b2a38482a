"""The last step of a growth fit, which checks its assumptions and makes the `Fit`.

Start reading at `_result.py`.
"""
