"""Euclidean factors."""

import math

import numpy as np
from scipy.spatial.distance import cdist

from geomstats_prodmed._arrays import EPS, Array
from geomstats_prodmed._quantiles import midpoint_median
from geomstats_prodmed.geometry.adapters.base import Adapter, Frame, Logs, check_finite

#: Above this dimension a chunk has about as few rows, and arrays are faster laid out row by row.
WIDE = 128

#: There, sorting every coordinate costs more than the solver. But all distances are alike, so
#: a few Weiszfeld steps from the medians of this many rows come very near.
_SORTED_ROWS, _WEISZFELD_STEPS = 9, 3


class EuclideanFrame(Frame):
    """The canonical axes. Sums are written out: a geomstats call costs more."""

    def __init__(self, point: Array) -> None:
        self.point = point
        self.resolution = EPS * math.sqrt(point @ point)

    def logs(self, rows: Array, out: Array) -> Logs:
        return Logs(np.subtract(rows.T, self.point[:, None], out=out))

    def exp(self, coords: Array) -> Array:
        return self.point + coords

    def to_tangent(self, coords: Array) -> Array:
        return coords

    def to_coords(self, vectors: Array) -> Array:
        return vectors

    def transport(self, coords: Array, end: Frame) -> Array:
        return coords

    def tangent_adjoint(self, gradient: Array) -> Array:
        return gradient

    def log_adjoint(self, rows: Array, gradients: Array) -> Array:
        return gradients.T


class EuclideanAdapter(Adapter):
    """R^dim with its canonical metric."""

    n_candidates = 512

    def __init__(self, dim: int) -> None:
        self.dim, self.shape = dim, (dim,)

    def prepare(self, rows: Array) -> Array:
        rows = rows if self.dim > WIDE else np.asfortranarray(rows)
        check_finite(rows)
        return rows

    def frame(self, point: Array) -> Frame:
        return EuclideanFrame(point)

    def start(self, rows: Array, weights: Array) -> Array:
        stride = len(rows) // _SORTED_ROWS
        if self.dim <= WIDE or stride < _WEISZFELD_STEPS:
            return midpoint_median(rows.T, weights)
        anchor = midpoint_median(rows[::stride].T, weights[::stride])
        offsets, step = rows - anchor, np.zeros(self.dim)
        squares = np.einsum("ni,ni->n", offsets, offsets)
        for _ in range(_WEISZFELD_STEPS):
            radii = np.sqrt(np.maximum(squares - 2 * (offsets @ step) + step @ step, 0))
            if not radii.all():
                break
            step = (weights / radii) @ offsets / (weights / radii).sum()
        return anchor + step

    def distances(self, points: Array, rows: Array) -> Array:
        return cdist(points, rows)
