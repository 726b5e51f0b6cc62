"""How third.pickle and third.pt2 were written, with commit 096ddcb (0.2.0) installed."""

import pickle
from pathlib import Path

import numpy as np
import torch

import batched_expm as be

A = np.array([[-0.25, 2], [-1, -3]])


def results(a):
    q = a @ a.T
    ad, qd = be.discretize_noise(a, q, abs(a[1]))
    return be.kalman_filter(ad, qd, a, q, a.T, a[0], q, a), be.discretize_diffusion(a, a.T, 0.75)


class Everything(torch.nn.Module):
    def forward(self, a):
        """With the filter's reverse, which only a traced backward pass brings in."""
        square, q = a.reshape(1, 4) / 4, (a @ a.T).reshape(1, 4)
        model, options = (square, q, square, q, a, a[:1], q, a), ("auto", [], None, "auto", 1, -1)
        gradients = torch.ops.batched_expm.kalman_reverse(*model, a[:, :1], a.T, None, *options)
        return results(a), gradients


if __name__ == "__main__":
    a = torch.tensor(A)
    be.expm(a)  # registers the operators
    schemas = [str(x) for x in torch._C._jit_get_all_schemas() if "batched_expm::" in x.name]
    outputs = [x.numpy() for x in torch.utils._pytree.tree_leaves(Everything()(a))]
    stored = {"results": results(A), "schemas": sorted(schemas), "outputs": outputs}
    Path("third.pickle").write_bytes(pickle.dumps(stored))
    program = torch.export.export(Everything(), (a,))
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)  # which holds the writer's paths
    torch.export.save(program, "third.pt2")
