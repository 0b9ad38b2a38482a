"""Random variates that are a pure function of a key, a path and a step, and their derivatives.

Start with `_variates.py`. The generator that gives their random bits is `_jax/_tricks/_philox.py`.
"""
