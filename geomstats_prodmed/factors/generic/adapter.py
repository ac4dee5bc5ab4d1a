"""The adapter for any geomstats manifold, which uses nothing but the methods of its metric.

geomstats' logs can be wrong without raising an error, so `verify` checks them against the
metric's other maps. A log is never checked only against itself, so the outcome does not depend
on how a processor rounds.
"""

import functools
import math

import numpy as np
from geomstats.geometry.hyperboloid import Hyperboloid
from geomstats.geometry.pre_shape import PreShapeSpace
from geomstats.geometry.riemannian_metric import RiemannianMetric
from geomstats.geometry.spd_matrices import SPDMatrices
from scipy.spatial.distance import cdist

from geomstats_prodmed._arrays import EPS, TINY, Array, to_backend, to_numpy
from geomstats_prodmed._foreign import manifold_of
from geomstats_prodmed.factors.base import START_CANDIDATES, Adapter
from geomstats_prodmed.factors.frames import (
    ROUGHLY,
    Frame,
    LogError,
    OutsideError,
    call,
    is_rounding,
    same_points,
)
from geomstats_prodmed.factors.generic.frame import LEAST_PATCH, GenericFrame
from geomstats_prodmed.factors.generic.maps import FAILURES, GeomstatsMaps, pattern, sizes
from geomstats_prodmed.factors.hyperbolic import onto_hyperboloid
from geomstats_prodmed.factors.spd import covariances
from geomstats_prodmed.factors.validation import ROUNDING, absent_rows, check_finite, reject

#: geomstats' logs can take a millisecond a row, so the solver's candidate starting points are
#: compared on only this many rows.
_RANKING_ROWS = 48

#: The median's objective is taken to be convex if the manifold is nearly flat across the rows: for
#: rows x and y, ‖log x - log y‖ exceeds dist(x, y) by at most this share of the longest log. On a
#: sphere that limit is reached when the rows fill a ball of radius π / 4, within which the median
#: is unique.
_CONVEX_SHORTFALL = 0.08

#: When logs are verified, exp_p(log_p x) is allowed to miss the row x by this share of |x - p|, or
#: of the rows' lower quartile of |x - p| if that is larger. exp loses digits too, so a finer
#: tolerance would refuse good logs.
_MISS = 1e-6

#: When logs are verified, exp_p(log_p x) is allowed to miss the row x by this many rounding errors,
#: on top of a relative tolerance.
_MISS_ROUNDINGS = 256

#: The relative tolerance for exp_p(log_p x) = x when the row x is on the cut locus of p. It is
#: loose because such a row is given the log of a neighbouring point.
_CUT_MISS = 1e-2

#: A log's length must agree with the metric's own distance to this share.
_LENGTH_ERROR = 1e-3

#: Minus a log must equal the gradient of half the squared distance, to this relative error.
_SLOPE_ERROR = 1e-5

#: Logs are compared with the gradient of half the squared distance on this many rows. That is
#: enough to show whether geomstats' exp, log and inner product belong to one metric.
_PROBED_ROWS = 5

#: To check the logs, the squared distance is differentiated by central differences. Their step is
#: at least this share of the rows' median distance from the base point.
_PROBE = 1e-4

#: Up to this dimension, forming the whole Hessian by finite differences costs less than a few
#: Hessian-vector products.
_DENSE_DIM = 10


