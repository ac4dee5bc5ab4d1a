"""What every estimator of a single median does: fit, measure and transform."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
from sklearn.base import TransformerMixin
from sklearn.utils.validation import check_is_fitted

from geomstats_prodmed._arrays import (
    Array,
    BackendArray,
    Data,
    Values,
    to_backend,
    to_numpy,
    to_reals,
)
from geomstats_prodmed._format import State
from geomstats_prodmed.estimators.base import (
    Iterative,
    SpaceEstimator,
    WeightedSpaceMixin,
    learnt_attributes,
)
from geomstats_prodmed.estimators.records import Estimates
from geomstats_prodmed.exceptions import warn
from geomstats_prodmed.factors.frames import ROUGHLY, LogError
from geomstats_prodmed.geometry.product import NormalChart, Product, exp_rows
from geomstats_prodmed.inputs.sample import Chunk, Sample
from geomstats_prodmed.inputs.tables.values import Value
from geomstats_prodmed.solver.fit import MedianFit, notes_on, remark_on, warn_of
from geomstats_prodmed.solver.objective import coordinates
from geomstats_prodmed.weighting.rule import Fixed

Self = TypeVar("Self", bound="IterativeMedian")


class Median(TransformerMixin, WeightedSpaceMixin, SpaceEstimator):
    """The methods of a fitted median."""

    estimate_: BackendArray
    factor_weights_: BackendArray
    objective_: float
    converged_: bool

    @staticmethod
    def _attributes(product: Product, fit: MedianFit) -> State:
        """Return the public fitted attributes, such as `estimate_`, from the solver's result."""
        return {
            "estimate_": to_backend(product.layout.join(fit.point)),
            "factor_estimates_": [to_backend(part) for part in fit.point],
            "factor_weights_": to_backend(fit.factor_weights),
            "alpha_": float(fit.factor_weights[0]),
            "objective_": float(fit.objective),
            "converged_": bool(fit.converged),
            "n_iter_": int(fit.n_iter),
            "residual_": float(fit.residual),
            **learnt_attributes(fit.learnt),
        }

    def _chart(self) -> tuple[NormalChart, Array]:
        """Return the normal chart at the fitted median, and the fitted factor weights.

        The chart has the tangent axes of `transform`. For an estimator that an earlier release
        pickled, they are that release's axes.
        """
        check_is_fitted(self)
        product = self.fitted_product()
        chart = product.chart(product.layout.split(to_numpy(self.estimate_)))
        return chart.rotated(self._fit_state.turns), to_numpy(self.factor_weights_)

    @staticmethod
    def _measured(
        sample: Sample, chart: NormalChart, combine: Callable[..., Array], weights: Array
    ) -> Array:
        """Compute values from each row's Riemannian log in `chart`, shape=[n, n_values].

        `combine(product, weights, logs)` turns the logs' coordinates, shape=[dim, n], into the
        values, such as distances, shape=[n_values, n]. `weights` are the factor weights.
        """
        combine = functools.partial(combine, chart.product, weights)
        width = len(combine(np.zeros((chart.product.dim, 1))))
        try:
            return sample.map(functools.partial(_on_logs, combine, chart), width)
        except LogError as error:
            raise sample.located(error) from None

    def _rows(self, X: Data, combine: Callable[..., Array]) -> BackendArray:
        """Parse `X`, and return values computed from each row's log at the fitted median.

        `combine(product, factor_weights, logs)` computes the values, such as distances.
        """
        chart, weights = self._chart()
        return to_backend(self._measured(self._read_new(chart.product, X), chart, combine, weights))

    def to_dict(self) -> dict[str | int, Value | BackendArray]:
        """Return the median by name.

        Returns
        -------
        values : dict
            On a `table_space`, each column's value in the table's own units, type and range
            of angles. Otherwise each factor's array, under its name or number.
        """
        check_is_fitted(self)
        return self.readout().to_dict(to_numpy(self.estimate_))

    def get_feature_names_out(self, input_features: Sequence[str] | None = None) -> Array:
        """Return the names of the columns of `transform`, shape=[space.dim].

        Parameters
        ----------
        input_features : sequence of str, optional
            Ignored: the names are the factors'.
        """
        check_is_fitted(self)
        return np.array(self.readout().coordinate_names(), dtype=object)

    def factor_dists(self, X: Data) -> BackendArray:
        """Return each row's distance to the median in each factor, unweighted.

        Parameters
        ----------
        X : array-like, shape=[n, *space.shape], one array per factor, or a table

        Returns
        -------
        dists : array, shape=[n, n_factors]
            NaN for a factor that a row lacks, under `nan_policy="partial"`.
        """
        return self._rows(X, _factor_norms)

    def dist(self, X: Data) -> BackendArray:
        """Return each row's distance to the median under the fitted weights.

        Parameters
        ----------
        X : array-like, shape=[n, *space.shape], one array per factor, or a table

        Returns
        -------
        dists : array, shape=[n]
            Under `nan_policy="partial"`, `absent_scales_` stand in for absent factors.
        """
        return self._rows(X, _weighted_norms)[:, 0]

    def transform(self, X: Data) -> BackendArray:
        """Return tangent coordinates at the median, orthonormal for the fitted weights.

        Parameters
        ----------
        X : array-like, shape=[n, *space.shape], one array per factor, or a table

        Returns
        -------
        coords : array, shape=[n, dim]
            The norm of each row is `dist`. `dim` is `space.dim`, or less on a quotient or where
            covariances share a null space. A factor that a row lacks gives NaN.
        """
        if self._fit_state.turns_warning:
            warn(self._fit_state.turns_warning, UserWarning)
        return self._as_output(self._rows(X, whitened), X)

    def inverse_transform(self, X: Data) -> BackendArray:
        """Map tangent coordinates back to points.

        Parameters
        ----------
        X : array-like, shape=[n, dim]

        Returns
        -------
        points : array, shape=[n, *space.shape]
        """
        chart, weights = self._chart()
        product = chart.product
        coords = to_reals(X, "X")
        if coords.ndim != 2 or coords.shape[1] != product.dim or not len(coords):
            raise ValueError(
                f"X has shape {coords.shape}. Pass coordinates of shape (n, {product.dim}), "
                "as transform returns them."
            )
        coords = coords / np.sqrt(weights)[product.owners]
        return to_backend(product.layout.join(exp_rows(chart, coords, "Shorten its coordinates")))


