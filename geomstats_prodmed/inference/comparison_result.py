"""What `compare` returns."""

from __future__ import annotations

import functools
import itertools
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from geomstats.geometry.manifold import Manifold

from geomstats_prodmed._arrays import Array, BackendArray, to_numpy
from geomstats_prodmed._format import State, stamped, unstamped
from geomstats_prodmed.batch.segments import Groups
from geomstats_prodmed.estimators.by_rule import ProductMedian
from geomstats_prodmed.exceptions import InferenceWarning
from geomstats_prodmed.geometry.pickling import arrived, portable
from geomstats_prodmed.geometry.product import Product
from geomstats_prodmed.inference.comparisons.design import Design
from geomstats_prodmed.inference.comparisons.effects import Effect, Effects, notes_of
from geomstats_prodmed.inference.comparisons.multiple import SMALL_PVALUE, adjusted_pvalues
from geomstats_prodmed.inference.comparisons.paired import Subjects
from geomstats_prodmed.inference.comparisons.spreads import Spreads
from geomstats_prodmed.inference.comparisons.tests import GroupTests, all_pairs
from geomstats_prodmed.inference.infer import infer
from geomstats_prodmed.inference.median_inference import MedianInference
from geomstats_prodmed.inference.printing import Printed, Table, check_level, dropped_text, frozen
from geomstats_prodmed.inputs import parser
from geomstats_prodmed.inputs.labels import Categories, Labels
from geomstats_prodmed.inputs.sample import MemorySample
from geomstats_prodmed.inputs.tables.output import Readout, label_index, require_pandas
from geomstats_prodmed.inputs.tables.values import Style

if TYPE_CHECKING:
    import pandas as pd

#: More entries of the groups' medians than this would not fit on a line.
_MOST_ENTRIES = 8
#: Beyond this many groups, their spreads and radii are too many to read, and slow to print.
_MOST_GROUPS = 12
_LIMITS = ["estimate", "low", "high"]


class _Record(NamedTuple):
    """All that a comparison holds. Arrays by row cover the whole input, with -1 for no label."""

    space: Manifold
    ranges: list[Array | None] | None
    styles: dict[str, Style]
    dropped: int
    parts: list[Array]
    weights: Array
    labels: Array
    codes: Array
    units: Array | None
    estimates: Array
    factor_weights: Array
    pvalues: Array
    n_resamples: int
    notes: tuple[str, ...]
    subjects: Array | None = None
    #: Of the signs behind the tests that are made on demand.
    seed: int = 0
    categories: Categories = None


