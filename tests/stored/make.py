"""Pickle one of everything, with the values read from it.

Run it once for each stored format, with the release that writes that format:

    git worktree add ../release 7c36d39
    PYTHONPATH=../release python tests/stored/make.py tests/stored/format1.zip
"""

import io
import pickle
import sys
import warnings
import zipfile

import dask
import dask.array as da
import numpy as np
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.grassmannian import Grassmannian
from geomstats.geometry.hpd_matrices import HPDMatrices
from geomstats.geometry.hyperboloid import Hyperboloid
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.matrices import Matrices
from geomstats.geometry.poincare_ball import PoincareBall
from geomstats.geometry.poincare_half_space import PoincareHalfSpace
from geomstats.geometry.scalar_product_metric import ScalarProductMetric
from geomstats.geometry.spd_matrices import SPDLogEuclideanMetric, SPDMatrices
from geomstats.geometry.special_euclidean import SpecialEuclidean
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from geomstats.geometry.symmetric_matrices import SymmetricMatrices
from readings import readings, rounding_probe

import geomstats_prodmed as pm

N_ROWS = 48


def scaled(space, scale):
    return space.equip_with_metric(ScalarProductMetric(space, scale))


def around(space, centre, rng):
    centre = np.array(centre, dtype=float)
    vectors = space.to_tangent(0.25 * rng.normal(size=(N_ROWS, *centre.shape)) + 0.1, centre)
    return space, space.metric.exp(vectors, centre)


def product(*factors, alpha=None):
    spaces, parts = zip(*factors, strict=True)
    space = pm.ScaledProductManifold(spaces, alpha)
    return space, space.embed_to_product(parts)


def cases():
    """Yield (name, space, X, whether to store every kind of object)."""
    rng = np.random.default_rng(0)
    line, covariance = around(Euclidean(1), [3], rng), [[2, 0.5], [0.5, 1]]
    sphere = around(Hypersphere(2), [0, 0.6, 0.8], rng)
    bures = around(pm.bures_wasserstein_space(2), covariance, rng)
    hyperboloid = around(Hyperboloid(2), [3, 2, 2], rng)
    affine = around(SPDMatrices(2), covariance, rng)
    yield "native", *product(sphere, bures, line, alpha=[1, 2, 0.5]), True
    yield "generic", *product(hyperboloid, affine), True
    inner = product(hyperboloid, line, alpha=0.5)
    yield "nested", *product(inner, (scaled(Hypersphere(2), 4.0), sphere[1])), True
    logarithmic = SPDMatrices(2).equip_with_metric(SPDLogEuclideanMetric)
    factors = {
        "SO3": (SpecialOrthogonal(3), np.eye(3)),
        "SO3 vectors": (SpecialOrthogonal(3, point_type="vector"), [0.3, 0.5, -0.4]),
        "SO2": (SpecialOrthogonal(2), np.eye(2)),
        "SE2": (SpecialEuclidean(2), np.eye(3)),
        "axes": (Grassmannian(3, 1), np.full((3, 3), 1 / 3)),
        "log-Euclidean": (logarithmic, covariance),
        "ball": (PoincareBall(2), [0.2, -0.1]),
        "half-space": (PoincareHalfSpace(2), [1, 2]),
        "matrices": (Matrices(2, 2), covariance),
        "symmetric": (SymmetricMatrices(2), covariance),
    }
    variances = SPDMatrices(1), np.exp(rng.normal(size=(N_ROWS, 1, 1)))
    yield "variances", *product(variances, line), False
    for name, (factor, centre) in factors.items():
        yield name, *product(around(factor, centre, rng), line), False


def objects(space, X, everything):
    calibrated = pm.CalibratedMedian(space).fit(X)
    yield "calibrated", calibrated
    yield "calibrated bootstrap", pm.bootstrap(calibrated, X, n_resamples=20, rng=0)
    if not everything:
        return
    if not any(isinstance(factor.metric, ScalarProductMetric) for factor in space.factors):
        yield "space", space
    yield "calibrated infer", pm.infer(calibrated, X)
    weights = np.r_[0, np.linspace(1, 2, N_ROWS - 1)]
    estimators = {
        "fixed": pm.ProductMedian(space),
        "rms": pm.CalibratedMedian(space, scale="rms", dimension_adjusted=True),
        "balanced": pm.BalancedMedian(space),
        "path": pm.MedianPath(space, [0.5, 1, 1.5]),
        "calibrated path": pm.MedianPath(space, [0.5, 1.2], relative_to="calibrated", factor=1),
    }
    for name, estimator in estimators.items():
        yield name, estimator.fit(X, weights=weights)
        yield f"{name} infer", pm.infer(estimator, X, weights)
        yield f"{name} bootstrap", pm.bootstrap(estimator, X, weights, n_resamples=20, rng=0)
    used = pm.infer(calibrated, X)
    readings(used, X)
    yield "used infer", used
    stream = pm.StreamingMedian(space, summary_size=96)
    for power in (1, 2, 3, 4, 5):
        stream.partial_fit(X, weights=np.linspace(1, 2, N_ROWS) ** power)
    yield "unread stream", stream
    yield "read stream", stream


