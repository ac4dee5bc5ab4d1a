"""The solver's loop: from one start to the local minimum below it."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from geomstats_prodmed._arrays import EPS, Array
from geomstats_prodmed.data.chunk import Chunk
from geomstats_prodmed.data.sample import SMALL, MemorySample, Sample
from geomstats_prodmed.geometry.adapters.base import OutsideError
from geomstats_prodmed.geometry.product import Chart, Point
from geomstats_prodmed.solver.model import IndefiniteError, Model
from geomstats_prodmed.solver.refinement import refine
from geomstats_prodmed.solver.step import Step, propose
from geomstats_prodmed.solver.sums import Request


@dataclass(frozen=True)
class Limits:
    """When to stop.

    Attributes
    ----------
    tol : float
        The accuracy wanted, in units of each factor's spread.
    max_iter : int
    last_step : float
        The longest step that may end a run without a pass to check it. Callers
        that use the last model's derivatives keep it short.
    """

    tol: float = 1e-8
    max_iter: int = 200
    last_step: float = 1e-3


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
    slow = any(adapter.threaded for adapter in sample.product.adapters)
    if (
        slow
        and not request.squared
        and isinstance(sample, MemorySample)
        and sample.n <= SMALL
    ):
        request = replace(request, keep_logs=True)
    model = Model(sample, request, chart)
    damping, previous, rejected, idle = (
        0.1 * min(model.imbalance, 1),
        math.nan,
        False,
        0,
    )
    for n_iter in range(limits.max_iter + 1):
        if model.imbalance <= 16 * EPS and (model.on_sample or not _hugs_sample(model)):
            return _stop(model, n_iter, model.imbalance)
        if model.slope > 0.95 and not request.squared:
            # All rows pull one way, and Weiszfeld's step goes straight to them.
            damping = max(damping, 1)
        step, damping = _propose(model, damping, rejected or n_iter > 4, limits.tol)
        error = _error_after(model, step, damping, previous, limits)
        done = error <= limits.tol and (model.on_sample or not step.to_sample)
        idle += not done and _at_rounding(model, limits.tol)
        if done or idle > 3:
            freed = _out_of_cluster(sample, model)
            if freed is not None:
                model, previous, idle = freed, math.nan, 0
                continue
            if done:
                return _stop(model, n_iter, error, step.coords)
            return _stop(model, n_iter, min(model.imbalance, limits.tol))
        if n_iter == limits.max_iter:
            break
        step = step if rejected else refine(model, step)
        trial = _try(sample, model, step)
        if n_iter % 4 == 3 and n_iter > 4:
            trial, step = _or_nearest_sample(sample, model, trial, step)
        if trial is None or not _descends(model, trial, step):
            damping = _stiffen(damping, 2 * model.imbalance / (step.size or 1))
            previous, rejected = math.nan, True
            continue
        if trial.sums.objective < model.sums.objective - model.noise:
            idle = 0
        progress = min(1 / 3, trial.imbalance / (model.imbalance or 1))
        damping = min(damping, 1) * progress
        model, previous = trial, step.size
    return _stop(model, limits.max_iter, step.size, converged=False)


def _hugs_sample(model: Model) -> bool:
    """Tell whether the point is all but on a sample, which should then be tried."""
    nearest = model.sums.nearest
    return (
        nearest.weight > (1 - 1e-6) * nearest.radius * model.pull
        and not model.request.squared
    )


def _stiffen(damping: float, suggested: float) -> float:
    return 2 * damping if damping >= 1 else min(1, max(4 * damping, suggested, EPS))


def _propose(
    model: Model, damping: float, careful: bool, tol: float
) -> tuple[Step, float]:
    while True:
        try:
            return propose(model, damping, careful, tol), damping
        except IndefiniteError:
            damping = _stiffen(damping, min(model.imbalance, 0.1))


def _beyond_rounding(model: Model, coords: Array, roundings: float) -> Array:
    """Zero the factors in which a move is too short to be stored."""
    moves = model.product.norms(coords) > roundings * model.chart.resolution
    return coords if moves.all() else coords * moves[model.product.owners]


def _at_rounding(model: Model, tol: float) -> bool:
    """Tell whether what is left of the gradient could be rounding alone."""
    left = _beyond_rounding(model, model.gradient / model.pull, 8)
    return model.relative(left) <= min(1e-13, tol)


def _error_after(
    model: Model, step: Step, damping: float, previous: float, limits: Limits
) -> float:
    """Estimate the distance to the minimum that would remain after the step."""
    if step.size > limits.last_step:
        stored = model.product.norms(step.coords) > model.chart.resolution
        if (model.product.norms(step.coords) / model.scales)[stored].max(
            initial=0
        ) > limits.tol:
            return step.size
    size, storable = step.size, _beyond_rounding(model, step.coords, 1)
    if storable is not step.coords:
        size = min(size, model.relative(storable))
    # How much longer the step is than Weiszfeld's: the Hessian's condition.
    gain = max(step.size / (model.imbalance or 1), 1) / max(damping, 1)
    if (
        damping * gain > 0.5
        and model.sums.softening is not None
        and size > 1e-3 * limits.tol
    ):
        # The damping set the step's length, so it says little about the distance.
        return max(size, 2 * limits.tol)
    if step.kinked or model.request.squared or size >= previous:
        return size * max(damping, 1)
    # The contraction seen so far, or a pessimistic one, and the most that the
    # Hessian of the cones can change over the step.
    seen = 100 * size if math.isnan(previous) else max(size / previous, size)
    change = model.length(step.coords) * model.sums.crowding / model.pull
    return size * min(1, 2 * max(seen, gain * (damping + change)))


def _try(sample: Sample, model: Model, step: Step) -> Model | None:
    """Evaluate the step's end, or return None if it leaves the manifold."""
    chart = None
    if step.to_sample:
        nearest = model.sums.nearest.point
        pairs = zip(model.product.adapters, nearest, strict=True)
        if not any(adapter.on_edge(part[None])[0] for adapter, part in pairs):
            chart = model.product.chart(nearest)
    try:
        # A singular sample can be approached, but never reached.
        coords = 0.9 * step.coords if step.to_sample else step.coords
        chart = chart or model.product.chart(model.chart.step(coords))
    except OutsideError:
        return None
    with np.errstate(over="ignore", invalid="ignore"):
        return Model(sample, model.request, chart)


