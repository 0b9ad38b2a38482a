"""The report of a harvest policy. `_analysis.py` computes it, and `_blocks.py` lays it out."""
