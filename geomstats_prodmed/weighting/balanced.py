"""The balance equation of You (2026): weights that give the factors equal mean shares.

Row i has the distance d_ij from the median in factor j, and r_i² = Σ_j λ_j d_ij² in all. Factor
j's *share* of that row is λ_j d_ij² / r_i². With K factors, the weights λ are balanced if

    Σ_i w_i λ_j d_ij² / r_i² = 1 / K    for each j.

For K = 2, this and the median's own equation are the paper's equations (36). They are solved in
θ = log λ, with the median found anew for each θ. The method is Newton's, inside a trust radius that
halves whenever a step crosses the root.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np
from scipy import special
from scipy.linalg import helmert
from sklearn.exceptions import ConvergenceWarning

from geomstats_prodmed._arrays import Array
from geomstats_prodmed.exceptions import DegenerateDataWarning, InferenceError
from geomstats_prodmed.geometry.product import NormalChart, Point, Product
from geomstats_prodmed.geometry.weights import log_odds
from geomstats_prodmed.inputs.sample import Chunk, MemorySample, RowFunction, Sample
from geomstats_prodmed.solver.fit import Learnt, MedianFit, Note, Weighing
from geomstats_prodmed.solver.gradients import Gradients, pull_back, through_logs
from geomstats_prodmed.solver.implicit import (
    Jacobian,
    balance_terms,
    mean_shares,
    predicted,
    weight_response,
)
from geomstats_prodmed.solver.marginals import marginals
from geomstats_prodmed.solver.median import attainable, median
from geomstats_prodmed.solver.newton import Limits, LocalMinimum
from geomstats_prodmed.solver.objective import Request, Residuals, residuals_at, shares_of
from geomstats_prodmed.solver.quadratic import QuadraticModel, least_residual, prefers_dense
from geomstats_prodmed.solver.search.lowest import has_local_minima
from geomstats_prodmed.weighting.calibrated import Calibrated, RadialMedianInfluence
from geomstats_prodmed.weighting.rule import (
    REFIT_LIMITS,
    Correction,
    OnWeights,
    Rule,
    WeightInfluence,
    WeightScore,
    require_varying,
    slopes_at,
)

#: Take the Jacobian of the factors' mean shares of the squared distance with respect to the log
#: factor weights. If it has a singular value below this, equal shares do not determine the weights,
#: and inference is refused. The Jacobian has no units, so the threshold needs none.
_LEAST_SLOPE = 1e-10

#: To test whether a point is the true median, Newton's method finds the factor weights that give
#: all factors equal mean shares of the squared distance from that point. This is its first trust
#: radius, in the log weights.
_FIXED_POINT_RADIUS = 2.0

#: In a test of a hypothesised median, the search for factor weights ends when the factors' mean
#: shares of the squared distance differ by less than this. No test could detect such a difference.
_BALANCED = 1e-9

#: At a hypothesised median, the search for factor weights that give the factors equal shares of the
#: squared distance takes at most this many Newton steps. Together those steps can multiply the
#: ratio of two weights by over 1e50.
_MOST_STEPS = 60

#: The search for balanced factor weights starts from the calibrated ones, ∝ 1 / scale². It gives up
#: if the ratio of two weights changes by more than this many times. A solution beyond that would be
#: caused by outliers, and would pull the median towards the outliers.
_LARGEST_CHANGE = 1e6

#: A point lies outside the bulk of a factor's rows if its distance from that factor's own median is
#: more than this many times the rows' median distance.
_OUTSIDE_BULK = 2

#: The median under balanced factor weights gets a warning if it lies outside the bulk of some
#: factor's rows, and is also this many times as far from the factors' own medians as the median
#: under calibrated weights. On the mixture of You (2026), whose minority components move both
#: medians, the ratio is below 5.
_TIMES_CALIBRATED = 6

#: The first trust radius of Newton's method in the log weights. A step of this length changes a
#: weight by about the factor e.
_FIRST_RADIUS = 1.0

#: The trust radius of Newton's method in the log factor weights never exceeds this, so that a step
#: cannot skip a solution.
_LONGEST_RADIUS = 4.0

#: A Newton step in the log factor weights counts as limited by the trust radius if its length is at
#: least this share of the radius.
AT_RADIUS = 0.999

#: The trust radius for the log factor weights doubles after it has limited this many consecutive
#: Newton steps.
_STREAK = 3

#: While Newton's steps in the log weights are longer than this, the median under each set of
#: weights is solved only roughly, which saves time.
_NEAR_ROOT = 1e-2

#: The `tol` of the medians that are solved while the factors' mean shares of the squared distance
#: are still far from equal.
_ROUGH_TOL = 1e-4

#: While the factors' mean shares of the squared distance are far from equal, medians need little
#: accuracy. A descent's last step, after which the objective is not evaluated again, is then
#: allowed up to this share of the rows' spread.
_ROUGH_LAST_STEP = 1e-2

#: Once the factors' mean shares of the squared distance are nearly equal, medians are solved to
#: this multiple of `tol`. The shares can depend so weakly on the factor weights that a small error
#: in the median causes a large one in the weights.
_FINE_SHARE = 0.1

#: Once the factors' mean shares of the squared distance are nearly equal, a descent's last step
#: must be below this share of the rows' spread. The derivatives in the factor weights are taken
#: before that step, so this keeps them accurate too.
_FINE_LAST_STEP = 1e-5

#: The factors' mean shares of the squared distance are equal up to rounding, and the weights are
#: balanced, if the shares differ by less than this.
_EQUAL_SHARES = 1e-14

#: If the trust radius for the log factor weights has shrunk to nothing, and the factors' mean
#: shares of the squared distance still differ by this many times `tol`, the shares are
#: discontinuous there. No weights then make them equal.
_JUMP_TOLS = 100

#: The Jacobian of the factors' shares in the log weights is used as it is only if its least
#: eigenvalue exceeds this. Otherwise its diagonal is raised before Newton's step is taken.
_FLAT = 1e-12

#: Above this many factors, Newton's step in the log weights is found by GMRES. Forming the Jacobian
#: would cost more than a few products with it.
_MANY_FACTORS = 64

#: The tolerance of GMRES for a Newton step in the log weights. The error that it leaves costs
#: Newton's method at most one more step.
_STEP_RTOL = 1e-4

NO_BALANCE = "No balancing weight exists"
_UNSOLVED = "The balance equation did not converge"
_JUMP = (
    "the shares jump past balance where the median lands on a sample or moves to another "
    "minimum. The weights at the jump are returned. Use CalibratedMedian, which needs no root."
)
_NO_ROOT = (
    "the share of {} stays above that of {} within a factor {:g} of the calibrated weights, as "
    "it does when many rows tie in one factor or are outliers in it. The calibrated weights are "
    "returned. Use CalibratedMedian, which needs no root."
)


@dataclass(frozen=True, kw_only=True)
class Balanced(Rule, alias="balanced"):
    """The root of the balance equation that is reached from the calibrated weights."""

    dimension_adjusted: bool = False

    reported = ("shares_",)
    joint = True

    def weigh(self, sample: Sample, hint: Learnt | None = None) -> Weighing:
        first = Calibrated(limits=self.limits, dimension_adjusted=self.dimension_adjusted)
        return first.weigh(sample)

    def solve(
        self, sample: Sample, start: Point | None = None, hint: Learnt | None = None
    ) -> MedianFit:
        first = self.weigh(sample)
        free = np.asarray(first.learnt["scales_"]) > 0
        divisors = self.divisors(sample.product)
        limits = attainable(sample, self.limits)
        fit = balance(sample, first.factor_weights, free, divisors, limits, start)
        fit.notes = first.notes + fit.notes
        if fit.converged:
            fit.notes += _following_outliers(sample, fit.point, first)
        return fit

    def divisors(self, product: Product) -> Array:
        return product.dims if self.dimension_adjusted else super().divisors(product)

    def gradients(
        self, sample: MemorySample, fit: MedianFit, chart: NormalChart, gradient: Array
    ) -> Gradients:
        if not fit.converged:
            raise ValueError(
                f'{fit.failure}, so there is no gradient through the weights. Use "calibrated".'
            )
        weights = fit.factor_weights
        divisors = self.divisors(sample.product)
        model = QuadraticModel(sample, Request(weights, prefers_dense(sample), divisors), chart)
        # The factor weights are defined by the factors' mean shares P of the squared distance being
        # equal. By the implicit function theorem, a gradient with respect to the log weights θ
        # therefore becomes one with respect to P, through the inverse of dP/dθ.
        response = weight_response(model)
        basis = contrasts(model.sums.spreads > 0)
        by_weights = basis.T @ model.derivatives.profiled(response) @ basis
        on_contrasts = np.linalg.lstsq(by_weights.T, gradient @ response @ basis, rcond=None)[0]
        on_shares = -basis @ on_contrasts

        def through_shares(chunk: Chunk) -> tuple[Array, ...]:
            rows = residuals_at(chart, weights, chunk)
            shares, inverse_totals = shares_of(rows.squares, weights / divisors)
            on_rows = on_shares @ shares
            on_squares = (weights / divisors)[:, None] * (on_shares[:, None] - on_rows)
            on_squares *= inverse_totals * chunk.weights
            on_logs = 2 * rows.coords * on_squares[sample.product.owners]
            return on_logs, on_rows, np.zeros_like(weights)

        on_median = gradient + on_shares @ model.derivatives.shares_by_point
        found = pull_back(sample, weights, chart, on_median)
        found.add(through_logs(sample, chart, through_shares))
        return found

    def weight_influence(
        self, sample: Sample, model: QuadraticModel, learnt: Learnt
    ) -> WeightInfluence:
        if sample.product.n_factors == 1:
            return WeightInfluence()
        require_varying(sample.product, model.sums.spreads)
        if sample.counts.min() == sample.n:
            return BalancedInfluence(self)
        fit, scales, _ = marginals(sample, self.limits)
        on_scales = RadialMedianInfluence(sample, sample.product.chart(fit.point), scales)
        return BalancedInfluence(self, on_scales, _shares_by_scales(sample, model))


def _following_outliers(sample: Sample, point: Point, calibrated: Weighing) -> list[Note]:
    """Return a warning if the median `point` lies far outside some factor's bulk of rows.

    `point` is the median under weights that give the factors equal mean shares of the squared
    distance. If a row is an outlier in one factor, that factor makes up nearly all of its squared
    distance. If about a third of the rows are such outliers, equal mean shares need so small a
    weight for that factor that the outliers no longer seem far, and the median follows them. The
    median under the `calibrated` weights, ∝ 1 / scale², is the reference: there is no warning if it
    lies comparably far out.
    """
    product = sample.product
    scales = np.asarray(calibrated.learnt["scales_"])
    own_medians = product.chart(list(calibrated.learnt["marginal_estimates_"]))

    def offsets(other: Point) -> Array:
        """Return the distances from the factors' own medians, in radial scales."""
        return product.norms(own_medians.log(other)) / np.where(scales > 0, scales, np.inf)

    balanced_offsets = offsets(point)
    if balanced_offsets.max() <= _OUTSIDE_BULK:
        return []
    rough = Limits(tol=_ROUGH_TOL, last_step=_ROUGH_LAST_STEP)
    calibrated_offsets = offsets(median(sample, calibrated.factor_weights, rough).point)
    if balanced_offsets.max() <= _TIMES_CALIBRATED * calibrated_offsets.max():
        return []
    j = balanced_offsets.argmax()
    text = (
        f"The balanced median seems to follow outliers in {product.names[j]}. It lies "
        f"{balanced_offsets[j]:.1f} radial scales from that factor's own median, where the "
        f"calibrated median lies {calibrated_offsets[j]:.1f}. Balance gives way when about a third "
        "of one factor's rows are far off. Use CalibratedMedian."
    )
    return [Note(DegenerateDataWarning, text)]


