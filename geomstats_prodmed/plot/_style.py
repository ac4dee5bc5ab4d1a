"""Colours and checks that the plots share."""

import re
import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from sklearn.utils.validation import check_is_fitted

from geomstats_prodmed._arrays import Array
from geomstats_prodmed.estimators.base import SpaceEstimator
from geomstats_prodmed.geometry.product import Product
from geomstats_prodmed.inference.results.points import PointsResult
from geomstats_prodmed.inputs.tables.output import Readout

# The Okabe-Ito palette, which colour-blind readers can tell apart.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
RED = "#D55E00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
GREY = "#777777"
_COLOURS = (BLUE, ORANGE, GREEN, PURPLE, SKY, RED)
#: Matches the labels that Matplotlib gives to artists drawn without one. Legends skip those.
_UNLABELLED = re.compile(r"|_child\d+|_container\d+|_nolegend_")
_DASHES = ("-", "--", "-.", ":")
#: When far rows are left out of a plot, the bulk of the data is taken to lie between this quantile
#: and 1 minus it, on each axis.
_BULK = 0.05
#: Take the smallest box that holds the bulk of the data and the fitted curve or confidence region.
#: A row is left out of the plot if it lies outside that box by more than this multiple of the box's
#: longest side.
_FAR = 1.0
#: A scatter plot of up to this many rows has markers of full size. With more rows they get smaller
#: and fainter.
_FEW_ROWS = 100
#: At the default size of a figure, a line of a legend holds this many characters.
_LEGEND_WIDTH = 26
#: A line of a vertical axis's label holds this many characters.
_AXIS_WIDTH = 46
#: A line of a title holds this many characters.
_TITLE_WIDTH = 60
#: A column of a legend holds this many lines.
_LEGEND_LINES = 24


def factor_colour(j: int) -> str:
    """Return the colour of factor `j`."""
    return _COLOURS[j % len(_COLOURS)]


def factor_line(j: int) -> dict[str, Any]:
    """Return the colour and the dashes of factor `j`'s line."""
    return {"color": factor_colour(j), "linestyle": _DASHES[j % len(_DASHES)]}


def wrapped(text: object, width: int = _LEGEND_WIDTH) -> str:
    """Break a long label into lines."""
    return textwrap.fill(str(text), width, max_lines=3, placeholder="…") or str(text)


def vector_text(vector: Array) -> str:
    """Return a unit vector's entries as text, with two decimals."""
    return ", ".join(f"{entry:.2f}" for entry in vector.round(2) + 0)


def shortened(text: str) -> str:
    """Cut a label that must stay on one line."""
    return text if len(text) <= _LEGEND_WIDTH else f"{text[: _LEGEND_WIDTH - 1]}…"


def scatter(ax: Axes, points: Array, colour: str | None = None) -> None:
    """Draw rows, shape=[2, n], the fainter and smaller the more they are.

    Rows with a `colour` of their own are named in the legend by the curve of that colour.
    """
    fading = max(points.shape[1] / _FEW_ROWS, 1) ** -0.25
    ax.scatter(
        points[0],
        points[1],
        s=12 * fading,
        color=colour or BLUE,
        alpha=0.6 * fading,
        linewidths=0,
        zorder=2.5,
        label=None if colour else "data",
    )


def column_label(readout: Readout, entry: int) -> str:
    """Return a column's name, with its unit if that is known."""
    return readout.titles[entry] + (", degrees" if readout.value_unit(entry).name else "")


def factor_title(product: Product, j: int) -> str:
    """Return a factor's name with its columns, or else what kind of thing it is."""
    if product.kinds or product.titles[j] == product.labels[j]:
        return product.names[j]
    return product.titles[j]


def leave_out_far(ax: Axes, points: Array, curve: Array, names: str) -> str:
    """Set the limits of the axes so that a few far rows do not decide the scale.

    `names` is "y" or "xy". `points` has shape [len(names), n]. `curve`, shape=[len(names), m], is
    always shown. The result is a note on how many rows are left out, or "".
    """
    far, margin = far_rows(points, curve)
    if not far.any():
        return ""
    for name, own in zip(names, np.hstack([points[:, ~far], curve]), strict=True):
        ax.set(**{f"{name}lim": (own.min() - margin, own.max() + margin)})
    ax.set_adjustable("box")
    return f"far rows not shown: {far.sum()}"


