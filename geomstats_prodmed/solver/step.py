"""One damped Newton step, with the kink at the nearest sample treated exactly.

Damping 0 is Newton's step and damping 1 is Weiszfeld's, which always descends
where the curvature is not negative. Larger values shorten Weiszfeld's step.
"""

import math
from typing import NamedTuple

import numpy as np

from geomstats_prodmed._arrays import Array
from geomstats_prodmed.solver.model import Model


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


def propose(model: Model, damping: float, careful: bool, tol: float) -> Step:
    """Minimise the damped model. May raise `IndefiniteError`."""
    sums, nearest = model.sums, model.sums.nearest
    share, stiffness = max(1 - damping, 0), max(damping, 1)
    near_pull = nearest.radius and nearest.weight / nearest.radius
    if model.request.squared or not (careful or model.on_sample or near_pull > 0.1 * sums.pull):
        return _smooth(model, share, stiffness)
    if model.slope < 1e-3 * nearest.radius * model.pull:
        # A step that stays well clear of the sample is more accurate without the cone.
        step = _smooth(model, share, stiffness)
        if model.length(step.coords) < 0.01 * nearest.radius:
            return step
    return _with_cone(model, near_pull, share, stiffness, tol)


def _smooth(model: Model, share: float, stiffness: float) -> Step:
    rtol = min(max(model.imbalance, 1e-5), 1e-2)
    whitened = model.solve(model.roots * model.sums.score, stiffness * model.pull, share, rtol=rtol)
    coords = whitened / model.roots
    return Step(coords, model.relative(coords))


def _with_cone(model: Model, near_pull: float, share: float, stiffness: float, tol: float) -> Step:
    """Minimise weight · |v - u| for the nearest sample u, plus a quadratic for the rest."""
    sums, nearest, roots = model.sums, model.sums.nearest, model.roots
    pull = sums.pull - near_pull
    if pull <= 1e-12 * sums.pull:
        # The other rows are lost in rounding next to this one: look from the sample.
        return Step(nearest.coords, model.relative(nearest.coords), True, True)
    apex, removed, spreads = roots * nearest.coords, None, sums.spreads
    if near_pull:
        removed = apex * (math.sqrt(near_pull) / nearest.radius)
        own = nearest.weight * (model.product.norms(nearest.coords) / nearest.radius) ** 2
        spreads = np.maximum(spreads - own, 1e-6 * spreads)
    scales, diagonal = model.scales_of(spreads, pull), stiffness * pull
    # The score of the other rows, as the model predicts it at the apex.
    force = roots * sums.score - (near_pull + diagonal) * apex
    if near_pull and share:
        force += share * (model.soften(apex) - near_pull * apex)
    away = _leave_apex(model, force, nearest.weight, diagonal, share, removed) / roots
    coords = nearest.coords + away
    if not away.any() or (near_pull and model.relative(away, scales) <= tol / 4):
        return Step(nearest.coords, model.relative(nearest.coords, scales), True, True)
    return Step(coords, model.relative(coords, scales), False, True)


def _leave_apex(
    model: Model, force: Array, weight: float, diagonal: float, share: float, removed: Array | None
) -> Array:
    """Solve (M + shift · I) z = force with shift · |z| = weight, or return z = 0."""
    strength = math.sqrt(force @ force)
    if strength <= weight * (1 + 1e-14):
        return np.zeros_like(force)
    # Exact for M = diagonal · I. Newton on the concave 1/|z| - shift/weight then
    # approaches the root from above, where M + shift · I is best conditioned.
    shift = diagonal * weight / (strength - weight)
    for _ in range(30):
        away = model.solve(force, diagonal + shift, share, removed)
        length = math.sqrt(away @ away)
        gap = 1 - shift * length / weight
        if abs(gap) <= 1e-13 or not share:
            break
        unit = away / length
        bend = float(unit @ model.solve(unit, diagonal + shift, share, removed))
        slope = bend - length / weight
        change = -gap / slope if slope < 0 else shift
        if abs(change) <= 1e-11 * shift:
            break
        shift = max(shift + change, shift / 100)
    return away
