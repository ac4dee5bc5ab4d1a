"""Kendall's shapes: centred landmarks of unit size, up to rotation.

Rotate a row y to fit the point x, so that M = xᵀy is symmetric. The distance θ and the log are
then those of the sphere of all entries. cos θ is the sum of M's eigenvalues λ. Differentiating
that sum twice gives the Hessian of θ² / 2 as the sphere's, less

    θ / sin θ · Σ_{i<j} a aᵀ / (λᵢ + λⱼ),    with a = y (uⱼ uᵢᵀ − uᵢ uⱼᵀ),

where the u are M's eigenvectors. The axes of a frame are those of a generic factor, so
coordinates do not depend on which of the two served a fit.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from geomstats.geometry.pre_shape import KendallShapeMetric
from geomstats.geometry.riemannian_metric import RiemannianMetric

from geomstats_prodmed._arrays import EPS, TINY, Array, adjoint
from geomstats_prodmed._foreign import manifold_of, total_space_of
from geomstats_prodmed._quantiles import midpoint_median
from geomstats_prodmed.factors.base import Adapter, Factor
from geomstats_prodmed.factors.frames import Frame, LogError, Logs, is_rounding
from geomstats_prodmed.factors.generic.adapter import GenericAdapter
from geomstats_prodmed.factors.generic.frame import GenericFrame
from geomstats_prodmed.factors.generic.maps import GeomstatsMaps, pattern
from geomstats_prodmed.factors.sphere import ConstantCurvatureLogs

#: The directions that merely rotate a shape are projected out of its tangent space, except any that
#: moves the landmarks by less than this per radian. That happens only if three-dimensional
#: landmarks lie on a line, where the shape space is not smooth.
_LEAST_SPEED = math.sqrt(EPS)

#: Up to this dimension, forming the Hessian's curvature term as a matrix costs less than a few
#: matrix-free products with it.
_DENSE_DIM = 10

#: The cosine of a distance between three-dimensional shapes is a root of a quartic, found by at
#: most this many Newton steps. Even at a double root, each step gains one binary digit.
_MOST_ROOT_STEPS = 40


def _norms(arrays: Array) -> Array:
    """Return the Frobenius norm of each matrix, with its two axes kept."""
    return np.sqrt(np.einsum("...km,...km->...", arrays, arrays))[..., None, None]


def _rotated_to(rows: Array, points: Array) -> Array:
    """Return each row of landmarks rotated to fit `points` best, by Procrustes' method.

    `points` is one configuration of landmarks for all rows, or one for each.
    """
    products = adjoint(rows) @ points
    if rows.shape[-1] == 2:
        angles = np.arctan2(
            products[..., 1, 0] - products[..., 0, 1], products[..., 0, 0] + products[..., 1, 1]
        )
        cosines = np.cos(angles)
        sines = np.sin(angles)
        return rows @ np.stack([cosines, -sines, sines, cosines], -1).reshape(products.shape)
    left, _, right = np.linalg.svd(products)
    left[..., -1] *= np.sign(np.linalg.det(left @ right))[..., None]
    return rows @ (left @ right)


def _greatest_traces(products: Array) -> Array:
    """Return the greatest tr(MR) over rotations R, for matrices M, shape=[m, m, ...].

    Each M in `products` is xᵀy for landmarks x and y of unit size, so the result is the cosine of
    their shape distance. It is the sum s of M's singular values, with the last one taking the
    determinant's sign. In three dimensions s is the largest root of
    s⁴ − 2‖M‖² s² − 8 det(M) s + 2‖MᵀM‖² − ‖M‖⁴. As s is at most 1, Newton's method descends to it
    from 1, far faster than an SVD for each M.
    """
    if len(products) == 2:
        return np.hypot(products[0, 0] + products[1, 1], products[0, 1] - products[1, 0])
    if len(products) > 3:
        matrices = np.moveaxis(products, (0, 1), (-2, -1))
        values = np.linalg.svd(matrices, compute_uv=False)
        values[..., -1] *= np.sign(np.linalg.det(matrices))
        return values.sum(axis=-1)
    products = np.ascontiguousarray(products)
    gram = np.einsum("ki...,kj...->ij...", products, products)
    squares = np.einsum("ii...->...", gram)
    determinants = (products[0] * np.cross(products[1], products[2], axis=0)).sum(axis=0)
    constants = 2 * (gram**2).sum(axis=(0, 1)) - squares**2
    roots = np.ones_like(squares)
    for _ in range(_MOST_ROOT_STEPS):
        values = ((roots**2 - 2 * squares) * roots - 8 * determinants) * roots + constants
        slopes = 4 * roots * (roots**2 - squares) - 8 * determinants
        steps = np.maximum(values, 0) / np.maximum(slopes, _LEAST_SPEED)
        roots -= steps
        if steps.max() < _LEAST_SPEED:
            break
    return roots


def _sphere_logs(aligned: Array, points: Array) -> tuple[Array, Array]:
    """Return the logs on the unit sphere of landmarks, and their lengths θ, shape=[n].

    `aligned` are rows already rotated to fit the base `points`, so these are the shapes' logs too.
    """
    # The base point is subtracted from the rows first. That keeps tiny angles, which an arccos
    # would round to 0.
    offsets = aligned - points
    along = np.einsum("...km,...km->...", offsets, points)[..., None, None]
    across = offsets - along * points
    sines = _norms(across)
    angles = np.arctan2(sines, 1 + along)
    return across * (angles / (sines + TINY)), angles[..., 0, 0]


@functools.cache
def _planes(m: int) -> tuple[Array, ...]:
    """Return the indices i and j of all pairs i < j of m axes. Each pair spans a plane."""
    return np.triu_indices(m, 1)


def _generators(axes: Array) -> Array:
    """Return the skew matrices that generate a rotation in each plane of two orthonormal axes.

    `axes` has shape [..., m, m], and the result [..., n_planes, m, m].
    """
    first, second = _planes(axes.shape[-1])
    columns = adjoint(axes)
    outer = columns[..., second, :, None] * columns[..., first, None, :]
    return outer - adjoint(outer)


class ShapeMaps(GeomstatsMaps):
    """The maps of Kendall's metric, for all rows at once."""

    def __init__(self, metric: RiemannianMetric) -> None:
        self.metric = metric
        self.space = manifold_of(metric)
        self.total = total_space_of(metric)
        self.shape = self.space.shape
        n_landmarks, m = self.shape
        self.dim = (n_landmarks - 1) * m - 1 - m * (m - 1) // 2
        #: The unit vectors that shift all landmarks along one axis, shape=[m, n_landmarks * m].
        self.shifts = np.tile(np.eye(m), n_landmarks) / math.sqrt(n_landmarks)

    @functools.cached_property
    def fixed_vectors(self) -> Array:
        """The vectors that a frame's axes lie nearest to, shape=[dim, n_landmarks * m]."""
        return pattern(self.dim, math.prod(self.shape))

    def tangent_axes(self, point: Array) -> Array:
        # Rotating the landmarks does not change their shape, so the velocities of rotations are
        # projected out of the tangent space. Rotations in the planes of the landmarks' principal
        # axes are used, since their velocities are mutually orthogonal.
        velocities = point @ _generators(np.linalg.eigh(point.T @ point)[1])
        sizes = _norms(velocities)
        velocities = velocities / np.where(sizes > _LEAST_SPEED, sizes, np.inf)
        normals = np.vstack([self.shifts, point.ravel(), velocities.reshape(len(velocities), -1)])
        return self.rows(np.eye(point.size) - normals.T @ normals)

    def inner_products(self, vectors: Array, other: Array, point: Array) -> Array:
        return np.einsum("...km,...km->...", vectors, other).reshape(-1)

    def like(self, rows: Array, others: Array) -> Array:
        return _rotated_to(self.rows(rows), others)

    def exp(self, vectors: Array, point: Array) -> Array:
        vectors = self.rows(vectors)
        angles = _norms(vectors)
        ends = np.cos(angles) * point + np.sinc(angles / np.pi) * vectors
        return ends / np.where(angles > 0, _norms(ends), 1)

    def log(self, rows: Array, point: Array) -> tuple[Array, Array]:
        logs, _ = _sphere_logs(_rotated_to(rows, point), point)
        return logs, np.zeros(len(rows), dtype=bool)


