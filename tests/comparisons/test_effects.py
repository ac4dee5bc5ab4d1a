import functools
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import geomstats_prodmed as pm
from benchmarks import comparisons as study
from tests.cases import TUNED, case

WIND = pm.CalibratedMedian(pm.table_space(heading=pm.Angle("bearing"), speed="speed"))


@pytest.fixture
def wind(rng):
    site = np.arange(150) % 3
    columns = {"bearing": rng.normal(340 + 30 * site, 10 + 20 * (site == 2)) % 360}
    return pd.DataFrame(columns | {"speed": rng.gamma(9, 1, 150), "site": np.array([*"abc"])[site]})


def test_the_frames(wind):
    found = pickle.loads(pickle.dumps(pm.compare(WIND, wind, "site", rng=0)))
    centres, differences, pairs = found.to_frame(), found.differences(), found.pairs()
    assert differences.index.names == ["group", "reference", "column"]
    assert list(pairs.index[::2]) == [(*pair, "heading") for pair in ("ba", "ca", "cb")]
    estimate, low, high = differences.loc["b", "a", "bearing"]
    assert_allclose(estimate, centres.bearing.b + 360 - centres.bearing.a)
    assert 20 < low < 30 < high < 40
    assert_allclose(
        found.differences(reference="b").loc["a", "b", "bearing"], [-estimate, -high, -low]
    )
    assert_allclose(pairs.loc["b", "a", "heading"][:3], [estimate, low, high], atol=0.7)
    assert list(pairs.pvalue < 0.01) == [True, False] * 3 and not pairs.low[1::2].any()
    rows = wind[wind.site == "c"]
    alone = pm.infer(pm.ProductMedian(WIND.space, found.factor_weights).fit(rows), rows)
    given = pm.compare(pm.ProductMedian(WIND.space, found.factor_weights), wind, "site", rng=0)
    assert_allclose(given.intervals().loc["c"], alone.to_frame(), rtol=1e-4)
    # On symmetric rows, the error of calibrated weights hardly moves a median.
    assert_allclose(found.intervals().loc["c"], alone.to_frame(), rtol=3e-3)
    assert_allclose(found.spreads().estimate["c", "speed"], stats.median_abs_deviation(rows.speed))
    assert found.spread_pvalues[0] < 0.05 < found.spread_pvalues[1]
    assert "differences()" in str(found) and "°" in str(found)
    with pytest.raises(ValueError, match="one of the groups a, b, c, not 'd'"):
        found.differences(reference="d")


def test_units_change_nothing(wind):
    plain, scaled = (
        pm.compare(WIND, wind.assign(speed=u * wind.speed), "site", rng=0) for u in (1, 1e-9)
    )
    for method in ("differences", "pairs", "intervals", "spreads"):
        expected, found = (getattr(one, method)().iloc[1::2, :3] for one in (plain, scaled))
        assert_allclose(1e9 * found, expected, rtol=1e-4, atol=1e-6)
    assert_allclose(scaled.spread_pvalues, plain.spread_pvalues)
    assert_allclose(scaled.pairs().pvalue, plain.pairs().pvalue)


def test_a_small_group_costs_the_others_nothing(wind):
    wind.loc[:5, "site"] = "z"
    for method in (pm.Comparison.differences, pm.Comparison.pairs, pm.Comparison.intervals):
        found = pm.compare(WIND, wind, "site", rng=0)
        assert "Group z has no interval" in found.notes[0]
        with pytest.warns(pm.InferenceWarning, match="Group z has no interval.*below 8"):
            frame = method(found)
        # The same result does not warn again.
        assert method(found).equals(frame)
        assert list(frame.low.isna()) == ["z" in key for key in frame.index]
        assert frame.iloc[:, 0].notna().all()


def test_differences_of_dates_are_durations(rng):
    by = np.arange(60) % 2
    when = pd.Timestamp("2020-01-01", tz="Asia/Tokyo") + pd.to_timedelta(rng.normal(9 * by), "D")
    found = pm.compare(pm.ProductMedian(pm.table_space(t="t")), {"t": when}, by, rng=0)
    _, low, high = found.differences().iloc[0]
    assert pd.Timedelta(days=8) < low < high < pd.Timedelta(days=11) and " days, " in str(found)


def test_large_samples_give_the_normal_theory(rng):
    by = np.arange(40_000) % 2
    table = {"a": rng.normal(by, 1 + by)}
    found = pm.compare(pm.ProductMedian(pm.table_space(a="a")), table, by, n_resamples=9)
    width = 2 * 1.96 * np.sqrt(np.pi / 2 * 5 / 20_000)
    assert_allclose(np.ptp(found.differences()), width, rtol=0.15)
    assert_allclose(found.spreads().estimate, stats.halfnorm.median() * np.array([1, 2]), rtol=0.03)


@pytest.mark.parametrize("name", [*sorted(TUNED.keys() - {"BW14"}), "shapes"])
def test_every_factor(name):
    space, parts = case(f"{name} R1", n=36)
    found = pm.compare(pm.CalibratedMedian(space), parts, np.arange(36) % 2, n_resamples=99, rng=0)
    pairs, spreads = found.pairs(), found.spreads()
    one = pm.ProductMedian(space).fit(found.estimates[:1])
    assert_allclose(pairs.distance, one.factor_dists(found.estimates[1])[0], rtol=1e-6)
    assert (pairs.low <= pairs.distance).all() and (pairs.distance < pairs.high).all()
    assert (spreads.low < spreads.estimate).all() and (spreads.estimate < spreads.high).all()


@pytest.mark.parametrize(("design", "geometry"), [(0, 1), (2, 0), (4, 1)])
@pytest.mark.slow
def test_coverage(design, geometry):
    covers = functools.partial(study.covers, study.COVERED[design], study.GEOMETRIES[geometry])
    found = study.rates(covers, 250)
    assert found.min() >= 0.95 - 3 * np.sqrt(0.95 * 0.05 / 250) and found.mean() < 0.995


@pytest.mark.parametrize(("design", "geometry"), [(0, 1), (3, 0), (6, 2), (8, 0)])
@pytest.mark.slow
def test_size(design, geometry):
    alarms = functools.partial(study.false_alarms, study.NULLS[design], study.GEOMETRIES[geometry])
    found = study.rates(alarms, 200)
    assert found[0] >= 0.01 and found.max() <= 0.05 + 3 * np.sqrt(0.05 * 0.95 / 200)


@pytest.mark.parametrize("name", ["sign test, pairs: 30", "Mood on counts, rows: 100"])
def test_power_beside_the_classical_test(name):
    ours, theirs = study.rates(functools.partial(study.classical, name), 100)
    assert ours >= 0.9 * theirs > 0.4


def test_a_difference_that_is_due_to_another_factor_is_named(rng):
    x, space = rng.exponential(size=500), pm.table_space(x="x", y="y")
    rows = {"x": np.r_[x, x], "y": rng.normal(size=1000) * np.r_[x**2, 1 / (x + 0.2)]}
    for frame in (pm.Comparison.pairs, pm.Comparison.differences):
        result = pm.compare(pm.CalibratedMedian(space), rows, np.arange(1000) // 500, rng=0)
        with pytest.warns(pm.InferenceWarning, match="In x, the joint medians of 1 and 0"):
            assert np.prod(frame(result).iloc[0][["low", "high"]]) > 0
    assert "also follow the other factors" in " ".join(str(result).split())
