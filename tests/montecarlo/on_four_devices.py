"""Run with four host devices, in float32. Results must agree, and lie where they should."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import ayujax as ax
from ayujax._jax import _programs, _threads
from ayujax.montecarlo import _blocks

jax.config.update("jax_disable_most_optimizations", True)  # compiling is most of the time here
DEVICES = jax.devices()
PAIR = jax.make_mesh((2,), ("i",), devices=DEVICES[2:])
HALF = np.float32(0.5)


def check(found, expected, devices):
    assert found.devices() == {DEVICES[i] for i in devices}, found.devices()
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def each_on_its_device(function):
    rows = PartitionSpec("i")
    run = jax.shard_map(lambda x: function(x[0])[None], mesh=PAIR, in_specs=rows, out_specs=rows)
    return jax.jit(run)(jax.device_put(np.array([HALF, HALF]), NamedSharding(PAIR, rows)))


def own(scale):
    return ax.montecarlo.estimate(
        lambda key: scale * jax.random.uniform(key), key=0, paths=5003
    ).mean


def process(sigma):
    return ax.migration.CIRProcess(a=1, r=1, sigma=sigma, x0=0.5)


def streamed(sigma):
    return ax.migration.expectation(process(sigma), jnp.square, key=0, paths=101, steps=2)[-1]


def stored(sigma):
    return (ax.migration.sample_paths(process(sigma), key=0, paths=101, steps=2)[:, -1] ** 2).mean()


# A user's simulator: shared between all devices, unless they choose.
shared_by = []
pooled = _blocks.pooled
_blocks.pooled = lambda sums, axes: shared_by.append(jax.lax.axis_size(axes)) or pooled(sums, axes)
keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(0), np.arange(5003))
mean = np.mean(jax.vmap(jax.random.uniform)(keys), dtype=float)
check(own(HALF), mean / 2, [0])
check(own(jax.device_put(HALF, DEVICES[1])), mean / 2, [1])
with jax.default_device(DEVICES[3]):
    check(own(HALF), mean / 2, [3])
with jax.set_mesh(PAIR):
    check(jax.jit(jax.grad(own))(HALF), mean, [2, 3])
    settings = jax.device_put(np.array([HALF, 1], np.float32), PartitionSpec("i"))
    check(jax.jit(jax.vmap(own))(settings), [mean / 2, mean], [2, 3])
assert shared_by[0] == 4
assert set(shared_by[1:]) == {2}
check(each_on_its_device(jax.grad(own)), mean, [2, 3])

# The bridge.
second = np.asarray(stored(HALF))
check(each_on_its_device(stored), second, [2, 3])
check(each_on_its_device(streamed), second, [2, 3])
with jax.set_mesh(PAIR):
    check(streamed(jnp.asarray(HALF)), second, [2, 3])

# Curves, harvest and fits.
AGES = np.tile(np.arange(1.0, 9), 2)
LENGTHS = 60 * -np.expm1(-0.3 * AGES) + np.cos(7 * np.arange(16))


def mass(a):
    return ax.growth.Putter(a=a, b=0.9, p=2.0, q=0.5, m0=1.0)(3.0)


def value(eta):
    fishery = ax.harvest.Fishery(ax.published.model("hii-2025"), stock=200, end=71, dt=0.1)
    return ax.harvest.solve(fishery, eta=eta, times=2).value[0, -1]


for function in (mass, value):
    on_one = function(jax.device_put(HALF, DEVICES[1]))
    assert on_one.devices() == {DEVICES[1]}
    check(each_on_its_device(function), np.asarray(on_one), [2, 3])

used = set()
run = _programs.Compiled.of_inputs


def watched(self, *args):
    results = run(self, *args)
    used.update(d.id for leaf in jax.tree.leaves(results) for d in leaf.devices())
    return results


_programs.Compiled.of_inputs = watched
fit = ax.growth.fit(AGES, jax.device_put(LENGTHS, DEVICES[1]), kind="length")
assert used == {1}
assert abs(fit.parameters["Linf"] - 60) < 3

# Worker threads, by which fits and sweeps run.
for place, expected in ((jax.default_device(DEVICES[3]), [3]), (None, [2, 3])):
    with place or jax.set_mesh(PAIR):
        (ids,) = _threads.on_cores(lambda _: sorted(d.id for d in jnp.zeros(1).devices()), [0])
    assert ids == expected

print("passed")
