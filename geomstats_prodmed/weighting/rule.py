"""The interface of a weighting rule, and the simplest rule: weights that are given."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, Protocol, TypeAlias, runtime_checkable

import numpy as np
from geomstats.geometry.manifold import Manifold

from geomstats_prodmed._arrays import Alpha, Array
from geomstats_prodmed.exceptions import InferenceError
from geomstats_prodmed.geometry.product import NormalChart, Point, Product
from geomstats_prodmed.geometry.weights import normalize_weights
from geomstats_prodmed.inputs.sample import Chunk, MemorySample, RowFunction, Sample
from geomstats_prodmed.solver.batched.problems import Problems
from geomstats_prodmed.solver.fit import Learnt, MedianFit, Weighing
from geomstats_prodmed.solver.gradients import Gradients, pull_back
from geomstats_prodmed.solver.implicit import Jacobian
from geomstats_prodmed.solver.marginals import learn_absent_scales, marginals
from geomstats_prodmed.solver.median import median
from geomstats_prodmed.solver.newton import Limits
from geomstats_prodmed.solver.objective import (
    Request,
    Residuals,
    WeightDerivatives,
    residuals_at,
    weight_derivatives,
)
from geomstats_prodmed.solver.quadratic import QuadraticModel

#: A function that gives the rows' influence on the log factor weights, shape=[K, n]. Its arguments
#: are a chunk of rows, their logs and distances from the median, and the influence that they would
#: have on the median if the factor weights were fixed.
OnWeights = Callable[[Chunk, Residuals, Array], Array]

#: A function that gives what the estimation of the factor weights adds to each row's score,
#: shape=[dim, n]. It takes a chunk, and its rows' logs and distances at the point under test.
Correction = Callable[[Chunk, Residuals], Array | float]

#: A score test for one factor weight. Its argument is the hypothesised log odds of that weight's
#: fraction of the total. It returns the score, which has mean 0 under the hypothesis, and a
#: function that gives each row's influence on the score.
WeightScore = Callable[[float], tuple[float, RowFunction]]

#: The stopping criteria of the repeated fits that locate a confidence limit. They are loose,
#: because a limit needs few digits.
REFIT_LIMITS = Limits(tol=1e-6)


class WeightInfluence:
    """How the weights move with the data. This base class is for weights that do not.

    Attributes
    ----------
    estimated : bool
        Whether the weights depend on the data.
    methods : tuple of str
        The methods that give an interval for a weight, with the default first.
    notes : tuple of str
        Reasons to distrust the influence.
    df : float
        The degrees of freedom of the weights' errors, if those rest on few of the rows.
    """

    estimated = False
    df = np.inf
    methods: tuple[str, ...] = ("score", "log", "wald")
    notes: tuple[str, ...] = ()

    def on_weights(self, jacobian: Jacobian) -> OnWeights:
        """Return the rows' influence on θ, at the median that `jacobian` describes."""
        return lambda chunk, rows, direct: np.zeros_like(rows.squares)

    def at_candidate(
        self, sample: Sample, chart: NormalChart, request: Request
    ) -> tuple[Array, Correction]:
        """Prepare the test that the chart's point is the true median.

        Return the factor weights for that test, and the `Correction` of the rows' scores.
        """
        return request.factor_weights, lambda chunk, rows: 0.0

    def weight_score(self, sample: Sample, request: Request, point: Point, j: int) -> WeightScore:
        """Return the `WeightScore` of weight j, given the fitted weights and median.

        Only rules whose weights are `estimated`, and whose `methods` include "score", need it.
        """
        raise NotImplementedError


class MarginalInfluence(WeightInfluence, ABC):
    """The influence on weights that are chosen before the median, and do not depend on it."""

    estimated = True
    methods = ("log", "wald")

    @abstractmethod
    def __call__(self, chunk: Chunk) -> Array:
        """Return the influence of the chunk's rows on θ, shape=[K, n]."""

    def on_weights(self, jacobian: Jacobian) -> OnWeights:
        return lambda chunk, rows, direct: self(chunk)

    def at_candidate(
        self, sample: Sample, chart: NormalChart, request: Request
    ) -> tuple[Array, Correction]:
        derivatives = slopes_at(sample, chart, request)
        # Multiplying all factor weights by one number only rescales the median's estimating
        # equation, and does not move the median. So that direction is removed from the equation's
        # derivative in the log weights, where it would only add noise to the test.
        common = np.outer(
            derivatives.score_by_weights.sum(axis=1), derivatives.shares / (derivatives.mass or 1)
        )
        sensitivity = derivatives.score_by_weights - common
        return request.factor_weights, lambda chunk, rows: sensitivity @ self(chunk)


