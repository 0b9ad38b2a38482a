"""Minimising any differentiable loss, which may be noisy. Start reading at `_calibrate.py`.

`_vector.py` turns a module into coordinates, and `_program.py` compiles the loss with its optax
steps. `_descent.py` runs those in rounds, and `_quadratic.py` judges the point where each ends.
"""
