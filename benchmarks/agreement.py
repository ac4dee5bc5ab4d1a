"""Count how often an interval on one column disagrees with the test that is printed beside it."""

import argparse
import itertools
import warnings
import zlib

import numpy as np
from joblib import Parallel, delayed
from scipy import signal, stats

import geomstats_prodmed as pm
from benchmarks.common import table

#: Each law turns standard normal noise into a column. "wide" ones are angles in degrees.
LAWS = {
    "skewed": np.exp,
    "rounded": lambda noise: np.round(3.3 + 1.1 * noise),
    "two clumps": lambda noise: noise + 8 * (noise > 0.1),
    "wide": lambda noise: 75 * noise,
    "wide and rounded": lambda noise: 10 * np.round(7.5 * noise),
}
DEPENDENCES = ["independent", "weighted", "clustered", "few clusters", "serial"]
#: A p-value this near to 0.05 is within the tolerance of a slope's search.
NEAR_LEVEL = 0.003


def draw(law: str, dependence: str, seed: int, slope: float = 0.0) -> tuple[dict, dict]:
    """Return a table, and the arguments of `infer` that describe its rows."""
    rng = np.random.default_rng([seed, zlib.crc32(f"{law}, {dependence}".encode())])
    n = int(rng.choice([30, 60, 200]))
    noise = rng.normal(size=n)
    options = {"serial": False}
    if dependence == "weighted":
        options["weights"] = rng.lognormal(0, 0.7, n)
    elif dependence == "serial":
        noise = signal.lfilter([0.75**0.5], [1, -0.5], noise)
        options = {"serial": True}
    elif dependence != "independent":
        count = 15 if dependence == "clustered" else 6
        clusters = rng.permutation(n) % count
        noise = (noise + rng.normal(size=count)[clusters]) / 2**0.5
        options = {"clusters": clusters}
    flags = rng.permutation(n) % 2
    column = LAWS[law](noise + slope * flags * (30 / n) ** 0.5)
    return {"v": column, "x": rng.normal(size=n), "flag": flags}, options


def _space(law: str):
    return pm.table_space(v=pm.Angle("v") if "wide" in law else "v")


def median_agrees(law: str, dependence: str, seed: int) -> bool:
    """Tell whether a median's limits are the extremes of the points that `pvalue` accepts."""
    rows, options = draw(law, dependence, seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fitted = pm.ProductMedian(_space(law)).fit(rows, weights=options.get("weights"))
        result = pm.infer(fitted, rows, **options)
        low, high = result.interval("v")
    centre = fitted.to_dict()["v"]
    # The p-value changes only at the rows and their antipodes, or on a circle also slowly.
    breaks = np.unique(rows["v"])
    step = 1e-7 * stats.iqr(rows["v"]) + 1e-9
    slack = 2 * step
    if "wide" in law:
        breaks = np.unique(centre + (np.r_[breaks, breaks + 180] - centre + 180) % 360 - 180)
        slack = 0.02
    points = np.r_[breaks - step, breaks + step, centre]
    if "wide" in law:
        points = np.r_[points, low + slack, high - slack]
        points = points[np.abs(points - centre) < 180]
    ordered = np.sort(points)
    least = next(point for point in ordered if result.contains({"v": point}))
    greatest = next(point for point in ordered[::-1] if result.contains({"v": point}))
    limits = np.clip([low, high], ordered[0], ordered[-1])
    return bool(np.allclose([least, greatest], limits, rtol=0, atol=1.01 * slack))


def slope_agrees(law: str, dependence: str, seed: int) -> tuple[bool, bool]:
    """Tell whether a slope's limits hold 0 as its test says, and whether `compare` has them too.

    The slope is about two standard errors, where a disagreement is likeliest to show.
    """
    rows, options = draw(law, dependence, seed, slope=0.9)
    space = _space(law)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fitted = pm.MedianRegression(space, ["x", "flag"]).fit(rows, weights=options.get("weights"))
        result = pm.infer(fitted, rows, **options)
        _, low, high = result.to_frame().to_numpy()[1]
        pvalue = result.pvalues["flag"]
        groups = pm.compare(pm.ProductMedian(space), rows, "flag", covariates=["x"], **options)
        difference = groups.differences().to_numpy()[0]
    agrees = (low <= 0 <= high) == (pvalue > 0.05) or abs(pvalue - 0.05) < NEAR_LEVEL
    slack = 0.01 * (high - low) + 1e-6 if high - low < np.inf else 0
    return bool(agrees), bool(np.allclose(difference[1:], [low, high], rtol=0, atol=slack))


def _line(law: str, dependence: str, seeds: range) -> list[str]:
    outcomes = []
    for seed in seeds:
        try:
            outcomes.append(
                [median_agrees(law, dependence, seed), *slope_agrees(law, dependence, seed)]
            )
        except pm.InferenceError:
            continue
    failures = np.count_nonzero(~np.array(outcomes), axis=0)
    return [law, dependence, str(len(outcomes)), *map(str, failures)]


def main() -> None:
    """Print the number of samples that disagree."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=40, help="for each law and dependence")
    parser.add_argument("--seed", type=int, default=0, help="the first sample's")
    arguments = parser.parse_args()
    seeds = range(arguments.seed, arguments.seed + arguments.samples)
    cases = itertools.product(LAWS, DEPENDENCES)
    lines = Parallel(-1)(delayed(_line)(*case, seeds) for case in cases)
    print(table(["Rows", "Dependence", "Samples", "Median", "Slope", "`compare`"], lines))


if __name__ == "__main__":
    main()
