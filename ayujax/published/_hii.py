"""Ayu in the Hii River, sampled with the Hii River Fisheries Cooperative.

Weights are in grams, times are in days, and day 0 is 1 May.
"""

from collections.abc import Iterator
from typing import NamedTuple

from ayujax._base._errors import check_choice
from ayujax.distributions import Gamma, InverseGamma
from ayujax.growth import LengthWeight
from ayujax.published._citations import HARVEST, SPECTRUM
from ayujax.spectrum import BertalanffyShare, JacobiSpectrum, LogisticShare, SizeSpectrum


class Survey(NamedTuple):
    """The statistics of one day's intensive survey. None marks one that was not recorded."""

    day: int
    n: int
    mean: float
    std: float | None
    skewness: float | None
    median: float | None
    minimum: float
    maximum: float
    citation: str = f"{HARVEST}, Table 1"


_SURVEYS = {
    "2016": Survey(98, 207, 55.2, None, None, None, 38.0, 120.5),
    "2017": Survey(97, 234, 55.6, 19.1, 0.77, 52.8, 20.5, 132.0),
    "2018": Survey(96, 189, 57.3, 18.5, 1.15, 54.5, 16.0, 152.0),
    "2019": Survey(95, 227, 56.4, 18.2, 0.95, 54.0, 20.0, 119.5),
    "2023": Survey(90, 297, 52.2, 21.0, 1.41, 46.5, 11.0, 163.0),
    "2024": Survey(115, 459, 49.9, 15.7, 1.52, 47.0, 13.3, 127.4),
    "2025": Survey(113, 446, 48.2, 16.7, 1.44, 44.2, 14.7, 139.0),
}
_ALPHA = {2017: 8.47, 2018: 9.59, 2019: 9.60, 2023: 6.18, 2024: 10.1, 2025: 8.36}
_VARYING = {  # beta, f0, r0, r1
    2017: (12.9, 0.176, 1.63e-2, 4.61e-5),
    2018: (10.1, 0.116, 2.50e-2, 4.72e-6),
    2019: (11.7, 0.117, 2.14e-2, 2.24e-5),
    2023: (12.6, 0.360, 1.42e-2, 2.34e-4),
    2024: (1.52e5, 3.24e-5, 0.0, 1.75e-5),
    2025: (6.83, 0.199, 2.70e-2, 6.39e-4),
}
_LOGISTIC = {  # beta, f0, r
    2017: (156.0, 1.73e-2, 9.47e-3),
    2018: (10.3, 0.114, 2.48e-2),
    2019: (13.2, 0.107, 1.99e-2),
    2023: (12.8, 3.46e-2, 4.42e-2),
    2024: (1.02e5, 3.08e-5, 3.91e-3),
    2025: (5.76, 6.53e-2, 0.112),
}
# beta, u and r in that paper's convention, then the inverse gamma's alpha and beta
_BERTALANFFY = {
    2017: (52.8, 0.322, 3.12e-3, 10.5, 4.24e3),
    2018: (11.6, 0.220, 1.42e-2, 11.6, 1.18e3),
    2019: (13.7, 0.184, 1.26e-2, 11.6, 1.40e3),
    2023: (16.3, 0.311, 1.39e-2, 8.18, 724.0),
    2024: (6.16e6, 8.21e-3, 9.43e-6, 12.1, 6.91e8),
}
_WEIGHTED_BERTALANFFY = {  # beta, f0, r. The table's 2023 and 2025 columns are inconsistent.
    2017: (4.14e8, 5.42e-9, 2.34e-5),
    2018: (12.1, 2.69e-2, 3.78e-2),
    2019: (22.1, 4.22e-2, 1.90e-2),
    2024: (2.62e11, 1.14e-11, 1.07e-6),
}
# By table: the suffix of the name, and each year's beta, u, r and sigma in that paper's convention.
# Three sets break its condition σ² ≤ 2r, and are left out: 2024 of A5, and 2017 and 2024 of A6.
_JACOBI = {
    ("A3", ""): {
        2017: (52.8, 0.322, 3.12e-3, 5.96e-5),
        2018: (11.6, 0.220, 1.42e-2, 1.04e-6),
        2019: (13.7, 0.184, 1.26e-2, 6.77e-7),
        2023: (16.3, 0.311, 1.39e-2, 7.57e-5),
        2024: (3.27e6, 1.01e-2, 1.17e-5, 8.71e-5),
    },
    ("A4", "-0.01"): {
        2017: (53.6, 0.319, 3.03e-3, 0.01),
        2018: (11.6, 0.219, 1.42e-2, 0.01),
        2019: (13.7, 0.183, 1.26e-2, 0.01),
        2023: (16.3, 0.309, 1.39e-2, 0.01),
        2024: (471.0, 0.192, 1.98e-4, 0.01),
    },
    ("A5", "-0.03"): {
        2017: (62.9, 0.294, 2.26e-3, 0.001**0.5),
        2018: (11.7, 0.211, 1.38e-2, 0.001**0.5),
        2019: (13.8, 0.174, 1.23e-2, 0.001**0.5),
        2023: (16.4, 0.299, 1.36e-2, 0.001**0.5),
    },
    ("A6", "-0.1"): {
        2018: (12.2, 0.131, 1.15e-2, 0.1),
        2019: (14.6, 9.67e-2, 9.75e-3, 0.1),
        2023: (16.7, 0.200, 1.17e-2, 0.1),
    },
}


