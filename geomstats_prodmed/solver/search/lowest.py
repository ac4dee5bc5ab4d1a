"""The route to the global minimum, which depends on the factors and on how wide the rows are.

1. A circle alone, in memory, is solved exactly by one sort.
2. Otherwise a descent finds one local minimum. `exclusion` proves that it is the global one if the
   rows are tight, or if few of them are far away.
3. Where doubt remains on circles, spheres and their quotients, `branch_and_bound` searches them.
4. Where that cannot cover all of the doubt, `multistart` tries other starts too.
"""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from geomstats_prodmed._arrays import real_entries
from geomstats_prodmed._quantiles import midpoint_median
from geomstats_prodmed.geometry.product import CompactPart, Point, Product
from geomstats_prodmed.inputs.sample import MemorySample, Sample
from geomstats_prodmed.solver.batched import circle
from geomstats_prodmed.solver.newton import Limits, LocalMinimum, descend
from geomstats_prodmed.solver.objective import Request
from geomstats_prodmed.solver.quadratic import prefers_dense
from geomstats_prodmed.solver.search.branch_and_bound import MOST_DIM, BranchAndBound, is_promised
from geomstats_prodmed.solver.search.exclusion import ExcludedShells, doubtful_parts
from geomstats_prodmed.solver.search.minima import distinct, lowest_of
from geomstats_prodmed.solver.search.multistart import descents_from_other_basins

#: A descent's default start is computed from at most this many rows. More rows would improve the
#: start by less than one Newton step does.
_START_ROWS = 1024

#: A factor without a specialised implementation uses geomstats' own exp and log. Before a descent,
#: the two are checked against each other on this many rows, which is enough to notice maps that are
#: inaccurate everywhere.
_TRIAL_ROWS = 4

#: The `tol` of the fit to a subsample, which gives a large sample its start. A finer one would be
#: lost in the subsample's sampling error.
_PILOT_TOL = 1e-3

#: The fit to a subsample needs little accuracy. So its last step, after which the objective is not
#: evaluated again, may be as long as this share of the rows' spread.
_PILOT_LAST_STEP = 0.1

#: If all rows of a circle lie within this angle of the start, their median is the ordinary median
#: of their angles, and the circle's exact algorithm, which sorts them, is skipped. A limit of π / 2
#: would give the right median too, but would miss the warning that a long arc of points ties for
#: the median.
_AS_ON_LINE = np.pi / 3


def has_local_minima(product: Product) -> bool:
    """Tell whether some factor can give the objective several local minima."""
    return bool(product.compact_parts)


def local_minimum(
    sample: Sample, request: Request, limits: Limits, start: Point | None
) -> LocalMinimum:
    """Return the minimum below a start. The default start is a robust point."""
    pilot = sample.pilot if start is None else None
    if pilot is not None:
        # A factor that most rows lack may be missing from the whole subsample. The subsample's
        # descent then starts from a point computed from the full sample.
        pilot_start = None if pilot.counts.all() else sample.start(_START_ROWS)
        plain = replace(request, dense=prefers_dense(pilot), divisors=None, extents=False)
        start = local_minimum(pilot, plain, _rough(limits), pilot_start).point
    elif start is None:
        start = sample.start(_START_ROWS)
        if not sample.product.exact:
            # Check on a few rows that geomstats' exp and log agree. If they do not, the fit would
            # raise an error anyway, but only after many slow steps.
            sample.product.chart(start).verify(sample.subsample(_TRIAL_ROWS)[0], limits.tol)
    return descend(sample, request, start, limits)


def _rough(limits: Limits) -> Limits:
    """Return looser stopping criteria, for a preliminary fit to a subsample."""
    return replace(limits, tol=_PILOT_TOL, last_step=_PILOT_LAST_STEP)


