"""The models on simulated fish, with no file."""

import time
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from ayujax import (
    distributions,
    growth,
    harvest,
    migration,
    published,
    report,
    spectrum,
    stochastic,
    tags,
)
from ayujax._base._progress import progress_bar
from ayujax._base._text import between, measured
from ayujax._base._types import Json
from ayujax.report._document import _fits
from ayujax.report._document._blocks import Block, Heading, Outcome, Text, TextTable
from ayujax.report._document._pictures import labelled, picture

T = TypeVar("T")


def _timed(work: Callable[[], T]) -> tuple[float, T]:
    """Time the second of two calls, which has nothing left to compile."""
    work()
    started = time.perf_counter()
    result = work()
    return time.perf_counter() - started, result


def _growth(seed: int, values: Json) -> Iterator[Block]:
    truth = published.model("round-whitefish")
    rng = np.random.default_rng(seed)
    age = rng.integers(1, 10, 1000).astype(float)
    mass = np.asarray(truth(age)) * rng.lognormal(0, 0.2, len(age))
    seconds, fits = _timed(lambda: growth.compare(age, mass))
    values["growth"] = {"lfss": {f.name: f.statistics["lfss"] for f in fits}, "seconds": seconds}
    parks = next(fit for fit in fits if fit.name == "parks")
    yield Heading("Growth: 1,000 simulated round whitefish")
    yield Text(
        f"Simulated from {published.citation('round-whitefish')}. Seven models fitted without "
        f"starting values in {seconds:.2f} s."
    )
    yield _fits.comparison(fits, {"lfss": "LFSS", "aicc": "AICc", "weight": "weight"})
    names = ("a", "p", "q", "m0", "asymptote")
    rows = [[n, float(getattr(truth, n)), _fits.estimate(parks, n)] for n in names]
    yield TextTable(["parks", "published", "fitted (std. error)"], rows)
    caption = "Simulated fish and the fitted curves."
    yield picture("growth", caption, {0: lambda ax: report.plot_growth(fits, age, mass, ax=ax)})


def _as_sampled(seed: int, values: Json) -> Iterator[Block]:
    """Show one growth curve recovered from three kinds of sample."""
    rng = np.random.default_rng(seed)
    age = rng.geometric(0.25, 4000).clip(1, 14).astype(float)
    length = 60 * -np.expm1(-0.3 * (age + 0.5)) + rng.normal(0, 4, len(age))
    bins = length // 4
    aged = np.concatenate([np.flatnonzero(bins == each)[:20] for each in np.unique(bins)])
    some = np.where(np.isin(np.arange(len(age)), aged), age, np.nan)
    released, liberty = rng.uniform(20, 55, 150), rng.uniform(0.3, 3, 150)
    recaptured = released + (60 - released) * -np.expm1(-0.3 * liberty) + rng.normal(0, 1.5, 150)
    fits = {
        "ages by length bin, taken as random": growth.fit(age[aged], length[aged], kind="length"),
        "the same, with stratified=4": growth.fit(some, length, kind="length", stratified=4),
        "150 tag returns, and no ages": tags.fit(released, recaptured, liberty, model="fabens"),
    }
    values["sampling"] = [{"data": name, **fit.parameters} for name, fit in fits.items()]
    yield Heading("Growth as it is sampled: the truth is Linf 60 and K 0.3")
    rows = [
        [name, _fits.estimate(fit, "Linf"), _fits.estimate(fit, "K"), len(fit.warnings)]
        for name, fit in fits.items()
    ]
    yield TextTable(["estimate (std. error)", "Linf", "K", "warnings"], rows)


