"""The glitch filter removes detours and never makes one, and obeys a highest speed."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import geomstats_prodmed as pm
from benchmarks.tracks import ferry

V, PLANE = pm.table_space(v="v"), pm.table_space(place=["x", "y"])


def test_a_good_row_beside_a_pause():
    rows = {"t": np.r_[0, 600:630], "v": np.r_[0, 1.5 * np.arange(30)]}
    assert not pm.despike(V, rows, 11, on="t").outliers.any()
    moving = pm.rolling_median(V, rows, 11, on="t", degree=1, center=True, min_periods=1)
    assert_allclose(moving.to_dict()["v"], rows["v"], atol=1e-9)
    # Motion that went on during the pause is still followed.
    rows["v"] = 1.5 * rows["t"]
    moving = pm.rolling_median(V, rows, 11, on="t", degree=1, center=True, min_periods=1)
    assert_allclose(moving.to_dict()["v"], rows["v"], atol=1e-9)


@pytest.mark.parametrize("length", [1, 2, 3, 4])
@pytest.mark.parametrize("place", ["start", "middle", "end"])
def test_runs_of_far_glitches(length, place):
    clean = np.arange(10.0, 50)
    start = {"start": 0, "middle": 17, "end": 40 - length}[place]
    is_bad = np.isin(np.arange(40), start + np.arange(length))
    found = pm.despike(V, {"v": np.where(is_bad, -500, clean)}, 11).to_frame(outliers=True)
    assert_array_equal(found.v_outlier, is_bad)
    assert_allclose(found.v, clean, atol=1e-6)


def test_an_arrival_is_no_run_of_glitches(rng):
    rows = {"v": np.r_[-3000, -2000, -1000, rng.normal(0, 1, 30)]}
    assert not pm.despike(V, rows, 11).outliers[:3].any()


@given(st.integers(0, 10**6), st.sampled_from([0, 1]), st.sampled_from([7, 11, 400.0]))
def test_no_track_gets_faster_or_longer(seed, degree, window):
    rng = np.random.default_rng(seed)
    rows = ferry(60, rng)
    rows.loc[rng.random(60) < 0.1, "x"] += 10 ** rng.uniform(1, 4)
    mended = pm.despike(PLANE, rows, window, on="t", degree=degree).to_frame()
    before, after = (np.hypot(own.x.diff(), own.y.diff()) for own in (rows, mended))
    durations = rows.t.diff() if degree or window == 400 else 1
    assert (after / durations).max() <= (before / durations).max() * (1 + 1e-9)
    assert after.sum() <= before.sum() + 30


@given(st.integers(0, 10**6))
def test_a_highest_speed_keeps_the_most_rows_that_reach_each_other(seed):
    rng = np.random.default_rng(seed)
    times, places = np.cumsum(rng.uniform(0.5, 2, 9)), rng.normal(0, 2, (9, 2))
    rows = {"t": times, "x": places[:, 0], "y": places[:, 1]}
    found = pm.despike(PLANE, rows, 5, on="t", max_speed=1.5)
    reaches = np.linalg.norm(places - places[:, None], axis=2) <= 1.5 * abs(times - times[:, None])
    subsets = np.array([*itertools.product([False, True], repeat=9)])
    most = max(own.sum() for own in subsets if reaches[own][:, own].all())
    is_good = ~found.outliers[:, 0]
    assert is_good.sum() == most
    assert_array_equal(reaches[is_good].all(axis=0), is_good)
    speeds = np.linalg.norm(np.diff(found.estimates[:, 0], axis=0), axis=1) / np.diff(times)
    assert speeds.max() <= 1.5 * (1 + 1e-9)


def test_a_highest_speed_in_metres_and_seconds():
    # 0.001° of latitude each 10 seconds is 11.1 m/s. A long run lies 110 km off.
    times = pd.date_range("2024", periods=400, freq="10s")
    rows = pd.DataFrame({"lat": 50 + 0.001 * np.arange(400), "lon": 8.0, "depth": 3.0}, times)
    clean = rows.copy()
    rows.iloc[100:200, 0] += 1
    rows.iloc[300, 2] = 90
    space = pm.table_space(place=pm.LatLon("lat", "lon", radius=6371e3), depth="depth")
    found = pm.despike(space, rows, 11, max_speed={"place": 11.2}).to_frame(outliers=True)
    assert_array_equal(found.place_outlier, rows.lat != clean.lat)
    assert_allclose(found[clean.columns], clean, atol=1e-9)
    assert pm.despike(space, clean, 11, max_speed={"place": 11.0}).outliers[:, 0].mean() > 0.9
    in_degrees = pm.table_space(place=pm.LatLon("lat", "lon"))
    assert not pm.despike(in_degrees, clean, 11, max_speed=1.01e-4).outliers.any()
    with pytest.raises(ValueError, match="one of 'place', 'depth'"):
        pm.despike(space, rows, 11, max_speed={"spot": 1})


def test_the_printout_counts_the_rows_that_were_not_judged():
    rows = {"t": np.r_[0.0, 100, 200:220], "v": np.arange(22.0)}
    text = repr(pm.despike(V, rows, 10.0, on="t"))
    assert "Not judged, for too few rows in their windows: 2 in v" in text
    assert "Not judged" not in repr(pm.despike(V, rows, 11, on="t"))
    with pytest.raises(ValueError, match="Only despike"):
        pm.rolling_median(V, rows, 3).to_frame(outliers=True)
