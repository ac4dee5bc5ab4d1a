"""Groups that are carried onto one centre, so that only their rows' departures from it differ.

A row x of a group with the median m becomes exp_t(Γ log_m x), where t is the target and Γ is the
parallel transport from m to t (Yair, Ben-Chen and Talmon, 2019).
"""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
from geomstats.geometry.manifold import Manifold
from sklearn.base import TransformerMixin
from sklearn.utils.validation import check_is_fitted

from geomstats_prodmed._arrays import Array, Data, Values, is_traced, to_backend, to_numpy
from geomstats_prodmed.batch.segments import Groups
from geomstats_prodmed.estimators.base import SpaceEstimator
from geomstats_prodmed.factors.base import Adapter
from geomstats_prodmed.factors.frames import OutsideError
from geomstats_prodmed.factors.validation import absent_rows
from geomstats_prodmed.geometry.product import Point, Product
from geomstats_prodmed.inputs import parser
from geomstats_prodmed.inputs.containers import caution, collected
from geomstats_prodmed.inputs.labels import Labels, comparable
from geomstats_prodmed.inputs.rewriting import with_new_points
from geomstats_prodmed.inputs.sample import MemorySample, take
from geomstats_prodmed.inputs.tables.output import Readout
from geomstats_prodmed.learners.groups import GroupMedians
from geomstats_prodmed.solver.fit import warn_of
from geomstats_prodmed.solver.newton import Limits
from geomstats_prodmed.weighting.rule import Fixed


