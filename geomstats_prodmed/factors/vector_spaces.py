"""Factors that a linear map makes Euclidean: matrix spaces, constant metrics, complex vectors."""

import math

import numpy as np
from geomstats.geometry.base import VectorSpace
from geomstats.geometry.complex_matrices import ComplexMatrices, ComplexMatricesMetric
from geomstats.geometry.euclidean import EuclideanMetric
from geomstats.geometry.general_linear import SquareMatrices
from geomstats.geometry.hermitian import Hermitian, HermitianMetric
from geomstats.geometry.hermitian_matrices import HermitianMatrices
from geomstats.geometry.lower_triangular_matrices import (
    LowerTriangularMatrices,
    StrictlyLowerTriangularMatrices,
)
from geomstats.geometry.matrices import Matrices, MatricesMetric
from geomstats.geometry.riemannian_metric import RiemannianMetric
from geomstats.geometry.skew_symmetric_matrices import SkewSymmetricMatrices
from geomstats.geometry.symmetric_matrices import SymmetricHollowMatrices, SymmetricMatrices
from scipy import sparse

from geomstats_prodmed._arrays import EPS, Array, real_entries, to_numpy
from geomstats_prodmed._foreign import manifold_of
from geomstats_prodmed.factors.base import Adapter, Factor
from geomstats_prodmed.factors.batched import BatchedMaps
from geomstats_prodmed.factors.euclidean import EuclideanAdapter, EuclideanFrame, FlatMaps
from geomstats_prodmed.factors.frames import Frame, call
from geomstats_prodmed.factors.generic.maps import orthonormal_span
from geomstats_prodmed.factors.isometric import IsometricAdapter, IsometricFrame
from geomstats_prodmed.factors.validation import ROUNDING, check_finite, reject

#: For each space of matrices, (k, sign). The free entries lie on and below diagonal k, where 0 is
#: the main diagonal and -1 the one below it. An entry above the main diagonal is `sign` times its
#: mirror image.
_TRIANGLES = {
    SymmetricMatrices: (0, 1),
    SymmetricHollowMatrices: (-1, 1),
    SkewSymmetricMatrices: (-1, -1),
    LowerTriangularMatrices: (0, 0),
    StrictlyLowerTriangularMatrices: (-1, 0),
}


class FlatFrame(IsometricFrame):
    """The frame of a flat factor. All points have the same axes, so transport changes nothing."""

    def transport(self, coords: Array, end: Frame) -> Array:
        return coords


class FlatAdapter(IsometricAdapter):
    """A factor whose images are Euclidean, under a map that is the same at every point."""

    is_flat = True
    is_hadamard = True
    n_candidates = EuclideanAdapter.n_candidates

    def image_frame(self, image: Array) -> Frame:
        return EuclideanFrame(image)

    def frame(self, point: Array) -> Frame:
        return FlatFrame(self, point)

    def distances(self, points: Array, rows: Array) -> Array:
        images = (self.forward(some, rows[0]) for some in (points, rows))
        return EuclideanAdapter(self.dim).distances(*images)

    def start(self, rows: Array, weights: Array) -> Array:
        if (rows[-1] == rows[0]).all() and (rows == rows[0]).all():
            return rows[0]
        centre = EuclideanAdapter(self.dim).start(self.forward(rows, rows[0]), weights)
        return self.backward(centre[None], rows[0])[0]


class IsometricFlatMaps(FlatMaps):
    """Embeds the points by their isometry."""

    def __init__(self, adapter: FlatAdapter) -> None:
        super().__init__(adapter)
        self.adapter = adapter

    def embed(self, rows: Array) -> Array:
        return self.adapter.forward(rows, rows[0])

    def restore(self, embedded: Array) -> Array:
        return self.adapter.backward(embedded, np.zeros(self.shape))


class LinearAdapter(FlatAdapter):
    """A linear subspace of arrays, under a constant metric.

    Parameters
    ----------
    reading : array or sparse array, shape=[dim, size]
        Takes a flattened row to its image. A complex entry counts as two, as in `real_entries`.
    writing : array or sparse array, shape=[size, dim]
        Takes an image back to a flattened row.
    shape : tuple of int
    name : str
        The space's name, for the error on a row that lies outside it.
    """

    def __init__(self, reading: Array, writing: Array, shape: tuple[int, ...], name: str) -> None:
        self.reading = reading
        self.writing = writing
        self.name = name
        self.dim = reading.shape[0]
        self.shape = shape
        self.is_complex = reading.shape[1] > math.prod(shape)

    def _shaped(self, entries: Array) -> Array:
        """Reshape flat real entries into points.

        In a complex space, the entries alternate between real and imaginary parts.
        """
        entries = np.ascontiguousarray(entries).view(complex) if self.is_complex else entries
        return entries.reshape(-1, *self.shape)

    def prepare(self, rows: Array) -> Array:
        check_finite(rows)
        if self.dim == math.prod(self.shape) * (1 + self.is_complex):
            return rows
        projected = self.backward(self.forward(rows, rows[0]), rows[0])
        errors, sizes = (
            np.abs(a).reshape(len(a), -1).max(axis=1) for a in (projected - rows, rows)
        )
        reject(errors > ROUNDING * sizes, f"is not a point of {self.name}. Check its entries")
        rounded = errors > len(rows[0]) * 4 * EPS * sizes
        return np.where(rounded.reshape(-1, *[1] * len(self.shape)), projected, rows)

    def batched(self) -> BatchedMaps:
        return IsometricFlatMaps(self)

    def forward(self, rows: Array, near: Array) -> Array:
        return (self.reading @ real_entries(rows, self.is_complex).T).T

    def backward(self, images: Array, near: Array) -> Array:
        return self._shaped((self.writing @ images.T).T)

    def push_forward(self, point: Array, vectors: Array, near: Array) -> Array:
        return self.forward(vectors, near)

    def lift(self, image: Array, vectors: Array, near: Array) -> Array:
        return self.backward(vectors, near)

    def lift_adjoint(self, frame: IsometricFrame, gradient: Array) -> Array:
        return self.writing.T @ real_entries(gradient[None], self.is_complex)[0]

    def pull_back(self, rows: Array, gradients: Array, near: Array) -> Array:
        return self._shaped((self.reading.T @ gradients.T).T)


