"""What a fitted regression hands to prediction, inference and plots."""

from typing import NamedTuple, Protocol

from geomstats.geometry.manifold import Manifold

from geomstats_prodmed._arrays import Array, Data, Values
from geomstats_prodmed._format import State
from geomstats_prodmed.geometry.product import Point, Product, exp_rows
from geomstats_prodmed.inputs.tables.output import Readout
from geomstats_prodmed.regression.inputs.design import Rows, Terms, read_rows
from geomstats_prodmed.regression.inputs.leverage import against_leverage
from geomstats_prodmed.regression.solver.curve import Curve
from geomstats_prodmed.regression.solver.turning import turned
from geomstats_prodmed.weighting.rule import Rule


class HasCurve(Protocol):
    """A fitted regression, which `infer` can work with."""

    space: Manifold

    def readout(self) -> Readout:
        """Return the names and units in which fitted points are shown."""

    def weighting_rule(self, product: Product) -> Rule:
        """Return the rule that its parameters stand for."""

    def fitted_curve(self) -> "FittedCurve":
        """Return the curve, with what is needed to read rows for it."""


class FittedCurve(NamedTuple):
    """A regression's curve, whose slopes are for each term's unit about `centre`.

    Attributes
    ----------
    separate : bool
        Whether each of several factors was fitted alone.
    windings : array of int, shape=[n_angles, K]
        The whole turns that circles make with covariates that wrap, on top of the curve.
    ordinary : dict or None
        The covariates' ordinary range, if rows beyond it count for less.
    """

    curve: Curve
    centre: Array
    terms: Terms
    factor_weights: Array
    omit: bool
    objective: float
    converged: bool
    separate: bool
    windings: Array
    ordinary: State | None

    def read(
        self, X: Data, y: Data | None, weights: Values | None, clusters: Values | None = None
    ) -> Rows:
        """Read rows as the fit read its own."""
        rows = read_rows(self.curve.chart.product, X, y, weights, self.terms, self.omit, clusters)
        return against_leverage(rows, self.ordinary)

    def at(self, design: Array) -> list[Array]:
        """Return the fitted points by factor, or say which row has none."""
        chart = self.curve.chart
        remedy = "Predict nearer to the fitted covariates"
        parts = exp_rows(chart, (design - self.centre) @ self.curve.slopes, remedy)
        return turned(chart.product, parts, self.terms.phases(design, self.centre) @ self.windings)

    def unwound(self, parts: Point, design: Array) -> list[Array]:
        """Return rows without the `windings`, as the curve itself sees them."""
        angles = self.terms.phases(design, self.centre) @ self.windings
        return turned(self.curve.chart.product, parts, -angles)
