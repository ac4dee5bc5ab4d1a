"""A metric whose exp and log geomstats finds by solving the geodesic equation numerically.

Such maps are right to a few digits at best, so a median cannot be asked for more. Their error
is measured on the rows, by three identities that exact maps satisfy:

    exp_p(log_p x) = x,
    ‖log_p x‖ = ‖log_x p‖,
    log_m x + log_m p = 0,  at the midpoint m = exp_p(½ log_p x).

The first tests exp against log. If the log is found by shooting with that very exp, the two
share an error that the first identity misses. The second shows that error in the geodesic's
length, and the third in its direction.
"""

import math

import numpy as np
from geomstats.geometry.connection import Connection
from geomstats.geometry.riemannian_metric import RiemannianMetric
from geomstats.geometry.stiefel import StiefelCanonicalMetric

from geomstats_prodmed._arrays import Array
from geomstats_prodmed._foreign import manifold_of
from geomstats_prodmed.factors.frames import Frame, LogError, OutsideError
from geomstats_prodmed.factors.generic.adapter import GenericAdapter

#: The error of numerically solved exps and logs is measured on this many rows. They are taken at
#: even intervals from the rows, sorted from the most central outwards.
_PROBED_ROWS = 4

#: The error of exp and log is measured only within this share of the rows, the most central ones.
#: Far outliers are skipped, since only their direction affects a median.
_FARTHEST_PROBE = 0.8

#: A metric is refused if its numerically solved logs are wrong by more than this share of their
#: length. The median's error would then be comparable to the spread of the rows.
_LARGEST_ERROR = 0.25


def require_solvers(metric: RiemannianMetric) -> None:
    """Refuse a metric that has neither formulas for its maps, nor solvers for them."""
    missing = [
        f"{name}_solver"
        for name in ("exp", "log")
        if getattr(type(metric), name, None) is getattr(Connection, name)
        and not hasattr(metric, f"{name}_solver")
    ]
    if missing:
        raise ValueError(
            f"{type(metric).__name__} has no geodesics yet: geomstats requires its "
            f"{' and '.join(missing)}. Check geomstats.numerics.geodesic for available solvers, as "
            "in space.metric.exp_solver = ExpODESolver(space) and space.metric.log_solver = "
            "LogShootingSolver(space), or give the metric exp and log methods."
        )


def is_numerical(metric: RiemannianMetric) -> bool:
    """Tell whether a metric, or the one that it pulls back, integrates its geodesics."""
    source = getattr(metric, "image_space", manifold_of(metric)).metric
    return any(
        getattr(one, "log_solver", None) is not None
        # The Stiefel manifold's log solver does not count as numerical integration: it is a matrix
        # iteration that converges to machine precision.
        and not isinstance(one, StiefelCanonicalMetric)
        for one in (metric, source)
    )


class NumericalAdapter(GenericAdapter):
    """A factor whose maps are only as accurate as their solvers. A log can take a second a row."""

    is_numerical = True
    _map_error: float | None = None

    def start(self, rows: Array, weights: Array) -> Array:
        stride = math.ceil(len(rows) / self.n_screened)
        centre = rows[_ranked_by_entries(rows, weights)[0]]
        return self.tangent_median(self.frame(centre), rows[::stride], weights[::stride])

    def verify(self, frame: Frame, rows: Array, tol: float) -> None:
        """Accept the logs, whose error `map_error` reports."""

    def map_error(self, rows: Array, weights: Array) -> float:
        # The error of exp and log is measured once and cached. This object is used for only one
        # fit, and the many medians that a fit computes would all find about the same error.
        if self._map_error is None:
            self._map_error = self._measured_error(rows, weights)
        return self._map_error

    def _measured_error(self, rows: Array, weights: Array) -> float:
        """Estimate the error of numerically solved logs, as a share of their length.

        The logs of a few rows are taken at a central row, and tested against identities such as
        exp(log x) = x. Return the largest violation, or raise `LogError` if it is too large for a
        median to be found.
        """
        order = _ranked_by_entries(rows, weights)
        centre = rows[order[0]]
        others = [row for row in rows[order] if not np.array_equal(row, centre)]
        if not others:
            return 0.0
        places = np.linspace(0, _FARTHEST_PROBE * len(others), _PROBED_ROWS + 1)[1:]
        probes = np.array(others)[np.unique(places.astype(int))]
        errors = self._errors(centre, probes)
        if not errors.max() <= _LARGEST_ERROR:
            raise LogError(
                f"geomstats' {type(self.metric).__name__} gives no accurate log: it finds them "
                f"numerically, and they are wrong by {errors.max():.0%}. Refine the metric's "
                "exp_solver and log_solver.",
                probes[errors.argmax()],
            )
        return float(errors.max())

    def _errors(self, centre: Array, rows: Array) -> Array:
        """Estimate the relative error of each row's log at `centre`, shape=[n].

        For the row x, p = `centre` and their midpoint m, the error is the largest violation of
        exp_p(log_p x) = x, ‖log_p x‖ = ‖log_x p‖ and log_m x + log_m p = 0. It is divided by the
        length of the row's log, or by the median of those lengths if that is larger.
        """
        frame = self.frame(centre)
        coords = frame.coordinates(rows)
        lengths = np.linalg.norm(coords, axis=1)
        try:
            ends = frame.exp(coords)
            midpoints = frame.exp(coords / 2)
        except OutsideError:
            return np.ones(len(rows))
        errors = np.linalg.norm(frame.to_coords(ends - rows), axis=1)
        for k, (row, midpoint) in enumerate(zip(rows, midpoints, strict=True)):
            length_back = self._length(self.maps.log(centre[None], row)[0][0], row)
            both_ways = self.maps.log(np.array([row, centre]), midpoint)[0].sum(axis=0)
            asymmetry = abs(length_back - lengths[k])
            errors[k] = max(errors[k], asymmetry, self._length(both_ways, midpoint))
        return errors / np.maximum(lengths, np.median(lengths) or 1)

    def _length(self, vector: Array, point: Array) -> float:
        """Return the Riemannian norm of one tangent vector at `point`."""
        return float(np.sqrt(np.abs(self.maps.inner_products(vector[None], vector, point)[0])))


def _ranked_by_entries(rows: Array, weights: Array) -> Array:
    """Return the rows' indices, from the most central row outwards.

    A row is central if each of its array entries ranks near the middle among all rows, which count
    by their `weights`. This needs no logs.
    """
    entries = rows.reshape(len(rows), -1)
    offsets = np.zeros(len(rows))
    for column in entries.T:
        codes = np.unique(column, return_inverse=True)[1]
        masses = np.bincount(codes, weights) / weights.sum()
        mid_ranks = np.cumsum(masses) - masses / 2
        offsets += (mid_ranks[codes] - 0.5) ** 2
    return np.lexsort((*entries.T, offsets))