class Comparison(Printed):
    """Whether groups share one median, in which factors they do not, and by how much.

    Distances are in degrees on `LatLon`, `Direction` and rotations, in the column's unit on
    `Angle`, and else in the factor's own distance. Limits are NaN for a group that is too small
    or too tied for an interval, and an `InferenceWarning` then says so.

    Attributes
    ----------
    pvalue : float
        The chance of groups at least this far apart, if they share one median.
    factor_pvalues : array, shape=[n_factors]
        The same for each factor taken alone, adjusted for their number.
    spread_pvalues : array, shape=[n_factors]
        The same for each factor's `spreads` being equal.
    labels : ndarray, shape=[n_groups]
        Sorted, as the arrays below are. Frames, summaries and plots follow the order of an
        ordered categorical instead.
    estimates : array, shape=[n_groups, *space.shape]
        Each group's median under `factor_weights`.
    factor_estimates : list of arrays, shape=[n_groups, *factor.shape]
    factor_weights : array, shape=[n_factors]
        Those of the pooled rows.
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
    _record: _Record

    @classmethod
    def of(
        cls,
        space: Manifold,
        sample: MemorySample,
        labels: Labels,
        units: Array | None,
        estimates: Array,
        factor_weights: Array,
        pvalues: Array,
        n_resamples: int,
        notes: Sequence[str],
        *,
        subjects: Array | None = None,
        seed: int = 0,
    ) -> Comparison:
        """Keep the outcome, and the rows for what is computed on demand."""
        origin, result = sample.origin, cls.__new__(cls)
        rows = sample.product.ranges, origin.styles, int(origin.dropped), *sample.arrays()
        found = estimates, factor_weights, pvalues, n_resamples, tuple(notes)
        result._keep(
            _Record(
                space,
                *rows,
                labels.values,
                labels.codes,
                units,
                *found,
                subjects,
                seed,
                labels.categories,
            )
        )
        return result

    def _keep(self, record: _Record) -> None:
        self._set(_record=record)
        self._set(
            pvalue=float(record.pvalues[0]),
            factor_pvalues=frozen(record.pvalues[1:]),
            labels=record.labels.copy(),
            estimates=frozen(record.estimates),
            factor_estimates=[*map(frozen, self._product.layout.split(record.estimates))],
            factor_weights=frozen(record.factor_weights),
            n_samples=np.bincount(record.codes[record.codes >= 0]),
            n_resamples=record.n_resamples,
            notes=record.notes,
        )

    def __getstate__(self) -> State:
        space = self._record.space
        return stamped(self._record._asdict() | {"space": portable(space, space)})

    def __setstate__(self, state: State) -> None:
        state = unstamped(state, self)
        self._keep(_Record(**state | {"space": arrived(state["space"])}))

    @functools.cached_property
    def _product(self) -> Product:
        return Product.of(self._record.space).within(self._record.ranges)

    @property
    def _labels(self) -> Labels:
        return Labels(self._record.labels, self._record.codes, self._record.categories)

    @functools.cached_property
    def _order(self) -> list[int]:
        """The groups in the order in which they are shown."""
        return self._labels.order.tolist()

    @property
    def _names(self) -> list[str]:
        return [*map(self._design.groups.label, range(len(self.labels)))]

    @functools.cached_property
    def _readout(self) -> Readout:
        return Readout(self._product, self._record.styles)

    @functools.cached_property
    def _design(self) -> Design:
        record = self._record
        sample = parser.restore(self._product, record.parts, record.weights).in_memory()
        groups = Groups(sample, record.codes[sample.index], self._labels.name)
        return Design.of(
            groups, record.estimates, record.factor_weights, record.units, record.subjects
        )

    def _tests(self) -> GroupTests:
        # Not kept, since the signs can take much more memory than the rows.
        return GroupTests(self._design, self.n_resamples, np.random.default_rng(self._record.seed))

    @functools.cached_property
    def _effects(self) -> Effects:
        subjects = None if self._design.subjects is None else Subjects(self._design)
        return Effects(self._design, subjects, self._readout)

    @functools.cached_property
    def _spreads(self) -> list[Spreads]:
        return [Spreads(self._design, j) for j in range(self._product.n_factors)]

    @functools.cached_property
    def spread_pvalues(self) -> BackendArray:
        """For each factor, the chance of such unequal spreads if they are equal."""
        flips = self._tests().flips
        return frozen(adjusted_pvalues(spreads.statistics(flips) for spreads in self._spreads))

    @functools.cached_property
    def _pair_pvalues(self) -> Array:
        return self._record.pvalues[None, 1:] if len(self.labels) == 2 else self._tests().of_pairs()

    def _frame(
        self, effects: Sequence[Effect], rows: list[list[Any]], **index: Sequence[Any]
    ) -> pd.DataFrame:
        """Warn of gaps and cautions, and index the rows. Groups are given by their numbers."""
        for note in notes_of(effects):
            warnings.warn(note, InferenceWarning, stacklevel=3)
        pandas, groups = require_pandas(), label_index(self._labels, "group").to_flat_index()
        levels = [
            groups[list(v)] if name in ("group", "reference") else v for name, v in index.items()
        ]
        return pandas.DataFrame(
            rows, pandas.MultiIndex.from_arrays(levels, names=list(index)), _LIMITS
        )

    def to_frame(self) -> pd.DataFrame:
        """Return the medians as a pandas frame: a row for each group, a column for each entry."""
        return self._readout.to_frame(self._record.estimates, self._labels, "group")

    def _pairs(self, reference: object) -> list[tuple[int, int]]:
        if reference is None:
            return [(self._order[a], self._order[b]) for a, b in all_pairs(len(self.labels))]
        groups = label_index(self._labels, "group")
        if reference not in groups or not isinstance(
            base := groups.get_loc(reference), int | np.integer
        ):
            raise ValueError(
                f"reference must be one of the groups {', '.join(self._names[:_MOST_GROUPS])}"
                f"{', ...' * (len(groups) > _MOST_GROUPS)}, not {reference!r}."
            )
        return [(g, int(base)) for g in self._order if g != base]

    def differences(
        self, confidence_level: float = 0.95, *, reference: object = None
    ) -> pd.DataFrame:
        """Return group minus reference in each column, with an interval.

        These are differences of joint medians, which also follow the other factors. Angles go
        the short way round. A paired difference is the median of the subjects' own
        differences. On rotations those are R₁⁻¹R₂, written less the identity's entries.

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
        level, readout = check_level(confidence_level), self._readout
        pairs, factors = self._pairs(reference), range(self._product.n_factors)
        effects = [
            e
            for pair in pairs
            for j in factors
            for e in self._effects.differences(*pair, readout.entries_of(j), level)
        ]
        keys = [(*pair, k) for pair in pairs for k in range(len(readout.names))]
        groups, references, entries = zip(*keys, strict=True)
        rows = [[readout.span(k, x) for x in e[:3]] for k, e in zip(entries, effects, strict=True)]
        columns = readout.names * len(pairs)
        return self._frame(effects, rows, group=groups, reference=references, column=columns)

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
        level, units = check_level(confidence_level), self._readout.units
        keys = [(*pair, j) for pair in self._pairs(None) for j in range(len(units))]
        effects = [self._effects.distance(*key, level) for key in keys]
        groups, references, factors = zip(*keys, strict=True)
        rows = [[units[j] * x for x in e[:3]] for j, e in zip(factors, effects, strict=True)]
        names = [self._readout.factor_keys[j] for j in factors]
        frame = self._frame(effects, rows, group=groups, reference=references, factor=names)
        tested = dict(
            zip(map(frozenset, all_pairs(len(self.labels))), self._pair_pvalues, strict=True)
        )
        pvalues = [tested[frozenset(key[:2])][key[2]] for key in keys]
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
        level, readout = check_level(confidence_level), self._readout
        keys = list(itertools.product(self._order, range(len(readout.names))))
        effects = [self._effects.centre(g, k, level) for g, k in keys]
        rows = [
            [readout.typed(k, x) for x in e[:3]] for (_, k), e in zip(keys, effects, strict=True)
        ]
        return self._frame(
            effects, rows, group=[g for g, _ in keys], column=readout.names * len(self.labels)
        )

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
        level, units = check_level(confidence_level), self._readout.units
        keys = list(itertools.product(self._order, range(len(units))))
        effects = [self._spreads[j].effect(g, level) for g, j in keys]
        rows = [[units[j] * x for x in e[:3]] for (_, j), e in zip(keys, effects, strict=True)]
        names = self._readout.factor_keys * len(self.labels)
        return self._frame(effects, rows, group=[g for g, _ in keys], factor=names)

    def _infer(self, group: int) -> MedianInference:
        """Return the inference for one group's median, under the common weights."""
        sample, units = self._design.rows(group)
        median, X = (
            ProductMedian(self._record.space, self._record.factor_weights),
            tuple(sample.parts),
        )
        median.fit(X, weights=sample.weights)
        result = infer(median, X, sample.weights, clusters=units, serial=False)
        assert isinstance(result, MedianInference)
        return result

    def _page(self, confidence_level: float) -> tuple[list[str], list[Table]]:
        design, readout, count = self._design, self._readout, len(self.labels)
        size = str(self.n_samples.sum()) + dropped_text(self._record.dropped)
        lines = [f"{count} groups, n = {size}: p = {self.pvalue:.3g}", self._method()]
        if self.pvalue <= SMALL_PVALUE < self._record.pvalues[1:].min():
            lines.append(
                "No factor differs clearly by itself. The first p-value is for the joint median: "
                "it adds up small differences, and also follows how the factors vary together."
            )
        tables, shown = [self._groups_table()], readout.shown()
        if count == 2 and shown:
            factors = dict.fromkeys(map(readout.owner, shown))
            effects = {
                k: effect
                for j in factors
                for k, effect in zip(
                    readout.entries_of(j),
                    self._effects.differences(
                        *self._pairs(None)[0], readout.entries_of(j), confidence_level
                    ),
                    strict=True,
                )
            }
            rows = [
                [readout.names[k], *[readout.cell(k, x, spread=True) for x in effects[k][:3]]]
                for k in shown
            ]
            percent = f"{100 * confidence_level:g}%"
            header = [
                " - ".join(self._names[g] for g in self._order[::-1]),
                "difference",
                f"{percent} low",
                f"{percent} high",
            ]
            tables.insert(0, Table(header, rows))
            lines += [note for note in notes_of(effects.values()) if note not in self.notes]
        else:
            lines.append("For how much the groups differ, see differences() and pairs().")
        columns: list[Any] = [
            design.product.names,
            self._record.pvalues[1:],
            self._record.factor_weights,
        ]
        header = ["", "adjusted p", "weight"]
        if count <= _MOST_GROUPS:
            tables.append(self._spreads_table(confidence_level))
            columns.insert(2, to_numpy(self.spread_pvalues))
            header.insert(2, "equal spreads p")
        return lines, [*tables, Table(header, list(zip(*columns, strict=True)))]

    def _method(self) -> str:
        design = self._design
        flipped = "rows, taken to be independent"
        if design.clusters is not None or design.subjects is not None:
            flipped = (
                f"{design.units.max() + 1} {'subjects' if design.clusters is None else 'clusters'}"
            )
        within = "" if design.subjects is None else "Paired. "
        return f"{within}From {self.n_resamples} random sign changes of {flipped}."

    def _groups_table(self) -> Table:
        readout, shown = self._readout, self._readout.shown()[:_MOST_ENTRIES]
        numbers = readout.numbers(self._record.estimates)
        rows = [
            [name, str(n), *[readout.cell(k, own[k]) for k in shown]]
            for name, n, own in zip(self._names, self.n_samples, numbers, strict=True)
        ]
        words = [*map(readout.in_words, self._record.estimates)]
        header = ["", "n", *[readout.names[k] for k in shown], *words[0]]
        return Table(header, [[*rows[g], *words[g].values()] for g in self._order])

    def _spreads_table(self, level: float) -> Table:
        readout, rows = self._readout, []
        for j, (label, unit) in enumerate(zip(self._product.labels, readout.units, strict=True)):
            for g in self._order:
                lengths = self._spreads[j].estimate(g), self._effects.radius(g, j, level)
                rows.append(
                    [
                        f"{label}, {self._labels.name(g)}",
                        *[readout.length_cell(j, unit * x) for x in lengths],
                    ]
                )
        return Table(["", "spread", f"{100 * level:g}% radius"], rows)
