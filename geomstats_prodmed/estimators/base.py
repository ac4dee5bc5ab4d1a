"""What the estimators share."""

import warnings
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning

from geomstats_prodmed._checks import check_number
from geomstats_prodmed.data import door
from geomstats_prodmed.exceptions import DegenerateDataWarning
from geomstats_prodmed.geometry.pickling import portable
from geomstats_prodmed.geometry.product import Point, Product
from geomstats_prodmed.solver.fit import Fit, Note
from geomstats_prodmed.solver.stopping import Limits


def warn_about(fit: Fit, stacklevel: int = 3) -> None:
    """Give the warnings that a fit has earned."""
    notes = list(fit.notes)
    if not fit.converged and not any(note.category is ConvergenceWarning for note in notes):
        text = (
            f"The median did not converge in {fit.n_iter} iterations: the residual is "
            f"{fit.residual:.1e} of the spread. Raise max_iter or tol."
        )
        notes.append(Note(ConvergenceWarning, text))
    if fit.tied:
        text = "Several distinct points tie for the median, and one of them is returned."
        notes.append(Note(DegenerateDataWarning, text))
    for note in notes:
        warnings.warn(note.message, note.category, stacklevel=stacklevel)


class SpaceEstimator(BaseEstimator):
    """A scikit-learn estimator whose first parameter is a geomstats space."""

    space: Any

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "space": portable(self.space, self.space)}

    def __copy__(self) -> "SpaceEstimator":
        # The default would go through __getstate__ and keep the stand-in.
        copy = object.__new__(type(self))
        copy.__dict__.update(self.__dict__)
        return copy


class Iterative(SpaceEstimator):
    """An estimator with the solver's controls."""

    tol: float
    max_iter: int
    init_point: Any

    def _limits(self) -> Limits:
        check_number(self.tol, "tol", 0, 1)
        check_number(self.max_iter, "max_iter", 0, np.inf, integer=True)
        return Limits(float(self.tol), int(self.max_iter))

    def _start(self, product: Product) -> Point | None:
        if self.init_point is None:
            return None
        point = door.read_point(product, self.init_point, "init_point")
        for name, adapter, part in zip(product.names, product.adapters, point, strict=True):
            if adapter.on_edge(part[None])[0]:
                raise ValueError(
                    f"In init_point, {name} is singular. Pass a positive definite one."
                )
        return point
