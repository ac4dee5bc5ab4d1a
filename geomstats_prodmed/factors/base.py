"""What a factor's module provides: an `Adapter`, and a `Factor` that says when to use it."""

from __future__ import annotations

import contextlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from geomstats.geometry.riemannian_metric import RiemannianMetric
from scipy.spatial.transform import Rotation

from geomstats_prodmed._arrays import Array, BackendArray
from geomstats_prodmed._quantiles import midpoint_median
from geomstats_prodmed.factors.batched import BatchedLogs, BatchedMaps
from geomstats_prodmed.factors.frames import Frame, OutsideError, is_rounding, same_points
from geomstats_prodmed.factors.space_forms import SpaceForm
from geomstats_prodmed.factors.validation import LARGEST, absent_rows, real_rows

#: A tangent vector is multiplied by this before it is parallel transported by the pole ladder, and
#: its length is restored afterwards. The short vector stays clear of any cut locus or boundary of
#: the manifold.
_RUNG = 0.01

#: The solver's starting point is derived from the most central of this many candidate rows. It is
#: very unlikely that all of the candidates are outliers.
START_CANDIDATES = 5


class Component(NamedTuple):
    """One of the innermost factors of an adapter, which may itself be a nested product.

    Attributes
    ----------
    adapter : Adapter
    start : int
        The index of the component's first coordinate among those of the outer adapter.
    stretch : float
        The outer adapter multiplies the component's distances by this.
    """

    adapter: Adapter
    start: int
    stretch: float


