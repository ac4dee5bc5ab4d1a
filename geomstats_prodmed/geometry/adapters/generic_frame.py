"""Coordinates, logs and Hessians from a geomstats metric alone."""

from collections.abc import Callable

import numpy as np

from geomstats_prodmed._arrays import EPS, Array
from geomstats_prodmed._typing import BackendArray
from geomstats_prodmed.geometry.adapters.base import COINCIDENT, Frame, Logs, call
from geomstats_prodmed.geometry.adapters.generic_maps import FAILURES, Maps, pattern

#: A patch of fewer roundings than this is too small to take differences over, and is flat.
LEAST_PATCH = 1e10

#: The share of a vector that is carried through exp and log in place of parallel transport.
_CARRIED = 1e-2

#: A Gram matrix is whitened until its eigenvalues are within the first ratio. One round trusts
#: them down to the second, so these rounds cover any metric that floating point can hold.
_BENIGN, _TRUSTED, _ROUNDS = 1e-3, 1e-10, 5

#: The ladder's error grows with the vectors, so it carries this share of the way's length,
#: but at least this many roundings.
_RUNG_SHARE, _RUNG_ROUNDINGS, _RUNGS = 1e-3, 1e8, 8

#: Central differences step by this share of the spread, but at least this many roundings.
_STEP_SHARE, _STEP_ROUNDINGS = 1e-5, 1e6

#: Differences at two step sizes agree to this share, or they are no derivative.
_AGREEMENT = 1e-4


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
        if spread <= LEAST_PATCH * frame.resolution:
            return np.zeros_like(vector)
        step = spread * max(frame.resolution / spread, EPS) ** 0.25
        ahead, behind = (
            self._mean_log(point, weights / total)
            for point in frame.exp(np.outer([step, -step], vector / length))
        )
        return total * (vector + (ahead - behind) * length / (2 * step))

    def _mean_log(self, point: Array, weights: Array) -> Array:
        """Return the mean log at a nearby point, in the coordinates of this frame."""
        frame, maps = self.frame, self.frame.maps
        mean = np.tensordot(weights, maps.log(self.rows, point)[0], axes=1)
        # The differential of the log stands in for parallel transport, which not
        # every metric has; the two agree to first order.
        ends = maps.exp(_CARRIED * np.array([mean, -mean]), point)
        there, back = frame.coordinates(ends)
        return (there - back) / (2 * _CARRIED)


