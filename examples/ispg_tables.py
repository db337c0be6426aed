"""Tables 1 to 4 of Birgin, Martínez and Raydan: min ‖AX − B‖² over nonnegative dominant X."""

import time
from typing import Any

import numpy as np

import nearpoint as nr

# By the conic solver Clarabel; the paper prints four digits of each, and they agree.
OPTIMA = (
    29.287467, 117.340037, 276.977294, 510.763694, 796.175091,
    1170.494766, 1616.067371, 2132.602701, 2664.186142, 3238.333477,
)  # fmt: skip
# For each η′, the published iterations and Dykstra cycles at ncols = 10, 20, ..., 100.
PAPER = {
    0.7: ((28, 34, 23, 23, 22, 22, 20, 21, 21, 21),
          (1139, 693, 615, 808, 473, 513, 399, 523, 610, 541)),
    0.8: ((25, 30, 22, 21, 21, 20, 19, 18, 18, 19),
          (1012, 579, 561, 690, 575, 409, 496, 465, 451, 498)),
    0.9: ((26, 26, 21, 21, 20, 20, 18, 17, 17, 18),
          (1363, 512, 527, 886, 537, 518, 509, 557, 510, 585)),
    0.99: ((21, 25, 20, 19, 19, 17, 17, 16, 16, 16),
           (1028, 596, 715, 1037, 827, 654, 805, 828, 763, 660)),
}  # fmt: skip
REGION = nr.DiagonallyDominant() & nr.Box(0, np.inf)


def problem(n: int) -> tuple[Any, Any, Any]:
    """A, B and X₀ from Schrage's generator. They are uniform on [−1, 1]; the paper says [0, 1]."""
    state, draws = 1, []
    for _ in range(3 * n * n):
        state = 16807 * state % (2**31 - 1)
        draws.append(2 * state / (2**31 - 1) - 1)
    A, B, X = np.reshape(draws, (3, n, n)).swapaxes(1, 2)
    X = abs(X + X.T) / 2 * (1 - np.eye(n))
    return A, B, X + np.diag(2 * X.sum(axis=1))


def main() -> None:
    print("| eta | ncols | Steps (paper) | Cycles (paper) | f | Relative error | ms |")
    print("|---" * 7 + "|")
    for eta, published in PAPER.items():
        for n, optimum, steps, cycles in zip(range(10, 101, 10), OPTIMA, *published, strict=True):
            A, B, X0 = problem(n)
            start = time.perf_counter()
            found = nr.least_squares(
                A, B, REGION, x0=X0, method="ispg", eta=eta, tol=5e-4, step_bounds=(1e-3, 1e3)
            )
            elapsed = time.perf_counter() - start
            counts = f"{found.iterations} ({steps}) | {found.inner_iterations} ({cycles})"
            error = abs(found.fun / optimum - 1)
            print(
                f"| {eta} | {n} | {counts} | {found.fun:.6f} | {error:.0e} | {1e3 * elapsed:.0f} |"
            )


if __name__ == "__main__":
    main()
