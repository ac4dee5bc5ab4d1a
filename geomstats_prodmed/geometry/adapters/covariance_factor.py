"""What the metrics on covariances share, such as working in the range of singular rows."""

from collections.abc import Callable, Iterator

import numpy as np
from geomstats.geometry.riemannian_metric import RiemannianMetric

from geomstats_prodmed._arrays import EPS, Array
from geomstats_prodmed.geometry.adapters import covariances, symmetric
from geomstats_prodmed.geometry.adapters.base import ROUNDING, Adapter, Frame, reject
from geomstats_prodmed.geometry.adapters.isometric import IsometricAdapter, IsometricFrame

#: Correlations' eigenvalues below the first number, and the second times below the next, are
#: what a null space becomes when signals are projected in float32.
_NEARLY_NULL, _NULL_GAP = 1e-9, 1e6


class CovarianceAdapter(Adapter):
    """SPD(n) under some metric.

    Parameters
    ----------
    metric : RiemannianMetric
    resized : callable
        Gives the adapter of the same metric on matrices of another size.
    """

    threaded = True
    allows_singular = False

    def __init__(self, metric: RiemannianMetric, resized: Callable[[int], Adapter]) -> None:
        self.metric, self.resized = metric, resized
        self.dim, self.shape = metric._space.dim, metric._space.shape
        self.cheap_hessian = self.shape[0] <= symmetric.DENSE_SIZE
        self.has_remarks = not self.allows_singular and self.shape[0] > 2

    def remark(self, rows: Array, weights: Array) -> str | None:
        if not self.has_remarks:
            return None
        mean = np.tensordot(weights / np.einsum("nii->n", rows), rows, axes=1)
        values = np.linalg.eigvalsh(covariances.correlations(mean[None])[0][0])
        if not ((values[:-1] < _NEARLY_NULL) & (values[1:] > _NULL_GAP * values[:-1])).any():
            return None
        return (
            f"nearly share a null space, with an eigenvalue of {values[0]:.0e} in their "
            "correlations, and this metric counts that direction in full. If it is only rounding, "
            "as after re-referencing in float32, do that step in float64"
        )

    def hint(self, shape: tuple[int, ...]) -> str:
        return covariances.packing_hint(shape, self.shape[0])

    def prepare(self, rows: Array) -> Array:
        return covariances.project(rows) if self.allows_singular else covariances.definite(rows)

    def covariance_rows(self, rows: Array) -> Iterator[Array]:
        yield rows

    def within(self, ranges: Iterator[Array | None]) -> Adapter:
        basis = next(ranges)
        return self if basis is None else RangeAdapter(self.resized(basis.shape[1]), basis)


class RangeAdapter(IsometricAdapter):
    """Matrices Q X Qᵀ, for orthonormal columns Q and X in the factor `inner`."""

    threaded = True

    def __init__(self, inner: Adapter, basis: Array) -> None:
        self.inner, self.basis = inner, basis
        self.dim, self.shape, self.cheap_hessian = inner.dim, (len(basis),) * 2, inner.cheap_hessian

    def hint(self, shape: tuple[int, ...]) -> str:
        return covariances.packing_hint(shape, self.shape[0])

    def prepare(self, rows: Array) -> Array:
        rows = covariances.symmetrize(rows)
        images = self.forward(rows, rows[0])
        errors = covariances.relative_errors(self.backward(images, rows[0]), rows)
        reject(
            errors > ROUNDING,
            f"has variance outside the {self.basis.shape[1]} dimensions that the other rows "
            "share. Give it their reference or projection, or drop the row",
        )
        checked = self.inner.prepare(images)
        changed = (errors > 16 * EPS * len(self.basis)) | (checked != images).any(axis=(1, 2))
        return np.where(changed[:, None, None], self.backward(checked, rows[0]), rows)

    def image_frame(self, image: Array) -> Frame:
        return self.inner.frame(image)

    def forward(self, rows: Array, near: Array) -> Array:
        return symmetric.symmetric_part(self.basis.T @ rows @ self.basis)

    def backward(self, images: Array, near: Array) -> Array:
        return symmetric.symmetric_part(self.basis @ images @ self.basis.T)

    def push(self, point: Array, vectors: Array, near: Array) -> Array:
        return self.forward(vectors, near)

    def lift(self, image: Array, vectors: Array, near: Array) -> Array:
        return self.backward(vectors, near)

    def lift_adjoint(self, frame: IsometricFrame, gradient: Array) -> Array:
        return frame.inner.tangent_adjoint(self.forward(gradient, frame.point))

    def pull(self, rows: Array, gradients: Array, near: Array) -> Array:
        return self.backward(gradients, near)

    def range_adjoint(self, point: Array, gradient: Array, rows: Array, weights: Array) -> Array:
        # The range is that of any positive sum S of the rows. It turns by (I - QQᵀ) dS S⁺, and
        # the median turns with it.
        basis, traces = self.basis, np.einsum("nii->n", rows)
        shares = weights / np.where(traces > 0, traces, np.inf)
        total = basis.T @ np.tensordot(shares, rows, axes=1) @ basis
        turning = (gradient + gradient.T) @ point @ basis @ np.linalg.solve(total, basis.T)
        turning -= basis @ (basis.T @ turning)
        return np.multiply.outer(shares, (turning + turning.T) / 2)

    def start(self, rows: Array, weights: Array) -> Array:
        if (rows == rows[0]).all():
            return rows[0]
        return self.backward(self.inner.start(self.forward(rows, rows[0]), weights), rows[0])

    def on_edge(self, rows: Array) -> Array:
        return self.inner.on_edge(self.forward(rows, rows[0]))

    def covariance_rows(self, rows: Array) -> Iterator[Array]:
        yield rows
