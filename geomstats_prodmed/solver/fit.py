"""What choosing weights and solving for the median leaves behind."""

from dataclasses import dataclass, field

from geomstats_prodmed._arrays import Array
from geomstats_prodmed.solver.descent import Solution


@dataclass(frozen=True)
class Note:
    """A warning to give if the fit is the user's own, and not a resample's."""

    category: type[Warning]
    message: str


@dataclass
class Calibration:
    """Each factor's own centre and scale, and the weights that follow.

    Attributes
    ----------
    centres : list of arrays
    scales : array, shape=[K]
        0 for a constant factor.
    factor_weights : array, shape=[K]
    regular : bool
        Whether every scale is as defined, with no fallback and no clipping.
    """

    centres: list[Array]
    scales: Array
    factor_weights: Array
    regular: bool
    converged: bool
    notes: list[Note]


@dataclass
class Fit:
    """A median and its weights.

    `converged` and `residual` cover the weights as well as the location.
    """

    point: list[Array]
    factor_weights: Array
    objective: float
    converged: bool
    n_iter: int
    residual: float
    tied: bool
    notes: list[Note] = field(default_factory=list)
    calibration: Calibration | None = None
    shares: Array | None = None

    @classmethod
    def of(cls, solution: Solution, calibration: Calibration | None = None) -> "Fit":
        """Keep what lasts of a solution, and free the rows that its model holds."""
        return cls(
            solution.point,
            solution.model.request.factor_weights,
            solution.objective,
            solution.converged and (calibration is None or calibration.converged),
            solution.n_iter,
            solution.residual,
            solution.tied,
            [] if calibration is None else list(calibration.notes),
            calibration,
        )
