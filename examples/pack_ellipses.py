"""Pack ellipses into a square, by descending on their penetration depths in JAX."""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize
from matplotlib.axes import Axes
from matplotlib.patches import Ellipse

import nearpoint.jax as layers

jax.config.update("jax_enable_x64", True)
COUNT = 40
FILLED = 0.8
SEMI_AXES = np.random.default_rng(0).uniform([1, 0.4], [1.6, 0.8], (COUNT, 2))
HALF_SIDE = np.sqrt(np.pi * SEMI_AXES.prod(axis=1).sum() / FILLED) / 2


def depths(poses: jax.Array) -> jax.Array:
    """How far each pair overlaps, and each ellipse sticks out. A pose is x, y and an angle."""
    centers, cos, sin = poses[:, :2], jnp.cos(poses[:, 2]), jnp.sin(poses[:, 2])
    factors = jnp.stack([cos, -sin, sin, cos], axis=1).reshape(-1, 2, 2) * SEMI_AXES[:, None]
    i, j = np.triu_indices(COUNT, 1)
    between = layers.signed_distance(centers[i], factors[i], centers[j], factors[j])
    beyond = abs(centers) + jnp.linalg.norm(factors, axis=2) - HALF_SIDE
    return jnp.maximum(jnp.concatenate([-between, beyond.ravel()]), 0)


def draw(panel: Axes, title: str, poses: np.ndarray) -> None:
    for (x, y, angle), (a, b) in zip(poses, SEMI_AXES, strict=True):
        panel.add_patch(Ellipse((x, y), 2 * a, 2 * b, angle=np.degrees(angle), alpha=0.5, ec="k"))
    limits = -HALF_SIDE, HALF_SIDE
    panel.set(xlim=limits, ylim=limits, xticks=[], yticks=[], aspect=1, title=title)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("out/packed.png"))
    output = parser.parse_args().output
    start = np.random.default_rng(1).uniform(-1, 1, (COUNT, 3)) * [HALF_SIDE, HALF_SIDE, np.pi]
    energy = jax.jit(jax.value_and_grad(lambda flat: (depths(flat.reshape(-1, 3)) ** 2).sum()))
    found = scipy.optimize.minimize(energy, start.ravel(), jac=True, method="L-BFGS-B", tol=1e-16)

    figure, panels = plt.subplots(1, 2, figsize=(8, 4.5), layout="constrained")
    for panel, poses in zip(panels, [start, found.x.reshape(-1, 3)], strict=True):
        title = f"Deepest overlap {depths(poses).max():.2g}"
        print(title)
        draw(panel, title, poses)
    output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(output, dpi=90)


if __name__ == "__main__":
    main()
