"""Subspaces of two or more dimensions, stored as the projectors of geomstats' `Grassmannian`.

The distance is √2 times the norm of the principal angles (Edelman, Arias and Smith, 1998). In the
eigenbasis of the point, a tangent vector is an off-diagonal block with its transpose.
"""

import math

import numpy as np
from geomstats.geometry.grassmannian import GrassmannianCanonicalMetric
from geomstats.geometry.riemannian_metric import RiemannianMetric

from geomstats_prodmed._arrays import EPS, TINY, Array, adjoint
from geomstats_prodmed._foreign import manifold_of
from geomstats_prodmed.factors.axes import AxisAdapter
from geomstats_prodmed.factors.base import Adapter, Factor
from geomstats_prodmed.factors.frames import Frame, Logs, call, is_rounding
from geomstats_prodmed.factors.singular import SingularLogs, Spectra
from geomstats_prodmed.factors.spd.symmetric import symmetric_part
from geomstats_prodmed.factors.unit_vectors import EXACT
from geomstats_prodmed.factors.validation import ROUNDING, check_finite, reject

#: geomstats' distance between two subspaces is this multiple of the norm of their principal angles.
_STRETCH = math.sqrt(2)


class PlaneFrame(Frame):
    """A frame at a subspace.

    Of the subspace and its orthogonal complement, `inside` is a basis of the smaller, and `outside`
    of the larger.
    """

    def __init__(self, adapter: "PlaneAdapter", point: Array) -> None:
        self.adapter = adapter
        self.point = point
        self.resolution = len(point) * EPS
        self.inside, self.outside = np.split(adapter.bases(point), [adapter.rank], axis=1)

    def _spectra(self, rows: Array) -> Spectra:
        """Return the SVD W diag(θ) Vᵀ of each row's log at the base point.

        θ holds the principal angles between the row's subspace and the base point's.
        """
        bases = self.adapter.bases(rows)[:, :, : self.adapter.rank]
        axes, cosines, right = np.linalg.svd(self.inside.T @ bases)
        # The cosines of small angles round to 1, so the angles are found from their sines too.
        away = self.outside.T @ bases @ adjoint(right)
        sines = np.linalg.norm(away, axis=1)
        sines[is_rounding(sines.max(axis=1), self.resolution)] = 0
        left = away * ((sines > 0) / (sines + TINY))[:, None]
        return Spectra(left, np.arctan2(sines, cosines), adjoint(axes))

    def logs(self, rows: Array, out: Array) -> Logs:
        found = self._spectra(rows)
        out[:] = found.coords(found.matrices(_STRETCH * found.angles)).T
        return SingularLogs(out, found, np.tan)

    def _blocks(self, coords: Array) -> Array:
        """Reshape tangent coordinates to the off-diagonal blocks of their tangent matrices.

        In the base point's eigenbasis, a tangent vector is a symmetric matrix whose diagonal blocks
        are 0. An off-diagonal block's singular values are the principal angles by which exp of that
        vector moves the subspace.
        """
        return coords.reshape(len(coords), -1, self.adapter.rank) / _STRETCH

    def exp(self, coords: Array) -> Array:
        left, angles, right = np.linalg.svd(self._blocks(coords), full_matrices=False)
        bases = self.inside @ adjoint(right) * np.cos(angles)[:, None]
        return self.adapter.projectors(bases + self.outside @ left * np.sin(angles)[:, None])

    def to_tangent(self, coords: Array) -> Array:
        halves = self.outside @ self._blocks(coords) @ self.inside.T
        return 2 * self.adapter.sign * symmetric_part(halves)

    def to_coords(self, vectors: Array) -> Array:
        blocks = self.outside.T @ symmetric_part(vectors) @ self.inside
        return self.adapter.sign * _STRETCH * blocks.reshape(len(vectors), -1)

    def _carried(self, coords: Array, ends: Array) -> Array:
        """Parallel transport vectors from the frame's point to the points `ends`.

        `coords`, shape=[m, dim], are the vectors in this frame. `ends` holds one destination for
        all, or one for each. The results are tangent matrices, not coordinates.
        """
        vectors = self.to_tangent(coords)
        ways = self.to_tangent(self.adapter.coords(self, ends).T)
        way = ways if len(ways) > 1 else ways[0]
        return call(self.adapter.metric.parallel_transport, vectors, self.point, direction=way)

    def transport(self, coords: Array, end: Frame) -> Array:
        return end.to_coords(self._carried(coords, end.point[None]))

    def tangent_adjoint(self, gradient: Array) -> Array:
        return self.to_coords(gradient[None])[0]

    def log_adjoint(self, rows: Array, gradients: Array) -> Array:
        found = self._spectra(rows)
        excess = found.filter(lambda t: t / np.sin(t) - 1)(found.shaped(gradients.T))
        return self._carried(gradients.T + found.coords(excess), rows)


class PlaneAdapter(Adapter):
    """Grassmannian(n, p), for 1 < p < n."""

    injectivity_radius = _STRETCH * math.pi / 2
    noun = "subspace"

    def __init__(self, metric: RiemannianMetric) -> None:
        self.metric = metric
        space = manifold_of(metric)
        self.dim = space.dim
        self.shape = space.shape
        self.cheap_hessian = space.dim <= 10
        self.rank = min(space.p, space.n - space.p)
        self.sign = 1 if 2 * space.p <= space.n else -1

    def bases(self, points: Array) -> Array:
        """Return orthonormal columns, of which the first `rank` span the smaller subspace."""
        return np.linalg.eigh(-self.sign * points)[1]

    def projectors(self, bases: Array) -> Array:
        """Return the points whose smaller subspaces have these bases."""
        found = symmetric_part(bases @ adjoint(bases))
        return found if self.sign > 0 else np.eye(self.shape[0]) - found

    def prepare(self, rows: Array) -> Array:
        check_finite(rows)
        projected = self.projectors(self.bases(symmetric_part(rows))[:, :, : self.rank])
        errors = np.abs(projected - rows).max(axis=(1, 2))
        reject(
            errors > 2 * ROUNDING,
            f"is not a point of Grassmannian. Pass Q @ Q.T, for {manifold_of(self.metric).p} "
            "orthonormal columns Q",
        )
        return np.where((errors > EXACT * self.shape[0])[:, None, None], projected, rows)

    def frame(self, point: Array) -> Frame:
        return PlaneFrame(self, point)

    def distances(self, points: Array, rows: Array) -> Array:
        ours, theirs = (self.bases(some)[:, :, : self.rank] for some in (points, rows))
        cosines = np.linalg.svd(adjoint(ours)[:, None] @ theirs, compute_uv=False)
        return _STRETCH * np.linalg.norm(np.arccos(np.minimum(cosines, 1)), axis=2)


def _adapter(metric: RiemannianMetric) -> Adapter | None:
    """Return the closed-form geometry of a Grassmannian, or None if it is a single point."""
    space = manifold_of(metric)
    if space.p == 1:
        return AxisAdapter(space.n)
    return PlaneAdapter(metric) if space.dim else None


FACTOR = Factor((GrassmannianCanonicalMetric,), _adapter, curvature_bound=lambda base_point: 1.0)
