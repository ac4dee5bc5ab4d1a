"""Run under each backend by test_backends.py, which compares what it saves."""

import functools
import pickle
import sys

import dask.array as da
import geomstats.backend as gs
import numpy as np
import pytest

import geomstats_prodmed as pm
from geomstats_prodmed.geometry.product import adapt
from tests.cases import COMPLEX, FACTORS, TRIANGLE, case, first

BACKEND = gs.__name__.rsplit(".")[-1]
PRODUCTS = ["S2 BW2 R1", "H2 R2"]
SMALL_FACTORS = [name for name in FACTORS | COMPLEX if name != "BW14"]
GRADIENT_CASES = [
    "R2 R1",
    "S2 R2",
    "BW3 S1",
    "BW14 R1",
    "H2 AI3",
    "identity",
    "on a sample",
    "line",
    "on a variant",
    *[f"{name} R2" for name in SMALL_FACTORS if not name.startswith(("R", "S2", "BW"))],
]


def plain(array):
    assert gs.is_array(array), type(array)
    return np.array(gs.to_numpy(array))


def results(names):
    space, parts = case(names, n=60)
    parts = [gs.from_numpy(part.astype(np.float32)) for part in parts]
    weights = gs.from_numpy(np.linspace(1, 2, 60))
    if BACKEND == "pytorch":
        parts = [part.requires_grad_() for part in parts]
    found = {"function": pm.product_median(space, parts, weights=weights)}
    if BACKEND == "pytorch":
        found["function"] = found["function"].detach()
    for Estimator in (pm.ProductMedian, pm.CalibratedMedian, pm.BalancedMedian):
        fitted = pickle.loads(pickle.dumps(Estimator(space).fit(parts, weights=weights)))
        theory = pm.infer(fitted, parts, weights)
        assert theory.contains(fitted.estimate_) and str(theory)
        arrays = {
            "estimate": fitted.estimate_,
            "last factor": fitted.factor_estimates_[-1],
            "weights": fitted.factor_weights_,
            "dist": fitted.dist(parts),
            "round trip": fitted.inverse_transform(fitted.transform(parts)),
            "errors": theory.factor_standard_errors,
            "influence": gs.einsum("ni,i...->n...", theory.influence, theory.basis),
            "interval": gs.array([*theory.alpha_interval(), *theory.interval(first)]),
            "bootstrap": pm.bootstrap(fitted, parts, weights, n_resamples=3, rng=0).estimates,
        }
        found |= {f"{Estimator.__name__} {key}": value for key, value in arrays.items()}
    path = pm.MedianPath(space, [0.5, 1, 1.5], relative_to="calibrated").fit(parts)
    times = gs.from_numpy(np.sin(np.arange(60.0)))
    trend = pm.MedianRegression(space, tol=1e-9).fit(times, parts)
    theory = pm.infer(path, parts)
    assert str(theory)
    found |= {
        "derivatives": path.derivatives_,
        "band": theory.band(first, rng=0).low,
        "kernel": gs.einsum("ghii->gh", theory.kernel),
        "stream": pm.StreamingMedian(space).fit(parts).estimate_,
        "metric": space.metric.dist_pairwise(path.estimates_),
        "geodesic": space.metric.geodesic(path.estimates_[0], path.estimates_[2])(0.5),
        "transport": space.metric.parallel_transport(
            path.derivatives_[0], path.estimates_[0], end_point=path.estimates_[2]
        ),
        "regression": trend.predict(times),
        "slopes": pm.infer(trend, times, y=parts).band(trend.readout().names[-1], times[:1]).low,
        "rolling": pm.rolling_median(
            space, [part[:9] for part in parts], 5, min_periods=1
        ).estimates,
        "converter": pm.from_latlon(gs.array([10.0]), gs.array([20.0])),
    }
    return {f"{names}: {key}": plain(value) for key, value in found.items()}


