"""How second.pickle and second.pt2 were written, with commit bf1445a installed.

That release also called itself 0.1.0, but has an operator for each operation.
"""

import pickle
from pathlib import Path

import numpy as np
import torch

import batched_expm as be

A = np.array([[-0.25, 2], [-1, -3]])
REVERSED = {"expm": 1, "phi": 1, "hold": 3, "noise": 3}  # with how many matrices follow A and t


def results(a):
    """Of every public function that has an operator."""
    q, x0, steps = a @ a.T, a[0], abs(a[1])
    return (
        be.expm(a, 0.75),
        be.expm(a, method=be.Kallstrom(12), tol=1e-15),
        be.expm1(a, steps),
        be.phi(a, k=3),
        be.expm_frechet(a, q),
        be.discretize(a, a[:, :1], steps),
        be.discretize_noise(a, q, 0.75),
        be.discretize_diffusion(a, a.T, 0.75),
        be.stationary_covariance(a, q),
        be.propagate(a / 2, x0, q),
        be.simulate(a, x0, steps, B=a[:, :1], u=q[:, :1], G=a.T, noise=q),
    )


class Everything(torch.nn.Module):
    def forward(self, a):
        """With the operators that only a traced backward pass or a CUDA device brings in."""
        t, options, operators = a[:1, 1:], ("auto", [], None, "auto", 1, -1), torch.ops.batched_expm
        gradients = [
            getattr(operators, f"{name}_reverse{suffix}")(a, t, *[a.T] * count, *options)
            for name, count in REVERSED.items()
            for suffix in ("", "_fused")
        ]
        return results(a), gradients, operators.hold_fused(a, t, a, *options)


if __name__ == "__main__":
    a = torch.tensor(A)
    be.expm(a)  # registers the operators
    schemas = [str(x) for x in torch._C._jit_get_all_schemas() if "batched_expm::" in x.name]
    stored = {
        "results": results(A),
        "function": be.simulate,
        "schemas": sorted(schemas),
        "outputs": [x.numpy() for x in torch.utils._pytree.tree_leaves(Everything()(a))],
    }
    Path("second.pickle").write_bytes(pickle.dumps(stored))
    program = torch.export.export(Everything(), (a,))
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)  # which holds the writer's paths
    torch.export.save(program, "second.pt2")
