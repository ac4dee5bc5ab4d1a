"""Covariance matrices with the affine-invariant metric (Pennec, Fillard and Ayache, 2006).

At S = F Fᵀ, with F its Cholesky factor, coordinates are the entries of F⁻¹ V F⁻ᵀ, and
the log of X is the matrix logarithm of F⁻¹ X F⁻ᵀ = U diag(exp l) Uᵀ.
"""

import contextlib
import functools

import numpy as np
from geomstats.geometry.hpd_matrices import HPDAffineMetric
from geomstats.geometry.riemannian_metric import RiemannianMetric
from geomstats.geometry.spd_matrices import SPDAffineMetric
from scipy.linalg import lapack

from geomstats_prodmed._arrays import EPS, Array, adjoint
from geomstats_prodmed._foreign import manifold_of
from geomstats_prodmed._quantiles import quantile_bounds
from geomstats_prodmed.factors.base import Adapter, Factor
from geomstats_prodmed.factors.batched import BatchedMaps
from geomstats_prodmed.factors.frames import Frame, Logs, OutsideError, call, is_rounding
from geomstats_prodmed.factors.spd import covariances, symmetric
from geomstats_prodmed.factors.spd.base import (
    CovarianceAdapter,
    CovarianceMaps,
    condition,
    powers,
    sandwiched,
    spectra,
)
from geomstats_prodmed.factors.spd.log_euclidean import LogEuclideanAdapter
from geomstats_prodmed.factors.spd.stand_ins import on_variances
from geomstats_prodmed.factors.spd.symmetric import to_matrices, to_vectors


class AffineLogs(Logs):
    """In a row's eigenbasis, H multiplies entry ab by t coth t, with t = (l_a - l_b) / 2."""

    flat = False

    def __init__(self, coords: Array, values: Array, vectors: Array) -> None:
        super().__init__(coords)
        self.values = values
        self.vectors = vectors
        self._weighted: tuple[Array, Array] | None = None

    def _kernel(self, weights: Array) -> Array:
        """Return the factors by which the Hessian's curvature term scales matrix entries.

        In a row's eigenbasis, the factor of entry ab is the row's weight times 1 - t coth t. Here t
        is half the difference between eigenvalues a and b of the row's log. The shape is [n, d, d].
        """
        # The result is cached, since one linear solve takes many Hessian-vector products under the
        # same weights.
        if self._weighted is None or not np.array_equal(weights, self._weighted[0]):
            halves = np.maximum(np.abs(self.values[:, :, None] - self.values[:, None, :]) / 2, EPS)
            self._weighted = weights.copy(), weights[:, None, None] * (1 - halves / np.tanh(halves))
        return self._weighted[1]

    def curvature_product(self, weights: Array, vector: Array) -> Array:
        matrix = to_matrices(vector, self.values.shape[1])
        return to_vectors(symmetric.summed_filter(self.vectors, self._kernel(weights), matrix))

    def curvature_matrix(self, weights: Array) -> Array:
        return symmetric.filter_matrix(self.vectors, self._kernel(weights))


class AffineFrame(Frame):
    """Coordinates after whitening by the point, where geomstats' maps are well conditioned."""

    def __init__(self, metric: RiemannianMetric, point: Array) -> None:
        self.metric = metric
        self.point = point
        self.size = len(point)
        self.root = covariances.definite_root(point)
        self.identity = np.eye(len(point), dtype=point.dtype)
        self.inverse = np.tril(lapack.get_lapack_funcs("trtri", [point])(self.root, lower=True)[0])
        rounding = (np.abs(self.inverse) @ np.sqrt(point.diagonal().real)) ** 2
        self.resolution = EPS * float(rounding.max() + self.size)

    def _spectra(self, rows: Array) -> tuple[Array, Array]:
        """Return the log eigenvalues and the eigenvectors of F⁻¹ X F⁻ᵀ for each row X.

        F is the Cholesky factor of the frame's point.
        """
        right = (rows.reshape(-1, self.size) @ adjoint(self.inverse)).reshape(rows.shape)
        return covariances.log_spectra(self.inverse @ right, rows, self.inverse)

    def logs(self, rows: Array, out: Array) -> Logs:
        values, vectors = self._spectra(rows)
        # A row that equals the base point up to rounding gets a log of exactly 0, so that even a
        # large weight cannot magnify the rounding error.
        values[is_rounding(np.abs(values).max(axis=1), self.resolution)] = 0
        out[:] = to_vectors(symmetric.with_values(vectors, values)).T
        return AffineLogs(out, values, vectors)

    def _coloured(self, matrices: Array) -> Array:
        """Return F M Fᵀ for each matrix M, with F the Cholesky factor of the frame's point."""
        return symmetric.symmetric_part(self.root @ matrices @ adjoint(self.root))

    def exp(self, coords: Array) -> Array:
        # The new point is built as G Gᵀ, where G is the base point's Cholesky factor times exp of
        # half the step. That keeps small eigenvalues which exp of the whole step would round away.
        halves = call(self.metric.exp, to_matrices(coords / 2, self.size), self.identity)
        with np.errstate(all="ignore"):
            points = covariances.gram(self.root @ halves.reshape(-1, self.size, self.size))
        if not np.isfinite(points).all():
            raise OutsideError
        return points

    def to_tangent(self, coords: Array) -> Array:
        return self._coloured(to_matrices(coords, self.size))

    def to_coords(self, vectors: Array) -> Array:
        return to_vectors(symmetric.symmetric_part(self.inverse @ vectors @ adjoint(self.inverse)))

    def transport(self, coords: Array, end: Frame) -> Array:
        target = symmetric.symmetric_part(self.inverse @ end.point @ adjoint(self.inverse))
        vectors = to_matrices(coords, self.size)
        moved = call(self.metric.parallel_transport, vectors, self.identity, end_point=target)
        return end.to_coords(self._coloured(moved.reshape(vectors.shape)))

    def tangent_adjoint(self, gradient: Array) -> Array:
        return to_vectors(symmetric.symmetric_part(adjoint(self.root) @ gradient @ self.root))

    def log_adjoint(self, rows: Array, gradients: Array) -> Array:
        values, vectors = self._spectra(rows)
        kernel = 1 / covariances.exp_slopes(values)
        whitened = symmetric.filtered(vectors, kernel, to_matrices(gradients.T, self.size))
        return adjoint(self.inverse) @ whitened @ self.inverse


