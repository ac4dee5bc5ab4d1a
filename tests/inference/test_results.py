"""What users read: summaries, frames and their units."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import geomstats_prodmed as pm
from tests.cases import case

WIND = pm.table_space(heading=pm.Angle("bearing"), speed="speed")


@pytest.fixture
def wind(rng):
    x = rng.normal(size=200)
    columns = {"bearing": rng.normal(10 * x, 20).round(-1) % 360, "x": x}
    return pd.DataFrame(columns | {"speed": rng.gamma(9, 1, 200).round(), "site": [*"ab"] * 100})


def results(space, rows):
    median, path = pm.CalibratedMedian(space), pm.MedianPath(space, relative_to="calibrated")
    for fitted in (median.fit(rows), path.fit(rows), pm.MedianRegression(space, ["x"]).fit(rows)):
        yield pm.infer(fitted, rows)
        yield pm.bootstrap(fitted, rows, n_resamples=40, rng=0)
    yield pm.compare(median, rows, "site", rng=0)


def test_rounded_rows_print_without_a_warning_and_with_their_limits_first(wind):
    for result in results(WIND, wind):
        lines = str(result).splitlines()
        assert lines[2].split()[1:5] == ["95%", "low", "95%", "high"]
        first = "heading at α" if isinstance(result, pm.PathInference) else "bearing"
        assert lines[4].startswith(first) and lines[4].count("°") >= 3
        assert "independent" in str(result) and "Caution" not in str(result)


def test_a_summary_of_many_long_names_fits_a_screen(rng):
    names = [f"concentration_of_compound_number_{k}_in_micrograms_per_litre" for k in range(20)]
    rows = pd.DataFrame(rng.normal(size=(120, 21)), columns=[*names, "x"])
    rows["site"] = np.arange(120) % 4
    for result in results(pm.table_space(first=names[:15], **{n: n for n in names[15:]}), rows):
        lines = str(result).splitlines()
        assert max(map(len, lines)) <= 100 and len(lines) <= 50


def test_no_warning_is_given_twice(wind):
    rows = wind.sort_values("speed")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = pm.infer(pm.CalibratedMedian(WIND).fit(rows), rows)
        for _ in range(2):
            text, _, _ = str(result), result.to_frame(), result.weight_intervals()
    texts = [str(one.message) for one in caught]
    assert len(texts) == len(set(texts)) and sum("Neighbouring" in one for one in texts) == 1
    assert "pass serial=True" not in text and "Caution: Neighbouring" in text


def test_frames_name_their_units(wind):
    for result in results(WIND, wind):
        frame = result.pairs() if isinstance(result, pm.Comparison) else result.to_frame()
        assert list(frame.attrs["units"].values()) == ["degrees", "as in the data"]


def test_a_pose_is_told_as_an_angle_about_an_axis(rng):
    noise = rng.normal(size=(50, 3))
    turns = Rotation.from_rotvec([0, 0, 40], degrees=True) * Rotation.from_rotvec(
        np.r_[noise, -noise], degrees=True
    )
    rows = (turns.as_matrix(), np.r_[noise, -noise][:, ::-1])
    text = str(pm.infer(pm.CalibratedMedian(pm.pose_space()).fit(rows), rows, serial=False))
    assert "40° about (0.000, 0.000, 1.000)" in text and "rotation" in text


def test_a_wide_factor_shares_its_refits_between_entries(rng):
    rows, by = rng.normal(size=(300, 80)), np.arange(300) % 2
    frame = pm.compare(pm.ProductMedian(pm.euclidean_space(80)), rows, by, rng=0).differences()
    # In many dimensions the median is nearly as efficient as the mean.
    assert_allclose((frame.high - frame.low).mean(), 2 * 1.97 * np.sqrt(2 / 150), rtol=0.03)
    assert np.mean((frame.low < 0) & (frame.high > 0)) > 0.87


def test_a_regressions_bootstrap_has_the_spread_of_the_slopes_law(rng):
    x = rng.normal(size=1500)
    rows = {"x": x, "a": 3 * x + rng.laplace(size=1500) + rng.normal(size=1500)}
    fitted = pm.MedianRegression(pm.table_space(a="a"), ["x"]).fit(rows)
    found = pickle.loads(pickle.dumps(pm.bootstrap(fitted, rows, n_resamples=199, rng=0)))
    # The noise has the density 0.2616 at 0, and a slope the variance 1 / (4 f² n).
    width, (slope, low, high) = 2 * 1.96 / (2 * 0.2616 * np.sqrt(1500)), found.to_frame().iloc[0]
    assert low < slope < high and high - low == pytest.approx(width, rel=0.3)
    band = found.band("a", {"x": [0, 2]})
    assert_allclose(band.high - band.low, width * np.sqrt([1, 5]), rtol=0.35)
    assert found.n_resamples == 199 and found.pvalues["x"] < 1e-10


def test_a_regressions_bootstrap_draws_whole_clusters(rng):
    x, y = rng.normal(size=(2, 100, 1))
    model, widths = pm.MedianRegression(pm.euclidean_space(1)), []
    for copies in (1, 5):
        X, Y = np.repeat([x, y], copies, axis=1)
        labels = np.arange(len(X)) // copies
        found = pm.bootstrap(model.fit(X, Y), X, y=Y, clusters=labels, n_resamples=99, rng=0)
        widths.append(np.ptp(found.to_frame().iloc[0]))
    assert_allclose(*widths, rtol=0.05)


def test_a_regressions_bootstrap_on_a_curved_space_agrees_with_infer(rng):
    (space, parts), x = case("S2 R2", n=300), rng.normal(size=300)
    fitted = pm.MedianRegression(space).fit(x, parts)
    found = pm.bootstrap(fitted, x, y=parts, n_resamples=99, rng=0), pm.infer(fitted, x, y=parts)
    one, other = (result.to_frame() for result in found)
    assert_allclose(one.high - one.low, other.high - other.low, rtol=0.35)


def test_many_rows_get_the_limits_of_the_normal_law(rng):
    x, y = rng.normal(size=(2, 40_000, 1))
    frame = pm.infer(pm.MedianRegression(pm.euclidean_space(1)).fit(x, y), x, y=y).to_frame()
    assert_allclose(frame.high - frame.low, 2 * 1.96 * np.sqrt(np.pi / 2 / 40_000), rtol=0.12)
