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
    return [start for _, start in ranked[: 2 * _MOST_STARTS]]


def _in_factor(
    j: int, rows: Chunk, squares: Array, request: Request, chart: Chart, thorough: bool
) -> list[tuple[int, list[Array]]]:
    """Screen rows and a lattice in factor `j`, holding the other factors still."""
    adapter, frame, weight = (chart.product.adapters[j], chart.frames[j], request.factor_weights[j])
    others = np.delete(request.factor_weights, j) @ np.delete(squares, j, axis=0)
    here = np.sqrt(others + weight * squares[j])

    def rise(points: Array) -> Array:
        # As a difference, which a factor of tiny weight does not vanish from.
        there = adapter.distances(points, rows.parts[j]) ** 2
        if request.squared:
            return (there - squares[j]) @ rows.weights
        sums = np.maximum(np.sqrt(others + weight * there) + here, 1e-300)
        return (there - squares[j]) / sums @ rows.weights

    budget = adapter.n_candidates if thorough else min(adapter.n_candidates, 32)
    picked = np.arange(0, len(here), -(-len(here) // budget))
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
    starts = []
    for rank, k in enumerate(best[chosen]):
        starts.append((rank, [*chart.point[:j], points[k], *chart.point[j + 1 :]]))
    if len(chart.point) > 1:
        starts += _whole_rows(j, rows, squares)
    return starts


def _whole_rows(j: int, rows: Chunk, squares: Array) -> list[tuple[int, list[Array]]]:
    """Start on far rows too: another basin may differ in several factors at once."""
    far = np.flatnonzero(squares[j] > (math.pi / 2) ** 2)
    if rows.weights[far].sum() < 0.2:
        return []
    far = far[np.argsort(squares[j, far])]
    picks = np.unique(far[[len(far) // 6, len(far) // 2, -1]])
    return [(rank, [part[row] for part in rows.parts]) for rank, row in enumerate(picks)]
