"""Clusters, series, unequal weights, ties and cuts."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from geomstats.datasets.utils import load_emg
from geomstats.geometry.euclidean import Euclidean
from numpy.testing import assert_allclose
from scipy import fft, stats

import geomstats_prodmed as pm
from benchmarks import dependence as study
from tests.cases import ESTIMATORS, case, first, unit

DESIGNS = {design.name: design for design in study.DESIGNS}
CURVED = study.GEOMETRIES[1]
both = pytest.mark.parametrize(
    "method", [pm.infer, lambda *a, **k: pm.bootstrap(*a, **k, n_resamples=199, rng=0)]
)


def drawn(name, seed=0):
    noise, options = DESIGNS[name].draw(3, np.random.default_rng(seed))
    return CURVED.space, CURVED.place(noise), options


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["10 unequal clusters", "AR(0.9)", "log-normal weights", "60 rows in dimension 44"]
)
def test_regions_and_intervals_cover(name):
    design = DESIGNS[name]
    values = study.gather(
        study.cover(design, design.geometry(CURVED), k, False) for k in range(150)
    )
    for part in ("region", "interval"):
        assert 0.95 - 3 * np.sqrt(0.95 * 0.05 / 150) <= np.mean(values["infer", part]) < 1
    assert np.median(values["infer", "width"]) < 1.5 * 2 * 1.96 * np.std(values["estimate"])


def test_the_cluster_covariance_is_the_jackknifes():
    space, X, options = drawn("50 unequal clusters")
    labels, fitted = options["clusters"], pm.ProductMedian(space, (1, 1e-5)).fit(X)
    result = pm.infer(fitted, X, **options)
    left_out = [
        pm.ProductMedian(space, (1, 1e-5)).fit(X, weights=labels != g).estimate_ for g in range(50)
    ]
    assert_allclose(
        result.factor_standard_errors[1], np.sqrt(49 * np.var(left_out, axis=0)[-1]), rtol=0.1
    )
    assert "50 independent clusters" in str(result) and 20 < result.degrees_of_freedom < 49


def test_equal_clusters_give_student_and_hotelling():
    space, X, options = drawn("20 equal clusters")
    fitted = pm.ProductMedian(space, (1, 1e-5)).fit(X)
    result = pm.infer(fitted, X, **options)
    means = result.influence.reshape(20, 15, 3).mean(axis=1)
    expected = stats.ttest_1samp(means[:, 2] + fitted.estimate_[3], 0).confidence_interval()
    assert_allclose(result.interval(lambda point: point[3], method="wald"), expected, rtol=1e-6)
    edge = np.linalg.cholesky(np.cov(means.T) / 20)[:, 0] * np.sqrt(
        stats.f.ppf(0.95, 3, 17) * 19 * 3 / 17
    )
    for stretch in (0.99, 1.01):
        point = space.metric.exp(stretch * edge @ result.basis, fitted.estimate_)
        assert result.contains(point, method="wald") is (stretch < 1)


def test_the_serial_covariance_is_that_of_the_slow_cosines():
    space, X, _ = drawn("AR(0.5)")
    result = pm.infer(pm.CalibratedMedian(space).fit(X), X, serial=True)
    count = round(result.degrees_of_freedom)
    waves = fft.dct(result.influence, axis=0, norm="ortho")[1 : count + 1]
    assert 4 < count < 30 and "stationary series" in str(result)
    assert_allclose(np.diag(result.covariance), (waves**2).mean(axis=0) / 300, rtol=0.03)


def test_a_slow_drift_under_fast_noise_shortens_the_waves(rng):
    rows = rng.normal(size=(4000, 2)) + 0.3 * np.repeat(rng.normal(size=(10, 2)), 400, axis=0)
    assert (
        pm.infer(pm.ProductMedian(Euclidean(2)).fit(rows), rows, serial=True).degrees_of_freedom
        < 17
    )


@both
@pytest.mark.parametrize("Estimator", [*ESTIMATORS, pm.MedianPath])
def test_copies_of_rows_in_a_cluster_add_nothing(Estimator, method):
    space, parts = case("S2 R2", n=120)
    copies, labels = [np.repeat(part, 4, axis=0) for part in parts], np.arange(480) // 4
    median = (
        pm.MedianPath(space, [0.5, 1], relative_to="calibrated")
        if Estimator is pm.MedianPath
        else Estimator(space)
    )
    plain = method(median.fit(parts), parts)
    result = pickle.loads(pickle.dumps(method(median.fit(copies), copies, clusters=labels)))
    assert_allclose(result.factor_standard_errors, plain.factor_standard_errors, rtol=0.06)
    ends = [
        one.band(first, rng=0) if Estimator is pm.MedianPath else one.interval(first)
        for one in (result, plain)
    ]
    assert_allclose(*[np.subtract(*pair) for pair in ends], rtol=0.15)
    if Estimator is not pm.MedianPath:
        assert_allclose(*[np.subtract(*one.alpha_interval()) for one in (result, plain)], rtol=0.25)
        assert result.contains(median.estimate_) and not result.contains(([1, 0, 0], [0, 0]))
    assert result.degrees_of_freedom == pytest.approx(119) and "120 independent" in str(result)


@pytest.mark.parametrize("name", ["20 equal clusters", "AR(0.9)"])
def test_the_bootstrap_and_dask_agree_with_infer(name):
    space, X, options = drawn(name)
    fitted = pm.CalibratedMedian(space).fit(X)
    expected = pm.infer(fitted, X, **options)
    lazy = pm.infer(fitted, [da.from_array(part, 110) for part in X], **options)
    assert_allclose(lazy.covariance, expected.covariance, rtol=0.02)
    resampled = pm.bootstrap(fitted, X, **options, n_resamples=299, rng=0)
    assert_allclose(resampled.factor_standard_errors, expected.factor_standard_errors, rtol=0.35)


@pytest.mark.slow
def test_the_check_fires_on_series_alone():
    assert np.mean([study.alarm(0.5, CURVED, k) for k in range(60)]) >= 0.95
    assert not any(study.alarm(0, CURVED, k) for k in range(100))


@both
def test_sorted_rows(method):
    space, parts = case("R2 R1", n=200)
    parts = [part[np.argsort(parts[1][:, 0])] for part in parts]
    fitted = pm.CalibratedMedian(space).fit(parts)
    with pytest.warns(
        pm.InferenceWarning, match=r"factor 1 .*clusters.*serial=True.*merely sorted"
    ):
        assert "Caution: Neighbouring" in str(method(fitted, parts))
    assert not method(fitted, parts, serial=False).notes


def test_windows_of_a_recording():
    emg = load_emg()
    emg["run"] = (emg.label != emg.label.shift()).cumsum()
    emg = emg[emg.label == "rock"].assign(window=lambda rows: rows.groupby("run").cumcount() // 100)
    emg = emg[emg.groupby(["run", "window"]).run.transform("size") == 100]
    keys, *X = pm.gaussians_from_groups(emg[[f"c{k}" for k in range(8)]], emg[["run", "window"]])
    fitted = pm.CalibratedMedian(pm.gaussian_space(8)).fit(X)
    with pytest.warns(pm.InferenceWarning, match="Neighbouring rows"):
        naive = pm.infer(fitted, X)
    honest = pm.infer(fitted, X, clusters=keys[:, 0])
    assert 6 < honest.factor_standard_errors[1] / naive.factor_standard_errors[1] < 8.5


@both
def test_bad_arguments(method):
    space, parts = case("R2 R1", n=60)
    fitted, labels = pm.ProductMedian(space).fit(parts), np.arange(60) // 6
    refused = {
        "Too few clusters: there are 3": {"clusters": labels % 3},
        "by their sizes count for 1.2": {"clusters": np.maximum(np.arange(60), 53)},
        "59,.*60 rows": {"clusters": labels[1:]},
        "row 2 has no label": {"clusters": ["a", "b", np.nan, *labels[3:].astype(str)]},
        "row 1 has no label": {"clusters": pd.array([1, None, *labels[2:]])},
        "not both": {"clusters": labels, "serial": True},
        "serial must be True or False": {"serial": "yes"},
    }
    for message, options in refused.items():
        with pytest.raises((ValueError, TypeError), match=message):
            method(fitted, parts, **options)
    few = [part[:15] for part in parts]
    with pytest.raises(pm.InferenceError, match="too short"):
        method(pm.ProductMedian(space).fit(few), few, serial=True)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::geomstats_prodmed.InferenceWarning")
@pytest.mark.parametrize(
    ("names", "Estimator"), [("R1", pm.ProductMedian), ("R1 R1", pm.CalibratedMedian)]
)
def test_rounded_rows_get_an_interval_that_covers(names, Estimator):
    space, hits = case(names)[0], 0
    for seed in range(100):
        rows = np.round(2 * np.random.default_rng(seed).normal(size=(200, space.dim)))
        result = pm.infer(Estimator(space).fit(rows), rows)
        low, high = result.interval(first)
        hits += low <= 0 <= high and high - low <= 2 and result.contains(np.zeros(space.shape))
    assert hits >= 92


def test_the_bootstraps_region_follows_the_score():
    parts = pm.datasets.make_euclidean_mixture(100, rng=3)
    fitted = pm.ProductMedian(pm.datasets.euclidean_mixture_space()).fit(parts)
    result, rows = pm.bootstrap(fitted, parts, n_resamples=199, rng=0), np.hstack(parts)

    def statistic(point):
        scores = unit(rows - point.ravel())
        return scores.sum(axis=0) @ np.linalg.solve(scores.T @ scores, scores.sum(axis=0))

    critical = np.sort([*map(statistic, result.estimates)])[-10]
    candidates = fitted.estimate_ + 1.5 * (result.estimates[:40] - fitted.estimate_)
    verdicts = [result.contains(point) for point in candidates]
    assert (
        verdicts == [statistic(point) <= critical for point in candidates]
        and 0 < sum(verdicts) < 40
    )


def test_a_trend_is_no_stationary_series(rng):
    table = {"a": np.linspace(0, 50, 300) + rng.normal(size=300), "b": rng.normal(size=300)}
    with pytest.warns(pm.InferenceWarning, match="has a trend"):
        pm.infer(pm.CalibratedMedian(pm.table_space(a="a", b="b")).fit(table), table, serial=True)
