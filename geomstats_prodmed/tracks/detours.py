"""Which suspects of a track are glitches, and what takes their place.

A window can suspect a good row: at a sharp turn, at a stop, or beside a pause. So a suspect is a
glitch only if it is both of these:

- A *detour*. It lies off the geodesic segment between its nearest unsuspected neighbours.
- A *jump*. Its run of suspects has a step that is faster than the neighbouring rows move.

A glitch is mended on the segment between the nearest good rows, at steady speed. By the triangle
inequality, that makes the track neither longer nor faster.

The segments are drawn in the tangent space at the window's median. So an angle that turns by more
than half a turn between the two neighbours still goes the right way round.
"""

import numpy as np

from geomstats_prodmed._arrays import TINY, Array
from geomstats_prodmed.tracks.series import Series, distances_between, with_tangent_spaces

#: A suspected glitch is confirmed only if it moves faster than the track does nearby. The nearby
#: speed is the highest over this many steps before it and as many after it. Only steps between
#: consecutive unsuspected rows count.
_NEIGHBOURING_STEPS = 2

#: A suspected glitch at an end of a track has a good neighbour on only one side, so it cannot be
#: seen to leave the path and return. It must instead be reached this many times as fast as the
#: track's usual top speed, which is a high quantile of its speeds.
_END_JUMP = 3

#: The quantile of a track's speeds that counts as its usual top speed.
_NEARLY_ALL = 0.95

#: A path counts as straight if the distance between its ends is at least this share of its length.
_STRAIGHT = 0.8

#: A glitch is replaced by its window's median, and not by interpolation between its neighbours, if
#: the two points differ by at most this multiple of the track's noise. The median is then as good,
#: and averages the noise of more rows.
_WITHIN_NOISE = 2


def glitches(series: Series, is_suspect: Array, medians: Array, allowances: Array) -> Array:
    """Flag the suspects that are a detour and a jump.

    Parameters
    ----------
    series : Series
    is_suspect : array of bool, shape=[n]
    medians : array, shape=[n, *shape]
        Of each row's window.
    allowances : array, shape=[n]
        The distance from its true place that noise can give a row.
    """
    is_glitch = np.zeros_like(is_suspect)
    suspects = np.flatnonzero(is_suspect)
    if not len(suspects):
        return is_glitch
    before, after = series.neighbours(is_suspect)
    is_inside = (before >= 0) & (after >= 0)
    previous = np.maximum(suspects - 1, series.firsts[suspects])
    following = np.minimum(suspects + 1, series.stops[suspects] - 1)
    # A suspected glitch is compared with the segment between its nearest unsuspected rows. At an
    # end of the track there is only one such row, which then serves as both ends of the segment.
    ends = [np.where(before >= 0, before, after), np.where(after >= 0, after, before)]
    stacks = [series.rows[rows] for rows in (suspects, *ends, previous, following)]
    own, start, end, *adjacent = series.adapter.logs(medians[suspects], stacks)

    is_good_step = series.is_step & ~is_suspect[:-1] & ~is_suspect[1:]
    usual_speeds = _neighbouring_speeds(series, is_good_step, suspects)
    offsets = _distances_from_segments(own, start, end)
    offsets -= ~is_inside * usual_speeds * series.durations(suspects, ends[0])
    is_detour = offsets > allowances[suspects]

    step_speeds = [
        np.linalg.norm(logs - own, axis=1) / series.durations(suspects, rows)
        for rows, logs in zip((previous, following), adjacent, strict=True)
    ]
    runs = _run_numbers(series, suspects)
    is_jump = np.bincount(runs, np.maximum(*step_speeds) > usual_speeds)[runs] > 0
    for run in np.unique(runs[~is_inside & (ends[0] >= 0)]):
        members = slice(*np.searchsorted(runs, [run, run + 1]))
        neighbour = ends[0][members][0]
        is_jump[members] = _beyond_jump(series, suspects[members], neighbour, is_good_step)

    is_glitch[suspects] = is_detour & is_jump & (ends[0] >= 0)
    return is_glitch


