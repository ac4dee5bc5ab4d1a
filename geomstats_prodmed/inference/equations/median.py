"""The equation of a median, or of all medians of a path, and where its theory does not apply."""

from __future__ import annotations

import contextlib
import copy
import functools
import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from geomstats_prodmed._arrays import Array, Data, Summary, Values, check_memory
from geomstats_prodmed._format import State
from geomstats_prodmed.estimators.records import Estimates, SupportsInference
from geomstats_prodmed.exceptions import InferenceError
from geomstats_prodmed.geometry.product import AxisRotations, NormalChart
from geomstats_prodmed.geometry.weights import odds_slopes
from geomstats_prodmed.inference import allowances
from geomstats_prodmed.inference.assumptions import check_size, counts_hint
from geomstats_prodmed.inference.dependence import Dependence
from geomstats_prodmed.inference.displacements import Displacements
from geomstats_prodmed.inference.equations.base import Equation
from geomstats_prodmed.inference.equations.refits import MedianRefits
from geomstats_prodmed.inference.linear_median import LinearMedian
from geomstats_prodmed.inference.linearization import (
    BorrowedInfluence,
    Linearization,
    Secant,
    line_support,
)
from geomstats_prodmed.inference.marginal import MarginalLinearization, uncertainty_of
from geomstats_prodmed.inference.reweighting import DependentFit, JointFit
from geomstats_prodmed.inference.score import rise_statistic
from geomstats_prodmed.inference.summaries import path_shifts
from geomstats_prodmed.inputs import parser
from geomstats_prodmed.inputs.sample import Chunk, RowFunction, Sample
from geomstats_prodmed.solver.continuation import multipliers
from geomstats_prodmed.solver.marginals import own_median
from geomstats_prodmed.solver.median import attainable, median
from geomstats_prodmed.solver.objective import Request, factor_directions, residuals_at
from geomstats_prodmed.solver.quadratic import QuadraticModel, prefers_dense
from geomstats_prodmed.solver.search.lowest import other_minima
from geomstats_prodmed.solver.ties import heaviest_ties
from geomstats_prodmed.weighting.rule import WeightInfluence

#: `infer` checks that it was given the rows of the fit. Their objective at the estimate must match
#: the fitted objective to this relative tolerance, or to the solver's `tol` if that is larger.
_SAME_OBJECTIVE = 1e-9

#: In the check that the rows are those of the fit, the tolerance on the objective is increased by
#: this many of the objective's rounding errors.
_OBJECTIVE_ROUNDINGS = 8

#: For rows to count as those of the fit, their mean score at the estimate must be within this
#: multiple of the solver's `tol` from 0. The multiple is large because the score is about the
#: Hessian times the estimate's error, and the Hessian can be large.
_SCORE_TOLS = 1e3

#: In the check that the rows are those of the fit, the tolerance on the mean score is increased by
#: this many of that score's rounding errors.
_SCORE_ROUNDINGS = 16

#: Standard errors get a warning if the estimate of the score's Jacobian is dominated by fewer
#: effective rows than this. The rows nearest to the median count most in it.
_LEAST_SUPPORT = 3

#: Balanced factor weights solve an equation that gives all factors the same share of the squared
#: distance. They get a warning that this equation is nearly flat, and so determines them poorly,
#: only if the standard error of some factor weight's log odds exceeds this.
_LOOSE_ODDS = 0.3

#: The warning that balanced factor weights are poorly determined also needs the standard error of
#: some factor weight's log odds to exceed this / √n. Well-determined weights have about 3 / √n.
_FLAT_BALANCE = 9

#: Below this effective sample size, `infer` raises an error instead of estimating a covariance.
_LEAST_SIZE = 8

#: Below this effective sample size, the covariance comes with a warning.
_SMALL_SIZE = 20

#: Another local minimum of the objective gets a warning only if it lies more than this many
#: standard errors from the estimate, in some factor.
_DISTANT = 3

#: A distant local minimum gets a warning only if its objective exceeds the estimate's by less than
#: this many standard errors.
_AS_GOOD = 2

