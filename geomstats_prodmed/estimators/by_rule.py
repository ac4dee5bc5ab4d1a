"""The estimators of one median, which differ only in the rule that weighs the factors."""

from __future__ import annotations

from geomstats.geometry.manifold import Manifold

from geomstats_prodmed._arrays import Alpha, Data, check_flag, check_number
from geomstats_prodmed.estimators.median import IterativeMedian
from geomstats_prodmed.geometry.product import Product
from geomstats_prodmed.weighting.balanced import Balanced
from geomstats_prodmed.weighting.calibrated import Calibrated, Marginal
from geomstats_prodmed.weighting.rule import Fixed, Rule


class ProductMedian(IterativeMedian):
    r"""The point with the least mean distance to the rows, for given factor weights λ.

    .. math:: \hat m = \arg\min_m \sum_i w_i \sqrt{\sum_j \lambda_j d_j(m, x_i)^2}

    The result depends on the factors' units; `CalibratedMedian`'s does not.

    Parameters
    ----------
    space : Manifold
        A product manifold, or any other manifold as a single factor.
    alpha : float, dict or array-like, shape=[n_factors], optional
        The weights λ. A number in (0, 2) means (alpha, 2 - alpha). Default: the
        space's own.
    tol : float, default=1e-8
        Accuracy, in units of each factor's spread.
    max_iter : int, default=200
        The most steps from any one start.
    init_point : array-like, shape=[*space.shape], optional
        The first start. Default: a robust point of the data.
    nan_policy : {"raise", "omit", "partial"}, default="raise"
        "omit" fits without the rows in which a value or the weight is missing. Under "partial" a
        row counts for the factors in which it has no gap, and in each other factor its distance
        is that factor's radial scale.

    Attributes
    ----------
    estimate_ : array, shape=[*space.shape]
    factor_estimates_ : list of arrays
        The estimate, factor by factor.
    factor_weights_ : array, shape=[n_factors]
        The weights, scaled to sum to n_factors.
    alpha_ : float
        The first of them.
    space_ : Manifold
        A copy of the space under `factor_weights_`, for geomstats' own learners.
    objective_ : float
        The weighted mean distance under `factor_weights_`.
    converged_ : bool
    n_iter_ : int
    residual_ : float
        The estimated distance to the solution, in units of the spread.
    n_samples_ : int
        The rows of positive weight.
    factor_n_samples_ : ndarray of int, shape=[n_factors]
        How many of those have each factor.
    n_dropped_ : int
        The incomplete rows that were left out.
    absent_scales_ : array, shape=[n_factors]
        Under "partial", the radial scales that stand in for absent factors.
    n_features_in_, feature_names_in_
        As in scikit-learn: the columns that were read, and their names if they had any.

    Examples
    --------
    >>> import geomstats_prodmed as pm
    >>> space = pm.euclidean_space(2)
    >>> print(
    ...     pm.ProductMedian(space).fit([[0, 0], [2, 0], [1, 3]]).estimate_.round(3)
    ... )
    [1.    0.577]
    """

    def __init__(
        self,
        space: Manifold,
        alpha: Alpha = None,
        *,
        tol: float = 1e-8,
        max_iter: int = 200,
        init_point: Data | None = None,
        nan_policy: str = "raise",
    ) -> None:
        self.space = space
        self.alpha = alpha
        self.tol = tol
        self.max_iter = max_iter
        self.init_point = init_point
        self.nan_policy = nan_policy

    def weighting_rule(self, product: Product) -> Rule:
        """Check the parameters, and return the rule that they stand for."""
        return Fixed(limits=self._limits(), factor_weights=product.given_weights(self.alpha))


class CalibratedMedian(IterativeMedian):
    r"""The median that no change of units moves: each factor is measured in its own scale.

    .. math:: \lambda_j \propto 1 / s_j^2

    The radial scale :math:`s_j` is the lower median of the distances to factor j's own median.

    Parameters
    ----------
    space : Manifold
    scale : {"median", "rms"}, default="median"
        "rms" takes the root mean square distance to the Fréchet mean instead.
        It is not robust, and is there for comparison.
    dimension_adjusted : bool, default=False
        Multiply each weight by its dimension, so that each coordinate counts alike.
    clip : float in (0, 1), optional
        Raise smaller weights to this, with a warning: it brings the units back.
    tol, max_iter, init_point, nan_policy
        As in `ProductMedian`.

    Attributes
    ----------
    scales_ : array, shape=[n_factors]
        The radial scales; 0 for a constant factor.
    marginal_estimates_ : list of arrays
        The centres about which they are taken.
    estimate_, factor_estimates_, factor_weights_, alpha_, space_, objective_
        As in `ProductMedian`, like `converged_`, `n_iter_` and `residual_`.

    Examples
    --------
    >>> import geomstats_prodmed as pm
    >>> wind = {
    ...     "bearing": [350, 5, 10, 20, 170],
    ...     "speed": [4.0, 6.5, 5.0, 7.0, 30.0],
    ... }
    >>> space = pm.table_space(heading=pm.Angle("bearing"), speed="speed")
    >>> median = pm.CalibratedMedian(space).fit(wind)
    >>> print(
    ...     {column: round(value, 1) for column, value in median.to_dict().items()}
    ... )
    {'bearing': 9.3, 'speed': 6.2}
    """

    def __init__(
        self,
        space: Manifold,
        *,
        scale: str = "median",
        dimension_adjusted: bool = False,
        clip: float | None = None,
        tol: float = 1e-8,
        max_iter: int = 200,
        init_point: Data | None = None,
        nan_policy: str = "raise",
    ) -> None:
        self.space = space
        self.scale = scale
        self.dimension_adjusted = dimension_adjusted
        self.clip = clip
        self.tol = tol
        self.max_iter = max_iter
        self.init_point = init_point
        self.nan_policy = nan_policy

    def weighting_rule(self, product: Product) -> Rule:
        """Check the parameters, and return the rule that they stand for."""
        if self.scale not in ("median", "rms"):
            raise ValueError(f"scale must be 'median' or 'rms', not {self.scale!r}.")
        check_flag(self.dimension_adjusted, "dimension_adjusted")
        if self.clip is not None:
            check_number(self.clip, "clip", 0, 1)
        return Calibrated(
            limits=self._limits(),
            rms=self.scale == "rms",
            dimension_adjusted=self.dimension_adjusted,
            clip=self.clip,
        )