def _shares_by_scales(sample: Sample, model: QuadraticModel) -> Array:
    """Return how the factors' mean shares of the squared distance depend on their scales.

    The scale s_j is factor j's median distance from its own median. It stands in for that factor's
    distance in the rows that lack the factor. Entry (k, j) of the result, shape=[K, K], is the
    derivative of share k with respect to 2 log s_j. `model` gives the median and the factor weights
    at which it is taken.
    """
    chart = model.chart
    weights = model.request.factor_weights
    divisors = model.request.divisors

    def sums(chunk: Chunk) -> Array:
        shares = shares_of(residuals_at(chart, weights, chunk).squares, weights / divisors)[0]
        absent = shares * chunk.absent * chunk.weights
        return np.diag(absent.sum(axis=1)) - shares @ absent.T

    return sample.reduce(sums)


class BalancedInfluence(WeightInfluence):
    """The rows' influence on balanced weights, from the linearised balance equation.

    This is the weights' part of Theorem 23 of You (2026), with the median profiled out.

    Parameters
    ----------
    rule : Balanced
    on_scales : callable, optional
        Where rows lack factors, the scales s that stand in for them move the shares too. This gives
        the rows' influence on -2 log s.
    by_scales : array, shape=[K, K], optional
        The derivative of the shares in 2 log s.
    """

    estimated = True

    def __init__(
        self, rule: Balanced, on_scales: RowFunction | None = None, by_scales: Array | None = None
    ) -> None:
        self.rule = rule
        self.on_scales = on_scales
        self.by_scales = by_scales

    def _through_scales(self, by_scales: Array | None, chunk: Chunk) -> Array | float:
        """Return the rows' influence on the factors' shares through the estimated scales.

        The shares are the factors' mean shares of the squared distance. A factor's scale s, its
        median distance, stands in for its distance in rows that lack the factor. `by_scales` is the
        shares' derivative with respect to 2 log s. The result is 0 if no row lacks a factor.
        """
        if self.on_scales is None or by_scales is None:
            return 0.0
        return -by_scales @ self.on_scales(chunk)

    def on_weights(self, jacobian: Jacobian) -> OnWeights:
        basis = contrasts(np.ones(len(jacobian.profiled), dtype=bool))
        reduced = basis.T @ jacobian.profiled @ basis
        if np.linalg.svd(reduced, compute_uv=False).min() < _LEAST_SLOPE:
            raise InferenceError(
                "The balance equation does not determine the weights: its Jacobian is "
                "singular. Use CalibratedMedian."
            )
        correction = -basis @ np.linalg.solve(reduced, basis.T)

        def influence(chunk: Chunk, rows: Residuals, direct: Array) -> Array:
            on_shares = jacobian.balance_influence(rows, direct)
            return correction @ (on_shares + self._through_scales(self.by_scales, chunk))

        return influence

    def at_candidate(
        self, sample: Sample, chart: NormalChart, request: Request
    ) -> tuple[Array, Correction]:
        # To test whether the chart's point is the true median, use the factor weights that give all
        # factors equal mean shares of the squared distance from that point. Newton's method finds
        # them.
        weights = request.factor_weights
        basis = contrasts(np.ones(len(weights), dtype=bool))
        radius = _FIXED_POINT_RADIUS
        direction = np.zeros(basis.shape[1])
        for _ in range(_MOST_STEPS):
            derivatives = slopes_at(sample, chart, replace(request, factor_weights=weights))
            imbalance = basis.T @ derivatives.shares
            if np.abs(imbalance).max() < _BALANCED:
                break
            if imbalance @ direction > 0 and np.abs(direction).max() >= AT_RADIUS * radius:
                radius /= 2
            direction = newton_direction(
                imbalance, basis.T @ derivatives.shares_by_weights @ basis, radius
            )
            weights = weights * np.exp(basis @ direction)
        inverse = np.linalg.pinv(derivatives.shares_by_weights, _LEAST_SLOPE)
        sensitivity = -derivatives.score_by_weights @ inverse

        def correction(chunk: Chunk, rows: Residuals) -> Array:
            return sensitivity @ balance_terms(rows, weights / request.divisors)

        return weights, correction

    def weight_score(self, sample: Sample, request: Request, point: Point, j: int) -> WeightScore:
        free = np.arange(sample.product.n_factors) != j
        divisors = self.rule.divisors(sample.product)
        solved = {log_odds(request.factor_weights, j): (request.factor_weights, point)}

        def score(odds: float) -> tuple[float, RowFunction]:
            # To test a value of factor j's weight, fix that weight's fraction of the total at the
            # hypothesised log odds. Choose the other weights so that their factors have equal mean
            # shares of the squared distance.
            weights, start = solved[min(solved, key=lambda known: abs(known - odds))]
            rest = special.expit(-odds) * weights / (weights @ free)
            weights = len(weights) * np.where(free, rest, special.expit(odds))
            fit = balance(sample, weights, free, divisors, REFIT_LIMITS, start)
            weights = fit.factor_weights
            solved[odds] = weights, fit.point
            chart = sample.product.chart(fit.point)
            model = QuadraticModel(sample, replace(request, factor_weights=weights), chart)
            jacobian = Jacobian(sample, model, strict=False)
            # The test's score is factor j's mean share of the squared distance, less 1 / K. The
            # other factor weights are nuisance parameters, so each row's influence on the score is
            # corrected for their being refitted.
            basis = contrasts(free)
            slopes = jacobian.profiled @ sum_keeping_moves(weights, free)
            contrast = ~free - slopes[j] @ np.linalg.pinv(basis.T @ slopes) @ basis.T
            imbalance = model.derivatives.shares[j] - model.derivatives.mass / len(weights)

            by_scales = None if self.on_scales is None else _shares_by_scales(sample, model)

            def terms(chunk: Chunk) -> Array:
                on_shares = jacobian.balance_influence(*jacobian.direct(chunk))
                on_shares = on_shares + self._through_scales(by_scales, chunk)
                return contrast[None] @ on_shares - imbalance

            return imbalance, terms

        return score


