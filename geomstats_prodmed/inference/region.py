"""The confidence region of one median: the points that a test does not reject."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

from geomstats_prodmed._arrays import Array, Data, Summary
from geomstats_prodmed.factors.frames import COINCIDENT, OutsideError
from geomstats_prodmed.geometry.product import NormalChart
from geomstats_prodmed.inference import score
from geomstats_prodmed.inference.mean_tests import TIE
from geomstats_prodmed.inference.printing import Table, check_level
from geomstats_prodmed.inference.result import Interval, Result, check_method
from geomstats_prodmed.inference.summaries import evaluate
from geomstats_prodmed.inputs import parser
from geomstats_prodmed.solver.objective import factor_distances


class Region(Result):
    """What the results for a single median share."""

    @property
    def _region_methods(self) -> Sequence[str]:
        """The score test's name and the ellipsoid's, the default first."""
        raise NotImplementedError

    def _score_pvalue(self, chart: NormalChart) -> float:
        """Test that the score has mean 0 at the chart's point."""
        raise NotImplementedError

    def _ellipsoid_pvalue(self, coords: Array, rounding_error: Array) -> float:
        """Test that the estimate could lie so far from the median, shape=[dim]."""
        raise NotImplementedError

    def _radius(self, j: int, level: float) -> float:
        """Return the radius of factor j, in its own distance."""
        raise NotImplementedError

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
            By the factor's name, or else its number. In degrees on `LatLon`, `Direction` and
            rotations, in the column's unit on `Angle`, and else in the factor's own distance.
        """
        level, readout = check_level(confidence_level), self._source.readout
        terms = enumerate(zip(readout.factor_keys, readout.units, strict=True))
        return {key: float(unit * self._radius(j, level)) for j, (key, unit) in terms}

    def _tables(
        self, weights: Interval | None, level: float, entry_error: Callable[[Summary, int], float]
    ) -> list[Table]:
        """Tabulate a table's columns or the entries of short vectors, and then the factors.

        `entry_error(function, j)` gives the standard error of a function of factor j.
        """
        source, readout, percent = self._source, self._source.readout, f"{100 * level:g}%"
        product = source.sample.product
        home, entries = product.layout.join(source.estimates.points[0]), []
        for k in readout.shown():
            function = readout.function(k, home)
            value, error = evaluate(function, home), entry_error(function, readout.owner(k))
            shown = "none" if self._is_locked(k, level) else readout.cell(k, error, spread=True)
            entries.append([readout.names[k], readout.cell(k, value), shown])
        spreads = source.sample.quantiles(functools.partial(factor_distances, self._charts[0]))
        lengths = [
            [readout.length_cell(j, length) for j, length in enumerate(column)]
            for column in (spreads.mean(axis=0) * readout.units, self.radii(level).values())
        ]
        columns: list[Any] = [product.names, *lengths, source.estimates.factor_weights[0]]
        header = ["", "spread", f"{percent} radius", "weight"]
        if weights is not None:
            columns, header = [*columns, *weights], [*header, f"{percent} low", f"{percent} high"]
        factors = Table(header, list(zip(*columns, strict=True)))
        turns = Table(["", "estimate"], list(readout.in_words(home).items()))
        tables = [Table(["", "estimate", "s.e."], entries), turns, factors]
        return [table for table in tables if table.rows]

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
        home, weights = self._charts[0], self._source.estimates.factor_weights[0]
        product = home.product
        parts = parser.read_point(product, point, "point")
        if check_method(method, self._region_methods) != "score":
            rounding_error = COINCIDENT * home.resolution[product.owners]
            return self._ellipsoid_pvalue(home.log(parts), rounding_error)
        try:
            chart = product.chart(parts)
        except OutsideError:
            return 0.0
        rise = score.rise_pvalue(self._dependence, weights, home, chart)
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
            After `infer`, "wald" is the ellipsoid of `covariance`, and after `bootstrap`,
            "percentile" is the one that holds this share of the replicates. Both are too small
            in small samples, and where the estimate's law is skewed.
        """
        level = check_level(confidence_level)
        return self.pvalue(point, method=method) > (1 - level) * (1 + TIE)
