"""The four figures."""

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from benchmarks.paper.experiments import SPACE, TARGET_ALPHA, TARGET_LOCATION
from geomstats_prodmed import (
    BalancedMedian,
    CalibratedMedian,
    MedianPath,
    datasets,
    gaussian_space,
    infer,
    plot,
)

COLOURS, MARKERS = ("#0072B2", "#E69F00", "#009E73"), "osx"


def _panels() -> tuple:
    figure = Figure(figsize=(10, 7), layout="constrained")
    return figure, *figure.subplots(2, 2).ravel()


def _fits(space, X) -> tuple:
    return MedianPath(space).fit(X), [
        rule(space).fit(X) for rule in (CalibratedMedian, BalancedMedian)
    ]


def _lines(ax, x, columns: dict, **labels) -> None:
    for (name, y), colour, marker in zip(columns.items(), COLOURS, MARKERS, strict=False):
        ax.plot(list(x), y, color=colour, marker=marker, label=name)
    ax.set(**labels)
    ax.legend()


def degeneracy(runs: dict) -> Figure:
    """Draw the profiled objective, where its minimum falls, and the path."""
    figure, a, b, c, d = _panels()
    path, marks = _fits(SPACE, datasets.make_euclidean_mixture(300, rng=1))
    plot.objective(path, ax=a)
    shares = np.array([values[:, 4:].mean(axis=0) for values in runs["profile"].values()])
    for k, name in enumerate(["left end", "right end", "interior"]):
        b.bar_label(
            b.bar(np.arange(3) + (k - 1) / 4, shares[:, k], 0.25, color=COLOURS[k], label=name),
            fmt="%.2f",
        )
    b.set_xticks(range(3), map(str, runs["profile"]))
    b.set(xlabel="n", ylabel="share of naive minima", ylim=(0, 1.3))
    b.legend(ncols=3)
    plot.displacement(path, marks, ax=c)
    plot.sensitivity(path, marks, ax=d)
    return figure


def calibration(runs: dict) -> Figure:
    """Draw the effects of a change of units, and of contamination."""
    figure, a, b, c, d = _panels()
    units, values = np.array(list(runs["units"])), np.array(list(runs["units"].values()))
    means, axis = (
        values.mean(axis=1),
        {"xlabel": "c, the unit of the first factor", "xscale": "log"},
    )
    drifts = {"calibrated": means[:, 1], "balanced": means[:, 2], "fixed": means[:, 0]}
    _lines(a, units, drifts, ylabel="drift from c = 1", **axis)
    _lines(b, units, {"calibrated": means[:, 3], "balanced": means[:, 4]}, ylabel="mean α", **axis)
    ratios = np.median(values[..., 3:] / (2 - values[..., 3:]), axis=1) * units[:, None] ** 2
    ratios = {"calibrated": ratios[:, 0], "balanced": ratios[:, 1]}
    _lines(c, units, ratios, ylabel="median of α c² / (2 − α)", ylim=(0, 1), **axis)
    alphas = np.array([values.mean(axis=0) for values in runs["contamination"].values()])
    scales = {"radial median": alphas[:, 0], "RMS": alphas[:, 1]}
    _lines(d, runs["contamination"], scales, xlabel="contamination η", ylabel="mean calibrated α")
    return figure


def balance(runs: dict) -> Figure:
    """Draw the balance function, and how far from normal its root is at n = 1000."""
    figure, a, b, c, d = _panels()
    X = datasets.make_euclidean_mixture(1000, rng=0)
    path, (_, balanced) = _fits(SPACE, X)
    plot.balance(path, balanced, infer(balanced, X), ax=a)
    alpha, location = runs["balanced"][1000][:, :2].T
    errors = np.sqrt(1000) * (alpha - TARGET_ALPHA)
    b.hist(errors, bins=30, density=True, color=COLOURS[0])
    grid = np.linspace(errors.mean() - 3 * errors.std(), errors.max(), 200)
    b.plot(
        grid,
        stats.norm.pdf(grid, errors.mean(), errors.std()),
        color="black",
        label="fitted normal",
    )
    b.set(xlabel="√n (α − α₀)", ylabel="density")
    b.legend()
    for ax, values, name in [(c, errors, "α"), (d, location - TARGET_LOCATION, "first coordinate")]:
        ax.plot(*stats.probplot(stats.zscore(values), fit=False), ".", color=COLOURS[0])
        ax.axline((0, 0), slope=1, color="black", linewidth=1)
        ax.set(xlabel="normal quantile", ylabel=f"standardised {name}")
    return figure


def gaussians(runs: dict) -> Figure:
    """Draw the path of one sample of two-dimensional Gaussians."""
    figure, a, b, c, d = _panels()
    X = datasets.make_gaussian_mixture(250, 2, rng=1)
    path, marks = _fits(gaussian_space(2), X)
    plot.region(marks[0], X, ax=a)
    a.plot(*path.factor_estimates_[0].T, color="#D55E00", linewidth=2.5, label="path of the mean")
    a.legend()
    plot.ellipses(path, marks, ax=b)
    plot.displacement(path, marks, ax=c)
    plot.balance(path, marks[1], ax=d)
    terms = marks[1].factor_dists(X)[:, None] ** 2 * path.factor_weights_
    held = (-np.diff(terms)[..., 0] / terms.sum(axis=2)).mean(axis=0)
    d.plot(path.alphas_, held, "--", color=COLOURS[1], label="with the median held still")
    d.legend()
    return figure


FIGURES = {
    "degeneracy": degeneracy,
    "calibration": calibration,
    "balance": balance,
    "gaussians": gaussians,
}
