"""Tests and intervals for a median regression, from the directions of its residuals.

To test some coefficients, fit the others, and take the rows' scores for the tested ones, less what
the others would absorb of them. On one column that is the regression rank score test (Gutenbrunner,
Jurečková, Koenker and Portnoy, 1993). The limits of a linear function aᵀθ invert the same test, by
the search of `inference.inversion`: its candidates minimise the objective less a multiple of aᵀθ.

The score test is blind in two cases:

- If the true curve goes round a circle, the residuals of a fit without the covariate point in all
  directions, and their scores sum to about 0. So a covariate is then also tested by how much nearer
  it brings the curve to the rows, and each of the two tests gets half of the level.
- The signs of m clusters give no p-value below 2^(1 − m). Once the score test has reached that
  floor, a Wald test may lower the p-value further. At any level above the floor it has no say.
"""

from __future__ import annotations

import functools
import math
from dataclasses import replace

import numpy as np
from scipy import linalg, special

from geomstats_prodmed._arrays import EPS, TINY, Array
from geomstats_prodmed.factors.frames import OutsideError
from geomstats_prodmed.inference.dependence import Dependence
from geomstats_prodmed.inference.equations.median import FAR_WEIGHT
from geomstats_prodmed.inference.inversion import farthest_accepted, pvalue_at
from geomstats_prodmed.inference.score import rise_pvalue_of
from geomstats_prodmed.inference.uncertainty import student
from geomstats_prodmed.regression.profile import (
    ON_CURVE,
    UNSMOOTHED,
    Tilts,
    effective_sums,
    kernel_hessian,
    typical_size,
)
from geomstats_prodmed.regression.solver.curve import Curve, Regression, is_linear
from geomstats_prodmed.regression.solver.norms import Solution, lengths, solve_definite
from geomstats_prodmed.regression.solver.starts import start_of
from geomstats_prodmed.solver.newton import Limits
from geomstats_prodmed.solver.ties import has_copies

#: The solver's tolerance for fits that only place a confidence limit or give a test's scores, and
#: so need few digits.
ROUGH_LIMITS = Limits(tol=1e-4)

#: From this many rows on, the residuals' norms are smoothed to √(|r|² + ε²) with an ε of about one
#: standard error of the fit. That hardly moves a confidence limit, and saves most of the Newton
#: steps.
_MANY_ROWS = 10_000

#: A slope or a margin of error counts as 0 if it is at most this many rounding errors.
_AS_ZERO = 10

#: The relative error of a slope's gradient, which comes from two nested central differences.
_GRADIENT_ERROR = EPS ** (1 / 3)

#: A row that lies exactly on the curve fitted under the null hypothesis has no residual direction,
#: and so no score. To give it one, the tested slopes are moved from 0 to this share of their
#: estimates.
_NUDGE = 1e-4

#: A fit is exact to about this share of the residuals' typical length, so a smaller estimated
#: effect counts as 0.
_NEGLIGIBLE = 1e-7

#: Margins of error come from the linearised regression, and are then multiplied by a correction for
#: the manifold's curvature. That correction is never less than this.
_LEAST_STRETCH = 0.5

#: Inference is refused if most residuals lie within this angle, in radians, of one line. The slopes
#: across that line then rest on a few rows.
_COLLINEAR_ANGLE = 0.02

#: Residuals within this many rounding errors of one line lie exactly on it, as they do if the
#: response's other columns are constant. Unlike nearly collinear residuals, these do no harm, and
#: are not refused.
_ROUNDINGS = 1e6

#: A curve *winds* if it goes this share of the way from its intercept to the cut locus. The score
#: test may then miss an effect, and the objective may have other minima that are as low.
_WINDING_SHARE = 0.4

#: Where a Wald test supports the score test, it gets only this share of the significance level,
#: since its standard error rests on few clusters.
_SUPPORT_SHARE = 0.02

#: A p-value counts as the least that signs can give if it exceeds that by at most this share. The
#: search for a limit cannot tell levels apart that are closer.
_ABOVE_FLOOR = 0.1

#: To find the Wald standard error of a linear function aᵀθ of the coefficients, the regression is
#: refitted with t · aᵀθ subtracted from its objective, and the change of aᵀθ is measured. The
#: multiplier t is this many standard deviations of the score for aᵀθ.
_SUPPORT_ERRORS = 2.0

