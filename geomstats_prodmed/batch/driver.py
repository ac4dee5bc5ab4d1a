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
from geomstats_prodmed.inputs.sample import MemorySample, Sample
from geomstats_prodmed.solver.batched.problems import Problems, Proposal
from geomstats_prodmed.solver.fit import Learnt, MedianFit, Note, notes_on
from geomstats_prodmed.solver.marginals import zero_scale_text
from geomstats_prodmed.solver.objective import factor_distances
from geomstats_prodmed.weighting.rule import Fixed, Rule, Separate

#: Numbers in one block: enough to hide Python's overhead, and few enough to stay in cache.
BLOCK_FLOATS = 2**18

#: Problems in one block that the general solver takes whole, so that progress shows.
LOOPED = 32


class Block(ABC):
    """Some weighted samples.

    Attributes
    ----------
    size : int
        Their number.
    may_be_empty : bool
        Whether one without rows is passed over.
    """

    size: int
    may_be_empty = False

    @abstractmethod
    def problems(self, maps: Sequence[BatchedMaps], tol: float, compiled: bool) -> Problems | None:
        """Return them for the kernels, or None if some are invalid, which `sample` will report."""

    @abstractmethod
    def rows_at(self, j: int, problems: Array, rows: Array) -> Array:
        """Return factor j of one checked row of each of some problems."""

    @abstractmethod
    def sample(self, k: int) -> Sample | None:
        """Return problem k for the general solver, or None if it is to be passed over."""

    @abstractmethod
    def fit_alone(self, k: int, sample: Sample, factors: Array) -> list[MedianFit] | str:
        """Return the medians of problem k in the factors that it has, or why there are none."""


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
        """Return room for `size` problems."""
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
    """What is to be done to every problem.

    Attributes
    ----------
    maps : list of BatchedMaps, or None
        None sends all problems to the general solver.
    compiled : bool
        Whether numba's kernel is used.
    hint : dict, optional
        What the rule has learnt on similar rows.
    starts : sequence of (point or None)
        One for each median of a problem. A path has several. Each problem may have its own.
    multipliers : array, shape=[n_medians, K], optional
        Of the rule's weights, along a path.
    as_starts : bool
        Whether medians are written in the variants of their starts, under a symmetry.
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

    def solve(self, block: Block) -> Outcomes:
        """Solve all problems."""
        product = self.product
        size = (block.size, len(self.starts))
        found = Outcomes(
            np.full((*size, *product.layout.shape), np.nan, product.layout.dtype),
            np.full((*size, product.n_factors), np.nan),
            np.zeros(block.size, dtype=int),
            np.full((block.size, product.n_factors * self.spreads), np.nan),
        )
        for k in np.flatnonzero(~self._propose(block, found)).tolist():
            if (sample := block.sample(k)) is None:
                continue
            found.counts[k] = sample.n
            self._solve_alone(block, k, sample, found)
        for m, start in enumerate(self.starts):
            parts = product.layout.split(found.points[:, m])
            variants = product.variant(parts, start if self.as_starts else None)
            if any(new is not old for new, old in zip(variants, parts, strict=True)):
                found.points[:, m] = product.layout.join(variants)
        return found

    def _solve_alone(self, block: Block, k: int, sample: Sample, found: Outcomes) -> None:
        """Fill in what the general solver finds for problem k."""
        factors = np.flatnonzero(sample.counts)
        product = self.product
        if len(factors) < product.n_factors:
            rows = sample.in_memory()
            parts = [part for part, count in zip(rows.parts, rows.counts, strict=True) if count]
            sample = MemorySample.of(rows.product.factors(factors), parts, rows.weights, rows.index)
        if isinstance(fits := block.fit_alone(k, sample, factors), str):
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
            found.points[k, m], found.factor_weights[k, m] = product.layout.join(parts), weights
        found.notes.extend((k, note) for fit in fits for note in notes_on(fit))
        if failure := next(filter(None, (fit.failure for fit in fits)), None):
            found.failures[k] = failure
        if self.spreads:
            distances = functools.partial(factor_distances, sample.product.chart(fits[-1].point))
            found.spreads[k, factors] = sample.quantiles(distances).mean(axis=0)

    def _with_scales(self, problems: Problems) -> Problems:
        """Say what stands in for absent factors: the product's scales, or each problem's own."""
        if (scales := self.product.absent_scales) is None:
            return problems
        shape = (len(problems.weights), len(scales))
        problems = replace(problems, absent_scales=np.broadcast_to(scales, shape))
        if not self.product.lacks_scales or isinstance(self.rule, Separate):
            return problems
        own = problems.radial_scales((self.hint or {}).get("marginal_estimates_"), least_rows=2)
        return replace(problems, absent_scales=own)

    def _propose(self, block: Block, found: Outcomes) -> Array:
        """Fill in the medians that the kernels certify. Flag those, and problems without rows."""
        none = np.zeros(block.size, dtype=bool)
        tol = self.rule.limits.tol
        if self.maps is None or (problems := block.problems(self.maps, tol, self.compiled)) is None:
            return none
        problems = self._with_scales(problems)
        size = self.product.n_factors
        if (base := self.rule.weigh_batch(problems, self.hint)) is None:
            return none
        done = ~np.isnan(base[:, 0])
        for m, start in enumerate(self.starts):
            own = np.where(done[:, None], base, 1)
            if self.multipliers is not None:
                own *= self.multipliers[m]
                own *= size / own.sum(axis=1, keepdims=True)
            if self.rule.separate and size > 1:
                proposals = [problems.alone(j, start, self.spreads) for j in range(size)]
                by_factor, found.counts[:] = [(one, 0) for one in proposals], problems.sizes
            else:
                proposals = [problems.medians(own, start, self.spreads)]
                by_factor = [(proposals[0], j) for j in range(size)]
                found.counts[:] = proposals[0].counts[:, 0]
            done &= np.all([one.certified | (one.counts[:, 0] == 0) for one in proposals], axis=0)
            done &= found.counts > 0
            parts = [_restored(self.maps[j], j, *pair, block) for j, pair in enumerate(by_factor)]
            found.points[:, m], found.factor_weights[:, m] = self.product.layout.join(parts), own
        for j, (one, k) in enumerate(by_factor if self.spreads else ()):
            found.spreads[:, j] = np.where(
                one.counts[:, 1 + k], one.spreads[:, :, k].mean(axis=0), np.nan
            )
        found.points[~done] = found.factor_weights[~done] = found.spreads[~done] = np.nan
        if self.product.lacks_scales and not isinstance(self.rule, Fixed):
            for j, (one, k) in enumerate(by_factor):
                # A factor with one row has the scale 0, of which a single fit would warn too.
                note = Note(DegenerateDataWarning, zero_scale_text(self.product.names[j], 0))
                is_single = done & (one.counts[:, 1 + k] == 1)
                found.notes.extend(
                    (problem, note) for problem in np.flatnonzero(is_single).tolist()
                )
        return done | ((found.counts == 0) & block.may_be_empty)


def by_problem(rows: Array, size: int) -> Array:
    """Turn rows in which `size` problems run fastest, shape=[n * B, ...], to shape=[B, n, ...]."""
    problems = rows.reshape(-1, size, *rows.shape[1:]).swapaxes(0, 1)
    return problems if rows.ndim == 2 else np.ascontiguousarray(problems)


def _restored(factor: BatchedMaps, j: int, proposal: Proposal, k: int, block: Block) -> Array:
    """Return the certified medians of factor j, the proposal's kth. A row comes back exactly."""
    solved = proposal.certified & (proposal.counts[:, 1 + k] > 0)
    on_row = np.flatnonzero(solved & (proposal.verdicts >= 0))
    rows = block.rows_at(j, on_row, proposal.verdicts[on_row])
    points = np.full((block.size, *factor.shape), np.nan, rows.dtype)
    points[on_row] = rows
    if len(between := np.flatnonzero(solved & absent_rows(points))):
        points[between] = factor.restore(proposal.points[k][between])
    return points
