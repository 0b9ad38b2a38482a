"""ayujax demo"""

import time
from collections.abc import Iterator
from typing import Any

import click

from ayujax.cli._output import Outcome, delivers, seed_option
from ayujax.report._document import Block, Grid, Heading, Text


def _growth(seed: int, values: dict[str, Any]) -> Iterator[Block]:
    import numpy as np

    from ayujax import growth, published, report
    from ayujax.report import _fits

    truth, rng = published.model("round-whitefish"), np.random.default_rng(seed)
    age = rng.integers(1, 10, 1000).astype(float)
    mass = np.asarray(truth(age)) * rng.lognormal(0, 0.2, len(age))
    seconds = []
    for _ in range(2):
        started = time.perf_counter()
        fits = growth.compare(age, mass)
        seconds.append(time.perf_counter() - started)
    values["growth"] = {"lfss": {f.name: f.statistics["lfss"] for f in fits}, "seconds": seconds[1]}
    parks = next(fit for fit in fits if fit.name == "parks")
    yield Heading("Growth: 1,000 simulated round whitefish")
    yield Text(
        f"Simulated from {published.citation('round-whitefish')}. Seven models fitted without "
        f"starting values in {seconds[1]:.2f} s ({seconds[0]:.1f} s the first time, with compiling)."
    )
    yield _fits.comparison(fits, {"lfss": "LFSS", "aicc": "AICc", "weight": "weight"})
    names = ("a", "p", "q", "m0", "asymptote")
    rows = [[n, float(getattr(truth, n)), _fits.estimate(parks, n)] for n in names]
    yield Grid(["parks", "published", "fitted (std. error)"], rows)
    caption = "Simulated fish and the fitted curves."
    yield _fits.picture(
        "growth", caption, {0: lambda ax: report.plot_growth(fits, age, mass, ax=ax)}
    )


def _migration(seed: int, values: dict[str, Any]) -> Iterator[Block]:
    from ayujax import migration, published, report
    from ayujax.report import _fits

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
    yield Grid(["share of the day's fish in ten minutes at noon", "simulated", "exact"], rows)
    caption = "Simulated moments over the closed forms."
    yield _fits.picture(
        "migration", caption, {0: lambda ax: report.plot_simulation(found, bridge, ax=ax)}
    )


@click.command()
@seed_option
@delivers
def demo(seed: int) -> Outcome:
    """Run every model family on the papers' parameters. It needs no file."""
    values: dict[str, Any] = {"seed": seed}
    blocks = [block for part in (_growth, _migration) for block in part(seed, values)]
    return Outcome("ayujax demo (simulated data)", blocks, values)
