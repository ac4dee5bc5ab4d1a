"""Inputs that break other median code, each through every estimator that it suits."""

import warnings

import numpy as np
import pytest
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.product_manifold import ProductManifold
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from scipy.stats import ortho_group
from sklearn.exceptions import ConvergenceWarning

from geomstats_prodmed import (
    BalancedMedian,
    CalibratedMedian,
    DegenerateDataWarning,
    InferenceError,
    InferenceWarning,
    MedianPath,
    ProductMedian,
    ScaledProductManifold,
    StreamingMedian,
    bootstrap,
    bures_wasserstein_space,
    from_angles,
    gaussian_space,
    infer,
    product_median,
)
from tests.cases import CORE, ESTIMATORS, FERMAT, TRIANGLE, case, gap, score_residual, unit

LINE, PLANE, SPHERE = Euclidean(1), Euclidean(2), Hypersphere(2)
BW1, BW2, BW3 = (bures_wasserstein_space(n) for n in (1, 2, 3))
NORTH, TINY = np.array([0.0, 0, 1]), 1e-26 * np.eye(2)
every_estimator = pytest.mark.parametrize("Estimator", [*ESTIMATORS, StreamingMedian])

# name: space, rows, weights, median, tolerance relative to the median's size
ONE_FACTOR = {
    "iterate on a sample": (LINE, [0, 0, 0, 10], None, [0], 0),
    "the same, reversed": (LINE, [10, 0, 0, 0], None, [0], 0),
    "barely on a sample": (PLANE, [[0, 0], [1, 0], [-0.5, 3**0.5 / 2]], None, [0, 0], 0),
    "repeats": (LINE, [1, 1, 1, 5, 9], None, [1], 0),
    "repeats as weights": (LINE, [1, 5, 9], [3, 1, 1], [1], 0),
    "tied interval": (LINE, [1, 2, 5, 9], None, [3.5], 0),
    "tied arc": (Hypersphere(1), from_angles([150, 170, -170, -100]), None, [-1, 0], 1e-14),
    "zero weight": (PLANE, [*TRIANGLE, [1e300, 0]], [1, 1, 1, 0], FERMAT, 1e-8),
    "one sample": (SPHERE, [NORTH], None, NORTH, 0),
    "four copies": (BW2, [[[2, 1], [1, 3]]] * 4, None, [[2, 1], [1, 3]], 0),
    "two samples": (BW2, [np.eye(2), np.diag([9, 1])], [3, 1], np.eye(2), 0),
    "two equal weights": (BW2, [np.eye(2), np.diag([9, 1])], None, np.diag([4, 1]), 1e-14),
    "antipode": (SPHERE, [NORTH, NORTH, NORTH, -NORTH], None, NORTH, 0),
    "tiny units": (PLANE, TRIANGLE * 1e-13, None, FERMAT * 1e-13, 1e-8),
    "huge units": (PLANE, TRIANGLE * 1e100, None, FERMAT * 1e100, 1e-8),
    "tiny covariances": (BW2, [TINY, 4 * TINY, 25 * TINY], None, 4 * TINY, 0),
    "far from the origin": (PLANE, TRIANGLE + 1e9, None, FERMAT + 1e9, 2e-16),
    "size-one axes": (BW1, [[[1]], [[4]], [[25]]], None, [[4]], 0),
}


@pytest.mark.filterwarnings("ignore::geomstats_prodmed.DegenerateDataWarning")
@every_estimator
@pytest.mark.parametrize("name", ONE_FACTOR)
def test_known_medians(name, Estimator):
    space, rows, weights, expected, tolerance = ONE_FACTOR[name]
    fitted = Estimator(space).fit(rows, weights=weights)
    slack = tolerance * np.abs(expected).max()
    assert fitted.converged_
    assert_allclose(fitted.estimate_, expected, rtol=0, atol=slack)
    assert_allclose(product_median(space, rows, weights=weights), expected, rtol=0, atol=slack)


