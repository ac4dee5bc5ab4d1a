"""Large-sample inference for a whole path.

A band's critical value comes from the Gaussian multiplier bootstrap (see Chernozhukov, Chetverikov
and Kato, 2013).
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np

from geomstats_prodmed._arrays import Array, BackendArray, Seed, Summary, check_memory, to_numpy
from geomstats_prodmed.inference import summaries, tilting
from geomstats_prodmed.inference.dependence import Dependence
from geomstats_prodmed.inference.linearization import Linearization, linearize
from geomstats_prodmed.inference.printing import Table, check_level, frozen
from geomstats_prodmed.inference.result import (
    Interval,
    Result,
    check_method,
    factor_errors,
    path_table,
)
from geomstats_prodmed.inference.source import Source
from geomstats_prodmed.inputs.sample import Chunk
from geomstats_prodmed.inputs.tables.output import possible

#: These place a 95% critical value to 1%.
_MULTIPLIER_DRAWS = 9999


def _influences(linears: list[Linearization], maps: list[Array], chunk: Chunk) -> Array:
    """Stack each grid value's influence, after a linear map of it."""
    stacked, on_weights = [], None
    for linear, matrix in zip(linears, maps, strict=True):
        rows, direct = linear.direct(chunk)
        # The influence on the weights is the same all along the path.
        on_weights = linear.on_weights(chunk, rows, direct) if on_weights is None else on_weights
        stacked.append(matrix @ (direct + linear.response @ on_weights))
    return np.vstack(stacked)


class PathInference(Result):
    """What `infer` returns for a `MedianPath`.

    Attributes
    ----------
    covariance : array, shape=[n_alphas, dim, dim]
        Of each estimate, in its own `basis`.
    basis : array, shape=[n_alphas, dim, *space.shape]
    influence : array, shape=[n_alphas, n, dim]
    factor_standard_errors : array, shape=[n_alphas, n_factors]
    kernel : array, shape=[n_alphas, n_alphas, dim, dim]
        The covariance between the estimates at any two grid values, carried by
        parallel transport into `basis[reference]`.
    reference : int
        The index of the grid value nearest to 1.
    degrees_of_freedom : float
    notes : tuple of str
    """

    covariance: BackendArray
    factor_standard_errors: BackendArray
    reference: int
    _covariances: Array

    def __init__(
        self,
        source: Source,
        dependence: Dependence,
        notes: Sequence[str],
        covariances: Array,
        linears: list[Linearization] | None = None,
    ) -> None:
        super().__init__(source, dependence, notes, covariances=covariances)
        variances = np.einsum("gii->gi", covariances)
        self._set(
            _covariances=covariances,
            covariance=frozen(covariances),
            factor_standard_errors=frozen(factor_errors(source.sample.product, variances)),
            reference=source.estimates.reference,
        )
        if linears is not None:
            self._set(_linears=linears)

    @functools.cached_property
    def _linears(self) -> list[Linearization]:
        return linearize(self._source)

    @functools.cached_property
    def influence(self) -> BackendArray:
        """Each row's influence on each estimate, shape=[n_alphas, n, dim]."""
        sample, (size, dim, _) = self._source.sample, self._covariances.shape
        if not sample.is_lazy:
            check_memory("The influence values", size * sample.n_rows * dim, "Use a coarser grid.")
        rows = functools.partial(_influences, self._linears, [np.eye(dim)] * size)
        return frozen(sample.map(rows, size * dim).reshape(-1, size, dim).transpose(1, 0, 2))

    @functools.cached_property
    def kernel(self) -> BackendArray:
        """The covariance across the grid, shape=[n_alphas, n_alphas, dim, dim]."""
        size, dim, _ = self._covariances.shape
        check_memory("The covariance kernel", 4 * (size * dim) ** 2, "Use a coarser grid, or band.")
        home = self._linears[self.reference].chart
        maps = [linear.chart.transport(np.eye(dim), home).T for linear in self._linears]
        moment = self._dependence.reported_covariance(
            functools.partial(_influences, self._linears, maps)
        )
        return frozen(moment.reshape(size, dim, size, dim).transpose(0, 2, 1, 3))

    def _summarise(self, function: Summary) -> tuple[Array, Array]:
        """Return the function along the path, and its covariance across the grid."""
        sample = self._source.sample
        values = [
            summaries.evaluate(function, sample.product.layout.join(p))
            for p in self._source.estimates.points
        ]
        pairs = zip(self._linears, self._covariances, strict=True)
        maps = [summaries.gradient(function, linear.chart, own)[None] for linear, own in pairs]
        rows = functools.partial(_influences, self._linears, maps)
        return np.array(values), self._dependence.covariance(rows)

    def _ends(
        self, function: Summary, values: Array, errors: Array, critical: float, method: str
    ) -> Interval:
        ends = [values - critical * errors, values + critical * errors]
        if method == "score":
            pairs = zip(self._linears, self._covariances, strict=True)
            ends = list(
                np.transpose(
                    [
                        tilting.score_range(
                            self._source.conventions, self._dependence, *pair, function, critical
                        )
                        for pair in pairs
                    ]
                )
            )
        shifts = self._source.shifts(function)
        return Interval(*[frozen(possible(function, end + shifts)) for end in ends])

    def interval(
        self, function: Summary | str, confidence_level: float = 0.95, method: str | None = None
    ) -> Interval:
        """Return intervals that hold at each grid value alone. Arguments as in `band`."""
        critical = self._critical(confidence_level)
        method = check_method(method, tilting.methods(self._source))
        function = self._summary(function, confidence_level)
        values, covariance = self._summarise(function)
        return self._ends(function, values, np.sqrt(np.diag(covariance)), critical, method)

    def band(
        self,
        function: Summary | str,
        confidence_level: float = 0.95,
        rng: Seed = None,
        method: str | None = None,
    ) -> Interval:
        """Return a band that holds at all grid values at once.

        Its critical value comes from the multiplier bootstrap.

        Parameters
        ----------
        function : callable, or the name of a column or entry
            Maps a point, shape=[*space.shape], smoothly to a number.
        confidence_level : float, default=0.95
        rng : int or numpy.random.Generator, optional
        method : {"score", "wald"}, optional
            "score", the default, inverts the score test at that critical value,
            with a few refits per grid value. "wald" multiplies the standard
            errors by it, and is the only one on Dask arrays.

        Returns
        -------
        band : Interval of arrays, shape=[n_alphas]
        """
        level = check_level(confidence_level)
        method = check_method(method, tilting.methods(self._source))
        function = self._summary(function, confidence_level)
        values, covariance = self._summarise(function)
        errors = np.sqrt(np.diag(covariance))
        units = np.where(errors > 0, errors, 1)
        # Sums of influence values with normal multipliers have exactly this law,
        # so they are drawn without another pass over the data.
        spectrum, axes = np.linalg.eigh(covariance / units / units[:, None])
        root = (axes * np.sqrt(np.maximum(spectrum, 0))) @ axes.T
        rng, df = np.random.default_rng(rng), self._dependence.df
        draws = rng.normal(size=(_MULTIPLIER_DRAWS, len(values))) @ root
        if df < math.inf:
            draws /= np.sqrt(rng.chisquare(df, size=(_MULTIPLIER_DRAWS, 1)) / df)
        critical = float(np.quantile(np.abs(draws).max(axis=1), level))
        return self._ends(function, values, errors, critical, method)

    def _contents(self, confidence_level: float) -> tuple[str, list[Table]]:
        line = (
            "Each factor's distance from the median at alpha = 1, and its sandwich standard error."
        )
        return line, [path_table(self._source, to_numpy(self.factor_standard_errors))]
