"""SO(2) and SO(3), as matrices and as vectors. The distance is the angle of R₁ᵀR₂.

In space that is 2 arccos |q₁ · q₂| for unit quaternions, so the work is done in projective
space. See Hartley, Trumpf, Dai and Li (2013) on this distance and its median.
"""

import math
from collections.abc import Callable

import numpy as np
from geomstats.geometry.invariant_metric import BiInvariantMetric
from geomstats.geometry.riemannian_metric import RiemannianMetric
from scipy.spatial.transform import Rotation

from geomstats_prodmed._arrays import EPS, Array
from geomstats_prodmed._foreign import PlanarAngles, RotationVectorMetric, manifold_of
from geomstats_prodmed.factors.base import Adapter, Factor
from geomstats_prodmed.factors.batched import BatchedMaps
from geomstats_prodmed.factors.frames import Frame
from geomstats_prodmed.factors.unit_vectors import (
    EXACT,
    OBLIQUE,
    MatrixAdapter,
    UnitVectorAdapter,
    UnitVectorMaps,
    top_vectors,
    unit,
)
from geomstats_prodmed.factors.validation import ROUNDING, check_finite, reject

#: A rounded rotation matrix is made orthogonal by this many Newton-Schulz iterations. Each squares
#: the error, so they take the largest accepted error (`ROUNDING`) down to machine precision.
_POLAR_ROUNDS = 3


def _products() -> Array:
    """Return the quaternion multiplication table T, with (pq)_i = T_ijk p_j q_k.

    Its shape is [4, 4, 4], and quaternions have their scalar part first.
    """
    table = np.zeros((4, 4, 4))
    table[0, 0, 0] = 1
    for i, j, k in ((1, 2, 3), (2, 3, 1), (3, 1, 2)):
        table[i, 0, i] = table[i, i, 0] = table[i, j, k] = 1
        table[0, i, i] = table[i, k, j] = -1
    return table


HAMILTON = _products()
_CONJUGATE = np.array([1, -1, -1, -1])

#: The tensor Q that converts between a unit quaternion q and its rotation matrix R, by
#: R_ij = Q_ijkl q_k q_l and 4 q_k q_l = δ_kl + Q_ijkl R_ij.
_QUADRATIC = np.einsum("iml,mkj,l->ijkl", HAMILTON, HAMILTON, _CONJUGATE)[1:, 1:]
_QUADRATIC = (_QUADRATIC + _QUADRATIC.transpose(0, 1, 3, 2)) / 2


def _orthogonal(rows: Array) -> Array:
    """Check rotation matrices, and make those that were rounded exactly orthogonal.

    In the result's memory, the same entry of all n matrices is contiguous, which speeds up all
    later arithmetic.
    """
    size = rows.shape[1]
    entries = np.ascontiguousarray(rows.transpose(1, 2, 0))
    rows = entries.transpose(2, 0, 1)
    check_finite(rows)
    errors = np.einsum("kin,kjn->ijn", entries, entries)
    errors -= np.eye(size)[:, :, None]
    errors = np.abs(errors, out=errors).max(axis=(0, 1))
    reject(
        errors > 2 * ROUNDING,
        "is not a rotation matrix: its columns are not orthonormal. Take out any scale, or "
        "pass a SciPy Rotation",
    )
    if size == 2:
        volumes = entries[0, 0] * entries[1, 1] - entries[0, 1] * entries[1, 0]
    else:
        first, second, third = entries
        pairs = ((0, 1, 2), (1, 2, 0), (2, 0, 1))
        volumes = sum(first[i] * (second[j] * third[k] - second[k] * third[j]) for i, j, k in pairs)
    reject(volumes < 0, "is a reflection, not a rotation. Flip one axis of its frame")
    if errors.max() <= EXACT:
        return rows
    projected = entries
    for _ in range(_POLAR_ROUNDS):
        gram = np.einsum("kin,kjn->ijn", projected, projected)
        projected = 1.5 * projected - np.einsum("ikn,kjn->ijn", projected, gram) / 2
    return np.where(errors > EXACT, projected, entries).transpose(2, 0, 1)


def rotation_points(rotation: Rotation, shape: tuple[int, ...]) -> Array:
    """Return SciPy's rotations as vectors or as matrices, whichever has this shape."""
    return rotation.as_rotvec() if shape == (3,) else rotation.as_matrix()


