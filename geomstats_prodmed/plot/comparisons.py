"""Plots of a comparison of groups."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba

from geomstats_prodmed.comparisons.design import Design, Pair
from geomstats_prodmed.comparisons.result import Comparison
from geomstats_prodmed.exceptions import InferenceError
from geomstats_prodmed.factors.validation import ROUNDING, absent_rows
from geomstats_prodmed.inference.results.base import check_level
from geomstats_prodmed.inference.results.effects import Effects, condensed
from geomstats_prodmed.plot import _style as style
from geomstats_prodmed.plot._ticks import show_durations
from geomstats_prodmed.plot._views import fill, views_of

_MARKERS = "osD^vPX"

#: The arrows that show how a shape's landmarks move are enlarged until the longest spans about this
#: share of the shape's size.
_ARROW_SHARE = 0.15


def groups(
    comparison: Comparison,
    *,
    factor: int | str = 0,
    confidence_level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Draw the groups' medians in one factor, each with its confidence region.

    Regions that overlap can still differ, above all in a paired design: the title gives the test.

    Parameters
    ----------
    comparison : what `compare` returned
    factor : int or str, default=0
        Nets and shapes are as in `region`. Any other factor of more than two dimensions is shown
        in the plane where the medians differ most.
    confidence_level : float, default=0.95
        A group that has no region, such as a very small one, says so in its label.
    ax : Axes, optional
    """
    design = _design_of(comparison)
    level = check_level(confidence_level)
    product = design.product
    order = design.labels.order
    factor = product.index(factor)
    names = [*map(design.labels.name, range(design.count))]
    order = order[~design.lacking[order, factor]]
    medians = np.array([design.point(g)[factor] for g in range(design.count)])
    centre = product.adapters[factor].start(medians, np.ones(len(medians)))
    views = views_of(design.readout, factor, centre, medians, "difference")
    view = views[0]
    spots = np.array([own(medians) for own in views]).swapaxes(0, 1)
    regions = {}
    for g in order:
        try:
            regions[g] = [own.region(design.whole_uncertainty(g), level) for own in views]
        except InferenceError:
            names[g] += " (no region)"
    on_line = len(spots) == 1
    if on_line:
        ax = style.row_axes(ax, view.labels[0], [names[g] for g in order])
    else:
        ax = style.axes(ax, view.labels[0], view.labels[1])
    for place, g in enumerate(order):
        # In a one-dimensional plot each group has its own labelled line, so all groups share one
        # colour and marker.
        look_number = 0 if on_line else place
        colour = style.factor_colour(look_number)
        for outline in regions.get(g, ()):
            if on_line:
                ax.plot(outline[0], [place, place], color=colour, linewidth=2)
            elif view.net:
                # On an equal-area net a confidence region is small, and lies among its group's
                # points of the same colour. A black edge makes it stand out.
                fill(ax, outline, facecolor=to_rgba(colour, 0.5), edgecolor="black", linewidth=0.8)
            else:
                fill(ax, outline, facecolor=to_rgba(colour, 0.2), edgecolor=colour, linewidth=0.8)
        if view.net:
            rows = design.groups[g].parts[factor]
            view.scatter(ax, rows[~absent_rows(rows)], colour)
        # Markers and colours repeat in cycles of different lengths, so their combinations stay
        # distinct for more groups than either alone.
        marker = _MARKERS[look_number % len(_MARKERS)]
        look: dict[str, Any] = {"markersize": 2.5 if view.net else 5}
        if view.upwards(medians)[g]:
            look = {"markersize": 3.5, "markerfacecolor": "white"}
        ax.plot(*[*spots[:, :, g], place][:2], marker, color=colour, label=names[g], **look)
    pvalue = float(comparison.factor_pvalues[factor])
    kind = f"{100 * confidence_level:g}% {'intervals' if on_line else 'regions'}"
    style.title(
        ax, f"{style.factor_title(product, factor)}: {kind}, adjusted p = {pvalue:.2g}", view.note
    )
    view.dress(ax)
    return ax if on_line else style.legend(ax, marker_scale=2.5 if view.net else 1)


