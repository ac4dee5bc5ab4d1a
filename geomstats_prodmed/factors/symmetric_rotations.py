"""Orientations of a symmetric object: SO(3) with R and R·g identified for g in a finite group.

The group acts on the right, in the body's frame. The distance is the least angle of R₁ᵀR₂g, the
disorientation of crystallography. So every map first takes a row's nearest *variant* R·g, and then
works as on plain rotations.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeAlias

import geomstats.backend as gs
import numpy as np
from geomstats.geometry.invariant_metric import BiInvariantMetric
from geomstats.geometry.manifold import Manifold
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from scipy.spatial.transform import Rotation

from geomstats_prodmed._arrays import TINY, Array, BackendArray, to_backend, to_numpy
from geomstats_prodmed.factors.base import Factor
from geomstats_prodmed.factors.batched import BatchedMaps
from geomstats_prodmed.factors.frames import Frame
from geomstats_prodmed.factors.rotations import HAMILTON, RotationMatrixAdapter
from geomstats_prodmed.factors.space_forms import ProjectiveQuotient, SpaceForm
from geomstats_prodmed.factors.unit_vectors import EXACT, UnitVectorMaps, unit
from geomstats_prodmed.factors.validation import ROUNDING

#: A fitted rotation R is equivalent to R·g for each symmetry g. The R·g nearest to this constant is
#: the one reported. The constant is the identity, turned by a tiny angle to break ties.
_HOME = Rotation.from_rotvec([1e-7, 3e-7, 1e-6]).as_matrix()

#: A symmetry group may be given as rounded matrices, which are made exact by averaging this many
#: times. Each element g is replaced by the mean of k h⁻¹ over all elements h, where k is the
#: element nearest to gh. Each averaging squares the error.
_AVERAGINGS = 4

#: In the search for other minima, candidate starting points take this many Weiszfeld steps before
#: their objectives are compared.
_SETTLING_STEPS = 8

#: The cosines between points and all symmetric copies of the rows are computed in blocks of about
#: this many numbers, which stay in cache.
_BLOCK_FLOATS = 2**16

Symmetry: TypeAlias = str | Rotation | None


def group_of(symmetry: str | Rotation) -> Array:
    """Return a group's distinct matrices, shape=[m, 3, 3], the identity first."""
    if isinstance(symmetry, str):
        try:
            symmetry = Rotation.create_group(symmetry)
        except ValueError:
            raise ValueError(
                f'symmetry must be "I", "O", "T", "Dn" or "Cn" with a number for n, not '
                f'{symmetry!r}. Cubic crystals have "O", and hexagonal ones "D6".'
            ) from None
    if not isinstance(symmetry, Rotation):
        raise TypeError(f"symmetry must be a group's name or a SciPy Rotation, not {symmetry!r}.")
    matrices = symmetry.as_matrix().reshape(-1, 3, 3)
    matrices = matrices[np.unique(_places(matrices, matrices)[0])]
    matrices = matrices[np.argsort(-np.einsum("gii->g", matrices), kind="stable")]
    products, missing = _places((matrices[:, None] @ matrices).reshape(-1, 3, 3), matrices)
    if missing.any():
        raise ValueError(
            f"symmetry is not a group: {missing.sum()} products of its rotations are not among "
            "them. Pass the whole group with the identity, as from Rotation.create_group."
        )
    for _ in range(_AVERAGINGS):
        quotients = matrices[products.reshape(len(matrices), -1)] @ matrices.swapaxes(1, 2)
        matrices = Rotation.from_matrix(quotients.mean(axis=1)).as_matrix()
    matrices[0] = np.eye(3)
    # Entries that are nearly integers are rounded, so that multiplying a row by a symmetry of the
    # cube adds no rounding error.
    return np.where(np.abs(matrices - matrices.round()) < EXACT, matrices.round(), matrices)


def _places(matrices: Array, among: Array) -> tuple[Array, Array]:
    """Look up each rotation matrix in `among`, allowing for rounded entries.

    Return the index of each one's first match, and flags for the matrices that have no match.
    """
    same = matrices.reshape(-1, 9) @ among.reshape(-1, 9).T > 3 - (4 * ROUNDING) ** 2
    return same.argmax(axis=1), same.sum(axis=1) == 0


def _nearest(group: Array, rows: Array, near: Array) -> Array:
    """Return for each row R the index in `group` of the g that brings R·g nearest `near`.

    `near` is one rotation matrix, or one for each row.
    """
    if near.ndim == 2:
        traces = rows.reshape(-1, 9) @ (near @ group.swapaxes(1, 2)).reshape(-1, 9).T
        return traces.argmax(axis=1).reshape(rows.shape[:-2])
    relative = rows.swapaxes(-1, -2) @ near
    return (relative.reshape(*relative.shape[:-2], 9) @ group.reshape(-1, 9).T).argmax(axis=-1)


def nearest_elements(group: Array, rows: Array, near: Array) -> Array:
    """Return the g, shape=[..., 3, 3], that bring R·g nearest to one point or to one for each."""
    return group[_nearest(group, rows, near)]


