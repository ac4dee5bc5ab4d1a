"""Covariance matrices with the Bures-Wasserstein metric (see Bhatia, Jain and Lim, 2019).

The squared distance is tr S + tr X - 2 tr P, where P = (S^½ X S^½)^½ = U diag(σ) Uᵀ.
At S = Q diag(s²) Qᵀ a tangent vector is LS + SL, with squared norm tr(LSL). All work is in the
eigenbasis Q, where the entries of L are orthogonal coordinates. The log of X has
L = S^-½ P S^-½ - I.
"""

from __future__ import annotations

import functools
import math

import geomstats.backend as gs
import numpy as np
from geomstats.geometry.hpd_matrices import HPDBuresWassersteinMetric
from geomstats.geometry.riemannian_metric import RiemannianMetric
from geomstats.geometry.spd_matrices import SPDBuresWassersteinMetric

from geomstats_prodmed._arrays import EPS, TINY, Array, BackendArray, adjoint
from geomstats_prodmed._quantiles import quantile_bounds
from geomstats_prodmed.factors.base import Factor
from geomstats_prodmed.factors.batched import BatchedMaps
from geomstats_prodmed.factors.frames import Frame, Logs, OutsideError, call
from geomstats_prodmed.factors.spd import covariances, symmetric
from geomstats_prodmed.factors.spd.base import (
    CovarianceAdapter,
    CovarianceMaps,
    condition,
    powers,
    sandwiched,
    spectra,
)
from geomstats_prodmed.factors.spd.stand_ins import on_variances
from geomstats_prodmed.factors.spd.symmetric import eigh

#: Logs are first computed by an eigendecomposition, which is fast. A log whose estimated relative
#: error exceeds this is recomputed by an SVD.
_ACCURACY = 1e-10

#: Computing logs by an eigendecomposition, not an SVD, is fast but squares the condition number. So
#: it is tried only if the square roots of the base point's eigenvalues are within this ratio.
_SQUARABLE = 100

#: The solver starts at a mean that leaves out rows whose trace exceeds this multiple of the rows'
#: median trace.
_HUGE = 4


def _pair_inverses(values: Array) -> Array:
    """Return 1 / (σ_a + σ_b) for all pairs in each row σ of `values`, shape=[n, d, d].

    The result is 0 where both values are 0.
    """
    sums = values[:, :, None] + values[:, None, :]
    return np.divide(1, sums, out=np.zeros_like(sums), where=sums > 0)


class BuresLogs(Logs):
    """Logs of covariances, with the decompositions that their Hessians share.

    With Y = S^-½ (LS + SL) S^-½ and T the transport map to a row, the curvature
    term's quadratic form is tr(LSLT) - ½ Σ_ab (UᵀYU)_ab² σ_a σ_b / (σ_a + σ_b).
    """

    flat = False

    def __init__(self, coords: Array, frame: BuresFrame, values: Array, vectors: Array):
        super().__init__(coords)
        self.frame = frame
        self.values = values
        self.vectors = vectors

    def _harmonic(self, weights: Array) -> Array:
        """Return each row's weight times σ_a σ_b / (σ_a + σ_b), shape=[n, d, d].

        The σ are the eigenvalues of (S^½ X S^½)^½, for the base point S and the row X. The result
        gives the coefficients of one part of the Hessian's curvature term.
        """
        inverses = 1 / np.maximum(self.values, TINY)
        return weights[:, None, None] / (inverses[:, :, None] + inverses[:, None, :])

    def _transport_term(self, weights: Array, coords: Array) -> Array:
        """Multiply tangent vectors by the Hessian's term with the quadratic form tr(LSLT).

        S is the base point, and a tangent vector is written as LS + SL. T is the sum of the optimal
        transport maps from S to the rows, under the rows' `weights`. `coords`, shape=[..., dim],
        are the coordinates of the tangent vectors.
        """
        frame = self.frame
        mean_map = frame.matrices(self.coords @ weights) + weights.sum() * np.eye(frame.size)
        product = frame.roots[:, None] ** 2 * frame.matrices(coords) @ mean_map
        return frame.gradient(product)

    def curvature_product(self, weights: Array, vector: Array) -> Array:
        frame = self.frame
        whitened = frame.matrices(vector) * frame.whitening
        back = symmetric.summed_filter(self.vectors, self._harmonic(weights), whitened)
        curved = frame.gradient(back * frame.whitening) / 2
        return self._transport_term(weights, vector) - curved

    def curvature_matrix(self, weights: Array) -> Array:
        frame = self.frame
        dim = len(self.coords)
        scales = frame.by_coordinate(frame.whitening) / frame.by_coordinate(frame.lengths)
        curved = symmetric.filter_matrix(self.vectors, self._harmonic(weights))
        curved *= np.outer(scales, scales / 2)
        return self._transport_term(weights, np.eye(dim)) - curved


