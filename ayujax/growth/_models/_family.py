"""The Pütter family as a model to be fitted."""

import dataclasses
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ayujax._base._checks import assemble
from ayujax._base._types import ByGroup
from ayujax._math._numerics import box_cox
from ayujax._math._ode import Stepping
from ayujax.fitting._parameters._spec import (
    Extent,
    ModelSpec,
    Parameter,
    Ranges,
    Values,
    not_negative,
    positive,
)
from ayujax.growth._models._flow import Flow, OwnTime
from ayujax.growth._models._length import elapsed_until, share_after
from ayujax.growth._models._parameters import LANDMARKS, PUTTER_FIELDS
from ayujax.growth._models._putter import Putter

SOLVER_COST = 12  # of one row, in closed forms
# A search tries wild points, and a batch waits for its slowest member, so the steps are few.
_STEPPING = Stepping(rtol=1e-6, max_steps=200)


class ScaledPutter(NamedTuple):
    """A stand-in for a `Putter` over the ages of the data, which is far faster to differentiate.

    Time runs from `origin`, in units of `span`. If there is a `closed_form`, it is that of b = 1
    if `by_b`, and otherwise that of a = 1. If not, it is NaN where the solver fails.
    """

    flow: Flow
    log_m0: Array
    origin: Array
    span: Array
    closed_form: bool
    by_b: ByGroup

    @property
    def _own_time(self) -> OwnTime:
        (a, b, P, Q) = self.flow
        zero = jnp.zeros_like(self.log_m0)
        other = Q + (b - a) * P
        pairs = (zero, zero), (b - a, a - b), (Q, other), (other, Q), (P, P)
        return OwnTime(*(jnp.where(self.by_b, *pair) for pair in pairs))

    def _log_formula(self, age: Array) -> Array:
        time = (age - self.origin) / self.span
        if self.closed_form:
            return self.log_m0 + self._own_time.log_size(time)
        return self.log_m0 + self.flow.solve(time, _STEPPING)

    def _formula(self, age: Array) -> Array:
        return jnp.exp(self._log_formula(age))

    def moved_to(self, age: Array) -> "ScaledPutter":
        """Return the same curve, measured from a later origin."""
        a, b, P, Q = self.flow
        y = self._log_formula(age[None])[0] - self.log_m0
        flow = Flow(
            a, b, jnp.exp((a - 1) * y) * (P - Q * box_cox(y, b - a)), Q * jnp.exp((b - 1) * y)
        )
        return self._replace(flow=flow, log_m0=self.log_m0 + y, origin=age)

    def quantities(self, bounded: Any) -> Values:
        """Return everything that a fit may report, in the units of the data."""
        a, b, P, Q = self.flow
        fields = a, jnp.where(bounded, b, a), jnp.exp(self.log_m0), P / self.span, Q / self.span
        curve = assemble(Putter, **dict(zip(PUTTER_FIELDS, (*fields, self.origin), strict=True)))
        limit = self.flow.limit
        more = {}
        asymptote = curve.m0 * jnp.exp(limit)
        if not self.closed_form:
            K = curve.damping * jnp.exp((b - 1) * limit)
            age, size = curve.inflection
        else:
            own = self._own_time
            K = own.k / self.span
            age = jnp.where(
                limit < jnp.inf, self.origin - elapsed_until(-limit, own.power) / K, jnp.inf
            )
            size = asymptote * share_after(jnp.zeros_like(K), own.power)
            more = {"ti": age, "L0": self._formula(jnp.zeros_like(K))}
        real = (size > 0) & (size < jnp.inf)
        return {
            **{name: getattr(curve, name) for name in (*PUTTER_FIELDS, "p", "q")},
            **more,
            "d": curve.b - a,
            "K": K,
            "asymptote": asymptote,
            "Linf": asymptote,
            "youngest": curve.m0,
            "inflection_age": jnp.where(real, age, jnp.nan),
            "inflection_size": jnp.where(real, size, jnp.nan),
        }


