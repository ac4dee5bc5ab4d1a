"""Windows that follow motion, the glitch filter, and how their results are written."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy.spatial.transform import Rotation

import geomstats_prodmed as pm
from benchmarks.tracks import POSES, spoilt, vehicle
from tests.cases import FACTORS, case

V, A = pm.table_space(v="v"), pm.table_space(v=pm.Angle("v"))
TURNS = pm.table_space(q=pm.Quaternion(x="x", y="y", z="z", w="w"))
pytestmark = pytest.mark.usefixtures("kernel")


def geodesic(name, times):
    """Return a factor, and its points along a geodesic by the median's own chart."""
    space, (rows,) = case(name, 9)
    fitted = pm.ProductMedian(space.factors[0]).fit(rows)
    return fitted, np.outer(times, fitted.transform(rows)[0]) / times.max()


@pytest.mark.parametrize("name", FACTORS)
def test_steady_motion_is_followed_on_every_factor(name, rng):
    times = np.cumsum(rng.uniform(0.5, 1.5, 12))
    fitted, coords = geodesic(name, times / 2 - 1)
    clean, coords[6] = fitted.inverse_transform(coords / 2), np.roll(coords[-1], 1) + coords[0]
    rows = fitted.inverse_transform(coords / 2)
    found = pm.despike(fitted.space, rows, 7, on=times)
    assert np.flatnonzero(found.outliers).tolist() == [6]
    assert_array_equal(np.delete(found.estimates, 6, 0), np.delete(rows, 6, 0))
    trailing = pm.rolling_median(fitted.space, rows, 7, on=times, degree=1)
    for points, truth in [(found.estimates, clean), (trailing.estimates[6:], clean[6:])]:
        assert_allclose(
            fitted.transform(points), fitted.transform(truth), atol=1e-3 * np.abs(coords).max()
        )


def test_the_recipe_on_flat_factors(rng):
    rows, times = rng.normal(size=(30, 3)).cumsum(axis=0), np.cumsum(rng.uniform(1, 3, 30))
    space = pm.ScaledProductManifold([pm.euclidean_space(2), pm.euclidean_space(1)])
    found = pm.rolling_median(space, rows, 9, 0.5, on=times, degree=1, center=True)
    for k in range(4, 26):
        own, lags = rows[k - 4 : k + 5], times[k - 4 : k + 5] - times[k]
        rates = (own[4:] - own[:5]) / (lags[4:] - lags[:5])[:, None]
        velocity = np.r_[pm.product_median(space.factors[0], rates[:, :2]), np.median(rates[:, 2])]
        assert_allclose(
            found.estimates[k],
            pm.product_median(space, own - np.outer(lags, velocity), 0.5),
            atol=1e-3,
        )


@pytest.mark.parametrize("step", [20, 100, -130])
def test_a_phase_that_turns_within_a_window(step, rng):
    angles = step * np.arange(60.0) + rng.normal(0, 0.5, 60)
    rows = {"v": (angles + 170 * (np.arange(60) % 20 == 10)) % 360}
    found = pm.despike(A, rows, 11)
    assert np.flatnonzero(found.outliers).tolist() == [10, 30, 50]
    assert np.abs((found.to_dict()["v"] - angles + 180) % 360 - 180).max() < 2


@pytest.mark.parametrize("window", [5, 7, 11])
def test_a_glitch_in_any_direction(window):
    clean = np.tile([322.0, 331, 338, 346, 355, 2, 9, 18, 24, 33, 41], (33, 1))
    rows = clean + np.outer(np.arange(20, 341, 10), np.arange(11) == 5)
    found = pm.despike(A, {"v": rows.ravel() % 360}, window, by=np.arange(33).repeat(11))
    assert_array_equal(found.outliers.ravel(), (rows != clean).ravel())
    assert np.abs((found.to_dict()["v"] - clean.ravel() + 180) % 360 - 180).max() < 3