def slopes_at(sample: Sample, chart: NormalChart, request: Request) -> WeightDerivatives:
    """Return the `WeightDerivatives` at the chart's point, by a pass that skips the Hessian."""
    weights = request.factor_weights
    divisors = request.divisors
    assert divisors is not None

    def chunk_derivatives(chunk: Chunk) -> WeightDerivatives:
        return weight_derivatives(
            chart, residuals_at(chart, weights, chunk), chunk.weights, weights, divisors
        )

    return sample.reduce(chunk_derivatives)


def require_varying(product: Product, spreads: Array) -> None:
    """Refuse inference on the estimated weight of a constant factor."""
    if not spreads.all():
        raise InferenceError(
            f"The rows of {product.names[spreads.argmin()]} are constant, so its "
            "weight is not estimated. Drop the factor, or use ProductMedian or bootstrap."
        )


@dataclass(frozen=True, kw_only=True)
class Rule(ABC):
    """A way to choose the factor weights.

    Attributes
    ----------
    limits : Limits
    named : dict
        The rules that `alpha` can name. A subclass enters by `class Mine(Rule, alias="mine")`.
    reported : tuple of str
        The fitted attributes that the rule learns, beside the weights.
    joint : bool
        Whether the weights depend on the median, so that `weigh` gives only a start.
    separate : bool
        Whether each factor's median is found alone, whatever the weights.
    """

    limits: Limits = Limits()  # noqa: RUF009 (it is frozen)

    named: ClassVar[dict[str, type[Rule]]] = {}
    reported: ClassVar[tuple[str, ...]] = ()
    joint: ClassVar[bool] = False
    separate: ClassVar[bool] = False

    # A subclass registers the name of its rule through a class keyword. That keyword is `alias` and
    # not `name`, because Python 3.10's `ABCMeta` takes `name` for itself.
    def __init_subclass__(cls, alias: str | None = None) -> None:
        if alias is not None:
            Rule.named[alias] = cls

    @abstractmethod
    def weigh(self, sample: Sample, hint: Learnt | None = None) -> Weighing:
        """Return weights that sum to K. `hint` is what the rule learnt on similar rows."""

    @abstractmethod
    def weight_influence(
        self, sample: Sample, model: QuadraticModel, learnt: Learnt
    ) -> WeightInfluence:
        """Say how the fitted weights move with the data, or raise `InferenceError`."""

    def solve(
        self, sample: Sample, start: Point | None = None, hint: Learnt | None = None
    ) -> MedianFit:
        """Choose the weights and find the median. Warnings are kept in the fit's `notes`."""
        weighing = self.weigh(sample, hint)
        learn_absent_scales(sample, self.limits)
        if start is None and sample.counts.min() < sample.n:
            start = [*weighing.learnt.get("marginal_estimates_", ())] or None
        return MedianFit.of(median(sample, weighing.factor_weights, self.limits, start), weighing)

    def choose(self, sample: Sample) -> Weighing:
        """Return the rule's final weights. For a `joint` rule, that takes a whole fit."""
        if not self.joint:
            return self.weigh(sample)
        fit = self.solve(sample)
        return Weighing(fit.factor_weights, fit.learnt, fit.notes, fit.failure)

    def weigh_within(
        self, sample: Sample, distances: Callable[[int], Array], weights: Array
    ) -> Weighing:
        """Return weights for rows that fall into groups. This base class ignores the groups.

        Parameters
        ----------
        sample : Sample
        distances : callable
            Maps a factor's number to each row's distance from its group's own median in that
            factor, shape=[n], with NaN where the row lacks the factor.
        weights : array, shape=[n]
            How much each of those distances counts.
        """
        if sample.product.lacks_scales:
            Rule.named["calibrated"](limits=self.limits).weigh_within(sample, distances, weights)
        return self.choose(sample)

    def gradients(
        self, sample: MemorySample, fit: MedianFit, chart: NormalChart, gradient: Array
    ) -> Gradients:
        """Turn a gradient in the median, shape=[dim], into gradients in the rows and their weights.

        The result includes the rows' effect through the factor weights that the rule has chosen.
        """
        raise NotImplementedError(
            f"There is no gradient through the rule {type(self).__name__}. Pass its weights as "
            "alpha, which holds them fixed."
        )

    def weigh_batch(self, problems: Problems, hint: Learnt | None = None) -> Array | None:
        """Return the weights of B problems at once, shape=[B, K].

        A problem with NaN goes to `solve`. The result None sends all problems there.
        """
        return None

    def fixed_at(self, factor_weights: Array) -> Fixed:
        """Return the rule that finds medians as this one does, under weights that are settled."""
        kind = Separate if self.separate and len(factor_weights) > 1 else Fixed
        return kind(factor_weights=factor_weights, limits=self.limits)

    def among(self, chosen: Array) -> Rule:
        """Return the rule for a product of only the `chosen` factors, given by their numbers."""
        return self

    def divisors(self, product: Product) -> Array:
        """Return what each squared distance is divided by in the shares, shape=[K]."""
        return np.ones(product.n_factors)

    def equations(self, sample: MemorySample, fit: MedianFit) -> tuple[Array, Array]:
        """Return the estimating equations of the weights, whose sums a coreset must keep.

        Returns
        -------
        equations : array, shape=[m, n]
            Each row's terms. They are bounded, and their sums determine the weights.
        importance : array, shape=[n]
            How much each row's chance of being kept should be raised for them.
        """
        return np.empty((0, sample.n)), np.zeros(sample.n)


