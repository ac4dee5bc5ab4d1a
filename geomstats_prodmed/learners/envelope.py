"""Outliers by their distance to the median, or by the ellipse of the ordinary rows.

The cube root of a squared normal distance is nearly normal (Wilson and Hilferty, 1931). The ellipse
grows from a clean core, as in BACON (Billor, Hadi and Velleman, 2000).
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from geomstats.geometry.manifold import Manifold
from scipy import special
from sklearn.base import OutlierMixin
from sklearn.metrics import accuracy_score

from geomstats_prodmed._arrays import TINY, Array, Data, Values, check_number, to_numpy
from geomstats_prodmed._quantiles import quantile_bounds
from geomstats_prodmed.estimators.median import IterativeMedian, whitened
from geomstats_prodmed.exceptions import DegenerateDataWarning
from geomstats_prodmed.factors.validation import filled
from geomstats_prodmed.geometry.product import Product
from geomstats_prodmed.inputs import parser
from geomstats_prodmed.inputs.sample import Sample
from geomstats_prodmed.inputs.tables.frames import labels_of
from geomstats_prodmed.solver.fit import MedianFit, Note
from geomstats_prodmed.solver.objective import coordinates
from geomstats_prodmed.weighting.rule import Rule, Weighting, rule_of

#: The outlier cutoff is raised by this relative amount, so that rounding errors cannot flag some of
#: the rows that lie exactly on it.
_BEYOND = 1e-7

_FLAT_NOTE = (
    "Most rows lie in a plane of fewer dimensions, as with a constant, tied or collinear column, "
    'so the ellipse is flat and every row off it is an outlier. Drop the column, or use "ball".'
)

#: For `contamination="auto"`, the cube roots of the rows' squared distances are taken, since they
#: are nearly normal. The outlier cutoff lies this many robust standard deviations above their
#: median.
_DEVIATIONS = 3.0
#: For `contamination="auto"` and n rows, the outlier cutoff is raised by a further (this / √n)
#: standard deviations. That allows for the sampling error of the median and the standard deviation
#: from which the cutoff is computed.
_FOR_NOISE = 3.0
#: The outlier cutoffs that come from the χ² and F laws flag this share of normally distributed
#: rows.
_TAIL = 1e-3
#: The iteration limit of three loops: trimming outliers, finding the most concentrated half of the
#: rows, and growing an ellipse from that half. A few iterations are usually enough.
_MOST_ROUNDS = 30
#: A direction counts as having no spread if its spread is below this share of the largest one.
_FLAT = 1e-7
#: Fitting `shape="ellipse"` needs this many rows for each dimension of the space.
_ROWS_EACH = 3
#: Fitting `shape="ellipse"` needs this many rows on top of those required for each dimension.
_SPARE_ROWS = 5


class MedianEnvelope(OutlierMixin, IterativeMedian):
    """Flag the rows that lie farthest from the median, and say in which factor.

    It has the interface of scikit-learn's `EllipticEnvelope`, and is a fitted median too:
    `dist`, `to_dict`, `infer` and the plots all take it.

    Parameters
    ----------
    space : Manifold
    alpha : {"calibrated", "balanced"}, estimator or weights, default="calibrated"
    contamination : float in (0, 0.5] or "auto", default=0.1
        The share of the fitted rows' weight that is flagged, or less if rows tie. "auto" takes
        the cutoff from the distances, and flags under 1% of clean normal rows.
    shape : {"ball", "ellipse"}, default="ball"
        "ellipse" follows the correlations of the tangent coordinates, whatever `alpha` is. It
        needs three rows for each dimension, and five more.
    tol, max_iter, init_point, nan_policy
        As in `ProductMedian`.

    Attributes
    ----------
    location_ : array, shape=[*space.shape]
        The median, which is also `estimate_`.
    radius_ : float
        The median distance of the fitted rows, which is the unit of a ball's scores.
    dist_ : ndarray, shape=[n]
        `mahalanobis` of the rows that were fitted.
    offset_ : float
        `decision_function` is `score_samples` less this.

    Examples
    --------
    >>> import geomstats_prodmed as pm
    >>> wind = {
    ...     "bearing": [350, 5, 10, 20, 170],
    ...     "speed": [4.0, 6.5, 5.0, 7.0, 30.0],
    ... }
    >>> space = pm.table_space(heading=pm.Angle("bearing"), speed="speed")
    >>> envelope = pm.MedianEnvelope(space, contamination=0.2).fit(wind)
    >>> print(envelope.predict(wind), envelope.predict_factor(wind)[-1])
    [ 1  1  1  1 -1] heading
    """

    _takes_lazy = False
    shape = "ball"
    #: The fitted ellipse's centre and whitening matrix, in the tangent coordinates of `transform`.
    #: It is None for `shape="ball"`.
    _ellipse: tuple[Array, Array] | None = None

    def __init__(
        self,
        space: Manifold,
        alpha: Weighting = "calibrated",
        *,
        contamination: float | str = 0.1,
        shape: str = "ball",
        tol: float = 1e-8,
        max_iter: int = 200,
        init_point: Data | None = None,
        nan_policy: str = "raise",
    ) -> None:
        self.space = space
        self.alpha = alpha
        self.contamination = contamination
        self.shape = shape
        self.tol = tol
        self.max_iter = max_iter
        self.init_point = init_point
        self.nan_policy = nan_policy

    def weighting_rule(self, product: Product) -> Rule:
        """Check the parameters, and return the rule that they stand for."""
        if self.shape not in ("ball", "ellipse"):
            raise ValueError(f'shape must be "ball" or "ellipse", not {self.shape!r}.')
        if self.shape == "ellipse" and product.is_partial:
            raise ValueError(
                'shape="ellipse" learns correlations, which need complete rows. Pass '
                'nan_policy="omit", or shape="ball".'
            )
        if self.contamination not in (0.5, "auto"):
            check_number(self.contamination, "contamination", 0, 0.5)
        return rule_of(product, self.alpha, self._limits())

    def _keep(self, sample: Sample, fit: MedianFit) -> None:
        """Set the fitted median's attributes, and fit the ball or ellipse and its cutoff."""
        rows = sample.in_memory()
        product = sample.product
        coords = rows.values(functools.partial(coordinates, product.chart(fit.point))).T
        coords = coords * np.sqrt(fit.factor_weights)[product.owners]
        weights = rows.weights
        absent = np.isnan(coords)
        coords = _completed(product, fit.factor_weights, coords)
        ellipse = None
        if self.shape == "ellipse":
            ellipse, flat = ellipse_of(coords, weights, product.owners)
            if flat:
                fit.notes.append(Note(DegenerateDataWarning, _FLAT_NOTE))
        super()._keep(sample, fit)
        radii = np.linalg.norm(coords, axis=1)
        away = radii > 0
        self.location_ = self.estimate_
        self._ellipse = ellipse and ellipse[:2]
        self.radius_ = _median(radii[away], weights[away]) if away.any() else 1.0
        self.dist_ = self._squares(coords)
        if not isinstance(self.contamination, str):
            cutoff = quantile_bounds(self.dist_[None], weights, 1 - self.contamination).mean()
        elif ellipse:
            cutoff = ellipse.cutoff
        else:
            cutoff = ball_cutoff(coords / self.radius_, absent, weights)
        self.offset_ = -float(cutoff) * (1 + _BEYOND)
        self._flags = np.zeros(rows.n_rows, dtype=int)
        self._flags[rows.index] = np.where(-self.dist_ < self.offset_, -1, 1)

    def _squares(self, coords: Array) -> Array:
        """Return the outlier scores of rows given in the coordinates of `transform`.

        For an ellipse the score is the squared Mahalanobis distance. For a ball it is the squared
        length in units of `radius_`.
        """
        if self._ellipse is not None:
            return Ellipse(*self._ellipse).squares(coords)
        return (np.linalg.norm(coords, axis=1) / self.radius_) ** 2

    def _coords(self, X: Data) -> tuple[Array, Array]:
        """Return the rows' tangent coordinates, and flags for their infinitely far factors.

        The coordinates are those of `transform`. The flags, shape=[n, K], mark values at an
        infinite distance from the median, such as a singular covariance. Their coordinates are set
        to 0.
        """
        chart, factor_weights = self._chart()
        product = chart.product
        data = parser.split(product, X, single=True)
        self._fit_state.check(data.origin)
        parts = [*map(to_numpy, data.parts)]
        flags = np.array([a.unreachable(p) for a, p in zip(product.adapters, parts, strict=True)])
        for j in np.flatnonzero(flags.any(axis=1)):
            parts[j] = parts[j].copy()
            parts[j][flags[j]] = chart.point[j]
        sample = parser.sample_of(product, parser.Input(parts, None, data.origin))
        return self._measured(sample, chart, whitened, factor_weights), flags.T

    def mahalanobis(self, X: Data) -> Array:
        """Return the rows' squared distances under `shape`, shape=[n].

        For a ball they are to the median, in units of `radius_`, and ignore correlations. For an
        ellipse they are Mahalanobis' distances from the ordinary rows. A singular covariance is
        infinitely far under the affine-invariant and log-Euclidean metrics.
        """
        coords, unreachable = self._coords(X)
        coords = _completed(self.fitted_product(), to_numpy(self.factor_weights_), coords)
        return np.where(unreachable.any(axis=1), np.inf, self._squares(coords))

    def score_samples(self, X: Data) -> Array:
        """Return minus `mahalanobis`, shape=[n]: the lower, the more outlying."""
        return -self.mahalanobis(X)

    def decision_function(self, X: Data) -> Array:
        """Return scores that are negative for outliers, shape=[n]."""
        return self.score_samples(X) - self.offset_

    def predict(self, X: Data) -> Array:
        """Return -1 for outliers and 1 for other rows, shape=[n]."""
        return np.where(self.decision_function(X) < 0, -1, 1)

    def fit_predict(self, X: Data, y: object = None, **weights: Values) -> Array:
        """Fit, and return `predict` of the same rows; 0 for those that were left out."""
        return self.fit(X, **weights)._flags.copy()

    def score(self, X: Data, y: Values, sample_weight: Values | None = None) -> float:
        """Return the weighted share of rows for which `predict` gives `y`."""
        weights = labels_of(X, sample_weight, "sample_weight")
        return float(accuracy_score(labels_of(X, y, "y"), self.predict(X), sample_weight=weights))

    def factor_shares(self, X: Data) -> Array:
        """Return each factor's share of each row's squared distance to the median, `dist`.

        Parameters
        ----------
        X : array-like, shape=[n, *space.shape], one array per factor, or a table

        Returns
        -------
        shares : ndarray, shape=[n, n_factors]
            They sum to 1, and are equal for a row on the median. An absent factor has none.
        """
        coords, unreachable = self._coords(X)
        terms = self.fitted_product().squares(np.nan_to_num(coords.T)).T
        terms[unreachable.any(axis=1)] = unreachable[unreachable.any(axis=1)]
        terms[~terms.any(axis=1)] = 1
        return terms / terms.sum(axis=1, keepdims=True)

    def predict_factor(self, X: Data) -> Array:
        """Return the name, or else the number, of the factor with the largest share, shape=[n]."""
        largest = self.factor_shares(X).argmax(axis=1)
        keys = self.fitted_product().keys
        return largest if keys is None else np.array(keys)[largest]