@pytest.mark.parametrize("share", [0.02, 0.1])
def test_glitches_of_a_vehicle(rng, share):
    clean = vehicle(1500, rng)
    rows, truth = spoilt(clean, share, rng)
    before = rows.copy()
    found = pickle.loads(pickle.dumps(pm.despike(POSES, rows, 11)))
    assert found.outliers[truth].mean() >= 0.95 and found.outliers[~truth].mean() <= 0.005
    assert_array_equal(found.outliers, found.factor_dists > 4.5 * found.spreads)
    frame, kept = found.to_frame()[rows.columns], ~found.outliers.any(axis=1)
    assert_frame_equal(frame[kept], rows[kept], check_exact=True)
    assert_frame_equal(rows, before)
    assert np.quantile(np.abs(frame - clean)[truth[:, 0]], 0.95) < 0.2
    assert "Glitches replaced" in repr(found)
    # The same windows see none of it if motion counts as spread.
    assert pm.despike(POSES, rows, 11, degree=0).outliers[truth[:, 0], 0].mean() < 0.2


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize("window", [5, 6, 11, 101])
@pytest.mark.parametrize("step", [1e-9, 0.5, 1, 2, 4])
def test_clean_rows_are_seldom_flagged(rng, step, window, degree):
    rows = {"v": step * np.round(rng.normal(90.3, 1, 3000) / step)}
    assert pm.despike(V, rows, window, degree=degree).outliers.mean() <= 0.005


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_exact_rows(unit):
    assert not pm.despike(A, {"v": [0, 0, 360, 0, 0, 360, 0]}, 5).outliers.any()
    ramp = np.where(np.arange(20) == 7, np.nan, 0.1 * np.arange(20) - 1) * unit
    found = pm.despike(V, {"v": ramp}, 5, nan_policy="omit")
    assert not found.outliers.any()
    assert_array_equal(found.to_dict()["v"], ramp)
    found = pm.despike(V, {"v": unit * np.array([5, 5, 5, 100, 5, 5, 5])}, 5)
    assert found.outliers.sum() == 1 and (found.estimates == 5 * unit).all()
    found = pm.despike(V, {"v": unit * np.array([1, 2, 3, 4, 1e30, 6, 7, 8, 9])}, 5)
    assert_allclose(found.estimates.ravel(), unit * np.arange(1, 10))
    ramp[12] += 0.05 * unit
    assert not pm.despike(V, {"v": ramp}, 7, nan_policy="omit").outliers.any()
    ramp[12] += 0.1 * unit
    assert np.flatnonzero(pm.despike(V, {"v": ramp}, 7, nan_policy="omit").outliers).tolist() == [
        12
    ]


@pytest.mark.parametrize("policy", ["omit", "partial"])
def test_groups_gaps_and_uneven_times(rng, policy):
    n = 400
    times, site = np.cumsum(rng.uniform(1, 9, n)).round(), np.arange(n) % 2
    noise = np.where(site, 1, 0.01) * rng.uniform(-1, 1, (2, n))
    rows = pd.DataFrame({"x": (1 + site) * times + noise[0], "y": noise[1], "site": site})
    rows["when"] = pd.Timestamp("2024") + pd.to_timedelta(times, "s")
    rows.loc[100, "x"] += 20
    rows.loc[[201, 300], "y"] = 30
    rows.loc[[50, 51, 300], "x"] = np.nan
    space = pm.table_space(x="x", y="y")
    for window, on in [(11, "when"), ("120s", "when"), (120.0, times)]:
        found = pm.despike(space, rows, window, on=on, by="site", nan_policy=policy)
        assert (
            np.argwhere(found.outliers).tolist()
            == [[100, 0], [201, 1], [300, 1]][: 2 + (policy == "partial")]
        )
        assert_array_equal(found.to_frame().isna(), rows[["x", "y"]].isna())
    moving = pm.rolling_median(
        space, rows, 9, on="when", by="site", degree=1, min_periods=5, nan_policy=policy
    )
    assert np.abs(moving.to_dict()["x"] - (1 + site) * times)[20:].max() < 3


def test_results_are_written_as_their_rows_are():
    turns = Rotation.from_euler("z", np.arange(150, 211, 10)[:, None], degrees=True).as_quat()
    turns[2] *= -1
    rows = pd.DataFrame(turns, columns=[*"xyzw"])
    assert_allclose(
        pm.rolling_median(TURNS, rows, 3, center=True).to_frame()[1:-1], rows[1:-1], atol=1e-12
    )
    axes = pm.table_space(a=pm.Direction("x", "z", "w", axial=True))
    assert_allclose(
        pm.rolling_median(axes, rows, 3, center=True).to_frame()[1:-1],
        rows[[*"xzw"]][1:-1],
        atol=1e-12,
    )
    angles = np.where(np.arange(10) == 5, np.nan, 80.0 * np.arange(10))
    found = pm.rolling_median(
        A, {"v": angles}, 3, center=True, min_periods=1, degree=1, nan_policy="omit"
    )
    assert_allclose(found.to_dict()["v"], 80 * np.arange(10), atol=1e-9)
    assert_allclose(
        pm.rolling_median(A, {"v": [359, 1, 358]}, 3, center=True).to_dict()["v"][1], 359
    )


