"""`Plane`, and `LatLon` on a sphere of a given radius."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import geomstats_prodmed as pm

BED = pm.table_space(bed=pm.Plane("dip", dip_direction="towards"))


def test_planes_that_dip_evenly_all_round_have_a_level_median():
    median = pm.ProductMedian(BED).fit({"towards": [0, 120, 240], "dip": [10] * 3})
    assert median.to_dict()["dip"] < 1e-5


def test_the_distance_is_the_angle_between_planes():
    median = pm.ProductMedian(BED).fit({"towards": [90], "dip": [80]})
    distances = median.factor_dists({"towards": [270, 90, 90], "dip": [85, 60, 100]})
    assert_allclose(np.degrees(np.ravel(distances)) / np.sqrt(2), [15, 20, 20])


def test_a_strike_is_a_quarter_turn_before_the_dip_direction(rng):
    beds = pd.DataFrame({"towards": rng.normal(200, 15, 30), "dip": rng.normal(50, 5, 30)})
    beds["strike"] = beds.towards - 90
    by_direction = pm.ProductMedian(BED).fit(beds).to_dict()
    by_strike = pm.ProductMedian(pm.table_space(bed=pm.Plane("dip", strike="strike"))).fit(beds)
    expected = [by_direction["towards"] - 90, by_direction["dip"]]
    assert_allclose([*by_strike.to_dict().values()], expected)


def test_limits_of_a_level_plane_reach_a_dip_of_zero(rng):
    towards, dip = rng.uniform(0, 180, 30), np.abs(rng.normal(0, 8, 30))
    beds = pd.DataFrame({"towards": np.r_[towards, towards + 180], "dip": np.r_[dip, dip + 0.3]})
    limits = pm.infer(pm.ProductMedian(BED).fit(beds), beds, serial=False).to_frame()
    assert limits.low["dip"] == 0 and limits.high["towards"] - limits.low["towards"] > 359


def test_bad_planes_are_refused():
    with pytest.raises(ValueError, match="exactly one of dip_direction and strike"):
        pm.Plane("dip")
    with pytest.raises(ValueError, match="row 1 has a dip outside"):
        pm.ProductMedian(BED).fit({"towards": [10, 20], "dip": [30, 250]})


@pytest.mark.parametrize("latitude", [50, 90])
def test_a_radius_changes_the_unit_of_distances_and_nothing_else(rng, latitude):
    longitudes = rng.uniform(0, 360 if latitude == 90 else 5, 60)
    rows = {"lat": latitude - np.abs(rng.normal(0, 3, 60)), "lon": longitudes}
    plain, in_km = (
        pm.ProductMedian(pm.table_space(place=pm.LatLon("lat", "lon", radius=radius))).fit(rows)
        for radius in (None, 6371)
    )
    assert_allclose(in_km.factor_dists(rows), 6371 * plain.factor_dists(rows), rtol=1e-5)
    assert_allclose(pm.infer(in_km, rows).to_frame(), pm.infer(plain, rows).to_frame(), rtol=1e-3)


def test_windows_of_steep_planes_are_overturned_only_where_their_row_is():
    beds = {"towards": [0, 2, 1, 181, 2, 0, 181.0], "dip": [85, 86, 84, 89, 86, 85, 95.0]}
    dips = pm.rolling_median(BED, beds, 3, min_periods=1).to_frame().dip
    assert dips[:6].max() < 90 and dips[6] > 90
