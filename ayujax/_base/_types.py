"""Names for what is passed around. An array may be from NumPy or JAX; `Float` gives its shape."""

from typing import Any, TypeAlias

from jaxtyping import Float

Model: TypeAlias = Any  # a module, or something faster that acts like it
Models: TypeAlias = Any  # one module whose leaves have a first axis of draws
Labels: TypeAlias = Any  # one for each row, of any type, in anything that NumPy can read
Index: TypeAlias = Any  # a slice, a mask or a list of positions
Namespace: TypeAlias = Any  # numpy or jax.numpy
Json: TypeAlias = dict[str, Any]

# A compiled program sees one group, so there these lack their first axis.
ByGroup: TypeAlias = Float[Any, "*groups"]
Column: TypeAlias = Float[Any, "*groups rows"]