def _run(seed: int, values: Json) -> Iterator[Block]:
    rng = np.random.default_rng(seed)
    hour = np.arange(24 * 30)
    rate = 300 * np.exp(-(((hour - 340) / 140) ** 2)) * (1.2 - np.cos(2 * np.pi * hour / 24))
    pulses = rng.gamma(2, 0.5, len(hour) // 6).repeat(6)
    passed = rng.poisson(rate * pulses / 6, (6, len(hour)))
    starts = np.datetime64("2025-04-15T00") + hour
    (season,) = migration.run(starts, passed[0], minutes=10).seasons
    values["run"] = {"total": season.total, "lower": season.lower, "upper": season.upper}
    yield Heading("A run, counted for ten minutes of each hour")
    yield Text(
        f"{passed[0].sum():,} fish were counted. The run is put at "
        f"{measured(season.total, season.standard_error)} (95% interval "
        f"{between(season.lower, season.upper, season.standard_error)}), and was {passed.sum():,}."
    )


def _migration(seed: int, values: Json) -> Iterator[Block]:
    bridge = published.model("nagara-2023")
    found = migration.simulate(bridge, key=seed, paths=200_000, steps=1000, bursts=True)
    run, compiling = found.seconds.run, found.seconds.compile
    values["migration"] = {"mean": found.mean[500], "std": found.std[500], "seconds": run}
    yield Heading("Migration: 200,000 simulated days on the Nagara River")
    yield Text(
        f"Simulated from {published.citation('nagara-2023')}. 1,000 steps a day in {run:.2f} s "
        f"({run / 0.2:.1f} ns a step), after {compiling:.1f} s of compiling."
        + (f" Fish pass in {found.bursts.count.mean:.2f} bursts a day." if found.bursts else "")
    )
    rows = [
        ["mean", found.mean[500], float(bridge.mean(0.5))],
        ["standard deviation", found.std[500], float(bridge.std(0.5))],
    ]
    yield TextTable(["share of the day's fish in ten minutes at noon", "simulated", "exact"], rows)
    caption = "Simulated moments over the closed forms."
    yield picture(
        "migration", caption, {0: lambda ax: report.plot_simulation(found, bridge, ax=ax)}
    )


def _cohort(seed: int, values: Json) -> Iterator[Block]:
    truth = published.model("hii-2025")
    day = np.repeat(np.arange(5.0, 181, 12), 40)
    gamma = truth.asymptote
    mass = np.random.default_rng(seed).gamma(gamma.alpha, gamma.beta, len(day)) * np.asarray(
        truth.share(day)
    )
    seconds, fit = _timed(lambda: spectrum.fit(day, mass, curve="logistic-varying"))
    low, high = (
        float(spectrum.worst_case(truth, side, epsilon=0.1).mean(183.0))
        for side in ("lower", "upper")
    )
    values["cohort"] = {
        "parameters": fit.parameters,
        "lower": low,
        "upper": high,
        "seconds": seconds,
    }
    yield Heading("Size spectrum: 600 simulated ayu of the Hii River")
    yield Text(
        f"Simulated from {published.citation('hii-2025')}. Fitted in {seconds:.2f} s. "
        "The published "
        f"mean on 31 October is {truth.mean(183.0):.1f} g, and {low:.1f} to {high:.1f} g at worst "
        "for a relative entropy of 0.1."
    )
    known = {**vars(gamma), **vars(truth.curve)}
    rows = [[name, float(known[name]), _fits.estimate(fit, name)] for name in fit.parameters]
    yield TextTable([fit.name, "published", "fitted (std. error)"], rows)
    panel = labelled(
        lambda ax: report.plot_cohort(fit.model, day, mass, ax=ax), "days from 1 May", "mass (g)"
    )
    yield picture("cohort", "Simulated fish and the fitted spectrum.", {0: panel})


def _harvest(seed: int, values: Json) -> Iterator[Block]:
    fishery = harvest.Fishery(published.model("hii-2025"))
    seconds, policy = _timed(lambda: harvest.solve(fishery, eta=0.6, psi=1.5))
    value, biomass, effort, _ = map(float, policy.opening)
    gone = harvest.simulate(fishery, policy, key=seed, paths=20_000).extinction
    values["harvest"] = {
        "value": value,
        "terminal_biomass": biomass,
        "initial_effort": effort,
        "seconds": seconds,
    }
    yield Heading("Harvest: 4,000 ayu from July to October")
    yield Text(
        f"The same cohort, with eta = 0.6 and psi = 1.5. 12,000 steps by 100 stock levels in "
        f"{1000 * seconds:.0f} ms. Open at {effort:.3f} visits a day, "
        f"for a value of {value:,.0f} g "
        f"and a terminal biomass of {biomass:,.0f} g. The stock is gone in {gone:.0%} of 20,000 "
        "simulated seasons."
    )
    yield picture(
        "harvest", "The equilibrium effort.", {0: lambda ax: report.plot_policy(policy, ax=ax)}
    )


def _individuals(seed: int, values: Json) -> Iterator[Block]:
    noise = stochastic.Brownian(0.1, negative="signed")
    ages = np.array([1.0, 4, 7, 10])
    model = stochastic.IndividualGrowth(
        distributions.LogNormal(1000, 0.25), alpha=0.4, reveal=0.5, environment=noise
    )
    seconds, weights = _timed(
        lambda: np.asarray(stochastic.sample_paths(model, ages, key=seed, paths=10**6))
    )
    mean = weights.mean(axis=0)
    values["individuals"] = {"mean": mean, "seconds": seconds}
    yield Heading("Individual growth: 1,000,000 simulated fish with random asymptotes")
    yield Text(
        f"The paper gives no parameters, so these are illustrative. "
        f"Four ages each in {seconds:.2f} s."
    )
    columns = np.column_stack([ages, mean, model.mean(ages)])
    yield TextTable(["age", "simulated mean", "exact mean"], columns.tolist())


def run(seed: int) -> Outcome:
    values: Json = {"seed": seed}
    blocks: list[Block] = [
        Text("All fish here are simulated. Times leave out compiling, which is cached.")
    ]
    parts = _growth, _as_sampled, _cohort, _harvest, _individuals, _run, _migration
    with progress_bar("Running the demo", len(parts), None) as show:
        for done, part in enumerate(parts, 1):
            blocks += part(seed, values)
            show(done)
    return Outcome("ayujax demo (simulated data)", blocks, values)
