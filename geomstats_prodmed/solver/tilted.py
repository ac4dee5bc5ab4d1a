"""The minimum of the objective where a function of the point has a given value.

By Lagrange's rule, the point that minimises the objective F where a function g has some value
also minimises F - μ g for some multiplier μ, the *tilt*. There the score is -μ times the
gradient of g. So the steps of `newton` find that point, once the *force* μ ∇g is added to the
score.
"""

import numpy as np

from geomstats_prodmed._arrays import Array
from geomstats_prodmed.geometry.product import NormalChart
from geomstats_prodmed.inputs.sample import Sample
from geomstats_prodmed.solver.newton import Damping, attempt
from geomstats_prodmed.solver.quadratic import QuadraticModel

#: The search for the end of a confidence interval stops when its next step is below this share of
#: its distance from the median. Sampling noise makes more than three digits of that distance
#: meaningless.
_ACCURACY = 1e-3

#: A confidence limit is found by minimising the objective less a linear term, which takes two to
#: five steps. If the descent needs more than this many, that function is taken to have no minimum.
_MOST_STEPS = 60

#: A confidence limit is found by minimising the objective less a linear term. That function is
#: taken to have no minimum once the descent has gone this share of the way from the median to its
#: cut locus. From there on the objective's slope only shrinks, so it cannot balance the linear
#: term.
_OVERCOME = 0.75

#: A `ForceField` approximates the parallel transport of a tangent vector by the difference of the
#: logs of two fixed points. These lie on either side of the vector's base point, along the vector,
#: at this share of the rows' spread in each factor.
_SHORT_WAY = 0.1

#: A `ForceField` transports a tangent vector as the difference of the logs of two fixed points.
#: These lie at least this many rounding errors from the vector's base point, so that the difference
#: is not lost in rounding.
_LEAST_ROUNDINGS = 1000


class ForceField:
    """A tangent vector at one point, extended to the points around it.

    At a point m, the field is the difference of the logs of two fixed points, which lie a short way
    ahead and behind. That is parallel transport up to terms in the curvature, and costs far less.

    Parameters
    ----------
    model : QuadraticModel
        At the first point.
    coords : array, shape=[dim]
    """

    def __init__(self, model: QuadraticModel, coords: Array) -> None:
        self.chart = model.chart
        self.coords = coords
        product = model.product
        lengths = np.minimum(_SHORT_WAY * model.scales, _SHORT_WAY * self.chart.clearance)
        lengths = np.maximum(lengths, _LEAST_ROUNDINGS * self.chart.resolution)
        #: A tangent vector is transported to another point as these gains times the difference of
        #: the logs of two fixed points. Each coordinate's gain is the vector's length in that
        #: coordinate's factor, over the distance between the two fixed points in that factor.
        self.gains = (product.norms(coords) / (2 * lengths))[product.owners]
        way = np.divide(coords, 2 * self.gains, out=np.zeros_like(coords), where=self.gains > 0)
        self.ends = self.chart.exp(np.array([way, -way]))

    def at(self, chart: NormalChart) -> Array:
        """Return the field's vector at another chart's point, in that chart, shape=[dim]."""
        if chart is self.chart:
            return self.coords
        ahead, behind = chart.logs(self.ends)[0].T
        return self.gains * (ahead - behind)


def tilted_minimum(
    sample: Sample, home: NormalChart, start: QuadraticModel, field: ForceField, tilt: float
) -> QuadraticModel | None:
    """Return the model at the minimum of the tilted objective. The model holds no force.

    Parameters
    ----------
    sample : Sample
    home : NormalChart
        The chart at the median, from which the distance travelled is measured.
    start : QuadraticModel
        The model at the point from which to descend.
    field : ForceField
    tilt : float
        The force is this multiple of the field.

    Returns
    -------
    model : QuadraticModel or None
        None if the tilted objective has no minimum, because the force exceeds any score of the
        rows.
    """
    product = sample.product
    radii = np.array([adapter.injectivity_radius or np.inf for adapter in product.adapters])
    model = start
    local_force = tilt * field.at(model.chart)
    tilted = model.with_force(local_force)
    damping = Damping(tilted)
    travelled = home.log(model.chart.point)
    has_met_edge = False
    for _ in range(_MOST_STEPS):
        if not tilted.gradient_norm:
            return model
        step = damping.propose(tilted, 0.0)
        # A step onto a row is taken however short it is, so that a confidence limit that falls on
        # tied rows is exactly their value.
        is_short = model.length(step.coords) <= _ACCURACY * model.length(travelled)
        if is_short and not step.to_row:
            return model

        trial = attempt(sample, model, step)
        has_met_edge |= trial is None
        work = float((model.roots * local_force) @ (model.roots * step.coords))
        if trial is None or trial.sums.objective - model.sums.objective > work + model.noise:
            damping.reject(tilted, step)
            continue

        model = trial
        local_force = tilt * field.at(model.chart)
        previous = tilted
        tilted = model.with_force(local_force)
        damping.accept(previous, tilted)
        travelled = home.log(model.chart.point)
        if (product.norms(travelled) > _OVERCOME * radii).any():
            return None
    # The descent has run out of steps. If some steps tried to leave the manifold, the minimum lies
    # on its boundary, such as the singular covariances, and the last point is returned in its
    # place.
    return model if has_met_edge else None
