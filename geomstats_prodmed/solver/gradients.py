"""The gradient of a median in its rows and weights, in reverse mode.

The median m solves G(m, x, w, θ) = 0, for the mean score G with the Jacobian A. By the implicit
function theorem, a gradient g in the median is the gradient -A⁻ᵀg in G. That takes one linear
solve, and is then pulled back through the rows' logs. See Blondel et al. (2022).
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from geomstats_prodmed._arrays import Array
from geomstats_prodmed.factors.frames import COINCIDENT
from geomstats_prodmed.factors.spd.shared_range import range_adjoint
from geomstats_prodmed.geometry.product import NormalChart, Point
from geomstats_prodmed.inputs.sample import Chunk, MemorySample
from geomstats_prodmed.solver.objective import Request, coordinates, residuals_at
from geomstats_prodmed.solver.quadratic import IndefiniteError, QuadraticModel, prefers_dense

#: The median counts as unique, and so has a gradient, only if the objective's Hessian stays
#: positive definite when this negative multiple of Σ w / r is added to its diagonal. Here w is a
#: row's weight and r its distance from the median.
UNIQUE_MARGIN = -1e-12

#: A step of backpropagation. It maps a chunk of rows to the gradients with respect to the rows'
#: Riemannian logs, shape=[dim, n], the row weights, shape=[n], and the logarithms of the factor
#: weights, shape=[K].
ChunkGradients = Callable[[Chunk], tuple[Array, ...]]


class Gradients(NamedTuple):
    """Gradients in the inputs of a median. They cover the rows of weight 0 too.

    Attributes
    ----------
    parts : list of arrays, shape=[n, *factor_shape]
        The gradients in the rows, by factor.
    weights : array, shape=[n]
        The gradient in the row weights, taken where those sum to 1.
    log_factor_weights : array, shape=[K]
    """

    parts: list[Array]
    weights: Array
    log_factor_weights: Array

    @classmethod
    def zeros(cls, sample: MemorySample) -> "Gradients":
        """Return gradients that others can be added to."""
        product = sample.product
        shapes = [(sample.n_rows, *adapter.shape) for adapter in product.adapters]
        parts: list[Array] = [np.zeros(shape, product.layout.dtype) for shape in shapes]
        return cls(parts, np.zeros(sample.n_rows), np.zeros(product.n_factors))

    def add(self, other: "Gradients", first_factor: int = 0) -> None:
        """Add another set's gradients in the rows and in their weights.

        `other` may cover only the factors from `first_factor` on.
        """
        for j, part in enumerate(other.parts, first_factor):
            self.parts[j] += part
        self.weights[:] += other.weights


def in_chart(chart: NormalChart, gradient: Point) -> Array:
    """Turn a gradient in the entries of the chart's point into one in its coordinates."""
    pairs = zip(chart.frames, gradient, strict=True)
    return np.concatenate([frame.tangent_adjoint(part) for frame, part in pairs])


def pull_back(
    sample: MemorySample, factor_weights: Array, chart: NormalChart, gradient: Array
) -> Gradients:
    """Turn a gradient in the median's coordinates, shape=[dim], into gradients in its inputs."""
    model = QuadraticModel(sample, Request(factor_weights, prefers_dense(sample)), chart)
    if model.on_row or sample.product.dim == 1:
        return through_logs(sample, chart, _through_nearest_rows(sample, chart, gradient))
    # Backpropagation needs -A⁻ᵀ, where A is the Jacobian of the median's estimating equation, but
    # `invert` applies -A⁻¹. With the factor weights on the diagonal of Λ, ΛA is symmetric, so
    # -A⁻ᵀ = Λ (-A⁻¹) Λ⁻¹.
    metric = model.roots**2
    try:
        solved = model.invert((gradient / metric)[:, None], ridge=UNIQUE_MARGIN)[:, 0]
    except IndefiniteError:
        raise ValueError(
            "The median is not unique, because the rows lie on one geodesic and split "
            "their weight evenly, so it has no gradient. Add a row, or change a weight."
        ) from None
    per_chunk = functools.partial(_through_score, chart, factor_weights, metric * solved)
    return through_logs(sample, chart, per_chunk)


def through_logs(sample: MemorySample, chart: NormalChart, per_chunk: ChunkGradients) -> Gradients:
    """Turn gradients in the rows' logs at a point into gradients in the rows."""
    found = Gradients.zeros(sample)
    for chunk in sample.chunks:
        on_logs, on_weights, on_log_factor_weights = per_chunk(chunk)
        found.weights[chunk.index] = on_weights
        found.log_factor_weights[:] += on_log_factor_weights
        for j, (frame, block) in enumerate(zip(chart.frames, sample.product.blocks, strict=True)):
            found.parts[j][chunk.index] = frame.log_adjoint(chunk.parts[j], on_logs[block])
    return found


def add_through_ranges(
    found: Gradients, sample: MemorySample, point: Point, gradient: Point
) -> None:
    """Add to `found` the gradients that reach singular covariances through their common range.

    Such rows are fitted within the subspace that they share. Changing a row also rotates that
    subspace, which moves the median.
    """
    if not sample.product.ranges:
        return
    for j, (adapter, rows) in enumerate(zip(sample.product.adapters, sample.parts, strict=True)):
        through_range = range_adjoint(adapter, point[j], gradient[j], rows, sample.weights)
        found.parts[j][sample.index] += through_range


def _through_score(
    chart: NormalChart, factor_weights: Array, on_score: Array, chunk: Chunk
) -> tuple[Array, ...]:
    """Backpropagate `on_score`, a loss's gradient with respect to the score Σ w u / r.

    A row has the weight w, and the log u and the distance r from the chart's point. The results are
    the loss's gradients with respect to the chunk's logs, its row weights, and the logarithms of
    the factor weights.
    """
    rows = residuals_at(chart, factor_weights, chunk)
    scores = rows.coords * rows.inverses
    along = on_score @ scores
    metric = factor_weights[chart.product.owners, None]
    on_logs = (on_score[:, None] - metric * scores * along) * (chunk.weights * rows.inverses)
    shares = factor_weights[:, None] * rows.squares * rows.inverses**2
    return on_logs, along, shares @ (chunk.weights * along) / -2


def _through_nearest_rows(
    sample: MemorySample, chart: NormalChart, gradient: Array
) -> ChunkGradients:
    """Return a function that backpropagates `gradient` from the median to a chunk's rows.

    This serves a median that is a row, or in one dimension the mean of the two middle rows. Such a
    median moves with those rows alone, so the gradients in the row and factor weights are 0.
    """
    ends = np.zeros((1, len(gradient)))
    if len(gradient) == 1:
        ends = sample.quantiles(functools.partial(coordinates, chart))
    rounding_error = COINCIDENT * chart.resolution[:, None]

    def weights_on_ends(chunk: Chunk) -> Array:
        coords = coordinates(chart, chunk)
        is_on_end = [
            (chart.product.norms(coords - end[:, None]) <= rounding_error).all(axis=0)
            for end in ends
        ]
        return np.array(is_on_end) * chunk.weights

    totals = sample.reduce(lambda chunk: weights_on_ends(chunk).sum(axis=1))

    def per_chunk(chunk: Chunk) -> tuple[Array, ...]:
        # Identical rows split the median's gradient in proportion to their row weights.
        shares = (weights_on_ends(chunk) / totals[:, None]).mean(axis=0)
        return np.outer(gradient, shares), np.zeros(len(shares)), np.zeros(len(rounding_error))

    return per_chunk
