"""What a user of geomstats expects of a space: its own maps, `equip`, and its own learners."""

import pickle
from unittest import mock

import numpy as np
import pytest
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hypersphere import Hypersphere, HypersphereMetric
from geomstats.geometry.poincare_half_space import PoincareHalfSpace
from geomstats.geometry.product_manifold import ProductManifold
from geomstats.geometry.riemannian_metric import RiemannianMetric
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from geomstats.learning.frechet_mean import FrechetMean
from geomstats.learning.geometric_median import GeometricMedian
from geomstats.numerics.geodesic import ExpODESolver
from geomstats.numerics.ivp import GSIVPIntegrator
from numpy.testing import assert_allclose
from scipy import linalg, optimize
from sklearn.exceptions import ConvergenceWarning, NotFittedError

import geomstats_prodmed as pm
from tests.cases import case


def test_the_route_through_geomstats_calls_its_maps_and_reports_in_the_same_axes():
    tuned, parts = case("S2 BW2 R1")
    space = pickle.loads(pickle.dumps(pm.ScaledProductManifold(tuned.factors, maps="geomstats")))
    assert "maps='geomstats'" in repr(space)
    with mock.patch.object(HypersphereMetric, "log", autospec=True) as log:
        log.side_effect = AssertionError
        expected = pm.CalibratedMedian(tuned).fit(parts).transform(parts)
        with pytest.raises(AssertionError):
            pm.CalibratedMedian(space).fit(parts)
    assert_allclose(pm.CalibratedMedian(space).fit(parts).transform(parts), expected, atol=1e-6)
    with pytest.raises(ValueError, match="maps must be"):
        pm.ScaledProductManifold(tuned.factors, maps="own")


def test_a_space_can_be_equipped_later():
    factors = [Hypersphere(2), Euclidean(1)]
    space = pm.ScaledProductManifold(factors, equip=False)
    assert not hasattr(space, "metric") and "equip=False" in repr(space)
    space.equip_with_metric(pm.ScaledProductMetric, alpha=0.5)
    assert space.metric.squared_dist(np.array([0, 0, 1.0, 0]), np.array([0, 0, 1.0, 2])) == 6
    with pytest.raises(ValueError, match="equip_with_metric"):
        pm.ScaledProductManifold(factors, 0.5, equip=False)


def test_a_new_alpha_takes_effect_but_leaves_earlier_fits_alone():
    space, parts = case("S2 R2")
    earlier = pm.ProductMedian(space).fit(parts)
    resamples = pm.bootstrap(earlier, parts, n_resamples=3, rng=0).estimates
    space.metric.alpha = 0.1
    assert_allclose(pm.ProductMedian(space).fit(parts).factor_weights_, [0.1, 1.9])
    assert_allclose(pm.bootstrap(earlier, parts, n_resamples=3, rng=0).estimates, resamples)
    space.metric.factor_weights = [3, 1]
    assert "alpha=[3. 1.]" in repr(space)


@pytest.mark.parametrize("kind", [pm.ScaledProductManifold, ProductManifold])
def test_the_fitted_space_serves_geomstats_learners(kind):
    tuned, parts = case("R2 S2")
    X, estimator = tuned.embed_to_product(parts), pm.CalibratedMedian(kind(tuned.factors))
    with pytest.raises(NotFittedError):
        estimator.space_  # noqa: B018
    space = estimator.fit(X).space_
    assert_allclose(space.metric.dist(X, estimator.estimate_), estimator.dist(X))
    assert getattr(estimator.space.metric, "alpha", None) is None
    theirs = GeometricMedian(space, epsilon=1e-9, max_iter=500).fit(X).estimate_
    assert_allclose(theirs, estimator.estimate_, atol=1e-6)
    assert_allclose(FrechetMean(space).fit(X).estimate_[:2], parts[0].mean(axis=0), atol=1e-3)


class HalfPlane(RiemannianMetric):
    def metric_matrix(self, base_point=None):
        return np.multiply.outer(base_point[..., 1] ** -2, np.eye(2))

    def christoffels(self, base_point):
        symbols = np.array([[[0, -1], [-1, 0]], [[1, 0], [0, -1]]])
        return np.multiply.outer(1 / base_point[..., 1], symbols)


class Shooting:
    """geomstats' own shooting needs automatic differentiation."""

    def __init__(self, metric):
        self.exp = metric.exp

    def log(self, points, base):
        def shoot(point):
            return optimize.root(lambda v: self.exp(v, base) - point, point - base).x

        return np.reshape([*map(shoot, points.reshape(-1, 2))], points.shape)


@pytest.mark.parametrize(("n_steps", "step_type"), [(10, "euler"), (3, "rk4")])
def test_numerical_maps_give_a_median_to_the_accuracy_that_the_warning_states(n_steps, step_type):
    space = Euclidean(2, equip=False).equip_with_metric(HalfPlane)
    noise = np.random.default_rng(0).normal(0, 0.3, (2, 9))
    X = np.column_stack([noise[0], np.exp(noise[1])])
    with pytest.raises(ValueError, match=r"log_solver.*geomstats.numerics.geodesic"):
        pm.ProductMedian(space).fit(X)
    space.metric.exp_solver = ExpODESolver(space, GSIVPIntegrator(n_steps, step_type))
    space.metric.log_solver = Shooting(space.metric)
    with pytest.warns(ConvergenceWarning, match="numerically") as caught:
        found = pm.ProductMedian(space).fit(X)
    assert found.converged_ and f"{found.residual_:.1e}" in str(caught[0].message)
    exact = pm.ProductMedian(PoincareHalfSpace(2)).fit(X)
    error = exact.dist(found.estimate_[None])[0] / exact.objective_
    assert found.residual_ / 100 < error < found.residual_


def test_very_close_rotations_in_four_dimensions(rng):
    def rotation(noise):
        return linalg.expm(noise - noise.T)

    centre, noise = rotation(rng.normal(0, 0.1, (4, 4))), rng.normal(0, 1e-8, (12, 4, 4))
    found = pm.ProductMedian(SpecialOrthogonal(4)).fit([centre @ rotation(own) for own in noise])
    skew = (noise - noise.swapaxes(1, 2)).reshape(12, 16)
    flat = pm.ProductMedian(Euclidean(16)).fit(skew).estimate_.reshape(4, 4)
    assert_allclose(centre.T @ found.estimate_, np.eye(4) + flat, atol=1e-12)
