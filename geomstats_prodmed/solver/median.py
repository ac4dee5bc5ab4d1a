"""The median under fixed weights: the lowest minimum found, checked before it is returned."""

import functools
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from geomstats_prodmed._arrays import Array
from geomstats_prodmed.factors.base import Adapter
from geomstats_prodmed.factors.frames import LogError, OutsideError
from geomstats_prodmed.factors.validation import LARGEST
from geomstats_prodmed.geometry.product import NormalChart, Point
from geomstats_prodmed.inputs.sample import Chunk, Sample
from geomstats_prodmed.inputs.threads import reserve_cores
from geomstats_prodmed.solver.newton import Limits, LocalMinimum
from geomstats_prodmed.solver.objective import Request
from geomstats_prodmed.solver.quadratic import QuadraticModel, prefers_dense
from geomstats_prodmed.solver.search.lowest import global_minimum, local_minimum
from geomstats_prodmed.solver.search.minima import midway

#: If a factor's rows differ, but by less than this, their squared distances underflow, and the fit
#: raises an error.
_SMALLEST = 1 / LARGEST

#: A median counts as a singular matrix, which is an error, if its distance to the manifold's
#: boundary is below this share of the rows' spread.
_EDGE_SHARE = 1e-6

#: A median also counts as a singular matrix if its distance to the manifold's boundary is below
#: this many rounding errors of the point.
_EDGE_ROUNDINGS = 1e4

#: An error message lists at most this many rows.
_LISTED_ROWS = 5


class SingularMedianError(ValueError):
    """The median is on the edge of the manifold, where it has no tangent space."""


def median(
    sample: Sample,
    factor_weights: Array,
    limits: Limits,
    start: Point | None = None,
    *,
    divisors: Array | None = None,
    squared: bool = False,
    search: bool = True,
    near: Point | None = None,
) -> LocalMinimum:
    """Minimise the weighted mean distance, which is equation (5) of You (2026).

    Parameters
    ----------
    sample : Sample
    factor_weights : array, shape=[K]
    limits : Limits
    start : list of arrays, optional
        Default: a robust point.
    divisors, squared
        See `Request`.
    search : bool
        Whether to look for lower minima than the one below the start.
    near : list of arrays, optional
        Under a symmetry a point has several equivalent forms, its *variants*. The result is the
        variant nearest to `near`, or without it the standard variant.
    """
    errors = map_errors(sample)
    request = Request(
        factor_weights, prefers_dense(sample), divisors, squared, map_error=max(errors)
    )
    minimise = global_minimum if search else local_minimum
    try:
        with reserve_cores(sample.threaded):
            best = minimise(sample, request, attainable(sample, limits), start)
        _check_resolved(sample, best)
        best = midway(sample, best)
        variant = sample.product.rewritten(best.point, near)
        if variant is not None:
            best = _written_as(sample, best, list(variant))
        if not sample.product.exact:
            sample.reduce(functools.partial(_verify, best.model.chart, limits.tol))
    except LogError as error:
        raise sample.located(error) from None
    except OutsideError:
        _refuse_edge(sample, range(sample.product.n_factors))
        raise ValueError(
            "The solver's start is too near the edge of the manifold, or too small, for its "
            "metric. Pass an init_point well inside it, or bring the data nearer to unit size."
        ) from None
    if request.map_error > limits.tol:
        best.map_errors = errors
    return best


def map_errors(sample: Sample) -> Array:
    """Return the relative error of each factor's maps, which is 0 unless they are numerical."""
    product = sample.product
    errors = np.zeros(product.n_factors)
    for j, adapter in enumerate(product.adapters):
        if not adapter.is_numerical:
            continue
        (rows,), weights = sample.factor(j).subsample(adapter.n_screened)
        try:
            errors[j] = adapter.map_error(rows, weights)
        except LogError as error:
            raise sample.located(error.of(product.names[j])) from None
    return errors


def attainable(sample: Sample, limits: Limits) -> Limits:
    """Return the stopping criteria, with `tol` raised to the error of any numerical maps."""
    if not sample.product.is_numerical:
        return limits
    error = float(map_errors(sample).max())
    if error <= limits.tol:
        return limits
    return replace(limits, tol=error, last_step=max(limits.last_step, error))


