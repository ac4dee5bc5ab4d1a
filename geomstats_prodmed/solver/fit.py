"""The record of a fitted median and its factor weights, with the warnings that it calls for."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from sklearn.exceptions import ConvergenceWarning

from geomstats_prodmed._arrays import Array
from geomstats_prodmed.exceptions import DegenerateDataWarning, warn
from geomstats_prodmed.factors.validation import absent_rows
from geomstats_prodmed.inputs.sample import Sample
from geomstats_prodmed.solver.newton import LocalMinimum

#: What a weighting rule has learnt from the data, keyed by the names of the fitted attributes.
Learnt = dict[str, Array | list[Array]]

#: The `failure` of a fit whose descent ran out of steps.
NOT_CONVERGED = "It did not converge"

#: On a circle, and for axes (directions without sign), the manual promises that no point's
#: objective is below the median's by more than this share. If the search for the global minimum
#: cannot prove that, the fit warns.
_PROVED_SHARE = 1e-7

#: The check for known mistakes in the data looks at this many rows, which show any clear pattern.
_REMARKED_ROWS = 256


@dataclass(frozen=True)
class Note:
    """A warning that is held back. A user's own fit gives it, while a resample's fit drops it."""

    category: type[Warning]
    message: str


@dataclass
class Weighing:
    """Factor weights that were chosen before the median.

    Attributes
    ----------
    factor_weights : array, shape=[K]
    learnt : dict
        The rule's other results, such as the radial scales.
    notes : list of Note
    failure : str or None
        Why the weights cannot be relied on, in a few words.
    """

    factor_weights: Array
    learnt: Learnt = field(default_factory=dict)
    notes: list[Note] = field(default_factory=list)
    failure: str | None = None


@dataclass
class MedianFit:
    """A median and its factor weights.

    Attributes
    ----------
    point : list of arrays
    factor_weights : array, shape=[K]
    objective : float
    failure : str or None
        Why the location or the weights cannot be relied on, in a few words.
    n_iter : int
    residual : float
        The larger of the estimated errors of the location and of the weights.
    tied : bool
        Whether a distinct point has the same objective.
    notes : list of Note
    learnt : dict
    """

    point: list[Array]
    factor_weights: Array
    objective: float
    failure: str | None
    n_iter: int
    residual: float
    tied: bool
    notes: list[Note] = field(default_factory=list)
    learnt: Learnt = field(default_factory=dict)

    @property
    def converged(self) -> bool:
        """Whether the fit solves its equations."""
        return self.failure is None

    @classmethod
    def of(cls, solution: LocalMinimum, weighing: Weighing | None = None) -> MedianFit:
        """Return a solution's fit, without the solver's model, which may hold all rows' logs."""
        weights = solution.model.request.factor_weights
        weighing = weighing or Weighing(weights)
        notes = list(weighing.notes)
        if solution.unproved_share > _PROVED_SHARE and not solution.tied:
            text = (
                "The rows are spread so evenly that the search for the global minimum was cut "
                f"short. Another point may have a mean distance that is lower by up to "
                f"{solution.unproved_share:.0e} of itself. Such rows have no meaningful centre."
            )
            notes.append(Note(DegenerateDataWarning, text))
        residual = solution.residual
        if solution.map_errors is not None:
            notes.append(coarse_maps_note(solution.model.product.names, solution.map_errors))
            residual = max(residual, float(solution.map_errors.max()))
        failure = weighing.failure
        if not failure:
            failure = None if solution.converged else NOT_CONVERGED
        return cls(
            solution.point,
            weights,
            solution.objective,
            failure,
            solution.n_iter,
            residual,
            solution.tied,
            notes,
            dict(weighing.learnt),
        )


def coarse_maps_note(names: Sequence[str], errors: Array) -> Note:
    """Return the warning that numerical maps, with these relative errors, limit the accuracy."""
    name = names[int(errors.argmax())]
    return Note(
        ConvergenceWarning,
        f"geomstats finds the exp and log of {name} numerically, with a relative "
        f"error of {errors.max():.1e} on these rows. The median is accurate to about that share of "
        "the rows' spread. For more, refine the metric's exp_solver and log_solver. To accept it, "
        "raise tol.",
    )


def remark_on(sample: Sample) -> None:
    """Warn of rows that are valid, but look like a known mistake."""
    product = sample.product
    if not any(adapter.has_remarks for adapter in product.adapters):
        return
    parts, weights = sample.subsample(_REMARKED_ROWS)
    for j, adapter in enumerate(product.adapters):
        is_present = ~absent_rows(parts[j])
        if not is_present.any():
            continue
        text = adapter.remark(parts[j][is_present], weights[is_present])
        if text is None:
            continue
        if product.kinds:
            # The data came as a table, whose user declares column types and not a space. The
            # warning's first sentence describes the rows. The rest is advice for arrays, such as to
            # choose another space for rows in two opposite clusters. So replace that advice by the
            # column type, if any, that treats opposite directions as the same point.
            text = text.partition(". ")[0]
            remedy = product.kinds[j].without_sign
            if remedy:
                text += f". If they are the same, use {remedy}"
        warn(f"The rows of {product.names[j]} {text}.", DegenerateDataWarning)


def notes_on(fit: MedianFit) -> list[Note]:
    """Return the fit's own notes, and those on a lack of convergence or on a tie."""
    notes = list(fit.notes)
    is_explained = any(note.category is ConvergenceWarning for note in notes)
    if fit.failure == NOT_CONVERGED or not (fit.converged or is_explained):
        text = (
            f"The median did not converge in {fit.n_iter} iterations: the residual is "
            f"{fit.residual:.1e} of the spread. Raise max_iter or tol."
        )
        notes.append(Note(ConvergenceWarning, text))
    if fit.tied:
        text = "Several distinct points tie for the median, and one of them is returned."
        notes.append(Note(DegenerateDataWarning, text))
    return notes


def warn_of(notes: Iterable[Note]) -> None:
    """Give each distinct note as a warning."""
    for note in dict.fromkeys(notes):
        warn(note.message, note.category)
