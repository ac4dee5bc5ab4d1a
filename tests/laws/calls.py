"""Every public call that computes medians, in one form. A new call joins by one line of `CALLS`."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

import geomstats_prodmed as pm
from geomstats_prodmed.geometry.product import Product
from geomstats_prodmed.inputs import parser

NAMED_RULES = ("fixed", "calibrated", "balanced", "marginal")
ESTIMATORS = {
    "fixed": lambda space, alpha, **more: pm.ProductMedian(space, alpha, **more),
    "calibrated": lambda space, _, **more: pm.CalibratedMedian(space, **more),
    "balanced": lambda space, _, **more: pm.BalancedMedian(space, **more),
    "marginal": lambda space, _, **more: pm.MarginalMedian(space, **more),
    "rms": lambda space, _, **more: pm.CalibratedMedian(space, scale="rms", **more),
    "adjusted": lambda space, _, **more: pm.BalancedMedian(space, dimension_adjusted=True, **more),
}
N_GROUPS = 3


@dataclass(frozen=True)
class Case:
    """A space with its rows, and the options that every call is given.

    `roles` numbers the factors as they first stood, so that options can follow a factor.
    `contain` takes the factors and their rows, and returns the space and X to be passed.
    """

    kinds: list[str]
    factors: list
    parts: list[np.ndarray]
    weights: np.ndarray | None
    labels: np.ndarray
    times: np.ndarray
    rule: str
    fixed_weights: np.ndarray
    policy: str
    roles: list[int]
    contain: Callable = lambda case, parts: (pm.ScaledProductManifold(case.factors), tuple(parts))

    @property
    def alpha(self):
        return self.fixed_weights if self.rule == "fixed" else self.rule

    @property
    def options(self):
        return {"nan_policy": self.policy}

    def contained(self):
        return self.contain(self, self.parts)

    def estimator(self, space):
        return ESTIMATORS[self.rule](space, self.fixed_weights, **self.options)

    def rows(self, chosen):
        return replace(
            self,
            parts=[part[chosen] for part in self.parts],
            weights=None if self.weights is None else self.weights[chosen],
            labels=self.labels[chosen],
            times=self.times[chosen],
        )

    def among(self, chosen):
        names = "kinds", "factors", "parts", "roles"
        lists = {name: [getattr(self, name)[j] for j in chosen] for name in names}
        return replace(self, fixed_weights=self.fixed_weights[chosen], **lists)


@dataclass
class Outcome:
    """What a call gave, sorted by how it must follow a change of the input.

    `points` has one array of points for each factor. `numbers` have no unit and no axes.
    `factor_distances` have the factors, and their units, along their last axis.
    """

    points: list[np.ndarray]
    numbers: list = field(default_factory=list)
    factor_distances: list = field(default_factory=list)
    row_numbers: list = field(default_factory=list)
    points_are_rows: bool = False


def by_factor(space, points):
    layout = Product.of(space).layout
    return layout.split(np.asarray(points).reshape(-1, *layout.shape))


def shown(*results):
    """Print results and make their frames, which must not fail."""
    for result in results:
        assert str(result)
        if hasattr(result, "to_frame"):
            assert len(result.to_frame())


def fit(case):
    space, X = case.contained()
    fitted = case.estimator(space).fit(X, weights=case.weights)
    return Outcome(by_factor(space, fitted.estimate_), [fitted.converged_])


def function(case):
    space, X = case.contained()
    return Outcome(by_factor(space, pm.product_median(space, X, case.alpha, case.weights)))


def stream(case):
    space, X = case.contained()
    fitted = pm.StreamingMedian(space, case.alpha, **case.options).fit(X, weights=case.weights)
    return Outcome(by_factor(space, fitted.estimate_))


def path(case):
    space, X = case.contained()
    options = {"relative_to": case.rule, "factor": case.roles.index(0), **case.options}
    fitted = pm.MedianPath(space, [0.3, 1, 1.6], **options).fit(X, weights=case.weights)
    shown(fitted)
    return Outcome(by_factor(space, fitted.estimates_), [fitted.balance_], [fitted.displacement_])


def stack(case):
    """Take the groups, which have equal sizes, for the problems of a stack."""
    rows = np.argsort(case.labels, kind="stable").reshape(len({*case.labels}), -1).T
    space, X = case.contain(case, [part[rows] for part in case.parts])
    weights = None if case.weights is None else case.weights[rows]
    found = pm.batch_median(space, X, case.alpha, weights, spreads=True, **case.options)
    shown(found)
    return Outcome(by_factor(space, found.estimates), [], [np.asarray(found.spreads)])


def windows(case, degree=0):
    space, X = case.contained()
    options = {"min_periods": 1, "degree": degree, "center": True, **case.options}
    found = pm.rolling_median(space, X, 7, case.alpha, case.weights, **options)
    shown(found)
    return Outcome(by_factor(space, found.estimates), [], [found.spreads])


def moving_windows(case):
    return windows(case, degree=1)


def despike(case):
    space, X = case.contained()
    found = pm.despike(space, X, 9, **case.options)
    shown(found)
    return Outcome(by_factor(space, found.estimates), [], [found.factor_dists])


def groups(case):
    space, X = case.contained()
    fitted = pm.GroupMedians(space, case.alpha, **case.options).fit(X, case.labels, case.weights)
    shown(fitted)
    return Outcome(by_factor(space, fitted.estimates_))


def classifier(case):
    space, X = case.contained()
    fitted = pm.NearestMedian(space, case.alpha, **case.options).fit(X, case.labels, case.weights)
    probabilities = [] if case.policy == "omit" else [fitted.predict_proba(X)]
    return Outcome(by_factor(space, fitted.estimates_), row_numbers=probabilities)


def clusters(case):
    """Start from the first complete rows in time, since random starts follow the rows' order."""
    space, X = case.contained()
    gaps = [np.isnan(part).reshape(len(part), -1).any(axis=1) for part in case.parts]
    order = np.lexsort([case.times, np.any(gaps, axis=0)])
    starts = order[np.unique(case.times[order], return_index=True)[1]]
    starts = starts[np.argsort(np.any(gaps, axis=0)[starts], kind="stable")[:2]]
    init = tuple(part[starts] for part in case.parts)
    fitted = pm.KMedians(space, 2, case.alpha, init=init, **case.options)
    shown(fitted.fit(X, weights=case.weights))
    return Outcome(by_factor(space, fitted.cluster_centers_), row_numbers=[fitted.labels_])


