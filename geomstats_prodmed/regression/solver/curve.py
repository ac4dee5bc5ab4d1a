"""Geodesic regression (Fletcher, 2013) by least distances (Shin and Oh, 2020), on a product.

A curve is x ↦ exp(p, Σ xₖ vₖ), with intercept p and slopes vₖ. It minimises Σ wᵢ d(yᵢ,
curve(xᵢ)) by Gauss–Newton iterations. Each takes the rows' logs at their fitted points as
residuals, differentiates the fitted points in p and v, and solves the resulting linear problem
of `norms`.
"""

from __future__ import annotations

import contextlib
import functools
import math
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

#: Each residual's norm is smoothed to √(|r|² + ε²). The final ε is this share of the solver's
#: tolerance, times the residuals' median length.
_SMOOTHING = 1e-2
#: In the smoothed norm √(|r|² + ε²), ε never falls below this share of the residuals' median
#: length, since the Hessian would be lost in rounding.
_LEAST_SMOOTHING = 1e-11
#: With a curved factor, the first Gauss–Newton iteration lowers the norms' smoothing ε only to this
#: share of the residuals' median length. It starts far from the minimum, so it need not be exact.
_FIRST_SMOOTHING = 1e-2
#: If a factor uses geomstats' own exp and log, which are less exact than this package's, a finite
#: difference steps at least this share of the factor's length scale.
_GENERIC_STEP = 1e-4
#: A row counts as lying on the curve if its residual is within this multiple of ε, the final
#: smoothing of the norms √(|r|² + ε²).
_INTERPOLATED = 100
#: The line search halves a step at most this many times.
_MOST_HALVINGS = 30
#: The fit stops after this many consecutive Gauss–Newton iterations whose linear problem did not
#: converge. It is then in a valley of the objective that is too flat to follow.
_MOST_STALLS = 3
#: The floating-point error of a fitted point is taken to be this many rounding errors. Steps and
#: residuals below that count as 0.
_ROUNDINGS = 4

_SMALLER = "Use fewer rows, covariates or dimensions."


def is_linear(adapter: Adapter) -> bool:
    """Tell whether a factor is flat, so that its regression is linear in one set of coordinates."""
    maps = adapter.batched()
    return maps is not None and maps.flat


@dataclass(frozen=True)
class Curve:
    """A geodesic curve: the chart at its intercept, and its slopes, shape=[n_covariates, dim]."""

    chart: NormalChart
    slopes: Array

    @classmethod
    def level(cls, product: Product, point: Point, count: int) -> Curve:
        """Return the constant curve at a point, with `count` slopes of 0."""
        return cls(product.chart(point), np.zeros((count, product.dim)))

    def at(self, design: Array) -> list[Array]:
        """Return the points at covariates, shape=[n, n_covariates]. May raise `OutsideError`."""
        return self.chart.exp(design @ self.slopes)

    def moved(self, step: Array) -> Curve:
        """Return the curve after a step of its intercept and slopes, shape=[1 + n_covariates, dim].

        The slopes are parallel-transported to the new intercept.
        """
        if not step[0].any():
            return Curve(self.chart, self.slopes + step[1:])
        end = self.chart.product.chart(self.chart.step(step[0]))
        return Curve(end, self.chart.transport(self.slopes + step[1:], end))

    def factor(self, j: int) -> Curve:
        """Return the curve in factor j alone."""
        return Curve(self.chart.factor(j), self.slopes[:, self.chart.product.blocks[j]])

    @classmethod
    def joined(cls, product: Product, curves: list[Curve]) -> Curve:
        """Combine one curve for each factor into a curve on the product."""
        chart = NormalChart(product, [curve.chart.frames[0] for curve in curves])
        return cls(chart, np.hstack([curve.slopes for curve in curves]))


class CurveFit(NamedTuple):
    """A fitted curve. `distances`, shape=[K, n], are exactly 0 for rows on the curve."""

    curve: Curve
    distances: Array
    n_iter: int
    converged: bool


