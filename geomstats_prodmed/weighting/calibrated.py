"""Robust calibration: each factor is weighed by its own robust scale. See You (2026), section 5.

1. Find each factor's own median, the *marginal median* of equation (22).
2. The factor's *radial scale* s_j is the median distance to that point, equation (23).
3. Give the factor the weight λ_j ∝ 1 / s_j², equation (24), or dim_j / s_j², equation (33).

A change of a factor's unit multiplies its distances and its scale alike, so it moves no median
(Theorem 15). A row moves the log weight θ_j = -2 log s_j through the scale. That influence is the
paper's φ of equation (28), which `RadialMedianInfluence` computes.
"""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from geomstats_prodmed._arrays import Array
from geomstats_prodmed._quantiles import TIE, quantile_bounds
from geomstats_prodmed.exceptions import DegenerateDataWarning, InferenceError
from geomstats_prodmed.geometry.product import NormalChart, Point, Product
from geomstats_prodmed.geometry.weights import normalize_weights
from geomstats_prodmed.inputs.sample import Chunk, MemorySample, Sample
from geomstats_prodmed.solver.batched.problems import Problems
from geomstats_prodmed.solver.coreset import near_kink
from geomstats_prodmed.solver.fit import Learnt, MedianFit, Note, Weighing
from geomstats_prodmed.solver.gradients import Gradients, pull_back, through_logs
from geomstats_prodmed.solver.implicit import SAFE_MARGIN, density_window, line_inverse
from geomstats_prodmed.solver.marginals import marginals, zero_scale_text
from geomstats_prodmed.solver.objective import (
    Request,
    factor_directions,
    factor_distances,
    mean_distance,
)
from geomstats_prodmed.solver.quadratic import IndefiniteError, QuadraticModel
from geomstats_prodmed.solver.ties import heavy_mass, is_heavy
from geomstats_prodmed.weighting.rule import (
    MarginalInfluence,
    Rule,
    WeightInfluence,
    require_varying,
)

#: The ratio of two weights is kept above this, so that it cannot underflow to 0. A ratio this small
#: still reaches `normalize_weights`, which refuses it with a clear error.
_LEAST_RATIO = 1e-300

#: A coreset should have the same median distance in each factor as the full sample, so it keeps the
#: total weight of the rows within that distance. The indicator of those rows is smoothed over this
#: share of the median distance.
_SMOOTHING = 0.01

#: A row's distance counts as equal to the radial scale, the median distance, if the two differ by
#: less than this share.
SAME_DISTANCE = 1e-9


