"""Tests and intervals for a median regression, from the directions of its residuals.

On one column these are the regression rank score test (Gutenbrunner, Jurečková, Koenker and
Portnoy, 1993) and its inversion. An interval for aᵀθ ends where the score along a is at its
critical value. That point minimises the *tilted* objective, from which a multiple of aᵀθ is taken.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg, special

from geomstats_prodmed._arrays import TINY, Array
from geomstats_prodmed.factors.frames import OutsideError
from geomstats_prodmed.inference.dependence import Dependence, FewSums
from geomstats_prodmed.regression.solver.curve import Curve, Regression, is_linear
from geomstats_prodmed.regression.solver.fit import start_of
from geomstats_prodmed.regression.solver.norms import Solution, SumOfNorms, lengths, solve_definite
from geomstats_prodmed.solver.newton import Limits

#: Fits that only place a limit or give a score need few digits.
ROUGH_LIMITS = Limits(tol=1e-4)
#: The Jacobian is smoothed over this multiple of the residuals' size, times n^(-1/5).
_BANDWIDTH = 0.8
#: From this many rows on, residuals are smoothed over about a standard error. That hardly moves a
#: limit, and saves most of Newton's steps.
_MANY_ROWS = 10_000
#: A residual within this many roundings is 0.
_ON_CURVE = 1000
#: A fit leaves a slope or a margin that is 0 within so many roundings of it.
_AS_ZERO = 10
#: Curvature is never taken to shorten a margin of error to less than this share.
_LEAST_STRETCH = 0.5
#: One coordinate outweighs the others if most residuals lie within this angle of its axis...
_OUTWEIGHED = 0.02
#: ... unless they leave the axis by no more than this many roundings, as constant columns do.
_ROUNDINGS = 1e6
#: The objective is tilted by at most this share of the largest possible score.
_FOLLOWED = 0.4
#: Scores can cancel once a curve goes this share of the way to the cut locus.
_WINDING = 0.4
#: Where scores may cancel, or few clusters cap them, a Wald test counts at this share of the level.
_WALD_SHARE = 0.02
#: That test's standard error comes from the interval at this normal quantile.
_TWO_SIGMA = 2.0


class RankScores:
    """A fitted regression, linearised.

    Attributes
    ----------
    linear : SumOfNorms
    size : float
        The typical length of a residual.
    """

    def __init__(self, problem: Regression, curve: Curve) -> None:
        self.problem, self.curve, self.linear = problem, curve, problem.linearised(curve)
        self.radii = lengths(self.linear.residuals)
        # Most rows may lie on the curve, as the zeros of a rain gauge do.
        away = self.radii > _ON_CURVE * self.linear.rounding.sum()
        counted = self.radii[away] if 0 < away.mean() <= 0.5 else self.radii
        self.size = float(np.median(counted)) or float(self.radii.mean())
        n = len(self.radii)
        #: The smoothing, over `size`. About one spacing interpolates between order statistics.
        self.share = 1 / n if n < _MANY_ROWS else n**-0.5

    @functools.cached_property
    def found(self) -> Solution:
        """The linear problem's own solution, whose residuals have a direction on the curve too."""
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

    @property
    def is_outweighed(self) -> bool:
        """Whether one coordinate so outweighs the others that a few rows alone fix those."""
        units = self.linear.residuals / np.maximum(self.radii, TINY)
        # The rows that the curve passes through point anywhere.
        weights = self.linear.weights * np.minimum(self.radii / (self.size + TINY), 1) ** 2
        axis = np.linalg.eigh((units * weights) @ units.T)[1][:, -1]
        across = lengths(units - np.outer(axis, axis @ units))
        noise = _ROUNDINGS * self.linear.rounding.min() + self.linear.rounding.sum()
        resolved = np.median(across * self.radii) > noise
        return bool(resolved and np.median(across) < _OUTWEIGHED)

    def influence(self, gradients: Array) -> Array:
        """Return each row's influence on linear functions, shape=[m, n_variables] to [m, n]."""
        return solve_definite(self.hessian, gradients.T).T @ self.scores

    def relative_errors(self, gradients: Array) -> Array:
        """Return what the standard errors of linear functions are proportional to, shape=[m]."""
        directions = solve_definite(self.hessian, gradients.T)
        middle = self.linear.gram(self.linear.weights**2)
        return np.sqrt(np.einsum("pm,pm->m", directions, middle @ directions))

    def noise(self, gradient: Array) -> float:
        """Return how far rounding alone can move a linear function of the coefficients."""
        return float(_AS_ZERO * np.abs(gradient) @ self.linear.rounding[self.linear.owners])

    def margins(
        self, dependence: Dependence, gradient: Array, level: float, rank: int = 1
    ) -> Array:
        """Return how far below and above the estimate a linear function may lie.

        With a `rank` above 1, the limits hold for all functions in a space of that dimension.
        """
        errors, df = self._errors(dependence, gradient, math.sqrt(special.chdtri(rank, 1 - level)))
        return math.sqrt(rank * special.fdtri(rank, df, level)) * errors

    def _errors(
        self, dependence: Dependence, gradient: Array, normal: float, signs: Sequence[int] = (-1, 1)
    ) -> tuple[Array, float]:
        """Return one-sided standard errors, as seen at a normal quantile, and their df."""
        linear, weights = self.linear, self.linear.weights
        if not (gradient.any() and self.size):
            return np.zeros(len(signs)), 1
        gradient, scale = gradient / np.abs(gradient).max(), np.abs(gradient).max()
        direction = solve_definite(self.hessian, gradient)
        loadings = linear.apply(direction / (gradient @ direction))
        variance, df = dependence.projected(loadings, self.found.directions)
        if not variance:
            return np.zeros(len(signs)), 1
        # Dependence can ask for more than the score can reach, so far limits are extrapolated.
        sizes = weights * lengths(loadings)
        most = max(_FOLLOWED * sizes.sum(), normal * math.sqrt(sizes @ sizes))
        tilt = min(normal * math.sqrt(variance), most)
        moves = np.abs([self._move(sign * tilt * gradient, gradient) for sign in signs])
        spare = len(weights) - self.problem.design.shape[1] - 1
        return scale * moves * math.sqrt(variance) / tilt, min(df, spare)

    def _move(self, tilt: Array, gradient: Array) -> float:
        """Return how far a tilt moves a linear function."""
        linear, problem = self.linear, self.problem
        n = len(self.radii)
        found = linear.minimise(self.size / math.sqrt(n), self.share, tilt)
        start = 0.0 if n < _MANY_ROWS else self.found.step
        move = float(gradient @ (found.step - start)) if found.converged else math.inf
        if not found.converged or all(map(is_linear, problem.product.adapters)):
            return move
        # The linear problem lacks the manifold's curvature. The true objective's rise shows that.
        try:
            radii = problem.radii(self.curve.moved(problem.unpacked(found.step)))
        except OutsideError:
            return move
        rise = float(linear.weights @ (radii - self.radii))
        predicted = linear.rise(linear.residuals, found.residuals - linear.residuals)
        if not (predicted > found.smoothing / n and rise < math.inf):
            return move
        return move * max(predicted / rise, _LEAST_STRETCH) if rise > 0 else math.inf

    def pvalue(
        self, dependence: Dependence, problem: Regression, design: Array, terms: Array
    ) -> float:
        """Test that the columns `terms` of the centred design have no effect on some rows."""
        others = np.delete(design, terms, axis=1)
        both = np.hstack([others, design[:, terms]])
        # In this order, the first columns of the white design span the others.
        white = both @ np.linalg.inv(
            np.linalg.qr(both * np.sqrt(problem.weights)[:, None], mode="r")
        )
        kept, product = others.shape[1], problem.product
        null = replace(problem, design=white[:, :kept])
        starts = [start_of(null.factor(j), np.eye(kept)) for j in range(product.n_factors)]
        curve = null.descend(Curve.joined(product, starts), ROUGH_LIMITS).curve
        slopes = np.vstack([curve.slopes, np.zeros((len(terms), product.dim))])
        scores = _tested_scores(replace(problem, design=white), null, Curve(curve.chart, slopes))
        lookup, owners = dependence.sample.in_memory().lookup, product.owners.repeat(len(terms))
        (leverage,) = dependence.sums(lookup(lengths(white[:, kept:].T)[None] ** 2))
        pvalue = dependence.pvalue(
            lookup(scores), owners, leverage.sum() ** 2 / (leverage @ leverage)
        )
        extent = product.norms((self.problem.design @ self.curve.slopes).T).max(axis=1)
        radii = np.array([adapter.injectivity_radius for adapter in product.adapters])
        if isinstance(dependence, FewSums) or (extent > _WINDING * radii)[radii > 0].any():
            return min(pvalue, self._wald_pvalue(dependence, design, terms) / _WALD_SHARE)
        return pvalue

    def _wald_pvalue(self, dependence: Dependence, design: Array, terms: Array) -> float:
        """Test the slopes along their own direction, with Scheffé's allowance for that choice."""
        problem, roots = self.problem, np.sqrt(self.problem.factor_weights)
        to_terms = np.linalg.lstsq(design / design.std(axis=0), problem.design, rcond=None)[0][
            terms
        ]
        slopes = to_terms @ self.curve.slopes * roots[problem.product.owners]
        by_variable = np.vstack([np.zeros(slopes.shape[1]), to_terms.T @ slopes])
        gradient = problem.packed(by_variable)
        (error,), df = self._errors(dependence, gradient, _TWO_SIGMA, [-1])
        if not error > 0:
            return 1.0
        return float(special.fdtrc(slopes.size, df, ((slopes**2).sum() / error) ** 2 / slopes.size))


