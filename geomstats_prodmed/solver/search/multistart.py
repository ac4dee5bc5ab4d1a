"""A search for other local minima by descents from several starts, which proves nothing.

It serves the factors that `branch_and_bound` has no cells for, and inference, which asks for the
minima that are nearly as low as the lowest. Rows and a lattice are the candidates. A subsample
shortens their list, and all rows then decide which of them lie in another basin.
"""

import contextlib
import functools
import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from geomstats_prodmed._arrays import TINY, Array
from geomstats_prodmed.factors.frames import OutsideError
from geomstats_prodmed.factors.validation import absent_rows, filled
from geomstats_prodmed.geometry.product import NormalChart, Point
from geomstats_prodmed.inputs.sample import Chunk, Sample
from geomstats_prodmed.solver.newton import Limits, LocalMinimum, descend
from geomstats_prodmed.solver.objective import Request, factor_distances

#: At most this many descents start from the current minimum with one given factor changed, and
#: twice as many over all factors. Descents are the costly part of the search for other minima.
_MOST_STARTS = 8

#: At most this many descents start from a data row, which changes all factors of the current
#: minimum at once. They seldom find a minimum that the starts which change only one factor miss.
_MOST_WHOLE_ROWS = 4

#: A large sample is searched for other minima only if the rows far from the current minimum hold
#: more than this share of the weight. Fewer far rows only cause small ripples in the objective.
_FAR_WEIGHT = 0.1

#: To tell whether a ridge separates a candidate start from the current minimum, the objective is
#: also evaluated this share of the way from the minimum to the candidate.
_PROBE = 0.9

#: Take the objective's rise from the current minimum to a candidate start. The candidate seems to
#: lie in another basin if more than this share of the rise is reached a little earlier, at the
#: share `_PROBE` of the way. A convex objective would have reached at most the share `_PROBE`
#: there.
_KEPT_RISE = 0.95

#: In comparing candidate starts, a change of the objective or a distance counts as 0 if it is below
#: this share of the largest one.
_NEGLIGIBLE = 1e-6

#: Of the candidate starts that seem to lie in other basins, this many with the least objective get
#: a descent, even if they lie near each other.
_ALWAYS_TRIED = 3

#: After the lowest few, a candidate start gets a descent only if it is apart from all those already
#: chosen, by this share of its distance from the current minimum.
_APART = 0.1

#: If a row lies beyond this share of the injectivity radius from the current minimum, its cut locus
#: puts a ridge in the objective near that minimum. The candidate starts then take a few steps
#: downhill before their objectives are compared.
_NEAR_CUT = 0.75


class _Effort(NamedTuple):
    """How thoroughly one factor is searched for other local minima.

    Attributes
    ----------
    rows, lattice : int
        How many data rows, and how many points of a lattice on the factor, are candidate starts.
    shortlist : int
        How many of the best candidates on a subsample get their objective evaluated on all rows.
    far_weight : float
        The factor is searched only if more than this share of the row weight lies so far from the
        current minimum that the objective may not be convex.
    """

    rows: int
    lattice: int
    shortlist: int
    far_weight: float


#: The search effort for a sample so small that the candidate starts are ranked on all its rows. The
#: effort is high, because a small sample has a local minimum near many of its rows.
_SMALL_SAMPLE = _Effort(rows=512, lattice=128, shortlist=32, far_weight=0)

#: The search effort for a sample so large that the candidate starts are first ranked on a
#: subsample. The effort is low, because a large sample's basins are few and wide.
_LARGE_SAMPLE = _Effort(rows=32, lattice=32, shortlist=8, far_weight=_FAR_WEIGHT)


def descents_from_other_basins(
    sample: Sample, request: Request, limits: Limits, chart: NormalChart, factors: Collection[int]
) -> list[LocalMinimum]:
    """Return the local minima below starts that differ from the chart's point in some factors."""
    minima = []
    for start in _other_starts(sample, request, chart, factors):
        with contextlib.suppress(OutsideError):
            minima.append(descend(sample, request, start, limits))
    return minima