@dataclass(frozen=True)
class Regression:
    """A median regression to be solved: points, their covariates, and fixed factor weights.

    Attributes
    ----------
    product : Product
    parts : list of arrays, shape=[n, *factor_shape]
    weights : array, shape=[n]
        The rows' weights, which sum to 1.
    design : array, shape=[n, n_covariates]
        Its columns are of about unit size.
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
        """For each factor, the indices of the rows in which it is present."""
        return [np.flatnonzero(~absent_rows(part)) for part in self.parts]

    def factor(self, j: int) -> Regression:
        """Return the problem of factor j alone, on the rows that have it."""
        product = self.product.factor(j)
        alone = Regression(product, [self.parts[j]], self.weights, self.design, np.ones(1))
        return alone if len(self.having[j]) == len(self.weights) else alone.of(self.having[j])

    def scattered(self, j: int, values: Array, filler: float = 0.0) -> Array:
        """Spread values for the rows that have factor j, shape=[m, n_j], over all n rows."""
        whole = np.full((len(values), len(self.weights)), filler)
        whole[:, self.having[j]] = values
        return whole

    def of(self, rows: Array) -> Regression:
        """Return the same problem on some of its rows, with their weights summing to 1 again."""
        weights = self.weights[rows]
        parts = [take(part, rows) for part in self.parts]
        return replace(self, parts=parts, weights=weights / weights.sum(), design=self.design[rows])

    @functools.cached_property
    def _basis(self) -> Array:
        """The design with a constant for the intercept, transposed, shape=[1 + n_covariates, n]."""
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

    def _thinned(self, j: int) -> Array:
        """Return a small, evenly spaced subset of factor j's rows."""
        stride = math.ceil(len(self.having[j]) / START_CANDIDATES**2)
        return self.parts[j][self.having[j][::stride]]

    def difference_step(self, curve: Curve, j: int) -> float:
        """Return the step at which central differences in factor j are most exact."""
        adapter = self.product.adapters[j]
        frame = curve.chart.frames[j]
        length = min(adapter.injectivity_radius or np.inf, frame.clearance)
        if length == np.inf:
            some = self._thinned(j)
            sizes = np.linalg.norm(adapter.coords(frame, some), axis=0)
            # An unbounded factor has no length scale of its own for the finite difference, so the
            # rows' median distance from the intercept serves as one.
            intercept_size = frame.resolution / EPS or 1
            length = np.median(sizes[sizes > 0]) if sizes.any() else intercept_size
        exact = length * np.cbrt(max(frame.resolution / length, EPS))
        return float(exact if adapter.exact else max(exact, _GENERIC_STEP * length))

    @functools.cached_property
    def _embedded(self) -> dict[int, Array]:
        """A cache, by factor, of the rows in the coordinates of its vectorised exp and log."""
        return {}

    def _in_closed_form(self, curve: Curve, j: int) -> tuple[Array, Array, Array] | None:
        """Return factor j's residuals and derivatives from closed-form Jacobi fields.

        The result is None if the factor has no such formulas. `curve` is in that factor alone. The
        residuals have shape [width, n], for `width` coordinates of a tangent vector. The fitted
        points' derivatives with respect to the intercept, and to the linear predictor (covariates
        times slopes, a tangent vector), each have shape [dim, width, n].
        """
        adapter = self.product.adapters[j]
        (frame,) = curve.chart.frames
        maps = adapter.batched()
        if maps is None or adapter.injectivity_radius == np.inf:
            return None
        point = maps.embed(frame.point[None])
        size = adapter.convex_radius
        tips = maps.embed(frame.exp(size * np.eye(adapter.dim)))
        axes = maps.paired_logs(point.repeat(adapter.dim, axis=0), tips) / size
        fields = maps.jacobi_fields(point[0], axes, self.design @ curve.slopes)
        if fields is None:
            return None
        if j not in self._embedded:
            self._embedded[j] = maps.embed(self.parts[j])
        fitted_points, by_point, by_step = fields
        return maps.paired_logs(fitted_points, self._embedded[j]).T, by_point, by_step

    def _by_differences(self, curve: Curve, j: int, size: float) -> tuple[Array, Array, Array]:
        """Return factor j's residuals and derivatives by central differences of step `size`.

        `curve` is in that factor alone. The residuals have shape [width, n], for `width`
        coordinates of a tangent vector. The fitted points' derivatives with respect to the
        intercept, and to the linear predictor (covariates times slopes, a tangent vector), each
        have shape [dim, width, n]. All logs for one row are taken at its fitted point, so that they
        are in the same coordinates.
        """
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
        """Return the Jacobian of factor j's fitted points, and the rows' residuals there.

        The Jacobian is with respect to the intercept and the slopes. The residuals are the rows'
        logs at their fitted points.
        """
        adapter = self.product.adapters[j]
        own = curve.factor(j)
        if len(self.having[j]) < len(self.weights):
            block, logs = self.factor(j)._block(own, 0)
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
        found = self._in_closed_form(own, j)
        if found is None:
            found = self._by_differences(own, j, self.difference_step(curve, j))
        logs, by_point, by_step = found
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
        """For each flat factor, the rounding error of a typical nonzero row, shape=[K].

        A fit stops when its steps are within the rounding error of the fitted values. That error
        vanishes if those values are all 0, so the rows' rounding error serves as a lower bound.
        """
        found = np.zeros(self.product.n_factors)
        for j, adapter in enumerate(self.product.adapters):
            some = self._thinned(j)
            sizes = np.abs(some).reshape(len(some), -1).max(axis=1)
            count = np.count_nonzero(sizes)
            if is_linear(adapter) and count:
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
        """Flatten values, shape=[1 + n_covariates, dim], into a step of the linear problem."""
        return np.concatenate([values[:, block].ravel() for block in self.product.blocks])

    def _advanced(self, curve: Curve, step: Array, radii: Array, noise: float) -> Curve | None:
        """Halve a step until it raises the objective by at most `noise`, and take it.

        `step` changes the coefficients of `curve`, and `radii` are the rows' distances from
        `curve`. The result is the moved curve, or None if no halving helps.
        """
        for halvings in range(_MOST_HALVINGS):
            with contextlib.suppress(OutsideError):
                trial = curve.moved(self.unpacked(step) / 2**halvings)
                if self.weights @ (self.radii(trial) - radii) <= noise:
                    return trial
        return None

    def joined(self, fits: list[CurveFit]) -> CurveFit:
        """Combine one fit for each factor alone into a fit on the product."""
        curves, distances, n_iters, converged = zip(*fits, strict=True)
        whole = np.vstack([self.scattered(j, own, np.nan) for j, own in enumerate(distances)])
        return CurveFit(Curve.joined(self.product, [*curves]), whole, max(n_iters), all(converged))

    def descend(self, curve: Curve, limits: Limits, most_steps: int = MOST_STEPS) -> CurveFit:
        """Run Gauss–Newton iterations from a curve, and return the local minimum that they reach.

        Each iteration solves its linear problem in at most `most_steps` Newton steps.
        """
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
        for n_iter in range(1, limits.max_iter + 1):
            linear = self.linearised(curve)
            radii = lengths(linear.residuals)
            rough = previous is None and not straight
            # Residuals' norms are smoothed to √(|r|² + ε²), and ε starts at about the expected size
            # of this iteration's step. That is the median residual in the first iteration, and
            # later the size of the previous step.
            typical_radius = np.median(radii) or radii.mean()
            size = typical_radius if previous is None else np.abs(previous).max()
            last_share = max(share, _FIRST_SMOOTHING) if rough else share
            found = linear.minimise(float(size), last_share, most_steps=most_steps)
            stalls = 0 if found.converged else stalls + 1
            allowed = limits.tol * linear.spreads(found.residuals) + linear.rounding
            if straight:
                curve = curve.moved(self.unpacked(found.step))
                converged = found.converged
                break
            # Under negative curvature Gauss–Newton overshoots, so each step points against the
            # previous one. Steps are damped by how much they reverse.
            if previous is not None and n_iter > 2:
                ratio = found.step @ previous / (previous @ previous)
                damping = damping / max(1 - ratio, damping)
            rounding = _ROUNDINGS * EPS * self.weights @ radii
            noise = found.smoothing + linear.rounding.sum() + rounding
            short = (np.abs(found.step) <= allowed[linear.owners] + found.smoothing).all()
            if short and not rough:
                curve = curve.moved(self.unpacked(found.step))
                converged = True
                break
            trial = self._advanced(curve, damping * found.step, radii, noise)
            if trial is None:
                break
            curve = trial
            previous = found.step
            if stalls >= _MOST_STALLS:
                break
        return CurveFit(curve, self._snapped(linear, found), n_iter, converged)

    def _snapped(self, linear: SumOfNorms, found: Solution) -> Array:
        """Return the rows' distances from the fitted curve in each factor, shape=[K, n].

        They are the residuals' lengths in `found`, the solution of the linearised problem `linear`,
        without the factor weights. A distance that is only due to the solver's smoothing of the
        norms, or to rounding, is set to exactly 0.
        """
        sizes = np.array([lengths(found.residuals[own]) for own in linear.coordinates])
        on_curve = lengths(found.residuals) <= _INTERPOLATED * found.smoothing
        sizes[on_curve | (sizes <= linear.rounding[:, None])] = 0
        return sizes / np.sqrt(self.factor_weights)[:, None]
