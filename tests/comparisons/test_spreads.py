"""The test of equal spreads keeps its size on rounded rows, and sees a wider group."""

import functools

import numpy as np
import pytest
from scipy import signal, stats

import geomstats_prodmed as pm
from benchmarks import comparisons

ROTATIONS = comparisons.GEOMETRIES[3]


@pytest.mark.slow
def test_rounded_rotations_raise_few_false_alarms():
    # Just over half of these rows lie within one tied distance, the hardest case for a median.
    design = comparisons.Design("", (100, 100), rounded=True)
    sizes = comparisons.rates(functools.partial(comparisons.false_alarms, design, ROTATIONS), 600)
    assert 0.02 < sizes[2] < 0.075


def test_a_wider_group_is_seen_nearly_as_often_as_by_brown_and_forsythe():
    test = functools.partial(comparisons.spread_power, comparisons.POWERED[0], ROTATIONS)
    own, classical = comparisons.rates(test, 24)
    assert own > 0.7 * classical > 0.5


def test_a_finding_on_few_blocks_warns(rng):
    by = np.arange(300) // 150
    rows = {"v": signal.lfilter([1], [1, -0.8], rng.normal(size=300)) * (1 + 9 * by)}
    found = pm.compare(pm.ProductMedian(pm.table_space(v="v")), rows, by, serial=True, rng=0)
    with pytest.warns(pm.InferenceWarning, match="test of spreads"):
        assert found.spread_pvalues[0] < 0.05


def test_tied_pairs_get_the_sign_test():
    # Seven subjects move off the median, and one moves onto it.
    signs, places = (-1) ** np.arange(30), np.arange(30)
    values = np.r_[signs * (places < 10), signs * ((places > 0) & (places < 17))]
    by, subjects = np.divmod(np.arange(60), 30)
    median, options = pm.ProductMedian(pm.table_space(v="v")), {"serial": False, "rng": 0}
    found = pm.compare(median, {"v": values}, by, paired=subjects, n_resamples=19999, **options)
    assert found.spread_pvalues[0] == pytest.approx(stats.binomtest(7, 8).pvalue, abs=0.006)
