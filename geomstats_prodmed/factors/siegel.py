"""Siegel's disk of complex matrices of norm below 1, and Poincaré's, which is that of size 1.

A Möbius map takes the point to 0, where the log of W diag(tanh θ) Vᴴ is W diag(θ) Vᴴ. Radar's
reflection coefficients lie in these disks (Arnaudon, Barbaresco and Yang, 2013).
"""

import functools
import math
from collections.abc import Callable

import numpy as np
from geomstats.geometry.complex_poincare_disk import ComplexPoincareDiskMetric
from geomstats.geometry.riemannian_metric import RiemannianMetric
from geomstats.geometry.siegel import SiegelMetric

from geomstats_prodmed._arrays import EPS, TINY, Array, adjoint, real_entries
from geomstats_prodmed._foreign import manifold_of
from geomstats_prodmed.factors.base import Adapter, Factor
from geomstats_prodmed.factors.batched import BatchedMaps
from geomstats_prodmed.factors.frames import Frame, Logs, OutsideError, is_rounding
from geomstats_prodmed.factors.singular import SingularLogs, Spectra
from geomstats_prodmed.factors.spd.symmetric import with_values
from geomstats_prodmed.factors.sphere import ConstantCurvatureLogs
from geomstats_prodmed.factors.validation import ROUNDING, check_finite, reject

#: The largest singular value that is allowed in a point: just inside the disk's boundary at 1.
_RIM = 1 - 4 * EPS


def _spectra(matrices: Array) -> Spectra:
    """Return the singular value decompositions of square matrices, quickly for 1 × 1 ones."""
    if matrices.shape[-1] > 1:
        return Spectra(*np.linalg.svd(matrices))
    sizes = np.abs(matrices)
    return Spectra(
        np.where(sizes > 0, matrices / (sizes + TINY), 1), sizes[..., 0], np.ones((1, 1))
    )


def _norms(matrices: Array) -> Array:
    """Return each matrix's largest singular value."""
    is_number = matrices.shape[-1] == 1
    return np.abs(matrices[:, 0, 0]) if is_number else _spectra(matrices).angles[:, 0]


def _roots(points: Array, power: float = 0.5) -> tuple[Array, Array]:
    """Return L = (I - Z Zᴴ)^power and R = (I - Zᴴ Z)^power for each point Z.

    With the power ½, V ↦ L V R carries tangent vectors from 0 to Z. With -½ it carries them back.
    """
    left, sizes, right = _spectra(points)
    values = ((1 - sizes) * (1 + sizes)) ** power
    return with_values(left, values), with_values(adjoint(right), values)


def _moebius(points: Array, rows: Array) -> Array:
    """Apply to the rows the Möbius isometry that takes each point to 0."""
    if rows.shape[-1] == 1:
        return (rows - points) / (1 - points.conj() * rows)
    inverse = np.linalg.inv(np.eye(rows.shape[-1]) - adjoint(points) @ rows)
    return _roots(points, -0.5)[0] @ (rows - points) @ inverse @ _roots(points)[1]


def _slopes(point: Array, rows: Array) -> tuple[Array, Array]:
    """Return the differential, at each row, of the Möbius map that takes `point` to 0.

    The result is the matrices L and R for which that differential is V ↦ L V R.
    """
    left, right = _roots(point)
    identity = np.eye(len(point))
    return (
        left @ np.linalg.inv(identity - rows @ adjoint(point)),
        np.linalg.inv(identity - adjoint(point) @ rows) @ right,
    )


def _mapped(matrices: Array, function: Callable[[Array], Array]) -> Array:
    """Return the matrices with `function` applied to their singular values.

    The function must satisfy f(t) ≈ t near 0, as tanh and arctanh do.
    """
    if matrices.shape[-1] == 1:
        sizes = np.maximum(np.abs(matrices), EPS)
        return matrices * (function(sizes) / sizes)
    found = _spectra(matrices)
    return found.matrices(function(found.angles))


def _logs(images: Array) -> Array:
    """Return the Riemannian logs, at the centre 0 of the disk, of the points `images`."""
    return _mapped(images, lambda sizes: np.arctanh(np.minimum(sizes, _RIM)))


class SiegelMaps(BatchedMaps):
    """Points are embedded as square matrices, and coordinates are the entries of a log at 0."""

    def embed(self, rows: Array) -> Array:
        return rows.reshape(-1, self.shape[0], self.shape[0])

    def restore(self, embedded: Array) -> Array:
        return embedded.reshape(-1, *self.shape)

    def matrices(self, coords: Array) -> Array:
        """Return coordinates, shape=[m, dim], as vectors at 0."""
        return self.embed(np.ascontiguousarray(coords).view(complex))

    def rounding(self, points: Array) -> Array:
        """Return the distance that rounding each embedded point amounts to."""
        norms = _norms(points)
        return 2 * self.shape[0] * EPS * norms / np.maximum(1 - norms, TINY)

    def start(self, rows: Array, weights: Array) -> Array:
        return rows[:, 0] + np.einsum("bn,bnij->bij", weights, rows - rows[:, :1])

    def logs(self, points: Array, rows: Array) -> tuple[Array, Array]:
        logs = np.ascontiguousarray(_logs(_moebius(points[:, None], rows)))
        return logs.reshape(*rows.shape[:2], -1).view(float).swapaxes(1, 2), self.rounding(points)

    def exp(self, points: Array, steps: Array) -> Array:
        vectors = self.matrices(np.where(np.isfinite(steps), steps, 0))
        return _moebius(-points, _mapped(vectors, lambda t: np.minimum(np.tanh(t), _RIM)))