@dataclass(frozen=True, kw_only=True)
class Calibrated(Rule, alias="calibrated"):
    """Weights ∝ 1 / s_j², or dim_j / s_j². The fields are `CalibratedMedian`'s parameters."""

    rms: bool = False
    dimension_adjusted: bool = False
    clip: float | None = None

    reported = ("scales_", "marginal_estimates_")

    def weigh(self, sample: Sample, hint: Learnt | None = None) -> Weighing:
        return self._weighed(sample, hint)[1]

    def _weighed(self, sample: Sample, hint: Learnt | None) -> tuple[MedianFit, Weighing]:
        """Return the factors' own medians or means as one fit, and the factor weights.

        The weights follow from the rows' median or RMS distances to those centres. `hint` holds the
        fitted attributes from similar data, whose centres serve as starts.
        """
        starts = (hint or {}).get("marginal_estimates_")
        fit, scales, notes = marginals(sample, self.limits, starts, self.rms)
        sample.product.learn_scales(scales)
        learnt: Learnt = {"scales_": scales, "marginal_estimates_": fit.point}
        notes = fit.notes + notes
        weights = self._weights(sample.product, scales, notes)
        return fit, Weighing(weights, learnt, notes, fit.failure)

    def _weights(self, product: Product, scales: Array, notes: list[Note]) -> Array:
        """Return factor weights ∝ 1 / scale², or dim / scale², and no smaller than `clip`.

        `scales` holds each factor's median or RMS distance from its own centre. If any weight had
        to be increased to the rule's floor `clip`, a warning is appended to `notes`.
        """
        counts = product.dims if self.dimension_adjusted else 1
        weights = weights_from_scales(scales, product.names, counts)
        if self.clip is None or weights.min() >= self.clip:
            return weights
        text = (
            f"clip={self.clip} raised the weight of {product.names[weights.argmin()]} from "
            f"{weights.min():.3g}, so the median now depends on the units. Use clip=None."
        )
        notes.append(Note(DegenerateDataWarning, text))
        return _clipped(weights, self.clip)

    def weigh_within(
        self, sample: Sample, distances: Callable[[int], Array], weights: Array
    ) -> Weighing:
        if not weights.any():
            return self.weigh(sample)
        sample.require_factors()
        product = sample.product
        notes = []
        scales = np.zeros(product.n_factors)
        for j, name in enumerate(product.names):
            radii = distances(j)
            is_positive = (radii > 0) & (weights > 0)
            is_counted = (radii >= 0) & (weights > 0)
            if is_counted.any() and self.rms:
                scales[j] = np.sqrt(np.average(radii[is_counted] ** 2, weights=weights[is_counted]))
            elif is_counted.any():
                scales[j] = quantile_bounds(radii[None, is_counted], weights[is_counted])[0, 0]
            if scales[j]:
                continue
            if is_positive.any():
                scales[j] = quantile_bounds(radii[None, is_positive], weights[is_positive])[0, 0]
                text = zero_scale_text(name, scales[j])
            else:
                scales[j] = self.weigh(sample.factor(j)).learnt["scales_"][0]
                pooled = (
                    f"The rows of {name} are constant within groups, or lie on the curve, so "
                    "all rows set its scale."
                )
                text = pooled if scales[j] else zero_scale_text(name, 0)
            notes.append(Note(DegenerateDataWarning, text))
        product.learn_scales(scales)
        return Weighing(self._weights(product, scales, notes), {"scales_": scales}, notes)

    def weigh_batch(self, problems: Problems, hint: Learnt | None = None) -> Array | None:
        if self.rms:
            return None
        scales = problems.absent_scales
        if scales is None:
            scales = problems.radial_scales((hint or {}).get("marginal_estimates_"))
        # Each problem in the batch is one sample. A factor that all of a sample's rows lack has the
        # scale 0, and keeps the weight 1.
        lacking = scales == 0
        scales = np.where(scales == 0, np.inf, scales)
        with np.errstate(invalid="ignore"):
            weights = (scales.min(axis=1, keepdims=True) / scales) ** 2
        weights *= [factor.dim if self.dimension_adjusted else 1 for factor in problems.factors]
        weights *= ((~lacking).sum(axis=1) / weights.sum(axis=1))[:, None]
        weights[lacking] = 1
        # The batched solver cannot warn that a factor weight is below the user's floor or
        # underflows. So a sample with such a weight gets NaN weights, which make the general solver
        # fit it alone.
        weights[~(weights.min(axis=1) >= (self.clip or _LEAST_RATIO**0.5))] = np.nan
        return weights

    def weight_influence(
        self, sample: Sample, model: QuadraticModel, learnt: Learnt
    ) -> WeightInfluence:
        product = sample.product
        if product.n_factors == 1:
            return WeightInfluence()
        chart, scales = _marginals(product, learnt)
        require_varying(product, scales)
        if self.clip is not None and model.request.factor_weights.min() <= self.clip:
            raise InferenceError(
                "clip set the weights, so they have no normal limit. Use clip=None, or "
                "ProductMedian with these weights, or bootstrap."
            )
        if self.rms:
            return RootMeanSquareInfluence(sample, chart, scales)
        return RadialMedianInfluence(sample, chart, scales)

    def gradients(
        self, sample: MemorySample, fit: MedianFit, chart: NormalChart, gradient: Array
    ) -> Gradients:
        found = pull_back(sample, fit.factor_weights, chart, gradient)
        centres, scales = _marginals(sample.product, fit.learnt)
        # A factor's weight passes no gradient to its scale if it was raised to the floor `clip`, or
        # if the factor is constant. The other weights are ∝ 1 / scale² with a fixed sum.
        # Multiplying all their scales by one number changes nothing, so that part of the gradient
        # is removed.
        is_free = (scales > 0) & (fit.factor_weights > (self.clip or 0))
        free_weights = fit.factor_weights * is_free
        on_common_scale = found.log_factor_weights @ is_free / (free_weights.sum() or 1)
        on_log_weights = found.log_factor_weights - on_common_scale * free_weights
        through_scale = _through_rms_scale if self.rms else _through_radial_scale
        for j in np.flatnonzero(is_free & (on_log_weights != 0)):
            on_scale = -2 * on_log_weights[j] / scales[j]
            alone = sample.factor(j).in_memory()
            found.add(through_scale(alone, centres.factor(j), scales[j], on_scale), j)
        return found

    def equations(self, sample: MemorySample, fit: MedianFit) -> tuple[Array, Array]:
        chart, scales = _marginals(sample.product, fit.learnt)
        marginal = sample.values(lambda chunk: np.vstack(factor_directions(chart, chunk)))
        ratios = marginal[: len(scales)] / np.where(scales > 0, scales, 1)[:, None]
        if self.rms:
            # The Fréchet mean is fixed by the sum of the rows' logs, and the RMS scale by the sum
            # of their squared lengths. So those are the sums that a coreset must keep.
            ratios = np.nan_to_num(ratios)
            logs = marginal[len(scales) :] * ratios[sample.product.owners]
            return np.vstack([logs, ratios**2]), (ratios**2).mean(axis=0)
        inside = np.nan_to_num(np.tanh((ratios - 1) / _SMOOTHING))
        importance = np.nan_to_num(near_kink(ratios) + near_kink(np.abs(ratios - 1)))
        return np.vstack([marginal[len(scales) :], inside]), importance.mean(axis=0)


