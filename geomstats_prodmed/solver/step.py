"""One damped Newton step, with the kink at the nearest sample treated exactly.

Damping 0 is Newton's step and damping 1 is Weiszfeld's, which always descends where the curvature
is not negative. Larger values shorten that. Near a sample of weight w the model keeps its cone
w |z|, and the step solves (M + s I) z = f with s |z| = w. That is found by Newton's method on
1 / |z|, as Moré and Sorensen (1983) find a trust-region step.

Far from the minimum, Newton's error comes from the cones |u - v| and not from the curvature. So a
long step is refined in the tangent space, where the cones can be summed again without new logs.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geomstats_prodmed._arrays import Array
from geomstats_prodmed.geometry.product import flat_product
from geomstats_prodmed.inputs.sample import SMALL, MemorySample, Sample
from geomstats_prodmed.solver.objective import Request
from geomstats_prodmed.solver.quadratic import IndefiniteError, QuadraticModel

#: A sample with more than this share of the Weiszfeld weights is too near for a quadratic model.
_DOMINANT = 0.1

#: A step within this share of the way to a sample is more accurate without the cone. It is
#: tried when Weiszfeld's step is a tenth of that.
_CLEAR = 0.01

#: The relative tolerance of GMRES follows the imbalance, but is never finer than this.
_FINEST_SOLVE = 1e-5
#: That tolerance is never coarser than this.
_COARSEST_SOLVE = 1e-2

#: A Weiszfeld sum is only rounding if leaving out the nearest sample takes it below this share.
_LOST_WEIGHT = 1e-12
#: The same holds for a spread below this share.
_LOST_SPREAD = 1e-6

#: An end within this share of `tol` from a sample is that sample.
_SNAP = 0.25

#: A force within this share above a sample's weight is rounding, and does not move the point.
_HELD = 1e-14

#: This many Newton steps find the cone's shift from any start.
_SHIFT_STEPS = 30
#: The search for the shift has reached rounding when its error is below this.
_SHIFT_ERROR = 1e-13
#: It has also reached rounding when a step changes the shift by less than this.
_SHIFT_CHANGE = 1e-11
#: One step divides the shift by at most this.
_SHIFT_FALL = 100

#: After a step shorter than this, in spreads, one more pass reaches the default `tol` anyway.
_WORTHWHILE = 3e-3


class Step(NamedTuple):
    """A proposed move.

    Attributes
    ----------
    coords : array, shape=[dim]
    size : float
        Its largest factor norm, in units of that factor's spread.
    to_sample : bool
        Whether it ends on the nearest sample.
    kinked : bool
        Whether the nearest sample was modelled as a cone.
    """

    coords: Array
    size: float
    to_sample: bool = False
    kinked: bool = False


def propose(model: QuadraticModel, damping: float, careful: bool, tol: float) -> Step:
    """Minimise the damped model. May raise `IndefiniteError`."""
    sums = model.sums
    nearest = model.sums.nearest
    share = max(1 - damping, 0)
    diagonal_scale = max(damping, 1)
    near_weight = nearest.radius and nearest.weight / nearest.radius
    near = model.on_sample or near_weight > _DOMINANT * sums.weiszfeld_sum
    if model.request.squared or not ((careful and nearest.weight) or near):
        return _smooth(model, share, diagonal_scale)
    if model.slope < _CLEAR / 10 * nearest.radius * model.weiszfeld_sum:
        step = _smooth(model, share, diagonal_scale)
        if model.length(step.coords) < _CLEAR * nearest.radius:
            return step
    return _with_cone(model, near_weight, share, diagonal_scale, tol)


def _smooth(model: QuadraticModel, share: float, diagonal_scale: float) -> Step:
    rtol = min(max(model.imbalance, _FINEST_SOLVE), _COARSEST_SOLVE)
    whitened = model.solve(
        model.roots * model.sums.score, diagonal_scale * model.weiszfeld_sum, share, rtol=rtol
    )
    coords = whitened / model.roots
    return Step(coords, model.relative(coords))


def _with_cone(
    model: QuadraticModel, near_weight: float, share: float, diagonal_scale: float, tol: float
) -> Step:
    """Minimise weight · |v - u| for the nearest sample u, plus a quadratic for the rest."""
    sums = model.sums
    nearest = model.sums.nearest
    roots = model.roots
    weiszfeld_sum = sums.weiszfeld_sum - near_weight
    if weiszfeld_sum <= _LOST_WEIGHT * sums.weiszfeld_sum:
        # The other rows are lost in rounding next to this one: look from the sample.
        return Step(nearest.coords, model.relative(nearest.coords), True, True)
    apex = roots * nearest.coords
    removed = None
    spreads = sums.spreads
    if near_weight:
        removed = apex * (math.sqrt(near_weight) / nearest.radius)
        own = nearest.weight * (model.product.norms(nearest.coords) / nearest.radius) ** 2
        spreads = np.maximum(spreads - own, _LOST_SPREAD * spreads)
    scales = model.scales_of(spreads, weiszfeld_sum)
    diagonal = diagonal_scale * weiszfeld_sum
    # The score of the other rows, as the model predicts it at the apex.
    force = roots * sums.score - (near_weight + diagonal) * apex
    if near_weight and share:
        force += share * (model.soften(apex) - near_weight * apex)
    away = _leave_apex(model, force, nearest.weight, diagonal, share, removed) / roots
    coords = nearest.coords + away
    if not away.any() or (near_weight and model.relative(away, scales) <= _SNAP * tol):
        return Step(nearest.coords, model.relative(nearest.coords, scales), True, True)
    return Step(coords, model.relative(coords, scales), False, True)


def _leave_apex(
    model: QuadraticModel,
    force: Array,
    weight: float,
    diagonal: float,
    share: float,
    removed: Array | None,
) -> Array:
    """Solve (M + shift · I) z = force with shift · |z| = weight, or return z = 0."""
    strength = math.sqrt(force @ force)
    if strength <= weight * (1 + _HELD):
        return np.zeros_like(force)
    # Exact for M = diagonal · I. Newton on the concave 1/|z| - shift/weight then
    # approaches the root from above, where M + shift · I is best conditioned.
    shift = diagonal * weight / (strength - weight)
    for _ in range(_SHIFT_STEPS):
        away = model.solve(force, diagonal + shift, share, removed)
        length = math.sqrt(away @ away)
        gap = 1 - shift * length / weight
        if abs(gap) <= _SHIFT_ERROR or not share:
            break
        unit = away / length
        inverse_form = float(unit @ model.solve(unit, diagonal + shift, share, removed))
        slope = inverse_form - length / weight
        change = -gap / slope if slope < 0 else shift
        if abs(change) <= _SHIFT_CHANGE * shift:
            break
        shift = max(shift + change, shift / _SHIFT_FALL)
    return away


def refinable(sample: Sample, request: Request) -> bool:
    """Tell whether logs are slow enough, and few enough, to be worth keeping."""
    slow = any(adapter.threaded for adapter in sample.product.adapters)
    small = not sample.is_lazy and sample.counts.min() == sample.n <= SMALL
    return slow and small and not request.squared


def refine(model: QuadraticModel, step: Step) -> Step:
    """Return a better step if the model kept its logs and Newton contracts on them."""
    if not model.sums.tangent or step.kinked or step.size < _WORTHWHILE:
        return step
    product = model.product
    roots = model.roots
    coords, weights, curvature_terms = zip(*model.sums.tangent, strict=True)
    logs = np.hstack(coords)
    curvature_term = np.sum(curvature_terms, axis=0)
    plane = flat_product(product.dims.tolist())
    flat = MemorySample.of(plane, plane.layout.split(logs.T), np.concatenate(weights))
    request = replace(model.request, divisors=None, keep_logs=False, extents=False)
    move = step.coords
    size = step.size
    while size > _WORTHWHILE:
        there = QuadraticModel(flat, request, plane.chart(plane.layout.split(move)))
        there.sums.hessian_deficit += curvature_term
        try:
            change = (
                there.solve(
                    roots * there.sums.score + curvature_term @ (roots * move), there.weiszfeld_sum
                )
                / roots
            )
        except IndefiniteError:
            return step
        if there.on_sample or not model.relative(change) < size / 2:
            return step
        move = move + change
        size = model.relative(change)
    return Step(move, model.relative(move))