class ShapeLogs(ConstantCurvatureLogs):
    """Logs whose curvature term is the sphere's, plus the sum in the module's docstring."""

    def __init__(self, coords: Array, angles: Array, frame: ShapeFrame, aligned: Array) -> None:
        self.stretches = 1 / np.sinc(angles / np.pi)
        super().__init__(coords, angles, self.stretches * np.cos(angles))
        self.frame = frame
        self.aligned = aligned

    @functools.cached_property
    def _rotation_terms(self) -> tuple[Array, Array]:
        """The generators B and coefficients c of the Hessian's terms c (yB)(yB)ᵀ.

        These terms arise because each row of landmarks y is rotated to fit the base point x. Let y
        be at the distance θ from x, and let xᵀy have the eigenvalues λ and the eigenvectors u. For
        each pair i < j, B is uⱼ uᵢᵀ − uᵢ uⱼᵀ and c is θ / (sin θ (λᵢ + λⱼ)). The shapes are
        [n, n_planes, m, m] and [n, n_planes].
        """
        products = self.frame.point.T @ self.aligned
        first, second = _planes(products.shape[-1])
        if len(first) == 1:
            # Planar landmarks have only one plane of rotation, so any orthonormal axes will do and
            # no eigenvectors are computed.
            axes = np.broadcast_to(np.eye(2), products.shape)
            sums = np.einsum("nii->n", products)[:, None]
        else:
            values, axes = np.linalg.eigh(products)
            sums = values[:, first] + values[:, second]
        return _generators(axes), self.stretches[:, None] / np.maximum(sums, _LEAST_SPEED)

    def curvature_product(self, weights: Array, vector: Array) -> Array:
        generators, factors = self._rotation_terms
        # The Hessian sums terms a aᵀ with a = y B, for a row y of landmarks in m dimensions and an
        # m × m skew matrix B. To save work, a is never formed: its inner product with a vector v
        # equals that of the small matrices B and yᵀv.
        crossed = adjoint(self.aligned) @ self.frame.to_tangent(vector[None])[0]
        loads = weights[:, None] * factors * np.einsum("npij,nij->np", generators, crossed)
        rotations = np.einsum("np,npij->nij", loads, generators)
        total = (self.aligned @ rotations).sum(axis=0)
        return super().curvature_product(weights, vector) + self.frame.to_coords(total[None])[0]

    def curvature_matrix(self, weights: Array) -> Array:
        generators, factors = self._rotation_terms
        velocities = self.aligned[:, None] @ generators
        vectors = velocities.reshape(factors.size, -1) @ self.frame.dual.T
        loads = (weights[:, None] * factors).ravel()
        return super().curvature_matrix(weights) + (vectors.T * loads) @ vectors