def since_format_2():
    """Yield (case, X, objects by name) for what format 1 did not have."""
    rng, runs, kinds = np.random.default_rng(1), np.arange(N_ROWS) // 4, np.arange(N_ROWS) % 2
    numbers = rng.normal(size=(10, N_ROWS))
    table = dict(zip("abcdefghij", numbers, strict=True))
    table["c"] = 30 * numbers[2] % 360
    table["d"] = np.datetime64("2020-01-01") + (1e6 * numbers[3]).astype("m8[s]")
    table |= dict(zip("efgh", pm.to_axes(pm.from_axes(numbers[4:8].T + 5)).T, strict=True))
    table["i"][5] = np.nan
    space = pm.table_space(
        place=pm.LatLon("a", "b"),
        heading=pm.Angle("c"),
        time="d",
        turn=pm.Quaternion(x="e", y="f", z="g", w="h"),
        shift=["i", "j"],
    )
    fitted = pm.CalibratedMedian(space, nan_policy="omit").fit(table)
    X = fitted.inverse_transform(fitted.transform({key: v[8:] for key, v in table.items()}))
    stored = {
        "space": space,
        "calibrated": fitted,
        "clusters infer": pm.infer(fitted, table, clusters=runs),
        "serial infer": pm.infer(fitted, table, serial=True),
        "clusters bootstrap": pm.bootstrap(fitted, table, clusters=runs, n_resamples=20, rng=0),
        "serial bootstrap": pm.bootstrap(fitted, table, serial=True, n_resamples=20, rng=0),
        "comparison": pm.compare(fitted, table, kinds, clusters=runs, rng=0),
        "groups": pm.GroupMedians(space, nan_policy="omit").fit(table, kinds),
        "nearest": pm.NearestMedian(space, nan_policy="omit").fit(table, kinds),
        "k medians": pm.KMedians(space, 2, random_state=0, nan_policy="omit").fit(table),
        "envelope": pm.MedianEnvelope(space, nan_policy="omit").fit(table),
        "batch": pm.batch_median(space, X.reshape(10, 4, -1), "calibrated"),
    }
    yield "table", X, stored
    signals = rng.normal(size=(N_ROWS, 3, 20))
    signals -= signals.mean(axis=1, keepdims=True)
    referenced = SPDMatrices(3), signals @ signals.swapaxes(1, 2)
    space, X = product(referenced, around(Euclidean(1), [3], rng))
    stream = pm.StreamingMedian(space).fit(X)
    yield "null space", X, {"stream": stream, **dict(objects(space, X, False))}


