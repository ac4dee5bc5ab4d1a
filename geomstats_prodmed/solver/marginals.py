"""Each factor's own median, and its *radial scale*: the median distance to that median.

These are equations (22) and (23) of You (2026).
"""

import functools

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from geomstats_prodmed._arrays import Array
from geomstats_prodmed.exceptions import DegenerateDataWarning
from geomstats_prodmed.geometry.product import NormalChart, Point
from geomstats_prodmed.inputs.sample import Chunk, Sample
from geomstats_prodmed.inputs.threads import reserve_cores
from geomstats_prodmed.solver.fit import MedianFit, Note
from geomstats_prodmed.solver.median import SingularMedianError, median
from geomstats_prodmed.solver.newton import Limits
from geomstats_prodmed.solver.objective import factor_distances

#: The `failure` of a fit in which one factor's median or mean did not converge.
_NO_CENTRE = "A factor's own centre did not converge"


def marginals(
    sample: Sample, limits: Limits, starts: Point | Array | None = None, rms: bool = False
) -> tuple[MedianFit, Array, list[Note]]:
    """Fit each factor alone, and measure its radial scale.

    Parameters
    ----------
    sample : Sample
    limits : Limits
    starts : list of arrays, optional
        A start for each factor.
    rms : bool
        Take Fréchet means and root mean squared distances, in place of medians and median
        distances.

    Returns
    -------
    fit : MedianFit
        The factors' centres as one point. Its objective is NaN.
    scales : array, shape=[K]
    notes : list of Note
        One for each scale that was 0 and has been replaced.
    """
    sample.require_factors()
    size = sample.product.n_factors
    fit = MedianFit([], np.ones(size), np.nan, None, 0, 0.0, False)
    scales = np.empty(size)
    notes = []
    for j, name in enumerate(sample.product.names):
        start = None if starts is None else [starts[j]]
        # If any factor uses this library's thread pool, BLAS's threads are limited for all factors,
        # even flat ones. Otherwise BLAS's threads would still be spinning when the next factor's
        # thread pool starts.
        with reserve_cores(sample.threaded):
            centre = MedianFit.of(median(sample.factor(j), np.ones(1), limits, start, squared=rms))
        scales[j] = np.sqrt(2 * max(centre.objective, 0))
        fit.point += centre.point
        fit.notes += centre.notes
        fit.n_iter = max(fit.n_iter, centre.n_iter)
        fit.residual = max(fit.residual, centre.residual)
        if not centre.converged:
            text = f"The centre of {name} did not converge: residual {centre.residual:.1e}."
            fit.failure = _NO_CENTRE
            fit.notes.append(Note(ConvergenceWarning, f"{text} Raise max_iter."))
        if centre.tied:
            text = f"Several centres of {name} tie, and one of them is taken."
            fit.notes.append(Note(DegenerateDataWarning, text))
    chart = sample.product.chart(fit.point)
    if not rms:
        scales = sample.quantiles(functools.partial(factor_distances, chart))[0]
    for j in np.flatnonzero(scales == 0):
        scales[j] = _positive_scale(sample.factor(j), chart.factor(j))
        notes.append(
            Note(DegenerateDataWarning, zero_scale_text(sample.product.names[j], scales[j]))
        )
    return fit, scales, notes


def learn_absent_scales(sample: Sample, limits: Limits) -> None:
    """Give the sample's product its radial scales, if it needs them for absent factors."""
    if sample.product.lacks_scales:
        sample.product.learn_scales(marginals(sample, limits)[1])


def _mass_at_centre(chart: NormalChart, chunk: Chunk) -> tuple[float, float]:
    """Return the total weight of a chunk's rows on the chart's point, and of those off it."""
    away = factor_distances(chart, chunk)[0] > 0
    return chunk.weights @ ~away, chunk.weights @ away


def _positive_scale(alone: Sample, chart: NormalChart) -> float:
    """Return the median of the positive distances from the chart's point, or 0 if none.

    `alone` is the sample of one factor, and the chart is at its median. The result serves as the
    factor's scale when the median of all its distances is 0.
    """
    at_centre, away = alone.reduce(functools.partial(_mass_at_centre, chart))
    if not away:
        return 0.0
    lower, upper = alone.quantiles(
        functools.partial(factor_distances, chart), at_centre + away / 2
    )[:, 0]
    return lower or upper


def zero_scale_text(name: str, scale: float) -> str:
    """Return the warning for a radial scale of 0. `scale` is its replacement, if it has one."""
    if not scale:
        return (
            f"The rows of {name} are constant, so its weight is left at 1. That has no effect on "
            "the median, but the distances of new rows depend on its unit."
        )
    return (
        f"The radial scale of {name} is 0, because at least half of the weight lies on "
        "one value. The median of its positive distances stands in."
    )


def own_median(sample: Sample, start: Point | None = None) -> list[Array]:
    """Return the median of one factor. If that is singular, return the start in its place."""
    try:
        return median(sample, np.ones(1), Limits(), start).point
    except SingularMedianError:
        return list(start or sample.start(sample.n))