class Adapter(ABC):
    """One factor of a product, as the solver sees it.

    A subclass must set `dim` and `shape`, and write `prepare` and `frame`. Every other method has a
    default that needs only those two, and is overridden for speed or for better messages.

    Attributes
    ----------
    dim : int
    shape : tuple of int
    is_complex : bool
        Whether points are complex. Coordinates are real all the same, and `dim` counts those.
    is_flat : bool
        Whether the factor is isometric to a convex part of Euclidean space.
    is_hadamard : bool
        Whether the factor is simply connected with no positive curvature, so that distances are
        convex.
    cheap_hessian : bool
        Whether `Logs.curvature_matrix` costs less than a few calls of `Logs.curvature_product`.
    hessian_accuracy : float
        The relative error of `Logs.curvature_product`. No iterative solve aims below it.
    exact : bool
        Whether this package has formulas for the factor. If not, geomstats' logs are verified, and
        the Hessians come from costly finite differences, which the first steps do without.
    is_numerical : bool
        Whether exp and log come from solving the geodesic equation, and so have a `map_error`.
    in_body_frame : bool
        Whether the factor is a group in which the difference of two points is a⁻¹b. Otherwise
        differences are logs, compared by parallel transport.
    threaded : bool
        Whether `Frame.logs` is slow, thread-safe and outside the GIL, so that threads speed it up.
    noun : str or None
        What summaries call the factor, if the user gave it no name.
    is_aligned : bool
        Whether a point has equivalent forms and no standard one, as a shape has. Results that are
        shown together are then rotated to match each other.
    in_radians : bool
        Whether distances are angles.
    has_remarks : bool
        Whether `remark` can ever return a text. If not, no subsample is drawn for it.
    n_candidates, n_screened : int
        How many starts a search for other minima can afford to compare, and on how many rows.
    """

    dim: int
    shape: tuple[int, ...]
    is_complex: bool = False
    is_flat: bool = False
    is_hadamard: bool = False
    cheap_hessian: bool = True
    hessian_accuracy: float = 1e-11
    threaded: bool = False
    exact: bool = True
    is_numerical: bool = False
    in_body_frame: bool = False
    noun: str | None = None
    is_aligned: bool = False
    in_radians: bool = False
    has_remarks: bool = False
    n_candidates: int = 24
    n_screened: int = 512

    @abstractmethod
    def prepare(self, rows: Array) -> Array:
        """Check that rows, shape=[n, *shape], are points of the factor, and return them projected.

        Raise `BadRowError` for a row that is off by more than rounding. The argument is not
        changed.
        """

    @abstractmethod
    def frame(self, point: Array) -> Frame:
        """Return the frame at a point. May raise `OutsideError`."""

    def checked(self, rows: Array) -> Array:
        """Give raw rows the type of the factor's points, and `prepare` them."""
        if self.is_complex:
            return self.prepare(rows.astype(complex, copy=False))
        return self.prepare(real_rows(rows) if rows.dtype.kind == "c" else rows)

    def __init_subclass__(cls) -> None:
        # A subclass may have another geometry, for which its parent's vectorised log and exp would
        # be wrong. So `batched`, which returns them, is not inherited: it returns None unless the
        # subclass defines it.
        if "batched" not in vars(cls):
            cls.batched = Adapter.batched  # type: ignore[method-assign]

    # Methods that describe the factor's geometry: its radii, logs, exps and distances.

    @property
    def injectivity_radius(self) -> float:
        """The distance to the cut locus: infinite if there is none, and 0 if it is unknown."""
        return math.inf

    @property
    def convex_radius(self) -> float:
        """A local minimum is the only one if all rows lie within this distance of it.

        That is Afsari's (2011) bound for the median, where the curvature is as on a sphere.
        """
        return self.injectivity_radius / 4

    @property
    def diameter(self) -> float:
        """A bound on all distances."""
        return math.inf

    @property
    def space_form(self) -> SpaceForm | None:
        """The sphere, or quotient of one, that the factor is isometric to, if there is one."""
        return None

    def components(self) -> list[Component]:
        """Return the innermost factors of a nested product, or else this factor alone."""
        return [Component(self, 0, 1.0)]

    def batched(self) -> BatchedMaps | None:
        """Return vectorised maps, if this very class has them. They are never inherited."""
        return None

    def batched_logs(self) -> type[BatchedLogs] | None:
        """Return the class of vectorised logs with derivatives, if the factor has one."""
        return None

    def coords(self, frame: Frame, rows: Array) -> Array:
        """Return the coordinates of the logs of `rows`, shape=[dim, n]."""
        return frame.logs(rows, np.empty((self.dim, len(rows)))).coords

    def offsets(self, frame: Frame, rows: Array) -> Array:
        """Return `coords`, with exactly 0 for rows that equal the frame's point up to rounding."""
        coords = self.coords(frame, rows)
        return coords * ~is_rounding(np.linalg.norm(coords, axis=0), frame.resolution)

    @property
    def width(self) -> int:
        """The number of coordinates that `log` gives."""
        batched = self.batched()
        return self.dim if batched is None else batched.width

    def logs(self, points: Array, stacks: Sequence[Array]) -> Array:
        """Return `log` of each of m arrays of rows, at the same n points, shape=[m, n, width]."""
        batched = self.batched()
        if batched is not None:
            embedded = batched.embed(points)
            return np.array([batched.paired_logs(embedded, batched.embed(rows)) for rows in stacks])
        pairs = zip(points, np.stack(stacks, axis=1), strict=True)
        return np.stack([self.coords(self.frame(point), rows).T for point, rows in pairs], axis=1)

    def log(self, points: Array, rows: Array) -> Array:
        """Return the log of each row at its own base point, shape=[n, width].

        The coordinates have the metric's inner products, and `exp` reads them at that point.
        """
        return self.logs(points, [rows])[0]

    def dist(self, points: Array, rows: Array) -> Array:
        """Return the distance of each row from its own base point, shape=[n]."""
        with np.errstate(all="ignore"):
            lengths = np.linalg.norm(self.log(points, rows), axis=1)
        return np.where(same_points(rows, points), 0, lengths)

    def compact_dist(self, points: Array, rows: Array) -> Array:
        """Return `dist` over only those parts of the factor that have a cut locus."""
        return self.dist(points, rows)

    def exp(self, points: Array, coords: Array) -> Array:
        """Move each point by its own coordinates, shape=[n, width]. Undoes `log`."""
        batched = self.batched()
        if batched is None:
            pairs = zip(points, coords, strict=True)
            return np.array([self.frame(point).exp(step[None])[0] for point, step in pairs])
        embedded = batched.embed(points)
        if batched.flat:
            return batched.restore(embedded + coords)
        return batched.restore(batched.exp(embedded, coords))

    def origin_of_differences(self, centre: Array) -> Frame:
        """Return the common frame to which `carried_logs` takes the differences of paired rows."""
        return self.frame(centre)

    def carried_logs(self, points: Array, rows: Array, origin: Frame) -> Array:
        """Return the log of each row at its own point, transported to `origin`, shape=[n, dim].

        The transport is one rung of the pole ladder, a reflection in the midpoint. That is exact in
        a symmetric space (Pennec, 2018). Elsewhere the result is rescaled to the log's length.
        """
        logs = self.log(points, rows)
        batched = self.batched()
        if batched is not None and (batched.flat or self.dim == 1):
            return logs
        to_origin = self.log(points, np.broadcast_to(origin.point, points.shape))
        midpoints = self.exp(points, to_origin / 2)

        def reflected(share: float) -> Array:
            ends = self.exp(points, share * logs)
            return self.coords(origin, self.exp(midpoints, -self.log(midpoints, ends))).T

        # A log v is transported by reflecting the points exp(±εv) through the midpoint between its
        # base point and the destination `origin`. A reflection reverses vectors, so the direction
        # of v is the image of exp(-εv) minus the image of exp(εv).
        directions = reflected(-_RUNG) - reflected(_RUNG)
        lengths = np.linalg.norm(logs, axis=1, keepdims=True)
        sizes = np.linalg.norm(directions, axis=1, keepdims=True)
        return directions * np.divide(lengths, sizes, out=np.zeros_like(sizes), where=sizes > 0)

    def like(self, rows: Array, point: Array) -> Array:
        """Rewrite each row in its equivalent form that is nearest to a point, or to one for each.

        A rotation vector, for example, is the same rotation when a whole turn is added to it.
        """
        return rows

    def variant(self, points: Array, near: Array | None = None) -> Array:
        """Return points, shape=[n, *shape], in the form in which results are reported.

        Under a symmetry a point has several equivalent forms, its *variants*. The one chosen is
        nearest to `near`, which is one point or one for each. Without `near`, the factor has a rule
        of its own.
        """
        return points

    def aligned(self, points: Array, references: Array) -> Array:
        """Rotate points, shape=[n, *shape], to match the first of the references that is present.

        Only a factor that `is_aligned`, such as Kendall's shapes, changes its points.
        """
        absent = absent_rows(references)
        if not self.is_aligned or absent.all():
            return points
        return self.variant(points, references[absent.argmin()])

    def verify(self, frame: Frame, rows: Array, tol: float) -> None:  # noqa: B027
        """Raise `LogError` unless the logs are right to `tol`. Needed if it is not `exact`."""

    def map_error(self, rows: Array, weights: Array) -> float:
        """Return the relative error of exp and log among these rows, if `is_numerical`."""
        return 0.0

    # Methods that choose the solver's starting point, and help to search for other local minima.

    def start(self, rows: Array, weights: Array) -> Array:
        """Return a robust first guess: the `tangent_median` at the most central of a few rows."""
        return self.tangent_median(self.frame(self.central_row(rows, weights)), rows, weights)

    def central_row(self, rows: Array, weights: Array) -> Array:
        """Return the row with the least mean distance to all, among a few evenly spaced ones."""
        candidates = rows[:: math.ceil(len(rows) / START_CANDIDATES)]
        costs = self.distances(candidates, rows) @ weights
        return candidates[costs.argmin()]

    def tangent_median(self, frame: Frame, rows: Array, weights: Array) -> Array:
        """Return the exp of the coordinatewise median of the rows' logs in a frame."""
        step = midpoint_median(self.coords(frame, rows), weights)
        return frame.exp(step[None])[0] if step.any() else frame.point

    def distances(self, points: Array, rows: Array) -> Array:
        """Return the distances from m points to n rows, shape=[m, n]. They only rank starts."""
        distances = np.full((len(points), len(rows)), LARGEST)
        for k, point in enumerate(points):
            # If logs cannot be computed at a candidate starting point, such as a wild outlier, its
            # distances to all rows are left at a huge value. The candidate then ranks last.
            with contextlib.suppress(OutsideError):
                distances[k] = np.linalg.norm(self.coords(self.frame(point), rows), axis=0)
        return distances

    def seems_convex(self, frame: Frame, rows: Array) -> bool:
        """Tell whether the objective seems convex although some rows lie beyond `convex_radius`."""
        return False

    def downhill(
        self, points: Array, rows: Array, weiszfeld_weights: Callable[[Array], Array]
    ) -> Array:
        """Move candidate starts a few steps towards their local minima, if that is cheap.

        `weiszfeld_weights` maps squared distances, shape=[m, n], to the rows' weights in a step.
        """
        return points

    def lattice(self, size: int) -> Array:
        """Return up to `size` points spread over the manifold, if it has a way to."""
        return np.empty((0, *self.shape))

    # Methods that examine the user's input rows, and write text for messages and summaries.

    def hint(self, shape: tuple[int, ...]) -> str:
        """Return advice to append to the error for input of this wrong shape, or "".

        The text starts with a space.
        """
        return ""

    def remark(self, rows: Array, weights: Array) -> str | None:
        """Return a warning if the rows are valid but look like a known mistake, and else None.

        The text completes a sentence that begins "The rows of <factor>".
        """
        return None

    def from_rotation(self, rotation: Rotation) -> Array | None:
        """Return a SciPy rotation as points, if this factor is SO(3)."""
        return None

    def on_edge(self, rows: Array) -> Array:
        """Flag the rows that are valid data but have no tangent space: singular covariances."""
        return np.zeros(len(rows), dtype=bool)

    def unreachable(self, rows: Array) -> Array:
        """Flag unchecked rows that lie infinitely far from every point of the factor.

        A singular covariance does so under the affine-invariant metric.
        """
        return np.zeros(len(rows), dtype=bool)

    def in_words(self, point: Array) -> str | None:
        """Describe a point for a summary, or return None if its raw entries read well."""
        return None


@dataclass(frozen=True)
class Factor:
    """An entry of the registry: some geomstats metrics, and how this package serves them.

    The last four fields serve `ScaledProductMetric`. Their functions compute in the active backend,
    so that the metric stays differentiable.

    Attributes
    ----------
    metrics : tuple of type
        The geomstats metrics that the entry serves. Their subclasses are not served.
    adapter : callable
        Maps such a metric to its adapter, or to None if the generic adapter must do.
    flat : bool
        Whether the curvature vanishes.
    curvature_bound : callable, optional
        Maps base points, or None for all, to a non-negative bound on the sectional curvature.
    squared_dist : callable, optional
        Replaces geomstats' squared distance, if that is inaccurate or has no derivative at 0.
    stand_in : callable, optional
        Maps the metric to one that replaces it, where geomstats' maps crash or are wrong.
    """

    metrics: tuple[type, ...]
    adapter: Callable[[RiemannianMetric], Adapter | None]
    flat: bool = False
    curvature_bound: Callable[[BackendArray | None], float] | None = None
    squared_dist: Callable[[BackendArray, BackendArray], BackendArray] | None = None
    stand_in: Callable[[RiemannianMetric], RiemannianMetric] | None = None
