import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import ortho_group

import geomstats_prodmed as pm


@pytest.mark.parametrize("condition", [1e1, 1e6, 1e10])
def test_covariances_with_common_axes_have_the_median_of_their_deviations(condition, rng):
    deviations = np.geomspace(1, condition**-0.5, 4) * rng.lognormal(0, 0.3, (21, 4))
    axes = ortho_group.rvs(4, random_state=0)
    rows = axes * deviations[:, None] ** 2 @ axes.T
    found = pm.ProductMedian(pm.bures_wasserstein_space(4)).fit(rows).estimate_
    expected = pm.ProductMedian(pm.euclidean_space(4)).fit(deviations).estimate_
    assert_allclose(np.sqrt(np.diag(axes.T @ found @ axes)), expected, rtol=1e-4)