def differences(
    comparison: Comparison,
    column: str | None = None,
    *,
    reference: object = None,
    confidence_level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Draw the differences between groups in one column, with their intervals.

    Parameters
    ----------
    comparison : what `compare` returned
    column : str, optional
        Default: the first. Columns have their own units, so each takes axes of its own. For a
        shape, the default or the factor's name draws an arrow at each landmark, in the first two
        coordinates. An arrow is filled if an interval for its landmark excludes 0.
    reference : label, optional
        Default: every pair.
    confidence_level : float, default=0.95
    ax : Axes, optional
    """
    design = _design_of(comparison)
    level = check_level(confidence_level)
    readout = design.readout
    pairs = design.pairs(reference)
    product = design.product
    for j in range(product.n_factors):
        is_meant = j == 0 if column is None else column in (product.labels[j], product.titles[j])
        if is_meant and readout.has_landmarks(j) and product.layout.factor_shapes[j][1] > 1:
            return _landmark_moves(comparison, j, pairs, level, ax)
    entry = 0 if column is None else readout.find(column)
    effects = Effects(comparison.difference_rows(pairs, [entry], level), level).found
    labels = [
        " − ".join(map(design.labels.name, pair)) + (" (no interval)" if effect.why_missing else "")
        for pair, effect in zip(pairs, effects, strict=True)
    ]
    comparison.warn(condensed(effect.caution for effect in effects))
    ax = style.row_axes(ax, f"difference in {style.column_label(readout, entry)}", labels)
    ax.axvline(0, color=style.GREY, linewidth=0.8)
    for row, effect in enumerate(effects):
        ax.plot([effect.low, effect.high], [row] * 2, color=style.BLUE, linewidth=2)
        ax.plot(effect.estimate, row, "o", color=style.BLUE)
    if readout.value_unit(entry).style:
        show_durations(ax.xaxis, readout, entry)
    kind = "Differences" if design.subjects is None else "Paired differences"
    ax.set_title(f"{kind}, with {100 * level:g}% intervals", fontsize="medium")
    return ax


def _landmark_moves(
    comparison: Comparison, j: int, pairs: Sequence[Pair], level: float, ax: Axes | None
) -> Axes:
    """Draw the differences between groups' median shapes as arrows at the landmarks.

    `comparison` is the result of `compare`. `j` is the index of the factor that holds the shapes,
    and `pairs` lists (group, reference group). All arrows start at the landmarks of the first
    pair's reference group. An arrow is filled if a confidence interval at `level` for one of its
    coordinates excludes 0.
    """
    design = comparison.source
    home = design.point(pairs[0][1])[j]
    rows = comparison.difference_rows(pairs, design.readout.entries_of(j), level)
    effects = Effects(rows, level).found
    comparison.warn(condensed(effect.caution for effect in effects))
    numbers = np.array([effect[:3] for effect in effects]).reshape(len(pairs), *home.shape, 3)
    moves, low, high = np.moveaxis(numbers, -1, 0)
    has_moved = ((low > 0) | (high < 0)).any(axis=-1)

    longest = np.linalg.norm(moves[..., :2], axis=-1).max()
    room = _ARROW_SHARE * np.ptp(home[:, :2], axis=0).max()
    stretch = max(math.floor(room / longest), 1) if longest > ROUNDING * room else 1
    ax = style.axes(ax, "x, in the median's size", "y, in the median's size")
    ax.plot(*home[:, :2].T, ".", color="black", label=design.labels.name(pairs[0][1]))
    for number, spot in enumerate(home[:, :2]):
        ax.annotate(str(number), spot, (-9, -9), textcoords="offset points", fontsize="small")
    for place, pair in enumerate(pairs):
        colour = style.factor_colour(place)
        arrows = stretch * moves[place, :, :2]
        faces = [colour if moved else "white" for moved in has_moved[place]]
        scaling: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "scale": 1}
        ax.quiver(
            *home[:, :2].T, *arrows.T, color=faces, edgecolor=colour, linewidth=0.6, **scaling
        )
        ax.update_datalim(home[:, :2] + arrows)
        ax.plot([], [], color=colour, label=" − ".join(map(design.labels.name, pair)))
    ax.autoscale_view()
    ax.set_aspect(1, "datalim")
    enlarged = f", enlarged {stretch} times" if stretch > 1 else ""
    legend = f"filled where a {100 * level:g}% interval excludes 0"
    style.title(ax, f"Moves of the landmarks{enlarged}", legend)
    return style.legend(ax)


def _design_of(comparison: object) -> Design:
    """Check that `comparison` came from `compare`, and return its groups and medians."""
    if not isinstance(comparison, Comparison):
        raise TypeError(f"This plot needs what compare returned, not {type(comparison).__name__}.")
    return comparison.source
