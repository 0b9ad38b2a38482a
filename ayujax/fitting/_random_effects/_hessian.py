"""The Hessian of a loss in its random effects, from a few products with it.

The effects are one flat array. Most lie in lanes, such as fish or stocks, which are independent of
one another. Within a lane each effect touches only its near neighbours, as states in time do. The
last few effects, called the border, may touch any other, as a year does that all fish lived
through.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ayujax._math._banded import BandedFactor
from ayujax._math._linear import times
from ayujax._math._numerics import dot

Effects = Float[Array, " effects"]


@jax.tree_util.register_static
@dataclass(frozen=True)
class Structure:
    """Which entries of the Hessian can differ from 0.

    Attributes:
        length, lanes: The effects begin with a table of this shape, row by row.
        bandwidth: How many rows apart two effects of one lane can be, and still touch.
        border: The number of effects after the table.
    """

    length: int
    lanes: int
    bandwidth: int
    border: int = 0

    @property
    def size(self) -> int:
        return self.length * self.lanes + self.border

    @property
    def parts(self) -> int:
        """The number of independent sets of effects. `reshape(-1, parts)` gives each a column."""
        return 1 if self.border else self.lanes

    def split(self, effects: Effects) -> tuple[Array, Array]:
        """Return the table and the border."""
        cut = self.length * self.lanes
        return effects[:cut].reshape(self.length, self.lanes), effects[cut:]


class Factor(NamedTuple):
    """The Cholesky factor R of a Hessian H = R·Rᵀ. Without a border, it is its `table` alone."""

    structure: Structure
    table: BandedFactor
    coupling: Float[Array, "border table"] | None = None
    corner: BandedFactor | None = None

    def _flat(self, field: str) -> Array:
        factors = [self.table] if self.corner is None else [self.table, self.corner]
        return jnp.concatenate([getattr(each, field).ravel() for each in factors])

    @property
    def is_definite(self) -> Array:
        """Whether the loss curves upwards in each effect, given those before it."""
        return self._flat("is_definite")

    @property
    def log_determinants(self) -> Float[Array, " parts"]:
        return jnp.log(self._flat("pivots")).reshape(-1, self.structure.parts).sum(axis=0)

    def whiten(self, gradient: Effects) -> Effects:
        """Return R⁻¹·g, whose squares add up to gᵀ·H⁻¹·g."""
        table, border = self.structure.split(gradient)
        white = self.table.whiten(table).ravel()
        if self.corner is None or self.coupling is None:
            return white
        return jnp.append(
            white, self.corner.whiten((border - times(self.coupling, white))[:, None])
        )

    def colour(self, white: Effects) -> Effects:
        """Return R⁻ᵀ·z, which has the covariance H⁻¹ if z is standard normal."""
        table, border = self.structure.split(white)
        if self.corner is None or self.coupling is None:
            return self.table.colour(table).ravel()
        border = self.corner.colour(border[:, None]).ravel()
        table -= times(self.coupling.T, border).reshape(table.shape)
        return jnp.append(self.table.colour(table), border)

    def solve(self, right: Effects) -> Effects:
        return self.colour(self.whiten(right))


def _bands(products: Float[Array, "classes rows lanes"], bandwidth: int) -> Array:
    """Read the bands from products with sums of columns, where column j is in class j mod c."""
    classes, length, _ = products.shape
    if classes == 1:
        return products.swapaxes(0, 1)
    rows = np.arange(length)[:, None]
    columns = rows + np.arange(bandwidth + 1)
    return jnp.where((columns < length)[..., None], products[columns % classes, rows], 0)


class Hessian(NamedTuple):
    """The bands of the table's lanes, and the whole rows of the border."""

    structure: Structure
    bands: Float[Array, "length bands lanes"]
    border: Float[Array, "border effects"]

    @staticmethod
    def of(product: Callable[[Effects], Effects], structure: Structure) -> "Hessian":
        """Find it from its `product` with a vector. Columns that share no row share a product."""
        length, lanes, cut = structure.length, structure.lanes, structure.size - structure.border
        classes = min(length, 2 * structure.bandwidth + 1)
        place = jnp.arange(structure.size)
        member = jnp.where(place < cut, place // lanes % classes, place - cut + classes)
        directions = (member == jnp.arange(classes + structure.border)[:, None]).astype(float)
        products = jax.vmap(product)(directions)
        table = products[:classes, :cut].reshape(classes, length, lanes)
        return Hessian(structure, _bands(table, structure.bandwidth), products[classes:])

    def factor(self) -> Factor:
        structure, table = self.structure, BandedFactor.of(self.bands)
        if not structure.border:
            return Factor(structure, table)
        rows, corner = jax.vmap(structure.split)(self.border)
        coupling = jax.vmap(table.whiten)(rows).reshape(structure.border, -1)
        rest = (corner - dot(coupling, coupling.T))[..., None]
        return Factor(structure, table, coupling, BandedFactor.of(_bands(rest, len(rest) - 1)))

    def variances(self) -> Effects:
        """Return the diagonal of H⁻¹, which is the slope of ln det H in the diagonal of H."""

        def log_determinant(bands: Array, border: Array) -> Array:
            return Hessian(self.structure, bands, border).factor().log_determinants.sum()

        bands, border = jax.grad(log_determinant, (0, 1))(self.bands, self.border)
        return jnp.append(bands[:, 0], jnp.diagonal(border, border.shape[1] - len(border)))
