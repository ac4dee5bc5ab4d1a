import pickle

import numpy as np
import pytest
from geomstats.geometry.euclidean import Euclidean
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import geomstats_prodmed as pm
from benchmarks import dependence as study
from tests.cases import ESTIMATORS, three_groups

CURVED = study.GEOMETRIES[1]


@pytest.mark.slow
@pytest.mark.parametrize("number", [1, 5, 8, 10])
def test_size(number):
    rate = float(
        study.rates(study.NULLS[number], CURVED, 200, lambda tasks: [f(*a) for f, a, _ in tasks])[0]
    )
    assert 0.01 <= rate <= 0.05 + 3 * np.sqrt(0.05 * 0.95 / 200)


@pytest.mark.slow
def test_power_beside_hotelling():
    for outliers, least in [(0, 0.8), (0.1, 2)]:
        records = [
            study.reject(study.NULLS[0], study.GEOMETRIES[0], k, 0.8, outliers) for k in range(100)
        ]
        values = study.gather(records)
        assert sum(values["whole"]) > least * sum(values["Hotelling"])


def test_on_a_line_it_is_moods_test(rng):
    values, by = rng.normal(size=600) + 0.15 * (np.arange(600) % 2), np.arange(600) % 2
    expected = stats.median_test(values[::2], values[1::2], correction=False).pvalue
    found = pm.compare(pm.ProductMedian(Euclidean(1)), values, by, n_resamples=9999, rng=0)
    assert_allclose(found.pvalue, expected, rtol=0.2)
    assert_allclose(found.estimates[:, 0], [np.median(values[::2]), np.median(values[1::2])])


@pytest.mark.parametrize("Estimator", ESTIMATORS[1:])
def test_it_names_the_factor_whatever_the_units(Estimator):
    space, parts, by = three_groups()
    result = pm.compare(Estimator(space), parts, by, rng=0)
    assert (
        result.pvalue < 0.01 and result.factor_pvalues[2] < 0.01 < result.factor_pvalues[:2].min()
    )
    scaled = pm.compare(Estimator(space), (parts[0], 1e-12 * parts[1], 1e9 * parts[2]), by, rng=0)
    assert_array_equal(
        [scaled.pvalue, *scaled.factor_pvalues], [result.pvalue, *result.factor_pvalues]
    )
    assert list(result.labels) == ["a", "b", "c"] and list(result.n_samples) == [30] * 3
    own = pm.ProductMedian(space, result.factor_weights).fit([part[by == "c"] for part in parts])
    assert_allclose(result.estimates[2], own.estimate_, atol=1e-7)
    assert (
        str(pickle.loads(pickle.dumps(result))) == str(result)
        and "adjusted p" in result._repr_html_()
    )
    with pytest.raises(AttributeError):
        result.pvalue = 1


def test_pairs_reveal_what_subjects_hide(rng):
    subjects, by = np.arange(80) // 2, np.arange(80) % 2
    rows = rng.normal(size=(40, 3))[subjects] + 0.1 * rng.normal(size=(80, 3)) + 0.1 * by[:, None]
    median = pm.ProductMedian(Euclidean(3))
    with pytest.warns(pm.InferenceWarning, match="Neighbouring rows.* as paired"):
        assert pm.compare(median, rows, by, rng=0).pvalue > 0.5
    with pytest.warns(pm.InferenceWarning, match="span groups.* as paired"):
        assert pm.compare(median, rows, by, clusters=subjects, rng=0).pvalue < 0.01
    assert pm.compare(median, rows, by, paired=subjects, rng=0).pvalue == 1 / 2000


@pytest.mark.parametrize(("n", "dim"), [(24, 1000), (6000, 2)])
def test_many_dimensions_and_many_rows(n, dim, rng):
    rows = rng.normal(size=(n, dim))
    by = np.arange(n) % 2
    median = pm.ProductMedian(pm.euclidean_space(dim))
    assert pm.compare(median, rows, by, rng=0).pvalue > 0.01
    assert pm.compare(median, rows + 0.25 * by[:, None], by, rng=0).pvalue < 0.01


