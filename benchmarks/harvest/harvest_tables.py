"""The harvest paper's mean weights, with the published ones in brackets, and its policies."""

from ayujax import harvest, published
from benchmarks._tools import table
from benchmarks.harvest.harvest_figures import BY_ETA, BY_PSI

LAST_DAY = 183  # 31 October
FINAL_MEANS = {2017: 98.3, 2018: 90.3, 2019: 101.7, 2023: 77.8, 2024: 66.9, 2025: 57.1}


def weights(year):
    survey = published.survey(year)
    constant, varying = published.model(f"hii-{year}-logistic"), published.model(f"hii-{year}")
    pairs = [(cohort.mean(survey.day), survey.mean) for cohort in (constant, varying)]
    pairs.append((varying.mean(LAST_DAY), FINAL_MEANS[year]))
    return [year, *(f"{ours:.1f} ({printed})" for ours, printed in pairs)]


def opening(case):
    year, eta, psi = case
    found = harvest.solve(harvest.Fishery(published.model(f"hii-{year}")), eta=eta, psi=psi).opening
    kilograms = (f"{grams / 1000:.1f}" for grams in (found.value, found.terminal_biomass))
    return [f"{eta:g}", f"{psi:g}", *kilograms, f"{found.effort:.3f}"]


def main():
    header = ["year", "survey day, by Table 3", "survey day, by Table A1", "31 October, by A1"]
    print("Mean weights in grams:\n", table(header, map(weights, FINAL_MEANS)), sep="\n")
    cases = [(2025, 0, 0), (2025, 0.6, 0), *BY_ETA, *BY_PSI]
    header = ["η", "ψ", "value Φ (kg)", "terminal biomass G (kg)", "effort (visits a day)"]
    print("\nOur policies of Figures 6 to 13, on 1 July with 4,000 fish:\n")
    print(table(header, map(opening, cases)))


if __name__ == "__main__":
    main()
