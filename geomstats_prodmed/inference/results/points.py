"""What the results for one median and for a path share. A lone median is a path of one point."""

from __future__ import annotations

import functools
import itertools
import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from geomstats_prodmed._arrays import Array, BackendArray, Summary, check_memory
from geomstats_prodmed.exceptions import InferenceError
from geomstats_prodmed.inference.equations.median import MedianEquation
from geomstats_prodmed.inference.linear_median import LinearMedian
from geomstats_prodmed.inference.results.base import (
    ROUNDED,
    Interval,
    Result,
    check_level,
    check_method,
    frozen,
    resamples_text,
)
from geomstats_prodmed.inference.results.effects import Row, condensed
from geomstats_prodmed.inference.summaries import evaluate
from geomstats_prodmed.inference.uncertainty import (
    GIMBAL_LOCK,
    Effect,
    ResampledMedian,
    Uncertainty,
)

if TYPE_CHECKING:
    import pandas as pd


class PointsResult(Result):
    """The result for the medians of an estimator."""

    source: MedianEquation
    _source_type = MedianEquation

    @property
    @abstractmethod
    def points(self) -> Sequence[Uncertainty]:
        """The uncertainty of each median. It serves the package's own plots."""

    @property
    def degrees_of_freedom(self) -> float:
        """Of the variances behind the intervals; infinite where the normal law is used."""
        return self.source.dependence.df

    def _public(self, arrays: Array | Sequence[Array]) -> BackendArray:
        """Turn a list with one array for each median into a public, read-only attribute.

        A path's arrays are stacked along a first axis. A single median's array gets no such axis.
        """
        return frozen(np.asarray(arrays) if self.source.kind == "path" else arrays[0])

    def _factor_errors(self, variances: Sequence[Array]) -> BackendArray:
        """Return each factor's standard error: the root of its coordinates' summed variances.

        `variances` has one array for each median, shape=[dim].
        """
        return self._public(
            np.sqrt(self.source.sample.product.by_factor(np.transpose(variances)).T)
        )

    @functools.cached_property
    def basis(self) -> BackendArray:
        """Tangent vectors, orthonormal without weights, shape=[..., dim, *space.shape]."""
        product = self.source.sample.product
        size = len(self.source.charts) * product.dim * math.prod(product.layout.shape)
        check_memory("The tangent basis", size, "Use factor_standard_errors or interval.")
        axes = np.eye(product.dim)
        return self._public(np.array([chart.to_tangent(axes) for chart in self.source.charts]))

    def _missing_limits(self) -> list[str]:
        """Warn if Euler angles are too near gimbal lock for intervals, and return the note."""
        readout = self.source.readout
        if not readout.kinds:
            return []
        angles = [entry for entry in range(len(readout.names)) if readout.period(entry)]
        try:
            for entry in angles:
                for point in self.points:
                    point.require_defined(readout, entry, 0.95)
        except InferenceError:
            self.warn([GIMBAL_LOCK])
            return [GIMBAL_LOCK]
        return []

    def _function(self, function: Summary | str, level: float) -> Summary:
        """Return a user's `function` as a callable on points.

        A string is the name of a column or entry, and gives the callable that reads it. Raises
        `InferenceError` if it names an Euler angle near gimbal lock at the confidence `level`.
        """
        readout = self.source.readout
        if isinstance(function, str):
            for point in self.points:
                point.require_defined(readout, readout.find(function), level)
        return self.source.summary(function)

    def _interval(self, function: Summary, effects: Sequence[Effect], level: float) -> Interval:
        """Return the public `Interval` from `effects`, a function's limits at each median.

        The limits are clipped to the values that the function can take. An angle's limits are
        shifted by whole periods, to be continuous along a path. Any cautions in `effects` are given
        as warnings.
        """
        self.warn(condensed(effect.caution for effect in effects))
        limited = [
            one.bounded(function, e, level)[1:3]
            for one, e in zip(self.points, effects, strict=True)
        ]
        ends = np.transpose(limited) + self.source.shifts(function)
        if self.source.kind == "path":
            return Interval(*map(frozen, ends))
        return Interval(*ends[:, 0].tolist())

    def _rows(self, entries: Sequence[int], medians: Sequence[int], level: float) -> list[Row]:
        """Return a table row for each pair of an entry of the point and a median.

        `entries` index the point's named entries, such as columns, and `medians` a path's grid.
        Each row computes its estimate and limits only on demand.
        """
        source = self.source
        readout = self.source.readout
        grid = self.source.estimates.grid
        shifts = functools.cache(lambda k: source.shifts(source.summary(readout.names[k])))

        def find(k: int, m: int) -> Effect:
            function = source.summary(readout.names[k])
            effect = self.points[m].entry(readout, k, function, level)
            estimate, low, high = np.add(effect[:3], shifts(k)[m]).tolist()
            return effect._replace(estimate=estimate, low=low, high=high)

        def alone(k: int) -> float:
            return evaluate(source.summary(readout.names[k]), source.marginal_point)

        is_joint = grid is None and readout.product.n_factors > 1 and not source.is_marginal
        rows = []
        for k, m in itertools.product(entries, medians):
            key: tuple[object, ...] = (readout.names[k],)
            title = readout.titles[k]
            if grid is not None:
                key += (grid.alphas[m],)
                title += f" at α = {grid.alphas[m]:g}"
            marginal = functools.partial(alone, k) if is_joint else None
            unit = readout.value_unit(k)
            rows.append(Row(key, title, unit, functools.partial(find, k, m), marginal))
        return rows

    def to_frame(self, confidence_level: float = 0.95) -> pd.DataFrame:
        """Return each column of the median with its interval.

        Parameters
        ----------
        confidence_level : float, default=0.95
            Of each interval alone.

        Returns
        -------
        frame : pandas.DataFrame
            `estimate`, `low` and `high` in the table's own units, indexed by column, or on other
            spaces by entry. A path's is indexed by α too. Euler angles near gimbal lock have NaN
            for limits, with a warning. `attrs["units"]` names each column's unit.
        """
        level = check_level(confidence_level)
        entries = range(len(self.source.readout.names))
        levels = ["column", "alpha"] if self.source.kind == "path" else ["column"]
        return self._frame(self._rows(entries, range(len(self.points)), level), level, levels)

    @property
    def _title(self) -> str:
        """The summary's title: the estimator's class and the sample size."""
        return f"{type(self.source.estimator).__name__}, {self._size()}"

    @property
    def _assumptions(self) -> list[str]:
        """The sentences of a summary that say what is assumed of the rows."""
        return [self.source.dependence.assumption]


