"""Pickles of every stored format open, and give the values that they gave then."""

import contextlib
import functools
import io
import json
import pickle
import pickletools
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import dask
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import geomstats_prodmed as pm
from geomstats_prodmed import _format
from geomstats_prodmed._compat import aliases
from tests.cases import FACTORS, case, first, untuned
from tests.stored.readings import readings, rounding_probe

FOLDER = Path(__file__).parents[1] / "stored"
ARCHIVES = {path.stem: zipfile.ZipFile(path) for path in sorted(FOLDER.glob("format*.zip"))}
PICKLES = [
    (version, name.removesuffix(".pickle"))
    for version, archive in ARCHIVES.items()
    for name in archive.namelist()
    if name.endswith(".pickle")
]
#: The quick tests open these archives: the oldest format, and the one before the current.
QUICK = {"format1", "format4"}
RELEASED = json.loads((FOLDER / "names-0.5.0.json").read_text(encoding="utf-8"))
LIMITS = {"interval", "band", "weight_intervals", "radii", "differences", "pairs", "intervals"}
#: The limits that these results compute on demand invert today's tests, as `docs/storage.md` says.
#: `tests/inference/test_inversion.py` checks them. Here they must stay near the stored ones.
INVERTING = pm.MedianInference, pm.PathInference, pm.RegressionInference, pm.Comparison
INVERTED = LIMITS - {"weight_intervals"} | {"spreads"}
#: What else stored results compute on demand, and `docs/storage.md` lists as corrected. The tests
#: of `tests/inference/test_awkward_data.py` check the new values.
CORRECTED = {
    ("format3", "symmetry/paired"): {"differences", "spread_pvalues"},
    ("format3", "table/comparison"): {"spread_pvalues"},
    ("format3-rest", "closures/comparison"): {"spread_pvalues"},
    ("format3-rest", "named/comparison"): {"spread_pvalues"},
    ("format4", "gaps/formula infer"): {"pvalues"},
    ("format4", "gaps/formula bootstrap"): {"pvalues"},
}


def assert_near_limits(stored, key, actual, value, is_corrected):
    """Require the stored estimates and p-values, and limits within a share of the stored width."""
    if key == "radii":
        assert_allclose(actual, value, rtol=1 / 3 if is_corrected else 0.02)
        return
    is_frame = isinstance(stored, pm.Comparison) or (
        key == "interval" and hasattr(stored, "pvalues")
    )
    if is_frame:
        # A slope on a curved factor is a finite difference.
        rtol = 1e-6 if isinstance(stored, pm.Comparison) else 1e-4
        assert_allclose(*np.delete([actual, value], [1, 2], axis=2), rtol=rtol, err_msg=key)
        actual, value = actual[:, 1:3].T, value[:, 1:3].T
    # In small groups and under few clusters, a limit moves by a whole order statistic.
    share = 0.5 if is_frame else 0.25
    # Since format 5, a limit can move only within the accuracy of its search.
    share = share if is_corrected else 0.02
    assert_array_equal(np.isnan(actual), np.isnan(value))
    assert not (np.abs(actual - value) > share * (value[1] - value[0]) + 1e-9).any(), key


@functools.cache
def pinned(version):
    return dict(np.load(io.BytesIO(ARCHIVES[version].read("values.npz"))))


def modules_named_in(data):
    assert list(pickletools.genops(data))
    return {name.decode() for name in re.findall(rb"geomstats_prodmed\.([a-z_.]+[a-z])", data)}


def assert_plain(data):
    homes = {
        getattr(pm, name).__module__ for name in pm.__all__ if name not in ("plot", "datasets")
    }
    homes |= {"geomstats_prodmed.factors.euclidean", "geomstats_prodmed.geometry.pickling"}
    homes |= {"geomstats_prodmed.factors.symmetric_rotations"}
    homes |= {"geomstats_prodmed._compat.format"}  # The pattern stops short of the digit.
    named = {f"geomstats_prodmed.{name}" for name in modules_named_in(data)}
    assert not [name for name in named if name not in homes]


@pytest.mark.filterwarnings("ignore:The rotation is within its uncertainty of gimbal lock")
@pytest.mark.parametrize(
    ("version", "name"),
    [pytest.param(v, name, marks=[] if v in QUICK else pytest.mark.slow) for v, name in PICKLES],
)
def test_a_stored_object_gives_its_values(version, name):
    values, folder = pinned(version), name.split("/")[0]
    if "dask" in name and values["dask version"] != dask.__version__:
        pytest.skip("Dask's own pickles do not outlive its version.")
    # Through the current format too, which must lose nothing of the old one.
    again = pickle.dumps(pickle.loads(ARCHIVES[version].read(f"{name}.pickle")))
    if name not in ("lazy table/dask infer", f"{folder}/dask batch"):
        assert_plain(again)
    lost = version == "format1" and "unread" in name and folder != "native"
    with pytest.warns(UserWarning, match="axes") if lost else contextlib.nullcontext():
        found = readings(stored := pickle.loads(again), values[f"{folder}/X"])
    expected = {key.split("/")[2]: v for key, v in values.items() if key.startswith(f"{name}/")}
    assert expected and expected.keys() <= found.keys()
    # Format 1 took generic axes from singular vectors at each call, and their signs and ties follow
    # rounding. That release itself gives other axes on another processor, or at a new estimate.
    same_axes = np.array_equal(values["rounding probe"], rounding_probe()) and "unread" not in name
    for key, value in expected.items():
        actual = found[key]
        if key == "transform" and version == "format1" and folder != "native" and not same_axes:
            actual, value = actual @ actual.T, value @ value.T
        # Intervals are found by refits and root searches, which stop at about this accuracy.
        accuracy = 1e-4 if key in LIMITS else 1e-6
        if key in CORRECTED.get((version, name), ()):
            assert actual.shape == value.shape and np.isfinite(actual).all()
        elif key in INVERTED and type(stored) in INVERTING:
            if key == "interval" and name in ("table/clusters infer", "table/serial infer"):
                # The function is an entry of a unit vector, which the stored limit overshot.
                value = np.minimum(value, 1)
            assert_near_limits(stored, key, actual, value, is_corrected=version < "format5")
        elif key == "pvalues":
            assert_allclose(actual, value, rtol=1e-5)
        elif key not in ("n_iter_", "residual_") or "stream" not in name:
            assert_allclose(
                actual, value, rtol=0, atol=accuracy * np.nanmax(np.abs(value)), err_msg=key
            )


