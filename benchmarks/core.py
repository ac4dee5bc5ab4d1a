"""Measure what the paper's readers use: the test along a path, both routes of maps, and pooling."""

import argparse
import functools
import itertools
import warnings
import zlib

import numpy as np
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hypersphere import Hypersphere
from joblib import Parallel, delayed
from scipy import signal

import geomstats_prodmed as pm
from benchmarks.common import one_thread, table, timed, unit

ALPHAS = [0.05, 0.2, 0.5, 0.8, 1, 1.2, 1.5, 1.8, 1.95]
#: The rows from which the true displacements are found.
POPULATION = 100_000


def _covariances(noise: np.ndarray) -> np.ndarray:
    """Return the exps of noise at the identity, under the Bures–Wasserstein metric."""
    roots = np.eye(2) + 0.9 * np.tanh(0.1 * noise[:, [0, 1, 1, 2]]).reshape(-1, 2, 2) / 2
    return roots @ roots


#: A first factor, and what turns noise, shape=[n, 3], into its rows. Symmetric noise gives rows
#: that are symmetric about one point, which is then the median under all weights.
FACTORS = {
    "flat": (lambda: Euclidean(3), lambda noise: noise),
    "line": (lambda: Euclidean(1), lambda noise: noise[:, :1]),
    "sphere": (lambda: Hypersphere(2), lambda noise: unit(0.3 * noise * [1, 1, 0] + [0, 0, 1])),
    "Bures–Wasserstein": (lambda: pm.bures_wasserstein_space(2), _covariances),
}


