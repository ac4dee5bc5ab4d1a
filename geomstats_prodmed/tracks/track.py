"""Rows in order with a window for each, which rolling medians and the glitch filter share."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from geomstats.geometry.manifold import Manifold

from geomstats_prodmed._arrays import Array, Data, Values, check_number, to_numpy
from geomstats_prodmed.batch.driver import Medians
from geomstats_prodmed.batch.result import BatchResult, names_of, result_of
from geomstats_prodmed.batch.segments import Segments
from geomstats_prodmed.factors.validation import absent_rows
from geomstats_prodmed.inputs import parser
from geomstats_prodmed.inputs.containers import collected, index_of
from geomstats_prodmed.inputs.sample import MemorySample, gaps_in, row_ranges
from geomstats_prodmed.inputs.tables.frames import labels_of
from geomstats_prodmed.solver.fit import warn_of
from geomstats_prodmed.tracks import windows
from geomstats_prodmed.tracks.motion import MovingSegments
from geomstats_prodmed.weighting.rule import Fixed

#: Where a track's rows and windows lie in a sample that omits some rows, such as those of weight 0.
#: Each of the three arrays has an entry for every row of the track. They give the row's position in
#: the sample (-1 if omitted), and the start and exclusive end of its window there.
Bounds = tuple[Array, Array, Array]


class Track:
    """A parsed track: its rows sorted by group, with their times and their windows.

    Arrays with an entry for each row follow `order`, unless their docstring says otherwise.

    Attributes
    ----------
    order : array of int
        The input's rows that have a group, with each group's rows together.
    codes : array of int
        The group of each of those rows.
    starts, stops : arrays of int
        Each window's first row, and the row after its last.
    ticks : array
        The rows' times as numbers, or without times their positions.
    tick : float
        The seconds in a unit of `ticks` if the times are dates or durations, and else 1.
    sample : MemorySample or None
        The rows of positive weight, or None if there are none.
    """

    def __init__(
        self,
        space: Manifold,
        X: Data,
        window: windows.Window,
        weights: Values | None,
        on: Values | None,
        by: Values | None,
        center: bool,
        degree: int,
        nan_policy: str,
        is_timed: bool = False,
    ) -> None:
        """Parse a track. If `is_timed`, its times are read even if `window` counts rows."""
        check_number(degree, "degree", -1, 2, integer=True)
        X = collected(X)
        omit = parser.check_policy(nan_policy)
        self.product = parser.product_of(space, nan_policy)
        self.X = X
        self.degree = degree
        data = parser.split(self.product, X, weights, labels={"by": by}, omit=omit, lazy=False)
        n_rows = len(data.parts[0])
        self.data = data
        self.n_rows = n_rows
        codes = np.zeros(n_rows, dtype=np.intp)
        # If every label in `by` is missing under `nan_policy="omit"`, there are no groups to
        # number. All rows are then dropped, and every window is empty.
        groups = data.origin.labels.get("by")
        if groups and not (omit and groups.gaps.all()):
            codes = groups.numbered(None if omit else np.arange(n_rows)).codes
        self.order = np.argsort(codes, kind="stable")[np.count_nonzero(codes < 0) :]
        self.codes = codes[self.order]
        self.ticks = np.arange(len(self.order))
        given = index_of(X) if on is None else labels_of(X, on, "on")
        self.tick = 1.0
        has_dates = getattr(getattr(given, "dtype", None), "kind", "") in ("m", "M")
        uses_times = (on is not None and (degree or is_timed)) or (is_timed and has_dates)
        if uses_times or not windows.counts_rows(window):
            times = windows.read_times(given, n_rows, window)
            self.tick = windows.seconds_in_tick(times.dtype)
            self.ticks = windows.ticks_of(times, self.codes, self.order)
        if windows.counts_rows(window):
            edges = windows.count_bounds(self.codes, window, center)
        else:
            edges = windows.span_bounds(self.codes, window, center, self.ticks, times.dtype)
        self.starts, self.stops = edges
        self.sample = None
        self.has_gaps = omit or data.weights is not None
        if data.weights is None or data.weights.any():
            self.sample = parser.sample_of(self.product, data, narrow=True).in_memory()

    def bounds(self, sample: MemorySample) -> Bounds:
        """Return the windows' `Bounds` within a sample, which may lack some of the track's rows."""
        places = np.full(self.n_rows, -1)
        places[sample.index] = np.arange(sample.n)
        places = places[self.order]
        before = np.r_[0, np.cumsum(places >= 0)]
        return places, before[self.starts], before[self.stops]

    def runs(
        self, sample: MemorySample, bounds: Bounds, chosen: Array, resistant: bool = False
    ) -> Segments:
        """Return the windows of the `chosen` rows as problems for the batched solver."""
        places, starts, stops = bounds
        rows = self.order[chosen]
        runs = sample, places[places >= 0], starts[chosen], stops[chosen]

        def name(k: int) -> str:
            return f"The window of row {rows[k]}"

        times = self.ticks[places >= 0], self.ticks[chosen]
        found: Segments
        if self.degree:
            found = MovingSegments(*runs, name, *times, resistant)
        else:
            found = Segments(*runs, name)
        found.effort = int((stops - starts).sum()) * self.product.n_factors
        return found

    def solve_alone(
        self,
        j: int,
        alone: MemorySample,
        bounds: Bounds,
        chosen: Array,
        rule: Fixed,
        found: Medians,
        n_jobs: int | None,
        progress: bool,
    ) -> None:
        """Write factor j's own medians in the windows of the `chosen` rows to `found`."""
        rows = self.order[chosen]
        own, notes = self.runs(alone, bounds, chosen).solve(
            rule, spreads=True, n_jobs=n_jobs, progress=progress
        )
        self.product.layout.split(found.points)[j][rows] = own.points
        is_first = np.isnan(found.factor_weights[rows, 0])
        found.converged[rows] = own.converged & (found.converged[rows] | is_first)
        found.spreads[rows, j] = own.spreads[:, 0]
        found.factor_weights[rows] = 1
        warn_of(notes)

    def _neighbours(self, gaps: Array) -> Array:
        """Return for each input row the index of the nearest unflagged row in its group.

        `gaps` flags the rows to avoid, in the input's order. Nearness is by position, not by time.
        """
        places = np.arange(len(self.order))
        has = ~gaps[self.order]
        before = np.maximum.accumulate(np.where(has, places, -1))
        after = np.minimum.accumulate(np.where(has, places, len(places))[::-1])[::-1]
        first, last = windows.group_edges(self.codes)
        is_later = (after < last) & ((before < first) | (after - places < places - before))
        rows = np.arange(self.n_rows)
        rows[self.order] = self.order[np.where(is_later, after, before)]
        return rows

    def measured(self, points: Array) -> Array:
        """Return each input row's distance from its point, shape=[n, K]. A missing row has NaN."""
        distances = np.full((self.n_rows, self.product.n_factors), np.nan)
        for chunk in self.sample.chunks if self.sample else ():
            own = self.product.layout.split(points[chunk.index])
            distances[chunk.index] = self.sample.product.dists(own, chunk.parts).T  # type: ignore[union-attr]
        return distances

    def result(
        self,
        found: Medians,
        distances: Array,
        outliers: Array | None = None,
        n_unjudged: Sequence[int] = (),
    ) -> BatchResult:
        """Return the medians as a result, each with the sign, turn and variant of its own row.

        If `outliers` is given, only those rows are replaced by their medians. A missing row or a
        glitch has no sign or turn to go by, so its median takes those of its nearest good
        neighbour.
        """
        product = self.product
        parts = self.product.layout.split(found.points)
        columns = parser.columns_of(product, self.X)
        for j, (adapter, rows) in enumerate(
            zip(product.adapters, map(to_numpy, self.data.parts), strict=True)
        ):
            rows = rows if adapter.is_complex else rows.real
            gaps = gaps_in(rows) if self.has_gaps else np.zeros(self.n_rows, dtype=bool)
            near = None
            borrowing = gaps if outliers is None else outliers[:, j]
            if borrowing.any():
                near = np.where(borrowing, self._neighbours(gaps | borrowing), np.arange(len(gaps)))
                rows = rows[near]
                gaps = gaps[near]
            for start, stop in row_ranges(product, self.n_rows):
                own = rows[start:stop]
                written = parts[j][start:stop]
                both = ~(gaps[start:stop] | absent_rows(written))
                if both.all():
                    written[:] = adapter.like(written, own)
                elif both.any():
                    written[both] = adapter.like(written[both], own[both])
            if outliers is not None:
                parts[j][~outliers[:, j]] = rows[~outliers[:, j]]
            if columns and near is not None:
                columns[j] = columns[j][:, near]
        names = names_of(
            product,
            self.X,
            styles=self.data.origin.styles,
            index=index_of(self.X),
            rows=columns,
            n_unjudged=n_unjudged,
        )
        found = found._replace(points=product.layout.join(parts))
        return result_of(product, found, names, factor_dists=distances, outliers=outliers)
