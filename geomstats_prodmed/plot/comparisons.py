"""Plots of a comparison of groups."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba

from geomstats_prodmed.comparisons.design import Design
from geomstats_prodmed.comparisons.result import Comparison
from geomstats_prodmed.exceptions import InferenceError
from geomstats_prodmed.factors.validation import absent_rows
from geomstats_prodmed.inference.results.base import check_level
from geomstats_prodmed.inference.results.effects import Effects, condensed
from geomstats_prodmed.plot import _style as style
from geomstats_prodmed.plot._ticks import show_durations
from geomstats_prodmed.plot._views import fill, views_of

_MARKERS = "osD^vPX"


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
    design, level = _design_of(comparison), check_level(confidence_level)
    product, order = design.product, design.labels.order
    factor, names = product.index(factor), [*map(design.labels.name, range(design.count))]
    order = order[~design.lacking[order, factor]]
    medians = np.array([design.point(g)[factor] for g in range(design.count)])
    centre = product.adapters[factor].start(medians, np.ones(len(medians)))
    views = views_of(design.readout, factor, centre, medians, "difference")
    view, spots, regions = views[0], np.array([own(medians) for own in views]).swapaxes(0, 1), {}
    for g in order:
        try:
            regions[g] = [own.region(design.whole_uncertainty(g), level) for own in views]
        except InferenceError:
            names[g] += " (no region)"
    if on_line := len(spots) == 1:
        ax = style.row_axes(ax, view.labels[0], [names[g] for g in order])
    else:
        ax = style.axes(ax, view.labels[0], view.labels[1])
    for place, g in enumerate(order):
        colour = style.factor_colour(place * (not on_line))
        for outline in regions.get(g, ()):
            if on_line:
                ax.plot(outline[0], [place, place], color=colour, linewidth=2)
            else:
                fill(ax, outline, facecolor=to_rgba(colour, 0.2), edgecolor=colour, linewidth=0.8)
        if view.net:
            rows = design.groups[g].parts[factor]
            view.scatter(ax, rows[~absent_rows(rows)], colour)
        # Colours and markers fall out of step, so that many groups still differ.
        marker = _MARKERS[place * (not on_line) % len(_MARKERS)]
        look: dict[str, Any] = (
            {"markersize": 6, "markeredgecolor": "black"} if view.net else {"markersize": 5}
        )
        if view.upwards(medians)[g]:
            look = {"markerfacecolor": "white", "markeredgewidth": 2}
        ax.plot(*[*spots[:, :, g], place][:2], marker, color=colour, label=names[g], **look)
    pvalue = float(comparison.factor_pvalues[factor])
    kind = f"{100 * confidence_level:g}% {'intervals' if on_line else 'regions'}"
    style.title(ax, f"{product.names[factor]}: {kind}, adjusted p = {pvalue:.2g}", view.note)
    view.dress(ax)
    return ax if on_line else style.legend(ax)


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
        Default: the first. Columns have their own units, so each takes axes of its own.
    reference : label, optional
        Default: every pair.
    confidence_level : float, default=0.95
    ax : Axes, optional
    """
    design, level = _design_of(comparison), check_level(confidence_level)
    readout, pairs = design.readout, design.pairs(reference)
    entry = 0 if column is None else readout.find(column)
    effects = Effects(comparison.difference_rows(pairs, [entry], level), level).found
    labels = [
        " − ".join(map(design.labels.name, pair)) + " (no interval)" * bool(effect.gap)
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


def _design_of(comparison: object) -> Design:
    if not isinstance(comparison, Comparison):
        raise TypeError(f"This plot needs what compare returned, not {type(comparison).__name__}.")
    return comparison.source