#: If more than this share of the row weight lies beyond half a compact factor's injectivity radius
#: from the estimate, another sample could have its median among those far rows. The objective at
#: their centre is then compared with the estimate's, for a warning if it is about as low.
FAR_WEIGHT = 0.2

_UNRELIABLE = (
    "The Jacobian rests on a few rows near the median, so "
    "standard errors and Wald intervals are unreliable. Use the default intervals, or bootstrap."
)
_FLAT = (
    "The balance equation is nearly flat, so the weights are far from normal, and standard errors "
    "and Wald intervals are unreliable. Use the default intervals, or CalibratedMedian."
)
_TIED = (
    "{:.0%} of the weight ties exactly on {}, so standard errors and "
    "Wald intervals are only rough. Use the default intervals, or bootstrap."
)


class MedianEquation(Equation):
    """The estimating equation Σ w ψ = 0 of one median, or of each median of a path.

    Parameters
    ----------
    estimator : estimator
    sample : Sample
    turns : list, optional
        For a result that an earlier release stored: the rotations of each median's axes, as in
        `FitState`. Default: those of the estimator's `transform`.
    inverses : list, optional
        For each median, -A⁻¹ by secants, or None if the Hessian's is used.
    solved : Estimates, optional
        The estimator's, if they are at hand.
    """

    def __init__(
        self,
        estimator: SupportsInference,
        sample: Sample,
        turns: Sequence[AxisRotations] | None = None,
        inverses: Sequence[Array | None] = (),
        solved: Estimates | None = None,
    ) -> None:
        super().__init__(estimator, sample)
        self.estimates = solved or estimator.solved()
        self.turns = turns
        self.inverses = inverses
        self.kind = "median" if self.estimates.grid is None else "path"
        #: Whether there are several factors, and each was fitted alone instead of jointly.
        self.is_marginal = self.estimates.rule.separate and sample.product.n_factors > 1

    @classmethod
    def of(
        cls,
        estimator: SupportsInference,
        X: Data,
        weights: Values | None,
        clusters: Values | None,
        lazy: bool,
    ) -> MedianEquation:
        """Read the rows that an estimator was fitted to, and return its equation on them."""
        solved = estimator.solved()
        if not solved.converged:
            raise InferenceError(
                "The fit did not converge, so it solves no equation that the theory "
                "describes. Follow the fit's warning: raise max_iter, or use "
                "CalibratedMedian where no balancing weight exists."
            )
        omit = parser.check_policy(estimator.nan_policy)
        labels = {"clusters": clusters}
        sample = parser.read(solved.product, X, weights, labels=labels, omit=omit, lazy=lazy)
        # A result computes its limits on demand. The rows are copied, since the caller may have
        # changed the arrays by then.
        return cls(copy.copy(estimator), sample.detached(), solved=solved)

    def _stored(self) -> State:
        """Return the constructor arguments to pickle.

        For each median, they are the rotations of its coordinate axes, and its inverse Jacobian if
        that came from finite differences.
        """
        return {"turns": self.turns, "inverses": self.inverses}

    @functools.cached_property
    def charts(self) -> list[NormalChart]:
        """The coordinates at each median, in which results are given."""
        points = self.estimates.points
        turns: Sequence[AxisRotations | None] = self.turns or [self.estimates.turns] * len(points)
        pairs = zip(points, turns, strict=True)
        return [self.sample.product.chart(point).rotated(turns) for point, turns in pairs]

    def summary(self, function: Summary | str) -> Summary:
        """Return a function as it is, or the entry of the median that has this name."""
        if not isinstance(function, str):
            return function
        home = self.estimates.product.layout.join(self.estimates.points[self.estimates.reference])
        return self.readout.function(self.readout.find(function), home)

    @functools.cached_property
    def marginal_point(self) -> Array:
        """Each factor's own median, as one point in the same variant as the joint median."""
        product = self.sample.product
        joint = self.estimates.points[0]
        rule = self.estimates.rule
        medians = self.estimates.learnt.get("marginal_estimates_")
        # A calibrated fit stores the median of each factor taken alone, but with scale="rms" that
        # factor's mean instead. In that case, or if the fit stored neither, the medians are
        # computed here.
        if medians is None or getattr(rule, "rms", False):
            medians = [own_median(self.sample.factor(j), [part])[0] for j, part in enumerate(joint)]
        return product.layout.join(product.variant([part[None] for part in medians], joint))[0]

    def shifts(self, function: Summary) -> Array:
        """Return the whole periods to add to an angle at each median, so that it is continuous."""
        solved = self.estimates
        grid = np.ones(1) if solved.grid is None else solved.grid.alphas
        return path_shifts(function, solved.product, solved.points, grid)

    def model(self, index: int, dense: bool = True) -> QuadraticModel:
        """Return the model at one median. If it is `dense`, it has the `WeightDerivatives` too.

        Raises `InferenceError` unless that point is the median of these rows.
        """
        solved = self.estimates
        divisors = solved.rule.divisors(self.sample.product) if dense else None
        request = Request(solved.factor_weights[index], dense, divisors)
        model = QuadraticModel(self.sample, request, self.charts[index])
        expected = solved.objectives[index]
        slack = max(_SAME_OBJECTIVE, attainable(self.sample, solved.rule.limits).tol)
        change = abs(model.sums.objective - expected)
        is_same_objective = change <= slack * expected + _OBJECTIVE_ROUNDINGS * model.noise
        # Huge outliers dominate the objective, so it hardly shows whether the other rows differ
        # from those of the fit. The mean score does show that, so it is checked too.
        rounding = _SCORE_ROUNDINGS * model.rounding_error * model.weiszfeld_sum
        is_solved = model.gradient_norm <= _SCORE_TOLS * slack + rounding or self.is_marginal
        if not (is_same_objective and is_solved):
            raise InferenceError(
                "X and weights are not what the estimator was fitted to: its estimate is "
                "not their median. Pass the same X and weights as to fit, or fit again."
            )
        return model

    @functools.cached_property
    def central(self) -> QuadraticModel:
        """The model at the median whose α is nearest to 1, dense only if that is cheap."""
        return self.model(self.estimates.reference, prefers_dense(self.sample))

    def weight_influence(self, model: QuadraticModel) -> WeightInfluence:
        """Return how the fitted factor weights move with the rows."""
        return self.estimates.rule.weight_influence(self.sample, model, self.estimates.learnt)

    @functools.cached_property
    def linears(self) -> list[Linearization]:
        """The equation, linearised at each median."""
        return self._linearised(probe=False)[0]

    def uncertainties(self, covariances: Iterable[Array], support: float) -> list[LinearMedian]:
        """Return a `LinearMedian` for each median, which computes its intervals.

        `support` is the effective number of rows that the Jacobians rest on.
        """
        pairs = zip(self.linears, covariances, strict=True)
        medians = [uncertainty_of(self.dependence, *pair, support) for pair in pairs]
        is_joint = self.estimates.rule.joint and self.linears[0].weight_influence.estimated
        if is_joint and not self.sample.is_lazy:
            for uncertainty, fit in zip(medians, self._joint_fits(), strict=True):
                uncertainty.joint = self.dependence, fit
        return medians

    def _joint_fits(self) -> list[JointFit]:
        """Return objects that refit each median and its factor weights to reweighted rows."""
        sample = self.sample.in_memory()
        grid = self.estimates.grid
        centre = self.linears[0] if grid is None else self._refitted_centre
        weights = centre.request.factor_weights
        fit = JointFit(sample, self.estimates.rule, centre.weight_influence, weights, centre.chart)
        if grid is None:
            return [fit]
        return [
            DependentFit(
                fit, chart, slice(None), sample, multipliers(len(weights), grid.factor, alpha)
            )
            for chart, alpha in zip(self.charts, grid.alphas, strict=True)
        ]

    @functools.cached_property
    def _model_at_one(self) -> QuadraticModel:
        """The objective's quadratic expansion at a path's median for α = 1.

        That median is solved for here, since α = 1 need not be on the path's grid.
        """
        solved = self.estimates
        product = self.sample.product
        weights = solved.central_weights
        start = solved.points[solved.reference]
        point = median(self.sample, weights, solved.rule.limits, start, near=start).point
        request = Request(weights, True, solved.rule.divisors(product))
        return QuadraticModel(self.sample, request, product.chart(point))

    @functools.cached_property
    def _refitted_centre(self) -> Linearization:
        """The linearisation (influence function) of a path's median at α = 1.

        Balanced factor weights are solved for at that median, so the rows' influence on them is
        computed there, and not at a median on the grid. The Jacobian comes from the Hessian, never
        from finite differences.
        """
        model = self._model_at_one
        return Linearization(self.sample, model, self.weight_influence(model))

    def _centre_off_grid(self) -> Linearization:
        """Linearise the median at α = 1, for a path whose grid lacks that value.

        Its Jacobian is estimated by the same method as on the grid: from the Hessian, or by finite
        differences. Its influence values are subtracted from those of each median on the grid. If
        the methods differed, even the difference of two equal medians would get a large variance.
        """
        model = self._model_at_one
        on_weights = self.linears[0].weight_influence
        inverse = Secant(self.sample, model).inverse() if self.inverses else None
        return Linearization(self.sample, model, on_weights, inverse=inverse)

    @functools.cached_property
    def displacements(self) -> Displacements:
        """How far a path's medians lie from the one at α = 1."""
        grid = self.estimates.grid
        assert grid is not None
        at_one = np.flatnonzero(grid.alphas == 1)
        centre = self.linears[at_one[0]] if len(at_one) else self._centre_off_grid()
        linears = [centre if k in at_one else linear for k, linear in enumerate(self.linears)]
        return Displacements(self.dependence, self.estimates.rule, centre, linears, grid.ends)

    def _common_influence(self, model: QuadraticModel) -> WeightInfluence:
        """Return the rows' influence on the estimated factor weights, shared by all medians.

        It is computed from `model`, the objective's quadratic expansion at the first median. A path
        with balanced factor weights ignores `model`, and uses the median at α = 1, where those
        weights were solved for.
        """
        if self.kind == "path" and self.estimates.rule.joint:
            return BorrowedInfluence(self._refitted_centre)
        return self.weight_influence(model)

    def _linearised(self, probe: bool) -> tuple[list[Linearization], list[Secant]]:
        """Return the linearised equation at each median, and any finite-difference checks.

        With `probe`, each Jacobian from the Hessian is compared with finite differences of the
        score, which replace it where the two disagree. The replacements are stored. Without
        `probe`, the stored replacements are used, and no checks are returned.
        """
        linears = list[Linearization]()
        secants = []
        inverses = [*self.inverses]
        for index in range(len(self.charts)):
            model = self.model(index)
            on_weights = linears[0].weight_influence if index else self._common_influence(model)
            if self.is_marginal:
                return [MarginalLinearization(self.sample, model.chart, on_weights)], []
            with self._at(index):
                if probe and self.sample.product.dim > 1:
                    secants.append(Secant(self.sample, model))
                    inverses.append(secants[-1].inverse())
                inverse = inverses[index] if inverses else None
                linears.append(Linearization(self.sample, model, on_weights, inverse=inverse))
        self.inverses = inverses
        return linears, secants

    @contextlib.contextmanager
    def _at(self, index: int) -> Iterator[None]:
        """Prefix any `InferenceError` in the block with the α at `index` of a path's grid."""
        try:
            yield
        except InferenceError as error:
            grid = self.estimates.grid
            if grid is None:
                raise
            raise InferenceError(f"At α = {grid.alphas[index]:g}: {error}") from None

    def scores(self) -> tuple[RowFunction, Array]:
        scores = functools.partial(_scores, self.central, self.is_marginal)
        return scores, self.sample.product.owners

    def check_dependence(self) -> None:
        # If each factor is fitted alone, one factor whose rows lie in too few clusters, or blocks
        # of a series, is no reason to refuse the others. Only that factor's intervals fail, when
        # they are asked for.
        if not self.is_marginal:
            super().check_dependence()

    def refits(self, n_resamples: int) -> MedianRefits:
        return MedianRefits(self.estimates, self.sample.in_memory(), self.central, n_resamples)

    def large_sample(self, serial: bool | None) -> tuple[list[str], State]:
        sample = self.sample
        product = sample.product
        size = len(self.charts)
        dim = product.dim
        is_path = self.kind == "path"
        remedy = "Use bootstrap, whose standard errors need no dense covariance."
        check_memory(f"Inference in {dim} dimensions", (5 + 3 * size) * dim**2, remedy)
        notes = _check_size(sample)
        self.linears, secants = self._linearised(probe=True)
        # Rows that lie nearly on one line raise an error only under fixed factor weights, where the
        # remedy is to estimate those weights. Estimated weights already even out the factors'
        # scales, so score intervals are still given.
        is_collinear = any(secant.is_nearly_collinear for secant in secants)
        if is_collinear and not self.linears[0].weight_influence.estimated:
            raise InferenceError(
                "One coordinate outweighs the others, whose medians then rest on a few rows. Use "
                "CalibratedMedian with a factor for each unit, or bootstrap."
            )
        support = min((secant.support for secant in secants), default=line_support(sample))

        # For a single median, each row's influence on the log factor weights is stacked below its
        # influence on the location. A path needs only the influence on the location.
        influences = [linear.location if is_path else linear for linear in self.linears]
        plain = [self.dependence.moments(influence)[1] for influence in influences]
        owners = np.r_[product.owners, product.n_factors + np.arange(product.n_factors)]
        central = self.linears[self.estimates.reference]
        notes += self.assume(serial, central, owners)
        adjusted = plain
        if self.dependence.df < math.inf:
            adjusted = [*map(self.dependence.covariance, influences)]
        # Two versions of the covariances are kept: the first for public attributes, and the second
        # for intervals. Both allow for clusters or a series. On independent rows of unequal
        # weights, only the second gets the jackknife's correction.
        joints = np.array([self.dependence.reported(plain, adjusted), adjusted])

        variances = np.einsum("gii->ig", joints[0, :, :dim, :dim])
        factor_errors = np.sqrt(product.by_factor(variances).max(axis=1))
        if isinstance(central, MarginalLinearization):
            support = min(central.supports)
            for j, part in enumerate(central.parts):
                dependence = self.dependence.on(sample.factor(j))
                notes += _check_local(dependence, part, factor_errors[[j]])
        else:
            notes += _check_local(self.dependence, central, factor_errors)
        kept: State = {
            "covariances": joints[..., :dim, :dim],
            "error_notes": self._doubts(support),
            "support": support,
        }
        if is_path:
            return notes, kept

        odds = odds_slopes(self.estimates.factor_weights[0])
        odds_variances = np.einsum("ij,pjk,ik->pi", odds, joints[:, 0, dim:, dim:], odds)
        odds_errors = np.sqrt(np.abs(odds_variances))
        loosest = max(_LOOSE_ODDS, _FLAT_BALANCE / math.sqrt(sample.n_effective))
        if self.estimates.rule.joint and odds_errors.max() > loosest and not kept["error_notes"]:
            kept["error_notes"] = [_FLAT]
        if central.weight_influence.df < math.inf:
            kept["odds_df"] = central.weight_influence.df
        return notes, kept | {"odds_errors": odds_errors}

    def _doubts(self, support: float) -> list[str]:
        """Return a list of at most one warning that the standard errors are unreliable.

        The causes are many tied rows, or a small `support`: the effective number of rows that
        determine the Jacobian.
        """
        if self.is_tied:
            tied = max(linear.tied_weight for linear in self.linears)
            return [_TIED.format(tied, "the median")]
        ties = heaviest_ties(self.sample)
        if ties.max() > allowances.COARSE_COLUMN:
            name = self.sample.product.names[ties.argmax()]
            return [_TIED.format(ties.max(), f"one value of {name}")]
        return [_UNRELIABLE] if support < _LEAST_SUPPORT else []

    @property
    def is_tied(self) -> bool:
        """Whether any median lies on a heavy tie."""
        return any(linear.is_tied for linear in self.linears)


