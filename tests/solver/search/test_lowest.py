"""The global minimum, against brute force."""

import dask.array as da
import numpy as np
import pytest
from geomstats.geometry.grassmannian import Grassmannian
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.special_euclidean import SpecialEuclidean
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation

import geomstats_prodmed as pm
from benchmarks import minima
from geomstats_prodmed import ProductMedian, from_angles, from_latlon
from geomstats_prodmed.geometry.product import adapt
from geomstats_prodmed.inputs import parser
from geomstats_prodmed.solver.median import median
from geomstats_prodmed.solver.newton import Limits
from geomstats_prodmed.solver.search import branch_and_bound, lowest
from tests.cases import case, unit


def angles(points, rows):
    apart, together = (np.linalg.norm(points[:, None] + s * rows, axis=-1) for s in (-1, 1))
    return 2 * np.arctan2(apart, together)


@pytest.mark.filterwarnings("ignore:The rows of .* two opposite clusters")
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("n", [7, 61, 301])
@pytest.mark.parametrize(("separation", "noise"), [(2.0, 0.3), (3.1, 0.3), (3.14, 0.02), (0, 50)])
@pytest.mark.parametrize("dim", [1, 2])
def test_matches_brute_force_on_spheres(dim, separation, noise, n, seed):
    rng = np.random.default_rng(seed)
    turns = separation * (np.arange(n) % 2)
    rows = np.column_stack([np.cos(turns), np.sin(turns), 0 * turns])[:, : dim + 1]
    rows = unit(rows + noise * rng.normal(size=rows.shape))
    grid = np.vstack([rows, unit(rng.normal(size=(1500, dim + 1)))])
    values = angles(grid, rows).mean(axis=1)

    def objective(point):
        return angles(unit(point[None]), rows).mean()

    polished = minimize(objective, grid[values.argmin()], method="Nelder-Mead", tol=1e-8).fun
    fitted = ProductMedian(Hypersphere(dim)).fit(rows)
    assert objective(fitted.estimate_) <= min(values.min(), polished) + 1e-12


@pytest.mark.parametrize("seed", range(40, 60))
def test_no_worse_than_the_best_row_on_the_torus(seed):
    turns = np.random.default_rng(seed).uniform(-180, 180, (2, 25))
    space, parts = case("S1 S1")[0], [from_angles(angles) for angles in turns]
    rows = space.metric.dist_pairwise(space.embed_to_product(parts)).mean(axis=1)
    assert ProductMedian(space).fit(parts).objective_ <= rows.min() + 1e-12


