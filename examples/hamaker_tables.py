"""Tables 1 and 2 of Hamaker's paper, beside the products that Lanczos needs."""

import argparse
from typing import Any

import numpy as np
import scipy.sparse

import nearpoint as nr

SIZES = (0.3, 0.5, 1, 3, 5, 10, 20)
FAILED = float("nan")
# Mean products as published, and for minimising the mollifier that gave each.
PAPER = {
    ("maximise", "general", "extrapolation"): ((151.9, 68.7, 32.1, 16, 12, 10, 8), (1,) * 7),
    ("maximise", "general", "subspace"): ((395.7, 144.7, 53.4, 20.4, 17, 11, 11), (1,) * 7),
    ("maximise", "hard", "extrapolation"): ((158.4, 73.1, 34.5, 17.3, 14, 10, 8), (1,) * 7),
    ("maximise", "hard", "subspace"): ((503.6, 167.1, 59.4, 23, 17, 14, 11), (1,) * 7),
    ("minimise", "general", "extrapolation"): (
        (FAILED, 265.6, 70.2, 28.04, 24, 20, 16), (1, 1, 1.5, 1, 1, 1, 1)
    ),
    ("minimise", "general", "subspace"): (
        (477.7, 206.2, 82.3, 34, 29, 24, 29.4), (0.8, 0.8, 1, 1, 1, 0.2, 1.2)
    ),
    ("minimise", "hard", "extrapolation"): (
        (FAILED, 178.7, 60, 28, 24, 20, 16), (1, 0.8, 0.5, 1, 1, 1, 1)
    ),
    ("minimise", "hard", "subspace"): (
        (450.7, 202.4, 82.1, 34, 29, 24, 19), (0.8, 0.8, 1, 0.5, 0.6, 0.2, 0.2)
    ),
}  # fmt: skip


def problem(goal: str, case: str, size: float, seed: int) -> tuple[Any, Any]:
    """The generator of the paper's section 5, with n = 1000."""
    rng = np.random.default_rng(seed)
    values, b = rng.uniform(0, 2, 1000), rng.random(1000)
    values[0] = 2.02
    if case == "hard" and goal == "maximise":
        values[1], b[0], b[1] = 2.018, 0, b.max()
    elif case == "hard":
        values[1:] += 0.02
        values[1], b[1] = 0.02, 0
    return scipy.sparse.diags_array(values), size * b / np.linalg.norm(b)


def mean_products(goal: str, case: str, size: float, trials: int, **options: Any) -> float:
    solve = nr.maximize_on_sphere if goal == "maximise" else nr.minimize_on_sphere
    tol = 1e-10 if goal == "maximise" else 1e-9
    results = [
        solve(*problem(goal, case, size, seed), tol=tol, **options) for seed in range(trials)
    ]
    return float(np.mean([best.matvecs if best.certified else FAILED for best in results]))


def show(label: str, counts: Any) -> None:
    cells = ["failed" if np.isnan(count) else f"{count:.0f}" for count in counts]
    print(f"| {label} | {' | '.join(cells)} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=100)
    trials = parser.parse_args().trials
    print(f"| Mean products at norm(b) = | {' | '.join(map(str, SIZES))} |\n" + "|---" * 8 + "|")
    for (goal, case, acceleration), (published, mollifiers) in PAPER.items():
        show(f"{goal}, {case}, {acceleration}: paper", published)
        options = {"method": "gradient", "acceleration": acceleration}
        pairs = zip(SIZES, mollifiers, strict=True)
        show(
            "here", [mean_products(goal, case, s, trials, mollifier=r, **options) for s, r in pairs]
        )
        if acceleration == "subspace":
            counts = [mean_products(goal, case, s, trials, method="lanczos") for s in SIZES]
            show(f"{goal}, {case}, **Lanczos**", counts)


if __name__ == "__main__":
    main()
