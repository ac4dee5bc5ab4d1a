"""Solve a block of small problems: the kernels propose, and the general solver takes the rest.

Stacks, groups, windows and resamples differ only in where a `Block` finds its rows.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from geomstats_prodmed._arrays import Array
from geomstats_prodmed.factors.batched import BatchedMaps
from geomstats_prodmed.geometry.product import Point, Product
from geomstats_prodmed.inputs.sample import Sample
from geomstats_prodmed.solver.batched import flat
from geomstats_prodmed.solver.batched.problems import Problems, Proposal
from geomstats_prodmed.solver.fit import Learnt, MedianFit, Note, notes_on
from geomstats_prodmed.solver.objective import factor_distances
from geomstats_prodmed.weighting.rule import Rule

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
    def rows_at(self, problems: Array, rows: Array) -> list[Array]:
        """Return by factor one checked row of each of some problems."""

    @abstractmethod
    def sample(self, k: int) -> Sample | None:
        """Return problem k for the general solver, or None if it is to be passed over."""

    @abstractmethod
    def fit_alone(self, k: int, sample: Sample) -> list[MedianFit] | str:
        """Return the medians of problem k, or why there are none."""


class Medians(NamedTuple):
    """One median for each of many problems. The floats are NaN for a problem that has none.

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
            np.full((size, *product.layout.shape), np.nan),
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
        product, size = self.product, (block.size, len(self.starts))
        found = Outcomes(
            np.full((*size, *product.layout.shape), np.nan),
            np.full((*size, product.n_factors), np.nan),
            np.zeros(block.size, dtype=int),
            np.full((block.size, product.n_factors * self.spreads), np.nan),
        )
        for k in np.flatnonzero(~self._propose(block, found)).tolist():
            if (sample := block.sample(k)) is None:
                continue
            found.counts[k], fits = sample.n, block.fit_alone(k, sample)
            if isinstance(fits, str):
                found.failures[k] = fits
                continue
            found.points[k] = [product.layout.join(fit.point) for fit in fits]
            found.factor_weights[k] = [fit.factor_weights for fit in fits]
            found.notes.extend((k, note) for fit in fits for note in notes_on(fit))
            if failure := next(filter(None, (fit.failure for fit in fits)), None):
                found.failures[k] = failure
            if self.spreads:
                distances = functools.partial(
                    factor_distances, sample.product.chart(fits[-1].point)
                )
                found.spreads[k] = sample.quantiles(distances).mean(axis=0)
        for m, start in enumerate(self.starts):
            parts = product.layout.split(found.points[:, m])
            variants = product.variant(parts, start if self.as_starts else None)
            if any(new is not old for new, old in zip(variants, parts, strict=True)):
                found.points[:, m] = product.layout.join(variants)
        return found

    def _propose(self, block: Block, found: Outcomes) -> Array:
        """Fill in the medians that the kernels certify. Flag those, and problems without rows."""
        none, tol = np.zeros(block.size, dtype=bool), self.rule.limits.tol
        if self.maps is None or (problems := block.problems(self.maps, tol, self.compiled)) is None:
            return none
        if (base := self.rule.weigh_batch(problems, self.hint)) is None:
            return none
        done = ~np.isnan(base[:, 0])
        for m, start in enumerate(self.starts):
            own = np.where(done[:, None], base, 1)
            if self.multipliers is not None:
                own *= self.multipliers[m]
                own *= self.product.n_factors / own.sum(axis=1, keepdims=True)
            proposal = problems.medians(own, start, self.spreads)
            done &= proposal.certified
            found.points[:, m] = self.product.layout.join(_restored(self.maps, proposal, block))
            found.factor_weights[:, m] = own
        found.counts[:], found.spreads[:] = proposal.counts, proposal.spreads.mean(axis=0)
        found.points[~done] = found.factor_weights[~done] = found.spreads[~done] = np.nan
        return done | ((found.counts == 0) & block.may_be_empty)


def by_problem(rows: Array, size: int) -> Array:
    """Turn rows in which `size` problems run fastest, shape=[n * B, ...], to shape=[B, n, ...]."""
    problems = rows.reshape(-1, size, *rows.shape[1:]).swapaxes(0, 1)
    return problems if rows.ndim == 2 else np.ascontiguousarray(problems)


def _restored(maps: Sequence[BatchedMaps], proposal: Proposal, block: Block) -> list[Array]:
    """Return the certified medians as points. One that is a row is that row exactly."""
    between, on_row = (
        np.flatnonzero(f) for f in (proposal.verdicts == flat.BETWEEN, proposal.verdicts >= 0)
    )
    rows, points = block.rows_at(on_row, proposal.verdicts[on_row]), []
    for factor, embedded, own in zip(maps, proposal.points, rows, strict=True):
        points.append(np.empty((block.size, *factor.shape)))
        if len(between):
            points[-1][between] = factor.restore(embedded[between])
        points[-1][on_row] = own
    return points
