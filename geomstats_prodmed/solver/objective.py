"""The objective Σ w r with its first two derivatives, summed over chunks in one pass.

Seen from a point, row i has the weight w, the log u, the distance r = (uᵀΛu)^½ and the
Weiszfeld weight c = w / r. The diagonal matrix Λ holds the factor weights. The *score* Σ c u is
minus the gradient, and Σ c u / Σ c is Weiszfeld's (1937) step, as Fletcher, Venkatasubramanian
and Joshi (2009) take it on manifolds.

In You (2026), the objective is equation (5), r is (6), and a row's score u / r is ψ of (7).

The objective has a *kink* at each row, where that row's distance is the tip of a cone. Rows
that coincide with the point have no direction, and enter only through `Nearest`.

In a factor that a row lacks, the row's log is 0 and its distance is a constant. The row's total
distance then never reaches 0, so the objective has no kink there.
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

#: Two rows are checked for being copies only if their distances have this relative difference or
#: less.
_SAME_RADIUS = 1e-12


@dataclass(slots=True)
class Nearest:
    """The nearest row at which the objective has a kink.

    Attributes
    ----------
    radius : float
        The row's distance from the point, or infinity if no row has a kink.
    weight : float
        The summed weight of the row and its copies, or 0 if no row has a kink.
    coords : array, shape=[dim]
        The row's log.
    point : list of arrays
        The row itself, by factor.
    chart : NormalChart
        The chart in which `coords` is written.
    """

    radius: float
    weight: float
    coords: Array
    point: list[Array]
    chart: NormalChart

    def __add__(self, other: "Nearest") -> "Nearest":
        """Return the nearer of two chunks' rows, with both weights if the rows are copies."""
        near, far = sorted([self, other], key=lambda row: row.radius)
        separations = self.chart.product.norms(near.coords - far.coords)
        if not is_rounding(separations, self.chart.resolution).all():
            return near
        return Nearest(near.radius, near.weight + far.weight, near.coords, near.point, self.chart)


class Residuals(NamedTuple):
    """The logs and distances of a chunk's rows, as seen from one point.

    Attributes
    ----------
    coords : array, shape=[dim, n]
        The logs u, in the chart's orthonormal coordinates.
    logs : list of Logs
        The same logs by factor, with what is needed for their curvature terms.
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
    """Take the logs of a chunk's rows at the chart's point, with their distances.

    Logs are the costly part of a pass, so this is the only place in a pass that takes them. Rows
    that lie within rounding of the point, or within the distance `merged`, get the distance 0.
    """
    coords, logs = chart.logs(chunk.parts)
    squares = chart.product.squares(coords)
    scales = chart.product.absent_scales
    if scales is not None:
        for j, factor_logs in enumerate(logs):
            if factor_logs.absent is not None:
                squares[j] += factor_logs.absent * scales[j] ** 2
    radii = np.sqrt(factor_weights @ squares)
    squared_roundings = (COINCIDENT * chart.resolution) ** 2
    if radii.min() ** 2 > max(factor_weights @ squared_roundings, merged**2):
        return Residuals(coords, logs, squares, radii, 1 / radii)
    coincident = (squares <= squared_roundings[:, None]).all(axis=0) | (radii <= merged)
    coords[:, coincident] = 0
    squares[:, coincident] = 0
    radii[coincident] = 0
    inverses = np.divide(1, radii, out=np.zeros_like(radii), where=~coincident)
    return Residuals(coords, logs, squares, radii, inverses)


def mean_distance(chart: NormalChart, factor_weights: Array, chunk: Chunk) -> float:
    """Return Σ w r over one chunk. Summed over all chunks, that is the objective."""
    return float(chunk.weights @ residuals_at(chart, factor_weights, chunk).radii)


def _polar(chart: NormalChart, chunk: Chunk) -> tuple[Array, Array]:
    """Return the rows' distances in each factor, shape=[K, n], and logs, shape=[dim, n].

    Both are taken from the chart's point. A distance is 0 if it is only rounding error, and NaN if
    the row lacks the factor.
    """
    coords, logs = chart.logs(chunk.parts)
    distances = chart.product.norms(coords)
    distances[is_rounding(distances, chart.resolution[:, None])] = 0
    for factor_row, factor_logs in zip(distances, logs, strict=True):
        if factor_logs.absent is not None:
            np.putmask(factor_row, factor_logs.absent, np.nan)
    return distances, coords


def factor_distances(chart: NormalChart, chunk: Chunk) -> Array:
    """Return the rows' distances from the chart's point in each factor, shape=[K, n].

    A distance that is only rounding error is set to 0. A factor that a row lacks gets NaN.
    """
    return _polar(chart, chunk)[0]


def factor_directions(chart: NormalChart, chunk: Chunk) -> tuple[Array, Array]:
    """Return `factor_distances`, and each factor's unit logs, shape=[dim, n], 0 if absent."""
    distances, coords = _polar(chart, chunk)
    inverses = np.divide(1, distances, out=np.zeros_like(distances), where=distances > 0)
    return distances, coords * inverses[chart.product.owners]


