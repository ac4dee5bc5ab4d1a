"""The scikit-learn plumbing that the estimators share: routing, pickling and reading."""

from __future__ import annotations

import contextlib
import inspect
import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from geomstats.geometry.manifold import Manifold
from sklearn import get_config
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.metadata_routing import MetadataRequest
from sklearn.utils.validation import check_is_fitted

from geomstats_prodmed._arrays import (
    Array,
    BackendArray,
    Data,
    Values,
    check_number,
    to_backend,
    to_numpy,
)
from geomstats_prodmed._foreign import output_setting
from geomstats_prodmed._format import State, stamped, unstamped
from geomstats_prodmed.estimators.records import FitState
from geomstats_prodmed.geometry.pickling import arrived, portable
from geomstats_prodmed.geometry.product import Point, Product, reweighted_space
from geomstats_prodmed.inputs import parser
from geomstats_prodmed.inputs.containers import is_pandas
from geomstats_prodmed.inputs.sample import Origin, Sample
from geomstats_prodmed.inputs.tables.output import Readout, require_pandas
from geomstats_prodmed.solver.fit import Learnt
from geomstats_prodmed.solver.newton import Limits
from geomstats_prodmed.weighting.rule import Rule


def either(weights: Values | None, sample_weight: Values | None) -> Values | None:
    """Return whichever is set: geomstats' `weights` or scikit-learn's `sample_weight`."""
    if weights is not None and sample_weight is not None:
        raise ValueError("Pass weights or sample_weight, not both. They mean the same.")
    return sample_weight if weights is None else weights


def learnt_attributes(learnt: Learnt) -> State:
    """Return what a rule has learnt as arrays of the backend."""
    return {
        name: [*map(to_backend, value)] if isinstance(value, list) else to_backend(value)
        for name, value in learnt.items()
    }


class SpaceEstimator(BaseEstimator):
    """A scikit-learn estimator whose first parameter is a geomstats space."""

    space: Manifold
    nan_policy: str = "raise"
    _fit_state = FitState()
    _takes_lazy: ClassVar[bool] = True

    # Ask scikit-learn's metadata routing for `sample_weight` by default, so that a pipeline's
    # weights reach the median too.
    __metadata_request__fit: ClassVar = {"sample_weight": True}

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.nan_policy in ("omit", "partial")
        return tags

    def get_metadata_routing(self) -> MetadataRequest:
        """Return scikit-learn's metadata requests, with one name for the sample weights.

        If the user has requested `weights`, the default request for `sample_weight` is withdrawn.
        """
        routing = super().get_metadata_routing()
        for method in ("fit", "partial_fit"):
            wanted = getattr(routing, method)
            if wanted.requests.get("sample_weight") is not True:
                continue
            # A subclass's method may accept only geomstats' name, `weights`. A pipeline's
            # `sample_weight` is then routed to that parameter.
            parameters = inspect.signature(getattr(self, method)).parameters
            takes_any_keyword = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
            takes_sample_weight = "sample_weight" in parameters or takes_any_keyword
            if not takes_sample_weight and wanted.requests.get("weights", False) is None:
                wanted.add_request(param="weights", alias="sample_weight")
            if not takes_sample_weight or wanted.requests.get("weights"):
                wanted.add_request(param="sample_weight", alias=False)
        return routing

    def __getstate__(self) -> State:
        state = {**super().__getstate__(), "space": portable(self.space, self.space)}
        if "_fit_state" in state:
            state["_fit_state"] = self._fit_state.plain()
        return stamped(state)

    def __setstate__(self, state: State) -> None:
        state = unstamped(state, self)
        state["space"] = arrived(state["space"])
        if "_fit_state" in state:
            state["_fit_state"] = FitState(**state["_fit_state"])
        super().__setstate__(state)

    def fitted_product(self) -> Product:
        """Return the `Product` as it was fitted, with any covariance ranges and absent scales."""
        product = Product.of(self.space).within(self._fit_state.ranges)
        if self.nan_policy == "partial" and hasattr(self, "absent_scales_"):
            product.absent_scales = to_numpy(self.absent_scales_)
        return product

    def readout(self) -> Readout:
        """Return the names and units in which fitted points are shown."""
        return Readout(self.fitted_product(), self._fit_state.styles)

    def _read(self, X: Data, weights: Values | None, sample_weight: Values | None) -> Sample:
        """Parse and check the rows to be fitted, under the estimator's `nan_policy`.

        `weights` and `sample_weight` are two names for the rows' weights. At most one can be given.
        """
        omit = parser.check_policy(self.nan_policy)
        weights = either(weights, sample_weight)
        product = parser.product_of(self.space, self.nan_policy)
        return parser.read(product, X, weights, narrow=True, omit=omit, lazy=self._takes_lazy)

    def _read_new(self, product: Product, X: Data) -> Sample:
        """Parse rows given after the fit, and check that their columns match the fitted ones."""
        sample = parser.read(product, X, single=True)
        self._fit_state.check(sample.origin)
        return sample

    def _as_output(self, values: Array, X: Data) -> BackendArray:
        """Return the `values` of `transform` in the container that the user asked for.

        They are put in a DataFrame here only if pandas output is on and the input `X` is a Series.
        A Series may be a single row indexed by column names, and scikit-learn would wrongly use
        those names as the output's index.
        """
        wanted = output_setting(self)
        if (wanted or get_config()["transform_output"]) == "pandas" and is_pandas(X, "Series"):
            row: Any = X
            index = row.index if len(row) == len(values) > 1 else [row.name or 0]
            return require_pandas().DataFrame(to_numpy(values), index)
        return values

    def _begin(self, product: Product, origin: Origin, n_samples: int, counts: Array) -> None:
        """Delete the attributes of an earlier fit, and set those that describe the new data.

        `origin` holds the input's column names, their formats and the number of dropped rows.
        `counts` is the number of rows that have each factor.
        """
        reported = [name for rule in Rule.named.values() for name in rule.reported]
        for name in ["feature_names_in_", "absent_scales_", *reported]:
            with contextlib.suppress(AttributeError):
                delattr(self, name)
        self.n_samples_ = n_samples
        self.n_dropped_ = int(origin.dropped)
        self.factor_n_samples_ = counts
        if product.absent_scales is not None and not product.lacks_scales:
            self.absent_scales_ = to_backend(product.absent_scales)
        self.n_features_in_ = len(origin.columns or ()) or math.prod(product.layout.shape)
        if origin.columns:
            self.feature_names_in_ = np.array(origin.columns, dtype=object)
        self._fit_state = FitState(origin.columns or None, origin.styles, product.ranges)

    def _set_attributes(self, attributes: Mapping[str, object]) -> None:
        """Set an attribute of the estimator for each name and value in `attributes`."""
        for name, value in attributes.items():
            setattr(self, name, value)


