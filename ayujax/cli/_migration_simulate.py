"""ayujax migration simulate"""

import warnings
from typing import Any

import click

from ayujax.cli._input import model_from
from ayujax.cli._output import Outcome, delivers, seed_option
from ayujax.report._document import Block, Caution, Grid, Sheet, Text


def burst_options(command: Any) -> Any:
    for name, default, words in (
        ("--burst-duration", 0.02, "Shortest burst, as a share of daylight."),
        ("--burst-height", 0.01, "Level that a burst exceeds, as the day's share per 10 minutes."),
    ):
        command = click.option(name, default=default, show_default=True, help=words)(command)
    return command


def bursts_json(bursts: Any) -> dict[str, Any]:
    return {
        name: {**tally.statistics(), "standard_error": tally.standard_error}
        for name, tally in bursts._asdict().items()
    }


def bursts_grid(bursts: dict[str, Any]) -> Grid:
    rows = [
        [f"{label} {words}".strip(), *tally.statistics().values(), tally.standard_error]
        for label, found in bursts.items()
        for words, tally in zip(
            ("bursts a day", "duration (share of daylight)"), found, strict=True
        )
    ]
    header = ["", "mean", "std", "skewness", "excess kurtosis", "min", "max", "error of the mean"]
    return Grid(header, rows)


@click.command()
@click.argument("file", required=False, metavar="[FIT.json]")
@click.option("--preset", help="nagara-2023 or nagara-2024; add -one-sided for the other clock.")
@click.option("--model", help="Which fit of the file: one-sided or two-sided. By default the best.")
@click.option("--group", help="Which group of the file.")
@click.option(
    "--paths",
    type=int,
    help="Days to simulate: 100,000 by default. With --target-error, the most: by default 10^9.",
)
@click.option(
    "--target-error",
    type=float,
    metavar="X",
    help="Stop once the mean has a standard error of at most X at every time.",
)
@click.option("--steps", default=1000, show_default=True, help="Time steps in a day.")
@seed_option
@click.option("--bursts", is_flag=True, help="Also count bursts and their durations.")
@burst_options
@click.option(
    "--checkpoint",
    metavar="FILE",
    help="Save progress here, and resume from it. By default a long run keeps one in the cache.",
)
@click.option("--distributed", is_flag=True, help="Join the other tasks of a cluster job.")
@delivers
def simulate(
    file: str | None,
    preset: str | None,
    model: str | None,
    group: str | None,
    paths: int | None,
    target_error: float | None,
    steps: int,
    seed: int,
    bursts: bool,
    burst_height: float,
    burst_duration: float,
    checkpoint: str | None,
    distributed: bool,
) -> Outcome:
    """Simulate days of a fitted or published bridge, in constant memory."""
    import numpy as np

    if distributed:
        from ayujax.cli._cluster import join_cluster

        join_cluster()

    from ayujax import migration, report
    from ayujax._snapshot import fingerprint
    from ayujax.cli._session import default_checkpoint
    from ayujax.report._fits import picture

    bridge, _, origin = model_from(
        file, preset, migration.CIRBridge, {"model": model, "group": group}
    )
    rule = migration.Bursts(burst_height, burst_duration)
    if paths is None:
        paths = 100_000 if target_error is None else 10**9
    if checkpoint is None and paths * steps >= 10**9:
        checkpoint = default_checkpoint(
            fingerprint(bridge), paths, target_error, steps, seed, bursts, rule
        )
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always", UserWarning)
        found = migration.simulate(
            bridge,
            key=seed,
            paths=paths,
            steps=steps,
            bursts=bursts and rule,
            target_error=target_error,
            checkpoint=checkpoint,
        )
    paths = found.paths
    exact = np.asarray(bridge.mean(found.times)), np.asarray(bridge.std(found.times))
    columns = np.column_stack(
        [found.times, found.mean, exact[0], found.std, exact[1], found.standard_error]
    )
    header = ["time", "mean", "exact mean", "std", "exact std", "error of the mean"]
    seconds = found.seconds
    blocks: list[Block] = [
        *origin,
        *(Caution(str(doubt.message)) for doubt in doubts),
        Text(
            f"Simulated {paths:,} days of {steps:,} steps in {seconds.run:.2f} s "
            f"({seconds.run / paths / steps * 1e9:.1f} ns a step), "
            f"after {seconds.compile:.2f} s of compiling. Volatility regime: {bridge.regime()}. "
            "Time runs from sunrise (0) to sunset "
            "(1), and values are the share of a day's fish that pass in ten minutes."
        ),
        Grid(header, columns[np.unique(np.linspace(0, steps, 11).round().astype(int))].tolist()),
        Sheet("moments", header, map(np.ndarray.tolist, columns)),
        picture(
            "simulation",
            "Simulated moments over the closed forms, and four simulated days.",
            {
                0: lambda ax: report.plot_simulation(found, bridge, ax=ax),
                1: lambda ax: report.plot_paths(
                    migration.sample_paths(bridge, key=seed, paths=4, steps=min(steps, 2000)), ax=ax
                ),
            },
        ),
    ]
    values = {
        "paths": paths,
        "steps": steps,
        "seed": seed,
        "times": found.times,
        "mean": found.mean,
        "std": found.std,
        "standard_error": found.standard_error,
        "seconds": seconds._asdict(),
    }
    if found.bursts:
        tallies = {"simulated": found.bursts}
        values["bursts"] = bursts_json(found.bursts)
        blocks += [
            Text(
                f"A burst stays above {burst_height:g} for at least {burst_duration:g} of the day."
            ),
            bursts_grid({"": found.bursts}),
            picture(
                "simulated-bursts",
                "The number and duration of simulated bursts.",
                {
                    0: lambda ax: report.plot_bursts(tallies, "count", ax=ax),
                    1: lambda ax: report.plot_bursts(tallies, "duration", ax=ax),
                },
            ),
        ]
    return Outcome("Simulated migration", blocks, values)
