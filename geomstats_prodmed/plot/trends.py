"""The plot of a regression."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from geomstats_prodmed._arrays import Array, Data, to_numpy
from geomstats_prodmed.inputs.tables.columns import DecInc, LatLon
from geomstats_prodmed.inputs.tables.output import Readout
from geomstats_prodmed.inputs.tables.values import DAY, angle_style
from geomstats_prodmed.plot import _style as style
from geomstats_prodmed.plot._ticks import show_column, show_dates, show_turns
from geomstats_prodmed.plot._views import View
from geomstats_prodmed.regression.estimator import MedianRegression
from geomstats_prodmed.regression.results import RegressionInference

#: Points along the curve, and along the band, each of which costs two fits.
_CURVE_POINTS, _BAND_POINTS = 201, 21
#: A row is far if it lies beyond these quantiles and the curve by so many times their span.
_BULK, _FAR = 0.05, 1.0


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

    Other covariates are held at `center_`, or under a formula at their medians.
    The rows are moved by what those explain. An angle runs on through its turns. A place is a map
    with the fitted track, and `DecInc` a net, unless one of its columns is named. Far rows are left
    outside the axes, and the title counts them.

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
    fitted, readout = model.fitted_curve(), model.readout()
    if result is not None and not (
        isinstance(result, RegressionInference)
        and np.array_equal(result.source.fitted.curve.slopes, fitted.curve.slopes)
    ):
        raise ValueError("result must be what infer or bootstrap returned for this very fit.")
    terms = fitted.terms
    names = [one.name for one in terms.covariates]
    if (covariate := covariate or next(iter(names), "")) not in names:
        raise ValueError(f"covariate must be one of the model's, {names}, not {covariate!r}.")
    j = 0 if column is None else product.labels.index(column) if column in product.labels else None
    j = None if column in readout.names else j
    is_track = j is not None and isinstance(product.kinds and product.kinds[j], LatLon | DecInc)
    entry = readout.find(column or "") if j is None else readout.entries_of(j)[0]
    k = names.index(covariate)
    j, rows, shown = readout.owner(entry), fitted.read(X, y, None), terms.covariates[k]
    has = rows.sample.having(j)
    places = rows.values[has, k]
    if turn := shown.angle and not isinstance(shown.period, str) and shown.angle.turn:
        # A sector of angles is drawn in one piece, even if it lies across the cut.
        gaps = np.diff(ordered := np.sort(places % turn), append=ordered[0] + turn)
        start = ordered[gaps.argmax()] + gaps.max() / 2 - turn
        places = start + (places - start) % turn if gaps[:-1].max(initial=0) > turn / 4 else places
    is_discrete = terms.is_category(shown)
    steps = (
        np.unique(places) if is_discrete else np.linspace(places.min(), places.max(), _CURVE_POINTS)
    )
    # The other covariates stay at their means, or under a formula at their medians.
    grid = np.tile(np.quantile(rows.values, 0.5, axis=0, method="lower"), (len(steps), 1))
    grid[:, k], own = steps, terms.using(covariate)
    design = terms.design(grid) if terms.formula else np.tile(fitted.centre, (len(steps), 1))
    design[:, own] = terms.design(grid)[:, own]
    # Under an interaction, the curve differs with where the other covariates are held.
    held = ", ".join(
        f"{one.name}={one.levels[int(value)] if one.levels else format(value, 'g')}"
        for one, value, reads in zip(terms.covariates, grid[0], terms.reads, strict=True)
        if one is not shown and reads[own].any()
    )
    note = f"at {held}" * bool(held)
    if is_track:
        track, ax = fitted.at(design)[j], style.axes(ax, "", "")
        view = View.of(readout, j, track[len(track) // 2], track, "spread")
        ax.set(xlabel=view.labels[0], ylabel=view.labels[1])
        points, path = view(rows.sample.parts[j][has]), view(track)
        view.scatter(ax, rows.sample.parts[j][has])
        if view.net:
            # An axis that passes the rim comes back on the other side.
            path[:, 1:][:, np.hypot(*np.diff(path)) > (np.inf if is_discrete else 1)] = np.nan
        ax.plot(*path, "o" if is_discrete else "-", color="black", zorder=4, label="fit")
        ax.plot(*path[:, 0], "s", color=style.RED, zorder=5, label=f"at the least {covariate}")
        view.dress(ax)
        style.title(ax, note, view.note if view.net else _leave_out_far(ax, points, path, "xy"))
        return style.legend(ax)
    written, curve = _along(readout, entry, fitted.at(design))

    expected = fitted.at(rows.design[has])[j]
    points = product.adapters[j].like(rows.sample.parts[j][has], expected)
    residuals = readout.differences(j, points, expected)[readout.place(entry)]
    values = np.interp(places, steps, curve) + residuals
    adjusted = ", allowing for the other covariates" * (len(names) > 1)
    unit = ", days" * (shown.style.get("type") == "duration" or shown.period == "year")
    if shown.period == "day":
        places, steps, unit = places / 3600, steps / 3600, ", hours"
    ax = style.axes(ax, covariate + unit, style.column_label(readout, entry) + adjusted)
    if shown.style.get("type") == "date" and not shown.angle:
        places, steps = places * DAY, steps * DAY
        show_dates(ax.xaxis, shown.style)
    elif turn:
        show_turns(ax.xaxis, turn, angle_style(rows.values[has, k], turn))
    elif (places == places.round()).all():
        ax.locator_params("x", integer=True)
    if shown.levels is not None:
        places = places + 0.4 * (np.arange(len(places)) * (5**0.5 - 1) / 2 % 1 - 0.5)
        ax.set_xticks(steps, [style.wrapped(level, 12) for level in shown.levels], parse_math=False)
    style.scatter(ax, np.array([places, values]))
    ax.plot(steps, curve, "_" if shown.levels else "-", color="black", ms=24, zorder=4, label="fit")
    if result is not None:
        some = slice(None, None, 1 if is_discrete else _CURVE_POINTS // (_BAND_POINTS - 1))
        ends = np.array(
            [*map(to_numpy, result.band_at(entry, design[some], confidence_level, False))]
        )
        ends = ends + (curve - written)[some]
        look: dict[str, Any] = {
            "color": style.ORANGE,
            "zorder": 3,
            "label": f"{100 * confidence_level:g}% band",
        }
        if shown.levels:
            ax.vlines(steps, ends[0], ends[1], linewidth=12, **look)
        else:
            arms = [np.interp(steps, steps[some], end - curve[some]) for end in ends]
            ax.fill_between(steps, curve + arms[0], curve + arms[1], alpha=0.5, linewidth=0, **look)
    show_column(ax.yaxis, readout, readout.names[entry])
    style.title(ax, note, _leave_out_far(ax, values[None], curve[None], "y"))
    return style.legend(ax)


def _leave_out_far(ax: Axes, points: Array, curve: Array, names: str) -> str:
    """Keep a few wild rows from setting the scale of the named axes, and say how many they are."""
    low, high = np.quantile(points, [_BULK, 1 - _BULK], axis=1, method="nearest")
    low, high = np.minimum(low, curve.min(axis=1)), np.maximum(high, curve.max(axis=1))
    reach = _FAR * (high - low).max()
    if reach and (far := ((low - reach > points.T) | (high + reach < points.T)).any(axis=1)).any():
        for name, own in zip(names, np.hstack([points[:, ~far], curve]), strict=True):
            ax.set(**{f"{name}lim": (own.min() - reach / 10, own.max() + reach / 10)})
        ax.set_adjustable("box")
        return f"far rows not shown: {far.sum()}"
    return ""


def _along(readout: Readout, entry: int, parts: list[Array]) -> tuple[Array, Array]:
    """Return an entry of some points as it is written, and without its jumps."""
    written = readout.numbers(readout.product.layout.join(parts))[:, entry]
    if (period := readout.period(entry)) is not None:
        return written, np.unwrap(written, period=period)
    return written, written