class ShapeFrame(GenericFrame):
    """Horizontal axes, which are orthonormal in the landmarks' own coordinates."""

    def __init__(self, maps: ShapeMaps, prepare: Callable[[Array], Array], point: Array) -> None:
        self.maps = maps
        self.prepare = prepare
        self.point = point
        self.resolution = math.sqrt(point.size) * EPS
        projector = maps.tangent_axes(point).reshape(point.size, -1)
        if round(np.trace(projector)) != maps.dim:
            raise LogError(
                "the landmarks lie on a line, where the space of shapes is not smooth. Drop such "
                "rows, or use landmarks in fewer dimensions.",
                point,
            )
        # The tangent basis comes from projecting fixed vectors onto the tangent space and
        # orthonormalising them. The parent class would find the same basis, but with one more SVD.
        fixed = maps.fixed_vectors @ projector
        left, _, right = np.linalg.svd(fixed, full_matrices=False)
        self.dual = left @ right @ projector
        self.basis = maps.rows(self.dual)

    def logs(self, rows: Array, out: Array) -> Logs:
        aligned = _rotated_to(rows, self.point)
        logs, angles = _sphere_logs(aligned, self.point)
        out[:] = self.to_coords(logs).T
        out[:, is_rounding(angles, self.resolution)] = 0
        return ShapeLogs(out, angles, self, aligned)

    def to_tangent(self, coords: Array) -> Array:
        return (coords @ self.dual).reshape(*coords.shape[:-1], *self.point.shape)

    def exp(self, coords: Array) -> Array:
        return self.maps.exp(self.to_tangent(coords), self.point)

    def transport(self, coords: Array, end: Frame) -> Array:
        if self.point.shape[1] > 2:
            return super().transport(coords, end)
        # Planar shapes form a complex projective space. Parallel transport there is the sphere's
        # formula with complex inner products: it rotates a vector's part in the complex span of the
        # geodesic's direction, and keeps the part orthogonal to that.
        start = _as_complex(self.point)
        target = _as_complex(end.point)
        overlap = np.vdot(start, target)
        phase = overlap / abs(overlap) if overlap else 1.0
        aligned = target / phase
        vectors = _as_complex(self.to_tangent(coords))
        vectors = vectors - np.outer(vectors @ aligned.conj(), start + aligned) / (1 + abs(overlap))
        vectors *= phase
        return end.to_coords(np.stack([vectors.real, vectors.imag], -1))

    def tangent_adjoint(self, gradient: Array) -> Array:
        return self.to_coords(gradient[None])[0]


