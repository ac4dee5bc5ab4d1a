"""The objective Σ w r with its first two derivatives, summed over chunks in one pass.

Row i has the weight w, the log u, the distance r = (uᵀΛu)^½ and the Weiszfeld weight c = w / r.
The *score* Σ c u is minus the gradient, and Σ c u / Σ c is Weiszfeld's (1937) step, as Fletcher,
Venkatasubramanian and Joshi (2009) take it on manifolds. Rows that coincide with the point have
no direction, and enter only through `Nearest`.

In You (2026), the objective is equation (5), r is (6), and a row's score u / r is ψ of (7).

In a factor that a row lacks, its log is 0 and its distance a constant. Such a row has no kink.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from geomstats_prodmed._arrays import TINY, Array
from geomstats_prodmed.factors.frames import COINCIDENT, Logs, is_rounding
from geomstats_prodmed.factors.validation import filled
from geomstats_prodmed.geometry.product import NormalChart
from geomstats_prodmed.inputs.sample import Chunk, Sample

#: Only rows whose distances agree to this share can be copies of each other.
_SAME_RADIUS = 1e-12


@dataclass(slots=True)
class Nearest:
    """The nearest row that has a kink, with the summed weight of its copies, or else weight 0."""

    radius: float
    weight: float
    coords: Array
    point: list[Array]
    chart: NormalChart

    def __add__(self, other: "Nearest") -> "Nearest":
        near, far = (self, other) if self.radius <= other.radius else (other, self)
        gap = self.chart.product.norms(near.coords - far.coords)
        if not is_rounding(gap, self.chart.resolution).all():
            return near
        return Nearest(near.radius, near.weight + far.weight, near.coords, near.point, self.chart)


class Residuals(NamedTuple):
    """A chunk seen from a point.

    Attributes
    ----------
    coords : array, shape=[dim, n]
    squares : array, shape=[K, n]
        Squared factor distances, or for an absent factor its squared scale.
    radii, inverses : arrays, shape=[n]
        r and 1 / r, both 0 on rows that coincide with the point.
    """

    coords: Array
    logs: list[Logs]
    squares: Array
    radii: Array
    inverses: Array


def residuals_at(
    chart: NormalChart, factor_weights: Array, chunk: Chunk, merged: float = 0.0
) -> Residuals:
    """Take the logs of a chunk: the only decomposition of each row in a pass."""
    coords, logs = chart.logs(chunk.parts)
    squares = chart.product.squares(coords)
    if (scales := chart.product.absent_scales) is not None:
        for j, own in enumerate(logs):
            if own.absent is not None:
                squares[j] += own.absent * scales[j] ** 2
    radii = np.sqrt(factor_weights @ squares)
    rounding_error = (COINCIDENT * chart.resolution) ** 2
    if radii.min() ** 2 > max(factor_weights @ rounding_error, merged**2):
        return Residuals(coords, logs, squares, radii, 1 / radii)
    coincident = (squares <= rounding_error[:, None]).all(axis=0) | (radii <= merged)
    coords[:, coincident] = squares[:, coincident] = radii[coincident] = 0
    inverses = np.divide(1, radii, out=np.zeros_like(radii), where=~coincident)
    return Residuals(coords, logs, squares, radii, inverses)


def mean_distance(chart: NormalChart, factor_weights: Array, chunk: Chunk) -> float:
    """Return a chunk's part of the objective."""
    return float(chunk.weights @ residuals_at(chart, factor_weights, chunk).radii)


def _polar(chart: NormalChart, chunk: Chunk) -> tuple[Array, Array]:
    coords, logs = chart.logs(chunk.parts)
    distances = chart.product.norms(coords)
    distances[is_rounding(distances, chart.resolution[:, None])] = 0
    for row, own in zip(distances, logs, strict=True):
        if own.absent is not None:
            np.putmask(row, own.absent, np.nan)
    return distances, coords


def factor_distances(chart: NormalChart, chunk: Chunk) -> Array:
    """Return each factor's distances, shape=[K, n]: 0 if only rounding, and NaN if absent."""
    return _polar(chart, chunk)[0]


def factor_directions(chart: NormalChart, chunk: Chunk) -> tuple[Array, Array]:
    """Return `factor_distances`, and each factor's unit logs, shape=[dim, n], 0 if absent."""
    distances, coords = _polar(chart, chunk)
    inverses = np.divide(1, distances, out=np.zeros_like(distances), where=distances > 0)
    return distances, coords * inverses[chart.product.owners]


def _nearest(chart: NormalChart, rows: Residuals, chunk: Chunk) -> Nearest:
    radii = rows.radii
    if (scales := chart.product.absent_scales) is not None:
        pairs = zip(rows.logs, scales, strict=True)
        if smooth := [own.absent for own, scale in pairs if scale and own.absent is not None]:
            radii = np.where(np.any(smooth, axis=0), np.inf, radii)
    row = radii.argmin()
    radius = radii[row]
    weight = chunk.weights[row]
    coords = rows.coords[:, row].copy()
    if radius == np.inf and scales is not None:
        return Nearest(math.inf, 0.0, coords, chart.point, chart)
    copies = radii <= radius * (1 + _SAME_RADIUS)
    if np.count_nonzero(copies) > 1:
        gaps = chart.product.norms(rows.coords[:, copies] - coords[:, None])
        same = is_rounding(gaps, chart.resolution[:, None]).all(axis=0)
        weight = chunk.weights[copies] @ same
    point = [filled(part[row], own) for part, own in zip(chunk.parts, chart.point, strict=True)]
    return Nearest(float(radius), float(weight), coords, point, chart)


