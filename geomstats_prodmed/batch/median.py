"""`batch_median`: one median for each pixel, voxel or window of a stack."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from geomstats.geometry.manifold import Manifold

from geomstats_prodmed._arrays import Array, Data, Values, check_flag, check_number, is_lazy
from geomstats_prodmed.batch.blocks import Job, run_lazily
from geomstats_prodmed.batch.result import BatchResult, names_of, result_of
from geomstats_prodmed.geometry.product import Product
from geomstats_prodmed.inputs import parser
from geomstats_prodmed.inputs.netcdf import naming_ranges, range_attributes
from geomstats_prodmed.inputs.parser import check_policy
from geomstats_prodmed.inputs.xarray import Axis
from geomstats_prodmed.solver.batched.compiling import worth_compiling
from geomstats_prodmed.solver.newton import Limits
from geomstats_prodmed.weighting.rule import Weighting, rule_of


def batch_median(
    space: Manifold,
    X: Data,
    alpha: Weighting = None,
    weights: Values | None = None,
    *,
    axis: Axis = 0,
    nan_policy: str = "raise",
    spreads: bool = False,
    tol: float = 1e-8,
    n_jobs: int | None = None,
    progress: bool = False,
) -> BatchResult:
    """Return a median for each pixel, voxel or window of a stack, as exact as a single fit.

    Flat factors, spheres, rotations, axes and covariances are vectorised. Any other space,
    and any problem whose result cannot be certified, goes through the general solver.

    Parameters
    ----------
    space : Manifold
    X : array-like, shape=[..., *space.shape], one array per factor, or a dict of columns
        NumPy, masked, Dask or xarray, of any real type. It is converted block by block.
    alpha : {"calibrated", "balanced", "marginal"}, estimator or weights, optional
        Fixed weights as in `ProductMedian`, or a rule by which each problem gets its own.
        "balanced" is not vectorised. "marginal" gives each factor's own median, and weights of 1.
    weights : array-like, optional
        One for each row, shape=[n], or with the leading axes of `X` for each problem its own.
    axis : int, str or tuple of them, default=0
        The leading axes that hold each problem's rows; for xarray, their names.
    nan_policy : {"raise", "omit", "partial"}, default="raise"
        "omit" drops each problem's rows in which a value is missing, masked or declared no data.
        "partial" is as in `ProductMedian`, and gives NaN for a factor that a problem lacks wholly.
    spreads : bool, default=False
        Also give the median distance of each problem's rows from its median, in each factor.
    tol : float, default=1e-8
        Accuracy, in units of each factor's spread.
    n_jobs : int, optional
        Threads, as in joblib. Dask arrays use Dask's scheduler instead.
    progress : bool, default=False
        Whether to show a progress bar from the start. Otherwise one appears after 3 s. For
        Dask arrays, use Dask's own.

    Returns
    -------
    result : BatchResult

    Examples
    --------
    >>> import numpy as np
    >>> import geomstats_prodmed as pm
    >>> stack = np.random.default_rng(0).normal(
    ...     size=(30, 40, 50, 6)
    ... )  # date, y, x, band
    >>> stack[:10, 0, 0] = np.nan
    >>> result = pm.batch_median(pm.euclidean_space(6), stack, nan_policy="omit")
    >>> print(result.estimates.shape, result.n_samples[0, :3])
    (40, 50, 6) [20 30 30]
    """
    check_number(tol, "tol", 0, 1)
    check_flag(progress, "progress")
    check_flag(spreads, "spreads")
    product = parser.product_of(space, nan_policy)
    rule = rule_of(product, alpha, Limits(float(tol)))
    omit = check_policy(nan_policy)
    if rule.separate:
        rule = rule.fixed_at(np.ones(product.n_factors))
    given = parser.split_stack(product, X, weights, axis)
    stack = given.stack
    # numba compiles one kernel for each dtype. Rows of a flat product reach the kernel in their own
    # dtype, and all others as float64. The choice to use numba thus depends on that dtype.
    is_flat = all(adapter.is_flat for adapter in product.adapters)
    dtype = np.result_type(*[part.dtype for part in stack.parts]) if is_flat else float
    compiled = worth_compiling(product, math.prod(stack.shape) * stack.n_rows, dtype)
    job = Job(product, rule, omit, spreads, compiled)
    if stack.is_lazy:
        found = run_lazily(job, stack)
    else:
        with naming_ranges(range_attributes(X)):
            found = job.run(stack, [0] * len(stack.shape), n_jobs, progress)
    if product.is_aligned and found.points.size:
        found = found._replace(points=_aligned(product, found.points))
    return result_of(product, found, names_of(product, X, given), given)


def _aligned(product: Product, points: Any) -> Array:
    """Rotate the medians of Kendall shapes to match the median of the first problem.

    `points` holds the medians of all problems of a stack, and may be a Dask array.
    """
    first = points[(0,) * (points.ndim - len(product.layout.shape))]
    if not is_lazy(points):
        return product.aligned(points, first)
    whole_points = points.rechunk({-1 - k: -1 for k in range(first.ndim)})
    return whole_points.map_blocks(product.aligned, first.rechunk(-1), meta=points)
