"""Tables 3, 6 and 7 of the size-spectrum paper, with the published values in brackets."""

from ayujax import published, spectrum
from benchmarks._tools import table

# Table 6's skewness for the gamma and the inverse gamma law, and Table 7's ε for δ = ±0.2.
PUBLISHED = {
    2017: (0.69, 1.56, 0.0957, 0.387),
    2018: (0.65, 1.44, 0.108, 0.438),
    2019: (0.65, 1.44, 0.108, 0.438),
    2023: (0.81, 1.92, 0.0698, 0.282),
    2024: (0.63, 1.40, 0.114, 0.461),
}


def row(year):
    survey = published.survey(year)
    gamma = published.model(f"hii-{year}-von-bertalanffy")
    inverse = published.model(f"hii-{year}-inverse-gamma")
    ours = [
        gamma.mean(survey.day),
        gamma.std(survey.day),
        gamma.skewness(survey.day),
        inverse.skewness(survey.day),
        spectrum.worst_case(gamma, "upper", delta=0.2).epsilon,
        spectrum.worst_case(gamma, "lower", delta=0.2).epsilon,
    ]
    printed = [survey.mean, survey.std, *PUBLISHED[year]]
    return [year, *(f"{a:.3g} ({b})" for a, b in zip(ours, printed, strict=True))]


def main():
    header = ["year", "3: mean (g)", "3: standard deviation (g)", "6: skewness, gamma"]
    header += ["6: skewness, inverse gamma", "7: ε for δ = 0.2", "7: ε for δ = −0.2"]
    print(table(header, map(row, PUBLISHED)))


if __name__ == "__main__":
    main()
