"""What the metrics on covariances share: the checks of their rows, and their batched maps."""

import contextlib

import numpy as np
from geomstats.geometry.hpd_matrices import HPDMatrices
from geomstats.geometry.riemannian_metric import RiemannianMetric
from geomstats.geometry.spd_matrices import SPDMatrices

from geomstats_prodmed._arrays import Array, adjoint
from geomstats_prodmed._foreign import manifold_of
from geomstats_prodmed.factors.base import Adapter
from geomstats_prodmed.factors.batched import BatchedMaps
from geomstats_prodmed.factors.spd import covariances, symmetric
from geomstats_prodmed.factors.spd.symmetric import eigh
from geomstats_prodmed.factors.validation import BadRowError

#: The user is warned if the rows seem to share a null space that float32 rounding has blurred. That
#: warning needs their mean correlation matrix to have an eigenvalue below this.
_NEARLY_NULL = 1e-9
#: The warning that the rows nearly share a null space also needs a gap in the spectrum: the
#: eigenvalue next above a tiny one must be larger by at least this factor.
_NULL_RATIO = 1e6


class CovarianceAdapter(Adapter):
    """SPD(n), or its complex counterpart HPD(n), under some metric."""

    threaded = True
    noun = "covariance"
    allows_singular = False

    def __init__(self, metric: RiemannianMetric) -> None:
        self.metric = metric
        self.dim = manifold_of(metric).dim
        self.shape = manifold_of(metric).shape
        self.is_complex = isinstance(manifold_of(metric), HPDMatrices)
        self.cheap_hessian = self.shape[0] <= symmetric.DENSE_SIZE
        self.has_remarks = not self.allows_singular and self.shape[0] > 2

    def remark(self, rows: Array, weights: Array) -> str | None:
        if not self.has_remarks:
            return None
        mean = np.tensordot(weights / np.einsum("nii->n", rows).real, rows, axes=1)
        values = np.linalg.eigvalsh(covariances.correlations(mean[None])[0][0])
        if not ((values[:-1] < _NEARLY_NULL) & (values[1:] > _NULL_RATIO * values[:-1])).any():
            return None
        return (
            f"nearly share a null space, with an eigenvalue of {values[0]:.0e} in their "
            "correlations, and this metric counts that direction in full. If it is only rounding, "
            "as after re-referencing in float32, do that step in float64"
        )

    def hint(self, shape: tuple[int, ...]) -> str:
        return covariances.packing_hint(shape, self.shape[0])

    def in_words(self, point: Array) -> str:
        return covariances.in_words(point)

    def prepare(self, rows: Array) -> Array:
        return covariances.project(rows) if self.allows_singular else covariances.definite(rows)

    def unreachable(self, rows: Array) -> Array:
        if not self.allows_singular:
            with contextlib.suppress(BadRowError):
                return covariances.is_singular(covariances.project(rows))
        return super().unreachable(rows)

    def of_size(self, size: int) -> Adapter:
        """Return the adapter of the same metric on matrices of another size."""
        return type(self)(self._metric_on(size))

    def _metric_on(self, size: int) -> RiemannianMetric:
        """Return this factor's type of geomstats metric, on `size` × `size` matrices."""
        space = (HPDMatrices if self.is_complex else SPDMatrices)(size, equip=False)
        return space.equip_with_metric(type(self.metric)).metric


def spectra(matrices: Array) -> tuple[Array, Array]:
    """Return the eigenvalues and eigenvectors of matrices, shape=[..., d, d].

    A matrix that is not finite gets the eigenvalues 0.
    """
    size = matrices.shape[-1]
    if not np.isfinite(matrices.sum()):
        matrices = np.where(np.isfinite(matrices.sum(axis=(-2, -1), keepdims=True)), matrices, 0)
    values, vectors = eigh(matrices.reshape(-1, size, size))
    return values.reshape(matrices.shape[:-1]), vectors.reshape(matrices.shape)


def powers(points: Array, *exponents: float) -> list[Array]:
    """Return the matrices to each power."""
    values, vectors = spectra(points)
    return [symmetric.with_values(vectors, values**exponent) for exponent in exponents]


def sandwiched(sides: Array, rows: Array) -> Array:
    """Return S X S for rows X, shape=[B, n, d, d], and each problem's symmetric S, [B, d, d].

    The rows are stacked, so that each problem takes two large products and not 2n small ones.
    """
    size = sides.shape[-1]
    count = len(sides)
    half = (rows.reshape(count, -1, size) @ sides).reshape(rows.shape)
    return (adjoint(half).reshape(count, -1, size) @ sides).reshape(rows.shape)


def condition(values: Array) -> Array:
    """Return the ratio of each problem's largest eigenvalue to its least."""
    flat = values.reshape(len(values), -1)
    return np.where(flat.min(axis=1) > 0, flat.max(axis=1) / flat.min(axis=1), np.inf)


class CovarianceMaps(BatchedMaps):
    """Covariances, which are embedded as they are."""

    def start(self, rows: Array, weights: Array) -> Array:
        # The solver starts at the mean of the rows scaled to unit trace, times the geometric mean
        # of their traces. One huge row cannot move this starting point far.
        traces = np.einsum("bnii->bn", rows).real
        sizes = np.exp(np.einsum("bn,bn->b", weights, np.log(traces)))
        return np.einsum("bn,bnij->bij", weights / traces * sizes[:, None], rows)
