"""Time whole fits beside geomstats and pyRiemann, at matched accuracy."""

import argparse
import logging
import tracemalloc
import warnings
from collections.abc import Callable, Iterator

import numpy as np
from geomstats.datasets.utils import load_connectomes
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.product_manifold import ProductManifold
from geomstats.learning.geometric_median import GeometricMedian
from pyriemann.geometry.median import median_euclid

from benchmarks.common import hardware, shifted_directions, table, timed, unit, verdict
from geomstats_prodmed import (
    BalancedMedian,
    CalibratedMedian,
    MedianPath,
    ProductMedian,
    bootstrap,
    bures_wasserstein_space,
    datasets,
)

ACCURACY = 1e-8


def stock(factors: list, parts: tuple) -> tuple:
    """Return geomstats' own product and its points, which every contestant gets."""
    space = ProductManifold(factors)
    return space, space.embed_to_product(list(parts))


def mixture(n: int) -> tuple:
    """Return the paper's Euclidean design."""
    return stock([Euclidean(2), Euclidean(2)], datasets.make_euclidean_mixture(n, rng=0))


def gaussians(n: int, dim: int) -> tuple:
    """Return the paper's Gaussian design."""
    factors = [Euclidean(dim), bures_wasserstein_space(dim)]
    return stock(factors, datasets.make_gaussian_mixture(n, dim, rng=0))


def cases() -> Iterator[tuple]:
    """Yield (name, target against geomstats, space, X)."""
    rng = np.random.default_rng(0)
    yield "R² × R², n = 1,000", 8, *mixture(1000)
    yield "R² × R², n = 1,000,000", 50, *mixture(1_000_000)
    directions = shifted_directions(100_000, rng)
    yield "S² × R², n = 100,000", 8, *stock([Hypersphere(2), Euclidean(2)], directions)
    yield "R¹⁰ × SPD(10), n = 1,000", 10, *gaussians(1000, 10)
    yield "R³ × SPD(3), n = 20,000", 12, *gaussians(20_000, 3)
    yield ("SPD(28), 86 connectomes", 1, bures_wasserstein_space(28), load_connectomes()[0])
    large = datasets.make_gaussian_mixture(200, 64, rng=0)[1]
    yield "SPD(64), n = 200", 1, bures_wasserstein_space(64), large
    spheres = unit(unit(rng.normal(size=(20, 1, 3))) + 0.3 * rng.normal(size=(20, 1000, 3)))
    yield "20 × S², n = 1,000", 1, *stock([Hypersphere(2) for _ in range(20)], spheres)


def error_against(space, X) -> Callable:
    """Return the error of a point: its largest factor distance over that factor's spread."""
    reference = ProductMedian(space, tol=1e-13).fit(X)
    spreads = np.median(reference.factor_dists(X), axis=0)
    return lambda point: (reference.factor_dists(point[None])[0] / spreads).max()


def iterations_needed(step: Callable, point: np.ndarray, error: Callable, most: int = 1000) -> int:
    """Count the single steps that a peer needs to reach the accuracy."""
    for count in range(1, most + 1):
        point = step(point)
        if error(point) <= ACCURACY:
            return count
    raise RuntimeError("The peer did not reach the accuracy.")


def against_peers(name: str, target: int, space, X) -> list[list[str]]:
    """Time one case."""
    error = error_against(space, X)
    estimate = ProductMedian(space).fit(X).estimate_
    assert error(estimate) <= ACCURACY, name

    def geomstats(count: int, start=None) -> np.ndarray:
        return GeometricMedian(space, max_iter=count, epsilon=0, init_point=start).fit(X).estimate_

    count = iterations_needed(lambda point: geomstats(1, point), X[-1], error)
    peers = {f"geomstats ({count} steps)": (target, lambda: geomstats(count))}
    if name.startswith("R² × R²"):

        def pyriemann(count: int, start=None) -> np.ndarray:
            return median_euclid(X, tol=0, maxiter=count, init=start)

        steps = iterations_needed(lambda point: pyriemann(1, point), X.mean(axis=0), error)
        peers[f"pyRiemann ({steps} steps)"] = (
            15 if len(X) > 1000 else None,
            lambda: pyriemann(steps),
        )
    ours, log, *theirs = timed(
        lambda: ProductMedian(space).fit(X),
        lambda: space.metric.log(X, estimate),
        *[run for _, run in peers.values()],
    )
    return [
        [
            name,
            f"{1e3 * ours:.3g} ms ({ours / log:.1f} logs)",
            peer,
            f"{float(f'{1e3 * seconds:.4g}'):g} ms ({seconds / log:.0f} logs)",
            f"{seconds / ours:.1f}×",
            verdict(seconds / ours >= goal, f"{goal}×") if goal else "none",
        ]
        for (peer, (goal, _)), seconds in zip(peers.items(), theirs, strict=True)
    ]


