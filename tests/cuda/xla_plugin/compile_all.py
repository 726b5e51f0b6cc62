"""The work of `run`, whose arguments are the plugin's folder and any names of operations.

The stand-in is the driver on which our kernels are loaded. XLA compiles, and nothing runs.
"""

import os
import re
import sys
from functools import partial
from pathlib import Path

# The published limits of an A100 with 80 GB, under the names that XLA has for them.
A100 = {
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 65535,
    "block_dim_limit_z": 65535,
    "clock_rate_ghz": 1.41,
    "core_count": 108,
    "cuda_compute_capability": "{ major: 8 }",
    "device_memory_size": 80 * 10**9,
    "fpus_per_core": 64,
    "l2_cache_size": 40 * 2**20,
    "memory_bandwidth": 2039 * 10**9,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "threads_per_warp": 32,
}
PAGES = 192
# A loop betrays the portable engine, but for the gradients of these: Gd's second derivatives have
# no kernel, and the filter's rules eliminate one sensor after the other.
LOOPS_IN_GRADIENT = {"diffusion_reverse", "kalman_reverse", "smoother"}


def two_devices():
    from jax.experimental import topologies

    limits = " ".join(f"{name}: {value}" for name, value in A100.items())
    target = f'platform_name: "CUDA" gpu_device_info {{ {limits} }} dnn_version_info {{ major: 9 }}'
    return topologies.get_topology_desc(
        "a100", "cuda", target_config=target, topology="1x1x2"
    ).devices


def faults(text, pages, may_loop):
    """What is wrong with compiled code in which a device should have so many pages."""
    calls = [x for x in text.splitlines() if 'custom_call_target="batched_expm_cuda"' in x]
    found = [] if calls else ["no kernel"]
    found += [word for word in ["all-gather"] + [" while("] * (not may_loop) if word in text]
    lengths = {int(x) for call in calls for x in re.findall(r"f32\[(\d+),\d+,\d+\]", call)}
    return len(calls), found + [f"a call on {x} pages" for x in lengths if x > pages]


def compile_operation(operation, devices):
    """The value, and then with all gradients. The pages share the first of several operands."""
    import jax
    import numpy as np
    from jax.sharding import Mesh, NamedSharding, PartitionSpec
    from samples import sample

    from batched_expm._backends.jax import JAX
    from batched_expm._operations.base import Task

    place = partial(NamedSharding, Mesh(np.array(devices), ("pages",)))
    operands = [
        x
        if x is None
        else jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place(PartitionSpec("pages")))
        for x in sample(operation, "float32", 3, PAGES)
    ]
    if len(operands) > 1:
        shape = operands[0].shape[1:]
        operands[0] = jax.ShapeDtypeStruct(shape, "float32", sharding=place(PartitionSpec()))

    def value(operands):
        return JAX.evaluate(Task(operation, engine="kernel"), tuple(operands))

    def loss(operands):
        return sum((x * x).sum() for x in jax.tree.leaves(value(operands)))

    for function in value, jax.value_and_grad(loss):
        text = jax.jit(function).lower(operands).compile().as_text()
        may_loop = function is not value and operation.name in LOOPS_IN_GRADIENT
        yield faults(text, PAGES // len(devices), may_loop)


def main(folder, *names):
    sys.path += [folder, *map(str, Path(__file__).parents[1:3])]
    os.environ["XLA_FLAGS"] = f"--xla_gpu_cuda_data_dir={folder}/nvidia/cu13"
    os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
    os.environ["JAX_PLATFORMS"] = "cpu"
    import jax
    import standin

    from batched_expm import _contract as contract
    from batched_expm._backends.jax import foreign
    from batched_expm._operations import OPERATIONS

    standin.library()
    jax.devices()  # which registers the plugin
    foreign._ordinals = lambda: [0]
    devices, failures = two_devices(), 0
    print(f"JAX {jax.__version__}; the calls of our kernels in code compiled for A100s")
    print("| | value | with gradient | value, sharded | with gradient, sharded |")
    print("|---|--:|--:|--:|--:|")
    for name in names or [x for x, y in OPERATIONS.items() if y.kernel in contract.operations()]:
        found = [
            x for count in (1, 2) for x in compile_operation(OPERATIONS[name], devices[:count])
        ]
        cells = (f"{calls} WRONG: {wrong}" if wrong else str(calls) for calls, wrong in found)
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
        failures += any(wrong for _, wrong in found)
    return failures


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
