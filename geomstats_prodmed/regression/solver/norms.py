"""Linear least absolute deviations with vector residuals: minimise Σ wᵢ |rᵢ − Jᵢδ|.

Each norm is smoothed to √(|r|² + ε²), and ε falls to nothing. Newton's steps carry the residuals'
directions as variables of their own, which keeps them long beside a kink (Chan, Golub and Mulet,
1999). On one column those directions are the regression rank scores.
"""

import functools
import itertools
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from geomstats_prodmed._arrays import EPS, TINY, Array

#: The smoothing ε falls by this factor at a time.
_FALL = 10
#: It falls all the way at once if every residual is longer than this multiple of it.
_CLEAR = 100
#: Where minimisers tie, this share of Weiszfeld's matrix holds the solution in mid-valley.
_TIE_BREAK = 1e-7
#: This share of the diagonal outweighs the Hessian's rounding errors.
_RIDGE = 1e-14
#: Each ε takes a few steps, and an outlier that drags the start a few more.
MOST_STEPS = 300
#: A step may be cut to a quarter so many times, which undoes `_RIDGE`.
_MOST_CUTS = 24


class Block(ABC):
    """One factor's part of the J_i. Residuals have shape [width, n], and steps [size]."""

    width: int
    size: int

    @abstractmethod
    def apply(self, step: Array) -> Array:
        """Return J_i step for each row."""

    @abstractmethod
    def adjoint(self, residuals: Array) -> Array:
        """Return J_iᵀ r_i for each row, shape=[size, n]."""

    @abstractmethod
    def gram(self, weights: Array) -> Array:
        """Return Σ w_i J_iᵀ J_i."""


class FlatBlock(Block):
    """Each coordinate is linear in the `basis`, shape=[m, n]."""

    def __init__(self, basis: Array, dim: int) -> None:
        self.basis = basis
        self.width = dim
        self.size = len(basis) * dim

    def apply(self, step: Array) -> Array:
        return step.reshape(-1, self.width).T @ self.basis

    def adjoint(self, residuals: Array) -> Array:
        return (self.basis[:, None] * residuals).reshape(self.size, -1)

    def gram(self, weights: Array) -> Array:
        small = (self.basis * weights) @ self.basis.T
        return (small[:, None, :, None] * np.eye(self.width)[:, None]).reshape(self.size, -1)


class DenseBlock(Block):
    """The derivatives are given, shape=[size, width, n]."""

    def __init__(self, entries: Array) -> None:
        self.entries = np.ascontiguousarray(entries)
        (self.size, self.width) = entries.shape[:2]
        self.rows = self.entries.reshape(self.size, -1)

    def apply(self, step: Array) -> Array:
        return (step @ self.rows).reshape(self.width, -1)

    def adjoint(self, residuals: Array) -> Array:
        return np.einsum("pwn,wn->pn", self.entries, residuals)

    def gram(self, weights: Array) -> Array:
        return (self.entries * weights).reshape(self.size, -1) @ self.rows.T


class PartialBlock(Block):
    """Only some `rows` of n have the factor. A last coordinate holds the others' constant."""

    def __init__(self, block: Block, rows: Array, n: int) -> None:
        self.block = block
        self.rows = rows
        self.n = n
        self.width = block.width + 1
        self.size = block.size

    def apply(self, step: Array) -> Array:
        changes = np.zeros((self.width, self.n))
        changes[:-1, self.rows] = self.block.apply(step)
        return changes

    def adjoint(self, residuals: Array) -> Array:
        scores = np.zeros((self.size, self.n))
        scores[:, self.rows] = self.block.adjoint(residuals[:-1].take(self.rows, axis=1))
        return scores

    def gram(self, weights: Array) -> Array:
        return self.block.gram(weights[self.rows])


class Solution(NamedTuple):
    """A step, the residuals after it, and the ε that it is exact for."""

    step: Array
    residuals: Array
    smoothing: float
    converged: bool

    @property
    def directions(self) -> Array:
        """Unit vectors along the residuals. A row that is fitted exactly has a shorter one."""
        return self.residuals / np.hypot(lengths(self.residuals), self.smoothing + TINY)


def lengths(residuals: Array) -> Array:
    """Return each row's norm."""
    return np.sqrt(np.einsum("wn,wn->n", residuals, residuals))


def solve_definite(matrix: Array, vectors: Array) -> Array:
    """Solve whatever the variables' sizes. A variable without effect stays 0."""
    roots = np.sqrt(np.maximum(np.diag(matrix), 0))
    scales = np.divide(1, roots, out=np.zeros_like(roots), where=roots > 0)
    scaled = matrix * scales * scales[:, None] + _RIDGE * np.eye(len(matrix))
    return (scales * np.linalg.solve(scaled, (scales * vectors.T).T).T).T


def _slices(sizes: list[int]) -> list[slice]:
    return [slice(*ends) for ends in itertools.pairwise([0, *itertools.accumulate(sizes)])]


