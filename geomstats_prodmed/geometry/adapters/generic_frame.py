"""Coordinates, logs and Hessians from a geomstats metric alone."""

from typing import Any

import numpy as np
from geomstats.geometry.spd_matrices import SPDMatrices

from geomstats_prodmed._arrays import EPS, Array
from geomstats_prodmed.geometry.adapters.base import Frame, LogError, Logs, OutsideError, call

#: What geomstats raises, or makes `call` raise, where a formula does not hold.
_FAILURES = (ValueError, TypeError, np.linalg.LinAlgError)


def _per_row(values: Array, rows: Array) -> Array:
    return values.reshape((-1,) + (1,) * (rows.ndim - 1))


class GenericLogs(Logs):
    """Logs whose Hessians come from central differences of the log."""

    flat = False

    def __init__(self, coords: Array, frame: "GenericFrame", rows: Array) -> None:
        super().__init__(coords)
        self.frame, self.rows = frame, rows

    def bend(self, weights: Array, vector: Array) -> Array:
        frame, total, length = self.frame, weights.sum(), np.linalg.norm(vector)
        if not total * length > 0:
            return np.zeros_like(vector)
        spread = weights @ np.linalg.norm(self.coords, axis=0) / total
        if spread <= 1e10 * frame.resolution:
            # Too small a patch to see curvature in, or to take differences over.
            return np.zeros_like(vector)
        step = spread * max(frame.resolution / spread, EPS) ** 0.25
        ahead, behind = (
            self._mean_log(point, weights / total, spread)
            for point in frame.exp(np.outer([step, -step], vector / length))
        )
        return total * (vector + (ahead - behind) * length / (2 * step))

    def _mean_log(self, point: Array, weights: Array, spread: float) -> Array:
        """Return the mean log at a nearby point, in the coordinates of this frame."""
        frame = self.frame
        mean = np.tensordot(weights, frame.log(self.rows, point), axes=1)
        # The differential of the log stands in for parallel transport, which not
        # every metric has; the two agree to first order.
        reach = 1e-2
        ends = call(frame.metric.exp, np.array([reach * mean, -reach * mean]), point)
        there, back = frame.to_coords(frame.log(ends, frame.point))
        return (there - back) / (2 * reach)


