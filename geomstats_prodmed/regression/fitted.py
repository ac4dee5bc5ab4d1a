"""What a fitted regression hands to prediction, inference and plots."""

from typing import NamedTuple, Protocol

from geomstats.geometry.manifold import Manifold

from geomstats_prodmed._arrays import Array, Data, Values
from geomstats_prodmed._format import State
from geomstats_prodmed.geometry.product import Point, Product, exp_rows
from geomstats_prodmed.inputs.tables.output import Readout
from geomstats_prodmed.regression.inputs.design import Rows, read_rows
from geomstats_prodmed.regression.inputs.leverage import against_leverage
from geomstats_prodmed.regression.inputs.terms import Terms
from geomstats_prodmed.regression.solver.curve import Curve
from geomstats_prodmed.regression.solver.turning import turned
from geomstats_prodmed.weighting.rule import Rule


class HasCurve(Protocol):
    """What `infer` needs of a fitted regression. `MedianRegression` provides it."""

    space: Manifold

    def readout(self) -> Readout:
        """Return the names and units in which fitted points are shown."""

    def weighting_rule(self, product: Product) -> Rule:
        """Return the weighting rule that the estimator's parameters stand for."""

    def fitted_curve(self) -> "FittedCurve":
        """Return the curve, with what is needed to read rows for it."""


class FittedCurve(NamedTuple):
    """A fitted curve, with all that is needed to predict from it and to read rows for it.

    Attributes
    ----------
    curve : Curve
        Its slopes are per unit of each term, and its intercept is at `centre`.
    centre : array, shape=[n_terms]
    omit : bool
        Whether rows with missing values are dropped.
    separate : bool
        Whether each of several factors was fitted alone.
    windings : array of int, shape=[n_angles, K]
        The whole turns that each circle makes per turn of each periodic covariate. They are added
        to the curve.
    ordinary : dict or None
        The result of `ordinary_range`, if rows with extreme covariates count for less.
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
        """Read points and covariates with the fit's terms, gap policy and discounts."""
        rows = read_rows(self.curve.chart.product, X, y, weights, self.terms, self.omit, clusters)
        return against_leverage(rows, self.ordinary)

    def at(self, design: Array) -> list[Array]:
        """Return the fitted points at rows of a design, one array per factor.

        An error names any row at which the curve has left the manifold.
        """
        chart = self.curve.chart
        remedy = "Predict nearer to the fitted covariates"
        parts = exp_rows(chart, (design - self.centre) @ self.curve.slopes, remedy)
        return turned(chart.product, parts, self.terms.phases(design, self.centre) @ self.windings)

    def unwound(self, parts: Point, design: Array) -> list[Array]:
        """Subtract the `windings` from the rows' circles. `curve` was fitted to the result."""
        angles = self.terms.phases(design, self.centre) @ self.windings
        return turned(self.curve.chart.product, parts, -angles)
