"""Forward and backward passes in PyTorch, beside moreau and entmax."""

from collections.abc import Callable
from typing import Any

import numpy as np

import nearpoint as nr

from .harness import Peer, Workload
from .nnls import Array, mineral_mixtures


def both_passes(layer: Callable[..., Any], v: Array, *arguments: Array) -> Callable[[], Any]:
    import torch

    tensors = [torch.tensor(array, requires_grad=True) for array in arguments]
    upstream = torch.tensor(v)

    def call() -> list[Array]:
        answer = layer(*tensors)
        gradients = torch.autograd.grad(answer, tensors, upstream)
        return [tensor.detach().numpy() for tensor in (answer, *gradients)]

    return call


def error(found: list[Array], expected: list[Array]) -> float:
    return max(abs(a - b).max() / abs(b).max() for a, b in zip(found, expected, strict=True))


def fits(count: int = 2048) -> Workload:
    import moreau
    import moreau.torch
    import torch

    from nearpoint.torch import nnls

    A, B = mineral_mixtures()
    B, n = B[:count], A.shape[1]
    V = np.random.default_rng(1).standard_normal((count, n))
    solver = moreau.torch.Solver(
        n,
        n,
        P_row_offsets=torch.arange(n + 1) * n,
        P_col_indices=torch.arange(n).repeat(n),
        A_row_offsets=torch.arange(n + 1),
        A_col_indices=torch.arange(n),
        cones=moreau.Cones(num_nonneg_cones=n),
        settings=moreau.Settings(
            solver="active_set", device="cpu", batch_size=count, enable_grad=True
        ),
    )
    minus_identity, zeros = -torch.ones(n).double(), torch.zeros(count, n).double()

    def by_moreau(A: Any, B: Any) -> Any:
        return solver.solve((A.T @ A).flatten(), minus_identity, -B @ A, zeros).x

    X = nr.nnls(A, B).x
    U = np.zeros(X.shape)
    for u, v, support in zip(U, V, X > 0, strict=True):
        inverse = np.linalg.pinv(A[:, support])
        u[support] = inverse @ (inverse.T @ v[support])
    expected = [X, (B - X @ A.T).T @ U - A @ U.T @ X, U @ A.T]

    def check(ours: list[Array], _: dict[str, Any]) -> str:
        assert error(ours, expected) <= 1e-9
        return f"gradients to {error(ours, expected):.0e}"

    peer = Peer(both_passes(by_moreau, V, A, B), note=lambda x: f"to {error(x, expected):.0e}")
    return Workload(both_passes(nnls, V, A, B), {"moreau": peer}, 10, check, count)


def scores(count: int = 20_000) -> Workload:
    from entmax import sparsemax

    from nearpoint.torch import project

    x, v = np.random.default_rng(0).standard_normal((2, count, 64))
    simplex = nr.Simplex()

    def check(ours: list[Array], peers: dict[str, Any]) -> str:
        assert error(ours, peers["entmax"]) <= 1e-13
        return f"differs by {error(ours, peers['entmax']):.0e}"

    peers = {"entmax": Peer(both_passes(sparsemax, v, x))}
    return Workload(both_passes(lambda x: project(simplex, x), v, x), peers, 4, check, count)


WORKLOADS = {"2048 USGS mixtures, gradients in A and b": fits, "Simplex, 20,000 of 64": scores}
