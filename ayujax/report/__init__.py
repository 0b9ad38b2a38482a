"""Reports and figures. A plot takes matplotlib axes as `ax` (or makes them) and returns them.

Start reading at `_write.py`. Each family has a folder that turns its fits into the blocks of
`_document/`, and `_output/` writes those blocks to a folder.
"""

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
    from ayujax.report._growth._figures import plot_exponents as plot_exponents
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
    from ayujax.report._write import write as write

# Loaded on first use, so that a command that draws nothing does not import matplotlib.
_HOMES = {
    "write": "_write",
    "plot_bounds": "_cohort._figures",
    "plot_cohort": "_cohort._figures",
    "plot_spectrum": "_cohort._figures",
    "plot_growth": "_growth._figures",
    "plot_exponents": "_growth._figures",
    "plot_policy": "_harvest._figures",
    "plot_tally": "_harvest._figures",
    "plot_trade_off": "_harvest._figures",
    "plot_forecast": "_individuals._figures",
    "plot_individuals": "_individuals._figures",
    "plot_tags": "_tags._figures",
    "plot_lengths": "_lengths._figures",
    "plot_bursts": "_bridge._figures",
    "plot_counts": "_bridge._figures",
    "plot_daily_totals": "_bridge._figures",
    "plot_paths": "_bridge._figures",
    "plot_simulation": "_bridge._figures",
    "plot_run": "_run._figures",
    "plot_years": "_run._figures",
    "plot_bands": "_uncertainty._figures",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'ayujax.report' has no attribute {name!r}")
    return getattr(importlib.import_module(f"ayujax.report.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
