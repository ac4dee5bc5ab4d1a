import tracemalloc

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from geomstats_prodmed import (
    BalancedMedian,
    CalibratedMedian,
    InferenceWarning,
    MedianPath,
    ProductMedian,
    bootstrap,
    bures_wasserstein_space,
    euclidean_space,
    infer,
)
from tests.cases import ESTIMATORS, case, covariances, first


@pytest.mark.parametrize("Estimator", [*ESTIMATORS, MedianPath])
def test_warm_replicates_are_cold_fits_to_the_resamples(Estimator, rng):
    space, parts = case("S2 BW2 R1", n=80)
    weights = rng.uniform(0.5, 2, 80)
    fitted = Estimator(space).fit(parts, weights=weights)
    result = bootstrap(fitted, parts, weights, n_resamples=3, rng=5)
    entropy = np.random.default_rng(5).integers(2**32, size=4).tolist()
    for number in range(3):
        rows = np.random.default_rng([*entropy, number]).integers(80, size=80)
        cold = clone(fitted).fit([part[rows] for part in parts], weights=weights[rows])
        expected = cold.estimates_ if Estimator is MedianPath else cold.estimate_
        assert_allclose(result.estimates[number], expected, atol=1e-7)
        assert_allclose(result.factor_weights[number], cold.factor_weights_, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("Estimator", ESTIMATORS)
def test_agrees_with_the_sandwich(Estimator):
    space, parts = case("R2 R3", n=1000)
    fitted = Estimator(space).fit(parts)
    result, theory = bootstrap(fitted, parts, n_resamples=400, rng=0), infer(fitted, parts)
    assert_allclose(result.factor_standard_errors, theory.factor_standard_errors, rtol=0.1)
    assert_allclose(result.alpha_standard_error, theory.alpha_standard_error, rtol=0.25)
    assert_allclose(result.alpha_interval(), theory.alpha_interval(), atol=0.05)
    assert_allclose(result.interval(first), theory.interval(first), atol=0.03)
    assert_allclose(result.covariance, theory.covariance, atol=0.25 * theory.covariance.max())
    assert sum(result.contains(point, 0.8) for point in result.estimates) in range(319, 323)
    assert "400 resamples, 0 failed" in str(result)


def test_path_band_holds_its_share_of_the_replicates():
    space, parts = case("R2 R1", n=200)
    result = bootstrap(MedianPath(space, [0.3, 1, 1.7]).fit(parts), parts, n_resamples=199, rng=0)
    low, high = result.band(first, 0.9)
    values = result.estimates[:, :, 0]
    assert ((low <= values) & (values <= high)).all(axis=1).sum() in (179, 180)
    assert "α = 1.7" in result._repr_html_()


def test_the_same_whatever_n_jobs_is(capsys):
    space, parts = case("S2 BW2")
    fitted = CalibratedMedian(space).fit(parts)
    serial = bootstrap(fitted, parts, n_resamples=12, rng=3)
    assert capsys.readouterr() == ("", "")
    parallel = bootstrap(fitted, parts, n_resamples=12, rng=3, n_jobs=2, progress=True)
    assert "12/12" in capsys.readouterr().err
    assert_array_equal(serial.estimates, parallel.estimates)
    assert (bootstrap(fitted, parts, n_resamples=12, rng=4).estimates != serial.estimates).any()


def test_failed_resamples_are_counted(rng):
    rows = covariances(2)(20, rng)
    rows[:7] = np.diag([4.0, 0])
    fitted = ProductMedian(bures_wasserstein_space(2)).fit(rows)
    with pytest.warns(InferenceWarning, match=r"of 40 resamples failed .*singular"):
        result = bootstrap(fitted, rows, n_resamples=40, rng=0)
    assert 0 < result.n_failed == 40 - len(result.estimates)


@pytest.mark.parametrize("backend", ["multiprocessing", "threading"])
def test_joblibs_other_backends(backend):
    space, parts = case("normals R1")
    fitted = CalibratedMedian(space).fit(parts)
    with joblib.parallel_config(backend=backend):
        found = bootstrap(fitted, parts, n_resamples=6, rng=0, n_jobs=2)
    assert_array_equal(found.estimates, bootstrap(fitted, parts, n_resamples=6, rng=0).estimates)


def test_a_failure_is_reported_by_its_reason():
    space, (plane, line) = case("R2 R1", n=40)
    line[:18] = 0
    with pytest.warns(InferenceWarning, match=r"failed \(No balancing weight exists\)"):
        bootstrap(BalancedMedian(space).fit((plane, line)), (plane, line), n_resamples=40, rng=0)


def test_the_memory_of_many_resamples_is_that_of_a_few(rng):
    X = rng.normal(size=(100_000, 8))
    fitted = ProductMedian(euclidean_space(8)).fit(X)
    tracemalloc.start()
    bootstrap(fitted, X, n_resamples=8, rng=0, serial=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3.5 * X.nbytes
