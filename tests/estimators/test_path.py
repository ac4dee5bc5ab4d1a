import autograd
import autograd.numpy as anp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import geomstats_prodmed as pm
from geomstats_prodmed import CalibratedMedian, MedianPath, ProductMedian, datasets
from tests.cases import CORE, case, gap


@pytest.mark.parametrize("relative_to", [None, "calibrated"])
@pytest.mark.parametrize("names", [*CORE, "H2 R1", "BW14 R2"])
def test_against_separate_fits_and_finite_differences(names, relative_to):
    space, parts = case(names)
    alphas, factor = [1.7, 0.3, 0.35, 0.4, 0.45], len(parts) - 1
    path = MedianPath(space, alphas, relative_to=relative_to, factor=factor).fit(parts)
    base = CalibratedMedian(space).fit(parts).scales_ ** -2 if relative_to else np.ones(len(parts))

    def weights_at(alpha):
        return base * np.where(np.arange(len(parts)) == factor, alpha, 2 - alpha)

    def fit(alpha):
        return ProductMedian(space, weights_at(alpha), tol=1e-12).fit(parts)

    for k, alpha in enumerate(alphas):
        alone, point = fit(alpha), path.estimates_[k]
        assert gap(alone, parts, point) < 1e-8
        assert_allclose(path.factor_weights_[k], alone.factor_weights_)
        weights = weights_at(alpha) if relative_to else alone.factor_weights_
        distances = np.sqrt(alone.factor_dists(parts) ** 2 @ weights)
        assert_allclose(path.objectives_[k], distances.mean(), rtol=1e-12)
        assert_allclose(path.displacement_[k], fit(1).factor_dists(point)[0], atol=1e-8)
        ahead, behind = fit(alpha + 1e-4).estimate_, fit(alpha - 1e-4).estimate_
        assert_allclose(path.derivatives_[k], (ahead - behind) / 2e-4, rtol=1e-3, atol=1e-5)
        speeds = (alone.factor_dists(ahead) + alone.factor_dists(behind))[0] / 2e-4
        assert_allclose(path.factor_sensitivity_[k], speeds, rtol=1e-3)
        assert_allclose(path.sensitivity_[k] ** 2, weights @ speeds**2, rtol=1e-3)
        terms = alone.factor_weights_ * alone.factor_dists(parts) ** 2
        share = np.mean(terms[:, factor] / terms.sum(axis=1))
        assert_allclose(path.balance_[k], (len(parts) * share - 1) / factor, atol=1e-8)


