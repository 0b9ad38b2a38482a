"""The problem of fitting a cohort on a thermal clock, and the hints for its search."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ayujax._base._errors import InputError, check_choice
from ayujax._base._types import ByGroup, Column, Index
from ayujax._jax._programs import program
from ayujax._jax._snapshot import Frozen
from ayujax.distributions import Distribution
from ayujax.fitting._likelihood._sample import Sample
from ayujax.fitting._parameters._links import LinkFunctions, plain_box, scattered
from ayujax.fitting._parameters._modules import ModuleSpec
from ayujax.fitting._parameters._spec import Box, Extent, SearchSpace, Values
from ayujax.fitting._solve._problem import SeparateProblem
from ayujax.fitting._solve._search import Points
from ayujax.growth import Q10, Cardinal, DegreeDays, GrowthCurve
from ayujax.growth._models._forced import checked_response
from ayujax.growth._models._responses import AnyResponse
from ayujax.growth._models._water import Water
from ayujax.spectrum._models._clock import Clock
from ayujax.spectrum._models._forced import ForcedSpec, Forcing, read_clock
from ayujax.spectrum._models._parameters import CURVES, SPECTRA, CohortSpec, LogMoments
from ayujax.spectrum._prepare._parts import is_among, spec_of
from ayujax.spectrum._prepare._rows import SizeSums
from ayujax.spectrum._prepare._water import Sites, covering
from ayujax.spectrum._solve._hints import CohortSpace

RESPONSES = ("q10", "degree-days", "calendar")
_LARGEST_Q10 = 20.0  # of a search with hints, which also stops at its reciprocal
_RESPONSE_STARTS = 3
_PLAIN = 5  # the coordinates of `CohortSpace`, which come first


class _ForcedAt(NamedTuple):
    space: "ForcedSpace"
    x: Array

    def moments(self, t: Array) -> LogMoments:
        space, x = self
        thermal = space.forcing.thermal(space.links.values(x[_PLAIN:]), jnp.append(t, space.latest))
        return space.plain.evaluate(x).moments(thermal[:-1] / thermal[-1] * space.plain.extent.last)


class ForcedSpace(SearchSpace):
    """The coordinates of a plain cohort, followed by those of the response.

    Thermal time is scaled so that the row at the time `latest` stays where it began. The plain
    coordinates then keep their meaning, and hardly move as the response does.
    """

    plain: CohortSpace
    forcing: Forcing
    links: LinkFunctions
    latest: ByGroup
    thermal: Column  # the thermal day of each row of the table, where the search starts

    @property
    def cost(self) -> int:
        return self.plain.cost + self.forcing.clock.cost

    @property
    def is_users(self) -> bool:
        return self.forcing.is_users

    def evaluate(self, x: Array) -> _ForcedAt:
        return _ForcedAt(self, x)

    def quantities(self, x: Array) -> Values:
        response, plain = self.links.values(x[_PLAIN:]), self.plain.quantities(x)
        pace = self.forcing.thermal(response, self.latest[None])[0] / self.plain.extent.last
        rates = {name: plain[name] / pace**n for name, n in (("r", 1), ("r1", 2)) if name in plain}
        season = self.forcing.summaries(
            response, lambda t: self.plain.evaluate(x).moments(t / pace)
        )
        return {**plain, **rates, **season, **response}


def _response_of(response: str | AnyResponse, celsius: np.ndarray) -> AnyResponse:
    """Return the response that a search starts from. A named Q10 refers to the mean water."""
    if not isinstance(response, str):
        return checked_response("response", response)
    check_choice("response", response, RESPONSES)
    if response == "degree-days":
        return DegreeDays(min(0.0, celsius.min()))
    return Q10(2.0, reference=np.round(celsius.mean()))


def _spec_of(response: AnyResponse, celsius: np.ndarray) -> ModuleSpec | AnyResponse:
    if not jax.tree.leaves(response):
        return response
    bounds = {}
    if type(response) is DegreeDays:
        bounds["threshold"] = min(celsius.min(), float(response.threshold)) - 30, celsius.max()
    elif type(response) is Cardinal:
        low, best, high = map(float, (response.Tmin, response.Topt, response.Tmax))
        inset = min(1e-3 * (high - low), high - best, best - (low + high) / 2)
        bounds["Topt"] = (low + high) / 2 + inset, high - inset
    return ModuleSpec.of(response, bounds, ())


@program
def _thermal_days(clock: Clock, response: AnyResponse, time: Column) -> Array:
    return jax.tree.map(lambda leaf: leaf[0], clock)(response, time)


class Driver(NamedTuple):
    """The water and the response of a call, which all of its curves and laws may share.

    Attributes:
        response: The response from which a search starts.
        name, fixed: What a fit calls the response, and any of its values that the call holds.
    """

    sites: Sites
    forcing: Forcing
    response: AnyResponse
    name: str
    fixed: Values

    @staticmethod
    def of(sites: Sites, response: str | AnyResponse, start: float, sample: Sample) -> "Driver":
        """Lay out the clock, which agrees with the calendar on the day `start`."""
        if start < 0:
            raise InputError("A cohort's days begin at 0. Give the curve an age0 of 0 or more.")
        waters = list(sites.waters)
        for site in sites.each:
            needed = min(start, site.first), max(start, site.last)
            waters[site.place] = covering(waters[site.place], *needed, site)
        sites = sites._replace(waters=waters)
        time = sample.table.rows.time
        days = np.unique(time % sites.period)
        celsius = np.concatenate(
            [np.interp(np.linspace(start, days[-1], 1000), *w) for w in waters]
        )
        own = _response_of(response, celsius)
        clock = Clock.of(waters, start, sites.period, days, is_smooth=type(own) is Q10)
        leads = [sites.of_group(group)[0] for group in range(len(time))]
        season = np.array([np.add((s.first, s.last), s.place * sites.period) for s in leads])
        read = read_clock if type(own) in (Q10, DegreeDays, Cardinal) else Frozen(read_clock)
        spec = _spec_of(own, celsius)
        names = (
            (tuple(spec.estimated()), spec.positive())
            if isinstance(spec, ModuleSpec)
            else ((), frozenset())
        )
        forcing = Forcing(clock, spec, *names, season[:, 1], clock, season, read)
        if isinstance(response, str) and response == "calendar":
            return Driver(sites, forcing, own, response, {"Q10": 1.0})
        name = "function" if isinstance(own, jax.tree_util.Partial) else type(own).__name__
        return Driver(sites, forcing, own, name, {})

    def problem(
        self,
        curve: str | GrowthCurve,
        law: str | Distribution,
        sample: Sample,
        kind: str,
        groups: Index,
    ) -> SeparateProblem:
        """Pose the fit of one curve and law, to a sample that holds these of the call's groups."""
        season, rows = self.forcing.season[groups], sample.table.rows
        forcing = dataclasses.replace(self.forcing, last=season[:, 1], season=season)
        thermal = np.asarray(_thermal_days(forcing.clock, self.response, rows.time))
        if not (np.ptp(thermal, axis=1) > 0).all():
            raise InputError(
                "The response is 0 or has no value in this water, so it leaves the fish no time to "
                "grow. Check its limits against the temperatures."
            )
        each = np.arange(len(thermal))
        sizes = rows.mean[each, thermal.argmin(axis=1)], rows.mean.max(axis=1)
        extent = Extent(thermal.min(axis=1), thermal.max(axis=1), *sizes)
        # Other curves than the papers' begin at `first`, which must be where the clock starts.
        hinted = is_among(curve, CURVES) and is_among(law, SPECTRA)
        from_start = extent._replace(first=0 * each + forcing.clock.start)
        plain = spec_of(curve, law, extent if hinted else from_start, kind)
        if taken := {*plain.estimated(), *plain.derived()}.intersection(forcing.names):
            raise InputError(f"The cohort has its own {min(taken)}. Rename that of the response.")
        first, last = (season % self.sites.period).T
        days = Extent(first, last, *sizes)
        water = self.water_at(self.sites.of_group(0)[0].place)
        spec = ForcedSpec(
            plain, forcing, days, water, len(self.sites.each) > len(self.forcing.last)
        )
        if not isinstance(plain, CohortSpec):
            return SeparateProblem.plain(spec, [sample], self.fixed, len(each))
        links = LinkFunctions.of(forcing.parameters(), 1)
        latest = rows.time[each, thermal.argmax(axis=1)]
        space = ForcedSpace(
            CohortSpace.of(plain, extent.last, None), forcing, links, latest, thermal
        )
        return SeparateProblem(spec, (sample,), self.fixed, space)

    def water_at(self, place: int) -> Water:
        return jax.tree.map(lambda column: column[None], self.sites.waters[place])


