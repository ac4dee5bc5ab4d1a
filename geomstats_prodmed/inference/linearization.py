"""The influence of each row on a median and on its log weights θ, for the sandwich covariance.

Both solve estimating equations, so their covariance is Σ w² φφᵀ for the influence values φ
(Huber, 1967; Stefanski and Boos, 2002).
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
from scipy import linalg

from geomstats_prodmed._arrays import TINY, Array
from geomstats_prodmed.factors.frames import OutsideError
from geomstats_prodmed.geometry.product import NormalChart
from geomstats_prodmed.inputs.sample import Chunk, Sample
from geomstats_prodmed.solver.implicit import Jacobian, checked_inverse, density_window, is_held
from geomstats_prodmed.solver.objective import Request, residuals_at
from geomstats_prodmed.solver.quadratic import QuadraticModel
from geomstats_prodmed.solver.ties import is_heavy
from geomstats_prodmed.weighting.rule import MarginalInfluence, WeightInfluence

#: A secant of the score spans this many standard errors each way.
_ERRORS = 3
#: Those standard errors depend on the secant, so they are found anew up to this many times.
_ROUNDS = 3
#: A secant's step changes the mean score by at most this much.
_LARGEST_CHANGE = 0.5
#: A step goes at most this share of the way to a cut locus or an edge.
_LONGEST = 0.4
#: A step of fewer rounding errors than this is not taken.
_ROUNDINGS = 1000
#: The Hessian stands if a secant is within this factor of it. Sampling noise alone does less.
_AGREES = 1.25
#: A secant is final once it changes by less than this factor. Near a cut locus, where the Hessian
#: is biased and not only noisy, it also replaces one that is off by more than this.
_SETTLED = 1.1
#: Away from a cut locus only long axes mislead, so only this many of the longest get a secant.
_MOST_AXES = 6
#: Rows beyond this share of the way to a cut locus may cross it.
NEAR_CUT = 0.75
#: A secant is taken to be at least this share of the Hessian.
_LEAST_SHARE = 0.02
#: A row lies nearly on an axis if it is within this angle of it.
_ALIGNED = 0.02
#: Student's law on fewer degrees of freedom than this overstates a spacing's noise.
_LEAST_ON_LINE = 6


class Linearization(Jacobian):
    """Gives the influence of a chunk's rows, shape=[dim + K, n]: location, then θ.

    The location's influence is -A⁻¹(ψ + Bφ), where φ is that on θ, from `weight_influence`.
    """

    def __init__(
        self,
        sample: Sample,
        model: QuadraticModel,
        weight_influence: WeightInfluence,
        strict: bool = True,
        inverse: Array | None = None,
    ) -> None:
        super().__init__(sample, model, strict, inverse)
        self.weight_influence, self.on_weights = weight_influence, weight_influence.on_weights(self)
        #: The weight of the rows that lie exactly on the median.
        self.tied_weight = model.on_sample * model.sums.nearest.weight
        count_tied = functools.partial(_count_tied, self.chart, self.request.factor_weights)
        n_tied = sample.reduce(count_tied) if self.tied_weight else 0
        #: Whether those rows are a heavy tie.
        self.is_tied = is_heavy(sample, self.tied_weight, n_tied)

    def __call__(self, chunk: Chunk) -> Array:
        """Return the influence of the chunk's rows."""
        rows, direct = self.direct(chunk)
        on_weights = self.on_weights(chunk, rows, direct)
        return np.vstack([direct + self.response @ on_weights, on_weights])

    def location(self, chunk: Chunk) -> Array:
        """Return the influence on the location alone, shape=[dim, n]."""
        return self(chunk)[: len(self.inverse)]


class BorrowedInfluence(MarginalInfluence):
    """The influence on weights that were found together with another median, as a path's are."""

    def __init__(self, centre: Linearization) -> None:
        self.centre = centre
        self.notes = centre.weight_influence.notes

    def __call__(self, chunk: Chunk) -> Array:
        """Return the influence of the chunk's rows on θ, shape=[K, n]."""
        return self.centre.on_weights(chunk, *self.centre.direct(chunk))


