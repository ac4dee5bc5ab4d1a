"""Hampel's filter (Hampel, 1985; Davies and Gather, 1993) for tracks of points.

A row is a glitch in a factor if it lies many spreads from its window's median there. A short
window's spread is noisy, and on rounded rows often 0, so it has a floor from the whole track.
"""

from __future__ import annotations

import itertools
import math

import numpy as np
from geomstats.geometry.manifold import Manifold

from geomstats_prodmed._arrays import Array, Data, Values, check_flag, check_number
from geomstats_prodmed.batch.driver import Medians
from geomstats_prodmed.batch.result import BatchResult
from geomstats_prodmed.factors.base import Adapter
from geomstats_prodmed.inputs.containers import caution
from geomstats_prodmed.tracks import windows
from geomstats_prodmed.tracks.track import Track

#: By degree, the fewest rows among which one glitch can be told from the others.
_LEAST_ROWS = (3, 5)
#: A track's noise and step of rounding are read off at most so many of its rows.
_MOST_ROWS = 8192
#: White noise puts a row this many times as far from its neighbours' midpoint as from the truth.
_BEND = math.sqrt(1.5)
#: The error of a window's median adds about so many variances of the noise, over its rows.
_FIT_VARIANCES = 3
#: Rounding puts a row up to a step from the median, so this share of a step adds to the floor.
_STEP_SHARE = 1 / 3
#: The least move is a step of rounding if so many rows show it, to this share. A run of glitches
#: shows in 4.
_RECURRING, _SAME = 5, 1e-3
#: A track jitters on a grid if this share of its bends are equal to within the second number. The
#: grid's step is at most the third number times its short lasting moves.
_ALIKE, _NEAR, _LONGER = 0.2, 0.1, 1.5
#: Distances below so many roundings of a row, or this share of its move, are only arithmetic.
#: The share allows for rows that were once stored in single precision.
_ROUNDINGS, _MOVE_SHARE = 64, 1e-4


