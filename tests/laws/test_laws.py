"""Laws that every call obeys on every factor, and that need no reference value.

A trial draws its factors, rule, gaps, weights and rows from its seed. Each round gives every call
one trial of every law, and steps through the kinds of factor. The first round runs in the quick
tests, and the next ones in the slow tests. `LAW_ROUNDS=10:60` runs other rounds instead of those.
"""

import contextlib
import linecache
import os
import traceback
import warnings
import zlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from geomstats.geometry.scalar_product_metric import ScalarProductMetric
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning

import geomstats_prodmed as pm
from geomstats_prodmed.geometry.product import adapt
from tests.laws import calls, containers, kinds
from tests.laws.calls import CALLS, N_GROUPS, Case, Outcome
from tests.laws.kinds import KINDS, base, on_present

N_ROWS = 16 * N_GROUPS - 3
#: Results agree to this share of a factor's spread. Each is solved to 1e-8, but estimated weights
#: and flat minima magnify that.
ACCURACY = 1e-5
#: Factors that are quick, as partners of the one that a trial is about.
PARTNERS = ["R1", "R1:rounded", "R2", "S1", "S2", "BW2", "H2"]
#: On these a single fit takes tenths of a second, so calls that make dozens of fits pass them over.
SLOW_KINDS = ["shapes", "SE2-vectors", "diagonal-normals", "BW14", "solids"]
MANY_FITS = ["windows", "moving_windows", "despike", "clusters", "regression", "slope_test"]


class UndeterminedError(Exception):
    """The call said that its rows do not determine the result, so no law binds it."""


def run(call, case):
    """Return the outcome of a call that must leave its input alone, and give only our warnings."""
    before = [part.copy() for part in case.parts]
    with warnings.catch_warnings(record=True) as caught:
        for category in pm.DegenerateDataWarning, pm.InferenceWarning, ConvergenceWarning:
            warnings.simplefilter("always", category)
        outcome = call(case)
    for part, copy in zip(case.parts, before, strict=True):
        assert_array_equal(part, copy)
    if any(" tie" in str(w.message) and w.category is pm.DegenerateDataWarning for w in caught):
        raise UndeterminedError
    return outcome


def assert_same(case, found, expected):
    """Compare two outcomes of a case, whose points may be written differently."""
    spreads = []
    for factor, rows, ours, theirs in zip(
        case.factors, case.parts, found.points, expected.points, strict=True
    ):
        adapter = adapt(factor)
        rows = rows[~np.isnan(rows).reshape(len(rows), -1).any(axis=1)]
        spreads.append(np.median(adapter.distances(rows[:3], rows)))
        absent = np.isnan(theirs).reshape(len(theirs), -1).any(axis=1)
        assert_array_equal(np.isnan(ours).reshape(len(ours), -1).any(axis=1), absent)
        if not absent.all():
            assert adapter.dist(ours[~absent], theirs[~absent]).max() <= ACCURACY * spreads[-1]
    for name in "numbers", "row_numbers":
        for ours, theirs in zip(getattr(found, name), getattr(expected, name), strict=True):
            assert_allclose(np.array(ours, float), theirs, rtol=100 * ACCURACY, atol=10 * ACCURACY)
    for ours, theirs in zip(found.factor_distances, expected.factor_distances, strict=True):
        assert_allclose(ours / spreads, theirs / spreads, rtol=100 * ACCURACY, atol=10 * ACCURACY)


