"""How a solved median moves with its rows and its weights, by the implicit function theorem.

Let A and B be the derivatives of the score in the point and in θ = log λ. A row with the score
ψ then has the influence -A⁻¹ψ on the median, and dm/dθ = -A⁻¹B. In You (2026), the influence
gives the covariance of equation (16). The derivative is equation (17), with B of (18), there
taken in α.

In one dimension the sample's A is 0. The population's A is -2 times the density at the median,
which is estimated from a spacing of quantiles (Hall and Sheather, 1988).
"""

import functools
import math

import numpy as np

from geomstats_prodmed._arrays import Array
from geomstats_prodmed.exceptions import InferenceError
from geomstats_prodmed.factors.frames import OutsideError
from geomstats_prodmed.geometry.product import NormalChart, Point
from geomstats_prodmed.inputs.sample import Chunk, RowFunction, Sample
from geomstats_prodmed.solver.newton import LocalMinimum
from geomstats_prodmed.solver.objective import Residuals, coordinates, residuals_at, shares_of
from geomstats_prodmed.solver.quadratic import IndefiniteError, QuadraticModel
from geomstats_prodmed.solver.ties import heavy_mass

#: The objective's Hessian is safe to invert if it stays positive definite when this negative
#: multiple of Σ w / r is added to its diagonal. Here w is a row's weight and r its distance.
SAFE_MARGIN = -1e-10

#: The objective's Hessian is singular up to rounding unless it stays positive definite when this
#: negative multiple of Σ w / r, the rows' weights over their distances, is added to its diagonal.
ROUNDING_MARGIN = -1e-13

#: The density at a median comes from the quantiles ½ ± h, where h is this times n^(-1/3). That
#: rate is the best for coverage (Hall and Sheather, 1988).
_BANDWIDTH = 0.75

#: The density at a median comes from the quantiles ½ ± h. The bandwidth h stays below this, so that
#: those quantiles are never the extreme rows.
_WIDEST = 0.45

#: The bandwidth h of a density estimate is doubled while the quantiles ½ ± h are equal, at most
#: this many times. That takes h past ½ for any number of rows.
_MOST_WIDENINGS = 64

_SINGULAR = (
    "The Jacobian of the median is singular: the rows lie on one geodesic, or one "
    "factor's weight hides the others. Use CalibratedMedian, drop constant factors, or "
    "use bootstrap."
)


def density_window(sample: Sample, share: float = 1.0) -> tuple[float, float]:
    """Return the levels ½ ± h of the two quantiles that estimate the density at a median.

    `share` is the part of the sample that has the factor in question.
    """
    half = min(_BANDWIDTH * (share * sample.n_effective) ** (-1 / 3), _WIDEST)
    return 0.5 - half, 0.5 + half


def _mass_opposite(chart: NormalChart, distance: float, chunk: Chunk) -> float:
    """Return the weight of a chunk's rows beyond `distance` from the chart's point.

    On a circle, this measures the rows' density near the median's antipode.
    """
    return chunk.weights @ (np.abs(coordinates(chart, chunk)[0]) > distance)


def _spacing(sample: Sample, logs: RowFunction, low: float, high: float) -> float:
    """Return the quantile at level `high` less that at `low`, of one-dimensional rows.

    `logs` maps a chunk to its rows' signed distances from the median.
    """
    return float(sample.quantiles(logs, high).mean() - sample.quantiles(logs, low).mean())


def line_inverse(sample: Sample, chart: NormalChart) -> float:
    """Return -1 / A for a one-dimensional median, whose sample Jacobian is 0."""
    low, high = density_window(sample)
    logs = functools.partial(coordinates, chart)
    width = _spacing(sample, logs, low, high)
    for _ in range(_MOST_WIDENINGS):
        if width or high >= 1:
            break
        # On rounded data the two quantiles about the median can be equal, which would make the
        # estimated density infinite. So the gap between their levels is doubled.
        low = max(2 * low - 0.5, 0)
        high = min(2 * high - 0.5, 1)
        width = _spacing(sample, logs, low, high)
    mass = high - low
    # On a circle, moving the median also moves its antipode, and a row that the antipode passes
    # changes sides too. So the density at the antipode is subtracted from that at the median.
    antipode = sample.product.adapters[0].injectivity_radius
    if 0 < antipode < math.inf:
        mass -= sample.reduce(functools.partial(_mass_opposite, chart, antipode - width / 2))
    # If the antipode seems as dense as the median, A is too near 0 to be estimated. It is then
    # taken as the least that the rows can resolve: that of one row. The standard error is huge,
    # while the sign test needs no A.
    mass = max(mass, 1 / sample.n_effective)
    return width / (2 * mass)


def balance_terms(rows: Residuals, coefficients: Array) -> Array:
    """Return each row's terms h of the balance equation, shape=[K, n]: its shares less 1 / K.

    A row on the point has no shares, and gets 0. `coefficients` are as in `shares_of`.
    """
    shares, inverses = shares_of(rows.squares, coefficients)
    return shares - (inverses > 0) / len(coefficients)