def _written_as(sample: Sample, found: LocalMinimum, point: list[Array]) -> LocalMinimum:
    """Return the minimum `found`, with its point written in the equivalent form `point`.

    Under a symmetry one point has several representations, such as v and -v. Tangent coordinates
    depend on that choice, so the gradient, the Hessian and the last step are computed again.
    """
    old = found.model.chart
    product = sample.product
    chart = product.chart(product.rewritten(old.point, point) or old.point)
    step = chart.log(point) if found.last_step.any() else found.last_step
    model = QuadraticModel(sample, found.model.request, chart)
    return replace(found, point=point, model=model, last_step=step)


def _verify(chart: NormalChart, tol: float, chunk: Chunk) -> None:
    """Raise `LogError` unless exp undoes log at the chart's point, on a chunk's rows.

    Only factors without a specialised implementation, which use geomstats' own maps, are checked.
    """
    chart.verify(chunk.parts, tol)


def _check_resolved(sample: Sample, solution: LocalMinimum) -> None:
    """Raise an error if the rows' distances underflow, or if the median is a singular matrix."""
    model = solution.model
    spreads = np.sqrt(model.sums.spreads) / model.weiszfeld_sum
    if (spreads < _SMALLEST).any():
        _refuse_underflow(sample, model.chart, np.flatnonzero(spreads < _SMALLEST))
    # The median counts as a singular matrix if its distance to the manifold's boundary is tiny
    # relative to the rows' spread. That spread weights the rows by inverse distance, so it is tiny
    # too when a descent stalls beside a singular row. After such a stall, the rows' mean distance
    # takes the place of the spread.
    if not solution.converged and model.sums.nearest.radius < _EDGE_SHARE * solution.objective:
        spreads = solution.objective / np.sqrt(model.request.factor_weights)
    near_edge = [
        j
        for j, frame in enumerate(model.chart.frames)
        if frame.clearance < max(_EDGE_SHARE * spreads[j], _EDGE_ROUNDINGS * frame.resolution)
    ]
    if near_edge:
        _refuse_edge(sample, near_edge)


def _largest_coordinates(chart: NormalChart, chunk: Chunk) -> list[Array]:
    """Return the largest absolute value of each coordinate over a chunk's logs.

    The array is wrapped in a list, so that `Sample.reduce` collects the chunks' results and does
    not add them.
    """
    return [np.abs(chart.logs(chunk.parts)[0]).max(axis=1)]


def _refuse_underflow(sample: Sample, chart: NormalChart, factors: Array) -> None:
    """Raise an error if the rows' squared distances underflow in one of `factors`."""
    largest = np.max(sample.reduce(functools.partial(_largest_coordinates, chart)), axis=0)
    for j in factors:
        if 0 < largest[sample.product.blocks[j]].max() < _SMALLEST:
            raise ValueError(
                f"The rows of {sample.product.names[j]} differ by less than {_SMALLEST:g}, so "
                "their squares underflow. Use smaller units."
            )


def _edge_rows(adapter: Adapter, chunk: Chunk) -> tuple[int, list[int]]:
    """Return how many of a chunk's rows are singular matrices, and the first few indices."""
    rows = chunk.index[adapter.on_edge(chunk.parts[0])]
    return len(rows), rows[:_LISTED_ROWS].tolist()


def _refuse_edge(sample: Sample, factors: Iterable[int]) -> None:
    """Raise `SingularMedianError` if any of `factors` has rows that are singular matrices."""
    for j in factors:
        count, rows = sample.factor(j).reduce(
            functools.partial(_edge_rows, sample.product.adapters[j])
        )
        if count:
            listed = ", ".join(map(str, rows[:_LISTED_ROWS]))
            if count > _LISTED_ROWS:
                listed += ", ..."
            raise SingularMedianError(
                f"The median of {sample.product.names[j]} is a singular matrix, because "
                f"{count} rows are singular (rows {listed}). Add shrinkage, as in "
                "gaussians_from_groups(..., shrinkage=0.01), or drop the variables "
                "that are constant or collinear."
            )
