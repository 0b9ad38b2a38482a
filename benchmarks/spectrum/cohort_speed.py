"""1,000 cohorts of 300 fish on 15 dates, each fitted with standard errors.

The baseline is Fisher scoring in plain NumPy, for this one model, with no diagnostics.
"""

import jax
import numpy as np
from scipy import special

from ayujax import spectrum
from benchmarks._tools import figure, once, table, timed

COHORTS, EACH, DAYS = 1000, 20, np.arange(10.0, 181, 12)
RATES = (0.01, 0.03, 0.1)


def scoring(mass):
    """The log-likelihood at each cohort's optimum. x is ln asymptote, logit f0 and ln r."""
    means = np.tile(mass.reshape(COHORTS, len(DAYS), EACH).mean(axis=2), (len(RATES), 1))
    x = np.c_[np.log(means[:, -1]), np.full(len(means), -2.0), np.log(np.repeat(RATES, COHORTS))]
    for _ in range(25):
        rt = np.exp(x[:, 2:]) * DAYS
        share = special.expit(x[:, 1:2] + rt)
        jacobian = np.stack([np.ones_like(share), 1 - share, (1 - share) * rt], axis=1)
        information = jacobian @ jacobian.swapaxes(1, 2) + 1e-9 * np.eye(3)
        score = jacobian @ (means / (np.exp(x[:, :1]) * share) - 1)[..., None]
        step = np.linalg.solve(information, score)[..., 0]
        x += step / np.maximum(1, np.abs(step).max(axis=1, keepdims=True))
    np.linalg.inv(information)  # the covariance, which a user would want too
    fitted = np.exp(x[:, :1]) * special.expit(x[:, 1:2] + np.exp(x[:, 2:]) * DAYS)
    loss = np.nanmin((means / fitted + np.log(fitted)).mean(axis=1).reshape(-1, COHORTS), axis=0)
    logs = np.log(mass).mean(axis=1)
    gap = loss - 1 - logs
    alpha = 0.5 / gap + 0.16
    for _ in range(4):
        slope = 1 / alpha - special.polygamma(1, alpha)
        alpha -= (np.log(alpha) - special.digamma(alpha) - gap) / slope
    each = alpha * (loss - np.log(alpha)) - (alpha - 1) * logs + special.gammaln(alpha)
    return -mass.shape[1] * each


def with_ayujax(mass):
    day, label = np.tile(DAYS.repeat(EACH), COHORTS), np.arange(COHORTS).repeat(mass.shape[1])
    fits = spectrum.compare(day, mass.ravel(), by=label, curves=["logistic"], spectra=["gamma"])
    return np.array([fit.statistics["log_likelihood"] for fit in fits])


def main():
    rng = np.random.default_rng(0)
    share = special.expit(-3 + rng.uniform(0.03, 0.06, (COHORTS, 1)) * DAYS.repeat(EACH))
    mass = rng.gamma(8, 7, share.shape) * share
    checked, theirs = timed(lambda: with_ayujax(mass), 10), timed(lambda: scoring(mass), 10)
    first = once(lambda: spectrum.fit(DAYS.repeat(EACH), mass[0]))
    fit = spectrum.fit(DAYS.repeat(EACH), mass[0])
    batch = jax.jit(jax.vmap(lambda m: fit.solve(mass=m)))
    pure, compiling = timed(lambda: batch(mass), 10)
    for found in (with_ayujax(mass), batch(mass).log_likelihood):
        np.testing.assert_allclose(found, scoring(mass), atol=1e-6, rtol=0)
    rows = [
        ["`fit.solve` under `jit` and `vmap`", pure, first + compiling + pure],
        ["`spectrum.compare`", checked[0], sum(checked)],
        ["Fisher scoring in NumPy, all cohorts at once", theirs[0], sum(theirs)],
    ]
    rows = [[*row, f"{figure(theirs[0] / row[1])}x"] for row in rows]
    print(table(["", "seconds", "whole first wait (s)", "NumPy's time over this"], rows))


if __name__ == "__main__":
    main()
