"""The influence of each row on the calibrated log weights θ_j = -2 log s_j."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from geomstats_prodmed._arrays import Array
from geomstats_prodmed.data.chunk import Chunk
from geomstats_prodmed.data.sample import Sample
from geomstats_prodmed.exceptions import InferenceError
from geomstats_prodmed.geometry.product import Chart, Point
from geomstats_prodmed.solver.model import IndefiniteError, Model
from geomstats_prodmed.solver.sums import Request, coordinates, factor_directions, factor_distances

#: Distances this close to the scale, relatively, are equal to it.
_SAME = 1e-9


def heavy_mass(sample: Sample) -> float:
    """Return the weight on one value that sampling noise cannot hide."""
    return 0.5 / math.sqrt(sample.n_effective)


def _window(sample: Sample) -> tuple[float, float]:
    """Return the levels between which a density at the median is estimated."""
    half = min(0.75 * sample.n_effective ** (-1 / 3), 0.45)
    return 0.5 - half, 0.5 + half


def _mass_opposite(chart: Chart, reach: float, chunk: Chunk) -> float:
    return chunk.weights @ (np.abs(coordinates(chart, chunk)[0]) > reach)


def line_inverse(sample: Sample, chart: Chart) -> float:
    """Return -1 / A for a one-dimensional median, whose sample Jacobian is 0."""
    low, high = _window(sample)
    logs = functools.partial(coordinates, chart)
    width = float(sample.quantiles(logs, high).mean() - sample.quantiles(logs, low).mean())
    mass = high - low
    # On a circle, rows that pass the antipode change sides too.
    antipode = 4 * sample.product.adapters[0].convex_radius
    if 0 < antipode < math.inf:
        mass -= sample.reduce(functools.partial(_mass_opposite, chart, antipode - width / 2))
    if not mass > 0:
        raise IndefiniteError
    return width / (2 * mass)


def _centre_inverse(sample: Sample, chart: Chart, directions: Array) -> Array:
    """Return -A⁻¹ directions for the median of a single factor."""
    try:
        if sample.product.dim == 1:
            return line_inverse(sample, chart) * directions
        model = Model(sample, Request(np.ones(1), dense=True), chart)
        surplus = model.sums.nearest.weight - model.length(model.sums.score)
        if model.on_sample and surplus > heavy_mass(sample):
            return 0 * directions
        # A negative ridge fails unless the Hessian is safely positive.
        return model.invert(directions[:, None], ridge=-1e-9)[:, 0]
    except IndefiniteError:
        raise InferenceError(
            f"The marginal median of {sample.product.names[0]} has a singular Jacobian: "
            "its rows lie on one geodesic, or have no preferred direction. Use bootstrap."
        ) from None


def _radial_sums(chart: Chart, levels: Array, chunk: Chunk) -> tuple[Array, ...]:
    distances, units = factor_directions(chart, chunk)
    low, scale, high = levels[:, :, None]
    inside = ((distances >= low * (1 - _SAME)) & (distances <= high * (1 + _SAME))) * chunk.weights
    tied = np.abs(distances - scale) <= _SAME * scale
    return (
        inside.sum(axis=1),
        (units * inside[chart.product.owners]).sum(axis=1),
        (distances <= scale * (1 + _SAME)) @ chunk.weights,
        tied @ chunk.weights,
        tied.sum(axis=1),
    )


@dataclass(frozen=True)
class ScaleInfluence:
    """Gives the influence of a chunk's rows on θ, shape=[K, n].

    The influence on a radial median s is (F(s) - 1{d ≤ s}) / f(s) - ēᵀφ, where φ
    is the influence on the centre and ē the mean direction of the rows near s.

    Attributes
    ----------
    sparsities : array, shape=[K], or None
        1 / f(s); None for root mean square scales.
    levers : array, shape=[dim]
        -A⁻¹ē, factor by factor.
    """

    chart: Chart
    scales: Array
    sparsities: Array | None = None
    below: Array | None = None
    levers: Array | None = None
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, sample: Sample, centres: Point, scales: Array, rms: bool) -> "ScaleInfluence":
        """Estimate the densities and Jacobians that the influence needs."""
        product = sample.product
        chart = product.chart(centres)
        if rms:
            return cls(chart, scales)
        low, high = _window(sample)
        distances = functools.partial(factor_distances, chart)
        inner, outer = (sample.quantiles(distances, q).mean(axis=0) for q in (low, high))
        # Centred on the scale, by the nearer quantile: the farther one may lie
        # across a gap, in another cluster.
        nearer, farther = np.sort([np.abs(scales - inner), np.abs(outer - scales)], axis=0)
        reach = np.where(nearer > _SAME * scales, nearer, farther)
        inner, outer = scales - reach, scales + reach
        sums = sample.reduce(
            functools.partial(_radial_sums, chart, np.array([inner, scales, outer]))
        )
        mass, directions, below, tied_mass, tied_rows = sums
        directions = directions / mass[product.owners]
        levers, notes = [], []
        for j, block in enumerate(product.blocks):
            marginal = sample.factor(j)
            own = Chart(marginal.product, [chart.frames[j]])
            levers.append(_centre_inverse(marginal, own, directions[block]))
            if tied_rows[j] > 2 and tied_mass[j] > heavy_mass(sample):
                notes.append(
                    f"{tied_mass[j]:.0%} of the weight ties at the radial scale of "
                    f"{product.names[j]}, which therefore has no density. The uncertainty "
                    "of its weight is approximate: compare with bootstrap."
                )
        sparsities = 2 * reach / mass
        return cls(chart, scales, sparsities, below, np.concatenate(levers), tuple(notes))

    def __call__(self, chunk: Chunk) -> Array:
        """Return the influence of the chunk's rows."""
        distances, units = factor_directions(self.chart, chunk)
        ratios = distances / self.scales[:, None]
        if self.sparsities is None or self.below is None or self.levers is None:
            return 1 - ratios**2
        on_scale = self.sparsities[:, None] * (self.below[:, None] - (ratios <= 1 + _SAME))
        on_scale -= (self.chart.product.selector * self.levers) @ units
        return -2 * on_scale / self.scales[:, None]
