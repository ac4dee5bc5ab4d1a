"""Errors, intervals and tests on wide, elongated, rounded and zero-heavy rows."""

import itertools

import numpy as np
import pandas as pd
import pytest
from geomstats.geometry.hypersphere import Hypersphere
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from scipy.spatial.transform import Rotation

import geomstats_prodmed as pm
from benchmarks import grid
from benchmarks.comparisons import rates

V, A = (pm.table_space(v=kind) for kind in ("v", pm.Angle("v")))
GLOBE = pm.table_space(place=pm.LatLon("lat", "lon"))


def halves(space, values, **options):
    """Compare the even rows with the odd ones."""
    rows = values if isinstance(space, Hypersphere) else {"v": values}
    by, median = np.arange(len(values)) % 2, pm.ProductMedian(space)
    serial = False if options.get("clusters") is None else None
    return pm.compare(median, rows, by, serial=serial, n_resamples=199, rng=0, **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::geomstats_prodmed.InferenceWarning")
@pytest.mark.parametrize("name", ["circle", "axes", "rotations"])
def test_standard_errors_count_the_rows_that_cross_a_cut_locus(name):
    cell, space = grid.Cell("wide", name, True, 1000), grid.space_of(name, True)
    rows = cell.draw(np.random.default_rng(0), 50_000)
    fitted = pm.ProductMedian(space, [1.9, 0.1]).fit(rows)
    found = pm.infer(fitted, rows, serial=False)
    # By symmetry the factor's Hessian is a multiple of I, which the objective's own rise gives.
    axis, product = np.eye(space.dim)[0], fitted.fitted_product()
    ends = [fitted.inverse_transform([step * axis])[0] for step in (-0.25, 0, 0.25)]
    sample = found.source.sample
    dists = [
        np.sqrt([1.9, 0.1] @ product.squares(product.chart(point).logs(sample.parts)[0]))
        for point in map(product.layout.split, ends)
    ]
    curvature = np.mean(dists[0] + dists[2] - 2 * dists[1]) / 0.25**2
    scores = fitted.transform(rows)[:, 0] / dists[1]
    expected = scores.std() / curvature / np.sqrt(50_000 * 1.9 * space.factors[0].dim ** -1)
    assert_allclose(found.factor_standard_errors[0], expected, rtol=0.15)


def test_the_standard_error_of_a_wide_bearing():
    space, errors = pm.table_space(v=pm.Angle("v"), speed="speed"), []
    for rng in map(np.random.default_rng, range(12)):
        rows = {"v": np.degrees(rng.vonmises(0, 0.5, 2000)), "speed": rng.gamma(4, 2, 2000)}
        errors.append(
            pm.infer(pm.CalibratedMedian(space).fit(rows), rows).factor_standard_errors[0]
        )
    # Estimates from such samples have a standard deviation of 4.2°. The Hessian gives 2.3°.
    assert_allclose(np.degrees(np.median(errors)), 4.2, rtol=0.15)


@pytest.mark.filterwarnings("ignore:The Jacobian rests on a few rows")
def test_standard_errors_of_elongated_rows_do_not_hang_on_the_nearest():
    median, found = pm.ProductMedian(pm.euclidean_space(3)), []
    for rng in map(np.random.default_rng, range(100)):
        rows = rng.normal(size=(100, 3)) * [30, 1, 1]
        found.append([median.fit(rows).estimate_[0], pm.infer(median, rows).covariance[0, 0]])
    estimates, variances = np.transpose(found)
    ratios = np.sqrt(variances) / estimates.std()
    assert ratios.min() > 0.5 and 0.85 < np.median(ratios) < 1.2


@pytest.mark.parametrize("paired", [None, np.arange(24) // 2])
@pytest.mark.parametrize(("one", "other"), [(0, 360), (270, -90), (0.1, 360.1), (20, 740)])
@pytest.mark.parametrize("as_vectors", [False, True])
def test_one_angle_in_two_spellings(as_vectors, one, other, paired):
    values = np.r_[[one, other] * 10, one + np.array([10, 10, -10, -10])]
    if as_vectors:
        turns = np.radians(values - 360 * (values > 700))
        values = np.c_[np.cos(turns), np.sin(turns)]
    found = halves(Hypersphere(1) if as_vectors else A, values, paired=paired)
    assert found.pvalue == found.factor_pvalues[0] == found.spread_pvalues[0] == 1
    assert not found.differences().estimate.any() and not found.pairs().distance.any()


def test_a_spelling_is_no_glitch():
    found = pm.rolling_median(A, {"v": [0, 0, 360, 0, 0, 360, 0]}, 3, min_periods=1)
    assert not found.factor_dists.any()
    sums = pm.rolling_median(V, {"v": [0.3, 0.3, 0.1 + 0.2, 0.3]}, 3, min_periods=1)
    assert not sums.factor_dists.any()


def test_alike_rain_gauges_have_one_spread():
    def rejects(number):
        rng = np.random.default_rng(number)
        return halves(V, rng.exponential(size=600) * (rng.random(600) > 0.4)).spread_pvalues[0]

    assert np.mean([rejects(number) <= 0.05 for number in range(60)]) <= 0.1


@pytest.mark.parametrize("wild", [0, 0.1])
def test_spreads_are_told_apart_as_well_as_by_brown_and_forsythe(wild):
    def rejects(number):
        rng = np.random.default_rng(number)
        rows = rng.normal(size=(30, 2)) * [1, 1.6] * np.where(rng.random((30, 2)) < wild, 10, 1)
        return (
            np.array([halves(V, rows.ravel()).spread_pvalues[0], stats.levene(*rows.T)[1]]) <= 0.05
        )

    own, classical = rates(rejects, 120)
    assert own > (2 if wild else 0.85) * classical > 0


@pytest.mark.parametrize("clusters", [None, np.arange(600) // 10])
def test_the_spread_of_a_zero_heavy_column_moves_with_its_centre(clusters):
    # The zeros all lie one median away, which makes that the spread.
    def covers(number):
        rng = np.random.default_rng(number)
        frame = halves(
            V, rng.exponential(size=600) * (rng.random(600) > 0.4), clusters=clusters
        ).spreads()
        return (frame.low <= np.log(1.2)) & (np.log(1.2) <= frame.high)

    assert rates(covers, 30).mean() >= 0.9


@pytest.mark.parametrize("paired", [None, np.arange(80) // 2])
def test_alike_rounded_groups_may_be_no_distance_apart(paired):
    def touches(number):
        rows = np.random.default_rng(number).normal(20.3, 1.5, 80).round()
        return halves(V, rows, paired=paired).pairs().low.iloc[0] == 0

    assert rates(touches, 60) >= 0.93


def test_nearly_uniform_differences_get_an_interval_that_shows_it():
    def covers(number):
        rows = np.random.default_rng(number).normal(0, 75, 80).round(-1)
        _, low, high = halves(A, rows, paired=np.arange(80) // 2).differences().iloc[0]
        return low <= 0 <= high

    # Unwrapped onto a line, such differences covered 63%.
    assert rates(covers, 60) >= 0.87


def test_a_category_on_a_curved_factor_is_a_contrast(rng):
    site = np.array([*"abc"] * 60)
    centres = np.array([[20, -60], [55, -10], [-30, 20]] * 60)
    rows = pd.DataFrame(centres + rng.normal(size=(180, 2)), columns=["lat", "lon"])
    fitted = pm.MedianRegression(GLOBE, ["site"]).fit(rows := rows.assign(site=site))
    predicted = fitted.predict_frame({"site": [*"abc"]}).to_numpy()
    for frame in (
        pm.infer(fitted, rows).to_frame(),
        pm.bootstrap(fitted, rows, n_resamples=199, rng=0).to_frame(),
    ):
        assert_allclose(frame.estimate, (predicted[1:] - predicted[0]).ravel(), rtol=1e-6)
        assert_allclose(frame.estimate, [35, 50, -50, 80], atol=0.6)
        assert_allclose(frame.high - frame.low, 2 * 1.96 * 1.13 * np.sqrt(2 / 60), rtol=0.5)


def test_paired_euler_angles_differ_column_by_column(rng):
    angles = np.tile([[40, 35, 60], [50, 35, 60]], (40, 1)) + rng.normal(size=(80, 3))
    space = pm.table_space(turn=pm.Euler("ZXZ", *"abc"))
    subjects, by = np.divmod(np.arange(80), 2)
    rows = dict(zip("abc", angles.T, strict=True))
    found = pm.compare(pm.ProductMedian(space), rows, by, paired=subjects, rng=0)
    assert_allclose(found.differences().estimate, np.median(angles[1::2] - angles[::2], axis=0))
    turn = Rotation.from_euler("ZXZ", angles[:2], degrees=True)
    assert (
        abs(found.pairs().distance.iloc[0] - np.degrees((turn[0].inv() * turn[1]).magnitude())) < 3
    )


@pytest.mark.parametrize("covariates", [["site"], ["site", "x"]])
@pytest.mark.parametrize("seed", range(4))
def test_a_zero_heavy_response_has_finite_limits(seed, covariates):
    rng = np.random.default_rng(seed)
    rows = {"v": rng.exponential(size=400) * (rng.random(400) > 0.65), "x": rng.normal(size=400)}
    rows["site"] = np.where(np.arange(400) < 96, "b", "a")
    frame = pm.infer(pm.MedianRegression(V, covariates).fit(rows), rows, serial=False).to_frame()
    assert_array_equal(frame.estimate, 0)
    assert (frame.low <= 0).all() and (frame.high >= 0).all() and frame.abs().max().max() < 0.3


@pytest.mark.parametrize("method", ["score", "wald"])
def test_limits_near_a_pole(method, rng):
    vectors = rng.normal(0, 0.1, (30, 3))
    lat, lon = pm.to_latlon(
        (vectors := vectors - vectors.mean(axis=0) + [0.01, 0, 1])
        / np.linalg.norm(vectors, axis=1, keepdims=True)
    )
    rows = {"lat": lat, "lon": lon}
    found = pm.infer(pm.ProductMedian(GLOBE).fit(rows), rows)
    assert found.contains({"lat": [90], "lon": [0]})
    assert found.interval("lat", method=method).high == found.to_frame().high["lat"] == 90
    assert np.ptp(found.interval("lon", method=method)) == pytest.approx(360)


@pytest.mark.parametrize("order", [*itertools.permutations(range(3))])
def test_an_optimum_is_called_converged(order):
    x, v = np.array([[55, -56, -41], [0, 1, 0]])[:, order]
    fitted = pm.MedianRegression(V, ["x"]).fit({"x": x, "v": v})
    assert fitted.converged_ and fitted.coef_.item() == pytest.approx(-1 / 111)


#: Wide rows on large factors take seconds for each sample, and so do resamples and paths. The truth
#: of a factor of matrices takes as long as all the samples.
QUICK = [
    (study, cell)
    for study in grid.STUDIES
    if study not in ("path", "bootstrap")
    for cell in grid.CELLS
    if cell.n == 40 and (cell.kind != "wide" or cell.space == "circle")
    if cell.space in ("column", "columns", "circle", "sphere")
]


@pytest.mark.slow
@pytest.mark.parametrize("number", np.random.default_rng(0).choice(len(QUICK), 8, replace=False))
def test_some_cells_of_the_grid(number):
    count, counts = grid.measure(*QUICK[number], [80])
    assert max(tally.made for tally in counts.values()) > 0.8 * count
    for name, tally in counts.items():
        assert stats.binom.cdf(tally.held, tally.made, grid.TARGET) > 0.02, name


def test_a_weight_at_the_edge_of_its_definition_warns(rng):
    rows = {"rain": rng.exponential(size=100) * (np.arange(100) > 52), "x": rng.normal(size=100)}
    with pytest.warns(pm.DegenerateDataWarning):
        fitted = pm.CalibratedMedian(pm.table_space(rain="rain", x="x")).fit(rows)
    with pytest.warns(pm.InferenceWarning, match="About half of the rows of rain"):
        pm.infer(fitted, rows, serial=False).alpha_interval()


@pytest.mark.parametrize(
    ("cell", "statement"),
    [
        (grid.Cell("elongated", "columns", True, 40), "Wald region"),
        (grid.Cell("elongated", "rotations", False, 40), "interval"),
        (grid.Cell("ratings", "column", False, 40), "radius"),
    ],
    ids=str,
)
@pytest.mark.slow
def test_small_samples_get_the_allowances_that_they_need(cell, statement):
    # Without its allowance, each of these holds in at most 86%.
    tally = grid.measure("median", cell, [150])[1][statement]
    assert tally.made > 100 and tally.held >= 0.89 * tally.made


def test_walds_interval_on_a_line_allows_for_the_noise_of_its_density(rng):
    rows = {"v": rng.normal(size=64)}
    found = pm.infer(pm.ProductMedian(V).fit(rows), rows, serial=False)
    # The density comes from the middle 24 rows, whose spacing has 12 degrees of freedom.
    margin = stats.t.ppf(0.975, 12) * found.factor_standard_errors[0]
    assert np.ptp(found.interval("v", method="wald")) == pytest.approx(2 * margin)


@pytest.mark.slow
def test_the_spread_of_few_skewed_rows_is_covered():
    # Where the rows show no lean, and none is allowed for, this holds in 90%.
    rows, by = {"v": np.random.default_rng(0).lognormal(size=32 * 600)}, np.arange(32 * 600) // 32
    frame = pm.compare(pm.ProductMedian(V), rows, by, serial=False, n_resamples=9).spreads()
    truth = optimize.brentq(lambda s: np.ptp(stats.lognorm.cdf([1 - s, 1 + s], 1)) - 0.5, 0, 1)
    assert 0.93 < ((frame.low <= truth) & (truth <= frame.high)).mean() < 0.98


def test_rows_that_round_to_the_median_in_a_plane_get_limits(rng):
    rows = np.where(np.arange(40)[:, None] < 18, 0, rng.choice([-1.0, 1.0], (40, 2)))
    rows = dict(zip("ab", rows.T, strict=True))
    found = pm.infer(pm.ProductMedian(pm.table_space(v=["a", "b"])).fit(rows), rows, serial=False)
    low, high = found.interval("a")
    assert -1 < low <= 0 <= high < 1 and found.contains({"a": 0, "b": 0})


def test_paired_differences_of_wide_axes_change_sign_with_the_order(rng):
    rows, (subjects, by) = (
        grid.Cell("wide", "axes", False, 0).draw(rng, 800),
        np.divmod(np.arange(800), 2),
    )
    found = pm.compare(
        pm.ProductMedian(grid.space_of("axes", False)),
        rows,
        by,
        paired=subjects,
        n_resamples=19,
        rng=0,
    )
    one, other = (found.differences(reference=k).to_numpy() for k in (0, 1))
    assert_allclose(one, -other[:, [0, 2, 1]], atol=0.01)
    assert (one[:, 1] < 0).all() and (one[:, 2] > 0).all()


def test_a_band_allows_for_the_weights_of_a_zero_heavy_column():
    cell, space = grid.Cell("40% zeros", "column", True, 400), grid.space_of("column", True)
    widths = []
    for rng in map(np.random.default_rng, range(6)):
        rows = cell.draw(rng, 400) | {"t": rng.normal(size=400)}
        fitted = pm.MedianRegression(space, ["t"]).fit(rows)
        given = pm.MedianRegression(space, ["t"], fitted.factor_weights_).fit(rows)
        results = [pm.infer(one, rows, serial=False) for one in (fitted, given)]
        widths.append([np.ptp(one.band("a", {"t": [0.0]})) for one in results])
    assert 1.15 < np.divide(*np.mean(widths, axis=0)) < 2


def test_a_radius_reaches_the_far_side_of_a_lopsided_interval(rng):
    # A second clump pulls one limit far out. A radius from the mean margin ends well short of it.
    rows = {"x": rng.normal(25 * (np.arange(40) < 15), 6), "y": rng.normal(0, 1, 40)}
    fitted = pm.ProductMedian(pm.table_space(p=["x", "y"])).fit(rows)
    found = pm.infer(fitted, rows, serial=False)
    below, above = np.abs(np.subtract(found.interval("x"), fitted.to_dict()["x"]))
    assert above > 2 * below and found.radii()["p"] > 0.95 * above


def test_a_calibrated_weight_allows_for_the_noise_of_its_density(rng):
    rows = dict(zip("xy", rng.normal(size=(2, 64)), strict=True))
    fitted = pm.CalibratedMedian(pm.table_space(x="x", y="y")).fit(rows)
    found = pm.infer(fitted, rows, serial=False)
    # The density comes from the 24 rows about each radial scale.
    margin = stats.t.ppf(0.975, 24) * found.alpha_standard_error
    assert np.ptp(found.alpha_interval(method="wald")) == pytest.approx(2 * margin)


def test_a_resampled_region_on_rounded_rows_holds_the_score_region(rng):
    rows = rng.normal(0.3, 1, (40, 2)).round()
    fitted = pm.ProductMedian(pm.euclidean_space(2)).fit(rows)
    theory = pm.infer(fitted, rows, serial=False)
    resampled = pm.bootstrap(fitted, rows, serial=False, n_resamples=199, rng=0)
    points = rng.normal(fitted.estimate_, 0.3, (50, 2))
    inside = [point for point in points if theory.contains(point)]
    assert len(inside) > 20 and all(map(resampled.contains, inside))
    assert not resampled.contains(fitted.estimate_ + 1)


@pytest.mark.slow
def test_nearly_uniform_pairs_are_not_apart_where_their_test_accepts():
    # The ball about this sample's median difference misses 0, at which the score test has p = 0.16.
    found = grid.outcomes("paired", grid.Cell("wide", "axes", True, 400), 123)
    assert found["factors"] and found["distance"]
