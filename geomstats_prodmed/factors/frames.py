"""Normal coordinates at one point of a factor.

A *frame* is an orthonormal basis of the tangent space, with the log and exp written in it. The
data are `rows`, shape=[n, *shape]. Their coordinates have the shape [dim, n], so that sums over
the rows run along contiguous memory.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from geomstats_prodmed._arrays import (
    EPS,
    Array,
    BackendArray,
    double_precision,
    to_backend,
    to_numpy,
)

#: A row counts as equal to a point if it lies within this many rounding errors in every factor.
COINCIDENT = 4
#: The loose relative tolerance for checks of geomstats' logs, such as exp(log x) = x. It applies
#: where the logs only give the solver's starting point, or a distance to report.
ROUGHLY = 1e-3


def is_rounding(lengths: Array | float, resolution: Array | float) -> Array:
    """Tell whether lengths are within `COINCIDENT` rounding errors, and so count as 0.

    `resolution` is the length of one rounding error.
    """
    return np.asarray(lengths <= COINCIDENT * resolution)


def same_points(rows: Array, others: Array) -> Array:
    """Flag the pairs of rows, shape=[n, *shape] each, whose entries differ only by rounding."""

    def largest_entries(array: Array) -> Array:
        # Transposing puts the axis of the n points last, so that NumPy's inner loop is long and
        # fast.
        return np.abs(array.T, order="C").max(axis=tuple(range(array.ndim - 1)))

    return is_rounding(largest_entries(rows - others), EPS * largest_entries(others))


class OutsideError(ArithmeticError):
    """A point or a step lies outside the smooth part of the manifold."""


class LogError(OutsideError, ValueError):
    """A factor's metric cannot give the logs of the rows at some point.

    The error holds the values of the row that is at fault, if one is. `Sample.located` then looks
    up that row's number for the message.
    """

    def __init__(self, problem: str, row: Array | None = None, factor: str = "") -> None:
        super().__init__(problem, row, factor)
        self.problem = problem
        self.row = row
        self.factor = factor

    def of(self, factor: str) -> LogError:
        """Return the error with the name of its factor."""
        return LogError(self.problem, self.row, factor)

    def __str__(self) -> str:
        return f"In {self.factor}, {self.problem}" if self.factor else self.problem


def call(function: Callable[..., BackendArray], *arrays: Array, **named: Array) -> Array:
    """Call a geomstats function on copies of NumPy arrays, under any backend."""
    keywords = {name: to_backend(array) for name, array in named.items()}
    with np.errstate(all="ignore"), double_precision():
        return to_numpy(function(*map(to_backend, arrays), **keywords))


class Logs:
    """The logs of some rows at a point. This base class is the flat case.

    With H_i the Hessian of half the squared distance to row i, the curvature term
    of the rows under weights c is Σ_i c_i (I - H_i).
    """

    flat = True
    #: Flags, shape=[n], for the rows whose value in this factor is missing, or None if none is.
    absent: Array | None = None

    def __init__(self, coords: Array) -> None:
        self.coords = coords

    def curvature_product(self, weights: Array, vector: Array) -> Array:
        """Apply the curvature term to a vector, shape=[dim]."""
        return np.zeros_like(vector)

    def curvature_matrix(self, weights: Array) -> Array:
        """Return the curvature term, shape=[dim, dim]."""
        axes = np.eye(len(self.coords))
        matrix = np.array([self.curvature_product(weights, axis) for axis in axes])
        return (matrix + matrix.T) / 2


class PartialLogs(Logs):
    """Logs of rows of which some lack the factor.

    An absent row's distance is a constant, so its log is 0 and so is its Hessian H.
    """

    flat = False

    def __init__(self, logs: Logs, absent: Array) -> None:
        super().__init__(logs.coords)
        self.logs = logs
        self.absent = absent

    def curvature_product(self, weights: Array, vector: Array) -> Array:
        return self.logs.curvature_product(weights, vector) + (weights @ self.absent) * vector

    def curvature_matrix(self, weights: Array) -> Array:
        own = 0 if self.logs.flat else self.logs.curvature_matrix(weights)
        return own + (weights @ self.absent) * np.eye(len(self.coords))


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
    def transport(self, coords: Array, end: Frame) -> Array:
        """Carry coordinates, shape=[m, dim], along the geodesic to another frame."""

    @abstractmethod
    def tangent_adjoint(self, gradient: Array) -> Array:
        """Turn a gradient in a tangent vector, shape=[*shape], into one in its coordinates."""

    @abstractmethod
    def log_adjoint(self, rows: Array, gradients: Array) -> Array:
        """Turn gradients in the rows' logs, shape=[dim, n], into gradients in the rows."""
