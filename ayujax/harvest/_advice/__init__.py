"""Answers to a manager's questions, each from many solves. `_advise.py` brings them together."""
