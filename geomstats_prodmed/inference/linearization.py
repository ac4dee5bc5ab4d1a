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

#: The score's Jacobian can be estimated by a central difference (a secant). Its step is this many
#: standard errors on each side of the estimate.
_ERRORS = 3

#: The step of the finite-difference Jacobian is set by standard errors, which depend on that
#: Jacobian. So the two are computed in turn, up to this many times.
_ROUNDS = 3

#: A finite-difference step is kept so short that it changes the mean score by at most this much, to
#: first order. A mean of unit vectors levels off at the length 1, so a longer step would understate
#: the slope.
_LARGEST_CHANGE = 0.5

#: A finite-difference step goes at most this share of the way to a cut locus or to the manifold's
#: boundary, such as the singular matrices among covariances.
_LONGEST = 0.4

#: Along an axis where the finite-difference step would be under this many rounding errors, the
#: Jacobian is taken from the Hessian instead.
_ROUNDINGS = 1000

#: The score's Jacobian is taken from the objective's Hessian if, along the scores' first principal
#: axis, the Hessian and a finite difference of the score differ by a ratio below this. Sampling
#: noise alone gives a smaller ratio.
_AGREES = 1.25

#: The finite-difference Jacobian is recomputed until its diagonal changes by less than this ratio.
#: If its first estimate is already that close to the Hessian, the Hessian is used instead. Rows
#: near a cut locus bias the Hessian, so with such rows the Hessian must agree that closely along
#: every principal axis of the scores, and not only along the first.
_SETTLED = 1.1

#: Away from a cut locus, the Hessian estimates the score's Jacobian poorly only along the
#: directions in which the rows are most spread. So finite differences replace it along at most this
#: many principal axes of the scores.
_MOST_AXES = 6

#: A row beyond this share of the injectivity radius is near the cut locus: a small move of the
#: estimate could carry it across.
NEAR_CUT = 0.75

#: In every direction, the finite-difference estimate of the Hessian is raised to at least this
#: share of the analytic Hessian, which keeps it positive definite.
_LEAST_SHARE = 0.02

#: In the check for nearly collinear rows, a row counts as lying on the first principal axis if its
#: direction from the median is within this angle of that axis, in radians.
_ALIGNED = 0.02

#: In one dimension the Jacobian is estimated from the distance between two quantiles. That estimate
#: is given at least this many degrees of freedom, since with fewer, Student's law overstates its
#: noise.
_LEAST_ON_LINE = 6


class Linearization(Jacobian):
    """A callable that gives a chunk's influence on the median and on θ, shape=[dim + K, n].

    The influence on the median is -A⁻¹(ψ + Bφ), where φ is the influence on θ, which comes from
    `weight_influence`. This is equation (32) of You (2026).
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
        self.weight_influence = weight_influence
        self.on_weights = weight_influence.on_weights(self)
        #: The weight of the rows that lie exactly on the median.
        self.tied_weight = model.sums.nearest.weight if model.on_row else 0.0
        count_tied = functools.partial(_count_tied, self.chart, self.request.factor_weights)
        n_tied = sample.reduce(count_tied) if self.tied_weight else 0
        #: Whether the rows that tie on the median are heavy enough for many other samples to have
        #: exactly the same median. Standard errors then get a warning.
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
    """The rows' influence on a path's balanced weights, which come from the median for α = 1."""

    def __init__(self, centre: Linearization) -> None:
        self.centre = centre
        self.notes = centre.weight_influence.notes

    def __call__(self, chunk: Chunk) -> Array:
        """Return the influence of the chunk's rows on θ, shape=[K, n]."""
        return self.centre.on_weights(chunk, *self.centre.direct(chunk))


def _count_tied(chart: NormalChart, factor_weights: Array, chunk: Chunk) -> int:
    """Return the number of a chunk's rows that lie exactly on the chart's point."""
    return int(np.count_nonzero(residuals_at(chart, factor_weights, chunk).radii == 0))


