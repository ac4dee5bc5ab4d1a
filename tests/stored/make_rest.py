"""Pickle what `make.py` leaves out: small objects, unfitted ones and odd states.

git worktree add ../release 657ec68
PYTHONPATH=../release python tests/stored/make_rest.py tests/stored/format3-rest.zip
"""

import pickle
import sys
import zipfile
from pathlib import Path

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.product_manifold import ProductManifold
from geomstats.information_geometry.normal import NormalDistributions
from make import N_ROWS, around, cases, main, product, scaled

import geomstats_prodmed as pm
from geomstats_prodmed._format import FORMAT


def small_objects():
    plane = pm.euclidean_space(2)
    estimators = [pm.ProductMedian, pm.CalibratedMedian, pm.BalancedMedian, pm.MedianPath]
    estimators += [pm.StreamingMedian, pm.GroupMedians, pm.NearestMedian, pm.KMedians]
    for Estimator in [*estimators, pm.MedianEnvelope]:
        yield f"unfitted {Estimator.__name__}", Estimator(plane, nan_policy="omit")
    yield "interval", pm.Interval(1.5, 2.5)
    yield "direction", pm.Direction("x", "y", "z", axial=True)
    yield "angle", pm.Angle("hour", period=24)
    for Error in (pm.DegenerateDataWarning, pm.InferenceWarning, pm.InferenceError):
        yield Error.__name__, Error("Some text.")


def from_format(number):
    """Yield objects of an earlier format as this release writes them again."""
    with zipfile.ZipFile(Path(__file__).with_name(f"format{number}.zip")) as archive:
        values = np.load(archive.open("values.npz"))
        for case in ("native", "generic"):
            names = ["calibrated infer", "calibrated bootstrap", "path infer"]
            names += ["calibrated", "read stream", "unread stream"] * (case == "native")
            stored = {name: pickle.loads(archive.read(f"{case}/{name}.pickle")) for name in names}
            yield f"format {number} {case}", values[f"{case}/X"], stored.items()


def lazy_results():
    """Yield results that hold a Dask graph, which names the code that it runs."""
    rng = np.random.default_rng(3)
    inner = product(around(Hypersphere(1), [0, 1], rng), around(Euclidean(1), [3], rng))
    nested = "nested", *product(inner, around(Euclidean(2), [0, 1], rng)), False
    # A graph with a scalar metric in it could not be pickled.
    for name, space, X, _ in [nested, *[case for case in cases() if case[0] != "nested"]]:
        alpha = {"native": "calibrated", "nested": "balanced"}.get(name)
        stack = da.from_array(X.reshape(16, 3, -1), (16, 2, -1))
        yield f"lazy {name}", X, [("dask batch", pm.batch_median(space, stack, alpha))]
    table = pd.DataFrame(rng.normal(size=(N_ROWS, 3)), columns=[*"abc"])
    fitted = pm.CalibratedMedian(pm.table_space(heading=pm.Angle("a"), shift=["b", "c"])).fit(table)
    result = pm.infer(fitted, dd.from_pandas(table, 2))
    yield "lazy table", fitted.inverse_transform(fitted.transform(table)), [("dask infer", result)]


def the_rest():
    rng = np.random.default_rng(2)
    sphere, line = around(Hypersphere(2), [0, 0.6, 0.8], rng), around(Euclidean(1), [3], rng)
    X = product(sphere, line)[1]
    yield "small", X, small_objects()
    named = pm.ScaledProductManifold(
        {"place": sphere[0], "depth": line[0]}, {"place": 2, "depth": 1}
    )
    stock = ProductManifold(named.factors).equip_with_metric(pm.ScaledProductMetric, alpha=0.5)
    weights, groups = np.linspace(1, 3, N_ROWS), np.arange(N_ROWS) % 3
    fitted = pm.CalibratedMedian(named).fit(X, weights=weights)
    stored = {
        "space": named,
        "stock space": stock,
        "metric": named.metric,
        "calibrated": fitted,
        "weighted infer": pm.infer(fitted, X, weights),
        "comparison": pm.compare(fitted, X, groups, weights, rng=0),
        "unread stream": pm.StreamingMedian(named).fit(X),
    }
    yield "named", X, stored.items()
    plane, rows = pm.euclidean_space(2), rng.normal(size=(N_ROWS, 2))
    yield "plane", rows, [("space", plane), ("fixed", pm.ProductMedian(plane).fit(rows))]
    laws = NormalDistributions(1), np.abs(rows) + 1
    space, X = product(laws, (scaled(Hypersphere(2), 4.0), sphere[1]))
    stored = {
        "space": space,
        "comparison": pm.compare(pm.CalibratedMedian(space), X, groups, rng=0),
    }
    yield "closures", X, stored.items()
    table = dict(zip("abcdef", rng.normal(size=(6, N_ROWS)) + 3, strict=True))
    space = pm.table_space(flow=pm.Direction(*"abc"), fibre=pm.Direction(*"def", axial=True))
    fitted = pm.CalibratedMedian(space).fit(table)
    stored = {"calibrated": fitted, "stream": pm.StreamingMedian(space).fit(table)}
    yield "directions", fitted.inverse_transform(fitted.transform(table)), stored.items()
    for number in range(1, FORMAT):
        yield from from_format(number)
    yield from lazy_results()


if __name__ == "__main__":
    main(sys.argv[1], the_rest())
