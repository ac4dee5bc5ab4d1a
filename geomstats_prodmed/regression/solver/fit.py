"""A whole median regression: each factor's start, then the factor weights, then the joint fit."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from geomstats_prodmed._arrays import Array
from geomstats_prodmed.regression.solver.curve import Curve, CurveFit, Regression
from geomstats_prodmed.regression.solver.starts import CLOSE, best_constant, start_of
from geomstats_prodmed.solver.fit import Weighing
from geomstats_prodmed.solver.newton import Limits


def _is_worse_than_constant(problem: Regression, fit: CurveFit) -> bool:
    """Tell whether a fit has ended in a local minimum that the best constant curve beats.

    `fit` is the curve that was fitted to the regression `problem`. The constant can only win if
    most rows of some compact factor lie far from that curve.
    """
    terms = zip(problem.product.adapters, fit.distances, strict=True)
    if all(
        problem.weights @ (own > CLOSE * (adapter.injectivity_radius or math.inf)) < 0.5
        for adapter, own in terms
    ):
        return False
    excess = problem.radii(fit.curve) - problem.radii(best_constant(problem))
    return bool(problem.weights @ excess > 0)


def fit_curve(
    problem: Regression,
    unmixing: Array,
    weigh: Callable[[Callable[[int], Array]], Weighing],
    limits: Limits,
    separate: bool,
    raw: Array | None = None,
) -> tuple[CurveFit, Weighing]:
    """Choose the factor weights of a regression, and fit it.

    Parameters
    ----------
    problem : Regression
        Its design is whitened.
    unmixing : array, shape=[n_terms, n_terms]
        `design @ unmixing` has the covariates' own columns, at about unit size.
    weigh : callable
        Chooses the factor weights. It gets a function from j to the rows' distances, shape=[n],
        from the regression of factor j alone.
    limits : Limits
    separate : bool
        Whether the regressions of the factors alone are the result.
    raw : array, shape=[n, 1 + n_numbers], optional
        Under a formula: a number for each row's combination of categories, and then the numeric
        variables, standardised.
    """
    product = problem.product
    raws = [None if raw is None else raw[rows] for rows in problem.having]
    curves = [start_of(problem.factor(j), unmixing, own) for j, own in enumerate(raws)]
    fits = {}

    def distances(j: int) -> Array:
        fits[j] = problem.factor(j).descend(curves[j], limits)
        curves[j] = fits[j].curve
        return problem.scattered(j, fits[j].distances, np.nan)[0]

    weighing = weigh(distances)
    if (separate or product.n_factors == 1) and fits:
        fit = problem.joined([*fits.values()])
    else:
        problem = replace(problem, factor_weights=weighing.factor_weights)
        fit = problem.descend(Curve.joined(product, curves), limits)
    if not separate and _is_worse_than_constant(problem, fit):
        fit = problem.descend(best_constant(problem), limits)
    curve = fit.curve
    converged = all(own.converged for own in [fit, *fits.values()])
    variant = product.rewritten(curve.chart.point)
    if variant is not None:
        chart = product.chart(variant)
        curve = Curve(chart, curve.chart.transport(curve.slopes, chart))
    return fit._replace(curve=curve, converged=converged), weighing
