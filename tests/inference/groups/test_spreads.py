"""The test of equal spreads keeps its size on rounded rows, and sees a wider group."""

import functools

import pytest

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