@functools.lru_cache(maxsize=32)
def _helmert(size: int) -> Array:
    """Return an orthonormal basis of the vectors that sum to 0, shape=[size, size - 1]."""
    return helmert(size).T if size > 1 else np.zeros((size, 0))


def contrasts(free: Array) -> Array:
    """Return an orthonormal basis of the contrasts among the F factors that `free` flags.

    A contrast is a vector that sums to 0. The basis has shape [K, F - 1], and is 0 in other
    factors.
    """
    basis = _helmert(int(free.sum()))
    full = np.zeros((len(free), basis.shape[1]))
    full[free] = basis
    return full


def sum_keeping_moves(weights: Array, free: Array) -> Array:
    """Return changes of θ, shape=[K, F - 1], that keep the free weights' sum to first order."""
    basis = contrasts(free)
    return basis - np.outer(free, weights @ basis / (weights @ free or 1))


def shifted(weights: Array, change: Array, free: Array) -> Array:
    """Return the weights after `change` is added to θ, rescaled to keep the free weights' sum."""
    moved = weights * np.exp(change)
    return np.where(free, moved * (weights @ free / (moved @ free)), weights)


def balance(
    sample: Sample,
    weights: Array,
    free: Array,
    divisors: Array,
    limits: Limits,
    start: Point | None,
) -> MedianFit:
    """Solve the balance equation for the weights of the `free` factors, and for the median.

    If there is no root, the fit's `failure` says why. It then has the starting weights, or those at
    which the shares jump past balance.

    Parameters
    ----------
    sample : Sample
    weights : array, shape=[K]
        The starting weights.
    free : array of bool, shape=[K]
        The factors whose shares are to be equal. The others keep their weights.
    divisors : array, shape=[K]
        They divide the squared distances in the shares: 1, or each factor's dimension.
    limits : Limits
    start : list of arrays, or None
    """
    basis = contrasts(free)
    origin = weights
    n_iter = 0
    radius = _FIRST_RADIUS
    streak = 0
    direction = np.zeros(basis.shape[1])
    search = True
    fine = replace(limits, tol=_FINE_SHARE * limits.tol, last_step=_FINE_LAST_STEP)
    rough = replace(limits, tol=max(_ROUGH_TOL, limits.tol), last_step=_ROUGH_LAST_STEP)
    inner = rough if basis.size else limits
    for _ in range(limits.max_iter + 1):
        solution = median(sample, weights, inner, start, divisors=divisors, search=search)
        model = solution.model
        n_iter = n_iter + max(solution.n_iter, 1)
        if not (basis.size and model.derivatives.mass):
            return _fit(solution, n_iter, 0.0)
        shares = mean_shares(solution)
        imbalance = basis.T @ shares
        if imbalance @ direction > 0:
            # The last Newton step overshot the weights at which the factors' shares are equal, so
            # the trust radius shrinks.
            radius = min(radius, float(np.abs(direction).max()) / 2)
            streak = 0
        elif streak >= _STREAK:
            radius = min(2 * radius, _LONGEST_RADIUS)
        newton = _newton_by_products if len(weights) > _MANY_FACTORS else _newton
        steps = sum_keeping_moves(weights, free)
        direction, move = newton(model, basis, steps, imbalance, radius)
        length = float(np.abs(direction).max())
        error = float(np.abs(imbalance).max())
        streak = streak + 1 if length >= AT_RADIUS * radius else 0
        is_settled = error <= _EQUAL_SHARES or max(error, length) <= limits.tol
        if inner is fine and (is_settled or radius < limits.tol / 4):
            if not search and has_local_minima(sample.product):
                # The factors' shares were made equal at a median that may be only a local minimum.
                # Solve again with the global search, to check that no other minimum is lower.
                search = True
                start = solution.point
                direction = np.zeros_like(direction)
                continue
            jumps = error > _JUMP_TOLS * limits.tol
            return _fit(solution, n_iter, error, (NO_BALANCE, _JUMP) if jumps else None)
        if length < _NEAR_ROOT and inner is not fine:
            inner = fine
            radius = max(radius, 2 * _NEAR_ROOT)
        weights = shifted(weights, steps @ direction, free)
        if np.ptp(np.log(weights / origin)) > np.log(_LARGEST_CHANGE):
            solution = median(sample, origin, limits, divisors=divisors)
            order = [sample.product.names[j] for j in np.argsort(shares) if free[j]]
            error = float(np.abs(basis.T @ mean_shares(solution)).max())
            text = _NO_ROOT.format(order[-1], order[0], _LARGEST_CHANGE)
            return _fit(solution, n_iter, error, (NO_BALANCE, text))
        start = predicted(model, solution.last_step + move, solution.point)
        # While the factors' mean shares of the squared distance are far from equal, each median
        # starts from the previous one, and the costly search for other local minima is skipped.
        search = search and inner is fine
    error = max(error, length)
    return _fit(solution, n_iter, error, (_UNSOLVED, f"residual {error:.1e}. Raise max_iter."))


