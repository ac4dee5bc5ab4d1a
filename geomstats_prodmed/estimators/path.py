"""The median as a function of the weight."""

import warnings
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from geomstats_prodmed._arrays import Array, to_backend, to_numpy
from geomstats_prodmed._checks import check_number
from geomstats_prodmed.data import door
from geomstats_prodmed.data.sample import Sample
from geomstats_prodmed.estimators.base import Iterative
from geomstats_prodmed.exceptions import DegenerateDataWarning
from geomstats_prodmed.geometry.product import Point, Product
from geomstats_prodmed.solver.calibration import calibrate
from geomstats_prodmed.solver.fit import Calibration, Fit
from geomstats_prodmed.solver.path import Station, trace


class MedianPath(Iterative):
    """The medians m(α) along a grid, with their derivatives dm/dα = -A⁻¹B.

    Factor `factor` has the weight α and every other factor 2 - α.

    Parameters
    ----------
    space : ProductManifold
    alphas : array-like, shape=[n_alphas], optional
        Values in (0, 2). Default: 39 evenly spaced on [0.05, 1.95].
    relative_to : {None, "calibrated"}, default=None
        "calibrated" multiplies these into the calibrated weights, so that α = 1
        is the calibrated median. Use it whenever the factors' units differ.
    factor : int, default=0
    tol, max_iter, init_point
        As in `ProductMedian`. The walk starts at α = 1.

    Attributes
    ----------
    alphas_ : array, shape=[n_alphas]
    factor_weights_ : array, shape=[n_alphas, n_factors]
        Each row sums to n_factors.
    estimates_ : array, shape=[n_alphas, *space.shape]
    factor_estimates_ : list of arrays, shape=[n_alphas, *factor.shape]
    objectives_ : array, shape=[n_alphas]
        The profiled objective.
    derivatives_ : array, shape=[n_alphas, *space.shape]
        Tangent vectors at the estimates.
    sensitivity_ : array, shape=[n_alphas]
        Their norms under `factor_weights_`.
    factor_sensitivity_ : array, shape=[n_alphas, n_factors]
        Their unweighted norms in each factor.
    displacement_ : array, shape=[n_alphas, n_factors]
        Each factor's distance from the median at α = 1.
    balance_ : array, shape=[n_alphas]
        (K p - 1) / (K - 1), where p is the mean share of `factor`: 0 at balance.
    converged_ : array of bool, shape=[n_alphas]
    naive_alpha_ : float
        The grid's minimiser of the objective. It is always an end of the grid,
        which is why it is no way to choose α.
    scales_, marginal_estimates_
        As in `CalibratedMedian`, if `relative_to="calibrated"`.
    n_samples_ : int
    """

    def __init__(
        self,
        space: Any,
        alphas: Any = None,
        *,
        relative_to: str | None = None,
        factor: int = 0,
        tol: float = 1e-8,
        max_iter: int = 200,
        init_point: Any = None,
    ) -> None:
        self.space = space
        self.alphas = alphas
        self.relative_to = relative_to
        self.factor = factor
        self.tol = tol
        self.max_iter = max_iter
        self.init_point = init_point

    def _grid(self) -> Array:
        if self.alphas is None:
            return np.arange(1, 40) / 20
        alphas = np.array(to_numpy(self.alphas, "alphas"))
        if alphas.ndim != 1 or not len(alphas) or not ((alphas > 0) & (alphas < 2)).all():
            raise ValueError(
                "alphas must be a non-empty sequence of numbers strictly between 0 and 2. "
                "To reach extreme weights use relative_to='calibrated'."
            )
        return alphas

    def _trace(
        self, sample: Sample, start: Point | None, centres: Point | None = None
    ) -> tuple[list[Station], Fit, Calibration | None]:
        """Return the stations, the fit at α = 1, and the calibration if there is one."""
        n_factors, limits, alphas = sample.product.n_factors, self._limits(), self._grid()
        if n_factors < 2:
            raise ValueError(
                "A path weighs factors against each other. Pass a product of two or more."
            )
        check_number(self.factor, "factor", -1, n_factors, integer=True)
        if self.relative_to not in (None, "calibrated"):
            raise ValueError(f"relative_to must be None or 'calibrated', not {self.relative_to!r}.")
        calibration = calibrate(sample, limits, starts=centres) if self.relative_to else None
        base = np.ones(n_factors) if calibration is None else calibration.factor_weights
        stations, centre = trace(sample, base, self.factor, alphas, limits, start)
        if calibration is not None and not calibration.converged:
            for station in stations:
                station.fit.converged = False
        return stations, centre, calibration

    def fit(self, X: Any, y: Any = None, weights: Any = None) -> "MedianPath":
        """Compute the path.

        Parameters
        ----------
        X : array-like, shape=[n, *space.shape], or one array per factor
        y : None
            Ignored.
        weights : array-like, shape=[n], optional
            Sample weights.

        Returns
        -------
        self
        """
        product = Product.of(self.space)
        sample = door.read(product, X, weights)
        stations, centre, calibration = self._trace(sample, self._start(product))
        alphas, fits = self._grid(), [station.fit for station in stations]
        parts = [np.array(rows) for rows in zip(*[fit.point for fit in fits], strict=True)]
        factor_weights = np.array([fit.factor_weights for fit in fits])
        speeds = np.array([station.speeds for station in stations])
        shares = np.array([fit.shares for fit in fits])[:, self.factor]
        objectives = np.array([fit.objective for fit in fits])
        self.alphas_ = to_backend(alphas)
        self.factor_weights_ = to_backend(factor_weights)
        self.estimates_ = to_backend(product.layout.join(parts))
        self.factor_estimates_ = [to_backend(part) for part in parts]
        self.objectives_ = to_backend(objectives)
        self.derivatives_ = to_backend([station.derivative for station in stations])
        self.sensitivity_ = to_backend(np.sqrt((factor_weights * speeds**2).sum(axis=1)))
        self.factor_sensitivity_ = to_backend(speeds)
        self.displacement_ = to_backend(product.norms(product.chart(centre.point).logs(parts)[0]).T)
        self.balance_ = to_backend((product.n_factors * shares - 1) / (product.n_factors - 1))
        self.converged_ = to_backend([fit.converged for fit in fits])
        self.naive_alpha_ = float(alphas[objectives.argmin()])
        self.n_samples_ = sample.n
        for name in ("scales_", "marginal_estimates_"):
            self.__dict__.pop(name, None)
        if calibration is not None:
            self.scales_ = to_backend(calibration.scales)
            self.marginal_estimates_ = [to_backend(part) for part in calibration.centres]
            for note in calibration.notes:
                warnings.warn(note.message, note.category, stacklevel=2)
        _warn_about_grid(alphas, fits)
        return self


def _warn_about_grid(alphas: Array, fits: list[Fit]) -> None:
    stopped, tied = alphas[[not f.converged for f in fits]], alphas[[f.tied for f in fits]]
    if len(stopped):
        warnings.warn(
            f"The median did not converge at {len(stopped)} grid values, from α = "
            f"{stopped[0]:g} on: the residual is up to {max(f.residual for f in fits):.1e} "
            "of the spread. Raise max_iter or tol.",
            ConvergenceWarning,
            stacklevel=3,
        )
    if len(tied):
        warnings.warn(
            f"Several distinct points tie for the median at {len(tied)} grid values, from "
            f"α = {tied[0]:g} on, and one of them is returned.",
            DegenerateDataWarning,
            stacklevel=3,
        )
