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

#: Norms are smoothed to √(|r|² + ε²). Each time that Newton's method has converged at one ε, that ε
#: is divided by this factor.
_FALL = 10
#: If every residual is longer than this multiple of ε, smoothing the norms to √(|r|² + ε²) hardly
#: matters, and ε drops to its final value at once.
_CLEAR = 100
#: This share of Weiszfeld's matrix Σ (wᵢ / |rᵢ|) JᵢᵀJᵢ is added to the Hessian, for the rows'
#: weights wᵢ, residuals rᵢ and Jacobians Jᵢ. If the minimum is a flat valley, that keeps the
#: solution in its middle.
_TIE_BREAK = 1e-7
#: This share of the diagonal is added to a Hessian, so that its rounding errors cannot make it
#: singular.
_RIDGE = 1e-14
#: The default bound on the Newton steps of one minimisation. Each value of the norms' smoothing ε
#: takes a few steps, and a far outlier a few more.
MOST_STEPS = 300
#: The line search divides a step by 4 at most this many times. That is enough even for the huge
#: step from a singular Hessian, which only the ridge on its diagonal keeps finite.
_MOST_CUTS = 24


class Block(ABC):
    """One factor's part of the Jacobians Jᵢ, which map a step to a fitted point's change.

    Residuals have shape [width, n], and steps have shape [size].
    """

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
    """A flat factor's Jacobians: each coordinate is linear in `basis`, shape=[m, n]."""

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
    """Jacobians that are given entry by entry, shape=[size, width, n]."""

    def __init__(self, entries: Array) -> None:
        self.entries = np.ascontiguousarray(entries)
        self.size, self.width = entries.shape[:2]
        self.rows = self.entries.reshape(self.size, -1)

    def apply(self, step: Array) -> Array:
        return (step @ self.rows).reshape(self.width, -1)

    def adjoint(self, residuals: Array) -> Array:
        return np.einsum("pwn,wn->pn", self.entries, residuals)

    def gram(self, weights: Array) -> Array:
        return (self.entries * weights).reshape(self.size, -1) @ self.rows.T


class PartialBlock(Block):
    """The Jacobians of a factor that is present in only some `rows` of n.

    Residuals get one more coordinate. In the other rows it holds the constant that stands in for
    the absent factor's distance.
    """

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
    """A solution of the linear problem: its step, its residuals, and the last smoothing ε."""

    step: Array
    residuals: Array
    smoothing: float
    converged: bool

    @property
    def directions(self) -> Array:
        """Unit vectors along the residuals. A row that is fitted exactly has a shorter one."""
        return self.residuals / np.hypot(lengths(self.residuals), self.smoothing + TINY)


def lengths(residuals: Array) -> Array:
    """Return the length of each row's residual, from shape=[width, n] to shape=[n]."""
    return np.sqrt(np.einsum("wn,wn->n", residuals, residuals))


def solve_definite(matrix: Array, vectors: Array) -> Array:
    """Solve a semi-definite system, scaled to a unit diagonal so that units do not matter.

    A variable whose diagonal entry is 0 gets the solution 0.
    """
    roots = np.sqrt(np.maximum(np.diag(matrix), 0))
    scales = np.divide(1, roots, out=np.zeros_like(roots), where=roots > 0)
    scaled = matrix * scales * scales[:, None] + _RIDGE * np.eye(len(matrix))
    return (scales * np.linalg.solve(scaled, (scales * vectors.T).T).T).T


def _slices(sizes: list[int]) -> list[slice]:
    """Return consecutive slices of these sizes."""
    return [slice(*ends) for ends in itertools.pairwise([0, *itertools.accumulate(sizes)])]


@dataclass(frozen=True)
class SumOfNorms:
    """The problem of minimising Σ wᵢ |rᵢ − Jᵢδ| over steps δ, with one block of Jᵢ per factor.

    Attributes
    ----------
    blocks : list of Block
    residuals : array, shape=[width, n]
        The rᵢ, with the coordinates of one block after another.
    weights : array, shape=[n]
        They sum to 1.
    rounding : array, shape=[K]
        The rounding error of a fitted value in each block.
    """

    blocks: list[Block]
    residuals: Array
    weights: Array
    rounding: Array

    @functools.cached_property
    def coordinates(self) -> list[slice]:
        """For each block, the slice of a residual's coordinates that belongs to it."""
        return _slices([block.width for block in self.blocks])

    @functools.cached_property
    def variables(self) -> list[slice]:
        """For each block, the slice of a step's variables that belongs to it."""
        return _slices([block.size for block in self.blocks])

    @functools.cached_property
    def owners(self) -> Array:
        """For each variable of a step, the index of its block."""
        return np.arange(len(self.blocks)).repeat([block.size for block in self.blocks])

    def by_block(self, residuals: Array) -> list[Array]:
        """Split residuals by block, and drop the coordinate that a `PartialBlock` adds."""
        pieces = []
        for block, own in zip(self.blocks, self.coordinates, strict=True):
            is_partial = isinstance(block, PartialBlock)
            pieces.append(residuals[own][:-1] if is_partial else residuals[own])
        return pieces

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
        """Return the median length of each block's residuals, shape=[K]."""
        middle = len(self.weights) // 2
        sizes = [lengths(residuals[c]) for c in self.coordinates]
        return np.partition(sizes, middle, axis=1)[:, middle]

    def rise(self, residuals: Array, change: Array, smoothing: float = 0.0) -> float:
        """Return how much the objective rises if the residuals change by `change`.

        The differences are taken row by row, so that a far outlier does not round them away.
        """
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
        """Minimise Σ wᵢ √(|rᵢ − Jᵢδ|² + ε²) − tilt · δ, while ε falls.

        Parameters
        ----------
        smoothing : float
            The first ε.
        share : float
            The last ε, over the residuals' median length.
        tilt : array, shape=[n_variables], optional
        most_steps : int

        Returns
        -------
        solution : Solution
            It is not converged if the tilt is so steep that there is no minimum.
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
            # The Hessian is Σ (wᵢ / rᵢ) Jᵢᵀ (I − zᵢuᵢᵀ) Jᵢ, symmetrised. Here wᵢ and Jᵢ are a row's
            # weight and Jacobian, rᵢ and uᵢ are its residual's smoothed length and direction, and
            # zᵢ is the dual variable that estimates that direction.
            radial = (self.adjoint(duals) * weiszfeld_weights) @ scores.T
            hessian = (1 + _TIE_BREAK) * self.gram(weiszfeld_weights) - (radial + radial.T) / 2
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
            # The objective is a sum of norms less a linear function of the step. If that function
            # grows faster along the current step than the norms ever can, the objective is
            # unbounded below, so the search stops.
            if tilt.any() and weights @ lengths(self.residuals - residuals) < tilt @ step:
                break
            # Smoothing the norms to √(|r|² + ε²) changes the objective by about ε / n for each
            # residual of 0. So ε is not reduced while a Newton step still lowers the objective by
            # more than that.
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