def _nearest(chart: NormalChart, rows: Residuals, chunk: Chunk) -> Nearest:
    """Return the chunk's row nearest to the chart's point, with its copies' total weight.

    The solver treats the objective's kink at this row exactly. A row that lacks a factor is skipped
    if that keeps its distance above 0, since it then causes no kink.
    """
    radii = rows.radii
    scales = chart.product.absent_scales
    if scales is not None:
        # Where a row lacks a factor, the factor's typical distance, its scale, stands in for the
        # missing distance. If that scale is positive, the row's total distance never reaches 0 and
        # has no kink, so skip the row.
        pairs = zip(rows.logs, scales, strict=True)
        absences = [logs.absent for logs, scale in pairs if scale and logs.absent is not None]
        if absences:
            radii = np.where(np.any(absences, axis=0), np.inf, radii)
    row = radii.argmin()
    radius = radii[row]
    weight = chunk.weights[row]
    coords = rows.coords[:, row].copy()
    if radius == np.inf and scales is not None:
        return Nearest(math.inf, 0.0, coords, chart.point, chart)
    is_as_near = radii <= radius * (1 + _SAME_RADIUS)
    if np.count_nonzero(is_as_near) > 1:
        separations = chart.product.norms(rows.coords[:, is_as_near] - coords[:, None])
        is_copy = is_rounding(separations, chart.resolution[:, None]).all(axis=0)
        weight = chunk.weights[is_as_near] @ is_copy
    pairs_of_parts = zip(chunk.parts, chart.point, strict=True)
    point = [filled(part[row], stand_in) for part, stand_in in pairs_of_parts]
    return Nearest(float(radius), float(weight), coords, point, chart)


def shares_of(squares: Array, coefficients: Array) -> tuple[Array, Array]:
    """Return each factor's share p_j = a_j d_j² / Σ_k a_k d_k² of each row's squared distance.

    Parameters
    ----------
    squares : array, shape=[K, n]
        The squared factor distances d².
    coefficients : array, shape=[K]
        The a_j, which are usually the factor weights.

    Returns
    -------
    shares : array, shape=[K, n]
    inverses : array, shape=[n]
        1 / Σ_k a_k d_k². Both results are 0 for a row whose distances are all 0.
    """
    totals = coefficients @ squares
    inverses = np.divide(1, totals, out=np.zeros_like(totals), where=totals > 0)
    return coefficients[:, None] * squares * inverses, inverses


@dataclass(slots=True)
class WeightDerivatives:
    """How the score G and the summed shares P = Σ w p depend on θ = log λ and on the point.

    Attributes
    ----------
    score_by_weights : array, shape=[dim, K]
        ∂G/∂θ, which is B of equation (18) of You (2026), there taken in α.
    mass : float
        The weight of the rows that have shares, which are those off the point.
    shares : array, shape=[K]
        P.
    share_products : array, shape=[K, K]
        Σ w p pᵀ, so that ∂P/∂θ = diag(P) - Σ w p pᵀ.
    shares_by_point : array, shape=[K, dim]
        The derivative of P in the point's coordinates.
    """

    score_by_weights: Array
    mass: float
    shares: Array
    share_products: Array
    shares_by_point: Array

    def __add__(self, other: "WeightDerivatives") -> "WeightDerivatives":
        return WeightDerivatives(
            *[getattr(self, name) + getattr(other, name) for name in self.__slots__]
        )

    @property
    def shares_by_weights(self) -> Array:
        """∂P/∂θ at a fixed point, shape=[K, K]."""
        return np.diag(self.shares) - self.share_products

    def profiled(self, response: Array) -> Array:
        """Return the total derivative dP/dθ, shape=[K, K], when the median moves with θ.

        `response`, shape=[dim, K], is the derivative of the median in θ.
        """
        return self.shares_by_weights + self.shares_by_point @ response


