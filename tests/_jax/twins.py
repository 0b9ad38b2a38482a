"""Random pairs of nearly identical user programs, each with the answer that it should give.

`python -m tests._jax.twins SEED SIDE` prints the answers of one side of each pair, as JSON.
"""

import json
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ayujax import fitting, montecarlo

PATHS = 64
X = np.linspace(0, 1, 12)


def _uniforms():
    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(0), np.arange(PATHS))
    return np.asarray(jax.vmap(jax.random.uniform)(keys))


def _mean(one_path):
    return montecarlo.estimate(one_path, key=jax.random.key(0), paths=PATHS).mean


def fields(rng, side):
    names = [str(name) for name in rng.permutation(["intercept", "slope"])][:: 1 - 2 * side]
    Line = type("Line", (eqx.Module,), {"__annotations__": dict.fromkeys(names, float)})
    intercept, slope = rng.uniform(1, 30, 2)

    def log_likelihood(model, x, y):
        first, second = (getattr(model, name) for name in names)
        return -((y - first - second * x) ** 2)

    found = fitting.fit(Line(1.0, 1.0), log_likelihood, (X, intercept + slope * X))
    return dict(found.parameters), dict(zip(names, (intercept, slope), strict=True))


def keys(rng, side):
    name = str(rng.permutation(["fish", "eggs", "fry"])[side])
    return _mean(lambda key: {name: jax.random.uniform(key)}), {name: _uniforms().mean()}


def constants(rng, side):
    table = rng.uniform(1, 2, 2000)
    table[1234] += side  # far inside an array that a printed program might abridge
    factor = float(rng.uniform(1, 2))
    inner = jax.jit(lambda u: u * jnp.asarray(table)[1230:1240].sum())
    found = _mean(lambda key: factor * inner(jax.random.uniform(key)))
    return found, factor * _uniforms().mean() * table[1230:1240].sum()


def rules(rng, side):
    slope = float(rng.uniform(1, 5, 2)[side])
    floor = jax.custom_jvp(jnp.floor)
    floor.defjvps(lambda change, *_: slope * change)
    return jax.grad(lambda a: _mean(lambda key: floor(a + jax.random.uniform(key))))(1.0), slope


def equinox_rules(rng, side):
    slope = float(rng.uniform(1, 5, 2)[side])
    floor = eqx.filter_custom_jvp(jnp.floor)
    floor.def_jvp(lambda x, dx: (jnp.floor(x[0]), slope * dx[0]))
    return jax.grad(lambda a: _mean(lambda key: floor(a + jax.random.uniform(key))))(1.0), slope


def backward_rules(rng, side):
    slope = float(rng.uniform(1, 5, 2)[side])
    floor = jax.custom_vjp(lambda x: jnp.floor(x))
    floor.defvjp(lambda x: (jnp.floor(x), None), lambda _, pull: (slope * pull,))
    return jax.grad(lambda a: _mean(lambda key: floor(a + jax.random.uniform(key))))(1.0), slope


def stopped_gradients(rng, side):
    passed = (lambda a: a, jax.lax.stop_gradient)[side]
    found = jax.grad(lambda a: _mean(lambda key: a + passed(a) * jax.random.uniform(key)))(1.0)
    return found, 1 + (1 - side) * _uniforms().mean()


def callbacks(rng, side):
    power = float(rng.uniform(1, 5, 2)[side])

    def one_path(key):
        u = jax.random.uniform(key)
        return jax.pure_callback(lambda u: np.asarray(u) ** power, u, u, vmap_method="expand_dims")

    return _mean(one_path), np.mean(_uniforms() ** power)


KINDS = fields, keys, constants, rules, equinox_rules, backward_rules, stopped_gradients, callbacks


def answers(seed, side):
    """For each kind of program, what ayujax gives and what is right."""
    found = {kind.__name__: kind(np.random.default_rng(seed), side) for kind in KINDS}
    return jax.tree.map(float, found)


if __name__ == "__main__":
    print(json.dumps(answers(int(sys.argv[1]), int(sys.argv[2]))))
