"""The backward recursion that solves a fishery, and the simulator of its seasons.

Read `_step.py` for the equations, `_sweep.py` for the loop over time, and then `_solve.py`.
"""
