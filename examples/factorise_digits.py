"""A nonnegative factorisation of scikit-learn's digits, by alternating warm-started solves."""

import time

import numpy as np
from sklearn.datasets import load_digits

import nearpoint as nr


def main() -> None:
    X, rng, rank = load_digits().data, np.random.default_rng(0), 16
    W, H = np.zeros((len(X), rank)), rng.random((rank, X.shape[1]))
    start = time.perf_counter()
    for sweep in range(1, 51):
        rows = nr.nnls_gram(H @ H.T, X @ H.T, x0=W)
        W = rows.x
        H = nr.nnls_gram(W.T @ W, W.T @ X, axis=0, x0=H).x
        if sweep in (1, 2, 5, 10, 20, 50):
            error = np.linalg.norm(X - W @ H) / np.linalg.norm(X)
            print(
                f"sweep {sweep:2}: error {error:.4f}, {rows.iterations.mean():.2f} iterations a row"
            )
    print(f"{time.perf_counter() - start:.2f} s")


if __name__ == "__main__":
    main()
