"""The first step of a growth fit, which checks the user's columns and makes a sample of them.

Start reading at `_data.py`.
"""