def _count_tied(chart: NormalChart, factor_weights: Array, chunk: Chunk) -> int:
    return int(np.count_nonzero(residuals_at(chart, factor_weights, chunk).radii == 0))


class Secant:
    """The Jacobian as a difference of the summed scores, over a few standard errors.

    The Hessian at the estimate misleads in two cases. It leaves out the jump in the score of a row
    that crosses a cut locus. And on elongated rows it hangs on the few nearest to the median.

    Attributes
    ----------
    axes : array, shape=[dim, dim]
        Orthonormal columns in the weighted metric, along which the score varies most first.
    hessian : array, shape=[dim, dim]
        In those axes.
    stiffness, secant : float
        The Hessian along the first axis, and one probe of it. Both leave out the curvature.
    support : float
        The effective number of rows that `stiffness` rests on.
    is_outweighed : bool
        Whether most rows lie nearly on that axis.
    """

    def __init__(self, sample: Sample, model: QuadraticModel) -> None:
        assert model.sums.hessian_deficit is not None
        checked_inverse(sample, model)
        self.sample = sample
        self.model = model
        self.product = sample.product
        self.radii = np.array([a.injectivity_radius or np.inf for a in self.product.adapters])
        variance, outer = sample.reduce(self._variance_and_outer)
        # The rows hold the median least along their own long axis. The Hessian's axes would not
        # do, since a single near row can turn them.
        variances, axes = np.linalg.eigh(variance)
        self.variances = variances[::-1]
        self.axes = axes[:, ::-1]
        self.near_cut = bool(outer)
        hessian_deficit = self.axes.T @ model.sums.hessian_deficit @ self.axes
        self.hessian = model.weiszfeld_sum * np.eye(len(axes)) - hessian_deficit
        total, squares, aligned, self.secant = sample.reduce(self._along_long_axis)
        self.stiffness = total
        self.support = float(total**2 / max(squares, TINY))
        self.is_outweighed = bool(aligned > 0.5)

    def _variance_and_outer(self, chunk: Chunk) -> tuple[Array, int]:
        """Return the variance of independent rows' score, and how many factors near a cut."""
        rows = residuals_at(self.model.chart, self.model.request.factor_weights, chunk)
        scores = self.model.roots[:, None] * rows.coords * (chunk.weights * rows.inverses)
        outer = rows.squares.max(axis=1) > (NEAR_CUT * self.radii) ** 2
        return scores @ scores.T, int(outer.sum())

    def _along_long_axis(self, chunk: Chunk) -> Array:
        """Sum what the attributes need, as if the tangent space were the manifold."""
        rows = residuals_at(self.model.chart, self.model.request.factor_weights, chunk)
        along = (self.axes[:, 0] * self.model.roots) @ rows.coords
        squares = np.maximum(rows.radii**2 - along**2, 0)
        sines = squares * rows.inverses**2
        terms = chunk.weights * rows.inverses * sines
        change = min(_ERRORS * math.sqrt(self.variances[0]), _LARGEST_CHANGE)
        step = change / self.hessian[0, 0]
        behind, ahead = (x / np.sqrt(x**2 + squares + TINY) for x in (along + step, along - step))
        secant = (chunk.weights * (rows.radii > 0)) @ (behind - ahead) / (2 * step)
        aligned = chunk.weights @ ((sines < _ALIGNED**2) & (rows.radii > 0))
        return np.array([terms.sum(), terms @ terms, aligned, secant])

    def _scores(self, charts: Sequence[NormalChart], chunk: Chunk) -> Array:
        """Return the score at each chart, from the rows that are not on the median."""
        weights = self.model.request.factor_weights
        counted = chunk.weights
        if self.model.on_sample:
            counted = counted * (residuals_at(self.model.chart, weights, chunk).radii > 0)
        found = (residuals_at(chart, weights, chunk) for chart in charts)
        return np.array([rows.coords @ (counted * rows.inverses) for rows in found])

    def _columns(self, hessian: Array, count: int) -> Array:
        """Return the first columns of the Jacobian along `axes`, at this Hessian's errors."""
        home = self.model.chart
        roots = self.model.roots
        inverse = np.linalg.inv(hessian)[:count]
        lengths = _ERRORS * np.sqrt(np.abs(inverse**2 @ self.variances))
        # The score levels off at 1, and a step must stay where the chart is good.
        lengths = np.minimum(lengths, _LARGEST_CHANGE / np.diag(hessian)[:count])
        room = np.minimum(_LONGEST * self.radii, _LONGEST * home.clearance)[:, None]
        directions = self.axes[:, :count] / roots[:, None]
        lengths = np.minimum(
            lengths, 1 / (self.product.norms(directions) / room + TINY).max(axis=0)
        )
        # Where the rows do not vary there is nothing to difference.
        varies = lengths > _ROUNDINGS * self.model.rounding_error
        columns = hessian[:, :count].copy()
        moves = (directions * lengths).T[varies]
        if not len(moves):
            return columns
        charts = [self.product.chart(home.step(move)) for move in [*-moves, *moves]]
        scores = self.sample.reduce(functools.partial(self._scores, charts))
        carried = [
            chart.transport(s[None], home)[0] for chart, s in zip(charts, scores, strict=True)
        ]
        behind, ahead = np.split(np.array(carried) * roots, 2)
        columns[:, varies] = self.axes.T @ (behind - ahead).T / (2 * lengths[varies])
        return columns

    def inverse(self) -> Array | None:
        """Return -A⁻¹ by secants, or None where one probe agrees with the Hessian."""
        dim = self.product.dim
        hessian = self.hessian.copy()
        count = dim if self.near_cut else min(dim, _MOST_AXES)
        if not self.near_cut and _within(self.secant, self.stiffness, _AGREES):
            return None
        try:
            for turn in range(_ROUNDS):
                previous, columns = np.diag(hessian).copy(), self._columns(hessian, count)
                hessian[:, :count], hessian[:count] = columns, columns.T
                hessian[:count, :count] = (columns[:count] + columns[:count].T) / 2
                hessian = self._definite(hessian)
                if _within(np.diag(hessian), previous, _SETTLED):
                    if not turn:
                        return None
                    break
        except OutsideError:
            return None
        inverse = self.axes @ np.linalg.inv(hessian) @ self.axes.T
        return inverse * self.model.roots / self.model.roots[:, None]

    def _definite(self, hessian: Array) -> Array:
        """Keep a secant positive, which on nearly uniform rows it need not be."""
        values, axes = linalg.eigh(hessian, self.hessian)
        axes = self.hessian @ axes
        return (axes * np.maximum(values, _LEAST_SHARE)) @ axes.T


