"""A median for each group, and the classifier that picks the nearest."""

from __future__ import annotations

import functools
import math
from typing import TYPE_CHECKING, TypeVar

import numpy as np
from geomstats.geometry.manifold import Manifold
from scipy import optimize, special
from sklearn.base import ClassifierMixin
from sklearn.utils import Tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from geomstats_prodmed._arrays import TINY, Array, BackendArray, Data, Values, to_backend, to_numpy
from geomstats_prodmed.batch.segments import Groups
from geomstats_prodmed.estimators.base import either, learnt_attributes
from geomstats_prodmed.geometry.product import Product
from geomstats_prodmed.inputs import parser
from geomstats_prodmed.inputs.containers import caution
from geomstats_prodmed.inputs.labels import Labels
from geomstats_prodmed.inputs.sample import MemorySample, Sample, take
from geomstats_prodmed.learners.base import Centres, distances_of, distances_to, first_least
from geomstats_prodmed.solver.fit import remark_on, warn_of
from geomstats_prodmed.weighting.rule import Weighting

if TYPE_CHECKING:
    import pandas as pd

#: The softmax temperature of `predict_proba` is fitted as if this share of the labels were random.
#: That keeps it above 0 when the classes are perfectly separated.
_SMOOTHING = 0.01
#: The softmax temperature of `predict_proba` is sought between d / this and d · this. Here d is the
#: mean, over rows and classes, of a row's distance to a class less that to its nearest class.
_TEMPERATURE_RANGE = 1e6
#: The softmax temperature of `predict_proba` is fitted to a subsample. Each factor has a budget of
#: rows whose distances are cheap enough to compute repeatedly (`n_screened`). The subsample has at
#: most this multiple of the smallest budget.
_TEMPERATURE_ROWS = 2

Self = TypeVar("Self", bound="GroupMedians")


