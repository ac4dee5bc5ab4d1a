"""A filter for the glitches of a track, which removes detours and never makes one.

As in Hampel's filter (Hampel, 1985; Davies and Gather, 1993), a row is suspect in a factor if it
lies many spreads from its window's median there. `detours` then decides which suspects are
glitches, and mends them. Where a highest speed is known, `reachable` decides instead.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from geomstats.geometry.manifold import Manifold

from geomstats_prodmed._arrays import Array, Data, Values, check_flag, check_number
from geomstats_prodmed.batch.driver import Medians
from geomstats_prodmed.batch.result import BatchResult
from geomstats_prodmed.inputs.containers import caution
from geomstats_prodmed.inputs.sample import MemorySample, take
from geomstats_prodmed.inputs.tables.output import Readout
from geomstats_prodmed.solver.newton import Limits
from geomstats_prodmed.tracks import detours, windows
from geomstats_prodmed.tracks.noise import noise_of
from geomstats_prodmed.tracks.reachable import unreachable
from geomstats_prodmed.tracks.series import Series, distances_between
from geomstats_prodmed.tracks.track import Bounds, Track
from geomstats_prodmed.weighting.rule import Fixed

#: The fewest rows that a window needs to tell one glitch from the other rows: for `degree=0` (no
#: motion is fitted) and for `degree=1` (steady motion is fitted).
_LEAST_ROWS = (3, 5)

#: A row is suspect if it lies many spreads (median distances of the window's rows) from its
#: window's median, and rounding alone can put a good row a whole rounding step away. So for rounded
#: data, the lower bound on a window's spread is raised by this share of the step.
_STEP_SHARE = 1 / 3

#: Consecutive glitches may have distorted the line fitted to a window if the median residual
#: exceeds this multiple of the track's noise. The window is then refitted by least median of
#: squares. The new line is kept if it makes the median residual smaller by this same factor.
_SPOILT = 2

#: The solver's settings for the windows' medians, with a loose tolerance. Those medians only pick
#: out possible glitches, or replace a row to within its noise, so they need few digits.
_ROUGH = Fixed(factor_weights=np.ones(1), limits=Limits(tol=1e-3))


def despike(
    space: Manifold,
    X: Data,
    window: windows.Window,
    *,
    threshold: float = 4.5,
    degree: int = 1,
    max_speed: float | Mapping[str | int, float] | None = None,
    on: Values | None = None,
    by: Values | None = None,
    nan_policy: str = "raise",
    n_jobs: int | None = None,
    progress: bool = False,
) -> BatchResult:
    """Find the glitches of a track, factor by factor, and mend only those.

    A glitch lies far from its window's median, is a detour between its good neighbours, and is
    reached faster than those move. It is mended on the way between them, so the track gets neither
    longer nor faster.

    Parameters
    ----------
    space : Manifold
    X : array-like, shape=[n, *space.shape], one array per factor, or a table
        In memory, and in order.
    window : int, float, str or timedelta
        As in `rolling_median`, and centred. It takes at least 5 rows, or 3 with `degree=0`, and
        finds runs of glitches that are shorter than half of it.
    threshold : float, default=4.5
        A suspect lies more than so many spreads from the median. On a normal column 4.5 spreads
        are 3 standard deviations.
    degree : {0, 1}, default=1
        With 1, steady motion does not count as spread.
    max_speed : float, or dict by factor, optional
        The highest speed that is possible, in reading units for each second, for each unit of a
        numeric `on`, or without times for each row. An index of dates counts as `on`. A row is
        then a glitch in that factor exactly if the good rows cannot reach it at that speed.
    on, by, nan_policy, n_jobs, progress
        As in `rolling_median`. A gap stays a gap, and is no glitch. Under "omit", the rest of its
        row is not judged either.

    Returns
    -------
    result : BatchResult
        `outliers`, shape=[n, n_factors], marks the glitches. The estimates are the rows
        themselves, with only those replaced. Without `max_speed`, they are the rows whose
        `factor_dists` exceed `threshold * spreads`: a suspect that is cleared gets a spread that
        just covers it.

    Examples
    --------
    >>> import geomstats_prodmed as pm
    >>> wind = {"bearing": [330, 340, 350, 150, 10, 20, 30]}
    >>> result = pm.despike(pm.table_space(heading=pm.Angle("bearing")), wind, 5)
    >>> print(result.to_dict()["bearing"].round(), result.outliers.sum())
    [330. 340. 350.   0.  10.  20.  30.] 1
    """
    check_number(threshold, "threshold", 0, np.inf)
    check_flag(progress, "progress")
    is_timed = max_speed is not None
    track = Track(space, X, window, None, on, by, True, degree, nan_policy, is_timed)
    speeds = _highest_speeds(track, max_speed)
    least = _LEAST_ROWS[degree]
    if windows.counts_rows(window) and window < least:  # type: ignore[operator]
        raise ValueError(
            f"A window of {window} rows cannot tell a glitch from its neighbours. With "
            f"degree={degree}, pass at least {least}."
        )

    product = track.product
    found = Medians.unsolved(product, track.n_rows, spreads=True)
    distances = np.full((track.n_rows, product.n_factors), np.nan)
    outliers = np.zeros(distances.shape, dtype=bool)
    n_unjudged = np.zeros(product.n_factors, dtype=int)
    for j in np.flatnonzero(track.sample.counts) if track.sample else ():
        factor = _Factor(track, j, window)
        factor.fit_windows(found, n_jobs, progress)
        distances[factor.rows, j] = factor.distances
        if j in speeds:
            is_glitch = unreachable(factor.series, speeds[j])
        else:
            is_glitch = factor.glitches(threshold)
            n_unjudged[j] = np.count_nonzero(~factor.is_judged)
        if j not in speeds and not (factor.is_judged.any() or windows.counts_rows(window)):
            caution(
                f"No window of {window!r} holds {least} rows of {product.names[j]}, so none "
                "of them was judged. Pass a longer one."
            )
        found.spreads[factor.rows, j] = factor.spreads
        outliers[factor.rows, j] = is_glitch
        if is_glitch.any():
            medians = None if j in speeds else factor.medians
            points = detours.mended(factor.series, is_glitch, medians, factor.noise)
            product.layout.split(found.points)[j][factor.rows[is_glitch]] = points
    return track.result(found, distances, outliers, n_unjudged.tolist())


def _highest_speeds(
    track: Track, max_speed: float | Mapping[str | int, float] | None
) -> dict[int, float]:
    """Validate `max_speed`, and return a dict of speed limits by factor index.

    `track` is the parsed time series. The limits are converted from the user's units to Riemannian
    distance per unit of `track.ticks`, the rows' times as plain numbers.
    """
    product = track.product
    if max_speed is None:
        return {}
    if isinstance(max_speed, Mapping):
        given = {product.index(key): speed for key, speed in max_speed.items()}
    else:
        given = dict.fromkeys(range(product.n_factors), max_speed)
    units = Readout(product, track.data.origin.styles).units
    for speed in given.values():
        check_number(speed, "max_speed", 0, np.inf)
    return {j: speed / units[j] * track.tick for j, speed in given.items()}


class _Factor:
    """One factor of a time series, with the median and spread of each row's window.

    Its arrays cover the rows that have the factor, in the order of time. A group is one of the
    separate series that `by` defines.

    Attributes
    ----------
    rows : array of int
        The rows' positions in the input.
    is_judged : array of bool
        Whether a row's window holds enough rows to detect a glitch. If not, the row's median,
        distance and spread are NaN.
    medians : array, shape=[n, *shape]
    distances : array
        From each row to its window's median.
    spreads : array
        The median distance of a window's rows from its median, but at least `floors`.
    noise : array
        The median distance by which white noise displaces a row, in each row's group.
    floors : array
        The lower bound on the spread of the windows in each row's group.
    """

    def __init__(self, track: Track, j: int, window: windows.Window) -> None:
        assert track.sample is not None
        self.track = track
        self.j = j
        self.sample: MemorySample = track.sample.factor(j)
        places, starts, stops = track.bounds(self.sample)
        present = np.flatnonzero(places >= 0)
        self.present = present
        self.rows = track.order[present]
        points = take(self.sample.parts[0], places[present])
        (adapter,) = self.sample.product.adapters
        self.series = Series(adapter, points, track.ticks[present], track.codes[present])
        if windows.counts_rows(window):
            # At the ends of a track and beside gaps, a window of a fixed number of rows would hold
            # too few. It is shifted or widened until it is full, so that glitches there can be
            # detected too.
            length = int(window)  # type: ignore[arg-type]
            centred = np.arange(len(present)) + 1 + (length - 1) // 2
            full = np.maximum(centred, self.series.firsts + length)
            stops[present] = np.minimum(full, self.series.stops)
            starts[present] = np.maximum(stops[present] - length, self.series.firsts)
        self.bounds: Bounds = places, starts, stops
        self.is_judged = (stops - starts)[present] >= _LEAST_ROWS[track.degree]

    def fit_windows(self, found: Medians, n_jobs: int | None, progress: bool) -> None:
        """Find the windows' medians and spreads, and write them and their sizes to `found`."""
        track = self.track
        series = self.series
        _, starts, stops = self.bounds
        judged = self.present[self.is_judged]
        track.solve_alone(self.j, self.sample, self.bounds, judged, _ROUGH, found, n_jobs, progress)
        found.counts[track.order] = np.maximum(found.counts[track.order], stops - starts)
        self.medians = track.product.layout.split(found.points)[self.j][self.rows]
        self.spreads = found.spreads[self.rows, self.j]

        self.noise = np.zeros(len(self.rows))
        steps = np.zeros(len(self.rows))
        judged_groups = [group for group in series.groups if self.is_judged[group].any()]
        for group in judged_groups:
            noise = noise_of(series.adapter, series.rows[group], series.times[group])
            self.noise[group] = noise.spread
            steps[group] = noise.step
        if track.degree:
            self._refit_spoilt_windows(self.noise + _STEP_SHARE * steps)
        self.floors = _STEP_SHARE * steps
        for group in judged_groups:
            self.floors[group] += np.maximum(np.nanmedian(self.spreads[group]), self.noise[group])
        self.spreads = np.maximum(self.spreads, self.floors)

        self.distances = np.full(len(self.rows), np.nan)
        self.distances[self.is_judged] = distances_between(
            series.adapter, self.medians[self.is_judged], series.rows[self.is_judged]
        )

    def _refit_spoilt_windows(self, noise: Array) -> None:
        """Refit the windows whose fitted line of motion may be distorted by a run of glitches.

        The new line is fitted by least median of squares. `noise` gives for each row the median
        residual that white noise and rounding would explain. A window's median and spread are
        replaced only if the new line fits much better.
        """
        series = self.series
        wide = np.flatnonzero(self.spreads > _SPOILT * noise)
        if not len(wide):
            return
        # Large residuals from a window's line may come from a bend in the track or from glitches.
        # Only glitches also make the distance between consecutive rows change suddenly, so only the
        # windows with such a change are refitted.
        changes = np.abs(np.diff(series.step_lengths))
        starts, stops = (edges[self.present[wide]] for edges in self.bounds[1:])
        edges = np.column_stack([starts, stops - 2]).ravel()
        largest_changes = np.maximum.reduceat(np.r_[changes, 0], edges)[::2]
        spoilt = wide[largest_changes > self.spreads[wide] + _SPOILT * noise[wide]]
        if not len(spoilt):
            return
        runs = self.track.runs(self.sample, self.bounds, self.present[spoilt], resistant=True)
        refits = runs.solve(_ROUGH, spreads=True)[0]
        is_better = _SPOILT * refits.spreads[:, 0] < self.spreads[spoilt]
        self.medians[spoilt[is_better]] = refits.points[is_better]
        self.spreads[spoilt[is_better]] = refits.spreads[is_better, 0]

    def glitches(self, threshold: float) -> Array:
        """Flag the glitches. Each suspect that is cleared gets a spread that just covers it."""
        is_suspect = self.distances > threshold * self.spreads
        is_glitch = detours.glitches(self.series, is_suspect, self.medians, threshold * self.floors)
        is_cleared = is_suspect & ~is_glitch
        self.spreads[is_cleared] = np.nextafter(self.distances[is_cleared] / threshold, np.inf)
        return is_glitch