class WeightedSpaceMixin:
    """Gives `space_` to an estimator that has one set of fitted `factor_weights_`."""

    space: Manifold
    factor_weights_: BackendArray

    @property
    def space_(self) -> Manifold:
        """The space under the fitted factor weights, for geomstats' own learners."""
        check_is_fitted(self)
        return reweighted_space(self.space, to_numpy(self.factor_weights_))


class Iterative(SpaceEstimator):
    """An estimator with the solver's controls."""

    tol: float
    max_iter: int
    init_point: Data | None

    def weighting_rule(self, product: Product) -> Rule:
        """Check the parameters, and return the rule that they stand for."""
        raise NotImplementedError

    def _limits(self) -> Limits:
        """Check `tol` and `max_iter`, and return them as the solver's stopping criteria."""
        check_number(self.tol, "tol", 0, 1)
        check_number(self.max_iter, "max_iter", 0, np.inf, integer=True)
        return Limits(float(self.tol), int(self.max_iter))

    def _learnt(self, rule: Rule) -> Learnt:
        """Return the fitted attributes that `rule` estimated, such as `scales_`.

        `rule` is the method that chose the factor weights. The values are converted to NumPy
        arrays.
        """
        found = {name: getattr(self, name) for name in rule.reported}
        return {
            name: [*map(to_numpy, value)] if isinstance(value, list) else to_numpy(value)
            for name, value in found.items()
        }

    def _start(self, product: Product) -> Point | None:
        """Validate `init_point`, and return it as one array per factor, or None if unset."""
        if self.init_point is None:
            return None
        point = parser.read_point(product, self.init_point, "init_point")
        for name, adapter, part in zip(product.names, product.adapters, point, strict=True):
            if adapter.on_edge(part[None])[0]:
                raise ValueError(
                    f"In init_point, {name} is singular. Pass a positive definite one."
                )
        return point
