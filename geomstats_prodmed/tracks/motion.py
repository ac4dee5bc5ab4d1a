"""Windows on a manifold whose medians follow steady motion along a geodesic.

Each factor's rows are mapped to the tangent space at a point of the track, where `lines` fits
their motion. The medians found there are mapped back.
"""

import functools
from collections.abc import Callable

import numpy as np

from geomstats_prodmed._arrays import Array
from geomstats_prodmed.batch import driver
from geomstats_prodmed.batch.segments import Segments
from geomstats_prodmed.factors.base import Adapter
from geomstats_prodmed.factors.frames import OutsideError
from geomstats_prodmed.factors.validation import absent_rows
from geomstats_prodmed.geometry.weights import normalize_weights
from geomstats_prodmed.inputs.progress import progress_bar
from geomstats_prodmed.inputs.sample import MemorySample, take
from geomstats_prodmed.inputs.threads import in_parallel
from geomstats_prodmed.solver.batched.compiling import worth_compiling
from geomstats_prodmed.solver.batched.problems import Proposal
from geomstats_prodmed.solver.fit import Note
from geomstats_prodmed.tracks.lines import SETTLED, LineWindows
from geomstats_prodmed.tracks.vector_medians import VectorMedians
from geomstats_prodmed.weighting.rule import Fixed

#: A geodesic is a straight line only in the tangent space at one of its own points. So a window's
#: line of motion is fitted again in the tangent space at the median from the previous fit, up to
#: this many fits in all.
_MOST_PASSES = 3


def _logs(adapter: Adapter, bases: Array, rows: Array, index: Array) -> Array:
    """Return the logs of each window's rows at its base point, shape=[B, n, width].

    `index`, shape=[B, n], picks the n `rows` of each of B windows, and `bases` has a point for
    each. `adapter` implements the geometry of the rows' factor.
    """
    # Rows that are vectors are gathered so that the axis over windows is contiguous in memory,
    # which is the layout that the vectorised exp and log need.
    some = rows.T.take(index.T, axis=1).T if rows.ndim == 2 else rows[index]
    maps = adapter.batched()
    if maps is None:
        return adapter.logs(bases, [*some.swapaxes(0, 1)]).swapaxes(0, 1)
    logs = maps.logs(bases, some)[0].swapaxes(1, 2)
    if not np.isfinite(logs.sum()):
        # The vectorised log is not finite at an antipode, to which every direction leads. Those
        # rows are passed to `paired_logs`, which chooses one direction.
        lost = np.nonzero(~np.isfinite(logs).all(axis=2))
        logs[lost] = maps.paired_logs(bases[lost[0]], some[lost])
        if not np.isfinite(logs).all():
            raise OutsideError
    return logs


def _bases(adapter: Adapter, rows: Array, index: Array, window: LineWindows) -> Array:
    """Choose the base point of the tangent space in which each window's motion is fitted.

    It is the row nearest to the time for which the window's median is wanted. If that row is an
    outlier, the row three quarters through the window is used instead. A row is an outlier if an
    earlier and a later row are nearer to each other than to it. `index`, shape=[B, n], picks each
    window's `rows`. `window` holds their weights, and their times relative to the median's.
    """
    maps = adapter.batched()
    if maps is not None and maps.flat:
        # On a flat factor the base point is the origin. If it were a row, and that row a huge
        # outlier, subtracting it would lose the digits of the other rows.
        return np.zeros((len(index), maps.width))
    places = np.where(window.weights > 0, np.abs(window.lags), np.inf).argmin(axis=1)
    last = index.argmax(axis=1)
    problems = np.arange(len(index))[:, None]
    # The row proposed as base point is an outlier if two other rows are nearer to each other than
    # to it. Two pairs are tried. The rows a quarter of the window from each end expose it even if
    # its neighbours are glitches too. Its two neighbours expose it even if the track moves fast.
    pairs = [last // 4, np.maximum(places - 1, 0), last - last // 4, np.minimum(places + 1, last)]
    own = index[problems[:, 0], places]
    others = index[problems, np.column_stack(pairs)]
    sides = np.linalg.norm(_logs(adapter, rows[own], rows, others), axis=2)
    across = _logs(adapter, rows[others[:, :2].ravel()], rows, others[:, 2:].reshape(-1, 1))
    is_wild = np.linalg.norm(across, axis=2).reshape(-1, 2) < np.minimum(sides[:, :2], sides[:, 2:])
    return rows[np.where(is_wild.any(axis=1), others[:, 2], own)]


def _followed(
    adapter: Adapter, rows: Array, index: Array, window: LineWindows
) -> tuple[Array, Array, Proposal]:
    """Fit steady geodesic motion to each window of one factor, and take its median.

    `index`, shape=[B, n], picks each window's `rows`. `window` holds their weights and times, and
    the fit's settings. If the factor has vectorised exp and log maps, the rows are in the
    representation that those take.

    Return each window's base point, its rows as tangent vectors there with the fitted motion
    removed, and the medians of those vectors.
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
            carried[left] = moved
            medians.points[0][left] = found.points[0]
            medians.spreads[:, left] = found.spreads
        steps = found.points[0]
        off = np.linalg.norm(steps, axis=1) > (SETTLED * radius if radius < np.inf else 0)
        if (maps and maps.flat) or count == _MOST_PASSES - 1 or not off.any():
            break
        left = left[off]
        bases[left] = (maps or adapter).exp(bases[left], steps[off])
    return bases, carried, medians


class MovingSegments(Segments):
    """Windows whose medians follow steady motion, for `degree=1`.

    `times` are those of the rows in `order`, and each window's median is read at its `own_times`.
    """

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
        """Return each window's median, always with its spreads. `start` is not needed."""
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
        with progress_bar(len(self.sizes), "medians", progress) as advance:
            for chosen, found in zip(
                blocks, in_parallel(work, blocks, n_jobs, threads=True), strict=True
            ):
                medians.put(chosen, found)
                advance(len(chosen))
        return medians, []

    def _block(
        self, rule: Fixed, rows: list[Array], weights: Array, chosen: Array
    ) -> driver.Medians:
        """Return the medians of the `chosen` windows, or raise an error naming a failed one.

        A window fails if its computation meets the manifold's boundary, such as a singular matrix.
        The windows are solved together, so the failed one is found by bisecting `chosen`. `rule`
        holds the fixed factor weights and the solver's tolerance.
        """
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
        """Return the medians of the `chosen` windows, allowing for steady motion in each.

        The motion is fitted and removed in each factor separately. The median of what remains is
        then taken over all factors together. `rows` has one array per factor, in the order of time.
        `rule` holds the fixed factor weights and the solver's tolerance.
        """
        product = self.sample.product
        sizes = self.sizes[chosen, None]
        places = np.arange(sizes.max())
        index = self.starts[chosen, None] + np.minimum(places, sizes - 1)
        lags = (self.times[index] - self.own_times[chosen, None]).astype(float)
        whole = LineWindows(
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
            # A row that lacks this factor is replaced by a row of its window that has it, so that
            # no NaN enters the logs. The replacement gets the weight 0.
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
        result.factor_weights[:] = normalize_weights(rule.factor_weights)
        result.converged[:] = True
        return result._replace(points=product.layout.join(parts), counts=sizes[:, 0])
