"""The log and exp of many problems at once, each at a base point of its own.

Rows, shape=[B, n, ...], and points, shape=[B, ...], are *embedded*: written in whatever form
makes the maps simple, such as quaternions for rotations. Coordinates, shape=[B, width, n], need
only have the right inner products, so there may be more of them than dimensions.
"""

import math
from abc import ABC, abstractmethod

import numpy as np

from geomstats_prodmed._arrays import EPS, Array
from geomstats_prodmed.factors.validation import absent_rows


class BatchedLogs:
    """The logs of many problems' rows, with their derivatives. This base class is Euclidean.

    Attributes
    ----------
    coords : array, shape=[B, n, width]
        Tangent vectors in the points' own entries.
    rounding : array, shape=[B]
        The distance that rounding a point amounts to.
    """

    def __init__(self, points: Array, rows: Array) -> None:
        self.coords = rows - points[:, None]
        self.rounding = EPS * np.linalg.norm(points, axis=1)

    def tangent(self, gradients: Array) -> Array:
        """Project gradients in the points, shape=[B, width], on their tangent spaces."""
        return gradients

    def curvature(self, weights: Array) -> Array | float:
        """Return Σ c (I - H) as in `Logs`, shape=[B, width, width], for weights, shape=[B, n]."""
        return 0.0

    def adjoint(self, gradients: Array) -> Array:
        """Pull gradients in the logs back to the rows, shape=[B, n, width]."""
        return gradients


class BatchedMaps(ABC):
    """The vectorised maps of one factor. This base class embeds points as they are.

    Attributes
    ----------
    dim, shape, injectivity_radius
        Those of the factor.
    width : int
        The number of coordinates.
    flat : bool
        Whether the embedded points are Euclidean. `logs` then returns the rows themselves, and
        `exp` the steps themselves, whatever the base point.
    model : {"flat", "sphere", "projective"} or None
        What the embedded points are, if the compiled kernel can work with them.
    stretch : float
        The factor's distances are this multiple of those of the model.
    """

    flat = False
    model: str | None = None
    stretch = 1.0

    def __init__(
        self, dim: int, shape: tuple[int, ...], width: int, injectivity_radius: float = math.inf
    ) -> None:
        self.dim = dim
        self.shape = shape
        self.width = width
        self.injectivity_radius = injectivity_radius

    @property
    def is_convex_to_cut(self) -> bool:
        """Whether a row's distance is convex all the way to its cut locus."""
        return False

    def embed(self, rows: Array) -> Array:
        """Embed checked rows, shape=[m, *shape]."""
        return rows

    def embed_present(self, rows: Array) -> Array:
        """Return `embed` of the rows, with NaN for absent ones. At least one must be present."""
        absent = absent_rows(rows)
        if not absent.any():
            return self.embed(rows)
        embedded = self.embed(np.where(np.isnan(rows), rows[absent.argmin()], rows))
        embedded[absent] = np.nan
        return embedded

    def restore(self, embedded: Array) -> Array:
        """Undo `embed`."""
        return embedded

    @abstractmethod
    def start(self, rows: Array, weights: Array) -> Array:
        """Return a first guess at each problem's median."""

    @abstractmethod
    def logs(self, points: Array, rows: Array) -> tuple[Array, Array]:
        """Return the coordinates, and each problem's rounding error, shape=[B].

        On the cut locus they may be NaN, which leaves the problem to the general solver.
        """

    @abstractmethod
    def exp(self, points: Array, steps: Array) -> Array:
        """Move each point by coordinates, shape=[B, width]."""

    def detours(self, points: Array, rows: Array, coords: Array) -> tuple[Array, Array]:
        """Return the rows' logs by their second shortest geodesics, given those by the shortest.

        Also return the length of the third shortest. The default is the other way round a sphere.
        """
        lengths = np.linalg.norm(coords, axis=1)
        around = 2 * self.injectivity_radius
        return coords * (1 - around / np.maximum(lengths, EPS))[:, None], around + lengths

    def paired_logs(self, points: Array, rows: Array) -> Array:
        """Return the log of each embedded row at its own point, shape=[B, width]."""
        return self.logs(points, rows[:, None])[0][:, :, 0]

    def jacobi_fields(
        self, point: Array, axes: Array, coords: Array
    ) -> tuple[Array, Array, Array] | None:
        """Return exp at one point with its derivatives, or None if they have no closed form.

        The steps are `coords @ axes`, for `coords` of shape [n, dim] and orthonormal `axes` of
        shape [dim, width].

        Returns
        -------
        ends : array, shape=[n, width]
        by_point : array, shape=[dim, width, n]
            The derivative in the point, when each step is parallel transported along with it.
        by_step : array, shape=[dim, width, n]
        """
        return None