def against_fixed(name: str, space, X) -> list[str]:
    """Time the other estimators as multiples of the fixed fit."""
    fitted = ProductMedian(space).fit(X)
    fixed, *others = timed(
        lambda: ProductMedian(space).fit(X),
        lambda: CalibratedMedian(space).fit(X),
        lambda: BalancedMedian(space).fit(X),
        lambda: MedianPath(space).fit(X),
        lambda: bootstrap(fitted, X, n_resamples=100, rng=0),
    )
    ratios = np.array(others) / fixed / [1, 1, 1, 100]
    pairs = zip(ratios, (4, 8, 25, 0.7), strict=True)
    return [name, *[verdict(ratio <= goal, f"{ratio:.2g}") for ratio, goal in pairs]]


def many_factors() -> str:
    """Time balance against calibration where the factors are many."""
    space = ProductManifold([Euclidean(1) for _ in range(1000)])
    X = np.random.default_rng(0).normal(size=(200, 1000))
    calibrated, balanced = timed(
        lambda: CalibratedMedian(space).fit(X), lambda: BalancedMedian(space).fit(X)
    )
    ratio = verdict(balanced <= 4 * calibrated, f"{balanced / calibrated:.1f}")
    return f"1000 factors, n = 200: balanced is {ratio} × calibrated's {calibrated:.2f} s (≤ 4).\n"


def growth(name: str, make: Callable, n: int) -> list[str]:
    """Time ten times the samples."""
    (space, few), (_, many) = make(n), make(10 * n)
    short, long = timed(
        lambda: ProductMedian(space).fit(few), lambda: ProductMedian(space).fit(many)
    )
    return [f"{name}, n = {n:,} to {10 * n:,}", verdict(long <= 12 * short, f"{long / short:.1f}")]


def memory() -> list[list[str]]:
    """Measure the peak of allocations beyond the input."""
    space, X = gaussians(100_000, 6)
    fitted = ProductMedian(space).fit(X)
    runs = {
        "fixed": lambda: ProductMedian(space).fit(X),
        "fixed, tol = 1e-13": lambda: ProductMedian(space, tol=1e-13).fit(X),
        "calibrated": lambda: CalibratedMedian(space).fit(X),
        "balanced": lambda: BalancedMedian(space).fit(X),
        "path, 3 values": lambda: MedianPath(space, [0.9, 1, 1.1]).fit(X),
        "path, 39 values": lambda: MedianPath(space).fit(X),
        "bootstrap, 2 resamples": lambda: bootstrap(fitted, X, n_resamples=2, rng=0),
        "bootstrap, 20 resamples": lambda: bootstrap(fitted, X, n_resamples=20, rng=0),
    }
    rows = []
    for name, run in runs.items():
        tracemalloc.start()
        run()
        ratio = tracemalloc.get_traced_memory()[1] / X.nbytes
        tracemalloc.stop()
        rows.append([name, verdict(ratio < 3, f"{ratio:.2f}")])
    return rows


def main() -> None:
    """Print the tables."""
    sections = ["peers", "estimators", "growth", "memory"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=sections, nargs="+", default=sections)
    only = parser.parse_args().only
    # The peers complain of the iteration limit that they are given.
    logging.disable(logging.WARNING)
    warnings.filterwarnings("ignore", "Convergence not reached")
    print(hardware(), end="\n\n")
    if "peers" in only:
        rows = [row for case in cases() for row in against_peers(*case)]
        print(table(["Case", "This package", "Peer", "Peer's time", "Speed-up", "Target"], rows))
    if "estimators" in only:
        header = ["Multiples of the fixed fit", "Calibrated (≤ 4)", "Balanced (≤ 8)"]
        rows = [
            against_fixed("R² × R², n = 1,000", *mixture(1000)),
            against_fixed("R¹⁰ × SPD(10), n = 1,000", *gaussians(1000, 10)),
        ]
        print(table([*header, "Path (≤ 25)", "One resample (≤ 0.7)"], rows))
        print(many_factors())
    if "growth" in only:
        rows = [growth("R² × R²", mixture, n) for n in (10_000, 100_000)]
        rows.append(growth("R³ × SPD(3)", lambda n: gaussians(n, 3), 20_000))
        print(table(["Ten times the samples", "Times the time (≤ 12)"], rows))
    if "memory" in only:
        print(table(["R⁶ × SPD(6), n = 100,000", "Peak over the input's size (< 3)"], memory()))


if __name__ == "__main__":
    main()
