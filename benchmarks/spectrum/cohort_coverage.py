"""How often a cohort's 95% intervals hold the truth, when the fish of one day are alike.

Most data come from a sampler of this file's own, whose lognormal days are in neither model.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betainc

from ayujax import fitting, montecarlo, spectrum
from benchmarks._tools import table
from tests.samples.cohorts import DAYS, TRUTH, mean_weight, weighings

SETS, PROFILED = 2000, 100
UNEVEN = np.array([3, 5, 200, 8, 20, 60, 2, 10, 150, 5, 30, 7, 90, 4, 12])
DESIGNS = [
    ("15 dates of 20 fish", (0, 0.05, 0.1, 0.2), 20, DAYS, False),
    ("7 dates of 40", (0, 0.1), 40, np.linspace(10, 180, 7), False),
    ("15 dates of 2 to 200", (0, 0.1), UNEVEN, DAYS, False),
    ("15 of 20, `--day-effect`", (0, 0.05, 0.2), 20, DAYS, True),
]
NAMES, EFFECT = [*TRUTH, "cv"], "day_effect"


def judged(found, truth):
    """Whether each Wald interval, which is on the log scale, holds the truth; and r's error."""
    values, freedom = found.parameters | found.derived, jnp.minimum(found.degrees_of_freedom, 1e5)
    results = {"r²": values["r"] ** 2, "mean r": values["r"], "error": found.standard_errors["r"]}
    for name in NAMES:
        t = jnp.log(values[name] / truth[name]) * values[name] / found.standard_errors[name]
        results[name] = betainc(freedom / 2, 0.5, freedom / (freedom + t**2)) > 0.05
    return jax.tree.map(jnp.nan_to_num, results | {"converged": found.converged})


def cells(mean):
    r, squared, error = (mean[name] / mean["converged"] for name in ("mean r", "r²", "error"))
    shares = (f"{mean[name]:.1%}" for name in NAMES)
    return [
        *shares,
        f"{error / np.sqrt(squared - r**2):.2f}",
        round(SETS * (1 - float(mean["converged"]))),
    ]


def rows(rng, design, effects, each, days, explicit):
    time, mass = weighings(rng, 0.1, each, days)
    fit = spectrum.fit(time, mass, day_effect=explicit)
    day = np.searchsorted(days, time)

    def trial(key, effect):
        for_days, for_fish = jax.random.split(key)
        spread = jnp.sqrt(jnp.log1p(effect**2))
        factor = jnp.exp(spread * jax.random.normal(for_days, days.shape) - spread**2 / 2)
        fish = jax.random.exponential(for_fish, (8, len(day))).mean(axis=0)  # gamma, of shape 8
        truth = {**TRUTH, "cv": jnp.sqrt(9 / 8 * (1 + effect**2 * (not explicit)) - 1)}
        return judged(fit.solve(mass=fish * factor[day] * mean_weight(time)), truth)

    every = jax.vmap(trial, in_axes=(None, 0))
    study = montecarlo.estimate(lambda key: every(key, jnp.array(effects)), key=0, paths=SETS)
    for i, effect in enumerate(effects):
        yield [design, f"{effect:.0%}", *cells({name: m[i] for name, m in study.mean.items()})]
    if len(time) == 300:
        truth, effect = fit.parameters | fit.derived, (fit.statistics | fit.parameters)[EFFECT]
        study = montecarlo.estimate(
            lambda key: judged(fit.solve(**fit.simulate(key)), truth), key=0, paths=SETS
        )
        yield ["The same, by `fit.simulate`", f"{effect:.0%}", *cells(study.mean)]


def covered(limits, truth):
    return f"{np.mean([lower < truth < upper for lower, upper in limits]):.1%}"


def other_methods(rng, effect):
    fits = [spectrum.fit(*weighings(rng, effect)) for _ in range(PROFILED)]
    profile = [fitting.intervals(fit)["r"] for fit in fits]
    resampled = [fitting.bootstrap(fit, draws=400).intervals()["r"] for fit in fits]
    return f"{covered(profile, TRUTH['r'])} and {covered(resampled, TRUTH['r'])}"


def main():
    rng = np.random.default_rng(0)
    header = ["samples", "day effect", *NAMES, "error of r", "failed"]
    print(table(header, []))
    for design in DESIGNS:
        for row in rows(rng, *design):
            print(table(row, []).splitlines()[0], flush=True)
    print(
        f"\nIn {PROFILED} sets of 15 dates with an effect of 20%, the profile and the bootstrap "
        f"cover r in {other_methods(rng, 0.2)}."
    )


if __name__ == "__main__":
    main()