@pytest.mark.filterwarnings("ignore::geomstats_prodmed.DegenerateDataWarning")
@pytest.mark.parametrize("name", ONE_FACTOR)
def test_known_medians_beside_a_constant_factor(name):
    factor, rows, weights, expected, tolerance = ONE_FACTOR[name]
    space, X = ScaledProductManifold([factor, LINE]), (rows, np.full(len(rows), 7))
    fits = [Estimator(space).fit(X, weights=weights) for Estimator in ESTIMATORS]
    path = MedianPath(space, [0.1, 1.9]).fit(X, weights=weights)
    for found, constant in [
        *[f.factor_estimates_ for f in fits],
        *zip(*path.factor_estimates_, strict=True),
    ]:
        assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max())
        assert constant == 7


@pytest.mark.parametrize("name", ONE_FACTOR)
def test_tiny_samples_get_no_confident_interval(name):
    space, rows, weights, _, _ = ONE_FACTOR[name]
    fitted = ProductMedian(space).fit(rows, weights=weights)
    with pytest.raises(InferenceError, match="Too few samples"):
        infer(fitted, rows, weights)
    if len(rows) > 1:
        with pytest.warns(UserWarning, match="too small"):
            result = bootstrap(fitted, rows, weights, n_resamples=20, rng=0)
        assert np.isfinite(result.estimates).all() and result.n_failed == 0


@pytest.mark.parametrize("start", [[0, 0], [-6, 0], [2, 1], [1e12, -1e12]])
def test_start_on_a_sample_that_is_not_the_median(start):
    rows = [[-6, 0], [2, 1], [2, -1], [2, 0], [0, 0]]
    estimate = ProductMedian(PLANE, init_point=start).fit(rows).estimate_
    assert_allclose(estimate, [2 - 1 / np.sqrt(3), 0], atol=1e-8)


def test_start_in_a_cluster_of_rounding_errors(rng):
    rows = np.vstack([1 + 1e-15 * rng.normal(size=(40, 2)), 5 + 0.1 * rng.normal(size=(60, 2))])
    estimate = ProductMedian(PLANE, init_point=rows[0]).fit(rows).estimate_
    assert np.linalg.norm(unit(rows - estimate).mean(axis=0)) < 1e-8


@pytest.mark.parametrize("Estimator", ESTIMATORS[1:])
@pytest.mark.parametrize("names", ["R2 R1", "R2 S2", "R2 BW3", "R2 H2"])
def test_one_constant_factor(Estimator, names):
    space, (_, other) = case(names, n=1)
    with pytest.warns(DegenerateDataWarning, match="factor 1 .* constant"):
        fitted = Estimator(space).fit((TRIANGLE * 1e-20, np.repeat(other, 3, axis=0)))
    assert_allclose(fitted.factor_estimates_[0], FERMAT * 1e-20)
    assert_array_equal(fitted.factor_estimates_[1], other[0])
    assert_array_equal(fitted.factor_weights_, [1, 1])


def mostly_zero():
    space, (plane, line) = case("R2 R1", n=100)
    line[:70] = 0
    return space, (plane, line)


def test_zero_radial_scale():
    space, parts = mostly_zero()
    with pytest.warns(DegenerateDataWarning, match="radial scale of factor 1"):
        fitted = CalibratedMedian(space).fit(parts)
    assert fitted.scales_[1] == np.sort(np.abs(parts[1][70:, 0]))[14]
    result = infer(fitted, parts)
    resampled = bootstrap(fitted, parts, n_resamples=199, rng=0)
    assert_allclose(result.alpha_standard_error, resampled.alpha_standard_error, rtol=0.5)
    with pytest.warns(InferenceWarning, match="70% of the weight ties exactly on one value"):
        assert result.factor_standard_errors.all()


