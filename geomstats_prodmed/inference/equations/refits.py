"""Refits of a median to resamples: many at once where that is faster, and else one by one."""

import math
from collections.abc import Sequence

import numpy as np

from geomstats_prodmed._arrays import Array, check_memory
from geomstats_prodmed.batch.driver import Block, Driver
from geomstats_prodmed.estimators.records import Estimates
from geomstats_prodmed.factors.batched import BatchedMaps
from geomstats_prodmed.inference.equations.base import Outcome
from geomstats_prodmed.inputs.sample import MemorySample, Sample, gaps_in
from geomstats_prodmed.solver.batched.compiling import kernels, worth_compiling
from geomstats_prodmed.solver.batched.problems import Problems, factors_for
from geomstats_prodmed.solver.continuation import multipliers
from geomstats_prodmed.solver.fit import MedianFit
from geomstats_prodmed.solver.implicit import Jacobian, predicted
from geomstats_prodmed.solver.median import SingularMedianError
from geomstats_prodmed.solver.quadratic import QuadraticModel

#: Many resamples are solved at once by the batched NumPy solver if the sample's rows times its
#: dimension is at most this. Beyond that, fitting them one by one is as fast.
_MOST_FLOATS = 2**13
#: With the compiled batched solver, many resamples are solved at once if the sample's rows times
#: its dimension is at most this.
_MOST_COMPILED = 2**16

#: If a factor's points are matrices with more rows than this, resamples are solved one by one. The
#: batched solvers would need more iterations than Newton's method does.
_LARGEST_MATRIX = 3

#: A block of resamples holds about this many numbers, so that it stays in cache.
_BLOCK_FLOATS = 2**17

_NOT_DRAWN = "No row with some factor was drawn"


class MedianRefits:
    """Solves the medians of an estimator, and its factor weights, under other row weights.

    Attributes
    ----------
    influence : array, shape=[dim, n], or None
        The rows' influence at `model`, if it predicts a refit well enough to start from.
    """

    def __init__(
        self, estimates: Estimates, sample: MemorySample, model: QuadraticModel, n_resamples: int
    ) -> None:
        product = sample.product
        joint = estimates.rule.joint
        size = n_resamples * len(estimates.points) * math.prod(product.layout.shape)
        check_memory("The replicates", size, "Lower n_resamples.")
        self.estimates = estimates
        self.sample = sample
        self.model = model
        self.influence = None
        # A refit can start from the median that the rows' influence values predict for its
        # resample. That is not done under balanced factor weights, which change too much between
        # resamples for a linear prediction to help.
        if model.request.dense and not (joint or estimates.rule.separate):
            jacobian = Jacobian(sample, model, strict=False)
            self.influence = sample.values(lambda chunk: jacobian.direct(chunk)[1])
        shapes = product.layout.factor_shapes
        small = all(len(shape) == 1 or shape[0] <= _LARGEST_MATRIX for shape in shapes)
        self.effort = n_resamples * sample.n * len(estimates.points)
        maps = factors_for(product, sample.n) if small and not joint else None
        # Whether to use the compiled solver is decided here, so that all workers use the same
        # solver.
        self.compiled = worth_compiling(product, self.effort)
        compiled = self.compiled and maps and all(own.model for own in maps)
        few = sample.n * product.dim <= (_MOST_COMPILED if compiled else _MOST_FLOATS)
        self.maps = maps if few or product.dim == 1 else None
        self.block_size = max(_BLOCK_FLOATS // (sample.n * product.dim), 1) if self.maps else 1

    def __call__(self, weights: Array) -> list[Outcome]:
        """Return the points and factor weights under each row of `weights`."""
        estimates = self.estimates
        product = self.sample.product
        grid = estimates.grid
        along = None
        if grid is not None:
            along = np.array([multipliers(product.n_factors, grid.factor, a) for a in grid.alphas])
        driver = Driver(
            product=product.partial(self.sample.counts.min() < self.sample.n),
            rule=estimates.rule,
            maps=self.maps,
            compiled=self.compiled and kernels() is not None,
            hint=estimates.learnt,
            starts=estimates.points,
            multipliers=along,
            as_starts=True,
        )
        found = driver.solve(_Resamples(self, weights))
        for k in np.flatnonzero(gaps_in(found.points)):
            found.failures.setdefault(int(k), _NOT_DRAWN)
        return [
            found.failures.get(k, {"estimates": points, "weights": found.factor_weights[k]})
            for k, points in enumerate(found.points)
        ]


class _Resamples(Block):
    """A batch of resamples to solve together: the same rows under different weights."""

    def __init__(self, refits: MedianRefits, weights: Array) -> None:
        self.refits = refits
        self.weights = weights
        self.size = len(weights)

    def problems(self, maps: Sequence[BatchedMaps], tol: float, compiled: bool) -> Problems:
        embedded = [
            np.asfortranarray(own.embed_present(part)) if own.model else own.embed_present(part)
            for own, part in zip(maps, self.refits.sample.parts, strict=True)
        ]
        shared = [np.broadcast_to(rows, (self.size, *rows.shape)) for rows in embedded]
        return Problems(maps, shared, self.weights, tol, compiled)

    def rows_at(self, j: int, problems: Array, rows: Array) -> Array:
        return self.refits.sample.parts[j][rows]

    def sample(self, k: int) -> Sample:
        sample = self.refits.sample.reweighted(self.weights[k])
        sample.product = sample.product.partial(sample.counts.min() < sample.n)
        return sample

    def fit_alone(self, k: int, sample: Sample, factors: Array) -> list[MedianFit] | str:
        if len(factors) < self.refits.sample.product.n_factors:
            return _NOT_DRAWN
        estimates = self.refits.estimates
        weights = self.weights[k]
        start = estimates.points[estimates.reference]
        influence = self.refits.influence
        if influence is not None:
            start = predicted(self.refits.model, influence @ weights / weights.sum(), start)
        try:
            return estimates.refit(sample, start)
        except SingularMedianError:
            return "The median is a singular matrix"
