"""How the package uses JAX: compiling, caching, precision, devices and threads. It knows no fish.

Start with `_programs.py`, whose `program` is our `jax.jit`. It finds our own code by `_identity.py`
and a user's by `_lowered.py`, and keeps the result in memory (`_executables.py`) and on disk
(`_cache.py`). `_tricks/` holds everything that is done only to get faster code from the compiler.
"""