class SiegelFrame(Frame):
    """Coordinates are those of `SiegelMaps`."""

    def __init__(self, maps: SiegelMaps, point: Array) -> None:
        self.maps = maps
        self.point = point
        (self.centre,) = maps.embed(point)
        self.resolution = float(maps.rounding(self.centre[None])[0])
        if not self.resolution < 1:
            raise OutsideError

    @functools.cached_property
    def _sides(self) -> tuple[Array, Array]:
        """The matrices L and R for which V ↦ L V R carries vectors from 0 to the base point."""
        return _roots(self.centre)

    def logs(self, rows: Array, out: Array) -> Logs:
        images = _moebius(self.centre, self.maps.embed(rows))
        if len(self.centre) == 1:
            out[:] = real_entries(_logs(images), True).T
            lengths = np.maximum(np.sqrt(np.einsum("in,in->n", out, out)), TINY)
            out *= ~is_rounding(lengths, self.resolution)
            return ConstantCurvatureLogs(out, lengths, 2 * lengths / np.tanh(2 * lengths))
        found = self._angles(images)
        out[:] = found.coords(found.matrices(found.angles)).T
        return SingularLogs(out, found, np.tanh)

    def _angles(self, images: Array) -> Spectra:
        """Return the SVDs of the Riemannian logs of the points `images`, at the centre 0.

        A log that is no longer than a few rounding errors is set to exactly 0.
        """
        left, sizes, right = _spectra(images)
        sizes[is_rounding(sizes[:, 0], self.resolution)] = 0
        return Spectra(left, np.arctanh(np.minimum(sizes, _RIM)), right)

    def exp(self, coords: Array) -> Array:
        return self.maps.restore(self.maps.exp(self.centre, coords))

    def to_tangent(self, coords: Array) -> Array:
        return self.maps.restore(self._sides[0] @ self.maps.matrices(coords) @ self._sides[1])

    def to_coords(self, vectors: Array) -> Array:
        left, right = _roots(self.centre, -0.5)
        return real_entries(left @ self.maps.embed(vectors) @ right, True)

    def transport(self, coords: Array, end: Frame) -> Array:
        image = _moebius(self.centre, self.maps.embed(end.point))
        left, right = _roots(image)
        before, after = _slopes(-self.centre, image)
        return end.to_coords(before @ left @ self.maps.matrices(coords) @ right @ after)

    def tangent_adjoint(self, gradient: Array) -> Array:
        return real_entries(self.to_tangent(real_entries(gradient[None], True)), True)[0]

    def log_adjoint(self, rows: Array, gradients: Array) -> Array:
        rows = self.maps.embed(rows)
        on_logs = self.maps.matrices(gradients.T)
        images = _moebius(self.centre, rows)
        on_logs = on_logs + self._angles(images).filter(lambda t: t / np.sinh(t) - 1)(on_logs)
        left, right = _roots(images, -0.5)
        before, after = _slopes(self.centre, rows)
        return self.maps.restore(adjoint(before) @ left @ on_logs @ right @ adjoint(after))


class SiegelAdapter(Adapter):
    """Points of shape [n, n], or in Poincaré's disk of shape [1].

    If the space is `symmetric`, so are its rows. Geodesics between such rows stay symmetric.
    """

    is_complex = True
    is_hadamard = True
    symmetric = False

    def __init__(self, shape: tuple[int, ...], symmetric: bool = False) -> None:
        self.symmetric = symmetric
        self.dim = 2 * math.prod(shape)
        self.shape = shape
        self.maps = SiegelMaps(self.dim, shape, self.dim)
        self.cheap_hessian = self.dim <= 8

    def prepare(self, rows: Array) -> Array:
        check_finite(rows)
        if self.symmetric:
            asymmetries = np.abs(rows - rows.swapaxes(1, 2)).max(axis=(1, 2))
            reject(
                asymmetries > ROUNDING * np.abs(rows).max(axis=(1, 2)),
                "is not a symmetric matrix, which this space requires. Replace it by "
                "(Z + Z.T) / 2, or pass symmetric=False to Siegel",
            )
            rows = (rows + rows.swapaxes(1, 2)) / 2
        size = "modulus" if self.dim == 2 else "largest singular value"
        reject(
            _norms(self.maps.embed(rows)) > _RIM,
            f"is not inside the unit disk: its {size} must be below 1. Shrink it, or drop the row",
        )
        return rows

    def frame(self, point: Array) -> Frame:
        return SiegelFrame(self.maps, point)

    def batched(self) -> BatchedMaps:
        return self.maps

    def start(self, rows: Array, weights: Array) -> Array:
        if len(rows) == 2:
            return super().start(rows, weights)
        # The solver starts at the rows' arithmetic mean. The disk is convex and bounded, so the
        # mean lies inside it, and no outlier can move it far.
        return rows[0] + np.tensordot(weights / weights.sum(), rows - rows[0], axes=1)


def _adapter(metric: RiemannianMetric) -> Adapter:
    """Return the closed-form geometry of Siegel's or Poincaré's disk."""
    space = manifold_of(metric)
    return SiegelAdapter(space.shape, getattr(space, "symmetric", False))


FACTOR = Factor(
    metrics=(ComplexPoincareDiskMetric, SiegelMetric),
    adapter=_adapter,
    curvature_bound=lambda base_point: 0.0,
)
