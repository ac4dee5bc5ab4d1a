"""Hyperbolic space: the hyperboloid, the ball, the half-space and univariate normal laws.

The image of a row is its spatial part on the hyperboloid, after a Lorentz boost that takes
`near` to the apex. There no formula cancels, however far the rows are. The Hessian is the
sphere's with coth for cot. See Ratcliffe (2006) for the models.
"""

import functools
import math
from abc import abstractmethod
from collections.abc import Callable

import numpy as np
from geomstats.geometry.hyperboloid import Hyperboloid, HyperboloidMetric
from geomstats.geometry.poincare_ball import PoincareBallMetric
from geomstats.geometry.poincare_half_space import PoincareHalfSpaceMetric
from geomstats.geometry.riemannian_metric import RiemannianMetric
from geomstats.information_geometry.normal import UnivariateNormalMetric

from geomstats_prodmed._arrays import EPS, Array
from geomstats_prodmed._foreign import manifold_of
from geomstats_prodmed.factors.base import Adapter, Factor
from geomstats_prodmed.factors.batched import BatchedMaps
from geomstats_prodmed.factors.frames import Frame, LogError, Logs, OutsideError, call
from geomstats_prodmed.factors.isometric import IsometricAdapter
from geomstats_prodmed.factors.sphere import ConstantCurvatureLogs
from geomstats_prodmed.factors.validation import LARGEST, ROUNDING, check_finite, reject

#: A base point is refused if rounding its entries moves it by more than this hyperbolic distance,
#: in units of the radius of curvature. That happens far from the origin.
_COARSEST = 1e-3


@functools.lru_cache(maxsize=16)
def _hyperboloid_metric(dim: int) -> RiemannianMetric:
    """Return geomstats' metric on the hyperboloid of dimension `dim`."""
    return Hyperboloid(dim).metric


def _dots(one: Array, other: Array) -> Array:
    """Return the inner products along the last axis, which is kept with length 1."""
    return np.einsum("...i,...i->...", one, other)[..., None]


def _squares(vectors: Array) -> Array:
    """Return the squared norms along the last axis, which is kept with length 1."""
    return _dots(vectors, vectors)


def _polar(images: Array) -> tuple[Array, Array, Array]:
    """Return t, t / sinh t and cosh t, for each point's distance t from (1, 0, ..., 0).

    `images` are points of the hyperboloid without their first entry, so their norms are sinh t.
    """
    sines = np.sqrt(_squares(images)[..., 0])
    if not np.isfinite(sines).all():
        # Squaring the entries has overflowed, so the norms are recomputed by `hypot`, which does
        # not.
        sines = np.abs(np.hypot.reduce(images, axis=-1))
    lengths = np.arcsinh(sines)
    shrinks = np.divide(lengths, sines, out=np.ones_like(sines), where=sines > 0)
    return lengths, shrinks, np.hypot(1, sines)


class ApexFrame(Frame):
    """The spatial axes. They are orthonormal only at the apex, where all logs are taken."""

    resolution = 0.0

    def __init__(self, point: Array) -> None:
        self.point = point

    def logs(self, rows: Array, out: Array) -> Logs:
        if not np.isfinite(rows).all():
            raise OutsideError
        lengths, shrinks, cosines = _polar(rows)
        np.multiply(rows.T, shrinks, out=out)
        return ConstantCurvatureLogs(out, lengths, shrinks * cosines) if len(out) > 1 else Logs(out)

    def exp(self, coords: Array) -> Array:
        # geomstats' exp is not used: it renormalises its result, and so loses a digit for each unit
        # of the step's length.
        lengths = np.sqrt(_squares(coords))
        return coords * np.divide(
            np.sinh(lengths), lengths, out=np.ones_like(lengths), where=lengths > 0
        )

    def to_tangent(self, coords: Array) -> Array:
        return coords

    def to_coords(self, vectors: Array) -> Array:
        return vectors

    def transport(self, coords: Array, end: Frame) -> Array:
        dim = len(self.point)
        direction = np.r_[0, end.point * _polar(end.point[None])[1]]
        vectors = np.pad(coords, [(0, 0), (1, 0)])
        metric = _hyperboloid_metric(dim)
        moved = call(metric.parallel_transport, vectors, np.eye(dim + 1)[0], direction=direction)
        return moved[:, 1:]

    def tangent_adjoint(self, gradient: Array) -> Array:
        return gradient

    def log_adjoint(self, rows: Array, gradients: Array) -> Array:
        lengths, shrinks, cosines = _polar(rows)
        units = rows.T * np.divide(shrinks, lengths, out=np.zeros_like(lengths), where=lengths > 0)
        along = units * np.einsum("in,in->n", units, gradients)
        return (shrinks * (gradients - along) + along / cosines).T


