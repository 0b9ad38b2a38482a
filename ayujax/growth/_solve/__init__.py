"""The second step of a growth fit, which chooses where and in what coordinates to search.

Start reading at `_search.py`.
"""