class MarginalScores(RankScores):
    """The factors' own regressions side by side, in the variables of the joint one."""

    def __init__(self, problem: Regression, curve: Curve) -> None:
        super().__init__(problem, curve)
        factors, self.roots = range(problem.product.n_factors), np.sqrt(problem.factor_weights)
        self.parts = [RankScores(problem.factor(j), curve.factor(j)) for j in factors]

    @property
    def directions(self) -> list[Array]:
        return [self.problem.scattered(j, part.directions[0]) for j, part in enumerate(self.parts)]

    @functools.cached_property
    def scores(self) -> Array:
        return np.vstack(
            [self.problem.scattered(j, part.scores) for j, part in enumerate(self.parts)]
        )

    @functools.cached_property
    def hessian(self) -> Array:
        shares = [self.problem.weights[rows].sum() for rows in self.problem.having] / self.roots
        return linalg.block_diag(
            *[s * part.hessian for s, part in zip(shares, self.parts, strict=True)]
        )

    @property
    def is_outweighed(self) -> bool:
        return any(part.is_outweighed for part in self.parts)

    def _errors(
        self, dependence: Dependence, gradient: Array, normal: float, signs: Sequence[int] = (-1, 1)
    ) -> tuple[Array, float]:
        # Only a supporting test spans factors, and for it the errors may add up.
        found = [(np.zeros(len(signs)), float(len(self.radii)))]
        for j in np.unique(self.linear.owners[gradient != 0]):
            own = self.roots[j] * gradient[self.linear.variables[j]]
            alone = dependence.on(dependence.sample.factor(j))
            found.append(self.parts[j]._errors(alone, own, normal, signs))
        return np.sum([errors for errors, _ in found], axis=0), min(df for _, df in found)


