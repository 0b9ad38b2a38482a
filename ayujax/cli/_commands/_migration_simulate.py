"""ayujax migration simulate"""

import warnings

import click

from ayujax.cli._options._output import output_options, seed_option
from ayujax.cli._options._parsing import Command
from ayujax.cli._options._saved import load_model
from ayujax.report._document._blocks import Caution, Outcome

_BYTES_A_STEP = 800  # measured, with the report, its table of every step, and the JSON


def burst_options(command: Command) -> Command:
    for name, default, words in (
        ("--burst-duration", 0.02, "Shortest burst, as a share of daylight."),
        ("--burst-height", 0.01, "Level that a burst exceeds, as the day's share per 10 minutes."),
    ):
        command = click.option(name, default=default, show_default=True, help=words)(command)
    return command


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
@output_options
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
    if distributed:
        from ayujax.cli._distributed import join_cluster

        join_cluster()

    from ayujax import migration
    from ayujax._jax._lowered import digest_of
    from ayujax._jax._memory import check_memory
    from ayujax.cli._session import default_checkpoint
    from ayujax.published._sets import BURSTS_A_DAY
    from ayujax.report._bridge._analysis import StepCheck, simulation_summary
    from ayujax.report._bridge._simulation import simulation

    bridge, _, origin = load_model(
        file, preset, migration.CIRBridge, {"model": model, "group": group}
    )
    rule = migration.Bursts(burst_height, burst_duration)
    check_memory("steps", steps, _BYTES_A_STEP)
    if paths is None:
        paths = 100_000 if target_error is None else 10**9
    if checkpoint is None and paths * steps >= 10**9:
        checkpoint = default_checkpoint(
            digest_of(bridge), repr(bridge), paths, target_error, steps, seed, bursts, rule
        )
    with warnings.catch_warnings(record=True) as caught:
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
    cautions = [Caution(str(each.message)) for each in caught]
    in_paper = BURSTS_A_DAY.get((preset or "", burst_height, burst_duration))
    check = StepCheck.of(found, bridge, rule, seed, in_paper) if bursts else None
    blocks = [*origin, *cautions, *simulation(found, bridge, rule, seed, check)]
    values = simulation_summary(found) | {"seed": seed}
    if check:
        values["bursts_at_other_steps"] = check._asdict()
    return Outcome("Simulated migration", blocks, values)