def survey(year: int) -> Survey:
    """Return the statistics of a year's intensive survey on the Hii River, in grams."""
    check_choice("survey of", str(year), _SURVEYS)
    return _SURVEYS[str(year)]


def _cohorts() -> Iterator[tuple[str, SizeSpectrum | JacobiSpectrum, str]]:
    for suffix, table, curve, source in (
        ("", _VARYING, LogisticShare, "Table A1"),
        ("-logistic", _LOGISTIC, LogisticShare, "Table 3"),
        ("-von-bertalanffy-weighted", _WEIGHTED_BERTALANFFY, BertalanffyShare, "Table 2"),
    ):
        for year, (beta, *shape) in table.items():
            model = SizeSpectrum(Gamma(_ALPHA[year], beta), curve(*shape))
            yield f"hii-{year}{suffix}", model, f"{HARVEST}, {source}"
    for year, (beta, u, r, *inverse) in _BERTALANFFY.items():
        share = BertalanffyShare(u**3, 3 * r)
        yield (
            f"hii-{year}-von-bertalanffy",
            SizeSpectrum(Gamma(_ALPHA[year], beta), share),
            f"{SPECTRUM}, Table 4",
        )
        yield (
            f"hii-{year}-inverse-gamma",
            SizeSpectrum(InverseGamma(*inverse), share),
            f"{SPECTRUM}, Table 5",
        )
    for (table_name, suffix), years in _JACOBI.items():
        caveat = " (its spread exceeds the survey's, as alpha was not refitted)" * bool(suffix)
        for year, (beta, u, r, sigma) in years.items():
            noisy = JacobiSpectrum(Gamma(_ALPHA[year], beta), f0=u**3, r=3 * r, sigma=sigma)
            yield f"hii-{year}-jacobi{suffix}", noisy, f"{SPECTRUM}, Table {table_name}{caveat}"


def sets() -> Iterator[tuple[str, SizeSpectrum | JacobiSpectrum | LengthWeight, str]]:
    """Yield the name, model and citation of each published set."""
    for name, model, citation in _cohorts():
        f0 = model.f0 if isinstance(model, JacobiSpectrum) else vars(model.curve)["f0"]
        unidentified = name.startswith("hii-2024") or f0 < 1e-4
        caveat = " (its asymptote is not identified: use it only within the season)"
        yield name, model, citation + caveat * bool(unidentified)
    yield "hii-length-weight", LengthWeight(0.0054, 3.19), f"{HARVEST}, section 4.2.3 (cm and g)"