def _tested_scores(problem: Regression, null: Regression, curve: Curve) -> Array:
    """Return the scores of the last covariates, at a curve fitted to `null` without them."""
    if problem.separate:
        factors = range(problem.product.n_factors)
        own = [_tested_scores(problem.factor(j), null.factor(j), curve.factor(j)) for j in factors]
        return np.vstack([*map(problem.scattered, factors, own)])
    kept, product = null.design.shape[1], problem.product
    fitted = RankScores(null, Curve(curve.chart, curve.slopes[:kept]))
    linear = problem.linearised(curve)
    rows = np.concatenate([np.arange(1 + problem.design.shape[1]).repeat(d) for d in product.dims])
    tested, hessian = rows > kept, kernel_hessian(linear, fitted.size)
    # The tested scores are taken less what the other coefficients would absorb of them.
    directions = np.eye(len(rows))[:, tested]
    directions[~tested] = -solve_definite(hessian[~tested][:, ~tested], hessian[~tested][:, tested])
    return directions.T @ linear.adjoint(fitted.found.directions)


def kernel_hessian(linear: SumOfNorms, size: float) -> Array:
    """Estimate the objective's Hessian, given the size of the residuals."""
    weights = linear.weights
    width = _BANDWIDTH * size * (weights @ weights) ** 0.2 + TINY**0.25
    radii = np.hypot(lengths(linear.residuals), width)
    scores = linear.adjoint(linear.residuals / radii)
    return linear.gram(weights / radii) - (scores * (weights / radii)) @ scores.T
