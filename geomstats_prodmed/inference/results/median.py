"""What `infer` and `bootstrap` return for one median."""

from __future__ import annotations

import contextlib
import functools
import math
from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar

import numpy as np
from scipy import special

from geomstats_prodmed._arrays import Array, BackendArray, Data, Summary, to_numpy
from geomstats_prodmed.exceptions import InferenceError
from geomstats_prodmed.factors.frames import COINCIDENT, OutsideError
from geomstats_prodmed.geometry.product import NormalChart
from geomstats_prodmed.geometry.weights import log_odds, odds_slopes
from geomstats_prodmed.inference import derivatives, score
from geomstats_prodmed.inference.marginal import marginal_pvalue
from geomstats_prodmed.inference.results.base import (
    UNITS,
    Interval,
    Page,
    check_level,
    check_method,
    frozen,
)
from geomstats_prodmed.inference.results.effects import MOST_EFFECTS, MOST_ROWS, Effects, Table
from geomstats_prodmed.inference.results.points import (
    BootstrapResult,
    LargeSampleResult,
    PointsResult,
)
from geomstats_prodmed.inference.sign_flips import TIE
from geomstats_prodmed.inference.tests import PER_DIMENSION, mahalanobis
from geomstats_prodmed.inference.uncertainty import percentiles, student
from geomstats_prodmed.inference.weight_intervals import odds_interval
from geomstats_prodmed.inputs import parser
from geomstats_prodmed.solver.objective import factor_distances
from geomstats_prodmed.solver.ties import heaviest_ties
from geomstats_prodmed.weighting.rule import WeightInfluence