class Recenter(TransformerMixin, SpaceEstimator):
    r"""Carry each group by parallel transport, so that its median lies on one target.

    .. math:: x \mapsto \exp_t \, \Gamma_{m \to t} \log_m x

    The median m is the group's in `GroupMedians`, and each row keeps its distance from it. The step
    makes covariances of different subjects or recordings comparable (Yair, Ben-Chen and Talmon,
    2019). It also removes every true difference between the groups' medians.

    Under scikit-learn's metadata routing, every method asks for `groups` by default.

    Parameters
    ----------
    space : Manifold
    by : str or list of str, optional
        The columns of a table that hold each row's group, instead of `groups`.
    target : array-like, shape=[*space.shape], one array per factor, or a table's row, optional
        Default: the calibrated median of all fitted rows. If covariances share a null space, the
        target is projected onto their range.
    nan_policy : {"raise", "omit", "partial"}, default="raise"
        As in `GroupMedians`. A row that is left out, or a factor that it lacks, comes back as NaN.

    Attributes
    ----------
    target_ : array, shape=[*space.shape]
    groups_ : ndarray, shape=[n_groups]
        The labels of the known groups. Rows that were fitted without groups have the label None.
    estimates_ : array, shape=[n_groups, *space.shape]
        Each known group's median.
    factor_weights_ : array, shape=[n_factors]
        As in `GroupMedians`. The medians of later groups use them too.

    Examples
    --------
    >>> import geomstats_prodmed as pm
    >>> wind = {"to": [350, 0, 20, 80, 90, 95], "mast": [1, 1, 1, 2, 2, 2]}
    >>> space = pm.table_space(heading=pm.Angle("to"))
    >>> step = pm.Recenter(space, "mast", target={"to": 180}).fit(wind)
    >>> print(step.transform({"to": [100], "mast": [2]})["to"].round())
    [190.]
    """

    _takes_lazy = False
    __metadata_request__fit: ClassVar = {"groups": True, "sample_weight": True}
    __metadata_request__partial_fit: ClassVar = {"groups": True, "sample_weight": True}
    __metadata_request__transform: ClassVar = {"groups": True}

    def __init__(
        self,
        space: Manifold,
        by: str | list[str] | None = None,
        *,
        target: Data | None = None,
        nan_policy: str = "raise",
    ) -> None:
        self.space = space
        self.by = by
        self.target = target
        self.nan_policy = nan_policy

    def fit(
        self,
        X: Data,
        y: object = None,
        groups: Values | None = None,
        sample_weight: Values | None = None,
    ) -> Recenter:
        """Find the target, and the median of each group.

        Parameters
        ----------
        X : array-like, shape=[n, *space.shape], one array per factor, or a table
        y : ignored
        groups : array-like, shape=[n], or a column's name, optional
            Each row's group. Without it and without `by`, all rows are one group.
        sample_weight : array-like, shape=[n], or a column's name, optional
            What each row counts for in the medians.

        Returns
        -------
        self
        """
        product = parser.product_of(self.space, self.nan_policy)
        sample, labels = self._read_groups(product, X, groups, sample_weight, is_first=True)
        product = sample.product
        within = GroupMedians(self.space, nan_policy=self.nan_policy)
        medians = within.fit_rows(sample, labels, False)
        _warn_of_single_rows(within.class_sizes_, labels)
        if self.target is None:
            # A factor that a row lacks counts as lying at a typical distance from the median. The
            # stored distances were estimated about each group's median. The median of all rows
            # needs its own estimates, so it is fitted on a copy of the space without the stored
            # ones.
            pooled = MemorySample(product.partial(product.is_partial), sample.all_chunks)
            target = within.weighting_rule(product).solve(pooled).point
        else:
            target = parser.read_point(product, self.target, "target", into_range=True)

        self._begin(product, sample.origin, sample.n, sample.counts)
        self.target_ = to_backend(product.layout.join(target))
        self.groups_ = labels.values
        self.estimates_ = to_backend(medians)
        self.factor_weights_ = within.factor_weights_
        return self

    def partial_fit(
        self,
        X: Data,
        y: object = None,
        groups: Values | None = None,
        sample_weight: Values | None = None,
    ) -> Recenter:
        """Store the medians of further groups, such as a new subject's from its first rows.

        The target and the factor weights stay, so later steps of a pipeline need no new fit. A
        known group gets the median of these rows instead of its old one. The arguments are those
        of `fit`, which the first call is.
        """
        if not hasattr(self, "target_"):
            return self.fit(X, y, groups, sample_weight)
        sample, labels = self._read_groups(self.fitted_product(), X, groups, sample_weight)
        if labels.values.shape[1:] != self.groups_.shape[1:]:
            raise ValueError(
                "The groups have another number of columns than those that were fitted. Label the "
                "rows as in fit."
            )
        medians = self._own_medians(sample, labels, np.arange(len(labels.values)))
        replaced = set(comparable(labels.values))
        kept = np.array([key not in replaced for key in comparable(self.groups_)])
        old = self.groups_[kept]
        new = labels.values
        # Concatenating numeric and text labels would turn the numbers into text, so labels of
        # different kinds are kept as objects.
        dtype = None if old.dtype.kind == new.dtype.kind else object
        self.groups_ = np.concatenate([old, new], dtype=dtype)
        self.estimates_ = to_backend(np.concatenate([to_numpy(self.estimates_)[kept], medians]))
        return self

    def transform(self, X: Data, groups: Values | None = None) -> Any:
        """Carry rows from their group's median to the target.

        Parameters
        ----------
        X : array-like, shape=[n, *space.shape], one array per factor, or a table
        groups : array-like, shape=[n], or a column's name, optional
            A known group has its stored median, so it may come one row at a time. A new group is
            centred on its rows in `X`. Rows without groups are one group, which is known only if
            such rows were fitted.

        Returns
        -------
        rows : same type as X
            A copy, in which a table's other columns are as they were. Quaternions and axes have the
            signs that a median would. Gaps are NaN. xarray's packing and valid ranges are dropped.
        """
        check_is_fitted(self)
        X = collected(X)
        product = self.fitted_product()
        sample, labels = self._read_groups(product, X, groups, None)

        stored = {key: place for place, key in enumerate(comparable(self.groups_))}
        places = np.array([stored.get(key, -1) for key in comparable(labels.values)])
        medians = to_numpy(self.estimates_)[places]
        new = np.flatnonzero(places < 0)
        if len(new):
            _warn_of_other_types(self.groups_, labels, new)
            medians[new] = self._own_medians(sample, labels, new)

        target = product.layout.split(to_numpy(self.target_))
        moved = _carried(sample, labels, product.layout.split(medians), target)
        return with_new_points(X, Readout(product, sample.origin.styles), moved)

    def fit_transform(
        self,
        X: Data,
        y: object = None,
        groups: Values | None = None,
        sample_weight: Values | None = None,
    ) -> Any:
        """Do `fit`, and then `transform` with the same groups."""
        X = collected(X)
        return self.fit(X, y, groups, sample_weight).transform(X, groups)

    def _read_groups(
        self,
        product: Product,
        X: Data,
        groups: Values | None,
        weights: Values | None,
        is_first: bool = False,
    ) -> tuple[MemorySample, Labels]:
        """Parse the rows and their group labels, which come from `groups` or `self.by`.

        `is_first` is true in `fit`. Singular covariances are then restricted to the column space
        that they share. Otherwise the fitted column space is kept, and a table's column names are
        checked against those seen in `fit`.
        """
        if is_traced(X):
            raise TypeError("Recentring has no gradient, and X records one. Detach it.")
        if groups is not None and self.by is not None:
            raise ValueError(f"Both groups and by={self.by!r} give the groups. Pass one of them.")
        name = "groups" if self.by is None else "by"
        given = groups if self.by is None else self.by
        sample = parser.read(
            product,
            X,
            weights,
            labels={name: given},
            narrow=is_first,
            single=not is_first,
            omit=parser.check_policy(self.nan_policy),
            lazy=False,
        ).in_memory()
        if not is_first:
            self._fit_state.check(sample.origin)
        if given is None:
            return sample, Labels(np.array([None]), np.zeros(sample.n_rows, dtype=int))
        labels = sample.origin.labels[name].numbered(sample.index)
        if labels.values.shape[1:] == (1,):
            labels = labels._replace(values=labels.values[:, 0])
        return sample, labels

    def _own_medians(self, sample: MemorySample, labels: Labels, chosen: Array) -> Array:
        """Compute the medians of some groups of `sample`, under the fitted factor weights.

        `labels` gives each row's group. `chosen` picks the groups, as sorted indices into the
        distinct labels.
        """
        codes = labels.codes[sample.index]
        rows = np.flatnonzero(np.isin(codes, chosen))
        parts = [take(part, rows) for part in sample.parts]
        own = MemorySample.of(sample.product, parts, sample.weights[rows], sample.index[rows])
        own_labels = Labels(labels.values[chosen], np.searchsorted(chosen, codes[rows]))
        groups = Groups(own, own_labels.codes, own_labels.name)
        rule = Fixed(factor_weights=to_numpy(self.factor_weights_), limits=Limits())
        medians, notes = groups.medians(rule)
        warn_of(notes)
        _warn_of_single_rows(groups.sizes, own_labels)
        return medians


