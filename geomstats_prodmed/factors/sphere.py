"""Hyperspheres, the circle included, under the great-circle distance (Mardia and Jupp, 2000).

The log of x at p is t e, with t their angle and e the unit tangent towards x. The Hessian of
t² / 2 is eeᵀ + t cot t (I - eeᵀ). Exp and parallel transport are geomstats'.
"""

from __future__ import annotations

import copy
import functools
import math

import geomstats.backend as gs
import numpy as np
from geomstats.geometry.hypersphere import HypersphereMetric
from geomstats.geometry.riemannian_metric import RiemannianMetric

from geomstats_prodmed._arrays import EPS, TINY, Array, BackendArray
from geomstats_prodmed._foreign import manifold_of
from geomstats_prodmed._quantiles import midpoint_median
from geomstats_prodmed.factors.base import Adapter, Factor
from geomstats_prodmed.factors.batched import BatchedLogs, BatchedMaps
from geomstats_prodmed.factors.frames import Frame, Logs, call
from geomstats_prodmed.factors.space_forms import Circle, SpaceForm, Sphere
from geomstats_prodmed.factors.validation import ROUNDING, check_finite, reject

#: The user is warned if the rows form two opposite clusters, which suggests axial data, where v and
#: -v mean the same. Each cluster must hold at least this share of the rows' weight, since a smaller
#: one hardly moves a median.
_MINORITY = 0.1

#: (degrees, share): in a small sample, the warning about two opposite clusters needs this share of
#: the weight within this angle of one axis. On a circle, about 1% of uniform samples of 7 rows meet
#: that condition.
_TIGHT_CLUSTERS = (30, 0.9)
#: (degrees, share): in a large sample, the warning about two opposite clusters needs this share of
#: the weight within this angle of one axis. That is looser than for a small sample, but uniform
#: rows meet it as seldom.
_LOOSE_CLUSTERS = (40, 0.8)
#: From this many rows on, the warning about two opposite clusters uses its looser thresholds.
_MANY_ROWS = 25

#: A step shorter than this is simply added to the point and normalised, which equals exp up to
#: rounding. The solver's last step is usually so short.
_STRAIGHT = EPS ** (1 / 3)


class ConstantCurvatureLogs(Logs):
    """Logs where I - H = (1 - θ cot θ)(I - eeᵀ): on a sphere, or with coth on the hyperboloid."""

    flat = False

    def __init__(self, coords: Array, angles: Array, cotangents: Array) -> None:
        super().__init__(coords)
        self.angles = angles
        self.across = 1 - cotangents

    def _scales(self, weights: Array) -> tuple[float, Array]:
        """Return s and b that write the Hessian's curvature term as s I - Σ bᵢ vᵢ vᵢᵀ.

        Row i has the log vᵢ, the angle θᵢ and the weight cᵢ. Then s = Σ cᵢ (1 - θᵢ cot θᵢ), and bᵢ
        is row i's term of that sum divided by θᵢ².
        """
        scaled = weights * self.across
        return scaled.sum(), scaled / np.maximum(self.angles, EPS) ** 2

    def curvature_product(self, weights: Array, vector: Array) -> Array:
        total, along = self._scales(weights)
        return total * vector - self.coords @ (along * (vector @ self.coords))

    def curvature_matrix(self, weights: Array) -> Array:
        total, along = self._scales(weights)
        return total * np.eye(len(self.coords)) - (self.coords * along) @ self.coords.T


