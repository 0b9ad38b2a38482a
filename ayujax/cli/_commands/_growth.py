"""The command `ayujax growth`, which fits growth curves to sizes at age."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import click

from ayujax._base._errors import InputError
from ayujax.cli._options._input import Source, input_blocks, input_options, input_summary
from ayujax.cli._options._output import output_options
from ayujax.cli._options._parsing import assignments, pairs
from ayujax.cli._options._random_effects import EffectOptions, effect_options
from ayujax.cli._options._sampling import SamplingOptions, sampling_options
from ayujax.cli._options._uncertainty import UncertaintyOptions, cluster_option, uncertainty_options
from ayujax.report._document._blocks import Axis, Outcome

if TYPE_CHECKING:
    from ayujax.fitting import Fit
    from ayujax.growth._fit import Error, Spread


def _bound(text: str) -> tuple[str, tuple[float | None, float | None]]:
    ((name, ends),) = pairs("--bound", [text], "NAME=X:Y")
    try:
        lower, upper = (float(end) if end else None for end in ends.split(":"))
    except ValueError:
        raise InputError(f"Cannot read --bound {text!r}. Write NAME=X:Y, X: or :Y.") from None
    return name, (lower, upper)


@click.command()
@click.option("--age", metavar="COL", help="Column of ages.")
@click.option("--mass", metavar="COL", help="Column of masses.")
@click.option("--length", metavar="COL", help="Column of lengths.")
@click.option(
    "--length-to-mass", nargs=2, type=float, metavar="A B", help="Fit the mass A * length^B."
)
@click.option(
    "--model",
    "models",
    multiple=True,
    metavar="NAME",
    help="Repeatable. By default linear, von-bertalanffy, gompertz, logistic and richards, and for "
    "mass also parks and putter. Others: power-law, bounded-exponential, west, "
    "generalised-von-bertalanffy, generalised-gompertz, somers, schnute.",
)
@click.option(
    "--error",
    type=click.Choice(["lognormal", "normal", "student", "log-student"]),
    help="By default lognormal for mass and normal for length. student adds heavy tails to that.",
)
@click.option(
    "--spread",
    type=click.Choice(["constant", "cv", "linear"]),
    default="constant",
    show_default=True,
    help="Of fish about the curve: or proportional to size, or linear in it.",
)
@sampling_options
@effect_options
@click.option(
    "--covariate",
    "covariates",
    multiple=True,
    metavar="NAME=COL",
    help="Make a parameter linear in a column of numbers or labels, as in K=temperature.",
)
@click.option(
    "--factor", "factors", multiple=True, metavar="COL", help="Read this covariate as labels."
)
@click.option(
    "--hierarchy",
    metavar="COL",
    help="Let parameters vary over cohorts or sites, by a posterior. --vary says which.",
)
@click.option(
    "--unsexed",
    multiple=True,
    metavar="LABEL",
    help="With --by: add the fish of this label (NA for none) to every group.",
)
@click.option("--fix", multiple=True, metavar="NAME=X", help="Hold a parameter, as in t0=0.")
@click.option("--bound", multiple=True, metavar="NAME=X:Y", help="Limit one, as in C=0:1.")
@click.option("--count", metavar="COL", help="Rows are age-class means of this many fish.")
@click.option("--sd", metavar="COL", help="Standard deviations of those age classes.")
@click.option("--exponent-map", is_flag=True, help="Profile the fit over the exponents a and b.")
@click.option(
    "--average", multiple=True, type=float, metavar="AGE", help="Model-averaged size at this age."
)
@cluster_option
@uncertainty_options
@output_options
@input_options
def growth(
    source: Source,
    uncertainty: UncertaintyOptions,
    sampling: SamplingOptions,
    effects: EffectOptions,
    cluster: str | None,
    exponent_map: bool,
    average: tuple[float, ...],
    age: str | None,
    mass: str | None,
    length: str | None,
    length_to_mass: tuple[float, float] | None,
    models: tuple[str, ...],
    error: "Error | None",
    spread: "Spread",
    covariates: tuple[str, ...],
    factors: tuple[str, ...],
    hierarchy: str | None,
    unsexed: tuple[str, ...],
    fix: tuple[str, ...],
    bound: tuple[str, ...],
    count: str | None,
    sd: str | None,
) -> Outcome:
    """Fit and compare growth curves on size at age. No starting values are needed."""
    import numpy as np

    from ayujax import growth
    from ayujax.cli._options._times import in_years, per_year
    from ayujax.cli._rows import complete_if_aged, matching_labels, with_tallies, without_thin_ages
    from ayujax.growth._prepare._data import GroupedRows
    from ayujax.report._growth._analysis import Averaging, analyse, with_ageing_concerns
    from ayujax.report._growth._blocks import blocks, observed
    from ayujax.tables import Label, Number
    from ayujax.tables._cells._classes import AgeClasses
    from ayujax.tables._cells._text import Blank
    from ayujax.tables._covariates import Covariate

    column = mass or length
    if column is None or (mass and length):
        raise InputError("Give exactly one of --mass COL and --length COL.")
    if length_to_mass and (mass or count):
        raise InputError("--length-to-mass converts single lengths: use --length, without --count.")
    if unsexed and len(source.groupings) > 1:
        raise InputError("--unsexed needs a single --by. Choose the other groups with --where.")
    if sd and not count:
        raise InputError("--sd describes age classes: give --count as well.")
    if hierarchy and (source.by or uncertainty.intervals):
        raise InputError("--hierarchy takes no --by or --intervals. Make the group a --covariate.")
    naming = source.naming(age or "age", "mass" if length_to_mass else column, column)
    links = list(pairs("--covariate", covariates, "NAME=COL"))
    table = source.read(
        {
            "age": age and AgeClasses(age, at_least=0, optional=True),
            "size": Number(column, above=0),
            "count": count and Number(count, at_least=1, whole=True),
            "sd": sd and Number(sd, at_least=0, optional=True),
            "cluster": cluster and Label(cluster, optional=True),
            "level": hierarchy and Label(hierarchy, optional=True),
            **sampling.columns(),
            **effects.columns(),
            **{f"={name}": Covariate(name, name in factors) for _, name in links},
        },
        any_group=True,
    )
    table = effects.with_mean_reads(table)
    if "somers" in map(str.lower, models) and (units := per_year(naming.time)) != 1:
        for key in ("age", *effects.read_keys):
            table = in_years(table, key, naming.time)
        average = tuple(a / units for a in average)
        naming = naming._replace(time=Axis("age", "years"))
    table = measured = sampling.within_limits(with_tallies(table))
    if sampling.stratified is None:
        table = table.without(np.isnan(table["age"]), Blank(f"{age or 'every read'} is missing"))
    if sd:
        lacking = np.isnan(table["sd"]) & (table["count"] > 1)
        table = table.without(lacking, Blank(f"{sd} is missing"))
    shared = matching_labels(table, unsexed)
    needed = {"cluster": cluster, "level": hierarchy, **{f"={name}": name for _, name in links}}
    needed["mixed"] = effects.mixed
    table = complete_if_aged(table, needed | {"group": None if "" in shared else source.by})
    table = without_thin_ages(table, shared)
    size = table["size"]
    options = sampling.options(table)
    if length_to_mass:
        if options.keys() - {"tally", "plus_group"}:
            raise InputError("Selection by length needs a fit of lengths. Drop --length-to-mass.")
        size = np.asarray(growth.LengthWeight(*length_to_mass)(size))
    by = table.columns.get("group")
    linear: dict[str, dict[str, np.ndarray]] = {}
    for parameter, name in links:
        linear.setdefault(parameter, {})[name] = table[f"={name}"]
    fits: Sequence[Fit] = growth.compare(
        table["age"],
        size,
        models=[name.lower() for name in models] or effects.default_models,
        by=by,
        kind="mass" if mass or length_to_mass else "length",
        error=error,
        spread=spread,
        fixed=assignments("--fix", fix),
        bounds=dict(map(_bound, bound)),
        count=table.columns.get("count"),
        sd=table.columns.get("sd"),
        covariates=linear,
        unsexed=shared or None,
        lines=table.lines,
        **options,
        **effects.options(table),
    )
    groups = GroupedRows.of(~np.isnan(table["age"]), by, shared or None)
    numbered = enumerate(groups.labels) if cluster or effects.mixed else ()
    rows = {label: groups.rows_of(number) for number, label in numbered}
    if effects.mixed:
        labels = {label: table["mixed"][own] for label, own in rows.items()}
        fits = effects.mixed_fits(fits, labels, uncertainty.vary)
        uncertainty = replace(uncertainty, vary=())
    if sampling.stratified is None:
        aged = ~np.isnan(measured["age"])
        fits = with_ageing_concerns(
            fits, measured["size"], aged, measured["tally"], measured.columns.get("group")
        )
    analysis = analyse(fits, exponent_map, Averaging(average, uncertainty.level, uncertainty.seed))
    shown = [*input_blocks(table), *blocks(analysis, naming)]
    outcome = Outcome(
        f"Growth in {table.name}", shown, input_summary(table) | analysis.summary(), fits
    )
    clusters = {label: table["cluster"][own] for label, own in rows.items() if cluster}
    levels = table["level"][groups.source] if hierarchy else None
    seen = observed([group.best for group in analysis.groups], naming)
    return uncertainty.added_to(outcome, seen, clusters, levels)