def _on_logs(combine: Callable[..., Array], chart: NormalChart, chunk: Chunk) -> Array:
    """Take the Riemannian logs of a chunk of rows in `chart`, and apply `combine` to them.

    Raise `LogError` if a factor's logs, such as those that geomstats computes, cannot be trusted.
    """
    chart.verify(chunk.parts, ROUGHLY)
    return combine(coordinates(chart, chunk))


def _factor_norms(product: Product, weights: Array, coords: Array) -> Array:
    """Return the length of each factor's part of the tangent vectors, shape=[K, n].

    `coords`, shape=[dim, n], are the vectors' coordinates. The length is NaN for a factor that a
    row lacks. `weights` is unused, and only matches the signature of the other functions of the
    rows' logs.
    """
    if not product.is_partial:
        return product.norms(coords)
    absent = np.isnan(coords[[block.start for block in product.blocks]])
    return np.where(absent, np.nan, product.norms(np.nan_to_num(coords)))


def _weighted_norms(product: Product, weights: Array, coords: Array) -> Array:
    """Return the lengths of tangent vectors under the factor weights, shape=[1, n].

    `coords`, shape=[dim, n], are the vectors' coordinates, and `weights` are the factor weights.
    """
    return np.sqrt(weights @ product.completed(_factor_norms(product, weights, coords)) ** 2)[None]


def whitened(product: Product, weights: Array, coords: Array) -> Array:
    """Return coordinates that are orthonormal under the factor weights."""
    return np.sqrt(weights)[product.owners, None] * coords


class IterativeMedian(Median, Iterative):
    """A median that is fitted to all of its data at once."""

    def _keep(self, sample: Sample, fit: MedianFit) -> None:
        """Set the fitted attributes from the training sample and the solver's result."""
        self._begin(sample.product, sample.origin, sample.n, sample.counts)
        self._set_attributes(self._attributes(sample.product, fit))

    def solved(self) -> Estimates:
        """Return the fitted median with the rule that made it, as inference needs them."""
        check_is_fitted(self)
        product = self.fitted_product()
        point = to_numpy(self.estimate_).copy()
        rule = self.weighting_rule(product)
        if isinstance(rule, Fixed):
            # The user may have changed the factor weights of the space's metric since the fit.
            # Inference needs the weights that the fit used, so they are read from `factor_weights_`
            # and not from the metric.
            rule = rule.fixed_at(to_numpy(self.factor_weights_).copy())
        return Estimates(
            product,
            rule,
            self._learnt(rule),
            [product.layout.split(point)],
            np.array([to_numpy(self.factor_weights_)]),
            np.array([self.objective_]),
            self.converged_,
            turns=self._fit_state.turns,
        )

    def fit(
        self: Self,
        X: Data,
        y: object = None,
        weights: Values | None = None,
        *,
        sample_weight: Values | None = None,
    ) -> Self:
        """Compute the median.

        Parameters
        ----------
        X : array-like, shape=[n, *space.shape], one array per factor, or a table
            NumPy, backend or Dask arrays, or anything that converts to one.
        y : None
            Ignored.
        weights : array-like, shape=[n], or a column's name, optional
            Sample weights, of any sum. A row of weight 0 is left out.
        sample_weight : array-like, shape=[n], optional
            The same as `weights`, under scikit-learn's name.

        Returns
        -------
        self
        """
        sample = self._read(X, weights, sample_weight)
        product = sample.product
        fit = self.weighting_rule(product).solve(sample, self._start(product))
        self._keep(sample, fit)
        remark_on(sample)
        warn_of(notes_on(fit))
        return self