class EntriesAdapter(LinearAdapter):
    """The space of all arrays of one shape, under the Frobenius norm."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.dim = math.prod(shape)
        self.shape = shape

    def batched(self) -> BatchedMaps:
        return IsometricFlatMaps(self)

    def forward(self, rows: Array, near: Array) -> Array:
        return rows.reshape(len(rows), -1)

    def backward(self, images: Array, near: Array) -> Array:
        return images.reshape(-1, *self.shape)

    def lift_adjoint(self, frame: IsometricFrame, gradient: Array) -> Array:
        return gradient.ravel()

    def pull_back(self, rows: Array, gradients: Array, near: Array) -> Array:
        return gradients.reshape(rows.shape)


def lower_entries(size: int, offset: int, mirror: int, name: str) -> LinearAdapter:
    """Return the adapter of triangular, symmetric or skew matrices.

    The entries on and below the diagonal `offset` are free. Those above the main diagonal are
    `mirror` times their counterparts below.
    """
    first, second = np.tril_indices(size, offset)
    places = np.arange(len(first))
    ones = np.ones(len(first))
    basis, above = (
        sparse.csr_array((ones, (places, entries)), shape=(len(first), size**2))
        for entries in (first * size + second, second * size + first)
    )
    basis = basis + mirror * above
    basis = sparse.diags_array(1 / np.sqrt(basis.multiply(basis).sum(axis=1))) @ basis
    return LinearAdapter(basis, basis.T.tocsr(), (size, size), name)


def constant_metric(matrix: Array) -> LinearAdapter:
    """Return R^dim with the metric vᵀ matrix v. May raise `LinAlgError`."""
    root = np.linalg.cholesky(matrix).T
    return LinearAdapter(root, np.linalg.inv(root), (len(matrix),), "")


def _matrices(metric: RiemannianMetric) -> Adapter | None:
    """Return the closed-form geometry of real matrices under the Frobenius norm.

    The result is None if the matrices do not form a vector space.
    """
    space = manifold_of(metric)
    name = type(manifold_of(metric)).__name__
    if type(space) in (Matrices, SquareMatrices):
        return EntriesAdapter(space.shape)
    if type(space) in _TRIANGLES:
        return lower_entries(space.shape[0], *_TRIANGLES[type(space)], name)
    if not isinstance(space, VectorSpace):
        return None
    basis = orthonormal_span(to_numpy(space.basis), space.dim)
    return LinearAdapter(basis, basis.T, space.shape, name)


def _constant(metric: RiemannianMetric) -> Adapter | None:
    """Return the closed-form geometry of vectors under a constant metric matrix.

    The result is None unless the space is a vector space of one-dimensional arrays.
    """
    if not isinstance(manifold_of(metric), VectorSpace) or manifold_of(metric).point_ndim > 1:
        return None
    try:
        return constant_metric(call(metric.metric_matrix))
    except np.linalg.LinAlgError:
        raise ValueError(
            "The matrix of this EuclideanMetric is not positive definite, so it has no distance "
            "and no median. Pass a positive definite one."
        ) from None


def _complex(metric: RiemannianMetric) -> Adapter | None:
    """Return the closed-form geometry of a complex vector space.

    Complex vectors, complex matrices and Hermitian matrices are covered. The result is None for any
    other space.
    """
    space = manifold_of(metric)
    name = type(manifold_of(metric)).__name__
    if type(space) is HermitianMatrices:
        real, imaginary = (lower_entries(space.n, *own, name).reading for own in [(0, 1), (-1, -1)])
        basis = sparse.vstack([sparse.kron(real, [[1, 0]]), sparse.kron(imaginary, [[0, 1]])])
    elif type(space) in (Hermitian, ComplexMatrices):
        basis = sparse.eye_array(2 * math.prod(space.shape))
    else:
        return None
    return LinearAdapter(basis.tocsr(), basis.T.tocsr(), space.shape, name)


_KINDS = {
    EuclideanMetric: _constant,
    MatricesMetric: _matrices,
    HermitianMetric: _complex,
    ComplexMatricesMetric: _complex,
}
FACTOR = Factor(tuple(_KINDS), lambda metric: _KINDS[type(metric)](metric), flat=True)
