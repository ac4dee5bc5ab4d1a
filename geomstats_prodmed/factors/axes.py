"""Projective space: lines through the origin, stored as the projectors of `Grassmannian(d, 1)`.

The distance between the lines of unit vectors u and v is √2 arccos |u · v|.
"""

import math

import numpy as np

from geomstats_prodmed._arrays import Array
from geomstats_prodmed.factors.batched import BatchedMaps
from geomstats_prodmed.factors.unit_vectors import (
    EXACT,
    OBLIQUE,
    MatrixAdapter,
    UnitVectorMaps,
    top_vectors,
    unit,
)
from geomstats_prodmed.factors.validation import ROUNDING, check_finite, reject


class AxisAdapter(MatrixAdapter):
    """Lines through the origin. The projector v vᵀ has the image ±v, a unit vector without sign."""

    stretch = frobenius = math.sqrt(2)
    noun = "axis"

    def __init__(self, size: int) -> None:
        super().__init__(size - 1, np.diag(np.eye(size)[0]))

    def hint(self, shape: tuple[int, ...]) -> str:
        return " Axes are stored as projectors: convert vectors with from_axes."

    def in_words(self, point: Array) -> str:
        return f"along ({', '.join(f'{entry:.3f}' for entry in top_vectors(point[None])[0])})"

    def prepare(self, rows: Array) -> Array:
        check_finite(rows)
        with np.errstate(all="ignore"):
            vectors = unit(
                np.einsum("nij,nj->ni", rows + rows.transpose(0, 2, 1), top_vectors(rows))
            )
        projected = self.backward(vectors, self.anchor)
        errors = np.abs(projected - rows).max(axis=(1, 2))
        reject(
            ~(errors <= 2 * ROUNDING),
            "is not the projector onto a line. Convert direction vectors with from_axes",
        )
        return np.where((errors > EXACT)[:, None, None], projected, rows)

    def batched(self) -> BatchedMaps:
        return UnitVectorMaps(self)

    def forward(self, rows: Array, near: Array) -> Array:
        # Each row is a projector v vᵀ, and `near` is a reference projector p pᵀ. The product v vᵀ p
        # gives v up to length, with the sign nearer to p. That loses digits if v is nearly
        # orthogonal to p, so v is then read from the row's largest column.
        pole = top_vectors(near[None])[0]
        images = rows @ pole
        oblique = np.flatnonzero(images @ pole < OBLIQUE)
        if len(oblique):
            found = top_vectors(rows[oblique])
            images[oblique] = np.where((found @ pole < 0)[:, None], -found, found)
        return unit(images)

    def backward(self, images: Array, near: Array) -> Array:
        return images[:, :, None] * images[:, None, :]