def on_the_starting_clock(problem: SeparateProblem) -> SizeSums:
    """Return the problem's table in the thermal days of the response that the search starts at."""
    assert isinstance(problem.space, ForcedSpace)
    return problem.tables[0].rows._replace(time=problem.space.thermal)


def with_responses(problem: SeparateProblem, box: Box, *starts: Points) -> tuple[Box, list[Points]]:
    """Add the response's coordinates to a plain box, and try each start with three responses."""
    assert isinstance(problem.space, ForcedSpace)
    forcing = problem.space.forcing
    own, x = plain_box(forcing.parameters(), {}, problem.held(), len(box.lower))
    if forcing.clock.nodes is not None and "Q10" not in problem.fixed:
        own.lower[:, 0], own.upper[:, 0] = -np.log(_LARGEST_Q10), np.log(_LARGEST_Q10)
    responses = Points.within(scattered(own, x, _RESPONSE_STARTS), own.lower, own.upper)

    def beside(plain: Points) -> Points:
        each, response = np.divmod(np.arange(_RESPONSE_STARTS * len(plain.x)), _RESPONSE_STARTS)
        left, right = (
            plain.take(each),
            responses.take(_RESPONSE_STARTS * plain.group[each] + response),
        )
        x, lower, upper = map(np.hstack, zip(left.point, right.point, strict=True))
        return Points(x, lower, upper, left.group)

    return box.beside(own), list(map(beside, starts))


def showing(problem: SeparateProblem, spec: ForcedSpec) -> SeparateProblem:
    """Return the same problem, with the quantities that this specification reports."""
    if isinstance(problem.space, ForcedSpace):
        space = dataclasses.replace(problem.space, forcing=spec.forcing)
    else:
        space = eqx.tree_at(lambda space: space.spec, problem.space, spec)
    return dataclasses.replace(problem, spec=spec, space=space)
