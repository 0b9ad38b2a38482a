"""The JAX settings of a command: double precision, NumPy's promotion, and no host callbacks."""

import hashlib
import os

from ayujax._version import __version__


def start() -> None:
    # Equinox's run-time checks are host callbacks, which keep a program out of the cache.
    os.environ.setdefault("EQX_ON_ERROR", "nan")
    import jax

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_numpy_dtype_promotion", "standard")
    jax.config.update("jax_numpy_rank_promotion", "allow")


def default_checkpoint(*settings: object) -> str | None:
    """A file in the cache that only a run with the same settings will find."""
    from ayujax._jax import _cache

    folder = _cache.folder()
    name = hashlib.sha256(repr((__version__, settings)).encode()).hexdigest()[:24]
    return None if folder is None else str(folder.with_name(f"{name}.checkpoint"))