class FamilySpec(ModelSpec):
    """A Pütter curve as parameters to be fitted.

    They are the asymptote, m0, and K, the rate at which the asymptote is approached; or for
    unbounded growth m0 and rate0. p, q, b and L0 take the place of one of those when they are
    `named`.
    """

    extent: Extent
    fixed: Values  # by the model's name, or by the user
    named: frozenset[str] = eqx.field(static=True)
    bounded: bool = eqx.field(static=True)
    bends: bool = eqx.field(static=True)
    exact: str | None = eqx.field(static=True)  # "a" or "b", if that exponent is 1
    is_cubed_line: bool = eqx.field(static=True)  # von Bertalanffy's curve, whose K people quote

    @staticmethod
    def of(extent: Extent, held: Values) -> "FamilySpec":
        bounded = held.get("q") != 0
        exact = next((name for name in "ba" if held.get(name) == 1), None) if bounded else "b"
        fixed = {name: np.atleast_1d(value) * 1.0 for name, value in held.items()}
        named = frozenset(held) - ({"q", "b"} if not bounded else set())
        cubed = bounded and exact == "b" and held.get("a") == 2 / 3
        return FamilySpec(extent, fixed, named, bounded, held.get("a") != 0, exact, cubed)

    @property
    def cost(self) -> int:
        return 1 if self.exact else SOLVER_COST

    @property
    def solves_ode(self) -> bool:
        return not self.exact

    def _exponents(self) -> list[Parameter]:
        a, b, d = (not_negative(name, 1.5) for name in "abd")
        if not self.bounded:
            return [a]
        if "b" not in self.named:
            return [a, d]
        share = Parameter("a_share", 0, 1, closed=True, typical=0.5)
        return [next((exponent for exponent in (a, d) if exponent.name in self.named), share), b]

    def parameters(self) -> Sequence[Parameter]:
        extent = self.extent
        start = positive("L0" if "L0" in self.named else "m0", extent.smallest, 1.5)
        rates = [positive("asymptote", extent.largest, 1.5), positive("K", 3 / extent.span, 1.5)]
        if not self.bounded:
            rates = [positive("rate0", 3 / extent.span, 2.5)]
        # On the diagonal p has the sign of the asymptote's logarithm.
        off_diagonal = not self.bounded or np.all(self.fixed.get("d", 0) > 0)
        swaps = {"q": Parameter("q", 0), "p": Parameter("p", 0 if off_diagonal else -np.inf)}
        swapped = [parameter for name, parameter in swaps.items() if name in self.named]
        return [*rates[: len(rates) - len(swapped)], *swapped, start, *self._exponents()]

    def held(self) -> Values:
        return {**self.fixed, "age0": self.extent.first}

    def estimated(self) -> Sequence[str]:
        return ("a", "b", "p", "q", "m0")

    def derived(self) -> Sequence[str]:
        landmarks = LANDMARKS[: self.bounded * (3 if self.bends else 1)]
        return ("age0", *landmarks, *["K"] * self.is_cubed_line)

    def positive(self) -> frozenset[str]:
        return frozenset({"m0", "asymptote", "inflection_size", "q", "K", "rate0"})

    def ranges(self) -> Ranges:
        return {"b": (0.0, np.inf), **super().ranges()}

    def unprofiled(self) -> Collection[str]:
        reaches_diagonal = self.bounded and "d" not in self.fixed  # where they are infinite
        return ("p", "q") if reaches_diagonal else ()

    def using(self, names: Collection[str]) -> Self:
        offered = {"a", "b", "d", "p", "q", "L0"} if self.bounded else {"p", "L0"}
        return dataclasses.replace(self, named=self.named | offered.intersection(names))

    def start(self, quantities: Values) -> Values:
        extent = self.extent
        found = dict(quantities)
        asymptote = np.minimum(found["asymptote"], 3 * extent.largest)
        if found["age0"] > extent.first:  # among groups, one whose youngest fish are older
            found["m0"] = np.minimum(found["m0"], extent.smallest)
        with np.errstate(all="ignore"):
            K = found["damping"] * (asymptote / found["m0"]) ** (found["b"] - 1)
        return {
            "asymptote": asymptote,
            "K": np.maximum(K, 0.1 / extent.span),
            "m0": np.maximum(found["m0"], extent.smallest / 10),
            "L0": found.get("L0", found["m0"] / 2),
            "a_share": found["a"] / max(found["b"], 1e-9),
        }

    def evaluate(self, values: Values) -> ScaledPutter:
        if not self.bounded:
            a = values["a"]
            b = jnp.ones_like(a)  # it plays no part, and 1 has a closed form
        elif "b" in values:
            b = values["b"]
            a = values["a"] if "a" in values else b * values.get("a_share", 1) - values.get("d", 0)
        else:
            a = values["a"]
            b = values["a"] + values["d"]
        origin = 0 * self.extent.first if "L0" in values else self.extent.first
        log_m0 = jnp.log(values.get("L0", values.get("m0")))
        span = self.extent.last - origin
        P, Q = self._rates(values, a, b, log_m0)
        flow = Flow(a, b, P * span, Q * span)
        return ScaledPutter(flow, log_m0, origin, span, self.exact is not None, self.exact == "b")

    def _rates(self, values: Values, a: Array, b: Array, log_m0: Array) -> tuple[Array, Array]:
        """Return the rate at the origin and the damping.

        They satisfy rate0 = p·m0^(a−1) − offset·damping.
        """
        d = b - a
        gain = values.get("p", 0) * jnp.exp((a - 1) * log_m0)
        if not self.bounded:
            return values.get("rate0", gain), 0 * gain
        divisor = jnp.where(d == 0, 1, d)
        offset = jnp.where(d == 0, log_m0, 1 / divisor)
        loss = values.get("q", 0) * divisor
        loss = loss * jnp.exp((b - 1) * log_m0)
        if "asymptote" not in values:
            return gain - offset * loss, loss
        climb = jnp.log(values["asymptote"]) - log_m0
        if "K" in values:
            loss = values["K"] * jnp.exp((1 - b) * climb)
        elif "p" in values:
            loss = gain / (box_cox(climb, d) + offset)
        return loss * box_cox(climb, d), jnp.where(loss >= 0, loss, jnp.nan)

    def quantities(self, values: Values) -> Values:
        solved = self.evaluate(values)
        if "L0" in values:
            solved = solved.moved_to(self.extent.first)
        return {**solved.quantities(self.bounded), **values}

    def build(self, quantities: Values) -> Putter:
        return assemble(Putter, **{name: quantities[name] for name in PUTTER_FIELDS})