def _noise(law: str, rng: np.random.Generator, n: int) -> tuple[np.ndarray, dict]:
    """Return five columns of noise, and the arguments of `infer` that describe them."""
    noise = rng.normal(size=(n, 5))
    options = {"serial": False}
    if law == "heavy-tailed":
        noise = rng.standard_t(2, size=(n, 5))
    elif law == "rounded":
        noise = np.round(1.5 * noise)
    elif law == "between ratings":
        noise = rng.binomial(5, 0.5, size=(n, 5)) - 2.5
    elif law == "two clumps":
        noise[:, :3] *= 0.1
        noise[:, 0] += rng.choice([-1, 1], n)
    elif law == "skewed":
        noise = np.exp(0.8 * (noise + rng.normal(size=(n, 1))) / 2**0.5) - 1
    elif law == "clustered":
        clusters = np.arange(n) % max(n // 15, 12)
        noise = (noise + rng.normal(size=(n, 5))[clusters]) / 2**0.5
        options = {"clusters": clusters}
    elif law == "serial":
        noise = signal.lfilter([0.75**0.5], [1, -0.5], noise, axis=0)
        options = {"serial": True}
    return noise, options


def _draw(factor: str, law: str, rng: np.random.Generator, n: int) -> tuple:
    if factor == "mixture":
        space = pm.datasets.euclidean_mixture_space()
        return space, pm.datasets.make_euclidean_mixture(n, rng=rng), {"serial": False}
    make, place = FACTORS[factor]
    noise, options = _noise(law, rng, n)
    space = pm.ScaledProductManifold([make(), Euclidean(2)])
    return space, (place(noise[:, :3]), noise[:, 3:]), options


@functools.cache
def _truth(factor: str, law: str, rule: str | None) -> np.ndarray | float:
    if law not in ("skewed", "paper's"):
        return 0.0
    space, rows, _ = _draw(factor, law, np.random.default_rng(0), POPULATION)
    return pm.MedianPath(space, ALPHAS, relative_to=rule).fit(rows).displacement_


def _path_line(factor: str, law: str, rule: str | None, n: int, seeds: range) -> list[str]:
    outcomes = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        truth = _truth(factor, law, rule)
        for seed in seeds:
            rng = np.random.default_rng([seed, zlib.crc32(f"{factor} {law} {n}".encode())])
            space, rows, options = _draw(factor, law, rng, n)
            path = pm.MedianPath(space, ALPHAS, relative_to=rule).fit(rows)
            try:
                result = pm.infer(path, rows, **options)
            except pm.InferenceError:
                continue
            low, high = (result.displacements()[end].unstack().T for end in ("low", "high"))
            holds = ((low <= truth) & (truth <= high)).drop(index=1).to_numpy()
            outcomes.append([result.test() <= 0.05, holds.all(), holds.mean()])
    shares = [f"{100 * share:.1f}" for share in np.mean(outcomes, axis=0)]
    line = [factor, law, str(rule), str(n), str(len(outcomes)), *shares]
    print(*line, sep=" | ", flush=True)
    return line


def path_test(seeds: range, n_jobs: int) -> str:
    """Count how often the test rejects, and how often all limits of the displacements hold."""
    sizes = [50, 300]
    cases = [*itertools.product(FACTORS, ["normal", "skewed"], ["calibrated"], sizes)]
    laws = ["heavy-tailed", "rounded", "clustered", "serial"]
    cases += itertools.product(["flat"], laws, ["calibrated"], sizes)
    cases += itertools.product(["flat"], ["normal"], ["balanced"], sizes)
    laws = ["between ratings", "two clumps"]
    cases += itertools.product(["flat", "line"], laws, ["calibrated", "balanced"], sizes)
    cases += itertools.product(["mixture"], ["paper's"], [None, "calibrated", "balanced"], sizes)
    lines = Parallel(n_jobs)(delayed(_path_line)(*case, seeds) for case in cases)
    header = ["Factor", "Rows", "Relative to", "n", "Samples", "Rejects", "All hold", "One holds"]
    return table(header, lines)


def routes() -> str:
    """Compare the estimates by geomstats' maps with the default's, in radial scales."""
    rng = np.random.default_rng(0)
    noise = _noise("skewed", rng, 300)[0]
    lines = []
    for name, (make, place) in FACTORS.items():
        rows = place(noise[:, :3]), noise[:, 3:]
        spaces = [
            pm.ScaledProductManifold([make(), Euclidean(2)], maps=maps)
            for maps in ("tuned", "geomstats")
        ]
        scales = pm.CalibratedMedian(spaces[0]).fit(rows).scales_
        gaps = []
        for Median in pm.ProductMedian, pm.CalibratedMedian, pm.BalancedMedian:
            tuned, borrowed = (Median(space).fit(rows) for space in spaces)
            gaps.append((tuned.factor_dists(borrowed.estimate_[None]) / scales).max())
        lines.append([name, f"{max(gaps):.0e}"])
    return table(["Beside R²", "Largest difference"], lines)


def pooling() -> str:
    """Time the medians of 256 sets of 32 rows on S² × R⁸, with their gradients, in PyTorch."""
    import torch

    rng = np.random.default_rng(0)
    space = pm.ScaledProductManifold([Hypersphere(2), Euclidean(8)])
    arrays = unit(rng.normal([0, 0, 1], 0.3, (256, 32, 3))), rng.normal(size=(256, 32, 8))
    directions, features = (torch.tensor(array, requires_grad=True) for array in arrays)

    def at_once(alpha: str | None) -> None:
        pm.product_median(space, (directions, features), alpha, axis=1).sum().backward()

    def in_a_loop(alpha: str | None) -> None:
        sets = zip(directions, features, strict=True)
        torch.stack([pm.product_median(space, own, alpha) for own in sets]).sum().backward()

    lines = []
    with one_thread():
        for alpha in None, "calibrated":
            calls = [functools.partial(call, alpha) for call in (at_once, in_a_loop)]
            fast, slow = timed(*calls)
            lines.append([alpha or "fixed", f"{1000 * fast:.0f} ms", f"{slow / fast:.0f}"])
    return table(["Weights", "With `axis`", "Times faster than a loop"], lines)


def main() -> None:
    """Print the chosen tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["routes", "pooling", "path"])
    parser.add_argument("--samples", type=int, default=500)
    parser.add_argument("--seed", type=int, default=0, help="the first sample's")
    parser.add_argument("--n-jobs", type=int, default=-1)
    options = parser.parse_args()
    seeds = range(options.seed, options.seed + options.samples)
    parts = {
        "routes": routes,
        "pooling": pooling,
        "path": functools.partial(path_test, seeds, options.n_jobs),
    }
    for name in options.parts:
        print(parts[name](), flush=True)


if __name__ == "__main__":
    # Workers find cached functions by their module's name, which must not be `__main__`.
    from benchmarks import core

    core.main()