@pytest.mark.filterwarnings("ignore::geomstats_prodmed.DegenerateDataWarning")
def test_no_balancing_weight():
    space, parts = mostly_zero()
    with pytest.warns(ConvergenceWarning, match="No balancing weight.*factor 1"):
        fitted = BalancedMedian(space).fit(parts)
    assert not fitted.converged_
    assert fitted.alpha_ == CalibratedMedian(space).fit(parts).alpha_
    shares = [MedianPath(space, [alpha]).fit(parts).balance_[0] for alpha in (1e-9, 1e-3, 1)]
    assert min(shares) > 0


@every_estimator
@pytest.mark.parametrize("dim", [1, 2])
def test_several_minimisers(Estimator, dim):
    rows = np.pad(from_angles([0, 120, 240]), [(0, 0), (0, dim - 1)])
    with pytest.warns(DegenerateDataWarning, match="tie"):
        fitted = Estimator(Hypersphere(dim)).fit(rows)
        assert_allclose(fitted.objective_, 4 * np.pi / 9)
    assert (fitted.estimate_ == rows).all(axis=1).any()


@every_estimator
@pytest.mark.parametrize("turn", [np.eye(3), ortho_group.rvs(3, random_state=1)])
def test_tiny_angles(Estimator, turn):
    rows = np.column_stack([1e-9 * TRIANGLE, np.ones(3)]) @ turn
    assert_allclose((turn @ Estimator(SPHERE).fit(rows).estimate_)[:2] / 1e-9, FERMAT, atol=1e-6)


@pytest.mark.filterwarnings("ignore:No balancing weight")
@every_estimator
@pytest.mark.parametrize("size", [1e12, 1e60])
@pytest.mark.parametrize("wild", [(0,), (1,), (0, 1)])
def test_wild_outliers(Estimator, wild, size):
    space, parts = case("R2 BW2", n=100)
    for j in wild:
        parts[j][:49] = size * np.abs(parts[j][0])
    fitted = Estimator(space).fit(parts)
    clean = ProductMedian(space).fit([part[49:] for part in parts])
    reach = clean.factor_dists([part[49:] for part in parts]).max(axis=0)
    assert (clean.factor_dists(fitted.estimate_) < 25 * reach).all()


@every_estimator
@pytest.mark.parametrize("condition", [1e9, 1e12])
@pytest.mark.parametrize("turn", [np.eye(3), ortho_group.rvs(3, random_state=1)])
def test_ill_conditioned_covariances(Estimator, condition, turn, rng):
    # Matrices that commute are a flat space, in the roots of their eigenvalues.
    roots = condition ** -np.array([0.5, 0.25, 0]) * rng.uniform(0.7, 1.4, size=(30, 3))
    roots = np.column_stack([roots[:, 0], rng.uniform(0.2, 0.5, 30), roots[:, 2]])
    expected = roots.mean(axis=0)
    for _ in range(500):
        pulls = 1 / np.linalg.norm(roots - expected, axis=1)
        expected = pulls @ roots / pulls.sum()
    estimate = Estimator(BW3).fit((turn * roots[:, None] ** 2) @ turn.T).estimate_
    assert_allclose(np.linalg.eigvalsh(estimate), expected**2, rtol=1e-3)


@every_estimator
def test_singular_samples_with_a_definite_median(Estimator, rng):
    factors = rng.normal(size=(100, 3, 2))
    fitted = Estimator(BW3).fit(factors @ factors.transpose(0, 2, 1))

    def objective(flat):
        root = flat.reshape(3, 3)
        overlap = np.linalg.svd(root.T @ factors, compute_uv=False).sum(axis=1)
        return np.sqrt((root**2).sum() + (factors**2).sum(axis=(1, 2)) - 2 * overlap).mean()

    root = minimize(objective, np.eye(3).ravel(), jac="3-point", tol=1e-10).x.reshape(3, 3)
    assert_allclose(fitted.estimate_, root @ root.T, atol=1e-6)