class GroupMedians(Centres):
    """One median for each group, under factor weights that all groups share.

    Parameters
    ----------
    space : Manifold
    alpha : {"calibrated", "balanced", "marginal"}, estimator or weights
        "calibrated", the default, takes each factor's scale from the distances to each group's own
        median, so that a factor in which the groups lie far apart is not played down. "marginal"
        keeps those own medians, and uses the weights for distances alone. "balanced" balances the
        pooled rows. Anything else is as in `ProductMedian`.
    nan_policy : {"raise", "omit", "partial"}, default="raise"
        "omit" fits without the rows in which a value, the weight or the label is missing.
        "partial" is as in `ProductMedian`. A factor that a group lacks wholly is NaN in its median,
        and counts as absent in distances to that. A row without any factor is as near to all.

    Attributes
    ----------
    classes_ : ndarray, shape=[n_groups]
        The sorted labels.
    estimates_ : array, shape=[n_groups, *space.shape]
    factor_estimates_ : list of arrays, shape=[n_groups, *factor.shape]
    factor_weights_ : array, shape=[n_factors]
    scales_ : array, shape=[n_factors]
        If `alpha` is "calibrated".
    class_sizes_ : ndarray of int, shape=[n_groups]

    Examples
    --------
    >>> import geomstats_prodmed as pm
    >>> wind = {
    ...     "bearing": [350, 5, 15, 170, 185, 200],
    ...     "speed": [4, 7, 5, 12, 9, 14],
    ... }
    >>> space = pm.table_space(heading=pm.Angle("bearing"), speed="speed")
    >>> print(
    ...     pm.GroupMedians(space)
    ...     .fit(wind, ["day"] * 3 + ["night"] * 3)
    ...     .to_frame()
    ...     .round(1)
    ... )
           bearing  speed
    group
    day        7.2    5.3
    night    177.7   11.8
    """

    def __init__(
        self, space: Manifold, alpha: Weighting = "calibrated", *, nan_policy: str = "raise"
    ) -> None:
        self.space = space
        self.alpha = alpha
        self.nan_policy = nan_policy

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    def _all_labels(self, sample: Sample, labels: Labels, weighted: bool) -> Array:
        """Return the distinct group labels, for `classes_`.

        `sample` and `weighted` (whether sample weights were given) are unused here. `NearestMedian`
        overrides this method to validate the labels, and needs both to find the classes of weight
        0.
        """
        return labels.values

    def labelled(
        self, product: Product, X: Data, y: Values | None, weights: Values | None, narrow: bool
    ) -> tuple[MemorySample, Labels]:
        """Check the rows and their labels."""
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None. Pass a "
                "label for each row, or a column's name."
            )
        omit = parser.check_policy(self.nan_policy)
        sample = parser.read(
            product, X, weights, labels={"y": y}, narrow=narrow, omit=omit, lazy=False
        ).in_memory()
        values, codes, categories = sample.origin.labels["y"].numbered(sample.index)
        if values.shape[1:] == (1,):
            caution("A column-vector y was passed when a 1d array was expected. It is read as one.")
            values = values[:, 0]
        return sample, Labels(values, codes, categories)

    def fit(
        self: Self,
        X: Data,
        y: Values | None,
        weights: Values | None = None,
        *,
        sample_weight: Values | None = None,
    ) -> Self:
        """Compute the medians.

        Parameters
        ----------
        X : array-like, shape=[n, *space.shape], one array per factor, or a table
        y : array-like, shape=[n], or a column's name
            Each row's group.
        weights, sample_weight : array-like, shape=[n], or a column's name, optional
            Either of them.

        Returns
        -------
        self
        """
        weights = either(weights, sample_weight)
        sample, labels = self.labelled(
            parser.product_of(self.space, self.nan_policy), X, y, weights, True
        )
        self.fit_rows(sample, labels, weights is not None)
        return self

    def fit_rows(self, sample: MemorySample, labels: Labels, weighted: bool) -> Array:
        """Fit rows that are already checked, and return the medians."""
        sample.require_factors()
        known = self._all_labels(sample, labels, weighted)
        rule = self.weighting_rule(sample.product)
        groups = Groups(sample, labels.codes[sample.index], labels.name)
        # A group whose rows are all one point says nothing of the spread, so its rows get the
        # weight 0 when the factors' scales are estimated.
        telling = sample.weights * groups.varied[groups.codes]
        distances = functools.partial(groups.radial_distances, limits=rule.limits)
        weighing = rule.weigh_within(sample, distances, telling)
        estimates, notes = groups.medians(rule.fixed_at(weighing.factor_weights))
        estimates = sample.product.aligned(estimates, estimates[labels.order])
        self._begin(sample.product, sample.origin, sample.n, sample.counts)
        self._fit_state = self._fit_state._replace(categories=labels.categories)
        self.classes_ = known
        self.class_sizes_ = groups.sizes
        if len(known) > len(estimates):
            places = np.flatnonzero(np.isin(known, labels.values))
            self.class_sizes_ = np.bincount(places, groups.sizes, len(known)).astype(int)
            # A class whose rows all have the weight 0 gets a median of NaN, so that `estimates_`
            # stays aligned with `classes_`.
            found = estimates
            estimates = np.full((len(known), *found.shape[1:]), np.nan, found.dtype)
            estimates[places] = found
        self.estimates_ = to_backend(estimates)
        self.factor_estimates_ = [*map(to_backend, sample.product.layout.split(estimates))]
        self.factor_weights_ = to_backend(weighing.factor_weights)
        self._set_attributes(learnt_attributes(weighing.learnt))
        self._finish(groups, estimates[self.class_sizes_ > 0], weighing.factor_weights)
        # The warning about suspicious data, such as two opposite clusters of directions, looks only
        # at the largest group. In the pooled rows, such clusters may simply be different groups.
        remark_on(groups[int(groups.sizes.argmax())])
        warn_of(weighing.notes + notes)
        return estimates

    def _finish(self, groups: Groups, centres: Array, factor_weights: Array) -> None:
        """Fit anything else that a subclass learns from the rows, once the medians are known.

        `groups` holds the training rows by group, and `centres` the groups' medians.
        """

    def _centres(self) -> tuple[BackendArray, list[str]]:
        """Return the groups' medians, and their labels as text."""
        labels = Labels(self.classes_, np.empty(0))
        return self.estimates_, [*map(labels.name, range(len(self.classes_)))]

    def to_frame(self) -> pd.DataFrame:
        """Return the medians as a pandas frame: a row for each group, a column for each entry."""
        check_is_fitted(self)
        labels = Labels(self.classes_, np.empty(0), self._fit_state.categories)
        return self.readout().to_frame(to_numpy(self.estimates_), labels, "group")