class Jacobian:
    """The estimating equation of one median, linearised.

    Parameters
    ----------
    sample : Sample
    model : QuadraticModel
        At the median, with a dense Hessian and with its `WeightDerivatives`.
    strict : bool
        Raise `InferenceError` if the median has no normal limit. Otherwise its influence is taken
        as 0.
    inverse : array, shape=[dim, dim], optional
        A better estimate of -A⁻¹ than the Hessian's.

    Attributes
    ----------
    inverse : array, shape=[dim, dim]
        -A⁻¹.
    response : array, shape=[dim, K]
        dm/dθ = -A⁻¹B.
    profiled : array, shape=[K, K]
        The total derivative of the summed shares in θ, when the median moves with θ.
    """

    def __init__(
        self,
        sample: Sample,
        model: QuadraticModel,
        strict: bool = True,
        inverse: Array | None = None,
    ) -> None:
        self.chart = model.chart
        self.request = model.request
        self.on_row = model.on_row
        if inverse is None:
            inverse = checked_inverse(sample, model) if strict else _lenient_inverse(model)
        self.inverse = inverse
        derivatives = model.derivatives
        self.response = self.inverse @ derivatives.score_by_weights
        self.shares_by_point = derivatives.shares_by_point
        self.profiled = derivatives.profiled(self.response)

    def direct(self, chunk: Chunk) -> tuple[Residuals, Array]:
        """Return a chunk's residuals, and its rows' influence at fixed weights, -A⁻¹ψ."""
        rows = residuals_at(self.chart, self.request.factor_weights, chunk)
        return rows, self.inverse @ (rows.coords * rows.inverses)

    def balance_influence(self, rows: Residuals, direct: Array) -> Array:
        """Return the rows' influence on the balance equation, shape=[K, n].

        The arguments are the two results of `direct`.
        """
        coefficients = self.request.factor_weights / self.request.divisors
        return balance_terms(rows, coefficients) + self.shares_by_point @ direct


def is_held(sample: Sample, model: QuadraticModel) -> bool:
    """Tell whether a clear majority of the rows lies on the median, so that it cannot move.

    In one dimension this is never reported, because the sign test is valid there all the same.
    """
    is_majority = model.sums.nearest.weight > 0.5 + heavy_mass(sample)
    return sample.product.dim > 1 and model.on_row and is_majority


def checked_inverse(sample: Sample, model: QuadraticModel) -> Array:
    """Return -A⁻¹, or refuse a median that has no normal limit."""
    mass = model.sums.nearest.weight
    if is_held(sample, model) or (model.on_row and not model.sums.weiszfeld_sum):
        raise InferenceError(
            f"{mass:.0%} of the weight lies exactly on the median, so the estimate has no "
            "normal limit: small changes to the data do not move it. Use bootstrap."
        )
    try:
        if sample.product.dim == 1:
            return np.array([[line_inverse(sample, model.chart)]])
        model.invert(np.ones((sample.product.dim, 1)), ridge=SAFE_MARGIN)
        return model.invert(np.eye(sample.product.dim))
    except IndefiniteError:
        raise InferenceError(_SINGULAR) from None


def _lenient_inverse(model: QuadraticModel) -> Array:
    """Return -A⁻¹ for the score's Jacobian A, or 0 where the median has no derivative.

    The result is 0 if the Hessian is singular, or if the median lies on a row whose weight keeps it
    there under small changes of the data. `model` holds the objective's Hessian at the median.
    """
    try:
        return model.response_to(np.eye(model.product.dim), ridge=SAFE_MARGIN)
    except IndefiniteError:
        return np.zeros((model.product.dim,) * 2)


def weight_response(model: QuadraticModel, changes: Array | None = None) -> Array:
    """Return the derivative of the median in θ, shape=[dim, K].

    With `changes` of θ, shape=[K, m], return the derivatives along those, shape=[dim, m].
    """
    forces = model.derivatives.score_by_weights
    if changes is not None:
        forces = forces @ changes
    try:
        return model.response_to(forces, ridge=ROUNDING_MARGIN)
    except IndefiniteError:
        # The Hessian is singular, so the rows lie on one geodesic. The same points are then medians
        # under all factor weights, and the derivative is 0.
        return np.zeros_like(forces)


def mean_shares(solution: LocalMinimum) -> Array:
    """Return the mean shares of the rows off the median; equal ones if there is none."""
    derivatives = solution.model.derivatives
    if not derivatives.mass:
        return np.full(len(derivatives.shares), 1 / len(derivatives.shares))
    return (
        derivatives.shares + derivatives.shares_by_point @ solution.last_step
    ) / derivatives.mass


def predicted(model: QuadraticModel, move: Array, fallback: Point) -> Point:
    """Return the point that lies `move` away from the model's, as a start for the solver.

    Return `fallback` instead if the move leaves the manifold, or exceeds the spread of the rows.
    """
    # A predicted move of the median is not trusted if it is longer than the rows' spread.
    if model.relative(move) < 1:
        try:
            point = model.chart.step(move)
            if np.isinf(model.chart.clearance).all():
                return point
            return model.product.chart(point).point
        except OutsideError:
            pass
    return fallback
