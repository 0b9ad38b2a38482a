"""Simulated surveys, with unbalanced ages, in each way of sampling."""

import numpy as np
from scipy import special

TRUTH = {"Linf": 60, "K": 0.3, "t0": -0.5}


def curve(age, Linf=60, K=0.3, t0=-0.5):
    return Linf * -np.expm1(-K * (age - t0))


def ages(rng, n):
    weights = np.exp(-0.3 * np.arange(14))
    return 1.0 + rng.choice(14, n, p=weights / weights.sum())


def at_random(rng, n=300):
    age = ages(rng, n)
    return {"age": age, "size": curve(age) + rng.normal(0, 3, n)}


def proportional(rng, n=300):
    age = ages(rng, n)
    return {"age": age, "size": curve(age) * rng.normal(1, 0.1, n)}


def linear(rng, n=300):
    age = ages(rng, n)
    return {"age": age, "size": curve(age) + (0.15 * curve(age) - 2) * rng.normal(size=n)}


def heavy_tailed(rng, n=300):
    age = ages(rng, n)
    size = (curve(age) + 2 * rng.standard_t(3, n)).round(1)
    return {"age": age[size > 0], "size": size[size > 0]}


def _kept(fish, keep, n):
    return {name: column[keep][:n] for name, column in fish.items()}


def limited(rng, n=300):
    fish = at_random(rng, 4 * n)
    return _kept(fish, fish["size"] >= 33, n)


def selected(rng, n=300):
    fish = at_random(rng, 5 * n)
    chance = special.expit(np.log(19) * (fish["size"] - 35) / 7)
    return _kept(fish, rng.random(len(chance)) < chance, n)


def stratified(rng, n=5000):
    """Ten fish aged from each 2 cm bin, and the rest tallied by bin."""
    fish = proportional(rng, n)
    bins = fish["size"] // 2
    order = np.argsort(bins, kind="stable")
    rank = np.empty(n, int)
    rank[order] = np.arange(n) - np.searchsorted(bins[order], bins[order])
    aged = rank < 10
    rest, tally = np.unique(bins[~aged], return_counts=True)
    return {
        "age": np.append(fish["age"][aged], np.full(len(rest), np.nan)),
        "size": np.append(fish["size"][aged], 2 * rest + 1),
        "tally": np.append(np.ones(aged.sum()), tally),
    }


def tallied(rng, n=2000):
    fish = at_random(rng, n)
    pairs, tally = np.unique([fish["age"], fish["size"].round()], axis=1, return_counts=True)
    return {"age": pairs[0], "size": pairs[1], "tally": tally}


def stacked(simulate, sets, rng, **options):
    """Many surveys as the groups of one."""
    each = [simulate(rng, **options) for _ in range(sets)]
    columns = {name: np.concatenate([fish[name] for fish in each]) for name in each[0]}
    return columns | {"by": np.repeat(np.arange(sets), [len(fish["age"]) for fish in each])}