class PlanarMatrixAdapter(MatrixAdapter):
    """SO(2) as matrices. The image is the first column."""

    projective = False
    in_radians = True
    noun = "rotation"
    frobenius = math.sqrt(2)

    def __init__(self) -> None:
        super().__init__(1, np.eye(2))

    def prepare(self, rows: Array) -> Array:
        return _orthogonal(rows)

    def batched(self) -> BatchedMaps:
        return UnitVectorMaps(self)

    def forward(self, rows: Array, near: Array) -> Array:
        return unit(rows[:, :, 0])

    def backward(self, images: Array, near: Array) -> Array:
        return np.stack([images, images[:, ::-1] * [-1, 1]], axis=2)

    def in_words(self, point: Array) -> str:
        return f"{math.degrees(math.atan2(point[1, 0], point[0, 0])):.5g}°"


class PlanarVectorAdapter(UnitVectorAdapter):
    """SO(2) as angles in [-π, π]."""

    projective = False
    in_radians = True
    noun = "rotation"

    def __init__(self) -> None:
        super().__init__(1, np.zeros(1))

    def prepare(self, rows: Array) -> Array:
        check_finite(rows)
        return np.where(np.abs(rows) > np.pi, (rows + np.pi) % (2 * np.pi) - np.pi, rows)

    def batched(self) -> BatchedMaps:
        return UnitVectorMaps(self)

    def rounding(self, point: Array) -> float:
        return EPS * abs(point[0])

    def forward(self, rows: Array, near: Array) -> Array:
        return np.hstack([np.cos(rows - near), np.sin(rows - near)])

    def backward(self, images: Array, near: Array) -> Array:
        return self.prepare(near + np.arctan2(images[:, 1:], images[:, :1]))

    def lift(self, image: Array, vectors: Array, near: Array) -> Array:
        return vectors[:, 1:]


class _Spatial(UnitVectorAdapter):
    """The base class for SO(3) as matrices and as rotation vectors.

    The method `forward(rows, near)` maps a rotation R to the unit quaternion of N⁻¹R, scalar first,
    where N is the reference rotation `near`.
    """

    stretch = 2.0
    noun = "rotation"
    in_body_frame = True
    in_radians = True

    def __init__(self, identity: Array) -> None:
        super().__init__(3, identity)

    def origin(self, point: Array) -> Frame:
        return self.image_frame(np.eye(4)[0])

    def origin_of_differences(self, centre: Array) -> Frame:
        return self.frame(self.anchor)

    def carried_logs(self, points: Array, rows: Array, origin: Frame) -> Array:
        # In a comparison of paired samples, the difference between rotations R₁ and R₂ is taken as
        # R₁⁻¹R₂, their relative rotation in the body's own axes. It does not depend on how the body
        # is oriented, so the differences of all pairs can be compared without parallel transport.
        inverses = self.forward(points, self.anchor) * _CONJUGATE
        quaternions = self.forward(rows, self.anchor)
        differences = np.einsum("ijk,nj,nk->ni", HAMILTON, inverses, quaternions)
        return self.coords(origin, self.backward(differences, self.anchor)).T

    def from_rotation(self, rotation: Rotation) -> Array:
        return rotation_points(rotation, self.shape)

    def in_words(self, point: Array) -> str:
        rotation = (
            Rotation.from_rotvec(point) if self.shape == (3,) else Rotation.from_matrix(point)
        )
        vector = rotation.as_rotvec(degrees=True)
        angle = np.degrees(rotation.magnitude())
        axis = ", ".join(f"{entry:.3f}" for entry in (vector / (angle or 1)).round(3) + 0)
        return f"{angle:.5g}° about ({axis})"

    def hint(self, shape: tuple[int, ...]) -> str:
        if len(shape) > 2 and shape[-2:] in ((4, 4), (3, 4)):
            return " Split homogeneous matrices with from_poses."
        if shape[-2:] == (3, 1):
            return " Pass OpenCV's vectors as Rotation.from_rotvec(vectors.reshape(-1, 3))."
        return " Pass other forms as a SciPy Rotation, as from Rotation.from_quat or from_rotvec."


