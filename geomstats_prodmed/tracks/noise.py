"""Estimates the noise of a whole track, which bounds the spreads of its windows from below.

A short window's spread is noisy, and on rounded rows it is often 0. So the track as a whole
gives two lengths: the spread of its white noise, and the step to which its rows were rounded.

Both come from the rows' *second differences*: the distance of a row from the point between its
two neighbours at which steady motion would put it.
"""

import math
from typing import NamedTuple

import numpy as np

from geomstats_prodmed._arrays import Array
from geomstats_prodmed.factors.base import Adapter

#: A track's noise is estimated from at most this many evenly spaced rows.
_MOST_ROWS = 8192

#: Under white noise, a row is typically this many times as far from the midpoint of its two
#: neighbours as from its own noise-free position.
_SECOND_DIFFERENCE_GAIN = math.sqrt(1.5)

#: When a track's noise is estimated, a distance below this many times a typical row's
#: floating-point error is put down to arithmetic, and not to the data.
_ROUNDINGS = 64

#: A distance below this share of the median distance between consecutive rows is put down to
#: floating-point error, since the rows may once have been in single precision.
_MOVE_SHARE = 1e-4

#: The smallest distance between consecutive rows, or change in that distance, is accepted as the
#: step to which a track was rounded only if at least this many rows show it. A single run of
#: glitches can make 4 rows show it.
_RECURRING = 5

#: The distance between two rows counts as a whole multiple of the step to which a track was rounded
#: if their ratio is within this of an integer.
_WHOLE = 1e-3

#: A track is taken to flicker between neighbouring rounded values if many rows lie about equally
#: far from the midpoint of their two neighbours. They must be at least this share of the rows that
#: lie off that midpoint at all.
_JITTERING_SHARE = 0.2

#: In the test for flicker between rounded values, two rows count as equally far from their
#: neighbours' midpoints if the relative difference of those distances is below this.
_ALIKE = 0.1

#: A rounding step that is estimated from flicker between rounded values cannot be much longer than
#: the track's real moves: those between consecutive rows that the next row does not undo. So the
#: estimate is capped at this multiple of the lower quartile of those moves' lengths.
_LONGEST_STEP = 1.5


class Noise(NamedTuple):
    """A track's noise: a row's median distance from its true place, and the rounding step or 0."""

    spread: float
    step: float


def noise_of(adapter: Adapter, rows: Array, times: Array) -> Noise:
    """Return the noise of one track, whose rows and times are in order."""
    middle = np.arange(1, len(rows) - 1)[:: math.ceil(len(rows) / _MOST_ROWS)]
    middle = middle[~adapter.on_edge(rows[middle])] if len(middle) else middle
    if not len(middle):
        return Noise(0.0, 0.0)
    with np.errstate(all="ignore"):
        neighbours = [rows[np.minimum(middle + lag, len(rows) - 1)] for lag in (-1, 1, 2)]
        back, ahead, beyond = adapter.logs(rows[middle], neighbours)
    before = (times[middle] - times[middle - 1]).astype(float)
    both = (times[middle + 1] - times[middle - 1]).astype(float)
    shares = np.divide(before, both, out=np.full(len(middle), 0.5), where=both > 0)[:, None]
    second_differences = np.linalg.norm((1 - shares) * back + shares * ahead, axis=1)

    # Noise is measured by each row's distance from the point interpolated between its neighbours.
    # One glitch inflates three such distances, which in a short track is most of them. So the
    # largest distance and the two beside it are left out.
    worst = second_differences.argmax()
    if len(rows) == 5 and worst == 1:
        return noise_of(adapter, np.delete(rows, 2, axis=0), np.delete(times, 2))
    if len(middle) > 3:
        second_differences = second_differences[np.abs(middle - middle[worst]) > 1]
    else:
        second_differences = second_differences.min(keepdims=True)

    moves, earlier_moves = np.linalg.norm([ahead, back], axis=2)
    sizes = np.abs(rows[middle]).reshape(len(middle), -1).max(axis=1)
    typical_row = rows[middle[np.argsort(sizes)[len(middle) // 2]]]
    arithmetic = _ROUNDINGS * adapter.frame(typical_row).resolution
    arithmetic += _MOVE_SHARE * float(np.median(moves))

    spread = float(np.median(second_differences)) / _SECOND_DIFFERENCE_GAIN
    step = _even_step(moves, earlier_moves, arithmetic)
    if spread > arithmetic:
        return Noise(spread, step)

    # A move between consecutive rows that the next row does not undo is real motion. The step to
    # which the rows were rounded cannot be much longer than such moves, so they cap its estimate.
    lasting = np.linalg.norm([ahead, beyond, ahead - back], axis=2).min(axis=0)
    lasting = lasting[lasting > arithmetic]
    longest = math.inf
    if len(lasting):
        longest = _LONGEST_STEP * np.quantile(lasting, 0.25, method="lower")
    uneven_step = _uneven_step(second_differences[second_differences > arithmetic])
    return Noise(arithmetic, max(step, min(uneven_step, longest)))


def _even_step(moves: Array, earlier_moves: Array, arithmetic: float) -> float:
    """Return the spacing of the even grid to which a track was rounded, or else 0.

    The distances between consecutive rows are whole multiples of that spacing. `moves` and
    `earlier_moves` are each row's distances to the next and to the previous row. Lengths up to
    `arithmetic` are floating-point error, and count as 0.
    """
    changes = np.array([moves, np.abs(moves - earlier_moves)])
    step = changes[changes > arithmetic].min(initial=np.inf)
    n_showing = (np.abs(changes / step - 1) < _WHOLE).any(axis=0).sum()
    remainders = np.abs(moves / step - np.round(moves / step))
    return float(step) if n_showing >= _RECURRING and np.median(remainders) < _WHOLE else 0.0


def _uneven_step(second_differences: Array) -> float:
    """Estimate the step to which a track was rounded from its flicker, or return 0.

    A track at rest flickers when one row jumps to the next rounded value. The rows before and after
    that one then lie half a step from the midpoints of their neighbours. `second_differences` holds
    the rows' nonzero distances from such midpoints. The estimate also works if the rounding is
    uneven, was done in other coordinates, or affects several coordinates.
    """
    if len(second_differences) < 3 * _RECURRING:
        return 0.0
    half_step = np.quantile(second_differences, 0.25, method="lower")
    if np.mean(np.abs(second_differences / half_step - 1) < _ALIKE) < _JITTERING_SHARE:
        return 0.0
    return 2 * float(np.median(second_differences[second_differences < 3 * half_step]))
