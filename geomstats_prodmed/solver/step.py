"""One damped Newton step, with the kink at the nearest row treated exactly.

Damping 0 gives Newton's step. Damping 1 gives Weiszfeld's, which always descends where the
curvature is not negative. Larger values shorten Weiszfeld's step.

Near a row of weight w, the model keeps that row's distance as the cone w |z|, where z is the
offset from the row. Only the other rows are modelled as quadratic, with the Hessian M and the
score f at the row. The minimum then solves (M + s I) z = f with s |z| = w. The shift s is found
by Newton's method on 1 / |z|, as Moré and Sorensen (1983) find a trust-region step.

Far from the minimum, Newton's error comes from the cones of all rows and not from the
manifold's curvature. So `refine` improves a long step within the tangent space, where it needs
no new logs.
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

#: If the nearest row has more than this share of the Weiszfeld weights w / r, a quadratic fits its
#: distance badly. That distance is then kept exact, as a cone with its tip at the row.
_DOMINANT = 0.1

#: Near a row, a plain Newton step is more accurate than one that treats the row's kink exactly, if
#: it covers less than this share of the distance to the row. The plain step is computed only if
#: Weiszfeld's step covers less than a tenth of this share.
_CLEAR = 0.01

#: The tolerance of GMRES for a Newton step shrinks with the gradient: it is the length of
#: Weiszfeld's step over the rows' spread. It is never finer than this.
_FINEST_SOLVE = 1e-5

#: The tolerance of GMRES for a Newton step is never coarser than this.
_COARSEST_SOLVE = 1e-2

#: The sum of the Weiszfeld weights w / r over all rows but the nearest is found by subtraction from
#: the total. If less than this share of the total is left, the difference is lost in rounding.
_LOST_WEIGHT = 1e-12

#: A factor's spread without the nearest row is found by subtracting that row's term from a sum over
#: all rows. The difference is raised to at least this share of the sum, since a smaller one would
#: be rounding error.
_LOST_SPREAD = 1e-6

#: A step is moved exactly onto a row if it ends nearer to it than this multiple of `tol`, in units
#: of the other rows' spread.
_SNAP = 0.25

#: A row is the minimum if the other rows' score there is no longer than the row's weight. An excess
#: below this share of the weight is rounding, and is ignored.
_SUBGRADIENT_SLACK = 1e-14

#: A step near a row of weight w ends at the offset z from it that solves (M + s I) z = f and
#: s |z| = w, for the other rows' Hessian M and score f. Newton's method finds the shift s within
#: this many iterations from any start.
_SHIFT_STEPS = 30

#: A step near a row of weight w ends at an offset z from it, which depends on a shift s of the
#: Hessian's diagonal. The iteration for s ends when s |z| = w holds to this relative error.
_SHIFT_ERROR = 1e-13

#: A step near a row shifts the Hessian's diagonal, to allow for the row's kink. The iteration for
#: that shift ends if it changes the shift by less than this share.
_SHIFT_CHANGE = 1e-11

#: A step near a row shifts the Hessian's diagonal, to allow for the row's kink. One iteration for
#: that shift divides it by at most this, so that it stays positive.
_SHIFT_FALL = 100

#: Where logs are slow to compute, a long step is improved by Newton iterations that reuse the
#: current logs. A step shorter than this share of the rows' spread is left as it is, because one
#: more ordinary step then reaches the default `tol`.
_WORTH_REFINING = 3e-3

#: The most Newton iterations that improve one step by reusing the current logs. Each correction
#: must be under half as long as the previous one, so this many shrink any float to a negligible
#: length.
_MOST_REFINEMENTS = 1100


class Step(NamedTuple):
    """A proposed move of the point.

    Attributes
    ----------
    coords : array, shape=[dim]
    size : float
        The largest of the move's factor norms, each in units of that factor's spread.
    to_row : bool
        Whether the move ends on the nearest row.
    kinked : bool
        Whether the nearest row was modelled as a cone.
    """

    coords: Array
    size: float
    to_row: bool = False
    kinked: bool = False


def propose(model: QuadraticModel, damping: float, keep_cone: bool, tol: float) -> Step:
    """Return the step that minimises the damped model.

    Parameters
    ----------
    model : QuadraticModel
    damping : float
    keep_cone : bool
        Model the nearest row as a cone even if it does not dominate the Weiszfeld weights.
    tol : float
        The accuracy of the descent, in spreads.

    Raises
    ------
    IndefiniteError
        If the damped Hessian is not positive definite.
    """
    sums = model.sums
    nearest = sums.nearest
    newton_share = max(1 - damping, 0)
    diagonal_scale = max(damping, 1)
    near_weight = nearest.weight / nearest.radius if nearest.radius else 0.0
    is_near = model.on_row or near_weight > _DOMINANT * sums.weiszfeld_sum
    needs_cone = is_near or (keep_cone and nearest.weight > 0)
    if model.request.squared or not needs_cone:
        return _smooth_step(model, newton_share, diagonal_scale)
    if model.gradient_norm < _CLEAR / 10 * nearest.radius * model.weiszfeld_sum:
        step = _smooth_step(model, newton_share, diagonal_scale)
        if model.length(step.coords) < _CLEAR * nearest.radius:
            return step
    return _step_with_cone(model, near_weight, newton_share, diagonal_scale, tol)


def _smooth_step(model: QuadraticModel, newton_share: float, diagonal_scale: float) -> Step:
    """Return the damped Newton step, with no special treatment of the nearest row's kink.

    Weiszfeld's step takes Σ w / r times I as the Hessian. `newton_share` blends from that matrix,
    at 0, to the true Hessian, at 1. `diagonal_scale` multiplies Σ w / r, so a value above 1
    shortens the step. `model` holds the objective's gradient and Hessian at the current point.
    """
    rtol = min(max(model.relative_gradient, _FINEST_SOLVE), _COARSEST_SOLVE)
    diagonal = diagonal_scale * model.weiszfeld_sum
    whitened = model.solve(model.roots * model.sums.score, diagonal, newton_share, rtol=rtol)
    coords = whitened / model.roots
    return Step(coords, model.relative(coords))


def _step_with_cone(
    model: QuadraticModel,
    near_weight: float,
    newton_share: float,
    diagonal_scale: float,
    tol: float,
) -> Step:
    """Return the damped Newton step in which the nearest row's distance is kept exact.

    The step v minimises w |v - u|, for that row's weight w and log u, plus a quadratic
    approximation of the other rows' part of the objective. `near_weight` is w / |u|, or 0 if the
    point lies on that row. `newton_share` blends the Hessian from the multiple of I that gives
    Weiszfeld's step, at 0, to the true one, at 1. A `diagonal_scale` above 1 shortens the step. A
    step that ends well within `tol` of the row is moved onto it. `model` holds the objective's
    gradient and Hessian at the current point.
    """
    sums = model.sums
    nearest = sums.nearest
    roots = model.roots
    others_sum = sums.weiszfeld_sum - near_weight
    if others_sum <= _LOST_WEIGHT * sums.weiszfeld_sum:
        # The nearest row's w / r is so large that the other rows' terms in the gradient and the
        # Hessian are lost in rounding. So step onto that row. At the row, its own terms are left
        # out, and the gradient and the Hessian are accurate again.
        return Step(nearest.coords, model.relative(nearest.coords), to_row=True, kinked=True)

    # The nearest row is treated exactly, so subtract its terms from the Hessian and from each
    # factor's spread of the rows.
    apex = roots * nearest.coords
    removed = None
    spreads = sums.spreads
    if near_weight:
        removed = apex * (math.sqrt(near_weight) / nearest.radius)
        near_spreads = nearest.weight * (model.product.norms(nearest.coords) / nearest.radius) ** 2
        spreads = np.maximum(spreads - near_spreads, _LOST_SPREAD * spreads)
    scales = model.scales_of(spreads, others_sum)
    diagonal = diagonal_scale * others_sum

    # Estimate the other rows' score Σ w u / r at the nearest row, by linear extrapolation from the
    # current point.
    score = roots * sums.score - (near_weight + diagonal) * apex
    if near_weight and newton_share:
        score += newton_share * (model.apply_deficit(apex) - near_weight * apex)

    offset = (
        _offset_from_apex(model, score, nearest.weight, diagonal, newton_share, removed) / roots
    )
    if not offset.any() or (near_weight and model.relative(offset, scales) <= _SNAP * tol):
        size = model.relative(nearest.coords, scales)
        return Step(nearest.coords, size, to_row=True, kinked=True)
    coords = nearest.coords + offset
    return Step(coords, model.relative(coords, scales), kinked=True)


def _offset_from_apex(
    model: QuadraticModel,
    score: Array,
    weight: float,
    diagonal: float,
    newton_share: float,
    removed: Array | None,
) -> Array:
    """Return the offset z from the nearest row at which a Newton step near that row ends.

    z minimises weight · |z| + zᵀMz / 2 - scoreᵀz, where `weight` is that row's, and `score` and the
    damped Hessian M are the other rows'. So it solves (M + shift · I) z = score with
    shift · |z| = weight. It is 0 if the score is no longer than the weight.

    Vectors are scaled by the square roots of the factor weights. M is `diagonal` · I less
    `newton_share` · D, where the undamped Hessian is Σ w / r times I, less D. If `removed` is
    given, its outer product is the nearest row's term of D, which is left out. `model` supplies D.
    """
    score_norm = math.sqrt(score @ score)
    if score_norm <= weight * (1 + _SUBGRADIENT_SLACK):
        return np.zeros_like(score)
    # Solve shift · |offset| = weight, where offset = (M + shift · I)⁻¹ score for the Hessian M. The
    # first guess is exact if M is diagonal · I. Newton's method on the concave function
    # 1 / |offset| - shift / weight then approaches the root from above, where M + shift · I is best
    # conditioned.
    shift = diagonal * weight / (score_norm - weight)
    for _ in range(_SHIFT_STEPS):
        offset = model.solve(score, diagonal + shift, newton_share, removed)
        length = math.sqrt(offset @ offset)
        error = 1 - shift * length / weight
        if abs(error) <= _SHIFT_ERROR or not newton_share:
            break
        unit = offset / length
        inverse_form = float(unit @ model.solve(unit, diagonal + shift, newton_share, removed))
        derivative = inverse_form - length / weight
        change = -error / derivative if derivative < 0 else shift
        if abs(change) <= _SHIFT_CHANGE * shift:
            break
        shift = max(shift + change, shift / _SHIFT_FALL)
    return offset


def refinable(sample: Sample, request: Request) -> bool:
    """Tell whether a pass should keep its logs for `refine`: they are slow to take, and few."""
    is_slow = any(adapter.threaded for adapter in sample.product.adapters)
    is_small = not sample.is_lazy and sample.counts.min() == sample.n <= SMALL
    return is_slow and is_small and not request.squared


def refine(model: QuadraticModel, step: Step) -> Step:
    """Improve a long step by further Newton steps on the kept logs, taken as flat rows.

    The step is returned unchanged if the model kept no logs, or if those steps do not contract.
    """
    if not model.sums.kept_logs or step.kinked or step.size < _WORTH_REFINING:
        return step
    roots = model.roots
    coords, weights, curvature_terms = zip(*model.sums.kept_logs, strict=True)
    logs = np.hstack(coords)
    curvature_term = np.sum(curvature_terms, axis=0)
    plane = flat_product(model.product.dims.tolist())
    flat_rows = MemorySample.of(plane, plane.layout.split(logs.T), np.concatenate(weights))
    request = replace(model.request, divisors=None, keep_logs=False, extents=False)
    move = step.coords
    size = step.size
    for _ in range(_MOST_REFINEMENTS):
        if not size > _WORTH_REFINING:
            break
        there = QuadraticModel(flat_rows, request, plane.chart(plane.layout.split(move)))
        there.sums.hessian_deficit += curvature_term
        score = roots * there.sums.score + curvature_term @ (roots * move)
        try:
            change = there.solve(score, there.weiszfeld_sum) / roots
        except IndefiniteError:
            return step
        if there.on_row or not model.relative(change) < size / 2:
            return step
        move = move + change
        size = model.relative(change)
    return Step(move, model.relative(move))
