"""What choosing weights and solving for the median leaves behind, and the warnings it earns."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from sklearn.exceptions import ConvergenceWarning

from geomstats_prodmed._arrays import Array
from geomstats_prodmed.exceptions import DegenerateDataWarning, warn
from geomstats_prodmed.factors.validation import absent_rows
from geomstats_prodmed.inputs.sample import Sample
from geomstats_prodmed.solver.newton import LocalMinimum

#: What a weighting rule has learnt from the data, by the name of its fitted attribute.
Learnt = dict[str, Array | list[Array]]

NOT_CONVERGED = "It did not converge"

#: On circles and axes the manual promises that no point is lower by over this share.
_PROVED_SHARE = 1e-7

#: A pattern that is clear at all is clear on this many rows.
_REMARKED_ROWS = 256


@dataclass(frozen=True)
class Note:
    """A warning to give if the fit is the user's own, and not a resample's."""

    category: type[Warning]
    message: str


@dataclass
class Weighing:
    """Factor weights that were chosen before the median.

    Attributes
    ----------
    factor_weights : array, shape=[K]
    failure : str or None
        Why they cannot be relied on, in a few words.
    """

    factor_weights: Array
    learnt: Learnt = field(default_factory=dict)
    notes: list[Note] = field(default_factory=list)
    failure: str | None = None


@dataclass
class MedianFit:
    """A median and its weights.

    `failure` and `residual` cover the weights as well as the location.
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
        """Keep what lasts of a solution, and free the rows that its model holds."""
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
        return cls(
            solution.point,
            weights,
            solution.objective,
            weighing.failure or (None if solution.converged else NOT_CONVERGED),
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
    for j, (name, adapter, rows) in enumerate(
        zip(product.names, product.adapters, parts, strict=True)
    ):
        has = ~absent_rows(rows)
        if has.any() and (text := adapter.remark(rows[has], weights[has])) is not None:
            if product.kinds:
                # A table's only remark is on opposite clusters, and it has its own remedy.
                remedy = product.kinds[j].without_sign
                text = text.partition(". ")[0] + f". If they are the same, use {remedy}" * bool(
                    remedy
                )
            warn(f"The rows of {name} {text}.", DegenerateDataWarning)


def notes_on(fit: MedianFit) -> list[Note]:
    """Return the warnings that a fit has earned."""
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
