"""Learn three spectra from their mixtures alone, by descending through `nnls` in PyTorch."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from numpy.typing import NDArray

import nearpoint.torch as layers

Array = NDArray[np.float64]
BANDS = np.linspace(400, 1000, 80)
STEPS = 600


def simulate() -> tuple[Array, Array]:
    """Spectra in columns, and 2000 noisy mixtures in rows."""
    rng = np.random.default_rng(0)
    peaks = rng.uniform(BANDS[0], BANDS[-1], (4, 1, 3))
    spectra = 0.1 + 0.4 * np.exp(-(((BANDS[:, None] - peaks) / 50) ** 2)).sum(axis=0)
    mixtures = rng.dirichlet([0.6] * 3, 2000) @ spectra.T
    return spectra, rng.normal(mixtures, 0.01)


def learn(pixels: torch.Tensor) -> tuple[Array, list[float]]:
    """Any simplex around the pixels fits them, so a price on its volume picks the tightest."""
    spectra = pixels[:3].T.clone().requires_grad_()
    optimiser = torch.optim.Adam([spectra], lr=0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, STEPS)
    errors = []
    for _ in range(STEPS):
        amounts = layers.nnls(spectra, pixels, total=1.0)
        error = (amounts @ spectra.T - pixels).square().mean()
        edges = spectra[:, 1:] - spectra[:, :1]
        optimiser.zero_grad()
        (error + 2e-5 * torch.logdet(edges.T @ edges)).backward()
        optimiser.step()
        schedule.step()
        errors.append(error.item() ** 0.5)
    return spectra.detach().numpy(), errors


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("out/endmembers.png"))
    output = parser.parse_args().output
    true, pixels = simulate()
    learnt, errors = learn(torch.from_numpy(pixels))
    misses = np.linalg.norm(learnt[:, :, None] - true[:, None], axis=0).min(axis=0)
    print(f"the worst spectrum is off by {(misses / np.linalg.norm(true, axis=0)).max():.4f}")

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
    left.plot(BANDS, pixels[:3].T, color="0.8", lw=1, label=["Start", None, None])
    left.plot(BANDS, true, color="tab:orange", lw=4, alpha=0.6, label=["True", None, None])
    left.plot(BANDS, learnt, color="black", lw=1, label=["Learnt", None, None])
    left.set(xlabel="Wavelength (nm)", ylabel="Reflectance")
    left.legend(ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    right.semilogy(errors, color="black")
    right.axhline(0.01, color="tab:orange", label="Noise")
    right.set(xlabel="Step", ylabel="Error of the fit")
    right.legend(frameon=False)
    output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(output, dpi=90)


if __name__ == "__main__":
    main()