def _other_starts(
    sample: Sample, request: Request, chart: NormalChart, factors: Collection[int]
) -> list[Point]:
    """Return starts that seem to lie in other basins than the minimum at the chart's point.

    `factors` holds the indices of the factors in which to look for other basins. `request` gives
    the factor weights, and whether distances are squared, as for a mean.
    """
    product = sample.product
    size = min(adapter.n_screened for adapter in product.adapters)
    parts, weights = (sample.pilot or sample).subsample(size)
    rows = Chunk(parts, weights, 0, len(weights))
    effort = _SMALL_SAMPLE if sample.n <= len(weights) else _LARGE_SAMPLE
    distances = factor_distances(chart, rows)
    nonconvex = []
    for j in factors:
        adapter = product.adapters[j]
        is_wide = weights @ (distances[j] > adapter.convex_radius) > effort.far_weight
        if is_wide and not adapter.seems_convex(chart.frames[j], parts[j][~rows.absent[j]]):
            nonconvex.append(j)
    squares = product.completed(distances) ** 2

    ranked = []
    for j in nonconvex:
        candidates = _shortlist(j, rows, squares, request, chart, effort)
        farthest = np.nanmax(distances[j])
        for rank, part in enumerate(
            _in_other_basins(j, candidates, farthest, sample, request, chart)
        ):
            ranked.append((rank, [*chart.point[:j], part, *chart.point[j + 1 :]]))
    ranked.sort(key=lambda entry: entry[0])
    starts: list[Point] = [start for _, start in ranked[: 2 * _MOST_STARTS]]
    if nonconvex and product.n_factors > 1 and not request.squared:
        starts += _whole_rows(rows, squares, request, chart, effort)
    return starts


def _rises(j: int, points: Array, request: Request, chart: NormalChart, chunk: Chunk) -> Array:
    """Return a chunk's part of the objective's change if factor j moves to each point.

    The other factors stay at the chart's point. The results omit a constant positive multiplier,
    since they are only compared with each other. `request` gives the factor weights, and whether
    distances are squared, as for a mean.
    """
    # Drop the rows that lack factor j, since moving that factor does not change their distances.
    chunk = chunk.reweighted(chunk.weights * ~absent_rows(chunk.parts[j]))
    if not len(chunk.weights):
        return np.zeros(len(points))
    squares = chart.product.completed(factor_distances(chart, chunk)) ** 2
    return _rises_from(squares, j, points, request, chart, chunk)


def _rises_from(
    squares: Array, j: int, points: Array, request: Request, chart: NormalChart, chunk: Chunk
) -> Array:
    """Return `_rises` for a chunk whose rows all have factor j.

    `squares`, shape=[K, n], holds each factor's squared distances from the chart's point.
    """
    # Subtracting two objectives would round away a factor of tiny weight. So the change is computed
    # from that of each row's squared distance in factor j.
    changes = chart.product.adapters[j].distances(points, chunk.parts[j]) ** 2 - squares[j]
    if request.squared:
        return changes @ chunk.weights
    squared_radii = request.factor_weights @ squares
    new_radii = np.sqrt(np.maximum(squared_radii + request.factor_weights[j] * changes, 0))
    return changes / np.maximum(new_radii + np.sqrt(squared_radii), TINY) @ chunk.weights


def _shortlist(
    j: int, rows: Chunk, squares: Array, request: Request, chart: NormalChart, effort: _Effort
) -> Array:
    """Return the candidate starts in factor j with the least objective on a subsample.

    `rows` is the subsample. The candidates are some of its rows and the points of a lattice, in the
    numbers that `effort` gives. The other factors stay at the current minimum, the chart's point.
    `squares`, shape=[K, n], holds the subsample's squared distances from that point in each factor.
    `request` gives the factor weights, and whether distances are squared, as for a mean.
    """
    adapter = chart.product.adapters[j]
    weight = request.factor_weights[j]
    has_factor = ~absent_rows(rows.parts[j])
    rows = rows.reweighted(rows.weights * has_factor)
    squares = squares[:, has_factor]
    other_squares = np.delete(request.factor_weights, j) @ np.delete(squares, j, axis=0)
    least_radius = _NEGLIGIBLE * math.sqrt((other_squares + weight * squares[j]).max())

    def weiszfeld_weights(own_squares: Array) -> Array:
        if request.squared:
            return np.broadcast_to(rows.weights, own_squares.shape)
        radii = np.sqrt(other_squares + weight * own_squares)
        return rows.weights / np.maximum(radii, least_radius)

    picked = _evenly_spaced(len(rows.weights), min(adapter.n_candidates, effort.rows))
    points = np.concatenate([rows.parts[j][picked], adapter.lattice(effort.lattice)])
    if squares[j].max() > (_NEAR_CUT * adapter.injectivity_radius) ** 2:
        points = adapter.downhill(points, rows.parts[j], weiszfeld_weights)
    order = np.argsort(_rises_from(squares, j, points, request, chart, rows), kind="stable")
    return points[order[: effort.shortlist]]