def far_rows(points: Array, curve: Array) -> tuple[Array, float]:
    """Flag the rows that lie far outside the bulk. Also return a margin for the axes' limits."""
    low, high = np.quantile(points, [_BULK, 1 - _BULK], axis=1, method="nearest")
    low = np.minimum(low, curve.min(axis=1))
    high = np.maximum(high, curve.max(axis=1))
    allowed = _FAR * (high - low).max()
    is_far = ((low - allowed > points.T) | (high + allowed < points.T)).any(axis=1)
    return is_far & (allowed > 0), allowed / 10


def axes(ax: Axes | None, xlabel: str, ylabel: str, rows: float | None = None) -> Axes:
    """Label the given axes, or make new ones. Those are tall enough for `rows` lines of labels."""
    if ax is None:
        import matplotlib.pyplot as plt

        height = 4.2 if rows is None else 1.4 + 0.22 * rows
        ax = plt.subplots(figsize=(7.2, height), layout="constrained")[1]
    ax.set(xlabel=wrapped(xlabel, _TITLE_WIDTH), ylabel=wrapped(ylabel, _AXIS_WIDTH))
    # Labels hold the user's column names, in which a dollar sign must not start a formula.
    for text in (ax.title, ax.xaxis.label, ax.yaxis.label):
        text.set_parse_math(False)
    return ax


def title(ax: Axes, *lines: str) -> None:
    """Set a title of those lines that are not empty."""
    text = "\n".join(wrapped(line, _TITLE_WIDTH) for line in lines if line)
    ax.set_title(text, fontsize="medium", parse_math=False)


def row_axes(ax: Axes | None, xlabel: str, labels: list[str]) -> Axes:
    """Return axes with one labelled row for each of `labels`, from the top down."""
    labels = [wrapped(label, _AXIS_WIDTH) for label in labels]
    ax = axes(ax, xlabel, "", len(labels) * max(1 + 0.8 * label.count("\n") for label in labels))
    ax.set_yticks(range(len(labels)), labels, parse_math=False, fontsize="small")
    ax.set_ylim(len(labels) - 0.5, -0.5)
    return ax


def legend(ax: Axes, marker_scale: float = 1) -> Axes:
    """Add the legend beside the axes, where it covers nothing, and return them."""
    # The legend is built with placeholder labels, since Matplotlib would leave out every user's
    # label that starts with an underscore.
    marks = (Line2D, Patch, Collection)
    drawn: list[Any] = [one for one in ax.get_children() if isinstance(one, marks)] + ax.containers
    handles = [one for one in drawn if not _UNLABELLED.fullmatch(str(one.get_label() or ""))]
    labels = [wrapped(handle.get_label()) for handle in handles]
    lines = sum(1 + label.count("\n") for label in labels)
    box = ax.legend(
        handles,
        ["label"] * len(handles),
        loc="upper left",
        bbox_to_anchor=(1.01, 1),
        borderaxespad=0,
        frameon=False,
        markerscale=marker_scale,
        fontsize="small" if lines < _LEGEND_LINES / 2 else "x-small",
        ncols=1 + lines // _LEGEND_LINES,
    )
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)
    return ax


def check_result(result: object, estimator: object) -> None:
    """Require what `infer` or `bootstrap` returned for this very fit."""
    if not isinstance(result, PointsResult):
        raise TypeError(
            f"result must come from infer or bootstrap, not be a {type(result).__name__}."
        )
    mine, theirs = (
        getattr(one, "factor_estimates_", []) for one in (estimator, result.source.estimator)
    )
    if len(mine) != len(theirs) or not all(map(np.array_equal, mine, theirs)):
        raise ValueError("result belongs to another fit. Pass the estimator that it came from.")


def product_of(estimator: object, kind: type[SpaceEstimator]) -> Product:
    """Require a fitted estimator of the given kind, and return its factors."""
    if not isinstance(estimator, kind):
        raise TypeError(
            f"This plot needs a fitted {kind.__name__}, not {type(estimator).__name__}."
        )
    check_is_fitted(estimator)
    return estimator.fitted_product()
