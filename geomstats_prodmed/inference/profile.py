"""The profile score test of a function of a median, in two or more dimensions.

Let m̂ be the estimate, and m the point that minimises the objective where the function has a
candidate value. Let v be the direction at m of the geodesic from m̂. Row i adds

    tᵢ = -⟨ψᵢ, v⟩ + Σⱼ bⱼ φᵢⱼ

to the objective's slope along v. Here ψᵢ is the row's unit score at m. The second term is that of
the stacked estimating equations (Stefanski and Boos, 2002): φᵢⱼ is the row's influence on the log
weight of factor j, and bⱼ the slope's derivative in that. The test is that Σ wᵢ tᵢ has mean 0.

The textbook test projects the scores with the Jacobian A, which gives the direction A⁻¹∇g. The
geodesic has that direction too, with A averaged over the way from m̂ to m. So the test needs no
estimate of A, and no bandwidth.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from geomstats_prodmed._arrays import Array, Summary
from geomstats_prodmed.factors.frames import is_rounding
from geomstats_prodmed.geometry.product import Point
from geomstats_prodmed.inference import summaries
from geomstats_prodmed.inference.dependence import ONE_ENTRY, Dependence
from geomstats_prodmed.inference.inversion import Candidate, farthest_accepted
from geomstats_prodmed.inference.linearization import Linearization
from geomstats_prodmed.inputs.sample import Chunk
from geomstats_prodmed.solver.objective import Request, residuals_at, shares_of
from geomstats_prodmed.solver.quadratic import QuadraticModel, prefers_dense
from geomstats_prodmed.solver.tilted import ForceField, tilted_minimum

#: A function that says how much to widen one group's interval, if the factor weights were estimated
#: from all groups. It takes the gradient of a function of the group's median, shape=[dim]. It
#: returns that function's standard error with the noise of the factor weights, divided by its
#: standard error without.
Inflation = Callable[[Array], float]

#: A function counts as linear if its change from the estimate to a confidence limit is within this
#: share of what its gradient predicts. Repeating the search with the gradient at that limit would
#: then move the limit by under 1%.
LINEAR = 0.1

#: For a nonlinear function, the search for a confidence limit is repeated from the limit found,
#: with the function's gradient there. At most this many searches are run for one limit.
_MOST_GRADIENTS = 3

#: If a function peaks between the estimate and the point at a confidence limit, the peak is located
#: to this share of the distance between those two.
_PEAK_ACCURACY = 1e-3


class _Search(NamedTuple):
    """The settings that the searches for a function's lower and upper limit share.

    `first_tilt` is the first guess of the Lagrange multiplier at a limit, and `level` the
    confidence level. `inflation` multiplies the standard error of one group's median, to allow for
    the noise of factor weights that were estimated from all groups.
    """

    first_tilt: float
    level: float
    inflation: float


class Profile:
    """The limits of functions of one median.

    Parameters
    ----------
    dependence : Dependence
        Of rows in memory.
    linear : Linearization
        At the estimate.
    covariance : array, shape=[dim, dim]
        Of the estimate. It only sets the first tilt, and the steps of numerical gradients.
    inflation : callable, optional
    weights_are_given : bool, default=False
        Whether to leave out the term of the factor weights, even if those were estimated.
    """

    def __init__(
        self,
        dependence: Dependence,
        linear: Linearization,
        covariance: Array,
        inflation: Inflation | None = None,
        weights_are_given: bool = False,
    ) -> None:
        self.dependence = dependence
        self.linear = linear
        self.covariance = covariance
        self.inflation = inflation
        self.weights_are_given = weights_are_given or not linear.weight_influence.estimated
        self.sample = dependence.sample.in_memory()
        self.home = linear.chart
        product = self.sample.product
        #: The weight of each coordinate's factor, which is the diagonal of the metric Λ.
        self.metric = linear.request.factor_weights[product.owners]
        # The Hessian requested here leaves out the curvature of factors that have no formula for
        # it. Including that curvature would mean reading all rows once for each dimension.
        request = Request(linear.request.factor_weights, prefers_dense(self.sample), rough=True)
        self.home_model = QuadraticModel(self.sample, request, self.home)

    def limits(self, function: Summary, slopes: Array, level: float) -> tuple[float, float]:
        """Return the least and greatest value that the test accepts, which may be infinite.

        `slopes`, shape=[dim], is the function's gradient at the estimate.
        """
        value = summaries.evaluate(function, self.sample.product.layout.join(self.home.point))
        variance = abs(slopes @ self.covariance @ slopes)
        # Let g be the function of interest over the length of its gradient. Minimising the
        # objective less μ g raises the function about in proportion to μ. The rate of that rise
        # gives a first guess of the Lagrange multiplier μ at a confidence limit.
        response = slopes @ self.linear.inverse @ self._unit_force(slopes)
        if not (variance > 0 and response > 0):
            return value, value
        first_tilt = self.dependence.critical(level) * math.sqrt(variance) / response
        inflation = 1.0 if self.inflation is None else self.inflation(slopes)
        search = _Search(first_tilt * inflation, level, inflation)
        low = self._limit(function, value, slopes, -1, search)
        high = self._limit(function, value, slopes, 1, search)
        return low, high

    def _unit_force(self, slopes: Array) -> Array:
        """Return a function's gradient in the weighted metric, scaled to the length 1 in it.

        `slopes`, shape=[dim], are the function's partial derivatives. If all are 0, so is the
        result.
        """
        size = np.abs(slopes).max()
        if not size:
            return slopes
        force = slopes / size / self.metric
        return force / self.home_model.length(force)

    def _limit(
        self, function: Summary, value: float, slopes: Array, side: int, search: _Search
    ) -> float:
        """Return a function's lower confidence limit if `side` is -1, or its upper one if 1.

        `value` and `slopes` are the function's value and gradient at the estimate. `search` holds
        the confidence level and the other settings that both limits share. The limit is infinite if
        the test rejects nothing on that side.
        """
        model = self.home_model
        reached = value
        farthest = 0.0
        for _ in range(_MOST_GRADIENTS):
            field = ForceField(model, side * self._unit_force(slopes))
            tilts = _Tilts(self, field, model, search.inflation)
            # At a constrained minimum, the length of the mean score equals the Lagrange multiplier.
            # The scores are unit vectors, so that length is at most 1, and multipliers of 1 or more
            # are not tried.
            end = farthest_accepted(tilts, search.first_tilt, search.level, steepest=1.0)
            if end is None:
                return side * math.inf
            move = model.chart.log(end.chart.point)
            previous = reached
            reached, branch = summaries.continued(function, self.home, value, end.chart.point)
            farthest = max(farthest, side * (reached - value))
            nonlinearity = side * (reached - previous - slopes @ move)
            if abs(nonlinearity) <= LINEAR * farthest or end is model:
                break
            if nonlinearity < 0:
                farthest = max(farthest, self._peak(function, value, side, end.chart.point))
            model = end
            slopes = summaries.gradient(branch, model.chart, self.covariance)
        return value + side * farthest

    def _peak(self, function: Summary, value: float, side: int, end: Point) -> float:
        """Return the greatest `side * (function - value)` between the estimate and `end`.

        The search is along their geodesic. `value` is the function at the estimate, and `side` is
        ±1. The greatest need not be at `end`: the geodesic can cross an extremum, as it does at the
        pole for a latitude.
        """
        move = self.home.log(end)

        def loss(share: float) -> float:
            point = self.home.step(share * move)
            return -side * (summaries.continued(function, self.home, value, point)[0] - value)

        found = optimize.minimize_scalar(loss, bounds=(0, 1), options={"xatol": _PEAK_ACCURACY})
        return -float(found.fun)

    @functools.cached_property
    def _weight_influence(self) -> Array:
        """Each row's influence φ on the log factor weights, shape=[K, n]."""
        return self.sample.values(self.linear)[self.sample.product.dim :]

    def is_at_estimate(self, model: QuadraticModel) -> bool:
        """Tell whether a model's point is the estimate, up to rounding."""
        distances = self.sample.product.norms(self.home.log(model.chart.point))
        return bool(is_rounding(distances, self.home.resolution).all())

    def test(
        self, model: QuadraticModel, force: Array, inflation: float
    ) -> Candidate[QuadraticModel]:
        """Test the function's values just beyond a constrained minimum, the model's point.

        `force`, shape=[dim], is the function's unit gradient there. `inflation` multiplies the
        standard error.
        """
        if model is self.home_model:
            onward = _way_out(model, force)
        else:
            onward = -model.chart.log(self.home.point)
        length = model.length(onward)
        if not length:
            return Candidate(model, 0.0, 1.0)
        onward = self.metric * onward / length

        values = self.sample.values(functools.partial(_slopes_and_shares, model, onward))
        terms = values[0]
        shares = values[1:]
        row_weights = self.sample.weights
        slope = float(terms @ row_weights)
        if not self.weights_are_given:
            terms = terms + through_weights(terms, shares, row_weights, self._weight_influence)
        terms = slope + inflation * (terms - slope)
        pvalue = self.dependence.pvalue(self.sample.lookup(terms[None]), ONE_ENTRY)
        alignment = float(force @ onward)
        return Candidate(model, slope / alignment if alignment > 0 else 0.0, pvalue)


