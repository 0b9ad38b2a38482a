"""Each trick that is played on the compiler, against the plain JAX that it replaces.

A trick is swapped for its plain twin throughout the package, and the public call that it exists for
is timed both ways, in turns. The times are the least CPU time of several calls.
"""

import contextlib
import os
import sys
import time
from collections import OrderedDict
from functools import partial
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

from ayujax import distributions, harvest, migration, montecarlo, published, stochastic
from ayujax._jax import _executables, _programs
from benchmarks._tools import figure, table
from tests._jax.plain import PLAIN, TRICKS

TURNS = 7
BRIDGE = published.model("nagara-2023")
COHORT = published.model("hii-2025")
BROWNIAN, JUMPS = stochastic.Brownian(0.1, negative="zero"), stochastic.GammaProcess(2.0, 0.1)


def jitted(function, *args):
    return partial(jax.jit(lambda *args: function(*args)).lower(*args).compile(), *args)


def bridge_paths():
    return lambda: migration.simulate(BRIDGE, key=0, paths=32_768, steps=250).mean


def individuals(noise=BROWNIAN):
    law = distributions.LogNormal(1000, 0.25)
    model = stochastic.IndividualGrowth(law, alpha=0.4, p=2.9, reveal=0.5, environment=noise)
    ages = np.arange(1, 51) / 5
    return lambda: stochastic.expectation(model, jnp.square, ages, key=0, paths=65_536)


def _value(cohort, eta, psi):
    return harvest.solve(harvest.Fishery(cohort), eta=eta, psi=psi, times=1).opening.value


def harvest_solve():
    return lambda: _value(COHORT, 0.6, 1.5)


def harvest_gradient():
    return jitted(jax.grad(_value, (0, 1, 2)), COHORT, 0.6, 1.5)


def expectation_in_jit():
    def mean(bridge):
        return migration.expectation(bridge, jnp.square, key=0, paths=32_768, steps=100)

    return jitted(mean, BRIDGE)


def eager_gradient():
    def mean(sigma):
        return montecarlo.estimate(
            lambda key: sigma @ jax.random.normal(key, (30,)), key=0, paths=999
        ).mean

    return lambda: jax.grad(mean)(jnp.ones(30))


CASES = {
    "`migration.simulate`": (bridge_paths, ["fusion_barrier", "words", "fast_log2", "ONE_CORE"]),
    "`migration.expectation` under `jit`": (expectation_in_jit, ["sum_by_slices"]),
    "`stochastic.expectation`": (individuals, ["sine_and_cosine"]),
    "The same with gamma jumps": (partial(individuals, JUMPS), ["fast_log"]),
    "`harvest.solve`": (harvest_solve, ["as_one_kernel", "power"]),
    "Its gradient": (harvest_gradient, ["derivative_once", "spread", "recomputed"]),
    "`grad` of `montecarlo.estimate`, with no `jit`": (eager_gradient, ["transformable"]),
}


@contextlib.contextmanager
def swapped(twins, programs):
    """Put each twin in its trick's place in every module, and use only these programs."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch.object(_executables, "_HELD", programs))
        for name, module in list(sys.modules.items()):
            if name.startswith("ayujax."):
                for trick in twins.keys() & vars(module).keys():
                    if getattr(module, trick) is TRICKS[trick]:
                        stack.enter_context(mock.patch.object(module, trick, twins[trick]))
        yield


def cpu_seconds(call):
    started = time.process_time()
    jax.block_until_ready(call())
    return time.process_time() - started


def best_times(prepare, variants):
    """Return the least CPU time of the call that `prepare` makes, under each set of twins."""
    ready = []
    for twins in variants:
        jax.clear_caches()
        _programs._our_jit.cache_clear()
        with swapped(twins, programs := OrderedDict()):
            cpu_seconds(call := prepare())
        ready.append((twins, programs, call))
    times = np.empty((TURNS, len(ready)))
    for turn, place in np.ndindex(times.shape):
        twins, programs, call = ready[place]
        with swapped(twins, programs):
            times[turn, place] = cpu_seconds(call)
    return times.min(axis=0)


def main():
    os.environ |= {"AYUJAX_CACHE": "off", "AYUJAX_PROGRESS": "off"}
    rows = []
    for label, (prepare, tricks) in CASES.items():
        ours, *others = best_times(prepare, [{}, *({name: PLAIN[name]} for name in tricks)])
        for name, plain in zip(tricks, others, strict=True):
            rows.append([f"`{name}`", label, 1e3 * ours, 1e3 * plain, f"{figure(plain / ours)}x"])
    print(table(["Trick", "Call", "with it (ms)", "plain JAX (ms)", "faster by"], rows))


if __name__ == "__main__":
    main()
