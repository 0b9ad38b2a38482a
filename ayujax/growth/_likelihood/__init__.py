"""How sizes scatter about a curve, and how the fish were chosen.

Start reading at `_normal.py`. `_general.py` extends it to samples that are selected by size.
"""
