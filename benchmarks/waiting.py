"""Time the calls that could look like a hang, each against a neighbouring case in the same run.

`cliffs` takes every kind of data of the grid, and the other sections take single hard cases.
"""

import argparse
import functools
import itertools
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from geomstats.datasets.utils import load_hands
from geomstats.geometry.hpd_matrices import HPDMatrices
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.pre_shape import PreShapeSpace
from geomstats.geometry.spd_matrices import SPDMatrices
from geomstats.geometry.special_euclidean import SpecialEuclidean
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from geomstats.learning.geometric_median import GeometricMedian
from scipy.spatial.transform import Rotation

import geomstats_prodmed as pm
from benchmarks import grid
from benchmarks.common import hardware, one_thread, table, timed

#: A call that takes this many times its neighbour's time is a cliff.
CLIFF = 10


def once(function: Callable) -> float:
    """Return the seconds of one call."""
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def hands() -> tuple[object, np.ndarray, np.ndarray]:
    """Return Kendall's space, geomstats' 52 hands in it, and their poses."""
    space = PreShapeSpace(22, 3)
    space.equip_with_group_action("rotations")
    space.equip_with_quotient()
    landmarks, poses, _ = load_hands()
    return space.quotient, space.projection(landmarks), poses


def regressions() -> str:
    """Time regressions of wide rows against the same on tight ones."""
    rng = np.random.default_rng(0)
    season = ["t", pm.Angle("t", period="year")]
    cases = [
        ("Bearings on a trend and a season", pm.Angle("lon"), season, 20, 45),
        ("Places on a spline", pm.LatLon("lat", "lon"), "~ bs(t, df=4)", 2, 12),
    ]
    lines = []
    for (name, kind, terms, *spreads), n in itertools.product(cases, [500, 8760, 65_000]):
        model = pm.MedianRegression(pm.table_space(a=kind), terms)
        times = pd.date_range("2020", "2022", periods=n)
        fits = []
        for spread in spreads:
            noise = rng.normal(0, spread, (2, n))
            rows = pd.DataFrame({"t": times, "lat": noise[0].clip(-89, 89), "lon": noise[1]})
            fits.append(functools.partial(model.fit, rows))
        tight, wide = timed(*fits, seconds=0.1)
        lines.append([name, f"{n:,}", f"{wide:.2f} s", f"{wide / tight:.1f}×"])
    return table(["Regression", "Rows", "Wide rows", "Over tight rows"], lines)


def first_calls() -> str:
    """Time a first stack in a new process, against NumPy and against compiling at once."""
    code = (
        "import time, numpy as np, geomstats_prodmed as pm\n"
        "X = np.random.default_rng(0).normal(size=(30, {}, 6))\n"
        "start = time.perf_counter()\n"
        "pm.batch_median(pm.euclidean_space(6), X)\n"
        "print(time.perf_counter() - start)"
    )

    def seconds(n_pixels: int, setting: str, cache: str) -> float:
        variables = os.environ | {"PRODMED_NUMBA": setting, "NUMBA_CACHE_DIR": cache}
        command = [sys.executable, "-c", code.format(n_pixels)]
        return float(subprocess.run(command, env=variables, capture_output=True, check=True).stdout)

    lines = []
    with tempfile.TemporaryDirectory() as warm:
        compiling = seconds(100, "1", warm)
        for n_pixels in 10_000, 60_000, 80_000, 300_000:
            numpy, kernel = (seconds(n_pixels, setting, warm) for setting in "01")
            with tempfile.TemporaryDirectory() as cold:
                from_cold = seconds(n_pixels, "", cold) / min(numpy, kernel + compiling)
            from_warm = seconds(n_pixels, "", warm) / min(numpy, kernel)
            lines.append([f"{n_pixels:,}", f"{from_cold:.1f}×", f"{from_warm:.1f}×"])
    return table(["Pixels", "Cold cache, over the faster choice", "Warm cache"], lines)


