"""The kinds of factor that the laws are tried on. A new factor joins by one line of `MOVES`."""

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.stats import special_ortho_group, unitary_group

import geomstats_prodmed as pm
from tests.cases import COMPLEX, FACTORS, unit


def _turn(size, rng):
    return special_ortho_group.rvs(size, random_state=rng) if size > 1 else -np.eye(1)


def _phase(size, rng):
    return unitary_group.rvs(size, random_state=rng) if size > 1 else np.exp([[2j]])


# Each of these draws an isometry, and returns it as a function of rows.


def turned(rows, rng):
    turn = _turn(rows.shape[-1], rng)
    return lambda rows: rows @ turn


def turned_and_shifted(rows, rng):
    turn, shift = turned(rows, rng), 10 * rng.normal(size=rows.shape[1:])
    return lambda rows: turn(rows) + shift


def reflected(rows, rng):
    return lambda rows: 1 - rows


def conjugated(rows, rng):
    turn = (_phase if np.iscomplexobj(rows) else _turn)(rows.shape[-1], rng)
    return lambda rows: turn @ rows @ turn.conj().T


def multiplied(rows, rng):
    turn = _turn(rows.shape[-1], rng)
    return lambda rows: turn @ rows


def phased(rows, rng):
    phase = _phase(rows.shape[-1], rng)
    return lambda rows: rows @ phase


def boosted(rows, rng):
    boost, t = np.eye(3), rng.normal()
    boost[:2, :2] = [[np.cosh(t), np.sinh(t)], [np.sinh(t), np.cosh(t)]]
    return lambda rows: rows @ boost


def dilated(rows, rng):
    return lambda rows: 3 * rows


def composed(rows, rng):
    turn = Rotation.random(random_state=rng)
    return lambda rows: (turn * Rotation.from_rotvec(rows)).as_rotvec()


def carried(rows, rng):
    motion = np.eye(4)
    motion[:3] = np.column_stack([_turn(3, rng), rng.normal(size=3)])
    return lambda rows: motion @ rows


def relabelled(rows, rng):
    """Swap two landmarks, and turn each shape by its own angle, which leaves it the same."""

    def move(rows):
        return rows[:, [1, 0, 2, 3]] @ np.array([_turn(2, rng) for _ in rows])

    return move


MOVES = {
    turned_and_shifted: "R1 R2 R3 lean matrices flat-landmarks",
    reflected: "stretched SO2-vectors",
    turned: "S1 S2 S5 ball landmarks",
    conjugated: "symmetric skew BW2 BW3 BW14 AI3 LE3 axes2 axes3 planes solids "
    "hermitian HPD-AI HPD-BW HPD-LE",
    multiplied: "SO2 SO3 cube bolt",
    phased: "C2 complex-matrices disk siegel",
    boosted: "H2 polydisk",
    dilated: "half-space normals positive",
    lambda rows, rng: lambda rows: rows * [3, 3, 9, 9]: "diagonal-normals",
    composed: "SO3-vectors",
    carried: "SE3",
    relabelled: "shapes",
    # geomstats gives these vectors no metric that a formula of ours could confirm an isometry of.
    lambda rows, rng: np.copy: "SE2-vectors",
}
ISOMETRIES = {name: move for move, names in MOVES.items() for name in names.split()}


def _wide(size, write=lambda vectors: vectors):
    """Return a draw of rows all over a compact factor, with a weak preference for one point."""
    return lambda n, rng: write(unit(np.eye(size)[0] + rng.normal(size=(n, size))))


def _rounded(n, rng):
    return pm.from_angles(10 * np.round(np.degrees(rng.vonmises(4, 1, n)) / 10))


#: Other rows for some factors, under names such as "S1:wide".
SPREADS = {
    "S1:wide": _wide(2),
    "S1:rounded": _rounded,
    "S2:wide": _wide(3),
    "axes2:wide": _wide(2, pm.from_axes),
    "axes3:wide": _wide(3, pm.from_axes),
    "SO3:wide": _wide(4, lambda vectors: Rotation.from_quat(vectors).as_matrix()),
    "R1:rounded": lambda n, rng: rng.gamma(3, 1.5, (n, 1)).round(1),
}
KINDS = [*FACTORS, *COMPLEX, *SPREADS]

#: By factor, the power of a unit by which its rows are multiplied. Others rescale their metric.
UNIT_POWERS = {"R1": 1, "R2": 1, "R3": 1, "C2": 1, "matrices": 1, "BW2": 2, "BW3": 2, "HPD-BW": 2}


def _euler(rows):
    return Rotation.from_matrix(rows).as_euler("ZXZ", degrees=True).T


#: By factor: how many columns of a table hold it, its kind there, and its columns' values.
COLUMNS = {
    "R1": (1, lambda a: a, np.transpose),
    "R3": (3, lambda *names: list(names), np.transpose),
    "S1": (1, pm.Angle, lambda rows: [pm.to_angles(rows)]),
    "S2": (2, pm.LatLon, pm.to_latlon),
    "S5": (6, pm.Direction, np.transpose),
    "axes3": (3, lambda *names: pm.Direction(*names, axial=True), lambda r: pm.to_axes(r).T),
    "SO3": (
        4,
        lambda x, y, z, w: pm.Quaternion(x=x, y=y, z=z, w=w),
        lambda rows: Rotation.from_matrix(rows).as_quat().T,
    ),
    "cube": (3, lambda *names: pm.Euler("ZXZ", *names, symmetry="O"), _euler),
}


def base(kind):
    """Return the name in `tests.cases` of a kind's factor."""
    return kind.partition(":")[0]


def make(kind):
    return (FACTORS | COMPLEX)[base(kind)][0]()


def draw(kind, n, rng):
    return SPREADS.get(kind, (FACTORS | COMPLEX)[base(kind)][1])(n, rng)


def on_present(function, rows):
    """Apply a function to the rows that are not NaN. Its results must be rows too."""
    present = ~np.isnan(rows).reshape(len(rows), -1).any(axis=1)
    if not present.any():
        return rows
    values = np.asarray(function(rows[present]))
    result = np.full((len(rows), *values.shape[1:]), np.nan, values.dtype)
    result[present] = values
    return result
