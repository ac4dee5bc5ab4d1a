"""Geodesic regression (Fletcher, 2013) by least distances (Shin and Oh, 2020), on a product.

A curve is x ↦ exp(p, Σ xₖ vₖ). Each Gauss–Newton round takes the rows' logs at their fitted
points, differentiates those points, and solves the linear problem.
"""

from __future__ import annotations

import contextlib
import functools
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np

from geomstats_prodmed._arrays import EPS, Array, check_memory
from geomstats_prodmed.factors.base import START_CANDIDATES, Adapter
from geomstats_prodmed.factors.frames import OutsideError
from geomstats_prodmed.factors.validation import absent_rows
from geomstats_prodmed.geometry.product import NormalChart, Point, Product
from geomstats_prodmed.inputs.sample import take
from geomstats_prodmed.regression.solver.norms import (
    MOST_STEPS,
    Block,
    DenseBlock,
    FlatBlock,
    PartialBlock,
    Solution,
    SumOfNorms,
    lengths,
)
from geomstats_prodmed.solver.newton import Limits

#: The smoothing ε of the norms ends at this share of `tol`, in units of the residuals' size.
_SMOOTHING = 1e-2
#: It ends no lower than this, below which the Hessian would be lost in rounding.
_LEAST_SMOOTHING = 1e-11
#: The first round on a curved factor starts far off, so it need not be more exact than this.
_FIRST_SMOOTHING = 1e-2
#: A difference through geomstats' own maps steps this share of the factor's length.
_GENERIC_STEP = 1e-4
#: A residual within this many ε is one that the curve passes through.
_INTERPOLATED = 100
#: A step may be halved so many times.
_MOST_HALVINGS = 30
#: After so many unsolved linear problems in a row, the fit is in a valley too flat to follow.
_MOST_STALLS = 3
#: Rounding errors in a fitted point, in units of the frame's resolution.
_ROUNDINGS = 4

_SMALLER = "Use fewer rows, covariates or dimensions."


def is_linear(adapter: Adapter) -> bool:
    """Tell whether a factor's curves are straight in one set of coordinates."""
    return (maps := adapter.batched()) is not None and maps.flat


@dataclass(frozen=True)
class Curve:
    """The intercept's chart, and the slopes in it, shape=[n_covariates, dim]."""

    chart: NormalChart
    slopes: Array

    @classmethod
    def level(cls, product: Product, point: Point, count: int) -> Curve:
        """Return the curve that stays at a point."""
        return cls(product.chart(point), np.zeros((count, product.dim)))

    def at(self, design: Array) -> list[Array]:
        """Return the points at covariates, shape=[n, n_covariates]. May raise `OutsideError`."""
        return self.chart.exp(design @ self.slopes)

    def moved(self, step: Array) -> Curve:
        """Add a step, shape=[1 + n_covariates, dim]. The slopes travel with the intercept."""
        if not step[0].any():
            return Curve(self.chart, self.slopes + step[1:])
        end = self.chart.product.chart(self.chart.step(step[0]))
        return Curve(end, self.chart.transport(self.slopes + step[1:], end))

    def factor(self, j: int) -> Curve:
        """Return the curve in factor j alone."""
        return Curve(self.chart.factor(j), self.slopes[:, self.chart.product.blocks[j]])

    @classmethod
    def joined(cls, product: Product, curves: list[Curve]) -> Curve:
        """Undo `factor`."""
        chart = NormalChart(product, [curve.chart.frames[0] for curve in curves])
        return cls(chart, np.hstack([curve.slopes for curve in curves]))


class CurveFit(NamedTuple):
    """A curve with its rows' distances in each factor, shape=[K, n], exactly 0 on the curve."""

    curve: Curve
    distances: Array
    n_iter: int
    converged: bool


