"""The law under random signs, against drawing the signs."""

import numpy as np
import pytest
from scipy import stats

from geomstats_prodmed.inference.sign_flips import flip_pvalue


def lengths(sums, patterns):
    return ((patterns @ sums.T) ** 2).sum(axis=1)


@pytest.mark.parametrize("spread", [0, 0.5, 1])
@pytest.mark.parametrize(("dim", "count"), [(1, 20), (1, 200), (3, 16), (3, 100), (60, 30)])
def test_the_five_percent_point(dim, count, spread, rng):
    sums = rng.normal(size=(dim, count)) * rng.lognormal(0, spread, count)
    patterns = rng.choice([-1.0, 1.0], (20_000, count))
    at_quantile = patterns[np.argsort(lengths(sums, patterns))[19_000]]
    assert flip_pvalue(sums * at_quantile) == pytest.approx(0.05, abs=0.012)


def test_few_sums_get_the_exact_law():
    assert flip_pvalue(np.array([[1.0] * 9 + [-1]])) == stats.binomtest(9, 10).pvalue


def test_very_few_sums_get_students_law(rng):
    values = rng.normal(1, 1, 6)
    assert flip_pvalue(values[None]) == pytest.approx(stats.ttest_1samp(values, 0).pvalue)


def test_the_pvalue_falls_with_the_evidence_and_ignores_the_order(rng):
    noise = rng.normal(size=(2, 150)) * rng.lognormal(size=150)
    pvalues = [flip_pvalue(noise + shift) for shift in (0.6, 0.7, 0.8, 0.9)]
    assert (np.diff(pvalues) < 0).all() and pvalues[-1] < 1e-12
    assert flip_pvalue(noise[:, ::-1] + 0.6) == pytest.approx(pvalues[0])
