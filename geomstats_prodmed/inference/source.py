"""A fitted estimator together with its data, checked to belong to each other."""

from __future__ import annotations

import copy
import functools

import numpy as np

from geomstats_prodmed._arrays import Array, Data, Summary, Values
from geomstats_prodmed._format import State
from geomstats_prodmed.estimators.protocols import Estimates, HasCurve, SupportsInference
from geomstats_prodmed.estimators.state import Conventions
from geomstats_prodmed.exceptions import InferenceError
from geomstats_prodmed.geometry.product import NormalChart
from geomstats_prodmed.inference.summaries import path_shifts
from geomstats_prodmed.inputs import parser
from geomstats_prodmed.inputs.sample import Sample
from geomstats_prodmed.inputs.tables.output import Readout
from geomstats_prodmed.solver.objective import Request
from geomstats_prodmed.solver.quadratic import QuadraticModel

#: The same data gives the same objective within `tol` or this, and some roundings.
_SAME_OBJECTIVE, _OBJECTIVE_ROUNDINGS = 1e-9, 8

#: Its score is within this many `tol` of 0, and some roundings: the Hessian may be stiff.
_SCORE_TOLS, _SCORE_ROUNDINGS = 1e3, 16


class Source:
    """What every result rests on.

    Attributes
    ----------
    estimator : estimator
        A copy, which later changes to the caller's do not reach.
    estimates : Estimates
    sample : Sample
    conventions : Conventions
        By default the estimator's.
    """

    def __init__(
        self,
        estimator: SupportsInference,
        solved: Estimates,
        sample: Sample,
        conventions: Conventions | None = None,
    ) -> None:
        self.estimator, self.estimates, self.sample = estimator, solved, sample
        self.own_conventions, self.conventions = conventions, conventions or solved.conventions

    @classmethod
    def of(
        cls, estimator: SupportsInference, X: Data, weights: Values | None, lazy: bool = True
    ) -> Source:
        """Read the data. `check` then tells whether it is the fitted data."""
        solved = solved_by(estimator)
        if not solved.converged:
            raise InferenceError(
                "The fit did not converge, so it solves no equation that the theory "
                "describes. Follow the fit's warning: raise max_iter, or use "
                "CalibratedMedian where no balancing weight exists."
            )
        sample = parser.read(
            solved.product, X, weights, omit=parser.check_policy(estimator.nan_policy), lazy=lazy
        )
        # Results compute on demand, and the caller may reuse the arrays by then.
        return cls(copy.copy(estimator), solved, sample.detached())

    def state(self) -> State:
        """Return the estimator and plain arrays, for `restored`."""
        parts, weights = self.sample.arrays()
        rows = {"parts": parts, "weights": weights}
        return {"estimator": self.estimator, "conventions": self.own_conventions, **rows}

    @classmethod
    def restored(cls, state: State) -> Source:
        """Undo `state`."""
        solved = state["estimator"].solved()
        sample = parser.restore(solved.product, state["parts"], state["weights"])
        return cls(state["estimator"], solved, sample, state["conventions"])

    def chart(self, index: int) -> NormalChart:
        """Return the coordinates at one median, in which results are given."""
        chart = self.sample.product.chart(self.estimates.points[index])
        return self.conventions.chart(self.estimator.space, chart, index)

    @functools.cached_property
    def readout(self) -> Readout:
        """The names and units in which the medians are shown."""
        return self.estimator.readout()

    def summary(self, function: Summary | str) -> Summary:
        """Return a function as it is, or the entry of the median that has this name."""
        if not isinstance(function, str):
            return function
        home = self.estimates.product.layout.join(self.estimates.points[self.estimates.reference])
        return self.readout.function(self.readout.find(function), home)

    def shifts(self, function: Summary) -> Array:
        """Return what keeps an angle continuous along the path, shape=[n_medians]."""
        solved = self.estimates
        grid = np.ones(1) if solved.grid is None else solved.grid.alphas
        return path_shifts(function, solved.product, solved.points, grid)

    def model(self, index: int, dense: bool = True) -> QuadraticModel:
        """Return the model at one median, with slopes if it is dense."""
        divisors = self.estimates.rule.divisors(self.sample.product) if dense else None
        request = Request(self.estimates.factor_weights[index], dense, divisors)
        return QuadraticModel(self.sample, request, self.chart(index))

    def check(self, index: int, model: QuadraticModel) -> QuadraticModel:
        """Return the model at one median, if that is the median of this data."""
        expected = self.estimates.objectives[index]
        slack = max(_SAME_OBJECTIVE, self.estimates.rule.limits.tol)
        change = abs(model.sums.objective - expected)
        same_objective = change <= slack * expected + _OBJECTIVE_ROUNDINGS * model.noise
        # Outliers can blind the objective to a change of data, but not the score.
        stationary = (
            model.slope
            <= _SCORE_TOLS * slack + _SCORE_ROUNDINGS * model.rounding_error * model.weiszfeld_sum
        )
        if not (same_objective and stationary):
            raise InferenceError(
                "X and weights are not what the estimator was fitted to: its estimate is "
                "not their median. Pass the same X and weights as to fit, or fit again."
            )
        return model


def solved_by(estimator: object) -> Estimates:
    """Require a fitted estimator that has an inference theory, and return its medians."""
    if isinstance(estimator, HasCurve):
        raise TypeError(
            "A regression has no bootstrap. Use infer, which takes clusters and serial."
        )
    if not isinstance(estimator, SupportsInference):
        raise TypeError(
            "Pass a fitted ProductMedian, CalibratedMedian, BalancedMedian or MedianPath, "
            f"not {type(estimator).__name__}."
        )
    return estimator.solved()
