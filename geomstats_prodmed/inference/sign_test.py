"""The values that the sign test accepts for a median on a line or a circle.

In one dimension the profile score is the weighted sum of the rows' signs about the candidate. That
sum changes only at a row or at a row's antipode, so the limits are found among those points. For
equal, independent rows they are the classical order statistics.

On a circle the sum also vanishes where the objective is greatest. So there the objective must not
be clearly higher than at the estimate either, as in `score.rise_pvalue`.
"""

import functools
import math
from collections.abc import Iterator

import numpy as np

from geomstats_prodmed._arrays import Array
from geomstats_prodmed.inference.dependence import ONE_ENTRY, Dependence
from geomstats_prodmed.inference.score import rise_pvalue_of
from geomstats_prodmed.inference.sign_flips import TIE

#: Candidate medians are tested in batches, with one sign for each row and candidate. A batch holds
#: about this many signs, so that it stays in cache.
_BATCH_SIGNS = 2**16

#: However few the rows, the sign test is run on at most this many candidate medians at once.
_MOST_IN_BATCH = 256

#: However many the rows, a full batch of the sign test has at least this many candidate medians.
_LEAST_IN_BATCH = 4

#: On a circle, at most this many local minima are tested for each limit, from the farthest inwards,
#: since each test reads all rows. Any that remain count as accepted, so the limit errs outwards.
_MOST_MINIMA = 256

#: Take any row values in [-1, 1], and let s be their weighted sum in each cluster, or block of a
#: series. Then Σ s² is at most this over the effective number of those sums, a bound that rejects
#: distant candidate medians without a test. For clusters 1 would do, but a series' block sums are
#: scaled up, which can double Σ s².
_LARGEST_SQUARES = 2.0

#: On a circle a candidate is also rejected if its objective is clearly above the estimate's, which
#: can put a confidence limit between two rows. This many bisections then locate the limit.
_HALVINGS = 12


def accepted_range(
    dependence: Dependence, logs: Array, half_turn: float, rounding: float, level: float
) -> tuple[float, float]:
    """Return the hull of the accepted points, as their offsets from the estimate.

    Parameters
    ----------
    dependence : Dependence
        Of rows in memory.
    logs : array, shape=[n]
        The rows' offsets from the estimate.
    half_turn : float
        The distance to the antipode, which is infinite on a line.
    rounding : float
        Offsets that differ by no more than this are equal.
    level : float

    Returns
    -------
    low, high : float
        Either is ±`half_turn` if the test accepts the points that far away.
    """
    order = np.argsort(logs)
    below = _Side(dependence, -logs, order[::-1], half_turn, rounding, level)
    above = _Side(dependence, logs, order, half_turn, rounding, level)
    return -below.limit(), above.limit()


