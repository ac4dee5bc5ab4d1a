"""Coordinates, logs and Hessians from a geomstats metric alone.

Hessians are central differences of the log. Where the metric has no parallel transport, the
pole ladder stands in (Lorenzi and Pennec, 2013), which is exact in a symmetric space
(Pennec, 2018).
"""

import contextlib
import functools
from collections.abc import Callable

import numpy as np

from geomstats_prodmed._arrays import EPS, Array
from geomstats_prodmed.factors.frames import COINCIDENT, Frame, Logs, call, is_rounding
from geomstats_prodmed.factors.generic.maps import FAILURES, GeomstatsMaps, orthonormal_span

#: If the rows' mean distance from the base point is below this many rounding errors, the manifold
#: is treated as flat in the Hessian. Finite differences over so short a range would be noise.
LEAST_PATCH = 1e10

#: A tangent vector at q is moved to a nearby point p as log_p(exp_q(v)). For that, v is first
#: scaled to this share of the rows' mean distance from p.
_CARRIED = 1e-3

#: A tangent basis is orthonormalised repeatedly, until the least eigenvalue of its Gram matrix is
#: above this share of the greatest. The last repetition is then well conditioned.
_BENIGN = 1e-3

#: When a tangent basis is orthonormalised, the eigenvalues of its Gram matrix are clipped from
#: below at this share of the greatest, since smaller ones may be noise.
_TRUSTED = 1e-10

#: Rounding can leave a tangent basis short of orthonormal, so it is orthonormalised again, at most
#: this many times in all. That suffices for any metric that floating point can represent.
_ROUNDS = 5

#: Parallel transport by the pole ladder splits the geodesic into this many steps. Each step is
#: exact in a symmetric space, and of fourth order elsewhere.
_RUNGS = 4

#: geomstats' parallel transport is used only if it keeps inner products to this error.
_ISOMETRY = 1e-6

#: Several of geomstats' exps treat a step shorter than this as 0. So exp's result for such a step
#: is checked by taking its log.
_SHORT = 1e-5

#: Where geomstats' exp is wrong for a very short step, exp is linearised instead. Its derivative is
#: then a central difference with steps of this length.
_RESOLVED = 1e-4

#: Gradients through exp and log are central differences. Their step is this share of a typical
#: length: the rows' median distance for log, and the base point's size for exp.
_STEP_SHARE = 1e-5

#: The step of a central difference of the log is at least this many rounding errors long.
_STEP_ROUNDINGS = 1e6

#: A finite-difference derivative is accepted if its estimates at two step sizes agree to this
#: share.
_AGREEMENT = 1e-4


class GenericLogs(Logs):
    """Logs whose Hessians come from central differences of the log."""

    flat = False

    def __init__(self, coords: Array, frame: "GenericFrame", rows: Array) -> None:
        super().__init__(coords)
        self.frame = frame
        self.rows = rows

    def curvature_product(self, weights: Array, vector: Array) -> Array:
        frame = self.frame
        total = weights.sum()
        length = np.linalg.norm(vector)
        if not total * length > 0:
            return np.zeros_like(vector)
        spread = weights @ np.linalg.norm(self.coords, axis=0) / total
        if spread <= LEAST_PATCH * frame.resolution:
            return np.zeros_like(vector)
        step = spread * max(frame.resolution / spread, EPS) ** 0.25
        ahead, behind = (
            self._mean_log(point, weights / total, spread)
            for point in frame.exp(np.outer([step, -step], vector / length))
        )
        return total * (vector + (ahead - behind) * length / (2 * step))

    def _mean_log(self, point: Array, weights: Array, spread: float) -> Array:
        """Return the rows' weighted mean log at `point`, moved to the base point p.

        The result is in orthonormal tangent coordinates at p. `point` is near p, and the rows'
        `weights` sum to 1. `spread` is the rows' mean distance from p, which sets the step of the
        finite difference that moves the vector.
        """
        frame = self.frame
        maps = self.frame.maps
        mean = np.tensordot(weights, maps.log(self.rows, point)[0], axes=1)
        # Not every metric has parallel transport. So the mean log is moved from `point` to the base
        # point p by the differential of log_p, which agrees with parallel transport to first order.
        scale = _CARRIED * spread / (np.linalg.norm(frame.to_coords(mean[None])) or 1)
        there, back = frame.coordinates(maps.exp(scale * np.array([mean, -mean]), point))
        return (there - back) / (2 * scale)