def since_format_3():
    """Yield the same for what format 2 did not have."""
    rng, rows = np.random.default_rng(2), np.arange(N_ROWS)
    table = dict(zip("abcd", rng.normal(30, 3, size=(4, N_ROWS)) + rows / 9, strict=True))
    table |= {"day": np.datetime64("2020-01-01") + rows, "kind": np.array([*"uv"])[rows % 2]}
    space = pm.table_space(turn=pm.Euler("ZXZ", *"abc", symmetry="O"), size="d")
    fitted = pm.CalibratedMedian(space).fit(table)
    trend = pm.MedianRegression(space, ["day", "kind"]).fit(table)
    stored = {
        "calibrated": fitted,
        "calibrated infer": pm.infer(fitted, table),
        "paired": pm.compare(fitted, table, rows % 2, paired=rows // 2, rng=0),
        "regression": trend,
        "regression infer": pm.infer(trend, table, clusters=rows // 4),
        "rolling": pm.rolling_median(space, table, 5, min_periods=1),
        "ellipse": pm.MedianEnvelope(space, contamination="auto", shape="ellipse").fit(table),
    }
    yield "symmetry", fitted.inverse_transform(fitted.transform(table)), stored


def since_format_4():
    """Yield the same for what format 3 did not have."""
    rng, rows, partial = np.random.default_rng(3), np.arange(N_ROWS), {"nan_policy": "partial"}
    table = dict(zip("abde", rng.normal(30, 3, size=(4, N_ROWS)) + rows / 9, strict=True))
    table |= {"day": np.datetime64("2020-01-01") + 3 * rows, "kind": np.array([*"uv"])[rows % 2]}
    space = pm.table_space(field=pm.DecInc("a", "b"), size="d")
    whole = pm.CalibratedMedian(space).fit(table)
    X = whole.inverse_transform(whole.transform(table))
    table["d"][::7], table["a"][20] = np.nan, 120
    joint, own = (M(space, **partial).fit(table) for M in (pm.CalibratedMedian, pm.MarginalMedian))
    bent = pm.MedianRegression(space, "~ bs(day, df=3) + kind", **partial).fit(table)
    season = ["day", pm.Angle("day", period="year")]
    robust = pm.MedianRegression(space, season, "marginal", robust_covariates=True, **partial)
    stored = {
        "calibrated": joint,
        "calibrated infer": pm.infer(joint, table, serial=False),
        "marginal": own,
        "marginal infer": pm.infer(own, table, clusters=rows // 4),
        "marginal bootstrap": pm.bootstrap(own, table, n_resamples=20, rng=0),
        "adjusted": pm.compare(joint, table, rows % 2, covariates=["e"], rng=0),
        "serial": pm.compare(own, table, rows % 2, serial=True, rng=0),
        "formula": bent,
        "formula infer": pm.infer(bent, table),
        "formula bootstrap": pm.bootstrap(bent, table, n_resamples=20, rng=0),
        "season": robust.fit(table),
        "despike": pm.despike(space, table, 7, **partial),
    }
    yield "gaps", X, stored
    signals = rng.normal(size=(N_ROWS, 2, 12)) + 1j * rng.normal(size=(N_ROWS, 2, 12))
    spectra = HPDMatrices(2), signals @ signals.conj().swapaxes(1, 2)
    space, X = product(spectra, around(Euclidean(1), [3], rng))
    yield "complex", X, dict(objects(space, X, False))


def since_format_5():
    """Yield the same for what format 4 did not have."""
    rng, rows = np.random.default_rng(4), np.arange(N_ROWS)
    table = dict(zip("abcd", rng.normal(30, 3, size=(4, N_ROWS)) + rows / 9, strict=True))
    space = pm.table_space(bed=pm.Plane("a", strike="b"), place=pm.LatLon("c", "d", radius=6371))
    fitted = pm.CalibratedMedian(space).fit(table)
    path = pm.MedianPath(space, [0.5, 1, 1.5], relative_to=pm.BalancedMedian(space)).fit(table)
    stored = {
        "calibrated": fitted,
        "calibrated infer": pm.infer(fitted, table, serial=False),
        "path": path,
        "path infer": pm.infer(path, table, serial=False),
        "comparison": pm.compare(fitted, table, rows % 2, serial=False, rng=0),
        "despike": pm.despike(space, table, 7, max_speed={"place": 900}),
    }
    yield "planes", fitted.inverse_transform(fitted.transform(table)), stored
    pairs = around(Hypersphere(2), [0, 0, 1], rng), around(Euclidean(1), [3], rng)
    _, X = product(*pairs)
    space = pm.ScaledProductManifold([factor for factor, _ in pairs], maps="geomstats")
    stored = dict(objects(space, X, False)) | {"recenter": pm.Recenter(space).fit(X)}
    yield "borrowed maps", X, stored


def all_objects():
    """Yield (case, X, pairs of a name and an object)."""
    if hasattr(pm, "Recenter"):
        yield from ((case, X, stored.items()) for case, X, stored in since_format_5())
    if hasattr(pm, "despike"):
        yield from ((case, X, stored.items()) for case, X, stored in since_format_4())
    if hasattr(pm, "Euler"):
        yield from ((case, X, stored.items()) for case, X, stored in since_format_3())
    for case, space, X, everything in cases():
        yield case, X, objects(space, X, everything)
        if case == "native":
            lazy = pm.infer(pm.CalibratedMedian(space).fit(X), da.from_array(X, (20, -1)))
            yield case, X, [("dask infer", lazy)]
    if hasattr(pm, "table_space"):
        yield from ((case, X, stored.items()) for case, X, stored in since_format_2())


def main(target, everything):
    warnings.simplefilter("ignore")
    values = {"rounding probe": rounding_probe(), "dask version": dask.__version__}
    with zipfile.ZipFile(target, "w", zipfile.ZIP_LZMA) as archive:
        for case, X, pairs in everything:
            values[f"{case}/X"] = X
            for name, stored in pairs:
                archive.writestr(f"{case}/{name}.pickle", pickle.dumps(stored, protocol=4))
                found = readings(stored, X)
                values |= {f"{case}/{name}/{key}": value for key, value in found.items()}
        buffer = io.BytesIO()
        np.savez(buffer, **values)
        archive.writestr("values.npz", buffer.getvalue())


if __name__ == "__main__":
    main(sys.argv[1], all_objects())