@every_estimator
@pytest.mark.parametrize("kind", ["heavy singular row", "zeros"])
def test_a_singular_median_is_refused(Estimator, kind, rng):
    factors = rng.normal(size=(10, 3, 4))
    factors[:7] = factors[0] * [1, 1, 0, 0] * (kind != "zeros")
    with pytest.raises(ValueError, match=r"factor 0 .*rows 0, 1, 2.*shrinkage"):
        _ = Estimator(BW3).fit(factors @ factors.transpose(0, 2, 1)).estimate_


@every_estimator
def test_stock_products_in_any_order(Estimator):
    space, parts = case("R1 S2 BW2")
    fitted = Estimator(space).fit(parts)
    for order in [(2, 0, 1), (1, 2, 0)]:
        stock = ProductManifold([space.factors[j] for j in order])
        found = Estimator(stock).fit(np.hstack([parts[j].reshape(40, -1) for j in order]))
        assert found.estimate_.shape == stock.shape
        assert gap(fitted, parts, [found.factor_estimates_[k] for k in np.argsort(order)]) < 1e-7


def test_weights_multiply_squared_distances():
    fitted = ProductMedian(ProductManifold([LINE, LINE]), (4, 1)).fit(([1, -1, 0], [0, 0, 3]))
    assert_allclose(fitted.estimate_, [[0], [2 / np.sqrt(3)]], atol=1e-8)


def test_sample_weights_reach_every_factor():
    fitted = ProductMedian(gaussian_space(1)).fit(([0, 2, 1], [1, 1, 16]), weights=[1, 1, 1.2])
    assert_allclose(fitted.estimate_, [1, 3.0625])


@pytest.mark.parametrize("Estimator", [*ESTIMATORS, MedianPath])
def test_out_of_iterations(Estimator):
    space, parts = case("S2 BW3")
    with pytest.warns(ConvergenceWarning, match=r"residual.*\de"):
        fitted = Estimator(space, max_iter=1).fit(parts)
    assert not np.all(fitted.converged_)
    assert space.belongs(
        getattr(fitted, "estimates_", None) if Estimator is MedianPath else fitted.estimate_
    ).all()
    for function in (infer, bootstrap):
        with pytest.raises(InferenceError, match="did not converge"):
            function(fitted, parts)


@pytest.mark.parametrize("Estimator", ESTIMATORS)
@pytest.mark.parametrize("scale", [1e-60, 1e50])
def test_inference_follows_the_units(Estimator, scale):
    space, (means, covariances) = case("R2 BW2", n=60)
    results = []
    for parts in [(means, covariances), (scale * means, scale**2 * covariances)]:
        fitted = Estimator(space).fit(parts)
        results.append([infer(fitted, parts), bootstrap(fitted, parts, n_resamples=10, rng=0)])
    for plain, scaled in zip(*results, strict=True):
        assert_allclose(
            scaled.factor_standard_errors, scale * plain.factor_standard_errors, rtol=1e-5
        )
        assert_allclose(scaled.alpha_interval(), plain.alpha_interval(), rtol=1e-3)


@pytest.mark.parametrize("names", CORE)
def test_zero_weight_rows_are_absent_from_inference(names):
    space, parts = case(names, n=60)
    padded = [np.concatenate([np.nan * p[:2], p]) for p in parts]
    weights = np.r_[0, 0, np.ones(60)]
    fitted = CalibratedMedian(space).fit(padded, weights=weights)
    assert score_residual(fitted, parts) < 1e-8
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert_allclose(
            infer(fitted, padded, weights).influence[2:], infer(fitted, parts).influence
        )
    replicates = [
        bootstrap(fitted, *data, n_resamples=5, rng=0) for data in [(padded, weights), (parts,)]
    ]
    assert_allclose(replicates[0].estimates, replicates[1].estimates)


@pytest.mark.parametrize(("scale", "message"), [(1e-170, "smaller units"), (1e170, "larger units")])
def test_beyond_floating_point(scale, message):
    with pytest.raises(ValueError, match=message):
        ProductMedian(PLANE).fit(scale * TRIANGLE)