class BuresFrame(Frame):
    """Coordinates in the eigenbasis of the point."""

    def __init__(self, metric: RiemannianMetric, point: Array) -> None:
        try:
            # The point's eigenvectors and root eigenvalues come from an SVD of its Cholesky factor.
            # That keeps small eigenvalues positive.
            self.axes, self.roots, _ = np.linalg.svd(np.linalg.cholesky(point))
        except np.linalg.LinAlgError:
            raise OutsideError from None
        roots = self.roots
        if not roots[-1] > 1e-70 * max(1, roots[0]):
            raise OutsideError
        self.metric = metric
        self.point = point
        self.size = len(point)
        self.clearance = float(roots[-1])
        self.sums = roots[:, None] ** 2 + roots**2
        self.whitening = self.sums / np.outer(roots, roots)
        self.lengths = np.sqrt(self.sums / 2)
        rounding = (np.sqrt(point.diagonal().real) @ np.abs(self.axes)) ** 2 / roots
        self.resolution = EPS * float(rounding.max() / 2 + self.size * roots[0])

    def matrices(self, coords: Array) -> Array:
        """Return the matrices L of coordinates, shape=[..., dim]."""
        return symmetric.to_matrices(coords, self.size) / self.lengths

    def gradient(self, matrices: Array) -> Array:
        """Turn gradients in the matrices L into gradients in their coordinates."""
        return symmetric.to_vectors(symmetric.symmetric_part(matrices) / self.lengths)

    def by_coordinate(self, entries: Array) -> Array:
        """Return for each coordinate its entry of a real symmetric matrix, shape=[dim]."""
        ones = np.full_like(self.point, 1 + 1j if np.iscomplexobj(self.point) else 1)
        return symmetric.to_vectors(entries * ones) / symmetric.to_vectors(ones)

    def _by_eigh(self, rows: Array) -> tuple[Array, Array, Array]:
        """Return the rows' logs by an eigendecomposition: fast, but less accurate than SVD.

        For the base point S and each row X, the results are L, σ and U, in the eigenbasis of S. The
        log is LS + SL, and (S^½ X S^½)^½ = U diag(σ) Uᵀ.
        """
        half = self.axes * self.roots
        right = (rows.reshape(-1, self.size) @ half).reshape(rows.shape)
        squares, vectors = eigh(adjoint(half) @ right)
        values = np.sqrt(np.maximum(squares, 0))
        maps = symmetric.with_values(vectors, values)
        maps /= np.outer(self.roots, self.roots)
        maps -= np.eye(self.size)
        return maps, values, vectors

    def _by_svd(self, rows: Array) -> tuple[Array, Array, Array]:
        """Return the rows' logs accurately, by a Procrustes fit of each row's root to S^½.

        For the base point S and each row X, the results are L, σ and U, in the eigenbasis of S. The
        log is LS + SL, and (S^½ X S^½)^½ = U diag(σ) Uᵀ.
        """
        factors = adjoint(self.axes) @ covariances.roots(rows)
        vectors, values, right = np.linalg.svd(self.roots[:, None] * factors)
        differences = factors @ adjoint(vectors @ right) - np.diag(self.roots)
        differences *= self.roots
        maps = (differences + adjoint(differences)) / self.sums
        # A row that equals the base point up to rounding gets a log of exactly 0, so that even a
        # large weight cannot magnify the rounding error.
        squares = np.einsum("nij,nij,i->n", maps, maps.conj(), self.roots**2).real
        maps[squares <= (4 * self.resolution) ** 2] = 0
        return maps, values, vectors

    def logs(self, rows: Array, out: Array) -> Logs:
        well_conditioned = self.roots[0] < _SQUARABLE * self.roots[-1]
        maps, values, vectors = (self._by_eigh if well_conditioned else self._by_svd)(rows)
        norms = self.by_coordinate(self.lengths)[:, None]
        np.multiply(symmetric.to_vectors(maps).T, norms, out=out)
        if well_conditioned:
            lengths = np.sqrt(np.einsum("in,in->n", out, out))
            room = _ACCURACY * self.roots[-1] * values.min(axis=1) * lengths
            coarse = np.flatnonzero(EPS * values.max(axis=1) ** 2 >= room)
            if len(coarse):
                maps, values[coarse], vectors[coarse] = self._by_svd(rows[coarse])
                out[:, coarse] = symmetric.to_vectors(maps).T * norms
        return BuresLogs(out, self, values, vectors) if self.size > 1 else Logs(out)

    def exp(self, coords: Array) -> Array:
        # From the base point S, the step V = LS + SL leads to S + V + LSL. That is built as F Fᵀ
        # with F = (I + L) S^½, which keeps small eigenvalues that would cancel in the sum.
        maps = self.matrices(coords) + np.eye(self.size)
        if np.linalg.eigvalsh(maps).min() < -math.sqrt(EPS):
            raise OutsideError
        return covariances.gram(self.axes @ (maps * self.roots))

    def to_tangent(self, coords: Array) -> Array:
        vectors = self.axes @ (self.matrices(coords) * self.sums) @ adjoint(self.axes)
        return symmetric.symmetric_part(vectors)

    def to_coords(self, vectors: Array) -> Array:
        return self.gradient(adjoint(self.axes) @ vectors @ self.axes) / 2

    def transport(self, coords: Array, end: Frame) -> Array:
        if self.size == 1:
            return coords
        # geomstats compares eigenvalues with an absolute tolerance, so the matrices are scaled to
        # unit size.
        unit = self.roots[0] * self.roots[-1]
        moved = [
            call(
                self.metric.parallel_transport,
                vector / self.roots[0],
                self.point / unit,
                end_point=end.point / unit,
            )
            for vector in self.to_tangent(coords)
        ]
        return end.to_coords(np.array(moved) * self.roots[0])

    def tangent_adjoint(self, gradient: Array) -> Array:
        return self.gradient(adjoint(self.axes) @ gradient @ self.axes * self.sums)

    def log_adjoint(self, rows: Array, gradients: Array) -> Array:
        _, values, vectors = self._by_svd(rows)
        by_root = self.matrices(gradients.T) * self.whitening / 2
        inner = adjoint(vectors) @ by_root @ vectors
        # The matrix square root has no derivative within the null space of a singular row.
        # Eigenvalues at rounding level are set to 0, so that the gradient there is 0 and not huge.
        values = np.where(values > 8 * EPS * values[:, :1], values, 0)
        outer = self.axes * self.roots @ vectors
        return outer @ (inner * _pair_inverses(values)) @ adjoint(outer)