def _beyond_jump(series: Series, run: Array, neighbour: int, is_good_step: Array) -> Array:
    """Flag the suspected rows at an end of a track that a jump cuts off from the rest.

    A jump is a step between consecutive rows that is much faster than the track's usual top speed.
    `series` holds one factor's points and their times. `run` indexes the consecutive rows suspected
    of being glitches, and `neighbour` is the unsuspected row next to them. `is_good_step` flags the
    steps between unsuspected rows, which give that usual speed.

    The suspected rows may instead be real, fast motion at the start or end of the track. So if
    their path is straight, their own speed counts as usual too, up to a high quantile of all the
    track's speeds.
    """
    steps = slice(series.firsts[neighbour], series.stops[neighbour] - 1)
    speeds = series.speeds[steps]
    good_speeds = speeds[is_good_step[steps]]
    usual = np.quantile(good_speeds, _NEARLY_ALL) if len(good_speeds) else 0.0

    outwards = np.r_[neighbour, run if run[0] > neighbour else run[::-1]]
    outward_steps = np.minimum(outwards[:-1], outwards[1:])
    own_speeds = series.speeds[outward_steps]
    jump = int(np.argmax(own_speeds > _END_JUMP * usual))
    way = series.step_lengths[outward_steps[jump:]].sum()
    if series.distances(outwards[[jump]], outwards[[-1]])[0] >= _STRAIGHT * way:
        plausible = np.quantile(speeds, _NEARLY_ALL, method="lower")
        usual = max(usual, min(own_speeds[jump + 1 :].max(initial=0), plausible))
    return np.isin(run, outwards[jump + 1 :]) & (own_speeds[jump] > _END_JUMP * usual)


def _run_numbers(series: Series, rows: Array) -> Array:
    """Label the sorted indices `rows` by their run of consecutive indices: 0, 1, 2, etc.

    `series` can hold several tracks, one for each group of `by`. A run also ends where one track
    ends and the next begins.
    """
    is_new = (np.diff(rows) > 1) | (np.diff(series.codes[rows]) != 0)
    return np.r_[0, np.cumsum(is_new)]


def _distances_from_segments(points: Array, starts: Array, ends: Array) -> Array:
    """Return each point's distance from its line segment, from `starts` to `ends`.

    All arguments have shape=[m, width].
    """
    along = ends - starts
    squares = np.einsum("mi,mi->m", along, along)
    shares = np.einsum("mi,mi->m", points - starts, along) / np.maximum(squares, TINY)
    return np.linalg.norm(points - starts - np.clip(shares, 0, 1)[:, None] * along, axis=1)


def _neighbouring_speeds(series: Series, is_good_step: Array, rows: Array) -> Array:
    """Return for each of `rows` the track's highest speed just before and after it.

    `series` holds one factor's points and their times. `is_good_step` flags the steps between
    consecutive rows of which neither is a suspected glitch. Only the nearest few of those count,
    within the row's own track. Without any such step the speed is 0.
    """
    good_steps = np.flatnonzero(is_good_step)
    if not len(good_steps):
        return np.zeros(len(rows))
    offsets = np.arange(-_NEIGHBOURING_STEPS, _NEIGHBOURING_STEPS)
    places = np.searchsorted(good_steps, rows)[:, None] + offsets
    steps = good_steps[np.clip(places, 0, len(good_steps) - 1)]
    in_group = series.codes[steps] == series.codes[rows, None]
    return (series.speeds[steps] * in_group).max(axis=1)