class _Tilts:
    """A callable that fits and tests a candidate median for a Lagrange multiplier μ.

    The candidate minimises the objective less μ times a function whose gradient is the vector field
    `field`. The call returns that fit with its score test, or None if there is no minimum. Each fit
    starts from the previous one, and the first from `start`. `profile` runs the test, with its
    standard error multiplied by `inflation`.
    """

    def __init__(
        self, profile: Profile, field: ForceField, start: QuadraticModel, inflation: float
    ) -> None:
        self.profile = profile
        self.field = field
        self.last = start
        self.inflation = inflation

    def __call__(self, tilt: float) -> Candidate[QuadraticModel] | None:
        profile = self.profile
        model = tilted_minimum(profile.sample, profile.home, self.last, self.field, tilt)
        if model is None:
            return None
        if model.on_row and profile.is_at_estimate(model):
            model = profile.home_model
        self.last = model
        return profile.test(model, self.field.at(model.chart), self.inflation)


def through_weights(terms: Array, shares: Array, row_weights: Array, influence: Array) -> Array:
    """Return what each row adds to a slope through estimated factor weights, shape=[n].

    The slope's derivative in the log weight of factor j is -½ Σ wᵢ tᵢ pᵢⱼ. The shares p are centred
    first, since a weight that only scales the whole slope cannot change its sign.

    Parameters
    ----------
    terms : array, shape=[n]
        The rows' terms t of the slope, at fixed weights.
    shares : array, shape=[K, n]
        Each factor's share p of a row's squared distance.
    row_weights : array, shape=[n]
    influence : array, shape=[K, n]
        Each row's influence on the log factor weights.
    """
    centred_shares = shares - (shares @ row_weights)[:, None]
    derivatives = -0.5 * centred_shares @ (row_weights * terms)
    added = derivatives @ influence
    return added - added @ row_weights


