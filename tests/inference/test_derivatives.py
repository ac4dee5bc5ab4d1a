"""The paper's A, Σ, B and J, against differences of scores that geomstats' own maps give."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import geomstats_prodmed as pm
from tests.cases import case

STEP = 1e-5


def equations(space, parts, result, estimate, coords, factor_weights, divisors=1):
    """Return the rows' scores in `basis` and their imbalances, at a point near the estimate."""
    metric = pm.ScaledProductManifold(space.factors).metric
    point = metric.exp(np.tensordot(coords, result.basis, 1), estimate)
    basis = [metric.parallel_transport(b, estimate, end_point=point) for b in result.basis]
    logs = metric.log(space.embed_to_product(parts), point)
    terms = zip(space.factors, space.project_from_product(point), parts, strict=True)
    squares = np.array([factor.metric.squared_dist(own, rows) for factor, own, rows in terms]).T
    scores = np.array([metric.inner_product(logs, axis, point) for axis in basis]).T
    shares = squares * factor_weights / divisors
    shares /= shares.sum(axis=1, keepdims=True)
    count = len(factor_weights)
    imbalances = (count * shares[:, :-1] - 1) / (count - 1)
    return np.hstack([scores / np.sqrt(squares @ factor_weights)[:, None], imbalances])


def differences(function, size):
    return np.transpose([function(e) - function(-e) for e in STEP * np.eye(size)]) / (2 * STEP)


@pytest.mark.parametrize(
    ("names", "adjusted"), [("S2 R2", False), ("BW2 R1", True), ("S2 BW2 R1", False)]
)
def test_the_matrices_of_a_balanced_fit(names, adjusted, rng):
    space, parts = case(names, n=80)
    weights = rng.uniform(1, 2, 80)
    fitted = pm.BalancedMedian(space, dimension_adjusted=adjusted).fit(parts, weights=weights)
    result, own, dim = pm.infer(fitted, parts, weights), fitted.factor_weights_, space.dim
    divisors = np.array([factor.dim if adjusted else 1 for factor in space.factors])

    def rows(coords, factor_weights):
        return equations(space, parts, result, fitted.estimate_, coords, factor_weights, divisors)

    def means(change):
        moved = own + np.r_[change[dim:], -change[dim:].sum()]
        return np.average(rows(change[:dim], moved), 0, weights)

    expected = differences(means, dim + len(own) - 1)
    assert_allclose(result.balance_jacobian, expected, rtol=1e-4, atol=1e-5)
    assert_allclose(result.jacobian, expected[:dim, :dim], rtol=1e-4, atol=1e-5)
    by_weights = differences(
        lambda change: np.average(rows(np.zeros(dim), own + change), 0, weights)[:dim], len(own)
    )
    assert_allclose(result.weight_derivative, by_weights, rtol=1e-4, atol=1e-7)
    scores = rows(np.zeros(dim), own)[:, :dim]
    assert_allclose(result.score_covariance, np.cov(scores.T, aweights=weights, ddof=0), atol=1e-7)


def test_they_give_the_covariance_and_the_derivative_of_the_path():
    space, parts = case("S2 R2", n=300)
    result = pm.infer(pm.ProductMedian(space, 0.7).fit(parts), parts)
    inverse = np.linalg.inv(result.jacobian)
    assert_allclose(result.covariance, inverse @ result.score_covariance @ inverse.T / 300, 1e-5)
    velocity = -inverse @ result.weight_derivative @ [1, -1]
    path = pm.MedianPath(space, [0.7]).fit(parts)
    assert_allclose(velocity @ result.basis, path.derivatives_[0], atol=1e-7)
    with pytest.raises(AttributeError, match="Only a BalancedMedian"):
        result.balance_jacobian  # noqa: B018


def test_a_marginal_median_has_its_factors_own(rng):
    space = pm.ScaledProductManifold([pm.euclidean_space(2), pm.euclidean_space(1)])
    parts = rng.normal(size=(4000, 2)), rng.normal(size=(4000, 1))
    result = pm.infer(pm.MarginalMedian(space).fit(parts), parts)
    # In the plane A is -E[1 / r] / 2, and on a line minus twice the density.
    expected = -np.diag([(np.pi / 8) ** 0.5] * 2 + [(2 / np.pi) ** 0.5])
    assert_allclose(result.jacobian, expected, atol=0.08)
    assert_allclose(result.score_covariance, np.diag([0.5, 0.5, 1]), atol=0.05)
    assert not result.weight_derivative.any()
