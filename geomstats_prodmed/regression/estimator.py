"""`MedianRegression`: the median of points on a manifold, as a function of covariates."""

from __future__ import annotations

import contextlib
import functools
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from geomstats.geometry.manifold import Manifold
from scipy import special
from sklearn.base import RegressorMixin
from sklearn.exceptions import ConvergenceWarning, UndefinedMetricWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from geomstats_prodmed._arrays import (
    Array,
    BackendArray,
    Data,
    Values,
    check_flag,
    to_backend,
    to_numpy,
)
from geomstats_prodmed._format import State
from geomstats_prodmed.estimators.base import Iterative, either, learnt_attributes
from geomstats_prodmed.exceptions import DegenerateDataWarning, warn
from geomstats_prodmed.factors.frames import LogError, OutsideError
from geomstats_prodmed.geometry.product import Product
from geomstats_prodmed.inference.infer import PosedEquation
from geomstats_prodmed.inputs import parser
from geomstats_prodmed.inputs.containers import index_of, is_row
from geomstats_prodmed.inputs.sample import MemorySample
from geomstats_prodmed.inputs.tables.frames import header
from geomstats_prodmed.inputs.tables.output import frame_of, require_pandas
from geomstats_prodmed.regression.equation import CurveEquation
from geomstats_prodmed.regression.fitted import FittedCurve
from geomstats_prodmed.regression.inputs.covariates import Covariate
from geomstats_prodmed.regression.inputs.design import Rows, Wanted, read_rows
from geomstats_prodmed.regression.inputs.leverage import (
    against_leverage,
    clump_notes,
    ordinary_range,
)
from geomstats_prodmed.regression.inputs.terms import Terms, linked, sources_of
from geomstats_prodmed.regression.inputs.whitening import check_factors, whitening
from geomstats_prodmed.regression.results import RegressionBootstrap, RegressionInference
from geomstats_prodmed.regression.solver.curve import Curve, CurveFit, Regression
from geomstats_prodmed.regression.solver.fit import fit_curve
from geomstats_prodmed.regression.solver.norms import lengths
from geomstats_prodmed.regression.solver.starts import windings_of
from geomstats_prodmed.regression.solver.turning import is_round, log_likelihood_ratio, turned
from geomstats_prodmed.solver.fit import Note, Weighing, notes_on, warn_of
from geomstats_prodmed.solver.objective import factor_distances, mean_distance
from geomstats_prodmed.weighting.rule import Rule, Weighting, rule_of

if TYPE_CHECKING:
    import pandas as pd

#: The warning about leverage examines this many rows: those with the most extreme covariates.
_EXAMINED = 5
#: The warning about leverage is given only for covariates beyond this many standard deviations.
_FAR = 2
#: Widely scattered residuals on a circle, sphere or rotation group get a warning that they look
#: uniform, unless a likelihood ratio test rejects uniformity at this significance level.
_UNIFORM = 0.003


