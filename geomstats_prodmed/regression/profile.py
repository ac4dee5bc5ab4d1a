"""The profile score test of a linear function aᵀθ of a regression's coefficients.

At a constrained minimum, let H be the objective's Hessian, smoothed by a kernel. Moving θ along
H⁻¹a changes aᵀθ and leaves the other scores at 0. Row i's *loading* bᵢ is the change of its fitted
value on that move, and its score is bᵢ · uᵢ for the direction uᵢ of its residual. The test is that
the weighted sum of those scores has mean 0.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from geomstats_prodmed._arrays import TINY, Array
from geomstats_prodmed.inference.dependence import ONE_ENTRY, Dependence
from geomstats_prodmed.inference.inversion import Candidate
from geomstats_prodmed.inference.profile import through_weights
from geomstats_prodmed.regression.solver.norms import Solution, SumOfNorms, lengths, solve_definite

#: In the estimate of the objective's Hessian, the residuals' lengths are smoothed with a bandwidth
#: of this multiple of their typical length, times n^(-1/5).
_BANDWIDTH = 0.8

#: A row lies on the curve if its residual is within this many rounding errors of 0.
ON_CURVE = 1000

#: The solver smooths each residual's norm to √(|r|² + ε²). If rows are tied, the fit that gives a
#: confidence limit is repeated with a tiny ε: this share of the residuals' typical length. The
#: limit then falls exactly on the tied rows' common value.
UNSMOOTHED = 1e-11


class Tilts:
    """Fits the regression under *tilts*, and tests each fit.

    Under the tilt t, the objective less t · aᵀθ is minimised. The minimiser is also the constrained
    minimum for its own value of aᵀθ, with Lagrange multiplier t. Each fit starts from the one
    before.

    Parameters
    ----------
    linear : SumOfNorms
        The regression, linearised at the fitted curve.
    share : float
        The smoothing of the norms, over the residuals' size.
    dependence : Dependence
    gradient : array, shape=[n_variables]
        The vector a.
    weight_influence : array, shape=[K, n], or None
        Each row's influence on the log factor weights, if those were estimated.

    Attributes
    ----------
    steepest : float
        A tilt so large that the objective has no minimum under it.
    effective : float
        The score's effective number of independent terms.
    """

    def __init__(
        self,
        linear: SumOfNorms,
        share: float,
        dependence: Dependence,
        gradient: Array,
        weight_influence: Array | None,
    ) -> None:
        self.linear = linear
        self.share = share
        self.dependence = dependence
        self.gradient = gradient
        self.weight_influence = weight_influence
        direction = solve_definite(linear.gram(linear.weights), gradient)
        loadings = lengths(linear.apply(direction / (gradient @ direction)))
        self.steepest = float(linear.weights @ loadings)
        self.effective = effective_sums(dependence, loadings)
        self.last = Solution(np.zeros_like(gradient), linear.residuals, 0.0, True)

    def _solved(self, start: Solution, tilt: float, smoothing: float, share: float) -> Solution:
        """Minimise the regression's objective less `tilt` · aᵀθ, from the solution `start`.

        aᵀθ is the tested linear function of the coefficients θ. Residuals' norms are smoothed to
        √(|r|² + ε²), where ε falls from `smoothing` to `share` times their median length. The
        returned step is the change of θ from the original fit, and not from `start`.
        """
        problem = replace(self.linear, residuals=start.residuals)
        found = problem.minimise(smoothing, share, tilt * self.gradient)
        return found._replace(step=start.step + found.step)

    def __call__(self, tilt: float) -> Candidate[tuple[float, Solution]] | None:
        """Return the fit under a tilt with its test, or None if the objective has no minimum."""
        # Residuals' norms are smoothed to √(|r|² + ε²), and ε starts at about the expected change
        # of the residuals. In the first call that is a standard error. Later calls change the
        # residuals little, so they start at the previous call's final ε.
        smoothing = self.last.smoothing
        if not smoothing:
            smoothing = typical_size(self.linear) / math.sqrt(len(self.linear.weights))
        found = self._solved(self.last, tilt, smoothing, self.share)
        if not found.converged:
            return None
        self.last = found

        linear = replace(self.linear, residuals=found.residuals)
        hessian = kernel_hessian(linear, typical_size(linear))
        direction = solve_definite(hessian, self.gradient)
        loadings = linear.apply(direction / (self.gradient @ direction))
        directions = found.directions
        terms = -np.einsum("wn,wn->n", loadings, directions)
        if self.weight_influence is not None:
            shares = np.array([lengths(directions[own]) ** 2 for own in linear.coordinates])
            terms = terms + through_weights(terms, shares, linear.weights, self.weight_influence)
        function = self.dependence.sample.in_memory().lookup(terms[None])
        pvalue = self.dependence.pvalue(function, ONE_ENTRY, self.effective)
        return Candidate((tilt, found), float(terms @ linear.weights), pvalue)

    def unsmoothed(self, tilt: float, solution: Solution) -> Solution:
        """Solve a candidate again without smoothing, so that it passes through any tied rows."""
        exact = self._solved(solution, tilt, solution.smoothing, UNSMOOTHED)
        return exact if exact.converged else solution


def effective_sums(dependence: Dependence, loadings: Array) -> float:
    """Return a score's effective number of independent terms, (Σ h)² / Σ h².

    Each h is the sum of the squared `loadings`, shape=[n], over one cluster or block of rows.
    """
    (leverages,) = dependence.sums(dependence.sample.in_memory().lookup(loadings[None] ** 2))
    return float(leverages.sum() ** 2 / (leverages @ leverages))


def typical_size(linear: SumOfNorms) -> float:
    """Return the residuals' median length. If most are 0, return the median of the others."""
    radii = lengths(linear.residuals)
    # Most rows may lie on the curve, as the zeros of a rain gauge do. The median over all rows
    # would then be 0, so only the rows off the curve count.
    is_away = radii > ON_CURVE * linear.rounding.sum()
    counted = radii[is_away] if 0 < is_away.mean() <= 0.5 else radii
    return float(np.median(counted)) or float(radii.mean())


def kernel_hessian(linear: SumOfNorms, size: float) -> Array:
    """Estimate the objective's Hessian, Σ wᵢ Jᵢᵀ (I − uᵢuᵢᵀ) Jᵢ / rᵢ, with smoothed lengths rᵢ.

    Each length is smoothed to √(r² + h²). The bandwidth h is proportional to the residuals' typical
    `size`, and falls as n^(-1/5).
    """
    weights = linear.weights
    width = _BANDWIDTH * size * (weights @ weights) ** 0.2 + TINY**0.25
    radii = np.hypot(lengths(linear.residuals), width)
    scores = linear.adjoint(linear.residuals / radii)
    return linear.gram(weights / radii) - (scores * (weights / radii)) @ scores.T
