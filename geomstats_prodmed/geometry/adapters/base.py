"""What an adapter must answer.

Samples are `rows`, shape=[n, *shape]. Coordinates are orthonormal and stored
coordinate-major, shape=[dim, n], which makes the sums over samples contiguous.
"""

import contextlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import numpy as np
from scipy.spatial.transform import Rotation

from geomstats_prodmed._arrays import Array, double_precision, to_backend, to_numpy
from geomstats_prodmed._quantiles import midpoint_median
from geomstats_prodmed._typing import BackendArray

#: Relative departure from the manifold that is taken for rounding by storage.
ROUNDING = 1e-3

#: The remedy for a missing value.
GAP = (
    'Drop the row or fill in the value. Under nan_policy="omit" a fit drops such rows itself, but '
    "distances and predictions still need whole ones"
)

#: Squared distances must stay within floating point.
LARGEST = 1e140

#: A row within this many roundings of a point, in every factor, is that point.
COINCIDENT = 4

#: Logs that are wrong by less than this share still point the way, and give a fair distance.
ROUGHLY = 1e-3

#: Of this many rows, one is almost surely no outlier.
START_CANDIDATES = 5


class BadRowError(ValueError):
    """A row is not a point of the factor. The door adds where it stands."""

    def __init__(self, row: int | np.integer, problem: str) -> None:
        super().__init__(row, problem)
        self.row, self.problem = int(row), problem


class OutsideError(ArithmeticError):
    """A point or a step lies outside the smooth part of the manifold."""


class LogError(OutsideError, ValueError):
    """A factor's metric cannot give the logs of the rows at this point.

    It holds the row to blame, if one is. `Sample.located` finds where that stands.
    """

    def __init__(self, problem: str, row: Array | None = None, factor: str = "") -> None:
        super().__init__(problem, row, factor)
        self.problem, self.row, self.factor = problem, row, factor

    def of(self, factor: str) -> "LogError":
        """Return the error with the name of its factor."""
        return LogError(self.problem, self.row, factor)

    def __str__(self) -> str:
        return f"In {self.factor}, {self.problem}" if self.factor else self.problem


def reject(bad: Array | np.bool_, problem: str) -> None:
    """Raise `BadRowError` for the first row that is flagged."""
    if bad.any():
        raise BadRowError(bad.argmax(), problem)


def check_finite(rows: Array) -> None:
    """Reject missing values, and values whose squares overflow."""
    if rows.size and not (rows.min() > -LARGEST and rows.max() < LARGEST):
        flat = rows.reshape(len(rows), -1)
        bad = ~np.isfinite(flat).all(axis=1)
        is_gap = np.isnan(flat[bad.argmax()]).any()
        remedy = f"(NaN). {GAP}" if is_gap else "(inf). Drop the row, or set the value to NaN"
        reject(bad, f"has a missing or infinite value {remedy}")
        reject(
            (np.abs(flat) >= LARGEST).any(axis=1),
            f"has a value beyond {LARGEST:g}. Use larger units, or drop the row",
        )


def call(function: Callable[..., BackendArray], *arrays: Array, **named: Array) -> Array:
    """Call a geomstats function on copies of NumPy arrays, under any backend."""
    keywords = {name: to_backend(array) for name, array in named.items()}
    with np.errstate(all="ignore"), double_precision():
        return to_numpy(function(*map(to_backend, arrays), **keywords))


class Logs:
    """The logs of some rows at a point. This base class is the flat case.

    With H_i the Hessian of half the squared distance to row i, the bend of the
    rows under weights c is Σ_i c_i (I - H_i).
    """

    flat = True

    def __init__(self, coords: Array) -> None:
        self.coords = coords

    def bend(self, weights: Array, vector: Array) -> Array:
        """Apply the bend to a vector, shape=[dim]."""
        return np.zeros_like(vector)

    def bend_matrix(self, weights: Array) -> Array:
        """Return the bend, shape=[dim, dim]."""
        axes = np.eye(len(self.coords))
        matrix = np.array([self.bend(weights, axis) for axis in axes])
        return (matrix + matrix.T) / 2


class Frame(ABC):
    """Orthonormal coordinates on the tangent space at a point.

    Attributes
    ----------
    point : array, shape=[*shape]
    resolution : float
        The distance that rounding the point amounts to.
    clearance : float
        The distance to the edge of the manifold.
    """

    point: Array
    resolution: float
    clearance: float = math.inf

    @abstractmethod
    def logs(self, rows: Array, out: Array) -> Logs:
        """Write the coordinates of the logs of `rows` to `out`, shape=[dim, n]."""

    @abstractmethod
    def exp(self, coords: Array) -> Array:
        """Map coordinates, shape=[m, dim], to points. May raise `OutsideError`."""

    @abstractmethod
    def to_tangent(self, coords: Array) -> Array:
        """Map coordinates, shape=[m, dim], to tangent vectors, shape=[m, *shape]."""

    @abstractmethod
    def to_coords(self, vectors: Array) -> Array:
        """Undo `to_tangent`."""

    @abstractmethod
    def transport(self, coords: Array, end: "Frame") -> Array:
        """Carry coordinates, shape=[m, dim], along the geodesic to another frame."""

    @abstractmethod
    def tangent_adjoint(self, gradient: Array) -> Array:
        """Pull a gradient, shape=[*shape], back through `to_tangent`."""

    @abstractmethod
    def log_adjoint(self, rows: Array, gradients: Array) -> Array:
        """Pull gradients, shape=[dim, n], back through `logs` to the rows."""


