"""Solve a block of small problems: the kernels propose, and the general solver takes the rest.

Stacks, groups, windows and resamples differ only in where a `Block` finds its rows.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from geomstats_prodmed._arrays import Array
from geomstats_prodmed.exceptions import DegenerateDataWarning
from geomstats_prodmed.factors.batched import BatchedMaps
from geomstats_prodmed.factors.validation import absent_rows
from geomstats_prodmed.geometry.product import Point, Product
from geomstats_prodmed.geometry.weights import normalize_weights
from geomstats_prodmed.inputs.progress import Advance, ignore
from geomstats_prodmed.inputs.sample import MemorySample, Sample
from geomstats_prodmed.solver.batched.problems import Problems, Proposal
from geomstats_prodmed.solver.fit import Learnt, MedianFit, Note, notes_on
from geomstats_prodmed.solver.marginals import zero_scale_text
from geomstats_prodmed.solver.objective import factor_distances
from geomstats_prodmed.weighting.rule import Fixed, Rule, Separate

#: A block of problems that are solved together holds about this many floats: enough to hide
#: Python's overhead, and few enough to stay in the processor's cache.
BLOCK_FLOATS = 2**18

#: If the general solver must take the problems one by one, a block holds only this many, so that
#: threads share the work evenly.
LOOPED = 32


class Block(ABC):
    """Some small weighted samples that are solved together.

    Attributes
    ----------
    size : int
        The number of problems.
    may_be_empty : bool
        Whether a problem without rows is skipped. Otherwise it is an error.
    """

    size: int
    may_be_empty = False

    @abstractmethod
    def problems(self, maps: Sequence[BatchedMaps], tol: float, compiled: bool) -> Problems | None:
        """Return the problems in the kernels' form, or None if some row is invalid.

        The general solver then takes each problem, and `sample` raises the error that names the
        row.
        """

    @abstractmethod
    def rows_at(self, j: int, problems: Array, rows: Array) -> Array:
        """Return factor j of the row `rows[k]` of the problem `problems[k]`, for each k."""

    @abstractmethod
    def sample(self, k: int) -> Sample | None:
        """Return problem k for the general solver, or None if it has no rows and is skipped."""

    @abstractmethod
    def fit_alone(self, k: int, sample: Sample, factors: Array) -> list[MedianFit] | str:
        """Fit problem k by the general solver, or return the reason why that failed.

        `sample` holds only the `factors` that the problem's rows have.
        """


class Medians(NamedTuple):
    """One median for each of many problems. Its floats are NaN where it has no rows.

    Attributes
    ----------
    points : array, shape=[..., *shape]
    factor_weights : array, shape=[..., K]
    converged : array of bool, shape=[...]
    counts : array of int, shape=[...]
        The rows that counted.
    spreads : array, shape=[..., K], or [..., 0] if nobody asked for them
    """

    points: Array
    factor_weights: Array
    converged: Array
    counts: Array
    spreads: Array

    @classmethod
    def unsolved(cls, product: Product, size: int, spreads: bool) -> "Medians":
        """Return the medians of `size` problems as NaN, to be filled in by `put`."""
        return cls(
            np.full((size, *product.layout.shape), np.nan, product.layout.dtype),
            np.full((size, product.n_factors), np.nan),
            np.zeros(size, dtype=bool),
            np.zeros(size, dtype=int),
            np.full((size, product.n_factors * spreads), np.nan),
        )

    def put(self, places: Array | slice, found: "Medians") -> None:
        """Fill in some of the problems."""
        for whole, some in zip(self, found, strict=True):
            whole[places] = some


@dataclass(frozen=True)
class Outcomes:
    """The medians of a block, NaN for a problem that has none.

    Attributes
    ----------
    points : array, shape=[B, n_medians, *shape]
    factor_weights : array, shape=[B, n_medians, K]
    counts : array of int, shape=[B]
        The rows that counted.
    spreads : array, shape=[B, K]
        Of the last median, if asked for.
    failures : dict
        By problem, why its medians cannot be relied on.
    notes : list of (problem, Note)
    """

    points: Array
    factor_weights: Array
    counts: Array
    spreads: Array
    failures: dict[int, str] = field(default_factory=dict)
    notes: list[tuple[int, Note]] = field(default_factory=list)

    @property
    def medians(self) -> Medians:
        """The first median of each problem."""
        converged = self.counts > 0
        converged[list(self.failures)] = False
        weights = self.factor_weights[:, 0]
        return Medians(self.points[:, 0], weights, converged, self.counts, self.spreads)


@dataclass(frozen=True)
class Driver:
    """The settings with which the problems of a block are solved.

    Attributes
    ----------
    product : Product
    rule : Rule
    maps : list of BatchedMaps, or None
        None sends all problems to the general solver.
    compiled : bool
        Whether numba's kernel is used.
    hint : dict, optional
        What the rule has learnt on similar rows, which it takes as a start.
    starts : sequence of (point or None)
        One for each median of a problem, of which a path has several. Each is one point for all
        problems, or a point for each.
    multipliers : array, shape=[n_medians, K], optional
        Along a path, the factors by which the rule's weights are multiplied.
    spreads : bool
        Whether the spreads are measured.
    as_starts : bool
        Under a symmetry, whether each median is written as the variant that is nearest to its
        start.
    """

    product: Product
    rule: Rule
    maps: list[BatchedMaps] | None
    compiled: bool = False
    hint: Learnt | None = None
    starts: Sequence[Point | None] = (None,)
    multipliers: Array | None = None
    spreads: bool = False
    as_starts: bool = False

    def solve(self, block: Block, advance: Advance = ignore) -> Outcomes:
        """Solve all problems, and count them to a progress bar as they are finished."""
        product = self.product
        size = (block.size, len(self.starts))
        found = Outcomes(
            np.full((*size, *product.layout.shape), np.nan, product.layout.dtype),
            np.full((*size, product.n_factors), np.nan),
            np.zeros(block.size, dtype=int),
            np.full((block.size, product.n_factors * self.spreads), np.nan),
        )
        unfinished = np.flatnonzero(~self._propose(block, found)).tolist()
        advance(block.size - len(unfinished))
        for k in unfinished:
            sample = block.sample(k)
            if sample is not None:
                found.counts[k] = sample.n
                self._solve_alone(block, k, sample, found)
            advance(1)
        for m, start in enumerate(self.starts):
            parts = product.layout.split(found.points[:, m])
            variants = product.variant(parts, start if self.as_starts else None)
            if any(new is not old for new, old in zip(variants, parts, strict=True)):
                found.points[:, m] = product.layout.join(variants)
        return found

    def _solve_alone(self, block: Block, k: int, sample: Sample, found: Outcomes) -> None:
        """Solve the block's problem k by the general solver, and write the result to `found`.

        `found` holds the results of the whole block. `sample` holds the problem's rows. A factor
        that all of those rows lack is left out of the fit.
        """
        factors = np.flatnonzero(sample.counts)
        product = self.product
        if len(factors) < product.n_factors:
            rows = sample.in_memory()
            parts = [part for part, count in zip(rows.parts, rows.counts, strict=True) if count]
            sample = MemorySample.of(rows.product.factors(factors), parts, rows.weights, rows.index)
        fits = block.fit_alone(k, sample, factors)
        if isinstance(fits, str):
            found.failures[k] = fits
            return
        for m, fit in enumerate(fits):
            parts = product.layout.split(found.points[k, m])
            weights = np.ones(product.n_factors)
            for j, part in zip(factors, fit.point, strict=True):
                parts[j] = part
            weights[factors] = fit.factor_weights
            if isinstance(self.rule, Fixed) and self.multipliers is None:
                weights = normalize_weights(self.rule.factor_weights)
            found.points[k, m] = product.layout.join(parts)
            found.factor_weights[k, m] = weights
        found.notes.extend((k, note) for fit in fits for note in notes_on(fit))
        failures = [fit.failure for fit in fits if fit.failure]
        if failures:
            found.failures[k] = failures[0]
        if self.spreads:
            distances = functools.partial(factor_distances, sample.product.chart(fits[-1].point))
            found.spreads[k, factors] = sample.quantiles(distances).mean(axis=0)

    def _with_scales(self, problems: Problems) -> Problems:
        """Return the problems with the distance to assume in each factor that a row lacks.

        Those distances are the product's `absent_scales` if it has estimated them. Otherwise each
        problem uses, in each factor, the median distance of its own rows from their median. If rows
        cannot lack factors, the problems are returned unchanged.
        """
        scales = self.product.absent_scales
        if scales is None:
            return problems
        shape = (len(problems.weights), len(scales))
        problems = replace(problems, absent_scales=np.broadcast_to(scales, shape))
        if not self.product.lacks_scales or isinstance(self.rule, Separate):
            return problems
        own = problems.radial_scales((self.hint or {}).get("marginal_estimates_"), least_rows=2)
        return replace(problems, absent_scales=own)

    def _propose(self, block: Block, found: Outcomes) -> Array:
        """Run the batched kernels, and write the medians that they certify to `found`.

        A kernel certifies a median if it finds it to be unique and accurate to the tolerance.
        Return flags, shape=[B], for the problems that do not need the general solver: the certified
        ones, and those without rows if the block may have empty problems.
        """
        nothing_done = np.zeros(block.size, dtype=bool)
        if self.maps is None:
            return nothing_done
        problems = block.problems(self.maps, self.rule.limits.tol, self.compiled)
        if problems is None:
            return nothing_done
        problems = self._with_scales(problems)
        rule_weights = self.rule.weigh_batch(problems, self.hint)
        if rule_weights is None:
            return nothing_done

        n_factors = self.product.n_factors
        is_done = ~np.isnan(rule_weights[:, 0])
        for m, start in enumerate(self.starts):
            weights = np.where(is_done[:, None], rule_weights, 1)
            if self.multipliers is not None:
                weights *= self.multipliers[m]
                weights *= n_factors / weights.sum(axis=1, keepdims=True)
            # The kernel runs once for each factor if the factors' medians are found independently,
            # and otherwise once for the whole product. In both cases, `by_factor[j]` is the result
            # that holds factor j, and the factor's index in it.
            if self.rule.separate and n_factors > 1:
                proposals = [problems.alone(j, start, self.spreads) for j in range(n_factors)]
                by_factor = [(proposal, 0) for proposal in proposals]
                found.counts[:] = problems.sizes
            else:
                proposals = [problems.medians(weights, start, self.spreads)]
                by_factor = [(proposals[0], j) for j in range(n_factors)]
                found.counts[:] = proposals[0].counts[:, 0]
            for proposal in proposals:
                is_done &= proposal.certified | (proposal.counts[:, 0] == 0)
            is_done &= found.counts > 0
            parts = [_restored(self.maps[j], j, *pair, block) for j, pair in enumerate(by_factor)]
            found.points[:, m] = self.product.layout.join(parts)
            found.factor_weights[:, m] = weights

        if self.spreads:
            for j, (proposal, k) in enumerate(by_factor):
                has_rows = proposal.counts[:, 1 + k] > 0
                spreads = proposal.spreads[:, :, k].mean(axis=0)
                found.spreads[:, j] = np.where(has_rows, spreads, np.nan)
        for values in (found.points, found.factor_weights, found.spreads):
            values[~is_done] = np.nan
        if self.product.lacks_scales and not isinstance(self.rule, Fixed):
            for j, (proposal, k) in enumerate(by_factor):
                # A factor that only one row has gets a spread of 0. Give the same warning as a fit
                # of that problem by itself would.
                note = Note(DegenerateDataWarning, zero_scale_text(self.product.names[j], 0))
                singles = np.flatnonzero(is_done & (proposal.counts[:, 1 + k] == 1))
                found.notes.extend((problem, note) for problem in singles.tolist())
        return is_done | ((found.counts == 0) & block.may_be_empty)


def by_problem(rows: Array, size: int) -> Array:
    """Reshape rows from [n * B, ...], with the B = `size` problems fastest, to [B, n, ...]."""
    problems = rows.reshape(-1, size, *rows.shape[1:]).swapaxes(0, 1)
    return problems if rows.ndim == 2 else np.ascontiguousarray(problems)


def _restored(factor: BatchedMaps, j: int, proposal: Proposal, k: int, block: Block) -> Array:
    """Return factor j's medians, converted from the kernel's coordinates to the user's.

    `factor` does the conversion, as from quaternions to rotations. `proposal` is the kernel's
    result, and `k` the factor's index in it. A median is NaN if the kernel could not establish it,
    or if no row has the factor. A median that equals a data row is copied from `block`, the
    problems' input, so that the conversion adds no rounding error.
    """
    is_solved = proposal.certified & (proposal.counts[:, 1 + k] > 0)
    on_row = np.flatnonzero(is_solved & (proposal.statuses >= 0))
    rows = block.rows_at(j, on_row, proposal.statuses[on_row])
    points = np.full((block.size, *factor.shape), np.nan, rows.dtype)
    points[on_row] = rows
    between = np.flatnonzero(is_solved & absent_rows(points))
    if len(between):
        points[between] = factor.restore(proposal.points[k][between])
    return points