def test_the_migration_lists_every_private_module_of_format_1():
    named = set().union(
        *[modules_named_in(ARCHIVES[v].read(f"{n}.pickle")) for v, n in PICKLES if v == "format1"]
    )
    assert {"inference.scales", "solver.sums"} <= named
    public = re.compile(
        r"estimators\.|inference\.\w+_(results|inference)|geometry\.(m|pickling)|data\.lazy"
    )
    assert {name for name in named if not public.match(name)} <= {
        *aliases.GONE,
        *[old for old, _, _ in aliases.MOVED],
    }


def test_every_public_class_is_stored():
    stored = b"".join(ARCHIVES[v].read(f"{n}.pickle") for v, n in PICKLES if v != "format1")
    classes = [name.rpartition(".")[2] for name, entry in RELEASED.items() if "members" in entry]
    assert len(classes) > 20 and [name for name in classes if name.encode() not in stored] == []


def test_an_old_result_opens_before_the_package_is_imported():
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer))"
    data = ARCHIVES["format1"].read("native/calibrated infer.pickle")
    run = subprocess.run([sys.executable, "-c", code], input=data, capture_output=True)
    assert b"CalibratedMedian, n = 48" in run.stdout, run.stderr


@pytest.mark.parametrize("method", [pm.infer, functools.partial(pm.bootstrap, n_resamples=3)])
def test_new_results_have_a_stored_estimators_axes(method):
    old = pickle.loads(ARCHIVES["format1"].read("SO3/calibrated.pickle"))
    X = pinned("format1")["SO3/X"]
    coords = old.transform(X) / np.sqrt(old.factor_weights_).repeat([3, 1])
    logs = old.space.metric.log(X, old.estimate_)
    assert_allclose(coords @ pickle.loads(pickle.dumps(method(old, X))).basis, logs, atol=1e-7)


def test_a_new_fit_takes_new_axes():
    old = pickle.loads(ARCHIVES["format1"].read("SO3/calibrated.pickle"))
    X = pinned("format1")["SO3/X"]
    new = pm.CalibratedMedian(old.space).fit(X)
    assert_allclose(old.fit(X).transform(X), new.transform(X))


@pytest.mark.parametrize("name", ["planes", "SE3"])
def test_factors_that_were_generic_keep_those_axes(name):
    # Generic axes follow rounding, so they are made here and not pinned.
    space, parts = case(f"{name} R1", n=12)
    fitted, old = pm.ProductMedian(space).fit(parts), object.__new__(pm.ProductMedian)
    old.__setstate__(fitted.__getstate__() | {"_format": 3})
    generic = pickle.loads(pickle.dumps(fitted))
    untuned(generic.space.factors[0])
    generic.__setstate__(generic.__getstate__())
    assert_allclose(old.transform(parts), generic.transform(parts), atol=1e-8)
    assert not np.allclose(old.transform(parts), fitted.transform(parts))


@pytest.mark.parametrize("name", FACTORS)
def test_every_factor_pickles(name):
    space, parts = case(f"{name} R1", n=30)
    fitted = pm.CalibratedMedian(space).fit(parts)
    result = pm.bootstrap(fitted, parts, n_resamples=3, rng=0)
    assert_plain(data := pickle.dumps((space, fitted, result)))
    space_again, fitted_again, result_again = pickle.loads(data)
    assert repr(space_again) == repr(space)
    assert_allclose(fitted_again.transform(parts), fitted.transform(parts), atol=1e-12)
    assert result_again.interval(first) == result.interval(first)


def test_a_newer_format_is_refused(monkeypatch):
    space, parts = case("S2 R1")
    fitted = pm.CalibratedMedian(space).fit(parts)
    with monkeypatch.context() as patch:
        patch.setattr(_format, "FORMAT", _format.FORMAT + 1)
        stored = [*map(pickle.dumps, (space, fitted, pm.infer(fitted, parts)))]
    for data in stored:
        with pytest.raises(pickle.UnpicklingError, match=r"newer .* Upgrade"):
            pickle.loads(data)


def test_spaces_import_from_the_module_that_first_held_them():
    from geomstats_prodmed.geometry.manifold import bures_wasserstein_space, gaussian_space

    assert (bures_wasserstein_space, gaussian_space) == (
        pm.bures_wasserstein_space,
        pm.gaussian_space,
    )


def test_a_stream_whose_axes_were_lost_still_says_so_after_more_rows():
    stream = pickle.loads(ARCHIVES["format1"].read("generic/unread stream.pickle"))
    X = pinned("format1")["generic/X"]
    with pytest.warns(UserWarning, match="axes"):
        stream.partial_fit(X[:5]).transform(X)