def test_variants_follow_their_rows(rng):
    group = Rotation.create_group("O")
    rows = (
        Rotation.from_rotvec(rng.normal(0, 0.01, (30, 3))) * group[rng.integers(24, size=30)]
    ).as_matrix()
    for degree in 0, 1:
        found = pm.rolling_median(
            pm.rotation_space(symmetry="O"), rows, 5, min_periods=1, degree=degree
        )
        assert np.abs(found.estimates - rows).max() < 0.1


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("unit", ["s", "us", "ns"])
def test_spans_in_any_unit(rng, unit, center):
    seconds, values = np.cumsum(rng.integers(0, 3, 60)), rng.normal(size=60)
    series = pd.Series(values, seconds.astype("M8[s]").astype("M8[ns]"))
    for span in 1.5, 4.0, 5.0:
        expected = series.rolling(f"{1000 * span:.0f}ms", center=center).median()
        for window, on in [
            (f"{1000 * span:.0f}ms", seconds.astype("M8[s]").astype(f"M8[{unit}]")),
            (span, seconds),
            (span / 10, seconds / 10),
        ]:
            found = pm.rolling_median(V, {"v": values}, window, on=on, center=center)
            assert_allclose(found.to_dict()["v"], expected)


def test_long_windows_of_one_column(rng):
    values = pd.Series(rng.normal(size=1500).cumsum().round(1)).mask(rng.random(1500) < 0.05)
    for window in 40, 301:
        found = pm.rolling_median(V, {"v": values}, window, min_periods=1, nan_policy="omit")
        rolling = values.rolling(window, min_periods=1)
        spreads = rolling.apply(lambda own: np.nanmedian(np.abs(own - np.nanmedian(own))), raw=True)
        assert_array_equal(found.to_dict()["v"], rolling.median())
        assert_allclose(found.spreads[:, 0], spreads, atol=1e-12)


