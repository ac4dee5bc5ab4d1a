"""The hard cases' relatives on factors that go through the generic adapter."""

import numpy as np
import pytest
from geomstats.geometry.grassmannian import Grassmannian
from geomstats.geometry.hyperboloid import Hyperboloid
from geomstats.geometry.spd_matrices import SPDAffineMetric, SPDLogEuclideanMetric, SPDMatrices
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import ortho_group

from geomstats_prodmed import ProductMedian
from tests.cases import covariances, gap, hyperbolic


@pytest.mark.parametrize("condition", [1e6, 1e9])
def test_affine_invariance_at_a_bad_condition(condition, rng):
    rows, space = covariances(2)(31, rng), SPDMatrices(2)
    squeeze = ortho_group.rvs(2, random_state=0) * [1, condition**-0.5]
    found, back = ProductMedian(space).fit(squeeze @ rows @ squeeze.T), np.linalg.inv(squeeze)
    assert (
        gap(ProductMedian(space).fit(rows), rows, back @ found.estimate_ @ back.T)
        < 1e-13 * condition
    )


@pytest.mark.parametrize("Metric", [SPDAffineMetric, SPDLogEuclideanMetric])
def test_size_one_axes(Metric):
    space = SPDMatrices(1).equip_with_metric(Metric)
    assert_array_equal(ProductMedian(space).fit([1, 4, 25]).estimate_, [[4]])
    assert_allclose(ProductMedian(space).fit([1, 4, 25, 30]).estimate_, [[10]])


@pytest.mark.filterwarnings("ignore:Casting complex values")
@pytest.mark.parametrize(
    ("space", "here", "opposite"),
    [
        (SpecialOrthogonal(3), np.eye(3), np.diag([1.0, -1, -1])),
        (Grassmannian(3, 1), np.diag([1.0, 0, 0]), np.diag([0.0, 1, 0])),
    ],
)
def test_a_row_on_the_cut_locus(space, here, opposite):
    assert_array_equal(
        ProductMedian(space).fit(np.array([opposite, here, here, here])).estimate_, here
    )


def with_outliers(rng, distance):
    return np.vstack([[[np.cosh(distance), np.sinh(distance), 0]] * 20, hyperbolic(51, rng)])


def test_far_outliers_on_the_hyperboloid(rng):
    rows = with_outliers(rng, 12)
    assert np.median(ProductMedian(Hyperboloid(2)).fit(rows).dist(rows)) < 3


def test_logs_that_geomstats_gets_wrong_are_refused(rng):
    logarithmic = SPDMatrices(2).equip_with_metric(SPDLogEuclideanMetric)
    for space, rows in [
        (Hyperboloid(2), with_outliers(rng, 20)),
        (logarithmic, 1e-13 * covariances(2)(31, rng)),
    ]:
        with pytest.raises(ValueError, match=r"factor 0 .*no accurate log"):
            ProductMedian(space).fit(rows)
