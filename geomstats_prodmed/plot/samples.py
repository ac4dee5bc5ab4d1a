"""Plots of one median: its data, its region and its replicates."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgba
from matplotlib.transforms import ScaledTranslation

from geomstats_prodmed._arrays import Array, Data, Summary, Values, check_number, to_numpy
from geomstats_prodmed.estimators.median import Median
from geomstats_prodmed.geometry.product import Product
from geomstats_prodmed.inference.results.base import check_level
from geomstats_prodmed.inference.results.median import MedianBootstrap, MedianInference
from geomstats_prodmed.inference.summaries import around
from geomstats_prodmed.inputs import parser
from geomstats_prodmed.inputs.containers import index_of
from geomstats_prodmed.inputs.labels import LabelColumn, Labels
from geomstats_prodmed.inputs.sample import MemorySample
from geomstats_prodmed.inputs.tables.columns import Angle
from geomstats_prodmed.inputs.tables.frames import labels_of
from geomstats_prodmed.plot import _style as style
from geomstats_prodmed.plot._ticks import show_column, show_dial
from geomstats_prodmed.plot._views import TooWideError, View, fill, views_of
from geomstats_prodmed.solver.objective import factor_distances

#: A confidence region that spans less than this share of the data's range is also drawn enlarged,
#: in an inset.
_TOO_SMALL = 0.06
#: A rose diagram (a circular histogram) has this many bins, unless its angles are rounded.
_PETALS = 36
#: Angles count as rounded if they all lie on a grid that divides the full turn into one of these
#: numbers of equal steps.
_STEPS = (8, 12, 16, 18, 24, 32, 36, 48, 72)
#: A value counts as lying on a grid of rounded values if it is within this share of the grid's
#: spacing from a grid point.
_ON_STEP = 1e-6
#: A histogram has at most this many bins.
_BINS = 40
#: A value counts as common if more than this share of the rows have it. A histogram aligns its bins
#: with the grid of the common values, since the data were probably rounded to that grid.
_COMMON = 0.01
#: A histogram first tries to infer its data's rounding step from the values that many rows share.
#: It does so only if there are more than this many such values.
_HEAPS = 4
#: A histogram's bins are aligned with a grid of rounded values only if more than this share of the
#: rows lie on that grid.
_ON_GRID = 0.7
#: For a histogram, a value lies on a grid if it is within this share of a step of a grid point.
_GRID_TOLERANCE = 0.01
#: The bar chart of the rows farthest from the median labels each bar with its row's name only if
#: there are at most this many bars.
_MOST_NAMED = 50


def replicates(
    result: MedianBootstrap,
    function: Summary | str | None = None,
    *,
    confidence_level: float = 0.95,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the bootstrap distribution of α, or of a summary, with its interval.

    Parameters
    ----------
    result : what `bootstrap` returned for one median
    function : callable, or a column's name, optional
        Maps a point, shape=[*space.shape], to a number. Default: plot `alpha_`.
    confidence_level : float, default=0.95
    label : str, optional
        The name of the summary.
    ax : Axes, optional
    """
    if not isinstance(result, MedianBootstrap):
        raise TypeError(
            f"This plot needs the bootstrap of one median, not {type(result).__name__}."
        )
    solved = result.source.estimates
    column = function
    if function is None:
        values = to_numpy(result.factor_weights)[:, 0]
        estimate = solved.factor_weights[0, 0]
        interval = result.alpha_interval(confidence_level)
    else:
        label = label or (function if isinstance(function, str) else None)
        function = result.source.summary(function)
        estimate, values = around(function, result.source.charts[0], to_numpy(result.estimates))
        interval = result.interval(function, confidence_level)
    ax = style.axes(ax, label or ("α" if function is None else "summary"), "resamples")
    show_column(ax.xaxis, result.source.readout, column)
    name = f"{100 * confidence_level:g}% percentile interval"
    ax.axvspan(*interval, color=style.ORANGE, alpha=0.25, linewidth=0, label=name)
    constant = np.ptp(values) <= 1e-12 * np.abs(values).max()
    ax.hist(np.full_like(values, estimate) if constant else values, bins=30, color=style.BLUE)
    ax.axvline(estimate, color="black", linestyle="--", label="estimate")
    return style.legend(ax)


def _complete(
    estimator: Median, product: Product, X: Data, weights: Values | None = None
) -> MemorySample:
    """Parse `X` under the estimator's `nan_policy`, to get the rows that a fit would use."""
    parts, weights, _ = parser.split_increment(
        product, X, weights, parser.check_policy(estimator.nan_policy)
    )
    return MemorySample(product, parser.checked_chunks(product, parts, weights))