class RotationMatrixAdapter(_Spatial, MatrixAdapter):
    """SO(3) as matrices."""

    frobenius = math.sqrt(8)

    def __init__(self) -> None:
        super().__init__(np.eye(3))

    def prepare(self, rows: Array) -> Array:
        return _orthogonal(rows)

    def batched(self) -> BatchedMaps:
        return UnitVectorMaps(self)

    def forward(self, rows: Array, near: Array) -> Array:
        linear = (near @ _QUADRATIC.reshape(3, -1)).reshape(9, 4, 4)
        entries = rows.reshape(len(rows), 9).T
        images = linear[:, 0].T @ entries
        images[0] += 1
        oblique = np.flatnonzero(images[0] < 4 * OBLIQUE)
        if len(oblique):
            found = top_vectors(np.tensordot(entries[:, oblique].T, linear, 1) + np.eye(4))
            images[:, oblique] = np.where(found[:, :1] < 0, -found, found).T
        return unit(images.T)

    def backward(self, images: Array, near: Array) -> Array:
        entries = np.ascontiguousarray(images.T)
        outers = (entries[:, None] * entries).reshape(16, -1)
        rotations = (_QUADRATIC.reshape(9, 16) @ outers).T.reshape(-1, 3, 3)
        if near is self.anchor:
            return rotations
        points = near @ rotations
        # One Newton-Schulz iteration makes the matrices orthogonal again, so that rounding errors
        # do not build up over the solver's steps.
        return 1.5 * points - points @ (points.transpose(0, 2, 1) @ points) / 2


def _quaternions(vectors: Array) -> Array:
    """Return the unit quaternions, scalar first, of rotation vectors."""
    halves = np.sqrt(np.einsum("ni,ni->n", vectors, vectors))[:, None] / 2
    return np.hstack([np.cos(halves), vectors * np.sinc(halves / np.pi) / 2])


def _positive(quaternions: Array) -> Array:
    """Return each quaternion with the sign that makes its scalar part non-negative."""
    return np.where(quaternions[:, :1].real < 0, -quaternions, quaternions)


class RotationVectorAdapter(_Spatial):
    """SO(3) as axis times angle."""

    has_remarks = True

    def __init__(self) -> None:
        super().__init__(np.zeros(3))

    def prepare(self, rows: Array) -> Array:
        check_finite(rows)
        return rows

    def batched(self) -> BatchedMaps:
        return UnitVectorMaps(self)

    def remark(self, rows: Array, weights: Array) -> str | None:
        if weights @ (np.linalg.norm(rows, axis=1) > 2 * np.pi) <= weights.sum() / 2:
            return None
        return "mostly exceed a whole turn, in radians. If they are degrees, use numpy.radians"

    def like(self, rows: Array, point: Array) -> Array:
        angles = np.linalg.norm(rows, axis=1, keepdims=True)
        axes = rows / np.where(angles > 0, angles, 1)
        n_turns = np.round(((axes * point).sum(axis=1, keepdims=True) - angles) / (2 * np.pi))
        return rows + 2 * np.pi * n_turns * axes

    def rounding(self, point: Array) -> float:
        return EPS * (1 + math.sqrt(point @ point))

    def forward(self, rows: Array, near: Array) -> Array:
        undo = np.tensordot(_quaternions(-near[None])[0], HAMILTON, (0, 1))
        return _positive(_quaternions(rows) @ undo.T)

    def backward(self, images: Array, near: Array) -> Array:
        whole = _positive(images @ np.tensordot(_quaternions(near[None])[0], HAMILTON, (0, 1)).T)
        sines = np.linalg.norm(whole[:, 1:], axis=1, keepdims=True)
        return whole[:, 1:] * 2 / np.sinc(np.arctan2(sines, whole[:, :1]) / np.pi)

    def lift(self, image: Array, vectors: Array, near: Array) -> Array:
        # The map from quaternions to rotation vectors jumps at an angle of π. So its differential
        # is found by inverting that of the map from rotation vectors to quaternions.
        return vectors[:, 1:] @ np.linalg.pinv(self.push_forward(near, np.eye(3), near)[:, 1:])


def _adapter(metric: RiemannianMetric) -> Adapter | None:
    """Return the closed-form geometry of SO(2) or SO(3), with the angle as distance.

    The result is None for any other space or metric.
    """
    kinds: dict[tuple[int, ...], Callable[[], Adapter]] = {
        (2, 2): PlanarMatrixAdapter,
        (1,): PlanarVectorAdapter,
        (3, 3): RotationMatrixAdapter,
        (3,): RotationVectorAdapter,
    }
    space = manifold_of(metric)
    invariant = type(metric) is BiInvariantMetric or type(space) is PlanarAngles
    return kinds[space.shape]() if invariant and space.shape in kinds else None


FACTOR = Factor(metrics=(BiInvariantMetric, RotationVectorMetric), adapter=_adapter)
