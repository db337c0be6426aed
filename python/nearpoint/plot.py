"""Pictures of results, drawn with matplotlib."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from ._distance import DistanceResult
from ._ellipsoid import Ellipsoid
from ._extras import require
from ._input import as_real, is_sparse
from ._nnls import GramResult, NNLSResult, nnls
from ._nnls_options import OPTIONS, Options, OptionsWithoutRidge
from ._rules import LCurve, RidgeRule
from ._spg import MinimizeResult
from ._typing import ArrayLike, Integer, Real, Unpack

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["abundances", "convergence", "decay", "ellipsoids", "l_curve"]

_pyplot = require("matplotlib.pyplot", "nearpoint.plot", "plot")
_colors = require("matplotlib.colors", "nearpoint.plot", "plot")


def abundances(
    x: Any, names: Iterable[object] | None = None, *, image: Any = None, most: Integer = 12
) -> Figure:
    """Draw a map for each endmember, and return the figure.

    Args:
        x: A result of `nnls` for an image, or its x, of shape (height, width, n).
        names: A title for each endmember.
        image: A picture to show before the maps.
        most: How many maps to draw; the most abundant endmembers are chosen.
    """
    x = as_real("x", x.x if isinstance(x, NNLSResult | GramResult) else x, "propagate")
    if x.ndim != 3 or not x.size:
        raise ValueError(f"x must have shape (height, width, n), but has shape {x.shape}")
    names = [f"Endmember {j}" for j in range(x.shape[2])] if names is None else list(names)
    if len(names) != x.shape[2]:
        raise ValueError(f"names has {len(names)} entries, but x has {x.shape[2]} endmembers")
    shown = np.sort(np.argsort(-np.nansum(x, axis=(0, 1)))[:most])
    count = len(shown) + (image is not None)
    rows = (count + 3) // 4
    columns = min(count, 4)
    size = 3.3 * columns, 2.9 * rows
    figure, grid = _pyplot.subplots(
        rows, columns, figsize=size, squeeze=False, layout="constrained"
    )
    panels = list(grid.ravel())
    for panel in panels:
        panel.set_axis_off()
    if image is not None:
        panels[0].imshow(image, cmap="gray")
        panels.pop(0).set_title("Image")
    color_limits = np.percentile(np.nan_to_num(x[..., shown]), 99.5, axis=(0, 1))
    for panel, j, limit in zip(panels, shown, color_limits, strict=False):
        # An endmember that is nearly absent gets the largest colour scale. On a scale of its own,
        # its noise would look like signal.
        limit = limit if limit > 0.02 * color_limits.max() else color_limits.max() or 1
        figure.colorbar(panel.imshow(x[..., j], cmap="magma", vmin=0, vmax=limit), shrink=0.8)
        panel.set_title(names[j])
    return cast("Figure", figure)


@OPTIONS.expand_signature
def l_curve(
    A: Any,
    b: ArrayLike,
    *,
    ridge: Real | RidgeRule | None = None,
    ax: Any = None,
    **options: Unpack[OptionsWithoutRidge],
) -> Any:
    """Draw ‖Lx‖ against ‖Ax − b‖ for one item, mark the chosen point, and return the axes.

    `ridge` is a number or a rule; by default `LCurve()`. The other options are those of `nnls`.
    """
    chosen = _one_fit(A, b, ridge=LCurve() if ridge is None else ridge, **options)
    middle = chosen.ridge or (chosen.rnorm / (np.linalg.norm(chosen.x) or 1)) ** 2 or 1
    path: Any = nnls(A, b, ridge=middle * np.geomspace(1e-6, 1e3, 181), **options)
    L = options.get("smoothing")
    L = L if L is None or is_sparse(L) else as_real("smoothing", L)

    def seminorm(x: Any) -> Any:
        return np.linalg.norm(x.T if L is None else L @ x.T, axis=0)

    ax = _pyplot.figure(layout="constrained").add_subplot() if ax is None else ax
    ax.loglog(path.rnorm, seminorm(path.x))
    ax.plot(chosen.rnorm, seminorm(chosen.x), "o", label=f"ridge {chosen.ridge:.3g}")
    ax.set(xlabel="‖Ax − b‖", ylabel="‖x‖" if L is None else "‖Lx‖")
    ax.legend()
    return ax


@OPTIONS.expand_signature
def decay(
    times: ArrayLike,
    b: ArrayLike,
    decay_times: ArrayLike,
    *,
    A: Any = None,
    **options: Unpack[Options],
) -> Figure:
    """Fit one decay, draw it with its fit and its spectrum, and return the figure.

    `A` is by default exp(−times/decay_times). The other options are those of `nnls`.
    """
    times = as_real("times", times)
    decay_times = as_real("decay_times", decay_times)
    A = np.exp(-np.divide.outer(times, decay_times)) if A is None else A
    fit = _one_fit(A, b, **options)
    figure, (left, right) = _pyplot.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    left.plot(times, b, ".", label="measured")
    left.plot(times, A @ fit.x, label=f"fit, ridge {fit.ridge:.3g}")
    left.set(xlabel="time", ylabel="signal")
    left.legend()
    right.semilogx(decay_times, fit.x, ".-")
    right.set(xlabel="decay time", ylabel="amplitude")
    return cast("Figure", figure)


def _one_fit(A: Any, b: Any, **options: Any) -> Any:
    """Return the result of `nnls`, which must be of one problem rather than a batch."""
    fit = nnls(A, b, **options)
    if fit.x.ndim != 1:
        raise ValueError(f"one item is needed, but the batch has shape {fit.x.shape[:-1]}")
    return fit


def ellipsoids(
    *shapes: Ellipsoid, closest: DistanceResult[Any] | None = None, ax: Any = None
) -> Any:
    """Draw ellipses or 3-D ellipsoids, a colour for each argument, and return the axes.

    `closest`, a result of `distance` or `signed_distance`, adds its points and joins them.
    """
    dimensions = {shape.dimension for shape in shapes}
    if dimensions not in ({2}, {3}):
        raise ValueError(
            f"shapes must all be 2-D or all be 3-D, but have dimensions {sorted(dimensions)}"
        )
    (n,) = dimensions
    if ax is None:
        ax = _pyplot.figure().add_subplot(projection="3d" if n == 3 else None)
    azimuth = np.linspace(0, 2 * np.pi, 97 if n == 2 else 33)
    polar = np.linspace(0, np.pi, 17)[:, None]
    circle = np.cos(azimuth), np.sin(azimuth)
    sphere = np.sin(polar) * circle[0], np.sin(polar) * circle[1], np.cos(polar) + 0 * azimuth
    unit = np.stack(circle if n == 2 else sphere, axis=-1)
    for index, shape in enumerate(shapes):
        generators = (shape.rotation * shape.semi_axes[..., None, :]).reshape(-1, n, n)
        for center, L in zip(shape.center.reshape(-1, n), generators, strict=True):
            boundary = np.moveaxis(center + unit @ L.T, -1, 0)
            if n == 2:
                ax.fill(
                    *boundary, facecolor=_colors.to_rgba(f"C{index}", 0.3), edgecolor=f"C{index}"
                )
            else:
                ax.plot_surface(*boundary, color=f"C{index}", alpha=0.3, linewidth=0)
    if closest is not None:
        for ends in np.stack([closest.x, closest.y], axis=-1).reshape(-1, n, 2):
            ax.plot(*ends, "k.-")
    ax.set_aspect("equal")
    return ax


def convergence(
    *results: MinimizeResult, labels: Iterable[object] | None = None, ax: Any = None
) -> Any:
    """Draw each history above the least value in any, on a log scale, and return the axes."""
    labels = None if labels is None else list(labels)
    if not results or (labels is not None and len(labels) != len(results)):
        raise ValueError("results must not be empty, and labels must have an entry for each")
    ax = _pyplot.figure(layout="constrained").add_subplot() if ax is None else ax
    least = min(result.history.min() for result in results)
    for index, result in enumerate(results):
        excess = np.ma.masked_less_equal(result.history - least, 0)
        ax.semilogy(excess, ".-", label=labels[index] if labels else None)
    ax.set(xlabel="iteration", ylabel="f − least f")
    if labels:
        ax.legend()
    return ax