class _Side:
    """The search for the upper confidence limit of a median on a line or a circle.

    The lower limit is found by negating `logs`, the rows' offsets from the estimate. The rows, and
    on a circle their antipodes, cut the candidate medians into intervals, called *stretches*. No
    row's sign about the candidate changes within one.

    Attributes
    ----------
    ends : array, shape=[m + 1]
        Stretch k runs from `ends[k]` to `ends[k + 1]`. The first starts at the estimate.
    totals : array, shape=[m]
        The objective's slope in each stretch: the weight of the rows behind it, less that ahead.
    """

    def __init__(
        self,
        dependence: Dependence,
        logs: Array,
        order: Array,
        half_turn: float,
        rounding: float,
        level: float,
    ) -> None:
        self.dependence = dependence
        self.sample = dependence.sample.in_memory()
        self.logs = logs
        self.half_turn = half_turn
        self.is_circle = half_turn < math.inf
        self.alpha = (1 - level) * (1 + TIE)
        #: Let s be the sum of the rows' weighted signs in each independent unit (row, cluster or
        #: block). By Hoeffding's inequality, the sign test is sure to reject if (Σ s)² / Σ s²
        #: exceeds this.
        self.surely_rejected = 2 * math.log(2 / self.alpha)

        weights = self.sample.weights[order]
        sorted_logs = logs[order]
        is_ahead = sorted_logs > rounding
        places = sorted_logs[is_ahead]
        changes = 2 * weights[is_ahead]
        first_total = 1 - changes.sum()
        if self.is_circle:
            # Once the candidate passes a row's antipode, it approaches that row again. So the row's
            # sign flips there, and the objective's slope drops by twice the row's weight.
            places = np.concatenate([places, sorted_logs[~is_ahead] + half_turn])
            changes = np.concatenate([changes, -2 * weights[~is_ahead]])
            merged = np.argsort(places, kind="stable")
            places = np.minimum(places[merged], half_turn)
            changes = changes[merged]
        ends = np.concatenate([[0], places, [half_turn]])
        totals = first_total + np.concatenate([[0], np.cumsum(changes)])
        has_length = np.diff(ends) > rounding
        self.ends = np.append(ends[:-1][has_length], half_turn)
        self.totals = totals[has_length]

    def limit(self) -> float:
        """Return the farthest point that is accepted."""
        candidates = self._plausible_stretches()
        batch = int(np.clip(_BATCH_SIGNS // self.sample.n, _LEAST_IN_BATCH, _MOST_IN_BATCH))
        farthest = self._search(candidates, batch)
        is_ragged = self.is_circle or self.dependence.count < self.sample.n
        if is_ragged and len(candidates) > batch:
            # On a circle, or with dependent rows, the p-value need not fall steadily with the
            # distance from the estimate, so the search can stop too early. One more batch of
            # candidate medians, just beyond the farthest accepted one, is therefore tested.
            beyond = candidates[candidates > (-1 if farthest is None else farthest)][:batch]
            found = self._search(beyond, batch)
            farthest = farthest if found is None else found
        return self._extended_to_minima(self._end_of(farthest))

    def _search(self, candidates: Array, batch: int) -> int | None:
        """Return the farthest of `candidates` that the test accepts, or None if none is found.

        `candidates` holds ascending indices of intervals between neighbouring rows. Each iteration
        tests up to `batch` of them, evenly spaced. The next iteration searches only between the
        farthest that was accepted and the next that was tested, which leaves at most a quarter of
        the candidates.
        """
        farthest = None
        while len(candidates):
            stride = math.ceil(len(candidates) / batch)
            tested = np.arange(stride - 1, len(candidates), stride)
            found = self._last_accepted(candidates[tested])
            first_kept = 0
            if found is not None:
                farthest = int(candidates[tested[found]])
                first_kept = tested[found] + 1
            candidates = candidates[first_kept : first_kept + stride - 1]
        return farthest

    def _plausible_stretches(self) -> Array:
        """Return the indices of the intervals between rows that cheap bounds cannot reject.

        The bounds need only cumulative sums of the row weights. An interval that they reject is
        spared the sign test.
        """
        largest_variance = _LARGEST_SQUARES / self.dependence.effective
        is_plausible = self.totals**2 <= self.surely_rejected * largest_variance
        if self.is_circle:
            is_plausible &= self._may_be_level[:-1]
        return np.flatnonzero(is_plausible)

    @functools.cached_property
    def _may_be_level(self) -> Array:
        """Whether the objective could be as low as at the estimate, at points on a circle.

        The points are the estimate, each candidate median at which some row's sign changes, and the
        estimate's antipode. Sampling noise is allowed for by a cheap upper bound on the standard
        error. So False rules a point out, while True still needs the full test.
        """
        rises = np.concatenate([[0], np.cumsum(self.totals * np.diff(self.ends))])
        # From the estimate to a candidate median, no row's distance changes by more than the
        # distance between those two. That bounds the standard error of the objective's increase.
        # The bound is doubled, since the jackknife's correction can double a standard error.
        largest_errors = 2 * self.ends * math.sqrt(_LARGEST_SQUARES / self.dependence.effective)
        return rises <= self.dependence.critical(1 - self.alpha) * largest_errors

    def _offsets(self, points: Array) -> Array:
        """Return the rows' signed distances from some candidate medians, shape=[n_points, n].

        `points` holds the candidates' signed distances from the estimate.
        """
        offsets = self.logs - points[:, None]
        if self.is_circle:
            offsets[offsets < -self.half_turn] += 2 * self.half_turn
        return offsets

    def _last_accepted(self, stretches: Array) -> int | None:
        """Return the position in `stretches` of the last interval that is not rejected.

        `stretches` holds indices of intervals between neighbouring rows. An interval must pass the
        sign test. On a circle, the objective at one of its ends must also not be significantly
        above the estimate's. The result is None if no interval passes.
        """
        for place in self._accepted_by_signs(stretches):
            ends = self.ends[stretches[place] : stretches[place] + 2]
            if any(map(self._is_level, ends)):
                return place
        return None

    def _accepted_by_signs(self, stretches: Array) -> Iterator[int]:
        """Yield the positions in `stretches` that the sign test accepts, from last to first.

        `stretches` holds indices of intervals between rows, in each of which the signs are
        constant.
        """
        dependence = self.dependence
        if dependence.count == self.sample.n and not dependence.needs_sums(1):
            # If the rows are independent, the sum of their squared weighted signs is Σ w² for every
            # candidate median. A large-sample test then needs only the sum of the weighted signs,
            # which is the objective's slope and is already known.
            squares = np.array([[1 / self.sample.n_effective]])
            for place in reversed(range(len(stretches))):
                total = self.totals[stretches[[place]]]
                if dependence.pvalue_of_moments(total, squares) > self.alpha:
                    yield place
            return

        middles = (self.ends[stretches] + self.ends[stretches + 1]) / 2
        sums = dependence.sums(self.sample.lookup(np.sign(self._offsets(middles))))
        squares = np.einsum("mc,mc->m", sums, sums)
        is_plausible = sums.sum(axis=1) ** 2 <= self.surely_rejected * squares
        for place in np.flatnonzero(is_plausible)[::-1].tolist():
            if dependence.pvalue_of_sums(sums[[place]], ONE_ENTRY) > self.alpha:
                yield place

    def _is_level(self, point: float) -> bool:
        """Tell whether the objective at a point is not clearly higher than at the estimate.

        `point` is a signed distance from the estimate. Only a circle needs this test, so on a line
        the result is always True.
        """
        if not self.is_circle:
            return True
        rises = np.abs(self._offsets(np.array([point]))) - np.abs(self.logs)
        return rise_pvalue_of(self.dependence, self.sample.lookup(rises), 1) > self.alpha

    def _end_of(self, stretch: int | None) -> float:
        """Return the offset of the farthest accepted point in one interval between rows.

        `stretch` is the index of an interval that has an accepted point. If it is None, the result
        is 0, the estimate's own offset.
        """
        if stretch is None:
            return 0.0
        inside, outside = self.ends[stretch : stretch + 2]
        if self._is_level(outside):
            return float(outside)
        for _ in range(_HALVINGS):
            middle = (inside + outside) / 2
            if self._is_level(middle):
                inside = middle
            else:
                outside = middle
        return float(outside)

    def _extended_to_minima(self, limit: float) -> float:
        """Return `limit`, or the farthest local minimum beyond it that is not rejected.

        Both are offsets from the estimate. A minimum of the objective is rejected if it is
        significantly above the estimate's. Minima are checked separately because the sign test can
        reject the points on both sides of one: rows that tie exactly on it can balance the signs of
        the other rows.
        """
        if not self.is_circle:
            return limit
        is_minimum = (self.totals[:-1] < 0) & (self.totals[1:] > 0) & self._may_be_level[1:-1]
        minima = self.ends[1:-1][is_minimum][::-1]
        for n_rejected, minimum in enumerate(minima[minima > limit]):
            if n_rejected == _MOST_MINIMA or self._is_level(minimum):
                return float(minimum)
        return limit


def median_levels(dependence: Dependence, scores: Array, level: float) -> Array:
    """Return the levels ½ ± t · s.e. of the two quantiles that bound a median.

    `scores`, shape=[n], holds half of each row's sign about the estimate.
    """
    sample = dependence.sample.in_memory()
    variance = dependence.covariance(sample.lookup(scores[None])).item()
    # Rows that tie with the estimate score 0, but would have a sign if the data were not rounded.
    # To make up for them, the variance is divided by the other rows' share of the weight.
    signed = sample.weights @ (scores != 0)
    variance = variance / signed if signed else 0.25 / sample.n_effective
    return 0.5 + np.array([-1, 1]) * dependence.critical(level) * math.sqrt(variance)


def interpolated(values: Array, weights: Array, levels: Array) -> Array:
    """Return quantiles, with each value at the middle of its weight. The weights sum to 1.

    Order statistics cover more often than asked. Where two groups' limits are joined, that excess
    would add up, so they are interpolated, in the spirit of Hettmansperger and Sheather (1986).
    """
    order = np.argsort(values, kind="stable")
    return np.interp(levels, np.cumsum(weights[order]) - weights[order] / 2, values[order])