def case_for(call, kind, rng, *, partners=PARTNERS, rule=None, policy=None, weighted=None):
    """Draw a case that holds one kind of factor, with whatever options are not given."""
    n_partners = max(rng.choice([0, 1, 1, 2]), call.least_factors - 1)
    names = [kind, *map(str, rng.choice(partners, n_partners))]
    parts = [kinds.draw(name, N_ROWS, rng) for name in names]
    policy = policy or str(rng.choice(call.policies))
    if policy != "raise":
        for part in parts:
            part[rng.random(N_ROWS) < 0.2 / len(parts)] = np.nan
    weighted = call.weighted and rng.random() < 0.5 if weighted is None else weighted
    return Case(
        kinds=names,
        factors=[*map(kinds.make, names)],
        parts=parts,
        weights=rng.lognormal(0, 0.4, N_ROWS) * (rng.random(N_ROWS) > 0.05) if weighted else None,
        labels=np.arange(N_ROWS) % N_GROUPS,
        times=np.sort(rng.random(N_ROWS)),
        rule=rule or str(rng.choice(call.rules)),
        fixed_weights=rng.lognormal(0, 1, len(names)),
        policy=policy,
        roles=[*range(len(names))],
    )


def with_rows(outcome, chosen):
    """Return what an outcome must be for some of its rows, in a new order."""
    points = [own[chosen] for own in outcome.points] if outcome.points_are_rows else outcome.points
    return replace(outcome, points=points, row_numbers=[own[chosen] for own in outcome.row_numbers])


def with_factors(outcome, chosen):
    distances = [own[..., chosen] for own in outcome.factor_distances]
    return replace(outcome, points=[outcome.points[j] for j in chosen], factor_distances=distances)


def with_first(items, function):
    return [on_present(function, items[0]), *items[1:]]


#: Each law, which takes a call, a kind of factor and a generator, with the calls that it binds.
LAWS = {}


def law(unless=lambda call: False):
    def register(function):
        LAWS[function] = [name for name, call in CALLS.items() if not unless(call)]
        return function

    return register


@law(unless=lambda call: call.ordered)
def order_of_rows(call, kind, rng):
    case, order = case_for(call, kind, rng), rng.permutation(N_ROWS)
    assert_same(case, run(call.run, case.rows(order)), with_rows(run(call.run, case), order))


@law()
def order_of_factors(call, kind, rng):
    case = case_for(replace(call, least_factors=2), kind, rng)
    order = np.roll(case.roles, 1)
    other = case.among(order)
    assert_same(other, run(call.run, other), with_factors(run(call.run, case), order))


@law()
def unit_of_a_factor(call, kind, rng):
    case, unit = case_for(call, kind, rng), 10 ** rng.uniform(-6, 6)
    units = np.where(np.array(case.roles) == 0, unit, 1)
    expected = run(call.run, case)
    expected.factor_distances = [own * units for own in expected.factor_distances]
    other = replace(case, fixed_weights=case.fixed_weights / units**2)
    if base(kind) in kinds.UNIT_POWERS:
        times = unit ** kinds.UNIT_POWERS[base(kind)]
        other = replace(other, parts=with_first(case.parts, lambda rows: times * rows))
        expected.points = with_first(expected.points, lambda rows: times * rows)
    else:
        factor = kinds.make(kind)
        factor.equip_with_metric(ScalarProductMetric(factor, unit**2))
        other = replace(other, factors=[factor, *case.factors[1:]])
    assert_same(other, run(call.run, other), expected)


@law()
def isometry_of_a_factor(call, kind, rng):
    case = case_for(call, kind, rng)
    move = kinds.ISOMETRIES[base(kind)](case.parts[0], rng)
    expected = run(call.run, case)
    expected.points = with_first(expected.points, move)
    other = replace(case, parts=with_first(case.parts, move))
    assert_same(other, run(call.run, other), expected)


@law(unless=lambda call: not call.counts)
def weights_are_repeats(call, kind, rng):
    case, counts = case_for(call, kind, rng, weighted=False), rng.integers(1, 4, N_ROWS)
    repeats = np.arange(N_ROWS).repeat(counts)
    expected = with_rows(run(call.run, replace(case, weights=counts)), repeats)
    assert_same(case, run(call.run, case.rows(repeats)), expected)


@law(unless=lambda call: "partial" not in call.policies)
def partial_on_complete_rows(call, kind, rng):
    case = case_for(call, kind, rng, policy="raise")
    assert_same(case, run(call.run, replace(case, policy="partial")), run(call.run, case))


