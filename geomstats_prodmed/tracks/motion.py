"""Medians of windows that follow steady motion along a geodesic.

In the tangent space at a point of the track, a geodesic is a line. Its velocity is the median of
those between rows half a window apart, as in Theil's (1950) incomplete method. Every row is carried
along that line to the window's own time, and the median of the carried rows is the result.

That velocity bears a run of glitches of a quarter of the window. A *resistant* window takes instead
the line through one such pair of rows that has the least median residual, as in least median of
squares regression. It bears nearly half, and is noisier.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from geomstats_prodmed._arrays import EPS, TINY, Array
from geomstats_prodmed.batch import driver
from geomstats_prodmed.batch.segments import Segments
from geomstats_prodmed.factors.base import Adapter
from geomstats_prodmed.factors.frames import OutsideError
from geomstats_prodmed.factors.validation import absent_rows
from geomstats_prodmed.geometry.weights import normalize_weights
from geomstats_prodmed.inputs.sample import MemorySample, take
from geomstats_prodmed.inputs.threads import in_parallel, progress_bar
from geomstats_prodmed.solver.batched.compiling import worth_compiling
from geomstats_prodmed.solver.batched.problems import Proposal
from geomstats_prodmed.solver.fit import Note
from geomstats_prodmed.tracks.vector_medians import VectorMedians
from geomstats_prodmed.weighting.rule import Fixed

#: Logs at a point off the track bend it. So they are taken again at the result, up to this many
#: times in all.
_MOST_PASSES = 3
#: They are not taken again if the result moved by less than this share of the injectivity radius.
_SETTLED = 1 / 32
#: Rows beyond this share of the way to the cut locus may have gone past it.
_NEAR_CUT = 0.75
#: Such rows are unrolled if that makes the window this many times tighter.
_TIGHTER = 4
#: With fewer rows than this, half a window apart leaves too few pairs, and neighbours are taken.
_FEW_ROWS = 5
#: A resistant window tries the lines through at most so many pairs of rows, evenly spaced.
_MOST_LINES = 8
#: A carried row has the rounding of a few logs, times its lag over the time between those.
_ROUNDINGS = 32


class _Window(NamedTuple):
    """B windows of n rows.

    Attributes
    ----------
    weights : array, shape=[B, n]
        0 for a row that is absent, or that only fills up a short window.
    lags : array, shape=[B, n]
        Each row's time, less the window's own.
    tol : float
    compiled : bool
    resolutions : array, shape=[B]
        The error that a curved factor's maps add to a log, whatever its length.
    resistant : bool
    """

    weights: Array
    lags: Array
    tol: float
    compiled: bool
    resolutions: Array
    resistant: bool = False

    def of(self, chosen: Array) -> "_Window":
        return self._replace(
            weights=self.weights[chosen],
            lags=self.lags[chosen],
            resolutions=self.resolutions[chosen],
        )

    def medians(self, vectors: Array, rounding_errors: Array, spreads: bool = True) -> Proposal:
        """Return the medians of one factor's vectors, shape=[B, n, width]."""
        solver = VectorMedians(np.ones(1), None, self.tol, self.compiled)
        return solver.solve([vectors], self.weights, rounding_errors[None], spreads)

    def rounding_errors(self, vectors: Array) -> Array:
        """Return the error of arithmetic on one factor's logs, shape=[B]."""
        # On a steady track, the second smallest of four spaced rows is at least a fifth of the
        # largest. Two wild rows do not inflate it.
        last = np.count_nonzero(self.lags < self.lags[:, -1:], axis=1)
        if last.min() == last.max():
            spaced = vectors.T[:, np.arange(4) * last[0] // 3]
        else:
            spaced = vectors.T[:, np.arange(4)[:, None] * last // 3, np.arange(len(vectors))]
        sizes = np.abs(spaced).max(axis=0)
        return _ROUNDINGS * (EPS * np.sort(sizes, axis=0)[1] + self.resolutions)

    def velocities(self, logs: Array, errors: Array, radius: float | None = None) -> Array:
        """Return the median velocity between rows half a window apart.

        `errors` are the logs' `rounding_errors`. Given the radius of a sphere, take neighbours
        instead, each the short way round.
        """
        weights = self.weights
        lags = self.lags
        sizes = np.count_nonzero(self.weights, axis=1)[:, None]
        steps = np.where((radius is None) & (sizes >= _FEW_ROWS), sizes // 2, 1)
        if sizes.min() == logs.shape[1]:
            first: tuple[slice | Array, ...] = np.s_[:, : -steps.item(0)]
            second: tuple[slice | Array, ...] = np.s_[:, steps.item(0) :]
        else:
            order = np.argsort(weights == 0, axis=1, kind="stable")
            problems = np.arange(len(logs))[:, None]
            places = np.arange(max((sizes - steps).max(), 1))
            # A pair beyond the last takes one row twice, and so no time.
            ends = np.where(places + steps < sizes, places + steps, places)
            first = (problems, order[:, places])
            second = (problems, order[problems, ends])
        times = lags[second] - lags[first]
        paired = np.minimum(weights[first], weights[second]) * (times > 0)
        if not paired.any():
            return np.zeros_like(logs[:, 0])
        rates = logs[second] - logs[first]
        if radius is not None:
            lengths = np.linalg.norm(rates, axis=2, keepdims=True)
            rates *= np.where(lengths > radius, 1 - 2 * radius / lengths, 1)
        rates /= np.where(times > 0, times, np.inf)[:, :, None]
        paired[~paired.any(axis=1), 0] = 1
        errors = errors / (times.max(axis=1) + TINY)
        return self._replace(weights=paired).medians(rates, errors, spreads=False).points[0]

    def least_median_velocities(self, logs: Array) -> Array:
        """Return the velocity of the line, through two rows, that is nearest to half of the rows.

        The rows that count must come first in each window.
        """
        problems = np.arange(len(logs))
        sizes = np.count_nonzero(self.weights, axis=1)
        n_pairs = sizes - sizes // 2
        velocities = np.zeros_like(logs[:, 0])
        least = np.full(len(logs), np.inf)
        for share in np.linspace(0, 1, min(n_pairs.max(), _MOST_LINES)):
            first = np.round(share * (n_pairs - 1)).astype(int)
            offsets = logs - logs[problems, first, None]
            times = self.lags - self.lags[problems, first, None]
            second = problems, first + sizes // 2
            rates = offsets[second] / np.where(times[second] > 0, times[second], np.inf)[:, None]
            residuals = np.linalg.norm(offsets - times[:, :, None] * rates[:, None], axis=2)
            residuals[self.weights == 0] = np.inf
            # The pair itself has no residual, so one more row than half must be near.
            middle = np.sort(residuals, axis=1)[problems, (sizes + 1) // 2]
            velocities[middle < least] = rates[middle < least]
            least = np.minimum(least, middle)
        return velocities

    def carried(self, logs: Array) -> tuple[Array, Proposal]:
        """Return the rows at the window's own time, and their median."""
        errors = self.rounding_errors(logs)
        if self.resistant:
            velocities = self.least_median_velocities(logs)
        else:
            velocities = self.velocities(logs, errors)
        carried = logs - self.lags[:, :, None] * velocities[:, None]
        found = self.medians(carried, errors)
        # Where most rows move exactly, what is left of them is rounding, and no spread.
        exact = np.flatnonzero(found.spreads[0, :, 0] <= errors)
        if len(exact):
            centres = found.points[0][exact, None]
            is_on_line = np.linalg.norm(carried[exact] - centres, axis=2) <= errors[exact, None]
            carried[exact] = np.where(is_on_line[:, :, None], centres, carried[exact])
            found.spreads[:, exact] *= found.spreads[:, exact] > errors[exact, None]
        self._stop_at_pauses(logs, velocities, carried, found)
        return carried, found

    def _stop_at_pauses(
        self, logs: Array, velocities: Array, carried: Array, found: Proposal
    ) -> None:
        """Take back the medians that a line has carried across a pause, to where no row is.

        A velocity was seen for about the window's length without its pauses. A median is too far if
        it lies further from every row than that motion and the spread explain. It is then read at
        the nearest time of a row on its line. Evenly spaced rows never come to this.
        """
        is_counted = self.weights > 0
        sizes = np.count_nonzero(is_counted, axis=1)
        gaps = np.diff(self.lags, axis=1)
        if not gaps.size or (is_counted.all() and (gaps == gaps[:, :1]).all()):
            return
        problems = np.arange(len(logs))
        gaps = np.sort(np.where(gaps > 0, gaps, np.inf), axis=1)
        n_gaps = np.isfinite(gaps).sum(axis=1)
        typical_gaps = np.where(n_gaps > 0, gaps[problems, np.maximum(n_gaps - 1, 0) // 2], 0)
        medians = found.points[0]
        spreads = found.spreads[1, :, 0] + self.rounding_errors(logs)
        explained = spreads + np.linalg.norm(velocities, axis=1) * typical_gaps * sizes
        distances = np.linalg.norm(logs - medians[:, None], axis=2)
        far = np.flatnonzero(np.where(is_counted, distances, np.inf).min(axis=1) > explained)
        residuals = np.linalg.norm(carried[far] - medians[far, None], axis=2)
        is_on_line = is_counted[far] & (residuals <= spreads[far, None] * (1 + self.tol))
        nearest = np.where(is_on_line, np.abs(self.lags[far]), np.inf).argmin(axis=1)
        shifts = self.lags[far, nearest, None] * velocities[far]
        carried[far] += shifts[:, None]
        medians[far] += shifts

    def unroll(self, logs: Array, radius: float, carried: Array, found: Proposal) -> None:
        """Replace what `carried` gave where the rows have gone round a sphere."""
        squares = np.einsum("bnd,bnd->bn", logs, logs)
        if not len(far := np.flatnonzero(squares.max(axis=1) > (_NEAR_CUT * radius) ** 2)):
            return
        own = self.of(far)
        other, rival = own.carried(own._with_turns(logs[far], radius))
        plain, turned = (
            (np.linalg.norm(rows - centres[:, None], axis=2) * own.weights).sum(axis=1)
            for rows, centres in [(carried[far], found.points[0][far]), (other, rival.points[0])]
        )
        far = far[_TIGHTER * turned < plain]
        better = _TIGHTER * turned < plain
        carried[far], found.points[0][far] = other[better], rival.points[0][better]
        found.spreads[:, far] = rival.spreads[:, better]

    def _with_turns(self, logs: Array, radius: float) -> Array:
        """Add the whole turns that the motion between neighbours suggests to logs on a sphere."""
        lengths = np.linalg.norm(logs, axis=2, keepdims=True)
        anchors = np.where(self.weights > 0, lengths[:, :, 0], np.inf).argmin(axis=1)
        lags = self.lags - self.lags[np.arange(len(logs)), anchors][:, None]
        velocities = self.velocities(logs, self.rounding_errors(logs), radius)
        expected = lags[:, :, None] * velocities[:, None]
        units = np.where(lengths > _SETTLED * radius, logs, expected)
        units /= np.linalg.norm(units, axis=2, keepdims=True) + TINY
        gaps = np.einsum("bnd,bnd->bn", expected - logs, units)[:, :, None]
        return logs + 2 * radius * np.round(gaps / (2 * radius)) * units


def _logs(adapter: Adapter, bases: Array, rows: Array, index: Array) -> Array:
    """Return the logs of each window's rows at its base point, shape=[B, n, width]."""
    # The windows run fastest, as the maps want them.
    some = rows.T.take(index.T, axis=1).T if rows.ndim == 2 else rows[index]
    if (maps := adapter.batched()) is None:
        return adapter.logs(bases, [*some.swapaxes(0, 1)]).swapaxes(0, 1)
    logs = maps.logs(bases, some)[0].swapaxes(1, 2)
    if not np.isfinite(logs.sum()):
        # Every way leads to an antipode, and `paired_logs` takes one.
        lost = np.nonzero(~np.isfinite(logs).all(axis=2))
        logs[lost] = maps.paired_logs(bases[lost[0]], some[lost])
        if not np.isfinite(logs).all():
            raise OutsideError
    return logs


def _bases(adapter: Adapter, rows: Array, index: Array, window: _Window) -> Array:
    """Return the row nearest to each window's own time, unless two others show it to be wild."""
    if (maps := adapter.batched()) is not None and maps.flat:
        # Differences from a wild row would lose the others' digits.
        return np.zeros((len(index), maps.width))
    places = np.where(window.weights > 0, np.abs(window.lags), np.inf).argmin(axis=1)
    last = index.argmax(axis=1)
    problems = np.arange(len(index))[:, None]
    # Far rows see through a run of glitches, and near ones through fast motion.
    pairs = [last // 4, np.maximum(places - 1, 0), last - last // 4, np.minimum(places + 1, last)]
    own = index[problems[:, 0], places]
    others = index[problems, np.column_stack(pairs)]
    sides = np.linalg.norm(_logs(adapter, rows[own], rows, others), axis=2)
    across = _logs(adapter, rows[others[:, :2].ravel()], rows, others[:, 2:].reshape(-1, 1))
    is_wild = np.linalg.norm(across, axis=2).reshape(-1, 2) < np.minimum(sides[:, :2], sides[:, 2:])
    return rows[np.where(is_wild.any(axis=1), others[:, 2], own)]


def _followed(
    adapter: Adapter, rows: Array, index: Array, window: _Window
) -> tuple[Array, Array, Proposal]:
    """Return one factor's base points, the carried rows in their tangent spaces, and the medians.

    `index`, shape=[B, n], picks each window's `rows`, which are embedded if the factor has maps.
    """
    maps = adapter.batched()
    radius = adapter.injectivity_radius
    left = np.arange(len(index))
    bases = _bases(adapter, rows, index, window)
    if maps is None:
        resolutions = np.array([adapter.frame(base).resolution for base in bases])
    else:
        resolutions = maps.logs(bases, bases[:, None])[1]
    window = window._replace(resolutions=resolutions)
    for count in range(_MOST_PASSES):
        own = window.of(left) if count else window
        logs = _logs(adapter, bases[left], rows, index[left])
        moved, found = own.carried(logs)
        if maps and maps.model and not maps.flat:
            own.unroll(logs, radius, moved, found)
        if not count:
            carried = moved
            medians = found
        else:
            carried[left], medians.points[0][left], medians.spreads[:, left] = (
                moved,
                found.points[0],
                found.spreads,
            )
        steps = found.points[0]
        off = np.linalg.norm(steps, axis=1) > (_SETTLED * radius if radius < np.inf else 0)
        if (maps and maps.flat) or count == _MOST_PASSES - 1 or not off.any():
            break
        left = left[off]
        bases[left] = (maps or adapter).exp(bases[left], steps[off])
    return bases, carried, medians


class MovingSegments(Segments):
    """Windows whose rows, in `order`, have `times`. Each median is read at its `own_times`."""

    def __init__(
        self,
        sample: MemorySample,
        order: Array,
        starts: Array,
        stops: Array,
        name: Callable[[int], str],
        times: Array,
        own_times: Array,
        resistant: bool = False,
    ) -> None:
        super().__init__(sample, order, starts, stops, name)
        self.times = times
        self.own_times = own_times
        self.resistant = resistant

    def solve(
        self,
        rule: Fixed,
        *,
        start: Array | None = None,
        spreads: bool = False,
        n_jobs: int | None = None,
        progress: bool = False,
    ) -> tuple[driver.Medians, list[Note]]:
        """Do `Segments.solve`, always with spreads. It needs no start, and gives no warning."""
        product = self.sample.product
        blocks = []
        rows = []
        for alike, longest in self.by_size(1):
            step = max(driver.BLOCK_FLOATS // (longest * sum(a.width for a in product.adapters)), 1)
            blocks += np.split(alike, range(step, len(alike), step))
        for adapter, part in zip(product.adapters, self.parts, strict=True):
            maps = adapter.batched()
            rows.append(take(maps.embed_present(part) if maps else part, self.order))
        work = functools.partial(self._block, rule, rows, self.sample.weights[self.order])
        medians = driver.Medians.unsolved(product, len(self.sizes), True)
        with progress_bar(len(self.sizes), progress) as advance:
            for chosen, found in zip(
                blocks, in_parallel(work, blocks, n_jobs, threads=True), strict=True
            ):
                medians.put(chosen, found)
                advance(len(chosen))
        return medians, []

    def _block(
        self, rule: Fixed, rows: list[Array], weights: Array, chosen: Array
    ) -> driver.Medians:
        try:
            with np.errstate(all="ignore"):
                return self._solved(rule, rows, weights, chosen)
        except (OutsideError, np.linalg.LinAlgError):
            for half in np.array_split(chosen, 2) if len(chosen) > 1 else ():
                self._block(rule, rows, weights, half)
            raise ValueError(
                f"{self.name(chosen[0])} reaches the edge of the manifold, as at a singular "
                "matrix, so its motion cannot be followed. Add shrinkage, or pass degree=0."
            ) from None

    def _solved(
        self, rule: Fixed, rows: list[Array], weights: Array, chosen: Array
    ) -> driver.Medians:
        product = self.sample.product
        sizes = self.sizes[chosen, None]
        places = np.arange(sizes.max())
        index = self.starts[chosen, None] + np.minimum(places, sizes - 1)
        lags = (self.times[index] - self.own_times[chosen, None]).astype(float)
        whole = _Window(
            weights[index] * (places < sizes),
            lags,
            rule.limits.tol,
            worth_compiling(product, self.effort),
            np.zeros(len(chosen)),
            self.resistant,
        )
        bases = []
        carried = []
        having = []
        span = slice(index.min(), index.max() + 1)
        for adapter, part in zip(product.adapters, rows, strict=True):
            absent = absent_rows(part[span])[index - span.start]
            has = np.flatnonzero(~absent.all(axis=1))
            # Absent rows are overwritten by one that is there.
            donors = index[np.arange(len(index)), absent.argmin(axis=1)][:, None]
            window = whole._replace(weights=whole.weights * ~absent).of(has)
            if product.n_factors > 1:
                carried.append(np.full((*index.shape, adapter.width), np.nan))
            points = part[:0]
            if len(has):
                points, moved, found = _followed(
                    adapter, part, np.where(absent, donors, index)[has], window
                )
                if product.n_factors > 1:
                    carried[-1][has] = np.where(absent[has, :, None], np.nan, moved)
            bases.append(points)
            having.append(has)
        if product.n_factors > 1:
            errors = np.array([whole.rounding_errors(np.nan_to_num(part)) for part in carried])
            solver = VectorMedians(
                rule.factor_weights, product.absent_scales, whole.tol, whole.compiled
            )
            found = solver.solve(carried, whole.weights, errors)
        result = driver.Medians.unsolved(product, len(chosen), True)
        parts = product.layout.split(result.points)
        for j, (adapter, has) in enumerate(zip(product.adapters, having, strict=True)):
            if len(has):
                maps = adapter.batched()
                steps = found.points[j][has]
                ends = (maps or adapter).exp(bases[j], steps)
                parts[j][has] = maps.restore(ends) if maps else ends
                result.spreads[has, j] = found.spreads[:, has, j].mean(axis=0)
        result.factor_weights[:], result.converged[:] = normalize_weights(rule.factor_weights), True
        return result._replace(points=product.layout.join(parts), counts=sizes[:, 0])
