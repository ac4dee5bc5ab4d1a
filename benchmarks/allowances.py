"""Measure the statement that each allowance is for, with the allowance and without it."""

import argparse
import contextlib
import math
import warnings
from collections.abc import Callable
from typing import NamedTuple
from unittest import mock

import numpy as np
from joblib import Parallel, delayed
from scipy import signal

import geomstats_prodmed as pm
from benchmarks import grid
from benchmarks.common import table
from geomstats_prodmed.inference import allowances


class Case(NamedTuple):
    """The value that switches an allowance off, and a trial that tells from a seed if it holds."""

    off: float
    description: str
    trial: Callable[[int], bool | None]


def _in_grid(off: float, study: str, statement: str, cell: grid.Cell) -> Case:
    def trial(seed: int) -> bool | None:
        rng = np.random.default_rng(seed)
        truth = grid.truth_of(cell._replace(n=0))
        verdict = grid.STUDIES[study](truth, rng, cell.n)[1][statement]()
        return verdict.holds if isinstance(verdict, grid.Verdict) else verdict

    return Case(off, f"{statement}: {cell}", trial)


def _series(seed: int) -> bool:
    noise = np.random.default_rng(seed).normal(size=400)
    rows = {"a": signal.lfilter([1], [1, -0.9], noise)[100:]}
    fitted = pm.ProductMedian(grid.space_of("column", False)).fit(rows)
    return pm.infer(fitted, rows, serial=True).contains({"a": 0})


CASES = {
    "FEW_JACOBIAN_ROWS": _in_grid(
        0, "median", "standard error", grid.Cell("tight", "column", False, 40)
    ),
    "LOPSIDED_MARGINS": _in_grid(
        math.inf, "median", "radius", grid.Cell("two clumps", "sphere", False, 40)
    ),
    "COARSE_COLUMN": _in_grid(1, "median", "radius", grid.Cell("ratings", "column", False, 40)),
    "HIDDEN_SKEWNESS": _in_grid(0, "groups", "spread", grid.Cell("skewed", "column", False, 40)),
    "RAMPED_GROUP_ROWS": _in_grid(0, "groups", "p-value", grid.Cell("tight", "column", False, 10)),
    "UNDERSTATED_MEMORY": Case(1, "interval: 300 rows of AR(0.9)", _series),
}


def coverage(name: str, is_on: bool, seeds: range) -> str:
    """Return the percentage of samples in which an allowance's statement holds."""
    case = CASES[name]
    value = getattr(allowances, name) if is_on else case.off
    outcomes = []
    with mock.patch.object(allowances, name, value), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for seed in seeds:
            with contextlib.suppress(pm.InferenceError):
                outcomes.append(case.trial(seed))
    return f"{100 * np.mean([held for held in outcomes if held is not None]):.1f}"


def main() -> None:
    """Print each statement's coverage, in percent."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0, help="the first sample's")
    arguments = parser.parse_args()
    seeds = range(arguments.seed, arguments.seed + arguments.samples)
    tasks = [delayed(coverage)(name, is_on, seeds) for name in CASES for is_on in (True, False)]
    found = np.reshape(Parallel(-1)(tasks), (-1, 2))
    lines = [
        [f"`{name}`", case.description, *pair]
        for (name, case), pair in zip(CASES.items(), found, strict=True)
    ]
    print(table(["Allowance", "Statement", "With it", "Without"], lines))


if __name__ == "__main__":
    # Workers find the cases by their module's name, which must not be `__main__`.
    from benchmarks import allowances as module

    module.main()
