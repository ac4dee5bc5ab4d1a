"""Logs and exps of many problems at once, each at a point of its own.

Rows have shape [B, n, ...] and points [B, ...], both as images in which the maps are
simple. Coordinates, shape=[B, width, n], need only have the right inner products.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from geomstats_prodmed._arrays import EPS, Array
from geomstats_prodmed._eigen import eigh
from geomstats_prodmed.geometry.adapters import symmetric
from geomstats_prodmed.geometry.adapters.affine import AffineAdapter
from geomstats_prodmed.geometry.adapters.base import Adapter
from geomstats_prodmed.geometry.adapters.bures import BuresAdapter
from geomstats_prodmed.geometry.adapters.euclidean import EuclideanAdapter
from geomstats_prodmed.geometry.adapters.linear import FlatAdapter
from geomstats_prodmed.geometry.adapters.sphere import SphereAdapter
from geomstats_prodmed.geometry.adapters.spherical import SphericalAdapter


class Many(ABC):
    """One factor. This base class takes points as their own images."""

    flat = False

    def __init__(self, adapter: Adapter) -> None:
        self.adapter = adapter

    def embed(self, rows: Array) -> Array:
        """Return the images of checked rows, shape=[m, *shape]."""
        return rows

    def restore(self, images: Array) -> Array:
        """Undo `embed`."""
        return images

    @abstractmethod
    def start(self, rows: Array, weights: Array) -> Array:
        """Return a first guess for each problem."""

    @abstractmethod
    def logs(self, points: Array, rows: Array) -> tuple[Array, Array]:
        """Return the coordinates, and how far rounding may have moved them, shape=[B]."""

    @abstractmethod
    def exp(self, points: Array, steps: Array) -> Array:
        """Move each point by coordinates, shape=[B, width]."""


class Flat(Many):
    """The coordinates are the images themselves, so they do not depend on the point."""

    flat = True

    def embed(self, rows: Array) -> Array:
        return (
            self.adapter.forward(rows, rows[0]) if isinstance(self.adapter, FlatAdapter) else rows
        )

    def restore(self, images: Array) -> Array:
        if isinstance(self.adapter, FlatAdapter):
            return self.adapter.backward(images, np.zeros(self.adapter.shape))
        return images

    def start(self, rows: Array, weights: Array) -> Array:
        return rows[np.arange(len(rows)), weights.argmax(axis=1)]

    def logs(self, points: Array, rows: Array) -> tuple[Array, Array]:
        return rows.swapaxes(1, 2), np.zeros(len(rows))

    def exp(self, points: Array, steps: Array) -> Array:
        return steps


class Round(Many):
    """Unit vectors, which if `folded` have no sign."""

    def __init__(self, adapter: Adapter) -> None:
        super().__init__(adapter)
        self.model = adapter if isinstance(adapter, SphericalAdapter) else None
        self.stretch = self.model.stretch if self.model else 1.0
        self.folded = self.model is not None and self.model.folded

    def embed(self, rows: Array) -> Array:
        return self.model.forward(rows, self.model.anchor) if self.model else rows

    def restore(self, images: Array) -> Array:
        return self.model.backward(images, self.model.anchor) if self.model else images

    def start(self, rows: Array, weights: Array) -> Array:
        if self.folded:
            return np.linalg.eigh((rows * weights[:, :, None]).swapaxes(1, 2) @ rows)[1][:, :, -1]
        means = (weights[:, None] @ rows)[:, 0]
        return means / np.linalg.norm(means, axis=1, keepdims=True)

    def logs(self, points: Array, rows: Array) -> tuple[Array, Array]:
        offsets, blur = np.array(rows.swapaxes(1, 2), order="C"), np.full(len(rows), 4 * EPS)
        if self.folded:
            offsets *= np.copysign(1, points[:, None] @ offsets)
        offsets -= points[:, :, None]
        along = points[:, None] @ offsets
        if self.adapter.dim == 1:
            return self.stretch * np.arctan2(_turned(points)[:, None] @ offsets, 1 + along), blur
        offsets -= points[:, :, None] * along
        sines = np.sqrt(np.einsum("bdn,bdn->bn", offsets, offsets))[:, None]
        # At the antipode this is NaN, which leaves the problem to the general solver.
        offsets *= self.stretch * np.where(
            (sines == 0) & (along > -1), 0, np.arctan2(sines, 1 + along) / sines
        )
        return offsets, blur

    def exp(self, points: Array, steps: Array) -> Array:
        steps = (steps * _turned(points) if self.adapter.dim == 1 else steps) / self.stretch
        angles = np.linalg.norm(steps, axis=1, keepdims=True)
        ends = np.cos(angles) * points + np.sinc(angles / np.pi) * steps
        return ends / np.linalg.norm(ends, axis=1, keepdims=True)


def _turned(points: Array) -> Array:
    return points[:, ::-1] * [-1, 1]


def _spectra(matrices: Array) -> tuple[Array, Array]:
    """Decompose matrices, shape=[..., d, d]. One that is not finite has the eigenvalues 0."""
    size = matrices.shape[-1]
    if not np.isfinite(matrices.sum()):
        matrices = np.where(np.isfinite(matrices.sum(axis=(-2, -1), keepdims=True)), matrices, 0)
    values, vectors = eigh(matrices.reshape(-1, size, size))
    return values.reshape(matrices.shape[:-1]), vectors.reshape(matrices.shape)


def _powers(points: Array, *exponents: float) -> list[Array]:
    values, vectors = _spectra(points)
    return [symmetric.with_values(vectors, values**exponent) for exponent in exponents]


def _sandwiched(sides: Array, rows: Array) -> Array:
    """Return S X S for each problem's symmetric S, as two long products."""
    size, count = sides.shape[-1], len(sides)
    half = (rows.reshape(count, -1, size) @ sides).reshape(rows.shape)
    return (half.swapaxes(2, 3).reshape(count, -1, size) @ sides).reshape(rows.shape)


