"""Does the weighting matter? A test that a path stands still, and limits for how far it moves.

Let D be a factor's log of the median at α, taken at the median at α = 1. By the paper's functional
limit theorem (You, 2026, Theorem 13), the errors of all these D are jointly normal. A row's
influence on D is its influence on the median at α, carried to α = 1, less its influence there.

Let C be the covariance of one D. Its squared error over tr C has the mean and variance of χ²_ν / ν,
for ν = (tr C)² / tr C². The cube root of that ratio is nearly normal. Standardised, it is a score
that puts factors of all dimensions on one footing, and depends on no axes or units. The statistic
is the largest score over all α and factors. Its law comes from Gaussian multipliers (Chernozhukov,
Chetverikov and Kato, 2013).

That is Wald's statistic, which takes each median to be linear in the rows' weights. Between clumps
of rows, or between two rounded values, it is not: chance can carry a median a long way. So each D
must pass Rao's score test too. If the path stands still, one point p solves the equations of all α.
Newton's steps from p, -A⁻¹ Σ w ψ, then differ between α and 1 only by a mean of terms whose
expectation is 0, whatever matrices stand in for the A. That difference is standardised like D. The
unknown p is replaced in turn by the medians at 1, at α and at both ends of the path. The least of
these scores and Wald's counts, as in an intersection-union test, so the size cannot grow.

At the critical value, each true D lies in a ball about its estimate. The limits of a displacement
are the least and the greatest length in that ball, and the lower one allows for the score tests.
So they hold at all α and factors at once, and some lower limit is positive exactly if the test
rejects. For rows in memory, the limits also hold the displacements under the least favourable row
weights that the same critical value allows, as in `reweighting`.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import optimize, special

from geomstats_prodmed._arrays import Array, Seed
from geomstats_prodmed.exceptions import InferenceError
from geomstats_prodmed.factors.frames import is_rounding
from geomstats_prodmed.inference.dependence import Dependence
from geomstats_prodmed.inference.linearization import Linearization
from geomstats_prodmed.inference.reweighting import shifting_weights
from geomstats_prodmed.inputs.sample import Chunk, RowFunction
from geomstats_prodmed.solver.median import SingularMedianError, attainable
from geomstats_prodmed.solver.newton import Limits
from geomstats_prodmed.solver.quadratic import QuadraticModel
from geomstats_prodmed.weighting.rule import Rule

#: The number of draws of the Gaussian multiplier bootstrap. This many give a 95% critical value to
#: within 1%.
MULTIPLIER_DRAWS = 9999

#: If a path's medians have more coordinates than this in all, their joint covariance takes seconds
#: to decompose. P-values and critical values then come from Bonferroni's bound over all α and
#: factors, and not from the multiplier bootstrap.
_MOST_JOINT = 1500

#: The joint normal law of a path's medians, relative to the median at α = 1, is simulated along its
#: principal axes. Axes with less than this share of the largest variance are left out.
_NEGLIGIBLE = 1e-6

#: Loose stopping criteria for the refits that find confidence limits for a median's distance from
#: the median at α = 1. Those limits need few digits.
_ROUGH_LIMITS = Limits(tol=1e-4, last_step=1e-2)

#: The critical value of a path's test, on the scale of z-scores, is found by a root search between
#: minus and plus this. No confidence level gives a value outside that range.
_HIGHEST_SCORE = 1e6

#: Newton's step from a point towards some median, shape=[dim], and the equation of that median,
#: linearised at the point.
_NewtonStep = tuple[Array, Linearization]


def path_influences(linears: Sequence[Linearization], maps: Sequence[Array], chunk: Chunk) -> Array:
    """Return a chunk's influence on each median of a path, times that median's matrix.

    The results for all medians are stacked along the first axis.
    """
    stacked = []
    on_weights = None
    for linear, matrix in zip(linears, maps, strict=True):
        rows, direct = linear.direct(chunk)
        if on_weights is None:
            # The rows' influence on the log factor weights is the same at every α, so it is
            # computed only once.
            on_weights = linear.on_weights(chunk, rows, direct)
        stacked.append(matrix @ (direct + linear.response @ on_weights))
    return np.vstack(stacked)


def _relative_influences(
    centre: Linearization, linears: Sequence[Linearization], transports: Array, chunk: Chunk
) -> Array:
    """Return each row's influence on the displacement of each median from that at α = 1.

    `centre` is the linearisation (influence function) of a path's median at α = 1, and `linears`
    are those of its other medians. `transports`, shape=[n_medians, dim, dim], holds the parallel
    transport from each of those medians to the one at α = 1. The result has the shape
    [n_medians · dim, n].
    """
    dim = transports.shape[1]
    stacked = path_influences([centre, *linears], [np.eye(dim), *transports], chunk)
    return stacked[dim:] - np.tile(stacked[:dim], (len(linears), 1))


def _z_scores(ratios: Array, dims: Array) -> Array:
    """Turn values of χ²_ν / ν into z-scores, by the normal law of their cube roots.

    `ratios` are squared lengths of normal vectors over their means, and `dims` the vectors'
    effective dimensions ν.
    """
    variance = 2 / (9 * dims)
    return (np.cbrt(ratios) - 1 + variance) / np.sqrt(variance)


def _ratios(score: float, dims: Array) -> Array:
    """Return the value of χ²_ν / ν that has the z-score `score`, for each ν in `dims`."""
    variance = 2 / (9 * dims)
    return np.maximum(1 - variance + score * np.sqrt(variance), 0) ** 3


class Displacements:
    """The displacements of a path's medians from the one at α = 1, with their joint law.

    Parameters
    ----------
    dependence : Dependence
    rule : Rule
        It chose the weights at α = 1.
    centre : Linearization
        At α = 1.
    linears : sequence of Linearization
        At each grid value.
    ends : sequence of int
        The indices of the least and the greatest α.

    Attributes
    ----------
    lengths : array, shape=[n_alphas, K]
    """

    def __init__(
        self,
        dependence: Dependence,
        rule: Rule,
        centre: Linearization,
        linears: Sequence[Linearization],
        ends: Sequence[int],
    ) -> None:
        self.dependence = dependence
        self.rule = replace(rule, limits=_ROUGH_LIMITS)
        self.centre = centre
        self.linears = linears
        self.ends = ends
        product = centre.chart.product
        self.product = product
        self.logs = np.array([centre.chart.log(linear.chart.point) for linear in linears])
        lengths = product.norms(self.logs.T).T
        # Each of two medians is solved to `tol` of the spread. A shorter displacement is the
        # solver's error, which is no evidence however small its variance is.
        spreads = QuadraticModel(dependence.sample, centre.request, centre.chart).scales
        is_unresolved = lengths <= 2 * attainable(dependence.sample, rule.limits).tol * spreads
        is_unresolved |= is_rounding(lengths, centre.chart.resolution)
        self.lengths = np.where(is_unresolved, 0, lengths)
        self.df = min(dependence.df, max(dependence.effective - 1, 1))

        self._critical_scores: dict[float, float] = {}
        self._newton_steps: dict[tuple[Linearization, Linearization], _NewtonStep] = {}
        self._rao_scores: dict[tuple[int, Linearization], Array] = {}
        self._joint = None
        if self.logs.size <= _MOST_JOINT:
            self._joint = dependence.covariance(self._influences(linears))
            starts = range(0, self.logs.size, product.dim)
            blocks = [slice(start, start + product.dim) for start in starts]
            covariances = (self._joint[block, block] for block in blocks)
        else:
            covariances = (dependence.covariance(self._influences([one])) for one in linears)
        moments = np.array([self._trace_and_squares(covariance) for covariance in covariances])
        #: The total variance (trace of the covariance) of each factor's displacement from the
        #: median at α = 1, shape=[n_alphas, K]. It is 0 at α = 1, and for a constant factor.
        self.variances = moments[:, 0]
        self.is_random = self.variances > 0
        #: The effective dimension ν = (tr C)² / tr C², for the covariance C of one factor's
        #: displacement from the median at α = 1. There is one for each α and factor whose C is not
        #: 0, shape=[n_random].
        self.dims = 1 / moments[:, 1][self.is_random]
        #: The z-score of each displacement, shape=[n_alphas, K]. It is -∞ if C is 0.
        self.wald_scores = np.full(lengths.shape, -np.inf)
        ratios = self.lengths[self.is_random] ** 2 / self.variances[self.is_random]
        self.wald_scores[self.is_random] = _z_scores(ratios, self.dims)

    def _influences(self, linears: Sequence[Linearization]) -> RowFunction:
        """Return a function from a chunk to its rows' influence on some displacements.

        A displacement is the tangent vector from the median at α = 1 to another median of the path.
        `linears` are the linearisations of those other medians.
        """
        axes = np.eye(self.product.dim)
        transports = np.array(
            [
                axes if linear is self.centre else linear.chart.transport(axes, self.centre.chart).T
                for linear in linears
            ]
        )
        return functools.partial(_relative_influences, self.centre, linears, transports)

    def _trace_and_squares(self, covariance: Array) -> Array:
        """Return tr C and tr C² / (tr C)² for each factor's block C of a covariance.

        The shape is [2, K]. Both are 0 for a factor whose variance is only rounding error.
        """
        found = np.zeros((2, self.product.n_factors))
        for j, block in enumerate(self.product.blocks):
            own = covariance[block, block]
            trace = np.trace(own)
            if not is_rounding(math.sqrt(trace), self.centre.chart.resolution[j]):
                found[:, j] = trace, np.square(own / trace).sum()
        return found

    def _newton_step(self, start: Linearization, target: Linearization) -> _NewtonStep:
        """Return Newton's step from the median `start`, under the factor weights of `target`."""
        if target is start:
            return np.zeros(self.product.dim), start
        if (start, target) in self._newton_steps:
            return self._newton_steps[start, target]
        sample = self.dependence.sample
        model = QuadraticModel(sample, target.request, start.chart)
        linear = Linearization(sample, model, start.weight_influence)
        step = linear.inverse @ model.gradient, linear
        if target is self.centre:
            # Only the steps towards α = 1 are needed again, and each holds a dense matrix.
            self._newton_steps[start, target] = step
        return step

    def _rao_scores_at(self, median: int, start: Linearization) -> Array:
        """Return the z-scores of the test that `start` is the median both at some α and at 1.

        `median` is the index of that α. There is a score for each factor, shape=[K]. It is ∞, and
        so does not count, if a Hessian at `start` is singular or the factor's steps cannot differ.
        """
        scores = np.full(self.product.n_factors, np.inf)
        try:
            central_step, central = self._newton_step(start, self.centre)
            step, linear = self._newton_step(start, self.linears[median])
        except InferenceError:
            return scores
        no_transport = np.eye(self.product.dim)[None]
        influences = functools.partial(_relative_influences, central, [linear], no_transport)
        variances, inverse_dims = self._trace_and_squares(self.dependence.covariance(influences))
        varies = variances > 0
        squares = self.product.norms(step - central_step)[varies] ** 2
        scores[varies] = _z_scores(squares / variances[varies], 1 / inverse_dims[varies])
        return scores

    def _scores_of(self, median: int, j: int) -> Iterator[float]:
        """Yield Wald's z-score for factor j of one displacement, and then those of Rao's tests."""
        yield self.wald_scores[median, j]
        for start in (self.centre, *[self.linears[k] for k in (median, *self.ends)]):
            if (median, start) not in self._rao_scores:
                self._rao_scores[median, start] = self._rao_scores_at(median, start)
            yield self._rao_scores[median, start][j]

    def _least_score(self, median: int, j: int, floor: float) -> float:
        """Return the least of `_scores_of`, or `floor` if that is higher.

        Each of Rao's tests reads all rows, so the rest are skipped once `floor` is reached.
        """
        least = math.inf
        for score in self._scores_of(median, j):
            if score <= floor:
                return floor
            least = min(least, float(score))
        return least

    @functools.cached_property
    def _statistic(self) -> float:
        """The largest `_least_score` over all α and factors."""
        largest = -math.inf
        for entry in np.argsort(-self.wald_scores, axis=None).tolist():
            median, j = divmod(entry, self.product.n_factors)
            largest = self._least_score(median, j, largest)
        return largest

    def _bonferroni(self, score: float) -> float:
        """Return Bonferroni's bound, over all α and factors, on the p-value of `score`.

        `score` is a z-score for the largest standardised distance of a median from the median at
        α = 1. The null is that the true median does not depend on α.
        """
        return float(special.fdtrc(self.dims, self.df, _ratios(score, self.dims)).sum())

    def _largest_scores(self, rng: Seed) -> Array:
        """Return sorted draws of the test statistic, if the true median is the same at all α.

        The statistic is the largest z-score, over all α and factors, of a median's distance from
        the median at α = 1. α sets the factors' weights along the sensitivity path, and is 1 where
        they count equally.
        """
        assert self._joint is not None
        product = self.product
        variances = self.variances[:, product.owners].ravel()
        units = np.sqrt(np.where(variances > 0, variances, np.inf))
        # The multiplier bootstrap sums the rows' influence values times standard normal numbers.
        # Those sums are exactly normal with the joint covariance, so they are drawn from that law
        # without reading the rows again.
        spectrum, axes = np.linalg.eigh(self._joint / units / units[:, None])
        kept = np.flatnonzero(spectrum > _NEGLIGIBLE * spectrum[-1])[::-1]
        root = axes[:, kept] * np.sqrt(spectrum[kept])
        # An eigenvector's sign is arbitrary. Each gets the sign that makes its inner product with
        # the observed displacements positive, so that the draws do not depend on the coordinates.
        root *= np.copysign(1, (self.logs.ravel() / units) @ root)

        generator = np.random.default_rng(0 if rng is None else rng)
        noise_of_variance = generator.chisquare(self.df, MULTIPLIER_DRAWS) / self.df
        normal = generator.normal(size=(len(kept), MULTIPLIER_DRAWS))
        by_median = root.reshape(len(self.linears), product.dim, -1)
        squares = np.array([product.squares(own @ normal) for own in by_median])
        ratios = (squares[self.is_random] / noise_of_variance).T
        return np.sort(_z_scores(ratios, self.dims).max(axis=1))

    @functools.cached_property
    def _default_draws(self) -> Array:
        """Sorted null draws of the largest z-score over all α and factors, from a fixed seed.

        Each z-score measures a median's distance from the median at α = 1, in one factor.
        """
        return self._largest_scores(None)

    def pvalue(self, rng: Seed = None) -> float:
        """Test that the true median is the same at every grid value."""
        if not self.is_random.any():
            return 1.0
        score = self._statistic
        bound = min(self._bonferroni(score), 1.0)
        if self._joint is None:
            return bound
        draws = self._default_draws if rng is None else self._largest_scores(rng)
        # A simulated p-value cannot fall below 1 / (draws + 1), but Bonferroni's bound can. So the
        # smaller of the two is returned.
        return min(bound, (np.count_nonzero(draws >= score) + 1) / (len(draws) + 1))

    def _critical_score(self, level: float) -> float:
        """Return the critical value of the largest z-score over all α and factors.

        Each z-score measures a median's distance from the median at α = 1, in one factor. `level`
        is the confidence level.
        """
        critical = optimize.brentq(
            lambda score: self._bonferroni(score) - (1 - level), -_HIGHEST_SCORE, _HIGHEST_SCORE
        )
        rank = math.ceil(level * (MULTIPLIER_DRAWS + 1))
        if self._joint is None or rank > MULTIPLIER_DRAWS:
            return critical
        return min(critical, self._default_draws[rank - 1])

    def limits(self, median: int, j: int, level: float) -> tuple[float, float]:
        """Return the limits of one of the `lengths`. All such limits hold at once."""
        length = float(self.lengths[median, j])
        if not self.is_random[median, j]:
            return length, length
        if level not in self._critical_scores:
            self._critical_scores[level] = self._critical_score(level)
        critical = self._critical_scores[level]
        dims = np.ones_like(self.lengths)
        dims[self.is_random] = self.dims
        critical_ratio = float(_ratios(critical, dims[median, j]))
        high = length + math.sqrt(critical_ratio * self.variances[median, j])
        low = 0.0
        score = self._least_score(median, j, critical)
        if score > critical:
            # The root of the test's ratio falls from its observed value, at a true displacement of
            # 0, to 0 at the estimate. The limit is where a straight line between the two meets the
            # critical value. For Wald's score, that is the edge of the ball.
            low = length * (1 - math.sqrt(critical_ratio / _ratios(score, dims[median, j])))
        if length and not self.dependence.sample.is_lazy:
            n_errors = math.sqrt(_ratios(critical, np.ones(1))[0])
            high = max(high, self._reweighted_length(median, j, n_errors))
            if low:
                low = min(low, self._reweighted_length(median, j, -n_errors) or low)
        return low, min(high, self.product.adapters[j].diameter)

    def _reweighted_length(self, median: int, j: int, n_errors: float) -> float:
        """Return a median's distance from that at α = 1, after refits to reweighted rows.

        `median` is an index into the grid of α, and the distance is in factor j. The row weights
        are chosen to lengthen it by `n_errors` standard errors, to first order, or to shorten it if
        `n_errors` is negative. The result is 0 if no such refit is possible.
        """
        sample = self.dependence.sample.in_memory()
        linear = self.linears[median]
        block = self.product.blocks[j]
        effects = self.logs[median, block] @ sample.values(self._influences([linear]))[block]
        if not np.ptp(effects):
            return 0.0
        sample = sample.reweighted(shifting_weights(self.dependence, effects, n_errors))
        multipliers = linear.request.factor_weights / self.centre.request.factor_weights
        try:
            centre = self.rule.solve(sample, self.centre.chart.point)
            moved = self.rule.fixed_at(centre.factor_weights * multipliers).solve(
                sample, linear.chart.point
            )
        except SingularMedianError:
            return 0.0
        return float(self.product.norms(self.product.chart(centre.point).log(moved.point))[j])