def entries() -> str:
    """Time what is asked of a comparison, beside the comparison itself."""
    rng = np.random.default_rng(0)
    cases = [("The 52 hands", *hands())]
    for kind, size in itertools.product([SPDMatrices, HPDMatrices], [3, 4, 8, 11]):
        signals = rng.normal(size=(80, size, 40))
        if kind is HPDMatrices:
            signals = signals + 1j * rng.normal(size=signals.shape)
        rows = signals @ signals.conj().swapaxes(1, 2)
        cases.append((f"{kind.__name__}({size})", kind(size), rows, np.arange(80) % 2))
    lines = []
    for name, space, rows, by in cases:
        compare = functools.partial(pm.compare, pm.ProductMedian(space), rows, by)
        uses = [lambda result: result.differences(), str, pm.plot.groups]
        times = [once(compare)] + [once(functools.partial(use, compare())) for use in uses]
        lines.append([name, *[f"{seconds:.2f} s" for seconds in times]])
        plt.close("all")
    return table(["Factor", "`compare`", "`differences`", "`print`", "`plot.groups`"], lines)


def neighbours() -> str:
    """Time shapes against geomstats, and two awkward cases against their easy neighbours."""
    rng = np.random.default_rng(0)
    space, few, _ = hands()
    noisy = few[rng.integers(52, size=1000)] + rng.normal(0, 0.005, (1000, 22, 3))
    many = PreShapeSpace(22, 3).projection(noisy)
    pairs = {}
    for rows in few, many:
        fits = [
            functools.partial(kind(space).fit, rows) for kind in (pm.ProductMedian, GeometricMedian)
        ]
        pairs[f"{len(rows):,} hands", "geomstats' `GeometricMedian`"] = fits

    columns = pm.ScaledProductManifold([pm.euclidean_space(1)] * 3, point_ndim=1)
    cells = rng.normal(size=(6, 2000, 3))
    stacks = [np.where(rng.random(cells.shape) < share, np.nan, cells) for share in (0.5, 0.2)]
    for alpha in None, "calibrated":
        median = functools.partial(pm.batch_median, columns, alpha=alpha, nan_policy="partial")
        name = f"A stack with half of its cells missing, `alpha={alpha!r}`"
        pairs[name, "A fifth missing"] = [functools.partial(median, stack) for stack in stacks]

    x = rng.normal(size=(300, 1))
    motions = np.tile(np.eye(4), (300, 1, 1))
    motions[:, :3, :3] = Rotation.from_rotvec(rng.normal(0, 0.1, (300, 3))).as_matrix()
    motions[:, :3, 3] = x + rng.normal(size=(300, 3))
    pairs["A regression on SE(3)", "`pose_space()`"] = [
        lambda: pm.MedianRegression(SpecialEuclidean(3)).fit(x, motions),
        lambda: pm.MedianRegression(pm.pose_space()).fit(
            x, (motions[:, :3, :3], motions[:, :3, 3])
        ),
    ]
    lines = [[*names, f"{np.divide(*timed(*calls)):.2f}×"] for names, calls in pairs.items()]
    return table(["Case", "Reference", "Time over the reference's"], lines)


def generic() -> str:
    """Time fits through geomstats' maps against its own median, which stops at its default."""
    rng = np.random.default_rng(0)
    cases = [
        ("SO(4)", SpecialOrthogonal(4), np.eye(4), 50),
        ("A sphere", Hypersphere(2), np.eye(3)[0], 1000),
        ("Bures–Wasserstein(3)", pm.bures_wasserstein_space(3), np.eye(3), 300),
    ]
    lines = []
    for name, space, centre, n in cases:
        noise = space.to_tangent(rng.normal(0, 0.1, (n, *space.shape)), centre)
        rows = space.metric.exp(noise, centre)
        ours = pm.ProductMedian(pm.ScaledProductManifold([space], maps="geomstats"))
        fits = (
            functools.partial(ours.fit, (rows,)),
            functools.partial(GeometricMedian(space).fit, rows),
        )
        lines.append([name, f"{n:,}", f"{np.divide(*timed(*fits, seconds=0.5)):.2f}×"])
    return table(["Through geomstats' maps", "Rows", "Time over `GeometricMedian`'s"], lines)


