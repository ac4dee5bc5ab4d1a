"""The medians of `product_median` in NumPy, each with its backward pass.

To *pull a gradient back* is to turn a loss's gradient in the median into its gradients in the
rows, their weights and the factor weights.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from geomstats_prodmed._arrays import Array, Data, Values, to_numpy
from geomstats_prodmed._quantiles import row_bounds
from geomstats_prodmed.batch.blocks import Job
from geomstats_prodmed.batch.driver import Medians
from geomstats_prodmed.factors.batched import BatchedLogs
from geomstats_prodmed.geometry.product import Product
from geomstats_prodmed.inputs import parser
from geomstats_prodmed.inputs.arrays import Leading, split_input
from geomstats_prodmed.inputs.sample import MemorySample, Sample
from geomstats_prodmed.inputs.stack import Stack
from geomstats_prodmed.solver.batched import gradients as batched
from geomstats_prodmed.solver.batched.compiling import worth_compiling
from geomstats_prodmed.solver.fit import MedianFit, notes_on, remark_on, warn_of
from geomstats_prodmed.solver.gradients import Gradients, add_through_ranges, in_chart
from geomstats_prodmed.weighting.calibrated import SAME_DISTANCE, Calibrated
from geomstats_prodmed.weighting.rule import Fixed, Rule

#: Above this dimension of the space, the gradients of many medians are computed one median at a
#: time. The vectorised code forms dense Hessians, which would cost more than that loop.
_MOST_BATCHED_DIM = 128


def _pulled_back(rule: Rule, sample: MemorySample, fit: MedianFit, gradient: Array) -> Gradients:
    """Backpropagate a loss's gradient from one median to its rows and all weights.

    `fit` is the solver's result on `sample`, and `rule` is the method that chose its factor
    weights. `gradient` is with respect to the median, and has the shape of a point. The result
    covers the rows, their sample weights and the logarithms of the factor weights.
    """
    chart = sample.product.chart(fit.point)
    parts = sample.product.layout.split(gradient)
    found = rule.gradients(sample, fit, chart, in_chart(chart, parts))
    add_through_ranges(found, sample, fit.point, parts)
    return found


class SingleMedian:
    """The median of one sample.

    Attributes
    ----------
    value : array, shape=[*shape]
    is_lazy : bool
    """

    def __init__(self, sample: Sample, rule: Rule, weights: Values | None) -> None:
        self.sample = sample
        self.rule = rule
        self.weights = weights
        self.is_lazy = sample.is_lazy
        self.fit = rule.solve(sample)
        remark_on(sample)
        warn_of(notes_on(self.fit))
        self.value = sample.product.layout.join(self.fit.point)

    def gradients(self, gradient: Array) -> Gradients:
        """Return the gradients in the rows, in the weights as they were given, and in log λ."""
        found = _pulled_back(self.rule, self.sample.in_memory(), self.fit, gradient)
        total = 1.0 if self.weights is None else to_numpy(self.weights).sum()
        return found._replace(weights=found.weights / total)


class StackedMedians:
    """The medians of a stack in memory, with the attributes of `SingleMedian`."""

    is_lazy = False

    def __init__(
        self, product: Product, rule: Rule, X: Data, weights: Values | None, axes: tuple[int, ...]
    ) -> None:
        self.product = product
        self.rule = rule
        given = parser.split_stack(product, X, weights, axes).stack
        self.shape = given.shape
        self.size = math.prod(given.shape)
        # The rows and weights are copied, since the caller's arrays may change before the backward
        # pass.
        parts = [
            np.array(to_numpy(part)).reshape(self.size, given.n_rows, *adapter.shape)
            for part, adapter in zip(given.parts, product.adapters, strict=True)
        ]
        row_weights = np.ones((self.size, given.n_rows))
        if given.weights is not None:
            row_weights = np.array(to_numpy(given.weights)).reshape(row_weights.shape)
        self.stack = Stack(parts, row_weights, (self.size,))
        self.row_weights = row_weights

        # Splitting the user's arrays into one set of rows for each median reorders their entries.
        # The entries' flat indices are split in the same way, so that the backward pass can put
        # each gradient back in its original position.
        first = split_input(product, X, "X", Leading.STACK)[0][0]
        self.leading = first.shape[: first.ndim - len(product.adapters[0].shape)]
        self.weights_shape = () if weights is None else to_numpy(weights).shape
        weight_places = None if weights is None else _places(self.weights_shape)
        self.places = Stack.along(axes, [_places(self.leading)], weight_places, self.leading)

        found = self._medians(rule, given)
        self.value = found.points
        self.points = product.layout.split(found.points.reshape(self.size, *product.layout.shape))
        self.factor_weights = found.factor_weights.reshape(self.size, product.n_factors)

    def _medians(self, rule: Rule, stack: Stack) -> Medians:
        """Solve for the median of each set of rows in `stack`.

        `rule` is the method that chooses each set's factor weights.
        """
        product = self.product
        rule = rule.fixed_at(np.ones(product.n_factors)) if rule.separate else rule
        compiled = worth_compiling(product, self.size * stack.n_rows)
        job = Job(product, rule, False, False, compiled)
        return job.run(stack, [0] * len(stack.shape), None, False)

    def gradients(self, gradient: Array) -> Gradients:
        """Return the gradients in the stack's rows, their weights and log λ.

        `gradient` is the loss's gradient in the medians, and has the shape of `value`.
        """
        product = self.product
        gradient = gradient.reshape(self.size, *product.layout.shape)
        if not self.size:
            parts = [np.zeros((*self.leading, *adapter.shape)) for adapter in product.adapters]
            return Gradients(parts, np.zeros(self.weights_shape), np.zeros(product.n_factors))
        found = self._vectorised(gradient)
        is_missing = ~np.isfinite(found.weights).all(axis=1)
        for part in found.parts:
            is_missing |= ~np.isfinite(part.reshape(self.size, -1)).all(axis=1)
        for k in np.flatnonzero(is_missing):
            own = self._alone(k, gradient[k])
            for whole, part in zip(found.parts, own.parts, strict=True):
                whole[k] = part
            found.weights[k] = own.weights
            found.log_factor_weights[k] = own.log_factor_weights

        order = np.argsort(self.places.parts[0].ravel())
        parts = [
            part.reshape(-1, *adapter.shape)[order].reshape(*self.leading, *adapter.shape)
            for part, adapter in zip(found.parts, product.adapters, strict=True)
        ]
        on_weights = np.zeros(self.weights_shape)
        if self.places.weights is not None:
            own_weights = found.weights / self.row_weights.sum(axis=1, keepdims=True)
            np.add.at(on_weights.reshape(-1), self.places.weights.ravel(), own_weights.ravel())
        return Gradients(parts, on_weights, found.log_factor_weights.sum(axis=0))

    def _alone(self, k: int, gradient: Array) -> Gradients:
        """Backpropagate `gradient` through the median of the k-th set of rows alone.

        This is the fallback for the sets that the vectorised code cannot differentiate.
        """
        parts = tuple(part[k] for part in self.stack.parts)
        sample = parser.read(self.product, parts, self.row_weights[k], narrow=True).in_memory()
        point = [part[k] for part in self.points]
        if isinstance(self.rule, Fixed):
            fit = MedianFit(point, self.factor_weights[k], math.nan, None, 0, 0.0, False)
        else:
            # The forward pass kept only the medians and factor weights. The gradient also needs the
            # estimates from which those weights were chosen, such as the factors' scales, so the
            # median of these rows is solved for again.
            fit = replace(self.rule.solve(sample, point), point=point)
        try:
            return _pulled_back(self.rule, sample, fit, gradient)
        except ValueError as error:
            place = [*map(int, np.unravel_index(k, self.shape))]
            raise ValueError(f"In problem {place}: {error}") from None

    def _vectorised(self, gradient: Array) -> Gradients:
        """Backpropagate `gradient` through the medians of all sets of rows at once.

        A set that the vectorised formulas do not cover gets NaN, and must be differentiated alone.
        """
        product = self.product
        rule = self.rule
        is_calibrated = type(rule) is Calibrated and not rule.rms and rule.clip is None
        has_formulas = all(adapter.batched_logs() for adapter in product.adapters)
        has_batched_rule = is_calibrated or type(rule) is Fixed
        if not (has_formulas and has_batched_rule) or product.dim > _MOST_BATCHED_DIM:
            return Gradients(
                [np.zeros(part.shape, product.layout.dtype) for part in self.stack.parts],
                np.full(self.row_weights.shape, np.nan),
                np.zeros((self.size, product.n_factors)),
            )

        weights = self.row_weights / self.row_weights.sum(axis=1, keepdims=True)
        factors = self._logs(self.points)
        pairs = zip(factors, product.layout.split(gradient), strict=True)
        tangents = [logs.tangent(part) for logs, part in pairs]
        if product.dim == 1:
            found = batched.pull_back_on_line(factors[0], weights, tangents[0])
        else:
            found = batched.pull_back(factors, weights, self.factor_weights, tangents)
        parts = [logs.adjoint(own) for logs, own in zip(factors, found.logs, strict=True)]
        on_weights = found.weights
        if is_calibrated and product.n_factors > 1:
            marginal = Rule.named["marginal"](limits=rule.limits)
            centres = product.layout.split(self._medians(marginal, self.stack).points)
            for j, logs in enumerate(self._logs(centres)):
                on_log_weight = found.log_factor_weights[:, j]
                own = _through_radial_scales(logs, product.dims[j], weights, on_log_weight)
                parts[j] += logs.adjoint(own.logs[0])
                on_weights += own.weights
        return Gradients(parts, on_weights * (weights > 0), found.log_factor_weights)

    def _logs(self, points: list[Array]) -> list[BatchedLogs]:
        """Return by factor the Riemannian logs of each set's rows, at that set's base point.

        `points` holds the base points, as one array per factor. A row of weight 0 gets the log 0.
        """
        counts = self.row_weights[:, :, None] > 0
        found = []
        for adapter, own, rows in zip(self.product.adapters, points, self.stack.parts, strict=True):
            kind = adapter.batched_logs()
            assert kind is not None
            found.append(kind(own, np.where(counts, rows, own[:, None])))
        return found


def _places(shape: tuple[int, ...]) -> Array:
    """Return an array of this shape in which each entry is its own flat index."""
    return np.arange(math.prod(shape)).reshape(shape)


def _through_radial_scales(
    logs: BatchedLogs, dim: int, weights: Array, on_log_weight: Array
) -> batched.BatchedGradients:
    """Backpropagate from one factor's calibrated weight to the rows' logs and weights.

    The factor's weight is 1 / s², where s is the rows' median distance from the factor's own
    median. `logs` are the Riemannian logs at that median, for B sets of rows, and `weights` are the
    rows' weights. `dim` is the factor's dimension. `on_log_weight`, shape=[B], is the loss's
    gradient with respect to the logarithm of the factor's weight, -2 log s. If s is 0, the result
    is NaN.
    """
    distances = batched.lengths_of(logs)
    scales = np.take_along_axis(distances, row_bounds(distances, weights)[0][:, None], axis=1)
    shares = weights * (np.abs(distances - scales) <= SAME_DISTANCE * scales)
    with np.errstate(divide="ignore", invalid="ignore"):
        shares /= shares.sum(axis=1, keepdims=True)
        on_logs = logs.coords * (-2 * on_log_weight[:, None] * shares / scales**2)[:, :, None]
    on_centres = -on_logs.sum(axis=1)
    if dim == 1:
        found = batched.pull_back_on_line(logs, weights, on_centres)
    else:
        found = batched.pull_back([logs], weights, np.ones((len(weights), 1)), [on_centres])
    return found._replace(logs=[found.logs[0] + on_logs])
