"""The plot of a regression."""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from geomstats_prodmed._arrays import Array, Data, to_numpy
from geomstats_prodmed.inputs.tables.columns import DecInc, LatLon, Plane
from geomstats_prodmed.inputs.tables.output import Readout
from geomstats_prodmed.inputs.tables.values import DAY, angle_style
from geomstats_prodmed.plot import _style as style
from geomstats_prodmed.plot._ticks import show_column, show_dates, show_turns
from geomstats_prodmed.plot._views import View
from geomstats_prodmed.regression.estimator import MedianRegression
from geomstats_prodmed.regression.fitted import FittedCurve
from geomstats_prodmed.regression.inputs.design import Rows
from geomstats_prodmed.regression.results import RegressionInference

#: A regression's fitted curve is drawn through this many points.
_CURVE_POINTS = 201
#: The confidence band is computed at only this many points along the fitted curve, since each point
#: costs two fits.
_BAND_POINTS = 21
#: If categorical covariates interact with the plotted covariate, each combination of their levels
#: gets its own curve, provided that there are at most this many combinations.
_MOST_CURVES = 6


def regression(
    model: MedianRegression,
    X: Data,
    result: RegressionInference | None = None,
    *,
    y: Data | None = None,
    column: str | None = None,
    covariate: str | None = None,
    confidence_level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Draw one column of the rows against one covariate, with the fitted curve and its band.

    Categories that interact with the covariate have a curve each, up to six. Other covariates are
    held at `center_`, or under a formula at their medians, and the rows are moved by what those
    explain. An angle runs on through its turns. A place is a map with the fitted track, and
    `DecInc` or a `Plane` is a net, unless one of its columns is named. Far rows are left outside
    the axes, and the title counts them.

    Parameters
    ----------
    model : fitted MedianRegression
    X, y
        As in `fit`.
    result : what `infer` or `bootstrap` returned, optional
        The band holds at each value of the covariate alone.
    column, covariate : str, optional
        Default: the first. `column` may also name a factor.
    confidence_level : float, default=0.95
    ax : Axes, optional
    """
    product = style.product_of(model, MedianRegression)
    fitted = model.fitted_curve()
    readout = model.readout()
    if result is not None and not (
        isinstance(result, RegressionInference)
        and np.array_equal(result.source.fitted.curve.slopes, fitted.curve.slopes)
    ):
        raise ValueError("result must be what infer or bootstrap returned for this very fit.")
    terms = fitted.terms
    names = [one.name for one in terms.covariates]
    covariate = covariate or next(iter(names), "")
    if covariate not in names:
        raise ValueError(f"covariate must be one of the model's, {names}, not {covariate!r}.")
    entry, is_track = _entry_to_draw(readout, column)
    k = names.index(covariate)
    j = readout.owner(entry)
    rows = fitted.read(X, y, None)
    shown = terms.covariates[k]
    has = rows.sample.having(j)
    # A row may lack the plotted covariate, if the model's formula fills in missing values. Such a
    # row has no horizontal position, and is not drawn.
    has = has[~np.isnan(rows.values[has, k])]
    places = rows.values[has, k]
    turn = shown.angle and not isinstance(shown.period, str) and shown.angle.turn
    if turn:
        places = _in_one_piece(places, turn)
    # A formula may use a 0/1 covariate in a way that is undefined between 0 and 1, so such a
    # covariate is drawn as discrete.
    is_flag = bool(terms.formula) and bool(np.isin(places, (0, 1)).all())
    is_discrete = terms.is_category(shown) or is_flag
    steps = (
        np.unique(places) if is_discrete else np.linspace(places.min(), places.max(), _CURVE_POINTS)
    )
    curves, note = _curves(fitted, rows, has, k, steps)
    if is_track:
        ax = style.axes(ax, "", "")
        tracks = [(curve.label, fitted.at(curve.design)[j]) for curve in curves]
        view = View.of(readout, j, tracks[0][1][len(curves[0].steps) // 2], tracks[0][1], "spread")
        far_note = _draw_tracks(ax, view, rows.sample.parts[j][has], tracks, covariate, is_discrete)
        style.title(ax, note, view.note if view.net else far_note)
        return style.legend(ax)

    expected = fitted.at(rows.design[has])[j]
    points = product.adapters[j].like(rows.sample.parts[j][has], expected)
    values = readout.differences(j, points, expected)[readout.place(entry)]
    heights = [_along(readout, entry, fitted.at(curve.design)) for curve in curves]
    for curve, (_, unwrapped) in zip(curves, heights, strict=True):
        values[curve.rows] += np.interp(places[curve.rows], curve.steps, unwrapped)
    n_drawn = 1 + curves[0].n_categories
    adjusted = ", allowing for the other covariates" if len(names) > n_drawn else ""
    unit = ", days" if shown.style.get("type") == "duration" or shown.period == "year" else ""
    step_unit = 1.0
    if shown.period == "day":
        step_unit = 1 / 3600
        unit = ", hours"
    ax = style.axes(ax, covariate + unit, style.column_label(readout, entry) + adjusted)
    if shown.style.get("type") == "date" and not shown.angle:
        step_unit = DAY
        show_dates(ax.xaxis, shown.style)
    elif turn:
        show_turns(ax.xaxis, turn, angle_style(rows.values[has, k], turn))
    elif not (places * step_unit % 1).any():
        ax.locator_params("x", integer=True)
    places = places * step_unit
    if shown.levels is not None:
        # The rows of a category are jittered horizontally, so that they overlap less. Multiples of
        # the golden ratio spread them evenly without random numbers.
        places = places + 0.4 * (np.arange(len(places)) * (5**0.5 - 1) / 2 % 1 - 0.5)
        ax.set_xticks(steps, [style.wrapped(level, 12) for level in shown.levels], parse_math=False)
    for number, (curve, (written, unwrapped)) in enumerate(zip(curves, heights, strict=True)):
        steps = curve.steps * step_unit
        colour = style.factor_colour(number) if len(curves) > 1 else None
        # If the horizontal axis is categorical, the curves are shifted sideways within each
        # category, so that none hides another.
        shift = (number - (len(curves) - 1) / 2) * 0.8 / len(curves) if shown.levels else 0.0
        scattered = places[curve.rows]
        if shown.levels:
            scattered = scattered.round() + (scattered - scattered.round()) / len(curves) + shift
        style.scatter(ax, np.array([scattered, values[curve.rows]]), colour)
        line = style.factor_line(number) if colour else {"color": "black", "linestyle": "-"}
        if shown.levels:
            line |= {"linestyle": "none", "marker": "_", "markersize": 24}
        ax.plot(steps + shift, unwrapped, zorder=4, label=curve.label, **line)
        if result is None:
            continue

        some = slice(None, None, 1 if is_discrete else _CURVE_POINTS // (_BAND_POINTS - 1))
        band = result.band_at(entry, curve.design[some], confidence_level, False)
        arms = np.array([*map(to_numpy, band)]) - written[some]
        look: dict[str, Any] = {"color": colour or style.ORANGE, "zorder": 3}
        if number == len(curves) - 1:
            look["label"] = f"{100 * confidence_level:g}% band"
        if shown.levels:
            low, high = unwrapped + arms
            ax.vlines(steps + shift, low, high, linewidth=12, alpha=0.4 if colour else 1, **look)
        else:
            low, high = (unwrapped + np.interp(steps, steps[some], arm) for arm in arms)
            ax.fill_between(steps, low, high, alpha=0.25 if colour else 0.5, linewidth=0, **look)
    show_column(ax.yaxis, readout, readout.names[entry])
    drawn = np.concatenate([unwrapped for _, unwrapped in heights])
    style.title(ax, note, style.leave_out_far(ax, values[None], drawn[None], "y"))
    return style.legend(ax)


def _entry_to_draw(readout: Readout, column: str | None) -> tuple[int, bool]:
    """Return the index of the response column to plot, and whether to draw a map instead.

    `readout` lists the response's columns and factors. `column` names a column or a factor, and
    None means the first factor. A factor that is a `LatLon`, `DecInc` or `Plane` is drawn whole, as
    a path on a map or an equal-area net.
    """
    product = readout.product
    if column is not None and (column in readout.names or column not in product.labels):
        return readout.find(column), False
    j = 0 if column is None else product.labels.index(column)
    is_track = isinstance(product.kinds and product.kinds[j], LatLon | DecInc | Plane)
    return readout.entries_of(j)[0], is_track


def _in_one_piece(angles: Array, turn: float) -> Array:
    """Add whole turns to angles that fill only a sector, to draw the sector unbroken.

    `turn` is the angles' period. For example, 350° and 10° become -10° and 10°.
    """
    ordered = np.sort(angles % turn)
    empty_arcs = np.diff(ordered, append=ordered[0] + turn)
    if not empty_arcs[:-1].max(initial=0) > turn / 4:
        return angles
    start = ordered[empty_arcs.argmax()] + empty_arcs.max() / 2 - turn
    return start + (angles - start) % turn


class _Curve(NamedTuple):
    """One fitted curve of a regression's plot.

    Attributes
    ----------
    label : str
    steps : array, shape=[m]
        The values of the plotted covariate at which the curve is evaluated.
    design : array, shape=[m, n_terms]
        The rows of the design matrix at those values.
    rows : array of bool
        Flags for the drawn data rows that belong to this curve.
    n_categories : int
        The number of categorical covariates that tell the curves apart.
    """

    label: str
    steps: Array
    design: Array
    rows: Array
    n_categories: int


def _curves(
    fitted: FittedCurve, rows: Rows, has: Array, k: int, steps: Array
) -> tuple[list[_Curve], str]:
    """Return the fitted curves along covariate k, and a note for the plot's title.

    There is one curve for each combination of levels of the categorical covariates that interact
    with covariate k. The note gives the values at which the other interacting covariates are held.
    `fitted` is the fitted regression, `has` indexes the data `rows` that are drawn, and `steps` are
    the values of covariate k along a curve.
    """
    terms = fitted.terms
    values = rows.filled_values()[has]
    own = terms.using(terms.covariates[k].name)
    # Find the covariates that share a term of the model with covariate k, since the curve's shape
    # depends on the values at which they are held.
    interacting = [m for m, reads in enumerate(terms.reads) if m != k and reads[own].any()]
    categories = [m for m in interacting if terms.is_category(terms.covariates[m])]
    cells = np.unique(values[:, categories], axis=0) if categories else np.empty((1, 0))
    if len(cells) > _MOST_CURVES:
        categories = []
        cells = np.empty((1, 0))

    def setting(m: int, value: float) -> str:
        one = terms.covariates[m]
        return f"{one.name}={one.levels[int(value)] if one.levels else format(value, 'g')}"

    medians = np.quantile(rows.filled_values(), 0.5, axis=0, method="lower")
    is_category = terms.is_category(terms.covariates[k])
    curves = []
    for cell in cells:
        members = np.asarray((values[:, categories] == cell).all(axis=1))
        # The model may have no prediction for a combination of levels that no row has. So if the
        # plotted covariate is categorical, a curve covers only the levels that occur in its own
        # rows.
        own_steps = np.unique(values[members, k]) if is_category else steps
        grid = np.tile(medians, (len(own_steps), 1))
        grid[:, k] = own_steps
        grid[:, categories] = cell
        design = terms.design(grid) if terms.formula else np.tile(fitted.centre, (len(grid), 1))
        design[:, own] = terms.design(grid)[:, own]
        label = ", ".join(itertools.starmap(setting, zip(categories, cell, strict=True)))
        curves.append(_Curve(label or "fit", own_steps, design, members, len(categories)))
    held = ", ".join(setting(m, medians[m]) for m in interacting if m not in categories)
    return curves, f"at {held}" if held else ""


def _draw_tracks(
    ax: Axes,
    view: View,
    rows: Array,
    tracks: list[tuple[str, Array]],
    covariate: str,
    is_discrete: bool,
) -> str:
    """Draw the rows and the fitted curves on a map or an equal-area net.

    `view` projects points of the manifold onto the plot. `tracks` holds each curve's label and its
    points on the manifold. `covariate` names what varies along the curves. If it `is_discrete`,
    they are drawn as dots. Return a note on how many far rows are not shown, or "".
    """
    ax.set(xlabel=view.labels[0], ylabel=view.labels[1])
    view.scatter(ax, rows)
    paths = [view(track) for _, track in tracks]
    for number, ((label, _), path) in enumerate(zip(tracks, paths, strict=True)):
        if view.net and not is_discrete:
            # An undirected axis that crosses the net's rim comes back on the opposite side. NaN
            # breaks the line there, so that it is not drawn across the disk.
            path[:, 1:][:, np.hypot(*np.diff(path)) > 1] = np.nan
        colour = style.factor_colour(number + 1) if len(tracks) > 1 else "black"
        ax.plot(*path, "o" if is_discrete else "-", color=colour, zorder=4, label=label)
    starts = np.array([path[:, 0] for path in paths]).T
    ax.plot(*starts, "s", color=style.RED, zorder=5, label=f"at the least {covariate}")
    view.dress(ax)
    return "" if view.net else style.leave_out_far(ax, view(rows), np.hstack(paths), "xy")


def _along(readout: Readout, entry: int, parts: list[Array]) -> tuple[Array, Array]:
    """Return one response column's values along a curve, both plain and unwrapped.

    `readout` converts points to columns' values, `entry` is the column's index, and `parts` holds
    the curve's points by factor. The plain values are in the data's own units and range. The
    unwrapped ones have no jumps of an angle's period.
    """
    written = readout.numbers(readout.product.layout.join(parts))[:, entry]
    period = readout.period(entry)
    if period is not None:
        return written, np.unwrap(written, period=period)
    return written, written