#: The Wald standard error of a linear function aᵀθ of the coefficients comes from a refit with
#: t · aᵀθ subtracted from the objective. If t exceeds the largest possible score for aᵀθ, that
#: refit has no minimum. So t is capped at this share of that score, or higher if few rows bear on
#: aᵀθ, and the change of aᵀθ is extrapolated linearly.
_MOST_SUPPORT_TILT = 0.4


class RankScores:
    """Tests and confidence limits for a fitted regression, from its linearisation.

    Parameters
    ----------
    problem : Regression
    curve : Curve
        The fitted curve.

    Attributes
    ----------
    linear : SumOfNorms
        The problem, linearised at the curve.
    radii : array, shape=[n]
        The lengths of the residuals.
    size : float
        The typical length of a residual.
    share : float
        The smoothing of the norms, over `size`.
    """

    def __init__(self, problem: Regression, curve: Curve) -> None:
        self.problem = problem
        self.curve = curve
        self.linear = problem.linearised(curve)
        self.radii = lengths(self.linear.residuals)
        self.size = typical_size(self.linear)
        n = len(self.radii)
        # The residuals' norms are smoothed to √(|r|² + ε²), with ε = share · size. In small samples
        # ε is about the gap between sorted residuals, so that confidence limits interpolate between
        # order statistics.
        self.share = 1 / n if n < _MANY_ROWS else n**-0.5

    @functools.cached_property
    def found(self) -> Solution:
        """The smoothed linear problem's solution. It gives a direction even to residuals of 0."""
        return self.linear.minimise(self.share * self.size, self.share)

    @property
    def directions(self) -> list[Array]:
        """Each factor's part of the residuals' directions, shape=[width, n]."""
        return self.linear.by_block(self.found.directions)

    @functools.cached_property
    def scores(self) -> Array:
        """The rows' terms of the estimating equations, shape=[n_variables, n]."""
        return self.linear.adjoint(self.found.directions)

    @functools.cached_property
    def hessian(self) -> Array:
        """The objective's Hessian, smoothed."""
        return kernel_hessian(self.linear, self.size)

    @functools.cached_property
    def has_copies(self) -> bool:
        """Whether rows repeat a point, so that a curve can pass through many of them at once."""
        return has_copies(self.problem.parts)

    @functools.cached_property
    def is_exact(self) -> Array:
        """Flags for the factors in which the curve passes through every row, shape=[K]."""
        blocks = self.linear.by_block(self.linear.residuals)
        largest = np.array([lengths(residuals).max() for residuals in blocks])
        extents = self.problem.product.norms((self.problem.design @ self.curve.slopes).T)
        extents = np.sqrt(self.problem.factor_weights) * extents.max(axis=1)
        return largest <= _AS_ZERO * self.linear.rounding + ON_CURVE * EPS * extents

    @property
    def is_nearly_collinear(self) -> bool:
        """Whether the residuals lie nearly on one line, because one coordinate is far the largest.

        The slopes in the other coordinates are then determined by a few rows alone.
        """
        units = self.linear.residuals / np.maximum(self.radii, TINY)
        # The direction of a residual that is nearly 0 is arbitrary, so such rows get little weight.
        weights = self.linear.weights * np.minimum(self.radii / (self.size + TINY), 1) ** 2
        axis = np.linalg.eigh((units * weights) @ units.T)[1][:, -1]
        across = lengths(units - np.outer(axis, axis @ units))
        noise = _ROUNDINGS * self.linear.rounding.min() + self.linear.rounding.sum()
        resolved = np.median(across * self.radii) > noise
        return bool(resolved and np.median(across) < _COLLINEAR_ANGLE)

    def _where_uncertain(self, gradients: Array) -> Array:
        """Zero the gradients' entries for each factor in which the curve fits every row.

        The coefficients of such a factor have no sampling error. `gradients` are those of linear
        functions of the coefficients, shape=[..., n_variables].
        """
        return gradients * ~self.is_exact[self.linear.owners]

    def influence(self, gradients: Array) -> Array:
        """Return each row's influence on linear functions, shape=[m, n_variables] to [m, n]."""
        return solve_definite(self.hessian, self._where_uncertain(gradients).T).T @ self.scores

    def relative_errors(self, gradients: Array) -> Array:
        """Return linear functions' standard errors up to a common factor, shape=[m]."""
        directions = solve_definite(self.hessian, gradients.T)
        middle = self.linear.gram(self.linear.weights**2)
        return np.sqrt(np.einsum("pm,pm->m", directions, middle @ directions))

    def noise(self, gradient: Array, estimate: float = 0.0) -> float:
        """Return how far rounding alone can move a linear function of the coefficients.

        If the function's `estimate` is given, the result is for a move from there to 0.
        """
        rounding = self.linear.rounding + UNSMOOTHED * self.size * self.has_copies
        of_coefficients = np.abs(gradient) @ rounding[self.linear.owners]
        return float(_AS_ZERO * (of_coefficients + _GRADIENT_ERROR * abs(estimate)))

    def winds(self, moves: Array | None = None) -> Array:
        """Flag the compact factors, such as circles, that the curve goes far round, shape=[K].

        `moves`, shape=[n, dim], lead from the intercept to the fitted points. By default they are
        those of all covariates together.
        """
        product = self.problem.product
        if moves is None:
            moves = self.problem.design @ self.curve.slopes
        return product.norms(moves.T).max(axis=1) > _WINDING_SHARE * self._injectivity_radii

    @functools.cached_property
    def is_scattered(self) -> Array:
        """Flags for the compact factors in which many rows lie far from the curve, shape=[K]."""
        blocks = self.linear.by_block(self.linear.residuals)
        distances = np.array([*map(lengths, blocks)])
        half_way = np.sqrt(self.problem.factor_weights) * self._injectivity_radii / 2
        return (distances > half_way[:, None]) @ self.linear.weights > FAR_WEIGHT

    @property
    def _injectivity_radii(self) -> Array:
        """Each factor's distance to the cut locus, which is infinite if it has none, shape=[K]."""
        adapters = self.problem.product.adapters
        return np.array([adapter.injectivity_radius or np.inf for adapter in adapters])

    # Confidence limits.

    def margins(
        self,
        dependence: Dependence,
        gradient: Array,
        level: float,
        rank: int = 1,
        weight_influence: Array | None = None,
    ) -> Array:
        """Return how far below and above the estimate a linear function may lie.

        Parameters
        ----------
        dependence : Dependence
        gradient : array, shape=[n_variables]
        level : float
        rank : int, default=1
            By Scheffé's rule, the limits hold for all functions in a space of this dimension.
        weight_influence : array, shape=[K, n], optional
            Each row's influence on the log factor weights, if those were estimated.

        Returns
        -------
        margins : array, shape=[2]
            Infinite where the test rejects nothing.
        """
        gradient = self._where_uncertain(gradient)
        scale = np.abs(gradient).max()
        if not (scale and self.size):
            return np.zeros(2)
        gradient = gradient / scale
        variance, df = self._score_variance(dependence, gradient)
        if not variance:
            return np.zeros(2)
        if rank > 1:
            critical = math.sqrt(rank * special.fdtri(rank, df, level))
            level = 1 - 2 * special.stdtr(df, -critical)

        def score_margin(tilts: Tilts, level: float) -> float:
            first_tilt = student(df, level) * math.sqrt(variance)
            end = farthest_accepted(tilts, first_tilt, level, tilts.steepest)
            if end is None:
                return math.inf
            solution = tilts.unsmoothed(*end) if self.has_copies else end[1]
            return self._move_to(solution, tilts.gradient)

        margins = np.empty(2)
        for k, signed in enumerate([-gradient, gradient]):
            tilts = Tilts(self.linear, self.share, dependence, signed, weight_influence)
            margins[k] = score_margin(tilts, level)
            sign_floor = _sign_floor(dependence, tilts.effective)
            if sign_floor > 1 - level:
                error, _ = self._error(dependence, signed)
                wald_margin = student(df, 1 - _SUPPORT_SHARE * (1 - level)) * error
                margins[k] = min(margins[k], max(wald_margin, score_margin(tilts, 1 - sign_floor)))
        return scale * margins

    def _loadings(self, gradient: Array) -> Array:
        """Return the change of each row's fitted value when aᵀθ grows by 1, shape=[width, n].

        θ are the coefficients, and a is `gradient`. θ moves in the direction that raises the
        objective least. `width` counts a residual's coordinates.
        """
        direction = solve_definite(self.hessian, gradient)
        return self.linear.apply(direction / (gradient @ direction))

    def _score_variance(self, dependence: Dependence, gradient: Array) -> tuple[float, float]:
        """Return the variance of the score for aᵀθ at the fit, and its degrees of freedom.

        θ are the coefficients, and a is `gradient`. `dependence` says which rows are independent,
        such as those of different clusters.
        """
        variance, df = dependence.projected(self._loadings(gradient), self.found.directions)
        spare = len(self.radii) - self.problem.design.shape[1] - 1
        return variance, min(df, spare)

    def _move_to(self, solution: Solution, gradient: Array) -> float:
        """Return how far aᵀθ in the refit `solution` lies above its original estimate.

        θ are the coefficients, and a is `gradient`. The refit minimises the linearised objective
        less a multiple of aᵀθ. On curved factors, the result is corrected for the curvature that
        the linearisation ignores.
        """
        linear = self.linear
        problem = self.problem
        n = len(self.radii)
        # With many rows, the residuals' norms are smoothed so much that the smoothed objective's
        # minimum differs from the estimate. The change of the coefficients is then measured from
        # that minimum.
        is_widely_smoothed = n >= _MANY_ROWS and not self.has_copies
        start = self.found.step if is_widely_smoothed else 0.0
        move = max(float(gradient @ (solution.step - start)), 0.0)
        if all(map(is_linear, problem.product.adapters)):
            return move
        # Correct for the manifold's curvature: multiply the function's change by the ratio of the
        # linearised objective's increase to the true objective's increase.
        try:
            radii = problem.radii(self.curve.moved(problem.unpacked(solution.step)))
        except OutsideError:
            return move
        rise = float(linear.weights @ (radii - self.radii))
        predicted = linear.rise(linear.residuals, solution.residuals - linear.residuals)
        if not (predicted > self.share * self.size / n and rise < math.inf):
            return move
        return move * max(predicted / rise, _LEAST_STRETCH) if rise > 0 else math.inf

    # Tests.

    def pvalue_of_zero(
        self,
        dependence: Dependence,
        gradient: Array,
        estimate: float,
        weight_influence: Array | None = None,
        floor: float = 0.0,
    ) -> float:
        """Test that a linear function is 0, by the test that `margins` inverts.

        `estimate` is the function's value at the fit, and `floor` is as in `pvalue_at`.
        """
        distance = abs(estimate) - self.noise(gradient, estimate)
        if distance <= 0:
            return 1.0
        towards_zero = -np.sign(estimate) * self._where_uncertain(gradient) / distance
        if not (towards_zero.any() and self.size):
            return 0.0
        variance, df = self._score_variance(dependence, towards_zero)
        if not variance:
            return 0.0
        tilts = Tilts(self.linear, self.share, dependence, towards_zero, weight_influence)

        def share_covered(end: tuple[float, Solution]) -> float:
            """Return the share of the way from the estimate to 0 that a tilted fit has come."""
            solution = tilts.unsmoothed(*end) if self.has_copies else end[1]
            return self._move_to(solution, towards_zero)

        # The p-value comes from a search over t, in which t times the tested function is subtracted
        # from the objective. The search starts at the t that would bring the function to 0 if the
        # objective were quadratic. P-values below `floor` need not be exact, so that start is
        # capped at a t whose p-value is about `floor` / 10.
        first_tilt = 1 / (towards_zero @ solve_definite(self.hessian, towards_zero))
        if floor:
            first_tilt = min(first_tilt, student(df, 1 - floor / 10) * math.sqrt(variance))
        pvalue = pvalue_at(tilts, share_covered, first_tilt, tilts.steepest, floor)
        if pvalue < _sign_floor(dependence, tilts.effective):
            error, _ = self._error(dependence, towards_zero)
            support = 2 * special.stdtr(df, -1 / max(error, TINY))
            pvalue = min(pvalue, support / _SUPPORT_SHARE)
        return float(min(pvalue, 1.0))

    def pvalue(
        self, dependence: Dependence, problem: Regression, design: Array, terms: Array
    ) -> float:
        """Test that the columns `terms` of the centred `design` have no effect.

        The other columns are fitted to the rows of `problem`. Those are the rows of the fit, with
        any revolutions added back that the fit had subtracted for the tested columns.
        """
        product = problem.product
        others = np.delete(design, terms, axis=1)
        n_kept = others.shape[1]
        both = np.hstack([others, design[:, terms]])
        # The tested columns come last and the whitening is triangular, so the first whitened
        # columns span the untested ones, and serve as the null model's design.
        triangle = np.linalg.qr(both * np.sqrt(problem.weights)[:, None], mode="r")
        white = both @ np.linalg.inv(triangle)
        full = replace(problem, design=white)
        null = replace(problem, design=white[:, :n_kept])
        starts = [start_of(null.factor(j), np.eye(n_kept)) for j in range(product.n_factors)]
        null_curve = null.descend(Curve.joined(product, starts), ROUGH_LIMITS).curve

        tested = white[:, n_kept:]
        effective = effective_sums(dependence, lengths(tested.T))
        pvalue = self._score_pvalue(dependence, effective, full, null, null_curve)
        if pvalue < _sign_floor(dependence, effective):
            pvalue = min(pvalue, self._wald_pvalue(dependence, design, terms) / _SUPPORT_SHARE)
        if (
            self.winds(tested @ self._slopes_on(tested)).any()
            or full.parts is not self.problem.parts
        ):
            rises = null.radii(null_curve) - self.radii
            lookup = dependence.sample.in_memory().lookup
            nearer = rise_pvalue_of(dependence, lookup(rises[None]), len(terms) * product.dim)
            pvalue = min(2 * pvalue, 2 * nearer, 1.0)
        return pvalue

    def _slopes_on(self, columns: Array) -> Array:
        """Return the fitted curve's slopes on some white columns of a design, shape=[m, dim]."""
        moves = self.problem.design @ self.curve.slopes
        return (columns.T * self.problem.weights) @ moves

    def _score_pvalue(
        self,
        dependence: Dependence,
        effective: float,
        full: Regression,
        null: Regression,
        null_curve: Curve,
    ) -> float:
        """Return the score test's p-value for no effect of the last columns of a design.

        `full` is the regression with those columns, and `null_curve` was fitted to `null`, the one
        without them. Both designs are white. `effective` is the number of independent sums that
        bear on the tested columns.
        """
        product = full.product
        tested = full.design[:, null.design.shape[1] :]
        n_tested = tested.shape[1]
        lookup = dependence.sample.in_memory().lookup
        owners = product.owners.repeat(n_tested)

        def pvalue_with(tested_slopes: Array) -> float:
            scores = _tested_scores(full, null, null_curve, tested_slopes)
            return dependence.pvalue(lookup(scores), owners, effective)

        pvalue = pvalue_with(np.zeros((n_tested, product.dim)))
        if not self.has_copies:
            return pvalue
        # Tied rows that lie on the curve fitted under the null hypothesis have no residual
        # direction. So the test is repeated with that curve moved slightly towards the full fit,
        # which gives them the directions most favourable to the null hypothesis. The larger p-value
        # is taken.
        estimate = self._slopes_on(tested)
        effect = np.sqrt(full.factor_weights) @ product.norms(estimate.T).max(axis=1)
        # If the tested slopes are negligible, there is no effect, and the p-value is 1. The
        # exception is a circular response that goes round with a tested periodic covariate. The
        # slopes do not show those revolutions, since the fit subtracted them from the response.
        # They were added back for this test.
        if effect <= _NEGLIGIBLE * self.size and full.parts is self.problem.parts:
            return 1.0
        estimate = self.curve.chart.transport(estimate, null_curve.chart)
        return max(pvalue, pvalue_with(_NUDGE * estimate))

    def _wald_pvalue(self, dependence: Dependence, design: Array, terms: Array) -> float:
        """Return the Wald test's p-value for no effect of the design's columns `terms`.

        Only one linear combination of their slopes is tested: the one in the direction of the
        estimated slopes. Scheffé's F law allows for choosing it from the data. `dependence` says
        which rows are independent, such as those of different clusters.
        """
        problem = self.problem
        roots = np.sqrt(problem.factor_weights)[problem.product.owners]
        standardised = design / design.std(axis=0)
        to_terms = np.linalg.lstsq(standardised, problem.design, rcond=None)[0][terms]
        slopes = to_terms @ self.curve.slopes * roots
        gradient = problem.packed(np.vstack([np.zeros(slopes.shape[1]), to_terms.T @ slopes]))
        error, df = self._error(dependence, -gradient)
        if not error > 0:
            return 1.0
        statistic = ((slopes**2).sum() / error) ** 2 / slopes.size
        return float(special.fdtrc(slopes.size, df, statistic))

    def _error(self, dependence: Dependence, gradient: Array) -> tuple[float, float]:
        """Return the Wald test's upper standard error of aᵀθ, and its degrees of freedom.

        θ are the coefficients, and a is `gradient`. The error comes from how far the fit moves when
        a multiple of aᵀθ is subtracted from the objective. For the error below the estimate, negate
        `gradient`. `dependence` says which rows are independent, such as those of different
        clusters.
        """
        gradient = self._where_uncertain(gradient)
        scale = np.abs(gradient).max()
        if not (scale and self.size):
            return 0.0, 1
        gradient = gradient / scale
        variance, df = self._score_variance(dependence, gradient)
        if not variance:
            return 0.0, 1
        sizes = self.linear.weights * lengths(self._loadings(gradient))
        steepest = max(_MOST_SUPPORT_TILT * sizes.sum(), _SUPPORT_ERRORS * np.linalg.norm(sizes))
        tilt = min(_SUPPORT_ERRORS * math.sqrt(variance), steepest)
        smoothing = self.size / math.sqrt(len(sizes))
        found = self.linear.minimise(smoothing, self.share, tilt * gradient)
        move = self._move_to(found, gradient) if found.converged else math.inf
        return scale * move * math.sqrt(variance) / tilt, df