def weight_derivatives(
    chart: NormalChart, rows: Residuals, weights: Array, factor_weights: Array, divisors: Array
) -> WeightDerivatives:
    """Sum the derivatives in the factor weights over a chunk.

    `weights`, shape=[n], are those of the rows. The shares are those of λ_j d_j² / divisors_j.
    """
    product = chart.product
    coefficients = factor_weights / divisors
    shares, inverse_totals = shares_of(rows.squares, coefficients)
    # The score Σ w u / r depends on the factor weights λ through each row's distance r, where
    # r² = Σ λ_j d_j². So the score's derivative needs the shares λ_j d_j² / r². These are computed
    # apart from the shares that are returned, in which each squared factor distance d_j² may be
    # divided by the factor's dimension.
    shares_of_radii = factor_weights[:, None] * rows.squares * (rows.inverses * rows.inverses)
    score_by_weights = rows.coords @ (shares_of_radii * (weights * rows.inverses)).T / -2
    weighted_shares = shares * weights
    moments = (weighted_shares * inverse_totals) @ rows.coords.T
    moments[product.owners, np.arange(product.dim)] -= moments.sum(axis=0)
    summed_shares = weighted_shares.sum(axis=1)
    return WeightDerivatives(
        score_by_weights=score_by_weights,
        mass=summed_shares.sum(),
        shares=summed_shares,
        share_products=weighted_shares @ shares.T,
        shares_by_point=2 * coefficients[product.owners] * moments,
    )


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
    """Return the largest distance d, Σ c d and Σ c d², in each factor with a cut locus.

    `coords`, shape=[dim, n], holds a chunk's logs. `weiszfeld_weights` holds c = w / r, each row's
    weight over its distance in the whole product.
    """
    parts = chart.product.compact_parts
    squares = np.empty((len(parts), coords.shape[1]))
    for part, part_squares in zip(parts, squares, strict=True):
        np.einsum("in,in->n", coords[part.block], coords[part.block], out=part_squares)
    second_moments = squares @ weiszfeld_weights
    distances = np.sqrt(squares, out=squares)
    return Extents(distances.max(axis=1), distances @ weiszfeld_weights, second_moments)


@dataclass(slots=True)
class Sums:
    """The sums over all rows that one pass makes at one point.

    Attributes
    ----------
    objective : float
        Σ w r.
    weiszfeld_sum : float
        Σ c.
    score : array, shape=[dim]
        Σ c u.
    spreads : array, shape=[K]
        Σ w d_j² / r², from which `QuadraticModel.scales` follow.
    inverse_squares : float
        Σ w / r², which bounds how fast the Hessian changes.
    hessian_deficit : array, shape=[dim, dim], or None
        Σ c (vvᵀ + I - H), with v = Λ^½ u / r, where H is the Hessian of half of a row's squared
        distance. The objective's Hessian is Σ c · I minus this. None if it is too large to form.
    deficit_terms : list of (Λ^-½ c^½ v, logs, c)
        For each chunk, the arrays from which products with an unformed `hessian_deficit` are taken.
    kept_logs : list of (coords, w, Σ c (I - H))
        For each chunk, the rows in the tangent space, if the request keeps them.
    nearest : Nearest
    derivatives : WeightDerivatives or None
    extents : Extents or None
    """

    objective: float
    weiszfeld_sum: float
    score: Array
    spreads: Array
    inverse_squares: float
    hessian_deficit: Array | None
    deficit_terms: list[tuple[Array, list[Logs], Array]]
    kept_logs: list[tuple[Array, Array, Array]]
    nearest: Nearest
    derivatives: WeightDerivatives | None
    extents: Extents | None

    def __add__(self, other: "Sums") -> "Sums":
        pairs = [(getattr(self, name), getattr(other, name)) for name in self.__slots__]
        return Sums(*[None if a is None else a + b for a, b in pairs])  # type: ignore[arg-type]


