"""The length-weight relation."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Literal, cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ayujax._base._checks import assemble, observations, parameter
from ayujax._base._errors import InputError, check_choice
from ayujax._base._module import Module
from ayujax._jax._methods import array_method
from ayujax._jax._precision import in_float64
from ayujax.fitting._inference._influence import GroupRows, RowCheck
from ayujax.fitting._likelihood._sample import Sample
from ayujax.fitting._parameters._spec import ModelSpec, Parameter, Prior, Values, positive
from ayujax.fitting._result._concern import concern
from ayujax.fitting._result._fit import Fit
from ayujax.fitting._result._model_file import saved_as
from ayujax.fitting._result._optimum import Optimum, optima
from ayujax.fitting._result._outlying import far_rows, with_lines, with_outliers
from ayujax.fitting._result._statistics import likelihood_statistics
from ayujax.fitting._solve._search import plain_search
from ayujax.growth._describe._diagnosis import error_concerns
from ayujax.growth._describe._result import row_advice
from ayujax.growth._likelihood._normal import NormalSizes
from ayujax.growth._prepare import _outliers
from ayujax.growth._prepare._data import SamplingDesign, sample_of
from ayujax.growth._solve._search import continued_under, starting_sample


def _power(base: Array, exponent: Array) -> Array:
    """Return base**exponent, with a finite gradient at a base of 0."""
    return jnp.where(base == 0, 0, jnp.where(base == 0, 1, base) ** exponent)


@saved_as("growth.LengthWeight")
class LengthWeight(Module):
    """The length-weight relation, W = a·Lᵇ.

    The exponent is near 3 for most fish, and a depends on the units of length and mass.

    Args:
        a: The mass of a fish whose length is 1.
        b: The exponent, which has no unit.
    """

    a: Array
    b: Array

    _positive = ("a", "b")

    def __init__(self, a: ArrayLike, b: ArrayLike) -> None:
        self.a = parameter("a", a, above=0)
        self.b = parameter("b", b, above=0)

    def __call__(self, length: ArrayLike) -> Array:
        """Return the mass at each length."""
        return self._mass(parameter("length", length, at_least=0))

    def length_at(self, mass: ArrayLike) -> Array:
        """Return the length at each mass."""
        return self._length(parameter("mass", mass, at_least=0))

    @array_method
    def _mass(self, length: Array) -> Array:
        return self.a * _power(length, self.b)

    @array_method
    def _length(self, mass: Array) -> Array:
        return _power(mass / self.a, 1 / self.b)

    def _log_formula(self, length: Array) -> Array:
        return jnp.log(self.a) + self.b * jnp.log(length)


class _Allometry(ModelSpec):
    isometric: np.ndarray  # the a of these fish if b were 3

    def parameters(self) -> Sequence[Parameter]:
        exponent = Parameter("b", 0, closed=True, typical=3, prior=Prior("Normal", 3, 1))
        return [positive("a", self.isometric, 6), exponent]

    def build(self, quantities: Values) -> LengthWeight:
        return assemble(LengthWeight, a=quantities["a"], b=quantities["b"])


def _line(plain: Sample) -> np.ndarray:
    """Return b and ln a by least squares."""
    return np.polyfit(np.log(plain.rows.age), plain.rows.value, 1, w=np.sqrt(plain.weights))


def _optimum(sample: Sample) -> Optimum:
    """Fit the relation. One stray length can tilt it, so Student's law also starts without any."""
    plain = starting_sample(sample)
    length = plain.rows.age
    low, high = np.quantile(length, [0.1, 0.9], method="nearest")
    middle = _outliers.discounted(plain, (low < high) & ((length < low) | (length > high)))
    if max(_line(plain)[0], _line(middle)[0]) <= 0:
        raise InputError("Mass does not rise with length in these data. Check the two columns.")
    spec = _Allometry(np.exp(np.mean(plain.rows.value - 3 * np.log(length), keepdims=True)))

    def starting_from(rows: Sample) -> Optimum:
        b, log_a = _line(rows)
        found = plain_search(spec, [rows], {}, {"a": math.exp(log_a), "b": b}, starts=1)
        return optima(continued_under(found, sample, {}))[0]

    starts = [plain] if cast(NormalSizes, sample.likelihood).is_least_squares else [plain, middle]
    return max(map(starting_from, starts), key=lambda optimum: optimum.log_likelihood)


@in_float64("fitting weight to length")
def fit_length_weight(
    length: ArrayLike,
    mass: ArrayLike,
    *,
    error: Literal["lognormal", "student"] = "lognormal",
    tally: ArrayLike | None = None,
    lines: ArrayLike | None = None,
) -> Fit[LengthWeight]:
    """Regress ln mass on ln length, and warn of outlying rows.

    Args:
        length, mass: Those of each fish, in any units, with the shape (rows,).
        error: "student" gives little weight to fish that are far from the rest.
        tally: The number of identical fish that each row stands for.
        lines: Each row's line in its file. Warnings then name those, and not indices.

    Returns:
        A fit whose `model` is a `LengthWeight`, which gives the median mass at a length. For the
        mean, multiply that by the fit's statistic "bias_correction". It is exp(sigma²/2), or with
        Student errors the mean of mass over median.
    """
    check_choice("error model", error, ("lognormal", "student"))
    length = observations("length", length, above=0)
    mass = observations("mass", mass, rows=len(length), above=0)
    if len(length) < 3 or np.ptp(length) == 0:
        raise InputError("A length-weight fit needs at least 3 fish of at least 2 lengths.")
    sampling = SamplingDesign("mass", error)
    groups, sample = sample_of(length, mass, sampling, tally=tally)
    optimum = _optimum(sample)
    columns = {"length": length, "mass": mass}
    optimum.arguments = dataclasses.replace(
        groups.arguments(), columns=columns, names=("length", "mass")
    )
    value = optimum.values
    concerns = list(error_concerns(optimum))
    if optimum.errors["b"] > value["b"] / 2:
        concerns.append(_vague_exponent(["b"]))
    (suspects,) = _outliers.suspects_by_group(sample)
    ratios = (mass / (value["a"] * length ** value["b"]))[groups.source]
    if error == "student":  # which passes over a stray length that the screen cannot judge
        far = np.abs(np.log(ratios)) > max(math.log(4), 10 * value["sigma"])
        suspects += far_rows(far & ~_outliers.are_suspect(sample, [suspects]))
    check = RowCheck(
        "length-weight",
        lambda dropped: [_optimum(sample.without(dropped))],
        ["b"],
        ("length", "mass"),
        *row_advice(sampling),
    )
    outlying = check.concerns({0: GroupRows(optimum, groups.source, suspects)})
    clean = _outliers.discounted(sample, _outliers.are_suspect(sample, [suspects]))
    sigma = optimum.own()["sigma"]
    smearing = float(np.average(ratios, weights=clean.weights))
    statistics = likelihood_statistics(optimum.log_likelihood, optimum.k, optimum.n)
    statistics["sigma"] = sigma
    statistics["bias_correction"] = smearing if error == "student" else math.exp(sigma**2 / 2)
    fit = optimum.fit("length-weight", concerns, statistics=statistics, settings={"error": error})
    fit = with_outliers(fit, outlying.get(0))
    return fit if lines is None else with_lines(fit, np.asarray(lines, int))


@concern("parameters-unidentified", "unidentified")
def _vague_exponent(names: list[str]) -> str:
    return "The exponent is not identified. Measure a wider size range."