class BuresMaps(CovarianceMaps):
    """Coordinates are the entries of Gᵀ - S^½, for the root G of a row that is nearest to S^½."""

    def logs(self, points: Array, rows: Array) -> tuple[Array, Array]:
        own, axes = spectra(points)
        # For a point S and a row X, the product S^½ X S^½ has the square of the data's units. So it
        # is scaled by the largest eigenvalue of S, to avoid overflow.
        unit = own.max(axis=1)[:, None, None]
        root, inverse = (symmetric.with_values(axes, own**exponent) for exponent in (0.5, -0.5))
        values, vectors = spectra(sandwiched(root / unit, rows))
        middle = symmetric.with_values(vectors, np.sqrt(values)).reshape(
            len(rows), -1, own.shape[1]
        )
        coords = (middle @ (inverse * unit)).reshape(rows.shape) - root[:, None]
        rounding_error = EPS * np.sqrt(unit[:, 0, 0] * condition(values) * condition(own))
        return coords.reshape(*rows.shape[:2], -1).view(float).swapaxes(1, 2), rounding_error

    def exp(self, points: Array, steps: Array) -> Array:
        moves = np.ascontiguousarray(steps).view(points.dtype).reshape(points.shape)
        roots = powers(points, 0.5)[0] + moves
        return symmetric.symmetric_part(adjoint(roots) @ roots)