@law(unless=lambda call: "marginal" not in call.rules or not call.separates)
def marginal_is_each_factor_alone(call, kind, rng):
    # Under "omit" a gap in one factor drops the others too. Resamples are drawn among all rows.
    policy = "raise" if call.run is calls.bootstrap else str(rng.choice(["raise", "partial"]))
    case = case_for(replace(call, least_factors=2), kind, rng, rule="marginal", policy=policy)
    alone = case.among([0])
    expected = replace(with_factors(run(call.run, case), [0]), numbers=[])
    found = replace(run(call.run, alone), numbers=[])
    if call.run is calls.infer:
        # The degrees of freedom of standard errors count all rows.
        found.factor_distances = expected.factor_distances = []
    assert_same(alone, found, expected)


@law(unless=lambda call: call.run not in (calls.stack, calls.groups, calls.windows, calls.compare))
def many_medians_are_single_fits(call, kind, rng):
    # Groups and windows share their factor weights, and the scales that stand in for gaps.
    rule = None if call.run is calls.stack else str(rng.choice(["fixed", "marginal"]))
    policy = str(rng.choice(["raise", "omit"])) if rule == "fixed" else None
    case = case_for(call, kind, rng, rule=rule, policy=policy)
    found = Outcome(run(call.run, case).points)
    problems = [np.flatnonzero(case.labels == g) for g in range(N_GROUPS)]
    if call.run is calls.windows:
        middles = np.arange(3, N_ROWS - 3, 4)
        found.points = [own[middles] for own in found.points]
        problems = middles[:, None] + np.arange(-3, 4)
    singles = [run(calls.fit, case.rows(rows)).points for rows in problems]
    assert_same(case, found, Outcome([*map(np.concatenate, zip(*singles, strict=True))]))


@law(
    unless=lambda call: (
        call.run in (calls.fit, calls.function, calls.stream, calls.path, calls.infer)
    )
)
def compiled_kernel_is_numpy(call, kind, rng):
    # The compiled kernel knows only flat factors, spheres and their quotients by sign.
    compiled = ["R1", "R1:rounded", "R2", "S1", "S2", "SO3", "axes3", "LE3", *kinds.SPREADS]
    case = case_for(
        call, kind if kind in compiled else str(rng.choice(compiled)), rng, partners=compiled[:5]
    )
    outcomes = []
    for setting in "01":
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("PRODMED_NUMBA", setting)
            outcomes.append(run(call.run, case))
    assert_same(case, *outcomes)


@law(unless=lambda call: not call.lazy)
def dask_is_memory(call, kind, rng):
    case = case_for(call, kind, rng)
    has_columns = all(base(name) in kinds.COLUMNS for name in case.kinds)
    contain = containers.LAZY_FRAME if has_columns and call.run is calls.fit else containers.lazy
    assert_same(case, run(call.run, replace(case, contain=contain)), run(call.run, case))


@law()
def containers_of_arrays(call, kind, rng):
    case = case_for(call, kind, rng)
    contain = containers.ARRAYS[rng.choice([*containers.ARRAYS])]
    assert_same(case, run(call.run, replace(case, contain=contain)), run(call.run, case))


@law()
def containers_of_columns(call, kind, rng):
    known = [name for name in KINDS if base(name) in kinds.COLUMNS]
    case = case_for(call, known[KINDS.index(kind) % len(known)], rng, partners=["R1", "S1", "S2"])
    choices = containers.COLUMN_ARRAYS | ({} if call.run is calls.stack else containers.FRAMES)
    contain = choices[rng.choice([*choices])]
    assert_same(case, run(call.run, replace(case, contain=contain)), run(call.run, case))


def _filled(case, rows, values):
    first = case.parts[0].copy()
    first[rows] = values
    return replace(case, parts=[first, *case.parts[1:]])


def _first_present(part):
    return part[~np.isnan(part).reshape(len(part), -1).any(axis=1)][0]


