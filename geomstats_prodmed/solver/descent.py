"""The solver's loop: from one start to the local minimum below it."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from geomstats_prodmed._arrays import EPS, Array
from geomstats_prodmed.data.sample import Sample
from geomstats_prodmed.geometry.product import Chart, Point
from geomstats_prodmed.solver.model import IndefiniteError, Model
from geomstats_prodmed.solver.refinement import refinable, refine
from geomstats_prodmed.solver.safeguards import attempt, descends, or_nearest_sample, out_of_cluster
from geomstats_prodmed.solver.step import Step, propose
from geomstats_prodmed.solver.stopping import (
    Limits,
    at_rounding,
    beyond_rounding,
    error_after,
    is_stationary,
)
from geomstats_prodmed.solver.sums import Request, coordinates


@dataclass
class Solution:
    """A minimum, with the model of the last pass and the step taken from there."""

    point: list[Array]
    objective: float
    converged: bool
    n_iter: int
    residual: float
    model: Model
    last_step: Array
    #: Another minimum has the same objective.
    tied: bool = False


def descend(sample: Sample, request: Request, start: Point, limits: Limits) -> Solution:
    """Run damped Newton steps, accepting none that raises the objective."""
    chart = sample.product.chart(start)
    if sample.product.dim == 1 and not request.squared:
        return _along_line(sample, request, chart, limits)
    model = Model(sample, replace(request, keep_logs=refinable(sample, request)), chart)
    damping = 0.1 * min(model.imbalance, 1)
    # The last step's size, whether any was rejected, and the steps spent at rounding.
    previous, rejected, idle = math.nan, False, 0
    for n_iter in range(limits.max_iter + 1):
        if is_stationary(model):
            return _stop(model, n_iter, model.imbalance)
        if model.slope > 0.95 and not request.squared:
            # All rows pull one way, and Weiszfeld's step goes straight to them.
            damping = max(damping, 1)
        step, damping = _propose(model, damping, rejected or n_iter > 4, limits.tol)
        error = error_after(model, step, damping, previous, limits)
        done = error <= limits.tol and (model.on_sample or not step.to_sample)
        idle += not done and at_rounding(model, limits.tol)
        if done or idle > 3:
            freed = out_of_cluster(sample, model)
            if freed is not None:
                model, previous, idle = freed, math.nan, 0
                continue
            if done:
                return _stop(model, n_iter, error, step.coords)
            return _stop(model, n_iter, min(model.imbalance, limits.tol))
        if n_iter == limits.max_iter:
            break
        step = step if rejected else refine(model, step)
        trial = attempt(sample, model, step)
        if n_iter % 4 == 3 and n_iter > 4:
            trial, step = or_nearest_sample(sample, model, trial, step)
        if trial is None or not descends(model, trial, step):
            damping = _stiffen(damping, 2 * model.imbalance / (step.size or 1))
            previous, rejected = math.nan, True
            continue
        if trial.sums.objective < model.sums.objective - model.noise:
            idle = 0
        progress = min(1 / 3, trial.imbalance / (model.imbalance or 1))
        damping = min(damping, 1) * progress
        model, previous = trial, step.size
    return _stop(model, limits.max_iter, step.size, converged=False)


def _stiffen(damping: float, suggested: float) -> float:
    return 2 * damping if damping >= 1 else min(1, max(4 * damping, suggested, EPS))


def _propose(model: Model, damping: float, careful: bool, tol: float) -> tuple[Step, float]:
    while True:
        try:
            return propose(model, damping, careful, tol), damping
        except IndefiniteError:
            damping = _stiffen(damping, min(model.imbalance, 0.1))


def _stop(
    model: Model, n_iter: int, residual: float, step: Array | None = None, converged: bool = True
) -> Solution:
    point, objective = model.chart.point, model.sums.objective
    if model.on_sample or step is None:
        step = np.zeros(model.product.dim)
        point = model.sums.nearest.point if model.on_sample else point
    else:
        step = beyond_rounding(model, step, 0.25)
        point = model.chart.step(step)
        objective -= float((model.roots * model.sums.score) @ (model.roots * step)) / 2
    return Solution(point, objective, converged, n_iter, residual, model, step)


def _along_line(sample: Sample, request: Request, chart: Chart, limits: Limits) -> Solution:
    """In one dimension the objective is piecewise linear: step to the logs' median."""
    for n_iter in range(1, limits.max_iter + 1):
        lower, upper = sample.quantiles(functools.partial(coordinates, chart))
        step = (lower + upper) / 2
        if abs(step[0]) > 4 * chart.resolution[0]:
            chart = sample.product.chart(chart.step(step))
        model = Model(sample, request, chart)
        # Around a circle, a long step can carry rows past the antipode.
        settled = math.isinf(sample.product.adapters[0].convex_radius) and model.slope <= 1e-11
        if settled or abs(step[0]) <= 4 * chart.resolution[0] + limits.tol * (upper - lower)[0]:
            return _stop(model, n_iter, model.slope)
    return _stop(model, limits.max_iter, model.imbalance, converged=model.slope <= 1e-11)
