"""How a point of a product is stored.

geomstats 2.8.0 splits flat points by the factors' dimensions rather than their
storage sizes, so all splitting and joining goes through here.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import geomstats.backend as gs
import numpy as np
from geomstats.geometry.complex_manifold import ComplexManifold
from geomstats.geometry.manifold import Manifold
from geomstats.geometry.riemannian_metric import RiemannianMetric
from geomstats.geometry.scalar_product_metric import ScalarProductMetric

Shape = tuple[int, ...]


@dataclass(frozen=True)
class Layout:
    """The shapes of a product's points and of its factors' points.

    The methods take NumPy, Dask and backend arrays alike. `complexes` flags the complex factors. If
    any factor is complex, so are the product's points.
    """

    shape: Shape
    factor_shapes: tuple[Shape, ...]
    complexes: tuple[bool, ...] = ()

    @classmethod
    def of(cls, space: Manifold) -> "Layout":
        """Read the layout of a geomstats product manifold."""
        shapes = tuple(factor.shape for factor in space.factors)
        return cls(space.shape, shapes, tuple(map(is_complex, space.factors)))

    @property
    def dtype(self) -> type:
        """The type of the points' entries."""
        return complex if any(self.complexes) else float

    def split(self, point: Any) -> list[Any]:
        """Split checked points, shape=[..., *shape], into one array per factor."""
        if self.dtype is float:
            return self.pieces(point)
        parts = []
        for part, is_complex_factor in zip(self.pieces(point), self.complexes, strict=True):
            if not is_complex_factor:
                part = part.real if hasattr(part, "real") else gs.real(part)
            parts.append(part)
        return parts

    def pieces(self, point: Any) -> list[Any]:
        """Split points as `split` does, but keep real factors' imaginary parts, for checking."""
        batch = tuple(point.shape[: point.ndim - len(self.shape)])
        if tuple(point.shape[len(batch) :]) != self.shape:
            raise ValueError(
                f"Points of this space have shape {self.shape}, but the array has "
                f"shape {tuple(point.shape)}."
            )
        if self.factor_shapes == (self.shape,):
            return [point]
        if len(self.shape) > 1:
            rest = (slice(None),) * (len(self.shape) - 1)
            return [point[(..., j, *rest)] for j in range(self.shape[0])]
        parts = []
        stop = 0
        for shape in self.factor_shapes:
            start = stop
            stop = stop + math.prod(shape)
            parts.append(point[..., start:stop].reshape(batch + shape))
        return parts

    def join(self, parts: Sequence[Any], xp: Any = np) -> Any:
        """Undo `split`, with the array namespace `xp`."""
        batch = tuple(parts[0].shape[: parts[0].ndim - len(self.factor_shapes[0])])
        flat = [
            xp.reshape(part, (*batch, math.prod(shape)))
            for part, shape in zip(parts, self.factor_shapes, strict=True)
        ]
        whole = xp.reshape(xp.concatenate(flat, axis=-1), batch + self.shape)
        return whole if self.dtype is float else whole + 0j


def is_complex(space: Manifold) -> bool:
    """Tell whether a space's points are complex arrays."""
    inner = [*getattr(space, "factors", ()), *filter(None, [getattr(space, "base_manifold", None)])]
    return isinstance(space, ComplexManifold) or any(map(is_complex, inner))


def unwrap(metric: RiemannianMetric) -> tuple[Any, float]:
    """Return the metric inside a `ScalarProductMetric`, and its scale."""
    if isinstance(metric, ScalarProductMetric):
        return metric.underlying_metric, float(metric.scale)
    return metric, 1.0
