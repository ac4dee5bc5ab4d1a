"""The rolling median: a filter for angles, poses and other points, as Tukey's is for numbers."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from geomstats.geometry.manifold import Manifold

from geomstats_prodmed._arrays import Alpha, Array, Data, Values, check_flag
from geomstats_prodmed.batch import windows
from geomstats_prodmed.batch.driver import Medians
from geomstats_prodmed.batch.result import BatchResult, names_of, result_of
from geomstats_prodmed.batch.segments import Segments
from geomstats_prodmed.geometry.product import Product
from geomstats_prodmed.inputs import parser
from geomstats_prodmed.inputs.containers import collected, index_of
from geomstats_prodmed.inputs.sample import take
from geomstats_prodmed.inputs.tables.frames import labels_of
from geomstats_prodmed.solver.fit import warn_of
from geomstats_prodmed.solver.newton import Limits
from geomstats_prodmed.weighting.rule import Rule, rule_of

#: The factors' scales are medians over at most so many windows, evenly spaced.
_SCALED_WINDOWS = 4096


def rolling_median(
    space: Manifold,
    X: Data,
    window: windows.Window,
    alpha: Alpha | str = "calibrated",
    weights: Values | None = None,
    *,
    on: Values | None = None,
    by: Values | None = None,
    center: bool = False,
    min_periods: int | None = None,
    nan_policy: str = "raise",
    n_jobs: int | None = None,
    progress: bool = False,
) -> BatchResult:
    """Return for each row the median of a window of rows, as exact as a single fit.

    Parameters
    ----------
    space : Manifold
    X : array-like, shape=[n, *space.shape], one array per factor, or a table
        In memory, and in order.
    window : int, str or timedelta
        A number of rows, or a span of time such as "3h", as in pandas.
    alpha : {"calibrated", "balanced"}, float, dict or array-like, default="calibrated"
        All windows share one set of factor weights. "calibrated" takes each factor's scale
        from the spread within the windows, so that a slow drift does not count.
    weights : array-like, shape=[n], or a column's name, optional
        A row of weight 0 counts as missing.
    on : array-like, shape=[n], or a column's name, optional
        The rows' times, for a window of time. Default: the index of `X`.
    by : array-like, shape=[n], or a column's name, optional
        Windows stay within these groups, whose rows may be interleaved.
    center : bool, default=False
        Whether a row is the middle of its window, and not its end.
    min_periods : int, optional
        A window with fewer rows gives NaN. Default: `window`, or 1 for a window of time.
    nan_policy : {"raise", "omit"}, default="raise"
        "omit" leaves incomplete rows out of all windows. They still get a median.
    n_jobs : int, optional
        Threads, as in joblib.
    progress : bool, default=False
        Show a progress bar.

    Returns
    -------
    result : BatchResult
        With `spreads`, and `factor_dists` from each row to its window's median, which is NaN for
        a missing row. Hampel's filter keeps the rows with `factor_dists <= 4.5 * spreads`.

    Examples
    --------
    >>> import geomstats_prodmed as pm
    >>> wind = {"bearing": [350, 355, 150, 5, 10]}
    >>> space = pm.table_space(heading=pm.Angle("bearing"))
    >>> result = pm.rolling_median(space, wind, 3, center=True)
    >>> print(result.to_dict()["bearing"].round())
    [ nan 355.   5.  10.  nan]
    """
    check_flag(center, "center")
    check_flag(progress, "progress")
    X, omit, product = collected(X), parser.check_policy(nan_policy), Product.of(space)
    data = parser.split(product, X, weights, labels={"by": by}, omit=omit, lazy=False)
    n_rows, index = len(data.parts[0]), index_of(X)
    codes = np.zeros(n_rows, dtype=np.intp)
    # If no row has a group, all rows are dropped, and every window is empty.
    if (groups := data.origin.labels.get("by")) and not (omit and groups.gaps.all()):
        codes = groups.numbered(None if omit else np.arange(n_rows)).codes
    order = np.argsort(codes, kind="stable")[np.count_nonzero(codes < 0) :]
    starts, stops = _bounds(X, index, window, on, center, codes, order)
    least = windows.least_rows(window, min_periods)

    found = Medians.unsolved(product, n_rows, spreads=True)
    distances = np.full((n_rows, product.n_factors), np.nan)
    if data.weights is None or data.weights.any():
        sample = parser.sample_of(product, data, narrow=True).in_memory()
        rule = rule_of(sample.product, alpha, Limits())
        # Windows are cut on all rows, and then hold those that count.
        places = np.full(n_rows, -1)
        places[sample.index] = np.arange(sample.n)
        before = np.r_[0, np.cumsum(places[order] >= 0)]
        starts, stops = before[starts], before[stops]
        found.counts[order] = stops - starts
        full = stops - starts >= least
        rows, members = order[full], places[order][places[order] >= 0]
        runs = Segments(
            sample, members, starts[full], stops[full], lambda k: f"The window of row {rows[k]}"
        )
        if len(rows):
            solved = _solve(runs, rule, n_jobs, progress)
            found.put(rows, solved)
            distances[rows] = _distances(runs, solved.points, places[rows])
    names = names_of(product, X, styles=data.origin.styles, index=index)
    return result_of(product, found, names, factor_dists=distances)


def _bounds(
    X: Data,
    index: Any,
    window: windows.Window,
    on: Values | None,
    center: bool,
    codes: Array,
    order: Array,
) -> tuple[Array, Array]:
    given = index if on is None else labels_of(X, on, "on")
    if windows.counts_rows(window):
        return windows.count_bounds(codes[order], window, center)
    return windows.time_bounds(
        codes[order], window, center, windows.read_times(given, len(codes)), order
    )


def _solve(runs: Segments, rule: Rule, n_jobs: int | None, progress: bool) -> Medians:
    """Return the windows' medians, under factor weights that all windows share."""
    product, notes = runs.sample.product, []
    factor_weights = np.ones(1)
    if product.n_factors > 1:
        # A window of one row says nothing of the spread.
        telling = np.flatnonzero(runs.sizes > 1)
        telling = telling[:: -(-len(telling) // _SCALED_WINDOWS) or 1]
        scales = functools.partial(_radial_scales, runs, telling, rule.limits)
        weighing = rule.weigh_within(runs.sample, scales, np.ones(len(telling)))
        factor_weights, notes = weighing.factor_weights, weighing.notes
    found, more = runs.solve(
        factor_weights, rule.limits, spreads=True, n_jobs=n_jobs, progress=progress
    )
    warn_of([*notes, *more])
    return found


def _distances(runs: Segments, medians: Array, own: Array) -> Array:
    """Return each window's distance from its own row of the sample, or NaN where that is -1."""
    product = runs.sample.product
    terms = zip(product.adapters, product.layout.split(medians), runs.parts, strict=True)
    distances = [adapter.dist(part, take(rows, own)) for adapter, part, rows in terms]
    return np.where(own >= 0, distances, np.nan).T


def _radial_scales(runs: Segments, chosen: Array, limits: Limits, j: int) -> Array:
    """Return the spread of some windows about their own medians in factor j alone."""
    own = Segments(
        runs.sample.factor(j),
        runs.order,
        runs.starts[chosen],
        runs.stops[chosen],
        lambda k: runs.name(chosen[k]),
    )
    own.effort = runs.effort
    return own.solve(np.ones(1), limits, spreads=True)[0].spreads[:, 0]
