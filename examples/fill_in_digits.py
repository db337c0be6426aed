"""A nonnegative factorisation of pictures with holes, which fills the holes in.

With no arguments the pictures are scikit-learn's digits, with 40% of the pixels removed.
"""

import argparse
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from numpy.typing import NDArray

import nearpoint as nr

Array = NDArray[np.float64]
SWEEPS = 30
SHOWN = 14


def digits() -> tuple[Array, Array]:
    """The pictures with holes, and whole."""
    from sklearn.datasets import load_digits

    whole = load_digits().images
    return np.where(np.random.default_rng(0).random(whole.shape) < 0.4, np.nan, whole), whole


def factorise(X: Array, rank: int) -> Array:
    """The product WH that fits the entries of X that are not NaN."""
    H = np.random.default_rng(1).random((rank, X.shape[1]))
    # Without a ridge, a picture with few pixels left is fitted too closely.
    ridge = 2 * np.sqrt(np.nanmean(X**2))
    for _ in range(SWEEPS):
        W = np.nan_to_num(nr.nnls(H.T, X, ridge=ridge, nan_policy="omit").x)
        H = np.nan_to_num(nr.nnls(W, X, axis=0, ridge=ridge, nan_policy="omit").x)
    return W @ H


def draw(rows: dict[str, Array], output: Path) -> None:
    figure, panels = plt.subplots(len(rows), figsize=(11, 1.15 * len(rows)), layout="constrained")
    colours = plt.get_cmap("gray_r").with_extremes(bad="lightcoral")
    top = np.nanmax(rows["Given"])
    for panel, (title, pictures) in zip(panels, rows.items(), strict=True):
        panel.imshow(np.hstack(list(pictures[:SHOWN])), cmap=colours, vmin=0, vmax=top)
        panel.set(title=title, xticks=[], yticks=[])
    output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(output, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pictures", type=Path, help=".npy file (count, height, width) with NaN")
    parser.add_argument("--rank", type=int, default=20)
    parser.add_argument("--output", type=Path, default=Path("out/filled.png"))
    arguments = parser.parse_args()
    try:
        given, whole = (
            digits() if arguments.pictures is None else (np.load(arguments.pictures), None)
        )
        if given.ndim != 3 or not given.size or arguments.rank < 1:
            raise ValueError("the shape must be (count, height, width), and the rank positive")
        start = time.perf_counter()
        fitted = factorise(given.reshape(len(given), -1).astype(float), arguments.rank)
        print(f"{SWEEPS} sweeps in {time.perf_counter() - start:.2f} s")
    except (OSError, TypeError, ValueError) as error:
        parser.error(str(error))
    holes = np.isnan(given)
    rows = {"Given": given, "Filled in": np.where(holes, fitted.reshape(given.shape), given)}
    if whole is not None:
        for name, guess in ("factors", rows["Filled in"]), ("means", np.nanmean(given, axis=0)):
            error = np.sqrt(np.mean((guess - whole)[holes] ** 2))
            print(f"error in the holes, by {name}: {error:.2f}")
        rows["Whole"] = whole
    draw(rows, arguments.output)
    np.save(arguments.output.with_suffix(".npy"), rows["Filled in"])
    print(f"saved {arguments.output}, with all the pictures beside it")


if __name__ == "__main__":
    main()
