"""Damped Newton iteration, from one start to the local minimum below it.

The damping blends Newton's step with Weiszfeld's, and is adapted as in the method of Levenberg
(1944) and Marquardt (1963). No step may raise the objective. The run ends when the estimated
distance to the minimum is below `tol` times each factor's spread.
"""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from geomstats_prodmed._arrays import EPS, Array
from geomstats_prodmed.factors.frames import COINCIDENT, OutsideError
from geomstats_prodmed.geometry.product import NormalChart, Point
from geomstats_prodmed.inputs.sample import Sample
from geomstats_prodmed.solver.objective import Request, coordinates
from geomstats_prodmed.solver.quadratic import IndefiniteError, QuadraticModel
from geomstats_prodmed.solver.step import Step, propose, refinable, refine

#: So many doublings take the damping through the whole range of floats.
_MOST_DOUBLINGS = 1100

#: A last step below this many roundings would only disturb a factor that is exact.
_LEAST_MOVE = 0.25

#: On a line, the weights on either side of a median differ by no more than their rounding.
_EVEN_SPLIT = 1e-11
#: An imbalance that summing the score can leave where the true one is 0.
_ZERO_IMBALANCE = 16 * EPS
#: A Weiszfeld step shorter than this many rounding errors of the point may be rounding alone.
_NOISE_ROUNDINGS = 8
#: So may a Weiszfeld step shorter than this share of the spread.
_NOISE_IMBALANCE = 1e-13
#: Steps at rounding that lower nothing, after which no more can be expected.
_PATIENCE = 3
#: Above this share of the softest curvature, the damping has set the step's length.
_DAMPED = 0.5
#: A step this far below `tol` is short enough however it was damped.
_NEGLIGIBLE = 1e-3
#: This many steps without curvature cost about as much as two or three with it.
ROUGH_STEPS = 24
#: Stands in for Newton's quadratic constant until two steps have measured it. Starts that
#: were nearly right ended outside `tol` with smaller values.
_FIRST_CONSTANT = 5000
#: The damping of a start that is a whole spread off. It shrinks with the imbalance, which
#: keeps the convergence quadratic.
_FIRST = 0.1
#: A score this long, of at most 1, means that all rows lie one way. The Hessian is then
#: nearly singular, while Weiszfeld's step goes straight to them.
_ONE_SIDED = 0.95
#: After a step, the damping falls by at least this factor, as is usual in Levenberg and Marquardt's
#: method.
_DAMPING_FALL = 1 / 3
#: After a failed step, the damping rises by at least this factor.
_DAMPING_RISE = 4
#: The share of the way to a singular sample that a step goes: it has no tangent space.
_APPROACH = 0.9
#: A score above this cannot be what `tol` leaves over.
_CLEAR_SLOPE = 1e-6
#: The solver has stalled when Weiszfeld's step is within this many rounding errors.
_STALLED_ROUNDINGS = 64
#: Rows within this many rounding errors are then taken as one, which is enough to step clear of
#: them.
_CLUSTER_ROUNDINGS = 1024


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


def is_stationary(model: QuadraticModel) -> bool:
    """Tell whether the gradient is 0 to working precision."""
    return model.imbalance <= _ZERO_IMBALANCE


def beyond_rounding(model: QuadraticModel, coords: Array, roundings: float) -> Array:
    """Zero the factors in which a move is too short to be stored."""
    moves = model.product.norms(coords) > roundings * model.chart.resolution
    return coords if moves.all() else coords * moves[model.product.owners]