def _as_complex(landmarks: Array) -> Array:
    """Return planar landmarks (x, y) as the complex numbers x + iy."""
    return landmarks[..., 0] + 1j * landmarks[..., 1]


class ShapeAdapter(GenericAdapter):
    """Kendall's shape space of k landmarks in m dimensions, for 1 < m < k."""

    hessian_accuracy = Adapter.hessian_accuracy
    exact = True
    is_aligned = True
    in_radians = True
    noun = "shape"

    def __init__(self, metric: RiemannianMetric) -> None:
        self.metric = metric
        self.maps: ShapeMaps = ShapeMaps(metric)
        self.dim = self.maps.dim
        self.shape = self.maps.shape
        self.cheap_hessian = self.dim <= _DENSE_DIM
        # In three dimensions, the cut locus comes arbitrarily near to a nearly collinear shape. So
        # only planar shapes have a positive injectivity radius.
        self.injectivity_radius = math.pi / 2 if self.shape[1] == 2 else 0.0

    def prepare(self, rows: Array) -> Array:
        rows = super().prepare(rows)
        # geomstats accepts landmarks that are centred and of unit size only within a tolerance. The
        # closed forms here need both to hold exactly, so the rows are centred and scaled again.
        centred = rows - rows.mean(axis=1, keepdims=True)
        projected = centred / _norms(centred)
        is_rounded = is_rounding(_norms(projected - rows), math.sqrt(rows[0].size) * EPS)
        return np.where(is_rounded, rows, projected)

    def frame(self, point: Array) -> ShapeFrame:
        return ShapeFrame(self.maps, self.prepare, point)

    def verify(self, frame: Frame, rows: Array, tol: float) -> None:
        """Accept the logs, since they have a closed form."""

    def start(self, rows: Array, weights: Array) -> Array:
        """Return the most central of a few rows, moved by one robust step of Weiszfeld's.

        The step is taken in the landmarks' own coordinates, since finding a frame's axes costs
        several times as much as the logs do.
        """
        stride = math.ceil(len(rows) / self.n_screened)
        rows = rows[::stride]
        weights = weights[::stride] / weights[::stride].sum()
        point = self.central_row(rows, weights)
        logs, angles = _sphere_logs(_rotated_to(rows, point), point)
        typical_angle = midpoint_median(angles[None], weights)[0]
        if is_rounding(typical_angle, math.sqrt(point.size) * EPS):
            return point
        # Weiszfeld's weight w / θ is infinite for the central row itself. So the rows that are
        # nearer than the typical one count as if they lay at its distance.
        step_weights = weights / np.maximum(angles, typical_angle)
        step = np.average(logs, axis=0, weights=step_weights)
        return self.maps.exp(step[None], point)[0]

    def distances(self, points: Array, rows: Array) -> Array:
        products = np.tensordot(points, rows, (1, 1)).transpose(1, 3, 0, 2)
        return np.arccos(np.minimum(_greatest_traces(products), 1))

    @property
    def width(self) -> int:
        return math.prod(self.shape)

    def logs(self, points: Array, stacks: Sequence[Array]) -> Array:
        logs = [_sphere_logs(_rotated_to(rows, points), points)[0] for rows in stacks]
        return np.reshape(logs, (len(stacks), len(points), -1))

    def exp(self, points: Array, coords: Array) -> Array:
        return self.maps.exp(coords, points)


def _adapter(metric: RiemannianMetric) -> Adapter | None:
    """Return the closed-form geometry of shapes of k landmarks in m dimensions.

    The result is None unless 1 < m < k.
    """
    n_landmarks, m = manifold_of(metric).shape
    return ShapeAdapter(metric) if 1 < m < n_landmarks else None


FACTOR = Factor((KendallShapeMetric,), _adapter)
