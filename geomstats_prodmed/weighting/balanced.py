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
    mean_shares,
    predicted,
    share_gaps,
    weight_response,
)
from geomstats_prodmed.solver.marginals import marginals
from geomstats_prodmed.solver.median import attainable, median
from geomstats_prodmed.solver.newton import Limits, LocalMinimum
from geomstats_prodmed.solver.objective import Request, residuals_at, shares_of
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

#: Shares are pure numbers, and a slope of theirs below this is rounding.
_LEAST_SLOPE = 1e-10

#: The first trust radius in θ, when the shares are balanced at a fixed location.
_FIXED_POINT_RADIUS = 2.0
#: The shares are balanced when they differ by less than this, which no test could see.
_BALANCED = 1e-9
#: This many steps cross the whole range of ratios that floating point can hold.
_MOST_STEPS = 60

#: How far weight ratios may stray from the start. A root beyond would be the work
#: of outliers, and would carry the median off to them.
_REACH = 1e6

#: A point this many radial scales from a factor's own median lies outside the bulk of its rows.
_OUTSIDE_BULK = 2

#: Balance is blamed for that if the point is this many times as far out as the calibrated median.
#: On the paper's mixture, whose minorities move both medians, the ratio stays below 5.
_TIMES_CALIBRATED = 6

#: The first trust radius in θ, which changes a weight by the factor e.
_FIRST_RADIUS = 1.0
#: The trust radius stays below this, so that a step cannot skip a root.
_LONGEST_RADIUS = 4.0

#: A step of this share of the trust radius was cut short by it.
AT_RADIUS = 0.999
#: After this many such steps in a row, the radius doubles.
_STREAK = 3

#: Until the steps in θ are this short, the medians need only steer them.
_NEAR_ROOT = 1e-2
#: Far from a root, medians are solved only to this tolerance.
_ROUGH_TOL = 1e-4
#: Those medians may end on a step of this share of the spread.
_ROUGH_LAST_STEP = 1e-2

#: The equation can be so flat that it magnifies the location's error, so the last medians are
#: solved to this share of `tol`.
_FINE_SHARE = 0.1
#: They end on a step this short, so that their slopes are accurate too.
_FINE_LAST_STEP = 1e-5

#: Shares that agree this well are equal to rounding.
_EQUAL_SHARES = 1e-14

#: A gap of this many `tol`, left when the radius has closed, is a jump and not a root.
_JUMP_TOLS = 100

#: A slope of the shares below this is not safely positive.
_FLAT = 1e-12

#: Above this many factors, forming the Jacobian costs more than a few products with it.
_MANY_FACTORS = 64

