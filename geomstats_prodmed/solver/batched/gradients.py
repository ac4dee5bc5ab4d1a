"""The gradients of many medians at once, by the formulas of `solver.gradients`.

Arrays have a leading axis for the B problems. A problem that these formulas do not cover, such as
one whose median is not unique, gets NaN, and is left to the general code.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from geomstats_prodmed._arrays import Array
from geomstats_prodmed._quantiles import row_bounds
from geomstats_prodmed.factors.batched import BatchedLogs
from geomstats_prodmed.factors.frames import is_rounding
from geomstats_prodmed.solver.gradients import UNIQUE_MARGIN


class BatchedGradients(NamedTuple):
    """Gradients in the rows' logs, and in the weights.

    Attributes
    ----------
    logs : list of arrays, shape=[B, n, width]
    weights : array, shape=[B, n]
    log_factor_weights : array, shape=[B, K]
    """

    logs: list[Array]
    weights: Array
    log_factor_weights: Array


def lengths_of(logs: BatchedLogs) -> Array:
    """Return the rows' distances in one factor, shape=[B, n], with 0 for mere rounding."""
    lengths = np.sqrt(np.einsum("bni,bni->bn", logs.coords, logs.coords))
    return lengths * ~is_rounding(lengths, logs.rounding[:, None])


def pull_back(
    factors: Sequence[BatchedLogs], weights: Array, factor_weights: Array, gradients: list[Array]
) -> BatchedGradients:
    """Turn gradients in B medians into gradients in their rows' logs and in their weights.

    Parameters
    ----------
    factors : sequence of BatchedLogs
        Each factor's logs, taken at the medians.
    weights : array, shape=[B, n]
        They sum to 1 in each problem.
    factor_weights : array, shape=[B, K]
    gradients : list of arrays, shape=[B, width]
        By factor, as tangent vectors at the medians.
    """
    widths = [logs.coords.shape[2] for logs in factors]
    ends = np.cumsum(widths)
    roots = np.sqrt(factor_weights).repeat(widths, axis=1)
    squares = np.stack([lengths_of(logs) ** 2 for logs in factors], axis=2)
    squares *= factor_weights[:, None]
    radii = np.sqrt(squares.sum(axis=2))
    inverses = 1 / np.where(radii == 0, np.inf, radii)
    weiszfeld_weights = weights * inverses
    # Scale each coordinate by the square root of its factor weight. The weighted metric is then
    # Euclidean, and the Hessian symmetric.
    units = np.concatenate([logs.coords for logs in factors], axis=2) * roots[:, None]
    units *= inverses[:, :, None]
    identity = np.eye(ends[-1])
    hessians = identity * weiszfeld_weights.sum(axis=1)[:, None, None]
    hessians -= (units * weiszfeld_weights[:, :, None]).swapaxes(1, 2) @ units
    for logs, width, end in zip(factors, widths, ends, strict=True):
        block = slice(end - width, end)
        hessians[:, block, block] -= logs.curvature(weiszfeld_weights)

    weights_on_median = weights * (radii == 0)
    is_on_row = weights_on_median.any(axis=1)
    is_finite = np.isfinite(hessians).all(axis=(1, 2))
    hessians[~is_finite] = 0
    least = np.linalg.eigvalsh(hessians)[:, 0]
    is_smooth = ~is_on_row & (least > -UNIQUE_MARGIN * weiszfeld_weights.sum(axis=1))
    hessians[~is_smooth] = identity

    gradient = np.hstack(gradients)
    on_score = np.linalg.solve(hessians, (gradient / roots)[:, :, None]).swapaxes(1, 2)
    on_score[~is_smooth] = np.nan
    on_score[is_on_row] = 0
    along = (units * on_score).sum(axis=2)
    on_logs = (on_score - units * along[:, :, None]) * weiszfeld_weights[:, :, None]
    on_logs *= roots[:, None]
    on_log_weights = np.einsum("bnk,bn->bk", squares, weights * along * inverses**2) / -2
    # A median that coincides with a row moves with that row, so the gradient passes straight to it.
    # Identical rows share the gradient in proportion to their weights.
    on_logs += _shares(weights_on_median)[:, :, None] * gradient[:, None]
    return BatchedGradients(np.split(on_logs, ends[:-1], axis=2), along, on_log_weights)


def pull_back_on_line(logs: BatchedLogs, weights: Array, gradients: Array) -> BatchedGradients:
    """Do `pull_back` in one dimension, where a median follows its two middle rows."""
    positions = (logs.coords * gradients[:, None]).sum(axis=2)
    problems = np.arange(len(weights))
    shares = np.zeros_like(weights)
    for middle in row_bounds(positions, weights):
        offsets = np.linalg.norm(logs.coords - logs.coords[problems, middle, None], axis=2)
        shares += _shares(weights * is_rounding(offsets, logs.rounding[:, None])) / 2
    on_logs = shares[:, :, None] * gradients[:, None]
    return BatchedGradients([on_logs], np.zeros_like(weights), np.zeros((len(weights), 1)))


def _shares(weights: Array) -> Array:
    """Scale each problem's weights to sum to 1, unless they are all 0."""
    totals = weights.sum(axis=1, keepdims=True)
    return weights / np.where(totals > 0, totals, 1)
