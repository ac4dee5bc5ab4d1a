"""The end of an interval: the farthest value of a function that the profile score test accepts.

For a candidate value t, minimise the objective where the function is t. The slope of that
*profile* in t is a sum over the rows, with mean 0 if t is the true value. The test refers the sum
to the rows' `Dependence`. On a line it is the sign test, and for a regression the rank score test.

The profile's slope is also the Lagrange multiplier of the constraint, called the *tilt*. So the
search runs over the tilt, and not over t. Each step is then an unconstrained fit, and the test's
statistic is nearly proportional to the tilt, so that one or two steps reach the critical value.
"""

import math
from collections.abc import Callable
from typing import Generic, TypeVar

from scipy import special

from geomstats_prodmed._arrays import TINY

Fit = TypeVar("Fit")

#: A confidence limit is found by minimising the objective less μ times the function of interest,
#: for growing multipliers μ (tilts). The search ends when μ is within this share of the value at
#: which the test starts to reject. At the 95% level, the p-value at the limit is then between 0.049
#: and 0.051.
_ACCURACY = 0.004

#: The search for a confidence limit raises the Lagrange multiplier until the score test rejects.
#: Each step multiplies it by at most this.
_MOST_GROWTH = 2.0

#: The search for a limit tries at most this many Lagrange multipliers. That is enough to raise the
#: first guess a thousandfold, and then to bisect down to the required accuracy.
_MOST_STEPS = 20

#: The search for a confidence limit normally rescales the Lagrange multiplier by the critical value
#: over the observed test statistic. After this many steps, every other step is a bisection instead.
#: If the test's law is discrete, the statistic is a step function of the multiplier, and rescaling
#: alone could cycle.
_PROPORTIONAL_STEPS = 3


class Candidate(Generic[Fit]):
    """The fit under one tilt, with the test of the function's value there.

    Parameters
    ----------
    fit : object
        Whatever the caller reads the function's value from.
    slope : float
        The sum that was tested, in the units of the tilt. It exceeds the tilt on a kink of the
        profile, where the values just beyond the kink are tested.
    pvalue : float
    """

    def __init__(self, fit: Fit, slope: float, pvalue: float) -> None:
        self.fit = fit
        self.slope = slope
        self.pvalue = pvalue

    def critical_tilt(self, level: float) -> float:
        """Predict the tilt at which the test starts to reject.

        The prediction takes the p-value's normal score as proportional to the slope.
        """
        score = -special.ndtri(max(self.pvalue, TINY) / 2)
        if not (score > 0 and self.slope > 0):
            return math.inf
        return float(self.slope * special.ndtri((1 + level) / 2) / score)


def farthest_accepted(
    candidate_at: Callable[[float], Candidate[Fit] | None],
    first_tilt: float,
    level: float,
    steepest: float = math.inf,
) -> Fit | None:
    """Return the fit at the end of an interval, or None if the test rejects nothing that way.

    Parameters
    ----------
    candidate_at : callable
        Maps a positive tilt to its candidate, or to None if the tilted objective has no minimum.
    first_tilt : float
        A guess, such as the critical value times the score's standard error at the estimate.
    level : float
        The confidence level.
    steepest : float, optional
        A tilt from which on there is known to be no minimum.
    """
    accepted_tilt = 0.0
    rejected_tilt = steepest
    rejected: Candidate[Fit] | None = None
    tilt = min(first_tilt, steepest / 2)
    for n_steps in range(_MOST_STEPS):
        candidate = candidate_at(tilt)
        proposal = 0.0 if candidate is None else candidate.critical_tilt(level)
        if candidate is not None and abs(proposal - tilt) <= _ACCURACY * tilt:
            return candidate.fit
        if proposal > tilt:
            accepted_tilt = tilt
        else:
            rejected_tilt = tilt
            rejected = candidate
        if accepted_tilt >= (1 - _ACCURACY) * rejected_tilt:
            break

        proposal = min(proposal, _MOST_GROWTH * tilt)
        is_bisection_due = n_steps >= _PROPORTIONAL_STEPS and n_steps % 2 == 1
        if rejected_tilt == math.inf:
            tilt = _MOST_GROWTH * tilt if is_bisection_due else proposal
        elif is_bisection_due or not accepted_tilt < proposal < rejected_tilt:
            tilt = (accepted_tilt + rejected_tilt) / 2
        else:
            tilt = proposal
    # This is reached if no fit in the search had a p-value close to 1 - level. If some fit was
    # rejected, the p-value jumps across that threshold, and the confidence limit is the rejected
    # fit nearest to the jump.
    return None if rejected is None else rejected.fit


def pvalue_at(
    candidate_at: Callable[[float], Candidate[Fit] | None],
    share_covered: Callable[[Fit], float],
    first_tilt: float,
    steepest: float,
    floor: float = 0.0,
) -> float:
    """Return the p-value of one value of the function: that of the least tilt that reaches it.

    So the value lies within the limits of `farthest_accepted` if its p-value exceeds their level.

    Parameters
    ----------
    candidate_at, steepest
        As in `farthest_accepted`.
    share_covered : callable
        Maps a fit to the share of the way from the estimate to the value that it has come.
    first_tilt : float
    floor : float, default=0.0
        The search stops with an upper bound once the p-value is known to be below this.
    """
    short_tilt = 0.0
    far_tilt = steepest
    pvalue = 1.0
    tilt = min(first_tilt, steepest / 2)
    for n_steps in range(_MOST_STEPS):
        candidate = candidate_at(tilt)
        share = math.inf if candidate is None else share_covered(candidate.fit)
        if candidate is not None and share < 1:
            short_tilt = tilt
            pvalue = candidate.pvalue
        else:
            far_tilt = tilt
        if pvalue < floor or short_tilt >= (1 - _ACCURACY) * far_tilt:
            break

        # The next fit aims slightly past the function value that is being tested. Successive fits
        # then fall on both sides of that value, so both bounds on its Lagrange multiplier tighten.
        overshoot = 1 + _ACCURACY / 2 if share < 1 else 1 - _ACCURACY / 2
        proposal = tilt * min(overshoot / max(share, TINY), _MOST_GROWTH)
        is_bisection_due = n_steps >= _PROPORTIONAL_STEPS and n_steps % 2 == 1
        if is_bisection_due or not short_tilt < proposal < far_tilt:
            proposal = min((short_tilt + far_tilt) / 2, _MOST_GROWTH * tilt)
        tilt = proposal
    return pvalue
