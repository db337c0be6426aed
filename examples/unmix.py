"""Unmix an image, beside SciPy, and save the abundance maps.

With no arguments this separates the stains of scikit-image's immunohistochemistry picture.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import scipy.optimize
from numpy.typing import NDArray

import nearpoint as nr
from nearpoint import plot

Array = NDArray[np.float64]

# Optical densities in red, green and blue, from Ruifrok and Johnston (2001).
STAINS = {
    "Haematoxylin": (0.65, 0.70, 0.29),
    "Eosin": (0.07, 0.99, 0.11),
    "DAB": (0.27, 0.57, 0.78),
}


def stained_tissue() -> tuple[Array, Array, Array]:
    """The picture, its optical densities (which add up, by Beer's law) and the stains."""
    from skimage.data import immunohistochemistry

    picture = immunohistochemistry()
    return picture, -np.log10(np.maximum(picture, 1) / 255), np.array(list(STAINS.values())).T


def compare_with_scipy(A: Array, image: Array, fit: nr.NNLSResult, seconds: float) -> None:
    pixels, x = image.reshape(-1, A.shape[0]), fit.x.reshape(-1, A.shape[1])
    solved = np.flatnonzero(fit.converged)
    print(
        f"nearpoint   {len(pixels):,} pixels in {seconds * 1e3:.1f} ms, {len(solved):,} converged"
    )
    if len(solved) == 0:
        return
    sample = np.random.default_rng(0).choice(solved, min(len(solved), 5000), replace=False)
    start = time.perf_counter()
    theirs = [scipy.optimize.nnls(A, pixel) for pixel in pixels[sample]]
    projected = (time.perf_counter() - start) * len(pixels) / len(sample)
    print(f"SciPy loop  {projected * 1e3:,.0f} ms at its pace on {len(sample):,} of them")
    print(f"speed-up    {projected / seconds:.0f}x on {nr.get_num_threads()} threads")
    x_gap = abs(x[sample] - [x for x, _ in theirs]).max()
    rnorm_gap = abs(fit.rnorm.ravel()[sample] - [rnorm for _, rnorm in theirs]).max()
    print(f"agreement   x within {x_gap:.1e}, rnorm within {rnorm_gap:.1e}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--image", type=Path, help=".npy file of shape (height, width, bands)")
    parser.add_argument("--endmembers", type=Path, help=".npy file of shape (bands, count)")
    parser.add_argument("--output", type=Path, default=Path("out/unmixed.png"))
    arguments = parser.parse_args()
    if (arguments.image is None) != (arguments.endmembers is None):
        parser.error("--image and --endmembers go together")
    try:
        if arguments.image is None:
            (picture, image, A), names = stained_tissue(), list(STAINS)
        else:
            image, A = np.load(arguments.image), np.load(arguments.endmembers)
            if image.ndim != 3 or A.ndim != 2 or image.shape[2] != A.shape[0] or not A.size:
                expected = "(height, width, bands) and (bands, count)"
                raise ValueError(f"shapes {image.shape} and {A.shape} are not {expected}")
            picture, names = image.mean(axis=2), None
        start = time.perf_counter()
        fit = nr.nnls(A, image, nan_policy="propagate")
        seconds = time.perf_counter() - start
    except (OSError, TypeError, ValueError) as error:
        parser.error(str(error))
    compare_with_scipy(A, image, fit, seconds)
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    plot.abundances(fit, names, image=picture, most=11).savefig(arguments.output, dpi=90)
    print(f"saved       {arguments.output}")


if __name__ == "__main__":
    main()