def _completed(product: Product, factor_weights: Array, coords: Array) -> Array:
    """Fill in the NaN tangent coordinates of the factors that rows lack.

    `coords`, shape=[n, dim], are orthonormal under the `factor_weights`. A missing factor counts as
    lying at a fixed distance from the median, `product.absent_scales`. Its coordinates all get the
    same value, chosen to give that distance.
    """
    if product.absent_scales is None:
        return coords
    per_coordinate = product.absent_scales * np.sqrt(factor_weights / product.dims)
    return filled(coords, per_coordinate[product.owners])


def _median(values: Array, weights: Array) -> float:
    """Return the weighted median of numbers: the midpoint of the lower and upper median."""
    return float(quantile_bounds(values[None], weights).mean())


def _by_deviations(squares: Array, weights: Array) -> float:
    """Return a cutoff for squared distances, from the median and MAD of their cube roots.

    The cutoff lies a few robust standard deviations above that median. The rows beyond it are
    dropped and it is computed again, until no further row is dropped.
    """
    roots = np.cbrt(squares)
    kept = np.ones(len(squares), dtype=bool)
    cutoff = 0.0
    deviations = _DEVIATIONS + _FOR_NOISE / np.sqrt(len(squares))
    for _ in range(_MOST_ROUNDS):
        centre = _median(roots[kept], weights[kept])
        spread = _median(np.abs(roots[kept] - centre), weights[kept]) / special.ndtri(0.75)
        cutoff = centre + deviations * spread
        # The median absolute deviation is 0 if most rows are equally far from the median, as can
        # happen with count data. The loop then stops, since trimming would leave only those rows.
        if not spread or (roots[kept] <= cutoff).all():
            break
        kept &= roots <= cutoff
    return cutoff**3