class Secant:
    """The Jacobian as a difference of the summed scores, over a few standard errors.

    The Hessian at the estimate misleads in two cases. It leaves out the jump in the score of a row
    that crosses a cut locus. And on elongated rows it depends mostly on the few nearest to the
    median.

    Attributes
    ----------
    axes : array, shape=[dim, dim]
        The principal axes of the rows' scores, longest first, as orthonormal columns in the
        weighted metric.
    hessian : array, shape=[dim, dim]
        In those axes.
    long_axis_hessian, long_axis_secant : float
        The Hessian along the first axis, and a secant there. Both leave out the manifold's
        curvature.
    support : float
        The effective number of rows that `long_axis_hessian` rests on.
    is_nearly_collinear : bool
        Whether most of the weight lies nearly on that axis.
    """

    def __init__(self, sample: Sample, model: QuadraticModel) -> None:
        assert model.sums.hessian_deficit is not None
        checked_inverse(sample, model)
        self.sample = sample
        self.model = model
        self.product = sample.product
        self.radii = np.array([a.injectivity_radius or np.inf for a in self.product.adapters])
        variance, outer = sample.reduce(self._variance_and_outer)
        # The median is least certain along the direction in which the rows are most spread, so the
        # axes are the principal axes of the scores. The Hessian's eigenvectors would not find that
        # direction, since a single row near the median can rotate them.
        variances, axes = np.linalg.eigh(variance)
        self.variances = variances[::-1]
        self.axes = axes[:, ::-1]
        self.near_cut = bool(outer)
        hessian_deficit = self.axes.T @ model.sums.hessian_deficit @ self.axes
        self.hessian = model.weiszfeld_sum * np.eye(len(axes)) - hessian_deficit
        total, squares, aligned, self.long_axis_secant = sample.reduce(self._along_long_axis)
        self.long_axis_hessian = total
        self.support = float(total**2 / max(squares, TINY))
        self.is_nearly_collinear = bool(aligned > 0.5)

    def _variance_and_outer(self, chunk: Chunk) -> tuple[Array, int]:
        """Return a chunk's Σ w² ψψᵀ, and the number of factors with a row near the cut locus.

        Here w is a row's weight, and ψ its unit score in orthonormal axes of the weighted metric.
        """
        rows = residuals_at(self.model.chart, self.model.request.factor_weights, chunk)
        scores = self.model.roots[:, None] * rows.coords * (chunk.weights * rows.inverses)
        outer = rows.squares.max(axis=1) > (NEAR_CUT * self.radii) ** 2
        return scores @ scores.T, int(outer.sum())

    def _along_long_axis(self, chunk: Chunk) -> Array:
        """Return four sums over a chunk's rows, along the scores' first principal axis.

        The rows' log maps are treated as points of a flat space, so curvature is left out. The sums
        are:
        - the objective's second derivative along the axis;
        - the squares of the rows' terms in that derivative, for its effective number of rows;
        - the weight of the rows that lie nearly on the axis;
        - the same second derivative, estimated by a central difference of the score.
        """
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
        """Return a chunk's weighted sum of scores at each chart's point.

        The shape is [n_charts, dim]. Rows that lie exactly on the estimated median are left out of
        every sum.
        """
        weights = self.model.request.factor_weights
        counted = chunk.weights
        if self.model.on_row:
            counted = counted * (residuals_at(self.model.chart, weights, chunk).radii > 0)
        found = (residuals_at(chart, weights, chunk) for chart in charts)
        return np.array([rows.coords @ (counted * rows.inverses) for rows in found])

    def _columns(self, hessian: Array, count: int) -> Array:
        """Return `count` columns of minus the score's Jacobian, by central differences.

        The matrix is written in the scores' principal axes, and the columns are those of the
        leading axes. `hessian` is the current estimate of the whole matrix. It gives the median's
        standard error along each axis, and a step is a few standard errors long.
        """
        home = self.model.chart
        roots = self.model.roots
        inverse = np.linalg.inv(hessian)[:count]
        lengths = _ERRORS * np.sqrt(np.abs(inverse**2 @ self.variances))
        # The steps have two caps. The first keeps the change of the mean score small, since a mean
        # of unit vectors levels off at the length 1. The second keeps away from a cut locus and the
        # manifold's boundary, where normal coordinates fail.
        lengths = np.minimum(lengths, _LARGEST_CHANGE / np.diag(hessian)[:count])
        room = np.minimum(_LONGEST * self.radii, _LONGEST * home.clearance)[:, None]
        directions = self.axes[:, :count] / roots[:, None]
        lengths = np.minimum(
            lengths, 1 / (self.product.norms(directions) / room + TINY).max(axis=0)
        )
        # Along an axis on which the rows do not vary, the step is lost in rounding. That column is
        # left as it is in `hessian`.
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
        if not self.near_cut and _within(self.long_axis_secant, self.long_axis_hessian, _AGREES):
            return None
        try:
            for n_rounds in range(_ROUNDS):
                previous = np.diag(hessian).copy()
                columns = self._columns(hessian, count)
                hessian[:, :count] = columns
                hessian[:count] = columns.T
                hessian[:count, :count] = (columns[:count] + columns[:count].T) / 2
                hessian = self._definite(hessian)
                if _within(np.diag(hessian), previous, _SETTLED):
                    if n_rounds == 0:
                        return None
                    break
        except OutsideError:
            return None
        inverse = self.axes @ np.linalg.inv(hessian) @ self.axes.T
        return inverse * self.model.roots / self.model.roots[:, None]

    def _definite(self, hessian: Array) -> Array:
        """Return a finite-difference estimate of the Hessian, made positive definite.

        On rows that are nearly uniform over the manifold, the estimate `hessian` can be indefinite.
        Its eigenvalues relative to the analytic Hessian are raised to a small positive floor.
        """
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
    """Linearise a median under given factor weights.

    Also return the effective number of rows that its Jacobian rests on. Unless `strict`, a median
    that sticks to a majority of tied rows is given the influence 0 and not refused.
    """
    request = Request(factor_weights, True, np.ones(len(factor_weights)))
    model = QuadraticModel(sample, request, chart)
    # If all rows are equal, the Jacobian is undefined but the median has no sampling error. So its
    # influence values are taken as 0, and no exception is raised.
    strict = bool(model.sums.weiszfeld_sum) and (strict or not is_held(sample, model))
    if strict and sample.product.dim > 1:
        secant = Secant(sample, model)
        inverse = secant.inverse()
        support = secant.support
    else:
        inverse = None
        support = line_support(sample)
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
    """Tell whether each ratio `values / others` lies between 1 / `factor` and `factor`."""
    return bool(np.all((values < factor * others) & (others < factor * values)))