class MedianRegression(RegressorMixin, Iterative):
    r"""The curve with the least total distance to the rows.

    .. math:: \min_{p, v} \sum_i w_i \, d(y_i, \exp_p \sum_k (x_{ik} - c_k) v_k)

    It withstands wild points, and with `robust_covariates` wild covariates too. On one plain
    column it is the line of least absolute deviations.

    Parameters
    ----------
    space : Manifold
    covariates : list of str or Angle, or str, optional
        Columns of numbers, dates or categories, and an `Angle` for each that wraps. Default: all
        columns of `X` that are not the points'. Text that starts with "~" is a formula for
        formulaic, which is evaluated as Python code.
    alpha : {"calibrated", "balanced", "marginal"}, estimator or weights
        "calibrated", the default, takes each factor's scale from the residuals of its own
        regression. "marginal" keeps those own regressions, so that no factor moves another.
        "balanced" balances the rows as they are, trend and all.
    robust_covariates : bool, default=False
        Whether rows whose numeric covariates lie far from the others' count for less. That costs
        little on normal covariates, but much on skewed ones.
    tol, max_iter, nan_policy
        As in `ProductMedian`.

    Attributes
    ----------
    intercept_ : array, shape=[*space.shape]
        The fitted point at `center_`.
    coef_ : array, shape=[n_terms, *space.shape]
        Tangent vectors there, for each unit of a number and each day of a date.
    center_ : array, shape=[n_terms]
        The weighted mean of each term. Dates are in days since 1970.
    terms_ : list of str
        A number or a date is one term. Each category but the first is one, as in "site=hill".
        An angle has a cosine and a sine. A formula's columns have formulaic's names.
    windings_ : ndarray of int, shape=[n_angles, n_factors]
        The whole turns that a circle makes while a covariate that wraps makes one. `coef_` is on
        top of those.
    feature_importances_ : ndarray, shape=[n_features]
        How far each covariate's terms move the curve: a root mean square, under the weights.
    factor_weights_ : array, shape=[n_factors]
    scales_ : array, shape=[n_factors]
        If `alpha` is "calibrated".
    objective_ : float
        The weighted mean distance from the rows to the curve.
    converged_ : bool
    n_iter_ : int

    Examples
    --------
    >>> import geomstats_prodmed as pm
    >>> wind = {"hour": [0, 1, 2, 3, 4], "to": [340, 350, 90, 10, 20]}
    >>> space = pm.table_space(heading=pm.Angle("to"))
    >>> trend = pm.MedianRegression(space, ["hour"], alpha=None)
    >>> print(trend.fit(wind).predict_frame({"hour": [6]}).round())
         to
    0  40.0
    """

    _covariates: list[State]
    _formula: State | None = None
    _ordinary: State | None = None
    robust_covariates = False

    def __init__(
        self,
        space: Manifold,
        covariates: Wanted | None = None,
        alpha: Weighting = "calibrated",
        *,
        robust_covariates: bool = False,
        tol: float = 1e-8,
        max_iter: int = 200,
        nan_policy: str = "raise",
    ) -> None:
        self.space = space
        self.covariates = covariates
        self.alpha = alpha
        self.robust_covariates = robust_covariates
        self.tol = tol
        self.max_iter = max_iter
        self.nan_policy = nan_policy

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        tags.target_tags.single_output = False
        return tags

    def weighting_rule(self, product: Product) -> Rule:
        """Check the parameters, and return the rule that they stand for."""
        return rule_of(product, self.alpha, self._limits())

    def fit(
        self,
        X: Data,
        y: Data | None = None,
        weights: Values | None = None,
        *,
        sample_weight: Values | None = None,
    ) -> MedianRegression:
        """Fit the curve.

        Parameters
        ----------
        X : table, or array-like of shape [n, n_covariates]
        y : array-like, shape=[n, *space.shape], one array per factor, or a table, optional
            The points. Default: the space's columns of `X`.
        weights, sample_weight : array-like, shape=[n], or a column's name, optional
            Either of them.

        Returns
        -------
        self
        """
        check_flag(self.robust_covariates, "robust_covariates")
        omit = parser.check_policy(self.nan_policy)
        weights = either(weights, sample_weight)
        rows = read_rows(
            parser.product_of(self.space, self.nan_policy), X, y, weights, self.covariates, omit
        )
        notes = self.fit_rows(rows, self.weighting_rule(rows.sample.product))
        if all(isinstance(name, str) for name in header(X) or [None]):
            names = sources_of([one.name for one in rows.terms.covariates])
            self.feature_names_in_ = np.array([*dict.fromkeys(names)], dtype=object)
        warn_of(notes)
        return self

    def fit_rows(self, rows: Rows, rule: Rule) -> list[Note]:
        """Fit rows that are already checked, and return the warnings that the fit has earned."""
        ordinary = ordinary_range(rows) if self.robust_covariates else None
        notes = clump_notes(rows, ordinary)
        rows = against_leverage(rows, ordinary)
        sample = rows.sample
        terms = rows.terms
        centre, matrix = whitening(sample.weights, terms, rows.design)
        check_factors(rows)
        design = (rows.design - centre) @ matrix
        phases = terms.phases(rows.design, centre)
        fit, weighing, windings = _fit(
            sample, design, matrix, phases, rule, _formula_variables(rows)
        )
        product = sample.product
        chart = fit.curve.chart

        self._begin(product, sample.origin, sample.n, sample.counts)
        self._covariates = [covariate._asdict() for covariate in terms.covariates]
        self._formula = terms.formula
        self._ordinary = ordinary
        self.windings_ = windings
        with contextlib.suppress(AttributeError):
            del self.feature_names_in_
        self.center_ = to_backend(centre)
        self.intercept_ = to_backend(product.layout.join(chart.point))
        slopes = matrix @ fit.curve.slopes
        if len(slopes):
            self.coef_ = to_backend(chart.to_tangent(slopes))
        else:
            self.coef_ = to_backend(np.empty((0, *product.layout.shape)))
        self.factor_weights_ = to_backend(weighing.factor_weights)
        fitted = turned(product, fit.curve.at(design), phases @ windings)
        self.objective_ = _mean_distance(fitted, sample, weighing.factor_weights)
        roots = np.sqrt(weighing.factor_weights)
        self.feature_importances_ = _importances(
            rows, centre, slopes * roots[product.owners], windings * roots
        )
        self.terms_ = terms.names
        self.n_features_in_ = len(self.feature_importances_)
        self.converged_ = fit.converged
        self.n_iter_ = fit.n_iter
        self._set_attributes(learnt_attributes(weighing.learnt))
        notes += weighing.notes
        return notes + _leverage_notes(sample, design) + _scatter_notes(sample, fit)

    def posed_equation(
        self, X: Data, y: Data | None, weights: Values | None, clusters: Values | None
    ) -> PosedEquation[RegressionInference, RegressionBootstrap]:
        """Return the equation that the fit solved on these rows, for `infer` and `bootstrap`."""
        equation = CurveEquation.of(self, X, y, weights, clusters)
        return PosedEquation(equation, RegressionInference, RegressionBootstrap)

    def fitted_curve(self) -> FittedCurve:
        """Return the curve, with what is needed to read rows for it."""
        check_is_fitted(self)
        product = self.fitted_product()
        vectors = to_numpy(self.coef_)
        chart = product.chart(product.layout.split(to_numpy(self.intercept_)))
        slopes = chart.to_coords(vectors) if len(vectors) else np.empty((0, product.dim))
        terms = Terms([Covariate(**state) for state in self._covariates], self._formula)
        return FittedCurve(
            Curve(chart, slopes),
            to_numpy(self.center_),
            terms,
            to_numpy(self.factor_weights_),
            parser.check_policy(self.nan_policy),
            self.objective_,
            self.converged_,
            self.weighting_rule(product).separate and product.n_factors > 1,
            getattr(self, "windings_", np.zeros((0, product.n_factors), dtype=int)),
            self._ordinary,
        )

    def predict(self, X: Data) -> BackendArray:
        """Return the fitted points.

        Parameters
        ----------
        X : table, or array-like of shape [n, n_covariates]

        Returns
        -------
        points : array, shape=[n, *space.shape]
        """
        fitted = self.fitted_curve()
        parts = fitted.at(fitted.terms.read_new(X))
        return to_backend(fitted.curve.chart.product.layout.join(parts))

    def predict_frame(self, X: Data) -> pd.DataFrame:
        """Return `predict` as a pandas frame, in the table's units and under the index of `X`."""
        points = to_numpy(self.predict(X))
        readout = self.readout()
        index = None if is_row(X) else index_of(X)
        if index is None:
            index = require_pandas().RangeIndex(len(points))
        columns = dict(zip(readout.names, readout.numbers(points).T, strict=True))
        return frame_of(columns, readout.styles, index)

    def factor_dists(self, X: Data, y: Data | None = None) -> BackendArray:
        """Return each row's distance from the curve in each factor, shape=[n, n_factors]."""
        fitted = self.fitted_curve()._replace(omit=False)
        rows = fitted.read(X, y, None)
        return to_backend(rows.sample.product.dists(fitted.at(rows.design), rows.sample.parts).T)

    def score(self, X: Data, y: Data | None = None, sample_weight: Values | None = None) -> float:
        """Return the share of the distance about the rows' own median that the curve explains.

        It is 1 for a perfect fit, and on one column scikit-learn's `d2_absolute_error_score`.
        On one row it is NaN, with a warning. The arguments are those of `fit`.
        """
        fitted = self.fitted_curve()._replace(ordinary=None)
        rows = fitted.read(X, y, sample_weight)
        if rows.sample.n < 2:
            warn("The score is not defined on fewer than two rows.", UndefinedMetricWarning)
            return np.nan
        sample = rows.sample
        weights = fitted.factor_weights
        about_curve = _mean_distance(fitted.at(rows.design), sample, weights)
        point = self.weighting_rule(sample.product).fixed_at(weights).solve(sample).point
        chart = sample.product.chart(point)
        about_median = sample.reduce(functools.partial(mean_distance, chart, weights))
        if not about_median:
            # All rows are one point. As in scikit-learn, only a perfect fit then scores 1.
            return 0.0 if about_curve else 1.0
        return float(1 - about_curve / about_median)