class LargeSampleResult(PointsResult):
    """What `infer` returns for medians.

    Parameters
    ----------
    source : MedianEquation
    notes : sequence of str
    covariances : array, shape=[2, n_medians, dim, dim]
        First those that the public attributes show, and then those that intervals use.
    error_notes : sequence of str
        Reasons to distrust the standard errors. The default intervals do not depend on those, so
        these warnings are given only when standard errors are used.
    """

    def __init__(
        self,
        source: MedianEquation,
        notes: Sequence[str],
        covariances: Array,
        error_notes: Sequence[str],
        **more: Any,
    ) -> None:
        super().__init__(source, notes, covariances=covariances, error_notes=error_notes, **more)

    @functools.cached_property
    def points(self) -> list[LinearMedian]:
        support = self._stored.get("support", math.inf)
        return self.source.uncertainties(self._stored["covariances"][1], support)

    def _shown_covariances(self) -> Array:
        """Return the covariances for public attributes, and warn if they are unreliable."""
        self.warn(self._stored["error_notes"])
        return self._stored["covariances"][0]

    @property
    def covariance(self) -> BackendArray:
        """The covariance of each estimate in its `basis`, shape=[..., dim, dim]."""
        return self._public(self._shown_covariances())

    @property
    def factor_standard_errors(self) -> BackendArray:
        """The root of the trace of each factor's block, shape=[..., n_factors]."""
        return self._factor_errors(np.einsum("gii->gi", self._shown_covariances()))

    def _is_wald(self, method: str | None) -> bool:
        """Validate an interval's `method`, and tell whether it selects Wald's interval.

        If so, also warn of any reason to distrust the standard errors.
        """
        allowed = ["wald"] if self.source.sample.is_lazy else ["score", "wald"]
        is_wald = check_method(method, allowed) == "wald"
        if is_wald:
            self.warn(self._stored["error_notes"])
        return is_wald

    def _limits(self, function: Summary | str, level: float, method: str | None) -> Interval:
        """Return a function's confidence interval at each median, by the named method."""
        function = self._function(function, check_level(level))
        wald = self._is_wald(method)
        return self._interval(
            function, [one.interval(function, level, wald) for one in self.points], level
        )

    def _rows(self, entries: Sequence[int], medians: Sequence[int], level: float) -> list[Row]:
        """Return a table row for each pair of an entry of the point and a median.

        `entries` index the point's named entries, such as columns, and `medians` a path's grid. If
        the default intervals are Wald's, first warn of any reason to distrust them.
        """
        # This check of the default method is called only for its warnings. On Dask arrays the
        # default intervals are Wald's, so any reason to distrust the standard errors must be
        # reported.
        self._is_wald(None)
        return super()._rows(entries, medians, level)

    @property
    def _assumptions(self) -> list[str]:
        """The summary's sentences on what is assumed of the rows, and on any heavy ties."""
        return [*super()._assumptions, ROUNDED if self.source.is_tied else ""]


