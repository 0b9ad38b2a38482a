"""Whether `calibrate` finds known answers, and its whole wait beside that of plain optax.

Times are CPU seconds, from the good start, and include tracing and compiling. Plain optax is given
what no user has, the answer: its L-BFGS stops on reaching five digits, and its Adam has the rate
and the fewest steps that match the accuracy of `calibrate`. The search for those is not timed.
"""

import os
import sys
import tempfile
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax

import ayujax as ax
from benchmarks._tools import figure, table
from benchmarks.fitting._calibration_problems import PROBLEMS

KEYS = 10
RATES, STEPS = (0.02, 0.2), 125 * 2 ** np.arange(6)


def cpu_seconds(function):
    started = time.process_time()
    result = jax.block_until_ready(function())
    return time.process_time() - started, result


def calibrated(problem, start, key):
    """Return the time, whether the fit is ok, its relative misses and its errors of simulation."""
    options = {"key": key, "tolerance": problem.tolerance} if problem.is_noisy else {}
    model, names = problem.model(start), problem.names.split()
    seconds, fit = cpu_seconds(
        lambda: ax.fitting.calibrate(
            model, problem.loss, problem.args, bounds=problem.bounds, progress=False, **options
        )
    )
    values = np.array([fit.parameters[name] for name in names])
    errors = np.array([fit.statistics.get(f"simulation_error[{name}]", np.nan) for name in names])
    return seconds, fit.status == "ok", values / problem.answer - 1, errors / np.abs(problem.answer)


def in_plain_coordinates(problem):
    """Return the loss and the relative misses, on a log scale or in units of the start."""
    names, start = problem.names.split(), np.array(problem.good, float)
    is_positive = np.isin(names, problem.positive.split())

    def values(z):
        return jnp.where(is_positive, start * jnp.exp(z), start + z * np.where(start, start, 1))

    def loss(z, *key):
        return problem.loss(
            dict(zip(names, values(z), strict=True)), *jax.device_put(problem.args), *key
        )

    return loss, lambda z: values(z) / np.array(problem.answer) - 1, jnp.zeros(len(names))


def by_lbfgs(problem):
    loss, misses, z = in_plain_coordinates(problem)
    optimizer = optax.lbfgs()

    def step(state):
        i, z, memory = state
        value, gradient = optax.value_and_grad_from_state(loss)(z, state=memory)
        change, memory = optimizer.update(
            gradient, memory, z, value=value, grad=gradient, value_fn=loss
        )
        return i + 1, z + change, memory

    @jax.jit
    def run(z):
        def goes_on(state):
            return (state[0] < 5000) & (abs(misses(state[1])).max() > 1e-5)

        return misses(jax.lax.while_loop(goes_on, step, (0, z, optimizer.init(z)))[1])

    try:
        seconds, missed = cpu_seconds(lambda: run(z))
    except jax.errors.JaxRuntimeError:
        return None
    return seconds if abs(missed).max() <= 1e-5 else None


def by_adam(problem, accuracy):
    """Time Adam with a cosine decay and the mean of its later half, if it reaches the accuracy."""
    loss, misses, z = in_plain_coordinates(problem)

    @jax.jit
    def run(key, rate, steps):
        optimizer = optax.adam(lambda i: rate * (1 + jnp.cos(jnp.pi * i / steps)) / 2)

        def step(i, state):
            z, memory, total = state
            change, memory = optimizer.update(jax.grad(loss)(z, jax.random.fold_in(key, i)), memory)
            return z + change, memory, total + (i >= steps // 2) * z

        total = jax.lax.fori_loop(0, steps, step, (z, optimizer.init(z), z))[2]
        return misses(total / (steps - steps // 2))

    compiling, _ = cpu_seconds(lambda: run(jax.random.key(0), RATES[0], 0))
    for steps in STEPS.tolist():
        for rate in RATES:
            squares = 0
            for key in range(3):
                seconds, missed = cpu_seconds(lambda: run(jax.random.key(key), rate, steps))  # noqa: B023
                if not (squares := squares + np.mean(missed**2) / 3) <= accuracy**2:
                    break
            else:
                return compiling + seconds
    return None


def row(name, make):
    problems = [make(np.random.default_rng(key)) for key in range(KEYS)]
    runs = [
        calibrated(problem, getattr(problem, start), key)
        for start in ("good", "bad")
        for key, problem in enumerate(problems)
    ]
    seconds, is_ok, misses, errors = map(np.array, zip(*runs, strict=True))
    misses, errors = misses[is_ok], errors[is_ok]
    if problems[0].is_noisy:
        worst = f"{np.abs(misses / errors).max():.1f} errors"
        plain = by_adam(problems[0], np.sqrt(np.mean(misses**2)))
    else:
        worst, plain = f"{np.abs(misses).max():.0e}", by_lbfgs(problems[0])
    ratio = ["fails", ""] if plain is None else [plain, f"{figure(plain / seconds[0])}x"]
    found = [name, f"{is_ok.sum()} of {len(runs)}", worst, np.median(seconds), seconds[0], *ratio]
    print(found, file=sys.stderr, flush=True)
    return found


if __name__ == "__main__":
    header = ["", "`ok`", "worst miss of an `ok`", "repeated (s)", "first (s)", "optax (s)"]
    with tempfile.TemporaryDirectory() as os.environ["AYUJAX_CACHE_DIR"]:
        print(table([*header, "ayujax is faster by"], [row(*each) for each in PROBLEMS.items()]))