def calls_on(cell: grid.Cell) -> dict[str, Callable]:
    """Return the public calls on one sample of a cell, each with the printing of its result."""
    rng = np.random.default_rng(0)
    rows = cell.draw(rng, cell.n) | {"age": rng.normal(size=cell.n), "g": np.arange(cell.n) % 2}
    space = grid.space_of(cell.space, cell.beside)
    policy = {"nan_policy": "partial" if grid.KINDS[cell.kind].gaps else "raise"}
    median = pm.CalibratedMedian(space, **policy)
    curve = pm.MedianRegression(space, ["age"], **policy)
    stack = {name: column.reshape(20, -1) for name, column in rows.items()}
    return {
        "CalibratedMedian": lambda: median.fit(rows),
        "infer": lambda: str(pm.infer(median, rows)),
        "bootstrap": lambda: str(pm.bootstrap(median, rows, n_resamples=40, rng=0)),
        "BalancedMedian": lambda: pm.BalancedMedian(space, **policy).fit(rows),
        "MedianPath": lambda: pm.MedianPath(
            space, grid.ALPHAS, relative_to="calibrated", **policy
        ).fit(rows),
        "compare": lambda: str(pm.compare(median, rows, "g", n_resamples=199, rng=0)),
        "MedianRegression": lambda: curve.fit(rows),
        "infer on a regression": lambda: str(pm.infer(curve, rows)),
        "batch_median": lambda: pm.batch_median(space, stack, alpha="calibrated", **policy),
        "rolling_median": lambda: pm.rolling_median(space, rows, 11, **policy),
        "despike": lambda: pm.despike(space, rows, 11, **policy),
        "recenter": lambda: pm.recenter(space, rows, "g", **policy),
        "KMedians": lambda: pm.KMedians(space, 2, n_init=1, **policy).fit(rows),
        "MedianEnvelope": lambda: pm.MedianEnvelope(space, **policy).fit(rows),
    }


def cliffs(sizes: list[int]) -> str:
    """List the calls that take far longer on some kind of data than on tight, complete rows."""

    @functools.cache
    def seconds(cell: grid.Cell) -> dict[str, float]:
        found = {}
        for name, call in calls_on(cell).items():
            try:
                found[name] = once(call)
            except ValueError as error:
                print(f"{name} refuses {cell}: {error}", file=sys.stderr)
        return found

    lines = []
    n_timed = 0
    for (name, kind), n in itertools.product(grid.KINDS.items(), sizes):
        for space in kind.spaces:
            tight = seconds(grid.Cell("tight", space, True, n))
            own = seconds(grid.Cell(name, space, True, n))
            for call in sorted(own.keys() & tight.keys()):
                n_timed += 1
                ratio = own[call] / tight[call]
                if ratio > CLIFF:
                    line = [call, name, space, f"{n:,}", f"{own[call]:.2f} s", f"{ratio:.0f}×"]
                    print(*line, sep=" | ", file=sys.stderr)
                    lines.append(line)
    header = ["Call", "Rows", "Factor, beside a speed", "n", "Time", "Over tight rows"]
    return f"{table(header, sorted(lines))}\n{len(lines)} cliffs in {n_timed} cases."


def main() -> None:
    """Print the tables of the sections that are asked for."""
    parser = argparse.ArgumentParser(description=__doc__)
    sections = [regressions, first_calls, entries, neighbours, generic]
    names = [section.__name__ for section in sections]
    parser.add_argument("sections", nargs="*", default=names, help=f"of {[*names, 'cliffs']}")
    parser.add_argument("--sizes", nargs="+", type=int, default=[1000, 20_000])
    arguments = parser.parse_args()
    known = dict(zip(names, sections, strict=True), cliffs=lambda: cliffs(arguments.sizes))
    print(hardware(), end="\n\n")
    with one_thread(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name in arguments.sections:
            print(known[name](), flush=True)


if __name__ == "__main__":
    main()