def by_both_routes():
    """Fit every estimator by our maps and by geomstats', and stack the two results."""
    tuned, parts = case("S2 BW2 R1", n=12)
    parts, labels, found = [*map(gs.from_numpy, parts)], np.arange(12) % 2, {}
    for maps in ("tuned", "geomstats"):
        space = pm.ScaledProductManifold(tuned.factors, maps=maps)
        kinds = pm.ProductMedian, pm.CalibratedMedian, pm.BalancedMedian, pm.MarginalMedian
        kinds += pm.StreamingMedian, pm.MedianEnvelope
        starts = space.embed_to_product(parts)[:2]
        points = [kind(space).fit(parts).estimate_[None] for kind in kinds]
        points += [
            pm.MedianPath(space, [0.5], relative_to="calibrated").fit(parts).estimates_,
            pm.NearestMedian(space).fit(parts, labels).estimates_,
            pm.KMedians(space, 2, init=starts).fit(parts).cluster_centers_,
            pm.MedianRegression(space, tol=1e-8).fit(np.arange(12.0), parts).predict([3.0]),
            pm.product_median(space, [part[None] for part in parts], "calibrated", axis=1),
        ]
        found[maps] = np.concatenate([*map(plain, points)])
    return np.array([*found.values()])


def on_every_factor():
    found = {}
    for name in SMALL_FACTORS:
        space, parts = case(f"{name} R1", n=9)
        parts = [*map(gs.from_numpy, parts)]
        found[name] = plain(pm.CalibratedMedian(space).fit(parts).estimate_)
        if name in COMPLEX:
            found[f"{name} moved"] = np.asarray(pm.recenter(space, parts, np.arange(9) % 2)[0])
            windows = pm.rolling_median(space, parts, 5, min_periods=1)
            found[f"{name} windows"] = plain(windows.estimates)
    return found


def gradient(function, arrays):
    if BACKEND == "autograd":
        import autograd

        return autograd.grad(function)(tuple(arrays))
    tensors = [gs.from_numpy(np.array(array)).requires_grad_() for array in arrays]
    function(tensors).backward()
    # PyTorch's complex gradients are the conjugates of autograd's.
    return [tensor.grad.numpy().conj() for tensor in tensors]


def gradient_check(name):
    """Return derivatives along a direction in each argument, and their finite differences."""
    rng = np.random.default_rng(1)
    space, parts = case(
        {
            "identity": "R2 BW3",
            "on a sample": "S2 BW2",
            "line": "R1",
            "on a variant": "cube R1",
        }.get(name, name),
        n=8,
    )
    weights = rng.uniform(1, 2, 8)
    if name == "identity":
        parts[1][:] = np.eye(3)
    elif name.startswith("on a"):
        weights[2] = 30
    elif name == "line":
        weights[:] = 1
    alpha = np.array(0.7) if name == "R2 R1" else np.array([0.6, 2.0][: len(parts)])
    phase = 1 + 2j if np.iscomplexobj(parts[0]) else 1
    arrays, target = [*parts, alpha, weights], gs.from_numpy(phase * rng.normal(size=space.shape))

    def loss(arrays):
        *parts, alpha, weights = arrays
        return gs.real(gs.sum(target * pm.product_median(space, tuple(parts), alpha, weights)))

    pairs, gradients = [], gradient(loss, arrays)
    for k, found in enumerate(gradients):
        nudge = rng.normal(size=arrays[k].shape)
        if name == "line" and k == 2:
            continue  # An even split is a jump in the weights.
        ends = [arrays[k] + t * nudge for t in (1e-5, -1e-5)]
        if k < len(parts):
            adapter = adapt(space.factors[k])
            frames = [adapter.frame(row) for row in arrays[k]]
            moves = rng.normal(size=(len(frames), 1, adapter.dim))
            ends = [
                np.concatenate([f.exp(t * m) for f, m in zip(frames, moves, strict=True)])
                for t in (1e-5, -1e-5)
            ]
            nudge = (ends[0] - ends[1]) / 2e-5
        ahead, behind = (loss([*arrays[:k], end, *arrays[k + 1 :]]) for end in ends)
        pairs.append([np.sum(found * nudge).real, float(ahead - behind) / 2e-5])
    whole = plain(space.embed_to_product([gs.from_numpy(part) for part in parts]))
    (joined,) = gradient(
        lambda X: gs.real(gs.sum(target * pm.product_median(space, X[0], alpha, weights))), [whole]
    )
    by_factor = gradients[: len(parts)]
    pairs.append([np.sum(abs(joined) ** 2), sum(np.sum(abs(part) ** 2) for part in by_factor)])
    return np.array(pairs)


