"""The plain JAX that each trick replaces, for the tests and the benchmark of the tricks."""

import importlib
import pkgutil

import jax
import jax.numpy as jnp

from ayujax._jax import _tricks
from ayujax._jax._tricks._philox import philox


def unchanged(value, **_):
    return value


def words(key, path, step, stream=0):
    with jax.enable_x64(True):
        return tuple(word.astype("uint32") for word in philox(key, (step, path, stream, 0))[:2])


PLAIN = {
    "fusion_barrier": unchanged,
    "once": unchanged,
    "derivative_once": unchanged,
    "costly": unchanged,
    "recomputed": unchanged,
    "as_one_kernel": unchanged,
    "as_one_kernel_on_cpu": unchanged,
    "polynomial": lambda terms, x: jnp.polyval(jnp.array(terms[::-1]), x),
    "fast_log": jnp.log,
    "fast_log2": jnp.log2,
    "power": jnp.power,
    "sine_and_cosine": lambda x: (jnp.sin(x), jnp.cos(x)),
    "spread": lambda value, cells: jnp.broadcast_to(value[..., None], (*value.shape, cells)),
    "sum_by_slices": lambda term, *arrays: term(*arrays).sum(axis=-1),
    "words": words,
    "transformable": lambda function, *args: jax.jit(lambda *args: function(*args))(*args),
    "ONE_CORE": (),
}
MODULES = [
    importlib.import_module(f"{_tricks.__name__}.{found.name}")
    for found in pkgutil.iter_modules(_tricks.__path__)
]
TRICKS = {name: vars(module)[name] for module in MODULES for name in PLAIN.keys() & vars(module)}
