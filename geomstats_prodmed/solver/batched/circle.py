"""Exact medians on the circle, for one problem or a block of them.

The objective is linear between the rows and their antipodes, and concave at the antipodes. So its
least value is at a row, and one sort with cumulative sums gives the values at all rows.
"""

from typing import NamedTuple

import numpy as np

from geomstats_prodmed._arrays import Array
from geomstats_prodmed._quantiles import TIE
from geomstats_prodmed.solver.batched.flat import BETWEEN, UNCERTIFIED

#: Two rows tie as medians if their mean distances to all rows differ by less than this, relative to
#: the least mean distance.
_LEVEL = 1e-11

#: If the minima form an arc longer than this, the problem is left to the general solver, which
#: decides whether to warn that the median is not unique.
_LONGEST_ARC = 0.75 * np.pi


class Solution(NamedTuple):
    """The medians of B problems of n rows.

    Attributes
    ----------
    medians : array, shape=[B]
        Where the minima form one short arc, its midpoint.
    statuses : array of int, shape=[B]
        As in `flat`. A problem whose minima are not one short arc is uncertified.
    order : array of int, shape=[B, n]
        The rows, sorted by their angles.
    is_lowest : array of bool, shape=[B, n]
        In that order, whether each row is a global minimum.
    """

    medians: Array
    statuses: Array
    order: Array
    is_lowest: Array

    @property
    def is_unique(self) -> Array:
        """Whether each problem has one median, or one short arc of them."""
        return self.statuses != UNCERTIFIED

    def lowest_rows(self, problem: int) -> Array:
        """Return the numbers of the rows that are global minima of one problem."""
        return self.order[problem, self.is_lowest[problem]]


def solve(angles: Array, weights: Array) -> Solution:
    """Find the global minima.

    Parameters
    ----------
    angles : array, shape=[B, n], or [1, n] if all problems have the same rows
        In [-π, π], best measured from one of the rows, so that a tight cluster keeps its digits.
    weights : array, shape=[B, n]
        Each problem's sum to 1.
    """
    order = np.argsort(angles, axis=1)
    angles = _taken(angles, order)
    weights = _taken(weights, order)
    objectives = _objectives_at_rows(angles, weights)
    objectives[weights == 0] = np.inf
    least = objectives.min(axis=1)
    is_lowest = objectives <= (least + _LEVEL * np.abs(least))[:, None]

    problems = np.arange(len(weights))
    angles = np.broadcast_to(angles, weights.shape)
    order = np.broadcast_to(order, weights.shape)
    first = is_lowest.argmax(axis=1)
    last = weights.shape[1] - 1 - is_lowest[:, ::-1].argmax(axis=1)
    lower = angles[problems, first]
    upper = angles[problems, last]
    medians = lower + _wrapped(upper - lower) / 2
    statuses = np.where(lower == upper, order[problems, first], UNCERTIFIED)
    has_rows = is_lowest.any(axis=1)
    tied = np.flatnonzero((lower != upper) & has_rows)
    if len(tied):
        offsets = _wrapped(angles[tied] - medians[tied, None])
        midway_objectives = np.einsum("bn,bn->b", weights[tied], np.abs(offsets))
        midway_slopes = np.einsum("bn,bn->b", weights[tied], np.sign(offsets))
        is_end = (angles[tied] == lower[tied, None]) | (angles[tied] == upper[tied, None])
        is_arc = midway_objectives <= least[tied] * (1 + _LEVEL)
        is_arc &= np.abs(midway_slopes) <= 2 * TIE
        is_arc &= (is_end | ~is_lowest[tied]).all(axis=1)
        is_arc &= np.abs(_wrapped(upper[tied] - lower[tied])) < _LONGEST_ARC
        statuses[tied[is_arc]] = BETWEEN
    return Solution(medians, np.where(has_rows, statuses, UNCERTIFIED), order, is_lowest)


def _objectives_at_rows(angles: Array, weights: Array) -> Array:
    """Return the mean distance from each row to all rows, shape=[B, n]. The angles are sorted."""
    masses, moments = np.zeros((2, len(weights), angles.shape[1] + 1))
    np.cumsum(weights, axis=1, out=masses[:, 1:])
    np.cumsum(weights * angles, axis=1, out=moments[:, 1:])
    # First sum the distances as on a line, without wrapping round the circle. `halves` holds half
    # of each row's mean distance.
    halves = angles * (masses[:, 1:] - 0.5) + (moments[:, -1:] / 2 - moments[:, 1:])
    if (angles[:, -1] - angles[:, 0]).max() > np.pi:
        # Correct for wrapping. A row that lies the angle e beyond another row's antipode is nearer
        # to that row by 2e on the circle than on the line.
        antipodes = angles - np.copysign(np.pi, angles)
        places = _places(angles, antipodes)
        is_negative = np.signbit(angles)
        mass_beyond = _taken(masses, places) - is_negative * masses[:, -1:]
        moment_beyond = _taken(moments, places) - is_negative * moments[:, -1:]
        halves -= antipodes * mass_beyond - moment_beyond
    return 2 * halves


def _wrapped(angles: Array) -> Array:
    """Bring angles into [-π, π]."""
    return angles - 2 * np.pi * np.round(angles / (2 * np.pi))


def _taken(values: Array, places: Array) -> Array:
    """Return `values[b, places[b]]` for each problem b.

    If the indices `places` have only one row, all problems use that row.
    """
    if len(places) == 1:
        return values.take(places[0], axis=1)
    return np.take_along_axis(values, places, 1)


def _places(ordered: Array, values: Array) -> Array:
    """Return `searchsorted(ordered[b], values[b])` for each problem b, in one call.

    Both arrays hold angles in [-π, π].
    """
    # Shift each problem's angles 8 further than the previous problem's. That exceeds 2π, so all
    # problems form one sorted array.
    shifts = 8.0 * np.arange(len(ordered))[:, None]
    places = np.searchsorted((ordered + shifts).ravel(), values + shifts)
    return places - ordered.shape[1] * np.arange(len(ordered))[:, None]