def _slopes_and_shares(model: QuadraticModel, covector: Array, chunk: Chunk) -> Array:
    """Return the derivative of each row's distance d, and the factors' shares of d².

    The distance is measured from the point at which `model` expands the objective. The result has
    the shape [1 + K, n]. Entry 0 is the derivative of d as that point moves along a unit vector v.
    `covector` is Λv, for the weighted metric Λ. The other K entries are the factors' shares of d².
    """
    factor_weights = model.request.factor_weights
    rows = residuals_at(model.chart, factor_weights, chunk)
    # If a row coincides with the moving point, its distance grows with the slope 1 in any
    # direction.
    slopes = np.where(rows.radii > 0, -(covector @ rows.coords) * rows.inverses, 1.0)
    return np.vstack([slopes, shares_of(rows.squares, factor_weights)[0]])


def _way_out(model: QuadraticModel, force: Array) -> Array:
    """Return the direction in which a median first moves under a growing linear term.

    `model` is the objective's quadratic expansion at the median. The linear term adds μ · `force`
    to s, the summed score of the rows that do not lie on the median. As μ grows from 0, the median
    stays put until the length of s + μ · force reaches the weight of the rows on the median. The
    result is s + μ · force at that μ.
    """
    score = model.sums.score
    weight_on_median = model.sums.nearest.weight if model.on_row else 0.0
    along = float((model.roots * score) @ (model.roots * force))
    spare = max(weight_on_median**2 - model.length(score) ** 2, 0)
    return score + (math.sqrt(along**2 + spare) - along) * force