#: Those products solve for the step to this share, which costs Newton at most one more step.
_STEP_RTOL = 1e-4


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
        # The weights keep the mean shares P equal. So a gradient in the weights is one in P, by the
        # inverse of the shares' derivative in the weights.
        response = weight_response(model)
        basis = contrasts(model.sums.spreads > 0)
        by_weights = basis.T @ model.slopes.profiled(response) @ basis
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

        on_median = gradient + on_shares @ model.slopes.shares_by_point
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
    """Warn if balance has drawn the median away from the bulk of a factor's rows.

    An outlier in one factor has all of its share there. With about a third of such rows, balance
    needs so small a weight for that factor that the outliers no longer seem far.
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
    """Return the derivative of the shares in the log squared scales of absent factors."""
    chart = model.chart
    weights = model.request.factor_weights
    divisors = model.request.divisors

    def sums(chunk: Chunk) -> Array:
        shares = shares_of(residuals_at(chart, weights, chunk).squares, weights / divisors)[0]
        absent = shares * chunk.absent * chunk.weights
        return np.diag(absent.sum(axis=1)) - shares @ absent.T

    return sample.reduce(sums)


class BalancedInfluence(WeightInfluence):
    """The weights move so as to keep the balance equation solved.

    Where rows lack factors, the scales that stand in move the shares too. `on_scales` gives the
    rows' influence on -2 log s, and `by_scales` is the shares' derivative in 2 log s.
    """

    estimated = True

    def __init__(
        self, rule: Balanced, on_scales: RowFunction | None = None, by_scales: Array | None = None
    ) -> None:
        self.rule = rule
        self.on_scales = on_scales
        self.by_scales = by_scales

    def _through_scales(self, by_scales: Array | None, chunk: Chunk) -> Array | float:
        return (
            0.0
            if self.on_scales is None or by_scales is None
            else -by_scales @ self.on_scales(chunk)
        )

    def on_weights(self, jacobian: Jacobian) -> OnWeights:
        basis = contrasts(np.ones(len(jacobian.profiled), dtype=bool))
        reduced = basis.T @ jacobian.profiled @ basis
        if np.linalg.svd(reduced, compute_uv=False).min() < _LEAST_SLOPE:
            raise InferenceError(
                "The balance equation does not determine the weights: its Jacobian is "
                "singular. Use CalibratedMedian."
            )
        correction = -basis @ np.linalg.solve(reduced, basis.T)
        return lambda chunk, rows, direct: (
            correction
            @ (jacobian.imbalance(rows, direct) + self._through_scales(self.by_scales, chunk))
        )

    def at_candidate(
        self, sample: Sample, chart: NormalChart, request: Request
    ) -> tuple[Array, Correction]:
        weights = request.factor_weights
        basis = contrasts(np.ones(len(weights), dtype=bool))
        radius = _FIXED_POINT_RADIUS
        direction = np.zeros(basis.shape[1])
        for _ in range(_MOST_STEPS):
            slopes = slopes_at(sample, chart, replace(request, factor_weights=weights))
            gap = basis.T @ slopes.shares
            if np.abs(gap).max() < _BALANCED:
                break
            if gap @ direction > 0 and np.abs(direction).max() >= AT_RADIUS * radius:
                radius /= 2
            direction = newton_direction(gap, basis.T @ slopes.shares_by_weights @ basis, radius)
            weights = weights * np.exp(basis @ direction)
        sensitivity = -slopes.score_by_weights @ np.linalg.pinv(
            slopes.shares_by_weights, _LEAST_SLOPE
        )
        return (
            weights,
            lambda chunk, rows: sensitivity @ share_gaps(rows, weights / request.divisors),
        )

    def weight_score(self, sample: Sample, request: Request, point: Point, j: int) -> WeightScore:
        free = np.arange(sample.product.n_factors) != j
        divisors = self.rule.divisors(sample.product)
        solved = {log_odds(request.factor_weights, j): (request.factor_weights, point)}

        def score(odds: float) -> tuple[float, RowFunction]:
            # Fix this weight, and balance the others among themselves.
            weights, start = solved[min(solved, key=lambda known: abs(known - odds))]
            rest = special.expit(-odds) * weights / (weights @ free)
            weights = len(weights) * np.where(free, rest, special.expit(odds))
            fit = balance(sample, weights, free, divisors, REFIT_LIMITS, start)
            weights = fit.factor_weights
            solved[odds] = weights, fit.point
            chart = sample.product.chart(fit.point)
            model = QuadraticModel(sample, replace(request, factor_weights=weights), chart)
            jacobian = Jacobian(sample, model, strict=False)
            # Take out of this factor's share what balancing the others explains.
            basis = contrasts(free)
            slopes = jacobian.profiled @ moves(weights, free)
            contrast = ~free - slopes[j] @ np.linalg.pinv(basis.T @ slopes) @ basis.T
            gap = model.slopes.shares[j] - model.slopes.mass / len(weights)

            by_scales = None if self.on_scales is None else _shares_by_scales(sample, model)

            def terms(chunk: Chunk) -> Array:
                moved = self._through_scales(by_scales, chunk)
                return contrast[None] @ (jacobian.imbalance(*jacobian.direct(chunk)) + moved) - gap

            return gap, terms

        return score


@functools.lru_cache(maxsize=32)
def _helmert(size: int) -> Array:
    return helmert(size).T if size > 1 else np.zeros((size, 0))


def contrasts(free: Array) -> Array:
    """Return an orthonormal basis, shape=[K, F - 1], of contrasts of the free factors."""
    basis = _helmert(int(free.sum()))
    full = np.zeros((len(free), basis.shape[1]))
    full[free] = basis
    return full


def moves(weights: Array, free: Array) -> Array:
    """Return the changes of θ, shape=[K, F - 1], that keep the free weights' sum."""
    basis = contrasts(free)
    return basis - np.outer(free, weights @ basis / (weights @ free or 1))


