"""Medians of windows that follow steady motion along a geodesic.

In the tangent space at a point of the track, a geodesic is a line. Its velocity is the median of
those between rows half a window apart, as in Theil's (1950) incomplete method. Every row is carried
along that line to the window's own time, and the median of the carried rows is the result.

That velocity bears a run of glitches of a quarter of the window. A *resistant* window takes instead
the line through one such pair of rows that has the least median residual, as in least median of
squares regression. It bears nearly half, and is noisier.
"""

from typing import NamedTuple

import numpy as np

from geomstats_prodmed._arrays import EPS, TINY, Array
from geomstats_prodmed.solver.batched.problems import Proposal
from geomstats_prodmed.tracks.vector_medians import VectorMedians

#: A window's line of motion is fitted in the tangent space at a base point, and then refitted at
#: the resulting median. The refit is skipped if that median is within this share of the injectivity
#: radius from the base point.
SETTLED = 1 / 32

#: On a sphere, a track that passes the antipode of the base point gets Riemannian logs that point
#: the wrong way round. A window is checked for that if one of its logs is longer than this share of
#: the distance to the antipode.
_NEAR_CUT = 0.75

#: A track that goes round a sphere can be unwrapped, like an angle, by adding multiples of the
#: circumference to its logs' lengths. A window is unwrapped only if that makes the residuals from
#: its fitted line smaller by this factor.
_TIGHTER = 4

#: A window's velocity is the median of those between rows half a window apart. With fewer rows than
#: this there are too few such pairs, and consecutive rows are paired instead.
_FEW_ROWS = 5

#: To fit a window's line by least median of squares, the lines through at most this many pairs of
#: rows are tried. The pairs are evenly spaced over the window.
_MOST_LINES = 8

#: A row from which its window's fitted motion has been subtracted is taken to be accurate to this
#: many rounding errors. That covers the errors of a few Riemannian logs, including those in the
#: velocity, which grow with the time over which it is applied.
_ROUNDINGS = 32