def envelope(case):
    space, X = case.contained()
    fitted = pm.MedianEnvelope(space, case.alpha, contamination="auto", **case.options)
    flags = fitted.fit_predict(X, weights=case.weights)
    return Outcome(by_factor(space, fitted.location_), [fitted.offset_], row_numbers=[flags])


def recenter(case):
    space, X = case.contained()
    moved = pm.recenter(space, X, case.labels, **case.options)
    product = Product.of(space).partial()
    points = product.layout.join(parser.split(product, moved).parts)
    return Outcome(by_factor(space, points), points_are_rows=True)


def _trend(case, space, X):
    estimator = pm.MedianRegression(space, None, case.alpha, **case.options)
    return estimator.fit(case.times[:, None], X, case.weights)


def regression(case):
    space, X = case.contained()
    return Outcome(by_factor(space, _trend(case, space, X).predict([[0.3], [0.6]])))


def slope_test(case):
    space, X = case.contained()
    fitted = _trend(case, space, X)
    result = pm.infer(fitted, case.times[:, None], case.weights, y=X, serial=False)
    return Outcome(by_factor(space, fitted.predict([[0.5]])), [*result.pvalues.values()])


def infer(case):
    space, X = case.contained()
    fitted = case.estimator(space).fit(X, weights=case.weights)
    result = pm.infer(fitted, X, case.weights, serial=False)
    return Outcome(by_factor(space, fitted.estimate_), [], [result.factor_standard_errors])


def bootstrap(case):
    space, X = case.contained()
    fitted = case.estimator(space).fit(X, weights=case.weights)
    result = pm.bootstrap(fitted, X, case.weights, serial=False, n_resamples=4, rng=0)
    return Outcome(by_factor(space, result.estimates))


def compare(case):
    space, X = case.contained()
    options = {"serial": False, "n_resamples": 19, "rng": 0}
    result = pm.compare(case.estimator(space), X, case.labels, case.weights, **options)
    return Outcome(by_factor(space, result.estimates))


@dataclass(frozen=True)
class Call:
    """A call, with the options that it takes and the laws that do not apply to it.

    `ordered`: its method reads the order of the rows. `counts`: weights are frequencies to it.
    `separates`: under "marginal", no factor's result depends on another factor.
    """

    run: Callable
    rules: tuple[str, ...] = NAMED_RULES
    policies: tuple[str, ...] = ("raise", "omit", "partial")
    weighted: bool = True
    ordered: bool = False
    counts: bool = True
    separates: bool = True
    lazy: bool = False
    least_factors: int = 1


CALLS = {
    "fit": Call(fit, tuple(ESTIMATORS), lazy=True),
    "function": Call(function, ("fixed",), ("raise",)),
    "stream": Call(stream, lazy=True),
    "path": Call(path, ("calibrated",), lazy=True, least_factors=2),
    "stack": Call(stack, counts=False, lazy=True),
    "windows": Call(windows, ordered=True, counts=False),
    "moving_windows": Call(moving_windows, ordered=True, counts=False),
    "despike": Call(despike, ("marginal",), weighted=False, ordered=True, counts=False),
    "groups": Call(groups),
    "classifier": Call(classifier, counts=False, separates=False),
    "clusters": Call(clusters, separates=False),
    "envelope": Call(envelope, NAMED_RULES[:3], counts=False),
    "recenter": Call(recenter, ("calibrated",), weighted=False, counts=False),
    "regression": Call(regression),
    "slope_test": Call(slope_test, counts=False, separates=False),
    "infer": Call(infer, tuple(ESTIMATORS), counts=False, lazy=True),
    "bootstrap": Call(bootstrap, tuple(ESTIMATORS), ordered=True, counts=False),
    "compare": Call(compare, tuple(ESTIMATORS)),
}
