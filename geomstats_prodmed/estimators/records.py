"""What a fit keeps beside its public attributes, and what it hands to inference."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
from geomstats.geometry.manifold import Manifold

from geomstats_prodmed._arrays import Array
from geomstats_prodmed._format import State
from geomstats_prodmed.geometry.product import AxisRotations, Point, Product
from geomstats_prodmed.geometry.weights import normalize_weights
from geomstats_prodmed.inputs.containers import caution
from geomstats_prodmed.inputs.labels import Categories
from geomstats_prodmed.inputs.sample import Origin, Sample
from geomstats_prodmed.inputs.tables.output import Readout
from geomstats_prodmed.inputs.tables.values import Style, check_types
from geomstats_prodmed.solver.continuation import multipliers, trace
from geomstats_prodmed.solver.fit import Learnt, MedianFit
from geomstats_prodmed.weighting.rule import Rule


class FitState(NamedTuple):
    """The private state of a fitted estimator, for reading new rows and for showing results.

    The names of the fields are part of the stored format.

    Attributes
    ----------
    columns : list of str, or None
        The fitted columns, with which those of new rows are compared.
    styles : dict
        By column, the range of an angle or the type of a date.
    ranges : list of (array or None), or None
        As in `Product`.
    turns : list of (array or None), or None
        For an estimator that an earlier release stored: the orthogonal matrices that take today's
        tangent coordinates to those that `transform` gave then.
    turns_warning : str or None
        A warning for `transform`, if those matrices may be wrong.
    categories : tuple or None
        The categories of the groups' labels, as in `Labels`.
    """

    columns: list[str] | None = None
    styles: Mapping[str, Style] = {}
    ranges: list[Array | None] | None = None
    turns: AxisRotations | None = None
    turns_warning: str | None = None
    categories: Categories = None

    def plain(self) -> State:
        """Return the fields that differ from their defaults, for a pickle."""
        defaults = self._field_defaults
        return {name: v for name, v in self._asdict().items() if v is not defaults[name]}

    def check(self, origin: Origin) -> None:
        """Check that new rows have the fitted columns, and the same types in them."""
        columns = origin.columns
        if columns and columns == self.columns and origin.inspected:
            check_types(columns, origin.styles, self.styles)
        if columns and self.columns and columns != self.columns:
            caution(
                f"X has the columns {columns}, but those fitted were {self.columns}. They are read "
                "by position: put them in that order, or use a table_space, which goes by name."
            )


@dataclass(frozen=True)
class Grid:
    """The values α along a path.

    Attributes
    ----------
    factor : int
        The one whose weight α multiplies.
    alphas : array, shape=[n_alphas]
    displacement : array, shape=[n_alphas, K]
    origin : str
        What the weights are at α = 1, as in "calibrated".
    """

    factor: int
    alphas: Array
    displacement: Array
    origin: str

    @property
    def ends(self) -> list[int]:
        """The indices of the least and the greatest α."""
        return [*dict.fromkeys([int(self.alphas.argmin()), int(self.alphas.argmax())])]


@dataclass(frozen=True)
class Estimates:
    """The medians of a fitted estimator, as inference reads them: one, or one for each α of a path.

    Attributes
    ----------
    product : Product
    rule : Rule
    learnt : dict
        What the rule has learnt beside the weights.
    points : list of points
    factor_weights : array, shape=[n_medians, K]
    objectives : array, shape=[n_medians]
    converged : bool
    grid : Grid or None
        Only for a path.
    turns : list of (array or None), or None
        As in `FitState`, so that results use the same axes as `transform`.
    """

    product: Product
    rule: Rule
    learnt: Learnt
    points: list[Point]
    factor_weights: Array
    objectives: Array
    converged: bool
    grid: Grid | None = None
    turns: AxisRotations | None = None

    @property
    def reference(self) -> int:
        """The index of the median whose α is nearest to 1."""
        return 0 if self.grid is None else int(np.abs(self.grid.alphas - 1).argmin())

    @property
    def central_weights(self) -> Array:
        """The factor weights at α = 1, which need not be on a path's grid, shape=[K]."""
        weights = self.factor_weights[self.reference]
        if self.grid is None:
            return weights
        alpha = self.grid.alphas[self.reference]
        return normalize_weights(weights / multipliers(len(weights), self.grid.factor, alpha))

    def refit(self, sample: Sample, start: Point) -> list[MedianFit]:
        """Repeat the estimator's fit on other rows, such as a resample, without any warning."""
        if self.grid is None:
            return [self.rule.solve(sample, start, self.learnt)]
        grid = self.grid
        base = self.rule.choose(sample) if self.rule.joint else self.rule.weigh(sample, self.learnt)
        divisors = self.rule.divisors(sample.product)
        limits = self.rule.limits
        path_points = trace(sample, base, grid.factor, grid.alphas, limits, start, divisors)[0]
        return [path_point.fit for path_point in path_points]


@runtime_checkable
class SupportsInference(Protocol):
    """An estimator that `infer` and `bootstrap` can work with."""

    space: Manifold
    nan_policy: str

    def readout(self) -> Readout:
        """Return the names and units in which fitted points are shown."""

    def solved(self) -> Estimates:
        """Return the fitted medians, with the rule that made them."""
