"""Reports and figures. A plot takes matplotlib axes as `ax` (or makes them) and returns them."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ayujax.report._bridge._figures import plot_bursts as plot_bursts
    from ayujax.report._bridge._figures import plot_counts as plot_counts
    from ayujax.report._bridge._figures import plot_daily_totals as plot_daily_totals
    from ayujax.report._bridge._figures import plot_paths as plot_paths
    from ayujax.report._bridge._figures import plot_simulation as plot_simulation
    from ayujax.report._cohort._figures import plot_bounds as plot_bounds
    from ayujax.report._cohort._figures import plot_cohort as plot_cohort
    from ayujax.report._cohort._figures import plot_spectrum as plot_spectrum
    from ayujax.report._growth._figures import plot_growth as plot_growth
    from ayujax.report._harvest._figures import plot_policy as plot_policy
    from ayujax.report._harvest._figures import plot_tally as plot_tally
    from ayujax.report._harvest._figures import plot_trade_off as plot_trade_off
    from ayujax.report._individuals._figures import plot_forecast as plot_forecast
    from ayujax.report._individuals._figures import plot_individuals as plot_individuals
    from ayujax.report._lengths._figures import plot_lengths as plot_lengths
    from ayujax.report._run._figures import plot_run as plot_run
    from ayujax.report._run._figures import plot_years as plot_years
    from ayujax.report._tags._figures import plot_tags as plot_tags
    from ayujax.report._uncertainty._figures import plot_bands as plot_bands
    from ayujax.report._uncertainty._figures import plot_exponents as plot_exponents
    from ayujax.report._write import write as write

# Loaded on first use, so that a command that draws nothing does not import matplotlib.
_HOMES = {
    "write": "_write",
    "plot_bounds": "_cohort",
    "plot_cohort": "_cohort",
    "plot_spectrum": "_cohort",
    "plot_growth": "_growth",
    "plot_policy": "_harvest",
    "plot_tally": "_harvest",
    "plot_trade_off": "_harvest",
    "plot_forecast": "_individuals",
    "plot_individuals": "_individuals",
    "plot_tags": "_tags",
    "plot_lengths": "_lengths",
    "plot_bursts": "_migration",
    "plot_counts": "_migration",
    "plot_daily_totals": "_migration",
    "plot_paths": "_migration",
    "plot_simulation": "_migration",
    "plot_run": "_run",
    "plot_years": "_run",
    "plot_bands": "_uncertainty",
    "plot_exponents": "_uncertainty",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'ayujax.report' has no attribute {name!r}")
    return getattr(importlib.import_module(f"ayujax.report.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