class BalancedMedian(IterativeMedian):
    r"""The median at which all K factors have the same mean share of the squared distance.

    .. math:: \sum_i w_i \frac{\lambda_j d_{ij}^2}{\sum_k \lambda_k d_{ik}^2} = \frac{1}{K}

    The root is sought from the calibrated weights, so no change of units moves
    it. Where there is none, a `ConvergenceWarning` says why.

    Parameters
    ----------
    space : Manifold
    dimension_adjusted : bool, default=False
        Divide each squared distance by its factor's dimension in the shares.
    tol, max_iter, init_point, nan_policy
        As in `ProductMedian`. `tol` also bounds the error of the log weights.

    Attributes
    ----------
    shares_ : array, shape=[n_factors]
        The mean shares, over the rows that differ from the median.
    estimate_, factor_estimates_, factor_weights_, alpha_, space_, objective_
        As in `ProductMedian`, like `converged_`, `n_iter_` and `residual_`.

    Examples
    --------
    >>> import geomstats_prodmed as pm
    >>> space = pm.datasets.euclidean_mixture_space()
    >>> X = pm.datasets.make_euclidean_mixture(300, rng=0)
    >>> median = pm.BalancedMedian(space).fit(X)
    >>> print(median.factor_weights_.round(2), median.shares_.round(2))
    [1.85 0.15] [0.5 0.5]
    """

    def __init__(
        self,
        space: Manifold,
        *,
        dimension_adjusted: bool = False,
        tol: float = 1e-8,
        max_iter: int = 200,
        init_point: Data | None = None,
        nan_policy: str = "raise",
    ) -> None:
        self.space = space
        self.dimension_adjusted = dimension_adjusted
        self.tol = tol
        self.max_iter = max_iter
        self.init_point = init_point
        self.nan_policy = nan_policy

    def weighting_rule(self, product: Product) -> Rule:
        """Check the parameters, and return the rule that they stand for."""
        check_flag(self.dimension_adjusted, "dimension_adjusted")
        return Balanced(limits=self._limits(), dimension_adjusted=self.dimension_adjusted)


class MarginalMedian(IterativeMedian):
    r"""Each factor's own median, from that factor alone: "the median speed", whatever the bearing.

    .. math:: \hat m_j = \arg\min_m \sum_i w_i \, d_j(m, x_{ij})

    `MedianPath` approaches this value in a factor as that factor gets all the weight. Unlike in
    `CalibratedMedian`, a row that is an outlier in one factor still counts fully in the others.

    Parameters
    ----------
    space : Manifold
    tol, max_iter, nan_policy
        As in `ProductMedian`.

    Attributes
    ----------
    factor_weights_, alpha_, scales_
        Those of `CalibratedMedian`. They serve only `dist`, `transform` and `objective_`.
    estimate_, factor_estimates_, objective_, converged_, n_iter_, residual_
        As in `ProductMedian`.

    Examples
    --------
    >>> import geomstats_prodmed as pm
    >>> wind = {"bearing": [350, None, 10, 20], "speed": [4.0, 0.0, 5.0, 7.0]}
    >>> space = pm.table_space(heading=pm.Angle("bearing"), speed="speed")
    >>> median = pm.MarginalMedian(space, nan_policy="partial").fit(wind)
    >>> print(
    ...     {column: round(value, 1) for column, value in median.to_dict().items()}
    ... )
    {'bearing': 10.0, 'speed': 4.5}
    """

    init_point = None

    def __init__(
        self, space: Manifold, *, tol: float = 1e-8, max_iter: int = 200, nan_policy: str = "raise"
    ) -> None:
        self.space = space
        self.tol = tol
        self.max_iter = max_iter
        self.nan_policy = nan_policy

    def weighting_rule(self, product: Product) -> Rule:
        """Check the parameters, and return the rule that they stand for."""
        return Marginal(limits=self._limits())
