"""What `infer` and `bootstrap` return for a whole path.

A large-sample band's critical value comes from the Gaussian multiplier bootstrap (see Chernozhukov,
Chetverikov and Kato, 2013).
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from geomstats_prodmed._arrays import BackendArray, Seed, Summary, check_memory
from geomstats_prodmed.estimators.records import Grid
from geomstats_prodmed.inference import summaries
from geomstats_prodmed.inference.displacements import MULTIPLIER_DRAWS, path_influences
from geomstats_prodmed.inference.results.base import UNITS, Interval, Page, check_level, frozen
from geomstats_prodmed.inference.results.effects import MOST_EFFECTS, Effects, Row, short_table
from geomstats_prodmed.inference.results.points import (
    BootstrapResult,
    LargeSampleResult,
    PointsResult,
)
from geomstats_prodmed.inference.uncertainty import Effect

if TYPE_CHECKING:
    import pandas as pd


class _Path(PointsResult):
    """What the results of `infer` and `bootstrap` for a path of medians over α share."""

    @property
    def _grid(self) -> Grid:
        """The path's grid of α values, with the factor whose weight α multiplies."""
        grid = self.source.estimates.grid
        assert grid is not None
        return grid

    @property
    def _meaning_of_alpha(self) -> str:
        """The sentences of a summary that say how α sets the factor weights."""
        titles = self.source.estimates.product.titles
        factor = self._grid.factor
        others = f"that of {titles[1 - factor]}" if len(titles) == 2 else "those of the others"
        return (
            f"α multiplies the weight of {titles[factor]}, and 2 − α {others}. At α = 1 the "
            f"weights are {self._grid.origin}."
        )

    def _medians(self, level: float) -> Effects:
        """Return the estimates and limits for a summary's table of medians.

        They are taken at the least α, the greatest α, and the α nearest to 1.
        """
        shown = {*self._grid.ends, self.source.estimates.reference}
        medians = sorted(shown, key=self._grid.alphas.__getitem__)
        return Effects(self._rows(self.source.readout.shown(), medians, level), level, MOST_EFFECTS)


class PathInference(LargeSampleResult, _Path):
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

    @property
    def reference(self) -> int:
        """The index of the grid value nearest to 1."""
        return self.source.estimates.reference

    @functools.cached_property
    def influence(self) -> BackendArray:
        """Each row's influence on each estimate, shape=[n_alphas, n, dim]."""
        sample = self.source.sample
        size = len(self.points)
        dim = self.source.sample.product.dim
        if not sample.is_lazy:
            check_memory("The influence values", size * sample.n_rows * dim, "Use a coarser grid.")
        rows = functools.partial(path_influences, self.source.linears, [np.eye(dim)] * size)
        return frozen(sample.map(rows, size * dim).reshape(-1, size, dim).transpose(1, 0, 2))

    @functools.cached_property
    def kernel(self) -> BackendArray:
        """The covariance across the grid, shape=[n_alphas, n_alphas, dim, dim]."""
        source = self.source
        size = len(self.points)
        dim = self.source.sample.product.dim
        check_memory("The covariance kernel", 4 * (size * dim) ** 2, "Use a coarser grid, or band.")
        home = source.charts[self.reference]
        dependence = source.dependence
        maps = [chart.transport(np.eye(dim), home).T for chart in source.charts]
        shown = dependence.reported(lambda rows: dependence.moments(rows)[1], dependence.covariance)
        moment = shown(functools.partial(path_influences, source.linears, maps))
        return frozen(moment.reshape(size, dim, size, dim).transpose(0, 2, 1, 3))

    def test(self, rng: Seed = None) -> float:
        """Test that the true median is the same at every α of the grid.

        The statistic is the largest of the factors' standardised displacements from α = 1. A small
        p-value says that the weighting matters, and `displacements` says by how much.

        Parameters
        ----------
        rng : int or numpy.random.Generator, optional
            For the draws from the statistic's null law. By default they are the same at each call.

        Returns
        -------
        pvalue : float
        """
        return float(self.source.displacements.pvalue(rng))

    def displacements(self, confidence_level: float = 0.95) -> pd.DataFrame:
        """Return each factor's distance from the median at α = 1, with its limits.

        Parameters
        ----------
        confidence_level : float, default=0.95
            Of all limits at once. Some lower limit is positive exactly if `test` rejects.

        Returns
        -------
        frame : pandas.DataFrame
            `estimate`, `low` and `high`, indexed by factor and α. They are in reading units, as
            in `MedianInference.radii`, and `attrs["units"]` names those.
        """
        level = check_level(confidence_level)
        rows = self._displacement_rows(range(len(self.points)), level)
        return self._frame(rows, level, ["factor", "alpha"])

    def _displacement_rows(self, medians: Sequence[int], level: float) -> list[Row]:
        """Return table rows for each factor's distance from the median at α = 1.

        `medians` are the grid indices to include, and `level` is the confidence level.
        """
        readout = self.source.readout
        alphas = self._grid.alphas
        found = self.source.displacements

        def find(m: int, j: int) -> Effect:
            return Effect(float(found.lengths[m, j]), *found.limits(m, j, level))

        return [
            Row(
                (key, alphas[m]),
                f"{readout.product.titles[j]} at α = {alphas[m]:g}",
                readout.distance_units[j],
                functools.partial(find, m, j),
            )
            for j, key in enumerate(readout.factor_keys)
            for m in medians
        ]

    def _page(self, level: float) -> Page:
        """Return the summary: whether the weighting matters, displacements, and medians."""
        ends = [m for m in self._grid.ends if self._grid.alphas[m] != 1]
        moves = Effects(self._displacement_rows(ends, level), level, MOST_EFFECTS)
        medians = self._medians(level)
        pvalue = self.test()
        finding = "the weighting matters"
        if pvalue > 1 - level:
            finding = "no evidence that the weighting matters"
        title = f"{self._title}: {finding}, p = {pvalue:.2g}"
        tables = [moves.table("displacement", "displacements()"), medians.table("median")]
        sentences = [
            *self._assumptions,
            self._meaning_of_alpha,
            "A displacement is the distance from the median there. The displacements' limits hold "
            "all at once, and the medians' at each α alone: see band().",
            UNITS,
        ]
        return Page(title, tables, sentences, medians.remarks)

    def interval(
        self, function: Summary | str, confidence_level: float = 0.95, method: str | None = None
    ) -> Interval:
        """Return intervals that hold at each grid value alone. Arguments as in `band`."""
        return self._limits(function, confidence_level, method)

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
        wald = self._is_wald(method)
        function = self._function(function, level)
        slopes = [point.slopes(function) for point in self.points]
        maps = [own[None] for own in slopes]
        rows = functools.partial(path_influences, self.source.linears, maps)
        covariance = self.source.dependence.covariance(rows)
        errors = np.sqrt(np.diag(covariance))
        units = np.where(errors > 0, errors, 1)
        # The multiplier bootstrap sums the rows' influence values times standard normal numbers.
        # Those sums are exactly normal, with the matrix `covariance`, so they are drawn from that
        # law without reading the rows again.
        spectrum, axes = np.linalg.eigh(covariance / units / units[:, None])
        root = (axes * np.sqrt(np.maximum(spectrum, 0))) @ axes.T
        rng = np.random.default_rng(rng)
        df = self.source.dependence.df
        draws = rng.normal(size=(MULTIPLIER_DRAWS, len(errors))) @ root
        if df < math.inf:
            draws /= np.sqrt(rng.chisquare(df, size=(MULTIPLIER_DRAWS, 1)) / df)
        critical = float(np.quantile(np.abs(draws).max(axis=1), level))
        pairs = zip(self.points, slopes, strict=True)
        effects = [point.band(function, own, critical, wald) for point, own in pairs]
        return self._interval(function, effects, level)


