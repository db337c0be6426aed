"""A map of the myelin-water fraction: the share of each voxel's T2 spectrum below 40 ms.

With no arguments the scan is a simulated phantom. The model is plain exponentials, with no
correction for stimulated echoes.
"""

import argparse
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from numpy.typing import NDArray

import nearpoint as nr
from nearpoint import plot

Array = NDArray[np.float64]
DECAY_TIMES = np.geomspace(10, 2000, 40)
MYELIN = DECAY_TIMES < 40
# Voxels whose first echo is below this share of the bright ones are background.
BACKGROUND = 0.05


def phantom() -> tuple[Array, Array]:
    """White matter, inside grey matter and around a ventricle; and the echo times."""
    times = np.arange(8.0, 385, 8)
    y, x = np.mgrid[-1:1:128j, -1:1:128j]
    radius = np.hypot(x / 0.75, y / 0.95)
    white = radius < 0.72 + 0.08 * np.cos(11 * np.arctan2(y, x))
    share = np.where(white, 0.15, 0.03)[..., None]
    scan = share * np.exp(-times / 20) + (1 - share) * np.exp(-times / 80)
    scan[np.hypot(x / 0.1, y / 0.3) < 1] = np.exp(-times / 1500)
    scan[radius > 1] = 0
    return (scan + 0.002 * np.random.default_rng(0).standard_normal(scan.shape))[:, :, None], times


def load(scan_file: Path, times_file: Path) -> tuple[Array, Array]:
    scan = np.load(scan_file)
    times = np.load(times_file)
    if scan.ndim != 4 or times.shape != scan.shape[3:] or not scan.size:
        raise ValueError(
            f"shapes {scan.shape} and {times.shape} are not (x, y, z, echoes) and (echoes,)"
        )
    return scan, times


def draw(fraction: Array, first_echo: Array, output: Path) -> None:
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 5), layout="constrained")
    left.imshow(first_echo, cmap="gray")
    left.set_title("First echo")
    figure.colorbar(right.imshow(fraction, cmap="magma", vmin=0, vmax=0.3), shrink=0.8)
    right.set_title("Myelin-water fraction")
    left.set_axis_off()
    right.set_axis_off()
    figure.savefig(output, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scan", type=Path, help=".npy file of shape (x, y, z, echoes)")
    parser.add_argument("--times", type=Path, help=".npy file of the echo times, in ms")
    parser.add_argument("--output", type=Path, default=Path("out/myelin.png"))
    arguments = parser.parse_args()
    if (arguments.scan is None) != (arguments.times is None):
        parser.error("--scan and --times go together")
    try:
        scan, times = phantom() if arguments.scan is None else load(arguments.scan, arguments.times)
        tissue = scan[..., 0] > BACKGROUND * np.nanpercentile(scan[..., 0], 99)
        if not tissue.any():
            raise ValueError("the scan has no signal")
        A = np.exp(-times[:, None] / DECAY_TIMES)
        start = time.perf_counter()
        fit = nr.nnls(A, scan[tissue], ridge=nr.Chi2(1.02), nan_policy="omit")
        seconds = time.perf_counter() - start
    except (OSError, TypeError, ValueError) as error:
        parser.error(str(error))
    fraction = np.full(tissue.shape, np.nan)
    fraction[tissue] = fit.x[:, MYELIN].sum(axis=1) / np.maximum(fit.x.sum(axis=1), 1e-300)
    print(f"{tissue.sum():,} voxels in {seconds:.2f} s, {fit.converged.sum():,} converged")
    print(
        f"median fraction {np.nanmedian(fraction):.3f}, median ridge {np.nanmedian(fit.ridge):.2g}"
    )

    output = arguments.output
    output.parent.mkdir(parents=True, exist_ok=True)
    shown = tissue.sum(axis=(0, 1)).argmax()
    draw(fraction[:, :, shown], scan[:, :, shown, 0], output)
    np.save(output.with_suffix(".npy"), fraction)
    typical = scan[tissue][np.nanargmin(abs(fraction[tissue] - 0.15))]
    voxel = plot.decay(times, typical, DECAY_TIMES, ridge=nr.Chi2(1.02), nan_policy="omit")
    voxel.savefig(output.with_stem(f"{output.stem}_voxel"), dpi=90)
    print(f"saved {output}, with the whole map and one voxel's fit beside it")


if __name__ == "__main__":
    main()
