"""Fit on-disk data that is four times the memory of a two-worker Dask cluster."""

import argparse
import pickle
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import psutil
from distributed import Client, LocalCluster
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hypersphere import Hypersphere

from benchmarks.common import hardware, shifted_directions, table
from geomstats_prodmed import CalibratedMedian, ProductMedian, ScaledProductManifold

BLOCK_ROWS, WIDTH = 200_000, 9


def write_blocks(folder: Path, count: int) -> list[Path]:
    """Write points of S² × R⁶, one file per block."""
    paths = [folder / f"{number}.npy" for number in range(count)]
    for number, path in enumerate(paths):
        np.save(
            path,
            np.hstack(shifted_directions(BLOCK_ROWS, np.random.default_rng(number), WIDTH - 3)),
        )
    return paths


def measure(client: Client, fit: Callable) -> list[str]:
    """Run a fit, and count its passes, what they return, and the peak memory."""
    workers = [psutil.Process(pid) for pid in client.run(lambda: psutil.Process().pid).values()]
    processes, returned, done = [psutil.Process(), *workers], [], threading.Event()
    peaks = np.zeros(len(processes))

    def watch() -> None:
        while not done.wait(0.05):
            np.maximum(peaks, [process.memory_info().rss for process in processes], out=peaks)

    def counting(graph, keys, **options):
        results = client.get(graph, keys, **options)
        returned.append(len(pickle.dumps(results)))
        return results

    watcher, start = threading.Thread(target=watch, daemon=True), time.perf_counter()
    watcher.start()
    with dask.config.set(scheduler=counting):
        assert fit().converged_
    seconds = time.perf_counter() - start
    done.set()
    watcher.join()
    return [
        str(len(returned)),
        f"{seconds:.0f} s",
        f"{returned[0] / 1e6:.1f} MB",
        f"{np.median(returned[1:]) / 1e3:.0f} kB, {max(returned[1:]) / 1e3:.0f} kB",
        f"{peaks[1:].max() / 1e6:.0f} MB",
        f"{peaks[0] / 1e6:.0f} MB",
    ]


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--worker-memory", type=int, default=500, help="each worker's limit, in MB")
    limit = parser.parse_args().worker_memory * 10**6
    count = -(-4 * 2 * limit // (8 * BLOCK_ROWS * WIDTH))
    space = ScaledProductManifold([Hypersphere(2), Euclidean(WIDTH - 3)])
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "memory_limit": limit,
        "dashboard_address": "127.0.0.1:0",
    }
    with tempfile.TemporaryDirectory() as folder:
        loads = [dask.delayed(np.load)(path) for path in write_blocks(Path(folder), count)]
        X = da.concatenate([da.from_delayed(load, (BLOCK_ROWS, WIDTH), float) for load in loads])
        with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
            rows = [
                ["fixed", *measure(client, lambda: ProductMedian(space).fit(X))],
                ["calibrated", *measure(client, lambda: CalibratedMedian(space).fit(X))],
            ]
    print(hardware())
    print(
        f"S² × R⁶, n = {len(X):,}: {X.nbytes / 1e9:.2f} GB on disk, "
        f"2 workers of {limit / 1e6:.0f} MB\n"
    )
    header = ["Weights", "Passes", "Time", "First pass returns", "Later passes (median, most)"]
    print(table([*header, "Worker's peak", "Client's peak"], rows))


if __name__ == "__main__":
    main()