def _check_local(dependence: Dependence, linear: Linearization, errors: Array) -> list[str]:
    """Return a list of at most one warning that the median is too uncertain to linearise.

    The warning is given if a factor's standard error spans much of that manifold, or if a distant
    point's objective is as low as the estimate's, within sampling error. `errors`, shape=[K], are
    the factors' standard errors. `linear` is the median's linearisation, and `dependence` holds the
    rows and says which are independent.
    """
    sample = dependence.sample
    product = sample.product
    remedy = "Standard errors say little: use contains, or bootstrap."
    for name, adapter, error in zip(product.names, product.adapters, errors, strict=True):
        if error > adapter.convex_radius > 0:
            return [f"The median of {name} is uncertain over much of the manifold. {remedy}"]
    rise = functools.partial(rise_statistic, dependence, linear.request.factor_weights)
    minima = [one.point for one in other_minima(sample, linear.request, linear.chart.point)]
    for other in minima + _far_clusters(sample, linear.chart):
        is_distant = (product.norms(linear.chart.log(other)) > _DISTANT * errors).any()
        if is_distant and rise(linear.chart, product.chart(other)) < _AS_GOOD:
            return [f"A distant point is as good, within sampling error. {remedy}"]
    return []


def _scores(model: QuadraticModel, is_marginal: bool, chunk: Chunk) -> Array:
    """Return each row's score at the median, shape=[dim, n].

    `model` is the objective's quadratic expansion there. The score is the row's log map over its
    distance. With `is_marginal` (each factor was fitted alone), each factor's part is divided by
    the distance in that factor, and otherwise by the weighted product distance.
    """
    if is_marginal:
        return factor_directions(model.chart, chunk)[1]
    rows = residuals_at(model.chart, model.request.factor_weights, chunk)
    return rows.coords * rows.inverses