def test_derivative_against_autograd():
    parts = datasets.make_euclidean_mixture(200, rng=0)
    path, rows = MedianPath(datasets.euclidean_mixture_space()).fit(parts), np.hstack(parts)

    def score(point, alpha):
        squares = (rows - point) ** 2
        radii = anp.sqrt(
            alpha * squares[:, :2].sum(axis=1) + (2 - alpha) * squares[:, 2:].sum(axis=1)
        )
        return anp.mean((rows - point) / radii[:, None], axis=0)

    assert_allclose(path.alphas_, np.linspace(0.05, 1.95, 39))
    for point, alpha, derivative in zip(
        path.estimates_, path.alphas_, path.derivatives_, strict=True
    ):
        A, B = (autograd.jacobian(score, k)(point.ravel(), alpha) for k in (0, 1))
        assert_allclose(derivative.ravel(), -np.linalg.solve(A, B), rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("names", CORE)
def test_the_naive_minimiser_is_an_end_of_the_grid(names):
    space, parts = case(names)
    path = MedianPath(space).fit(parts)
    assert path.converged_.all()
    assert path.naive_alpha_ in (0.05, 1.95)
    slopes = np.diff(path.objectives_) / np.diff(path.factor_weights_[:, 0])
    assert np.diff(slopes).max() < 0


def test_a_median_on_a_sample_does_not_move():
    space, parts = case("R2 S2", n=5)
    path = MedianPath(space).fit(parts, weights=[1, 1, 1, 1, 5])
    assert not path.sensitivity_.any() and not path.displacement_.any()


@pytest.mark.parametrize(
    "options", [{"alphas": [0, 1]}, {"alphas": []}, {"factor": 2}, {"relative_to": "marginal"}]
)
def test_bad_parameters(options):
    space, parts = case("R2 R1")
    with pytest.raises(ValueError, match=next(iter(options))):
        MedianPath(space, **options).fit(parts)


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_a_calibrated_path_is_in_radial_scales(unit):
    space = pm.datasets.euclidean_mixture_space()
    X = np.stack(pm.datasets.make_euclidean_mixture(300, rng=0), axis=1) * [[unit], [1]]
    path = MedianPath(space, relative_to="calibrated").fit(X)
    near_one = MedianPath(space, [1 - 1e-4, 1 + 1e-4], relative_to="calibrated").fit(X)
    velocity = np.diff(near_one.estimates_, axis=0)[0] / 2e-4 / path.scales_[:, None]
    assert_allclose(path.sensitivity_[19], np.linalg.norm(velocity), rtol=1e-3)
    assert (np.diff(path.objectives_, 2) < 0).all() and path.naive_alpha_ == 0.05
    squares = (np.linalg.norm(X - path.estimates_[0], axis=2) / path.scales_) ** 2
    assert_allclose(path.objectives_[0], np.sqrt(squares @ [0.05, 1.95]).mean())


def test_a_path_from_an_estimators_given_weights_is_in_radial_scales_too():
    space = pm.datasets.euclidean_mixture_space()
    X = np.stack(pm.datasets.make_euclidean_mixture(100, rng=0), axis=1) * [[1e3], [1]]
    given = pm.ProductMedian(space, pm.CalibratedMedian(space).fit(X).factor_weights_)
    calibrated = MedianPath(space, [0.1, 1, 1.9], relative_to="calibrated").fit(X)
    path = MedianPath(space, [0.1, 1, 1.9], relative_to=given).fit(X)
    assert_allclose(path.sensitivity_, calibrated.sensitivity_, rtol=1e-5)
    assert_allclose(path.objectives_, calibrated.objectives_, rtol=1e-7)
    with pytest.raises(TypeError, match="fit that estimator itself"):
        pm.ProductMedian(space, pm.CalibratedMedian(space)).fit(X)


def test_an_estimator_is_a_rule_wherever_one_is_named():
    space, parts = case("S2 BW2 R1", n=40)
    rule = pm.CalibratedMedian(space, dimension_adjusted=True).fit([p[:9] for p in parts])
    expected = clone(rule).fit(parts).estimate_
    found = [
        MedianPath(space, [1], relative_to=rule).fit(parts).estimates_[0],
        clone(pm.StreamingMedian(space, rule)).fit(parts).estimate_,
        pm.MedianEnvelope(space, rule).fit(parts).estimate_,
        pm.GroupMedians(space, rule).fit(parts, np.zeros(40)).estimates_[0],
        pm.batch_median(space, [part[:, None] for part in parts], rule).estimates[0],
        pm.product_median(space, parts, rule),
    ]
    assert_allclose(found, [expected] * len(found), atol=1e-6)
    with pytest.raises(ValueError, match="same space"):
        pm.StreamingMedian(space, pm.CalibratedMedian(case("R2 R1")[0])).fit(parts)
    with pytest.raises(ValueError, match="marginal median"):
        MedianPath(space, relative_to=pm.MarginalMedian(space)).fit(parts)


def test_a_long_stream_keeps_a_root_mean_square_scale(rng):
    space = pm.datasets.euclidean_mixture_space()
    X, rule = rng.lognormal(size=(3000, 2, 2)), pm.CalibratedMedian(space, scale="rms")
    stream = pm.StreamingMedian(space, rule, summary_size=200).fit(X)
    assert_allclose(stream.scales_, rule.fit(X).scales_, rtol=1e-3)


def test_the_summary_says_what_alpha_multiplies():
    space, parts = case("S2 BW2 R1", n=40)
    path = MedianPath(space, [1, 1.5], relative_to="balanced", factor=1).fit(parts)
    assert_allclose(path.balance_[0], 0, atol=1e-7)
    text = " ".join(str(pm.infer(path, parts)).split())
    assert "α multiplies the weight of covariance, and 2 − α those of the others" in text


def test_a_grid_whose_middle_is_one_only_up_to_rounding():
    space, parts = case("S2 R1")
    alphas = np.r_[0.2, 0.5, 0.8, np.nextafter(1, 0), 1.2, 1.5, np.nextafter(1.5, 2), 1.7, 1.9]
    path = MedianPath(space, alphas).fit(parts)
    singles = [pm.ProductMedian(space, alpha).fit(parts).estimate_ for alpha in alphas]
    assert_allclose(path.estimates_, singles, atol=1e-7)
