"""What `compare` returns."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from geomstats_prodmed._arrays import Array, BackendArray, to_numpy
from geomstats_prodmed.comparisons.design import Design, Pair, all_pairs
from geomstats_prodmed.comparisons.spreads import Spreads
from geomstats_prodmed.comparisons.unpaired import Unpaired
from geomstats_prodmed.inference.assumptions import LEAST_CLUSTERS
from geomstats_prodmed.inference.results.base import UNITS, Page, Result, check_level, frozen
from geomstats_prodmed.inference.results.effects import (
    MOST_EFFECTS,
    MOST_ROWS,
    Effects,
    Row,
    Table,
    condensed,
    short_table,
)
from geomstats_prodmed.inference.tests import SMALL_PVALUE, adjusted_pvalues
from geomstats_prodmed.inference.uncertainty import Effect, NoIntervalError

if TYPE_CHECKING:
    import pandas as pd

#: With more groups than this, a summary leaves out the test that the groups are equally dispersed,
#: which would be slow.
_MOST_GROUPS = 12

_FEW_BLOCKS = (
    "The series are only a few times as long as their memory, so the test of spreads has up to 10% "
    "false alarms. Use longer series."
)


class Comparison(Result):
    """Whether groups share one median, in which factors they do not, and by how much.

    Frames are in reading units, which their `attrs["units"]` name. Limits are NaN for a group that
    is too small or too tied for an interval, as are all its numbers in a factor that it lacks. An
    `InferenceWarning` then says so. A group's own limit is infinite if the score test can reject
    nothing on its side.

    Attributes
    ----------
    pvalue : float
        The chance of groups at least this far apart, if they share one median.
    factor_pvalues : array, shape=[n_factors]
        The same for each factor taken alone, adjusted for their number. NaN, here and below, for a
        factor that only one group has.
    spread_pvalues : array, shape=[n_factors]
        The same for the groups being equally spread in each factor, by their capped mean distances.
    labels : ndarray, shape=[n_groups]
        Sorted, as the arrays below are. Frames, summaries and plots follow the order of an
        ordered categorical instead.
    estimates : array, shape=[n_groups, *space.shape]
        Each group's median under `factor_weights`.
    factor_estimates : list of arrays, shape=[n_groups, *factor.shape]
    factor_weights : array, shape=[n_factors]
        Those of the pooled rows, or with covariates those of the residuals.
    n_samples : ndarray of int, shape=[n_groups]
    n_resamples : int
    notes : tuple of str
    """

    pvalue: float
    factor_pvalues: BackendArray
    labels: Array
    estimates: BackendArray
    factor_estimates: list[BackendArray]
    factor_weights: BackendArray
    n_samples: Array
    n_resamples: int
    source: Design
    _source_type = Design

    def __init__(self, source: Design, notes: Sequence[str], pvalues: Array) -> None:
        pvalues = np.r_[pvalues[0], np.where(source.is_tested, pvalues[1:], np.nan)]
        super().__init__(source, notes, pvalues=pvalues)
        self._set(
            pvalue=float(pvalues[0]),
            factor_pvalues=frozen(pvalues[1:]),
            labels=source.labels.values.copy(),
            estimates=frozen(source.estimates),
            factor_estimates=[*map(frozen, source.product.layout.split(source.estimates))],
            factor_weights=frozen(source.factor_weights),
            n_samples=source.groups.sizes.copy(),
            n_resamples=source.n_resamples,
        )

    def _missing_limits(self) -> list[str]:
        """Return a caution for the groups that are too small for an interval."""
        remarks = []
        for g in self.source.labels.order:
            try:
                self.source.dependence(g)
            except NoIntervalError as error:
                remarks.append(error.remark)
        return condensed(remarks)

    @functools.cached_property
    def _spreads(self) -> list[Spreads]:
        """For each factor, the rows' distances to their groups' medians, to compare spreads."""
        return [Spreads(self.source, j) for j in range(self.source.product.n_factors)]

    @functools.cached_property
    def spread_pvalues(self) -> BackendArray:
        """For each factor, the chance of such unequal spreads if they are equal."""
        flips = self.source.flips(self.source.units)
        found = adjusted_pvalues(spreads.statistics(flips) for spreads in self._spreads)
        few = self.source.serial and self.source.count_units().min() <= LEAST_CLUSTERS
        if few and found.min() <= SMALL_PVALUE:
            self.warn([_FEW_BLOCKS])
        return frozen(np.where(self.source.is_tested, found, np.nan))

    @functools.cached_property
    def _pair_pvalues(self) -> Array:
        """The adjusted p-value of each pair of groups in each factor, shape=[n_pairs, K]."""
        if len(self.labels) == 2:
            return self._stored["pvalues"][None, 1:]
        return self.source.test_pairs()

    def to_frame(self) -> pd.DataFrame:
        """Return the medians as a pandas frame: a row for each group, a column for each entry."""
        return self.source.readout.to_frame(self.source.estimates, self.source.labels, "group")

    def _finder(
        self, groups: Sequence[int], j: int, find: Callable[..., Effect], *arguments: object
    ) -> Callable[[], Effect]:
        """Return a function without arguments that computes `find(*arguments)` on demand.

        If one of `groups` has no row with factor j, that function gives NaN and the reason instead.
        """
        return functools.partial(
            self.source.or_absent, groups, j, functools.partial(find, *arguments)
        )

    def _title_of(self, pair: Pair) -> str:
        """Return the label "group - reference" for a pair of groups."""
        return " - ".join(map(self.source.labels.name, pair))

    def difference_rows(
        self, pairs: Sequence[Pair], entries: Sequence[int], level: float
    ) -> list[Row]:
        """Return the effects of `differences`, for some pairs and entries."""
        design = self.source
        readout = self.source.readout

        def alone(pair: Pair, k: int) -> Callable[[], float] | None:
            # Beside a difference of two groups' medians that were fitted in all factors jointly,
            # the table shows the difference of their medians in that column's factor alone. Paired
            # comparisons need no such value, since they already treat each factor alone.
            if not (isinstance(design, Unpaired) and design.is_joint):
                return None
            if design.lacking[list(pair), readout.owner(k)].any():
                return None
            return functools.partial(design.difference_alone, pair, k)

        return [
            Row(
                (*pair, readout.names[k]),
                f"{readout.titles[k]}, {self._title_of(pair)}",
                readout.change_unit(k),
                self._finder(pair, readout.owner(k), design.difference, pair, k, level),
                alone(pair, k),
            )
            for pair in pairs
            for k in entries
        ]

    def _distance_rows(
        self, pairs: Sequence[Pair], factors: Sequence[int], level: float
    ) -> list[Row]:
        """Return a table line for the distance between each pair of groups in each factor.

        A line's numbers are computed only on demand.
        """
        design = self.source
        readout = self.source.readout
        return [
            Row(
                (*pair, readout.factor_keys[j]),
                f"{design.product.titles[j]}, {self._title_of(pair)}",
                readout.distance_units[j],
                self._finder(pair, j, design.distance, pair, j, level),
            )
            for pair in pairs
            for j in factors
        ]

    def differences(
        self, confidence_level: float = 0.95, *, reference: object = None
    ) -> pd.DataFrame:
        """Return group minus reference in each column, with an interval.

        These are differences of joint medians, which also follow the other factors. Angles go
        the short way round. A paired difference is the median of the subjects' own
        differences. On quaternions and rotation matrices those are R₁⁻¹R₂, written less the
        identity's entries.

        Parameters
        ----------
        confidence_level : float, default=0.95
            Of each interval alone.
        reference : label, optional
            Default: every pair, with the later label as `group`.

        Returns
        -------
        frame : pandas.DataFrame
            `estimate`, `low` and `high`, indexed by `group`, `reference` and `column`.
        """
        level = check_level(confidence_level)
        entries = range(len(self.source.readout.names))
        rows = self.difference_rows(self.source.pairs(reference), entries, level)
        return self._frame(rows, level, ["group", "reference", "column"], self.source.labels)

    def pairs(self, confidence_level: float = 0.95) -> pd.DataFrame:
        """Return how far apart each two groups are in each factor, and whether they differ there.

        Parameters
        ----------
        confidence_level : float, default=0.95
            Of each interval alone.

        Returns
        -------
        frame : pandas.DataFrame
            `distance`, `low`, `high` and `pvalue`, indexed by `group`, `reference` and `factor`.
            Distances are between the joint medians, or paired, the length of the median of the
            subjects' differences. The p-values test the factor alone, adjusted over all rows.
        """
        design = self.source
        level = check_level(confidence_level)
        rows = self._distance_rows(design.pairs(), range(design.product.n_factors), level)
        frame = self._frame(rows, level, ["group", "reference", "factor"], design.labels)
        tested = dict(zip(map(frozenset, all_pairs(design.count)), self._pair_pvalues, strict=True))
        pvalues = np.concatenate([tested[frozenset(pair)] for pair in design.pairs()])
        is_lacking = [design.lacking[list(pair)].any(axis=0) for pair in design.pairs()]
        pvalues[np.ravel(is_lacking)] = np.nan
        return frame.rename(columns={"estimate": "distance"}).assign(pvalue=pvalues)

    def intervals(self, confidence_level: float = 0.95) -> pd.DataFrame:
        """Return each group's median under the common weights, with an interval for each column.

        Parameters
        ----------
        confidence_level : float, default=0.95
            Of each interval alone.

        Returns
        -------
        frame : pandas.DataFrame
            `estimate`, `low` and `high`, indexed by `group` and `column`.
        """
        design = self.source
        readout = self.source.readout
        level = check_level(confidence_level)
        rows = [
            Row(
                (g, name),
                name,
                readout.value_unit(k),
                self._finder([g], readout.owner(k), design.entry, g, k, level),
            )
            for g in design.labels.order
            for k, name in enumerate(readout.names)
        ]
        return self._frame(rows, level, ["group", "column"], design.labels)

    def spreads(self, confidence_level: float = 0.95) -> pd.DataFrame:
        """Return the median distance to each group's own median in each factor, with an interval.

        Parameters
        ----------
        confidence_level : float, default=0.95
            Of each interval alone.

        Returns
        -------
        frame : pandas.DataFrame
            `estimate`, `low` and `high`, indexed by `group` and `factor`.
        """
        design = self.source
        readout = self.source.readout
        level = check_level(confidence_level)
        terms = [*zip(readout.factor_keys, readout.distance_units, self._spreads, strict=True)]
        rows = [
            Row((g, key), str(key), unit, self._finder([g], j, spreads.effect, g, level))
            for g in design.labels.order
            for j, (key, unit, spreads) in enumerate(terms)
        ]
        return self._frame(rows, level, ["group", "factor"], design.labels)

    def _page(self, level: float) -> Page:
        """Return the title, tables and notes of the summary, at this confidence level."""
        design = self.source
        readout = self.source.readout
        pvalues = self._stored["pvalues"]
        pairs = design.pairs()[: design.count - 1]
        shown = readout.shown()
        hidden = sorted({*range(design.product.n_factors)} - {*map(readout.owner, shown)})
        differences = Effects(self.difference_rows(pairs, shown, level), level, MOST_EFFECTS)
        distances = Effects(self._distance_rows(pairs, hidden, level), level, MOST_ROWS // 2)
        columns = {"adjusted p, same median": pvalues[1:]}
        if design.count <= _MOST_GROUPS:
            columns["same spread"] = to_numpy(self.spread_pvalues)
        tested = [
            [title, *[f"{own[j]:.2g}" for own in columns.values()]]
            for j, title in enumerate(design.product.titles)
        ]
        tables = [
            differences.table("difference", "differences()"),
            distances.table("distance", "pairs()"),
            self._groups_table(),
            short_table(["", *columns], tested, "factor_pvalues"),
        ]
        joint = (
            "No factor differs clearly by itself. The first p-value is for the joint median: it "
            "adds up small differences, and also follows how the factors vary together."
        )
        is_only_joint = self.pvalue <= SMALL_PVALUE < np.nanmin(pvalues[1:], initial=1)
        sentences = [
            design.assumption,
            differences.legend,
            joint if is_only_joint else "",
            "For the other pairs, see differences() and pairs()." if design.count > 2 else "",
            UNITS,
        ]
        # Random signs give no p-value below 1 / (n_resamples + 1), however clear the evidence is.
        relation = "≤" if self.pvalue == 1 / (design.n_resamples + 1) else "="
        title = f"{design.count} groups, {self._size()}: p {relation} {self.pvalue:.3g}"
        return Page(title, tables, sentences, differences.remarks + distances.remarks)

    def _groups_table(self) -> Table:
        """Return the summary's table of each group's size and median.

        Factors whose entries are hard to read, such as matrices, are described in words.
        """
        design = self.source
        readout = self.source.readout
        shown = readout.shown()[:MOST_EFFECTS]
        rows = []
        for g in design.labels.order[:MOST_ROWS]:
            numbers = readout.numbers(design.estimates[[g]])[0]
            words = readout.in_words(design.estimates[g])
            values = [readout.value_unit(k).text(numbers[k]) for k in shown]
            rows.append([design.labels.name(g), str(self.n_samples[g]), *values, *words])
        header = ["median", "n", *[readout.titles[k] for k in shown], *design.product.titles]
        return Table(header, rows, design.count - len(rows))
