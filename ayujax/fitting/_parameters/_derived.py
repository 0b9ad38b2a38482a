"""Quantities that a user derives from their own model, to be reported with standard errors."""

import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ayujax._base._checks import fields_of
from ayujax._base._errors import InputError
from ayujax._base._types import Model
from ayujax._jax._snapshot import Frozen
from ayujax.fitting._parameters._modules import ModuleSpec, entry_names
from ayujax.fitting._parameters._spec import ModelSpec, Values

_MOST_QUANTITIES = 500


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Derived:
    """A user's function of the model, and the name and shape of each result that is wanted."""

    function: Frozen
    results: tuple[tuple[str, tuple[int, ...]], ...]

    @staticmethod
    def of(function: Callable[[Model], Any], start: Model, taken: Collection[str]) -> "Derived":
        found = jax.eval_shape(lambda: function(start)) if callable(function) else None
        if not isinstance(found, dict) or not all(
            isinstance(name, str) and hasattr(value, "shape") for name, value in found.items()
        ):
            raise InputError(
                "derived must be a function of the model that gives a dictionary of numbers or "
                'arrays, as in lambda m: {"msy": m.r * m.K / 4}.'
            )
        (frozen := Frozen(function)).prepare(start)
        derived = Derived(frozen, tuple((name, value.shape) for name, value in found.items()))
        if clash := set(taken).intersection(derived.names):
            raise InputError(f"{min(clash)} is a part of the model. Give derived another name.")
        return derived

    def only(self, keys: Collection[str]) -> "Derived":
        return Derived(self.function, tuple(pair for pair in self.results if pair[0] in keys))

    @property
    def keys(self) -> list[str]:
        return [key for key, _ in self.results]

    @property
    def names(self) -> list[str]:
        """The name of every number, such as "biomass[3]"."""
        return [name for key, shape in self.results for name in entry_names(key, shape)]

    def __call__(self, model: Model) -> Array:
        """Return the numbers in the order of their names."""
        found: Mapping[str, Array] = self.function(model)
        return jnp.concatenate([jnp.ravel(found[key]).astype(float) for key in self.keys])


class DerivedSpec(ModuleSpec):
    """The specification of a user's module, with the quantities that they derive from it."""

    asked: Derived = eqx.field(static=True)

    @staticmethod
    def around(spec: ModuleSpec, asked: Derived | None) -> ModuleSpec:
        if asked is None or not asked.names:
            return spec
        if len(asked.names) > _MOST_QUANTITIES:
            raise InputError(
                f"derived gives {len(asked.names):,} numbers that follow from the parameters "
                f"alone, and at most {_MOST_QUANTITIES} can be reported. For a curve, use the band "
                "of fitting.bootstrap."
            )
        return DerivedSpec(**fields_of(spec), asked=asked)

    def derived(self) -> Sequence[str]:
        return self.asked.names

    def quantities(self, values: Values) -> Values:
        return {
            **dict(zip(self.asked.names, self.asked(self.build(values)), strict=True)),
            **values,
        }

    def is_like(self, other: ModelSpec) -> bool:
        if not (
            isinstance(other, DerivedSpec) and self.asked.function.is_like(other.asked.function)
        ):
            return False
        return super().is_like(dataclasses.replace(other, asked=self.asked))
