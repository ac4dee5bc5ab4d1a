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

#: A window's line is fitted in the tangent space at a base point. If its median lies within this
#: share of the injectivity radius from that point, the fit is not repeated at the median.
SETTLED = 1 / 32

#: On a sphere, a row whose log is longer than this share of the distance to the antipode may in
#: truth have gone past the antipode, the other way round.
_NEAR_CUT = 0.75

#: On a sphere, a window's logs are unwrapped by adding whole great circles to them only if that
#: makes the residuals from the window's line smaller by this factor.
_TIGHTER = 4

#: In a window with fewer rows than this, velocities are taken between neighbours, since too few
#: pairs lie half a window apart.
_FEW_ROWS = 5

#: The least-median fit of a window's line tries the lines through at most this many pairs of rows,
#: evenly spaced.
_MOST_LINES = 8

#: A row that has been shifted along its window's fitted line is taken to be accurate to this many
#: rounding errors: those of a few Riemannian logs, magnified by the time of the shift.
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
        # Rounding errors grow with the size of the logs, which is read from the second smallest of
        # four evenly spaced rows. On a steady track that is at least a fifth of the largest, and
        # two outliers cannot inflate it.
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
            # Velocities come from pairs of rows. In a short window, a row whose partner would lie
            # past the end is paired with itself. That pair spans no time, and so gets no weight.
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
            # The two rows that define the line have the residual 0. So the line is judged by the
            # residual one rank above the median.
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
        # If most rows lie exactly on the line, their residuals are rounding errors, and the spread
        # is set to 0.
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
        """Correct, in place, the medians that a line has extrapolated across a gap in time.

        `logs` are the windows' rows in a tangent space, and `carried` are those rows shifted along
        the fitted `velocities` to the time at which the median is read. `found` holds the medians.

        A median is too far if it lies further from every row than the spread and the observed
        motion explain. That motion is the velocity times the window's duration without its gaps.
        Such a median is read instead at the nearest time of a row that lies on the line. This never
        happens with evenly spaced rows.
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