class SphereFrame(Frame):
    """The axes that a Householder reflection carries from a pole to the point."""

    resolution = EPS

    def __init__(self, metric: RiemannianMetric, point: Array) -> None:
        self.metric = metric
        self.point = point
        normal = point.copy()
        normal[0] += math.copysign(1, point[0])
        self.normal = normal * math.sqrt(2 / (normal @ normal))

    def _polar(self, rows: Array, out: Array) -> tuple[Array, Array, Array]:
        """Return the sines, cosines and angles between the frame's point and each row.

        The coordinates of the rows' projections onto the tangent space are written to `out`.
        """
        # The base point is subtracted from the rows first. That keeps tiny angles, which geomstats'
        # arccos rounds to 0.
        offsets = rows.T - self.point[:, None]
        np.multiply(self.normal[1:, None], self.normal @ offsets, out=out)
        np.subtract(offsets[1:], out, out=out)
        sines = np.sqrt(np.einsum("in,in->n", out, out))
        cosines = self.point @ offsets + 1
        return sines, cosines, np.arctan2(sines, cosines)

    def logs(self, rows: Array, out: Array) -> Logs:
        sines, cosines, angles = self._polar(rows, out)
        if sines.min() <= 4 * EPS:
            # A row at the base point's antipode has a log of length π in any direction. The
            # direction of the first tangent coordinate is chosen.
            poles = sines <= 4 * EPS
            opposite = poles & (cosines < 0)
            out[:, opposite] = 0
            out[0, opposite] = np.pi
            stretch = np.divide(angles, sines, out=np.ones_like(sines), where=~poles)
            cosines[poles] = 1
        else:
            stretch = angles / sines
        out *= stretch
        if len(out) == 1:
            return Logs(out)
        return ConstantCurvatureLogs(out, angles, stretch * cosines)

    def exp(self, coords: Array) -> Array:
        vectors = self.to_tangent(coords)
        if np.vdot(coords, coords) < _STRAIGHT**2:
            points = self.point + vectors
        else:
            points = call(self.metric.exp, vectors, self.point)
        return points / np.sqrt(np.einsum("ni,ni->n", points, points))[:, None]

    def to_tangent(self, coords: Array) -> Array:
        vectors = -np.outer(coords @ self.normal[1:], self.normal)
        vectors[:, 1:] += coords
        return vectors

    def to_coords(self, vectors: Array) -> Array:
        return vectors[:, 1:] - np.outer(vectors @ self.normal, self.normal[1:])

    def transport(self, coords: Array, end: Frame) -> Array:
        towards = self.logs(end.point[None], np.empty((coords.shape[1], 1))).coords
        moved = call(
            self.metric.parallel_transport,
            self.to_tangent(coords),
            self.point,
            direction=self.to_tangent(towards.T)[0],
        )
        return end.to_coords(moved)

    def tangent_adjoint(self, gradient: Array) -> Array:
        return self.to_coords(gradient[None])[0]

    def log_adjoint(self, rows: Array, gradients: Array) -> Array:
        units = np.empty_like(gradients)
        sines, cosines, angles = self._polar(rows, units)
        off_pole = sines > 4 * EPS
        inverse = np.divide(1, sines, out=np.zeros_like(sines), where=off_pole)
        units *= inverse
        along = np.einsum("in,in->n", units, gradients)
        stretch = np.where(off_pole, angles * inverse, 1)
        planar = stretch * (gradients - units * along) + units * (along * cosines)
        return self.to_tangent(planar.T) - np.outer(along * sines, self.point)