def region(
    estimator: Median,
    X: Data,
    result: MedianInference | MedianBootstrap | None = None,
    *,
    factor: int | str = 0,
    weights: Values | None = None,
    confidence_level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Draw one factor's data, with the median and its confidence region.

    Parameters
    ----------
    estimator : fitted median
    X : array-like, shape=[n, *space.shape], or one array per factor
    result : what `infer` or `bootstrap` returned, optional
        The region is built from its default intervals. A small one is also shown enlarged.
    factor : int or str, default=0
        A sphere is a map of longitudes and latitudes, except near a pole. An angle is a rose,
        `DecInc`, axes and the poles of a `Plane` are an equal-area net, and a shape is its
        landmarks. Any other factor of more than two dimensions is projected onto the plane in which
        its rows spread most. Far rows are left outside the axes, and the title counts them.
    weights : array-like, shape=[n], or a column's name, optional
        What each row counts for in a rose or a histogram, as in a table of frequencies.
    confidence_level : float, default=0.95
    ax : Axes, optional
    """
    product = style.product_of(estimator, Median)
    factor = product.index(factor)
    if result is not None:
        style.check_result(result, estimator)
    centre = to_numpy(estimator.factor_estimates_[factor])
    rows = _complete(estimator, product, X, weights)
    own, shares = (array[rows.having(factor)] for array in (rows.parts[factor], rows.weights))
    counts = None if weights is None else shares / shares.sum()
    views = views_of(estimator.readout(), factor, centre, own, "spread")
    level = check_level(confidence_level)
    name = f"{100 * confidence_level:g}% region"
    view = views[0]
    note = ""
    try:
        outlines = [one.region(result.points[0], level) if result else None for one in views]
    except TooWideError:
        outlines = [None]
        note = f"the {name} covers most of the space, and is not drawn"
    outline = outlines[0]
    far_note = ""
    if len(view.offset) == 2:
        ax = style.axes(ax, view.labels[0], view.labels[1])
        _on_plane(ax, views, own, outlines, name)
        if len(views) == 1 and not view.net:
            fit = view(centre[None]) if outline is None else outline
            far_note = style.leave_out_far(ax, view(own), fit, "xy")
            if outline is not None:
                _enlarge(ax, view, own[~style.far_rows(view(own), fit)[0]], outline)
    elif centre.shape == (2,):
        ax = _on_circle(ax, view, own, counts, outline, name)
    else:
        ax = style.axes(ax, view.labels[0], "rows" if counts is None else "share")
        is_far = style.far_rows(view(own), view(centre[None]) if outline is None else outline)[0]
        if is_far.any():
            far_note = f"far rows not shown: {is_far.sum()}"
        values = view(own)[0, ~is_far]
        heights = None if counts is None else counts[~is_far]
        ax.hist(values, _bins(values), weights=heights, color=style.SKY, label="data")
        if outline is not None:
            ax.axvspan(*outline[0], color=style.ORANGE, alpha=0.6, linewidth=0, label=name)
        ax.axvline(view(centre[None]).item(), color="black", linewidth=1, label="median")
        view.dress(ax)
    factor_name = "" if product.keys is None else product.names[factor]
    style.title(ax, factor_name, view.note, note, far_note)
    return style.legend(ax)


def _bins(values: Array) -> list[float] | int:
    """Return a histogram's bin edges if the values are rounded, or else a number of bins.

    The edges are placed so that every bin holds equally many of the possible rounded values.
    """
    distinct, counts = np.unique(values, return_counts=True)
    common = distinct[counts > max(2, _COMMON * len(values))]
    size = np.ptp(values)
    # The step to which the values were rounded is first inferred from the frequent values alone,
    # since a few rare values may not be multiples of it.
    for grid in [common, distinct] if len(common) > _HEAPS else [distinct]:
        step = np.diff(grid)[np.diff(grid) > _ON_STEP * size].min(initial=np.inf)
        places = (values - grid[0]) / step
        if step < np.inf and np.mean(np.abs(places - places.round()) < _GRID_TOLERANCE) > _ON_GRID:
            steps = np.ceil(size / step / _BINS)
            first, last = (np.array([places.min(), places.max()]) + 0.5) // steps
            return list(grid[0] + step * (steps * np.arange(first, last + 2) - 0.5))
    return _BINS


def _on_plane(
    ax: Axes, views: list[View], rows: Array, outlines: Sequence[Array | None], name: str
) -> None:
    """Draw the rows, the median and its confidence region in two dimensions.

    `views` holds the projections onto the plot's plane: one for each landmark of a shape, and
    otherwise just one. `outlines` holds the confidence region's boundary in each projection, and
    `name` is the region's label in the legend.
    """
    view = views[0]
    face = to_rgba(style.ORANGE, 0.5)
    for k, outline in enumerate(own for own in outlines if own is not None):
        fill(ax, outline, "" if k else name, facecolor=face, edgecolor=style.RED, zorder=3)
    if len(views) == 1:
        view.scatter(ax, rows)
    else:
        aligned = view.readout.product.adapters[view.factor].like(rows, view.frame.point)
        style.scatter(ax, np.concatenate(aligned).T[:2])
    spots = np.hstack([own(view.frame.point[None]) for own in views])
    label = "median, upwards" if view.upwards(view.frame.point[None]).item() else "median"
    ax.plot(*spots, "+", color="black", markersize=7, zorder=4, label=label)
    for k, spot in enumerate(spots.T if len(views) > 1 else ()):
        ax.annotate(str(k), spot, (5, 5), textcoords="offset points", zorder=5)
    view.dress(ax)


def _enlarge(ax: Axes, view: View, rows: Array, outline: Array) -> None:
    """Draw a very small confidence region again, enlarged, in an inset below the legend.

    `view` projects the `rows` onto the plot's plane, and `outline` is the region's boundary there.
    Nothing is drawn if the region is large enough to see.
    """
    size = np.ptp(outline, axis=1).max()
    offsets = view(rows) - view(view.frame.point[None])
    if not 0 < size < _TOO_SMALL * np.ptp(offsets, axis=1).max():
        return
    # The inset is placed in inches from the axes' corner. Otherwise the figure's layout could not
    # make room for it.
    corner = ax.figure.dpi_scale_trans + ScaledTranslation(1, 0, ax.transAxes)  # type: ignore[arg-type]
    inset = ax.inset_axes((0.55, 0.0, 1.3, 1.3), transform=corner)
    _on_plane(inset, [view], rows[(np.abs(offsets) < size).all(axis=0)], [outline], "")
    inset.set_title("the region, enlarged", fontsize="small")
    inset.tick_params(labelsize="x-small")
    inset.locator_params(nbins=3)


def _on_circle(
    ax: Axes | None, view: View, rows: Array, weights: Array | None, ends: Array | None, name: str
) -> Axes:
    """Draw a rose diagram (a circular histogram), with the median and its interval.

    An `Angle` runs clockwise from the top, as on a clock or a compass. Any other circle is drawn at
    its points' own coordinates. `view` maps the circle's points to angles, unwrapped about the
    median. `ends` holds the limits of the median's confidence interval, and `name` is that
    interval's label in the legend.
    """
    readout = view.readout
    ax = style.axes(ax, "cos", "sin")
    kind = readout.kinds and readout.kinds[view.factor]
    # An angle with a period of 180°, such as a geological strike, points both ways. So it is drawn
    # on both sides of the circle.
    sides = 2 if isinstance(kind, Angle) and kind.turn == 180 else 1
    if isinstance(kind, Angle):
        used = readout.styles.get(kind.column, {}) if sides == 1 else {"low": 0, "high": 180}
        show_dial(ax, kind.turn * sides, used)

    def spots(turns: Array) -> Array:
        """Return points of the rim for shares of a period, shape=[sides, *turns.shape, 2]."""
        angles = 2 * np.pi * np.add.outer(np.arange(sides), turns) / sides
        coordinates = [np.cos(angles), np.sin(angles)]
        return np.stack(coordinates[::-1] if isinstance(kind, Angle) else coordinates, -1)

    def turns_of(points: Array) -> Array:
        return np.arctan2(points[:, 1], points[:, 0]) / (2 * np.pi)

    ax.plot(*np.vstack([*spots(np.linspace(0, 1, 200))]).T, color=style.GREY, linewidth=0.5)
    if ends is not None:
        arc = view.frame.exp(np.linspace(*(ends[0] - view.offset))[:, None] / view.matrix)
        for k, own in enumerate(spots(np.unwrap(turns_of(arc), period=1))):
            wedge = np.vstack([[0, 0], own]).T
            face = to_rgba(style.ORANGE, 0.5)
            ax.fill(*wedge, facecolor=face, edgecolor=style.RED, label="" if k else name)
    turns = turns_of(rows)
    count = _number_of_steps(turns) or _PETALS // sides
    counts = np.bincount(np.floor(count * turns + 0.5 + _ON_STEP).astype(int) % count, weights)
    arcs = np.add.outer(np.flatnonzero(counts), np.linspace(-0.5, 0.5, 9)) / count
    # Each bin's radius is the square root of its count, so that its area is proportional to the
    # count.
    rims = np.sqrt(counts[counts > 0] / counts.max())[:, None, None] * spots(arcs)
    petals = np.pad(np.vstack([*rims]), [(0, 0), (1, 0), (0, 0)])
    most = f"{counts.max():,} rows" if weights is None else f"{counts.max():.0%}"
    label = f"data: by area, {most} at the rim"
    ax.add_collection(
        PolyCollection([*petals], facecolor=style.SKY, edgecolor="white", zorder=0.5, label=label)
    )
    centre = spots(turns_of(view.frame.point[None]))[:, 0]
    ax.plot(*centre.T, "+", color="black", markersize=10, zorder=4, label="median")
    ax.set_aspect("equal", adjustable="datalim")
    return ax


def _number_of_steps(turns: Array) -> int | None:
    """Return the number of equal steps per turn to which angles were rounded, or None.

    `turns` are the angles as fractions of a full turn. A rose diagram takes one bin for each step,
    since otherwise some bins would hold more possible values than others.
    """
    for count in _STEPS:
        misses = np.abs(count * turns - np.round(count * turns))
        # Multiples of a step such as 22.5° may have been rounded again, to whole degrees. So angles
        # within half a degree of such a multiple still count as lying on it.
        half_degree = count / 720 if 360 % count else 0
        if misses.max() <= _ON_STEP + half_degree:
            return count
    return None


def distances(
    estimator: Median,
    X: Data,
    *,
    n_largest: int = 25,
    labels: Sequence[object] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the rows farthest from the median, each split by the factors' shares.

    Parameters
    ----------
    estimator : fitted median
    X : array-like, shape=[n, *space.shape], or one array per factor
    n_largest : int, default=25
        How many rows to show.
    labels : sequence, shape=[n], or a column's name, optional
        Names of the rows. Default: the table's index, or else their numbers.
    ax : Axes, optional
    """
    product = style.product_of(estimator, Median)
    check_number(n_largest, "n_largest", 0, np.inf, integer=True)
    sample = _complete(estimator, product, X)
    chart = product.chart([*map(to_numpy, estimator.factor_estimates_)])
    readout = estimator.readout()
    weights = to_numpy(estimator.factor_weights_)
    by_factor = np.nan_to_num(sample.values(functools.partial(factor_distances, chart))).T
    terms = by_factor**2 * weights
    labels = index_of(X) if labels is None else labels_of(X, labels, "labels")
    alone = product.n_factors == 1
    if alone:
        terms *= readout.units[0] ** 2
    radii = np.sqrt(terms.sum(axis=1))
    if labels is not None and len(labels) != sample.n_rows:
        raise ValueError(
            f"There are {len(labels)} labels for {sample.n_rows} rows. Pass one per row."
        )
    rows = np.argsort(-radii, kind="stable")[:n_largest]
    heights = terms[rows] / np.where(radii[rows] > 0, radii[rows], 1)[:, None]
    ylabel = "distance to the median"
    if not alone:
        ylabel += ", weighted"
    elif readout.in_degrees(0):
        ylabel += ", degrees"
    ax = style.axes(ax, str(getattr(labels, "name", None) or "row"), ylabel)
    places = np.arange(len(rows))
    for j in range(product.n_factors):
        name = style.factor_title(product, j)
        if not alone:
            # A factor of weight w is in effect measured in units of 1 / √w. The legend states that
            # unit.
            name += f", in units of {readout.distance_units[j].text(weights[j] ** -0.5, 3)}"
        ax.bar(
            places,
            heights[:, j],
            bottom=heights[:, :j].sum(axis=1),
            color=style.factor_colour(j),
            label=name,
        )
    ax.axhline(
        np.median(radii), color="black", linestyle="--", linewidth=1, label="typical distance"
    )
    if len(rows) <= _MOST_NAMED:
        given = np.arange(sample.n_rows) if labels is None else labels
        known = Labels(LabelColumn(given, "labels", sample.n_rows).values, np.empty(0))
        names = [style.shortened(known.name(k)) for k in sample.index[rows]]
        ax.set_xticks(places, names, rotation=90, fontsize="x-small", parse_math=False)
    else:
        ax.set_xlabel("rank of the row")
    return style.legend(ax)