class BootstrapResult(PointsResult):
    """What `bootstrap` returns for medians.

    Parameters
    ----------
    estimates : array, shape=[n_replicates, n_medians, *shape]
    weights : array, shape=[n_replicates, n_medians, K]
    """

    estimates: BackendArray
    factor_weights: BackendArray
    factor_standard_errors: BackendArray
    n_resamples: int
    n_failed: int

    def __init__(
        self,
        source: MedianEquation,
        notes: Sequence[str],
        estimates: Array,
        weights: Array,
        n_failed: int,
        **more: Any,
    ) -> None:
        super().__init__(
            source, notes, estimates=estimates, weights=weights, n_failed=n_failed, **more
        )
        own = slice(None) if source.kind == "path" else 0
        self._set(
            estimates=frozen(estimates[:, own]),
            factor_weights=frozen(weights[:, own]),
            factor_standard_errors=self._factor_errors([point.variances for point in self.points]),
            n_resamples=len(estimates) + n_failed,
            n_failed=n_failed,
        )

    @functools.cached_property
    def points(self) -> list[ResampledMedian]:
        pairs = zip(self.source.charts, self._stored["estimates"].swapaxes(0, 1), strict=True)
        return [ResampledMedian(self.source.dependence, *pair) for pair in pairs]

    @functools.cached_property
    def covariance(self) -> BackendArray:
        """The covariance of the replicates in `basis`, shape=[..., dim, dim]."""
        dim = self.source.sample.product.dim
        remedy = "Use factor_standard_errors or interval."
        check_memory(f"A covariance in {dim} dimensions", 2 * len(self.points) * dim**2, remedy)
        return self._public([point.covariance for point in self.points])

    def interval(self, function: Summary | str, confidence_level: float = 0.95) -> Interval:
        """Return the percentile interval of a scalar function of the median.

        Parameters
        ----------
        function : callable, or the name of a column or entry
            Maps a point, shape=[*space.shape], to a number.
        confidence_level : float, default=0.95

        Returns
        -------
        interval : Interval
            For a path, arrays that hold at each grid value alone.
        """
        level = check_level(confidence_level)
        function = self._function(function, level)
        return self._interval(
            function, [point.interval(function, level) for point in self.points], level
        )

    @property
    def _title(self) -> str:
        """The summary's title, with the numbers of resamples and of failed ones."""
        return super()._title + resamples_text(self.n_resamples, self.n_failed)
