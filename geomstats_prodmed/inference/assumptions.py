"""From the arguments `clusters` and `serial` to a dependence, with the checks that go with it."""

import functools
import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from geomstats_prodmed._arrays import Array, check_flag
from geomstats_prodmed.exceptions import InferenceError
from geomstats_prodmed.inference import allowances
from geomstats_prodmed.inference.dependence import (
    Clusters,
    Dependence,
    FewSums,
    Independent,
    Serial,
    cosine_sums,
)
from geomstats_prodmed.inputs.sample import Chunk, RowFunction, Sample

#: With fewer clusters, not even the most extreme sample is rare at the 5% level.
LEAST_CLUSTERS = 5

#: Clusters so unequal that they count for fewer than this say next to nothing of the variance.
_LEAST_EFFECTIVE = 2.5

#: A block spans this many times the series' memory, which keeps a variance's bias near 3%.
_MEMORIES = 8
#: A block has at least this many rows.
_LEAST_ROWS = 4

#: More degrees of freedom than this narrow no interval.
_ENOUGH = 64
#: In many dimensions, this many degrees of freedom for each dimension are enough.
_ENOUGH_EACH = 4
#: No series is given more degrees of freedom than this.
_MOST = 512

#: The slowest quarter of the cosines is too strong if a flat spectrum gives it this chance.
_UNEVEN = 0.01

#: A steady trend puts about 0.8 of a score's variance into the slowest cosine, and 300 rows of
#: AR(0.9) about 0.05.
_TREND = 0.55

#: The chance that independent rows are reported as dependent. It is small because every call
#: runs the check, and dependence that matters is far beyond it.
_FALSE_ALARM = 1e-4

#: A correlation below this widens no interval by more than 5%.
_HARMLESS = 0.05

_ALIKE = (
    "Neighbouring rows are alike in {} (correlation {:.2f}), so they may not be independent, and "
    "{}. If rows come in runs, sites or subjects, pass their labels as clusters. "
)
_DRIFTING = (
    "The series has a trend, or is hardly longer than its memory, so it may have no stable centre "
    "and intervals are rough. Remove the trend, or use a longer series."
)
IN_ORDER = (
    "If they are a series in order, pass serial=True. If they are independent and merely sorted, "
    "pass serial=False."
)


def check_arguments(clusters: object, serial: bool | None) -> None:
    """Require at most one kind of dependence."""
    if serial is not None:
        check_flag(serial, "serial")
    if serial and clusters is not None:
        raise ValueError(
            "Pass clusters or serial=True, not both. Clusters allow any dependence within each, "
            "so for several series give each its own label."
        )


def assume(
    sample: Sample, serial: bool | None, function: RowFunction, owners: Array
) -> tuple[Dependence, list[str]]:
    """Return the dependence asked for, and a note if the rows belie the default.

    `function` gives bounded values with mean 0, whose entries belong to the factors `owners`.
    """
    if (clusters := sample.labels("clusters")) is not None:
        return _clusters(sample, clusters.codes), []
    if serial:
        return series(sample, function, owners)
    harm = "intervals are too narrow"
    alike = None if serial is False else autocorrelation_note(sample, function, owners, harm)
    return Independent(sample), [] if alike is None else [alike + IN_ORDER]


def clustered(sample: Sample, codes: Array) -> Clusters:
    """Return the dependence of rows in numbered clusters, if those are enough for each factor."""
    dependence = _clusters(sample, codes)
    require_enough_sums(dependence)
    return dependence


def _clusters(sample: Sample, codes: Array) -> Clusters:
    dependence = Clusters(sample, codes)
    count = dependence.count
    effective = 1 / (dependence.shares @ dependence.shares)
    if count < LEAST_CLUSTERS or effective < _LEAST_EFFECTIVE:
        unequal = f", which by their sizes count for {effective:.1f}" * (count >= LEAST_CLUSTERS)
        raise InferenceError(
            f"Too few clusters: there are {count}{unequal}, and it takes {LEAST_CLUSTERS} to see "
            "how they vary. Use finer clusters that are still independent, or collect more."
        )
    return dependence


def require_enough_sums(dependence: Dependence) -> None:
    """Refuse a factor whose rows lie in too few of the clusters, or stretches of a series."""
    if not isinstance(dependence, FewSums):
        return
    fewest = dependence.effective
    if fewest < _LEAST_EFFECTIVE:
        noun = "clusters" if isinstance(dependence, Clusters) else "stretches of the series"
        name = dependence.sample.product.names[dependence.by_factor.argmin()]
        raise InferenceError(
            f"Too few {noun} have {name}: by their sizes they count for {fewest:.1f}, which cannot "
            "show how it varies. Take that factor in a space of its own, or collect more."
        )


