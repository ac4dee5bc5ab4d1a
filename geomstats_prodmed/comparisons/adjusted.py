"""Groups that are compared at equal covariates, as in an analysis of covariance.

The groups are one more category in a median regression. A group's median is that curve's point at
the covariates' mean, and the tests are the regression's own.
"""

import functools
import itertools
import math
from typing import cast

import numpy as np

from geomstats_prodmed._arrays import TINY, Array, Summary
from geomstats_prodmed._format import State
from geomstats_prodmed.batch.segments import Groups
from geomstats_prodmed.comparisons.design import Pair, all_pairs
from geomstats_prodmed.comparisons.unpaired import Unpaired
from geomstats_prodmed.factors.base import Adapter
from geomstats_prodmed.factors.validation import absent_rows, filled
from geomstats_prodmed.geometry.product import Point, flat_product
from geomstats_prodmed.inference.assumptions import clustered
from geomstats_prodmed.inference.tests import holm
from geomstats_prodmed.inference.uncertainty import Effect, NoIntervalError, Sandwich, student
from geomstats_prodmed.inputs import parser
from geomstats_prodmed.inputs.progress import each_with_progress
from geomstats_prodmed.inputs.sample import MemorySample
from geomstats_prodmed.regression.equation import CurveEquation
from geomstats_prodmed.regression.estimator import MedianRegression
from geomstats_prodmed.regression.inputs.covariates import Covariate
from geomstats_prodmed.regression.inputs.design import Rows, check_widths
from geomstats_prodmed.regression.inputs.terms import Terms
from geomstats_prodmed.regression.solver.curve import Curve
from geomstats_prodmed.solver.fit import Note
from geomstats_prodmed.solver.marginals import own_median
from geomstats_prodmed.weighting.rule import Rule

#: Rounding can leave a group's fitted median just off a data row, which would break ties. So the
#: median is replaced by the nearest row if that is closer than this share of the 90th percentile of
#: the median's distances to the rows.
_ON_ROW = 1e-12
#: At most this many rows are searched for one that equals a group's fitted median. That is enough
#: to find a value that many rows share.
_TIE_ROWS = 512


