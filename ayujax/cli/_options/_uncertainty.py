"""The options for intervals, posteriors and group tests that every fitting command shares."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import click

from ayujax._base._errors import InputError
from ayujax.cli._options._output import seed_option
from ayujax.cli._options._parsing import option_group
from ayujax.report._document._blocks import Outcome

if TYPE_CHECKING:
    from ayujax._base._types import Labels
    from ayujax.report._uncertainty._analysis import Clusters
    from ayujax.report._uncertainty._blocks import Observed

_LAWS = (
    "Normal",
    "LogNormal",
    "HalfNormal",
    "Uniform",
    "LogUniform",
    "Gamma",
    "Beta",
    "Exponential",
)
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
        help="With --by and --bayes: a hierarchy in this parameter. In growth, also for --mixed.",
    ),
    click.option(
        "--compare-groups", is_flag=True, help="With --by: test which parameters the groups share."
    ),
    click.option(
        "--common-spread", is_flag=True, help="Give the groups of a test or hierarchy one error."
    ),
    click.option(
        "--self-test",
        is_flag=True,
        help="Refit data simulated from the fit, for its bias and its intervals' real coverage.",
    ),
    click.option("--level", type=click.FloatRange(0.5, 0.999), default=0.95, show_default=True),
    click.option(
        "--draws",
        type=int,
        help="Refits of a bootstrap or self-test, or posterior draws per chain.  [default: 1000]",
    ),
    seed_option,
)


def _prior(text: str) -> tuple[str, Any]:
    import numpyro.distributions as dist

    name, _, call = text.replace(" ", "").partition("=")
    law, _, arguments = call.removesuffix(")").partition("(")
    try:
        if law in _LAWS:
            return name, getattr(dist, law)(*map(float, arguments.split(",")), validate_args=True)
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"Cannot read --prior {text!r}. Write NAME=LAW(X,Y), with LAW one of {', '.join(_LAWS)}."
    )


@dataclass(frozen=True)
class UncertaintyOptions:
    intervals: str | None
    bayes: str | None
    priors: tuple[str, ...]
    vary: tuple[str, ...]
    compare_groups: bool
    common_spread: bool
    self_test: bool
    level: float
    draws: int | None
    seed: int

    def __post_init__(self) -> None:
        if self.bayes and self.intervals:
            raise InputError("Choose --intervals or --bayes, not both.")
        given = click.get_current_context().params
        varies = self.bayes or given.get("hierarchy") or given.get("mixed")
        if (self.priors or self.vary) and not varies:
            mixed = " --vary also goes with --mixed COL." * ("mixed" in given)
            raise InputError(f"--prior and --vary need --bayes.{mixed}")

    def added_to(
        self,
        outcome: Outcome,
        observed: "Mapping[str | None, Observed]",
        clusters: "Clusters | None" = None,
        levels: "Labels" = None,
    ) -> Outcome:
        """Add the uncertainty that was asked for. `levels` label rows for a hierarchy."""
        from ayujax.report._uncertainty._analysis import UncertaintyRequest, analyse
        from ayujax.report._uncertainty._blocks import with_uncertainty

        if clusters and self.intervals not in ("auto", "bootstrap"):
            raise InputError("--cluster needs --intervals bootstrap.")
        options: dict[str, Any] = {**vars(self), "priors": dict(map(_prior, self.priors))}
        request = UncertaintyRequest(**options)
        analysis = analyse(outcome.fits, request, clusters or {}, levels)
        return with_uncertainty(outcome, analysis, observed)


uncertainty_options = option_group(UncertaintyOptions, "uncertainty", _OPTIONS)
cluster_option = click.option(
    "--cluster", metavar="COL", help="Bootstrap whole hauls, sites or days."
)
