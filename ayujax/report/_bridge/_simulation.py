"""The sentences, tables and figures that report simulated days of a bridge."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from ayujax import migration
from ayujax._base._text import measured
from ayujax._version import __version__
from ayujax.migration._process._simulate import Simulation
from ayujax.report._bridge._analysis import StepCheck
from ayujax.report._bridge._blocks import EQUATION, bursts_picture, bursts_table
from ayujax.report._bridge._figures import plot_paths, plot_simulation
from ayujax.report._document._blocks import Block, CsvTable, Section, Text, TextTable
from ayujax.report._document._pictures import picture

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _with_error(value: float, error: float) -> str:
    return f"{measured(value, error)} ± {measured(error, error)}"


def _bursts_a_day(found: Simulation, check: StepCheck) -> Text:
    assert found.bursts
    count = found.bursts.count
    words = (
        f"A day's path has {_with_error(count.mean, count.standard_error)} bursts at "
        f"{len(found.times) - 1:,} steps. That number depends on the step, since a finer one sees "
        f"more of the brief dips that cut a burst short: at {check.steps:,} steps it is "
        f"{_with_error(check.mean, check.standard_error)}."
    )
    if check.published is not None:
        words += f" The paper has {check.published} at 10,000 steps."
    return Text(f"{words} Compare such numbers only at the same --steps.")


def _simulated_day(found: Simulation, bridge: migration.CIRBridge) -> Text:
    peak = int(found.mean.argmax())
    when = found.times[peak] / found.times[-1]
    words = (
        f"Over {found.paths:,} simulated days, passage peaks {when:.0%} of the way from sunrise to "
        f"sunset, at a mean of {_with_error(found.mean[peak], found.standard_error[peak])} of a "
        "day's fish in ten minutes. "
    )
    if bridge.regime() == "high":
        words += "The bridge is volatile all day, so fish come in bursts with lulls between."
    else:
        words += f"Days differ there with a standard deviation of {found.std[peak]:.2g}."
    return Text(words)


def simulation(
    found: Simulation,
    bridge: migration.CIRBridge,
    rule: migration.Bursts,
    seed: int,
    check: StepCheck | None,
) -> Iterator[Block]:
    """Yield the whole report of a simulation."""
    steps = len(found.times) - 1
    seconds = found.seconds

    def days(ax: "Axes") -> None:
        paths = migration.sample_paths(bridge, key=seed, paths=4, steps=min(steps, 2000))
        plot_paths(paths, ax=ax)

    yield Section.FINDING
    yield _simulated_day(found, bridge)
    if check:
        yield _bursts_a_day(found, check)
    yield picture(
        "simulation",
        "Simulated moments over the closed forms, and four simulated days.",
        {0: lambda ax: plot_simulation(found, bridge, ax=ax), 1: days},
    )
    columns: dict[str, np.ndarray] = {
        "time": found.times,
        "mean": found.mean,
        "exact mean": np.asarray(bridge.mean(found.times)),
        "std": found.std,
        "exact std": np.asarray(bridge.std(found.times)),
        "error of the mean": found.standard_error,
    }
    miss = np.abs(found.mean - columns["exact mean"]) / max(found.mean.max(), 1e-300)
    yield Section.TRUST
    yield Text(
        f"The simulated mean misses the exact one by at most {miss[:-1].max():.1%} of its peak "
        f"before sunset, and by {miss[-1]:.1%} at sunset, where the exact one drops to 0. More "
        "--paths and --steps bring it closer. Each ± is a standard error of the simulation, and "
        "leaves out the uncertainty of the bridge's parameters."
    )
    table = np.column_stack(list(columns.values()))
    tenths = np.unique(np.linspace(0, steps, 11).round().astype(int))
    yield Section.ESTIMATES
    yield Text("Time runs from sunrise (0) to sunset (1).")
    yield TextTable(list(columns), table[tenths].tolist())
    yield CsvTable("moments", list(columns), map(np.ndarray.tolist, table))
    if found.bursts:
        yield Text(
            f"A burst stays above {rule.height:g} for at least {rule.duration:g} of the day. These "
            "are found in the bridge's own paths. `migration fit` finds them in counts divided by "
            "the day's total, which gives another number."
        )
        yield bursts_table({"": found.bursts}, "path")
        yield bursts_picture("simulated-bursts", {"simulated": found.bursts}, "path")
    yield Section.METHODS
    yield Text(
        f"{EQUATION}. We simulated {found.paths:,} days of {steps:,} steps by the iVi scheme (Abi "
        f"Jaber 2024), with ayujax {__version__}."
    )
    yield Section.DETAIL
    yield Text(
        f"Simulated {found.paths:,} days of {steps:,} steps in {seconds.run:.2f} s "
        f"({seconds.run / found.paths / steps * 1e9:.1f} ns a step), after {seconds.compile:.2f} s "
        f"of compiling. Volatility regime: {bridge.regime()}."
    )