def recenter(
    space: Manifold, X: Data, by: Values, *, target: Data | None = None, nan_policy: str = "raise"
) -> Any:
    """Carry each group's median onto one target: `Recenter.fit_transform` in one call.

    Parameters
    ----------
    space : Manifold
    X : array-like, shape=[n, *space.shape], one array per factor, or a table
    by : array-like, shape=[n], or a column's name
        Each row's group.
    target, nan_policy
        As in `Recenter`.

    Returns
    -------
    rows : same type as X
        As `Recenter.transform` gives them.

    Examples
    --------
    >>> import geomstats_prodmed as pm
    >>> wind = {"to": [350, 0, 20, 80, 90, 95], "mast": [1, 1, 1, 2, 2, 2]}
    >>> space = pm.table_space(heading=pm.Angle("to"))
    >>> print(pm.recenter(space, wind, "mast", target={"to": 180})["to"].round())
    [170. 180. 200. 170. 180. 185.]
    """
    if by is None:
        raise ValueError(
            "recenter needs by: a group for each row, or a column's name. To carry all rows as one "
            "group, use Recenter(space, target=...).fit_transform(X)."
        )
    # The labels go to `Recenter` as `by` and not as `groups`, so that error messages use the name
    # of this function's parameter.
    labels: Any = by
    return Recenter(space, labels, target=target, nan_policy=nan_policy).fit_transform(X)