@dataclass(frozen=True)
class Request:
    """What a pass over the rows is to compute.

    Attributes
    ----------
    factor_weights : array, shape=[K]
    dense : bool
        Form the Hessian as a matrix. Otherwise keep the arrays that multiply a vector by it.
    divisors : array, shape=[K], or None
        If given, sum the `WeightDerivatives` too, with these divisors in the shares.
    squared : bool
        Sum for the Fréchet mean instead: the objective is Σ w r² / 2 and c = w.
    merged : float
        Rows within this distance count as coincident with the point.
    keep_logs : bool
        Keep the rows' logs for `step.refine`, because taking them again would be slow.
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
    """Return one chunk's `Sums` at the chart's point."""
    rows = residuals_at(chart, request.factor_weights, chunk, request.merged)
    weights = chunk.weights
    if request.squared:
        weiszfeld_weights = weights
        inverse_squares = weights
        objective = weights @ rows.radii**2 / 2
        # The Hessian of a distance includes the outer product of the row's log with itself. The
        # objective here sums squared distances, whose Hessians have no such term, so the array of
        # logs for that term is empty.
        scaled_logs = rows.coords[:, :0]
    else:
        weiszfeld_weights = weights * rows.inverses
        inverse_squares = weiszfeld_weights * rows.inverses
        objective = weights @ rows.radii
        # The Hessian needs w u uᵀ / r³, for a row's weight w, log u and distance r. So u is scaled
        # by (w / r³)^½ without forming r³, which overflows long before r² does.
        scaled_logs = rows.coords * (np.sqrt(weiszfeld_weights) * rows.inverses)

    curved_logs = _curved_logs(request, chart, rows)
    hessian_deficit = None
    deficit_terms = []
    kept_logs = []
    if request.dense:
        roots = np.sqrt(request.factor_weights)[chart.product.owners]
        hessian_deficit = roots[:, None] * (scaled_logs @ scaled_logs.T) * roots
        # The Hessian is (Σ w / r) I less two matrices: Σ w u uᵀ / r over the rows' directions u,
        # and a term for the manifold's curvature. Their sum is normally formed in place. If the
        # logs are stored for further Newton iterations in this tangent space, the curvature's term
        # is stored too, since those iterations reuse it and recompute only the first matrix.
        curvature_term = np.zeros_like(hessian_deficit) if request.keep_logs else hessian_deficit
        for logs, block in zip(curved_logs, chart.product.blocks, strict=True):
            if not logs.flat:
                curvature_term[block, block] += logs.curvature_matrix(weiszfeld_weights)
        if request.keep_logs:
            hessian_deficit = hessian_deficit + curvature_term
            kept_logs = [(rows.coords, weights, curvature_term)]
    else:
        deficit_terms = [(scaled_logs, curved_logs, weiszfeld_weights)]

    derivatives = None
    if request.divisors is not None:
        derivatives = weight_derivatives(
            chart, rows, weights, request.factor_weights, request.divisors
        )
    return Sums(
        objective=float(objective),
        weiszfeld_sum=float(weiszfeld_weights.sum()),
        score=rows.coords @ weiszfeld_weights,
        spreads=rows.squares @ inverse_squares,
        inverse_squares=math.nan if request.squared else float(inverse_squares.sum()),
        hessian_deficit=hessian_deficit,
        deficit_terms=deficit_terms,
        kept_logs=kept_logs,
        nearest=_nearest(chart, rows, chunk),
        derivatives=derivatives,
        extents=_extents(chart, rows.coords, weiszfeld_weights) if request.extents else None,
    )


#: An empty `Logs` for a factor that adds no curvature term to the Hessian. Storing it in place of
#: the factor's real logs lets their memory be freed.
_FLAT = Logs(np.empty((0, 0)))


def _curved_logs(request: Request, chart: NormalChart, rows: Residuals) -> list[Logs]:
    """Return each factor's logs for the Hessian's curvature term, or an empty placeholder.

    A flat factor has no such term, and gets the placeholder. If `request.rough` asks for a cheap
    Hessian, so does a factor whose curvature would need finite differences.
    """
    curved = []
    for logs, adapter in zip(rows.logs, chart.product.adapters, strict=True):
        is_left_out = logs.flat or (request.rough and not adapter.exact)
        curved.append(_FLAT if is_left_out else logs)
    return curved


def coordinates(chart: NormalChart, chunk: Chunk) -> Array:
    """Return a chunk's logs, shape=[dim, n].

    A factor's log is set to 0 where it is only rounding error, and to NaN where the row lacks it.
    """
    distances, coords = _polar(chart, chunk)
    return coords * np.sign(distances)[chart.product.owners]


def _score_and_mass(chart: NormalChart, factor_weights: Array, chunk: Chunk) -> tuple[Array, float]:
    """Return a chunk's score Σ w u / r, and the weight of its rows that lie on the point."""
    rows = residuals_at(chart, factor_weights, chunk)
    return rows.coords @ (chunk.weights * rows.inverses), chunk.weights @ (rows.radii == 0)


def unit_scores(
    sample: Sample, chart: NormalChart, factor_weights: Array
) -> Callable[[Residuals], Array]:
    """Return a function that gives the scores ψ = u / r of a chunk's rows, shape=[dim, n].

    A row on the point has no direction. It gets the subgradient that cancels as much of the other
    rows' summed score as a vector of length at most 1 can.
    """
    score, mass_on_point = sample.reduce(functools.partial(_score_and_mass, chart, factor_weights))
    score_norm = math.sqrt(factor_weights[chart.product.owners] @ score**2)
    subgradient = -score[:, None] / max(score_norm, mass_on_point, TINY)
    return lambda rows: rows.coords * rows.inverses + subgradient * (rows.radii == 0)
