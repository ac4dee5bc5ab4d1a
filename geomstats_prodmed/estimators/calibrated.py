"""The median under weights from the factors' own scales."""

from typing import Any

from geomstats_prodmed._checks import check_flag, check_number
from geomstats_prodmed.data.sample import Sample
from geomstats_prodmed.estimators.median import IterativeMedian
from geomstats_prodmed.geometry.product import Point
from geomstats_prodmed.solver.calibration import calibrate
from geomstats_prodmed.solver.fit import Calibration, Fit
from geomstats_prodmed.solver.median import median


class CalibratedMedian(IterativeMedian):
    """The median with weights λ_j ∝ 1 / s_j², which no change of units moves.

    The scale s_j is the lower median of the distances to factor j's own median.

    Parameters
    ----------
    space : Manifold
    scale : {"median", "rms"}, default="median"
        "rms" takes the root mean square distance to the Fréchet mean instead.
        It is not robust, and is there for comparison.
    dimension_adjusted : bool, default=False
        Use λ_j ∝ dim_j / s_j², so that each coordinate counts alike.
    clip : float in (0, 1), optional
        Raise smaller weights to this, with a warning: it brings the units back.
    tol, max_iter, init_point
        As in `ProductMedian`.

    Attributes
    ----------
    scales_ : array, shape=[n_factors]
        The scales s_j; 0 for a constant factor.
    marginal_estimates_ : list of arrays
        The centres about which they are taken.
    estimate_, factor_estimates_, factor_weights_, alpha_, objective_
        As in `ProductMedian`, like `converged_`, `n_iter_` and `residual_`.
    """

    def __init__(
        self,
        space: Any,
        *,
        scale: str = "median",
        dimension_adjusted: bool = False,
        clip: float | None = None,
        tol: float = 1e-8,
        max_iter: int = 200,
        init_point: Any = None,
    ) -> None:
        self.space = space
        self.scale = scale
        self.dimension_adjusted = dimension_adjusted
        self.clip = clip
        self.tol = tol
        self.max_iter = max_iter
        self.init_point = init_point

    def _calibrate(self, sample: Sample, centres: Point | None) -> Calibration:
        if self.scale not in ("median", "rms"):
            raise ValueError(f"scale must be 'median' or 'rms', not {self.scale!r}.")
        check_flag(self.dimension_adjusted, "dimension_adjusted")
        if self.clip is not None:
            check_number(self.clip, "clip", 0, 1)
        return calibrate(
            sample,
            self._limits(),
            rms=self.scale == "rms",
            dimension_adjusted=self.dimension_adjusted,
            clip=self.clip,
            starts=centres,
        )

    def _solve(self, sample: Sample, start: Point | None, centres: Point | None = None) -> Fit:
        calibration = self._calibrate(sample, centres)
        return Fit.of(
            median(sample, calibration.factor_weights, self._limits(), start), calibration
        )