class GenericAdapter(Adapter):
    """A factor with no adapter of its own."""

    hessian_accuracy = 1e-6
    exact = False
    n_candidates = 16
    n_screened = _RANKING_ROWS

    def __init__(self, metric: RiemannianMetric) -> None:
        self.metric = metric
        self.maps = GeomstatsMaps(metric)
        self.dim = self.maps.dim
        self.shape = manifold_of(metric).shape
        self.cheap_hessian = self.dim <= _DENSE_DIM
        self.is_aligned = self.maps.total is not None
        if isinstance(manifold_of(metric), PreShapeSpace):
            self.noun = "shape"
            self.in_radians = True

    def in_words(self, point: Array) -> str | None:
        if self.noun != "shape":
            return None
        extents = np.linalg.svd(point, compute_uv=False)
        ratios = " : ".join(f"{extent / extents[0]:.2g}" for extent in extents)
        return f"{len(point)} landmarks, with main axes as {ratios}"

    @functools.cached_property
    def injectivity_radius(self) -> float:
        try:
            return float(to_numpy(self.metric.injectivity_radius(None)))
        except (NotImplementedError, TypeError, AttributeError, ValueError, IndexError):
            # geomstats does not know the injectivity radius, or it depends on the point. So 0 is
            # returned, and the convexity of the median's objective is judged from the data instead.
            return 0.0

    def prepare(self, rows: Array) -> Array:
        check_finite(rows)
        space = manifold_of(self.metric)
        if isinstance(space, SPDMatrices):
            return covariances.definite(rows)
        if isinstance(space, Hyperboloid):
            return onto_hyperboloid(rows)
        remedy = "Check its coordinates, or map raw data onto it with space.projection"
        return self._project(rows, f"is not a point of {type(space).__name__}. {remedy}")

    def _project(self, rows: Array, problem: str) -> Array:
        """Project the rows that are off the manifold by rounding, and reject any farther off.

        `problem` is the text of the error for a rejected row.
        """
        space = self.maps.level_set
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
        # If the manifold is an open subset of the ambient space, every row outside it is rejected.
        # Such a row is not off by mere rounding, and projecting it would invent a point.
        allowed = ROUNDING * sizes if self.dim < math.prod(self.shape) else -1
        reject(off & ~(moves <= allowed), problem)
        return projected

    def like(self, rows: Array, point: Array) -> Array:
        return rows if self.maps.total is None else self.maps.like(rows, point)

    def variant(self, points: Array, near: Array | None = None) -> Array:
        if near is None or not self.is_aligned:
            return points
        near = np.broadcast_to(near, points.shape)
        # Each point is aligned with its reference point in `near`, as by rotating a shape. Points
        # that already equal their reference are skipped, since aligning them would only add
        # rounding errors.
        differs = ~(absent_rows(points) | absent_rows(near) | same_points(points, near))
        if not differs.any():
            return points
        variants = points.copy()
        variants[differs] = self.like(points[differs], near[differs])
        return variants

    def frame(self, point: Array) -> GenericFrame:
        return GenericFrame(self.maps, self.prepare, point)

    def verify(self, frame: Frame, rows: Array, tol: float) -> None:
        verify(frame if isinstance(frame, GenericFrame) else self.frame(frame.point), rows, tol)

    def start(self, rows: Array, weights: Array) -> Array:
        stride = math.ceil(len(rows) / _RANKING_ROWS)
        rows = rows[::stride]
        weights = weights[::stride]
        errors = []
        candidates = rows[:: math.ceil(len(rows) / START_CANDIDATES)]
        # Candidate starting points are tried in order of their total distance to the rows. Wrong
        # logs from geomstats can make that total look small, so the logs at a candidate are
        # verified before it is used.
        for k in np.argsort(self.distances(candidates, rows) @ weights):
            try:
                frame = self.frame(candidates[k])
                verify(frame, rows, ROUGHLY)
                return self.tangent_median(frame, rows, weights)
            except LogError as failure:
                errors.append(failure)
            except OutsideError:
                return candidates[k]

        # Verifying the logs has failed at every candidate starting point, and each error may name a
        # row at fault. Report the row that is named most often. If one row is an outlier, every
        # candidate names it, except the outlier itself, which names an arbitrary row.
        def n_alike(error: LogError) -> int:
            return sum(np.array_equal(error.row, other.row) for other in errors)  # type: ignore[arg-type]

        raise max(errors, key=n_alike)

    def seems_convex(self, frame: Frame, rows: Array) -> bool:
        coords = self.coords(frame, rows).T
        lengths = np.linalg.norm(coords, axis=1)
        farthest = lengths.argmax()
        ends = [farthest, np.linalg.norm(coords - coords[farthest], axis=1).argmax()]
        shortfall = cdist(coords[ends], coords) - self.distances(rows[ends], rows)
        return bool(shortfall.max() <= _CONVEX_SHORTFALL * lengths[farthest])


