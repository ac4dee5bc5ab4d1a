"""How a solved median answers its rows and its weights, by the implicit function theorem.

With A and B the derivatives of the score in the point and in θ = log λ, a row moves the median
by -A⁻¹ψ, and dm/dθ = -A⁻¹B. In one dimension the sample's A is 0, and a density stands in, from
a spacing of quantiles (Hall and Sheather, 1988).

In You (2026), the first gives the covariance of equation (16). The second is the derivative of
equation (17), with B of (18), there taken in α.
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

#: A ridge, as a share of the Weiszfeld sum, that only a safely positive Hessian survives.
SAFE_MARGIN = -1e-10

#: The half-width in probability of a density's window is this times n^(-1/3), the rate that is best
#: for coverage (Hall and Sheather, 1988).
_BANDWIDTH = 0.75
#: The half-width stays below this, so that the window stops short of the extremes.
_WIDEST = 0.45

_SINGULAR = (
    "The Jacobian of the median is singular: the rows lie on one geodesic, or one "
    "factor's weight hides the others. Use CalibratedMedian, drop constant factors, or "
    "use bootstrap."
)
#: A ridge, as a share of the Weiszfeld sum, that only a Hessian singular to rounding fails.
ROUNDING_MARGIN = -1e-13


def density_window(sample: Sample, share: float = 1.0) -> tuple[float, float]:
    """Return the levels between which a share of the rows shows the density at its median."""
    half = min(_BANDWIDTH * (share * sample.n_effective) ** (-1 / 3), _WIDEST)
    return 0.5 - half, 0.5 + half


def _mass_opposite(chart: NormalChart, reach: float, chunk: Chunk) -> float:
    return chunk.weights @ (np.abs(coordinates(chart, chunk)[0]) > reach)


def _spacing(sample: Sample, logs: RowFunction, low: float, high: float) -> float:
    return float(sample.quantiles(logs, high).mean() - sample.quantiles(logs, low).mean())


def line_inverse(sample: Sample, chart: NormalChart) -> float:
    """Return -1 / A for a one-dimensional median, whose sample Jacobian is 0."""
    low, high = density_window(sample)
    logs = functools.partial(coordinates, chart)
    while not (width := _spacing(sample, logs, low, high)) and high < 1:
        # On rounded data the window can lie within one value.
        low = max(2 * low - 0.5, 0)
        high = min(2 * high - 0.5, 1)
    mass = high - low
    # On a circle, rows that pass the antipode change sides too.
    antipode = sample.product.adapters[0].injectivity_radius
    if 0 < antipode < math.inf:
        mass -= sample.reduce(functools.partial(_mass_opposite, chart, antipode - width / 2))
    if not mass > 0:
        raise IndefiniteError
    return width / (2 * mass)


def share_gaps(rows: Residuals, coefficients: Array) -> Array:
    """Return h, each factor's share less 1 / K, shape=[K, n]; 0 on the point itself."""
    shares, inverses = shares_of(rows.squares, coefficients)
    return shares - (inverses > 0) / len(coefficients)


class Jacobian:
    """The estimating equation of one median, linearised.

    Parameters
    ----------
    model : QuadraticModel
        Dense, and with slopes.
    strict : bool
        Refuse a fit that the theory does not describe, rather than approximate.
    inverse : array, optional
        A better estimate of -A⁻¹ than the Hessian's.

    Attributes
    ----------
    inverse : array, shape=[dim, dim]
        -A⁻¹.
    response : array, shape=[dim, K]
        -A⁻¹B.
    profiled : array, shape=[K, K]
        The derivative of the shares in θ, with the median following.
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
        self.on_sample = model.on_sample
        if inverse is None:
            inverse = checked_inverse(sample, model) if strict else _lenient_inverse(model)
        self.inverse = inverse
        slopes = model.slopes
        self.response = self.inverse @ slopes.score_by_weights
        self.shares_by_point = slopes.shares_by_point
        self.profiled = slopes.profiled(self.response)

    def direct(self, chunk: Chunk) -> tuple[Residuals, Array]:
        """Return the rows as seen from the median, and -A⁻¹ψ, shape=[dim, n]."""
        rows = residuals_at(self.chart, self.request.factor_weights, chunk)
        return rows, self.inverse @ (rows.coords * rows.inverses)

    def imbalance(self, rows: Residuals, direct: Array) -> Array:
        """Return the influence on the shares, shape=[K, n]."""
        coefficients = self.request.factor_weights / self.request.divisors
        return share_gaps(rows, coefficients) + self.shares_by_point @ direct


def is_held(sample: Sample, model: QuadraticModel) -> bool:
    """Tell whether a clear majority lies on the median. On a line the sign test holds even so."""
    is_majority = model.sums.nearest.weight > 0.5 + heavy_mass(sample)
    return sample.product.dim > 1 and model.on_sample and is_majority


def checked_inverse(sample: Sample, model: QuadraticModel) -> Array:
    """Return -A⁻¹, or refuse a median that has no normal limit."""
    mass = model.sums.nearest.weight
    if is_held(sample, model) or (model.on_sample and not model.sums.weiszfeld_sum):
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
    try:
        return model.respond(np.eye(model.product.dim), ridge=SAFE_MARGIN)
    except IndefiniteError:
        return np.zeros((model.product.dim,) * 2)


def weight_response(model: QuadraticModel, changes: Array | None = None) -> Array:
    """Return the derivative of the median in θ, shape=[dim, K], or along changes, shape=[K, m]."""
    forces = model.slopes.score_by_weights
    forces = forces if changes is None else forces @ changes
    try:
        return model.respond(forces, ridge=ROUNDING_MARGIN)
    except IndefiniteError:
        # The rows lie on one geodesic, where the same points tie at every weight.
        return np.zeros_like(forces)


def mean_shares(solution: LocalMinimum) -> Array:
    """Return the mean shares of the rows off the median; equal ones if there is none."""
    slopes = solution.model.slopes
    if not slopes.mass:
        return np.full(len(slopes.shares), 1 / len(slopes.shares))
    return (slopes.shares + slopes.shares_by_point @ solution.last_step) / slopes.mass


def predicted(model: QuadraticModel, move: Array, fallback: Point) -> Point:
    """Return a start `move` away from the model's point, unless that is too bold."""
    # A linear prediction is worthless beyond the spread of the rows.
    if model.relative(move) < 1:
        try:
            point = model.chart.step(move)
            if np.isinf(model.chart.clearance).all():
                return point
            return model.product.chart(point).point
        except OutsideError:
            pass
    return fallback