@dataclass(frozen=True, kw_only=True)
class Marginal(Calibrated, alias="marginal"):
    """Each factor's own median. The weights are the calibrated ones, and serve only distances."""

    separate = True

    def solve(
        self, sample: Sample, start: Point | None = None, hint: Learnt | None = None
    ) -> MedianFit:
        fit, weighing = self._weighed(sample, hint)
        chart = sample.product.chart(fit.point)
        weights = weighing.factor_weights
        objective = sample.reduce(functools.partial(mean_distance, chart, weights))
        return replace(fit, factor_weights=weights, objective=objective, learnt=weighing.learnt)

    def weigh_within(
        self, sample: Sample, distances: Callable[[int], Array], weights: Array
    ) -> Weighing:
        # This rule fits each factor's median separately. Those medians do not depend on the
        # factors' scales, so the warnings about the scales are dropped.
        return replace(super().weigh_within(sample, distances, weights), notes=[])

    def gradients(
        self, sample: MemorySample, fit: MedianFit, chart: NormalChart, gradient: Array
    ) -> Gradients:
        found = Gradients.zeros(sample)
        for j, block in enumerate(sample.product.blocks):
            alone = sample.factor(j).in_memory()
            found.add(pull_back(alone, np.ones(1), chart.factor(j), gradient[block]), j)
        return found

    def weight_influence(
        self, sample: Sample, model: QuadraticModel, learnt: Learnt
    ) -> WeightInfluence:
        try:
            return super().weight_influence(sample, model, learnt)
        except InferenceError as error:
            # Marginal medians do not depend on the weights. So if the weights' uncertainty cannot
            # be estimated, treat them as fixed and add a note, and the medians still get their
            # inference.
            fixed = WeightInfluence()
            fixed.notes = (f"The weights are taken as given. {error}",)
            return fixed


def _through_radial_scale(
    alone: MemorySample, centre: NormalChart, scale: float, on_scale: float
) -> Gradients:
    """Backpropagate a gradient `on_scale` from one factor's median distance to its rows.

    `alone` is that factor's sample, and `centre` the chart at its median. The median distance
    `scale` is the distance of one row from that median, so it moves with both. Rows that tie at
    that distance share the gradient by weight.
    """

    def weighted_directions(chunk: Chunk) -> tuple[Array, Array]:
        distances, directions = factor_directions(centre, chunk)
        weights = chunk.weights * (np.abs(distances[0] - scale) <= SAME_DISTANCE * scale)
        return directions * weights, weights

    def sums(chunk: Chunk) -> tuple[Array, float]:
        directions, weights = weighted_directions(chunk)
        return directions.sum(axis=1), weights.sum()

    summed_directions, total = alone.reduce(sums)

    def per_chunk(chunk: Chunk) -> tuple[Array, ...]:
        directions, weights = weighted_directions(chunk)
        return on_scale / total * directions, np.zeros_like(weights), np.zeros(1)

    found = through_logs(alone, centre, per_chunk)
    found.add(pull_back(alone, np.ones(1), centre, -on_scale / total * summed_directions))
    return found


def _through_rms_scale(
    alone: MemorySample, centre: NormalChart, scale: float, on_scale: float
) -> Gradients:
    """Backpropagate a gradient `on_scale` from one factor's RMS distance to its rows.

    `alone` is that factor's sample, and `centre` the chart at its Fréchet mean. The RMS distance is
    `scale` = (Σ w d²)^½. The mean minimises that sum, so its own move has no effect.
    """

    def per_chunk(chunk: Chunk) -> tuple[Array, ...]:
        distances, directions = factor_directions(centre, chunk)
        on_logs = directions * distances * chunk.weights
        on_weights = (distances[0] ** 2 - scale**2) / 2
        return on_scale / scale * on_logs, on_scale / scale * on_weights, np.zeros(1)

    return through_logs(alone, centre, per_chunk)


