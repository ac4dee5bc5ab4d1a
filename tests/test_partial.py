"""Rows that lack factors, through every call that takes `nan_policy`."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize
from scipy.spatial.transform import Rotation

import geomstats_prodmed as pm
from geomstats_prodmed.geometry.product import Product
from tests.cases import ESTIMATORS, FACTORS, case

NAN, PARTIAL = np.nan, {"nan_policy": "partial"}
XY = pm.table_space(x="x", y="y")
ROWS = {"x": [1, 2, 4, 5, 9, NAN, 6], "y": [10, NAN, 40, NAN, 20, 25, 12]}
WIND = pm.table_space(heading=pm.Angle("bearing"), speed="speed")
KERNELS = pytest.mark.parametrize("numba", "01")


def gappy(names, n=40, seed=0, share=0.25):
    """Spoil one entry of some factors, and leave every row one factor at least."""
    space, parts = case(names, n, seed)
    absent = np.random.default_rng(seed).random((len(parts), n)) < share
    absent[0, absent.all(axis=0)] = False
    parts = tuple(np.array(part) for part in parts)
    for part, own in zip(parts, absent, strict=True):
        part.reshape(n, -1)[own, -1] = NAN
    return space, parts, absent


def winds(rng, n, share=0.25):
    rows = pd.DataFrame({"bearing": rng.normal(350, 20, n) % 360, "speed": rng.gamma(4, 2, n)})
    return rows.mask(rng.random((n, 2)) < share).dropna(how="all").reset_index(drop=True)


def test_the_worked_example():
    fitted = pm.CalibratedMedian(XY, **PARTIAL).fit(ROWS)
    assert_allclose([*fitted.to_dict().values()], [4.580755, 21.624975], rtol=1e-7)
    assert_array_equal([fitted.scales_, fitted.absent_scales_], [[1.5, 8]] * 2)
    assert_array_equal(fitted.factor_n_samples_, [6, 5])
    assert pm.MarginalMedian(XY, **PARTIAL).fit(ROWS).to_dict() == {"x": 4.5, "y": 20}


@pytest.mark.parametrize("Estimator", ESTIMATORS)
@pytest.mark.parametrize("names", ["R1 R2 R1", "S2 R1", "R2 BW2", "AI3 S1", "SO3 H2"])
def test_against_a_general_optimiser(names, Estimator):
    space, parts, absent = gappy(names)
    fitted = Estimator(space, **PARTIAL).fit(parts)
    factors = list(zip(space.factors, parts, ~absent, strict=True))
    scales = [
        pm.CalibratedMedian(factor).fit(part[has]).scales_[0] for factor, part, has in factors
    ]
    assert_allclose(fitted.absent_scales_, scales)

    def objective(coords):
        point = Product.of(space).layout.split(fitted.inverse_transform(coords[None])[0])
        squares = np.square(scales)[:, None] * np.ones(40)
        for j, (factor, part, has) in enumerate(factors):
            if names.split()[j] == "SO3":
                # geomstats' own distance takes a slow matrix logarithm of each row.
                squares[j, has] = Rotation.from_matrix(point[j].T @ part[has]).magnitude() ** 2
            else:
                squares[j, has] = factor.metric.squared_dist(point[j], part[has])
        return np.sqrt(fitted.factor_weights_ @ squares).mean()

    dim = fitted.transform(parts).shape[1]
    found = optimize.minimize(objective, np.full(dim, 0.02), jac="3-point", tol=1e-9)
    assert np.linalg.norm(found.x) < 1e-5 * found.fun
    assert fitted.objective_ == pytest.approx(found.fun) == fitted.dist(parts).mean()


@pytest.mark.parametrize("name", FACTORS)
def test_every_factor_takes_gaps(name):
    space, parts, absent = gappy(f"{name} R1", 14)
    before = [part.copy() for part in parts]
    fitted = pm.CalibratedMedian(space, **PARTIAL).fit(parts)
    assert_array_equal(np.isnan(fitted.factor_dists(parts)), absent.T)
    coords, owners = fitted.transform(parts), fitted.fitted_product().owners
    assert_array_equal(np.isnan(coords), absent[owners].T)
    assert_allclose((np.nan_to_num(coords) / fitted.dist(parts)[:, None]).sum(axis=0), 0, atol=1e-5)
    for part, copy in zip(parts, before, strict=True):
        assert_array_equal(part, copy)


def test_units_and_weights(rng):
    rows, counts = winds(rng, 30), rng.integers(1, 4, 30)
    counts = counts[: len(rows)]
    fit = pm.CalibratedMedian(WIND, **PARTIAL).fit
    weighted = fit(rows.assign(speed=rows.speed * 1e9), weights=counts).to_dict()
    repeated = fit(rows.loc[rows.index.repeat(counts)]).to_dict()
    assert_allclose([weighted["bearing"], weighted["speed"] / 1e9], [*repeated.values()], rtol=1e-7)


def test_the_path_ends_at_the_marginal_medians():
    path = pm.MedianPath(XY, [1e-9, 1, 2 - 1e-9], relative_to="calibrated", **PARTIAL).fit(ROWS)
    frame = path.to_frame()
    assert frame.y.iloc[0] == pytest.approx(20, abs=1e-2) and 4 <= frame.x.iloc[2] <= 5
    assert_allclose(frame.iloc[1], [4.580755, 21.624975], rtol=1e-7)


def test_errors_name_the_factor_and_the_row():
    with pytest.raises(ValueError, match="No row has y"):
        pm.ProductMedian(XY, **PARTIAL).fit({"x": [1, 2], "y": [NAN, NAN]})
    space, parts, absent = gappy("S2 R1")
    parts[0][row := np.flatnonzero(~absent[0])[-1]] *= 2
    with pytest.raises(ValueError, match=f"row {row} is not a unit vector"):
        pm.ProductMedian(space, **PARTIAL).fit(parts)
    with pytest.raises(ValueError, match="missing"):
        pm.ProductMedian(XY, init_point={"x": 1, "y": NAN}, **PARTIAL).fit(ROWS)
    with pytest.raises(ValueError, match="need complete rows"):
        pm.MedianEnvelope(XY, shape="ellipse", **PARTIAL).fit(ROWS)
    assert pm.ProductMedian(XY, **PARTIAL).fit({"x": [1, NAN], "y": [1, NAN]}).n_dropped_ == 1


def test_a_rare_factor_in_a_large_sample_and_a_stream(rng):
    rows = {"x": rng.normal(size=9000), "y": np.r_[np.full(8997, NAN), 1, 2, 3]}
    whole, stream = (
        pm.CalibratedMedian(XY, **PARTIAL).fit(rows),
        pm.StreamingMedian(XY, summary_size=500, **PARTIAL),
    )
    for start in range(0, 9000, 1000):
        stream.partial_fit({name: column[start : start + 1000] for name, column in rows.items()})
    assert 1 < whole.to_dict()["y"] < 3 and whole.converged_
    assert_allclose(stream.estimate_, whole.estimate_, atol=0.2)
    assert_array_equal(stream.factor_n_samples_, [9000, 3])


def test_a_stream_follows_the_batch():
    space, parts, _ = gappy("S2 R1", 4000)
    whole, stream = (
        pm.CalibratedMedian(space, **PARTIAL),
        pm.StreamingMedian(space, summary_size=500, **PARTIAL),
    )
    assert whole.fit(parts).dist(stream.fit(parts).estimate_)[0] < 0.02 * whole.objective_
    assert_allclose(stream.dist(parts), whole.dist(parts), rtol=0.1, atol=0.05 * whole.objective_)


@KERNELS
@pytest.mark.parametrize("alpha", ["calibrated", "marginal", [1, 3]])
@pytest.mark.parametrize("names", ["R2 R1", "S2 R1", "S1 R2", "SO3 R2", "BW2 R1"])
def test_stacks_equal_single_fits(names, alpha, numba, monkeypatch):
    monkeypatch.setenv("PRODMED_NUMBA", numba)
    space, parts, _ = gappy(names, 11 * 12)
    stack = [part.reshape(11, 12, *part.shape[1:]) for part in parts]
    stack[1][:, 0], stack[0][:, 0] = NAN, case(names, 11)[1][0]
    found = pm.batch_median(space, tuple(stack), alpha, spreads=True, **PARTIAL)
    assert np.isnan(found.factor_estimates[1][0]).all() and np.isnan(found.spreads[0, 1])
    assert_allclose(
        found.factor_estimates[0][0],
        pm.ProductMedian(space.factors[0]).fit(stack[0][:, 0]).estimate_,
        atol=1e-6,
    )
    kinds = {"calibrated": pm.CalibratedMedian, "marginal": pm.MarginalMedian}
    single = (
        kinds[alpha](space, **PARTIAL)
        if isinstance(alpha, str)
        else pm.ProductMedian(space, alpha, **PARTIAL)
    )
    for k in range(1, 12):
        rows = tuple(part[:, k] for part in stack)
        assert_allclose(found.estimates[k], single.fit(rows).estimate_, atol=1e-6)
        assert_allclose(
            found.spreads[k], np.nanmedian(single.factor_dists(rows), axis=0), atol=1e-6
        )
    assert found.converged.all() and (found.n_samples == 11).all()


@KERNELS
def test_masked_stacks_and_a_factor_that_all_lack(rng, numba, monkeypatch):
    monkeypatch.setenv("PRODMED_NUMBA", numba)
    values, mask = rng.integers(1000, size=(2, 15, 20)), rng.random((2, 15, 20)) < 0.2
    masked, spoilt = (
        dict(zip("xy", a, strict=True))
        for a in (np.ma.array(values, mask=mask), np.where(mask, NAN, values))
    )
    assert_allclose(
        *[pm.batch_median(XY, X, **PARTIAL).estimates for X in (masked, spoilt)], rtol=1e-7
    )
    for space, lost in [(XY, "y"), (WIND, "bearing")]:
        rows = dict.fromkeys(["x", "speed"], values[0]) | {lost: np.full((15, 20), NAN)}
        found = pm.batch_median(space, rows, "calibrated", **PARTIAL).to_frame()
        assert found[lost].isna().all()
        assert_allclose(found.drop(columns=lost).squeeze(), np.median(values[0], axis=0))


@KERNELS
def test_windows_keep_the_places_beside_missing_headings(rng, numba, monkeypatch):
    monkeypatch.setenv("PRODMED_NUMBA", numba)
    space = pm.table_space(place=["x", "y"], heading=pm.Angle("h"))
    rows = pd.DataFrame(rng.normal(size=(100, 3)) * 10, columns=[*"xyh"])
    rows.loc[40:59, "h"] = NAN
    found = pm.rolling_median(space, rows, 9, **PARTIAL)
    frame = found.to_frame()
    assert frame.x[8:].notna().all() and frame.h[8:].isna().sum() == 12
    assert np.isnan(found.factor_dists[40:60, 1]).all() and "heading" in repr(found)
    alone = pm.rolling_median(pm.table_space(place=["x", "y"]), rows, 9).to_frame()
    assert_allclose(frame.loc[48:59, ["x", "y"]], alone.loc[48:59], atol=1e-6)
    # Under calibration each absent factor adds the same to the square: that of its weighted scale.
    weights, window = found.factor_weights[43], rows.loc[35:43]
    spreads = pm.rolling_median(space, rows, 9, "marginal", min_periods=2, **PARTIAL).spreads[8:, 1]
    scale = np.quantile(spreads[spreads >= 0], 0.5, method="inverted_cdf")

    def objective(point):
        turns = np.radians(window.h - point[2]).fillna(scale)
        squares = weights[0] * ((window[["x", "y"]] - point[:2]) ** 2).sum(axis=1)
        return np.sqrt(squares + weights[1] * turns**2).sum()

    assert_allclose(
        optimize.minimize(objective, frame.loc[43] + 0.1, tol=1e-10).x, frame.loc[43], atol=1e-3
    )


@pytest.mark.parametrize("alpha", ["calibrated", "marginal", "balanced", 1.0])
def test_a_group_that_lacks_a_factor(rng, alpha):
    rows = winds(rng, 120).dropna(subset="speed")
    rows = rows.assign(site=np.arange(len(rows)) % 3)
    rows.loc[rows.site == 2, "bearing"] = NAN
    rows.speed += 40 * rows.site
    fitted = pm.NearestMedian(WIND, alpha, **PARTIAL).fit(rows, "site")
    frame = fitted.to_frame()
    assert frame.bearing.isna().tolist() == [False, False, True]
    assert frame.speed[2] == pytest.approx(rows.speed[rows.site == 2].median())
    assert fitted.score(rows, "site") > 0.9 and (fitted.decision_function(rows) < 0).all()
    assert_array_equal(pickle.loads(pickle.dumps(fitted)).predict(rows), fitted.predict(rows))


def test_clusters_and_outliers(rng):
    rows = pd.DataFrame(
        rng.normal(size=(200, 2)) + 15 * (np.arange(200) % 2)[:, None], columns=[*"xy"]
    )
    rows.loc[::5, "x"] = rows.loc[1::5, "y"] = NAN
    fitted = pm.KMedians(XY, 2, random_state=0, **PARTIAL).fit(rows)
    assert len({*zip(fitted.labels_, np.arange(200) % 2, strict=True)}) == 2
    assert_array_equal(fitted.predict(rows), fitted.labels_)
    rows = rows[::2].copy()
    rows.loc[0] = NAN, 9
    envelope = pm.MedianEnvelope(XY, contamination="auto", **PARTIAL).fit(rows)
    assert envelope.predict(rows)[0] == -1 and (envelope.predict(rows) == -1).sum() <= 2
    assert envelope.predict_factor(rows)[0] == "y"
    assert_allclose(envelope.mahalanobis(rows), (envelope.dist(rows) / envelope.radius_) ** 2)


@pytest.mark.parametrize("alpha", ["calibrated", 1.99])
def test_regression_against_a_general_optimiser(rng, alpha):
    rows = winds(rng, 60)
    rows = rows.assign(t=(t := rng.normal(size=len(rows))), bearing=rows.bearing + 10 * t)
    fitted = pm.MedianRegression(WIND, ["t"], alpha, **PARTIAL).fit(rows)
    alone = pm.MedianRegression(pm.table_space(speed="speed"), ["t"], nan_policy="omit").fit(rows)
    assert fitted.absent_scales_[1] == pytest.approx(alone.scales_[0])

    def objective(c):
        turns = (np.radians(rows.bearing - c[0] - c[1] * t) + np.pi) % (2 * np.pi) - np.pi
        gaps = pd.concat([turns, rows.speed - c[2] - c[3] * t], axis=1, keys=[0, 1])
        return np.sqrt(
            gaps.fillna(pd.Series(fitted.absent_scales_)) ** 2 @ fitted.factor_weights_
        ).mean()

    found = optimize.minimize(objective, [350, 10, 7, 0], method="Nelder-Mead", tol=1e-9)
    assert fitted.objective_ == pytest.approx(found.fun, rel=1e-8)
    assert_array_equal(np.isnan(fitted.factor_dists(rows)), rows[["bearing", "speed"]].isna())
    assert 0 < fitted.score(rows) < 1
    for result in pm.infer(fitted, rows), pm.bootstrap(fitted, rows, n_resamples=30, rng=0):
        estimate, low, high = pickle.loads(pickle.dumps(result)).to_frame().loc["t", "bearing"]
        assert low < estimate == pytest.approx(found.x[1], rel=1e-4) and estimate < high < low + 25
        assert np.less(*result.band("speed", {"t": [0.0]})).all() and "Rows with each" in str(
            result
        )
    rows["site"] = np.where(rows.bearing.isna(), "calm", "windy")
    with pytest.raises(ValueError, match=r"Among the rows that have heading.*constant"):
        pm.MedianRegression(WIND, ["site"], **PARTIAL).fit(rows)


@pytest.mark.slow
@pytest.mark.parametrize("Estimator", [*ESTIMATORS, pm.MarginalMedian])
def test_theory_and_resamples_agree(Estimator):
    space, parts, _ = gappy("S2 R2", 400, share=0.4)
    fitted = Estimator(space, **PARTIAL).fit(parts)
    theory = pickle.loads(pickle.dumps(pm.infer(fitted, parts)))
    resampled = pm.bootstrap(fitted, parts, n_resamples=100, rng=0)
    assert_allclose(theory.factor_standard_errors, resampled.factor_standard_errors, rtol=0.2)
    assert_allclose(theory.alpha_standard_error, resampled.alpha_standard_error, rtol=0.3)
    assert theory.contains(fitted.estimate_) and resampled.contains(fitted.estimate_)
    assert "Rows with each factor" in str(theory)


@pytest.mark.parametrize("Estimator", [pm.CalibratedMedian, pm.MarginalMedian])
@pytest.mark.parametrize(
    "design", [{}, {"paired": "day"}, {"clusters": "week"}, {"covariates": ["t"]}]
)
def test_comparisons_use_every_value(rng, Estimator, design):
    rows = winds(rng, 300)
    k = np.arange(len(rows))
    rows = rows.assign(site=k % 3, day=k // 3, week=k // 10 * 3 + k % 3, t=rng.normal(size=len(k)))
    rows.speed += 6 * (rows.site == 1)
    found = pm.compare(Estimator(WIND, **PARTIAL), rows, "site", rng=0, **design)
    found = pickle.loads(pickle.dumps(found))
    assert max(found.pvalue, found.factor_pvalues[1]) < 0.01 < found.factor_pvalues[0]
    _, low, high = found.differences().loc[1, 0, "speed"]
    assert 2 < low < 6 < high < 10
    frames = found.pairs(), found.spreads(), found.intervals()
    assert all(np.isfinite(frame).all(axis=None) for frame in frames) and "Rows with" in str(found)


@pytest.mark.parametrize("Estimator", [pm.CalibratedMedian, pm.MarginalMedian])
def test_a_compared_group_that_lacks_a_factor(rng, Estimator):
    rows = winds(rng, 150).dropna(subset="speed")
    rows = rows.assign(site=np.arange(len(rows)) % 3)
    rows.loc[rows.site == 0, "bearing"] = NAN
    found = pm.compare(Estimator(WIND, **PARTIAL), rows, "site", rng=0)
    with pytest.warns(pm.InferenceWarning, match="No row of group 0 has heading"):
        frames = found.intervals(), found.spreads(), found.differences(), found.pairs()
    assert [frame.isna().all(axis=1).sum() for frame in frames] == [1, 1, 2, 2]
    assert [frame.isna().any(axis=1).sum() for frame in frames] == [1, 1, 2, 2]
    assert found.pvalue > 0.01 and "No row of group 0" in str(found)
    assert len(pm.plot.groups(found).lines) >= 2


def test_plots_show_the_rows_that_have_the_factor(rng):
    rows = winds(rng, 60)
    rows["t"] = rng.normal(size=len(rows))
    fitted = pm.CalibratedMedian(WIND, **PARTIAL).fit(rows)
    bars = pm.plot.region(fitted, rows, factor="speed").containers[0]
    assert sum(bar.get_height() for bar in bars) == rows.speed.count()
    assert np.isfinite([bar.get_height() for bar in pm.plot.distances(fitted, rows).patches]).all()
    model = pm.MedianRegression(WIND, ["t"], **PARTIAL).fit(rows)
    assert len(pm.plot.regression(model, rows).collections[0].get_offsets()) == rows.bearing.count()


@pytest.mark.parametrize("Estimator", [pm.CalibratedMedian, pm.MarginalMedian])
def test_a_factor_that_one_site_has_gets_no_interval(Estimator, rng):
    site = np.arange(300) // 30
    rows = {
        "x": rng.normal(size=300),
        "y": np.where(site, np.nan, rng.normal(size=300)),
        "t": rng.normal(size=300),
    }
    fitted, trend = Estimator(XY, **PARTIAL).fit(rows), pm.MedianRegression(XY, ["t"], **PARTIAL)
    for call in (
        # For a marginal median, `infer` itself succeeds.
        lambda: pm.infer(fitted, rows, clusters=site).interval("y"),
        lambda: pm.infer(trend.fit(rows), rows, clusters=site),
        lambda: pm.compare(fitted, rows, np.arange(300) % 2, clusters=site),
    ):
        with pytest.raises(pm.InferenceError, match="Too few clusters have y"):
            call()
    for name in "xy":
        rows[name] = np.convolve(rng.normal(size=319), np.ones(20), "valid") + 0 * rows[name]
    with pytest.raises(pm.InferenceError, match="Too few stretches of the series have y"):
        pm.infer(fitted.fit(rows), rows, serial=True).interval("y")


def test_degrees_of_freedom_follow_the_factor_with_the_fewest_clusters(rng):
    site = np.arange(400) // 10
    rows = {"x": rng.normal(size=400), "y": np.where(site < 6, rng.normal(size=400), np.nan)}
    found = pm.infer(pm.CalibratedMedian(XY, **PARTIAL).fit(rows), rows, clusters=site)
    assert found.degrees_of_freedom == pytest.approx(5)


@pytest.mark.filterwarnings("ignore:No row of group")
def test_a_factor_that_only_one_group_has_is_not_tested(rng):
    by = np.arange(60) % 2
    rows = {"x": rng.normal(size=60), "y": np.where(by, np.nan, rng.normal(size=60))}
    found = pm.compare(pm.MarginalMedian(XY, **PARTIAL), rows, by, rng=0)
    assert_array_equal(np.isnan([found.factor_pvalues, found.spread_pvalues]), [[0, 1]] * 2)
    found = pm.compare(pm.MarginalMedian(XY, **PARTIAL), rows, by, covariates=rng.normal(size=60))
    assert_array_equal(np.isnan(found.factor_pvalues), [0, 1])
    with pytest.raises(ValueError, match="may lack y wholly"):
        pm.MedianRegression(XY, ["by"], **PARTIAL).fit(rows | {"by": by})
