"""Random effects, integrated out of a likelihood by Laplace's approximation.

`_laplace.py` is the method, and `_hessian.py` its linear algebra, whose layout `_structure.py`
finds. `_objective.py` gives the result to the solver of every other fit. `_own.py` prepares a
user's model, and `_mixed.py` any fit with groups. `_fit.py` and `_check.py` then serve both.
"""