@dataclass(frozen=True, kw_only=True)
class Fixed(Rule):
    """The same weights, of any sum, whatever the data."""

    factor_weights: Array

    def weigh(self, sample: Sample, hint: Learnt | None = None) -> Weighing:
        learn_absent_scales(sample, self.limits)
        return Weighing(normalize_weights(self.factor_weights, sample.product.names))

    def weigh_batch(self, problems: Problems, hint: Learnt | None = None) -> Array:
        return np.tile(normalize_weights(self.factor_weights), (len(problems.weights), 1))

    def weight_influence(
        self, sample: Sample, model: QuadraticModel, learnt: Learnt
    ) -> WeightInfluence:
        return WeightInfluence()

    def gradients(
        self, sample: MemorySample, fit: MedianFit, chart: NormalChart, gradient: Array
    ) -> Gradients:
        return pull_back(sample, fit.factor_weights, chart, gradient)

    def among(self, chosen: Array) -> Rule:
        return replace(self, factor_weights=self.factor_weights[chosen])


class Separate(Fixed):
    """Each factor's own median, whatever the weights."""

    separate = True

    def solve(
        self, sample: Sample, start: Point | None = None, hint: Learnt | None = None
    ) -> MedianFit:
        fit = marginals(sample, self.limits, start)[0]
        return replace(fit, factor_weights=normalize_weights(self.factor_weights))


@runtime_checkable
class HasRule(Protocol):
    """An estimator, fitted or not, that gives a space and a way to weigh its factors."""

    space: Manifold
    nan_policy: str

    def weighting_rule(self, product: Product) -> Rule:
        """Return the rule that its parameters stand for."""


#: The ways to specify factor weights: as numbers, as the name of a rule such as "calibrated", or as
#: an estimator whose rule is to be used.
Weighting: TypeAlias = Alpha | str | HasRule


def rule_of(product: Product, alpha: Weighting, limits: Limits, name: str = "alpha") -> Rule:
    """Return the rule that the argument `name` stands for."""
    if isinstance(alpha, HasRule):
        return _rule_of_estimator(product, alpha, limits, name)
    if not isinstance(alpha, str):
        return Fixed(factor_weights=product.given_weights(alpha), limits=limits)
    if alpha not in Rule.named:
        names = ", ".join(map(repr, Rule.named))
        raise ValueError(
            f"{name} must be {names}, an estimator, a number or weights, not {alpha!r}."
        )
    return Rule.named[alpha](limits=limits)


def _rule_of_estimator(product: Product, estimator: HasRule, limits: Limits, name: str) -> Rule:
    """Return the rule by which `estimator` chooses its factor weights.

    `name` is the user's argument that held the estimator, for error messages. The rule keeps the
    estimator's `tol` and `max_iter` unless `limits` differs from the defaults.
    """
    own = Product.of(estimator.space)
    has_same_shapes = own.layout.factor_shapes == product.layout.factor_shapes
    if not has_same_shapes or (own.keys and product.keys and own.keys != product.keys):
        raise ValueError(
            f"{name} is an estimator on the factors {', '.join(own.names)}, but the factors here "
            f"are {', '.join(product.names)}. Give it the same space."
        )
    rule = estimator.weighting_rule(own)
    return rule if limits == Limits() else replace(rule, limits=limits)
