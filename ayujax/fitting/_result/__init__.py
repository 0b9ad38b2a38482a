"""Describing a solved problem: the `Fit`, its status and its file.

Start reading at `_fit.py`. `_optimum.py` makes one from the end of a search.
"""
