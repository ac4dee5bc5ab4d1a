"""A fitted estimator together with its data, checked to belong to each other."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from geomstats_prodmed._arrays import Array, to_numpy
from geomstats_prodmed.data import door
from geomstats_prodmed.data.sample import MemorySample, Sample
from geomstats_prodmed.estimators.median import IterativeMedian
from geomstats_prodmed.estimators.path import MedianPath
from geomstats_prodmed.exceptions import InferenceError
from geomstats_prodmed.geometry.product import Point, Product
from geomstats_prodmed.solver.model import Model
from geomstats_prodmed.solver.sums import Request


@dataclass(frozen=True)
class Fitted:
    """The medians of an estimator: one, or one per grid value of a path.

    Attributes
    ----------
    estimator : estimator
        A copy, which later changes to the caller's do not reach.
    points : list of points
    factor_weights : array, shape=[n_medians, K]
    """

    estimator: Any
    sample: Sample
    points: list[Point]
    factor_weights: Array

    @classmethod
    def of(cls, estimator: Any, X: Any, weights: Any) -> "Fitted":
        """Read the data. `model` then checks that it is the fitted data."""
        product = Product.of(estimator.space)
        if not np.all(to_numpy(estimator.converged_)):
            raise InferenceError(
                "The fit did not converge, so it solves no equation that the theory "
                "describes. Follow the fit's warning: raise max_iter, or use "
                "CalibratedMedian where no balancing weight exists."
            )
        is_path = isinstance(estimator, MedianPath)
        estimates = to_numpy(estimator.estimates_ if is_path else estimator.estimate_[None])
        points: list[Point] = [product.layout.split(point.copy()) for point in estimates]
        factor_weights = np.atleast_2d(to_numpy(estimator.factor_weights_)).copy()
        sample = door.read(product, X, weights)
        if isinstance(sample, MemorySample):
            # Results compute on demand, and the caller may reuse the arrays by then.
            chunks = [
                replace(chunk, parts=[np.copy(p) if p.base is not None else p for p in chunk.parts])
                for chunk in sample.all_chunks
            ]
            sample = MemorySample(product, chunks)
        return cls(copy.copy(estimator), sample, points, factor_weights)

    @property
    def is_path(self) -> bool:
        """Whether the estimator is a `MedianPath`."""
        return isinstance(self.estimator, MedianPath)

    @property
    def reference(self) -> int:
        """The index of the median whose α is nearest to 1."""
        return int(np.abs(to_numpy(self.estimator.alphas_) - 1).argmin()) if self.is_path else 0

    @property
    def centres(self) -> Point | None:
        """The marginal centres, if the estimator keeps them."""
        centres = getattr(self.estimator, "marginal_estimates_", None)
        return None if centres is None else [to_numpy(centre) for centre in centres]

    def model(self, index: int, dense: bool, divisors: Array | None = None) -> Model:
        """Return the model at one median, which must be the median of this data."""
        request = Request(self.factor_weights[index], dense, divisors)
        model = Model(self.sample, request, self.sample.product.chart(self.points[index]))
        estimator = self.estimator
        fitted = float(estimator.objectives_[index] if self.is_path else estimator.objective_)
        slack = max(1e-9, estimator.tol)
        same_objective = abs(model.sums.objective - fitted) <= slack * fitted + 8 * model.noise
        # Outliers can blind the objective to a change of data, but not the score.
        stationary = model.slope <= 1e3 * slack + 16 * model.blur * model.pull
        if not (same_objective and stationary):
            raise InferenceError(
                "X and weights are not what the estimator was fitted to: its estimate is "
                "not their median. Pass the same X and weights as to fit, or fit again."
            )
        return model


def check_estimator(estimator: Any) -> None:
    """Require a fitted estimator that has an inference theory."""
    if not isinstance(estimator, IterativeMedian | MedianPath):
        raise TypeError(
            "Pass a fitted ProductMedian, CalibratedMedian, BalancedMedian or MedianPath, "
            f"not {type(estimator).__name__}."
        )
    check_is_fitted(estimator)