class PathBootstrap(BootstrapResult, _Path):
    """What `bootstrap` returns for a `MedianPath`.

    Attributes
    ----------
    estimates : array, shape=[n_resamples - n_failed, n_alphas, *space.shape]
    factor_weights : array, shape=[n_resamples - n_failed, n_alphas, n_factors]
    n_resamples, n_failed : int
    covariance, basis, factor_standard_errors, notes
        As in `PathInference`.
    """

    def _page(self, level: float) -> Page:
        """Return the summary: medians with limits, and how far the path's ends lie from α = 1."""
        readout = self.source.readout
        grid = self._grid
        medians = self._medians(level)
        header = ["distance from α = 1", *[f"α = {grid.alphas[m]:g}" for m in self._grid.ends]]
        moves = [
            [title, *map(readout.distance_units[j].text, grid.displacement[self._grid.ends, j])]
            for j, title in enumerate(readout.product.titles)
        ]
        tables = [medians.table("median"), short_table(header, moves, "displacement_")]
        sentences = [
            *self._assumptions,
            self._meaning_of_alpha,
            "Limits hold at each α alone. For limits that hold along the whole path, see band().",
            UNITS,
        ]
        return Page(self._title, tables, sentences, medians.remarks)

    def band(
        self, function: Summary | str, confidence_level: float = 0.95, rng: Seed = None
    ) -> Interval:
        """Return a band that holds this share of the replicated paths whole.

        Parameters
        ----------
        function : callable, or the name of a column or entry
            Maps a point, shape=[*space.shape], to a number.
        confidence_level : float, default=0.95
        rng : None
            Unused: the replicates are already drawn.

        Returns
        -------
        band : Interval of arrays, shape=[n_alphas]
        """
        level = check_level(confidence_level)
        function = self._function(function, level)
        found = [summaries.around(function, point.chart, point.replicates) for point in self.points]
        deviations = np.array([replicates - value for value, replicates in found]).T
        errors = np.sqrt(np.mean(deviations**2, axis=0))
        largest = (np.abs(deviations) / np.where(errors > 0, errors, 1)).max(axis=1)
        critical = np.quantile(largest, level, method="weibull")
        critical *= self.source.dependence.widening(level)
        pairs = zip(found, critical * errors, strict=True)
        effects = [Effect(value, value - margin, value + margin) for (value, _), margin in pairs]
        return self._interval(function, effects, level)
