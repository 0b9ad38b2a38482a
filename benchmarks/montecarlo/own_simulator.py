"""A user's 50-year Ricker simulator, on `montecarlo.normal` and on `jax.random`."""

import jax
import jax.numpy as jnp

from ayujax import montecarlo
from benchmarks._tools import figure, table, timed

PATHS, YEARS = 2**21, 50


def ricker(noises, noise_of):
    def year(stock, source):
        return stock * jnp.exp(0.8 * (1 - stock / 1000) + 0.3 * noise_of(source)), None

    return jax.lax.scan(year, 500.0, noises)[0]


SIMULATORS = {
    "`montecarlo.normal(key, year)`": lambda key: ricker(
        jnp.arange(YEARS), lambda year: montecarlo.normal(key, year)
    ),
    "`jax.random.normal` of a key for each year": lambda key: ricker(
        jnp.arange(YEARS), lambda year: jax.random.normal(jax.random.fold_in(key, year))
    ),
    "`jax.random.normal` of all years at once": lambda key: ricker(
        jax.random.normal(key, (YEARS,)), lambda noise: noise
    ),
}


def main():
    rows = []
    for precision, x64 in (("float32", False), ("float64", True)):
        with jax.enable_x64(x64):
            times = {
                name: timed(lambda f=f: montecarlo.estimate(f, key=0, paths=PATHS).mean, 3)
                for name, f in SIMULATORS.items()
            }
        ours = next(iter(times.values()))[0]
        for name, (seconds, compiling) in times.items():
            each = seconds / PATHS / YEARS * 1e9
            rows.append([name, precision, each, compiling, f"{figure(seconds / ours)}x"])
    print(table(["Draws", "", "ns per path-year", "compile (s)", "ayujax is faster by"], rows))


if __name__ == "__main__":
    main()