def verify(frame: GenericFrame, rows: Array, tol: float) -> None:
    """Raise `LogError` unless the frame's logs of the rows are those of a Riemannian metric."""
    logs, on_cut = frame.maps.log(rows, frame.point)
    coords = frame.to_coords(logs)
    lengths = np.linalg.norm(coords, axis=1)
    coords[is_rounding(lengths, frame.resolution)] = 0
    # At an ill-conditioned base point, rounding alone disturbs the logs. So the relative tolerance
    # for exp(log x) = x is raised by the ratio of the rounding error to the median length of the
    # logs, up to a fixed cap.
    rounding_error = _MISS_ROUNDINGS * frame.resolution / max(float(np.median(lengths)), TINY)
    allowed = np.where(on_cut, _CUT_MISS, max(_MISS, tol) + min(rounding_error, _LENGTH_ERROR))
    missed = _misses(frame, rows, coords, allowed)
    if missed.any():
        raise frame.maps.inaccurate(rows[missed.argmax()])
    # Rows very near the base point are skipped when logs are compared with the metric's distance
    # and its gradient. At such short range, any exp and log that undo each other give the right
    # median.
    wide = np.flatnonzero(~on_cut & (lengths > LEAST_PATCH * frame.resolution))
    if len(wide):
        wide = wide[np.argsort(lengths[wide])]
        middle = wide[max(len(wide) - _PROBED_ROWS, 0) // 2 :][:_PROBED_ROWS]
        _check_slopes(frame, rows[middle], coords[middle], tol)
        _check_shortest(frame, rows[wide[-1]], lengths[wide[-1]])


def _misses(frame: GenericFrame, rows: Array, coords: Array, allowed: Array) -> Array:
    """Flag the rows x for which exp_p(log_p x) is too far from x, with p = `frame.point`.

    `coords`, shape=[n, dim], are the logs. `allowed`, shape=[n], is each row's tolerance, as a
    share of the size of x - p. The error is measured twice: in the rows' array entries, and in
    orthonormal tangent coordinates at p.
    """
    maps = frame.maps
    point = frame.point
    try:
        ends = frame.exp(coords)
        errors = rows - ends
        if (sizes(errors) > allowed * sizes(rows - point)).any():
            # exp may have returned an equivalent representation of the right point, such as a
            # rotated copy of a shape. So the rows are aligned with exp's results and compared
            # again.
            rewritten = maps.like(rows, ends) - maps.like(ends, ends)
            better = sizes(rewritten) < sizes(errors)
            errors[better] = rewritten[better]
            rows = np.where(_per_row(better, rows), ends, rows)
    except (OutsideError, *FAILURES):
        return np.linalg.norm(coords, axis=1) == np.linalg.norm(coords, axis=1).max()
    rounding = _MISS_ROUNDINGS * EPS * np.maximum(np.abs(rows), np.abs(point))
    missed = np.zeros(len(rows), dtype=bool)
    # The error x - exp(log x) is measured in the array entries, and again in orthonormal tangent
    # coordinates. The second measure catches an error in a small entry, which a large entry would
    # hide from the first.
    for view, least in ((np.eye(point.size), 0), (frame.dual, sizes(coords))):
        error, offset = (sizes(a.reshape(len(a), -1) @ view.T) for a in (errors, rows - point))
        offset = np.maximum(offset, least)
        rounding_error = sizes(rounding.reshape(len(rows), -1) @ np.abs(view.T))
        reference = np.maximum(offset, np.quantile(offset, 0.25))
        missed |= ~(error <= allowed * reference + rounding_error)
    return missed


def _per_row(values: Array, rows: Array) -> Array:
    """Reshape one value for each row, so that it broadcasts against the rows."""
    return values.reshape((-1,) + (1,) * (rows.ndim - 1))


def _check_shortest(frame: GenericFrame, row: Array, length: float) -> None:
    """Raise `LogError` unless `row`'s log, of norm `length`, is as long as its distance.

    The log and the metric's distance are both taken from the base point `frame.point`.
    """
    try:
        distance = call(frame.maps.metric.dist, row, frame.point).item()
    except FAILURES:
        return
    if abs(distance / length - 1) > _LENGTH_ERROR:
        finding = f"its length is {length:.4g}, but the distance is {distance:.4g}"
        raise _inconsistent(frame, finding, row)


def _inconsistent(frame: GenericFrame, finding: str, row: Array | None = None) -> LogError:
    """Return the error for a metric whose log contradicts its distance.

    `finding` is the clause of the message that states the discrepancy. `row` is the row at fault,
    if one is known.
    """
    return LogError(
        f"geomstats' {type(frame.maps.metric).__name__} gives no accurate log: {finding}. Either "
        "its formulas are not those of one Riemannian metric, or they fail in these units. Choose "
        "another metric, or bring the data nearer to unit size.",
        row,
    )


def _check_slopes(frame: GenericFrame, rows: Array, coords: Array, tol: float) -> None:
    """Raise `LogError` unless -log_p(x) is the gradient in p of ½ ‖log_p(x)‖².

    The check is a central difference in one fixed direction, at the frame's point p. `coords` are
    the logs of the rows x, and `tol` is the relative error that is allowed in the logs.
    """
    maps = frame.maps
    lengths = np.linalg.norm(coords, axis=1)
    direction = pattern(maps.dim) / np.linalg.norm(pattern(maps.dim))
    # The larger the logs' permitted error `tol`, the longer the finite-difference step must be.
    step = max(_PROBE, tol ** (1 / 2)) * np.median(lengths)
    halves = []
    for point in frame.exp(np.outer([step, -step], direction)):
        logs = maps.log(rows, point)[0]
        halves.append(maps.inner_products(logs, logs, point) / 2)
    errors = np.abs((halves[0] - halves[1]) / (2 * step) + coords @ direction) / lengths
    if np.median(errors) > max(_SLOPE_ERROR, 100 * tol) + _MISS_ROUNDINGS * frame.resolution / step:
        finding = f"it departs from the gradient of the distance by {np.median(errors):.0e}"
        raise _inconsistent(frame, f"{finding} of its length")
