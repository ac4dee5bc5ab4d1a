"""`DecInc`, and the plots of each field: roses, nets, landmarks and tracks."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import geomstats_prodmed as pm
from tests.cases import kendall_space, shapes

DIRECTED, AXIAL = (pm.table_space(f=pm.DecInc("dec", "inc", axial=flag)) for flag in (False, True))


@pytest.fixture
def sites(rng):
    return pd.DataFrame({"dec": rng.normal(5, 15, 60) % 360, "inc": rng.normal(50, 8, 60)})


def reversed_in(sites, rows):
    return sites.mask(
        rows[:, None] & [True, True], sites.assign(dec=(sites.dec + 180) % 360, inc=-sites.inc)
    )


def area(corners):
    x, y = corners.T
    return abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2


def test_a_direction_is_a_place_and_an_axis_has_no_polarity(sites):
    mixed = reversed_in(sites, np.arange(60) % 2 > 0)
    cases = [(pm.table_space(f=pm.LatLon("inc", "dec")), sites), (DIRECTED, sites), (AXIAL, mixed)]
    results = [pm.infer(pm.ProductMedian(space).fit(X), X) for space, X in cases]
    for found in map(pickle.loads, map(pickle.dumps, results[1:])):
        assert_allclose(found.to_frame(), results[0].to_frame().loc[["dec", "inc"]], atol=1e-4)
        assert found.radii()["f"] == pytest.approx(results[0].radii()["f"], rel=1e-4)
    with pytest.warns(pm.DegenerateDataWarning, match=r"If they are the same, use axial=True\.$"):
        pm.ProductMedian(DIRECTED).fit(mixed)
    with pytest.warns(pm.DegenerateDataWarning, match=r"DecInc\('dec', 'inc', axial=True\)"):
        pm.ProductMedian(cases[0][0]).fit(mixed)
    with pytest.raises(ValueError, match=r"row \d+ has an inclination beyond 90°"):
        pm.ProductMedian(pm.table_space(f=pm.DecInc("inc", "dec"))).fit(sites)
    windows = pm.rolling_median(AXIAL, mixed, 5, min_periods=1).to_frame()
    assert (np.sign(windows.inc) == np.sign(mixed.inc)).all() and windows.dec.between(0, 360).all()


def test_level_and_upright_axes(sites, rng):
    level = sites.assign(inc=sites.inc - sites.inc.median())
    result = pm.infer(fitted := pm.ProductMedian(AXIAL).fit(level), level)
    (_, *turns), (plunge, low, high) = result.to_frame().to_numpy()
    assert low < 0 <= plunge < high < 6 and np.ptp(turns) < 15
    halves = [patch.get_xy() for patch in pm.plot.region(fitted, level, result).patches[:2]]
    assert halves[0].mean(axis=0) @ halves[1].mean(axis=0) < -0.8
    assert max(np.ptp(half, axis=0).max() for half in halves) < 0.3
    upright = {"dec": np.arange(40) * 137.5 % 360, "inc": 90 - np.abs(rng.normal(0, 8, 40))}
    limits = pm.infer(pm.ProductMedian(AXIAL).fit(upright), upright, serial=False).to_frame()
    assert limits.high["inc"] == 90 and limits.high["dec"] - limits.low["dec"] == pytest.approx(360)


def test_a_net_has_equal_areas_and_open_upward_rows(sites):
    rows = reversed_in(sites, np.arange(60) < 3)
    fitted = pm.ProductMedian(DIRECTED).fit(rows)
    filled, opened = pm.plot.region(fitted, rows).collections
    radii, turns = 2**0.5 * np.sin(np.radians(90 - rows.inc.abs()) / 2), np.radians(rows.dec)
    expected = np.column_stack([radii * np.sin(turns), radii * np.cos(turns)])
    assert_allclose(np.vstack([opened.get_offsets(), filled.get_offsets()]), expected)
    assert not opened.get_facecolor().size
    ax = pm.plot.groups(pm.compare(pm.ProductMedian(AXIAL), rows, np.arange(60) % 3, rng=0))
    assert [len(own.get_offsets()) for own in ax.collections] == [20] * 3


@pytest.mark.parametrize("step", [10, 22.5])
def test_a_rose_shows_the_frequencies_of_rounded_bearings(step):
    rows = {"to": step * np.repeat([-1, 0, 1, 3], [5, 20, 10, 1]) % 360}
    fitted = pm.ProductMedian(pm.table_space(to=pm.Angle("to"))).fit(rows)
    petals = [path.vertices for path in pm.plot.region(fitted, rows).collections[0].get_paths()]
    assert_allclose(
        [area(own) * 360 / step / np.pi * 20 for own in petals], [20, 10, 1, 5], rtol=0.01
    )
    assert np.degrees(np.arctan2(*petals[2][1:10].mean(axis=0))) == pytest.approx(3 * step)


def test_a_region_has_no_corners(rng):
    X = rng.exponential(size=(40, 2))
    fitted = pm.ProductMedian(pm.euclidean_space(2)).fit(X)
    sides = np.diff(
        pm.plot.region(fitted, X, pm.infer(fitted, X)).patches[0].get_xy()[:200] @ [1, 1j]
    )
    assert np.degrees(np.abs(np.angle(sides[1:] / sides[:-1]))).max() < 8


def test_a_shape_is_its_landmarks(rng):
    X = shapes(30, rng)
    fitted = pm.ProductMedian(kendall_space(4)).fit(X)
    ax = pm.plot.region(fitted, X, pm.infer(fitted, X, serial=False))
    assert_allclose(ax.lines[0].get_xydata(), fitted.estimate_, atol=1e-9)
    assert_allclose([own.get_xy().mean(axis=0) for own in ax.patches], fitted.estimate_, atol=1e-3)
    assert np.abs(ax.collections[0].get_offsets().reshape(30, 4, 2) - fitted.estimate_).max() < 0.35


def test_a_track_is_drawn_on_a_map_whatever_one_row_does(rng):
    t = np.arange(60.0)
    storm = {"t": t, "lat": rng.normal(15 + t / 8, 0.3), "lon": rng.normal(-50 - t / 5, 0.3)}
    storm["lat"][7] = -60
    fitted = pm.MedianRegression(pm.table_space(p=pm.LatLon("lat", "lon"))).fit(storm)
    for column in None, "p", "lat":
        ax = pm.plot.regression(fitted, storm, column=column)
        assert 10 < ax.get_ylim()[0] < 15 and ax.get_title() == "far rows not shown: 1"
    track = pm.plot.regression(fitted, storm).lines[0].get_xydata()[[0, -1]]
    assert_allclose(track, fitted.predict_frame({"t": [0, 59]})[["lon", "lat"]])


def petals(ax):
    """Return the bearing of each petal of a rose, in degrees, and its area."""
    tips = np.array([path.vertices[5] for path in ax.collections[0].get_paths()])
    return np.degrees(np.arctan2(*tips.T)).round(6) % 360, (tips**2).sum(axis=1)


def test_a_table_of_frequencies_on_sixteen_points():
    rows = {"v": (22.5 * np.arange(16)).round(), "n": np.arange(1, 17)}
    fitted = pm.ProductMedian(pm.table_space(v=pm.Angle("v"))).fit(rows, weights="n")
    bearings, areas = petals(pm.plot.region(fitted, rows, weights="n"))
    assert_allclose([bearings, areas], [22.5 * np.arange(16), rows["n"] / 16])


def test_a_strike_points_both_ways():
    rows = {"v": [40, 40, 50, 90]}
    fitted = pm.ProductMedian(pm.table_space(v=pm.Angle("v", period=180))).fit(rows)
    assert_allclose(petals(pm.plot.region(fitted, rows))[0], [40, 50, 90, 220, 230, 270])


def test_each_bin_holds_as_many_steps_of_a_rounded_column():
    rows = {"v": np.repeat(np.arange(25, 70) / 10, 10)}
    ax = pm.plot.region(pm.ProductMedian(pm.table_space(v="v")).fit(rows), rows)
    assert {bar.get_height() for bar in ax.containers[0][:-1]} == {20}


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_region_that_is_the_whole_sphere_is_named_and_not_drawn(rng):
    rows = {
        "d": rng.normal(0, 30, 60) + np.tile([0, 180], 30),
        "i": rng.normal(45, 10, 60) * np.tile([1, -1], 30),
    }
    fitted = pm.ProductMedian(pm.table_space(f=pm.DecInc("d", "i"))).fit(rows)
    ax = pm.plot.region(fitted, rows, pm.infer(fitted, rows))
    assert "covers most of the space" in " ".join(ax.get_title().split())
    assert "95% region" not in ax.get_legend_handles_labels()[1]


def test_shapes_are_turned_onto_their_regression(rng):
    space = kendall_space(3)
    times, turns = np.linspace(0, 1, 12), rng.uniform(0, 6, 12)
    marks = np.array([[0, 2, 1 + (1 + t) * 1j] for t in times]) * np.exp(1j * turns[:, None])
    shapes = space.projection(np.dstack([marks.real, marks.imag]) + rng.normal(0, 0.02, (12, 3, 2)))
    ax = pm.plot.regression(
        pm.MedianRegression(space, tol=1e-4).fit(times, shapes), times, y=shapes
    )
    rows = ax.collections[0].get_offsets()
    assert_allclose(rows[:, 1], np.interp(rows[:, 0], *ax.lines[0].get_data()), atol=0.05)


def test_the_plot_of_an_interaction_says_where_it_is_read(rng):
    rows = {"x": np.arange(40.0), "g": [*"ab"] * 20}
    rows["v"] = rows["x"] * np.tile([5, -5], 20) + rng.normal(size=40)
    model = pm.MedianRegression(pm.table_space(v="v"), "~ x * g").fit(rows)
    assert pm.plot.regression(model, rows, covariate="g").get_title() == "at x=19"


def test_a_sector_across_north_is_drawn_in_one_piece(rng):
    rows = {"x": rng.uniform(-20, 20, 30) % 360, "v": rng.normal(size=30)}
    model = pm.MedianRegression(pm.table_space(v="v"), [pm.Angle("x")]).fit(rows)
    assert np.ptp(pm.plot.regression(model, rows).lines[0].get_xdata()) < 40


def test_heaps_are_no_rounding(rng):
    rows = {"v": rng.normal(50, 25, 500).clip(0, 100)}
    ax = pm.plot.region(pm.ProductMedian(pm.table_space(v="v")).fit(rows), rows)
    assert len(ax.containers[0]) == 40


def test_a_net_of_groups_with_a_covariate_shows_their_rows(sites, rng):
    found = pm.compare(
        pm.ProductMedian(DIRECTED), sites, np.arange(60) % 2, covariates=rng.normal(size=60)
    )
    assert [len(own.get_offsets()) for own in pm.plot.groups(found).collections] == [30, 30]
