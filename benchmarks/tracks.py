"""How many glitches `despike` finds on a vehicle's poses, and how many good rows it flags."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import ndimage
from scipy.spatial.transform import Rotation

import geomstats_prodmed as pm
from benchmarks.common import table, unit

PLACE, TURN = ["tx", "ty", "tz"], ["qx", "qy", "qz", "qw"]
POSES = pm.table_space(place=PLACE, turn=pm.Quaternion(x="qx", y="qy", z="qz", w="qw"))


def vehicle(n: int, rng: np.random.Generator) -> pd.DataFrame:
    """Drive at up to 15 m/s with stops and bends, at 10 Hz, with 2 cm and 0.1° of noise."""
    pedal, wheel = (ndimage.gaussian_filter1d(rng.normal(size=n), width) for width in (60, 20))
    speed = np.clip(8 + 6 * pedal / pedal.std(), 0, 15)
    heading = np.cumsum(speed * wheel / wheel.std()) / 500
    place = np.cumsum(speed * np.array([np.cos(heading), np.sin(heading), 0 * speed]), 1).T / 10
    shaking = Rotation.from_rotvec(rng.normal(0, 0.1, (n, 3)), degrees=True)
    turns = Rotation.from_rotvec(heading[:, None] * [0, 0, 1]) * shaking
    return pd.DataFrame(
        np.hstack([place + rng.normal(0, 0.02, (n, 3)), turns.as_quat()]), columns=PLACE + TURN
    )


def spoilt(
    clean: pd.DataFrame, share: float, rng: np.random.Generator
) -> tuple[pd.DataFrame, np.ndarray]:
    """Move a share of the places by 2 m, and turn as many other rows by 10°. Also flag those."""
    truth, rows = rng.random((len(clean), 2)) < share, clean.copy()
    rows.loc[truth[:, 0], PLACE] += 2 * unit(rng.normal(size=(truth[:, 0].sum(), 3)))
    kicks = Rotation.from_rotvec(10 * unit(rng.normal(size=(truth[:, 1].sum(), 3))), degrees=True)
    turns = Rotation.from_quat(rows.loc[truth[:, 1], TURN].to_numpy(copy=True))
    rows.loc[truth[:, 1], TURN] = (turns * kicks).as_quat()
    return rows, truth


def glitches(tracks: dict[str, pd.DataFrame], rng: np.random.Generator) -> str:
    """Tabulate the shares of glitches that are found, and of good rows that are flagged."""
    lines = []
    for name, clean in tracks.items():
        for share in 0.02, 0.1:
            draws = [spoilt(clean, share, rng) for _ in range(10)]
            truth, cells = np.vstack([flags for _, flags in draws]), []
            for window in 7, 11, 21:
                found = np.vstack([pm.despike(POSES, rows, window).outliers for rows, _ in draws])
                cells.append(f"{100 * found[truth].mean():.1f}, {100 * found[~truth].mean():.2f}")
            lines.append([name, f"{share:.0%}", *cells])
    return table(["Track", "Glitches", "Window of 7", "11", "21"], lines)


def false_flags(rng: np.random.Generator) -> str:
    """Tabulate the largest share of clean rows that is flagged, over windows of 5 to 101."""
    noise, ramp = rng.normal(size=20_000), np.arange(20_000)
    series = {"normal": noise, "constant": 0 * noise + 0.1}
    series |= {f"s.d. of {sd} steps": (90.3 + sd * noise).round() for sd in (0.2, 0.5, 1, 2, 3)}
    series["a ramp, s.d. of 0.5 steps"] = (0.37 * ramp + noise / 2).round()
    space, lines = pm.table_space(v="v"), []
    for name, values in series.items():
        shares = [
            [
                pm.despike(space, {"v": values}, window, degree=degree).outliers.mean()
                for window in (5, 6, 7, 11, 21, 101)
            ]
            for degree in (0, 1)
        ]
        lines.append([name, *[f"{100 * max(own):.2f}" for own in shares]])
    return table(["Series", "degree=0", "degree=1"], lines)


def runs(clean: pd.DataFrame, rng: np.random.Generator) -> str:
    """Tabulate the shares of far glitches that windows of 11 find: inside, and at the ends."""
    lines = []
    for kind in "one offset", "an offset for each row":
        cells = []
        for length in range(1, 5):
            inside, at_ends = [], []
            for start in rng.integers(len(clean) - 200, size=40):
                rows = clean[start : start + 200].reset_index(drop=True)
                places = np.array([0, 60, 130, 200 - length])[:, None] + np.arange(length)
                shape = (4, 1 if kind == "one offset" else length, 3)
                offsets = unit(rng.normal(size=shape)) * rng.uniform(100, 300, (*shape[:2], 1))
                rows.loc[places.ravel(), PLACE] += (offsets * np.ones((length, 1))).reshape(-1, 3)
                found = pm.despike(POSES, rows, 11).outliers[places, 0]
                inside.append(found[1:3].mean())
                at_ends.append(found[::3].mean())
            cells.append(f"{100 * np.mean(inside):.1f}, {100 * np.mean(at_ends):.1f}")
        lines.append([kind, *cells])
    return table(["Runs with", "1 row", "2", "3", "4"], lines)


def ferry(n: int, rng: np.random.Generator) -> pd.DataFrame:
    """Sail in legs with stops and sharp turns, with fixes at uneven times and long pauses."""
    gaps = np.where(rng.random(n) < 0.03, rng.uniform(600, 6000, n), rng.uniform(5, 60, n))
    times = np.cumsum(gaps)
    changes = np.r_[0, np.sort(rng.uniform(0, times[-1], n // 4)), times[-1]]
    n_legs = len(changes) - 1
    speeds = rng.uniform(2, 10, (n_legs, 1)) * (rng.random((n_legs, 1)) < 0.6)
    legs = speeds * unit(rng.normal(size=(n_legs, 2))) * np.diff(changes)[:, None]
    corners = np.vstack([[0, 0], np.cumsum(legs, axis=0)])
    places = [np.interp(times, changes, own) + rng.normal(0, 3, n) for own in corners.T]
    return pd.DataFrame({"t": times, "x": places[0], "y": places[1]})


def harm(rng: np.random.Generator) -> str:
    """Tabulate what happens to tracks without glitches that pause, stop and turn sharply."""
    space, lines = pm.table_space(place=["x", "y"]), []
    tracks = [ferry(300, rng) for _ in range(100)]

    def fastest(rows: pd.DataFrame, times: pd.Series) -> float:
        return (np.hypot(rows.x.diff(), rows.y.diff()) / times.diff()).max()

    for options in {}, {"max_speed": 15}:
        outcomes = []
        for rows in tracks:
            found = pm.despike(space, rows, 11, on="t", **options)
            mended = found.to_frame()
            moves = np.hypot(mended.x - rows.x, mended.y - rows.y)
            is_faster = fastest(mended, rows.t) > fastest(rows, rows.t) * (1 + 1e-9)
            outcomes.append([found.outliers.mean(), (moves > 100).mean(), is_faster])
        lines.append([str(options), *[f"{100 * x:.2f}" for x in np.mean(outcomes, axis=0)]])
    return table(["Options", "Rows flagged", "Moved over 100 m", "Tracks made faster"], lines)


def main() -> None:
    """Print the tables, in percent."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kitti", type=Path, help="poses as rows of 12 numbers, to add a real car")
    path, rng = parser.parse_args().kitti, np.random.default_rng(0)
    tracks = {"simulated": vehicle(3000, rng)}
    if path:
        poses = np.loadtxt(path).reshape(-1, 3, 4)
        columns = np.hstack([poses[:, :, 3], Rotation.from_matrix(poses[:, :, :3]).as_quat()])
        tracks[path.stem] = pd.DataFrame(columns, columns=PLACE + TURN)
    print(glitches(tracks, rng), false_flags(rng), harm(rng), sep="\n")
    for name, clean in tracks.items():
        print(name, runs(clean, rng), sep="\n")


if __name__ == "__main__":
    main()
