"""Nonnegative deblurring of a real picture, with the blur known only by its products."""

import argparse
import time
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import LinearOperator
from skimage.data import hubble_deep_field

import nearpoint as nr


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=256)
    parser.add_argument("--output", type=Path, default=Path("out/deblurred.png"))
    arguments = parser.parse_args()
    patch = hubble_deep_field()[300:, 400:][: arguments.size, : arguments.size].mean(axis=2) / 255
    sky = np.maximum(patch - np.median(patch), 0)

    def blur(x: Any) -> Any:
        return gaussian_filter(x.reshape(sky.shape), 2, mode="constant").ravel()

    A = LinearOperator((sky.size, sky.size), matvec=blur, rmatvec=blur, dtype=float)
    seen = blur(sky) + np.random.default_rng(0).normal(0, 0.002, sky.size)
    start = time.perf_counter()
    fit = nr.nnls(A, seen, ridge=5e-4, tol=1e-10)
    print(f"{fit.status.name} in {fit.iterations} iterations, {time.perf_counter() - start:.1f} s")

    figure = Figure(figsize=(10, 3.6), layout="constrained")
    pictures = {"Original": sky, "Blurred": seen, "Restored": fit.x}
    for panel, (name, picture) in zip(figure.subplots(1, 3), pictures.items(), strict=True):
        panel.imshow(picture.reshape(sky.shape), cmap="gray", vmin=0, vmax=0.6)
        panel.set(title=name, xticks=[], yticks=[])
        error = np.linalg.norm(picture.ravel() - sky.ravel()) / np.linalg.norm(sky)
        print(f"{name}: error {error:.3f}")
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.output, dpi=90)


if __name__ == "__main__":
    main()