def _neighbours(function: RowFunction, owners: Array, chunk: Chunk) -> tuple[Array, Array, Array]:
    """Sum the products of neighbours and their sizes by entry, and their squares by factor."""
    values = function(chunk) * chunk.weights
    ahead = values[:, 1:]
    behind = values[:, :-1]
    products = ahead * behind
    plain = values / chunk.weights
    sizes = (plain[:, 1:] ** 2 + plain[:, :-1] ** 2) @ (chunk.weights[1:] * chunk.weights[:-1]) / 2
    by_factor = np.add.reduceat(products, np.flatnonzero(np.diff(owners, prepend=-1)), axis=0)
    return products.sum(axis=1), sizes, (by_factor**2).sum(axis=1)


def _ratio(above: Array, below: Array) -> Array:
    return np.divide(above, below, out=np.zeros_like(above), where=below > 0)


def autocorrelation_note(
    sample: Sample, function: RowFunction, owners: Array, harm: str
) -> str | None:
    """Return a note if neighbouring rows are more alike than independent ones could be."""
    products, sizes, variances = sample.reduce(functools.partial(_neighbours, function, owners))
    products = np.bincount(owners, products)
    sizes = np.bincount(owners, sizes)
    correlations = _ratio(products, sizes)
    scores = _ratio(products, np.sqrt(variances)) * (correlations > _HARMLESS)
    j = scores.argmax()
    if scores[j] < -special.ndtri(_FALSE_ALARM / len(scores)):
        return None
    names = sample.product.names
    return _ALIKE.format(names[j % len(names)], correlations[j], harm)


def series(
    sample: Sample, function: RowFunction, owners: Array, memories: float = _MEMORIES
) -> tuple[Serial, list[str]]:
    """Choose as many cosines as are slow enough to outlast the series' memory."""
    n = sample.n
    least = LEAST_CLUSTERS - 1
    if n < _LEAST_ROWS * LEAST_CLUSTERS:
        raise InferenceError(
            f"A series of {n} rows is too short to show how it varies: serial=True needs "
            f"{_LEAST_ROWS * LEAST_CLUSTERS}. Collect more rows."
        )
    products, sizes, _ = sample.reduce(functools.partial(_neighbours, function, owners))
    by_factor = _ratio(np.bincount(owners, products), np.bincount(owners, sizes))
    # One slow coordinate among many would hide in its factor, so each counts beyond its noise.
    noise = math.sqrt(2 * math.log(2 * len(owners)) / sample.n_effective)
    correlation = np.clip(max(by_factor.max(), _ratio(products, sizes).max() - noise), 0, 1 - 1 / n)
    memory = float(1 + allowances.UNDERSTATED_MEMORY * 2 * correlation / (1 - correlation))
    most = min(n // _LEAST_ROWS, max(_ENOUGH, _ENOUGH_EACH * len(owners)), _MOST)
    count = int(np.clip(n / memory / memories, least, most))
    span = (int(sample.index[0]), int(sample.index[-1]) + 1)
    # A slow drift under fast noise leaves neighbours unalike, but shows in the first cosines.
    project = functools.partial(cosine_sums, span, count + 1)
    powers = sample.reduce(lambda c: project(function(c) * c.weights, c.index))[:, 1:] ** 2
    while count > least and _is_uneven(powers[:, :count]):
        count = max(count // 2, least)
    slowest = _ratio(2 * powers[:, 0], sample.n_effective * sizes).max()
    dependence = Serial(sample, span, count + 1, memory)
    return dependence, [_DRIFTING] * bool(slowest > _TREND)


def _is_uneven(powers: Array) -> bool:
    """Tell whether the slowest quarter of the cosines is too strong for a flat spectrum."""
    count = powers.shape[1]
    slow = max(powers.shape[1] // 4, 1)
    shares = _ratio(powers[:, :slow].sum(axis=1), powers.sum(axis=1))
    chance = special.betainc((count - slow) / 2, slow / 2, 1 - shares.max())
    return bool(chance < _UNEVEN / len(powers))


def common_blocks(spans: Sequence[tuple[Array, int]], n_times: int) -> Array:
    """Cut time into blocks that are nearly independent in each of several series.

    Each series gives the times of its rows, and the number of blocks that its memory allows.
    Where series overlap, the longest memory decides. Returns the block of each time.
    """
    rates = np.full(n_times, np.inf)
    needed = np.zeros(n_times)
    for times, count in spans:
        own = slice(times.min(), times.max() + 1)
        length = np.ptp(times) + 1
        rates[own] = np.minimum(rates[own], count / length)
        needed[own] = np.maximum(needed[own], LEAST_CLUSTERS / length)
    rates = np.maximum(np.where(needed > 0, rates, 0), needed)
    return (np.cumsum(rates) - rates / 2).astype(int)


def check_size(sample: Sample, needed: int, aim: str, remedy: str) -> None:
    """Require an effective number of rows."""
    if round(sample.n_effective, 6) < needed:
        raise InferenceError(
            f"Too few samples: an effective size of {sample.n_effective:.3g} cannot give {aim}, "
            f"which needs {needed}.{counts_hint(sample)} {remedy}"
        )


def counts_hint(sample: Sample) -> str:
    """Return a sentence, after a space, for weights that may be counts."""
    text = " If the weights are counts, repeat the rows instead, as with numpy.repeat."
    return text * (round(sample.n_effective, 6) < sample.n)