@dataclass(frozen=True)
class SumOfNorms:
    """A problem whose coordinates and variables are the blocks' in turn.

    Attributes
    ----------
    residuals : array, shape=[width, n]
    weights : array, shape=[n]
        They sum to 1.
    rounding : array, shape=[K]
        The length that rounding a fitted value amounts to in each block.
    """

    blocks: list[Block]
    residuals: Array
    weights: Array
    rounding: Array

    @functools.cached_property
    def coordinates(self) -> list[slice]:
        """Each block's place in a residual."""
        return _slices([block.width for block in self.blocks])

    @functools.cached_property
    def variables(self) -> list[slice]:
        """Each block's place in a step."""
        return _slices([block.size for block in self.blocks])

    @functools.cached_property
    def owners(self) -> Array:
        """The block of each variable."""
        return np.arange(len(self.blocks)).repeat([block.size for block in self.blocks])

    def by_block(self, residuals: Array) -> list[Array]:
        """Split residuals, without the constants of absent factors."""
        pairs = zip(self.blocks, self.coordinates, strict=True)
        return [
            residuals[own][: block.width - isinstance(block, PartialBlock)] for block, own in pairs
        ]

    def apply(self, step: Array) -> Array:
        """Return J_i step for each row, shape=[width, n]."""
        pairs = zip(self.blocks, self.variables, strict=True)
        return np.concatenate([block.apply(step[own]) for block, own in pairs])

    def adjoint(self, residuals: Array) -> Array:
        """Return J_iᵀ r_i for each row, shape=[size, n]."""
        pairs = zip(self.blocks, self.coordinates, strict=True)
        return np.concatenate([block.adjoint(residuals[own]) for block, own in pairs])

    def gram(self, weights: Array) -> Array:
        """Return Σ w_i J_iᵀ J_i."""
        matrix = np.zeros((len(self.owners),) * 2)
        for block, own in zip(self.blocks, self.variables, strict=True):
            matrix[own, own] = block.gram(weights)
        return matrix

    def spreads(self, residuals: Array) -> Array:
        """Return the size of each block's residuals, shape=[K]: their upper median."""
        middle = len(self.weights) // 2
        sizes = [lengths(residuals[c]) for c in self.coordinates]
        return np.partition(sizes, middle, axis=1)[:, middle]

    def rise(self, residuals: Array, change: Array, smoothing: float = 0.0) -> float:
        """Return the objective's change, row by row, so that outliers do not round it away."""
        after = residuals + change
        sums = np.hypot(lengths(residuals), smoothing) + np.hypot(lengths(after), smoothing)
        return self.weights @ (np.einsum("wn,wn->n", change, residuals + after) / (sums + TINY))

    def minimise(
        self,
        smoothing: float,
        share: float,
        tilt: Array | None = None,
        most_steps: int = MOST_STEPS,
    ) -> Solution:
        """Minimise the sum less tilt · δ, while ε falls to a share of the residuals' size.

        It ends unconverged if the tilt is so steep that there is no minimum.
        """
        weights = self.weights
        residuals = self.residuals
        step = np.zeros(len(self.owners))
        tilt = np.zeros_like(step) if tilt is None else tilt
        floor = max(self.rounding.max(), _RIDGE * self.spreads(residuals).max(), np.sqrt(TINY))
        smoothing = max(smoothing, floor)
        last = False
        duals = Solution(step, residuals, smoothing, False).directions
        for _ in range(most_steps):
            radii = np.sqrt(np.einsum("wn,wn->n", residuals, residuals) + smoothing**2)
            units = residuals / radii
            weiszfeld_weights = weights / radii
            scores = self.adjoint(units)
            lacking = (self.adjoint(duals) * weiszfeld_weights) @ scores.T
            hessian = (1 + _TIE_BREAK) * self.gram(weiszfeld_weights) - (lacking + lacking.T) / 2
            gradient = scores @ weights + tilt
            newton = solve_definite(hessian, gradient)
            change = -self.apply(newton)
            gain = gradient @ newton
            length = 1.0
            for _ in range(_MOST_CUTS):
                if self.rise(residuals, length * change, smoothing) <= length * (tilt @ newton):
                    break
                length /= 4
            else:
                gain = length = 0.0
            duals = units + (change - duals * np.einsum("wn,wn->n", units, change)) / radii
            duals /= np.maximum(lengths(duals), 1)
            residuals = residuals + length * change
            step = step + length * newton
            if tilt.any() and weights @ lengths(self.residuals - residuals) < tilt @ step:
                break
            # Each row's kink is worth about ε / n of the objective.
            if gain > smoothing / len(weights):
                continue
            spreads = self.spreads(residuals)
            end = max(share * spreads[spreads > _CLEAR * floor].min(initial=spreads.max()), floor)
            allowed = _FALL * share * spreads + self.rounding + EPS * spreads.max()
            if smoothing > 2 * end:
                clear = radii.min() > _CLEAR * smoothing
                smoothing = end if clear else max(smoothing / _FALL, end)
            elif last or (length * np.abs(newton) <= allowed[self.owners]).all():
                return Solution(step, residuals, smoothing, True)
            else:
                last = gain < _TIE_BREAK * smoothing / len(weights)
        return Solution(step, residuals, smoothing, False)