class AffineMaps(CovarianceMaps):
    """Coordinates are those of `AffineFrame`, but whitened by the symmetric root."""

    def logs(self, points: Array, rows: Array) -> tuple[Array, Array]:
        own, axes = spectra(points)
        values, vectors = spectra(sandwiched(symmetric.with_values(axes, own**-0.5), rows))
        coords = symmetric.to_vectors(symmetric.with_values(vectors, np.log(values)))
        return coords.swapaxes(1, 2), EPS * (condition(own) + condition(values))

    def exp(self, points: Array, steps: Array) -> Array:
        values, vectors = spectra(symmetric.to_matrices(steps, points.shape[1]))
        halves = powers(points, 0.5)[0] @ vectors * np.exp(values / 2)[:, None]
        return symmetric.symmetric_part(halves @ adjoint(halves))


class AffineAdapter(CovarianceAdapter):
    """SPD(n) or HPD(n), for n of 2 or more."""

    is_hadamard = True

    def frame(self, point: Array) -> Frame:
        return AffineFrame(self.metric, point)

    def batched(self) -> BatchedMaps:
        return AffineMaps(self.dim, self.shape, self.dim)

    def of_size(self, size: int) -> Adapter:
        return _adapter(self._metric_on(size))

    def start(self, rows: Array, weights: Array) -> Array:
        if len(rows) == 2 or (rows == rows[0]).all():
            return super().start(rows, weights)
        # The solver starts at the mean of the rows, each divided first by its size: the mean ratio
        # of its variances to the rows' median variances. That mean is then rescaled to have the
        # rows' median determinant. So no single row can move the starting point far.
        variances = np.einsum("nii->ni", rows).real
        sizes = (variances / quantile_bounds(variances.T, weights)[0]).mean(axis=1)
        mean = np.tensordot(weights / sizes / weights.sum(), rows, axes=1)
        volumes = np.linalg.slogdet(rows)[1] - np.linalg.slogdet(mean)[1]
        typical = quantile_bounds(volumes[None], weights).mean()
        mean *= np.exp(typical / len(mean))
        if not self.cheap_hessian:
            with contextlib.suppress(OutsideError, np.linalg.LinAlgError):
                return self._nearer(mean, rows, weights, volumes - typical)
        return mean

    def _nearer(self, point: Array, rows: Array, weights: Array, volumes: Array) -> Array:
        """Improve the starting point `point` by one Weiszfeld step with approximate logs.

        For each row Y, whitened by `point`, log Y is approximated by the Cayley transform
        2 (Y - I)(Y + I)⁻¹. That costs one inverse for each row. If the rows are close together, it
        saves the solver one iteration, which would eigendecompose every row.

        `volumes`, shape=[n], are log det Y, the traces of the exact logs. They correct the step's
        trace. They also bound each row's distance from below, so that a huge row gets little weight
        in the step.
        """
        frame = AffineFrame(self.metric, point)
        size = len(point)
        inverses = adjoint(frame.root) @ np.linalg.inv(rows + point) @ frame.root
        logs = 2 * frame.identity - 4 * inverses
        lengths = np.maximum(np.linalg.norm(logs, axis=(1, 2)), np.abs(volumes) / np.sqrt(size))
        shares = weights / np.maximum(lengths, EPS)
        step = np.tensordot(shares, logs, axes=1)
        step += frame.identity * (shares @ volumes - np.trace(step)) / size
        return frame.exp(to_vectors(step[None]) / shares.sum())[0]


def _adapter(metric: RiemannianMetric) -> Adapter:
    """Return the closed-form geometry of covariances under the affine-invariant metric."""
    # On 1 × 1 matrices the affine-invariant metric is the log-Euclidean one, whose formulas are
    # then used.
    return AffineAdapter(metric) if manifold_of(metric).dim > 1 else LogEuclideanAdapter(metric)


FACTOR = Factor(
    metrics=(SPDAffineMetric, HPDAffineMetric),
    adapter=_adapter,
    curvature_bound=lambda base_point: 0.0,
    stand_in=functools.partial(on_variances, 0.0),
)