def linearised_at(
    sample: Sample,
    factor_weights: Array,
    chart: NormalChart,
    on_weights: WeightInfluence,
    strict: bool = True,
) -> tuple[Linearization, float]:
    """Linearise a median under fixed weights. Also return the rows that its Jacobian rests on."""
    request = Request(factor_weights, True, np.ones(len(factor_weights)))
    model = QuadraticModel(sample, request, chart)
    # Rows that are all equal have no Jacobian, and no error.
    strict = bool(model.sums.weiszfeld_sum) and (strict or not is_held(sample, model))
    secant = Secant(sample, model) if strict and sample.product.dim > 1 else None
    inverse, support = (
        (secant.inverse(), secant.support) if secant else (None, line_support(sample))
    )
    return Linearization(sample, model, on_weights, strict, inverse), support


def line_support(sample: Sample) -> float:
    """Return the degrees of freedom of the Jacobian on a line, and elsewhere infinity.

    The Jacobian comes from the spacing of m rows, which varies as a standard deviation on m / 2
    degrees of freedom does.
    """
    low, high = density_window(sample)
    half = sample.n_effective * (high - low) / 2
    return max(half, _LEAST_ON_LINE) if sample.product.dim == 1 else math.inf


def _within(values: Array | float, others: Array | float, factor: float) -> bool:
    return bool(np.all((values < factor * others) & (others < factor * values)))
