"""The rolling median: a filter for angles, poses and other points, as Tukey's is for numbers."""

from __future__ import annotations

import math

import numpy as np
from geomstats.geometry.manifold import Manifold

from geomstats_prodmed._arrays import Array, Data, Values, check_flag
from geomstats_prodmed.batch.driver import Medians
from geomstats_prodmed.batch.result import BatchResult
from geomstats_prodmed.inputs.sample import MemorySample
from geomstats_prodmed.solver.fit import Weighing, warn_of
from geomstats_prodmed.solver.newton import Limits
from geomstats_prodmed.tracks import windows
from geomstats_prodmed.tracks.track import Track
from geomstats_prodmed.weighting.rule import Rule, Weighting, rule_of

#: To calibrate the factor weights, each factor's scale is estimated as the median of its spreads
#: within windows (the rows' median distances from their window's median). At most this many evenly
#: spaced windows are used for that estimate.
_SCALED_WINDOWS = 4096


def rolling_median(
    space: Manifold,
    X: Data,
    window: windows.Window,
    alpha: Weighting = "calibrated",
    weights: Values | None = None,
    *,
    on: Values | None = None,
    by: Values | None = None,
    center: bool = False,
    min_periods: int | None = None,
    degree: int = 0,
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
    window : int, float, str or timedelta
        A number of rows, or a span of time such as "3h", as in pandas. A float is a span of `on`.
    alpha : {"calibrated", "balanced", "marginal"}, estimator or weights
        All windows share one set of factor weights. "calibrated", the default, takes each
        factor's scale from the spread within the windows, so that a slow drift does not count.
        "marginal" gives each factor's own median, and weights of 1.
    weights : array-like, shape=[n], or a column's name, optional
        A row of weight 0 counts as missing.
    on : array-like, shape=[n], or a column's name, optional
        The rows' times, as dates or numbers. A span takes the index of `X` by default, and a
        number of rows takes them to be evenly spaced.
    by : array-like, shape=[n], or a column's name, optional
        Windows stay within these groups, whose rows may be interleaved.
    center : bool, default=False
        Whether a row is the middle of its window, and not its end.
    min_periods : int, optional
        A window with fewer rows gives NaN. Default: `window`, or 1 for a span. Under "marginal"
        that holds for each factor alone.
    degree : {0, 1}, default=0
        With 1, each window's median follows steady motion along a geodesic, and is read at the
        row's own time.
    nan_policy : {"raise", "omit", "partial"}, default="raise"
        "omit" leaves incomplete rows out of all windows. They still get a median. "partial" is as
        in `ProductMedian`, and gives NaN for a factor that a window lacks wholly.
    n_jobs : int, optional
        Threads, as in joblib.
    progress : bool, default=False
        Whether to show a progress bar from the start. Otherwise one appears after 3 s.

    Returns
    -------
    result : BatchResult
        With `spreads`, and `factor_dists` from each row to its window's median, which is NaN for
        a missing row. Each median has its own row's sign, turn and variant. For glitches, see
        `despike`.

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
    track = Track(space, X, window, weights, on, by, center, degree, nan_policy)
    least = windows.least_rows(window, min_periods)
    product = track.product
    rule = rule_of(product, alpha, Limits())
    found = Medians.unsolved(product, track.n_rows, spreads=True)
    sample = track.sample
    if sample is None:
        return track.result(found, track.measured(found.points))
    bounds = track.bounds(sample)
    _, starts, stops = bounds
    found.counts[track.order] = stops - starts
    full = np.flatnonzero(stops - starts >= least)
    if rule.separate:
        for j in np.flatnonzero(sample.counts):
            alone = sample.factor(j)
            own_bounds = track.bounds(alone)
            _, starts, stops = own_bounds
            full = np.flatnonzero(stops - starts >= least)
            own_rule = rule.fixed_at(np.ones(1))
            track.solve_alone(j, alone, own_bounds, full, own_rule, found, n_jobs, progress)
    elif len(full):
        weighing = _weighing(track, sample, full, stops - starts, rule)
        solved, notes = track.runs(sample, bounds, full).solve(
            rule.fixed_at(weighing.factor_weights), spreads=True, n_jobs=n_jobs, progress=progress
        )
        found.put(track.order[full], solved)
        warn_of([*weighing.notes, *notes])
    return track.result(found, track.measured(found.points))


def _weighing(
    track: Track, sample: MemorySample, full: Array, sizes: Array, rule: Rule
) -> Weighing:
    """Choose the factor weights that all windows share, from the spreads within windows.

    `track` defines the windows, and `sample` holds its rows of positive weight. `rule` is the
    method that chooses the weights, such as calibration. `full` indexes the windows that hold at
    least `min_periods` rows, and only those are used. `sizes` is the number of rows in every
    window.
    """
    if sample.product.n_factors == 1:
        return Weighing(np.ones(1))
    # A window of one row, or of two rows if steady motion is fitted (`degree=1`), has no residuals.
    # It says nothing of the spread, and is left out when the factors' scales are estimated.
    telling = full[sizes[full] > 1 + track.degree]
    telling = telling[:: math.ceil(len(telling) / _SCALED_WINDOWS) or 1]

    def radial_scales(j: int) -> Array:
        alone = sample.factor(j)
        bounds = track.bounds(alone)
        _, starts, stops = bounds
        scales = np.full(len(telling), np.nan)
        has = (stops - starts)[telling] > 1 + track.degree
        runs = track.runs(alone, bounds, telling[has])
        scales[has] = runs.solve(rule.fixed_at(np.ones(1)), spreads=True)[0].spreads[:, 0]
        return scales

    return rule.weigh_within(sample, radial_scales, np.ones(len(telling)))
