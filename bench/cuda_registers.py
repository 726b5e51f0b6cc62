"""Registers and spills of the CUDA kernel, without a GPU: python bench/cuda_registers.py."""

import argparse
import re
from typing import NamedTuple

from cupy.cuda import nvrtc

from batched_expm._engines import cuda

# What cupy.RawKernel adds to the launcher's options.
CUPY_OPTIONS = ("-ftz=true", "--device-as-default-execution-space")


class Compiled(NamedTuple):
    cubin: bytes
    registers: int
    spilled_bytes: int
    stack_bytes: int
    shared_bytes: int
    log: str


def compile_variant(variant: cuda.Variant, architecture: int, *more: str) -> Compiled:
    options = (*variant.options, *CUPY_OPTIONS, f"-arch=sm_{architecture}", "--ptxas-options=-v")
    program = nvrtc.createProgram(cuda.source(), "cuda.cu", (), ())
    try:
        nvrtc.compileProgram(program, options + more)
        cubin, log = nvrtc.getCUBIN(program), nvrtc.getProgramLog(program)
    except nvrtc.NVRTCError as error:
        raise RuntimeError(nvrtc.getProgramLog(program)) from error
    finally:
        nvrtc.destroyProgram(program)
    patterns = (
        r"Used (\d+) reg",
        r"(\d+) bytes spill st",
        r"(\d+) bytes stack",
        r"(\d+) bytes smem",
    )
    figures = (max(map(int, re.findall(pattern, log))) for pattern in patterns)
    return Compiled(cubin, *figures, log)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--architecture", type=int, default=80)
    parser.add_argument("--dtypes", nargs="+", default=["float32", "float64"])
    arguments = parser.parse_args()
    orders = range(1, cuda.LARGEST + 1)
    print("| registers / spilled / local bytes |", " | ".join(f"n = {n}" for n in orders), "|")
    print("|---" * (len(orders) + 1) + "|")
    for dtype in arguments.dtypes:
        for kind in ("expm", "frechet", "hold", "noise"):
            variants = (cuda.Variant(kind, dtype, n, 1 if kind == "hold" else n) for n in orders)
            found = (compile_variant(variant, arguments.architecture) for variant in variants)
            cells = (f"{c.registers} / {c.spilled_bytes} / {c.stack_bytes}" for c in found)
            print(f"| {kind}, {dtype} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
