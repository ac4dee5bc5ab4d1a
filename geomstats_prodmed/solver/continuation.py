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
from geomstats_prodmed.inputs.progress import Advance, progress_bar
from geomstats_prodmed.inputs.sample import Sample
from geomstats_prodmed.solver.fit import MedianFit, Weighing
from geomstats_prodmed.solver.implicit import mean_shares, predicted, weight_response
from geomstats_prodmed.solver.median import median
from geomstats_prodmed.solver.newton import Limits, LocalMinimum

#: Along the grid of factor weights, the next median is predicted by a polynomial through at most
#: this many earlier medians. More would amplify their errors.
_MEMORY = 5

#: The next median on the grid of factor weights is extrapolated from earlier medians. An earlier
#: median is left out if the gap between its grid position and that of another median in the
#: extrapolation is below this share of the coming grid step. Its error would be amplified by the
#: ratio of the step to that gap.
_LEAST_STRIDE = 0.1

#: The solver's last step must be shorter than this share of the rows' spread, because the median's
#: derivative in the factor weights is computed at the point before that step.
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
        The derivative's norm in each factor.
    shares : array, shape=[K]
        Each factor's mean share of the rows' squared distances.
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
    """Solve for the median at each α, walking outward from α = 1.

    Parameters
    ----------
    sample : Sample
    base : Weighing
        The factor weights at α = 1.
    factor : int
        The factor whose weight is multiplied by α. The others' are multiplied by 2 - α.
    alphas : array, shape=[n_alphas]
    limits : Limits
    start : list of arrays, or None
        A start for α = 1.
    divisors : array, shape=[K]
        They divide the squared distances in the points' shares.

    Returns
    -------
    points : list of PathPoint
        In the order of `alphas`.
    centre : MedianFit
        The fit at α = 1.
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
        # `velocity` is the median's derivative in t = log(α / (2 - α)). The median is a smoother
        # function of t than of the weight multiplier α.
        velocity = weight_response(solution.model)[:, factor]
        derivative = velocity * (2 / (alpha * (2 - alpha)))
        vector = solution.model.chart.to_tangent(derivative[None])[0]
        speeds = sample.product.norms(derivative)
        return solution, velocity, PathPoint(fit, vector, speeds, mean_shares(solution))

    centre_solution, centre_velocity, centre = solve(1.0, start)
    path_points = {1.0: centre}
    grid = np.unique(alphas).tolist()
    upwards = [alpha for alpha in grid if alpha > 1]
    downwards = [alpha for alpha in reversed(grid) if alpha < 1]

    def walk(side: list[float], advance: Advance) -> None:
        """Solve at each α of one side in turn, starting from a prediction by those before."""
        solution = centre_solution
        velocity = centre_velocity
        here = 1.0
        for alpha in side:
            behind = sorted(path_points, key=lambda a: abs(a - here))[1 : _MEMORY + 1]
            known = [(_logit(a) - _logit(here), path_points[a].fit.point) for a in behind]
            move = _extrapolate(solution, velocity, known, _logit(alpha) - _logit(here))
            guess = predicted(solution.model, solution.last_step + move, solution.point)
            solution, velocity, path_points[alpha] = solve(alpha, guess, centre_solution.point)
            here = alpha
            advance(1)

    with progress_bar(len(upwards) + len(downwards), "path") as advance:
        walk(upwards, advance)
        walk(downwards, advance)
    return [path_points[alpha] for alpha in alphas.tolist()], centre.fit


def _logit(alpha: float) -> float:
    """Return t = log(α / (2 - α)), in which medians are extrapolated along the grid of α.

    `alpha` is α, which multiplies one factor's weight. The other weights are multiplied by 2 - α.
    """
    return float(np.log(alpha / (2 - alpha)))


def _extrapolate(
    solution: LocalMinimum, velocity: Array, known: list[tuple[float, list[Array]]], ahead: float
) -> Array:
    """Predict the median's move, shape=[dim], when t = log(α / (2 - α)) grows by `ahead`.

    α multiplies one factor's weight, and 2 - α the others'. `solution` is the current median, and
    `velocity` its derivative in t. `known` holds a pair for each earlier median: its t less the
    current t, and the median itself. The prediction is the polynomial in t that fits the medians
    and the derivative.
    """
    linear = velocity * ahead
    # Earlier medians whose t nearly equals the current t, or each other's, are skipped. They would
    # give the extrapolating polynomial huge coefficients. This happens when a grid from `linspace`
    # holds an α that is 1 only up to rounding.
    spaced: list[tuple[float, list[Array]]] = []
    for time, point in known:
        earlier_times = [0.0, *[earlier for earlier, _ in spaced]]
        if np.abs(np.subtract(earlier_times, time)).min() > _LEAST_STRIDE * abs(ahead):
            spaced.append((time, point))
    known = spaced
    if not known:
        return linear
    times = np.array([time for time, _ in known])
    parts = [np.array(rows) for rows in zip(*[point for _, point in known], strict=True)]
    logs = solution.model.chart.logs(parts)[0] - solution.last_step[:, None]
    second_differences = (logs - np.outer(velocity, times)) / times**2
    time_differences = times[:, None] - times + np.eye(len(times))
    lagrange = np.prod(ahead - times) / (ahead - times) / time_differences.prod(axis=1)
    correction = ahead**2 * second_differences @ lagrange
    # If the extrapolation's higher-order terms exceed its linear term, the median has a kink as a
    # function of α. Earlier medians then say nothing about the next, so only the linear term is
    # used.
    is_smooth = solution.model.length(correction) < solution.model.length(linear)
    return linear + correction if is_smooth else linear