def _check_size(sample: Sample) -> list[str]:
    """Raise an error if the rows are too few for a covariance, and warn if they are few."""
    size = round(sample.n_effective, 6)
    dim = sample.product.dim
    needed = max(dim + sample.product.n_factors + 1, _LEAST_SIZE)
    remedy = "Use bootstrap for standard errors, or reduce the dimension."
    check_size(sample, needed, f"a covariance in {dim} dimensions", remedy)
    fewest = sample.counts.min()
    if fewest < min(_SMALL_SIZE, sample.n):
        name = sample.product.names[sample.counts.argmin()]
        return [f"Only {fewest} of the rows have {name}, so its intervals are rough. Collect more."]
    if size < _SMALL_SIZE:
        return [
            f"An effective size of {size:.3g} is small for {dim} dimensions: intervals are "
            f"rough, and Wald regions too small.{counts_hint(sample)} Compare with bootstrap."
        ]
    return []


def _far_clusters(sample: Sample, chart: NormalChart) -> list[list[Array]]:
    """Return distant points at which the objective may be as low as at the estimate.

    Each is the estimate (the point of `chart`) with one compact factor replaced by the centre of
    its far rows: those beyond half its injectivity radius. A factor whose far rows have little
    weight gives no point.
    """
    small = sample.pilot or sample
    points = []
    for j, adapter in enumerate(sample.product.adapters):
        if 0 < adapter.injectivity_radius < np.inf and small.counts[j]:
            parts, weights = small.factor(j).subsample(adapter.n_screened)
            distances = adapter.distances(chart.point[j][None], parts[0])[0]
            far = distances > adapter.injectivity_radius / 2
            if weights @ far > FAR_WEIGHT:
                centre = adapter.start(parts[0][far], weights[far])
                points.append([*chart.point[:j], centre, *chart.point[j + 1 :]])
    return points