def _half_least_angle(group: Array) -> float:
    """Return half of the group's smallest rotation angle, which is the injectivity radius."""
    return float(Rotation.from_matrix(group[1:]).magnitude().min() / 2)


class SymmetricRotationMetric(BiInvariantMetric):
    """The distance between orientations: the least angle between any of their variants R·g.

    `group`, shape=[m, 3, 3], holds the symmetries g.
    """

    def __init__(self, space: Manifold, group: Array) -> None:
        super().__init__(space)
        self.group = group
        self.qualifier = f"{len(group)} symmetries"

    def _aligning(self, point: BackendArray, base_point: BackendArray | None) -> BackendArray:
        """Return the symmetry g that brings point·g nearest the base point (I by default)."""
        near = np.eye(3) if base_point is None else to_numpy(base_point)
        return to_backend(nearest_elements(self.group, to_numpy(point), near))

    def align(self, point: BackendArray, base_point: BackendArray | None) -> BackendArray:
        """Return the variants that are nearest to the base points."""
        return gs.matmul(point, self._aligning(point, base_point))

    def log(self, point: BackendArray, base_point: BackendArray | None = None) -> BackendArray:
        return super().log(self.align(point, base_point), base_point)

    def squared_dist(self, point_a: BackendArray, point_b: BackendArray) -> BackendArray:
        aligned = self.align(point_b, point_a)
        squares = gs.sum((aligned - point_a) ** 2, axis=(-2, -1)) / 8
        sines = gs.sqrt(gs.where(squares > 0, squares, gs.ones_like(squares) / 2))
        cosines = gs.sqrt(gs.abs(1 - squares) + TINY)
        return gs.where(squares > 0, (2 * gs.arctan2(sines, cosines)) ** 2, 4 * squares)

    def parallel_transport(
        self,
        tangent_vec: BackendArray,
        base_point: BackendArray,
        direction: BackendArray | None = None,
        end_point: BackendArray | None = None,
    ) -> BackendArray:
        moved = super().parallel_transport(tangent_vec, base_point, direction, end_point)
        if direction is not None or end_point is None:
            return moved
        # The transport ends at end_point·g, for the symmetry g that brings `end_point` nearest to
        # the base point. Multiplying by g⁻¹ makes the vector tangent at `end_point` itself.
        return gs.einsum("...ij,...kj->...ik", moved, self._aligning(end_point, base_point))

    def injectivity_radius(self, base_point: BackendArray | None = None) -> BackendArray:
        shape = () if base_point is None else base_point.shape[:-2]
        return to_backend(np.full(shape, _half_least_angle(self.group)))


def rotations_with(symmetry: Symmetry) -> Manifold:
    """Return SO(3) as matrices, under the plain metric if the group is trivial."""
    if symmetry is None:
        return SpecialOrthogonal(3)
    group = group_of(symmetry)
    if len(group) == 1:
        return SpecialOrthogonal(3)
    return SpecialOrthogonal(3, equip=False).equip_with_metric(SymmetricRotationMetric, group=group)


class SymmetricRotationAdapter(RotationMatrixAdapter):
    """Orientations. A row's image is the quaternion from `near` to the row's nearest variant."""

    diameter = math.pi

    def __init__(self, group: Array) -> None:
        super().__init__()
        self.group = group
        self.plain = RotationMatrixAdapter()
        self.anchor = self.plain.anchor
        self._radius = _half_least_angle(group)
        self._maps = SymmetricMaps(self)

    @property
    def injectivity_radius(self) -> float:
        return self._radius

    @property
    def space_form(self) -> SpaceForm:
        return ProjectiveQuotient(self._maps.products, self.stretch, self._radius / self.stretch)

    def batched(self) -> BatchedMaps:
        return self._maps

    def variant(self, points: Array, near: Array | None = None) -> Array:
        best = _nearest(self.group, points, _HOME if near is None else near)
        # Each point R becomes R·g, for the symmetry g that brings it nearest to a reference. With
        # the 3 × 3 axes first and the batch axes last, einsum is five times faster than matmul.
        entries = np.moveaxis(points, (-2, -1), (0, 1)).copy()
        elements = self.group.transpose(1, 2, 0).take(best, axis=2)
        return np.moveaxis(np.einsum("ij...,jk...->ik...", entries, elements), (0, 1), (-2, -1))

    def like(self, rows: Array, point: Array) -> Array:
        return self.variant(rows, point)

    def forward(self, rows: Array, near: Array) -> Array:
        return super().forward(self.variant(rows, near), near)

    def push_forward(self, point: Array, vectors: Array, near: Array) -> Array:
        element = nearest_elements(self.group, point, near)
        return self.plain.push_forward(point @ element, vectors @ element, near)

    def pull_back(self, rows: Array, gradients: Array, near: Array) -> Array:
        elements = nearest_elements(self.group, rows, near)
        return self.plain.pull_back(rows @ elements, gradients, near) @ elements.swapaxes(1, 2)

    def carried_logs(self, points: Array, rows: Array, origin: Frame) -> Array:
        return self.coords(origin, points.swapaxes(1, 2) @ rows).T

    def distances(self, points: Array, rows: Array) -> Array:
        cosines = self._maps.nearest(*map(self._maps.embed, (points, rows)))[1]
        return self.stretch * np.arccos(np.minimum(np.abs(cosines), 1))

    def downhill(
        self, points: Array, rows: Array, weiszfeld_weights: Callable[[Array], Array]
    ) -> Array:
        maps = self._maps
        images = maps.embed(points)
        targets = maps.embed(rows)
        variants = np.einsum("gij,nj->ngi", maps.products, targets)
        for _ in range(_SETTLING_STEPS):
            elements, cosines = maps.nearest(images, targets)
            angles = np.arccos(np.minimum(np.abs(cosines), 1))
            weights = weiszfeld_weights((self.stretch * angles) ** 2) / np.sinc(angles / np.pi)
            nearest = variants[np.arange(len(rows)), elements]
            images = unit(np.einsum("mn,mni->mi", np.copysign(weights, cosines), nearest))
        return maps.restore(images)


