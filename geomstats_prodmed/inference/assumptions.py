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

#: Inference needs this many clusters. With fewer, even the most extreme outcome, that all clusters
#: lie on one given side of the true median, has a chance above 5%.
LEAST_CLUSTERS = 5

#: Inference also needs at least this effective number of clusters: 1 / Σ s² (Kish), over their
#: shares s of the row weight. Fewer say next to nothing about the variance.
_LEAST_EFFECTIVE = 2.5

#: A series is cut into blocks that are treated as independent. Each block is this many times as
#: long as the series' memory (the number of rows that are worth one independent row). That keeps
#: the bias of the estimated variance near 3%.
_MEMORIES = 8

#: A series is cut into blocks that are treated as independent. Each has at least about this many
#: rows.
_LEAST_ROWS = 4

#: The variance estimate of a series is given at most this many degrees of freedom, since more would
#: narrow no interval. Scores of many dimensions get a higher cap.
_ENOUGH = 64

#: For scores of many dimensions, the cap on the degrees of freedom of a series' variance estimate
#: is raised to this many for each dimension.
_ENOUGH_EACH = 4

#: A series' variance estimate never gets more degrees of freedom than this, however many dimensions
#: its scores have.
_MOST = 512

#: A series' variance is estimated from the lowest frequencies of its cosine transform, which should
#: all have the same power. If the lowest quarter of them has significantly more, at this level,
#: only half as many frequencies are used.
_UNEVEN = 0.01

#: A series gets a warning about a trend if its lowest-frequency cosine holds more than this share
#: of the variance of a score's coordinate. A steady trend gives about 0.8, and 300 rows of AR(0.9)
#: about 0.05.
_TREND = 0.55

#: The significance level of the check that warns of autocorrelated rows. It is small because the
#: check runs by default, and any dependence that matters gives a far smaller p-value.
_FALSE_ALARM = 1e-4

#: A lag-1 autocorrelation of the scores below this gets no warning about dependence. Allowing for
#: it would widen no interval by more than 5%.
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
    """Return the dependence that the user asked for, with any warnings about it.

    If the user asked for none, the rows are taken as independent, and checked for autocorrelation.

    Parameters
    ----------
    sample : Sample
        It carries the cluster labels, if there are any.
    serial : bool or None
    function : callable
        Gives the rows' scores, shape=[width, n]: bounded values with the mean 0.
    owners : array of int, shape=[width]
        The factor of each entry of a score.
    """
    clusters = sample.labels("clusters")
    if clusters is not None:
        return _clusters(sample, clusters.codes), []
    if serial:
        return series(sample, function, owners)
    notes = []
    if serial is not False:
        note = autocorrelation_note(sample, function, owners, "intervals are too narrow")
        if note is not None:
            notes.append(note + IN_ORDER)
    return Independent(sample), notes


def clustered(sample: Sample, codes: Array) -> Clusters:
    """Return the `Clusters` of numbered rows. Raise an error if any factor lies in too few."""
    dependence = _clusters(sample, codes)
    require_enough_sums(dependence)
    return dependence


def _clusters(sample: Sample, codes: Array) -> Clusters:
    """Return the `Clusters` given by `codes`, the cluster number of each row.

    Raises `InferenceError` if the sample as a whole has too few clusters, or too unequal ones.
    """
    dependence = Clusters(sample, codes)
    count = dependence.count
    effective = 1 / (dependence.shares @ dependence.shares)
    if count < LEAST_CLUSTERS or effective < _LEAST_EFFECTIVE:
        unequal = ""
        if count >= LEAST_CLUSTERS:
            unequal = f", which by their sizes count for {effective:.1f}"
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
    """Return a chunk's sums for the lag-1 autocorrelation of the rows' scores.

    `function` gives the scores, shape=[width, n]. `owners`, shape=[width], holds the index of the
    factor that each coordinate of a score belongs to.

    Returns
    -------
    products : array, shape=[width]
        The weighted sum of each score times the next row's.
    sizes : array, shape=[width]
        The matching sum of squares. `products / sizes` is the autocorrelation.
    variances : array, shape=[K]
        For each factor, the variance that its summed products have if the rows are independent.
    """
    values = function(chunk) * chunk.weights
    ahead = values[:, 1:]
    behind = values[:, :-1]
    products = ahead * behind
    plain = values / chunk.weights
    sizes = (plain[:, 1:] ** 2 + plain[:, :-1] ** 2) @ (chunk.weights[1:] * chunk.weights[:-1]) / 2
    by_factor = np.add.reduceat(products, np.flatnonzero(np.diff(owners, prepend=-1)), axis=0)
    return products.sum(axis=1), sizes, (by_factor**2).sum(axis=1)