def global_minimum(
    sample: Sample, request: Request, limits: Limits, start: Point | None
) -> LocalMinimum:
    """Return the lowest minimum, with `tied` set if another one is as low.

    Of tied minima, the one below the start is returned.
    """
    product = sample.product
    if not has_local_minima(product):
        return local_minimum(sample, request, limits, start)
    is_circle = product.dim == 1 and product.compact_parts[0].form is not None
    if is_circle and not (sample.is_lazy or request.squared):
        return _on_circle(sample.in_memory(), request, limits, start)

    best = local_minimum(sample, replace(request, extents=True), limits, start)
    doubtful = doubtful_parts(best)
    if doubtful:
        doubtful = ExcludedShells(sample, best, doubtful).doubtful
    if not doubtful:
        return best

    groups = _searchable_groups(doubtful)
    for parts in groups:
        result = BranchAndBound(sample, limits, best, parts).run()
        best = lowest_of(sample, distinct(result.minima, limits.tol), limits.tol)
        if is_promised(product.compact_parts):
            best.unproved_share = result.open_fall / best.objective
    if groups == [doubtful] and _others_are_convex(product, doubtful):
        return best
    factors = sorted({part.factor for part in doubtful})
    others = descents_from_other_basins(sample, request, limits, best.model.chart, factors)
    return lowest_of(sample, distinct([best, *others], limits.tol), limits.tol)


def _searchable_groups(parts: Sequence[CompactPart]) -> list[list[CompactPart]]:
    """Return the groups of `parts` that branch and bound is to search, one at a time.

    Only circles, spheres and their quotients of at most `MOST_DIM` dimensions are searched. They
    form one group if their total dimension is within that limit too, and else one group each.
    """
    searchable = [part for part in parts if part.form and part.form.dim <= MOST_DIM]
    if searchable and sum(part.form.dim for part in searchable if part.form) <= MOST_DIM:
        return [searchable]
    return [[part] for part in searchable]


def _others_are_convex(product: Product, parts: Sequence[CompactPart]) -> bool:
    """Tell whether all factors except the compact ones in `parts` are Hadamard manifolds."""
    return sum(not adapter.is_hadamard for adapter in product.innermost) == len(parts)


def _on_circle(
    sample: MemorySample, request: Request, limits: Limits, start: Point | None
) -> LocalMinimum:
    """Return the exact global median of a sample whose only factor is a circle.

    Of tied medians, the one nearest to `start`, if given, is returned. `request` gives the factor
    weight, and says which derivatives to compute at the result.
    """
    product = sample.product
    radius = product.compact_parts[0].radius
    chart = product.chart([sample.chunks[0].parts[0][0]] if start is None else start)
    angles = sample.values(lambda chunk: chart.logs(chunk.parts)[0]) / radius
    descend_from = functools.partial(descend, sample, request, limits=limits)
    if np.abs(angles).max() < _AS_ON_LINE:
        return descend_from(chart.step(radius * midpoint_median(angles, sample.weights)))
    solution = circle.solve(angles, sample.weights[None])
    if solution.is_unique[0]:
        return descend_from(chart.step(radius * solution.medians))

    tied_rows = solution.lowest_rows(0)
    tied_points = sample.parts[0][tied_rows]
    tied_angles = angles[0, tied_rows]
    if start is None:
        # Several rows tie for the median. Choose by their coordinates, so that the result does not
        # depend on the order of the rows.
        chosen = np.lexsort(real_entries(tied_points, False).T)[-1]
    else:
        chosen = np.abs(tied_angles).argmin()
    farthest = np.cos(tied_angles - tied_angles[chosen]).argmin()
    minima = [descend_from([tied_points[k]]) for k in (chosen, farthest)]
    return lowest_of(sample, distinct(minima, limits.tol), limits.tol)


def other_minima(sample: Sample, request: Request, point: Point) -> list[LocalMinimum]:
    """Return the local minima, other than the one at `point`, that `multistart` finds."""
    product = sample.product
    if not has_local_minima(product):
        return []
    # Inference uses the other local minima only for a warning, so a large sample is searched on a
    # subsample.
    rows = sample.pilot or sample
    plain = Request(request.factor_weights, prefers_dense(rows))
    limits = Limits() if rows is sample else _rough(Limits())
    first = descend(rows, plain, point, limits)
    factors = sorted({part.factor for part in product.compact_parts})
    others = descents_from_other_basins(rows, plain, limits, first.model.chart, factors)
    return [one for one in distinct([first, *others], limits.tol)[1:] if one.converged]
