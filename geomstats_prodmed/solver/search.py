"""Starts in other basins, for factors on which the objective is not convex."""

import math

import numpy as np

from geomstats_prodmed._arrays import Array
from geomstats_prodmed.data.chunk import Chunk
from geomstats_prodmed.data.sample import MemorySample
from geomstats_prodmed.geometry.adapters.base import OutsideError
from geomstats_prodmed.geometry.product import Chart
from geomstats_prodmed.solver.sums import Request

_SCREENED_ROWS = 512
_SHORTLIST = 32
_MOST_STARTS = 8


def rival_starts(sample: MemorySample, request: Request, chart: Chart) -> list[list[Array]]:
    """Return starts that do not slope down to the minimum at the chart's point."""
    product = sample.product
    parts, weights = sample.thinned(_SCREENED_ROWS)
    squares = product.norms(chart.logs(parts)[0]) ** 2
    rows = Chunk(parts, weights, 0, len(weights))
    thorough, ranked = sample.n <= _SCREENED_ROWS, []
    for j, adapter in enumerate(product.adapters):
        # In a large sample a few far rows only ripple the objective.
        far = weights @ (squares[j] > adapter.convex_radius**2)
        if far > (0 if thorough else 0.1):
            ranked += _in_factor(j, rows, squares, request, chart, thorough)
    ranked.sort(key=lambda entry: entry[0])
    starts = [start for _, start in ranked[: 2 * _MOST_STARTS]]
    if product.n_factors > 1 and not request.squared:
        starts += _whole_rows(rows, squares, request, chart, thorough)
    return starts


def _in_factor(
    j: int, rows: Chunk, squares: Array, request: Request, chart: Chart, thorough: bool
) -> list[tuple[int, list[Array]]]:
    """Screen rows and a lattice in factor `j`, holding the other factors still."""
    adapter, frame, weight = chart.product.adapters[j], chart.frames[j], request.factor_weights[j]
    others = np.delete(request.factor_weights, j) @ np.delete(squares, j, axis=0)
    here = np.sqrt(others + weight * squares[j])

    def rise(points: Array) -> Array:
        # As a difference, which a factor of tiny weight does not vanish from.
        there = adapter.distances(points, rows.parts[j]) ** 2
        if request.squared:
            return (there - squares[j]) @ rows.weights
        sums = np.maximum(np.sqrt(others + weight * there) + here, 1e-300)
        return (there - squares[j]) / sums @ rows.weights

    picked = _picks(len(here), adapter.n_candidates, thorough)
    points = np.concatenate([rows.parts[j][picked], adapter.lattice(128 if thorough else 32)])
    rises = rise(points)
    best = np.argsort(rises, kind="stable")[: _SHORTLIST if thorough else 8]
    coords = adapter.coords(frame, points[best]).T
    lengths = np.linalg.norm(coords, axis=1)
    try:
        nearer = rise(frame.exp(0.9 * coords))
    except OutsideError:
        nearer = rises[best]
    # Convexity would give a tenth of the rise back over a tenth of the way home.
    # A candidate about as low as the minimum is tried anyway, to find ties.
    apart = (nearer > 0.95 * rises[best]) | (rises[best] <= 1e-6 * np.abs(rises).max())
    chosen: list[int] = []
    for k in np.flatnonzero(apart & (lengths > 1e-6 * math.sqrt(squares[j].max()))):
        gap = np.linalg.norm(coords[chosen] - coords[k], axis=1).min(initial=math.inf)
        if gap > (1e-6 if len(chosen) < 3 else 0.1) * lengths[k] and len(chosen) < _MOST_STARTS:
            chosen.append(k)
    before, after = chart.point[:j], chart.point[j + 1 :]
    return [(rank, [*before, points[k], *after]) for rank, k in enumerate(best[chosen])]


def _picks(count: int, budget: int, thorough: bool) -> Array:
    """Return evenly spaced rows to screen."""
    return np.arange(0, count, -(-count // (budget if thorough else min(budget, 32))))


def _whole_rows(
    rows: Chunk, squares: Array, request: Request, chart: Chart, thorough: bool
) -> list[list[Array]]:
    """Start on the best rows too: another basin may differ in several factors at once."""
    adapters = chart.product.adapters
    reach = np.array([[adapter.convex_radius] for adapter in adapters])
    if not (squares > (2 * reach) ** 2).any(axis=0) @ rows.weights > 0.1:
        return []
    picked = _picks(len(rows.weights), min(a.n_candidates for a in adapters), thorough)
    terms = zip(adapters, rows.parts, request.factor_weights, strict=True)
    between = sum(
        weight * adapter.distances(part[picked], part) ** 2 for adapter, part, weight in terms
    )
    values = np.sqrt(between) @ rows.weights
    here = np.sqrt(request.factor_weights @ squares) @ rows.weights
    worth = (squares[:, picked] > reach**2).any(axis=0) | (values < here)
    best = picked[worth][np.argsort(values[worth])[:4]]
    return [[part[row] for part in rows.parts] for row in best]
