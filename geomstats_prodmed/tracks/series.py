"""The rows of a track that have one factor, in order, with the steps between them."""

from __future__ import annotations

import functools
import itertools

import numpy as np

from geomstats_prodmed._arrays import Array
from geomstats_prodmed.factors.base import Adapter
from geomstats_prodmed.tracks.windows import group_edges


class Series:
    """One factor's points in time. Step i leads from row i to row i + 1.

    Parameters
    ----------
    adapter : Adapter
    rows : array, shape=[n, *shape]
    times : array, shape=[n]
        They rise within each group.
    codes : array of int, shape=[n]
        The rows' groups, sorted.

    Attributes
    ----------
    firsts, stops : arrays of int, shape=[n]
        The first row of each row's group, and the row after its last.
    """

    def __init__(self, adapter: Adapter, rows: Array, times: Array, codes: Array) -> None:
        self.adapter = adapter
        self.rows = rows
        self.times = times
        self.codes = codes
        self.firsts, self.stops = group_edges(codes)

    @property
    def groups(self) -> list[slice]:
        """The rows of each group."""
        edges = np.r_[np.unique(self.firsts), len(self.rows)]
        return [*itertools.starmap(slice, itertools.pairwise(edges.tolist()))]

    @functools.cached_property
    def is_step(self) -> Array:
        """Flags for the steps that stay within a group, shape=[n - 1]."""
        return np.diff(self.codes) == 0

    @functools.cached_property
    def _tick(self) -> float:
        """The clock's assumed resolution: the least positive time between adjacent rows."""
        durations = np.diff(self.times)[self.is_step]
        return float(durations[durations > 0].min()) if durations.any() else 1.0

    def durations(self, earlier: Array, later: Array) -> Array:
        """Return the time between pairs of rows. Rows with one time stamp are a tick apart."""
        return np.maximum(np.abs(self.times[later] - self.times[earlier]), self._tick)

    def distances(self, one: Array, other: Array) -> Array:
        """Return the distances between pairs of rows, which are given by their numbers."""
        return distances_between(self.adapter, self.rows[one], self.rows[other])

    @functools.cached_property
    def step_lengths(self) -> Array:
        """The length of each step, shape=[n - 1]."""
        return distances_between(self.adapter, self.rows[:-1], self.rows[1:])

    @functools.cached_property
    def speeds(self) -> Array:
        """The speed of each step, shape=[n - 1]."""
        starts = np.arange(len(self.rows) - 1)
        return self.step_lengths / self.durations(starts, starts + 1)

    def neighbours(self, is_bad: Array) -> tuple[Array, Array]:
        """Return the nearest good rows of its group before and after each bad row, or -1."""
        places = np.arange(len(is_bad))
        before = np.maximum.accumulate(np.where(is_bad, -1, places))
        after = np.minimum.accumulate(np.where(is_bad, len(places), places)[::-1])[::-1]
        before = np.where(before >= self.firsts, before, -1)
        after = np.where(after < self.stops, after, -1)
        return before[is_bad], after[is_bad]


def distances_between(adapter: Adapter, points: Array, others: Array) -> Array:
    """Return the distances between pairs of points, shape=[n].

    A singular matrix has no tangent space, so its pair is measured in that of a regular point
    nearby.
    """
    if not len(points):
        return np.zeros(0)
    is_on_edge = adapter.on_edge(points)
    if not is_on_edge.any():
        return adapter.dist(points, others)
    bases = with_tangent_spaces(adapter, points, others)
    one, other = adapter.logs(bases, [points, others])
    return np.linalg.norm(one - other, axis=1)


def with_tangent_spaces(adapter: Adapter, points: Array, others: Array) -> Array:
    """Return the points, with each that has no tangent space replaced by a point near it."""
    bases = points.copy()
    is_on_edge = adapter.on_edge(bases)
    bases[is_on_edge] = others[is_on_edge]
    is_on_edge = adapter.on_edge(bases)
    if is_on_edge.any():
        # A singular covariance has no tangent space. Where both points of a pair are singular, the
        # mean of all the points serves as the base point. That mean is nonsingular if their column
        # spaces together span the whole space.
        bases[is_on_edge] = (points + others).mean(axis=0) / 2
    return bases
