"""Medians along a grid of weights, by predictor-corrector continuation (Allgower and Georg, 2003).

This is the sample path of You (2026), Theorem 12, with its derivative of equation (17).

The predictor is the polynomial that has the path's slope and passes its last points, and the
corrector is the solver.
"""

from dataclasses import dataclass, replace

import numpy as np

from geomstats_prodmed._arrays import Array
from geomstats_prodmed.geometry.product import Point
from geomstats_prodmed.geometry.weights import normalize_weights
from geomstats_prodmed.inputs.sample import Sample
from geomstats_prodmed.solver.fit import MedianFit, Weighing
from geomstats_prodmed.solver.implicit import mean_shares, predicted, weight_response
from geomstats_prodmed.solver.median import median
from geomstats_prodmed.solver.newton import Limits, LocalMinimum

#: Points behind the current one that the predictor uses. More would amplify their errors.
_MEMORY = 5

#: A point nearer than this share of the next stride would swamp the predictor with its error.
_LEAST_STRIDE = 0.1

#: Derivatives come from the last model, so it must lie this near the solution, in spreads.
_LAST_STEP = 1e-6


@dataclass
class PathPoint:
    """One point of the path.

    Attributes
    ----------
    fit : MedianFit
    derivative : array, shape=[*shape]
        The tangent vector dm/dα.
    speeds : array, shape=[K]
        Its factor norms.
    shares : array, shape=[K]
    """

    fit: MedianFit
    derivative: Array
    speeds: Array
    shares: Array


def multipliers(n_factors: int, factor: int, alpha: float) -> Array:
    """Return α for one factor and 2 - α for the others."""
    return np.where(np.arange(n_factors) == factor, alpha, 2 - alpha)


def grid_weights(base: Array, factor: int, alpha: float) -> Array:
    """Multiply one factor's weight by α and the others' by 2 - α."""
    return normalize_weights(base * multipliers(len(base), factor, alpha))


def trace(
    sample: Sample,
    base: Weighing,
    factor: int,
    alphas: Array,
    limits: Limits,
    start: Point | None,
    divisors: Array,
) -> tuple[list[PathPoint], MedianFit]:
    """Walk outward from α = 1. Return the points of the grid, and the fit at 1.

    `divisors`, shape=[K], divide the squared distances in the points' shares.
    """
    limits = replace(limits, last_step=max(_LAST_STEP, limits.tol))

    def solve(
        alpha: float, start: Point | None, near: Point | None = None
    ) -> tuple[LocalMinimum, Array, PathPoint]:
        solution = median(
            sample,
            grid_weights(base.factor_weights, factor, alpha),
            limits,
            start,
            divisors=divisors,
            near=near,
        )
        fit = MedianFit.of(solution, base)
        # The velocity is in t = log(α / (2 - α)), in which the path is smoothest.
        velocity = weight_response(solution.model)[:, factor]
        derivative = velocity * (2 / (alpha * (2 - alpha)))
        vector = solution.model.chart.to_tangent(derivative[None])[0]
        speeds = sample.product.norms(derivative)
        return solution, velocity, PathPoint(fit, vector, speeds, mean_shares(solution))

    centre = solve(1.0, start)
    path_points = {1.0: centre[2]}
    grid = np.unique(alphas).tolist()
    for side in ([a for a in grid if a > 1], [a for a in reversed(grid) if a < 1]):
        (solution, velocity, _) = centre
        here = 1.0
        for alpha in side:
            behind = sorted(path_points, key=lambda a: abs(a - here))[1 : _MEMORY + 1]
            known = [(_logit(a) - _logit(here), path_points[a].fit.point) for a in behind]
            move = _extrapolate(solution, velocity, known, _logit(alpha) - _logit(here))
            guess = predicted(solution.model, solution.last_step + move, solution.point)
            solution, velocity, path_points[alpha] = solve(alpha, guess, centre[0].point)
            here = alpha
    return [path_points[alpha] for alpha in alphas.tolist()], centre[2].fit


def _logit(alpha: float) -> float:
    return float(np.log(alpha / (2 - alpha)))


def _extrapolate(
    solution: LocalMinimum, velocity: Array, known: list[tuple[float, list[Array]]], ahead: float
) -> Array:
    """Continue the polynomial that has this velocity and passes the known points."""
    linear = velocity * ahead
    known = [(time, point) for time, point in known if abs(time) > _LEAST_STRIDE * abs(ahead)]
    if not known:
        return linear
    times = np.array([time for time, _ in known])
    parts = [np.array(rows) for rows in zip(*[point for _, point in known], strict=True)]
    logs = solution.model.chart.logs(parts)[0] - solution.last_step[:, None]
    second_differences = (logs - np.outer(velocity, times)) / times**2
    gaps = times[:, None] - times + np.eye(len(times))
    lagrange = np.prod(ahead - times) / (ahead - times) / gaps.prod(axis=1)
    correction = ahead**2 * second_differences @ lagrange
    # Past a kink in the path the history says nothing about what comes.
    smooth = solution.model.length(correction) < solution.model.length(linear)
    return linear + correction if smooth else linear