class MarginalScores(RankScores):
    """Inference for `alpha="marginal"`, under which each factor has a regression of its own.

    The variables are those of the joint problem, so that both have the same interface.
    """

    def __init__(self, problem: Regression, curve: Curve) -> None:
        super().__init__(problem, curve)
        self.roots = np.sqrt(problem.factor_weights)
        factors = range(problem.product.n_factors)
        self.parts = [RankScores(problem.factor(j), curve.factor(j)) for j in factors]

    @property
    def directions(self) -> list[Array]:
        return [self.problem.scattered(j, part.directions[0]) for j, part in enumerate(self.parts)]

    @functools.cached_property
    def scores(self) -> Array:
        scores = [self.problem.scattered(j, part.scores) for j, part in enumerate(self.parts)]
        return np.vstack(scores)

    @functools.cached_property
    def hessian(self) -> Array:
        shares = [self.problem.weights[rows].sum() for rows in self.problem.having] / self.roots
        blocks = [share * part.hessian for share, part in zip(shares, self.parts, strict=True)]
        return linalg.block_diag(*blocks)

    @functools.cached_property
    def has_copies(self) -> bool:
        return any(part.has_copies for part in self.parts)

    @property
    def is_nearly_collinear(self) -> bool:
        return any(part.is_nearly_collinear for part in self.parts)

    def _by_factor(
        self, dependence: Dependence, gradient: Array
    ) -> list[tuple[RankScores, Dependence, Array]]:
        """Split a linear function of the coefficients among the factors that it depends on.

        For each such factor, return the `RankScores` of its own regression, the dependence among
        its rows, and its part of `gradient`.
        """
        return [
            (
                self.parts[j],
                dependence.on(dependence.sample.factor(j)),
                self.roots[j] * gradient[self.linear.variables[j]],
            )
            for j in np.unique(self.linear.owners[gradient != 0])
        ]

    def margins(
        self,
        dependence: Dependence,
        gradient: Array,
        level: float,
        rank: int = 1,
        weight_influence: Array | None = None,
    ) -> Array:
        margins = np.zeros(2)
        for part, own_dependence, own_gradient in self._by_factor(dependence, gradient):
            margins += part.margins(own_dependence, own_gradient, level, rank)
        return margins

    def pvalue_of_zero(
        self,
        dependence: Dependence,
        gradient: Array,
        estimate: float,
        weight_influence: Array | None = None,
        floor: float = 0.0,
    ) -> float:
        # Each factor has its own regression, and a slope depends on at most one of them. That
        # regression's p-value is returned. A slope that depends on none has no sampling error, so
        # its p-value is 1 if it is 0, and otherwise 0.
        for part, own_dependence, own_gradient in self._by_factor(dependence, gradient):
            return part.pvalue_of_zero(own_dependence, own_gradient, estimate, floor=floor)
        return float(not estimate)

    def _error(self, dependence: Dependence, gradient: Array) -> tuple[float, float]:
        """Return the upper Wald standard error of a linear function, and its degrees of freedom.

        `gradient` is the function's gradient in the coefficients. The errors are summed over the
        factors' separate regressions, and the least of their degrees of freedom is taken.
        `dependence` says which rows are independent, such as those of different clusters.
        """
        # The function spans several factors only when a covariate is tested on all factors at once.
        # The sum of the factors' standard errors is an upper bound on the function's own, whatever
        # their correlation.
        error = 0.0
        df = float(len(self.radii))
        for part, own_dependence, own_gradient in self._by_factor(dependence, gradient):
            own_error, own_df = part._error(own_dependence, own_gradient)
            error += own_error
            df = min(df, own_df)
        return error, df