class Region(PointsResult):
    """The result for a single median. Its region holds the points that a test does not reject."""

    #: The name of the ellipsoidal confidence region, as `contains` and `pvalue` take it in
    #: `method`.
    _ellipsoid: ClassVar[str]

    @abstractmethod
    def _score_pvalue(self, chart: NormalChart) -> float:
        """Return the score test's p-value for the chart's point being the true median."""

    @abstractmethod
    def _ellipsoid_pvalue(self, coords: Array, rounding_error: Array) -> float:
        """Return the p-value of a candidate median, by the ellipsoidal confidence region.

        `coords`, shape=[dim], is the candidate's offset from the estimate. In a coordinate that
        does not vary, an offset within `rounding_error`, shape=[dim], is taken as 0.
        """

    def radii(self, confidence_level: float = 0.95) -> dict[str | int, float]:
        """Return for each factor the radius about the estimate that holds the true median.

        On a sphere this is the α95 of directional statistics.

        Parameters
        ----------
        confidence_level : float, default=0.95
            Of each radius alone.

        Returns
        -------
        radii : dict
            By the factor's name, or else its number. In reading units: degrees on `LatLon`,
            `Direction`, `Quaternion` and `Euler`, the column's unit on `Angle`, seconds for times,
            and else the factor's own distance. NaN, with a warning, for a factor of a marginal
            median whose rows lie in too few clusters, or stretches of a series.
        """
        level = check_level(confidence_level)
        readout = self.source.readout
        terms = enumerate(zip(readout.factor_keys, readout.distance_units, strict=True))
        radii = {key: unit.scale * self._radius(j, level) for j, (key, unit) in terms}
        self.warn(self._missing_radii)
        return radii

    @functools.cached_property
    def _missing_radii(self) -> list[str]:
        """A list that collects, for warnings, the reason why any confidence radius is NaN."""
        return []

    def _radius(self, j: int, level: float) -> float:
        """Return factor j's confidence radius, or else NaN, and record the reason for that."""
        try:
            return float(self.points[0].radius(j, level))
        except InferenceError as error:
            self._missing_radii.append(str(error))
            return math.nan

    def pvalue(self, point: Data, *, method: str | None = None) -> float:
        """Test that a point is the true median.

        Parameters
        ----------
        point : array-like, shape=[*space.shape], one array per factor, or a row of a table
        method : str, optional
            As in `contains`.

        Returns
        -------
        pvalue : float
            The least level at which `contains` rejects the point.
        """
        home = self.source.charts[0]
        weights = self.source.estimates.factor_weights[0]
        product = home.product
        parts = parser.read_point(product, point, "point")
        method = method or self._stored.get("default_region")
        if check_method(method, ["score", self._ellipsoid]) != "score":
            rounding_error = COINCIDENT * home.resolution[product.owners]
            return self._ellipsoid_pvalue(home.log(parts), rounding_error)
        try:
            chart = product.chart(parts)
        except OutsideError:
            return 0.0
        if self.source.is_marginal:
            return marginal_pvalue(self.source.dependence, home, chart)
        rise = score.rise_pvalue(self.source.dependence, weights, home, chart)
        return min(rise, self._score_pvalue(chart))

    def contains(
        self, point: Data, confidence_level: float = 0.95, method: str | None = None
    ) -> bool:
        """Tell whether a point is in the confidence region of the median.

        Parameters
        ----------
        point : array-like, shape=[*space.shape], one array per factor, or a row of a table
        confidence_level : float, default=0.95
        method : {"score", "wald", "percentile"}, optional
            "score", the default, asks whether the rows surround the point evenly enough.
            After `infer`, "wald" is an ellipsoid from `covariance`. After `bootstrap`,
            "percentile" is the one that holds this share of the replicates, which is too small
            in small samples. Neither follows a skewed law of the estimate.
        """
        level = check_level(confidence_level)
        return self.pvalue(point, method=method) > (1 - level) * (1 + TIE)

    def _page(self, level: float) -> Page:
        """Return the summary: the median's entries with limits, and its factors' radii."""
        (point,) = self.points
        readout = self.source.readout
        sample = self.source.sample
        product = sample.product
        shown = readout.shown()
        units = readout.distance_units
        effects = Effects(self._rows(shown, [0], level), level, MOST_EFFECTS)
        lengths = sample.quantiles(functools.partial(factor_distances, point.chart)).mean(axis=0)
        spreads = [unit.text(length) for unit, length in zip(units, lengths, strict=True)]
        # A factor of one column gets no confidence radius in the summary, since that column's
        # interval says the same.
        owners = [*map(readout.owner, shown)]
        columns = {j for j in owners if len(readout.entries_of(j)) == 1}
        table = effects.table("median")
        rows = [
            [*row, spreads[j] if j in columns else ""]
            for row, j in zip(table.rows, owners, strict=False)
        ]
        others = [j for j in range(product.n_factors) if j not in columns]
        words = readout.in_words(product.layout.join(point.chart.point))
        factors = [
            [product.titles[j], words[j], units[j].text(self._radius(j, level)), spreads[j]]
            for j in others[:MOST_ROWS]
        ]
        header = ["", "median", f"{100 * level:g}% radius", "spread"]
        tables = [
            table._replace(header=[*table.header, "spread"], rows=rows),
            Table(header, factors, len(others) - len(factors), "radii()"),
        ]
        sentences = [
            *self._assumptions,
            effects.legend,
            "Half of the rows lie within a spread of the median.",
            "The true median lies within a radius of it." if factors else "",
            UNITS,
        ]
        return Page(
            self._title, tables, sentences, [*dict.fromkeys(effects.remarks + self._missing_radii)]
        )


