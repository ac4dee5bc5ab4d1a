import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.transform import Rotation

import geomstats_prodmed as pm
from tests.cases import FACTORS, case

LINE = pm.ProductMedian(pm.table_space(a="a"))


def paired(estimator, before, after, **options):
    count = len(next(iter(before.values())))
    table = {name: np.r_[before[name], after[name]] for name in before}
    table |= {"by": np.repeat([0, 1], count), "subject": np.tile(np.arange(count), 2)}
    return pm.compare(estimator, table, "by", paired="subject", rng=0, **options)


def test_thirty_subjects_who_all_rise():
    before = np.arange(0.0, 300, 10)
    found = paired(LINE, {"a": before}, {"a": before + 1})
    assert found.pvalue == 1 / 2000 and "30 subjects" in str(found)
    assert_allclose(found.differences(), [[1, 1, 1]])


def test_on_a_line_it_is_the_sign_test(rng):
    before, change = 100 * rng.normal(size=60), rng.normal(0.3, 1, 60) * (rng.random(60) < 0.8)
    found = paired(LINE, {"a": before}, {"a": before + change}, n_resamples=39_999)
    expected = stats.binomtest(int(np.sum(change > 0)), np.count_nonzero(change)).pvalue
    assert_allclose(found.pvalue, expected, rtol=0.1)
    estimate, low, high = found.differences().iloc[0]
    exact = stats.quantile_test(change).confidence_interval()
    assert estimate == pytest.approx(np.median(change)) and low <= estimate < high
    assert exact.low - 1e-9 <= low <= np.sort(change)[23] + 1e-9 and high <= exact.high + 1e-9


@pytest.mark.parametrize("turn", [5, 180])
def test_angles_all_round_the_circle(turn, rng):
    before, change = rng.uniform(0, 360, 31), rng.normal(turn, 3, 31)
    median = pm.ProductMedian(pm.table_space(a=pm.Angle("a")))
    found = paired(median, {"a": before}, {"a": (before + change) % 360})
    expected = (np.median(change) + 180) % 360 - 180
    assert found.pvalue == 1 / 2000
    assert_allclose(
        [found.differences().estimate.item(), found.pairs().distance.item()],
        [expected, abs(expected)],
    )


def test_rotations_differ_in_the_bodys_frame(rng):
    before, offset = Rotation.from_quat(rng.normal(size=(40, 4))), Rotation.from_rotvec([0, 0.1, 0])
    changes = offset * Rotation.from_rotvec(0.02 * rng.normal(size=(40, 3)))
    median = pm.ProductMedian(pm.table_space(turn=pm.Quaternion(x="x", y="y", z="z", w="w")))
    tables = (dict(zip("xyzw", r.as_quat().T, strict=True)) for r in (before, before * changes))
    found = paired(median, *tables)
    expected = Rotation.from_matrix(pm.ProductMedian(case("SO3")[0]).fit((changes,)).estimate_[0])
    assert found.pvalue == 1 / 2000
    assert_allclose(found.pairs().distance, np.degrees(expected.magnitude()), rtol=1e-6)
    frame = found.differences()
    assert_allclose(frame.estimate, expected.as_quat(canonical=True) - [0, 0, 0, 1], atol=1e-7)
    assert frame.low.iloc[1] < np.sin(0.05) < frame.high.iloc[1] < 0.06


@pytest.mark.parametrize("name", sorted(FACTORS.keys() - {"BW14"}))
def test_every_factor(name, rng):
    space, (rows, line) = case(f"{name} R1", n=12)
    chart = pm.ProductMedian(space).fit((rows, line))
    coords = chart.transform((rows, line)) / 4
    moves = 0.01 * np.abs(coords).mean() * (1 + 0.2 * rng.normal(size=coords.shape))
    moves[:, -1] *= np.resize([1, -1], 12)
    X = chart.inverse_transform(np.vstack([coords, coords + moves]))
    found = pm.compare(chart, X, np.repeat([0, 1], 12), paired=np.tile(range(12), 2), rng=0)
    assert max(found.pvalue, found.factor_pvalues[0]) < 0.01 < found.factor_pvalues[1]
    distance, low, high, _ = found.pairs().iloc[0]
    assert_allclose(distance, np.linalg.norm(moves[:, :-1].mean(axis=0)), rtol=0.15)
    assert 0.7 * distance < low < distance < high < 1.3 * distance


@pytest.fixture
def visits(rng):
    subject, visit = np.divmod(np.arange(90), 3)
    values = 50 * rng.normal(size=30)[subject] + 2.0 * (visit == 2) + rng.normal(size=90)
    table = {"a": values, "subject": subject, "visit": visit, "ward": subject // 3}
    return pd.DataFrame(table)[rng.random(90) < 0.85]


@pytest.mark.parametrize("clusters", [None, "ward"])
def test_three_conditions_with_gaps(clusters, visits):
    found = pm.compare(LINE, visits, "visit", paired="subject", clusters=clusters, rng=0)
    found, wide = (
        pickle.loads(pickle.dumps(found)),
        visits.pivot(index="subject", columns="visit").a,
    )
    assert_allclose(
        found.differences(reference=2).estimate, wide[[0, 1]].sub(wide[2], axis=0).median()
    )
    assert found.pvalue < 0.01 and list(found.pairs().pvalue < 0.05) == [False, True, True]


def test_repeated_rows_count_by_their_median(visits):
    thrice = pd.concat([visits.assign(a=visits.a + change) for change in (-1, 0, 1000)])
    once, found = (pm.compare(LINE, t, "visit", paired="subject", rng=0) for t in (visits, thrice))
    assert found.pvalue == once.pvalue
    assert_allclose(found.differences(), once.differences())


def test_conditions_that_no_subject_shares(visits):
    apart = visits[(visits.visit == 0) | (visits.visit == 1 + visits.subject % 2)]
    found = pm.compare(LINE, apart, "visit", paired="subject", rng=0)
    with pytest.warns(pm.InferenceWarning, match="of 2 and 1 has no interval: no subject"):
        assert list(found.pairs().isna().sum(axis=1)) == [0, 0, 3]


def test_bad_subjects(visits):
    with pytest.raises(ValueError, match="nothing to pair"):
        pm.compare(LINE, visits, "visit", paired=np.arange(len(visits)))
    with pytest.raises(ValueError, match="Subject 0 of row 0 lies in several clusters"):
        pm.compare(LINE, visits, "visit", paired="subject", clusters=np.arange(len(visits)))
    gappy = visits.assign(subject=visits.subject.where(visits.subject != 3))
    with pytest.raises(ValueError, match=r"In paired, row \d+ has no label"):
        pm.compare(LINE, gappy, "visit", paired="subject")
    lenient = pm.ProductMedian(LINE.space, nan_policy="omit")
    assert "rows dropped" in str(pm.compare(lenient, gappy, "visit", paired="subject"))


def test_a_median_difference_of_zero_is_explained():
    change = np.tile([0, 1, 0, 0, 1, 0, 1, 0], 5)
    with pytest.warns(pm.InferenceWarning, match="many subjects do not change"):
        assert paired(LINE, {"a": np.arange(40)}, {"a": np.arange(40) + change}).pvalue < 0.01
