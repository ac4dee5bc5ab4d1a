"""Rerun the paper's four experiments, and write its tables and figures."""

import argparse
from pathlib import Path

import joblib
import numpy as np
from tqdm.auto import tqdm

from benchmarks.paper import experiments, published, tables
from benchmarks.paper.figures import FIGURES

# Experiment: its settings, and the paper's replications. The paper gives no count
# for the first; 500 is that of the second.
PLAN = {
    "profile": (published.PROFILE, 500),
    "units": ([300], 500),
    "contamination": (published.CONTAMINATION, 500),
    "balanced": (published.BALANCED, 1000),
    "gaussian": ([100, 300, 1000], 300),
}


def run(quick: bool, n_jobs: int) -> dict:
    """Return every replication's results, by experiment and setting."""
    counts = {name: count // 100 if quick else count for name, (_, count) in PLAN.items()}
    keys = [(name, setting) for name, (settings, _) in PLAN.items() for setting in settings]
    tasks = [
        joblib.delayed(getattr(experiments, name))(setting, np.random.default_rng([place, number]))
        for place, (name, setting) in enumerate(keys)
        for number in range(counts[name])
    ]
    results = iter(
        list(tqdm(joblib.Parallel(n_jobs, return_as="generator")(tasks), total=len(tasks)))
    )
    runs = {name: {} for name in PLAN}
    for name, setting in keys:
        runs[name][setting] = np.array([next(results) for _ in range(counts[name])], dtype=float)
    runs["units"] = dict(zip(published.UNITS, runs["units"][300].transpose(1, 0, 2), strict=True))
    return runs


def main() -> None:
    """Write `tables.md` and four PNG files."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a hundredth of the replications")
    parser.add_argument("--output", type=Path, default=Path("results"))
    parser.add_argument("--n-jobs", type=int, default=-1)
    options = parser.parse_args()
    runs = run(options.quick, options.n_jobs)
    options.output.mkdir(parents=True, exist_ok=True)
    (options.output / "tables.md").write_text(tables.write(runs), encoding="utf-8")
    for name, draw in FIGURES.items():
        draw(runs).savefig(options.output / f"{name}.png", dpi=90)
    print(f"Wrote the tables and figures to {options.output}")


if __name__ == "__main__":
    main()