AWKWARD = {
    "a constant factor": lambda case: _filled(case, slice(None), _first_present(case.parts[0])),
    "a factor that is mostly one value": lambda case: _filled(
        case, slice(8, None), _first_present(case.parts[0])
    ),
    "a factor that no row has": lambda case: _filled(case, slice(None), np.nan),
    "a factor that one row has": lambda case: _filled(case, slice(1, None), np.nan),
    "a factor that a group lacks": lambda case: _filled(case, case.labels == 0, np.nan),
    "one row": lambda case: case.rows([0]),
    "one row in each group": lambda case: case.rows(np.arange(N_GROUPS)),
    "two rows in each group": lambda case: case.rows(np.arange(2 * N_GROUPS)),
    "two distinct rows": lambda case: replace(
        case, parts=[part[np.arange(N_ROWS) % 2] for part in case.parts]
    ),
    "a group without weight": lambda case: replace(case, weights=1.0 * (case.labels > 0)),
    "one row with all the weight": lambda case: replace(
        case, weights=np.r_[1e9, np.ones(N_ROWS - 1)]
    ),
}


def is_our_own(error):
    """Tell whether an error comes from a `raise` in the package, with a sentence of advice."""
    frame = traceback.extract_tb(error.__traceback__)[-1]
    in_package = Path(pm.__file__).parent in Path(frame.filename).parents
    is_raised = linecache.getline(frame.filename, frame.lineno).lstrip().startswith("raise ")
    return (
        in_package
        and is_raised
        and isinstance(error, ValueError | TypeError)
        and ". " in str(error)
    )


@law()
def awkward_rows_work_or_are_refused(call, kind, rng):
    policy = "partial" if "partial" in call.policies and rng.random() < 0.6 else None
    case = case_for(call, kind, rng, policy=policy)
    name = rng.choice([*AWKWARD])
    try:
        outcome = run(call.run, AWKWARD[name](case))
    except UndeterminedError:
        return
    except Exception as error:
        if not is_our_own(error):
            raise
        return
    assert not any(np.isinf(own).any() for own in outcome.points), name


QUICK_ROUNDS = range(1)
SLOW_ROUNDS = range(*map(int, os.environ.get("LAW_ROUNDS", "1:3").split(":")))
#: A trial whose rows leave the result undetermined is drawn again, at most so often.
MOST_DRAWS = 12


def trials():
    pairs = [(function, name) for function, names in LAWS.items() for name in names]
    for number in [*QUICK_ROUNDS, *SLOW_ROUNDS]:
        marks = () if number in QUICK_ROUNDS else pytest.mark.slow
        for place, (function, name) in enumerate(pairs):
            # Each pair of a law and a call meets every kind in turn.
            kind = KINDS[(number + place) % len(KINDS)]
            kind = "S2" if kind in SLOW_KINDS and name in MANY_FITS else kind
            # A covariance in its 105 dimensions needs more rows.
            kind = "BW3" if (kind, name) == ("BW14", "infer") else kind
            label = f"{function.__name__}-{name}-{kind}-{number}"
            seed = zlib.crc32(label.encode())
            yield pytest.param(function, name, kind, seed, id=label, marks=marks)


@pytest.mark.parametrize(("function", "name", "kind", "seed"), [*trials()])
def test_a_law(function, name, kind, seed):
    rng = np.random.default_rng(seed)
    for _ in range(MOST_DRAWS):
        with contextlib.suppress(UndeterminedError):
            function(CALLS[name], kind, rng)
            return
    pytest.fail("Every draw had a tie.")


def test_every_kind_has_an_isometry():
    for kind in KINDS:
        rng, adapter = np.random.default_rng(0), adapt(kinds.make(kind))
        rows = kinds.draw(kind, 4, rng)
        moved = kinds.ISOMETRIES[base(kind)](rows, rng)(rows)
        assert_allclose(
            adapter.dist(moved[:2], moved[2:]), adapter.dist(rows[:2], rows[2:]), 1e-6, err_msg=kind
        )