class GenericFrame(Frame):
    """Ambient axes, projected and made orthonormal for the metric."""

    def __init__(self, metric: Any, point: Array) -> None:
        self.metric, self.point = metric, point
        try:
            with np.errstate(all="ignore"):
                self.basis, self.dual = self._orthonormal()
        except np.linalg.LinAlgError:
            raise self._failure() from None
        rounding = EPS * np.abs(self.dual) @ np.abs(point.ravel())
        to_itself = self.to_coords(self.log(point[None], point))
        self.resolution = float(np.linalg.norm(rounding) + np.linalg.norm(to_itself))

    def _rows(self, array: Array) -> Array:
        return array.reshape(-1, *self.point.shape)

    def _orthonormal(self) -> tuple[Array, Array]:
        """Return a basis, and the matrix of v -> <basis, v> on flat tangent vectors."""
        point, space = self.point, self.metric._space
        spanning = self._rows(call(space.to_tangent, self._rows(np.eye(point.size)), point))
        basis = np.linalg.svd(spanning.reshape(point.size, -1))[2][: space.dim]
        # The Gram matrix squares the conditioning, so whiten until it is benign.
        for _ in range(5):
            products = [
                call(self.metric.inner_product, spanning, b, point) for b in self._rows(basis)
            ]
            dual = np.reshape(products, basis.shape)
            gram = dual @ basis.T
            values, vectors = np.linalg.eigh((gram + gram.T) / 2)
            whiten = (vectors / np.sqrt(np.maximum(values, 1e-10 * values[-1]))) @ vectors.T
            basis = whiten @ basis
            if values[0] > 1e-3 * values[-1] > 0:
                return self._rows(basis), whiten @ dual
        raise self._failure()

    def _log_or_none(self, rows: Array, point: Array) -> Array | None:
        try:
            with np.errstate(all="ignore"):
                logs = self._rows(call(self.metric.log, rows, point))
        except _FAILURES:
            return None
        return logs if np.isfinite(logs).all() else None

    def _neighbours_log(self, row: Array, point: Array) -> Array | None:
        """On the cut locus any of several directions will do: take a neighbour's."""
        nudge = 1e-4 * np.abs(row).max() * np.cos(np.arange(row.size) ** 2).reshape(row.shape)
        try:
            moved = call(self.metric.exp, call(self.metric._space.to_tangent, nudge, row), row)
        except _FAILURES:
            return None
        return self._log_or_none(self._rows(moved), point)

    def log(self, rows: Array, point: Array) -> Array:
        """Return geomstats' logs of the rows at a point, never NaN."""
        logs = self._log_or_none(rows, point)
        if logs is None and len(rows) > 1:
            return np.concatenate([self.log(half, point) for half in np.array_split(rows, 2)])
        if logs is None and (logs := self._neighbours_log(rows[0], point)) is None:
            raise self._failure()
        # Some metrics give 0 on the cut locus, as a quotient rightly does on an orbit.
        offsets, lengths = (
            np.abs(a).reshape(len(rows), -1).max(axis=1) for a in (rows - point, logs)
        )
        for k in np.flatnonzero(
            (lengths < 1e-6 * offsets) & (offsets > 0.01 * np.abs(point).max())
        ):
            other = self._neighbours_log(rows[k], point)
            if other is not None and np.abs(other).max() > 0.1 * offsets[k]:
                logs[k] = other[0]
        return logs

    def _check_length(self, row: Array, length: float) -> None:
        """Where geomstats' log fails without a sign, it parts from its distance."""
        try:
            with np.errstate(all="ignore"):
                distance = call(self.metric.dist, row, self.point).item()
        except _FAILURES:
            return
        if abs(distance / length - 1) > 1e-3:
            # On the cut locus it is the distance that is wrong, along with the raw log.
            raw = self._log_or_none(row[None], self.point)
            if raw is not None and np.linalg.norm(self.to_coords(raw)) > 1e-3 * length:
                raise self._failure()

    def _failure(self) -> LogError:
        return LogError(
            f"geomstats' {type(self.metric).__name__} gives no accurate log for some rows: they "
            "are too far apart, or too small or ill-conditioned for its formulas. Drop extreme "
            "rows, or bring the data nearer to unit size."
        )

    def logs(self, rows: Array, out: Array) -> Logs:
        out[:] = self.to_coords(self.log(rows, self.point)).T
        lengths = np.linalg.norm(out, axis=0)
        out[:, lengths <= 4 * self.resolution] = 0
        if lengths.max() > 1e12 * self.resolution:
            self._check_length(rows[lengths.argmax()], lengths.max())
        return GenericLogs(out, self, rows) if len(out) > 1 else Logs(out)

    def exp(self, coords: Array) -> Array:
        try:
            with np.errstate(all="ignore"):
                points = call(self.metric.exp, self.to_tangent(coords), self.point)
        except (ValueError, np.linalg.LinAlgError):
            raise OutsideError from None
        if not np.isfinite(points).all():
            raise OutsideError
        points = self._rows(points)
        if isinstance(self.metric._space, SPDMatrices):
            return (points + points.transpose(0, 2, 1)) / 2
        return points

    def to_tangent(self, coords: Array) -> Array:
        return np.tensordot(coords, self.basis, axes=1)

    def to_coords(self, vectors: Array) -> Array:
        return vectors.reshape(len(vectors), -1) @ self.dual.T

    def transport(self, coords: Array, end: Frame) -> Array:
        vectors, metric = self.to_tangent(coords), self.metric
        direction = self.log(end.point[None], self.point)[0]
        try:
            moved = [
                call(metric.parallel_transport, vector, self.point, direction=direction)
                for vector in vectors
            ]
        except NotImplementedError:
            # The ladder's error grows with the vectors, so carry short ones.
            length = float(np.linalg.norm(self.to_coords(direction[None])))
            size = max(1e-3 * length, 1e8 * self.resolution, 1e-100)

            def ladder(*arrays: Any) -> Any:
                rungs = metric.ladder_parallel_transport(*arrays, n_rungs=8)
                return rungs["transported_tangent_vec"]

            moved = [call(ladder, size * v, self.point, direction) / size for v in vectors]
        return end.to_coords(np.array(moved))

    def tangent_adjoint(self, gradient: Array) -> Array:
        return self.basis.reshape(len(self.basis), -1) @ gradient.ravel()

    def log_adjoint(self, rows: Array, gradients: Array) -> Array:
        # Mixed derivatives of the squared distance commute, so the adjoint at a
        # row is the derivative of the log from that row.
        metric, sizes = self.metric, np.linalg.norm(gradients, axis=0)
        spread = np.linalg.norm(self.to_coords(self.log(rows, self.point)), axis=1).mean()
        step = max(1e-5 * spread, 1e6 * self.resolution, 1e-150)
        nudges = step * (gradients / np.where(sizes > 0, sizes, 1)).T
        ahead, behind = (call(metric.log, self.exp(s * nudges), rows) for s in (1, -1))
        vectors = self._rows(ahead - behind) * _per_row(sizes / (2 * step), rows)
        entries = []
        for axis in self._rows(np.eye(self.point.size)):
            tangent = call(metric._space.to_tangent, np.broadcast_to(axis, rows.shape), rows)
            entries.append(call(metric.inner_product, vectors, tangent, rows))
        return np.array(entries).T.reshape(rows.shape)