class Adjusted(Unpaired):
    """Unpaired groups with covariates.

    Attributes
    ----------
    model : MedianRegression
    matrix : array, shape=[n, n_terms]
        Its design: the covariates' terms, and then an indicator for each group but the first.
    by_group : array of bool, shape=[n_terms], or None
        If the formula uses the groups: flags for the columns that depend on them.
    covariate_names : list of str, or None
        If the formula uses the groups: the other covariates.
    """

    model: MedianRegression
    matrix: Array
    by_group: Array | None = None
    covariate_names: list[str] | None = None

    def _found(self) -> State:
        """Return the fitted attributes for a pickle, including the regression and its design."""
        names = "model", "matrix", "by_group", "covariate_names"
        return super()._found() | {name: getattr(self, name) for name in names}

    def _without_group_effects(self, rows: Rows) -> Rows:
        """Centre the formula's terms that use the groups, such as age:group, group by group.

        Such a term would absorb a part of the difference between the groups. So for each group,
        average the term over all rows as if they were in that group, and subtract that mean from
        the term in the group's own rows. The coefficients of the groups' indicators then hold the
        whole difference at the covariates' mean.
        """
        terms = rows.terms
        codes = self.groups.codes
        is_grouping = np.array([_is_same_partition(own, codes) for own in rows.values.T])
        by_group = terms.reads[is_grouping].any(axis=0)
        # A formula with no variable but the groups is returned unchanged. The fit then refuses it
        # as collinear with the groups' indicators.
        if not by_group.any() or is_grouping.all():
            return rows
        design = rows.design.copy()
        for members in self.groups.members:
            as_members = np.where(is_grouping, rows.values[members[0]], rows.values)
            means = self.sample.weights @ terms.design(as_members)
            design[np.ix_(members, by_group)] -= means[by_group]
        # A term that depends only on the groups is 0 after centring. Such terms are dropped, since
        # the groups' indicators replace them.
        is_kept = terms.reads[~is_grouping].any(axis=0)
        self.by_group = np.concatenate([by_group[is_kept], np.zeros(self.count - 1, dtype=bool)])
        names = [one.name for one in terms.covariates]
        self.covariate_names = [*itertools.compress(names, ~is_grouping)]
        columns = [Covariate(name, {}) for name in itertools.compress(terms.names, is_kept)]
        return Rows(rows.sample, Terms(columns), design[:, is_kept], design[:, is_kept])

    def fit_with(self, rows: Rows, rule: Rule) -> list[Note]:
        """Fit the regression on covariates and groups, and return the warnings that it has earned.

        It takes the place of `Design.fit`. The factor weights come from the regression's residuals.
        """
        widths = {name: len(columns) for name, columns in rows.terms.groups}
        check_widths(widths | {"by": self.count - 1}, self.sample.n)
        if rows.terms.formula:
            rows = self._without_group_effects(rows)
        groups = Covariate("group", {}, [*map(self.labels.name, range(self.count))])
        self.matrix = np.hstack([rows.design, np.eye(self.count)[self.groups.codes, 1:]])
        self.separate = rule.separate and self.product.n_factors > 1
        self.model = MedianRegression(
            self.space,
            alpha="marginal" if self.separate else "calibrated",
            nan_policy="partial" if self.product.is_partial else "raise",
        )
        terms = rows.terms._replace(covariates=[*rows.terms.covariates, groups])
        values = np.column_stack([rows.values, self.groups.codes])
        notes = self.model.fit_rows(Rows(self._fitted_rows, terms, self.matrix, values), rule)
        fitted = self.model.fitted_curve()
        self.factor_weights = fitted.factor_weights
        points = fitted.at(self._at_groups)
        parts = [*map(_on_rows, self.product.adapters, points, self.sample.parts)]
        for part, is_lacking in zip(parts, self._lacks.T, strict=True):
            part[is_lacking] = np.nan
        self._keep(parts)
        return notes

    @functools.cached_property
    def _lacks(self) -> Array:
        """Flags for the factors that no row of a group has, shape=[n_groups, K]."""
        absent = np.array([*map(absent_rows, self.sample.parts)])
        return np.array([absent[:, rows].all(axis=1) for rows in self.groups.members])

    @functools.cached_property
    def _fitted_rows(self) -> MemorySample:
        """The rows to be fitted, with a placeholder value for each factor that a group lacks.

        If no row of a group has some factor, nothing determines the group's coefficient in that
        factor. So one of its rows is given an arbitrary point there. The coefficient fits that
        point exactly, so its value affects no other coefficient.
        """
        if not self._lacks.any():
            return self.sample
        self.sample.require_factors()
        parts, weights = self.sample.arrays()
        parts = [part.copy() for part in parts]
        centred = self.matrix - self.matrix.mean(axis=0)
        leverages = np.square(centred / (centred.std(axis=0) + TINY)).sum(axis=1)
        for g, j in np.argwhere(self._lacks):
            # The placeholder for the missing factor goes into the group's row of least leverage, so
            # that the order of the rows does not matter.
            members = self.groups.members[g]
            row = self.sample.index[members[leverages[members].argmin()]]
            parts[j][row] = self.sample.factor(j).start(_TIE_ROWS)[0]
        sample = parser.restore(self.product, parts, weights).in_memory()
        sample.origin = self.sample.origin
        return sample

    @property
    def _at_groups(self) -> Array:
        """The design of each group at the covariates' mean, shape=[n_groups, n_terms]."""
        design = np.tile(self.model.fitted_curve().centre, (self.count, 1))
        design[:, 1 - self.count :] = np.eye(self.count)[:, 1:]
        if self.by_group is not None:
            design[:, self.by_group] = 0
        return design

    @functools.cached_property
    def _regression(self) -> CurveEquation:
        """The regression's estimating equation, with the rows taken as independent at first.

        Raise `InferenceError` if the rows are too few, or if the residuals lie nearly on one line.
        """
        equation = CurveEquation(self.model, self._fitted_rows, self.matrix)
        equation.check()
        return equation

    @functools.cached_property
    def equation(self) -> CurveEquation:
        """The regression's equation, with the dependence of rows that `infer` would assume."""
        if self.serial:
            self._regression.assume(True, *self._regression.scores())
        elif self.clusters is not None:
            self._regression.dependence = clustered(self._fitted_rows, self.unit_codes)
        return self._regression

    @property
    def assumption(self) -> str:
        if self.covariate_names is not None:
            names = ", ".join(self.covariate_names)
            effects = "whose effects differ between the groups as the formula says"
        else:
            names = ", ".join(one.name for one in self.equation.fitted.terms.covariates[:-1])
            effects = "whose effects are taken to be the same in every group"
        rows = self.equation.dependence.assumption if self.serial else super().assumption
        return f"Groups are compared at the mean of {names}, {effects}. {rows}"

    def scores(self) -> tuple[Array, Array]:
        own = self._regression.linear.directions
        return np.vstack(own), np.arange(len(own)).repeat([*map(len, own)])

    @functools.cached_property
    def factors(self) -> list[Groups]:
        """Each factor's residuals as vectors, from which the groups' spreads are read."""
        fitted = self.equation.fitted
        parts = []
        terms = zip(self.product.adapters, fitted.at(self.matrix), self.groups.parts, strict=True)
        for (adapter, points, rows), centre in zip(terms, fitted.curve.chart.point, strict=True):
            origin = adapter.origin_of_differences(centre)
            parts.append(adapter.carried_logs(points, filled(rows, points), origin))
            parts[-1][absent_rows(rows)] = np.nan
        flat = MemorySample.of(
            flat_product(self.product.dims.tolist()).partial(), parts, self.sample.weights
        )
        return [*map(Groups(flat, self.groups.codes).alone, range(len(parts)))]

    def factor_median(self, g: int, j: int) -> list[Array]:
        return own_median(self.factors[j][self.factors[j].place(g)])

    def _pvalue(self, pair: Pair | None, j: int | None) -> float:
        """Return the p-value of the hypothesis that groups have the same adjusted median.

        `pair` holds the two groups to compare, or is None for all groups. `j` is the factor to test
        alone, or None for all factors together.
        """
        is_tested = np.ones(self.count, dtype=bool) if j is None else ~self._lacks[:, j]
        if pair is not None:
            is_tested &= np.isin(np.arange(self.count), pair)
        if is_tested.sum() < 2:
            return 1.0
        reference = pair[1] if pair else is_tested.argmax()
        others = np.delete(np.arange(self.count), reference)
        n_kept = self.matrix.shape[1] - len(others)
        design = np.hstack([self.matrix[:, :n_kept], self.groups.codes[:, None] == others])
        return self.equation.pvalue(design, n_kept + np.flatnonzero(is_tested[others]), j)

    def _by_factor(self, pairs: list[Pair] | list[None]) -> Array:
        """Test each pair of groups in each factor alone, and adjust the p-values by Holm.

        The result has shape [n_pairs, K]. A pair that is None stands for all groups together.
        """
        factors = range(self.product.n_factors)
        tests = [(pair, j) for pair in pairs for j in factors]
        pvalues = each_with_progress(lambda test: self._pvalue(*test), tests, "tests")
        return holm(np.reshape(pvalues, (len(pairs), len(factors))))

    def test(self, rng: np.random.Generator) -> Array:
        (factors,) = self._by_factor([None])
        if len(factors) == 1 or self._lacks.any():
            # With one factor, or if a group lacks a factor, the least of the factors' Holm-adjusted
            # p-values serves as the overall p-value. The regression holds an arbitrary placeholder
            # point for a missing factor, which would affect a joint test of all factors.
            return np.r_[factors.min(), factors]
        return np.r_[self._pvalue(None, None), factors]

    def test_pairs(self) -> Array:
        return self._by_factor(all_pairs(self.count))

    def _check_unpaired(self) -> list[str]:
        """Return no warning, since the argument `paired` cannot be used with covariates.

        Without covariates, a warning advises `paired` if clusters span groups. With covariates,
        subjects are rightly passed as clusters.
        """
        return []

    def _linearised(self, g: int) -> Sandwich:
        """Return the uncertainty of group g's fitted median, or raise if it has too few rows."""
        self.dependence(g)
        white = self.equation.white(self._at_groups[[g]])
        return _CurvePoint(self.equation, white, self.point(g), f"group {self.labels.name(g)}")

    @functools.cached_property
    def pooled_weights(self) -> None:
        """Always None, since the regression's limits already allow for estimated weights."""
        return None

    def difference(self, pair: Pair, entry: int, level: float) -> Effect:
        effect = super().difference(pair, entry, level)
        # The limits come from the tangent spaces of the fitted curve. If that curve goes far round
        # a compact factor, or the rows are scattered over it, a distant curve without the
        # difference may fit as well.
        j = self.readout.owner(entry)
        linear = self.equation.linear
        may_have_other_minima = linear.winds()[j] or linear.is_scattered[j]
        if effect.excludes_zero and may_have_other_minima and self._pvalue(pair, j) > 1 - level:
            return effect.with_zero()
        return effect

    def _difference_margins(self, pair: Pair, entry: int, sign: int, level: float) -> Array:
        """Return the margins of error below and above a difference of two groups' medians.

        The difference is sign × group − reference in the output column `entry`, for `pair` =
        (group, reference). `sign` is −1 if the group's vector was negated to point the same way as
        the reference's, as an axis may be, and otherwise 1.
        """
        # The difference of two groups is a linear function of the regression's coefficients, so the
        # regression's own confidence limits apply to it.
        gradient = np.zeros(len(self.equation.linear.linear.owners))
        for g, factor in zip(pair, (sign, -1), strict=True):
            median = cast(_CurvePoint, self.median(g))
            gradient += factor * median.slopes(self.function(g, entry)) @ median.gradients
        names = " and ".join(map(self.labels.name, pair))
        return _margins(self.equation, gradient, level, f"the difference of {names}")

    def _units_of(self, g: int) -> Array:
        """Return the independent unit, such as the cluster, of each row of all groups.

        All rows affect the adjusted median of group g, and not only its own.
        """
        # The covariates' slopes, which adjust each group's median, are estimated from all rows.
        return self.units

    def _alone(self, g: int, j: int) -> Array:
        """Return group g's adjusted median from the regression of factor j alone."""
        equation = self.equation
        joint = self.point(g)[j]
        (own,) = equation.alone(j).at(equation.white(self._at_groups[[g]]))
        return self.product.adapters[j].variant(own, joint)