class SymmetricMaps(UnitVectorMaps):
    """Orientations as quaternions. Each log takes the row's variant that is nearest to its point.

    Attributes
    ----------
    products : array, shape=[m, 4, 4]
        For each element of the group, the matrix that multiplies a quaternion by it on the right.
    """

    def __init__(self, adapter: SymmetricRotationAdapter) -> None:
        super().__init__(adapter.plain)
        self.injectivity_radius = adapter.injectivity_radius
        self.model = None
        self.products = np.einsum("ijk,gk->gij", HAMILTON, self.embed(adapter.group))

    def nearest(self, points: Array, rows: Array) -> tuple[Array, Array]:
        """Return for each point and row the best element's number, and the cosine that it gives."""
        step = max(_BLOCK_FLOATS // (len(rows) * len(self.products)), 1)
        found = []
        for start in range(0, len(points), step):
            own = rows @ np.einsum("bi,gij->bjg", points[start : start + step], self.products)
            best = np.abs(own).argmax(axis=2)
            found.append((best, np.take_along_axis(own, best[:, :, None], axis=2)[:, :, 0]))
        elements, cosines = map(np.concatenate, zip(*found, strict=True))
        return elements, cosines

    def _cosines(self, points: Array, rows: Array) -> Array:
        """Return |p · qg| for each base point p, each of its rows q, and each symmetry g.

        All are unit quaternions. The shape is [B, n, m], for B base points with n rows each, and m
        symmetries.
        """
        return np.abs(rows @ np.einsum("bi,gij->bjg", points, self.products))

    def _times(self, rows: Array, elements: Array) -> Array:
        """Multiply each quaternion in `rows` on the right by an element of the symmetry group.

        `elements`, shape=[B, n], holds each row's index into the group.
        """
        return np.einsum("bnij,bnj->bni", self.products[elements], rows)

    def _aligned(self, points: Array, rows: Array) -> Array:
        """Return each row q as qg, for the symmetry g that brings it nearest its base point.

        `points`, shape=[B, 4], and their `rows`, shape=[B, n, 4], are unit quaternions.
        """
        return self._times(rows, self._cosines(points, rows).argmax(axis=2))

    def detours(self, points: Array, rows: Array, coords: Array) -> tuple[Array, Array]:
        cosines = self._cosines(points, rows)
        # Each row q has a copy qg for every symmetry g. The second and third nearest copies to the
        # base point give the second and third shortest geodesics. So the largest cosine is found
        # and zeroed twice: the last one zeroed is that of the second nearest copy, and the largest
        # cosine left is that of the third.
        for _ in range(2):
            best = cosines.argmax(axis=2)
            np.put_along_axis(cosines, best[:, :, None], 0, axis=2)
        third = self.stretch * np.arccos(np.minimum(cosines.max(axis=2), 1))
        return super().logs(points, self._times(rows, best))[0], third

    def start(self, rows: Array, weights: Array) -> Array:
        # Before the rows are averaged, each is replaced by its symmetric copy nearest to one
        # reference row: the most central of three candidates.
        anchors = rows[:, np.arange(3) * rows.shape[1] // 3].swapaxes(0, 1)
        aligned = np.array([self._aligned(anchor, rows) for anchor in anchors])
        nearness = np.abs(np.einsum("abni,abi->abn", aligned, anchors))
        best = np.einsum("abn,bn->ab", nearness, weights).argmax(axis=0)
        return super().start(aligned[best, np.arange(len(rows))], weights)

    def logs(self, points: Array, rows: Array) -> tuple[Array, Array]:
        return super().logs(points, self._aligned(points, rows))


FACTOR = Factor(
    metrics=(SymmetricRotationMetric,),
    adapter=lambda metric: SymmetricRotationAdapter(metric.group),
)
