"""What XLA's GPU compiler makes of each kernel: its launches, waits for the host, and memory.

Nothing is run, so there are no times, and no GPU is needed. Without one, the programs are compiled
for an A100 by JAX's CUDA plugin, which must be of JAX's version and is best kept apart from it:

    pip install --no-deps --target FOLDER jax-cuda12-pjrt==VERSION
    CUDA_PLUGIN=FOLDER python -m benchmarks gpu_programs
"""

import os
import re
from collections import Counter
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax._src.xla_bridge import register_plugin
from jax.experimental.topologies import get_topology_desc

import ayujax as ax
from ayujax._jax import _devices
from ayujax.montecarlo import _blocks, _stream
from benchmarks._tools import table
from benchmarks.montecarlo.own_simulator import SIMULATORS

A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 40 * 2**30,
    "memory_bandwidth": 1555 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 8 }",
}
RUN = {"key": 0, "paths": 10**6}


def target():
    """Return the GPU to compile for, its name, and the bytes that JAX would use on it."""
    if "CUDA_PLUGIN" not in os.environ:
        if jax.default_backend() != "gpu":
            raise ModuleNotFoundError("There is no GPU, and CUDA_PLUGIN is not set.")
        return jax.devices()[0], jax.devices()[0].device_kind, _devices.accelerator_memory()
    jax.config.update("jax_platforms", "cpu")
    (library,) = Path(os.environ["CUDA_PLUGIN"]).rglob("xla_cuda_plugin.so")
    register_plugin("cuda", priority=-1, library_path=str(library))
    hardware = " ".join(f"{name}: {value}" for name, value in A100.items())
    description = (
        f'gpu_device_info {{ {hardware} }} platform_name: "CUDA" device_description_str: "A100" '
        "dnn_version_info { major: 9 minor: 8 } runtime_version { major: 12 minor: 9 }"
    )
    topology = get_topology_desc(platform="cuda", target_config=description, topology="1x1x1")
    return topology.devices[0], "an A100", A100["device_memory_size"] * 3 // 4


def tally(module):
    """Count the launches and waits of a compiled module. A loop of unknown length counts once."""
    computations = dict(re.findall(r"(?ms)^(?:ENTRY )?%(\S+) [^\n]*\{$(.*?)^\}", module))

    def of_computation(name):
        return sum(map(of_instruction, computations[name].splitlines()), Counter())

    def of_instruction(line):
        def called(role):
            return of_computation(re.search(rf"{role}=%([\w.-]+)", line)[1])

        if re.search(r" (fusion|copy|sort|custom-call)\(", line):
            return Counter(launches=1)
        if " call(" in line:
            return called("to_apply")
        if " conditional(" in line:
            branches = re.findall(r"%([\w.-]+)", re.search(r"computations=\{(.*?)\}", line)[1])
            return max(map(of_computation, branches), key=Counter.total) + Counter(waits=1)
        if " while(" not in line:
            return Counter()
        if turns := re.search(r"known_trip_count\W+n\W+(\d+)", line):
            return Counter({what: n * int(turns[1]) for what, n in called("body").items()})
        return called("body") + called("condition") + Counter(waits=1)

    return of_computation(re.search(r"(?m)^ENTRY %(\S+)", module)[1])


class Reached(Exception):
    pass


def streamed(call):
    """Return the program of a call that gives plain numbers, for its first range of paths."""

    def stop(function, kernel, key, first, last, block):
        arrays, static = _stream.split(kernel)
        end = np.uint32(block)
        raise Reached(lambda a, key: function(static.join(a), key, first, end, block), arrays, key)

    try:
        with mock.patch.object(_stream, "compiled", stop):
            call()
    except Reached as reached:
        return reached.args


def bridge(sigma=0.6):
    return ax.migration.CIRBridge(a=0.06, sigma=sigma, clock=ax.migration.TwoSidedClock(0.4))


def expectation(sigma):
    return ax.migration.expectation(bridge(sigma), jnp.square, steps=1000, **RUN)[500]


def peak(sigma):
    return ax.migration.estimate(bridge(sigma), lambda day: day.maximum(), steps=1000, **RUN).mean


def survivors(mortalities):
    def one_path(key):
        yearly = jnp.resize(mortalities, 50) * jnp.exp(0.3 * jax.random.normal(key, (50,)))
        return jnp.exp(-jnp.cumsum(yearly)).sum()

    return ax.montecarlo.estimate(one_path, **RUN).mean


def ricker(key):
    return ax.montecarlo.estimate(next(iter(SIMULATORS.values())), key=key, paths=10**6).mean


def fishery():
    return ax.harvest.Fishery(ax.published.model("hii-2025"))


def value(eta):
    return ax.harvest.solve(fishery(), eta=eta, psi=1.5, times=1).opening.value


def programs():
    """Yield a label, a function and its arguments."""
    yield "`migration.expectation`, 1,000 steps", expectation, 0.6
    yield "Its gradient", jax.grad(expectation), 0.6
    yield "`migration.estimate` under `vmap` of 64 sigmas", jax.vmap(peak), np.full(64, 0.6)
    yield (
        "`migration.simulate` with bursts, one block",
        *streamed(lambda: ax.migration.simulate(bridge(), steps=1000, bursts=True, **RUN)),
    )
    yield "A 50-year Ricker simulator", ricker, np.zeros(2, np.uint32)
    yield "A 50-year model's gradient in 24 mortalities", jax.grad(survivors), np.full(24, 0.2)
    yield "The same in 50, by reverse mode", jax.grad(survivors), np.full(50, 0.2)
    yield "`harvest.solve`, 12,000 steps", value, 0.6
    yield (
        "`harvest.simulate`, one block",
        *streamed(lambda: ax.harvest.simulate(fishery(), ax.harvest.ConstantEffort(0.3), **RUN)),
    )


def main():
    device, name, memory = target()
    place = jax.sharding.NamedSharding(jax.sharding.Mesh([device], "one"), jax.P())

    def on_the_gpu(leaf):
        return jax.ShapeDtypeStruct(np.shape(leaf), jnp.result_type(leaf), sharding=place)

    rows = []
    with (
        mock.patch.object(_devices, "_platform", return_value="gpu"),
        mock.patch.object(_blocks, "accelerator_memory", return_value=memory),
    ):
        for label, function, *arguments in programs():
            traced = jax.jit(function).trace(*jax.tree.map(on_the_gpu, arguments))
            program = traced.lower(lowering_platforms=("cuda",)).compile()
            counts, sizes = tally(program.as_text()), program.memory_analysis()
            gib = (sizes.temp_size_in_bytes + sizes.output_size_in_bytes) / 2**30
            rows.append([label, f"{counts['launches']:,}", f"{counts['waits']:,}", f"{gib:.2f}"])
    print(table([f"Compiled for {name}, and not run", "launches", "waits", "GiB"], rows))


if __name__ == "__main__":
    main()