def mended(series: Series, is_glitch: Array, medians: Array | None, noise: Array) -> Array:
    """Return the points that replace the glitches, shape=[n_glitches, *shape].

    Parameters
    ----------
    series : Series
    is_glitch : array of bool, shape=[n]
        Every group must have a row that is none.
    medians : array, shape=[n, *shape], or None
        Of each row's window. Without them, a glitch at an end becomes the nearest good row.
    noise : array, shape=[n]
        The spread of the track's white noise.
    """
    adapter = series.adapter
    rows = np.flatnonzero(is_glitch)
    before, after = series.neighbours(is_glitch)
    # A glitch is replaced by interpolating between the good rows before and after it. At an end of
    # the track one of those is missing. An estimate of the track's true first or last point takes
    # its place.
    anchors = np.where(before >= 0, before, after)
    outermost = np.where(before >= 0, series.stops[rows] - 1, series.firsts[rows])
    is_inside = (before >= 0) & (after >= 0)
    targets = np.where(is_inside, after, outermost)
    starts = series.rows[anchors]
    ends = series.rows[np.where(is_inside, after, anchors)]
    if medians is None:
        bases = with_tangent_spaces(adapter, starts, ends)
    else:
        bases = medians[rows]
        continued = _continued(series, is_glitch, medians, rows, anchors, targets)
        ends[~is_inside] = continued[~is_inside]

    elapsed = np.abs(series.times[rows] - series.times[anchors]).astype(float)
    whole = np.abs(series.times[targets] - series.times[anchors]).astype(float)
    by_place = np.abs(rows - anchors) / np.abs(targets - anchors)
    shares = np.divide(elapsed, whole, out=by_place, where=whole > 0)[:, None]
    start, end = adapter.logs(bases, [starts, ends])
    steps = (1 - shares) * start + shares * end
    points = adapter.exp(bases, steps)
    if medians is None:
        return points

    runs = _run_numbers(series, rows)
    is_far = np.linalg.norm(steps, axis=1) > _WITHIN_NOISE * noise[rows]
    fastest_before = _fastest_steps(series, rows, runs, series.rows[rows])
    is_faster = _fastest_steps(series, rows, runs, bases) > fastest_before
    takes_median = ((np.bincount(runs, is_far) == 0) & ~is_faster)[runs]
    points[takes_median] = bases[takes_median]
    return points


def _continued(
    series: Series, is_glitch: Array, medians: Array, rows: Array, anchors: Array, targets: Array
) -> Array:
    """Estimate a track's true first or last point, for replacing the glitches at that end.

    `series` holds one factor's points and their times. `is_glitch` flags its glitches, and the
    other rows are good. For each glitch in `rows`, `anchors` indexes the nearest good row, and
    `targets` the track's first or last row. The estimate is the median of that end row's window,
    from `medians`. If the track could not get there from the good row at the speed of the nearby
    good rows, the estimate is moved towards the good row until it could.
    """
    # If the window of the track's first or last row held too few rows, it has no median. The median
    # of the glitch's own window is then used.
    aims = np.where(np.isnan(medians[targets]), medians[rows], medians[targets])
    is_good_step = series.is_step & ~is_glitch[:-1] & ~is_glitch[1:]
    allowed_lengths = _neighbouring_speeds(series, is_good_step, rows) * series.durations(
        anchors, targets
    )
    back = series.adapter.log(aims, series.rows[anchors])
    lengths = np.linalg.norm(back, axis=1)
    excess = np.maximum(lengths - allowed_lengths, 0) / np.maximum(lengths, TINY)
    return series.adapter.exp(aims, excess[:, None] * back)


def _fastest_steps(series: Series, rows: Array, runs: Array, points: Array) -> Array:
    """Return the highest speed around each run of glitches, if `points` replaced its rows.

    `series` holds one factor's points and their times. `rows` indexes the glitches, and `runs`
    numbers the run of consecutive rows that each is in. The steps into, within and out of a run all
    count.
    """
    fastest = np.zeros(runs[-1] + 1)
    for lag in (-1, 1):
        adjacent = np.clip(rows + lag, series.firsts[rows], series.stops[rows] - 1)
        others = series.rows[adjacent]
        in_run = np.isin(adjacent, rows)
        others[in_run] = points[np.searchsorted(rows, adjacent[in_run])]
        lengths = distances_between(series.adapter, points, others)
        np.maximum.at(fastest, runs, lengths / series.durations(rows, adjacent))
    return fastest
