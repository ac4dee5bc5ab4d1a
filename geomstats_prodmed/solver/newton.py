"""Damped Newton iteration, from one start to the local minimum below it.

The damping blends Newton's step with Weiszfeld's, and is adapted as in the method of Levenberg
(1944) and Marquardt (1963). No step may raise the objective. The run ends when the estimated
distance to the minimum is below `tol` times each factor's spread.

Lengths that are "in spreads" are divided by `QuadraticModel.scales`, factor by factor, and the
largest ratio is taken. That makes every threshold here free of units.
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

#: The most times that the damping is raised to make the Hessian positive definite. This many
#: doublings take it through the whole range of floats.
_MOST_DOUBLINGS = 1100

#: A descent's last step leaves a factor alone if it would move it by less than this many rounding
#: errors of the point. Such a move could only disturb a value that is already exact.
_LEAST_MOVE = 0.25

#: In one dimension a point is a median if the total weights of the rows on its two sides differ by
#: less than this, which is the rounding error of those totals.
_EVEN_SPLIT = 1e-11

#: The gradient counts as 0 if Weiszfeld's step is below this share of the rows' spread. Rounding in
#: the sum over the rows can leave that much.
_ZERO_GRADIENT = 16 * EPS

#: Weiszfeld's step counts as rounding noise if it is shorter than this many rounding errors of the
#: point. A descent stops after a few such steps that do not lower the objective.
_NOISE_ROUNDINGS = 8

#: Weiszfeld's step counts as rounding noise if it is shorter than this share of the rows' spread,
#: or than the share `tol` if that is smaller. A descent stops after a few such steps that do not
#: lower the objective.
_NOISE_GRADIENT = 1e-13

#: A descent stops after more than this many steps that are as short as rounding noise and do not
#: lower the objective.
_PATIENCE = 3

#: If the damping exceeds this share of the Hessian's least eigenvalue, a step may be short only
#: because it was damped. Its length then does not show that the minimum is near.
_DAMPED = 0.5

#: A step shorter than this share of `tol` is allowed to end the descent, however strongly it was
#: damped.
_NEGLIGIBLE = 1e-3

#: Where a factor has no formula for the Hessian, its curvature term comes from finite differences.
#: So a descent first takes up to this many steps without that term. Together they cost about as
#: much as two or three steps with it.
ROUGH_STEPS = 24

#: Newton's error after a step of length s is about C s². This is the value of C that is assumed
#: until two steps have measured it. With smaller values, runs from good starts ended outside `tol`.
_FIRST_CONSTANT = 5000

#: The initial Levenberg-Marquardt damping, for a start whose Weiszfeld step is as long as the rows'
#: spread. A shorter step gets proportionally less, which keeps the convergence quadratic.
_FIRST_DAMPING = 0.1

#: Above this gradient norm the solver takes Weiszfeld's step in place of Newton's. The norm is at
#: most 1, so nearly all rows then lie in one direction. That makes the Hessian nearly singular,
#: while Weiszfeld's step goes straight to the rows.
_ONE_SIDED = 0.95

#: After an accepted step, the damping is multiplied by at most this, as is usual in Levenberg and
#: Marquardt's method.
_DAMPING_FALL = 1 / 3

#: After a rejected step, a damping below 1 is multiplied by at least this, but not past 1.
_DAMPING_RISE = 4

#: A step that would end on a row that is a singular covariance goes only this share of the way,
#: because the solver needs a tangent space and a singular matrix has none.
_APPROACH = 0.9

#: Above this gradient norm, tiny steps mean that the solver has stalled short of the minimum.
_CLEAR_GRADIENT = 1e-6

#: The solver has stalled if Weiszfeld's step is shorter than this many rounding errors of the
#: point, although the gradient is clearly not 0.
_STALLED_ROUNDINGS = 64

#: Rows that nearly coincide with the point make every step tiny. When that stalls the solver, rows
#: within this many rounding errors of the point count as one row, so that a step can leave them.
_CLUSTER_ROUNDINGS = 1024


@dataclass(frozen=True)
class Limits:
    """The criteria by which the solver stops.

    Attributes
    ----------
    tol : float
        The accuracy wanted, in units of each factor's spread.
    max_iter : int
        The most steps of one descent.
    last_step : float
        The longest step, in spreads, that may end a run without a further pass to check it. Callers
        keep it short if they take derivatives from the last pass.
    """

    tol: float = 1e-8
    max_iter: int = 200
    last_step: float = 1e-3


def is_stationary(model: QuadraticModel) -> bool:
    """Tell whether the gradient is 0 to working precision."""
    return model.relative_gradient <= _ZERO_GRADIENT


def beyond_rounding(model: QuadraticModel, coords: Array, roundings: float) -> Array:
    """Return a move, shape=[dim], without the factors that it shifts by too few rounding errors."""
    is_moved = model.product.norms(coords) > roundings * model.chart.resolution
    if is_moved.all():
        return coords
    return coords * is_moved[model.product.owners]


class Progress:
    """The history of a descent, from which the remaining distance to the minimum is estimated.

    Attributes
    ----------
    previous_size : float
        The length of the last step in spreads, or NaN if there is none or it was rejected.
    n_idle : int
        The steps since the objective last fell whose gradient could be rounding error.
    """

    def __init__(self, limits: Limits) -> None:
        self.limits = limits
        self.previous_size = math.nan
        self.n_idle = 0

    def accept(self, model: QuadraticModel, trial: QuadraticModel, step: Step) -> None:
        """Record a step that was taken."""
        self.previous_size = step.size
        if model.is_above(trial):
            self.n_idle = 0

    def reject(self) -> None:
        """Record a rejected step. The change of damping makes earlier lengths incomparable."""
        self.previous_size = math.nan

    def has_stalled(self, model: QuadraticModel) -> bool:
        """Count this step if its gradient could be rounding. Tell whether too many have been."""
        noise = min(_NOISE_GRADIENT, self.limits.tol) * model.scales
        rounding = _NOISE_ROUNDINGS * model.chart.resolution
        if (model.moves <= np.maximum(noise, rounding)).all():
            self.n_idle += 1
        return self.n_idle > _PATIENCE

    def needs_curvature(self, model: QuadraticModel, n_iter: int) -> bool:
        """Tell whether a run that leaves out the curvature has taken its `ROUGH_STEPS`."""
        return model.request.rough and n_iter >= ROUGH_STEPS

    def error_after(self, model: QuadraticModel, step: Step, damping: float) -> float:
        """Estimate the distance to the minimum, in spreads, that would remain after the step."""
        tol = self.limits.tol
        storable = beyond_rounding(model, step.coords, 1)
        size = step.size
        if storable is not step.coords:
            size = min(size, model.relative(storable))
        if step.size > self.limits.last_step and size > tol:
            return step.size

        # `condition` estimates the Hessian's condition number, as the length of the Newton step
        # over that of Weiszfeld's step.
        condition = max(step.size / (model.relative_gradient or 1), 1) / max(damping, 1)
        is_dense = model.sums.hessian_deficit is not None
        if damping * condition > _DAMPED and is_dense and size > _NEGLIGIBLE * tol:
            return max(size, 2 * tol)
        if step.kinked or model.request.squared or size >= self.previous_size:
            return size * max(damping, 1)

        # The distance left to the minimum is about the next step's length, which is the current
        # step's times a rate of convergence. One estimate of the rate comes from the ratio of
        # successive steps, and one from the damping and the Hessian's change over the step. The
        # larger is taken, to be safe.
        if not math.isnan(self.previous_size):
            observed_rate = max(size / self.previous_size, size)
        elif model.request.rough:
            observed_rate = 1
        else:
            observed_rate = _FIRST_CONSTANT * size
        step_length = model.length(step.coords)
        hessian_change = step_length * model.sums.inverse_squares / model.weiszfeld_sum
        predicted_rate = condition * (damping + hessian_change)
        return size * min(1, 2 * max(observed_rate, predicted_rate))


@dataclass
class LocalMinimum:
    """The result of a descent.

    Attributes
    ----------
    point : list of arrays
    objective : float
    converged : bool
    n_iter : int
    residual : float
        The estimated distance to the exact minimum, in spreads.
    model : QuadraticModel
        The model of the last pass, which was made one `last_step` before `point`.
    last_step : array, shape=[dim]
    """

    point: list[Array]
    objective: float
    converged: bool
    n_iter: int
    residual: float
    model: QuadraticModel
    last_step: Array
    #: Whether another minimum has the same objective.
    tied: bool = False
    #: If the search for the global minimum was cut short: the share of the objective by which
    #: another point could be lower.
    unproved_share: float = 0.0
    #: For each factor whose exp and log are computed numerically, the relative error of those maps,
    #: and 0 for the other factors, shape=[K]. None unless one of the errors exceeds `tol`.
    map_errors: Array | None = None


class Damping:
    """The damping of a descent: 0 gives Newton's step, 1 gives Weiszfeld's, and more shortens that.

    Attributes
    ----------
    value : float
    has_failed : bool
        Whether any step was rejected. From then on the nearest row is always modelled as a cone.
    """

    def __init__(self, model: QuadraticModel) -> None:
        self.value = _FIRST_DAMPING * min(model.relative_gradient, 1)
        self.has_failed = False

    def propose(self, model: QuadraticModel, tol: float) -> Step:
        """Return the next step. If the damped Hessian is not positive, raise the damping first."""
        if model.gradient_norm > _ONE_SIDED and not model.request.squared:
            self.value = max(self.value, 1)
        for _ in range(_MOST_DOUBLINGS):
            try:
                return propose(model, self.value, self.has_failed, tol)
            except IndefiniteError:
                self._raise_damping(min(model.relative_gradient, _FIRST_DAMPING))
        raise ArithmeticError("The objective's Hessian is not finite, so no damping gives a step.")

    def accept(self, model: QuadraticModel, trial: QuadraticModel) -> None:
        """Lower the damping after an accepted step, at least as fast as the gradient fell."""
        gradient_ratio = trial.relative_gradient / (model.relative_gradient or 1)
        self.value = min(self.value, 1) * min(_DAMPING_FALL, gradient_ratio)

    def reject(self, model: QuadraticModel, step: Step) -> None:
        """Raise the damping enough to halve the step that failed."""
        self.has_failed = True
        self._raise_damping(2 * model.relative_gradient / (step.size or 1))

    def _raise_damping(self, suggested: float) -> None:
        """Raise the Levenberg-Marquardt damping after a step has failed.

        A damping of 1, which gives Weiszfeld's step, or more is doubled. A smaller one grows
        severalfold, or to the value `suggested` if that is more, but not past 1.
        """
        if self.value >= 1:
            self.value *= 2
        else:
            self.value = min(1, max(_DAMPING_RISE * self.value, suggested, EPS))


def attempt(sample: Sample, model: QuadraticModel, step: Step) -> QuadraticModel | None:
    """Return the model at the end of a step, or None if the step leaves the manifold."""
    nearest = model.sums.nearest.point
    coords = step.coords
    lands_on_row = False
    if step.to_row:
        pairs = zip(model.product.adapters, nearest, strict=True)
        lands_on_row = not any(adapter.on_edge(part[None])[0] for adapter, part in pairs)
        coords = _APPROACH * coords
    try:
        chart = model.product.chart(nearest if lands_on_row else model.chart.step(coords))
        with np.errstate(over="ignore", invalid="ignore"):
            return QuadraticModel(sample, model.request, chart)
    except OutsideError:
        return None


def descends(model: QuadraticModel, trial: QuadraticModel, step: Step) -> bool:
    """Tell whether the step went downhill."""
    change = trial.sums.objective - model.sums.objective
    if not abs(change) <= model.noise + model.request.map_error * model.sums.objective:
        return change < 0
    # The objective changed by less than its rounding error, as happens beside a huge outlier or in
    # a factor of tiny weight. The gradient is still accurate there, so the step counts as downhill
    # if the gradient has shrunk.
    if trial.relative_gradient < model.relative_gradient:
        return True
    # The objective's change is lost in rounding, and the gradient has not shrunk. The step still
    # counts as downhill if, at its end point, the objective is falling in the step's direction.
    onward = trial.chart.to_coords(model.chart.to_tangent(step.coords[None]))[0]
    return bool((trial.roots * trial.gradient) @ (trial.roots * onward) >= 0)


def out_of_cluster(sample: Sample, model: QuadraticModel) -> QuadraticModel | None:
    """Return the model at a lower point if the solver has stalled in a cluster, and else None.

    Rows that differ by a few rounding errors get huge Weiszfeld weights, which make every step
    tiny although the gradient is large. Merging those rows into one allows a full step.
    """
    gradient_of_tiny_step = _STALLED_ROUNDINGS * model.rounding_error * model.weiszfeld_sum
    is_stalled = _CLEAR_GRADIENT < model.gradient_norm < gradient_of_tiny_step
    if model.request.squared or not is_stalled:
        return None
    request = replace(model.request, merged=_CLUSTER_ROUNDINGS * model.rounding_error)
    coarse = QuadraticModel(sample, request, model.chart)
    if not coarse.gradient_norm:
        return None
    trial = attempt(sample, model, propose(coarse, damping=1.0, keep_cone=True, tol=0.0))
    if trial is not None and model.is_above(trial):
        return trial
    return None


def descend(sample: Sample, request: Request, start: Point, limits: Limits) -> LocalMinimum:
    """Return the local minimum below a start, by damped Newton steps.

    A generic factor's curvature comes from finite differences, which cost many passes. The descent
    first tries `ROUGH_STEPS` steps without it.
    """
    chart = sample.product.chart(start)
    if sample.product.dim == 1 and not request.squared:
        return _along_line(sample, request, chart, limits)
    request = replace(request, keep_logs=refinable(sample, request))
    n_rough = 0
    if not sample.product.exact and limits.max_iter > 2 * ROUGH_STEPS:
        without_curvature = replace(request, rough=True, divisors=None)
        rough = _steps(sample, QuadraticModel(sample, without_curvature, chart), limits)
        if rough.converged and request.divisors is None:
            return rough
        chart = sample.product.chart(rough.point)
        n_rough = rough.n_iter
        limits = replace(limits, max_iter=limits.max_iter - n_rough)
    solution = _steps(sample, QuadraticModel(sample, request, chart), limits)
    solution.n_iter += n_rough
    return solution


def _steps(sample: Sample, model: QuadraticModel, limits: Limits) -> LocalMinimum:
    """Return the local minimum that damped Newton steps reach from the model's point.

    A step that does not lower the objective is rejected, and the damping is raised. The descent
    also ends when it stalls, or when it runs out of iterations. `model` holds the objective's
    gradient and Hessian at the start.
    """
    damping = Damping(model)
    progress = Progress(limits)
    for n_iter in range(limits.max_iter + 1):
        if is_stationary(model):
            return _stop(model, n_iter, model.relative_gradient)
        step = damping.propose(model, limits.tol)
        error = progress.error_after(model, step, damping.value)
        # A short enough step normally ends the descent. If the step leads onto a row, the descent
        # instead moves there and tests whether the row is the minimum, so that it can return
        # exactly that row.
        arrived = error <= limits.tol and (model.on_row or not step.to_row)
        if arrived or progress.has_stalled(model):
            freed = out_of_cluster(sample, model)
            if freed is not None:
                model = freed
                progress = Progress(limits)
                continue
            if arrived:
                return _stop(model, n_iter, error, step.coords)
            return _stop(model, n_iter, min(model.relative_gradient, limits.tol))
        if n_iter == limits.max_iter or progress.needs_curvature(model, n_iter):
            break
        if not damping.has_failed:
            step = refine(model, step)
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
    """Build the `LocalMinimum` of a descent that has ended at the point of `model`.

    If that point coincides with a row, exactly that row is returned. Otherwise the final `step`, if
    given, is taken without evaluating the objective again. `residual` is the estimated distance to
    the exact minimum, relative to the rows' spread.
    """
    point = model.chart.point
    objective = model.sums.objective
    if model.on_row or step is None:
        step = np.zeros(model.product.dim)
        if model.on_row:
            point = model.sums.nearest.point
    else:
        step = beyond_rounding(model, step, _LEAST_MOVE)
        point = model.chart.step(step)
        # The objective after the last step is predicted by the quadratic approximation, which saves
        # one evaluation on all rows.
        objective -= float((model.roots * model.sums.score) @ (model.roots * step)) / 2
    return LocalMinimum(point, objective, converged, n_iter, residual, model, step)


def _along_line(
    sample: Sample, request: Request, chart: NormalChart, limits: Limits
) -> LocalMinimum:
    """Descend in one dimension, where each step goes to the weighted median of the logs.

    The descent starts at the chart's point. `request` gives the factor weight, and says which
    derivatives to compute at the result.
    """
    for n_iter in range(1, limits.max_iter + 1):
        lower, upper = sample.quantiles(functools.partial(coordinates, chart))
        step = (lower + upper) / 2
        if abs(step[0]) > COINCIDENT * chart.resolution[0]:
            chart = sample.product.chart(chart.step(step))
        model = QuadraticModel(sample, request, chart)
        # On a circle, a step also moves the point's antipode, and the log of any row that the
        # antipode passes changes sign. So there the descent ends only when the step is about 0.
        is_straight = math.isinf(sample.product.adapters[0].injectivity_radius)
        slack = COINCIDENT * chart.resolution[0] + limits.tol * (upper - lower)[0]
        if (is_straight and model.gradient_norm <= _EVEN_SPLIT) or abs(step[0]) <= slack:
            return _stop(model, n_iter, model.gradient_norm)
    return _stop(
        model,
        limits.max_iter,
        model.relative_gradient,
        converged=model.gradient_norm <= _EVEN_SPLIT,
    )
