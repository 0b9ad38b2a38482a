"""The options for intervals, posteriors and group tests that every fitting command shares."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import click

from ayujax._errors import InputError
from ayujax._text import number
from ayujax.cli._input import gathering
from ayujax.cli._output import Outcome, seed_option
from ayujax.report._document import Block, Caution, Grid, Heading, Sheet, Text

_KEPT_DRAWS = 200
_OPTIONS = (
    click.option(
        "--intervals",
        type=click.Choice(["auto", "wald", "profile", "bootstrap"]),
        is_flag=False,
        flag_value="auto",
        help="Confidence intervals. Alone: the profile, or without a likelihood the bootstrap.",
    ),
    click.option(
        "--bayes",
        type=click.Choice(["auto", "nuts", "vi"]),
        is_flag=False,
        flag_value="auto",
        help="A posterior, with LOO. Alone: NUTS, or variational inference for many tagged fish.",
    ),
    click.option(
        "--prior",
        "priors",
        multiple=True,
        metavar="NAME=LAW(X,Y)",
        help="As in Linf=LogNormal(4,0.2).",
    ),
    click.option(
        "--vary",
        multiple=True,
        metavar="NAME",
        help="With --by and --bayes: a hierarchy in this parameter.",
    ),
    click.option(
        "--compare-groups", is_flag=True, help="With --by: test which parameters the groups share."
    ),
    click.option("--level", type=click.FloatRange(0.5, 0.999), default=0.95, show_default=True),
    click.option(
        "--draws", type=int, help="Bootstrap refits, or posterior draws per chain.  [default: 1000]"
    ),
    seed_option,
)
Observed = Callable[[str | None], tuple[Any, Any, str, str]]


def _prior(text: str) -> tuple[str, Any]:
    import numpyro.distributions as dist

    laws = (
        "Normal",
        "LogNormal",
        "HalfNormal",
        "Uniform",
        "LogUniform",
        "Gamma",
        "Beta",
        "Exponential",
    )
    name, _, call = text.replace(" ", "").partition("=")
    law, _, arguments = call.removesuffix(")").partition("(")
    try:
        if law in laws:
            return name, getattr(dist, law)(*map(float, arguments.split(",")), validate_args=True)
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"Cannot read --prior {text!r}. Write NAME=LAW(X,Y), with LAW one of {', '.join(laws)}."
    )


def _ends(name: str, estimate: float, interval: Any) -> list[Any]:
    return [name, estimate, *("open" if math.isinf(end) else float(end) for end in interval)]


@dataclass(frozen=True)
class Uncertainty:
    intervals: Any
    bayes: Any
    priors: tuple[str, ...]
    vary: tuple[str, ...]
    compare_groups: bool
    level: float
    draws: int | None
    seed: int

    def __post_init__(self) -> None:
        if self.bayes and self.intervals:
            raise InputError("Choose --intervals or --bayes, not both.")
        if (self.priors or self.vary) and not self.bayes:
            raise InputError("--prior and --vary need --bayes.")

    def _posterior(self, fits: Any, n: int, costly: bool) -> Any:
        from ayujax import fitting

        method: Any = self.bayes if self.bayes != "auto" else "vi" if costly and n > 500 else "nuts"
        priors = dict(map(_prior, self.priors))
        return fitting.posterior(
            fits,
            method=method,
            priors=priors,
            vary=self.vary or None,
            draws=self.draws or 1000,
            key=self.seed,
        )

    def _of_fit(self, fit: Any, cluster: Any) -> tuple[Any, dict[str, Any]]:
        """The draws, if the method makes any, and the fit's JSON."""
        from ayujax import fitting
        from ayujax.fitting._intervals import default_method

        method: Any = (
            self.intervals
            if self.intervals != "auto"
            else "bootstrap"
            if cluster is not None
            else default_method(fit)
        )
        if method in ("wald", "profile"):
            found = fitting.intervals(fit, method, level=self.level)
            return None, {
                "intervals": found,
                "uncertainty": {"method": method, "level": self.level, "warnings": ()},
            }
        if self.bayes:
            draws = self._posterior(fit, fit.n, "fish" in fit.statistics)
            facts = {"r_hat": draws.r_hat, "ess": draws.ess, "divergences": draws.divergences}
            if "log_likelihood" in fit.statistics and len(draws) * fit.n <= 2e8:
                facts["loo"] = draws.loo()
        else:
            draws = fitting.bootstrap(fit, draws=self.draws, key=self.seed, cluster=cluster)
            facts = {"failed": draws.failed}
        summary = {"method": draws.method, "level": self.level, "warnings": draws.warnings, **facts}
        return draws, {"intervals": draws.intervals(self.level), "uncertainty": summary}

    def _blocks(self, fit: Any, draws: Any, entry: dict[str, Any]) -> Iterator[Block]:
        import numpy as np

        facts, estimates = entry["uncertainty"], {**fit.parameters, **fit.derived}
        if self.bayes:
            estimates = {name: float(np.median(values)) for name, values in draws.values.items()}
        words = f"{fit.name}: {self.level:.0%} intervals by {facts['method']}."
        if loo := facts.get("loo"):
            words += f" LOO elpd {loo['elpd']:.1f} ± {loo['se']:.1f} (larger is better)."
            if loo["unreliable"]:
                yield Caution(
                    f"{fit.name}: LOO is unreliable for {loo['unreliable']} influential points."
                )
        rows = [_ends(name, estimates[name], ends) for name, ends in entry["intervals"].items()]
        if any(end != end for row in rows for end in row[2:]):
            words += " A dash marks a limit that this method cannot give; the bootstrap can."
        yield Text(words)
        yield Grid(["", "median" if self.bayes else "estimate", "lower", "upper"], rows)
        yield from (Caution(f"{fit.name}: {warning}") for warning in facts["warnings"])

    def _across_groups(self, fits: list[Any]) -> tuple[list[Block], dict[str, Any]]:
        from ayujax import fitting
        from ayujax.report._fits import by_group

        # A hierarchy lends a thin group strength. A test would rest on its separate fit.
        unusable = ["not-converged", *["too-few-data"] * self.compare_groups]
        every = by_group(fits)
        groups = {g: own for g, own in every.items() if any(f.status not in unusable for f in own)}
        if len(groups) < 2:
            raise InputError(
                "--compare-groups and --vary need two or more groups with usable fits. Give --by."
            )

        def total_aicc(same: Any) -> float:
            value = sum(f.statistics.get("aicc", f.statistics.get("distance", 0)) for f in same)
            return (
                math.inf
                if math.isnan(value) or any(f.status == "not-converged" for f in same)
                else value
            )

        chosen = min(zip(*groups.values(), strict=True), key=total_aicc)
        blocks: list[Block] = [Heading(f"Across groups: {chosen[0].name}")]
        values: dict[str, Any] = {"groups_not_compared": [g for g in every if g not in groups]}
        if left := values["groups_not_compared"]:
            blocks.append(Text(f"Left out for want of a usable fit: {', '.join(left)}."))
        if self.compare_groups:
            tests = fitting.compare_groups(chosen)
            rows = [
                [
                    ", ".join(h.shared) or "nothing",
                    h.k,
                    f"{h.aicc:.2f}",
                    f"{h.weight:.3f}",
                    number(h.p_value, 2),
                ]
                for h in tests
            ]
            note = "A small p-value rejects sharing those parameters, against sharing none."
            blocks += [Text(note), Grid(["shared", "K", "AICc", "weight", "p-value"], rows)]
            values["group_comparison"] = [{"model": chosen[0].name, **h._asdict()} for h in tests]
        if self.vary:
            draws = self._posterior(
                list(chosen), sum(f.n for f in chosen), "fish" in chosen[0].statistics
            )
            facts = {
                "method": draws.method,
                "level": self.level,
                "warnings": draws.warnings,
                "r_hat": draws.r_hat,
            }
            values["hierarchy"] = entry = {
                "intervals": draws.intervals(self.level),
                "uncertainty": facts,
            }
            blocks += self._blocks(chosen[0], draws, entry)
        return blocks, values

    def added_to(
        self, outcome: Outcome, observed: Observed, clusters: Any = None, *, predictive: bool = True
    ) -> Outcome:
        """`observed(group)` gives x, y and their labels; `clusters(group)` a label for each row."""
        import jax

        from ayujax import report
        from ayujax.report import _fits

        fits, blocks, values = list(outcome.fits), [*outcome.blocks], dict(outcome.values)
        entries: list[dict[str, Any]] = [{} for _ in fits]
        panels: dict[Any, Any] = {}
        place, rows = {id(fit): i for i, fit in enumerate(fits)}, []
        if clusters and self.intervals not in ("auto", "bootstrap"):
            raise InputError("--cluster needs --intervals bootstrap.")

        def draw(draws: Any, group: str | None, ax: Any) -> None:
            from ayujax.report._style import literal

            x, y, across, up = observed(group)
            report.plot_bands(draws, x, y, level=self.level, prediction=predictive, ax=ax)
            ax.set(xlabel=literal(across), ylabel=literal(up))

        wanted = (self.intervals or self.bayes) and not self.vary
        for index, (group, members) in enumerate(_fits.by_group(fits).items() if wanted else ()):
            visible = index < _fits.MOST_GROUPS_SHOWN
            blocks += [Heading("Uncertainty" + ("" if group is None else f": {group}"))] * visible
            if len(members) > 3:
                members = [_fits.preferred(members)]
                blocks += [
                    Text("For the preferred model. Name up to three models to get it for each.")
                ] * visible
            for fit in members:
                if fit.status == "not-converged" or (
                    fit.status == "too-few-data" and not self.bayes
                ):
                    blocks += [Text(f"{fit.name}: no intervals, as it is {fit.status}.")] * visible
                    continue
                draws, entry = self._of_fit(fit, clusters and clusters(group))
                entries[place[id(fit)]] = entry
                rows += [
                    [group, fit.name, name, *ends] for name, ends in entry["intervals"].items()
                ]
                blocks += self._blocks(fit, draws, entry) if visible else ()
                if draws is not None:
                    every = -(-len(draws) // _KEPT_DRAWS)
                    kept = jax.tree.map(lambda leaf, every=every: leaf[::every], draws.models)
                    fits[place[id(fit)]] = dataclasses.replace(fit, ensemble=kept)
                    if len(panels) < _fits.MOST_GROUPS_SHOWN:
                        panels[f"{fit.name} {group or ''}".strip()] = functools.partial(
                            draw, draws, group
                        )
        if rows:
            blocks.append(
                Sheet("intervals", ["group", "model", "quantity", "lower", "upper"], rows)
            )
        if panels:
            blocks.append(
                _fits.picture(
                    "bands", "The fitted curves with their uncertainty, over the data.", panels
                )
            )
        if self.compare_groups or self.vary:
            more, across = self._across_groups(list(outcome.fits))
            blocks, values = blocks + more, values | across
        if panels or self.vary:
            values["seed"] = self.seed
        return Outcome(outcome.title, blocks, values, fits, entries)


takes_uncertainty = gathering(Uncertainty, "uncertainty", _OPTIONS)
cluster_option = click.option(
    "--cluster", metavar="COL", help="Bootstrap whole hauls, sites or days."
)