@dataclass(frozen=True)
class Regression:
    """Rows to be fitted.

    Attributes
    ----------
    parts : list of arrays, shape=[n, *factor_shape]
    weights : array, shape=[n]
        They sum to 1.
    design : array, shape=[n, n_covariates]
        Of about unit size.
    factor_weights : array, shape=[K]
    separate : bool
        Whether each factor is fitted alone.
    """

    product: Product
    parts: list[Array]
    weights: Array
    design: Array
    factor_weights: Array
    separate: bool = False

    @functools.cached_property
    def having(self) -> list[Array]:
        """The rows that have each factor."""
        return [np.flatnonzero(~absent_rows(part)) for part in self.parts]

    def factor(self, j: int) -> Regression:
        """Return the problem of factor j alone, on the rows that have it."""
        product = self.product.factor(j)
        alone = Regression(product, [self.parts[j]], self.weights, self.design, np.ones(1))
        return alone if len(self.having[j]) == len(self.weights) else alone.of(self.having[j])

    def scattered(self, j: int, values: Array, filler: float = 0.0) -> Array:
        """Turn values for the rows that have factor j, shape=[m, n_j], to shape=[m, n]."""
        whole = np.full((len(values), len(self.weights)), filler)
        whole[:, self.having[j]] = values
        return whole

    def of(self, rows: Array) -> Regression:
        """Return the problem of some rows."""
        weights = self.weights[rows]
        parts = [take(part, rows) for part in self.parts]
        return replace(self, parts=parts, weights=weights / weights.sum(), design=self.design[rows])

    @functools.cached_property
    def _basis(self) -> Array:
        return np.vstack([np.ones(len(self.design)), self.design.T])

    def distances(self, curve: Curve) -> Array:
        """Return each row's distance from the curve in each factor, shape=[K, n]."""
        return self.product.completed(self.product.dists(curve.at(self.design), self.parts))

    def radii(self, curve: Curve) -> Array:
        """Return each row's weighted distance from the curve, infinite if that leaves the space."""
        try:
            return np.sqrt(self.factor_weights @ self.distances(curve) ** 2)
        except OutsideError:
            return np.full(len(self.weights), np.inf)

    def _some(self, j: int) -> Array:
        return self.parts[j][self.having[j][:: -(-len(self.having[j]) // START_CANDIDATES**2)]]

    def difference_step(self, curve: Curve, j: int) -> float:
        """Return a length in factor j over which central differences are most exact."""
        adapter = self.product.adapters[j]
        frame = curve.chart.frames[j]
        length = min(adapter.injectivity_radius or np.inf, frame.clearance)
        if length == np.inf:
            some = self._some(j)
            sizes = np.linalg.norm(adapter.coords(frame, some), axis=0)
            length = np.median(sizes[sizes > 0]) if sizes.any() else frame.resolution / EPS or 1
        exact = length * np.cbrt(max(frame.resolution / length, EPS))
        return float(exact if adapter.exact else max(exact, _GENERIC_STEP * length))

    @functools.cached_property
    def _embedded(self) -> dict[int, Array]:
        return {}

    def _in_closed_form(self, curve: Curve, j: int) -> tuple[Array, Array, Array] | None:
        """Return a factor's residuals, and the fitted points' derivatives by intercept and step."""
        adapter = self.product.adapters[j]
        (frame,) = curve.chart.frames
        if (maps := adapter.batched()) is None or adapter.injectivity_radius == np.inf:
            return None
        point = maps.embed(frame.point[None])
        size = adapter.convex_radius
        tips = maps.embed(frame.exp(size * np.eye(adapter.dim)))
        axes = maps.paired_logs(point.repeat(adapter.dim, axis=0), tips) / size
        if (fields := maps.jacobi_fields(point[0], axes, self.design @ curve.slopes)) is None:
            return None
        if j not in self._embedded:
            self._embedded[j] = maps.embed(self.parts[j])
        return maps.paired_logs(fields[0], self._embedded[j]).T, *fields[1:]

    def _by_differences(self, curve: Curve, j: int, size: float) -> tuple[Array, Array, Array]:
        """Do the same by central differences. All logs of a row are taken at one point."""
        adapter = self.product.adapters[j]
        (frame,) = curve.chart.frames
        vectors = self.design @ curve.slopes
        near = []
        first = np.eye(len(self._basis), 1)
        for nudge in np.vstack([size * np.eye(adapter.dim), -size * np.eye(adapter.dim)]):
            near += [*curve.moved(first * nudge).at(self.design), frame.exp(vectors + nudge)]
        with np.errstate(all="ignore"):
            logs = adapter.logs(frame.exp(vectors), [self.parts[j], *near]).swapaxes(1, 2)
        if not np.isfinite(logs).all():
            raise OutsideError
        ahead, behind = logs[1:].reshape(2, adapter.dim, 2, *logs.shape[1:])
        by_point, by_step = ((ahead - behind) / (2 * size)).swapaxes(0, 1)
        return logs[0], by_point, by_step

    def _block(self, curve: Curve, j: int) -> tuple[Block, Array]:
        """Return the derivatives of factor j's fitted points, and its residuals."""
        adapter = self.product.adapters[j]
        own = curve.factor(j)
        if len(self.having[j]) < len(self.weights):
            (block, logs) = self.factor(j)._block(own, 0)
            absent = absent_rows(self.parts[j])
            constants = absent * cast(Array, self.product.absent_scales)[j]
            block = PartialBlock(block, self.having[j], len(absent))
            return block, np.vstack([self.scattered(j, logs), constants])
        if is_linear(adapter):
            logs = adapter.coords(own.chart.frames[0], self.parts[j])
            return FlatBlock(self._basis, adapter.dim), logs - (self.design @ own.slopes).T
        check_memory(
            "A curve's derivatives", self._basis.size * adapter.dim * adapter.width, _SMALLER
        )
        logs, by_point, by_step = self._in_closed_form(own, j) or self._by_differences(
            own, j, self.difference_step(curve, j)
        )
        entries = np.concatenate([by_point[None], self._basis[1:, None, None] * by_step])
        return DenseBlock(entries.reshape(-1, *logs.shape)), logs

    def linearised(self, curve: Curve) -> SumOfNorms:
        """Return the linear problem at a curve. Its lengths include the factor weights."""
        product = self.product
        roots = np.sqrt(self.factor_weights)
        size = len(self._basis) * product.dim
        check_memory("A curve's derivatives", size * max(size, len(self.weights)), _SMALLER)
        blocks, logs = zip(*[self._block(curve, j) for j in range(product.n_factors)], strict=True)
        residuals = np.concatenate([root * own for root, own in zip(roots, logs, strict=True)])
        rounding = curve.chart.resolution + EPS * product.norms(np.abs(curve.slopes).sum(axis=0))
        rounding = np.maximum(rounding, self._resolutions)
        return SumOfNorms([*blocks], residuals, self.weights, _ROUNDINGS * roots * rounding)

    @functools.cached_property
    def _resolutions(self) -> Array:
        """The rounding error of each flat factor's typical row that is not 0.

        A curve that is 0 has no rounding error of its own, at which a fit could stop.
        """
        found = np.zeros(self.product.n_factors)
        for j, adapter in enumerate(self.product.adapters):
            some = self._some(j)
            sizes = np.abs(some).reshape(len(some), -1).max(axis=1)
            if is_linear(adapter) and (count := np.count_nonzero(sizes)):
                found[j] = adapter.frame(some[np.argsort(sizes)[-1 - count // 2]]).resolution
        return found

    def unpacked(self, step: Array) -> Array:
        """Turn a step of the linear problem into one for `Curve.moved`."""
        count = len(self._basis)
        roots = np.sqrt(self.factor_weights)
        pieces = np.split(step, count * np.cumsum(self.product.dims)[:-1])
        return np.hstack([p.reshape(count, -1) / r for p, r in zip(pieces, roots, strict=True)])

    def step_between(self, start: Curve, end: Curve) -> Array:
        """Return the step of the linear problem at `start` that leads to `end`."""
        slopes = end.chart.transport(end.slopes, start.chart) - start.slopes
        step = np.vstack([start.chart.log(end.chart.point), slopes])
        return self.packed(step * np.sqrt(self.factor_weights)[self.product.owners])

    def packed(self, values: Array) -> Array:
        """Order values, shape=[1 + n_covariates, dim], as the linear problem's variables are."""
        return np.concatenate([values[:, block].ravel() for block in self.product.blocks])

    def _advanced(self, curve: Curve, step: Array, radii: Array, noise: float) -> Curve | None:
        """Return the curve after as much of a step as lowers the objective, if any does."""
        for halvings in range(_MOST_HALVINGS):
            with contextlib.suppress(OutsideError):
                trial = curve.moved(self.unpacked(step) / 2**halvings)
                if self.weights @ (self.radii(trial) - radii) <= noise:
                    return trial
        return None

    def joined(self, fits: list[CurveFit]) -> CurveFit:
        """Put the fits of the factors alone side by side."""
        curves, distances, n_iters, converged = zip(*fits, strict=True)
        whole = np.vstack([self.scattered(j, own, np.nan) for j, own in enumerate(distances)])
        return CurveFit(Curve.joined(self.product, [*curves]), whole, max(n_iters), all(converged))

    def descend(self, curve: Curve, limits: Limits, most_steps: int = MOST_STEPS) -> CurveFit:
        """Return the minimum below a curve. Each round takes at most so many Newton steps."""
        if self.separate:
            factors = range(self.product.n_factors)
            return self.joined(
                [self.factor(j).descend(curve.factor(j), limits, most_steps) for j in factors]
            )
        straight = all(map(is_linear, self.product.adapters))
        share = max(_SMOOTHING * limits.tol, _LEAST_SMOOTHING)
        previous = None
        damping = 1.0
        converged = False
        n_iter = 0
        stalls = 0
        while not converged and n_iter < limits.max_iter and stalls < _MOST_STALLS:
            linear = self.linearised(curve)
            n_iter = n_iter + 1
            radii = lengths(linear.residuals)
            rough = previous is None and not straight
            size = np.median(radii) or radii.mean() if previous is None else np.abs(previous).max()
            found = linear.minimise(
                float(size), max(share, rough * _FIRST_SMOOTHING), most_steps=most_steps
            )
            stalls = 0 if found.converged else stalls + 1
            allowed = limits.tol * linear.spreads(found.residuals) + linear.rounding
            if straight:
                curve = curve.moved(self.unpacked(found.step))
                converged = found.converged
                break
            # Negative curvature makes the rounds overshoot.
            if previous is not None and n_iter > 2:
                ratio = found.step @ previous / (previous @ previous)
                damping = damping / max(1 - ratio, damping)
            noise = (
                found.smoothing + linear.rounding.sum() + _ROUNDINGS * EPS * self.weights @ radii
            )
            short = (np.abs(found.step) <= allowed[linear.owners] + found.smoothing).all()
            if short and not rough:
                curve = curve.moved(self.unpacked(found.step))
                converged = True
            elif (trial := self._advanced(curve, damping * found.step, radii, noise)) is None:
                break
            else:
                curve = trial
                previous = found.step
        return CurveFit(curve, self._snapped(linear, found), n_iter, converged)

    def _snapped(self, linear: SumOfNorms, found: Solution) -> Array:
        sizes = np.array([lengths(found.residuals[own]) for own in linear.coordinates])
        on_curve = lengths(found.residuals) <= _INTERPOLATED * found.smoothing
        sizes[on_curve | (sizes <= linear.rounding[:, None])] = 0
        return sizes / np.sqrt(self.factor_weights)[:, None]