class LineWindows(NamedTuple):
    """A batch of B windows of n rows each, to which lines are fitted in a tangent space.

    Attributes
    ----------
    weights : array, shape=[B, n]
        0 for a row that is absent, or that only fills up a short window.
    lags : array, shape=[B, n]
        Each row's time, less the time at which the window's median is read.
    tol : float
    compiled : bool
        Whether numba's kernel is used.
    resolutions : array, shape=[B]
        The error that a curved factor's maps add to a log, whatever its length.
    resistant : bool
        Whether the line is that of least median residual, and not Theil's.
    """

    weights: Array
    lags: Array
    tol: float
    compiled: bool
    resolutions: Array
    resistant: bool = False

    def of(self, chosen: Array) -> "LineWindows":
        """Return some of the windows."""
        return self._replace(
            weights=self.weights[chosen],
            lags=self.lags[chosen],
            resolutions=self.resolutions[chosen],
        )

    def medians(self, vectors: Array, rounding_errors: Array, spreads: bool = True) -> Proposal:
        """Return the medians of one factor's vectors, shape=[B, n, width]."""
        solver = VectorMedians(np.ones(1), None, self.tol, self.compiled)
        return solver.solve([vectors], self.weights, rounding_errors[None], spreads)

    def rounding_errors(self, vectors: Array) -> Array:
        """Return a bound on the rounding error of each window's logs, shape=[B]."""
        # Rounding errors grow with the size of the Riemannian logs. Their typical size in a window
        # is taken as the second smallest among four evenly spaced rows, so that two outliers cannot
        # inflate it. Under steady motion that size is at least a fifth of the window's largest log.
        last = np.count_nonzero(self.lags < self.lags[:, -1:], axis=1)
        if last.min() == last.max():
            spaced = vectors.T[:, np.arange(4) * last[0] // 3]
        else:
            spaced = vectors.T[:, np.arange(4)[:, None] * last // 3, np.arange(len(vectors))]
        sizes = np.abs(spaced).max(axis=0)
        return _ROUNDINGS * (EPS * np.sort(sizes, axis=0)[1] + self.resolutions)

    def velocities(self, logs: Array, errors: Array, radius: float | None = None) -> Array:
        """Return the median velocity between rows half a window apart, shape=[B, width].

        `errors` are the logs' `rounding_errors`. If the `radius` of a sphere is given, the
        velocities are between neighbouring rows instead, each the short way round.
        """
        weights = self.weights
        lags = self.lags
        sizes = np.count_nonzero(self.weights, axis=1)[:, None]
        steps = np.where((radius is None) & (sizes >= _FEW_ROWS), sizes // 2, 1)
        if sizes.min() == logs.shape[1]:
            first: tuple[slice | Array, ...] = np.s_[:, : -steps.item(0)]
            second: tuple[slice | Array, ...] = np.s_[:, steps.item(0) :]
        else:
            order = np.argsort(weights == 0, axis=1, kind="stable")
            problems = np.arange(len(logs))[:, None]
            places = np.arange(max((sizes - steps).max(), 1))
            # Each row is paired with a later one to give a velocity. Windows differ in length, so
            # in a short one the later row may not exist. The row is then paired with itself, and
            # the pair gets no weight because it spans no time.
            ends = np.where(places + steps < sizes, places + steps, places)
            first = (problems, order[:, places])
            second = (problems, order[problems, ends])
        times = lags[second] - lags[first]
        paired = np.minimum(weights[first], weights[second]) * (times > 0)
        if not paired.any():
            return np.zeros_like(logs[:, 0])
        rates = logs[second] - logs[first]
        if radius is not None:
            lengths = np.linalg.norm(rates, axis=2, keepdims=True)
            rates *= np.where(lengths > radius, 1 - 2 * radius / lengths, 1)
        rates /= np.where(times > 0, times, np.inf)[:, :, None]
        paired[~paired.any(axis=1), 0] = 1
        errors = errors / (times.max(axis=1) + TINY)
        return self._replace(weights=paired).medians(rates, errors, spreads=False).points[0]

    def least_median_velocities(self, logs: Array) -> Array:
        """Return the velocity of the line, through two rows, with the least median residual.

        The rows of positive weight must come first in each window.
        """
        problems = np.arange(len(logs))
        sizes = np.count_nonzero(self.weights, axis=1)
        n_pairs = sizes - sizes // 2
        velocities = np.zeros_like(logs[:, 0])
        least = np.full(len(logs), np.inf)
        for share in np.linspace(0, 1, min(n_pairs.max(), _MOST_LINES)):
            first = np.round(share * (n_pairs - 1)).astype(int)
            offsets = logs - logs[problems, first, None]
            times = self.lags - self.lags[problems, first, None]
            second = problems, first + sizes // 2
            rates = offsets[second] / np.where(times[second] > 0, times[second], np.inf)[:, None]
            residuals = np.linalg.norm(offsets - times[:, :, None] * rates[:, None], axis=2)
            residuals[self.weights == 0] = np.inf
            # The two rows that define a candidate line have the residual 0, which lowers the median
            # residual. So lines are compared by the residual one rank above the median.
            middle = np.sort(residuals, axis=1)[problems, (sizes + 1) // 2]
            velocities[middle < least] = rates[middle < least]
            least = np.minimum(least, middle)
        return velocities

    def carried(self, logs: Array) -> tuple[Array, Proposal]:
        """Carry the rows along their line to the window's time. Return them and their median."""
        errors = self.rounding_errors(logs)
        if self.resistant:
            velocities = self.least_median_velocities(logs)
        else:
            velocities = self.velocities(logs, errors)
        carried = logs - self.lags[:, :, None] * velocities[:, None]
        found = self.medians(carried, errors)
        # If most of a window's rows lie exactly on its fitted line of motion, their residuals are
        # only rounding errors. Those residuals and the window's spread (its median residual) are
        # then set to 0.
        exact = np.flatnonzero(found.spreads[0, :, 0] <= errors)
        if len(exact):
            centres = found.points[0][exact, None]
            is_on_line = np.linalg.norm(carried[exact] - centres, axis=2) <= errors[exact, None]
            carried[exact] = np.where(is_on_line[:, :, None], centres, carried[exact])
            found.spreads[:, exact] *= found.spreads[:, exact] > errors[exact, None]
        self._stop_at_pauses(logs, velocities, carried, found)
        return carried, found

    def _stop_at_pauses(
        self, logs: Array, velocities: Array, carried: Array, found: Proposal
    ) -> None:
        """Correct, in place, the medians that were extrapolated across a gap in time.

        `logs` are the windows' rows in a tangent space. `carried` are those rows moved at the
        fitted `velocities` to the time for which each median is wanted. `found` holds the medians.

        A median counts as extrapolated if its distance to every row exceeds the window's median
        residual plus the distance travelled in the window, leaving out its gaps. It is then moved
        along the fitted line of motion to the nearest time at which a row lies on the line. Evenly
        spaced rows never need this.
        """
        is_counted = self.weights > 0
        sizes = np.count_nonzero(is_counted, axis=1)
        spacings = np.diff(self.lags, axis=1)
        if not spacings.size or (is_counted.all() and (spacings == spacings[:, :1]).all()):
            return
        problems = np.arange(len(logs))
        spacings = np.sort(np.where(spacings > 0, spacings, np.inf), axis=1)
        n_spacings = np.isfinite(spacings).sum(axis=1)
        typical_spacings = np.where(
            n_spacings > 0, spacings[problems, np.maximum(n_spacings - 1, 0) // 2], 0
        )
        medians = found.points[0]
        spreads = found.spreads[1, :, 0] + self.rounding_errors(logs)
        explained = spreads + np.linalg.norm(velocities, axis=1) * typical_spacings * sizes
        distances = np.linalg.norm(logs - medians[:, None], axis=2)
        far = np.flatnonzero(np.where(is_counted, distances, np.inf).min(axis=1) > explained)
        residuals = np.linalg.norm(carried[far] - medians[far, None], axis=2)
        is_on_line = is_counted[far] & (residuals <= spreads[far, None] * (1 + self.tol))
        nearest = np.where(is_on_line, np.abs(self.lags[far]), np.inf).argmin(axis=1)
        shifts = self.lags[far, nearest, None] * velocities[far]
        carried[far] += shifts[:, None]
        medians[far] += shifts

    def unroll(self, logs: Array, radius: float, carried: Array, found: Proposal) -> None:
        """Correct, in place, the results of `carried` in windows whose rows go round a sphere."""
        squares = np.einsum("bnd,bnd->bn", logs, logs)
        far = np.flatnonzero(squares.max(axis=1) > (_NEAR_CUT * radius) ** 2)
        if not len(far):
            return
        own = self.of(far)

        def total_residuals(rows: Array, centres: Array) -> Array:
            return (np.linalg.norm(rows - centres[:, None], axis=2) * own.weights).sum(axis=1)

        unrolled_rows, unrolled = own.carried(own._with_turns(logs[far], radius))
        before = total_residuals(carried[far], found.points[0][far])
        after = total_residuals(unrolled_rows, unrolled.points[0])
        is_better = _TIGHTER * after < before
        improved = far[is_better]
        carried[improved] = unrolled_rows[is_better]
        found.points[0][improved] = unrolled.points[0][is_better]
        found.spreads[:, improved] = unrolled.spreads[:, is_better]

    def _with_turns(self, logs: Array, radius: float) -> Array:
        """Unwrap the logs of rows that travel round a sphere, by adding whole great circles.

        Each log is lengthened or shortened by the multiple of 2 · `radius` that brings it nearest
        to steady motion, at the median velocity between consecutive rows. `radius` is the
        injectivity radius: the distance to the antipode.
        """
        lengths = np.linalg.norm(logs, axis=2, keepdims=True)
        anchors = np.where(self.weights > 0, lengths[:, :, 0], np.inf).argmin(axis=1)
        lags = self.lags - self.lags[np.arange(len(logs)), anchors][:, None]
        velocities = self.velocities(logs, self.rounding_errors(logs), radius)
        expected = lags[:, :, None] * velocities[:, None]
        units = np.where(lengths > SETTLED * radius, logs, expected)
        units /= np.linalg.norm(units, axis=2, keepdims=True) + TINY
        shortfalls = np.einsum("bnd,bnd->bn", expected - logs, units)[:, :, None]
        return logs + 2 * radius * np.round(shortfalls / (2 * radius)) * units
