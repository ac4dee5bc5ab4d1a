"""The rows of a comparison, and how they depend on each other."""

import functools

import numpy as np

from geomstats_prodmed._arrays import Array, check_memory
from geomstats_prodmed.batch.segments import Groups
from geomstats_prodmed.estimators.state import Conventions
from geomstats_prodmed.exceptions import InferenceError
from geomstats_prodmed.geometry.manifold import euclidean_space
from geomstats_prodmed.geometry.product import NormalChart, Point, Product
from geomstats_prodmed.inference.assumptions import clustered
from geomstats_prodmed.inference.centre import Centre
from geomstats_prodmed.inference.comparisons.location import own_median
from geomstats_prodmed.inference.dependence import Dependence, Independent
from geomstats_prodmed.inference.linearization import Linearization
from geomstats_prodmed.inputs.labels import Labels
from geomstats_prodmed.inputs.sample import MemorySample, take
from geomstats_prodmed.solver.fit import MedianFit
from geomstats_prodmed.solver.median import median
from geomstats_prodmed.solver.newton import Limits
from geomstats_prodmed.solver.objective import Request, factor_distances
from geomstats_prodmed.solver.quadratic import QuadraticModel
from geomstats_prodmed.weighting.rule import REFIT_LIMITS, WeightInfluence

#: Below these effective sizes a median has no interval: on a line, and elsewhere.
_LEAST_ON_LINE, _LEAST_SIZE = 6, 8


class Design:
    """Groups of rows under common factor weights.

    Attributes
    ----------
    groups : Groups
        Its sample holds the rows of positive weight, and the arrays below go with those.
    estimates : array, shape=[n_groups, *shape]
    clusters : array of int, shape=[n], or None
    subjects : array of int, shape=[n], or None
        In a paired design.
    units : array of int, shape=[n]
        The independent units: clusters, or else subjects, or else rows.
    """

    def __init__(
        self,
        groups: Groups,
        estimates: Array,
        factor_weights: Array,
        clusters: Array | None,
        subjects: Array | None,
    ) -> None:
        self.groups, self.estimates, self.factor_weights = groups, estimates, factor_weights
        self.sample, self.product = groups.sample, groups.sample.product
        self.clusters, self.subjects, self.count = clusters, subjects, len(estimates)
        units = subjects if clusters is None else clusters
        self.units = np.arange(self.sample.n) if units is None else units
        self._centres: dict[int, Centre | str] = {}
        self._factor_medians: dict[tuple[int, int], list[Array]] = {}

    @classmethod
    def of(
        cls,
        groups: Groups,
        estimates: Array,
        factor_weights: Array,
        clusters: Array | None,
        subjects: Array | None,
    ) -> "Design":
        """Take clusters and subjects that are given for every row of the input."""
        own = (
            None if codes is None else codes[groups.sample.index] for codes in (clusters, subjects)
        )
        return cls(groups, estimates, factor_weights, *own)

    def rows(self, g: int) -> tuple[MemorySample, Array | None]:
        """Return a group's rows, numbered from 0, and their units unless each is its own."""
        rows = self.groups.members[g]
        parts = [take(part, rows) for part in self.groups.parts]
        sample, units = (
            MemorySample.of(self.product, parts, self.sample.weights[rows]),
            self.units[rows],
        )
        return sample, None if self.clusters is None and len(np.unique(units)) == len(
            rows
        ) else units

    def centre(self, g: int) -> Centre | str:
        """Return the uncertainty of a group's median, or why there is none."""
        if g not in self._centres:
            point = self.product.layout.split(self.estimates[g])
            self._centres[g] = centre_of(*self.rows(g), self.factor_weights, point)
        return self._centres[g]

    def factor_median(self, g: int, j: int) -> list[Array]:
        """Return a group's median in factor j alone, as a point of that one factor."""
        if (g, j) not in self._factor_medians:
            start = self.product.layout.split(self.estimates[g])[j]
            self._factor_medians[g, j] = own_median(self.factors[j][g], Limits(), [start])
        return self._factor_medians[g, j]

    @functools.cached_property
    def factors(self) -> list[Groups]:
        """The groups in each factor alone."""
        groups, count = self.groups, self.product.n_factors
        return [Groups(self.sample.factor(j), groups.codes, groups.label) for j in range(count)]


def dependence_of(sample: MemorySample, units: Array | None) -> Dependence:
    """Return what is assumed of some rows, or raise `InferenceError` if they are too few."""
    least = _LEAST_ON_LINE if sample.product.dim == 1 else _LEAST_SIZE
    if round(sample.n_effective, 6) < least:
        raise InferenceError(
            f"An effective size of {sample.n_effective:.3g} is below {least}. Collect more rows."
        )
    if units is None:
        return Independent(sample)
    return clustered(sample, Labels(*np.unique(units, return_inverse=True)))


class _Fixed(WeightInfluence):
    """Fixed weights, whose refits search for other minima only if the rows are widely spread."""

    def __init__(self, sample: MemorySample, chart: NormalChart) -> None:
        farthest = sample.values(functools.partial(factor_distances, chart)).max(axis=1)
        radii = np.array([adapter.injectivity_radius for adapter in sample.product.adapters])
        self.search = bool((farthest > radii / 2).any())

    def refit(self, tilted: MemorySample, factor_weights: Array, start: Point) -> MedianFit:
        return MedianFit.of(median(tilted, factor_weights, REFIT_LIMITS, start, search=self.search))


def centre_of(
    sample: MemorySample, units: Array | None, factor_weights: Array, point: Point
) -> Centre | str:
    """Linearise a median under fixed weights, or say why that cannot be done."""
    product = sample.product
    try:
        dependence = dependence_of(sample, units)
        check_memory(f"An interval in {product.dim} dimensions", 8 * product.dim**2, "")
        request = Request(factor_weights, True, np.ones(product.n_factors))
        model = QuadraticModel(sample, request, product.chart(point))
        # Rows that are all equal have no Jacobian, and no error.
        linear = Linearization(
            sample, model, _Fixed(sample, model.chart), bool(model.sums.weiszfeld_sum)
        )
    except ValueError as error:
        return str(error).strip()
    return Centre(dependence, linear, dependence.covariance(linear.location), Conventions())


def as_sample(values: Array, weights: Array) -> MemorySample:
    """Return numbers as a sample."""
    return MemorySample.of(Product.of(euclidean_space(1)), [values[:, None]], weights)