def _warn_of_other_types(stored: Array, labels: Labels, new: Array) -> None:
    """Warn of a new group whose label prints like a fitted one's, such as "1" beside 1.

    `stored` holds the fitted labels, and `new` indexes the `labels` that are not among them.
    """
    known = Labels(stored, np.empty(0))
    texts = {known.name(place) for place in range(len(stored))}
    for place in new:
        if labels.name(place) in texts:
            caution(
                f"Group {labels.name(place)} has another type than the fitted group of that name, "
                "so it counts as new. Give the labels the type that they had in fit."
            )
            return


def _warn_of_single_rows(sizes: Array, labels: Labels) -> None:
    """Warn of groups with only one row, since recentring moves such a row onto the target.

    `sizes` counts each group's rows, and `labels` names the groups. The target is the point to
    which every group's median is moved.
    """
    single = np.flatnonzero(sizes == 1)
    if not len(single):
        return
    others = f", as have {len(single) - 1} more" if len(single) > 1 else ""
    caution(
        f"Group {labels.name(single[0])} has only one row{others}. That row is its own median, so "
        "it becomes the target. Give the group more rows, or store its median first with "
        "Recenter.partial_fit."
    )


def _carried(sample: MemorySample, labels: Labels, medians: list[Array], target: Point) -> Array:
    """Move all rows by parallel transport from their groups' medians to the target.

    `labels` gives each row's group, and `target` is one point for all groups. `medians` has an
    array of shape [n_groups, *factor.shape] for each factor. The result has shape [n_rows, *shape],
    with NaN for rows that were left out and for missing factors.
    """
    product = sample.product
    moved: Array = np.full((sample.n_rows, *product.layout.shape), np.nan, product.layout.dtype)
    members = Groups(sample, labels.codes[sample.index]).members
    for j, moved_part in enumerate(product.layout.split(moved)):
        is_present = ~absent_rows(sample.parts[j])
        for g, group_rows in enumerate(members):
            rows = group_rows[is_present[group_rows]]
            if not len(rows):
                continue
            where = f"In X, {product.names[j]}, the rows of group {labels.name(g)}"
            if np.isnan(medians[j][g]).any():
                raise ValueError(
                    f"{where} have no stored median, since the group's fitted rows lacked this "
                    "factor. Store one with partial_fit."
                )
            points = take(sample.parts[j], rows)
            try:
                moved_part[sample.index[rows]] = _transported(
                    product.adapters[j], points, medians[j][g], target[j]
                )
            except OutsideError:
                raise ValueError(
                    f"{where} do not fit about the target: carried there, they would pass the "
                    "manifold's edge. Use a metric without an edge, such as the affine-invariant "
                    "one. Under Bures–Wasserstein, a target that is large in every direction also "
                    "works, such as the identity times the rows' largest eigenvalue."
                ) from None
    return moved


def _transported(adapter: Adapter, points: Array, median: Array, target: Array) -> Array:
    """Return exp_t(Γ log_m x) for the points x of one factor, shape=[n, *factor.shape].

    Here m is the `median`, t is the `target`, and Γ is the parallel transport from m to t.
    """
    start = adapter.frame(median)
    end = adapter.frame(target)
    logs = adapter.coords(start, points).T
    if len(points) < adapter.dim:
        return end.exp(start.transport(logs, end))
    # Parallel transport is linear, so for many rows it is cheaper to transport only a basis of the
    # tangent space.
    return end.exp(logs @ start.transport(np.eye(adapter.dim), end))