def _condition(values: Array) -> Array:
    flat = values.reshape(len(values), -1)
    return np.where(flat.min(axis=1) > 0, flat.max(axis=1) / flat.min(axis=1), np.inf)


class _Covariances(Many):
    def start(self, rows: Array, weights: Array) -> Array:
        # The mean shape at the geometric mean size, which one huge row does not carry off.
        traces = np.einsum("bnii->bn", rows)
        sizes = np.exp(np.einsum("bn,bn->b", weights, np.log(traces)))
        return np.einsum("bn,bnij->bij", weights / traces * sizes[:, None], rows)


class Affine(_Covariances):
    """Coordinates are those of `AffineFrame`, but whitened by the symmetric root."""

    def logs(self, points: Array, rows: Array) -> tuple[Array, Array]:
        own, axes = _spectra(points)
        values, vectors = _spectra(_sandwiched(symmetric.with_values(axes, own**-0.5), rows))
        coords = symmetric.to_vectors(symmetric.with_values(vectors, np.log(values)))
        return coords.swapaxes(1, 2), EPS * (_condition(own) + _condition(values))

    def exp(self, points: Array, steps: Array) -> Array:
        values, vectors = _spectra(symmetric.to_matrices(steps, points.shape[1]))
        halves = _powers(points, 0.5)[0] @ vectors * np.exp(values / 2)[:, None]
        return symmetric.symmetric_part(halves @ halves.swapaxes(1, 2))


class Bures(_Covariances):
    """Coordinates are the entries of Gᵀ - S^½, for the root G of a row that is nearest to S^½."""

    def logs(self, points: Array, rows: Array) -> tuple[Array, Array]:
        own, axes = _spectra(points)
        # At unit size, since the product has the square of the units.
        unit = own.max(axis=1)[:, None, None]
        root, inverse = (symmetric.with_values(axes, own**exponent) for exponent in (0.5, -0.5))
        values, vectors = _spectra(_sandwiched(root / unit, rows))
        middle = symmetric.with_values(vectors, np.sqrt(values)).reshape(
            len(rows), -1, own.shape[1]
        )
        coords = (middle @ (inverse * unit)).reshape(rows.shape) - root[:, None]
        blur = EPS * np.sqrt(unit[:, 0, 0] * _condition(values) * _condition(own))
        return coords.reshape(*rows.shape[:2], -1).swapaxes(1, 2), blur

    def exp(self, points: Array, steps: Array) -> Array:
        roots = _powers(points, 0.5)[0] + steps.reshape(points.shape)
        return symmetric.symmetric_part(roots.swapaxes(1, 2) @ roots)


_KINDS: dict[type, Callable[[Adapter], Many]] = {
    EuclideanAdapter: Flat,
    FlatAdapter: Flat,
    SphereAdapter: Round,
    SphericalAdapter: Round,
    AffineAdapter: Affine,
    BuresAdapter: Bures,
}


def vectorised(adapter: Adapter) -> Many | None:
    """Return the factor's maps for many problems, if it has them."""
    if isinstance(adapter, BuresAdapter) and math.prod(adapter.shape) == 1:
        return None
    return next((kind(adapter) for base, kind in _KINDS.items() if isinstance(adapter, base)), None)