def _newton(
    model: QuadraticModel, basis: Array, steps: Array, imbalance: Array, radius: float
) -> tuple[Array, Array]:
    """Return Newton's step in the log factor weights, and the median's resulting move.

    The step aims to make the mean shares of the squared distance equal among the F factors whose
    weights may change. It has shape=[F - 1], with one coefficient for each column of `steps`.

    Parameters
    ----------
    model : QuadraticModel
        At the median under the current weights.
    basis : array, shape=[K, F - 1]
        Orthonormal contrasts among the F factors.
    steps : array, shape=[K, F - 1]
        Those contrasts as changes of the log weights, adjusted to keep the weights' sum.
    imbalance : array, shape=[F - 1]
        The contrasts of the mean shares, which are to become 0.
    radius : float
        The trust radius, which limits each coefficient.
    """
    response = weight_response(model)
    jacobian = basis.T @ model.derivatives.profiled(response) @ steps / model.derivatives.mass
    direction = newton_direction(imbalance, jacobian, radius)
    return direction, response @ steps @ direction


def _newton_by_products(
    model: QuadraticModel, basis: Array, steps: Array, imbalance: Array, radius: float
) -> tuple[Array, Array]:
    """Return Newton's step in the log factor weights by GMRES, and the median's move.

    The Jacobian is never formed, so K factors take time of order K² and not K³. The step aims to
    bring `imbalance` to 0, which holds the contrasts `basis` of the factors' mean shares of the
    squared distance. The columns of `steps` are changes of the log weights. The step holds one
    coefficient for each, limited to the trust radius `radius`. `model` holds the derivatives at the
    median under the current weights.
    """
    derivatives = model.derivatives

    def apply(direction: Array) -> Array:
        change = steps @ direction
        through_median = derivatives.shares_by_point @ weight_response(model, change[:, None])[:, 0]
        at_fixed_median = derivatives.shares * change - derivatives.share_products @ change
        return basis.T @ (at_fixed_median + through_median) / derivatives.mass

    step = least_residual(apply, -imbalance, _STEP_RTOL)[0]
    if not step @ imbalance < 0:
        # The step would not reduce the differences between the factors' shares, so the Jacobian is
        # not positive definite. Step instead as if each factor's share were proportional to its
        # weight.
        step = -len(basis) * imbalance
    direction = _within(step, radius)
    return direction, weight_response(model, steps @ direction[:, None])[:, 0]


