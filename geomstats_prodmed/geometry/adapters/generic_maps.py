"""A geomstats metric's maps on NumPy rows, with its failures made visible."""

import numpy as np
from geomstats.geometry.quotient_metric import QuotientMetric
from geomstats.geometry.riemannian_metric import RiemannianMetric
from geomstats.geometry.spd_matrices import SPDMatrices

from geomstats_prodmed._arrays import Array
from geomstats_prodmed.geometry.adapters.base import LogError, OutsideError, call

#: What geomstats raises, or makes `call` raise, where a formula does not hold.
FAILURES = (ValueError, TypeError, ArithmeticError, RuntimeError)

#: A row on the cut locus is moved by this share of its size, which geomstats can resolve.
_NUDGE = 1e-4

#: A log is suspect if it is below the first share of its row's offset, unless that offset is
#: below the second share of the point. A neighbour's log above the third then replaces it.
_VANISHED, _OFFSET, _RESTORED = 1e-6, 0.01, 0.1

#: Singular values of a projection are 0 or about 1.
_RANK_GAP = 1e-6


def pattern(*shape: int) -> Array:
    """Return numbers in general position, the same under every version of NumPy."""
    return np.cos(np.arange(1.0, np.prod(shape) + 1) ** 2).reshape(shape)


def sizes(rows: Array) -> Array:
    """Return each row's largest entry in absolute value."""
    return np.abs(rows).reshape(len(rows), -1).max(axis=1)


class Maps:
    """The maps of one metric.

    Attributes
    ----------
    dim : int
        The true one: a quotient that keeps its total space's points reports theirs.
    """

    def __init__(self, metric: RiemannianMetric) -> None:
        self.metric, self.space, self.shape = metric, metric._space, metric._space.shape
        total = metric._total_space if isinstance(metric, QuotientMetric) else None
        self.total = total if type(total) is type(self.space) else None
        self.dim = self.space.dim
        if self.total is not None:
            point = call(self.space.projection, pattern(*self.shape))
            spanning = self.tangent_axes(point).reshape(point.size, -1)
            self.dim = int(np.linalg.matrix_rank(spanning, _RANK_GAP))

    def rows(self, array: Array) -> Array:
        """Give an array the shape [n, *shape]: geomstats drops a leading axis of length 1."""
        return array.reshape(-1, *self.shape)

    def tangent_axes(self, point: Array) -> Array:
        """Return the ambient axes projected to the tangent space, shape=[size, *shape]."""
        vectors = call(self.space.to_tangent, self.rows(np.eye(point.size)), point)
        if self.total is not None:
            vectors = call(self.total.fiber_bundle.horizontal_projection, vectors, point)
        return self.rows(vectors)

    def inner_products(self, vectors: Array, other: Array, point: Array) -> Array:
        """Return the products of tangent vectors, horizontal ones in a quotient, with another."""
        metric = self.metric if self.total is None else self.total.metric
        return call(metric.inner_product, vectors, other, point).reshape(-1)

    def like(self, rows: Array, others: Array) -> Array:
        """Return the rows as they are written next to `others`, where a point has many forms."""
        if self.total is not None:
            return self.rows(call(self.total.fiber_bundle.align, rows, others))
        return self.rows(call(self.space.regularize, rows))

    def exp(self, vectors: Array, point: Array) -> Array:
        """Return geomstats' exp, or raise `OutsideError`."""
        try:
            points = self.rows(call(self.metric.exp, vectors, point))
        except NotImplementedError:
            raise
        except FAILURES:
            raise OutsideError from None
        if not np.isfinite(points).all():
            raise OutsideError
        if isinstance(self.space, SPDMatrices):
            return (points + points.transpose(0, 2, 1)) / 2
        return points

    def raw_log(self, rows: Array, point: Array) -> Array | None:
        """Return geomstats' logs, or None if any of them fails."""
        try:
            logs = self.rows(call(self.metric.log, rows, point))
        except NotImplementedError:
            raise
        except FAILURES:
            return None
        return logs if np.isfinite(logs).all() else None

    def _neighbours_log(self, row: Array, point: Array) -> Array | None:
        """On the cut locus any of several directions will do: take a neighbour's."""
        nudge = _NUDGE * np.abs(row).max() * pattern(*row.shape)
        try:
            moved = self.exp(call(self.space.to_tangent, nudge, row), row)
        except FAILURES:
            return None
        return self.raw_log(moved, point)

    def log(self, rows: Array, point: Array) -> tuple[Array, Array]:
        """Return the logs of the rows at a point, never NaN, and which are on its cut locus."""
        logs, on_cut = self.raw_log(rows, point), np.zeros(len(rows), dtype=bool)
        if logs is None and len(rows) > 1:
            halves = [self.log(half, point) for half in np.array_split(rows, 2)]
            return np.concatenate([h[0] for h in halves]), np.concatenate([h[1] for h in halves])
        if logs is None:
            if (logs := self._neighbours_log(rows[0], point)) is None:
                raise self.inaccurate(rows[0])
            return logs, ~on_cut
        # Some metrics give 0 on the cut locus, as a quotient rightly does on an orbit.
        offsets = sizes(rows - point)
        suspect = (sizes(logs) < _VANISHED * offsets) & (offsets > _OFFSET * np.abs(point).max())
        for k in np.flatnonzero(suspect):
            other = self._neighbours_log(rows[k], point)
            if other is not None and np.abs(other).max() > _RESTORED * offsets[k]:
                logs[k], on_cut[k] = other[0], True
        return logs, on_cut

    def inaccurate(self, row: Array) -> LogError:
        """Return the error for a row that geomstats' formulas cannot reach."""
        return LogError(
            f"geomstats' {type(self.metric).__name__} gives no accurate log: the rows are too "
            "far apart, too close together, or too small or ill-conditioned for its formulas. "
            "Drop extreme rows, or bring the data nearer to unit size.",
            row,
        )
