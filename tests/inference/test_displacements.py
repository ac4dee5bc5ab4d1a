import pickle

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import ortho_group

import geomstats_prodmed as pm

SPACE = pm.datasets.euclidean_mixture_space()
ALPHAS = [0.1, 0.6, 1, 1.4, 1.9]


def inferred(X, alphas=ALPHAS, rule="calibrated", **options):
    return pm.infer(pm.MedianPath(SPACE, alphas, relative_to=rule).fit(X), X, **options)


def skewed(seed, n=120):
    return np.exp(0.5 * np.random.default_rng(seed).normal(size=(n, 2, 2)))


def test_the_mixture_depends_on_its_weighting():
    X = pm.datasets.make_euclidean_mixture(300, rng=0)
    result = inferred(X)
    assert result.test() < 0.01 and "the weighting matters" in str(result).splitlines()[0]
    frame = result.displacements()
    assert frame.index.names == ["factor", "alpha"]
    assert not frame.xs(1, level="alpha").any(axis=None)
    assert_allclose(frame.estimate.unstack().T, result.source.estimator.displacement_, atol=1e-7)
    assert pickle.loads(pickle.dumps(result)).test() == pytest.approx(result.test())


def ratings(rng):
    return rng.binomial(5, 0.5, size=(200, 2, 1))


def two_clumps(rng):
    rows = rng.normal(size=(200, 2, 2)) * [[0.1], [1]]
    rows[:, 0, 0] += rng.choice([-1, 1], len(rows))
    return rows


@pytest.mark.parametrize("draw", [ratings, two_clumps])
def test_a_centre_in_a_gap_between_symmetric_rows_does_not_seem_to_move(draw):
    # Wald's statistic alone rejects in about nine of ten such samples.
    results = []
    for seed in range(12):
        X = draw(np.random.default_rng(seed))
        space = pm.ScaledProductManifold([pm.euclidean_space(X.shape[2])] * 2)
        path = pm.MedianPath(space, ALPHAS, relative_to="calibrated").fit(X)
        results.append(pm.infer(path, X, serial=False))
    assert sum(result.test() < 0.05 for result in results) <= 2
    assert sum(result.displacements().low.any() for result in results) <= 2


def test_the_solvers_error_is_no_evidence():
    for seed in range(4):
        X = np.random.default_rng(seed).normal(size=(100, 2, 2))
        X[:, 1] = 1 if seed % 2 else 2.54 * X[:, 0]
        result = inferred(X, rule=None, serial=False)
        assert result.test() == 1
        assert not result.displacements()[["estimate", "low"]].any(axis=None)


def test_limits_leave_0_at_the_level_at_which_the_test_rejects():
    result = inferred(skewed(3))
    pvalue = result.test()
    assert 0.001 < pvalue < 0.5
    assert result.displacements(1 - pvalue - 3e-4).low.any()
    assert not result.displacements(1 - pvalue + 3e-4).low.any()
    assert result.test(rng=1) == pytest.approx(pvalue, abs=0.01)


def test_the_pvalue_depends_on_no_order_unit_or_axes_and_needs_no_grid_value_at_1(rng):
    X = skewed(3)
    expected = inferred(X).test()
    moved = (X @ ortho_group.rvs(2, random_state=0) * [[1e3], [1e-2]])[rng.permutation(len(X))]
    assert inferred(moved).test() == pytest.approx(expected, abs=3e-4)
    assert inferred(X, [0.1, 0.6, 1.4, 1.9]).test() == pytest.approx(expected, abs=0.01)
    assert inferred(da.from_array(X, (50, 2, 2))).test() == pytest.approx(expected, abs=3e-4)


def test_in_many_dimensions_the_test_is_only_a_little_more_cautious():
    alphas = np.linspace(0.1, 1.9, 9)
    # With 9 weights, these 100 + 100 dimensions are too many for the multiplier bootstrap.
    X = skewed(3, n=240) ** 0.5
    padded = np.pad(X, [(0, 0), (0, 0), (0, 98)])
    space = pm.ScaledProductManifold([pm.euclidean_space(100)] * 2)
    path = pm.MedianPath(space, alphas, relative_to="calibrated").fit(padded)
    expected = inferred(X, alphas).test()
    assert expected < pm.infer(path, padded).test() < 16 * expected


def test_copies_of_a_row_in_one_cluster_add_no_evidence():
    X = skewed(3)
    copied, clusters = X.repeat(4, axis=0), np.arange(4 * len(X)) // 4
    expected = inferred(X).test()
    assert inferred(copied, serial=False).test() < expected / 10
    assert inferred(copied, clusters=clusters).test() > expected / 2


def test_a_path_from_balanced_weights_has_the_balanced_median_and_its_errors():
    X = skewed(0)
    rule = pm.BalancedMedian(SPACE, dimension_adjusted=True)
    path = inferred(X, rule=rule)
    alone = pm.infer(rule.fit(X), X)
    assert_allclose(path.source.estimator.estimates_[2], rule.estimate_, atol=1e-7)
    assert_allclose(path.covariance[2], alone.covariance, rtol=1e-5, atol=1e-9)
    assert_allclose(
        np.array(path.interval("factor 0 [0]"))[:, 2], alone.interval("factor 0 [0]"), 1e-3
    )
    resampled = pm.bootstrap(path.source.estimator, X, n_resamples=3, rng=0)
    expected = pm.bootstrap(rule, X, n_resamples=3, rng=0)
    assert_allclose(resampled.estimates[:, 2], expected.estimates, atol=1e-6)


@pytest.mark.slow
def test_size_and_power():
    def rejected(draw):
        return np.mean([inferred(draw(seed), serial=False).test() <= 0.05 for seed in range(100)])

    assert rejected(lambda seed: np.random.default_rng(seed).normal(size=(100, 2, 2))) <= 0.09
    assert rejected(lambda seed: pm.datasets.make_euclidean_mixture(300, rng=seed)) >= 0.9


@pytest.mark.parametrize("rule", ["calibrated", "balanced"])
def test_limits_do_not_depend_on_whether_the_grid_holds_one(rule):
    X = pm.datasets.make_euclidean_mixture(300, rng=0)
    without, holding = (inferred(X, alphas, rule) for alphas in ([0.5, 1.01], [0.5, 1, 1.01]))
    expected = holding.displacements().drop(1, level="alpha")
    assert_allclose(without.displacements(), expected, rtol=0.05, atol=1e-6)
