"""Redraws Figures 6, 7 and 9 of the size-spectrum paper, into results/."""

from pathlib import Path

import numpy as np

from ayujax import published, spectrum
from ayujax.report._document._style import axes, legend, line, panels
from benchmarks import _tools  # noqa: F401 (double precision)

YEARS = (2017, 2018, 2019, 2023, 2024)
NOISES = {"σ = 0": "von-bertalanffy", "σ = 0.01": "jacobi-0.01", "σ = √0.001": "jacobi-0.03"}


def bounds(measure, sizes, label, most):
    """The factor on the mean. A year whose bound is infinite throughout is left out."""
    figure, grid = panels(2)
    for ax, side in zip(map(axes, grid), ("upper", "lower"), strict=True):
        for i, year in enumerate(YEARS):
            cohort = published.model(f"hii-{year}-von-bertalanffy")
            factor = np.asarray(spectrum.worst_case(cohort, side, **{measure: sizes}).factor)
            if np.isfinite(factor).any():
                ax.plot(sizes, factor, label=str(year), **line(i))
        limits = (1, most) if side == "upper" else (0, 1)
        ax.set(xlabel=label, ylabel=f"factor on the mean, {side} bound", ylim=limits)
        legend(ax)
    return figure


def noise():
    figure, grid = panels(3)
    days = np.linspace(0, 180, 61)
    labels = {"mean": "mean (g)", "std": "standard deviation (g)", "skewness": "skewness"}
    for ax, (statistic, label) in zip(map(axes, grid), labels.items(), strict=True):
        for i, (name, suffix) in enumerate(NOISES.items()):
            cohort = published.model(f"hii-2023-{suffix}")
            ax.plot(days, getattr(cohort, statistic)(days), label=name, **line(i))
        ax.set(xlabel="days from 1 May 2023", ylabel=label)
        legend(ax)
    return figure


def main():
    Path("results").mkdir(exist_ok=True)
    figures = {
        6: bounds("eta", np.linspace(1, 500, 500), "aversion η (g)", 5),
        7: bounds("epsilon", np.linspace(0, 2, 500), "relative entropy ε", 2.2),
        9: noise(),
    }
    for number, figure in figures.items():
        figure.savefig(f"results/spectrum-figure-{number}.png", dpi=150)
        print(f"results/spectrum-figure-{number}.png")


if __name__ == "__main__":
    main()