def shifted(weights: Array, change: Array, free: Array) -> Array:
    """Add `change` to θ, keeping the sum of the free weights."""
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
    """Equalise the shares of the `free` factors, starting from `weights`.

    Where no root exists the fit says why, and keeps the starting weights or the
    weights at which the shares jump.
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
        if not (basis.size and model.slopes.mass):
            return _fit(solution, n_iter, 0.0)
        shares = mean_shares(solution)
        gap = basis.T @ shares
        if gap @ direction > 0:
            radius = min(radius, float(np.abs(direction).max()) / 2)
            streak = 0
        elif streak >= _STREAK:
            radius = min(2 * radius, _LONGEST_RADIUS)
        newton = _newton_by_products if len(weights) > _MANY_FACTORS else _newton
        steps = moves(weights, free)
        direction, move = newton(model, basis, steps, gap, radius)
        length = float(np.abs(direction).max())
        error = float(np.abs(gap).max())
        streak = streak + 1 if length >= AT_RADIUS * radius else 0
        settled = error <= _EQUAL_SHARES or max(error, length) <= limits.tol
        if inner is fine and (settled or radius < limits.tol / 4):
            if not search and has_local_minima(sample.product):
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
        if np.ptp(np.log(weights / origin)) > np.log(_REACH):
            solution = median(sample, origin, limits, divisors=divisors)
            order = [sample.product.names[j] for j in np.argsort(shares) if free[j]]
            error = float(np.abs(basis.T @ mean_shares(solution)).max())
            text = _NO_ROOT.format(order[-1], order[0], _REACH)
            return _fit(solution, n_iter, error, (NO_BALANCE, text))
        start = predicted(model, solution.last_step + move, solution.point)
        # Rough solves stay on their branch; a root is then checked by a search.
        search = search and inner is fine
    error = max(error, length)
    return _fit(solution, n_iter, error, (_UNSOLVED, f"residual {error:.1e}. Raise max_iter."))


def _newton(
    model: QuadraticModel, basis: Array, steps: Array, gap: Array, radius: float
) -> tuple[Array, Array]:
    """Return the step in contrasts of θ, and the move of the median that it causes."""
    response = weight_response(model)
    jacobian = basis.T @ model.slopes.profiled(response) @ steps / model.slopes.mass
    direction = newton_direction(gap, jacobian, radius)
    return direction, response @ steps @ direction


def _newton_by_products(
    model: QuadraticModel, basis: Array, steps: Array, gap: Array, radius: float
) -> tuple[Array, Array]:
    """Do as `_newton` does in time K², where that takes K³."""
    slopes = model.slopes

    def apply(direction: Array) -> Array:
        change = steps @ direction
        moved = slopes.shares_by_point @ weight_response(model, change[:, None])[:, 0]
        held = slopes.shares * change - slopes.share_products @ change
        return basis.T @ (held + moved) / slopes.mass

    step = least_residual(apply, -gap, _STEP_RTOL)[0]
    if not step @ gap < 0:
        # The slope is not positive. Go as if each share were proportional to its weight.
        step = -len(basis) * gap
    direction = _within(step, radius)
    return direction, weight_response(model, steps @ direction[:, None])[:, 0]


def _within(step: Array, radius: float) -> Array:
    return step * min(1, radius / (np.abs(step).max() or 1))


def newton_direction(gap: Array, jacobian: Array, radius: float) -> Array:
    """Return Newton's step, or the longest allowed one where the slope is not positive."""
    lowest = jacobian[0, 0] if len(gap) == 1 else np.linalg.eigvals(jacobian).real.min()
    if lowest < _FLAT:
        lift = _FLAT - lowest + np.abs(gap).max() / (2 * radius)
        jacobian = jacobian + lift * np.eye(len(gap))
    return _within(-np.linalg.solve(jacobian, gap), radius)


def _fit(
    solution: LocalMinimum, n_iter: int, error: float, failure: tuple[str, str] | None = None
) -> MedianFit:
    """Return the fit. A failure is its reason in a few words, and the explanation."""
    fit = MedianFit.of(solution)
    fit.n_iter, fit.residual = n_iter, max(fit.residual, error)
    fit.learnt = {"shares_": mean_shares(solution)}
    if failure is not None:
        fit.failure = failure[0]
        fit.notes.append(Note(ConvergenceWarning, ": ".join(failure)))
    return fit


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
