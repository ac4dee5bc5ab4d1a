"""Weights under which the factors have equal mean shares of the squared distance.

The equation is solved in θ = log λ with the median profiled out, by Newton's
method inside a trust radius that halves whenever a step crosses the root.
"""

import functools
from dataclasses import replace

import numpy as np
from scipy.linalg import helmert
from sklearn.exceptions import ConvergenceWarning

from geomstats_prodmed._arrays import Array
from geomstats_prodmed.data.sample import Sample
from geomstats_prodmed.geometry.product import Point
from geomstats_prodmed.solver.descent import Solution
from geomstats_prodmed.solver.fit import Fit, Note
from geomstats_prodmed.solver.median import has_local_minima, median
from geomstats_prodmed.solver.response import mean_shares, predicted, weight_response
from geomstats_prodmed.solver.stopping import Limits

#: How far weight ratios may stray from the start. A root beyond would be the work
#: of outliers, and would carry the median off to them.
_REACH = 1e6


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
) -> Fit:
    """Equalise the shares of the `free` factors, starting from `weights`.

    Where no root exists the fit says why, and keeps the starting weights or the
    weights at which the shares jump.
    """
    basis, origin, n_iter = contrasts(free), weights, 0
    radius, streak, direction, search = 1.0, 0, np.zeros(basis.shape[1]), True
    # The equation can be so flat that it magnifies the location's error.
    fine = replace(limits, tol=limits.tol / 10, last_step=1e-5)
    inner = replace(limits, tol=max(1e-4, limits.tol), last_step=1e-2) if basis.size else limits
    for _ in range(limits.max_iter + 1):
        solution = median(sample, weights, inner, start, divisors=divisors, search=search)
        model, n_iter = solution.model, n_iter + max(solution.n_iter, 1)
        shares = mean_shares(solution)
        gap, response, steps = basis.T @ shares, weight_response(model), moves(weights, free)
        if not (basis.size and model.slopes.mass):
            return _fit(solution, n_iter, 0.0)
        jacobian = basis.T @ model.slopes.profiled(response) @ steps / model.slopes.mass
        if gap @ direction > 0:
            radius, streak = min(radius, float(np.abs(direction).max()) / 2), 0
        elif streak >= 3:
            radius = min(2 * radius, 4.0)
        direction = newton_direction(gap, jacobian, radius)
        length = float(np.abs(direction).max())
        streak = streak + 1 if length >= 0.999 * radius else 0
        error = float(np.abs(gap).max())
        settled = error <= 1e-14 or (error <= limits.tol and length <= limits.tol)
        if inner is fine and (settled or radius < limits.tol / 4):
            if not search and has_local_minima(sample.product):
                search, start = True, solution.point
                direction = np.zeros_like(direction)
                continue
            return _fit(solution, n_iter, error, None if error <= 100 * limits.tol else _JUMP)
        if length < 1e-2 and inner is not fine:
            inner, radius = fine, max(radius, 0.02)
        weights = shifted(weights, steps @ direction, free)
        if np.ptp(np.log(weights / origin)) > np.log(_REACH):
            solution = median(sample, origin, limits, divisors=divisors)
            order = [sample.product.names[j] for j in np.argsort(shares) if free[j]]
            error = float(np.abs(basis.T @ mean_shares(solution)).max())
            return _fit(solution, n_iter, error, _NO_ROOT.format(order[-1], order[0], _REACH))
        move = solution.last_step + response @ steps @ direction
        start = predicted(model, move, solution.point)
        # Rough solves stay on their branch; a root is then checked by a search.
        search = search and inner is fine
    return _fit(solution, n_iter, max(error, length), _OUT_OF_STEPS.format(max(error, length)))


def newton_direction(gap: Array, jacobian: Array, radius: float) -> Array:
    """Return Newton's step, or the longest allowed one where the slope is not positive."""
    lowest = jacobian[0, 0] if len(gap) == 1 else np.linalg.eigvals(jacobian).real.min()
    if lowest < 1e-12:
        lift = 1e-12 - lowest + np.abs(gap).max() / (2 * radius)
        jacobian = jacobian + lift * np.eye(len(gap))
    step = -np.linalg.solve(jacobian, gap)
    return step * min(1, radius / (np.abs(step).max() or 1))


def _fit(solution: Solution, n_iter: int, error: float, failure: str | None = None) -> Fit:
    fit = Fit.of(solution)
    fit.shares, fit.n_iter, fit.residual = mean_shares(solution), n_iter, max(fit.residual, error)
    if failure is not None:
        fit.converged = False
        fit.notes.append(Note(ConvergenceWarning, failure))
    return fit


_JUMP = (
    "No balancing weight exists: the shares jump past balance where the median lands on "
    "a sample or moves to another minimum. The weights at the jump are returned. Use "
    "CalibratedMedian, which needs no root."
)
_NO_ROOT = (
    "No balancing weight exists: the share of {} stays above that of {} within a factor "
    "{:g} of the calibrated weights, as it does when many rows tie in one factor or are "
    "outliers in it. The calibrated weights are returned. Use CalibratedMedian, which "
    "needs no root."
)
_OUT_OF_STEPS = "The balance equation did not converge: residual {:.1e}. Raise max_iter."
