"""What the learners with several centres share: each row's distance to each centre."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from sklearn.base import TransformerMixin
from sklearn.utils.validation import check_is_fitted

from geomstats_prodmed._arrays import Array, BackendArray, Data, to_backend, to_numpy
from geomstats_prodmed.estimators.base import SpaceEstimator, WeightedSpaceMixin
from geomstats_prodmed.factors.frames import ROUGHLY, LogError
from geomstats_prodmed.factors.validation import absent_rows, filled
from geomstats_prodmed.geometry.product import NormalChart, Product
from geomstats_prodmed.inputs.sample import Chunk, MemorySample, RowFunction, Sample
from geomstats_prodmed.solver.newton import Limits
from geomstats_prodmed.solver.objective import residuals_at
from geomstats_prodmed.weighting.rule import Rule, Weighting, rule_of

#: A row's distances to two centres count as tied if their relative difference is below this. It is
#: about a hundred times the error with which the solver finds the centres.
_TIED = 1e-6


def _radii(charts: list[NormalChart], lacking: Array, factor_weights: Array, chunk: Chunk) -> Array:
    """Return the distances from a chunk of rows to each centre, shape=[n_centres, n].

    `charts` holds the normal chart at each centre. `lacking`, shape=[n_centres, K], flags the
    factors in which a centre has no value.
    """
    radii = []
    for chart, flags in zip(charts, lacking, strict=True):
        # A factor that a centre lacks counts as missing in every row's distance to that centre.
        parts = [
            part * np.nan if flag else part for part, flag in zip(chunk.parts, flags, strict=True)
        ]
        chart.verify(parts, ROUGHLY)
        radii.append(residuals_at(chart, factor_weights, replace(chunk, parts=parts)).radii)
    return np.array(radii)


@contextlib.contextmanager
def _measuring(sample: Sample, centres: Array, factor_weights: Array) -> Iterator[RowFunction]:
    """Yield a function that maps a chunk of rows to their distances from the `centres`.

    A `LogError` inside the `with` block is raised again with the number of the row in `sample`
    whose Riemannian log failed.
    """
    product = sample.product
    parts = sample.product.layout.split(centres)
    lacking = np.array([*map(absent_rows, parts)])
    parts = [filled(part, part[flags.argmin()]) for part, flags in zip(parts, lacking, strict=True)]
    try:
        charts = [*map(product.chart, zip(*parts, strict=True))]
        yield functools.partial(_radii, charts, lacking.T, factor_weights)
    except LogError as error:
        raise sample.located(error) from None


def distances_to(sample: Sample, centres: Array, factor_weights: Array) -> Array:
    """Return each row's distance to each centre, shape=[n_rows, n_centres]."""
    with _measuring(sample, centres, factor_weights) as radii:
        return sample.map(radii, len(centres))


def distances_of(sample: MemorySample, centres: Array, factor_weights: Array) -> Array:
    """Return the distances of only the rows of positive weight, shape=[n_centres, n]."""
    with _measuring(sample, centres, factor_weights) as radii:
        return sample.values(radii)


def first_least(values: Array) -> Array:
    """Return `argmin` along the last axis, with near ties going to the first.

    Otherwise rounding would break the ties, and the result could depend on the data's units.
    """
    return np.argmax(values <= values.min(axis=-1, keepdims=True) * (1 + _TIED), axis=-1)


class Centres(TransformerMixin, WeightedSpaceMixin, SpaceEstimator):
    """The base of estimators that fit several medians under the same factor weights."""

    alpha: Weighting
    factor_weights_: BackendArray
    _takes_lazy = False

    def _centres(self) -> tuple[BackendArray, list[str]]:
        """Return the fitted centres, and their names."""
        raise NotImplementedError

    def weighting_rule(self, product: Product) -> Rule:
        """Check `alpha`, and return the rule that it stands for."""
        return rule_of(product, self.alpha, Limits())

    def _distances(self, X: Data) -> Array:
        """Parse new rows, and return their distances to the centres, shape=[n, n_centres]."""
        check_is_fitted(self)
        return self._from(self._read_new(self.fitted_product(), X))

    def _from(self, sample: Sample) -> Array:
        """Return a parsed sample's distances to the centres, shape=[n_rows, n_centres]."""
        return distances_to(sample, to_numpy(self._centres()[0]), to_numpy(self.factor_weights_))

    def transform(self, X: Data) -> BackendArray:
        """Return each row's distance to each median, under `factor_weights_`.

        Parameters
        ----------
        X : array-like, shape=[n, *space.shape], one array per factor, or a table

        Returns
        -------
        distances : array, shape=[n, n_medians]
        """
        return self._as_output(to_backend(self._distances(X)), X)

    def get_feature_names_out(self, input_features: Sequence[str] | None = None) -> Array:
        """Return the names of the columns of `transform`. The argument is ignored."""
        check_is_fitted(self)
        return np.array([f"distance_{name}" for name in self._centres()[1]], dtype=object)
