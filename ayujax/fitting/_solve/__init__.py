"""Finding the best parameters and their covariance, in pure JAX.

Start reading at `_pure.py`, which is the whole of one solve. It minimises an `_objective.py` by
`_levenberg_marquardt.py`. On the host, `_problem.py` and `_search.py` run that for many groups.
"""
