import pytest
from numpy.testing import assert_allclose

import geomstats_prodmed as pm
from tests.cases import case


@pytest.mark.parametrize("tails", [2, 30])
def test_many_factors_get_equal_shares(tails, rng):
    space = pm.ScaledProductManifold([case("R1")[0].factors[0]] * 80)
    rows = rng.standard_t(tails, size=(60, 80)) * 10 ** rng.uniform(-3, 3, 80)
    fitted = pm.BalancedMedian(space).fit(rows)
    terms = fitted.factor_weights_ * (rows - fitted.estimate_[:, 0]) ** 2
    assert_allclose((terms / terms.sum(axis=1, keepdims=True)).mean(axis=0), 1 / 80, rtol=1e-6)