def test_bad_arguments():
    rows = {"v": np.arange(9.0), "t": [0, 1, 2, 3, 5, 4, 6, 7, 8]}
    for arguments, message in [
        ({"window": 3}, "at least 5"),
        ({"window": 5, "degree": 2}, "degree"),
        ({"window": 5, "threshold": 0}, "threshold"),
        ({"window": 5, "on": "t"}, "not sorted: row 5"),
        ({"window": 5.0}, "span of numbers"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            pm.despike(V, rows, **arguments)
    found = pm.despike(V, rows, 5, by=[None] * 9, nan_policy="omit")
    assert not found.outliers.any() and (found.to_dict()["v"] == rows["v"]).all()


@pytest.mark.parametrize("kind", ["one off the grid", "converted", "plane", "place", "compass"])
def test_rows_that_rest_on_an_imperfect_grid_are_not_flagged(kind, rng):
    a, b = rng.normal(20, 0.35, (2, 3000)).round()
    space, rows = {
        "one off the grid": (V, {"v": np.r_[a[:100], 20.37, a[101:]]}),
        "converted": (V, {"v": (1.852 * a).round(1)}),
        "plane": (pm.table_space(p=["v", "b"]), {"v": a, "b": b}),
        "place": (pm.table_space(p=pm.LatLon("v", "b")), {"v": 40 + a / 1e4, "b": b / 1e4}),
        "compass": (A, {"v": (22.5 * a).round() % 360}),
    }[kind]
    rows["v"][500] += 8 * np.ptp(rows["v"]) % 180
    flags = pm.despike(space, rows, 7).outliers
    assert flags[500] and flags.mean() < 0.005


def test_a_span_that_judges_no_row_warns():
    rows = {"v": np.r_[1, 2, 100, 4:13], "t": pd.date_range("2020", periods=12).date}
    with pytest.warns(UserWarning, match="none of them was judged"):
        pm.despike(V, rows, "3D", on="t")
    assert pm.despike(V, rows, "7D", on="t").outliers[2]


@pytest.mark.parametrize("kind", [np.float32, float])
def test_spans_of_times_that_carry_rounding(kind):
    rows = {"v": np.arange(5000.0), "t": np.arange(-250, 250, 0.1).astype(kind)}
    assert (pm.rolling_median(V, rows, 0.5, on="t").n_samples[4:] == 5).all()
    assert pm.rolling_median(V, {"v": [1, 2, 9], "t": [1, 2, 3]}, 1e30, on="t").estimates[2] == 2


def test_single_precision_does_not_hide_the_step(rng):
    rows = (20 + np.cumsum(rng.normal(0, 0.1, 2000)) + rng.standard_t(3, 2000)).round(1)
    exact, single = (pm.despike(V, {"v": own}, 11) for own in (rows, rows.astype(np.float32)))
    assert_allclose(single.spreads, exact.spreads, rtol=1e-3)


@pytest.mark.parametrize("track", ["levels", "parks and drives", "held"])
def test_many_dropouts_are_no_grid(track):
    rows = {
        "levels": np.repeat([20.0, 21, 22.5, 21.7, 20.3], 200),
        "parks and drives": 50 + np.cumsum(np.arange(1000) // 100 % 2 * 0.01),
        "held": np.repeat(20 + np.cumsum(np.random.default_rng(0).uniform(0, 0.1, 500)), 2),
    }[track]
    rows[10::40] = 0
    assert pm.despike(V, {"v": rows}, 11).outliers[10::40].all()


@pytest.mark.parametrize("length", [2, 3, 5])
def test_one_dropout_of_a_steady_reading(length):
    values = np.where(np.isin(np.arange(100), 50 + np.arange(length)), -999, 5)
    found = pm.despike(pm.table_space(v="v"), {"v": values}, 21)
    assert_array_equal(found.outliers[:, 0], values < 0)


@pytest.mark.parametrize("place", range(5))
def test_a_glitch_among_five_rows(place):
    values = np.where(np.arange(5) == place, 100, np.arange(5))
    found = pm.despike(pm.table_space(v="v"), {"v": values}, 5)
    assert_allclose(found.to_dict()["v"], np.arange(5), atol=1e-9)


@pytest.mark.parametrize(("rate", "window"), [(30, 7), (20, 11), (20, 21)])
@pytest.mark.parametrize("jump", [90, 150, 180])
def test_large_glitches_of_a_fast_turn(rate, window, jump, rng):
    clean, wild = rng.normal(rate * np.arange(300), 0.5), np.arange(300) % 30 == 15
    rows = {"v": (clean + jump * wild) % 360}
    found = pm.despike(pm.table_space(v=pm.Angle("v")), rows, window)
    assert found.outliers[wild].all()
    assert_allclose((found.to_dict()["v"] - clean + 180) % 360, 180, atol=3)


def test_a_glitch_is_mended_in_its_neighbours_turn_sign_and_length(rng):
    clean = pd.DataFrame({"a": 700 + 10.0 * np.arange(40)})
    turns = Rotation.from_euler("z", 100 + np.arange(40)[:, None], degrees=True)
    clean[[*"xyzw"]], clean[[*"pqr"]] = turns.as_quat(), rng.normal([0, 0, 9.8], 0.01, (40, 3))
    rows = clean.copy()
    rows.loc[20] = [0, 0.1, 0, -0.7, 0.7, 9.8, 0, 0]
    turn = pm.Quaternion(x="x", y="y", z="z", w="w")
    space = pm.table_space(a=pm.Angle("a"), turn=turn, down=pm.Direction(*"pqr"))
    assert_allclose(pm.despike(space, rows, 7).to_frame(), clean, atol=0.1)


def test_an_unwrapped_angle_goes_on_through_a_gap():
    clean = 30.0 * np.arange(40)
    rows, space = {"v": np.where(abs(clean - 400) < 120, np.nan, clean)}, pm.Angle("v")
    options = {"center": True, "degree": 1, "min_periods": 3, "nan_policy": "omit"}
    found = pm.rolling_median(pm.table_space(v=space), rows, 21, **options)
    assert_allclose(found.to_dict()["v"], clean, atol=1e-6)
