"""Ages that were read with error, against TMB's blacktip sharks and SciPy's quadrature."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import ayujax as ax
from tests.data import path


@pytest.fixture(scope="module")
def sharks():
    """The newborn are of age 0. Their sex is unknown, and plays no part in L0."""
    aged, young = (
        pd.read_csv(path(f"size_at_age/blacktip_{n}.csv")) for n in ("reads", "neonates")
    )
    young = young.assign(sex=np.resize(["Female", "Male"], len(young)), reader1=0.0, reader2=0.0)
    return pd.concat([aged, young], ignore_index=True)


@pytest.fixture(scope="module")
def by_sex(sharks):
    options = {"kind": "length", "spread": "cv", "models": ["von-bertalanffy"], "by": sharks.sex}
    return ax.growth.compare(
        None, sharks.length_cm, reads=sharks[["reader1", "reader2"]], **options
    )


def test_blacktip_sharks_match_exact_quadrature(by_sex):
    shared = ["L0", "cv", "ageing_cv", "age_shape", "age_scale"]
    females, males = ax.fitting.share(by_sex, shared)
    common = {"L0": 73.07, "cv": 0.04760, "ageing_cv": 0.08027}
    for fit, Linf, error, K in (females, 264.83, 6.28, 0.14102), (males, 242.50, 3.47, 0.15827):
        values = {**fit.parameters, **fit.derived}
        expected = {"Linf": Linf, "K": K, **common}
        assert {name: values[name] for name in expected} == pytest.approx(expected, rel=1e-3)
        assert fit.standard_errors["Linf"] == pytest.approx(error, rel=0.03)  # ours has n/(n − p)


def test_the_likelihood_is_the_integral_over_true_ages(sharks, by_sex):
    p, total = by_sex[0].parameters, 0.0

    def of_size(size, age):
        mean = p["Linf"] * (1 - np.exp(-p["K"] * (age - p["t0"])))
        return stats.norm.pdf(size, mean, p["cv"] * mean)

    for size, *reads in sharks.query("sex == 'Female'")[["length_cm", "reader1", "reader2"]].values:
        if not any(reads):
            total += np.log(of_size(size, 0))
            continue
        age = np.mean(reads) * np.linspace(0.3, 4, 4001)
        density = of_size(size, age) * stats.gamma.pdf(age, p["age_shape"], scale=p["age_scale"])
        density *= stats.norm.pdf(np.array(reads)[:, None], age, p["ageing_cv"] * age).prod(axis=0)
        total += np.log(integrate.simpson(density, x=age))
    assert by_sex[0].statistics["log_likelihood"] == pytest.approx(total, abs=1e-5)


def test_the_command_takes_reads(ayujax, sharks, by_sex, tmp_path):
    sharks.to_csv(file := tmp_path / "sharks.csv")
    options = "--length length_cm --spread cv --by sex --model von-bertalanffy --json"
    found = ayujax("growth --reads reader1 reader2", file, options).json["fits"]
    assert found[1]["parameters"] == pytest.approx(dict(by_sex[1].parameters))


def test_with_groups_that_do_not_differ_every_refit_keeps_its_errors(sharks):
    sharks = sharks.dropna(subset="month")
    reads = sharks[["reader1", "reader2"]].to_numpy()
    plain = ax.growth.fit(None, sharks.length_cm, kind="length", reads=reads)
    fit = ax.fitting.mixed(plain, by=sharks.month, vary=["Linf"])
    assert (fit.status, fit.parameters["Linf_sd"]) == ("edge", 0)
    assert fit.standard_errors["K"] == pytest.approx(plain.standard_errors["K"], rel=0.1)
    solve = jax.jit(lambda key: fit.solve(**fit.simulate(key)))
    refits = [solve(jax.random.key(seed)) for seed in range(8)]
    assert any(each.on_edge for each in refits)
    for name in ("Linf", "K", "sigma"):
        errors = [each.standard_errors[name] for each in refits]
        assert errors == pytest.approx([fit.standard_errors[name]] * 8, rel=0.3)


def test_a_known_cv_removes_the_bias_of_misread_ages():
    rng = np.random.default_rng(0)
    age = rng.gamma(4, 1.5, 600)
    size = 60 * (1 - np.exp(-0.25 * (age + 0.5))) + rng.normal(0, 1.5, 600)
    read = age * rng.normal(1, 0.2, 600)
    plain, fit = (ax.growth.fit(read, size, kind="length", ageing_cv=cv) for cv in (None, 0.2))

    def misses(fit):
        truth = {"Linf": 60, "K": 0.25}
        return [
            abs(fit.parameters[n] - value) / fit.standard_errors[n] for n, value in truth.items()
        ]

    assert max(misses(plain)) > 3 > max(misses(fit))
    assert fit.parameters["sigma"] == pytest.approx(1.5, abs=3 * fit.standard_errors["sigma"])
    assert (fit.status, fit.warnings, fit.standard_errors["ageing_cv"]) == ("ok", (), 0)
    assert ax.fitting.residuals(fit).std() == pytest.approx(1, abs=0.12)  # four standard errors


AGE = np.arange(1.0, 11)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"reads": np.c_[AGE, AGE]}, "two reads that differ"),
        ({"reads": AGE}, "a column for each read"),
        ({"reads": np.c_[AGE, -AGE]}, "reads"),
        ({"reads": np.c_[AGE, AGE + 1], "ageing_cv": 0.1}, "not both"),
        ({"ageing_cv": 10}, "a share such as 0.1"),
        ({"ageing_cv": 0.1, "count": 2 + 0 * AGE}, "single fish"),
    ],
)
def test_reads_that_cannot_be_used_are_refused(options, words):
    with pytest.raises(ax.InputError, match=words):
        ax.growth.fit(AGE, 10 * AGE**0.5, kind="length", **options)