class BuresAdapter(CovarianceAdapter):
    """SPD(n) or HPD(n). Rows may be singular, but a point that carries a frame may not."""

    allows_singular = True

    def frame(self, point: Array) -> Frame:
        return BuresFrame(self.metric, point)

    def batched(self) -> BatchedMaps | None:
        width = math.prod(self.shape) * (1 + self.is_complex)
        return BuresMaps(self.dim, self.shape, width) if self.dim > 1 else None

    def start(self, rows: Array, weights: Array) -> Array:
        if len(rows) == 2 and not self.on_edge(rows).any():
            return super().start(rows, weights)
        # The solver starts at the mean of the rows whose trace is not far above the median trace.
        # If that mean is singular, it starts at the mean of all rows.
        traces = np.einsum("nii->n", rows).real
        typical = quantile_bounds(traces[None], weights)[0, 0]
        anchor = rows[np.argmax(traces == typical)]
        for kept in (weights * (traces <= _HUGE * typical), weights):
            mean = anchor + np.tensordot(kept / kept.sum(), rows - anchor, axes=1)
            mean = symmetric.symmetric_part(mean)
            if not self.on_edge(mean[None])[0]:
                return mean
        raise OutsideError

    def on_edge(self, rows: Array) -> Array:
        return covariances.is_singular(rows)


def _root(matrix: BackendArray) -> BackendArray:
    """Return some F with F Fᵀ equal to the matrix, in geomstats' array backend."""
    try:
        # Cholesky's factor is preferred: unlike eigenvectors, it is differentiable at repeated
        # eigenvalues.
        return gs.linalg.cholesky(matrix)
    except (np.linalg.LinAlgError, RuntimeError):
        values, vectors = gs.linalg.eigh(matrix)
        return vectors * gs.sqrt(values * (values > 0))[..., None, :]


def _squared_dist(point_a: BackendArray, point_b: BackendArray) -> BackendArray:
    """Return the squared Bures-Wasserstein distance, accurate for near points too."""
    # The distance is the residual after rotating one matrix's square root to fit the other's
    # (Procrustes' fit). The usual formula in traces would cancel at small distances.
    root_a = _root(point_a)
    root_b = _root(point_b)
    cross = gs.einsum("...ki,...kj->...ij", root_b, root_a)
    left, _, right = gs.linalg.svd(cross, full_matrices=False)
    return gs.sum((root_a - root_b @ left @ right) ** 2, axis=(-2, -1))


def _curvature_bound(base_point: BackendArray | None) -> float:
    """Return the bound 3 / (λ₁ + λ₂) on the sectional curvature at the base points.

    λ₁ and λ₂ are a point's two least eigenvalues, and the largest bound among the points is
    returned. A `base_point` of None stands for the whole manifold, where the bound is infinite.
    """
    if base_point is None:
        return math.inf
    values = gs.linalg.eigvalsh(base_point)
    if values.shape[-1] == 1:
        # Matrices of size 1 form a line, which has no curvature.
        return 0.0
    return float(3 / gs.amin(values[..., 0] + values[..., 1]))


FACTOR = Factor(
    metrics=(SPDBuresWassersteinMetric,),
    adapter=BuresAdapter,
    curvature_bound=_curvature_bound,
    squared_dist=_squared_dist,
    stand_in=functools.partial(on_variances, 0.5),
)


COMPLEX_FACTOR = Factor(
    (HPDBuresWassersteinMetric,), BuresAdapter, curvature_bound=_curvature_bound
)