def weights_from_scales(scales: Array, names: list[str], counts: Array | int = 1) -> Array:
    """Return weights ∝ counts / scales² that sum to K."""
    weights = np.ones(len(scales))
    varying = scales > 0
    if varying.any():
        # A constant factor adds nothing to any distance, so it keeps the weight 1.
        ratios = np.maximum((scales[varying].min() / scales[varying]) ** 2, _LEAST_RATIO)
        weights[varying] = normalize_weights(
            ratios * (counts * weights)[varying], [*itertools.compress(names, varying)]
        )
    return weights


def _marginals(product: Product, learnt: Learnt) -> tuple[NormalChart, Array]:
    """Return the chart at the factors' own medians or means, and the factors' scales.

    Both are read from `learnt`, the attributes that a calibrated fit has stored.
    """
    return product.chart(list(learnt["marginal_estimates_"])), np.asarray(learnt["scales_"])


def _clipped(weights: Array, floor: float) -> Array:
    """Raise small weights to the floor, and shrink the rest to keep the sum."""
    raised = np.zeros(len(weights), dtype=bool)
    # Shrinking the other weights can take more of them below the floor, so repeat. Each iteration
    # fixes at least one more weight at the floor, so K iterations suffice.
    for _ in range(len(weights)):
        if not (weights[~raised] < floor).any():
            break
        raised |= weights < floor
        rest = (len(weights) - floor * raised.sum()) / weights[~raised].sum()
        weights = np.where(raised, floor, weights * rest)
    return weights


def centre_inverse(sample: Sample, chart: NormalChart, directions: Array) -> Array:
    """Return -A⁻¹ directions, shape=[dim], for the Jacobian A of one factor's own median.

    The result is 0 if that median sticks to a heavy tie, since it then does not move with the rows.
    """
    try:
        if sample.product.dim == 1:
            return line_inverse(sample, chart) * directions
        model = QuadraticModel(sample, Request(np.ones(1), dense=True), chart)
        surplus = model.sums.nearest.weight - model.length(model.sums.score)
        if model.on_row and surplus > heavy_mass(sample):
            return 0 * directions
        return model.invert(directions[:, None], ridge=SAFE_MARGIN)[:, 0]
    except IndefiniteError:
        raise InferenceError(
            f"The marginal median of {sample.product.names[0]} has a singular Jacobian: "
            "its rows lie on one geodesic, or have no preferred direction. Use bootstrap."
        ) from None


def _radial_sums(chart: NormalChart, levels: Array, chunk: Chunk) -> tuple[Array, ...]:
    """Return a chunk's sums for estimating the density of each factor's distances.

    Distances are from the chart's point, and the density is wanted at their median. `levels`,
    shape=[3, K], holds the lower end of a window of distances, that median, and the upper end.

    Returns
    -------
    mass : array, shape=[K]
        The total weight of the rows within the window.
    directions : array, shape=[dim]
        The weighted sum of those rows' unit directions from the point.
    below : array, shape=[K]
        The total weight of the rows no farther than the median distance.
    tied_mass, tied_rows : arrays, shape=[K]
        The total weight and the number of the rows at exactly the median distance.
    """
    distances, units = factor_directions(chart, chunk)
    low, scale, high = levels[:, :, None]
    is_inside = (distances >= low * (1 - SAME_DISTANCE)) & (distances <= high * (1 + SAME_DISTANCE))
    inside = is_inside * chunk.weights
    tied = np.abs(distances - scale) <= SAME_DISTANCE * scale
    return (
        inside.sum(axis=1),
        (units * inside[chart.product.owners]).sum(axis=1),
        (distances <= scale * (1 + SAME_DISTANCE)) @ chunk.weights,
        tied @ chunk.weights,
        tied.sum(axis=1),
    )


def _masses(chart: NormalChart, chunk: Chunk) -> tuple[Array, Array]:
    """Return per factor the weight of the rows that have it, and of those at distance 0.

    Distances are from the chart's point. Both results have shape=[K].
    """
    distances = factor_distances(chart, chunk)
    return (distances >= 0) @ chunk.weights, (distances == 0) @ chunk.weights


class RootMeanSquareInfluence(MarginalInfluence):
    """The rows' influence on θ = -2 log s, where s² = Σ w d² about the means in `chart`.

    A row at the distance d has the influence 1 - d² / s².
    """

    def __init__(self, sample: Sample, chart: NormalChart, scales: Array) -> None:
        self.chart = chart
        self.scales = scales
        self.present = sample.reduce(functools.partial(_masses, chart))[0]

    def __call__(self, chunk: Chunk) -> Array:
        ratios = factor_distances(self.chart, chunk) / self.scales[:, None]
        return np.nan_to_num(1 - ratios**2) / self.present[:, None]


