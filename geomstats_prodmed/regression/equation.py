"""The estimating equation of a median regression, with the rows that `infer` works on.

At the fitted curve, Σ wᵢ Jᵢᵀ uᵢ = 0. Here uᵢ is the unit vector along row i's residual, and Jᵢ
is the derivative of its fitted point in the coefficients. On flat factors this says that the
residuals' directions are orthogonal to the covariates.
"""

from __future__ import annotations

import contextlib
import copy
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from geomstats_prodmed._arrays import Array, Data, Values
from geomstats_prodmed._format import State
from geomstats_prodmed.estimators.records import Estimates, SupportsInference
from geomstats_prodmed.exceptions import InferenceError
from geomstats_prodmed.factors.frames import OutsideError
from geomstats_prodmed.factors.validation import absent_rows
from geomstats_prodmed.geometry.product import flat_product
from geomstats_prodmed.inference.assumptions import LEAST_CLUSTERS, check_size
from geomstats_prodmed.inference.equations.base import Equation, Outcome
from geomstats_prodmed.inference.equations.median import MedianEquation
from geomstats_prodmed.inference.linear_median import LinearMedian
from geomstats_prodmed.inputs.sample import MemorySample, RowFunction
from geomstats_prodmed.regression.fitted import HasCurve
from geomstats_prodmed.regression.inputs.whitening import whitening
from geomstats_prodmed.regression.rank_scores import MarginalScores, RankScores
from geomstats_prodmed.regression.solver.curve import Curve, Regression
from geomstats_prodmed.regression.solver.norms import lengths
from geomstats_prodmed.regression.solver.turning import turned
from geomstats_prodmed.solver.fit import NOT_CONVERGED
from geomstats_prodmed.solver.marginals import marginals
from geomstats_prodmed.solver.newton import Limits
from geomstats_prodmed.solver.ties import are_heavy
from geomstats_prodmed.weighting.calibrated import RadialMedianInfluence
from geomstats_prodmed.weighting.rule import require_varying

#: The rows passed for inference are accepted as those that were fitted if they reproduce the fit's
#: objective to this relative error.
_SAME = 1e-6
#: When the objective is recomputed from the rows passed for inference, it may differ from the fit's
#: by this many rounding errors, on top of the relative tolerance.
_ROUNDINGS = 16
#: Inference needs this many more rows than coefficients, to see how the residuals vary.
_LEAST_SPARE = 7
#: The solver's tolerance for a bootstrap resample, whose curve need only be exact to a small part
#: of its sampling error.
_RESAMPLE_LIMITS = Limits(tol=1e-2)
#: The solver's tolerance for the regression of one factor alone, whose slopes are printed with five
#: digits.
_ALONE_LIMITS = Limits(tol=1e-6)
#: A resample cannot fix every slope if the Gram matrix of its whitened design has an eigenvalue
#: below this.
_SINGULAR = 1e-10


