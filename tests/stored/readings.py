"""Everything that a user can read from a stored object, through public names alone."""

import copy
import re

import numpy as np

NEW_COVARIATES = {"day": np.array(["2020-03-01"], "M8[D]"), "kind": ["v"]}


def first(point):
    return point.ravel()[0].real


def _space(space, X):
    if not hasattr(space, "factors"):
        return _metric(space.metric, X)
    return {
        "dist": space.metric.dist(X[0], X[1:4]),
        "factor_weights": space.metric.factor_weights,
        "last factor": space.project_from_product(X)[-1],
    }


def _metric(metric, X):
    return {"dist": metric.dist(X[0], X[1:4])}


def _text(stored, X):
    """Read an object that is no more than its printed form."""
    return {"text": list(re.sub(r"0x\w+", "", repr(stored)).encode())}


def _estimator(estimator, X):
    if not hasattr(estimator, "n_samples_"):
        return _text(estimator, X)
    found = {}
    if hasattr(estimator, "predict"):
        found["predict"] = estimator.predict(X[:6])
    if hasattr(estimator, "transform") and not hasattr(estimator, "dist"):
        found["transform"] = estimator.transform(X[:6])
    elif hasattr(estimator, "transform"):
        coords = estimator.transform(X[:6])
        found |= {"transform": coords, "dist": estimator.dist(X[:6])}
        found["inverse_transform"] = estimator.inverse_transform(coords / 2)
        found["estimate_"] = estimator.estimate_
    for name, value in vars(estimator).items():
        is_numeric = name not in ("feature_names_in_", "groups_")
        if name.endswith("_") and not name.startswith("_") and is_numeric:
            pieces = value if isinstance(value, list) else [value]
            found[name] = np.concatenate([np.ravel(piece) for piece in pieces])
    if hasattr(estimator, "feature_names_in_") and hasattr(estimator, "to_dict"):
        found |= {f"column {name}": value for name, value in estimator.to_dict().items()}
    if hasattr(estimator, "partial_fit") and hasattr(estimator, "estimate_"):
        fed = copy.deepcopy(estimator).partial_fit(X[:5])
        found |= {"fed estimate_": fed.estimate_, "fed n_samples_": fed.n_samples_}
    return found


_ATTRIBUTES = (
    "covariance basis factor_standard_errors weight_standard_errors alpha_standard_error "
    "influence weight_influence kernel reference estimates factor_weights n_resamples n_failed"
)


def _result(result, X):
    found = {name: getattr(result, name) for name in _ATTRIBUTES.split() if hasattr(result, name)}
    found |= {"interval": result.interval(first), "notes": len(result.notes)}
    if hasattr(result, "band"):
        found["band"] = result.band(first, rng=0)
    else:
        found["weight_intervals"] = result.weight_intervals()
        found["contains"] = [result.contains(point) for point in X[:3]]
    if hasattr(result, "radii"):
        found["radii"] = list(result.radii().values())
    assert "n = " in result.summary()
    return found


def _record(result, X):
    names = "pvalue factor_pvalues labels estimates factor_weights converged n_samples"
    found = {name: getattr(result, name) for name in names.split() if hasattr(result, name)}
    if hasattr(result, "pairs"):
        frames = ("differences", "pairs", "intervals", "spreads")
        found |= {name: _floats(getattr(result, name)()) for name in frames}
        found["spread_pvalues"] = result.spread_pvalues
    return found


def _floats(frame):
    """Return a frame's rows of plain numbers, without those of dates and durations."""
    return [row for row in frame.to_numpy(object) if isinstance(row[0], float)]


def _regression(model, X):
    return {"predict": model.predict(NEW_COVARIATES)}


def _slopes(result, X):
    found = {"interval": result.to_frame(), "pvalues": list(result.pvalues.values())}
    return found | {"band": result.band("d", NEW_COVARIATES)}


def readings(stored, X):
    """Return the values by name. `X` holds points of the object's space."""
    readers = {"fit": _estimator, "interval": _result, "metric": _space, "estimates": _record}
    readers = {"predict_frame": _regression, "pvalues": _slopes, **readers, "dist": _metric}
    read = next((reader for name, reader in readers.items() if hasattr(stored, name)), _text)
    found = read(stored, X).items()
    return {name: np.array(v, complex if np.iscomplexobj(v) else float) for name, v in found}


def rounding_probe():
    """Return singular vectors that tie, so that they show how this LAPACK rounds."""
    axes = np.linalg.qr(np.cos(np.arange(243.0) ** 2).reshape(9, 9, 3))[0]
    return np.linalg.svd(axes @ axes.transpose(0, 2, 1))[2]
