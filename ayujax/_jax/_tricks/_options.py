"""Options for the compiler."""

from typing import Any, Literal

Options = tuple[tuple[str, Any], ...]

# We split the work between cores ourselves, in pieces large enough to pay for it, so XLA must not
# split each small loop again. Keeping optimisation barriers until after fusion lets a kernel cut a
# long dependency chain into short loops that the processor can overlap. Neither changes a result.
ONE_CORE: Options = (
    ("xla_cpu_prefer_vector_width", 512),
    ("xla_disable_hlo_passes", "cpu-parallel-task-assigner,cse_barrier_expander"),
)
# How hard the compiler tries. Against the full effort, the least takes a sixth of the time and its
# program runs four times as slowly; some takes under half, and its program a third longer.
Effort = Literal["least", "some", "full"]
EFFORTS: dict[Effort, Options] = {
    "least": (("xla_cpu_use_fusion_emitters", False), ("xla_backend_optimization_level", 0)),
    "some": (("xla_cpu_use_fusion_emitters", False), ("xla_backend_optimization_level", 1)),
    "full": (),
}