def _or_nearest_sample(
    sample: Sample, model: Model, trial: Model | None, step: Step
) -> tuple[Model | None, Step]:
    """Prefer the nearest sample if it is lower: Newton only creeps into a tight cluster."""
    if not (model.on_sample or step.to_sample or model.request.squared):
        coords = model.sums.nearest.coords
        jump = Step(coords, math.nan, True, True)
        there = _try(sample, model, jump)
        lowest = min(one.sums.objective for one in (model, trial or model))
        if there is not None and there.sums.objective < lowest - model.noise:
            return there, jump
    return trial, step


def _out_of_cluster(sample: Sample, model: Model) -> Model | None:
    """Return a lower point if rows a few roundings apart have stalled the steps."""
    if model.request.squared or not 1e-6 < model.slope < 64 * model.blur * model.pull:
        return None
    coarse = Model(
        sample, replace(model.request, merged=1024 * model.blur), model.chart
    )
    if not coarse.slope:
        return None
    trial = _try(sample, model, propose(coarse, 1.0, True, 0.0))
    lower = (
        trial is not None and trial.sums.objective < model.sums.objective - model.noise
    )
    return trial if lower else None


def _descends(model: Model, trial: Model, step: Step) -> bool:
    change = trial.sums.objective - model.sums.objective
    if not abs(change) <= model.noise:
        return change < 0
    # Wild outliers and very light factors blind the objective, but not the score.
    if trial.imbalance < model.imbalance:
        return True
    onward = trial.chart.to_coords(model.chart.to_tangent(step.coords[None]))[0]
    return bool((trial.roots * trial.gradient) @ (trial.roots * onward) >= 0)


def _stop(
    model: Model,
    n_iter: int,
    residual: float,
    step: Array | None = None,
    converged: bool = True,
) -> Solution:
    point, objective = model.chart.point, model.sums.objective
    if model.on_sample or step is None:
        step = np.zeros(model.product.dim)
        point = model.sums.nearest.point if model.on_sample else point
    else:
        step = _beyond_rounding(model, step, 0.25)
        point = model.chart.step(step)
        objective -= float((model.roots * model.sums.score) @ (model.roots * step)) / 2
    return Solution(point, objective, converged, n_iter, residual, model, step)


def coordinates(chart: Chart, chunk: Chunk) -> Array:
    """Return the coordinates of a chunk's logs, shape=[dim, n]."""
    return chart.logs(chunk.parts)[0]


def _along_line(
    sample: Sample, request: Request, chart: Chart, limits: Limits
) -> Solution:
    """In one dimension the objective is piecewise linear: step to the logs' median."""
    for n_iter in range(1, limits.max_iter + 1):
        lower, upper = sample.quantiles(functools.partial(coordinates, chart))
        step = (lower + upper) / 2
        if abs(step[0]) > 4 * chart.resolution[0]:
            chart = sample.product.chart(chart.step(step))
        model = Model(sample, request, chart)
        # Around a circle, a long step can carry rows past the antipode.
        settled = (
            math.isinf(sample.product.adapters[0].convex_radius)
            and model.slope <= 1e-11
        )
        if (
            settled
            or abs(step[0]) <= 4 * chart.resolution[0] + limits.tol * (upper - lower)[0]
        ):
            return _stop(model, n_iter, model.slope)
    return _stop(
        model, limits.max_iter, model.imbalance, converged=model.slope <= 1e-11
    )