def _boost(spatial: Array, centre: Array) -> Array:
    """Apply to points the Lorentz boost that takes `centre` to (1, 0, ..., 0).

    `spatial`, `centre` and the result are points of the hyperboloid without their first entry.
    """
    radius = np.sqrt(_squares(centre))
    if not radius.any():
        return spatial
    axis = centre / np.where(radius > 0, radius, 1)
    height = np.hypot(1, radius)
    along = _dots(spatial, axis)
    across = spatial - along * axis
    across = across - _dots(across, axis) * axis
    rest = _squares(across)
    first = height * along
    second = radius * np.sqrt(1 + rest + along**2)
    # Along the direction of `centre`, which the Lorentz boost takes to the origin, a boosted
    # point's component is a difference a - b. The two terms nearly cancel for points on the same
    # side of the origin as `centre`. So for such points it is computed as (a² - b²) / (a + b).
    ahead = along.real > 0
    total = np.where(ahead, first + second, 1)
    exact = (along - radius) * ((along + radius) / total) - radius**2 * (rest / total)
    return across + axis * np.where(ahead, exact, first - second)


class HyperbolicMaps(BatchedMaps):
    """Points are embedded as they are, and coordinates are those of their frames."""

    def __init__(self, adapter: "_Hyperbolic") -> None:
        super().__init__(adapter.dim, adapter.shape, adapter.dim)
        self.adapter = adapter

    def start(self, rows: Array, weights: Array) -> Array:
        return rows[np.arange(len(rows)), weights.argmax(axis=1)]

    def logs(self, points: Array, rows: Array) -> tuple[Array, Array]:
        images = self.adapter.forward(rows, points[:, None])
        stretch = self.adapter.stretch
        coords = images * (stretch * _polar(images)[1][..., None])
        return coords.swapaxes(1, 2), stretch * (self.adapter.roundings(points)[:, 0] + EPS)

    def exp(self, points: Array, steps: Array) -> Array:
        return self.adapter.backward(ApexFrame(points).exp(steps / self.adapter.stretch), points)


class _Hyperbolic(IsometricAdapter):
    """The base class for the hyperboloid, ball and half-space models of hyperbolic space.

    The method `forward(rows, near)` maps rows to the hyperboloid, by an isometry that takes the
    reference point `near` to (1, 0, ..., 0). `near` may be a single point, or one for each row.
    """

    is_hadamard = True

    def __init__(self, dim: int, size: int) -> None:
        self.dim = dim
        self.shape = (size,)

    @abstractmethod
    def roundings(self, points: Array) -> Array:
        """Return `rounding` for each point, shape=[..., 1]. It is negative off the model."""

    def rounding(self, point: Array) -> float:
        with np.errstate(all="ignore"):
            rounding = self.roundings(point).item()
        return rounding if rounding >= 0 else math.inf

    def image_frame(self, image: Array) -> Frame:
        return ApexFrame(image)

    def origin(self, point: Array) -> Frame:
        if not self.rounding(point) < _COARSEST:
            raise LogError(
                "the median would lie so far out that floating point cannot tell neighbouring "
                "points apart. Move the rows nearer to the origin by an isometry.",
                point,
            )
        return ApexFrame(np.zeros(self.dim))


class HyperboloidAdapter(_Hyperbolic):
    """Points (cosh t, e sinh t)."""

    def __init__(self, dim: int) -> None:
        super().__init__(dim, dim + 1)

    def prepare(self, rows: Array) -> Array:
        return onto_hyperboloid(rows)

    def batched(self) -> BatchedMaps:
        return HyperbolicMaps(self)

    def roundings(self, points: Array) -> Array:
        return 2 * EPS * np.sqrt(_squares(points[..., 1:]))

    def forward(self, rows: Array, near: Array) -> Array:
        return _boost(rows[..., 1:], near[..., 1:])

    def backward(self, images: Array, near: Array) -> Array:
        spatial = _boost(images, -near[..., 1:])
        return np.hstack([np.sqrt(1 + _squares(spatial)), spatial])