class NearestMedian(ClassifierMixin, GroupMedians):
    """Give each row the class whose median is nearest.

    Unlike a class's mean, its median stays in place when some training rows are spoilt.
    The parameters and attributes are those of `GroupMedians`. A class whose rows all have the
    weight 0 stays in `classes_`, with a median of NaN, and is never predicted.

    Attributes
    ----------
    temperature_ : float
        A class whose median is farther by this much is e times less probable.

    Examples
    --------
    >>> import geomstats_prodmed as pm
    >>> wind = {
    ...     "bearing": [350, 5, 15, 170, 185, 200],
    ...     "speed": [4, 7, 5, 12, 9, 14],
    ... }
    >>> space = pm.table_space(heading=pm.Angle("bearing"), speed="speed")
    >>> classifier = pm.NearestMedian(space).fit(wind, ["day"] * 3 + ["night"] * 3)
    >>> print(classifier.predict({"bearing": [359, 160], "speed": [8, 8]}))
    ['day' 'night']
    """

    def _all_labels(self, sample: Sample, labels: Labels, weighted: bool) -> Array:
        """Validate the class labels, and return the distinct ones for `classes_`.

        If sample weights were given (`weighted`), classes whose rows all have weight 0 are
        included.
        """
        values = labels.values
        if weighted and values.ndim == 1:
            # scikit-learn's ensembles leave rows out by giving them the weight 0, but expect a
            # score for every class. So the classes are read from all rows.
            values = sample.origin.labels["y"].numbered().values.ravel()
        is_continuous = False
        if values.dtype.kind == "f":
            is_continuous = not (np.isfinite(values) & (values == values.round())).all()
        if values.ndim > 1 or is_continuous:
            raise ValueError(
                "Unknown label type: y is continuous, or has several columns. Pass one class "
                "per row."
            )
        if len(values) < 2:
            raise ValueError(f"y has only one class, {labels.name(0)}. It takes two to classify.")
        return values

    def _from(self, sample: Sample) -> Array:
        """Return each row's distance to each class's median, shape=[n_rows, n_classes].

        A class without training rows has no median. It gets twice the row's largest distance, so
        that it is never predicted.
        """
        present = self.class_sizes_ > 0
        found = distances_to(
            sample, to_numpy(self.estimates_)[present], to_numpy(self.factor_weights_)
        )
        if present.all():
            return found
        found = to_numpy(found)
        distances = np.repeat(2 * found.max(axis=1, keepdims=True) + TINY, len(present), axis=1)
        distances[:, present] = found
        return distances

    def _finish(self, groups: Groups, centres: Array, factor_weights: Array) -> None:
        """Fit `temperature_` for `predict_proba`, on a subsample of the training rows.

        `groups` holds all training rows by class, and `centres` the classes' medians.
        """
        sample = groups.sample
        count = _TEMPERATURE_ROWS * min(adapter.n_screened for adapter in sample.product.adapters)
        rows = groups.order[:: math.ceil(sample.n / count)]
        parts = [take(part, rows) for part in groups.parts]
        weights = sample.weights[rows]
        some = MemorySample.of(sample.product, parts, weights, sample.index[rows])
        distances = distances_of(some, centres, factor_weights).T
        self.temperature_ = _temperature(distances, groups.codes[rows], weights)

    # A classifier that was pickled by a release without `temperature_` has no `predict_proba`.
    # Gaining that method would change the votes of an ensemble that holds the classifier.
    @available_if(lambda self: hasattr(self, "temperature_") or not hasattr(self, "classes_"))
    def predict_proba(self, X: Data) -> Array:
        """Return probabilities that fall exponentially with the distance to each class's median.

        Parameters
        ----------
        X : array-like, shape=[n, *space.shape], one array per factor, or a table

        Returns
        -------
        probabilities : ndarray, shape=[n, n_classes]
            They take the classes to be equally common, so the largest is that of `predict`.
        """
        scores = -to_numpy(self._distances(X)) / self.temperature_
        return special.softmax(np.where(self.class_sizes_ > 0, scores, -np.inf), axis=1)

    def decision_function(self, X: Data) -> Array:
        """Return a score for each class, which is higher where its median is nearer.

        Parameters
        ----------
        X : array-like, shape=[n, *space.shape], one array per factor, or a table

        Returns
        -------
        scores : ndarray, shape=[n, n_classes]
            Minus the distances. For two classes, shape=[n]: by how much the second is nearer.
        """
        scores = -to_numpy(self._distances(X))
        return scores[:, 1] - scores[:, 0] if scores.shape[1] == 2 else scores

    def predict(self, X: Data) -> Array:
        """Return the class of the nearest median, shape=[n]."""
        nearest = first_least(to_numpy(self._distances(X)))
        return self.classes_[nearest]

    def score(self, X: Data, y: Values, sample_weight: Values | None = None) -> float:
        """Return the weighted share of right predictions. Rows are read as `fit` reads them."""
        check_is_fitted(self)
        sample, labels = self.labelled(self.fitted_product(), X, y, sample_weight, False)
        self._fit_state.check(sample.origin)
        if isinstance(labels.values[0], str) != isinstance(self.classes_[0], str):
            raise ValueError(
                f"y has labels such as {labels.name(0)!r}, but the classes are such as "
                f"{self.classes_[:1].tolist()[0]!r}: a mix of text and numbers. Convert y."
            )
        predicted = self.classes_[first_least(self._from(sample)[sample.index])].astype(object)
        actual = labels.values[labels.codes[sample.index]].astype(object)
        return float(np.average(predicted == actual, weights=sample.weights))


def _temperature(distances: Array, codes: Array, weights: Array) -> float:
    """Return the T that maximises the labels' likelihood under P(class) ∝ exp(−distance / T).

    `distances` has shape [n, n_classes], and `codes` are the rows' true classes.
    """
    excesses = distances - distances.min(axis=1, keepdims=True)
    typical = weights @ excesses.mean(axis=1) / weights.sum()
    if not typical:
        return 1.0
    excesses /= typical
    of_labels = excesses[range(len(codes)), codes]
    observed = (1 - _SMOOTHING) * of_labels + _SMOOTHING * excesses.mean(axis=1)

    def score(log_temperature: float) -> float:
        """Return the expected less the observed excess distance, which is 0 at the maximum."""
        probabilities = special.softmax(-excesses / np.exp(log_temperature), axis=1)
        return weights @ ((probabilities * excesses).sum(axis=1) - observed)

    bound = np.log(_TEMPERATURE_RANGE)
    if not score(-bound) < 0 < score(bound):
        return float(typical * _TEMPERATURE_RANGE ** (1 if score(bound) <= 0 else -1))
    return float(typical * np.exp(optimize.brentq(score, -bound, bound)))
