"""What can be counted of the CUDA kernels without a GPU: python bench/cuda_counts.py [NAME ...].

Registers and memory come from ptxas. With `--mix`, which needs nvidia-cuda-nvdisasm, the share of
each kind of instruction comes from the SASS. With `--run`, the stand-in driver runs a block of
pages, and counts its instructions, its sectors of global memory, its bank conflicts and how often
a warp waits for a global load. With `--tuning` it prints instead how a shared gradient fills a
device, and what one input costs; with `--loops` the sectors and waits of a time loop's steps; and
with `--compile` the CPU time that NVRTC takes.
"""

import argparse
import re
import subprocess
import tempfile
import time
from collections import Counter
from importlib import metadata
from itertools import product
from pathlib import Path
from typing import NamedTuple

import cuda_traffic  # which puts the tests' folders on the path
from cache import cached_file

from batched_expm._engines.cuda.compiler import compile_variant
from batched_expm._engines.cuda.variant import Variant, variant_for
from batched_expm._operations import OPERATIONS
from batched_expm._operations.base import Task

# Of one multiprocessor of an A100.
REGISTERS, SHARED_BYTES, THREADS, BLOCKS = 65536, 164 * 1024, 2048, 32


class Resources(NamedTuple):
    cubin: bytes
    registers: int
    local_bytes: int
    shared_bytes: int
    log: str

    def resident_threads(self, block: int) -> int:
        by_registers = REGISTERS // (block * (-(-self.registers // 8) * 8))
        by_shared = SHARED_BYTES // (self.shared_bytes + 1024)
        return block * min(by_registers, by_shared, THREADS // block, BLOCKS)


def _from_log(cubin: bytes, log: str) -> Resources:
    patterns = r"Used (\d+) reg", r"(\d+) bytes stack", r"(\d+) bytes smem"
    figures = (max(map(int, re.findall(pattern, log)), default=0) for pattern in patterns)
    return Resources(cubin, *figures, log)


def _run_tool(package: str, name: str, *arguments: object) -> str:
    tool = next(file.locate() for file in metadata.files(package) or [] if file.name == name)
    done = subprocess.run([tool, *arguments], capture_output=True, text=True, check=True)
    return done.stdout + done.stderr


def resources(variant: Variant, architecture: int = 80) -> Resources:
    return _from_log(*compile_variant(variant, f"sm_{architecture}", "--ptxas-options=-v"))


def resources_of_ptx(ptx: bytes, architecture: int) -> Resources:
    """The same by NVRTC's second stage alone, which is a third of the work."""

    def assemble(path: Path) -> None:
        source, cubin = path.with_name("kernel.ptx"), path.with_name("kernel.cubin")
        source.write_bytes(ptx.rstrip(b"\0"))
        arguments = "-v", f"-arch=sm_{architecture}", source, "-o", cubin
        log = _run_tool("nvidia-cuda-nvcc", "ptxas", *arguments)
        path.write_bytes(log.encode() + b"\0" + cubin.read_bytes())

    inputs = ptx, f"{architecture} {metadata.version('nvidia-cuda-nvcc')}".encode()
    log, _, cubin = cached_file("ptxas", inputs, assemble).read_bytes().partition(b"\0")
    return _from_log(cubin, log.decode())


def instruction_mix(cubin: bytes) -> str:
    with tempfile.NamedTemporaryFile() as file:
        file.write(cubin)
        file.flush()
        text = _run_tool("nvidia-cuda-nvdisasm", "nvdisasm", file.name)
    counts = Counter(re.findall(r"\*/\s+(?:@!?\w+ )?([A-Z]\w+)", text))
    shares = (f"{name} {count / counts.total():.0%}" for name, count in counts.most_common(6))
    return f"{counts.total()} instructions: {', '.join(shares)}"


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_head(*titles: str) -> None:
    print_row("", *titles)
    print("|---|" + "--:|" * len(titles))


def print_kernels(arguments: argparse.Namespace) -> None:
    titles = ["threads a page", "registers", "local bytes", "shared bytes", "resident threads"]
    if arguments.run:
        titles += ["instructions a page", "sectors over the least", "bank conflicts", "waits"]
    print_head(*titles, *["mix"] * arguments.mix)
    for name, dtype, n in product(arguments.names, arguments.dtypes, arguments.orders):
        task = Task(OPERATIONS[name], engine="kernel")
        variant = variant_for(task, dtype, n)
        if isinstance(variant, str):
            continue
        found = resources(variant, arguments.architecture)
        cells = [variant.team, *found[1:4], found.resident_threads(variant.threads)]
        cells += cuda_traffic.traffic(task, variant) if arguments.run else []
        cells += [instruction_mix(found.cubin)] if arguments.mix else []
        print_row(f"{name}, {dtype}, n = {n}", *cells)


def print_tuning(arguments: argparse.Namespace) -> None:
    print("The gradient of one A at 1,000 times, and instructions with one input over `expm`'s:")
    print_head("blocks", "threads a block", "turns", "discretize", "discretize_diffusion")
    for dtype, n in product(arguments.dtypes, arguments.orders):
        blocks, threads, turns = cuda_traffic.shared_gradient_grid(dtype, n, 1000)
        costs = (f"{x:.1f}" for x in cuda_traffic.one_input_costs(dtype, n))
        print_row(f"{dtype}, n = {n}", blocks, threads, int(turns), *costs)


def print_loops(arguments: argparse.Namespace) -> None:
    print("Sectors that the steps touch over those that they need, for constant float32 matrices:")
    print_head("states", "gradients")
    loops = OPERATIONS["propagate"], OPERATIONS["propagate_reverse"]
    for n in arguments.orders:
        print_row(f"n = {n}", *(f"{cuda_traffic.sectors_of_steps(x, n):.2f}" for x in loops))
    print("\nA warp's waits for global memory in a step, with Ad constant and varying:")
    print_head("states", "varying", "gradients", "varying")
    for n in arguments.orders:
        waits = (cuda_traffic.waits_of_a_step(x, n, y) for x in loops for y in (False, True))
        print_row(f"n = {n}", *(f"{x:.2f}" for x in waits))


def print_compile_times(arguments: argparse.Namespace) -> None:
    print_head(*(f"n = {n}, s" for n in arguments.orders))
    for name, dtype in product(arguments.names, arguments.dtypes):
        cells = []
        for n in arguments.orders:
            variant, start = variant_for(Task(OPERATIONS[name]), dtype, n), time.process_time()
            if not isinstance(variant, str):
                compile_variant(variant, f"sm_{arguments.architecture}")
            cells.append("" if isinstance(variant, str) else f"{time.process_time() - start:.1f}")
        print_row(f"{name}, {dtype}", *cells)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["expm"], help=f"of {list(OPERATIONS)}")
    parser.add_argument("--architecture", type=int, default=80)
    parser.add_argument("--dtypes", nargs="+", default=["float32", "float64"])
    parser.add_argument("--orders", nargs="+", type=int, default=[2, 4, 8, 16, 32])
    for flag in "--mix", "--run", "--tuning", "--loops", "--compile":
        parser.add_argument(flag, action="store_true")
    arguments = parser.parse_args()
    tables = {"tuning": print_tuning, "loops": print_loops, "compile": print_compile_times}
    next((x for flag, x in tables.items() if getattr(arguments, flag)), print_kernels)(arguments)


if __name__ == "__main__":
    main()