class MedianInference(LargeSampleResult, Region):
    """What `infer` returns for one median, joint or marginal.

    Attributes
    ----------
    covariance : array, shape=[dim, dim]
        Of the estimate, in `basis`, with the effect of estimated weights.
    basis : array, shape=[dim, *space.shape]
        Tangent vectors, orthonormal for the unweighted product metric.
    influence : array, shape=[n, dim]
        For independent rows with weights w that sum to 1, `covariance` is Σ w_i²
        influence_i influence_iᵀ. Rows of weight 0 have influence 0. Lazy for Dask input.
    weight_influence : array, shape=[n, n_factors]
        The same for `factor_weights_`.
    factor_standard_errors : array, shape=[n_factors]
        The root of the trace of each factor's block.
    weight_standard_errors : array, shape=[n_factors]
    alpha_standard_error : float
        The first of them; 0 for fixed weights.
    jacobian, score_covariance : arrays, shape=[dim, dim]
        The paper's A and Σ, in `basis`. Under fixed weights, the covariance of the median of n
        independent rows is about A⁻¹ Σ A⁻ᵀ / n.
    weight_derivative : array, shape=[dim, n_factors]
        With two factors, the paper's B is its first column less its second.
    balance_jacobian : array, shape=[dim + n_factors - 1, dim + n_factors - 1]
        The paper's J. Only a balanced fit has it.
    degrees_of_freedom : float
    notes : tuple of str
    """

    _ellipsoid = "wald"

    @functools.cached_property
    def _derivatives(self) -> derivatives.ScoreDerivatives:
        """The derivatives of the mean score in the median and in the factor weights."""
        source = self.source
        if source.is_marginal:
            return derivatives.marginal_derivatives(source.sample, source.model(0))
        return derivatives.score_derivatives(source.sample, source.model(0))

    @property
    def jacobian(self) -> BackendArray:
        """A, the derivative of the rows' mean score in the median, shape=[dim, dim].

        A row's score is its log over its distance. On a line, where that is a sign, A is minus
        twice the rows' density at the median. `covariance` takes a difference of the mean score
        in the place of A where the two disagree, as on elongated or very wide rows.
        """
        return frozen(self._derivatives.by_point)

    @property
    def score_covariance(self) -> BackendArray:
        """Σ, the covariance of one row's score, shape=[dim, dim]."""
        return frozen(derivatives.score_covariance(self.source.sample, self.source.scores()[0]))

    @property
    def weight_derivative(self) -> BackendArray:
        """The derivative of the mean score in each of `factor_weights_`, shape=[dim, n_factors]."""
        return frozen(self._derivatives.by_weights)

    @property
    def balance_jacobian(self) -> BackendArray:
        """J, the derivative of the mean score and imbalance, in the median and then in α.

        With K factors, its last K - 1 columns are for all weights but the last, which keeps
        their sum. Its last K - 1 rows are for those factors' imbalances (K p - 1) / (K - 1), where
        p is a factor's mean share.
        """
        if not self.source.estimates.rule.joint:
            raise AttributeError(
                "Only a BalancedMedian has a balance equation, and so a balance_jacobian. For this "
                "fit, see jacobian and weight_derivative."
            )
        return frozen(derivatives.balance_jacobian(self._derivatives, self.source.model(0)))

    @property
    def _weights(self) -> Array:
        """The fitted factor weights. Reading this issues any warnings about inference on them."""
        self.warn(self.points[0].linear.weight_influence.notes)
        return self.source.estimates.factor_weights[0]

    @property
    def _odds_stretch(self) -> Array:
        """The derivative of each factor weight λⱼ with respect to log(λⱼ / Σ other weights)."""
        weights = self._weights
        return weights * ((1 - np.eye(len(weights))) @ weights) / len(weights)

    @property
    def weight_standard_errors(self) -> BackendArray:
        """The standard error of each factor weight, shape=[n_factors]."""
        return frozen(self._odds_stretch * self._stored["odds_errors"][0])

    @property
    def alpha_standard_error(self) -> float:
        """The standard error of the first weight."""
        return float(self.weight_standard_errors[0])

    @functools.cached_property
    def influence(self) -> BackendArray:
        """Each row's influence on the estimate, shape=[n, dim]."""
        sample = self.source.sample
        return frozen(sample.map(self.points[0].linear.location, sample.product.dim))

    @functools.cached_property
    def weight_influence(self) -> BackendArray:
        """Each row's influence on the factor weights, shape=[n, n_factors]."""
        slopes = self._odds_stretch[:, None] * odds_slopes(self._weights)
        linear = self.points[0].linear
        width = len(slopes)
        return frozen(self.source.sample.map(lambda chunk: slopes @ linear(chunk)[-width:], width))

    def _weight_interval(self, j: int, level: float, method: str | None) -> Array:
        """Return the confidence limits of factor j's weight, shape=[2].

        `method` is "score", "log" (Wald's on the log odds), "wald", or None for the default. See
        `alpha_interval`.
        """
        weights = self._weights
        error = self._stored["odds_errors"][1][j]
        critical = self.source.dependence.critical(check_level(level))
        if "odds_df" in self._stored:
            critical = max(critical, student(self._stored["odds_df"], level))
        method = check_method(method, self.points[0].linear.weight_influence.methods)
        if method != "score" and self.source.estimates.rule.joint:
            self.warn(self._stored["error_notes"])
        margins = np.array([-1, 1]) * critical * error
        if method == "wald" or not self._odds_stretch[j] * error:
            return weights[j] + self._odds_stretch[j] * margins
        if method == "log":
            return len(weights) * special.expit(log_odds(weights, j) + margins)
        # With two factors, the second weight's log odds are minus the first's. So the first's
        # interval is negated, which saves a search.
        mirrored = len(weights) == 2 and j == 1
        odds = -self._score_odds(0, critical)[::-1] if mirrored else self._score_odds(j, critical)
        return len(weights) * special.expit(odds)

    @functools.cached_property
    def _score_odds(self) -> Callable[[int, float], Array]:
        """A cached function (j, critical value) -> the score limits of weight j's log odds.

        Those limits invert the score test of log(λⱼ / Σ other weights), for the factor weights λ.
        """
        found = (self.source.dependence, self.points[0].linear)
        errors = self._stored["odds_errors"][1]
        return functools.cache(lambda j, z: np.array(odds_interval(*found, j, z, errors[j])))

    def alpha_interval(self, confidence_level: float = 0.95, method: str | None = None) -> Interval:
        """Return an interval for `alpha_`.

        Parameters
        ----------
        confidence_level : float, default=0.95
        method : {"score", "log", "wald"}, optional
            "score", the default for balanced weights, inverts the score test and
            can reach 0 or n_factors. "log", the default for calibrated weights,
            is Wald on the log weight ratio. "wald" is the plain one, which covers
            far too little for balanced weights.

        Returns
        -------
        interval : Interval
            A single value for fixed weights.
        """
        return Interval(*map(float, self._weight_interval(0, confidence_level, method)))

    def weight_intervals(
        self, confidence_level: float = 0.95, method: str | None = None
    ) -> Interval:
        """Return `alpha_interval` for each factor's weight, shape=[n_factors] each."""
        factors = range(self.source.sample.product.n_factors)
        ends = np.array([self._weight_interval(j, confidence_level, method) for j in factors])
        return Interval(frozen(ends[:, 0]), frozen(ends[:, 1]))

    def _score_pvalue(self, chart: NormalChart) -> float:
        """Return the score test's p-value for the chart's point being the true median.

        The test allows for the noise of estimated factor weights.
        """
        linear = self.points[0].linear
        return score.location_pvalue(
            self.source.dependence, linear.request, linear.weight_influence, chart
        )

    def _ellipsoid_pvalue(self, coords: Array, rounding_error: Array) -> float:
        """Return Wald's p-value for the point at the offset `coords` from the estimate.

        In a coordinate that does not vary, an offset within `rounding_error` is taken as 0.
        """
        self.warn(self._stored["error_notes"])
        # The Jacobian is an estimate too, so the degrees of freedom are capped at about the
        # effective number of rows that determine it. If each factor is fitted alone, each has its
        # own Jacobian. Their errors average out, so the cap is multiplied by the number of factors.
        count = self.source.sample.product.n_factors if self.source.is_marginal else 1
        df = min(self.degrees_of_freedom, max(count * self.points[0].support, len(coords) + 1))
        return score.wald_pvalue(coords, self.points[0].covariance, df, rounding_error)

    def interval(
        self, function: Summary | str, confidence_level: float = 0.95, method: str | None = None
    ) -> Interval:
        """Return an interval for a smooth scalar function of the median.

        Parameters
        ----------
        function : callable, or the name of a column or entry
            Maps a point, shape=[*space.shape], to a number. An angle's interval
            runs on across its cut, as from 173° to 185°.
        confidence_level : float, default=0.95
        method : {"score", "wald"}, optional
            "score", the default, gives the hull of the values that the profile score test
            accepts. For one column that is the sign test, which `pvalue` gives. A limit is infinite
            if the test rejects nothing on its side. "wald" is the delta method, and the only one
            on Dask arrays.

        Returns
        -------
        interval : Interval
        """
        return self._limits(function, confidence_level, method)