class GenericFrame(Frame):
    """Fixed ambient vectors, projected and made orthonormal for the metric."""

    def __init__(self, maps: Maps, prepare: Callable[[Array], Array], point: Array) -> None:
        self.maps, self.prepare, self.point = maps, prepare, point
        try:
            with np.errstate(all="ignore"):
                self.basis, self.dual = self._orthonormal()
        except NotImplementedError:
            raise
        except FAILURES:
            raise maps.inaccurate(point) from None
        rounding = EPS * np.abs(self.dual) @ np.abs(point.ravel())
        to_itself = self.coordinates(point[None])
        self.resolution = float(np.linalg.norm(rounding) + np.linalg.norm(to_itself))

    def _orthonormal(self) -> tuple[Array, Array]:
        """Return a basis, and the matrix of v -> <basis, v> on flat tangent vectors."""
        maps, point = self.maps, self.point
        spanning = maps.tangent_axes(point)
        basis = np.eye(point.size)
        if maps.dim < point.size:
            span = np.linalg.svd(spanning.reshape(point.size, -1))[2][: maps.dim]
            # The nearest orthonormal set to fixed vectors: singular vectors tie, and so
            # depend on rounding.
            left, _, right = np.linalg.svd(pattern(*span.shape) @ span.T)
            basis = left @ right @ span
        for _ in range(_ROUNDS):
            dual = np.array([maps.inner_products(spanning, b, point) for b in maps.rows(basis)])
            gram = dual @ basis.T
            values, vectors = np.linalg.eigh((gram + gram.T) / 2)
            whiten = (vectors / np.sqrt(np.maximum(values, _TRUSTED * values[-1]))) @ vectors.T
            basis = whiten @ basis
            if values[0] > _BENIGN * values[-1] > 0:
                return maps.rows(basis), whiten @ dual
        raise ArithmeticError

    def coordinates(self, rows: Array) -> Array:
        """Return the coordinates of geomstats' logs, shape=[n, dim]."""
        return self.to_coords(self.maps.log(rows, self.point)[0])

    def logs(self, rows: Array, out: Array) -> Logs:
        out[:] = self.coordinates(rows).T
        out[:, np.linalg.norm(out, axis=0) <= COINCIDENT * self.resolution] = 0
        return GenericLogs(out, self, rows) if len(out) > 1 else Logs(out)

    def exp(self, coords: Array) -> Array:
        return self.maps.exp(self.to_tangent(coords), self.point)

    def to_tangent(self, coords: Array) -> Array:
        return np.tensordot(coords, self.basis, axes=1)

    def to_coords(self, vectors: Array) -> Array:
        return vectors.reshape(len(vectors), -1) @ self.dual.T

    def transport(self, coords: Array, end: Frame) -> Array:
        vectors, metric = self.to_tangent(coords), self.maps.metric
        direction = self.maps.log(end.point[None], self.point)[0][0]
        try:
            moved = [
                call(metric.parallel_transport, vector, self.point, direction=direction)
                for vector in vectors
            ]
        except NotImplementedError:
            length = float(np.linalg.norm(self.to_coords(direction[None])))
            size = max(_RUNG_SHARE * length, _RUNG_ROUNDINGS * self.resolution) or 1

            def ladder(*arrays: BackendArray) -> BackendArray:
                rungs = metric.ladder_parallel_transport(*arrays, n_rungs=_RUNGS)
                return rungs["transported_tangent_vec"]

            moved = [call(ladder, size * v, self.point, direction) / size for v in vectors]
        if self.maps.total is not None:
            # They arrive at another point of the end's orbit.
            there = GenericFrame(self.maps, self.prepare, self.maps.exp(direction, self.point)[0])
            return _relabelled(there, end, there.to_coords(np.array(moved)))
        return end.to_coords(np.array(moved))

    # The adjoints are differences of exp and log themselves. Formulas would assume that
    # tangent vectors are ambient velocities, which in several of geomstats' spaces is false.

    def tangent_adjoint(self, gradient: Array) -> Array:
        axes, size = np.eye(len(self.basis)), self.resolution / EPS or 1
        # In the range where neither rounding nor curvature shows, whatever the units.
        for step in size * _STEP_SHARE ** np.array([1, 1.5, 2, 0.5, 0]):
            slopes = _derivative(
                lambda t: np.tensordot(self.exp(t * axes), gradient, gradient.ndim), step
            )
            if slopes is not None:
                return slopes
        raise self._no_gradient()

    def log_adjoint(self, rows: Array, gradients: Array) -> Array:
        spread = np.median(np.linalg.norm(self.coordinates(rows), axis=1))
        length = max(_STEP_SHARE * spread, _STEP_ROUNDINGS * self.resolution) or _STEP_SHARE
        reaches, entries = np.linalg.norm(self.dual, axis=0), []
        for axis, reach in zip(self.maps.rows(np.eye(self.point.size)), reaches, strict=True):

            def pairing(t: float, axis: Array = axis) -> Array:
                return np.einsum(
                    "ni,in->n", self.coordinates(self.prepare(rows + t * axis)), gradients
                )

            # An axis that leaves the manifold here may not at a row, so it has a step too.
            across = reach < _BENIGN * reaches.max() and self.maps.dim < self.point.size
            step = length / (reaches.max() if across else reach)
            slopes = _derivative(pairing, step, np.abs(gradients).max() * length / step)
            if slopes is None:
                raise self._no_gradient()
            entries.append(slopes)
        return np.array(entries).T.reshape(rows.shape)

    def _no_gradient(self) -> ValueError:
        return ValueError(
            f"There is no gradient on geomstats' {type(self.maps.metric).__name__} here: its exp "
            "and log are not smooth enough to take differences of. Drop rows near the edge or "
            "the cut locus, or detach the arguments."
        )


def _derivative(
    function: Callable[[float], Array], step: float, typical: float = 0
) -> Array | None:
    """Return the derivative at 0, or None if two step sizes disagree."""
    try:
        fine, coarse = ((function(h) - function(-h)) / (2 * h) for h in (step, 2 * step))
    except FAILURES:
        return None
    if np.abs(fine - coarse).max() > _AGREEMENT * max(np.abs(fine).max(), typical):
        return None
    return (4 * fine - coarse) / 3


def _relabelled(frame: GenericFrame, end: Frame, coords: Array) -> Array:
    """Carry coordinates between frames at two forms of one point of a quotient."""
    assert isinstance(end, GenericFrame)
    step = np.sqrt(end.resolution * np.linalg.norm(end.point))
    ahead, behind = (
        end.coordinates(frame.exp(t * np.eye(len(frame.basis)))) for t in (step, -step)
    )
    return coords @ (ahead - behind) / (2 * step)
