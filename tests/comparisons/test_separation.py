import functools

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import geomstats_prodmed as pm
from benchmarks import comparisons as study
from tests.cases import case

LEAST = 1 / 2000


def test_opposite_bearings(rng):
    order = rng.permutation(72)
    table = {"a": np.r_[70:111, 255:286][order], "by": order > 40}
    assert pm.compare(study.GEOMETRIES[1].estimator, table, "by", rng=0).pvalue == LEAST


@pytest.mark.filterwarnings("ignore::geomstats_prodmed.DegenerateDataWarning")
def test_perpendicular_axes_and_half_turns_beside_another_factor(rng):
    by, noise = rng.permutation(45) < 15, 0.15 * rng.normal(size=(45, 3))
    turns = Rotation.from_rotvec(np.outer(by, [np.pi, 0, 0])) * Rotation.from_rotvec(noise)
    for name, rows in [("axes3", pm.from_axes(np.eye(3)[1 * by] + noise)), ("SO3", turns)]:
        space, (_, line) = case(f"{name} R1", n=45)
        found = pm.compare(pm.CalibratedMedian(space), (rows, line), by, rng=0)
        assert found.pvalue == found.factor_pvalues[0] == LEAST and found.factor_pvalues[1] > 0.05


@pytest.mark.parametrize("geometry", study.GEOMETRIES[1:], ids=lambda g: g.name)
@pytest.mark.parametrize("design", study.APART, ids=lambda d: d.name)
def test_power_at_the_antipode(design, geometry):
    assert study.rates(functools.partial(study.rejects, design, geometry, 180), 12) > 0.9


def test_several_groups_on_each_side(rng):
    by = rng.permutation(72) % 9
    table = {"a": rng.normal(180 * (by < 4), 15)}
    assert pm.compare(study.GEOMETRIES[1].estimator, table, by, rng=0).pvalue < 0.005


@pytest.mark.parametrize("count", [8, 30])
def test_one_far_group(count):
    name = f"Kruskal-Wallis, 100 s.d., groups: {count}"
    assert study.rates(functools.partial(study.classical, name), 12)[0] == 1


def two_tight_clusters(number):
    rng = np.random.default_rng(number)
    values, by = rng.integers(2, size=120) + 0.01 * rng.normal(size=120), np.arange(120) % 24
    median = pm.ProductMedian(pm.euclidean_space(1))
    return pm.compare(median, values, by, n_resamples=199, rng=rng).pvalue <= 0.05


def test_a_small_group_that_falls_in_one_cluster_is_no_finding():
    # In four of five samples some group does, and Student's test alone would reject.
    assert study.rates(two_tight_clusters, 60) <= 0.14
