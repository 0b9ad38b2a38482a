"""The options of `growth` for groups that differ at random, and for ages that are misread."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import click

from ayujax._base._errors import InputError
from ayujax.cli._options._parsing import option_group

if TYPE_CHECKING:
    import numpy as np

    from ayujax.fitting import Fit
    from ayujax.tables import Table

_OPTIONS = (
    click.option(
        "--mixed",
        metavar="COL",
        help="Let the parameters of --vary differ at random between fish, sites or years. The "
        "curve is von-bertalanffy unless --model says otherwise.",
    ),
    click.option(
        "--reads",
        multiple=True,
        metavar="COL...",
        help="Columns of several reads of each age, in place of --age. Their error is fitted.",
    ),
    click.option(
        "--ageing-cv",
        type=float,
        metavar="X",
        help="The known error of --age, as a share of it, such as 0.1.",
    ),
)
_NOT_WITH_MIXED = ("bayes", "hierarchy", "compare_groups", "exponent_map", "priors")


@dataclass(frozen=True)
class EffectOptions:
    mixed: str | None
    reads: tuple[str, ...]
    ageing_cv: float | None

    def __post_init__(self) -> None:
        given = click.get_current_context().params
        if not (given["age"] or self.reads):
            raise InputError("Give the column of ages with --age, or its reads with --reads.")
        if len(set(self.reads)) < len(self.reads):
            raise InputError("--reads names one column twice. Give a column for each reader.")
        if self.mixed and not given["vary"]:
            raise InputError("Say what differs between the groups, as in --vary Linf --vary K.")
        if self.mixed and (other := next(filter(given.get, _NOT_WITH_MIXED), None)):
            flag = "prior" if other == "priors" else other.replace("_", "-")
            raise InputError(f"--mixed does not combine with --{flag}. Drop one of them.")

    @property
    def default_models(self) -> list[str] | None:
        return ["von-bertalanffy"] if self.mixed else None

    @property
    def read_keys(self) -> dict[str, str]:
        """The name of each column of reads in the file, by its key in the table."""
        return {f"read {name}": name for name in self.reads}

    def columns(self) -> dict[str, Any]:
        from ayujax.tables import Label
        from ayujax.tables._cells._classes import AgeClasses

        reads = {key: AgeClasses(n, at_least=0, optional=True) for key, n in self.read_keys.items()}
        return {"mixed": self.mixed and Label(self.mixed, optional=True), **reads}

    def _reads(self, table: "Table") -> "np.ndarray":
        import numpy as np

        return np.column_stack([table[key] for key in self.read_keys])

    def with_mean_reads(self, table: "Table") -> "Table":
        """Take the mean of a fish's reads as its age, where it has any."""
        import numpy as np

        if not self.reads:
            return table
        mean = np.ma.masked_invalid(self._reads(table)).mean(axis=1)
        age = np.where(np.ma.getmaskarray(mean), table.columns.get("age", np.nan), mean.data)
        return replace(table, columns={**table.columns, "age": age})

    def options(self, table: "Table") -> dict[str, Any]:
        """Return the options for ageing error as arguments for `growth.compare`."""
        return {"reads": self._reads(table) if self.reads else None, "ageing_cv": self.ageing_cv}

    def mixed_fits(
        self, fits: "Sequence[Fit]", labels: "Mapping[str | None, np.ndarray]", vary: Sequence[str]
    ) -> "list[Fit]":
        """Make each fit a mixed one. `labels` are those of the rows of each group of --by."""
        from ayujax.fitting import mixed
        from ayujax.fitting._result._rivals import by_group
        from ayujax.fitting._result._statistics import with_akaike_weights

        found: list[Fit] = []
        for group, rivals in by_group(fits).items():
            each = [mixed(fit, by=labels[group], vary=vary) for fit in rivals]
            named = [replace(fit, settings={**fit.settings, "mixed": self.mixed}) for fit in each]
            found += with_akaike_weights(named)
        return found


effect_options = option_group(EffectOptions, "effects", _OPTIONS)