class CurveEquation(Equation):
    """A fitted regression with the rows that it was fitted to.

    Parameters
    ----------
    estimator : MedianRegression
    sample : MemorySample
    design : array, shape=[n, n_terms]

    Attributes
    ----------
    whitening : array, shape=[n_terms, n_terms]
        Turns the centred design into uncorrelated columns of variance 1.
    problem : Regression
        The rows, with the whitened design.
    curve : Curve
        The fitted curve, with slopes for the whitened design.
    """

    def __init__(self, estimator: HasCurve, sample: MemorySample, design: Array) -> None:
        super().__init__(estimator, sample)
        fitted = estimator.fitted_curve()
        self.fitted = fitted
        self.design = design
        self.whitening = whitening(sample.weights, fitted.terms, design)[1]
        white = self.white(design)
        weights = fitted.factor_weights
        self.problem = Regression(
            sample.product,
            fitted.unwound(sample.parts, design),
            sample.weights,
            white,
            weights,
            fitted.separate,
        )
        self.curve = Curve(fitted.curve.chart, np.linalg.solve(self.whitening, fitted.curve.slopes))
        self._alone: dict[int, Curve] = {}
        self._far_pvalues: dict[tuple[int, int], float] = {}

    @classmethod
    def of(
        cls,
        model: HasCurve,
        X: Data,
        y: Data | None,
        weights: Values | None,
        clusters: Values | None,
    ) -> CurveEquation:
        """Read a model's rows again, and refuse a model that did not converge."""
        fitted = model.fitted_curve()
        if not fitted.converged:
            raise InferenceError("The fit did not converge. Follow its warning, and fit again.")
        sample, _, design, _ = fitted.read(X, y, weights, clusters)
        return cls(copy.copy(model), sample.detached(), design)

    def _stored(self) -> State:
        """Return what a pickle needs beside the estimator and the sample: the design matrix."""
        return {"design": self.design}

    def white(self, design: Array) -> Array:
        """Centre and whiten rows of a design, shape=[n, n_terms], as the fit did its own."""
        return (design - self.fitted.centre) @ self.whitening

    @functools.cached_property
    def linear(self) -> RankScores:
        """The whitened problem, linearised at the fitted curve."""
        scores_type = MarginalScores if self.fitted.separate else RankScores
        return scores_type(self.problem, self.curve)

    @property
    def _tolerance(self) -> float:
        """The distance below which a residual may be only the solver's error and rounding."""
        return _SAME * self.fitted.objective + _ROUNDINGS * self.linear.linear.rounding.sum()

    @property
    def is_tied(self) -> bool:
        """Whether many more rows lie on the curve than its coefficients force onto it."""
        on_curve = self.linear.radii <= self._tolerance
        return are_heavy(self.sample, on_curve, n_forced=len(self.linear.linear.owners))

    def scores(self) -> tuple[RowFunction, Array]:
        if abs(self.problem.weights @ self.linear.radii - self.fitted.objective) > self._tolerance:
            raise InferenceError(
                "X, y and weights are not what the model was fitted to. Pass the same as to fit."
            )
        return self.sample.in_memory().lookup(self.linear.scores), self.linear.linear.owners

    def assume(self, serial: bool | None, function: RowFunction, owners: Array) -> list[str]:
        notes = super().assume(serial, function, owners)
        if serial and not notes and self.dependence.count <= LEAST_CLUSTERS:
            return [
                "The residuals are a series that is hardly longer than its memory, as when the "
                "curve has the wrong shape, so intervals are rough. Add covariates, or use a "
                "longer series."
            ]
        return notes

    def _check_size(self) -> None:
        """Refuse a sample with too few rows for intervals on this many coefficients."""
        needed = self.design.shape[1] + _LEAST_SPARE + 1
        check_size(self.sample, needed, "intervals for this model", "Use fewer covariates.")

    def check(self) -> None:
        """Refuse too few rows, and a fit whose slopes in some coordinates rest on a few rows."""
        self._check_size()
        # Calibrated weights already even out the factors' scales. Most residuals can still lie
        # along one factor, if another is mostly 0. As for a median, that is no reason to refuse.
        if not self._is_calibrated and self.linear.is_nearly_collinear:
            raise InferenceError(
                "One coordinate's residuals outweigh the others', whose slopes then rest on a few "
                'rows. Use alpha="calibrated", with a factor for each unit.'
            )

    def large_sample(self, serial: bool | None) -> tuple[list[str], State]:
        scores = self.scores()
        self.check()
        if serial and not self.design.shape[1]:
            # Without covariates, the series is cut into the same stretches as for a plain median.
            with contextlib.suppress(InferenceError):
                median = self._median_equation()
                notes, _ = median.large_sample(serial)
                self.dependence = median.dependence
                return notes, {}
        return self.assume(serial, *scores), {}

    @property
    def is_joint(self) -> bool:
        """Whether a factor's curve also follows the other factors."""
        return self.sample.product.n_factors > 1 and not self.fitted.separate

    @property
    def _is_calibrated(self) -> bool:
        """Whether the curve is a joint one whose factor weights were chosen from the rows."""
        return self.is_joint and hasattr(self.estimator, "scales_")

    def alone(self, j: int) -> Curve:
        """Return the curve of factor j by itself."""
        if j not in self._alone:
            own = self.curve.factor(j)
            self._alone[j] = (
                self.problem.factor(j).descend(own, _ALONE_LIMITS).curve if self.is_joint else own
            )
        return self._alone[j]

    def pvalue(self, design: Array, terms: Array, j: int | None = None) -> float:
        """Return the p-value of the hypothesis that some columns of a design have no effect.

        Parameters
        ----------
        design : array, shape=[n, n_terms]
        terms : array of int
            The columns that are tested.
        j : int, optional
            The factor on which they are tested, taken alone. Default: all factors together.
        """
        linear = self.linear
        dependence = self.dependence
        fitted = self.fitted
        # A circular response can make whole revolutions in each period of a periodic covariate, as
        # when a wind's direction goes round once a day. The fit subtracts such rotations from the
        # rows. They are part of that covariate's effect, so they are added back when it is tested.
        windings = fitted.windings * np.isin(fitted.terms.cosines, terms)[:, None]
        phases = fitted.terms.phases(self.design, fitted.centre)
        design = design.copy()
        for first, phase, own in zip(fitted.terms.cosines, phases.T, windings, strict=True):
            count = np.abs(own if j is None else own[j]).max()
            if count:
                design[:, first : first + 2] = np.column_stack(
                    [np.cos(count * phase), np.sin(count * phase)]
                )
        problem = self.problem
        if windings.any():
            parts = turned(self.sample.product, problem.parts, phases @ windings)
            problem = replace(problem, parts=parts)
        if j is not None and self.sample.product.n_factors > 1:
            linear = RankScores(self.problem.factor(j), self.alone(j))
            design = design[problem.having[j]]
            problem = problem.factor(j) if windings.any() else linear.problem
            dependence = dependence.on(self.sample.factor(j))
        return linear.pvalue(dependence, problem, design - problem.weights @ design, terms)

    def pvalue_far_away(self, term: int, j: int) -> float:
        """Return the p-value of a distant curve on which a term has no effect on factor j.

        Limits and slopes' p-values come from the tangent spaces of the fitted curve. The objective
        can have another minimum, which only a new fit finds, if the term moves the curve far round
        a compact factor, or if the rows are scattered over that factor. Otherwise the result is 0.
        """
        if (term, j) not in self._far_pvalues:
            centred = self.design[:, term] - self.fitted.centre[term]
            winds = self.linear.winds(np.outer(centred, self.fitted.curve.slopes[term]))[j]
            pvalue = 0.0
            if winds or self.linear.is_scattered[j]:
                pvalue = self.pvalue(self.design, np.array([term]), j)
            self._far_pvalues[term, j] = pvalue
        return self._far_pvalues[term, j]

    @functools.cached_property
    def _weight_influence(self) -> Array | None:
        """Each row's influence on the calibrated log factor weights, shape=[K, n].

        It is None if the factor weights count as known: if each factor is fitted alone, if they
        were not calibrated, or if they have no influence function.
        """
        if not self._is_calibrated:
            return None
        linear = self.linear.linear
        # Calibration weights a factor by the scale of its residuals. If most of those are 0, the
        # scale comes from the others. So residuals within the solver's error are set to exactly 0.
        blocks = [
            own * (lengths(own) > self._tolerance) for own in linear.by_block(linear.residuals)
        ]
        pairs = zip(blocks, self.problem.parts, strict=True)
        parts = [np.where(absent_rows(rows)[:, None], np.nan, own.T) for own, rows in pairs]
        product = flat_product([part.shape[1] for part in parts]).partial()
        residuals = MemorySample.of(product, parts, linear.weights)
        fit, scales, _ = marginals(residuals, _ALONE_LIMITS)
        try:
            require_varying(product, scales * ~self.linear.is_exact)
            influence = RadialMedianInfluence(residuals, product.chart(fit.point), scales)
        except InferenceError:
            return None
        return residuals.values(influence)

    def margins(self, gradient: Array, level: float, rank: int = 1) -> Array:
        """Return how far below and above its estimate a linear function may lie, shape=[2].

        This is `RankScores.margins`, allowing for dependent rows and estimated factor weights.
        """
        return self.linear.margins(self.dependence, gradient, level, rank, self._weight_influence)

    def pvalue_of_zero(self, gradient: Array, estimate: float, floor: float = 0.0) -> float:
        """Return the p-value of the hypothesis that a linear function of the coefficients is 0.

        This is `RankScores.pvalue_of_zero`, allowing for dependent rows and estimated factor
        weights.
        """
        return self.linear.pvalue_of_zero(
            self.dependence, gradient, estimate, self._weight_influence, floor
        )

    def _median_equation(self) -> MedianEquation:
        """Return the equation of the rows' plain median, under the same rule and dependence."""
        model = cast(HasCurve, self.estimator)
        product = self.sample.product
        rule = model.weighting_rule(product)
        fit = rule.solve(self.sample, self.curve.chart.point)
        weights = fit.factor_weights[None]
        objectives = np.array([fit.objective])
        solved = Estimates(product, rule, fit.learnt, [fit.point], weights, objectives, True)
        equation = MedianEquation(cast(SupportsInference, model), self.sample, solved=solved)
        equation.dependence = self.dependence
        return equation

    @functools.cached_property
    def as_median(self) -> LinearMedian | None:
        """The inference for a plain median, if there are no covariates and `infer` accepts it."""
        if self.design.shape[1]:
            return None
        equation = self._median_equation()
        try:
            linear = equation.linears[0]
        except InferenceError:
            return None
        return equation.uncertainties([self.dependence.covariance(linear.location)], math.inf)[0]

    def refits(self, n_resamples: int) -> _CurveRefits:
        self._check_size()
        return _CurveRefits(self.problem, self.curve)

    def gradients(self, j: int, function: Callable[[Curve], Array]) -> Array:
        """Differentiate a function of factor j's curve in the coefficients, by central differences.

        If the function's values have shape [...], the result has shape [..., n_variables].
        """
        curve = self.curve.factor(j)
        size = self.problem.difference_step(self.curve, j)
        shape = (1 + len(curve.slopes), curve.slopes.shape[1])
        linear = self.linear.linear
        steps = size * np.eye(shape[0] * shape[1]).reshape(-1, *shape)
        differences = [function(curve.moved(step)) - function(curve.moved(-step)) for step in steps]
        rises = np.stack(differences, axis=-1)
        gradients = np.zeros((*rises.shape[:-1], len(linear.owners)))
        root = np.sqrt(self.fitted.factor_weights[j])
        gradients[..., linear.variables[j]] = rises / (2 * size * root)
        return gradients


@dataclass(frozen=True)
class _CurveRefits:
    """Refits the regression to bootstrap resamples, each given as a vector of row weights.

    Each result is the change of the coefficients from the original fit.
    """

    problem: Regression
    curve: Curve
    block_size: int = 1

    def __call__(self, weights: Array) -> list[Outcome]:
        return [*map(self._refit, weights)]

    def _refit(self, weights: Array) -> Outcome:
        """Fit the resample that has these row weights, starting from the fitted curve.

        Return the change of the coefficients, or a text that says why the fit failed.
        """
        problem = replace(self.problem, weights=weights).of(np.flatnonzero(weights))
        basis = np.column_stack([np.ones(len(problem.design)), problem.design])
        for rows in problem.having:
            gram = (basis[rows].T * problem.weights[rows]) @ basis[rows]
            if np.linalg.eigvalsh(gram)[0] < _SINGULAR:
                return "A category was not drawn, or covariates were collinear"
        try:
            fit = problem.descend(self.curve, _RESAMPLE_LIMITS)
        except OutsideError:
            return "The curve reached the edge of the manifold"
        if not fit.converged:
            return NOT_CONVERGED
        return {"steps": problem.step_between(self.curve, fit.curve)}