def _within(step: Array, radius: float) -> Array:
    """Return the step, shortened so that no entry exceeds the radius."""
    return step * min(1, radius / (np.abs(step).max() or 1))


def newton_direction(imbalance: Array, jacobian: Array, radius: float) -> Array:
    """Return Newton's step within the trust radius.

    If the Jacobian is not positive, its diagonal is raised until the step about reaches the radius.
    """
    lowest = jacobian[0, 0] if len(imbalance) == 1 else np.linalg.eigvals(jacobian).real.min()
    if lowest < _FLAT:
        lift = _FLAT - lowest + np.abs(imbalance).max() / (2 * radius)
        jacobian = jacobian + lift * np.eye(len(imbalance))
    return _within(-np.linalg.solve(jacobian, imbalance), radius)


def _fit(
    solution: LocalMinimum, n_iter: int, error: float, failure: tuple[str, str] | None = None
) -> MedianFit:
    """Return the fit at `solution`, with the factors' mean shares of the squared distance.

    `n_iter` counts the steps of all medians solved in the search for factor weights. `error`
    measures how far the shares are from equal. `failure`, if any, is a short reason and its
    explanation, which become a warning.
    """
    fit = MedianFit.of(solution)
    fit.n_iter = n_iter
    fit.residual = max(fit.residual, error)
    fit.learnt = {"shares_": mean_shares(solution)}
    if failure is not None:
        fit.failure = failure[0]
        fit.notes.append(Note(ConvergenceWarning, ": ".join(failure)))
    return fit
