"""How the fish were seen: likelihoods, and the rows of data that they judge.

Start reading at `_base.py`, and then `_sample.py`.
"""