def _ratio(above: Array, below: Array) -> Array:
    """Return `above / below`, with 0 where `below` is not positive."""
    return np.divide(above, below, out=np.zeros_like(above), where=below > 0)


def autocorrelation_note(
    sample: Sample, function: RowFunction, owners: Array, harm: str
) -> str | None:
    """Return a warning if neighbouring rows are more alike than independent ones could be.

    `function` and `owners` are as in `assume`. `harm` says what goes wrong if the warning is
    ignored.
    """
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
    """Return the dependence of a stationary series, with a warning if it seems to have a trend.

    The series' *memory* is the number of its rows that are worth one independent row. It is
    estimated from the lag-1 autocorrelation, as for an AR(1) process. The number of cosines is the
    length over `memories` times that. `function` and `owners` are as in `assume`.
    """
    n = sample.n
    least = LEAST_CLUSTERS - 1
    if n < _LEAST_ROWS * LEAST_CLUSTERS:
        raise InferenceError(
            f"A series of {n} rows is too short to show how it varies: serial=True needs "
            f"{_LEAST_ROWS * LEAST_CLUSTERS}. Collect more rows."
        )
    products, sizes, _ = sample.reduce(functools.partial(_neighbours, function, owners))
    by_factor = _ratio(np.bincount(owners, products), np.bincount(owners, sizes))
    # The series' autocorrelation is taken as the largest of any factor. A factor's value pools its
    # coordinates, which can hide a single strongly autocorrelated coordinate. So the largest
    # autocorrelation of any coordinate counts too, less what chance alone could give.
    noise = math.sqrt(2 * math.log(2 * len(owners)) / sample.n_effective)
    correlation = np.clip(max(by_factor.max(), _ratio(products, sizes).max() - noise), 0, 1 - 1 / n)
    memory = float(1 + allowances.UNDERSTATED_MEMORY * 2 * correlation / (1 - correlation))
    most = min(n // _LEAST_ROWS, max(_ENOUGH, _ENOUGH_EACH * len(owners)), _MOST)
    count = int(np.clip(n / memory / memories, least, most))
    span = (int(sample.index[0]), int(sample.index[-1]) + 1)
    # A slow drift under fast noise leaves neighbouring rows uncorrelated, but gives the lowest
    # frequencies of the cosine transform too much power. The series is then cut into fewer and
    # longer blocks, which is the same as using fewer frequencies.
    project = functools.partial(cosine_sums, span, count + 1)
    powers = sample.reduce(lambda c: project(function(c) * c.weights, c.index))[:, 1:] ** 2
    for _ in range(count.bit_length()):
        if count <= least or not _is_uneven(powers[:, :count]):
            break
        count = max(count // 2, least)
    slowest = _ratio(2 * powers[:, 0], sample.n_effective * sizes).max()
    dependence = Serial(sample, span, count + 1, memory)
    return dependence, [_DRIFTING] if slowest > _TREND else []


def _is_uneven(powers: Array) -> bool:
    """Tell whether a series has too much power at low frequencies for a flat spectrum.

    `powers`, shape=[width, count], holds the squared cosine coefficients of each coordinate, from
    the lowest frequency up. The test is of the share in the lowest quarter of the frequencies.
    """
    count = powers.shape[1]
    slow = max(powers.shape[1] // 4, 1)
    shares = _ratio(powers[:, :slow].sum(axis=1), powers.sum(axis=1))
    chance = special.betainc((count - slow) / 2, slow / 2, 1 - shares.max())
    return bool(chance < _UNEVEN / len(powers))


def common_blocks(spans: Sequence[tuple[Array, int]], n_times: int) -> Array:
    """Cut time into blocks that are nearly independent in each of several series.

    Each of `spans` holds the times of one series' rows, and the number of blocks that its memory
    allows. Where series overlap, the longest memory decides. Returns each time's block,
    shape=[n_times].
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
    """Raise `InferenceError` unless the rows' effective number is at least `needed`.

    `aim` names what those rows are needed for, and `remedy` ends the message.
    """
    if round(sample.n_effective, 6) < needed:
        raise InferenceError(
            f"Too few samples: an effective size of {sample.n_effective:.3g} cannot give {aim}, "
            f"which needs {needed}.{counts_hint(sample)} {remedy}"
        )


def counts_hint(sample: Sample) -> str:
    """Return advice, starting with a space, if the row weights are unequal. They may be counts."""
    if round(sample.n_effective, 6) < sample.n:
        return " If the weights are counts, repeat the rows instead, as with numpy.repeat."
    return ""