class GenericFrame(Frame):
    """A frame from geomstats' metric alone: fixed ambient vectors, projected and orthonormalised.

    Attributes
    ----------
    basis : array, shape=[dim, *shape]
    dual : array, shape=[dim, size]
        The matrix that takes a flattened tangent vector to its coordinates.
    """

    def __init__(
        self, maps: GeomstatsMaps, prepare: Callable[[Array], Array], point: Array
    ) -> None:
        self.maps = maps
        self.prepare = prepare
        self.point = point
        try:
            with np.errstate(all="ignore"):
                self.basis, self.dual = self._orthonormal()
        except (NotImplementedError, AttributeError) as error:
            raise maps.unsupported(error) from None
        except FAILURES:
            raise maps.inaccurate(point) from None
        rounding = EPS * np.abs(self.dual) @ np.abs(point.ravel())
        to_itself = self.coordinates(point[None])
        self.resolution = float(np.linalg.norm(rounding) + np.linalg.norm(to_itself))

    def _orthonormal(self) -> tuple[Array, Array]:
        """Return an orthonormal tangent basis, and the matrix from vectors to coordinates."""
        maps = self.maps
        point = self.point
        spanning = maps.tangent_axes(point)
        basis = (
            orthonormal_span(spanning, maps.dim) if maps.dim < point.size else np.eye(point.size)
        )
        for _ in range(_ROUNDS):
            dual = np.array([maps.inner_products(spanning, b, point) for b in maps.rows(basis)])
            gram = dual @ basis.T
            values, vectors = np.linalg.eigh((gram + gram.T) / 2)
            whiten = (vectors / np.sqrt(np.maximum(values, _TRUSTED * values[-1]))) @ vectors.T
            basis = whiten @ basis
            if values[0] > _BENIGN * values[-1] > 0:
                return maps.rows(basis), whiten @ dual
        raise ArithmeticError

    def coordinates(self, rows: Array) -> Array:
        """Return the coordinates of geomstats' logs, shape=[n, dim]."""
        return self.to_coords(self.maps.log(rows, self.point)[0])

    def logs(self, rows: Array, out: Array) -> Logs:
        out[:] = self.coordinates(rows).T
        out[:, is_rounding(np.linalg.norm(out, axis=0), self.resolution)] = 0
        return GenericLogs(out, self, rows) if len(out) > 1 else Logs(out)

    def exp(self, coords: Array) -> Array:
        points = self.maps.exp(self.to_tangent(coords), self.point)
        lengths = np.linalg.norm(coords, axis=1)
        short = np.flatnonzero((lengths > COINCIDENT * self.resolution) & (lengths < _SHORT))
        if len(short):
            misses = np.linalg.norm(self.coordinates(points[short]) - coords[short], axis=1)
            for k in short[misses > _AGREEMENT * lengths[short] + COINCIDENT * self.resolution]:
                steps = self.to_tangent(np.outer([_RESOLVED, -_RESOLVED], coords[k] / lengths[k]))
                ahead, behind = self.maps.exp(steps, self.point)
                points[k] = self.point + (ahead - behind) * lengths[k] / (2 * _RESOLVED)
        return points

    def to_tangent(self, coords: Array) -> Array:
        return np.tensordot(coords, self.basis, axes=1)

    def to_coords(self, vectors: Array) -> Array:
        return vectors.reshape(len(vectors), -1) @ self.dual.T

    def transport(self, coords: Array, end: Frame) -> Array:
        maps = self.maps
        axes = np.eye(len(self.basis))
        direction = maps.log(end.point[None], self.point)[0][0]
        # In a quotient space, geomstats' parallel transport may end at another representative of
        # the destination, such as a rotated copy of a shape. So quotients use the pole ladder
        # instead.
        if maps.total is None:
            with contextlib.suppress(*FAILURES, IndexError):
                carry = functools.partial(call, maps.metric.parallel_transport, direction=direction)
                moved = end.to_coords(np.array([carry(v, self.point) for v in self.basis]))
                if np.abs(moved @ moved.T - axes).max() < _ISOMETRY:
                    return coords @ moved
        length = float(np.linalg.norm(self.to_coords(direction[None])))
        size = max(length / _RUNGS, LEAST_PATCH * self.resolution) or _RESOLVED
        way = maps.exp(
            np.multiply.outer(np.arange(1, 2 * _RUNGS, 2) / 2 / _RUNGS, direction), self.point
        )
        # Parallel transport by the pole ladder: the points exp(v), for short vectors v, are
        # reflected through the midpoint of each segment of the geodesic in turn.
        points = self.exp(size * np.vstack([axes, -axes]))
        for middle in way:
            points = maps.exp(-maps.log(points, middle)[0], middle)
        ahead, behind = np.split(end.to_coords(maps.log(points, end.point)[0]), 2)
        return coords @ (ahead - behind) / (2 * size * (-1) ** _RUNGS)

    # `tangent_adjoint` and `log_adjoint`, which back-propagate gradients, take finite differences
    # of exp and log. A formula would assume that a tangent vector is the velocity of a point's
    # array entries, which is false in several of geomstats' spaces.

    def tangent_adjoint(self, gradient: Array) -> Array:
        axes = np.eye(len(self.basis))
        size = self.resolution / EPS or 1
        # The data's units are unknown, so finite-difference steps of several sizes are tried. One
        # of them should be spoilt neither by rounding nor by curvature.
        for step in size * _STEP_SHARE ** np.array([1, 1.5, 2, 0.5, 0]):
            slopes = _derivative(
                lambda t: np.tensordot(self.exp(t * axes), gradient, gradient.ndim), step
            )
            if slopes is not None:
                return slopes
        raise self._no_gradient()

    def log_adjoint(self, rows: Array, gradients: Array) -> Array:
        spread = np.median(np.linalg.norm(self.coordinates(rows), axis=1))
        length = max(_STEP_SHARE * spread, _STEP_ROUNDINGS * self.resolution) or _STEP_SHARE
        axis_lengths = np.linalg.norm(self.dual, axis=0)
        entries = []
        for axis, axis_length in zip(
            self.maps.rows(np.eye(self.point.size)), axis_lengths, strict=True
        ):

            def pairing(t: float, axis: Array = axis) -> Array:
                return np.einsum(
                    "ni,in->n", self.coordinates(self.prepare(rows + t * axis)), gradients
                )

            # The logs are differentiated in one array entry of the rows at a time. The step is
            # inversely proportional to the length of that entry's unit vector, projected on the
            # base point's tangent space. A projection near 0 would give a huge step, although the
            # same direction can be tangent at a row. So such an entry takes the smallest of the
            # other entries' steps.
            is_normal = (
                axis_length < _BENIGN * axis_lengths.max() and self.maps.dim < self.point.size
            )
            step = length / (axis_lengths.max() if is_normal else axis_length)
            slopes = _derivative(pairing, step, np.abs(gradients).max() * length / step)
            if slopes is None:
                raise self._no_gradient()
            entries.append(slopes)
        return np.array(entries).T.reshape(rows.shape)

    def _no_gradient(self) -> ValueError:
        """Return the error for an exp or log too rough to differentiate numerically."""
        return ValueError(
            f"There is no gradient on geomstats' {type(self.maps.metric).__name__} here: its exp "
            "and log are not smooth enough to take differences of. Drop rows near the edge or "
            "the cut locus, or detach the arguments."
        )


def _derivative(
    function: Callable[[float], Array], step: float, typical: float = 0
) -> Array | None:
    """Return `function`'s derivative at 0 by Richardson's extrapolation, or None.

    The result is None if `function` fails, or if the central differences at `step` and at twice
    `step` disagree. Their gap is judged relative to their own size or to `typical`, whichever is
    larger. `typical` is the expected size of the derivative, and keeps a derivative near 0 from
    being refused.
    """
    try:
        fine, coarse = ((function(h) - function(-h)) / (2 * h) for h in (step, 2 * step))
    except FAILURES:
        return None
    if np.abs(fine - coarse).max() > _AGREEMENT * max(np.abs(fine).max(), typical):
        return None
    return (4 * fine - coarse) / 3