def test_rows_of_weight_zero_need_no_label():
    space, parts, by = three_groups("R2 R1")
    expected = pm.compare(pm.CalibratedMedian(space), [part[1:] for part in parts], by[1:], rng=0)
    found = pm.compare(pm.CalibratedMedian(space), parts, [None, *by[1:]], np.arange(90) > 0, rng=0)
    assert_array_equal(found.factor_pvalues, expected.factor_pvalues)


def test_bad_groups():
    space, parts, by = three_groups("R2 R1")
    refused = {
        "only the group a": (["a"] * 90, None),
        "Group z has only one row": (["z", *by[1:]], None),
        "Group a has only one cluster": (by, np.where(by == "a", -1, np.arange(90))),
        "row 0 has no label": ([np.nan, *by[1:]], None),
        "one label per row": (by[1:], None),
    }
    for message, (labels, clusters) in refused.items():
        with pytest.raises(ValueError, match=message):
            pm.compare(pm.CalibratedMedian(space), parts, labels, clusters=clusters)
    with pytest.raises(TypeError, match="rather than ScaledProductManifold"):
        pm.compare(space, parts, by)


def test_a_single_number_does_not_hide_a_factor_of_many(rng):
    space = pm.ScaledProductManifold([pm.euclidean_space(40), pm.euclidean_space(1)])
    by = np.arange(200) % 2
    X = rng.normal(size=(200, 40)) + 0.17 * by[:, None], rng.normal(size=200)
    alone = pm.compare(pm.ProductMedian(space.factors[0]), X[0], by, rng=0).pvalue
    many, single = pm.compare(pm.CalibratedMedian(space), X, by, rng=0).factor_pvalues
    assert alone < 0.005 and many < 0.01 < single


PAIR = pm.CalibratedMedian(pm.table_space(a="a", b="b"))


def test_a_shift_in_one_factor_is_not_blamed_on_a_correlated_one(rng):
    by, b = np.arange(1000) % 2, rng.normal(size=1000)
    table = {"a": 0.8 * b + 0.6 * rng.normal(size=1000) + by, "b": b}
    shifted_, same = pm.compare(PAIR, table, by, rng=0).factor_pvalues
    assert shifted_ < 0.001 and same > 0.1


def ratings(counts, rng):
    order = rng.permutation(200)
    values = np.repeat([2, 3, 4] * 2, [45, 35, 20, *counts])[order]
    return pm.compare(pm.ProductMedian(Euclidean(1)), values, order // 100, rng=0)


def test_ratings(rng):
    assert ratings([43, 37, 20], rng).pvalue > 0.5 and ratings([10, 15, 75], rng).pvalue < 0.001
    with pytest.warns(pm.InferenceWarning, match="one median .* fall differently"):
        assert ratings([20, 35, 45], rng).pvalue < 0.01


def test_five_pairs_cannot_be_significant_and_say_so(rng):
    by = np.arange(100) % 2
    table = {"a": rng.normal(size=100) + 100 * by, "b": rng.normal(size=100)}
    with pytest.warns(pm.InferenceWarning, match="much below 0.062"):
        result = pm.compare(PAIR, table, by, clusters=np.arange(100) // 20, rng=0)
    assert result.pvalue == pytest.approx(1 / 16, abs=0.02)


def test_a_plain_number_is_not_hidden_by_a_factor_of_many(rng):
    space, by = pm.ScaledProductManifold([Euclidean(300), Euclidean(1)]), np.arange(60) % 2
    X = rng.normal(size=(60, 300)), rng.normal(size=60) + 2 * by
    assert pm.compare(pm.ProductMedian(space), X, by, rng=0).pvalue <= 0.005


def test_the_summary_explains_a_joint_pvalue_that_no_factor_shares(rng):
    values, by = rng.exponential(size=4000) - np.log(2), np.arange(4000) % 2
    noise = 0.1 * rng.normal(size=(2, 4000))
    # Both columns have the median 0 in both groups, but the second is skewed in opposite ways.
    table = {"a": values + noise[0], "b": np.where(by, -1, 1) * rng.permutation(values) + noise[1]}
    for column in table.values():
        column -= np.array([np.median(column[::2]), np.median(column[1::2])])[by]
    found = pm.compare(PAIR, {name: v**3 + v for name, v in table.items()}, by, rng=0)
    assert found.pvalue < 0.05 < found.factor_pvalues.min() and "joint median" in str(found)
