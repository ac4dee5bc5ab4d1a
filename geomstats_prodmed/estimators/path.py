"""The median as a function of the weight α: the sensitivity path of You (2026), section 4.

`solver.continuation` finds the medians m(α). This module reports them with the sensitivity index
S(α) of equation (19), which is the speed of m(α), and with the least objective at each α. That
objective is concave (Lemma 7), so minimising it over α leads to an end of the range (Theorem 8).
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from geomstats.geometry.manifold import Manifold
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from geomstats_prodmed._arrays import Array, Data, Values, to_backend, to_numpy, to_reals
from geomstats_prodmed.estimators.base import Iterative, learnt_attributes
from geomstats_prodmed.estimators.records import Estimates, Grid
from geomstats_prodmed.exceptions import DegenerateDataWarning, warn
from geomstats_prodmed.geometry.product import Product
from geomstats_prodmed.inputs.labels import Labels
from geomstats_prodmed.inputs.sample import Sample
from geomstats_prodmed.solver.continuation import multipliers, trace
from geomstats_prodmed.solver.fit import NOT_CONVERGED, MedianFit, Weighing, remark_on, warn_of
from geomstats_prodmed.solver.marginals import marginals
from geomstats_prodmed.weighting.rule import Fixed, HasRule, Rule, rule_of

if TYPE_CHECKING:
    import pandas as pd


class MedianPath(Iterative):
    """The medians along a grid of weights α, with their derivatives in α.

    The weight of `factor` is multiplied by α, and every other factor's by 2 - α. Pass the fitted
    path to `infer` to learn whether the weighting matters.

    Parameters
    ----------
    space : ProductManifold
    alphas : array-like, shape=[n_alphas], optional
        Values in (0, 2). Default: 39 evenly spaced on [0.05, 1.95].
    relative_to : {None, "calibrated", "balanced"} or estimator, default=None
        Gives the weights at α = 1, which by default are equal. Use a rule whenever the factors'
        units differ. Of an estimator, such as `CalibratedMedian(space, dimension_adjusted=True)`,
        only the parameters count: its rule is applied to the rows of the path.
    factor : int or str, default=0
        A number, or a name.
    tol, max_iter, init_point, nan_policy
        As in `ProductMedian`. The walk starts at α = 1.

    Attributes
    ----------
    alphas_ : array, shape=[n_alphas]
    factor_weights_ : array, shape=[n_alphas, n_factors]
        Each row sums to n_factors.
    estimates_ : array, shape=[n_alphas, *space.shape]
    factor_estimates_ : list of arrays, shape=[n_alphas, *factor.shape]
    objectives_ : array, shape=[n_alphas]
        The least mean distance at each α. Relative to a rule, the distance is in radial scales:
        for "calibrated" its weights are α / s² and (2 - α) / s². Otherwise they are
        `factor_weights_`.
    derivatives_ : array, shape=[n_alphas, *space.shape]
        Tangent vectors at the estimates.
    sensitivity_ : array, shape=[n_alphas]
        The paper's S(α): their norms, under the same weights as `objectives_`.
    factor_sensitivity_ : array, shape=[n_alphas, n_factors]
        Their unweighted norms in each factor.
    displacement_ : array, shape=[n_alphas, n_factors]
        Each factor's distance from the median at α = 1.
    balance_ : array, shape=[n_alphas]
        (K p - 1) / (K - 1), where p is the mean share of `factor`: 0 at balance.
    converged_ : array of bool, shape=[n_alphas]
    naive_alpha_ : float
        The grid's minimiser of the objective. It is always an end of the grid,
        which is why it is no way to choose α.
    scales_, marginal_estimates_
        As in `CalibratedMedian`, if the path is relative to a rule.
    n_samples_ : int

    Examples
    --------
    >>> import geomstats_prodmed as pm
    >>> space = pm.datasets.euclidean_mixture_space()
    >>> X = pm.datasets.make_euclidean_mixture(300, rng=0)
    >>> path = pm.MedianPath(space, [0.5, 1, 1.5], relative_to="calibrated").fit(X)
    >>> print(path.displacement_.round(2))
    [[0.11 0.09]
     [0.   0.  ]
     [0.08 0.13]]
    """

    #: The rows' mean distance to the median at each α, under `factor_weights_`. Unlike
    #: `objectives_`, it is never rescaled by the factors' spreads. It is None in pickles up to
    #: release 0.4.0, whose `objectives_` hold these values.
    _plain_objectives: Array | None = None

    def __init__(
        self,
        space: Manifold,
        alphas: Values | None = None,
        *,
        relative_to: str | HasRule | None = None,
        factor: int | str = 0,
        tol: float = 1e-8,
        max_iter: int = 200,
        init_point: Data | None = None,
        nan_policy: str = "raise",
    ) -> None:
        self.space = space
        self.alphas = alphas
        self.relative_to = relative_to
        self.factor = factor
        self.tol = tol
        self.max_iter = max_iter
        self.init_point = init_point
        self.nan_policy = nan_policy

    def _grid(self) -> Array:
        """Return the checked `alphas`, or the default grid."""
        if self.alphas is None:
            return np.arange(1, 40) / 20
        alphas = np.array(to_reals(self.alphas, "alphas"))
        if alphas.ndim != 1 or not len(alphas) or not ((alphas > 0) & (alphas < 2)).all():
            raise ValueError(
                "alphas must be a non-empty sequence of numbers strictly between 0 and 2. "
                "To reach extreme weights use relative_to='calibrated'."
            )
        return alphas

    def weighting_rule(self, product: Product) -> Rule:
        """Check the parameters, and return the rule whose weights the path starts from."""
        limits = self._limits()
        if product.n_factors < 2:
            raise ValueError(
                "A path weighs factors against each other. Pass a product of two or more."
            )
        product.index(self.factor)
        if self.relative_to is None:
            return Fixed(limits=limits, factor_weights=np.ones(product.n_factors))
        names = [name for name, rule in Rule.named.items() if not rule.separate]
        if not (isinstance(self.relative_to, HasRule) or _is_among(self.relative_to, names)):
            choices = ", ".join(map(repr, [None, *names]))
            raise ValueError(
                f"relative_to must be {choices} or an estimator, not {self.relative_to!r}."
            )
        rule = rule_of(product, self.relative_to, limits, "relative_to")
        if rule.separate:
            raise ValueError(
                "relative_to is a marginal median, which no weights move. Pass a CalibratedMedian."
            )
        return rule

    @property
    def origin(self) -> str:
        """What the weights are at α = 1, in a word for summaries and plots."""
        if self.relative_to is None:
            return "equal"
        rule = type(self.weighting_rule(self.fitted_product()))
        return next((name for name, kind in Rule.named.items() if kind is rule), "given")

    def to_frame(self) -> pd.DataFrame:
        """Return the medians as a pandas frame: a row for each α, a column for each entry."""
        check_is_fitted(self)
        return self.readout().to_frame(
            to_numpy(self.estimates_), Labels(to_numpy(self.alphas_), np.empty(0)), "alpha"
        )

    def solved(self) -> Estimates:
        """Return the fitted medians with the rule that made them, as inference needs them."""
        check_is_fitted(self)
        product = self.fitted_product()
        rule = self.weighting_rule(product)
        objectives = self._plain_objectives
        grid = Grid(
            product.index(self.factor),
            to_numpy(self.alphas_),
            to_numpy(self.displacement_),
            self.origin,
        )
        return Estimates(
            product,
            rule,
            self._learnt(rule),
            [product.layout.split(point.copy()) for point in to_numpy(self.estimates_)],
            to_numpy(self.factor_weights_).copy(),
            to_numpy(self.objectives_) if objectives is None else objectives,
            bool(to_numpy(self.converged_).all()),
            grid,
        )

    def fit(
        self,
        X: Data,
        y: object = None,
        weights: Values | None = None,
        *,
        sample_weight: Values | None = None,
    ) -> MedianPath:
        """Compute the path.

        Parameters
        ----------
        X : array-like, shape=[n, *space.shape], or one array per factor
        y : None
            Ignored.
        weights : array-like, shape=[n], or a column's name, optional
            Sample weights.
        sample_weight : array-like, shape=[n], optional
            The same as `weights`, under scikit-learn's name.

        Returns
        -------
        self
        """
        sample = self._read(X, weights, sample_weight)
        product = sample.product
        rule = self.weighting_rule(product)
        alphas = self._grid()
        factor = product.index(self.factor)
        start = self._start(product)
        base = _central_weighing(rule, sample)
        divisors = rule.divisors(product)
        path_points, centre = trace(sample, base, factor, alphas, rule.limits, start, divisors)

        fits = [path_point.fit for path_point in path_points]
        parts = [np.array(rows) for rows in zip(*[fit.point for fit in fits], strict=True)]
        factor_weights = np.array([fit.factor_weights for fit in fits])
        speeds = np.array([path_point.speeds for path_point in path_points])
        shares = np.array([path_point.shares for path_point in path_points])[:, factor]
        plain_objectives = np.array([fit.objective for fit in fits])
        stretches = np.ones(len(alphas))
        if self.relative_to is not None:
            scales = base.learnt.get("scales_")
            if scales is None:
                scales = marginals(sample, rule.limits)[1]
            stretches = _stretches(base.factor_weights, np.asarray(scales), factor, alphas)
        objectives = stretches * plain_objectives
        sensitivity = stretches * np.sqrt((factor_weights * speeds**2).sum(axis=1))

        self._begin(product, sample.origin, sample.n, sample.counts)
        self.alphas_ = to_backend(alphas)
        self.factor_weights_ = to_backend(factor_weights)
        self.estimates_ = to_backend(product.layout.join(parts))
        self.factor_estimates_ = [to_backend(part) for part in parts]
        self.objectives_ = to_backend(objectives)
        self._plain_objectives = plain_objectives
        self.derivatives_ = to_backend([path_point.derivative for path_point in path_points])
        self.sensitivity_ = to_backend(sensitivity)
        self.factor_sensitivity_ = to_backend(speeds)
        self.displacement_ = to_backend(product.norms(product.chart(centre.point).logs(parts)[0]).T)
        self.balance_ = to_backend((product.n_factors * shares - 1) / (product.n_factors - 1))
        self.converged_ = to_backend([fit.converged for fit in fits])
        self.naive_alpha_ = float(alphas[objectives.argmin()])
        self._set_attributes(learnt_attributes(base.learnt))
        warn_of(centre.notes)
        remark_on(sample)
        _warn_about_grid(alphas, fits)
        return self


def _is_among(value: object, names: list[str]) -> bool:
    """Tell whether `value`, which may be of any type, is one of the strings in `names`."""
    return isinstance(value, str) and value in names


def _central_weighing(rule: Rule, sample: Sample) -> Weighing:
    """Return the path's factor weights at α = 1, and the attributes fitted with them.

    `rule` is the method that chooses those weights. The attributes include the factors' scales
    (median distances from each factor's own median) even for a rule such as "balanced", which
    solves for its weights together with the median. The path needs the scales as its units of
    length.
    """
    first = rule.weigh(sample)
    if not rule.joint:
        return first
    chosen = rule.choose(sample)
    return replace(chosen, learnt=first.learnt | chosen.learnt)


def _stretches(weights: Array, scales: Array, factor: int, alphas: Array) -> Array:
    """Return for each α the multiplier from the solver's distances to the reported ones.

    The solver's factor weights λ sum to the number of factors, so its distances depend on the
    factors' units and on α. Distances are reported under other weights. At α = 1, λ is rescaled so
    that λ s² averages 1 over the factors, where s is the rows' median distance from a factor's own
    median. The weight of `factor` is then multiplied by α and the others by 2 - α, without
    normalising again.

    `weights` and `scales` are λ and s at α = 1. If all rows are equal, the multipliers are 1.
    """
    if not scales.any():
        return np.ones(len(alphas))
    unit = np.mean((weights * scales**2)[scales > 0])
    sums = [weights @ multipliers(len(weights), factor, alpha) for alpha in alphas]
    return np.sqrt(np.array(sums) / len(weights) / unit)


def _warn_about_grid(alphas: Array, fits: list[MedianFit]) -> None:
    """Warn of the values of α at which the median did not converge or is not unique.

    `fits` holds the solver's result at each of the `alphas`. Each of the two problems gets one
    warning for the whole grid.
    """
    stopped = alphas[[fit.failure == NOT_CONVERGED for fit in fits]]
    tied = alphas[[fit.tied for fit in fits]]
    if len(stopped):
        text = (
            f"The median did not converge at {len(stopped)} grid values, from α = "
            f"{stopped[0]:g} on: the residual is up to {max(f.residual for f in fits):.1e} "
            "of the spread. Raise max_iter or tol."
        )
        warn(text, ConvergenceWarning)
    if len(tied):
        text = (
            f"Several distinct points tie for the median at {len(tied)} grid values, from "
            f"α = {tied[0]:g} on, and one of them is returned."
        )
        warn(text, DegenerateDataWarning)
