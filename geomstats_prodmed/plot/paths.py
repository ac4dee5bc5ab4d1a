"""Plots along a `MedianPath`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from geomstats_prodmed._arrays import Array, BackendArray, Seed, Summary, to_numpy
from geomstats_prodmed.estimators.median import Median
from geomstats_prodmed.estimators.path import MedianPath
from geomstats_prodmed.inference.results.base import check_level
from geomstats_prodmed.inference.results.median import MedianBootstrap, MedianInference
from geomstats_prodmed.inference.results.path import PathBootstrap, PathInference
from geomstats_prodmed.inference.summaries import evaluate
from geomstats_prodmed.plot import _style as style
from geomstats_prodmed.plot._ticks import show_column


def _start(path: MedianPath, ax: Axes | None, ylabel: str) -> tuple[Axes, Array, Array]:
    """Return axes for a plot against α, the sorted α, and the sorting indices.

    `path` holds the medians fitted on a grid of α, which multiplies one factor's weight.
    """
    product = style.product_of(path, MedianPath)
    name = product.titles[_factor(path)]
    if path.relative_to is None and product.n_factors == 2:
        xlabel = f"α, the weight of {name}"
    else:
        xlabel = f"α, the weight of {name}, relative to {path.origin}"
    ax = style.axes(ax, xlabel, ylabel)
    order = np.argsort(to_numpy(path.alphas_))
    return ax, to_numpy(path.alphas_)[order], order


def _factor(path: MedianPath) -> int:
    """Return the index of the factor whose weight varies along the path."""
    return path.fitted_product().index(path.factor)


def _on_grid(path: MedianPath, weight: float, rest: float) -> float:
    """Return the α at which the path's factor weights have the ratio `weight` : `rest`.

    `weight` is for the factor whose weight α multiplies, and `rest` for all other factors together.
    """
    alpha = float(path.alphas_[0])
    weights = to_numpy(path.factor_weights_)[0]
    base = weights[_factor(path)] / np.delete(weights, _factor(path)).sum() * (2 - alpha) / alpha
    return 2 * weight / (weight + base * rest)


def _alpha_of(path: MedianPath, estimator: Median) -> float:
    """Return the α at which a `MedianPath` weighs its factor as `estimator` does.

    `estimator` is a fitted median. What is matched is the ratio of the weight that α multiplies to
    the sum of the other factor weights.
    """
    weights = to_numpy(estimator.factor_weights_)
    return _on_grid(path, weights[_factor(path)], np.delete(weights, _factor(path)).sum())


def _name(estimator: Median) -> str:
    """Return what a legend calls an estimator: "fixed", "calibrated" or "balanced"."""
    return type(estimator).__name__.removesuffix("Median").lower().replace("product", "fixed")


def _finish(ax: Axes, path: MedianPath, marks: Sequence[Median]) -> Axes:
    """Draw a vertical line at the α of each fitted median in `marks`, and add the legend.

    That α is where the plotted `MedianPath`, `path`, gives its varying factor the same share of the
    factor weights as that median does.
    """
    for k, estimator in enumerate(marks):
        alpha = _alpha_of(path, estimator)
        look: dict[str, Any] = {
            "color": ("black", style.GREY)[k % 2],
            "dashes": (1 + 3 * k, 2),
            "linewidth": 1.2,
        }
        ax.axvline(alpha, label=f"{_name(estimator)}, α = {alpha:.3g}", **look)
    return style.legend(ax)


def objective(path: MedianPath, *, ax: Axes | None = None) -> Axes:
    """Draw the profiled objective, whose minimum is always at an end of the grid.

    Parameters
    ----------
    path : MedianPath
    ax : Axes, optional
    """
    unit = ", in radial scales" if hasattr(path, "scales_") else ""
    ax, alphas, order = _start(path, ax, f"least mean distance{unit}")
    values = to_numpy(path.objectives_)[order]
    ax.plot(alphas, values, color=style.BLUE, label="profiled objective")
    ax.plot(path.naive_alpha_, values.min(), "o", color=style.RED, label="naive minimum")
    return style.legend(ax)


def _by_factor(
    path: MedianPath,
    values: BackendArray,
    ylabel: str,
    marks: Sequence[Median],
    ax: Axes | None,
    limits: Sequence[Array] = (),
) -> Axes:
    """Plot `values`, shape=[n_alphas, K], against α, with one line for each factor.

    `path` holds the medians fitted on a grid of α, which multiplies one factor's weight. The values
    are the median's distances from its position at α = 1, or its speeds ‖dm/dα‖. `limits` holds the
    lower and upper edges of a band about them, if there is one. The α of each fitted median in
    `marks` is shown by a vertical line.
    """
    names = path.fitted_product().names
    readout = path.readout()
    if hasattr(path, "scales_"):
        scales = to_numpy(path.scales_)
        ylabel = f"{ylabel}, in radial scales"
    else:
        scales = 1 / readout.units
        ylabel = f"{ylabel}, in each factor's unit"
        names = [
            f"{name}, degrees" if readout.in_degrees(j) else name for j, name in enumerate(names)
        ]
    ax, alphas, order = _start(path, ax, ylabel)
    curves = np.array([to_numpy(values), *limits])[:, order] / np.where(scales > 0, scales, 1)
    for j, name in enumerate(names):
        (line,) = ax.plot(alphas, curves[0, :, j], label=name, **style.factor_line(j))
        if limits:
            ax.fill_between(alphas, *curves[1:, :, j], color=line.get_color(), alpha=0.2, lw=0)
    return _finish(ax, path, marks)


def displacement(
    path: MedianPath | PathInference,
    marks: Sequence[Median] = (),
    *,
    result: PathInference | None = None,
    confidence_level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Draw how far each factor of the median is from where it is at α = 1.

    Parameters
    ----------
    path : MedianPath, or what `infer` returned for one
        The result of `infer` adds the limits of its `displacements`.
    marks : sequence of fitted medians
        Their weights are marked, such as a calibrated and a balanced one.
    result : PathInference, optional
        The same result, beside its path as in `band`.
    confidence_level : float, default=0.95
    ax : Axes, optional
    """
    if isinstance(path, PathInference):
        result = path
        path = cast(MedianPath, result.source.estimator)
    style.product_of(path, MedianPath)
    if result is None:
        return _by_factor(path, path.displacement_, "displacement", marks, ax)
    is_own = isinstance(result, PathInference) and np.array_equal(
        result.source.estimates.objectives, path.solved().objectives
    )
    if not is_own:
        raise ValueError("result must be what infer returned for this path.")
    level = check_level(confidence_level)
    found = result.source.displacements
    cells = np.ndindex(found.lengths.shape)
    low, high = np.transpose([found.limits(m, j, level) for m, j in cells])
    limits = [low.reshape(found.lengths.shape), high.reshape(found.lengths.shape)]
    ax = _by_factor(path, path.displacement_, "displacement", marks, ax, limits)
    ax.fill_between([], [], color=style.GREY, alpha=0.3, lw=0, label=f"{100 * level:g}% limits")
    return style.legend(ax)