def onto_hyperboloid(rows: Array) -> Array:
    """Check that rows lie on the hyperboloid, and recompute their first entries from the others.

    geomstats' own projection would move points that lie far out.
    """
    check_finite(rows)
    heights = np.sqrt(1 + _squares(rows[:, 1:]))
    errors = np.abs(rows[:, :1] / heights - 1)
    reject(
        errors[:, 0] > ROUNDING,
        "is not a point of Hyperboloid. Set its first entry to √(1 + the squares of the rest)",
    )
    return np.hstack([np.where(errors > 4 * EPS, heights, rows[:, :1]), rows[:, 1:]])


def _from_ball(rows: Array) -> Array:
    """Map points of Poincaré's ball to the hyperboloid, leaving out the first entry."""
    return 2 * rows / (1 - _squares(rows))


class BallAdapter(_Hyperbolic):
    """Poincaré's ball."""

    def __init__(self, dim: int) -> None:
        super().__init__(dim, dim)

    def prepare(self, rows: Array) -> Array:
        check_finite(rows)
        reject(
            _squares(rows)[:, 0] >= 1,
            "is not a point of PoincareBall, whose norms are below 1. Clip it, or drop the row",
        )
        return rows

    def batched(self) -> BatchedMaps:
        return HyperbolicMaps(self)

    def roundings(self, points: Array) -> Array:
        return 4 * EPS * np.sqrt(_squares(points)) / (1 - _squares(points))

    def forward(self, rows: Array, near: Array) -> Array:
        return _boost(_from_ball(rows), _from_ball(near))

    def backward(self, images: Array, near: Array) -> Array:
        spatial = _boost(images, -_from_ball(near))
        return spatial / (1 + np.sqrt(1 + _squares(spatial)))


class HalfSpaceAdapter(_Hyperbolic):
    """Points (u, y) with y > 0, and the metric stretch² (|du / stretch|² + dy²) / y².

    A stretch of √2 makes it Fisher's metric on a mean and a standard deviation.
    """

    def __init__(self, dim: int, stretch: float = 1.0) -> None:
        super().__init__(dim, dim)
        self.stretch = stretch

    def prepare(self, rows: Array) -> Array:
        check_finite(rows)
        reject(
            rows[:, -1] < 1 / LARGEST,
            "is not a point of the half-space: its last coordinate, a height or a standard "
            "deviation, must be positive. Drop the row",
        )
        return rows

    def batched(self) -> BatchedMaps:
        return HyperbolicMaps(self)

    def roundings(self, points: Array) -> Array:
        return EPS * np.sqrt(_squares(points)) / points[..., -1:]

    def forward(self, rows: Array, near: Array) -> Array:
        offsets = (rows[..., :-1] - near[..., :-1]) / self.stretch
        heights = rows[..., -1:]
        slopes = offsets / heights
        level = near[..., -1:]
        rise = (heights - level) / heights * (heights / level + 1)
        with np.errstate(over="ignore"):
            sideways = _dots(slopes, offsets / level)
        return np.concatenate([slopes, (sideways + rise) / 2], axis=-1)

    def backward(self, images: Array, near: Array) -> Array:
        slopes = images[:, :-1]
        last = images[:, -1:]
        rest = 1 + _squares(slopes)
        whole = np.sqrt(rest + last**2)
        ratios = np.where(last.real > 0, (whole + last) / rest, 1 / (whole - last))
        heights = near[..., -1:] * ratios
        return np.hstack([near[..., :-1] + self.stretch * slopes * heights, heights])


_MODELS: dict[type, Callable[[int], Adapter]] = {
    HyperboloidMetric: HyperboloidAdapter,
    PoincareBallMetric: BallAdapter,
    PoincareHalfSpaceMetric: HalfSpaceAdapter,
    UnivariateNormalMetric: lambda dim: HalfSpaceAdapter(dim, math.sqrt(2)),
}
FACTOR = Factor(
    metrics=tuple(_MODELS),
    adapter=lambda metric: _MODELS[type(metric)](manifold_of(metric).dim),
    curvature_bound=lambda base_point: 0.0,
)