def _in_other_basins(
    j: int, points: Array, farthest: float, sample: Sample, request: Request, chart: NormalChart
) -> Array:
    """Return the `points` of factor j that seem to lie outside the minimum's basin.

    That minimum is the chart's point. The objective on all rows decides, and the lowest point comes
    first. `farthest` is about the largest distance of a row in that factor, and sets the scale
    below which a point counts as the minimum itself. `request` gives the factor weights, and
    whether distances are squared, as for a mean.
    """
    frame = chart.frames[j]
    coords = chart.product.adapters[j].coords(frame, points).T
    lengths = np.linalg.norm(coords, axis=1)
    try:
        probes = frame.exp(_PROBE * coords)
    except OutsideError:
        probes = points
    summed = functools.partial(_rises, j, np.concatenate([points, probes]), request, chart)
    rises, probe_rises = np.split(sample.reduce(summed), 2)
    # A candidate start about as low as the minimum gets a descent even if no ridge separates the
    # two, so that tied minima are found.
    is_level = rises <= _NEGLIGIBLE * np.abs(rises).max()
    is_worth_trying = (probe_rises > _KEPT_RISE * rises) | is_level
    is_worth_trying &= lengths > _NEGLIGIBLE * farthest
    chosen: list[int] = []
    for k in np.argsort(rises, kind="stable"):
        separation = np.linalg.norm(coords[chosen] - coords[k], axis=1).min(initial=math.inf)
        least_share = _NEGLIGIBLE if len(chosen) < _ALWAYS_TRIED else _APART
        if is_worth_trying[k] and separation > least_share * lengths[k]:
            chosen.append(k)
    return points[chosen[:_MOST_STARTS]]


def _evenly_spaced(count: int, most: int) -> Array:
    """Return the indices of at most `most` evenly spaced rows among `count`."""
    return np.arange(0, count, math.ceil(count / most))


def _whole_rows(
    rows: Chunk, squares: Array, request: Request, chart: NormalChart, effort: _Effort
) -> list[Point]:
    """Return the rows of least objective, as starts that change all factors at once.

    Starts that change one factor can miss a basin that differs in several. `rows` is a subsample,
    and `squares`, shape=[K, n], holds its squared distances from the current minimum, the chart's
    point. The result is empty unless much of the weight lies far from that point. `effort` limits
    how many rows are compared, and `request` gives the factor weights.
    """
    adapters = chart.product.adapters
    convex_radii = np.array([[adapter.convex_radius] for adapter in adapters])
    if not (squares > (2 * convex_radii) ** 2).any(axis=0) @ rows.weights > _FAR_WEIGHT:
        return []
    most = min(effort.rows, *[adapter.n_candidates for adapter in adapters])
    picked = _evenly_spaced(len(rows.weights), most)
    starts = [filled(part[picked], own) for part, own in zip(rows.parts, chart.point, strict=True)]
    squared_radii = np.zeros((len(picked), len(rows.weights)))
    for j, (adapter, part) in enumerate(zip(adapters, rows.parts, strict=True)):
        own = adapter.distances(starts[j], filled(part, chart.point[j])) ** 2
        squared_radii += request.factor_weights[j] * np.where(absent_rows(part), squares[j], own)
    objectives = np.sqrt(squared_radii) @ rows.weights
    current_objective = np.sqrt(request.factor_weights @ squares) @ rows.weights
    is_worth_trying = (squares[:, picked] > convex_radii**2).any(axis=0) | (
        objectives < current_objective
    )
    order = np.argsort(objectives[is_worth_trying])
    best = np.flatnonzero(is_worth_trying)[order[:_MOST_WHOLE_ROWS]]
    return [[part[k] for part in starts] for k in best]