def sensitivity(path: MedianPath, marks: Sequence[Median] = (), *, ax: Axes | None = None) -> Axes:
    """Draw how fast each factor of the median moves.

    Parameters
    ----------
    path : MedianPath
    marks : sequence of fitted medians
        As in `displacement`.
    ax : Axes, optional
    """
    style.product_of(path, MedianPath)
    return _by_factor(path, path.factor_sensitivity_, "‖dm/dα‖", marks, ax)


def band(
    path: MedianPath,
    result: PathInference | PathBootstrap,
    function: Summary | str,
    marks: Sequence[Median] = (),
    *,
    confidence_level: float = 0.95,
    rng: Seed = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a scalar summary along the path, inside its simultaneous band.

    Parameters
    ----------
    path : MedianPath
    result : what `infer` or `bootstrap` returned for it
    function : callable, or a column's name
        Maps a point, shape=[*space.shape], to a number.
    marks : sequence of fitted medians
    confidence_level : float, default=0.95
    rng : int or numpy.random.Generator, optional
    label : str, optional
        The name of the summary.
    ax : Axes, optional
    """
    style.check_result(result, path)
    label = label or (function if isinstance(function, str) else "summary")
    ax, alphas, order = _start(path, ax, label)
    show_column(ax.yaxis, result.source.readout, function)
    function = result.source.summary(function)
    low, high = (to_numpy(end)[order] for end in result.band(function, confidence_level, rng))
    values = [evaluate(function, point) for point in to_numpy(path.estimates_)]
    continuous = (values + result.source.shifts(function))[order]
    ax.plot(alphas, continuous, color=style.BLUE, label="estimate")
    name = f"{100 * confidence_level:g}% simultaneous band"
    ax.fill_between(alphas, low, high, color=style.SKY, alpha=0.35, linewidth=0, label=name)
    return _finish(ax, path, marks)


def balance(
    path: MedianPath,
    balanced: Median | None = None,
    result: MedianInference | MedianBootstrap | None = None,
    *,
    confidence_level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Draw the balance function along the path, with its root and the root's interval.

    Parameters
    ----------
    path : MedianPath
    balanced : BalancedMedian, optional
        Without dimension adjustment. With more than two factors it also balances
        the others, so its mark need not lie on the curve.
    result : what `infer` or `bootstrap` returned for `balanced`, optional
    confidence_level : float, default=0.95
    ax : Axes, optional
    """
    if result is not None:
        style.check_result(result, balanced)
    ax, alphas, order = _start(path, ax, "mean imbalance")
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    ax.plot(alphas, to_numpy(path.balance_)[order], color=style.BLUE, label="balance function")
    if balanced is not None:
        root = _alpha_of(path, balanced)
        ax.plot(root, 0, "o", color=style.RED, label=f"root, α = {root:.3g}")
    if result is not None:
        ends = np.array([to_numpy(end) for end in result.weight_intervals(confidence_level)])
        own = ends[:, _factor(path)]
        n_factors = ends.shape[1]
        # Converting a limit of one factor's weight w to α needs the sum of the other weights. With
        # two factors that sum is read from the other factor's confidence limits, since computing it
        # as 2 - w would lose digits.
        rests = ends[::-1, 1 - _factor(path)] if n_factors == 2 else n_factors - own
        low, high = (_on_grid(path, *pair) for pair in zip(own, rests, strict=True))
        name = f"{100 * confidence_level:g}% interval"
        ax.axvspan(low, high, color=style.ORANGE, alpha=0.25, linewidth=0, label=name)
    return style.legend(ax)


def ellipses(
    path: MedianPath,
    marks: Sequence[Median] = (),
    *,
    factor: int | str = 1,
    variables: tuple[int, int] = (0, 1),
    ax: Axes | None = None,
) -> Axes:
    """Draw the median covariance along the path, as ellipses of one standard deviation.

    Parameters
    ----------
    path : MedianPath
    marks : sequence of fitted medians
        Their covariances are drawn on top.
    factor : int or str, default=1
        A factor of covariance matrices.
    variables : pair of int, default=(0, 1)
    ax : Axes, optional
    """
    product = style.product_of(path, MedianPath)
    factor = product.index(factor)
    shape = product.adapters[factor].shape
    if len(shape) != 2 or max(variables) >= shape[0] or variables[0] == variables[1]:
        raise ValueError(
            f"{product.names[factor]} has no variables {variables}. Choose a factor of "
            "covariance matrices, and two of its variables."
        )
    ax = style.axes(ax, f"variable {variables[0]}", f"variable {variables[1]}")
    angles = np.linspace(0, 2 * np.pi, 200)

    def outline(matrix: BackendArray) -> Array:
        block = to_numpy(matrix)[np.ix_(variables, variables)]
        return np.linalg.cholesky(block) @ [np.cos(angles), np.sin(angles)]

    colours = ScalarMappable(Normalize(0, 2), colormaps["viridis"])
    for alpha, matrix in zip(to_numpy(path.alphas_), path.factor_estimates_[factor], strict=True):
        ax.plot(*outline(matrix), color=colours.to_rgba(alpha), linewidth=0.8)
    for k, estimator in enumerate(marks):
        look: dict[str, Any] = {
            "color": ("black", style.RED)[k % 2],
            "dashes": (1 + 3 * k, 2),
            "linewidth": 1.6,
        }
        ax.plot(*outline(estimator.factor_estimates_[factor]), label=_name(estimator), **look)
    ax.set_aspect("equal", adjustable="datalim")
    ax.figure.colorbar(colours, ax=ax, label="α", location="bottom", shrink=0.6)
    return style.legend(ax) if marks else ax