def _mean_distance(fitted: list[Array], sample: MemorySample, factor_weights: Array) -> float:
    """Return the weighted mean distance from the rows to their fitted points."""
    distances = sample.product.completed(sample.product.dists(fitted, sample.parts))
    return float(sample.weights @ np.sqrt(factor_weights @ distances**2))


def _formula_variables(rows: Rows) -> Array | None:
    """Return a formula's variables before any transform, shape=[n, 1 + n_numbers].

    The first column numbers each row's combination of categories. The others are the numeric
    variables, standardised. The solver scans them for a response that rotates at a constant rate,
    to find a starting curve. So the result is None without a formula, or without a circle, sphere
    or rotation among the factors.
    """
    if not rows.terms.formula or not any(map(is_round, rows.sample.product.adapters)):
        return None
    discrete = np.array([*map(rows.terms.is_category, rows.terms.covariates)], dtype=bool)
    values = rows.filled_values()
    cells = np.unique(values * discrete, axis=0, return_inverse=True)[1].ravel()
    numbers = values[:, ~discrete & (np.ptp(values, axis=0) > 0)]
    return np.column_stack([cells, (numbers - numbers.mean(axis=0)) / numbers.std(axis=0)])


def _fit(
    sample: MemorySample, design: Array, matrix: Array, phases: Array, rule: Rule, raw: Array | None
) -> tuple[CurveFit, Weighing, Array]:
    """Fit the curve, and choose its factor weights by the weighting `rule`.

    The results are the fit, the factor weights with their warnings, and the whole turns that each
    circle makes per period of each periodic covariate, shape=[n_angles, K].

    Parameters
    ----------
    sample : MemorySample
    design : array, shape=[n, n_terms]
        Centred and whitened.
    matrix : array, shape=[n_terms, n_terms]
        The matrix that whitened the design.
    phases : array, shape=[n, n_angles]
        The angles of the periodic covariates.
    rule : Rule
        How the factor weights are chosen, such as fixed or calibrated, and the solver's limits.
    raw : array, shape=[n, 1 + n_numbers], or None
        A formula's variables before any transform, from which starting curves are found: a number
        for each row's combination of categories, and then the standardised numeric variables.
    """
    product = sample.product
    windings = np.zeros((0, sample.product.n_factors), dtype=int)
    if not design.size:
        found = rule.solve(sample)
        curve = Curve.level(product, found.point, 0)
        distances = sample.values(functools.partial(factor_distances, curve.chart))
        weighing = Weighing(found.factor_weights, found.learnt, notes_on(found))
        return CurveFit(curve, distances, found.n_iter, found.converged), weighing, windings
    weigh = functools.partial(rule.weigh_within, sample, weights=sample.weights)
    unmixing = np.linalg.inv(matrix)
    unmixing /= np.linalg.norm(unmixing, axis=0)
    try:
        problem = Regression(
            product, sample.parts, sample.weights, design, np.ones(product.n_factors)
        )
        windings = windings_of(problem, phases, unmixing)
        problem = replace(problem, parts=turned(product, problem.parts, -phases @ windings))
        fit, weighing = fit_curve(problem, unmixing, weigh, rule.limits, rule.separate, raw)
    except LogError as error:
        raise sample.located(error) from None
    except OutsideError:
        raise ValueError(
            "The curve reaches the edge of the manifold, as at a singular matrix. Add shrinkage, "
            "or use the affine-invariant or log-Euclidean metric, which have no edge."
        ) from None
    if product.n_factors == 1:
        # A single factor has the factor weight 1 whatever its residuals' scale, so warnings about
        # estimating that scale are dropped.
        weighing.notes.clear()
    if not fit.converged:
        text = (
            f"The curve did not converge in {fit.n_iter} rounds. Raise max_iter or tol, or check "
            "that it does not run into the edge of the manifold. If a fixed alpha lets one factor "
            'outweigh another, use alpha="calibrated".'
        )
        weighing.notes.append(Note(ConvergenceWarning, text))
    return fit, weighing, windings


