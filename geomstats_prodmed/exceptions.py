"""Warnings and errors that callers may want to catch."""

import sys
import warnings


class DegenerateDataWarning(UserWarning):
    """The data leave a weight or the median undetermined, and a convention chose."""


class InferenceWarning(UserWarning):
    """Intervals were computed, but there is a stated reason to distrust them."""


class InferenceError(ValueError):
    """The theory does not apply to this fit, so no interval is given."""


def warn(text: str, category: type[Warning]) -> None:
    """Give a warning at the line of the user's program that called the package."""
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("geomstats_prodmed"):
        frame = frame.f_back
        level += 1
    warnings.warn(text, category, stacklevel=level)