def shares_of(squares: Array, coefficients: Array) -> tuple[Array, Array]:
    """Return each factor's share of Σ_j coefficients_j d_j², and that sum's inverse."""
    totals = coefficients @ squares
    inverses = np.divide(1, totals, out=np.zeros_like(totals), where=totals > 0)
    return coefficients[:, None] * squares * inverses, inverses


@dataclass(slots=True)
class Slopes:
    """How the score G and the summed shares P depend on θ = log λ and on the point.

    Attributes
    ----------
    score_by_weights : array, shape=[dim, K]
    mass : float
        The weight of the rows that have shares, which are those off the point.
    shares : array, shape=[K]
    share_products : array, shape=[K, K]
        Σ w p pᵀ, so that ∂P/∂θ = diag(P) - Σ w p pᵀ.
    shares_by_point : array, shape=[K, dim]
    """

    score_by_weights: Array
    mass: float
    shares: Array
    share_products: Array
    shares_by_point: Array

    def __add__(self, other: "Slopes") -> "Slopes":
        return Slopes(*[getattr(self, n) + getattr(other, n) for n in self.__slots__])

    @property
    def shares_by_weights(self) -> Array:
        """∂P/∂θ at a fixed point, shape=[K, K]."""
        return np.diag(self.shares) - self.share_products

    def profiled(self, response: Array) -> Array:
        """Return dP/dθ, shape=[K, K], when the point follows by `response`, shape=[dim, K]."""
        return self.shares_by_weights + self.shares_by_point @ response


def slopes_of(
    chart: NormalChart, rows: Residuals, weights: Array, factor_weights: Array, divisors: Array
) -> Slopes:
    """Sum the slopes over a chunk. Shares are those of λ_j d_j² / divisors_j."""
    product = chart.product
    coefficients = factor_weights / divisors
    shares, inverses = shares_of(rows.squares, coefficients)
    plain = factor_weights[:, None] * rows.squares * (rows.inverses * rows.inverses)
    by_weights = rows.coords @ (plain * (weights * rows.inverses)).T / -2
    weighted = shares * weights
    moments = (weighted * inverses) @ rows.coords.T
    moments[product.owners, np.arange(product.dim)] -= moments.sum(axis=0)
    by_point = 2 * coefficients[product.owners] * moments
    total = weighted.sum(axis=1)
    return Slopes(by_weights, total.sum(), total, weighted @ shares.T, by_point)


@dataclass(slots=True)
class Extents:
    """How far the rows lie from the point, in each of the product's `compact_parts`.

    Attributes
    ----------
    farthest : array, shape=[n_parts]
        The largest distance d.
    first_moments, second_moments : arrays, shape=[n_parts]
        Σ c d and Σ c d², under the Weiszfeld weights c.
    """

    farthest: Array
    first_moments: Array
    second_moments: Array

    def __add__(self, other: "Extents") -> "Extents":
        return Extents(
            np.maximum(self.farthest, other.farthest),
            self.first_moments + other.first_moments,
            self.second_moments + other.second_moments,
        )


def _extents(chart: NormalChart, coords: Array, weiszfeld_weights: Array) -> Extents:
    """Sum the extents over a chunk, whose logs are `coords`, shape=[dim, n]."""
    parts = chart.product.compact_parts
    squares = np.empty((len(parts), coords.shape[1]))
    for part, own in zip(parts, squares, strict=True):
        np.einsum("in,in->n", coords[part.block], coords[part.block], out=own)
    second_moments = squares @ weiszfeld_weights
    distances = np.sqrt(squares, out=squares)
    return Extents(distances.max(axis=1), distances @ weiszfeld_weights, second_moments)


@dataclass(slots=True)
class Sums:
    """The sums of one pass.

    Attributes
    ----------
    objective : float
        Σ w r.
    weiszfeld_sum : float
        Σ c.
    score : array, shape=[dim]
        Σ c u.
    spreads : array, shape=[K]
        Σ w d_j² / r².
    inverse_squares : float
        Σ w / r², which bounds how fast the Hessian changes.
    hessian_deficit : array, shape=[dim, dim], or None
        Σ c (vvᵀ + I - H), with v = Λ^½ u / r. The Hessian is Σ c · I minus this.
    kept : list of (Λ^-½ c^½ v, logs, c)
        What applies `hessian_deficit` when it is too large to form.
    tangent : list of (coords, w, Σ c (I - H))
        The chunks in the tangent space, if the request keeps them.
    """

    objective: float
    weiszfeld_sum: float
    score: Array
    spreads: Array
    inverse_squares: float
    hessian_deficit: Array | None
    kept: list[tuple[Array, list[Logs], Array]]
    tangent: list[tuple[Array, Array, Array]]
    nearest: Nearest
    slopes: Slopes | None
    extents: Extents | None

    def __add__(self, other: "Sums") -> "Sums":
        pairs = [(getattr(self, name), getattr(other, name)) for name in self.__slots__]
        return Sums(*[None if a is None else a + b for a, b in pairs])  # type: ignore[arg-type]


