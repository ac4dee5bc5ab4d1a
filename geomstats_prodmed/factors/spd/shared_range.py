"""Covariances that share a null space, as average-referenced EEG channels do.

They are fitted as the smaller, definite matrices that they are within their common range.
"""

from collections.abc import Iterator

import numpy as np

from geomstats_prodmed._arrays import EPS, Array, adjoint
from geomstats_prodmed.factors.base import Adapter
from geomstats_prodmed.factors.composite import CompositeAdapter
from geomstats_prodmed.factors.frames import Frame
from geomstats_prodmed.factors.isometric import IsometricAdapter, IsometricFrame
from geomstats_prodmed.factors.spd import covariances, symmetric
from geomstats_prodmed.factors.spd.base import CovarianceAdapter
from geomstats_prodmed.factors.validation import ROUNDING, reject


class RangeAdapter(IsometricAdapter):
    """Matrices Q X Qᵀ, for orthonormal columns Q and X in the factor `inner`."""

    threaded = True
    noun = "covariance"

    def __init__(self, inner: Adapter, basis: Array) -> None:
        self.inner = inner
        self.basis = basis
        self.is_complex = inner.is_complex
        self.dim = inner.dim
        self.shape = (len(basis),) * 2
        self.cheap_hessian = inner.cheap_hessian
        self.is_flat = inner.is_flat
        self.is_hadamard = inner.is_hadamard

    def hint(self, shape: tuple[int, ...]) -> str:
        return covariances.packing_hint(shape, self.shape[0])

    def in_words(self, point: Array) -> str:
        return covariances.in_words(point)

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

    def unreachable(self, rows: Array) -> Array:
        return self.inner.unreachable(self.forward(rows, rows[0]))

    def image_frame(self, image: Array) -> Frame:
        return self.inner.frame(image)

    def forward(self, rows: Array, near: Array) -> Array:
        return symmetric.symmetric_part(adjoint(self.basis) @ rows @ self.basis)

    def backward(self, images: Array, near: Array) -> Array:
        return symmetric.symmetric_part(self.basis @ images @ adjoint(self.basis))

    def push_forward(self, point: Array, vectors: Array, near: Array) -> Array:
        return self.forward(vectors, near)

    def lift(self, image: Array, vectors: Array, near: Array) -> Array:
        return self.backward(vectors, near)

    def lift_adjoint(self, frame: IsometricFrame, gradient: Array) -> Array:
        return frame.inner.tangent_adjoint(self.forward(gradient, frame.point))

    def pull_back(self, rows: Array, gradients: Array, near: Array) -> Array:
        return self.backward(gradients, near)

    def range_adjoint(self, point: Array, gradient: Array, rows: Array, weights: Array) -> Array:
        """Return the part of the median's gradient that reaches the rows through their range."""
        # The rows' common range (column space), with orthonormal basis Q, is also the range of S,
        # any positively weighted sum of the rows. Changing S by dS changes Q by (I - QQᵀ) dS S⁺ Q,
        # where S⁺ is the pseudo-inverse. The median rotates with Q, so its gradient is passed back
        # to S, and from S to the rows.
        basis = self.basis
        traces = np.einsum("nii->n", rows).real
        shares = weights / np.where(traces > 0, traces, np.inf)
        total = adjoint(basis) @ np.tensordot(shares, rows, axes=1) @ basis
        on_sum = (
            (gradient + adjoint(gradient)) @ point @ basis @ np.linalg.solve(total, adjoint(basis))
        )
        on_sum -= basis @ (adjoint(basis) @ on_sum)
        return np.multiply.outer(shares, symmetric.symmetric_part(on_sum))

    def start(self, rows: Array, weights: Array) -> Array:
        if (rows == rows[0]).all():
            return rows[0]
        return self.backward(self.inner.start(self.forward(rows, rows[0]), weights), rows[0])

    def on_edge(self, rows: Array) -> Array:
        return self.inner.on_edge(self.forward(rows, rows[0]))


def covariance_rows(adapter: Adapter, rows: Array) -> Iterator[Array]:
    """Yield the stacks of covariance matrices in a factor's rows, which may be lazy."""
    if isinstance(adapter, CompositeAdapter):
        for part, own in zip(adapter.parts, adapter.layout.split(rows), strict=True):
            yield from covariance_rows(part, own)
    elif isinstance(adapter, CovarianceAdapter | RangeAdapter):
        yield rows


def within_ranges(adapter: Adapter, ranges: Iterator[Array | None]) -> Adapter:
    """Return the adapter with each of its stacks of covariances restricted to a range.

    `ranges` yields a basis, or None, for each stack in the order of `covariance_rows`.
    """
    if isinstance(adapter, CompositeAdapter):
        parts = [within_ranges(part, ranges) for part in adapter.parts]
        return CompositeAdapter(parts, adapter.weights, adapter.layout)
    if isinstance(adapter, CovarianceAdapter):
        basis = next(ranges)
        if basis is not None:
            return RangeAdapter(adapter.of_size(basis.shape[1]), basis)
    return adapter


def projected_onto_range(adapter: Adapter, rows: Array) -> Array:
    """Return P X P for each matrix X that a factor holds to a range with the projector P."""
    if isinstance(adapter, CompositeAdapter):
        parts = map(projected_onto_range, adapter.parts, adapter.layout.split(rows))
        return adapter.layout.join([*parts])
    if isinstance(adapter, RangeAdapter):
        projector = adapter.basis @ adjoint(adapter.basis)
        return projector @ rows @ projector
    return rows


def range_adjoint(
    adapter: Adapter, point: Array, gradient: Array, rows: Array, weights: Array
) -> Array:
    """Apply `RangeAdapter.range_adjoint` wherever a factor holds a range."""
    if isinstance(adapter, CompositeAdapter):
        terms = zip(adapter.parts, *map(adapter.layout.split, (point, gradient, rows)), strict=True)
        return adapter.layout.join([range_adjoint(a, p, g, x, weights) for a, p, g, x in terms])
    if isinstance(adapter, RangeAdapter):
        return adapter.range_adjoint(point, gradient, rows, weights)
    return np.zeros_like(rows)
