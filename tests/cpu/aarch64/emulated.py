"""A pytest plugin that sends the CPU kernel's calls on NumPy arrays to the program of serve.cpp."""

import os
import struct
import subprocess

import numpy as np

from batched_expm import _contract as contract
from batched_expm._engines import cpu

_server = subprocess.Popen(
    os.environ["EMULATED_KERNEL"].split(), stdin=subprocess.PIPE, stdout=subprocess.PIPE
)


def _run(settings, build, threads, *arrays):
    signature = np.frombuffer(settings, contract.layout("Signature"), count=1)[0]
    # A time that is a number becomes a page, since only arrays are sent.
    given = [
        np.full((1, 1), x, arrays[0].dtype) if isinstance(x, float) else x
        for x in arrays
        if x is not None
    ]
    _server.stdin.write(struct.pack("q", len(settings)) + settings + struct.pack("q", len(given)))
    for x in given:
        _server.stdin.write(struct.pack(f"{1 + x.ndim}q", x.ndim, *x.shape) + x.tobytes())
    _server.stdin.flush()
    for x in given[np.count_nonzero(signature["ranks"][: signature["operands"]]) :]:
        x[...] = np.frombuffer(_server.stdout.read(x.nbytes), x.dtype).reshape(x.shape)
    return True


cpu.extension.run = _run
cpu.BUILDS, cpu.build = ("baseline",), 0
