"""Spaces and data for the tests, and checks that use geomstats alone."""

import numpy as np
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hyperboloid import Hyperboloid
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.spd_matrices import SPDMatrices
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from scipy.spatial.transform import Rotation

from geomstats_prodmed import (
    BalancedMedian,
    CalibratedMedian,
    ProductMedian,
    ScaledProductManifold,
    bures_wasserstein_space,
)

ESTIMATORS = [ProductMedian, CalibratedMedian, BalancedMedian]

TRIANGLE = np.array([[0.0, 0], [2, 0], [1, 3]])
FERMAT = np.array([1, 1 / np.sqrt(3)])


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def vectors(dim):
    return lambda n, rng: rng.normal(size=(n, dim)) + rng.exponential(size=(n, 1))


def directions(dim):
    return lambda n, rng: unit(0.3 * vectors(dim + 1)(n, rng) + np.eye(dim + 1)[-1])


def covariances(size):
    def draw(n, rng):
        roots = rng.normal(size=(n, size, size + 4)) * np.linspace(1, 2, size)[:, None]
        return roots @ roots.transpose(0, 2, 1) / size

    return draw


def hyperbolic(n, rng):
    flat = 3 * rng.normal(size=(n, 2)) + 1
    return np.column_stack([np.sqrt(1 + (flat**2).sum(axis=1)), flat])


def rotations(n, rng):
    return Rotation.from_rotvec(0.3 * vectors(3)(n, rng)).as_matrix()


FACTORS = {
    "R1": (lambda: Euclidean(1), vectors(1)),
    "R2": (lambda: Euclidean(2), vectors(2)),
    "R3": (lambda: Euclidean(3), vectors(3)),
    "S1": (lambda: Hypersphere(1), directions(1)),
    "S2": (lambda: Hypersphere(2), directions(2)),
    "S5": (lambda: Hypersphere(5), directions(5)),
    "BW2": (lambda: bures_wasserstein_space(2), covariances(2)),
    "BW3": (lambda: bures_wasserstein_space(3), covariances(3)),
    "BW14": (lambda: bures_wasserstein_space(14), covariances(14)),
    "H2": (lambda: Hyperboloid(2), hyperbolic),
    "SO3": (lambda: SpecialOrthogonal(3), rotations),
    "AI3": (lambda: SPDMatrices(3), covariances(3)),
}

CORE = ["R2 R3", "S2 R1", "R2 BW2", "S2 BW3 R1", "S1 R2"]
GENERIC = ["H2 R1", "SO3 R2", "AI3 R2"]


def case(names, n=40, seed=0):
    """Return a product such as "S2 R1", and one array of samples per factor."""
    rng = np.random.default_rng(seed)
    makers, draws = zip(*[FACTORS[name] for name in names.split()], strict=True)
    space = ScaledProductManifold([make() for make in makers])
    return space, tuple(draw(n, rng) for draw in draws)


def logs_and_distances(space, parts, centres):
    terms = list(zip(space.factors, parts, centres, strict=True))
    logs = [factor.metric.log(part, centre) for factor, part, centre in terms]
    norms = [f.metric.norm(log, c) for (f, _, c), log in zip(terms, logs, strict=True)]
    return logs, np.column_stack(norms)


def score_residual(fitted, parts, weights=None):
    """Return the largest factor norm of the score, over its largest possible value."""
    space, centres = fitted.space, fitted.factor_estimates_
    logs, distances = logs_and_distances(space, parts, centres)
    pulls = (1 if weights is None else weights) / np.sqrt(distances**2 @ fitted.factor_weights_)
    norms = [
        factor.metric.norm(factor.to_tangent(np.tensordot(pulls, log, axes=1), centre), centre)
        for factor, log, centre in zip(space.factors, logs, centres, strict=True)
    ]
    return (norms / (pulls @ distances)).max()


def gap(fitted, parts, point):
    """Return how far a point is from a fit, in units of each factor's spread."""
    spreads = np.median(fitted.factor_dists(parts), axis=0)
    return (fitted.factor_dists(point)[0] / spreads).max()


def first(point):
    return point.ravel()[0]
