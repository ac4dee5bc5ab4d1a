"""Time a fit through `table_space` beside converting the same columns by hand."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hypersphere import Hypersphere

import geomstats_prodmed as pm
from benchmarks.common import hardware, table, timed, verdict

N = 1_000_000


def row(library: str, frame, Median: type) -> list[str]:
    """Time one kind of table under one rule."""
    named = pm.table_space(place=pm.LatLon("latitude", "longitude"), depth="depth", size="mag")
    plain = pm.ScaledProductManifold([Hypersphere(2), Euclidean(1), Euclidean(1)])

    def by_hand() -> None:
        north, east, depth, size = (
            frame[column].to_numpy() for column in ("latitude", "longitude", "depth", "mag")
        )
        Median(plain).fit((pm.from_latlon(north, east), depth, size))

    ours, theirs = timed(lambda: Median(named).fit(frame), by_hand, seconds=4)
    ratio = verdict(ours <= 1.2 * theirs, f"{ours / theirs:.2f}")
    return [library, Median.__name__, f"{1e3 * theirs:.0f} ms", ratio]


def main() -> None:
    """Print the table."""
    rng = np.random.default_rng(0)
    columns = {
        "latitude": rng.normal(35, 5, N),
        "longitude": rng.normal(140, 5, N),
        "depth": rng.gamma(2, 30, N),
        "mag": rng.exponential(0.5, N) + 3,
        "network": rng.choice(["north", "south"], N),
    }
    makers = {"pandas": pd.DataFrame, "polars": pl.DataFrame, "Arrow": pa.table}
    rows = [
        row(library, make(columns), Median)
        for library, make in makers.items()
        for Median in (pm.ProductMedian, pm.CalibratedMedian)
    ]
    print(hardware(), end="\n\n")
    print(table(["Table", "Estimator", "By hand", "`table_space` over that (≤ 1.2)"], rows))


if __name__ == "__main__":
    main()