def _leverage_notes(sample: MemorySample, design: Array) -> list[Note]:
    """Warn of a row with more leverage than all others together: the curve must pass through it.

    `design` is the centred and whitened design matrix.
    """
    sizes = lengths(design.T)
    for row in np.argsort(-sizes)[:_EXAMINED]:
        hat = sample.weights * np.abs(1 + design @ design[row])
        if sizes[row] > _FAR and hat[row] > hat.sum() / 2:
            text = (
                f"Row {sample.index[row]} has so much leverage that the curve passes through it, "
                "whatever its point is. Check its covariates, drop the row, or pass "
                "robust_covariates=True."
            )
            return [Note(DegenerateDataWarning, text)]
    return []


def _scatter_notes(sample: MemorySample, fit: CurveFit) -> list[Note]:
    """Warn of each circle, sphere or rotation whose residuals could be uniformly distributed.

    `fit` is the fitted curve, with the rows' distances from it.
    """
    notes = []
    product = sample.product
    for name, adapter, radii in zip(product.names, product.adapters, fit.distances, strict=True):
        if not is_round(adapter) or not len(fit.curve.slopes):
            continue
        weights = sample.weights[radii >= 0]
        radii = radii[radii >= 0]
        weights = weights / weights.sum()
        size = adapter.dim * (1 + len(fit.curve.slopes))
        is_wide = weights @ radii > adapter.injectivity_radius / 4
        if not is_wide:
            continue
        if 2 * log_likelihood_ratio(adapter, weights, radii) < special.chdtri(size, _UNIFORM):
            text = (
                f"The residuals of {name} look uniform, so the curve says next to nothing of it. "
                "No steady turning was found either. Check the angles' period, or add covariates."
            )
            notes.append(Note(DegenerateDataWarning, text))
    return notes


