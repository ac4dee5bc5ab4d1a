"""Factors that a linear map makes Euclidean: matrix spaces, and constant metrics."""

import math

import numpy as np
from scipy import sparse

from geomstats_prodmed._arrays import EPS, Array
from geomstats_prodmed.geometry.adapters.base import ROUNDING, Frame, check_finite, reject
from geomstats_prodmed.geometry.adapters.euclidean import EuclideanAdapter, EuclideanFrame
from geomstats_prodmed.geometry.adapters.isometric import IsometricAdapter, IsometricFrame


class FlatFrame(IsometricFrame):
    """All points have the same axes."""

    def transport(self, coords: Array, end: Frame) -> Array:
        return coords


class FlatAdapter(IsometricAdapter):
    """A factor whose images are Euclidean, under a map that is the same at every point."""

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


class LinearAdapter(FlatAdapter):
    """Images are `reading` times the flattened rows, and `writing` times them gives those back.

    Parameters
    ----------
    reading : array or sparse array, shape=[dim, size]
    writing : array or sparse array, shape=[size, dim]
    name : str
        What a row outside the subspace is not.
    """

    def __init__(self, reading: Array, writing: Array, shape: tuple[int, ...], name: str) -> None:
        self.reading, self.writing, self.name = reading, writing, name
        self.dim, self.shape = reading.shape[0], shape

    def prepare(self, rows: Array) -> Array:
        check_finite(rows)
        if self.dim == math.prod(self.shape):
            return rows
        projected = self.backward(self.forward(rows, rows[0]), rows[0])
        errors, sizes = (
            np.abs(a).reshape(len(a), -1).max(axis=1) for a in (projected - rows, rows)
        )
        reject(errors > ROUNDING * sizes, f"is not a point of {self.name}. Check its entries")
        rounded = errors > len(rows[0]) * 4 * EPS * sizes
        return np.where(rounded.reshape(-1, *[1] * len(self.shape)), projected, rows)

    def forward(self, rows: Array, near: Array) -> Array:
        return (self.reading @ rows.reshape(len(rows), -1).T).T

    def backward(self, images: Array, near: Array) -> Array:
        return (self.writing @ images.T).T.reshape(-1, *self.shape)

    def push(self, point: Array, vectors: Array, near: Array) -> Array:
        return self.forward(vectors, near)

    def lift(self, image: Array, vectors: Array, near: Array) -> Array:
        return self.backward(vectors, near)

    def lift_adjoint(self, frame: IsometricFrame, gradient: Array) -> Array:
        return self.writing.T @ gradient.ravel()

    def pull(self, rows: Array, gradients: Array, near: Array) -> Array:
        return (self.reading.T @ gradients.T).T.reshape(rows.shape)


class EntriesAdapter(LinearAdapter):
    """All arrays of a shape."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.dim, self.shape = math.prod(shape), shape

    def forward(self, rows: Array, near: Array) -> Array:
        return rows.reshape(len(rows), -1)

    def backward(self, images: Array, near: Array) -> Array:
        return images.reshape(-1, *self.shape)

    def lift_adjoint(self, frame: IsometricFrame, gradient: Array) -> Array:
        return gradient.ravel()

    def pull(self, rows: Array, gradients: Array, near: Array) -> Array:
        return gradients.reshape(rows.shape)


def lower_entries(size: int, offset: int, mirror: int, name: str) -> LinearAdapter:
    """Return matrices that are free from diagonal `offset` down, and `mirror` times that above."""
    first, second = np.tril_indices(size, offset)
    places, ones = np.arange(len(first)), np.ones(len(first))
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