def _by_moments(coords: Array, absent: Array, weights: Array) -> float:
    """Return an outlier cutoff for the squared lengths of the vectors `coords`.

    It is a high quantile of the squared length of a centred normal vector that has the second
    moments of `coords`. That law is approximated by a shifted and scaled χ² law with the same first
    three moments. `absent` flags the entries of `coords` that were filled in for a missing factor.
    """
    # The coordinates filled in for a missing factor have a meaningful length, but an arbitrary
    # direction. So each coordinate's moments come only from the rows in which it was observed.
    shares = weights[:, None] * ~absent
    scaled = coords * np.sqrt(shares / (shares.sum(axis=0) + TINY))
    gram = scaled.T @ scaled if len(scaled) > scaled.shape[1] else scaled @ scaled.T
    variances = np.linalg.eigvalsh(gram)
    total = variances.sum()
    if not total:
        return 0.0
    second, third = (((variances / total) ** power).sum() for power in (2, 3))
    df = second**3 / third**2
    return float(total * (1 + third / second * (special.chdtri(df, _TAIL) - df)))


def ball_cutoff(coords: Array, absent: Array, weights: Array) -> float:
    """Return the squared length beyond which rows, shape=[n, dim], are outliers.

    `absent`, of the same shape, flags the coordinates that only stand in for a missing factor.
    """
    squares = np.einsum("nd,nd->n", coords, coords)
    # Rows that lie on the median say nothing of the spread. If they hold over a quarter of the
    # weight, the outlier cutoff is computed without them.
    away = squares > 0
    if not away.any():
        return 0.0
    counted = away if weights @ ~away > weights.sum() / 4 else np.ones_like(away)
    cutoff = _by_deviations(squares[counted], weights[counted])
    # The first outlier cutoff assumes that the cube roots of the rows' squared distances are
    # normal. Their tail is longer if the rows spread much more in one direction than in the others.
    # So the cutoff is raised, if need be, to a quantile of the χ² law that matches the rows' second
    # moments.
    for _ in range(2):
        kept = counted & (squares <= cutoff * (1 + _FLAT))
        cutoff = max(cutoff, _by_moments(coords[kept], absent[kept], weights[kept]))
    return cutoff


