"""What every fit has in common, as inference sees it: it solves Σ wᵢ ψ(xᵢ; θ) = 0 on its rows."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from typing import Protocol

from geomstats.geometry.manifold import Manifold

from geomstats_prodmed._arrays import Array
from geomstats_prodmed._format import State
from geomstats_prodmed.inference.assumptions import assume, require_enough_sums
from geomstats_prodmed.inference.dependence import Dependence, Independent
from geomstats_prodmed.inputs import parser
from geomstats_prodmed.inputs.sample import RowFunction, Sample
from geomstats_prodmed.inputs.tables.output import Readout

#: The result of one resample: its arrays by name, or the reason why its refit failed.
Outcome = dict[str, Array] | str


class Fitted(Protocol):
    """A fitted estimator."""

    space: Manifold

    def readout(self) -> Readout:
        """Return the names and units in which fitted points are shown."""


class Refits(Protocol):
    """Solves an equation again under other weights of its rows. It is sent to workers."""

    @property
    def block_size(self) -> int:
        """How many resamples are best solved together."""

    def __call__(self, weights: Array) -> list[Outcome]:
        """Solve under each row of `weights`, shape=[n_resamples, n]."""


class Equation(ABC):
    """A fitted estimator with its rows, and what is assumed of those.

    Attributes
    ----------
    estimator : estimator
        A copy, which later changes to the caller's do not reach.
    sample : Sample
    dependence : Dependence
    """

    def __init__(self, estimator: Fitted, sample: Sample) -> None:
        self.estimator = estimator
        self.sample = sample
        self.dependence: Dependence = Independent(sample)

    @abstractmethod
    def scores(self) -> tuple[RowFunction, Array]:
        """Return ψ at the estimate, and the factor of each of its entries.

        Raises `InferenceError` if these are not the rows that the estimator was fitted to.
        """

    @abstractmethod
    def large_sample(self, serial: bool | None) -> tuple[list[str], State]:
        """Prepare the large-sample theory: set the dependence, and check the Jacobian.

        Return the warnings, and the arrays that the result is to store.
        """

    @abstractmethod
    def refits(self, n_resamples: int) -> Refits:
        """Return the object that solves the equation again on each of the resamples."""

    @abstractmethod
    def _stored(self) -> State:
        """Return the constructor arguments that the subclass adds, as plain values to pickle."""

    def assume(self, serial: bool | None, function: RowFunction, owners: Array) -> list[str]:
        """Set `dependence`, and return any warnings about it. See `assumptions.assume`."""
        self.dependence, notes = assume(self.sample, serial, function, owners)
        self.check_dependence()
        return notes

    def check_dependence(self) -> None:
        """Refuse a dependence under which some factor's rows cannot show how they vary."""
        require_enough_sums(self.dependence)

    @functools.cached_property
    def readout(self) -> Readout:
        """The names and units in which estimates are shown."""
        return self.estimator.readout()

    @property
    def n_dropped(self) -> int:
        """The incomplete rows that the fit left out."""
        return getattr(self.estimator, "n_dropped_", 0)

    def state(self) -> State:
        """Return the estimator and plain arrays, for `restored`."""
        parts, weights = self.sample.arrays()
        rows = {"parts": parts, "weights": weights, "dependence": self.dependence.state()}
        return {"estimator": self.estimator, **rows, **self._stored()}

    @classmethod
    def restored(cls, state: State) -> Equation:
        """Rebuild an equation from what its `state` returned."""
        state = dict(state)
        estimator = state.pop("estimator")
        dependence = state.pop("dependence")
        sample = parser.restore(
            estimator.readout().product, state.pop("parts"), state.pop("weights")
        )
        equation = cls(estimator, sample, **state)
        equation.dependence = Dependence.restored(sample, dependence)
        return equation
