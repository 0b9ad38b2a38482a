"""Numerical methods that know no fish. Each file can be read alone.

Start with `_numerics.py`, whose elementary functions the models' equations use. `_ode.py` solves
differential equations, and the other files give the derivatives and linear algebra of a fit.
"""