class Adapter(ABC):
    """One factor of the product.

    Attributes
    ----------
    dim : int
    shape : tuple of int
    convex_radius : float
        Data within this distance of a local minimum has no other minimum.
    cheap_hessian : bool
        Whether `Logs.bend_matrix` costs less than a few `Logs.bend`.
    hessian_accuracy : float
        The relative error of `Logs.bend`, below which no solve can go.
    has_remarks : bool
        Whether `remark` can say anything, so that rows are worth drawing for it.
    exact : bool
        Whether it has formulas of its own. If not, its logs are verified, and its
        Hessians are so costly that steps try to do without.
    threaded : bool
        Whether `Frame.logs` is slow, thread-safe and outside the GIL.
    n_candidates, n_screened : int
        How many starts a search for other minima can afford to screen, and on how many rows.
    """

    dim: int
    shape: tuple[int, ...]
    convex_radius: float = math.inf
    cheap_hessian: bool = True
    hessian_accuracy: float = 1e-11
    threaded: bool = False
    exact: bool = True
    has_remarks: bool = False
    n_candidates: int = 24
    n_screened: int = 512

    @abstractmethod
    def prepare(self, rows: Array) -> Array:
        """Check and project rows, leaving the argument as it is."""

    @abstractmethod
    def frame(self, point: Array) -> Frame:
        """Return the frame at a point. May raise `OutsideError`."""

    def hint(self, shape: tuple[int, ...]) -> str:
        """Return a sentence, after a space, that helps with input of a wrong shape."""
        return ""

    def remark(self, rows: Array, weights: Array) -> str | None:
        """Continue "The rows ..." if they are valid, but look like a known mistake."""
        return None

    def from_rotation(self, rotation: Rotation) -> Array | None:
        """Return a SciPy rotation as points, if this factor is SO(3)."""
        return None

    def covariance_rows(self, rows: Array) -> Iterator[Array]:
        """Yield the stacks of covariance matrices in some rows, which may be lazy."""
        yield from ()

    def within(self, ranges: Iterator[Array | None]) -> "Adapter":
        """Return the factor with each of those stacks held to the next range, if that is given."""
        return self

    def range_adjoint(self, point: Array, gradient: Array, rows: Array, weights: Array) -> Array:
        """Pull a gradient in the median back to the rows, through a range that they set."""
        return np.zeros_like(rows)

    def like(self, rows: Array, point: Array) -> Array:
        """Return the rows as they are written next to `point`, where a point has several forms."""
        return rows

    def coords(self, frame: Frame, rows: Array) -> Array:
        """Return the coordinates of the logs of `rows`, shape=[dim, n]."""
        return frame.logs(rows, np.empty((self.dim, len(rows)))).coords

    def start(self, rows: Array, weights: Array) -> Array:
        """Return a robust first guess: a tangent median at a central row."""
        candidates = rows[:: -(-len(rows) // START_CANDIDATES)]
        costs = self.distances(candidates, rows) @ weights
        return self.tangent_median(self.frame(candidates[costs.argmin()]), rows, weights)

    def tangent_median(self, frame: Frame, rows: Array, weights: Array) -> Array:
        """Return the point whose coordinates are the medians of the rows'."""
        step = midpoint_median(self.coords(frame, rows), weights)
        return frame.exp(step[None])[0] if step.any() else frame.point

    def distances(self, points: Array, rows: Array) -> Array:
        """Return distances, shape=[m, n], good enough to rank starts."""
        distances = np.full((len(points), len(rows)), LARGEST)
        for k, point in enumerate(points):
            # A point that the metric cannot work from, such as a wild outlier, ranks last.
            with contextlib.suppress(OutsideError):
                distances[k] = np.linalg.norm(self.coords(self.frame(point), rows), axis=0)
        return distances

    def verify(self, frame: Frame, rows: Array, tol: float) -> None:  # noqa: B027
        """Raise `LogError` unless the logs are right to `tol`. Needed if it is not `exact`."""

    def seems_convex(self, frame: Frame, rows: Array) -> bool:
        """Tell whether rows beyond `convex_radius` still show no room for other minima."""
        return False

    def downhill(self, points: Array, rows: Array, pulls: Callable[[Array], Array]) -> Array:
        """Move starts towards their minima, if that is cheap. `pulls` weighs squared distances."""
        return points

    def lattice(self, size: int) -> Array:
        """Return up to `size` points spread over the manifold, if it has a way to."""
        return np.empty((0, *self.shape))

    def on_edge(self, rows: Array) -> Array:
        """Flag the rows that are valid samples but cannot carry a frame."""
        return np.zeros(len(rows), dtype=bool)
