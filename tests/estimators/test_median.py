import numpy as np
import pytest
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.scalar_product_metric import ScalarProductMetric
from geomstats.learning.geometric_median import GeometricMedian
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from geomstats_prodmed import BalancedMedian, CalibratedMedian, ProductMedian, ScaledProductManifold
from tests.cases import CORE, ESTIMATORS, OTHERS, case, gap, logs_and_distances, score_residual

every_estimator = pytest.mark.parametrize("Estimator", ESTIMATORS)
adaptive = pytest.mark.parametrize("Estimator", ESTIMATORS[1:])


@every_estimator
@pytest.mark.parametrize("names", [*CORE, *OTHERS, "BW14 S5"])
def test_score_equation_and_attributes(Estimator, names, rng):
    space, parts = case(names, n=25)
    weights = rng.uniform(0.5, 2, 25)
    fitted = Estimator(space).fit(parts, weights=weights)
    distances = logs_and_distances(space, parts, fitted.factor_estimates_)[1]
    radii = np.sqrt(distances**2 @ fitted.factor_weights_)
    assert fitted.converged_ and fitted.residual_ <= 1e-8
    assert score_residual(fitted, parts, weights) < 1e-8
    assert space.belongs(fitted.estimate_, atol=1e-10)
    assert_allclose(fitted.factor_weights_.sum(), len(parts))
    assert fitted.alpha_ == fitted.factor_weights_[0]
    assert_allclose(fitted.objective_, np.average(radii, weights=weights), rtol=1e-11)
    assert_allclose(fitted.factor_dists(parts), distances, rtol=1e-8)
    assert_allclose(fitted.dist(parts), radii)
    coords = fitted.transform(parts)
    assert_allclose(np.linalg.norm(coords, axis=1), radii)
    back = fitted.inverse_transform(coords)
    if "shapes" in names:  # They come back turned towards the median.
        assert_allclose(fitted.transform(back), coords, atol=1e-8)
    else:
        assert_allclose(back, space.embed_to_product(parts), atol=1e-8)


@pytest.mark.parametrize("names", [*CORE, "H2 R1", "AI3 R2"])
def test_agrees_with_a_general_optimiser(names):
    space, parts = case(names)
    X = space.embed_to_product(parts)
    space.equip_with_metric(alpha=[0.4, 1.6, 1][: len(parts)])
    fitted = ProductMedian(space).fit(X)
    # Any chart will do: this one is at a different point.
    chart = ProductMedian(space).fit(X[:9])

    def objective(coords):
        return space.metric.dist(chart.inverse_transform(coords[None])[0], X).mean()

    found = minimize(objective, np.zeros(space.dim), jac="3-point", tol=1e-9)
    assert fitted.objective_ <= found.fun * (1 + 1e-12)
    assert gap(fitted, X, chart.inverse_transform(found.x[None])) < 1e-5


@pytest.mark.parametrize("names", ["R2 R3", "S2 R2", "R2 BW2"])
def test_agrees_with_geomstats(names):
    space, parts = case(names)
    X = space.embed_to_product(parts)
    for one, rows in [(space, X), (space.factors[1], parts[1]), (space.factors[0], parts[0])]:
        start = one.metric.geodesic(rows[0], rows[1])(0.5)[0]
        theirs = GeometricMedian(one, max_iter=300, init_point=start, epsilon=0).fit(rows)
        assert gap(ProductMedian(one).fit(rows), rows, theirs.estimate_) < 1e-8


@adaptive
@pytest.mark.parametrize("unit", [1e-12, 1e-5, 1e3, 1e12])
@pytest.mark.parametrize(("j", "power"), [(1, 2), (2, 1)])
def test_units_of_the_data_do_not_matter(Estimator, unit, j, power):
    space, parts = case("S2 BW3 R1")
    fitted = Estimator(space).fit(parts)
    factors = [unit**power if k == j else 1 for k in range(3)]
    rescaled = Estimator(space).fit([f * part for f, part in zip(factors, parts, strict=True)])
    back = [part / f for f, part in zip(factors, rescaled.factor_estimates_, strict=True)]
    assert gap(fitted, parts, back) < 1e-7


@adaptive
@pytest.mark.parametrize("unit", [1e-12, 7.0, 1e12])
@pytest.mark.parametrize("j", range(3))
def test_units_of_the_metric_do_not_matter(Estimator, unit, j):
    space, parts = case("S2 BW3 R1")
    fitted, factors = Estimator(space).fit(parts), case("S2 BW3 R1")[0].factors
    factors[j].equip_with_metric(ScalarProductMetric(factors[j], unit**2))
    rescaled = Estimator(ScaledProductManifold(factors)).fit(parts)
    assert gap(fitted, parts, rescaled.estimate_) < 1e-7
    assert_allclose(
        rescaled.factor_dists(parts)[:, j], unit * fitted.factor_dists(parts)[:, j], rtol=1e-5
    )


def test_the_space_supplies_only_fixed_weights():
    space, parts = case("R2 R3")
    tilted = ScaledProductManifold(space.factors, alpha=(3, 1))
    assert_allclose(ProductMedian(tilted).fit(parts).factor_weights_, [1.5, 0.5])
    assert ProductMedian(tilted, alpha=0.2).fit(parts).alpha_ == pytest.approx(0.2)
    assert CalibratedMedian(tilted).fit(parts).alpha_ == CalibratedMedian(space).fit(parts).alpha_


@pytest.mark.parametrize(
    ("estimator", "error"),
    [
        (ProductMedian(Euclidean(2), alpha=0.5), ValueError),
        (ProductMedian(Euclidean(2), tol=0), ValueError),
        (ProductMedian(Euclidean(2), max_iter=1.5), TypeError),
        (ProductMedian(Euclidean(2), init_point=[1, 2, 3]), ValueError),
        (ProductMedian("plane"), TypeError),
        (ProductMedian(Euclidean(2, equip=False)), TypeError),
        (CalibratedMedian(Euclidean(2), scale="mad"), ValueError),
        (CalibratedMedian(Euclidean(2), clip=1), ValueError),
        (BalancedMedian(Euclidean(2), dimension_adjusted="no"), TypeError),
    ],
)
def test_bad_parameters(estimator, error):
    with pytest.raises(error):
        estimator.fit(np.eye(2))


def test_inverse_transform_names_a_row_outside_the_cone():
    space, parts = case("R2 BW2")
    coords = np.zeros((3, 5))
    coords[2, 2] = -100
    with pytest.raises(ValueError, match=r"factor 1 .* row 2"):
        ProductMedian(space).fit(parts).inverse_transform(coords)
