"""Groups that are series, and groups that differ in a covariate."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, signal
from scipy.spatial.transform import Rotation

import geomstats_prodmed as pm
from benchmarks import comparisons as study

LINE = pm.ProductMedian(pm.table_space(a="a"))
WIND = pm.CalibratedMedian(pm.table_space(heading=pm.Angle("bearing"), speed="speed"))


def series(rng, n):
    return signal.lfilter([0.6], [1, -0.8], rng.normal(size=n))


def test_two_stretches_of_a_series_get_the_width_that_its_memory_asks_for(rng):
    by = np.arange(4000) // 2000
    errors = [np.diff(np.median(series(rng, 4000).reshape(2, -1), axis=1)) for _ in range(400)]
    rows = {"a": series(rng, 4000)}
    found = pickle.loads(pickle.dumps(pm.compare(LINE, rows, by, serial=True, rng=0)))
    _, low, high = found.differences().iloc[0]
    # Taken as independent, the rows would give 0.4 of this width.
    assert_allclose(high - low, 2 * 1.96 * np.std(errors), rtol=0.3)
    assert "stationary series" in str(found)
    with pytest.warns(pm.InferenceWarning, match="serial=True"):
        pm.compare(LINE, rows, by, rng=0)
    assert not pm.compare(LINE, rows, by, serial=False, rng=0).notes


@pytest.mark.parametrize("paired", [False, True])
def test_series_side_by_side_lose_what_they_share(paired, rng):
    times, by = np.divmod(np.arange(1200), 2)
    rows = {"a": 3 * series(rng, 600)[times] + rng.normal(0.5 * by, 0.5)}
    found = pm.compare(LINE, rows, by, serial=True, paired=times if paired else None, rng=0)
    _, low, high = found.differences().iloc[0]
    assert 0 < low < 0.5 < high < 1.1 and found.pvalue < 0.05


def test_series_that_cannot_be_compared(rng):
    rows, by = {"a": rng.normal(size=60)}, np.arange(60) >= 50
    with pytest.raises(pm.InferenceError, match="group True: A series of 10 rows is too short"):
        pm.compare(LINE, rows, by, serial=True)
    with pytest.raises(ValueError, match="not both"):
        pm.compare(LINE, rows, by, serial=True, clusters=np.arange(60))


@pytest.fixture
def wind(rng):
    """The sites differ in height, which drives the speed. Only site c has another bearing."""
    site = np.arange(240) % 3
    height = rng.normal(2 * site)
    columns = {"bearing": rng.normal(350 + 25 * (site == 2), 12) % 360, "height": height}
    return pd.DataFrame(columns | {"speed": rng.normal(9 + height), "site": [*"abc"] * 80})


def test_a_covariate_explains_what_it_should(wind):
    assert pm.compare(WIND, wind, "site", rng=0).factor_pvalues.max() < 0.01
    found = pickle.loads(pickle.dumps(pm.compare(WIND, wind, "site", covariates=["height"])))
    assert list(found.factor_pvalues < 0.01) == [True, False] and found.pvalue < 1e-3
    frame, truth = found.differences(0.99), [0, 0, 25, 0, 25, 0]
    assert ((frame.low < truth) & (frame.high > truth)).all()
    assert list(found.pairs().pvalue < 0.01) == [False, False, True, False, True, False]
    assert_allclose(found.spreads().estimate, np.tile([12, 1], 3) * 0.6745, rtol=0.3)
    assert "at the mean of height" in str(found)


def test_an_adjusted_difference_is_the_least_absolute_deviations_one(wind):
    rows = wind[:-3].query("site != 'b'").rename(columns={"speed": "a"})
    design, n = np.c_[np.ones(len(rows)), rows.height, rows.site == "c"], len(rows)
    costs, bounds = np.r_[0, 0, 0, np.ones(2 * n)], [(None, None)] * 3 + [(0, None)] * 2 * n
    best = optimize.linprog(
        costs, A_eq=np.c_[design, np.eye(n), -np.eye(n)], b_eq=rows.a, bounds=bounds
    )
    found = pm.compare(LINE, rows, "site", covariates=["height"])
    assert_allclose(found.differences().estimate, best.x[2], atol=1e-6)


def test_covariates_that_cannot_be_allowed_for(wind):
    with pytest.raises(ValueError, match="paired or covariates"):
        pm.compare(WIND, wind, "site", covariates=["height"], paired=np.arange(240) // 3)
    with pytest.raises(ValueError, match=r"collinear|combination"):
        pm.compare(WIND, wind.assign(hill=wind.site == "c"), "site", covariates=["hill"])
    wind.loc[7, "height"] = np.nan
    with pytest.raises(ValueError, match=r"height.*row 7|[Rr]ow 7.*height"):
        pm.compare(WIND, wind, "site", covariates=["height"])
    omitting = pm.CalibratedMedian(WIND.space, nan_policy="omit")
    assert pm.compare(omitting, wind, "site", covariates=["height"]).n_samples.sum() == 239


@pytest.mark.slow
@pytest.mark.parametrize(
    "rejects",
    [
        functools.partial(study.serial, 0.8, False, study.GEOMETRIES[1], 0),
        functools.partial(study.adjusted, study.ADJUSTED[0], study.GEOMETRIES[1], 0),
    ],
    ids=["serial", "covariates"],
)
def test_false_alarms(rejects):
    assert 0.015 <= study.rates(rejects, 250)[0] <= 0.09


def test_pairs_in_a_series_get_a_warning(rng):
    day, site = np.divmod(np.arange(400), 2)
    rows = {"v": np.convolve(rng.normal(size=419), np.arange(20) % 2, "valid")}
    median = pm.ProductMedian(pm.table_space(v="v"))
    with pytest.warns(pm.InferenceWarning, match="In the difference of 1 and 0: Neighbouring"):
        pm.compare(median, rows, site, paired=day)
    assert not pm.compare(median, {"v": day + rng.normal(size=400)}, site, paired=day).notes


def test_the_limits_of_a_paired_w_reach_the_identity(rng):
    rows = dict(
        zip("xyzw", Rotation.from_rotvec(rng.normal(0, 0.2, (60, 3))).as_quat().T, strict=True)
    )
    space, (subject, by) = (
        pm.table_space(t=pm.Quaternion(x="x", y="y", z="z", w="w")),
        np.divmod(np.arange(60), 2),
    )
    found = pm.compare(pm.ProductMedian(space), rows, by, paired=subject, rng=0)
    assert found.pairs().low.item() == 0 == found.differences().loc[1, 0, "w"].high


def test_tied_groups_with_a_covariate(rng):
    by = np.arange(600) % 2
    rain = rng.exponential(size=600) * (rng.random(600) < 0.2 + 0.2 * by)
    median = pm.ProductMedian(pm.table_space(rain="rain"))
    found = pm.compare(median, {"rain": rain}, by, covariates=rng.normal(size=600))
    assert not found.estimates.any() and not found.differences().to_numpy().any()
    assert found.pvalue == 1


def test_subjects_as_clusters_beside_a_covariate_get_no_advice(rng):
    subject, by = np.divmod(np.arange(200), 2)
    rows = dict(
        zip(
            "abz",
            rng.normal(size=(3, 200)) + 3 * rng.normal(size=(3, 100))[:, subject],
            strict=True,
        )
    )
    median = pm.MarginalMedian(pm.table_space(a="a", b="b"))
    assert not pm.compare(median, rows, by, clusters=subject, covariates=["z"]).notes
