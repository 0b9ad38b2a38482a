"""Redraws Figures 6 to 13 and A4 of the harvest paper, into results/."""

from pathlib import Path

from ayujax import harvest, published, report
from ayujax.report._document._style import panels
from benchmarks import _tools  # noqa: F401 (double precision)

BY_ETA = [(2025, eta, 1.5) for eta in (0.3, 0.6, 0.9, 1.2)]
BY_PSI = [(2025, 0.6, psi) for psi in (-0.75, 2.5, 4)]
FIGURES = {
    "6": ([(2025, 0, 0)], "value", "effort"),
    "7": ([(2025, 0.6, 0)], "value", "effort"),
    "8": (BY_ETA, "value"),
    "9": (BY_ETA, "effort"),
    "10": (BY_PSI, "value"),
    "11": (BY_PSI, "effort"),
    "12": (BY_ETA, "terminal_biomass"),
    "13": (BY_PSI, "terminal_biomass"),
    "A4": ([(year, 0.6, -0.75) for year in (2017, 2018, 2019, 2023, 2024, 2025)], "effort"),
}


def main():
    Path("results").mkdir(exist_ok=True)
    for name, (cases, *quantities) in FIGURES.items():
        parts = [(*case, quantity) for case in cases for quantity in quantities]
        figure, grid = panels(len(parts))
        for ax, (year, eta, psi, quantity) in zip(grid, parts, strict=True):
            policy = harvest.solve(
                harvest.Fishery(published.model(f"hii-{year}")), eta=eta, psi=psi
            )
            report.plot_policy(policy, quantity, ax=ax).set_title(f"{year}: η = {eta}, ψ = {psi}")
        figure.savefig(f"results/harvest-figure-{name}.png", dpi=150)
        print(f"results/harvest-figure-{name}.png")


if __name__ == "__main__":
    main()
