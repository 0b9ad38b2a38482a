"""An opening stock that is not known exactly."""

import json
import math
import os
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ayujax._base._checks import parameter
from ayujax._base._errors import InputError, check_choice
from ayujax._base._text import listed
from ayujax._base._types import Json

if TYPE_CHECKING:
    from ayujax.migration._run._fit import Run

_FIELDS = ("group", "total", "standard_error", "warnings")


@dataclass(frozen=True)
class Stock:
    """The fish that were counted, and the share of them alive when the season opens.

    Give it to a `Fishery` as its `stock`, and `advise` carries both errors through. The count is
    taken as lognormal about `fish`, and the survival as beta.

    Args:
        fish, error: A count or an estimate, and its standard error.
        survival, survival_error: The share that lives until the opening, and its standard error.
        warnings: Doubts about the count, which the fishery repeats.
    """

    fish: float
    error: float = 0.0
    _: KW_ONLY
    survival: float = 1.0
    survival_error: float = 0.0
    warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        parameter("The stock", self.fish, above=0)
        parameter("The stock's standard error", self.error, at_least=0)
        parameter("survival", self.survival, above=0, at_most=1)
        parameter("The survival's standard error", self.survival_error, at_least=0)
        most = math.sqrt(self.survival * (1 - self.survival))
        if self.survival_error and self.survival_error >= most:
            raise InputError(
                f"A survival of {self.survival:g} cannot have a standard error of "
                f"{self.survival_error:g}. It must be below {most:.3g}."
            )

    @staticmethod
    def from_run(
        run: "Run | str | os.PathLike[str]",
        *,
        survival: float,
        survival_error: float = 0.0,
        group: str | None = None,
    ) -> "Stock":
        """Return the stock that a run of migrating fish gives, with the error of its total.

        Args:
            run: The result of `migration.run`, or the path of the fit.json that the command saved.
            survival, survival_error: The share of the run that is alive in this fishery when it
                opens, and its standard error.
            group: The season to use, if the run has several.
        """
        if isinstance(run, str | os.PathLike):
            seasons, warnings = _read_saved_run(Path(run))
        elif hasattr(run, "seasons"):
            seasons = [{name: getattr(each, name) for name in _FIELDS} for each in run.seasons]
            warnings = run.warnings
        else:
            raise InputError("run must be the result of migration.run, or the path of its file.")
        by_label = {str(season["group"]): season for season in seasons}
        if group is None and len(seasons) > 1:
            raise InputError(
                f"The run holds the seasons {listed(list(by_label))}. Choose one with --run-group "
                "(group=)."
            )
        label = next(iter(by_label)) if group is None else str(group)
        check_choice("season of the run", label, by_label)
        warnings = [*warnings, *by_label[label]["warnings"]]
        total = by_label[label]["total"]
        error = by_label[label]["standard_error"]
        if error is None or math.isnan(error):
            error = 0.0
            warnings = [*warnings, "It has no standard error, and is taken as exact."]
        return Stock(
            total,
            error,
            survival=survival,
            survival_error=survival_error,
            warnings=tuple(f"The run: {warning}" for warning in warnings),
        )

    @property
    def opening(self) -> float:
        """The number of fish when the season opens, which is `fish` times `survival`."""
        return self.fish * self.survival

    @property
    def spreads(self) -> dict[str, float]:
        """The standard deviation of ln(opening) that each error brings, if it is not 0."""
        shares = {"count": self.error / self.fish, "survival": self.survival_error / self.survival}
        return {name: math.sqrt(math.log1p(cv**2)) for name, cv in shares.items() if cv}

    def sample(self, rng: np.random.Generator, draws: int) -> np.ndarray:
        """Return `draws` opening stocks, in fish, drawn with the NumPy generator `rng`.

        Each is a lognormal count times a beta survival.
        """
        fish = self.fish * np.exp(self.spreads.get("count", 0) * stratified_normals(rng, draws))
        if not self.survival_error:
            return fish * self.survival
        size = self.survival * (1 - self.survival) / self.survival_error**2 - 1
        many = np.sort(rng.beta(size * self.survival, size * (1 - self.survival), 101 * draws))
        return fish * np.maximum(rng.permutation(many[50::101]), 1e-6)


def stratified_normals(rng: np.random.Generator, draws: int) -> np.ndarray:
    """Draw standard normals near evenly spaced quantiles, which steadies an interval's ends."""
    return rng.permutation(np.sort(rng.normal(size=101 * draws))[50::101])


def _read_saved_run(path: Path) -> tuple[Sequence[Json], Sequence[str]]:
    """Return the seasons of a saved run, and the warnings that belong to none of them."""
    try:
        content = json.loads(path.read_bytes())
        if "seasons" not in content:
            raise InputError(
                f"{path} holds no run. Use the fit.json that `ayujax migration run --out` writes."
            )
        seasons = [_checked_season(season) for season in content["seasons"]]
        if not seasons:
            raise ValueError("it has no season")
        # The file's own list repeats each season's warnings, under the season's label.
        labels = ("" if each["group"] is None else f"{each['group']}: " for each in seasons)
        pairs = zip(labels, seasons, strict=True)
        repeats = {f"{label}{text}" for label, each in pairs for text in each["warnings"]}
        every = map(str, content.get("warnings", ()))
        return seasons, [text for text in every if text not in repeats]
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, RecursionError) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else str(error)
        raise InputError(
            f"{path} is damaged, or holds no run ({cause}). Use the fit.json that "
            "`ayujax migration run --out` writes."
        ) from None


def _checked_season(season: Json) -> Json:
    found = {name: {"warnings": [], **season}[name] for name in _FIELDS}
    numbers = found["total"], 0 if found["standard_error"] is None else found["standard_error"]
    if not all(isinstance(number, int | float) for number in numbers):
        raise ValueError("a total or its standard error is not a number")
    if not isinstance(found["warnings"], list):
        raise ValueError("its warnings are not a list")
    copy = season["estimates"][season["method"]] if "estimates" in season else found
    for name in ("total", "standard_error"):
        if found[name] != copy[name]:
            raise ValueError(f"its two copies of {name} disagree: {found[name]} and {copy[name]}")
    return found
