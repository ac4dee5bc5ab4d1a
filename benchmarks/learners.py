"""Classify geomstats' EMG windows beside pyRiemann's MDM, with clean and spoilt training rows."""

import itertools
import time
from collections import defaultdict
from collections.abc import Callable, Iterator

import numpy as np
import sklearn
from geomstats.datasets.utils import load_emg
from geomstats.geometry.spd_matrices import SPDMatrices
from pyriemann.classification import MDM
from pyriemann.transfer import TLCenter, encode_domains
from sklearn.metrics import log_loss
from sklearn.model_selection import LeaveOneGroupOut, cross_val_score
from sklearn.pipeline import make_pipeline

import geomstats_prodmed as pm
from benchmarks.common import hardware, one_thread, table

WINDOW, SPOILT, AMPLITUDE = 100, 0.2, 60
PEER = "pyRiemann's `MDM`"


def recordings() -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield each recording's windows, shape=[n, WINDOW, 8], their signs, and their sign's run."""
    for _, rows in load_emg().groupby("exp"):
        windows, signs, runs, seen = [], [], [], defaultdict(itertools.count)
        for _, run in rows.groupby((rows.label != rows.label.shift()).cumsum()):
            count, sign = len(run) // WINDOW, run.label.iloc[0]
            signal = run.filter(regex=r"c\d").to_numpy(float)[: count * WINDOW]
            windows.append(signal.reshape(count, WINDOW, 8))
            signs += [sign] * count
            runs += [next(seen[sign])] * count
        yield np.concatenate(windows), np.array(signs), np.array(runs)


def loose_contact_or_jolt(rng: np.random.Generator) -> np.ndarray:
    """Return one source of noise, which a single electrode feels or all do."""
    gains = np.eye(8)[rng.integers(8)] if rng.random() < 0.5 else rng.uniform(0.5, 1, 8)
    return np.outer(rng.normal(size=WINDOW), gains)


def burst(rng: np.random.Generator) -> np.ndarray:
    """Return independent noise on every electrode."""
    return rng.normal(size=(WINDOW, 8))


def spoil(windows: np.ndarray, artefact: Callable, rng: np.random.Generator) -> np.ndarray:
    """Add an artefact to some windows."""
    spoilt = windows.copy()
    for k in rng.choice(len(windows), round(SPOILT * len(windows)), replace=False):
        spoilt[k] += AMPLITUDE * artefact(rng)
    return spoilt


def summaries(windows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the windows' means and covariances."""
    numbers = np.arange(len(windows)).repeat(WINDOW)
    return pm.gaussians_from_groups(windows.reshape(-1, 8), numbers)[1:]


def contestants() -> Iterator[tuple[str, str, Callable, bool]]:
    """Yield (metric, name, maker, whether it takes the means too)."""
    for metric, theirs in [("affine-invariant", "riemann"), ("bures-wasserstein", "wasserstein")]:
        space = pm.gaussian_space(8, metric=metric)
        yield metric, PEER, lambda m=theirs: MDM(m), False
        yield metric, "`NearestMedian`", lambda s=space: pm.NearestMedian(s.factors[1]), False
        yield metric, "With the means, α = 1", lambda s=space: pm.NearestMedian(s, 1), True
        yield metric, "With the means, calibrated", lambda s=space: pm.NearestMedian(s), True


def across_recordings() -> str:
    """Leave out one recording at a time, with the covariances as they are and recentred."""
    windows, signs, _ = zip(*recordings(), strict=True)
    by = np.arange(len(signs)).repeat([*map(len, signs)])
    X, y, space = summaries(np.concatenate(windows))[1], np.concatenate(signs), SPDMatrices(8)
    theirs = TLCenter(target_domain="0").fit_transform(*encode_domains(X, y, by.astype(str)))
    cases = [
        ("`NearestMedian`", pm.NearestMedian(space), pm.recenter(space, X, by, target=np.eye(8))),
        (PEER, MDM(), theirs),
    ]
    rows = [
        [
            name,
            *[
                f"{cross_val_score(model, own, y, groups=by, cv=LeaveOneGroupOut()).mean():.3f}"
                for own in (X, moved)
            ],
        ]
        for name, model, moved in cases
    ]
    return table(["Across recordings", "As they are", "Recentred"], rows)


