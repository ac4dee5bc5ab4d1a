"""Time this checkout beside another: on tight rows, or on compact factors of any spread."""

import argparse
import copy
import json
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from geomstats.geometry.euclidean import Euclidean

import geomstats_prodmed as pm
from benchmarks import minima
from benchmarks.common import hardware, one_thread, table, timed

SPACES = {
    "One column": pm.table_space(a="a"),
    "Two columns": pm.table_space(a="a", b="b"),
    "A place and a column": pm.table_space(place=pm.LatLon("a", "b"), c="c"),
}
#: `infer` takes a slower route on some small samples, so a case is the sum over several.
SAMPLES = {100: 20, 2000: 3, 50_000: 1}
ROUNDS = 3
#: For compact factors, as `minima.SHIFTS`. Tight rows have a standard deviation of 2°.
SPREADS = {"tight": 30, "wide": 1, "nearly uniform": 0.3}
COMPACT_SAMPLES = {21: 6, 1000: 3, 5000: 2, 100_000: 1}
ESTIMATORS = {name: pm.CalibratedMedian(space) for name, space in SPACES.items()}
ESTIMATORS["A column on two covariates"] = pm.MedianRegression(SPACES["One column"], ["b", "c"])


def _times(estimator, samples: list[dict]) -> list[float]:
    def fit() -> list:
        return [copy.copy(estimator).fit(rows) for rows in samples]

    def infer(fits: list) -> list:
        return [pm.infer(*pair, serial=False) for pair in zip(fits, samples, strict=True)]

    def summarise(fits: list) -> list:
        return [result.summary() for result in infer(fits)]

    fits = fit()
    with one_thread():
        return timed(fit, lambda: infer(fits), lambda: summarise(fits), seconds=0.4)


def _compact_time(shapes: list[minima.Shape], beside: bool, n: int, shift: float) -> float:
    """Return the time of calibrated fits to some samples, perhaps beside a speed."""
    rng = np.random.default_rng(n)
    space = pm.ScaledProductManifold([*[own.space() for own in shapes], *[Euclidean(1)] * beside])
    samples = [
        [own.points(minima.directions(own.size, n, shift, 0, rng)) for own in shapes]
        + [rng.gamma(3, 1.5, (n, 1))] * beside
        for _ in range(COMPACT_SAMPLES[n])
    ]
    best = np.inf
    deadline = time.perf_counter() + 0.3
    with one_thread(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        while (start := time.perf_counter()) < deadline:
            for rows in samples:
                pm.CalibratedMedian(space).fit(rows)
            best = min(best, time.perf_counter() - start)
    return best


def compact_times(names: list[str]) -> dict[str, list[float]]:
    """Do `times` for some of the factors of `minima`."""
    return {
        f"{name}{' beside a speed' * beside}, {spread}": [
            _compact_time((minima.PROVED | minima.OTHERS)[name], beside, n, shift)
            for n in COMPACT_SAMPLES
        ]
        for name in names
        for beside in (False, True)
        for spread, shift in SPREADS.items()
    }


def times() -> dict[str, list[float]]:
    """Return the times of whichever package this process has imported."""
    rng = np.random.default_rng(0)
    return {
        f"{name}, {n:,} rows": _times(
            estimator,
            [dict(zip("abc", rng.normal(0, 5, (3, n)), strict=True)) for _ in range(count)],
        )
        for name, estimator in ESTIMATORS.items()
        for n, count in SAMPLES.items()
    }


def _times_of(checkout: Path, call: str) -> dict[str, list[float]]:
    code = f"import json, benchmarks.releases as own; print(json.dumps(own.{call}))"
    # The working folder comes first on the path, so the package is the checkout's.
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[1])}
    command = [sys.executable, "-c", code]
    return json.loads(subprocess.check_output(command, cwd=checkout, env=environment))


def main() -> None:
    """Print this checkout's times over the other's."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="a folder that holds only its geomstats_prodmed")
    parser.add_argument("--compact", nargs="+", choices=[*minima.PROVED, *minima.OTHERS])
    parser.add_argument("--rounds", type=int, default=ROUNDS)
    arguments = parser.parse_args()
    call, header = "times()", ["Fit", "`infer`", "With its summary"]
    if arguments.compact:
        call = f"compact_times({arguments.compact})"
        header = [f"{n:,} rows" for n in COMPACT_SAMPLES]
    checkouts = Path(__file__).parents[1], arguments.other
    rounds = [[_times_of(own, call) for own in checkouts] for _ in range(arguments.rounds)]
    ours, theirs = np.min([[[*own.values()] for own in pair] for pair in rounds], axis=0)
    lines = [
        [name, *[f"{ratio:.2f}" for ratio in ratios]]
        for name, ratios in zip(rounds[0][0], ours / theirs, strict=True)
    ]
    print(hardware(), table(["Case", *header], lines), sep="\n\n")


if __name__ == "__main__":
    main()
