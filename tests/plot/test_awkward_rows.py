"""Plots in which a wild row, a crowd of markers or a category could hide what matters."""

import numpy as np
import pandas as pd
from geomstats.geometry.pre_shape import PreShapeSpace
from matplotlib.figure import Figure
from matplotlib.quiver import Quiver
from numpy.testing import assert_allclose

import geomstats_prodmed as pm
from geomstats_prodmed import plot


def test_a_wild_row_is_counted_and_left_outside(rng):
    rows = {"v": np.r_[rng.normal(size=99), 9999]}
    median = pm.ProductMedian(pm.table_space(v="v")).fit(rows)
    ax = plot.region(median, rows, ax=Figure().subplots())
    assert ax.get_xlim()[1] < 5 and "far rows not shown: 1" in ax.get_title()


def test_an_interaction_has_a_curve_for_each_category(rng):
    rows = pd.DataFrame({"age": rng.uniform(20, 70, 60), "sex": ["f", "m"] * 30})
    rows["y"] = rows.age * (rows.sex == "m") + rng.normal(size=60)
    model = pm.MedianRegression(pm.table_space(y="y"), "~ age * sex").fit(rows)
    ax = plot.regression(model, rows, ax=Figure().subplots())
    assert [line.get_label() for line in ax.lines] == ["sex=f", "sex=m"]
    for line, sex in zip(ax.lines, "fm", strict=True):
        new = pd.DataFrame({"age": line.get_xdata(), "sex": sex})
        assert_allclose(line.get_ydata(), model.predict_frame(new).y, atol=1e-9)
    drawn = np.concatenate([points.get_offsets()[:, 1] for points in ax.collections])
    assert_allclose(np.sort(drawn), np.sort(rows.y), atol=1e-9)


def test_planes_are_drawn_as_poles_under_their_regions(rng):
    rows = pd.DataFrame({"to": rng.normal(90, 5, 40), "dip": rng.normal(60, 3, 40)})
    median = pm.ProductMedian(pm.table_space(bed=pm.Plane("dip", dip_direction="to")))
    ax = plot.groups(pm.compare(median, rows, by=np.arange(40) % 2), ax=Figure().subplots())
    # A plane that dips 60° to the east has a pole that plunges 30° to the west.
    assert_allclose(ax.lines[0].get_xydata(), [[-np.sqrt(0.5), 0]], atol=0.05)
    assert max(points.zorder for points in ax.collections) < ax.patches[0].zorder


def test_differences_of_shapes_show_which_landmark_moved(rng):
    space = PreShapeSpace(6, 2)
    space.equip_with_group_action("rotations")
    space.equip_with_quotient()
    turns = np.arange(6) * np.pi / 3
    X = np.column_stack([np.cos(turns), np.sin(turns)]) + rng.normal(0, 0.02, (24, 6, 2))
    X[12:, 3] *= 1.3
    result = pm.compare(pm.ProductMedian(space.quotient), space.projection(X), np.arange(24) // 12)
    ax = plot.differences(result, ax=Figure().subplots())
    (arrows,) = [one for one in ax.collections if isinstance(one, Quiver)]
    assert np.hypot(arrows.U, arrows.V).argmax() == 3
    for column in "landmark 3, x", "shape [3, 0]", "factor 0 [3, 0]":
        ax = plot.differences(result, column, ax=Figure().subplots())
        assert ax.get_xlabel() == "difference in landmark 3, x"