@pytest.mark.parametrize("n", [30, 6000])
def test_a_start_in_a_higher_basin_does_not_matter(n, rng):
    longitudes = np.repeat([0, 120, 240], [n * 11 // 30, n // 3, n * 3 // 10])
    rows = from_latlon(rng.normal(size=n), longitudes + rng.normal(size=n))
    for start in rows[[0, n // 2, -1]]:
        assert ProductMedian(Hypersphere(2), init_point=start).fit(rows).estimate_[0] > 0.99


def bearings(seed, kappa=0.5, step=10, n=5000):
    return step * np.round(np.degrees(np.random.default_rng(seed).vonmises(4, kappa, n)) / step)


def turns(degrees, others):
    return np.abs(np.radians((np.subtract.outer(degrees, others) + 180) % 360 - 180))


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("seed", [57, *range(4)])
def test_wide_rounded_bearings(seed, lazy):
    rows, grid = bearings(seed), np.arange(0, 360, 10)
    points = from_angles(rows)
    fitted = ProductMedian(Hypersphere(1)).fit(da.from_array(points, (2000, 2)) if lazy else points)
    expected = grid[turns(grid, rows).mean(axis=1).argmin()]
    assert turns(pm.to_angles(fitted.estimate_), expected) < 1e-12


def test_wide_rounded_bearings_beside_a_speed():
    rng = np.random.default_rng(1)
    rows = {"a": 22.5 * np.round(np.degrees(rng.vonmises(4, rng.uniform(0.3, 0.8), 5000)) / 22.5)}
    rows = {"a": rows["a"] % 360, "v": rng.gamma(3, 1.5, 5000).round(1)}
    fitted = pm.CalibratedMedian(pm.table_space(a=pm.Angle("a"), v="v")).fit(rows)

    def objective(point):
        squares = np.array([turns(rows["a"], point[0]), rows["v"] - point[1]]) ** 2
        return np.sqrt(fitted.factor_weights_ @ squares).mean()

    start = min(([bearing, 4.0] for bearing in range(360)), key=objective)
    expected = minimize(objective, start, method="Nelder-Mead", tol=1e-10).x
    assert_allclose([*fitted.to_dict().values()], expected, atol=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_wide_rounded_axes(seed):
    vectors = unit(np.random.default_rng(seed).normal([0.54, 0.27, 0.67], size=(5000, 3)))
    vectors = from_latlon(*[30 * np.round(own / 30) for own in pm.to_latlon(vectors)])
    (axes,) = minima.PROVED["Axes in space"]
    problem = minima.Problem([axes], [vectors], None, np.ones(1))
    least = problem.radii(*problem.brute_force(np.random.default_rng(0)))[0] @ problem.weights
    assert ProductMedian(axes.space()).fit(pm.from_axes(vectors)).objective_ <= least + 1e-8


@pytest.mark.parametrize(
    "seed", [*range(4), *[pytest.param(k, marks=pytest.mark.slow) for k in range(4, 20)]]
)
@pytest.mark.parametrize("name", minima.PROVED | minima.OTHERS)
def test_against_brute_force(name, seed):
    share, errors, is_cut_short = minima.trial((minima.PROVED | minima.OTHERS)[name], seed, 300)
    assert not is_cut_short
    assert share <= 1e-7 or (name in minima.OTHERS and errors < 0.1)


def two_winds(partner, seed, n=24):
    """Return two clumps of bearings of about equal weight, whose partners differ too."""
    rng, side = np.random.default_rng(seed), np.arange(n) % 2
    space, (_, others) = case(f"S1 {partner}", n, seed)
    others = others[np.argsort(others.reshape(n, -1)[:, -1])][
        np.argsort(np.argsort(side, kind="stable"))
    ]
    return space, (from_angles(rng.normal(170 * side, 35)), others)


@pytest.mark.filterwarnings("ignore:The rows of .* two opposite clusters")
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("policy", ["raise", "partial"])
@pytest.mark.parametrize("partner", ["R2", "H2", "AI3", "BW2", "BW14"])
def test_no_descent_ends_lower_beside_another_factor(partner, policy, seed):
    space, parts = two_winds(partner, seed, 12 if partner == "BW14" else 24)
    if policy == "partial":
        parts[0][:2] = parts[1][2:4] = np.nan
    fitted = pm.CalibratedMedian(space, nan_policy=policy).fit(parts)
    sample = parser.read(fitted.fitted_product(), parts)
    ends = [
        median(sample, fitted.factor_weights_, Limits(), start, search=False).objective
        for angle in range(0, 360, 15 if partner != "BW14" else 60)
        for start in [[from_angles(angle), fitted.factor_estimates_[1]]]
    ]
    assert fitted.objective_ <= min(ends) * (1 + 1e-8)


@pytest.mark.parametrize("seed", range(5))
def test_the_frechet_mean_of_the_rms_rule_is_global(seed):
    rows, grid = bearings(seed, 0.1, 1, 200), np.arange(0, 360, 0.01)
    fitted = pm.CalibratedMedian(Hypersphere(1), scale="rms").fit(from_angles(rows))
    least = np.sqrt((turns(grid, rows) ** 2).mean(axis=1).min())
    assert least - 1e-7 < fitted.scales_[0] <= least + 1e-12


@pytest.mark.parametrize("seed", range(5))
def test_a_circle_within_a_rigid_motion(seed):
    rng = np.random.default_rng(seed)
    angles, shifts = rng.vonmises(1, 0.3, 40), rng.normal(size=(40, 2))
    rows = np.tile(np.eye(3), (40, 1, 1))
    rows[:, :2, :2] = Rotation.from_rotvec(np.outer(angles, [0, 0, 1])).as_matrix()[:, :2, :2]
    rows[:, :2, 2] = shifts
    apart = ProductMedian(case("S1 R2")[0], [2, 1]).fit((from_angles(np.degrees(angles)), shifts))
    assert_allclose(
        ProductMedian(SpecialEuclidean(2)).fit(rows).estimate_[:2, 2],
        apart.factor_estimates_[1],
        1e-6,
    )


@pytest.mark.parametrize("weight", [1e-6, 1e-12])
def test_a_very_light_circle_gets_its_own_global_minimum(weight, rng):
    # In the limit, it minimises its squared distances under the other factor's Weiszfeld weights.
    rows, others = bearings(3, 0.1, 1, 50), rng.normal(size=(50, 3))
    fitted = ProductMedian(case("S1 R3")[0], [weight, 1]).fit((from_angles(rows), others))
    pulls = 1 / np.linalg.norm(others - fitted.factor_estimates_[1], axis=1)
    grid = np.arange(0, 360, 0.01)
    expected = grid[(turns(grid, rows) ** 2 @ pulls).argmin()]
    assert turns(pm.to_angles(fitted.factor_estimates_[0]), expected) < 2e-4


def test_a_proof_that_is_cut_short_says_so(monkeypatch, rng):
    monkeypatch.setattr(branch_and_bound, "_PROOF_CELLS", 64)
    rows = pm.from_axes(rng.normal(size=(500, 3)))
    with pytest.warns(pm.DegenerateDataWarning, match=r"cut short.*lower by up to \de-0\d"):
        ProductMedian(Grassmannian(3, 1)).fit(rows)


@pytest.mark.parametrize("wild", [0, 0.05])
@pytest.mark.parametrize("names", ["S1 R1", "S2 R2", "axes3", "SO3 R3", "cube", "S5"])
def test_tight_rows_need_no_search(names, wild, monkeypatch, rng):
    for name in "BranchAndBound", "descents_from_other_basins":
        monkeypatch.setattr(lowest, name, lambda *arguments: pytest.fail("It searched."))
    space, parts = case(names, 60)
    adapter = adapt(space.factors[0])
    far = int(wild * 60)
    moves = unit(rng.normal(size=(far, adapter.dim))) * 0.6 * adapter.injectivity_radius
    if far:
        parts[0][:far] = adapter.frame(adapter.start(parts[0], np.ones(60))).exp(moves)
    assert ProductMedian(space).fit(parts).converged_


@pytest.mark.parametrize("seed", [100_088, 100_108, 100_214, 100_466])
def test_newton_steps_that_go_back_and_forth_do_not_cut_the_proof_short(seed):
    excess, _, is_cut_short = minima.trial(minima.PROVED["Axes in a plane"], seed)
    assert excess <= 1e-7 and not is_cut_short
