"""Every trick that is played on the compiler or on JAX's transformations.

Each has a twin in plain JAX in `tests/_jax/plain.py`, and is tested against it. Those that exist
for speed are timed against it by `python -m benchmarks tricks`, and stay only if they gain a tenth.
"""
