"""The median of a stream, in bounded memory."""

from __future__ import annotations

import contextlib
from typing import Any, ClassVar, NamedTuple

import numpy as np
from geomstats.geometry.manifold import Manifold

from geomstats_prodmed._arrays import Array, Data, Values, check_number, to_backend
from geomstats_prodmed._format import State
from geomstats_prodmed.estimators.base import either
from geomstats_prodmed.estimators.median import Median
from geomstats_prodmed.estimators.records import FitState
from geomstats_prodmed.factors.validation import absent_rows
from geomstats_prodmed.geometry.product import Product
from geomstats_prodmed.inputs import parser
from geomstats_prodmed.inputs.ranges import common_ranges
from geomstats_prodmed.inputs.sample import Chunk, MemorySample, Origin, stack_rows
from geomstats_prodmed.inputs.tables.values import merged
from geomstats_prodmed.solver.coreset import median_equations, reduce_to
from geomstats_prodmed.solver.fit import notes_on, remark_on, warn_of
from geomstats_prodmed.solver.median import SingularMedianError
from geomstats_prodmed.solver.newton import Limits
from geomstats_prodmed.weighting.rule import Rule, Weighting, rule_of

#: Some rows, as one array for each factor, with their weights.
Piece = tuple[list[Array], Array]

#: The fitted attributes that are computed lazily: when one of them is first read, the median of the
#: stream's retained rows is solved for.
_ESTIMATES = (
    "estimate_",
    "factor_estimates_",
    "factor_weights_",
    "alpha_",
    "objective_",
    "converged_",
    "n_iter_",
    "residual_",
    "absent_scales_",
)

#: The largest dimension of the space that `StreamingMedian` accepts. At this limit it retains by
#: default up to 32 · dim rows of dim numbers, which is 270 MB.
_MOST_DIM = 1024

#: The batches of retained rows are concatenated into one once there are more than this many.
_MOST_PIECES = 32


class _Summary(NamedTuple):
    """The weighted rows that `StreamingMedian` retains in place of the stream so far.

    Attributes
    ----------
    pieces : list of (parts, weights)
        Batches of rows, each as one array per factor and the rows' weights.
    n_reductions : int
        How often the retained rows have been cut to half. It seeds the next choice of rows.
    attributes : dict
        A cache of the fitted attributes, which is empty until one of them is read.
    """

    pieces: list[Piece]
    n_reductions: int
    attributes: State