def _importances(rows: Rows, centre: Array, slopes: Array, windings: Array) -> Array:
    """Return how far each covariate moves the curve, as a root mean square over rows.

    `centre` is the design's mean, and `slopes` has shape [n_terms, dim]. `windings`,
    shape=[n_angles, K], are the whole turns that each circle makes per period of each periodic
    covariate. Slopes and windings are already multiplied by the square roots of the factor weights.
    """
    terms = rows.terms
    weights = rows.sample.weights
    reads = rows.terms.reads
    centred = (rows.design - centre) * np.sqrt(weights)[:, None]
    shared = reads.sum(axis=0) > 1
    squares = np.zeros(len(reads))
    for k, own in enumerate(reads):
        moves = centred[:, own] @ slopes[own]
        both = own & shared
        if both.any():
            # An interaction x·z also carries some of z's main effect, and how much depends on the
            # origin of x. That part is subtracted from x's effect, so that the importance of x does
            # not depend on its origin.
            mains = linked(reads, own) & ~shared
            joint = centred[:, both] @ slopes[both]
            carried = np.linalg.lstsq(centred[:, mains], joint, rcond=None)[0]
            moves -= centred[:, mains & ~own] @ carried[~own[mains]]
        squares[k] = np.sum(moves**2)
    radii = np.nan_to_num([a.injectivity_radius for a in rows.sample.product.adapters], posinf=0)
    # Add the effect of a circular response's whole rotations per period of a periodic covariate. It
    # is proportional to the covariate's angle from its mean direction, which is measured here in
    # units of π, from -1 to 1.
    halves = (terms.phases(rows.design, centre) / np.pi + 1) % 2 - 1
    wrapping = [k for k, one in enumerate(terms.covariates) if one.angle]
    squares[wrapping] += (weights @ halves**2) * ((windings * radii) ** 2).sum(axis=1)
    sources = np.array(sources_of([one.name for one in terms.covariates]))
    return np.sqrt([squares[sources == name].sum() for name in dict.fromkeys(sources)])