class Progress:
    """What the steps so far say about the distance to the minimum."""

    def __init__(self, limits: Limits) -> None:
        self.limits = limits
        self.previous = math.nan
        self.idle = 0

    def accept(self, model: QuadraticModel, trial: QuadraticModel, step: Step) -> None:
        """Record a step that was taken."""
        self.previous = step.size
        if model.is_above(trial):
            self.idle = 0

    def reject(self) -> None:
        """Forget the last step, whose length no longer compares with the next."""
        self.previous = math.nan

    def has_stalled(self, model: QuadraticModel) -> bool:
        """Count a step whose gradient could be rounding, and tell whether it is one too many."""
        noise = min(_NOISE_IMBALANCE, self.limits.tol) * model.scales
        rounding = _NOISE_ROUNDINGS * model.chart.resolution
        self.idle += bool((model.moves <= np.maximum(noise, rounding)).all())
        return self.idle > _PATIENCE

    def needs_curvature(self, model: QuadraticModel, n_iter: int) -> bool:
        """Tell whether steps without a costly Hessian have used up what it would cost."""
        return model.request.rough and n_iter >= ROUGH_STEPS

    def error_after(self, model: QuadraticModel, step: Step, damping: float) -> float:
        """Estimate the distance to the minimum that would remain after the step."""
        tol = self.limits.tol
        storable = beyond_rounding(model, step.coords, 1)
        size = step.size if storable is step.coords else min(step.size, model.relative(storable))
        if step.size > self.limits.last_step and size > tol:
            return step.size
        # How much longer the step is than Weiszfeld's: the Hessian's condition.
        gain = max(step.size / (model.imbalance or 1), 1) / max(damping, 1)
        dense = model.sums.hessian_deficit is not None
        if damping * gain > _DAMPED and dense and size > _NEGLIGIBLE * tol:
            return max(size, 2 * tol)
        if step.kinked or model.request.squared or size >= self.previous:
            return size * max(damping, 1)
        # The contraction seen so far, and the most that the Hessian of the cones can
        # change over the step.
        seen = max(size / self.previous, size)
        if math.isnan(self.previous):
            seen = 1 if model.request.rough else _FIRST_CONSTANT * size
        change = model.length(step.coords) * model.sums.inverse_squares / model.weiszfeld_sum
        return size * min(1, 2 * max(seen, gain * (damping + change)))


@dataclass
class LocalMinimum:
    """A minimum, with the model of the last pass and the step taken from there."""

    point: list[Array]
    objective: float
    converged: bool
    n_iter: int
    residual: float
    model: QuadraticModel
    last_step: Array
    #: Another minimum has the same objective.
    tied: bool = False
    #: If a proof of the global minimum was cut short, the share by which another could be lower.
    unproved_share: float = 0.0
    #: If the factors' maps are coarser than the accuracy wanted, their errors, shape=[K].
    map_errors: Array | None = None


class Damping:
    """0 is Newton's step, 1 is Weiszfeld's, and larger values shorten that.

    Attributes
    ----------
    value : float
    has_failed : bool
        Whether any step was rejected. From then on the nearest sample is always a cone.
    """

    def __init__(self, model: QuadraticModel) -> None:
        self.value = _FIRST * min(model.imbalance, 1)
        self.has_failed = False

    def propose(self, model: QuadraticModel, tol: float) -> Step:
        """Return a step, with as much more damping as makes the Hessian positive."""
        if model.slope > _ONE_SIDED and not model.request.squared:
            self.value = max(self.value, 1)
        for _ in range(_MOST_DOUBLINGS):
            try:
                return propose(model, self.value, self.has_failed, tol)
            except IndefiniteError:
                self._raise_damping(min(model.imbalance, _FIRST))
        raise ArithmeticError("The objective's Hessian is not finite, so no damping gives a step.")

    def accept(self, model: QuadraticModel, trial: QuadraticModel) -> None:
        """Lower the damping in step with the gradient."""
        self.value = min(self.value, 1) * min(
            _DAMPING_FALL, trial.imbalance / (model.imbalance or 1)
        )

    def reject(self, model: QuadraticModel, step: Step) -> None:
        """Raise the damping enough to halve the step that failed."""
        self.has_failed = True
        self._raise_damping(2 * model.imbalance / (step.size or 1))

    def _raise_damping(self, suggested: float) -> None:
        if self.value >= 1:
            self.value *= 2
        else:
            self.value = min(1, max(_DAMPING_RISE * self.value, suggested, EPS))


def attempt(sample: Sample, model: QuadraticModel, step: Step) -> QuadraticModel | None:
    """Evaluate the step's end, or return None if it leaves the manifold."""
    nearest = model.sums.nearest.point
    coords = step.coords
    pairs = zip(model.product.adapters, nearest, strict=True)
    reachable = step.to_sample and not any(
        adapter.on_edge(part[None])[0] for adapter, part in pairs
    )
    coords = _APPROACH * coords if step.to_sample else coords
    try:
        chart = model.product.chart(nearest if reachable else model.chart.step(coords))
        with np.errstate(over="ignore", invalid="ignore"):
            return QuadraticModel(sample, model.request, chart)
    except OutsideError:
        return None


def descends(model: QuadraticModel, trial: QuadraticModel, step: Step) -> bool:
    """Tell whether the step went downhill."""
    change = trial.sums.objective - model.sums.objective
    if not abs(change) <= model.noise + model.request.map_error * model.sums.objective:
        return change < 0
    # Wild outliers and very light factors blind the objective, but not the score.
    if trial.imbalance < model.imbalance:
        return True
    onward = trial.chart.to_coords(model.chart.to_tangent(step.coords[None]))[0]
    return bool((trial.roots * trial.gradient) @ (trial.roots * onward) >= 0)


