"""Any geomstats manifold, through its metric alone."""

import math
from typing import Any

import numpy as np
from geomstats.geometry.hyperboloid import Hyperboloid
from geomstats.geometry.spd_matrices import SPDMatrices

from geomstats_prodmed._arrays import EPS, Array, to_backend, to_numpy
from geomstats_prodmed.geometry.adapters import covariances
from geomstats_prodmed.geometry.adapters.base import (
    ROUNDING,
    Adapter,
    Frame,
    call,
    check_finite,
    reject,
)
from geomstats_prodmed.geometry.adapters.generic_frame import GenericFrame


class GenericAdapter(Adapter):
    """A factor with no adapter of its own."""

    hessian_accuracy = 1e-6

    def __init__(self, metric: Any) -> None:
        self.metric = metric
        self.dim, self.shape = metric._space.dim, metric._space.shape
        self.cheap_hessian = self.dim <= 10
        try:
            self.convex_radius = float(to_numpy(metric.injectivity_radius(None))) / 4
        except (NotImplementedError, TypeError, AttributeError, ValueError, IndexError):
            # Unknown, or it depends on the point: always look for other minima.
            self.convex_radius = 0.0

    def prepare(self, rows: Array) -> Array:
        check_finite(rows)
        space = self.metric._space
        if isinstance(space, SPDMatrices):
            rows = covariances.project(rows)
            reject(
                covariances.is_singular(rows),
                "is singular, which this metric does not allow. Use "
                "gaussians_from_groups(shrinkage=...) or bures_wasserstein_space",
            )
            return rows
        problem = f"is not a point of {type(space).__name__}. Check its coordinates"
        if isinstance(space, Hyperboloid):
            # geomstats' own check is absolute, and its projection moves far points.
            heights = np.sqrt(1 + np.sum(rows[:, 1:] ** 2, axis=1))
            errors = np.abs(rows[:, 0] / heights - 1)
            reject(errors > ROUNDING, problem)
            heights = np.where(errors > 4 * EPS, heights, rows[:, 0])
            return np.column_stack([heights, rows[:, 1:]])
        return self._project(rows, problem)

    def _project(self, rows: Array, problem: str) -> Array:
        space = self.metric._space
        try:
            off = call(space.belongs, rows).reshape(-1) == 0
        except NotImplementedError:
            return rows
        if not off.any():
            return rows
        projected = rows.copy()
        try:
            with np.errstate(all="ignore"):
                projected[off] = to_numpy(space.projection(to_backend(rows[off])))
        except (NotImplementedError, ValueError, np.linalg.LinAlgError):
            reject(off, problem)
        moves = np.linalg.norm((projected - rows).reshape(len(rows), -1), axis=1)
        sizes = np.linalg.norm(rows.reshape(len(rows), -1), axis=1)
        # An open set has no rounding to forgive: its projection invents a point.
        allowed = ROUNDING * sizes if self.dim < math.prod(self.shape) else -1
        reject(off & ~(moves <= allowed), problem)
        return projected

    def frame(self, point: Array) -> Frame:
        return GenericFrame(self.metric, point)
