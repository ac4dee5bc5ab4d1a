"""Weights from each factor's own radial scale."""

import functools

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from geomstats_prodmed._arrays import Array
from geomstats_prodmed.data.chunk import Chunk
from geomstats_prodmed.data.sample import Sample
from geomstats_prodmed.data.threads import reserve_cores
from geomstats_prodmed.exceptions import DegenerateDataWarning
from geomstats_prodmed.geometry.layout import normalize_weights
from geomstats_prodmed.geometry.product import Chart, Point
from geomstats_prodmed.solver.fit import Calibration, Note
from geomstats_prodmed.solver.median import median
from geomstats_prodmed.solver.stopping import Limits
from geomstats_prodmed.solver.sums import factor_distances


def calibrate(
    sample: Sample,
    limits: Limits,
    *,
    rms: bool = False,
    dimension_adjusted: bool = False,
    clip: float | None = None,
    starts: Point | None = None,
) -> Calibration:
    """Return weights ∝ 1 / s_j², or dim_j / s_j², that sum to K."""
    product, notes = sample.product, []
    centres, scales, converged = [], np.empty(product.n_factors), True
    for j, name in enumerate(product.names):
        start = None if starts is None else [starts[j]]
        # A flat factor too, or it wakes BLAS's threads just before the pool runs.
        with reserve_cores(sample.threaded):
            centre = median(sample.factor(j), np.ones(1), limits, start, squared=rms)
        centres += centre.point
        scales[j] = np.sqrt(2 * max(centre.objective, 0))
        converged &= centre.converged
        if not centre.converged:
            text = f"The centre of {name} did not converge: residual {centre.residual:.1e}."
            notes.append(Note(ConvergenceWarning, f"{text} Raise max_iter."))
        if centre.tied:
            text = f"Several centres of {name} tie, and its scale is taken about one."
            notes.append(Note(DegenerateDataWarning, text))
        del centre
    chart = product.chart(centres)
    if not rms:
        scales = sample.quantiles(functools.partial(factor_distances, chart))[0]
    regular = bool(scales.all())
    for j in np.flatnonzero(scales == 0):
        scales[j] = _positive_scale(sample, chart, j)
        notes.append(Note(DegenerateDataWarning, _zero_scale_text(product.names[j], scales[j])))
    weights, varying = np.ones(product.n_factors), scales > 0
    if varying.any():
        # A constant factor adds nothing to any distance, so it keeps the weight 1.
        ratios = (scales[varying].min() / scales[varying]) ** 2
        if not ratios.all():
            ratios = np.maximum(ratios, 1e-300)
        weights[varying] = normalize_weights(
            ratios * (product.dims[varying] if dimension_adjusted else 1)
        )
    if clip is not None and weights.min() < clip:
        text = (
            f"clip={clip} raised the weight of {product.names[weights.argmin()]} from "
            f"{weights.min():.3g}, so the median now depends on the units. Use clip=None."
        )
        notes.append(Note(DegenerateDataWarning, text))
        weights, regular = _clipped(weights, clip), False
    return Calibration(centres, scales, weights, regular, converged, notes)


def _mass_at_centre(chart: Chart, j: int, chunk: Chunk) -> tuple[float, float]:
    away = factor_distances(chart, chunk)[j] > 0
    return chunk.weights @ ~away, chunk.weights @ away


def _positive_scale(sample: Sample, chart: Chart, j: int) -> float:
    """Return the median of factor `j`'s positive distances, or 0 if there is none."""
    at_centre, away = sample.reduce(functools.partial(_mass_at_centre, chart, j))
    if not away:
        return 0.0
    lower, upper = sample.quantiles(
        functools.partial(factor_distances, chart), at_centre + away / 2
    )
    return lower[j] or upper[j]


def _zero_scale_text(name: str, scale: float) -> str:
    if not scale:
        return f"The rows of {name} are constant, so its weight has no effect and is left at 1."
    return (
        f"The radial scale of {name} is 0, because at least half of the weight lies on "
        f"one value. The median of its positive distances, {scale:.6g}, stands in."
    )


def _clipped(weights: Array, floor: float) -> Array:
    """Raise small weights to the floor, and shrink the rest to keep the sum."""
    raised = np.zeros(len(weights), dtype=bool)
    while (weights[~raised] < floor).any():
        raised |= weights < floor
        rest = (len(weights) - floor * raised.sum()) / weights[~raised].sum()
        weights = np.where(raised, floor, weights * rest)
    return weights
