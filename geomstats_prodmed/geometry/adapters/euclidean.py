"""Euclidean factors."""

import math

import numpy as np
from scipy.spatial.distance import cdist

from geomstats_prodmed._arrays import EPS, Array
from geomstats_prodmed._quantiles import midpoint_median
from geomstats_prodmed.geometry.adapters.base import Adapter, Frame, Logs, check_finite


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
        rows = np.asfortranarray(rows)
        check_finite(rows)
        return rows

    def frame(self, point: Array) -> Frame:
        return EuclideanFrame(point)

    def start(self, rows: Array, weights: Array) -> Array:
        return midpoint_median(rows.T, weights)

    def distances(self, points: Array, rows: Array) -> Array:
        return cdist(points, rows)