def despike(
    space: Manifold,
    X: Data,
    window: windows.Window,
    *,
    threshold: float = 4.5,
    degree: int = 1,
    on: Values | None = None,
    by: Values | None = None,
    nan_policy: str = "raise",
    n_jobs: int | None = None,
    progress: bool = False,
) -> BatchResult:
    """Find the glitches of a track, factor by factor, and replace them by their windows' medians.

    Parameters
    ----------
    space : Manifold
    X : array-like, shape=[n, *space.shape], one array per factor, or a table
        In memory, and in order.
    window : int, float, str or timedelta
        As in `rolling_median`, and centred. It takes at least 5 rows, or 3 with `degree=0`, and
        finds runs of glitches up to a quarter of its length, or half.
    threshold : float, default=4.5
        A glitch lies more than so many spreads from the median. On a normal column 4.5 spreads
        are 3 standard deviations.
    degree : {0, 1}, default=1
        With 1, steady motion does not count as spread.
    on, by, nan_policy, n_jobs, progress
        As in `rolling_median`. A gap stays a gap, and is no glitch. Under "omit", the rest of its
        row is not judged either.

    Returns
    -------
    result : BatchResult
        `outliers`, shape=[n, n_factors], marks the glitches: the rows whose `factor_dists` exceed
        `threshold * spreads`. The estimates are the rows themselves, with only those replaced.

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
    track = Track(space, X, window, None, on, by, True, degree, nan_policy)
    least, sample = _LEAST_ROWS[degree], track.sample
    if windows.counts_rows(window) and window < least:  # type: ignore[operator]
        raise ValueError(
            f"A window of {window} rows cannot tell a glitch from its neighbours. With "
            f"degree={degree}, pass at least {least}."
        )
    found = Medians.unsolved(track.product, track.n_rows, spreads=True)
    for j in np.flatnonzero(sample.counts) if sample else ():
        places, starts, stops = track.bounds(alone := sample.factor(j))  # type: ignore[union-attr]
        own = np.flatnonzero(places >= 0)
        if windows.counts_rows(window):
            # At the ends and beside gaps, a window reaches as far as it must.
            first, last = windows.group_edges(track.codes[own])
            short = np.maximum(least - (stops - starts)[own], 0)
            stops[own] = np.minimum(np.maximum(stops[own] + short // 2, first + least), last)
            starts[own] = np.maximum(np.minimum(starts[own], stops[own] - least), first)
        judged, sizes = own[(stops - starts)[own] >= least], stops - starts
        if not len(judged) and not windows.counts_rows(window):
            caution(
                f"No window of {window!r} holds {least} rows of {track.product.names[j]}, so none "
                "of them was judged. Pass a longer one."
            )
        track.solve_alone(j, alone, (places, starts, stops), judged, found, n_jobs, progress)
        found.counts[track.order] = np.maximum(found.counts[track.order], sizes)
        rows, (adapter,) = alone.parts[0], alone.product.adapters
        edges = np.flatnonzero(np.diff(track.codes[judged], prepend=-1, append=-1))
        for group in (judged[a:b] for a, b in itertools.pairwise(edges)):
            spreads = found.spreads[track.order[group], j]
            noise, step = _noise(adapter, rows[places[group]], track.ticks[group])
            noises = noise * np.sqrt(1 + _FIT_VARIANCES / sizes[group])
            floor = np.maximum(np.median(spreads), noises) + _STEP_SHARE * step
            found.spreads[track.order[group], j] = np.maximum(spreads, floor)
    distances = track.measured(found.points)
    return track.result(found, distances, distances > threshold * found.spreads)


def _noise(adapter: Adapter, rows: Array, times: Array) -> tuple[float, float]:
    """Return the spread of a track's white noise, and the step to which its rows are rounded."""
    middle = np.arange(1, len(rows) - 1)[:: -(-len(rows) // _MOST_ROWS)]
    if not len(middle := middle[~adapter.on_edge(rows[middle])]):
        return 0.0, 0.0
    with np.errstate(all="ignore"):
        near = [rows[np.minimum(middle + k, len(rows) - 1)] for k in (-1, 1, 2)]
        back, ahead, beyond = adapter.logs(rows[middle], near)
    before, after = ((times[middle + k] - times[middle + k - 1]).astype(float) for k in (0, 1))
    shares = np.divide(
        before, before + after, out=np.full(len(middle), 0.5), where=before + after > 0
    )
    bends = np.linalg.norm((1 - shares[:, None]) * back + shares[:, None] * ahead, axis=1)
    # One glitch spoils three bends, which in a short track is most, or all.
    if len(rows) == 5 and bends.argmax() == 1:
        return _noise(adapter, np.delete(rows, 2, axis=0), np.delete(times, 2))
    others = np.abs(middle - middle[bends.argmax()]) > 1
    bends = bends[others] if len(bends) > 3 else bends.min(keepdims=True)
    moves, earlier = np.linalg.norm([ahead, back], axis=2)
    typical = middle[
        np.argsort(np.abs(rows[middle]).reshape(len(middle), -1).max(axis=1))[len(middle) // 2]
    ]
    arithmetic = _ROUNDINGS * adapter.frame(rows[typical]).resolution + _MOVE_SHARE * np.median(
        moves
    )
    changes = np.array([moves, np.abs(moves - earlier)])
    step = changes[changes > arithmetic].min(initial=np.inf)
    recurs = (np.abs(changes / step - 1) < _SAME).any(axis=0).sum() >= _RECURRING
    divides = np.median(np.abs(moves / step - np.round(moves / step))) < _SAME
    noise = float(max(np.median(bends) / _BEND, arithmetic))
    exact = float(step) if recurs and divides else 0.0
    if noise > arithmetic:
        return noise, exact
    # A move that the next row does not undo is real, and no step of the grid is much longer.
    lasting = np.linalg.norm([ahead, beyond, ahead - back], axis=2).min(axis=0)
    lasting = lasting[lasting > arithmetic]
    longest = _LONGER * np.quantile(lasting, 0.25, method="lower") if len(lasting) else np.inf
    return noise, max(exact, min(_jitter(bends[bends > arithmetic]), longest))


def _jitter(bends: Array) -> float:
    """Return the step of a grid that is uneven, converted or in several coordinates, or else 0.

    A track that rests on such a grid still bends by about half a step at each jitter.
    """
    if len(bends) < 3 * _RECURRING:
        return 0.0
    small = np.quantile(bends, 0.25, method="lower")
    recurs = np.mean(np.abs(bends / small - 1) < _NEAR) >= _ALIKE
    return 2 * float(np.median(bends[bends < 3 * small])) if recurs else 0.0