def metric_check():
    """Differentiate the distance where one factor coincides and another is the identity."""
    metric = case("S2 BW2 R1")[0].metric
    here, there = np.array([0.0, 0, 1, 1, 0, 0, 1, 5]), np.array([0.0, 0, 1, 4, 0, 0, 9, 5])
    (found,) = gradient(lambda x: metric.squared_dist(x[0], gs.from_numpy(there)), [here])
    return np.column_stack([found, [0, 0, 0, -1, 0, 0, -2, 0]])


def space_weight_check():
    """Differentiate in weights that the space was built with, through the median and the metric."""
    factors, parts = case("R2 R1", n=8)[0].factors, case("R2 R1", n=8)[1]
    ends = gs.from_numpy(np.hstack(parts)[:2])

    def loss(arrays):
        space = pm.ScaledProductManifold(factors, arrays[0])
        return pm.product_median(space, parts)[0] + space.metric.squared_dist(ends[0], ends[1])

    ahead, behind = (loss([np.array(0.7 + t)]) for t in (1e-5, -1e-5))
    return np.array([[gradient(loss, [np.array(0.7)])[0], float(ahead - behind) / 2e-5]])


def torch_checks():
    import torch

    rows, plane = torch.tensor(TRIANGLE), case("R2")[0].factors[0]
    functional, raised = torch.autograd.functional, torch.eye(3, 2).flip(1) * torch.eye(3, 1)

    def height(X):
        return pm.product_median(plane, X)[1]

    for attempt in (
        lambda: functional.jvp(height, rows, raised),
        lambda: functional.hessian(height, rows),
    ):
        with pytest.raises(NotImplementedError, match="first derivatives"):
            attempt()
    space, (first_part, last_part) = case("R2 R1")
    single, double = torch.tensor(first_part).float(), torch.tensor(last_part)
    assert pm.product_median(space, (single, double)).dtype == torch.float64
    assert pm.product_median(space, (single, double.float())).dtype == torch.float32
    with pytest.raises(TypeError, match="no gradient on Dask"):
        lazy = da.from_array(first_part), last_part
        pm.product_median(space, lazy, torch.tensor(0.5, requires_grad=True))
    for names, alpha in [("S2 R2", None), ("S2 R2", "calibrated"), ("BW2 R1", "calibrated")]:
        space, parts = case(names, n=10)
        sets = [torch.tensor(part).unflatten(0, (2, 5)).requires_grad_() for part in parts]
        pool = functools.partial(pm.product_median, space, alpha=alpha, axis=1)
        torch.autograd.gradcheck(lambda *rows, pool=pool: pool(rows), sets, fast_mode=True)
    alpha = torch.tensor(0.5, requires_grad=True)
    space = pm.ScaledProductManifold(space.factors, alpha)
    alpha.grad = torch.tensor(1.0)
    torch.optim.SGD([alpha], lr=0.25).step()
    assert pm.ProductMedian(space).fit(parts).alpha_ == 0.25
    torch.set_default_dtype(torch.float32)
    found = {f"float32 {name}": value for name, value in on_every_factor().items()}
    return found | {"gradient float32": gradient_check("SO3-vectors H2")}


if __name__ == "__main__":
    saved = {key: value for names in PRODUCTS for key, value in results(names).items()}
    saved |= on_every_factor() | {"routes": by_both_routes()}
    if BACKEND != "numpy":
        saved["gradient space"] = space_weight_check()
        saved |= {f"gradient {name}": gradient_check(name) for name in GRADIENT_CASES}
        saved["gradient metric"] = metric_check()
    if BACKEND == "pytorch":
        saved |= torch_checks()
    np.savez(sys.argv[1], **saved)