def new_recordings(n_draws: int = 5) -> str:
    """Centre a new recording on a tenth of its windows, and classify the others one at a time."""
    windows, signs, _ = zip(*recordings(), strict=True)
    by = np.arange(len(signs)).repeat([*map(len, signs)])
    X = summaries(np.concatenate(windows))[1]
    y = np.concatenate(signs)
    space = SPDMatrices(8)
    rng = np.random.default_rng(0)
    accuracies = []
    for new in range(len(signs)):
        known = by != new
        with sklearn.config_context(enable_metadata_routing=True):
            ours = make_pipeline(pm.Recenter(space, target=np.eye(8)), pm.NearestMedian(space))
            ours.fit(X[known], y[known], groups=by[known])
        domains = encode_domains(X[known], y[known], by[known].astype(str))
        theirs = MDM().fit(TLCenter(str(by[known][0])).fit_transform(*domains), y[known])
        for _ in range(n_draws):
            order = rng.permutation(np.flatnonzero(~known))
            first, later = np.split(order, [len(order) // 10])
            ours[0].partial_fit(X[first], groups=by[first])
            with sklearn.config_context(enable_metadata_routing=True):
                our_signs = [ours.predict(X[[k]], groups=[new])[0] for k in later]
            own = encode_domains(X[first], y[first], by[first].astype(str))
            their_signs = theirs.predict(TLCenter(str(new)).fit(*own).transform(X[later]))
            accuracies.append([np.mean(found == y[later]) for found in (our_signs, their_signs)])
    means = [f"{mean:.3f}" for mean in np.mean(accuracies, axis=0)]
    header = ["A new recording, centred on a tenth", "`Recenter`, `NearestMedian`", PEER]
    return table(header, [["Accuracy", *means]])


def main() -> None:
    """Print the table. Each fold trains on four runs of every sign, and tests on the other two."""
    rng, found, losses = np.random.default_rng(0), defaultdict(list), defaultdict(list)
    for windows, signs, runs in recordings():
        clean = summaries(windows)
        spoilt = [summaries(spoil(windows, kind, rng)) for kind in (burst, loose_contact_or_jolt)]
        for fold, (metric, name, make, both) in itertools.product(range(3), contestants()):
            test, outcome = runs % 3 == fold, []
            for parts in (*spoilt, clean):
                train, new = [part[~test] for part in parts], [part[test] for part in clean]
                start = time.perf_counter()
                fitted = make().fit(train if both else train[1], signs[~test])
                middle = time.perf_counter()
                outcome.insert(0, np.mean(fitted.predict(new if both else new[1]) == signs[test]))
            found[metric, name].append([*outcome, middle - start, time.perf_counter() - middle])
            chances = fitted.predict_proba(new if both else new[1])
            shares = np.unique(signs[~test], return_counts=True)[1] / (~test).sum()
            losses[metric, name].append(
                [log_loss(signs[test], p) for p in (chances, np.tile(shares, (test.sum(), 1)))]
            )
    rows = []
    for key, outcomes in found.items():
        means = np.mean(outcomes, axis=0)
        times = [f"{1e3 * seconds:.0f} ms" for seconds in means[3:]]
        rows.append(
            [
                *key,
                *[f"{accuracy:.3f}" for accuracy in means[:3]],
                f"{np.mean(losses[key], axis=0)[0]:.2f}",
                *times,
            ]
        )
    gaps = np.subtract(*[found["affine-invariant", name] for name in ("`NearestMedian`", PEER)])
    errors = gaps[:, :3].std(axis=0, ddof=1) / np.sqrt(len(gaps))
    print(hardware(), end="\n\n")
    header = [
        "Metric",
        "Classifier",
        "Clean",
        "Contacts and jolts",
        "Bursts",
        "Log loss",
        "Fit",
        "Predict",
    ]
    print(table(header, rows))
    print(f"Log loss of the class frequencies: {np.mean(losses[key], axis=0)[1]:.2f}")
    print("Standard errors, over folds, of the first two rows' differences:", errors.round(3))
    print(across_recordings())
    print(new_recordings())


if __name__ == "__main__":
    with one_thread():
        main()