class RadialMedianInfluence(MarginalInfluence):
    """The rows' influence on θ = -2 log s, where s is the median distance to a marginal median.

    Let F and f be the distribution and density of the distances. A row at the distance d has the
    influence (F(s) - 1{d ≤ s}) / f(s) - ēᵀφ on s. Here φ is its influence on the marginal median,
    and ē the mean direction of the rows near s. This is equation (28) of You (2026).

    Attributes
    ----------
    present : array, shape=[K]
        The weight of the rows that have each factor.
    sparsities : array, shape=[K]
        1 / f(s).
    below : array, shape=[K]
        F(s).
    is_mostly_tied : array of bool, shape=[K]
        The factors whose rows lie mostly on one value. Their marginal median does not move with the
        rows, and their scale is the median of the positive distances.
    sensitivities : array, shape=[dim]
        -A⁻¹ē, factor by factor.
    """

    def __init__(self, sample: Sample, chart: NormalChart, scales: Array) -> None:
        product = sample.product
        self.present, on_centres = sample.reduce(functools.partial(_masses, chart))
        on_centres = on_centres / self.present
        self.is_mostly_tied = on_centres >= 0.5 - TIE
        is_borderline = self.is_mostly_tied & (on_centres < 0.5 + 2 * heavy_mass(sample))
        self.notes = tuple(
            f"About half of the rows of {product.names[j]} lie on one value, so its weight could "
            "have been very different. The uncertainty of that is approximate: use bootstrap."
            for j in np.flatnonzero(is_borderline)
        )
        distances = functools.partial(factor_distances, chart)
        inner, outer = (sample.quantiles(distances, q).mean(axis=0) for q in density_window(sample))
        for j in np.flatnonzero(self.is_mostly_tied):
            away = 1 - on_centres[j]
            levels = on_centres[j] + away * np.array(density_window(sample, away))
            inner[j], outer[j] = (sample.quantiles(distances, q)[:, j].mean() for q in levels)
        # The density of each factor's distances at their median is estimated in a window centred
        # there. Of two quantiles on either side of that median, the window extends to the nearer
        # one, because the farther one may lie in another cluster.
        nearer, farther = np.sort([np.abs(scales - inner), np.abs(outer - scales)], axis=0)
        half_widths = np.where(nearer > SAME_DISTANCE * scales, nearer, farther)
        levels = np.array([scales - half_widths, scales, scales + half_widths])
        sums = sample.reduce(functools.partial(_radial_sums, chart, levels))
        mass, directions, below, tied_mass, tied_rows = sums
        self.below = np.where(self.is_mostly_tied, 0.5, below / self.present)
        directions = directions / mass[product.owners]
        mass = mass / self.present
        tied_mass = tied_mass / self.present
        sensitivities = []
        for j, block in enumerate(product.blocks):
            if self.is_mostly_tied[j]:
                sensitivities.append(0 * directions[block])
            else:
                marginal = sample.factor(j)
                sensitivities.append(centre_inverse(marginal, chart.factor(j), directions[block]))
            if is_heavy(sample, tied_mass[j], tied_rows[j]):
                self.notes += (
                    f"{tied_mass[j]:.0%} of the weight ties at the radial scale of "
                    f"{product.names[j]}, which therefore has no density. The uncertainty "
                    "of its weight is approximate: compare with bootstrap.",
                )
        self.chart = chart
        self.scales = scales
        # The factor weights' standard errors rest on the density of the distances at their median,
        # which is estimated only from the rows in a window about it. So the number of those rows
        # gives the degrees of freedom.
        self.df = sample.n_effective * np.ptp(density_window(sample))
        self.sparsities = 2 * half_widths / mass
        self.sensitivities = np.concatenate(sensitivities)

    def __call__(self, chunk: Chunk) -> Array:
        distances, units = factor_directions(self.chart, chunk)
        inside = distances / self.scales[:, None] <= 1 + SAME_DISTANCE
        # Where most rows of a factor lie on its median, the scale is the median of the positive
        # distances. The rows at distance 0 then have no influence on it.
        counted = (distances > 0) | ((distances == 0) & ~self.is_mostly_tied[:, None])
        on_scale = self.sparsities[:, None] * (self.below[:, None] - inside) * counted
        on_scale -= self.chart.product.by_factor(self.sensitivities[:, None] * units)
        return -2 * on_scale / (self.scales * self.present)[:, None]