def out_of_cluster(sample: Sample, model: QuadraticModel) -> QuadraticModel | None:
    """Return a lower point if rows a few roundings apart have stalled the steps."""
    stalled = (
        _CLEAR_SLOPE < model.slope < _STALLED_ROUNDINGS * model.rounding_error * model.weiszfeld_sum
    )
    if model.request.squared or not stalled:
        return None
    request = replace(model.request, merged=_CLUSTER_ROUNDINGS * model.rounding_error)
    coarse = QuadraticModel(sample, request, model.chart)
    if not coarse.slope:
        return None
    trial = attempt(sample, model, propose(coarse, 1.0, True, 0.0))
    return trial if trial is not None and model.is_above(trial) else None


def descend(sample: Sample, request: Request, start: Point, limits: Limits) -> LocalMinimum:
    """Run damped Newton steps, accepting none that raises the objective.

    Where curvature costs many passes, it is left out for as long as that pays.
    """
    chart = sample.product.chart(start)
    if sample.product.dim == 1 and not request.squared:
        return _along_line(sample, request, chart, limits)
    request = replace(request, keep_logs=refinable(sample, request))
    n_rough = 0
    if not sample.product.exact and limits.max_iter > 2 * ROUGH_STEPS:
        plain = replace(request, rough=True, divisors=None)
        rough = _steps(sample, QuadraticModel(sample, plain, chart), limits)
        if rough.converged and request.divisors is None:
            return rough
        chart = sample.product.chart(rough.point)
        n_rough = rough.n_iter
        limits = replace(limits, max_iter=limits.max_iter - n_rough)
    solution = _steps(sample, QuadraticModel(sample, request, chart), limits)
    solution.n_iter += n_rough
    return solution


def _steps(sample: Sample, model: QuadraticModel, limits: Limits) -> LocalMinimum:
    """Propose a step, stop if it is short enough, and else take it if it descends."""
    damping = Damping(model)
    progress = Progress(limits)
    for n_iter in range(limits.max_iter + 1):
        if is_stationary(model):
            return _stop(model, n_iter, model.imbalance)
        step = damping.propose(model, limits.tol)
        error = progress.error_after(model, step, damping.value)
        # A step onto a sample is taken, not predicted, so that the sample is returned exactly.
        arrived = error <= limits.tol and (model.on_sample or not step.to_sample)
        if arrived or progress.has_stalled(model):
            if (freed := out_of_cluster(sample, model)) is not None:
                model = freed
                progress = Progress(limits)
                continue
            if arrived:
                return _stop(model, n_iter, error, step.coords)
            return _stop(model, n_iter, min(model.imbalance, limits.tol))
        if n_iter == limits.max_iter or progress.needs_curvature(model, n_iter):
            break
        step = step if damping.has_failed else refine(model, step)
        trial = attempt(sample, model, step)
        if trial is not None and descends(model, trial, step):
            damping.accept(model, trial)
            progress.accept(model, trial, step)
            model = trial
        else:
            damping.reject(model, step)
            progress.reject()
    return _stop(model, n_iter, step.size, converged=False)


def _stop(
    model: QuadraticModel,
    n_iter: int,
    residual: float,
    step: Array | None = None,
    converged: bool = True,
) -> LocalMinimum:
    point = model.chart.point
    objective = model.sums.objective
    if model.on_sample or step is None:
        step = np.zeros(model.product.dim)
        point = model.sums.nearest.point if model.on_sample else point
    else:
        step = beyond_rounding(model, step, _LEAST_MOVE)
        point = model.chart.step(step)
        objective -= float((model.roots * model.sums.score) @ (model.roots * step)) / 2
    return LocalMinimum(point, objective, converged, n_iter, residual, model, step)


def _along_line(
    sample: Sample, request: Request, chart: NormalChart, limits: Limits
) -> LocalMinimum:
    """In one dimension the objective is piecewise linear: step to the logs' median."""
    for n_iter in range(1, limits.max_iter + 1):
        lower, upper = sample.quantiles(functools.partial(coordinates, chart))
        step = (lower + upper) / 2
        if abs(step[0]) > COINCIDENT * chart.resolution[0]:
            chart = sample.product.chart(chart.step(step))
        model = QuadraticModel(sample, request, chart)
        # Around a circle, a long step can carry rows past the antipode.
        straight = math.isinf(sample.product.adapters[0].injectivity_radius)
        slack = COINCIDENT * chart.resolution[0] + limits.tol * (upper - lower)[0]
        if (straight and model.slope <= _EVEN_SPLIT) or abs(step[0]) <= slack:
            return _stop(model, n_iter, model.slope)
    return _stop(model, limits.max_iter, model.imbalance, converged=model.slope <= _EVEN_SPLIT)
