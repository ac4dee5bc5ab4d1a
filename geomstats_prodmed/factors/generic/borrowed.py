"""A factor that has formulas of its own here, computed through geomstats' maps all the same.

This is the route of `maps="geomstats"`. Every log, exp and parallel transport is geomstats'. The
tuned adapter lends only what is no map: the axes of the tangent spaces, the checks of the rows,
and what is known of the manifold's shape. So both routes report in the same coordinates.
"""

from collections.abc import Callable

import numpy as np
from geomstats.geometry.riemannian_metric import RiemannianMetric
from geomstats.geometry.spd_matrices import SPDMatrices
from scipy.spatial.transform import Rotation

from geomstats_prodmed._arrays import Array
from geomstats_prodmed.factors.base import Adapter
from geomstats_prodmed.factors.frames import Logs
from geomstats_prodmed.factors.generic.adapter import GenericAdapter
from geomstats_prodmed.factors.generic.frame import GenericFrame
from geomstats_prodmed.factors.generic.maps import GeomstatsMaps
from geomstats_prodmed.factors.space_forms import SpaceForm
from geomstats_prodmed.factors.spd import covariances


class BorrowedFrame(GenericFrame):
    """geomstats' maps, written in the axes of a tuned adapter's frame."""

    def __init__(
        self, maps: GeomstatsMaps, prepare: Callable[[Array], Array], point: Array, tuned: Adapter
    ) -> None:
        self.tuned_frame = tuned.frame(point)
        self.is_flat = tuned.is_flat
        self.clearance = self.tuned_frame.clearance
        super().__init__(maps, prepare, point)

    def _orthonormal(self) -> tuple[Array, Array]:
        """Return an orthonormal tangent basis, and the matrix from vectors to coordinates.

        The basis is the one that this package's closed-form log and exp use, so that results have
        the same coordinates when geomstats' log and exp are used instead.
        """
        basis = self.tuned_frame.to_tangent(np.eye(self.maps.dim))
        dual = self.tuned_frame.to_coords(self.maps.tangent_axes(self.point)).T
        return basis, dual

    def logs(self, rows: Array, out: Array) -> Logs:
        logs = super().logs(rows, out)
        return Logs(logs.coords) if self.is_flat else logs


class BorrowedAdapter(GenericAdapter):
    """A tuned factor on geomstats' maps."""

    def __init__(self, metric: RiemannianMetric, tuned: Adapter) -> None:
        super().__init__(metric)
        self.tuned = tuned
        self.injectivity_radius = tuned.injectivity_radius
        self.cheap_hessian = self.cheap_hessian or tuned.is_flat
        self.is_flat = tuned.is_flat
        self.is_hadamard = tuned.is_hadamard
        self.in_body_frame = tuned.in_body_frame
        self.in_radians = tuned.in_radians
        self.is_aligned = tuned.is_aligned
        self.has_remarks = tuned.has_remarks
        self.noun = tuned.noun

    @property
    def convex_radius(self) -> float:
        return self.tuned.convex_radius

    @property
    def diameter(self) -> float:
        return self.tuned.diameter

    @property
    def space_form(self) -> SpaceForm | None:
        return self.tuned.space_form

    def prepare(self, rows: Array) -> Array:
        rows = self.tuned.prepare(rows)
        # This package's Bures-Wasserstein formulas allow singular matrices, but geomstats' exp and
        # log fail at them. So singular rows are rejected here.
        return covariances.definite(rows) if isinstance(self.maps.space, SPDMatrices) else rows

    def frame(self, point: Array) -> BorrowedFrame:
        return BorrowedFrame(self.maps, self.prepare, point, self.tuned)

    def start(self, rows: Array, weights: Array) -> Array:
        return self.tuned.start(rows, weights)

    def like(self, rows: Array, point: Array) -> Array:
        return self.tuned.like(rows, point)

    def variant(self, points: Array, near: Array | None = None) -> Array:
        return self.tuned.variant(points, near)

    def lattice(self, size: int) -> Array:
        return self.tuned.lattice(size)

    def hint(self, shape: tuple[int, ...]) -> str:
        return self.tuned.hint(shape)

    def remark(self, rows: Array, weights: Array) -> str | None:
        return self.tuned.remark(rows, weights)

    def from_rotation(self, rotation: Rotation) -> Array | None:
        return self.tuned.from_rotation(rotation)

    def in_words(self, point: Array) -> str | None:
        return self.tuned.in_words(point)
