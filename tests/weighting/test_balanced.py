import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import geomstats_prodmed as pm
from geomstats_prodmed import BalancedMedian, datasets
from tests.cases import CORE, case, logs_and_distances


@pytest.mark.parametrize("adjusted", [False, True])
@pytest.mark.parametrize("names", CORE)
def test_balance_equation(names, adjusted, rng):
    space, parts = case(names, n=60)
    weights = rng.uniform(0.5, 2, 60)
    fitted = BalancedMedian(space, dimension_adjusted=adjusted).fit(parts, weights=weights)
    terms = (
        fitted.factor_weights_ * logs_and_distances(space, parts, fitted.factor_estimates_)[1] ** 2
    )
    terms /= [factor.dim if adjusted else 1 for factor in space.factors]
    shares = np.average(terms / terms.sum(axis=1, keepdims=True), axis=0, weights=weights)
    assert_allclose(shares, 1 / len(parts), atol=1e-8)
    assert_allclose(fitted.shares_, shares, atol=1e-9)


@pytest.mark.slow
def test_balanced_converges_on_a_thousand_small_mixtures():
    space = datasets.euclidean_mixture_space()
    warned = []
    for seed in range(1000):
        parts = datasets.make_euclidean_mixture(100, rng=seed)
        with warnings.catch_warnings(record=True) as caught:
            warnings.filterwarnings("always", "The balanced median seems to follow outliers")
            fitted = BalancedMedian(space).fit(parts)
        warned += caught
        pairs = zip(parts, fitted.estimate_, fitted.factor_weights_, strict=True)
        a, b = (weight * ((part - centre) ** 2).sum(axis=1) for part, centre, weight in pairs)
        assert fitted.converged_
        assert abs(np.mean((a - b) / (a + b))) < 1e-8
    # Now and then the median does leave the mixture's larger clump.
    assert len(warned) < 10


def test_a_balanced_median_that_follows_outliers_says_so(rng):
    space, X = pm.datasets.euclidean_mixture_space(), rng.normal(size=(300, 2, 2))
    X[:75, 0, 0] += 100
    assert abs(pm.BalancedMedian(space).fit(X).estimate_[0, 0]) < 2
    X[75:105, 0, 0] += 100
    with pytest.warns(pm.DegenerateDataWarning, match="follow outliers in factor 0"):
        assert pm.BalancedMedian(space).fit(X).estimate_[0, 0] > 5