@dataclass(frozen=True)
class Request:
    """What a pass is to compute.

    Attributes
    ----------
    factor_weights : array, shape=[K]
    dense : bool
        Form the Hessian, rather than keep what applies it.
    divisors : array, shape=[K], or None
        If given, sum the `Slopes` too.
    squared : bool
        Sum for the Fréchet mean instead: the objective is Σ w r² / 2 and c = w.
    merged : float
        Rows within this distance count as coincident with the point.
    keep_logs : bool
        Keep the logs, because taking them again would be slow.
    rough : bool
        Leave out the curvature of factors that have no formula for it.
    extents : bool
        Sum the `Extents` too, which show whether a minimum needs a search for lower ones.
    map_error : float
        The relative error of numerical maps, within which two objectives cannot be told apart.
    """

    factor_weights: Array
    dense: bool
    divisors: Array | None = None
    squared: bool = False
    merged: float = 0.0
    keep_logs: bool = False
    rough: bool = False
    extents: bool = False
    map_error: float = 0.0


def chunk_sums(request: Request, chart: NormalChart, chunk: Chunk) -> Sums:
    """Return the sums over one chunk."""
    rows = residuals_at(chart, request.factor_weights, chunk, request.merged)
    weights = chunk.weights
    if request.squared:
        weiszfeld_weights = inverse_squares = weights
        objective = weights @ rows.radii**2 / 2
        directed = rows.coords[:, :0]
    else:
        weiszfeld_weights = weights * rows.inverses
        inverse_squares = weiszfeld_weights * rows.inverses
        objective = weights @ rows.radii
        # Two half powers, since r³ overflows long before r² does.
        directed = rows.coords * (np.sqrt(weiszfeld_weights) * rows.inverses)
    hessian_deficit = None
    kept = []
    tangent = []
    pairs = zip(rows.logs, chart.product.adapters, strict=True)
    curved = [_FLAT if logs.flat or (request.rough and not a.exact) else logs for logs, a in pairs]
    if request.dense:
        roots = np.sqrt(request.factor_weights)[chart.product.owners]
        hessian_deficit = roots[:, None] * (directed @ directed.T) * roots
        curvature_term = np.zeros_like(hessian_deficit) if request.keep_logs else hessian_deficit
        for logs, block in zip(curved, chart.product.blocks, strict=True):
            if not logs.flat:
                curvature_term[block, block] += logs.curvature_matrix(weiszfeld_weights)
        if request.keep_logs:
            hessian_deficit = hessian_deficit + curvature_term
            tangent = [(rows.coords, weights, curvature_term)]
    else:
        kept = [(directed, curved, weiszfeld_weights)]
    slopes = None
    if request.divisors is not None:
        slopes = slopes_of(chart, rows, weights, request.factor_weights, request.divisors)
    return Sums(
        objective=float(objective),
        weiszfeld_sum=float(weiszfeld_weights.sum()),
        score=rows.coords @ weiszfeld_weights,
        spreads=rows.squares @ inverse_squares,
        inverse_squares=math.nan if request.squared else float(inverse_squares.sum()),
        hessian_deficit=hessian_deficit,
        kept=kept,
        tangent=tangent,
        nearest=_nearest(chart, rows, chunk),
        slopes=slopes,
        extents=_extents(chart, rows.coords, weiszfeld_weights) if request.extents else None,
    )


# Stands in for flat logs, so that their coordinates can be freed.
_FLAT = Logs(np.empty((0, 0)))


def coordinates(chart: NormalChart, chunk: Chunk) -> Array:
    """Return a chunk's logs, shape=[dim, n]: 0 where only rounding, and NaN where absent."""
    distances, coords = _polar(chart, chunk)
    return coords * np.sign(distances)[chart.product.owners]


def _score_and_mass(chart: NormalChart, factor_weights: Array, chunk: Chunk) -> tuple[Array, float]:
    rows = residuals_at(chart, factor_weights, chunk)
    return rows.coords @ (chunk.weights * rows.inverses), chunk.weights @ (rows.radii == 0)


def unit_scores(
    sample: Sample, chart: NormalChart, factor_weights: Array
) -> Callable[[Residuals], Array]:
    """Return ψ = u / r, shape=[dim, n]. Rows on the point pull against the rest, within reach."""
    score, mass = sample.reduce(functools.partial(_score_and_mass, chart, factor_weights))
    slope = math.sqrt(factor_weights[chart.product.owners] @ score**2)
    held = -score[:, None] / max(slope, mass, TINY)
    return lambda rows: rows.coords * rows.inverses + held * (rows.radii == 0)