class StreamingMedian(Median):
    """The median of rows that arrive in batches, in memory that does not grow.

    It holds a weighted summary of at most 2 · `summary_size` rows. A full summary
    is cut to half, with weights that keep the estimating equations exact. The
    fitted attributes are the batch estimator's on the summary, computed when first
    read. How the stream is cut into batches does not matter.

    Parameters
    ----------
    space : Manifold
        Of at most 1024 dimensions.
    alpha : {"calibrated", "balanced", "marginal"}, estimator or weights, default="calibrated"
        A rule for the factor weights, or fixed ones as in `ProductMedian`. An estimator, such as
        `CalibratedMedian(space, dimension_adjusted=True)`, gives its rule by its parameters.
    summary_size : int, optional
        Default: max(4096, 16 · space.dim).
    random_state : int, default=0
        Seeds the choice of the rows that are kept.
    nan_policy : {"raise", "omit", "partial"}, default="raise"
        As in `ProductMedian`.

    Attributes
    ----------
    n_samples_ : int
        The rows of positive weight seen so far.
    estimate_, factor_estimates_, factor_weights_, alpha_, converged_, ...
        Those of `CalibratedMedian`, `BalancedMedian` or `ProductMedian`.
        `objective_` is the summary's: a rough figure, and no guide if there are
        wild outliers, which the summary may drop or magnify.

    Examples
    --------
    >>> import geomstats_prodmed as pm
    >>> stream = pm.StreamingMedian(pm.datasets.euclidean_mixture_space())
    >>> for seed in range(5):
    ...     stream = stream.partial_fit(
    ...         pm.datasets.make_euclidean_mixture(200, rng=seed)
    ...     )
    >>> print(stream.n_samples_, round(stream.alpha_, 2))
    1000 0.98
    """

    _summary: _Summary | None = None
    __metadata_request__partial_fit: ClassVar = {"sample_weight": True}

    def __init__(
        self,
        space: Manifold,
        alpha: Weighting = "calibrated",
        *,
        summary_size: int | None = None,
        random_state: int = 0,
        nan_policy: str = "raise",
    ) -> None:
        self.space = space
        self.alpha = alpha
        self.summary_size = summary_size
        self.random_state = random_state
        self.nan_policy = nan_policy

    def __sklearn_is_fitted__(self) -> bool:
        return self._summary is not None

    def __getstate__(self) -> State:
        state = super().__getstate__()
        return state if self._summary is None else state | {"_summary": self._summary._asdict()}

    def __setstate__(self, state: State) -> None:
        super().__setstate__(state)
        stored = self._summary
        if isinstance(stored, dict):
            self._summary = _Summary(**stored | {"attributes": dict(stored["attributes"])})

    def __getattr__(self, name: str) -> Any:
        """Compute the fitted attributes when the first of them is read."""
        known = name in _ESTIMATES or any(name in rule.reported for rule in Rule.named.values())
        if known and self._summary is not None:
            pieces, _, attributes = self._summary
            if not attributes:
                product = parser.product_of(self.space, self.nan_policy)
                product = product.within(self._fit_state.ranges)
                sample = MemorySample.of(product, *stack_rows(pieces))
                fit = self.weighting_rule(product).solve(sample)
                attributes.update(self._attributes(product, fit))
                if product.absent_scales is not None:
                    attributes["absent_scales_"] = to_backend(product.absent_scales)
                remark_on(sample)
                warn_of(notes_on(fit))
            if name in attributes:
                return attributes[name]
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def weighting_rule(self, product: Product) -> Rule:
        """Check `alpha`, and return the rule that it stands for."""
        return rule_of(product, self.alpha, Limits())

    def _size(self, product: Product) -> int:
        """Validate the parameters, and return `summary_size` or its default.

        Whenever the retained rows reach twice that number, they are cut to half.
        """
        if product.dim > _MOST_DIM:
            raise ValueError(
                f"StreamingMedian's limit is {_MOST_DIM} dimensions, and this space has "
                f"{product.dim}: its summary would take too much memory. Reduce the dimension."
            )
        check_number(self.random_state, "random_state", -1, np.inf, integer=True)
        if self.summary_size is None:
            return max(4096, 16 * product.dim)
        check_number(self.summary_size, "summary_size", 8 * product.dim + 31, np.inf, integer=True)
        return self.summary_size

    def partial_fit(
        self,
        X: Data,
        y: object = None,
        weights: Values | None = None,
        *,
        sample_weight: Values | None = None,
    ) -> StreamingMedian:
        """Take in a batch. If it is rejected, nothing has changed.

        Parameters
        ----------
        X : array-like, shape=[n, *space.shape], or one array per factor
            Any number of rows, or a single point.
        y : None
            Ignored.
        weights : array-like, shape=[n], optional
            On one scale for the whole stream. Default: 1 for each row.
        sample_weight : array-like, shape=[n], optional
            The same as `weights`, under scikit-learn's name.

        Returns
        -------
        self
        """
        return self._take(X, either(weights, sample_weight), self._summary)

    def fit(
        self,
        X: Data,
        y: object = None,
        weights: Values | None = None,
        *,
        sample_weight: Values | None = None,
    ) -> StreamingMedian:
        """Forget the stream so far, and take in a batch as `partial_fit` does."""
        return self._take(X, either(weights, sample_weight), None)

    def _take(self, X: Data, weights: Values | None, summary: _Summary | None) -> StreamingMedian:
        """Add a batch to the retained rows in `summary`, or start anew if that is None.

        The estimator changes only after all checks have passed, so a rejected batch leaves no
        trace.
        """
        product = parser.product_of(self.space, self.nan_policy)
        rule = self.weighting_rule(product)
        size = self._size(product)
        pieces = list[Piece]()
        n_reductions = 0
        state = FitState()
        n_samples = 0
        dropped = 0
        counts = np.zeros(product.n_factors, dtype=int)
        if summary is not None:
            counts += getattr(self, "factor_n_samples_", self.n_samples_)
            pieces = list(summary.pieces)
            n_reductions = summary.n_reductions
            state = self._fit_state
            n_samples = self.n_samples_
            dropped = self.n_dropped_
        if pieces and [p.shape[1:] for p in pieces[0][0]] != [a.shape for a in product.adapters]:
            raise ValueError("The space has changed in mid-stream. Call fit to start again.")
        parts, given, origin = parser.split_increment(
            product, X, weights, parser.check_policy(self.nan_policy)
        )
        state.check(origin)
        product, chunks = _widened(product, state.ranges, pieces, (parts, given))
        for chunk in chunks:
            start = 0
            # Each iteration consumes at least one row of the chunk, so the loop ends.
            while start < len(chunk.weights):
                room = 2 * size - sum(len(piece[1]) for piece in pieces)
                rows = slice(start, start + max(room, 1))
                pieces.append(
                    ([part[rows].copy() for part in chunk.parts], chunk.weights[rows].copy())
                )
                start += len(pieces[-1][1])
                if len(pieces[-1][1]) >= room:
                    pieces = [self._reduced(product, rule, stack_rows(pieces), size, n_reductions)]
                    n_reductions += 1
            n_samples += len(chunk.weights)
            counts += [np.count_nonzero(~absent_rows(part)) for part in chunk.parts]
        if not pieces:
            raise ValueError(
                "All weights so far are 0, or their rows are dropped for gaps. Begin the stream "
                "with a batch in which some row has values, and a weight above zero."
            )
        if len(pieces) > _MOST_PIECES:
            pieces = [stack_rows(pieces)]
        columns = state.columns or origin.columns
        styles = merged(state.styles, origin.styles)
        self._begin(product, Origin(columns, styles, dropped + origin.dropped), n_samples, counts)
        self._fit_state = self._fit_state._replace(
            turns=state.turns, turns_warning=state.turns_warning
        )
        self._summary = _Summary(pieces, n_reductions, {})
        return self

    def _reduced(self, product: Product, rule: Rule, piece: Piece, size: int, number: int) -> Piece:
        """Cut the retained rows to a coreset: `size` reweighted rows with the same median.

        `piece` holds the rows by factor and their weights. `rule` is the method that chooses the
        median's factor weights. `number` counts the earlier cuts, and seeds the random choice of
        rows.
        """
        parts, weights = piece
        sample = MemorySample.of(product.partial(product.is_partial), parts, weights)
        rng = np.random.default_rng([self.random_state, number])
        equations = np.empty((0, sample.n))
        importance = np.ones(sample.n)
        # The rows so far may have no median: it may be singular, or a factor may still be absent.
        # Later rows can change that, so no error is raised. The rows are then cut to a plain random
        # subsample, instead of one that preserves the median.
        with contextlib.suppress(SingularMedianError):
            if sample.counts.all():
                fit = rule.solve(sample)
                equations, importance = median_equations(sample, fit)
                rule_equations, rule_importance = rule.equations(sample, fit)
                equations = np.vstack([equations, rule_equations])
                importance = importance + rule_importance
        for j in np.flatnonzero((sample.counts > 0) & (sample.counts < sample.n)):
            # If few rows have a factor, a random subsample could lose most of what is known of it.
            # So those rows get a higher chance of being kept.
            is_present = ~absent_rows(parts[j])
            importance = importance + is_present * (1 / (sample.weights @ is_present) - 1)
        shares = reduce_to(equations, importance, sample.weights, size, rng)
        return [part[shares > 0] for part in parts], shares[shares > 0] * weights.sum()


def _widened(
    product: Product, ranges: list[Array | None] | None, pieces: list[Piece], batch: Piece
) -> tuple[Product, list[Chunk]]:
    """Validate a new batch, widening the subspace of singular covariances if needed.

    Singular covariances are fitted within the column space that all rows share. `pieces` are the
    rows retained so far, and `ranges` holds for each factor a basis of their column space. Return
    `product` restricted to the column space of the whole stream, and `batch` as validated chunks.
    """
    if not pieces:
        product = product.within(common_ranges(product, *batch))
        return product, parser.checked_chunks(product, *batch)
    try:
        narrow = product.within(ranges)
        return narrow, parser.checked_chunks(narrow, *batch)
    except ValueError as error:
        if ranges is None:
            raise
        # The batch's covariances were perhaps rejected for reaching outside the column space of the
        # earlier rows. That space is widened only if the metric accepts the earlier rows, which are
        # singular in the wider space.
        parts, weights = stack_rows([*pieces, batch])
        product = product.within(common_ranges(product, parts, weights))
        try:
            parser.checked_chunks(product, *stack_rows(pieces))
        except ValueError:
            raise error from None
        return product, parser.checked_chunks(product, *batch)
