"""When the solver may stop."""

import math
from dataclasses import dataclass

from geomstats_prodmed._arrays import EPS, Array
from geomstats_prodmed.solver.model import Model
from geomstats_prodmed.solver.step import Step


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


def _hugs_sample(model: Model) -> bool:
    """Tell whether the point is all but on a sample, which should then be tried."""
    nearest = model.sums.nearest
    return nearest.weight > (1 - 1e-6) * nearest.radius * model.pull and not model.request.squared


def beyond_rounding(model: Model, coords: Array, roundings: float) -> Array:
    """Zero the factors in which a move is too short to be stored."""
    moves = model.product.norms(coords) > roundings * model.chart.resolution
    return coords if moves.all() else coords * moves[model.product.owners]


def at_rounding(model: Model, tol: float) -> bool:
    """Tell whether what is left of the gradient could be rounding alone."""
    left = beyond_rounding(model, model.gradient / model.pull, 8)
    return model.relative(left) <= min(1e-13, tol)


def error_after(model: Model, step: Step, damping: float, previous: float, limits: Limits) -> float:
    """Estimate the distance to the minimum that would remain after the step."""
    if step.size > limits.last_step:
        stored = model.product.norms(step.coords) > model.chart.resolution
        if (model.product.norms(step.coords) / model.scales)[stored].max(initial=0) > limits.tol:
            return step.size
    size, storable = step.size, beyond_rounding(model, step.coords, 1)
    if storable is not step.coords:
        size = min(size, model.relative(storable))
    # How much longer the step is than Weiszfeld's: the Hessian's condition.
    gain = max(step.size / (model.imbalance or 1), 1) / max(damping, 1)
    if damping * gain > 0.5 and model.sums.softening is not None and size > 1e-3 * limits.tol:
        # The damping set the step's length, so it says little about the distance.
        return max(size, 2 * limits.tol)
    if step.kinked or model.request.squared or size >= previous:
        return size * max(damping, 1)
    # The contraction seen so far, or a pessimistic one, and the most that the
    # Hessian of the cones can change over the step.
    seen = 5000 * size if math.isnan(previous) else max(size / previous, size)
    change = model.length(step.coords) * model.sums.crowding / model.pull
    return size * min(1, 2 * max(seen, gain * (damping + change)))


def is_stationary(model: Model) -> bool:
    """Tell whether the gradient is 0 to working precision."""
    return model.imbalance <= 16 * EPS and (model.on_sample or not _hugs_sample(model))