class Ellipse(NamedTuple):
    """A centre, a matrix that whitens rows about it, and the cutoff for squared distances."""

    centre: Array
    whitening: Array
    cutoff: float = 0.0

    def squares(self, coords: Array) -> Array:
        """Return the squared Mahalanobis distances."""
        return (((coords - self.centre) @ self.whitening) ** 2).sum(axis=1)


def _fitted(coords: Array, weights: Array) -> Ellipse:
    """Fit an ellipse to rows, from their weighted mean and covariance.

    `coords`, shape=[n, dim], are the rows' tangent coordinates. The ellipse's outlier cutoff is the
    squared Mahalanobis distance that a new, normally distributed row rarely exceeds, by Hotelling's
    T² law.
    """
    weights = weights / weights.sum()
    dim = coords.shape[1]
    centre = weights @ coords
    count = max(1 / (weights @ weights), dim + 1)
    centred = coords - centre
    variances, axes = np.linalg.eigh((centred.T * weights) @ centred)
    deviations = np.sqrt(np.maximum(variances, _FLAT**2 * max(variances.max(), 1)))
    cutoff = dim * (count + 1) / (count - dim) * special.fdtri(dim, count - dim, 1 - _TAIL)
    return Ellipse(centre, axes / deviations, float(cutoff))


def ellipse_of(coords: Array, weights: Array, owners: Array) -> tuple[Ellipse, bool]:
    """Return the ordinary rows' ellipse, and whether they lie in a plane of fewer dimensions."""
    size = 1 / (weights @ weights)
    dim = coords.shape[1]
    needed = _ROWS_EACH * dim + _SPARE_ROWS
    if round(size, 6) < needed:
        raise ValueError(
            f'shape="ellipse" needs {needed} rows to see the correlations of {dim} dimensions, '
            f'and there are in effect n_samples={size:.3g}. Use shape="ball", or fewer dimensions.'
        )
    scales = np.array(
        [_median(own[own > 0], weights[own > 0]) if own.any() else 0 for own in np.abs(coords.T)]
    )
    # A coordinate that varies far less than the others of its factor holds only rounding errors.
    # Its scale gets a lower bound, so that dividing by the scale does not magnify those errors.
    scales = np.maximum(scales, _FLAT * np.sqrt(np.bincount(owners, scales**2))[owners])
    scales[scales == 0] = 1
    scaled = coords / scales
    half = (1 + (dim + 1) / size) / 2
    squares = np.einsum("nd,nd->n", scaled, scaled)
    kept = np.zeros(len(weights), dtype=bool)
    ellipse = Ellipse(np.zeros(dim), np.eye(dim))
    # First the ellipse is refitted to the half of the rows with the least Mahalanobis distances,
    # until that half stays the same. Then it is refitted to all the rows within its outlier cutoff,
    # until those stay the same.
    for growing in (False, True):
        for _ in range(_MOST_ROUNDS):
            core = quantile_bounds(squares[None], weights, half)[1, 0] * (1 + _FLAT)
            before = kept
            kept = squares <= (max(core, ellipse.cutoff) if growing else core)
            if (before == kept).all():
                break
            ellipse = _fitted(scaled[kept], weights[kept])
            squares = ellipse.squares(scaled)
    cutoff = max(ellipse.cutoff, _by_deviations(squares, weights))
    sharpness = np.linalg.norm(ellipse.whitening, axis=0)
    flat = bool(2 * _FLAT * sharpness.max() > min(sharpness.min(), 1))
    return Ellipse(ellipse.centre * scales, ellipse.whitening / scales[:, None], cutoff), flat