class SphereMaps(BatchedMaps):
    """Unit vectors, which if `projective` have no sign. Distances are `stretch` times angles.

    A circle has one coordinate, the signed angle. Other spheres have the ambient ones.
    """

    def __init__(self, adapter: Adapter, stretch: float = 1.0, projective: bool = False) -> None:
        width = 1 if adapter.dim == 1 else adapter.dim + 1
        super().__init__(adapter.dim, adapter.shape, width, adapter.injectivity_radius)
        self.stretch = stretch
        self.projective = projective
        self.model = "projective" if projective else "sphere"

    @property
    def is_convex_to_cut(self) -> bool:
        return self.projective or self.dim == 1

    def stretched(self, times: float) -> SphereMaps:
        """Return the same maps under a metric whose distances are multiplied by a number."""
        maps = copy.copy(self)
        maps.stretch *= times
        maps.injectivity_radius *= times
        return maps

    def start(self, rows: Array, weights: Array) -> Array:
        # Many medians are solved at once, and each starts at a weighted mean of its rows. The most
        # central of three candidate rows is the reference, and rows count more the nearer they are
        # to it. The mean is summed as offsets from the reference, so that it is exact if all rows
        # are equal.
        problems = np.arange(len(rows))
        rows = rows.T
        weights = weights.T
        places = np.arange(3) * rows.shape[1] // 3
        cosines = np.einsum("dnb,dmb->mnb", rows, rows[:, places])
        nearness = np.abs(cosines) if self.projective else (1 + cosines) / 2
        best = np.einsum("mnb,nb->mb", nearness, weights).argmax(axis=0)
        anchors = rows[:, places[best], problems]
        chosen = np.arange(3)[:, None] == best
        if self.projective:
            rows = rows * np.copysign(1, np.einsum("mnb,mb->nb", cosines, chosen))
        weights = weights * np.square(np.einsum("mnb,mb->nb", nearness, chosen) ** 2)
        shifts = np.einsum("dnb,nb->db", rows - anchors[:, None], weights / weights.sum(axis=0))
        means = anchors + shifts
        return np.where(shifts.any(axis=0), means / np.linalg.norm(means, axis=0), anchors).T

    def logs(self, points: Array, rows: Array) -> tuple[Array, Array]:
        # Transposing puts the axis of the many base points last, so that NumPy's inner loops are
        # long and fast.
        offsets = np.array(rows.T, order="C")
        errors = np.full(len(rows), 4 * EPS * self.stretch)
        centres = np.ascontiguousarray(points.T)
        if self.projective:
            offsets *= np.copysign(1, np.einsum("dnb,db->nb", offsets, centres))
        offsets -= centres[:, None]
        along = np.einsum("dnb,db->nb", offsets, centres)
        if self.dim == 1:
            sines = np.einsum("dnb,db->nb", offsets, np.ascontiguousarray(_tangents(points).T))
            return self.stretch * np.arctan2(sines, 1 + along).T[:, None], errors
        offsets -= centres[:, None] * along
        sines = np.sqrt(np.einsum("dnb,dnb->nb", offsets, offsets))
        # A row at the base point gets the log 0. A row at the antipode gets NaN, so that its median
        # is left to the solver that takes one median at a time.
        offsets *= self.stretch * np.arctan2(sines, 1 + along) / (sines + TINY * (along > -1))
        return offsets.transpose(2, 0, 1), errors

    def exp(self, points: Array, steps: Array) -> Array:
        steps = (steps * _tangents(points) if self.dim == 1 else steps) / self.stretch
        angles = np.linalg.norm(steps, axis=1, keepdims=True)
        ends = np.cos(angles) * points + np.sinc(angles / np.pi) * steps
        return ends / np.where(angles > 0, np.linalg.norm(ends, axis=1, keepdims=True), 1)

    def jacobi_fields(self, point: Array, axes: Array, coords: Array) -> tuple[Array, Array, Array]:
        steps = axes.T @ coords.T
        sizes = np.sqrt(np.einsum("ni,ni->n", coords, coords))
        if self.dim == 1:
            fields = np.broadcast_to(axes[:, :, None], (1, 1, len(sizes)))
            return self.exp(np.broadcast_to(point, (len(sizes), 2)), steps.T), fields, fields
        angles = np.maximum(sizes / self.stretch, TINY)
        units = steps / (sizes + TINY)
        cosines = np.cos(angles)
        sines = np.sin(angles)
        # These are the derivatives of exp, for a step of angle t. Components along the geodesic
        # keep their length. Those across it are scaled by cos t for a move of the base point, and
        # by sin t / t for a change of the step.
        along = (np.ascontiguousarray(coords.T) / (sizes + TINY))[:, None]
        ahead = along * (cosines * units - sines * point[:, None])
        across = axes[:, :, None] - along * units
        ends = cosines * point[:, None] + sines * units
        return ends.T, ahead + cosines * across, ahead + sines / angles * across

    def paired_logs(self, points: Array, rows: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            coords = super().paired_logs(points, rows)
        opposite = np.linalg.norm(points + rows, axis=1) <= 4 * EPS
        if self.dim > 1 and not self.projective and opposite.any():
            # A row at the antipode of its base point has a log in any direction. Take the direction
            # of the ambient axis that is most nearly tangent at the base point.
            bases = points[opposite]
            axes = np.eye(self.width)[np.abs(bases).argmin(axis=1)]
            axes -= bases * np.einsum("ni,ni->n", axes, bases)[:, None]
            coords[opposite] = (
                self.injectivity_radius * axes / np.linalg.norm(axes, axis=1)[:, None]
            )
        return coords


def _tangents(points: Array) -> Array:
    """Return points of the circle rotated by 90°, which are their unit tangents."""
    return points[:, ::-1] * [-1, 1]


class BatchedSphereLogs(BatchedLogs):
    """The logs θe of rows cos θ · p + sin θ · e. At an antipode, their derivatives are NaN."""

    def __init__(self, points: Array, rows: Array) -> None:
        self.points = points[:, None]
        offsets = rows / np.linalg.norm(rows, axis=2, keepdims=True) - self.points
        along = _dot(offsets, self.points)
        across = offsets - along * self.points
        self.cosines = 1 + along
        self.sines = np.sqrt(_dot(across, across))
        angles = np.arctan2(self.sines, self.cosines)
        is_pole = self.sines <= 4 * EPS
        self.directions = across / np.where(is_pole, np.inf, self.sines)
        #: θ / sin θ for each row at the angle θ: the factor by which the log's differential
        #: lengthens a move of the row perpendicular to its geodesic.
        self.stretches = angles / np.where(is_pole, np.nan, self.sines)
        self.stretches[is_pole & (self.cosines > 0)] = 1
        self.coords = self.stretches * across
        self.rounding = np.full(len(points), EPS)

    def tangent(self, gradients: Array) -> Array:
        points = self.points[:, 0]
        return gradients - _dot(gradients, points) * points

    def curvature(self, weights: Array) -> Array:
        across = weights[:, :, None] * (1 - self.stretches * self.cosines)
        projectors = np.eye(self.points.shape[2]) - self.points.swapaxes(1, 2) * self.points
        along = (across * self.directions).swapaxes(1, 2) @ self.directions
        return across.sum(axis=1, keepdims=True) * projectors - along

    def adjoint(self, gradients: Array) -> Array:
        along = _dot(gradients, self.directions)
        across = gradients - along * self.directions - _dot(gradients, self.points) * self.points
        onward = self.cosines * self.directions - self.sines * self.points
        return along * onward + self.stretches * across


def _dot(vectors: Array, others: Array) -> Array:
    """Return the inner products along the last axis, which is kept with length 1."""
    return np.einsum("...i,...i->...", vectors, others)[..., None]


class SphereAdapter(Adapter):
    """The unit sphere in extrinsic coordinates."""

    injectivity_radius = math.pi
    diameter = math.pi
    n_candidates = 512
    has_remarks = True
    in_radians = True

    def __init__(self, metric: RiemannianMetric) -> None:
        self.metric = metric
        self.dim = manifold_of(metric).dim
        self.shape = manifold_of(metric).shape

    @property
    def space_form(self) -> SpaceForm:
        return Circle(1.0) if self.dim == 1 else Sphere(self.dim, 1.0)

    def hint(self, shape: tuple[int, ...]) -> str:
        return " A sphere takes unit vectors: see from_latlon and from_angles."

    def remark(self, rows: Array, weights: Array) -> str | None:
        if not _is_axial(rows, weights / weights.sum()):
            return None
        return (
            "form two opposite clusters, and the median treats v and -v as far apart. If they are "
            "the same axis, convert with from_axes. If they are quaternions, pass a SciPy Rotation "
            "to an SO(3) factor, as in pose_space"
        )

    def prepare(self, rows: Array) -> Array:
        rows = np.asfortranarray(rows)
        check_finite(rows)
        squares = np.einsum("ni,ni->n", rows, rows)
        errors = np.abs(squares - 1)
        if errors.max() <= 4 * EPS:
            return rows
        reject(
            errors > 2 * ROUNDING,
            "is not a unit vector. Divide it by its norm, or convert angles with "
            "from_latlon or from_angles",
        )
        return rows / np.where(errors > 4 * EPS, np.sqrt(squares), 1)[:, None]

    def frame(self, point: Array) -> Frame:
        return SphereFrame(self.metric, point)

    def batched(self) -> BatchedMaps:
        return SphereMaps(self)

    def batched_logs(self) -> type[BatchedLogs]:
        return BatchedSphereLogs

    def start(self, rows: Array, weights: Array) -> Array:
        centre = midpoint_median(rows.T, weights)
        norm = math.sqrt(centre @ centre)
        if norm < ROUNDING:
            return rows[np.lexsort((*rows.T, weights))[-1]]
        return centre if abs(norm - 1) <= 2 * EPS else centre / norm

    def distances(self, points: Array, rows: Array) -> Array:
        return np.arccos(np.clip(points @ rows.T, -1, 1))

    def lattice(self, size: int) -> Array:
        return lattice(self.dim, size)


def _is_axial(rows: Array, weights: Array) -> bool:
    """Tell whether the rows lie in two clear clusters at the ends of one axis."""
    if np.linalg.norm(weights @ rows) > 1 - 2 * _MINORITY + ROUNDING:
        return False
    axis = np.linalg.svd(rows * np.sqrt(weights)[:, None], full_matrices=False)[2][0]
    angle, share = _LOOSE_CLUSTERS if len(rows) >= _MANY_ROWS else _TIGHT_CLUSTERS
    ends = np.outer([1, -1], rows @ axis) > math.cos(math.radians(angle))
    masses = ends @ weights
    return ends.sum(axis=1).min() >= 2 and masses.min() >= _MINORITY and masses.sum() >= share


@functools.lru_cache(maxsize=16)
def lattice(dim: int, size: int) -> Array:
    """Spread points evenly on the circle or the 2-sphere, at random above."""
    fractions = (np.arange(size) + 0.5) / size
    if dim == 1:
        angles = 2 * np.pi * fractions
        return np.stack([np.cos(angles), np.sin(angles)], axis=1)
    if dim == 2:
        heights = 1 - 2 * fractions
        angles = np.pi * (3 - 5**0.5) * np.arange(size)
        radii = np.sqrt(1 - heights**2)
        return np.stack([radii * np.cos(angles), radii * np.sin(angles), heights], axis=1)
    points = np.random.default_rng(0).normal(size=(size, dim + 1))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def _adapter(metric: RiemannianMetric) -> Adapter:
    """Return the closed-form geometry of a sphere, or refuse intrinsic coordinates."""
    if manifold_of(metric).intrinsic:
        raise ValueError(
            "geomstats has no log on a Hypersphere with intrinsic=True. Use "
            "extrinsic coordinates: see from_latlon and from_angles."
        )
    return SphereAdapter(metric)


def _squared_dist(point_a: BackendArray, point_b: BackendArray) -> BackendArray:
    """Return the squared angle, accurate for near points and differentiable at equal ones."""
    apart, together = (gs.sum((point_a + s * point_b) ** 2, axis=-1) for s in (-1, 1))
    chord = gs.sqrt(gs.where(apart > 0, apart, gs.ones_like(apart)))
    return gs.where(apart > 0, (2 * gs.arctan2(chord, gs.sqrt(together))) ** 2, apart)


FACTOR = Factor(
    metrics=(HypersphereMetric,),
    adapter=_adapter,
    curvature_bound=lambda base_point: 1.0,
    squared_dist=_squared_dist,
)
