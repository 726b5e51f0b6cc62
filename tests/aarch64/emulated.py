"""A pytest plugin that sends the CPU kernel's calls on NumPy arrays to the program of serve.cpp."""

import os
import struct
import subprocess

import numpy as np

from batched_expm._engines import cpu

_server = subprocess.Popen(
    os.environ["EMULATED_KERNEL"].split(), stdin=subprocess.PIPE, stdout=subprocess.PIPE
)


def _run(settings, build, threads, *arrays):
    given = [x for x in arrays if x is not None]
    _server.stdin.write(struct.pack("q", len(settings)) + settings + struct.pack("q", len(given)))
    for x in given:
        _server.stdin.write(struct.pack(f"{1 + x.ndim}q", x.ndim, *x.shape) + x.tobytes())
    _server.stdin.flush()
    answers = [
        np.frombuffer(_server.stdout.read(x.nbytes), x.dtype).reshape(x.shape) for x in given
    ]
    results = (struct.unpack_from("6q", settings)[5] >> cpu.OPERAND_SLOTS).bit_count()
    for x, answer in zip(given[-results:], answers[-results:], strict=True):
        x[...] = answer
    return True


cpu.extension.run = _run
