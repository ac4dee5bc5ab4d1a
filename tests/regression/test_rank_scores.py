"""Intervals and tests of a regression, against order statistics, theory and simulation."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

import geomstats_prodmed as pm
from benchmarks import regression as simulation
from tests.regression.test_estimator import LINE, WIND, wind


def test_a_frame_in_the_tables_units():
    rows = wind()
    result = pm.infer(pm.MedianRegression(WIND).fit(rows), rows)
    frame = result.to_frame(0.999)
    assert frame.index.names == ["covariate", "column"]
    truth = [0.1, 0.01, 0, 0, 30, 0]
    assert (frame.low < truth).all() and (frame.high > truth).all()
    assert ((frame.high - frame.low).loc["date"] < [0.04, 0.004]).all()
    assert max(result.pvalues.values()) < 1e-3 and "bearing by date" in str(result)
    assert pickle.loads(pickle.dumps(result)).to_frame(0.999).equals(frame)


def test_large_samples_have_the_textbook_width(rng):
    x, y = rng.normal(size=(2, 20_000))
    result = pm.infer(pm.MedianRegression(LINE).fit(x, y), x, y=y)
    width = 2 * 1.96 * np.sqrt(np.pi / 2 / len(x))
    assert_allclose(np.ptp(result.to_frame().iloc[0]), width, rtol=0.25)
    at = np.array([0, 3.0])
    low, high = result.band("factor 0 [0]", at)
    assert_allclose(high - low, width * np.hypot(1, at), rtol=0.25)
    assert (result.band("factor 0 [0]", at, simultaneous=True).high > high).all()


def test_a_groups_band_is_the_sign_tests_interval(rng):
    rows = {"g": np.repeat(["a", "b"], 101), "y": np.r_[1:102, rng.normal(size=101)]}
    result = pm.infer(pm.MedianRegression(pm.table_space(y="y")).fit(rows), rows, serial=False)
    assert_allclose(np.ravel(result.band("y", {"g": ["a"]})), [41, 61], atol=1)


def test_a_band_of_many_rows_crosses_the_cut():
    rows = wind()
    fitted = pm.MedianRegression(WIND).fit(rows)
    low, high = pm.infer(fitted, rows).band("bearing", rows)
    curve = fitted.predict_frame(rows).bearing
    assert ((low < curve) & (curve < high) & (high - low < 10)).all() and np.ptp(curve) > 300


@pytest.mark.parametrize("kind", ["turns", "opposite"])
def test_a_plain_effect_has_a_small_pvalue(kind, rng):
    x = rng.uniform(0, 4, 80) if kind == "turns" else np.arange(80) % 2 / 2
    rows = {"x": x, "a": (360 * x + rng.normal(0, 10, 80)) % 360}
    fitted = pm.MedianRegression(pm.table_space(a=pm.Angle("a"))).fit(rows)
    assert pm.infer(fitted, rows).pvalues["x"] < 1e-3


def test_copies_in_a_cluster_add_nothing(rng):
    x, y = rng.normal(size=(2, 150))
    plain = pm.infer(pm.MedianRegression(LINE).fit(x, y), x, y=y).to_frame()
    x, y, clusters = (a.repeat(4) for a in (x, y, np.arange(150)))
    fitted = pm.MedianRegression(LINE).fit(x, y)
    assert_allclose(pm.infer(fitted, x, y=y, clusters=clusters).to_frame(), plain, atol=0.03)
    with pytest.warns(pm.InferenceWarning, match="Neighbouring rows are alike"):
        pm.infer(fitted, x, y=y)
    with pytest.raises(pm.InferenceError, match="not what the model was fitted to"):
        pm.infer(fitted, x, y=y + 1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("design", "space"), [(3, "column"), (5, "column"), (0, "sphere")])
def test_coverage_size_and_power(design, space):
    design = simulation.DESIGNS[design]
    limits = np.array([simulation.covers(design, space, k) for k in range(60)]).reshape(-1, 3)
    assert 0.87 < np.mean((limits[:, 1] <= 0) & (limits[:, 2] >= 0)) < 1
    assert np.mean([simulation.rejects(design, space, 0, k)[0] for k in range(60)]) < 0.14
    assert np.mean([simulation.rejects(design, space, 20, k)[0] for k in range(10)]) > 0.7


def test_a_factor_that_is_outweighed_or_constant():
    rows = wind()
    # With 31 rows at each site, the speed's own fit has no tie.
    heavy = wind(93).eval("speed = 1e4 * speed")
    with pytest.raises(pm.InferenceError, match="outweigh"):
        pm.infer(pm.MedianRegression(WIND, alpha=1).fit(heavy), heavy)
    with pytest.warns(ConvergenceWarning, match="outweigh"):
        tied = pm.MedianRegression(WIND, alpha=1).fit(rows.eval("speed = 1e4 * speed"))
    assert tied.n_iter_ < 20
    exact = rows.assign(bearing=(rows.date - rows.date.min()).dt.total_seconds() / 1e6)
    with pytest.warns(pm.DegenerateDataWarning):
        fitted = pm.MedianRegression(WIND).fit(exact)
    frame = pm.infer(fitted, exact).to_frame().loc["date"]
    assert_allclose(frame, [[0.0864] * 3, [0.01] * 3], atol=0.002)
    with pytest.warns(pm.DegenerateDataWarning, match="constant"):
        fitted = pm.MedianRegression(WIND).fit(rows := rows.assign(bearing=5.0))
    frame = pm.infer(fitted, rows).to_frame().loc["date"]
    assert_allclose(frame, [[0] * 3, [0.01] * 3], atol=0.002)
