"""How the files beside this one were written, with release 0.1 (commit ed055b8) installed."""

import pickle
from pathlib import Path

import numpy as np
import torch

import batched_expm as be

A = np.array([[-0.25, 2], [-1, -3]])


class Everything(torch.nn.Module):
    def forward(self, a):
        q, options = a @ a.T, ("auto", [], None, "auto", 1)
        return (
            be.expm(a, 0.75),
            be.expm(a, method=be.Johnson(9, True), tol=1e-15),
            be.expm1(a),
            be.phi(a, k=3),
            be.discretize(a, a, 0.75).Bd,
            be.discretize_noise(a, q, 0.75).Qd,
            be.expm_frechet(a, a.T).frechet,
            # What a traced backward pass of Qd held.
            torch.ops.batched_expm.evaluate(a, None, q, a, "noise_pullback", *options)[0],
        )


if __name__ == "__main__":
    objects = (
        (be.Kallstrom(9, 1e-6, False, 20.0), be.Sastre(16), be.Johnson(5, True)),
        be.plan(A),
        be.discretize(A, A, 0.75),
        be.discretize_noise(A, np.eye(2), 0.75),
        be.expm_frechet(A, A.T),
    )
    Path("objects.pickle").write_bytes(pickle.dumps(objects))
    program = torch.export.export(Everything(), (torch.tensor(A),))
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)  # which holds the writer's paths
    torch.export.save(program, "program.pt2")
