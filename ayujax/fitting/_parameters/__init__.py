"""A model as named parameters, and the coordinates in which they are searched.

Start reading at `_spec.py`.
"""
