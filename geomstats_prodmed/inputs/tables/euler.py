"""Three columns of Euler angles as one rotation."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from geomstats.geometry.manifold import Manifold
from scipy.spatial.transform import Rotation

from geomstats_prodmed._arrays import Array, check_flag
from geomstats_prodmed.factors.symmetric_rotations import Symmetry
from geomstats_prodmed.geometry.manifold import rotation_space
from geomstats_prodmed.inputs.converters.angles import wrapped
from geomstats_prodmed.inputs.tables.columns import Kind, symmetry_text
from geomstats_prodmed.inputs.tables.values import Style, in_range

#: SciPy's `as_euler` warns within 1e-7 radians of gimbal lock. For rotations within twice that, the
#: angles are computed here instead, to avoid the warning.
_LOCKED = 2e-7


def _euler_angles(matrices: Array, seq: str) -> Array:
    """Return SciPy's `as_euler` in radians, shape=[n, 3], without its warning of gimbal lock.

    `seq` is SciPy's sequence of axes, such as "ZYX". At the lock the first and the last axis
    coincide, so the last angle is set to 0.
    """
    first, middle, last = ("xyz".index(axis) for axis in seq.lower())
    # A rotation with extrinsic Euler angles has a transpose whose intrinsic angles, about the same
    # axes, are their negatives. So only the intrinsic case needs formulas.
    is_intrinsic = seq.isupper()
    intrinsic = matrices if is_intrinsic else matrices.swapaxes(1, 2)
    last_axes = intrinsic[:, :, last]
    is_locked = np.linalg.norm(np.delete(last_axes, first, axis=1), axis=1) < _LOCKED
    angles = np.zeros((len(matrices), 3))
    if not is_locked.all():
        angles[~is_locked] = Rotation.from_matrix(matrices[~is_locked]).as_euler(seq)
    if not is_locked.any():
        return angles

    axes = np.eye(3)
    signs = np.sign(last_axes[is_locked, first])
    if first == last:
        middle_angles = np.where(signs > 0, 0, np.pi)
    else:
        middle_angles = signs * np.cross(axes[middle], axes[last])[first] * np.pi / 2
    middle_turns = Rotation.from_rotvec(np.outer(middle_angles, axes[middle]))
    first_turns = Rotation.from_matrix(intrinsic[is_locked]) * middle_turns.inv()
    direction = 1 if is_intrinsic else -1
    angles[is_locked, 0] = direction * first_turns.as_rotvec()[:, first]
    angles[is_locked, 1] = middle_angles if first == last else direction * middle_angles
    return angles


@dataclass(frozen=True, init=False)
class Euler(Kind):
    """A rotation by three angles, as SciPy's `Rotation.from_euler` reads them.

    Results come back in the same convention, and in the ranges that the data use. Distances are
    angles of turns, in radians. Near gimbal lock the first and last angle get no interval.

    Parameters
    ----------
    seq : str
        The axes: capitals turn with the body, and small letters are fixed. Yaw, pitch and roll
        are "ZYX", and Bunge's angles "ZXZ".
    *columns : str
        Three, in the order of `seq`.
    degrees : bool, default=True
    symmetry : str or scipy.spatial.transform.Rotation, optional
        As in `rotation_space`.

    Examples
    --------
    >>> import geomstats_prodmed as pm
    >>> attitude = pm.Euler("ZYX", "yaw", "pitch", "roll")
    >>> rows = {"yaw": [350, 358, 20], "pitch": [5] * 3, "roll": [-9] * 3}
    >>> median = pm.ProductMedian(pm.table_space(turn=attitude)).fit(rows)
    >>> print([round(angle) for angle in median.to_dict().values()])
    [358, 5, -9]
    """

    seq: str
    names: tuple[str, ...]
    degrees: bool
    symmetry: Symmetry

    def __init__(
        self, seq: str, *columns: str, degrees: bool = True, symmetry: Symmetry = None
    ) -> None:
        check_flag(degrees, "degrees")
        given = {"seq": seq, "names": columns, "degrees": degrees, "symmetry": symmetry}
        for name, value in given.items():
            object.__setattr__(self, name, value)
        self.__post_init__()
        if not (isinstance(seq, str) and re.fullmatch(r"(?!.*(.)\1)([xyz]{3}|[XYZ]{3})", seq)):
            raise ValueError(
                'seq must be three axes in one case, none twice in a row, such as "ZYX" or "zxz", '
                f"not {seq!r}."
            )
        if len(columns) != 3:
            raise ValueError(f"Euler needs three columns, not {len(columns)}. For one, use Angle.")

    @property
    def columns(self) -> tuple[str, ...]:
        return self.names

    @property
    def _half_turn(self) -> float:
        """180° in the columns' unit: 180 or π."""
        return 180 if self.degrees else math.pi

    @property
    def _is_proper(self) -> bool:
        """Whether the first and last axis are the same, so that the middle angle is in [0°, 180°].

        Otherwise it is in [-90°, 90°].
        """
        return self.seq[0] == self.seq[2]

    @property
    def periods(self) -> dict[str, float]:
        return dict.fromkeys(self.names, 2 * self._half_turn)

    @property
    def unit(self) -> float:
        return 180 / math.pi

    def factor(self) -> Manifold:
        return rotation_space(symmetry=self.symmetry)

    def points(self, values: Array) -> Array:
        missing = np.isnan(values).any(axis=0)
        matrices = Rotation.from_euler(
            self.seq, wrapped(np.where(missing, 0, values), 2 * self._half_turn).T, self.degrees
        ).as_matrix()
        matrices[missing] = np.nan
        return matrices

    def values(self, points: Array) -> Array:
        angles = _euler_angles(points, self.seq).T
        return np.degrees(angles) if self.degrees else angles

    def restyled(self, values: Array, styles: Mapping[str, Style]) -> Array:
        half = self._half_turn
        own = [styles.get(name, {}) for name in self.names]
        low = own[1].get("low", -math.inf)
        high = own[1].get("high", math.inf)

        def written(middle: Array) -> Array:
            # A result's middle angle, such as the pitch, is wrapped into the input's range, such as
            # 0° to 360°, only if some input middle angle exceeds 180°. Otherwise it is kept within
            # ±180°, since a result's pitch can be negative even if no input pitch is.
            return in_range(middle, 2 * half, own[1] if half < high < math.inf else {})

        # Each rotation has two triples of Euler angles: SciPy's, and one with the middle angle
        # mirrored and the other two shifted by 180°. To match the input's convention, the second
        # triple is used where its middle angle lies within the range of the input's middle angles
        # and SciPy's does not.
        mirrored = -values[1] if self._is_proper else half - values[1]
        other = written(mirrored)
        values[1] = written(values[1])
        is_outside = (values[1] < low) | (values[1] > high)
        takes_other = is_outside & (low <= other) & (other <= high)
        values[1] = np.where(takes_other, other, values[1])
        for k in (0, 2):
            opposite = in_range(values[k] + half, 2 * half, own[k])
            values[k] = np.where(takes_other, opposite, values[k])
        return values

    def near_singularity(self, points: Array, reach: Array) -> Array:
        middle = self.values(points)[1] * (math.pi / self._half_turn)
        centre = math.pi / 2 if self._is_proper else 0.0
        from_lock = math.pi / 2 - np.abs(middle - centre)
        return np.outer([True, False, True], from_lock <= reach)

    def __repr__(self) -> str:
        arguments = ", ".join(map(repr, [self.seq, *self.names]))
        radians = "" if self.degrees else ", degrees=False"
        return f"Euler({arguments}{radians}{symmetry_text(self.symmetry)})"
