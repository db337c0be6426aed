"""Photometric redshifts: every galaxy against the templates at every redshift, in one call.

With no arguments the catalogue is simulated.
"""

import argparse
import time
from collections.abc import Mapping
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from numpy.typing import NDArray

import nearpoint as nr

Catalogue = Mapping[str, NDArray[np.float64]]
# The share of each flux that the templates cannot be trusted to.
TEMPLATE_ERROR = 0.05
LAYOUT = """.npz file of flux and error (galaxies, bands), templates (redshifts, bands, count),
redshifts, and z_spec (galaxies), which is NaN or negative where it is not known"""


def simulated() -> Catalogue:
    """Power laws with breaks at 122 and 400 nm, seen in nine bands."""
    rng = np.random.default_rng(0)
    redshifts = np.linspace(0.02, 4, 200)
    emitted = (np.geomspace(300, 2200, 9) / (1 + redshifts[:, None]))[..., None]
    slopes = np.array([0, 0.3, 0.6, 1, 1.3])
    breaks = np.array([0.4, 0.6, 0.9, 1.3, 2])
    drop = breaks / (1 + (emitted / 400) ** 12) + 4 / (1 + (emitted / 115) ** 12)
    templates = (emitted / 500) ** slopes * np.exp(-drop)
    true = rng.integers(5, len(redshifts) - 5, 1000)
    flux = np.einsum("gbt,gt->gb", templates[true], rng.dirichlet(np.full(5, 0.3), len(true)))
    error = rng.uniform(0.01, 0.04, flux.shape) * flux.mean(axis=1, keepdims=True)
    flux = np.where(rng.random(flux.shape) < 0.03, np.nan, rng.normal(flux, error))
    return {
        "flux": flux,
        "error": error,
        "templates": templates,
        "redshifts": redshifts,
        "z_spec": redshifts[true],
    }


def estimate(data: Catalogue) -> NDArray[np.float64]:
    weights = 1 / (data["error"] ** 2 + (TEMPLATE_ERROR * data["flux"]) ** 2)
    start = time.perf_counter()
    fit = nr.nnls(
        data["templates"], data["flux"][:, None], weights=weights[:, None], nan_policy="omit"
    )
    print(f"{fit.rnorm.size:,} fits in {time.perf_counter() - start:.2f} s")
    best = data["redshifts"][fit.rnorm.argmin(axis=1)]
    return np.where(fit.converged.all(axis=1), best, np.nan)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--catalogue", type=Path, help=LAYOUT)
    parser.add_argument("--output", type=Path, default=Path("out/redshifts.png"))
    arguments = parser.parse_args()
    try:
        data = simulated() if arguments.catalogue is None else dict(np.load(arguments.catalogue))
        found = estimate(data)
        known = data.get("z_spec", np.full(len(found), np.nan))
        compared = (known > 0) & np.isfinite(found)
    except KeyError as missing:
        parser.error(f"the catalogue has no array {missing}")
    except (IndexError, OSError, TypeError, ValueError) as error:
        parser.error(str(error))
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    np.save(arguments.output.with_suffix(".npy"), found)
    print(f"saved {arguments.output.with_suffix('.npy')}")
    if not compared.any():
        return
    miss = np.median((abs(found - known) / (1 + known))[compared])
    summary = f"median |dz|/(1 + z) = {miss:.3f} over {compared.sum()} galaxies"
    figure, ax = plt.subplots(figsize=(5, 5), layout="constrained")
    ax.axline((0, 0), slope=1, color="0.7")
    ax.plot(known[compared], found[compared], ".", markersize=4)
    ax.set(xlabel="known redshift", ylabel="photometric redshift", title=summary)
    figure.savefig(arguments.output, dpi=90)
    print(f"{summary}\nsaved {arguments.output}")


if __name__ == "__main__":
    main()