def _is_same_partition(values: Array, codes: Array) -> bool:
    """Tell whether a covariate, shape=[n], divides the rows into the same groups as `codes`."""
    distinct, own_codes = np.unique(values, return_inverse=True)
    n_groups = codes.max() + 1
    n_cells = len(np.unique(own_codes * n_groups + codes))
    return bool(len(distinct) == n_groups == n_cells)


def _on_rows(adapter: Adapter, points: Array, rows: Array) -> Array:
    """Replace each point that lies on a row up to rounding by that row, so that ties stay exact."""
    rows = rows[:: math.ceil(len(rows) / _TIE_ROWS)]
    rows = rows[~absent_rows(rows)]
    if not len(rows):
        return points
    distances = adapter.distances(points, rows)
    on_row = distances.min(axis=1) <= _ON_ROW * np.quantile(distances, 0.9, axis=1)
    points[on_row] = adapter.like(rows[distances.argmin(axis=1)], points)[on_row]
    return points


class _CurvePoint(Sandwich):
    """The sampling uncertainty of a regression's fitted point at given covariates.

    `white`, shape=[1, n_terms], holds those covariates, centred and whitened. `point` is the fitted
    point there, and `subject` is what error messages call it.
    """

    def __init__(self, equation: CurveEquation, white: Array, point: Point, subject: str) -> None:
        self.equation = equation
        self.linear = equation.linear
        self.subject = subject
        product = equation.sample.product
        chart = product.chart(point)

        def coordinates(j: int, curve: Curve) -> Array:
            return product.adapters[j].coords(chart.frames[j], curve.at(white)[0])[:, 0]

        self.gradients = np.vstack(
            [
                equation.gradients(j, functools.partial(coordinates, j))
                for j in range(product.n_factors)
            ]
        )
        influence = equation.sample.in_memory().lookup(self.linear.influence(self.gradients))
        super().__init__(equation.dependence, chart, equation.dependence.covariance(influence))

    @functools.cached_property
    def influence(self) -> Array:
        return self.linear.influence(self.gradients) * self.linear.problem.weights

    def _score_errors(self, function: Summary, slopes: Array, level: float) -> Array:
        """Return a lower and an upper standard error for a function of the fitted point.

        Each is the distance from the estimate to a confidence limit of the regression's score test,
        divided by Student's quantile. `slopes` is the function's gradient at the fitted point.
        """
        margins = _margins(self.equation, slopes @ self.gradients, level, self.subject)
        return margins / student(self.df, level)


def _margins(equation: CurveEquation, gradient: Array, level: float, subject: str) -> Array:
    """Return the margins of error below and above a linear function of the coefficients.

    `gradient` is the function's gradient in the coefficients of the fitted regression `equation`. A
    margin within rounding error becomes 0. An infinite one raises `NoIntervalError`, whose message
    calls the estimate `subject`.
    """
    margins = equation.margins(gradient, level)
    if not np.isfinite(margins).all():
        raise NoIntervalError(subject, "Too few rows bear on it. Use fewer covariates.")
    return margins * (margins > equation.linear.noise(gradient))