def _sign_floor(dependence: Dependence, effective: float) -> float:
    """Return a level just above the least p-value that the signs of some clusters can give.

    `effective` is the number of clusters, or blocks of a series, that bear on the test. The result
    is 0 for independent rows, whose score test stands alone.
    """
    if dependence.count == dependence.sample.n:
        return 0.0
    return min(2 ** (1 - effective), 0.5) * (1 + _ABOVE_FLOOR)


def _tested_scores(full: Regression, null: Regression, curve: Curve, tested_slopes: Array) -> Array:
    """Return the rows' scores for the tested covariates, shape=[n_tested · dim, n].

    The tested covariates are the last ones of the regression `full`. `curve` was fitted to `null`,
    the same regression without them. The scores are taken where those covariates have the slopes
    `tested_slopes`, shape=[n_tested, dim]. These are 0, or tiny to give a residual direction to
    rows that lie on the curve.
    """
    product = full.product
    if full.separate:
        by_factor = [
            _tested_scores(full.factor(j), null.factor(j), curve.factor(j), tested_slopes[:, block])
            for j, block in enumerate(product.blocks)
        ]
        return np.vstack([full.scattered(j, own) for j, own in enumerate(by_factor)])

    fitted = RankScores(null, curve)
    linear = full.linearised(Curve(curve.chart, np.vstack([curve.slopes, 0 * tested_slopes])))
    n_kept = 1 + null.design.shape[1]
    roots = np.sqrt(full.factor_weights)[product.owners]
    solution = fitted.found
    if tested_slopes.any():
        step = full.packed(np.vstack([np.zeros((n_kept, product.dim)), tested_slopes * roots]))
        nudged = replace(fitted.linear, residuals=fitted.linear.residuals - linear.apply(step))
        solution = nudged.minimise(fitted.share * fitted.size, UNSMOOTHED / _NUDGE)

    is_tested_row = np.arange(n_kept + len(tested_slopes)) >= n_kept
    tested = full.packed(np.outer(is_tested_row, np.ones(product.dim))) > 0
    hessian = kernel_hessian(linear, fitted.size)
    # These are efficient scores: from each tested score, subtract the part that refitting the
    # untested coefficients would absorb.
    directions = np.eye(len(tested))[:, tested]
    directions[~tested] = -solve_definite(hessian[~tested][:, ~tested], hessian[~tested][:, tested])
    scores = directions.T @ linear.adjoint(solution.directions)
    # If the curve of the null hypothesis fits a factor exactly, its residuals there are rounding
    # errors with arbitrary directions. So that factor's scores are set to 0.
    return scores * ~fitted.is_exact[linear.owners[tested], None]
