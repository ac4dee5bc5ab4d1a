"""Scalar functions of a product point, as users pass them to `interval` and `band`."""

import math

import numpy as np

from geomstats_prodmed._arrays import Array, to_backend, to_numpy
from geomstats_prodmed._typing import Summary
from geomstats_prodmed.geometry.product import Chart


def evaluate(function: Summary, point: Array) -> float:
    """Return the function's value at a point, shape=[*space.shape]."""
    if not callable(function):
        raise TypeError(f"function must map a point of the space to a number, not be {function!r}.")
    value = to_numpy(function(to_backend(point)), "The function's value")
    if value.size != 1:
        raise ValueError(
            f"function must return one number, but it gave shape {value.shape}. Pick an entry."
        )
    if not math.isfinite(value.item()):
        raise ValueError("function is not finite near the estimate. Pass a smooth function.")
    return value.item()


def gradient(function: Summary, chart: Chart, covariance: Array) -> Array:
    """Differentiate in the chart, over a small fraction of each standard error."""
    product = chart.product
    clearances = np.array([frame.clearance for frame in chart.frames])
    steps = np.maximum(1e-3 * np.sqrt(np.diag(covariance)), 100 * chart.resolution[product.owners])
    steps = np.minimum(steps, 0.1 * clearances[product.owners])
    slopes = np.zeros(product.dim)
    for k in np.flatnonzero(np.diag(covariance)):
        move = np.where(np.arange(product.dim) == k, steps, 0)
        ahead, behind = (
            evaluate(function, product.layout.join(chart.step(m))) for m in (move, -move)
        )
        slopes[k] = (ahead - behind) / (2 * steps[k])
    return slopes