class MedianBootstrap(BootstrapResult, Region):
    """What `bootstrap` returns for one median.

    Attributes
    ----------
    estimates : array, shape=[n_resamples - n_failed, *space.shape]
    factor_weights : array, shape=[n_resamples - n_failed, n_factors]
    n_resamples, n_failed : int
    covariance, basis, factor_standard_errors, notes
        As in `MedianInference`, like `weight_standard_errors` and
        `alpha_standard_error`.
    """

    _ellipsoid = "percentile"

    @property
    def weight_standard_errors(self) -> BackendArray:
        """The standard deviation of each weight's replicates, shape=[n_factors]."""
        weights = self._stored["weights"][:, 0]
        return frozen(
            np.sqrt((weights - weights[0]).var(axis=0, ddof=1) * self.points[0].inflation)
        )

    @property
    def alpha_standard_error(self) -> float:
        """The standard deviation of the first weight's replicates."""
        return float(self.weight_standard_errors[0])

    def weight_intervals(
        self, confidence_level: float = 0.95, method: str = "percentile"
    ) -> Interval:
        """Return percentile intervals of the factor weights, shape=[n_factors] each."""
        check_method(method, ["percentile"])
        own = self.source.estimates.factor_weights[0]
        replicates = self._stored["weights"][:, 0]
        dependence = self.source.dependence
        level = check_level(confidence_level)
        if dependence.df == math.inf or not np.ptp(replicates, axis=0).any():
            return Interval(*map(frozen, percentiles(dependence, replicates, own, level)))
        # With few degrees of freedom, percentile intervals are widened. That is done on the scale
        # of the log odds, which keeps each weight between 0 and the number of factors.
        odds = np.array([[log_odds(row, j) for j in range(len(own))] for row in [own, *replicates]])
        ends = len(own) * special.expit(percentiles(dependence, odds[1:], odds[0], level))
        return Interval(*map(frozen, ends))

    def alpha_interval(
        self, confidence_level: float = 0.95, method: str = "percentile"
    ) -> Interval:
        """Return the percentile interval of `alpha_`."""
        return Interval(*[float(end[0]) for end in self.weight_intervals(confidence_level, method)])

    @functools.cached_property
    def _test(self) -> Callable[[NormalChart], float]:
        """A function from a candidate median's chart to the score test's p-value there.

        The test allows for the noise of estimated factor weights if the rows' influence on them can
        be computed. Otherwise it takes those weights as fixed.
        """
        model = self.source.central
        influence = WeightInfluence()
        with contextlib.suppress(InferenceError):
            influence = self.source.weight_influence(model) if model.request.dense else influence
        return functools.partial(
            score.location_pvalue, self.source.dependence, model.request, influence
        )

    @functools.cached_property
    def _pvalues(self) -> Array:
        """The score test's p-value at each bootstrap median, on the original rows.

        They serve as the null distribution that calibrates the p-value of a candidate point.
        """
        product = self.source.sample.product
        points = map(product.layout.split, self.points[0].replicates)
        return np.array([self._test(product.chart(point)) for point in points])

    def _score_pvalue(self, chart: NormalChart) -> float:
        """Return the score test's p-value at the chart's point, calibrated by the bootstrap."""
        pvalue = self._test(chart)
        sample = self.source.sample
        # With clusters, a series, unequal row weights or few rows, resamples misjudge the tail of
        # the score test's null law. So its p-value is returned without the bootstrap's calibration.
        # On few clusters or rows it is a sign-flip test, which is exact.
        if self.source.dependence.df < math.inf or sample.n < PER_DIMENSION * sample.product.dim:
            return pvalue
        as_low = np.count_nonzero(self._pvalues <= pvalue)
        count = len(self._pvalues)
        resampled = (as_low + 1) / (count + 1) if as_low else min(pvalue, 1 / (count + 1))
        # If many rows tie, the bootstrap medians stick to the tied values, and a 95% region from
        # the bootstrap-calibrated p-value covers only 91%. So the score test's own p-value is used
        # where it is larger.
        return max(resampled, pvalue) if heaviest_ties(sample).any() else resampled

    def _ellipsoid_pvalue(self, coords: Array, rounding_error: Array) -> float:
        """Return the p-value of a candidate median at the offset `coords` from the estimate.

        For independent rows of equal weight, its Mahalanobis distance is ranked among those of the
        bootstrap medians. Otherwise that distance is referred to Hotelling's law. In a coordinate
        that does not vary, an offset within `rounding_error` is taken as 0.
        """
        replicates = self.points[0].coords
        df = self.source.dependence.df
        dim, count = replicates.shape
        if min(count, self.source.sample.n_effective) <= 2 * dim:
            raise InferenceError(
                f"An ellipsoid in {dim} dimensions needs more than {2 * dim} samples and as many "
                'resamples. Raise n_resamples, or use method="score".'
            )
        covariance = to_numpy(self.covariance)
        if df < math.inf:
            return score.wald_pvalue(coords, covariance, df, rounding_error)
        distances = mahalanobis(np.vstack([coords, replicates.T]), covariance, rounding_error)[0]
        return min(float(np.sum(distances[1:] >= distances[0])) / (count - 1), 1.0)
