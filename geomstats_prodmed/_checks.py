"""Checks of scalar parameters."""

import numbers

import numpy as np


def check_number(value: object, name: str, low: float, high: float, integer: bool = False) -> None:
    """Require low < value < high."""
    kind = "an integer" if integer else "a number"
    if isinstance(value, bool) or not isinstance(
        value, numbers.Integral if integer else numbers.Real
    ):
        raise TypeError(f"{name} must be {kind}, not {value!r}.")
    if not low < value < high:  # type: ignore[operator]
        if integer:
            bounds = f"of at least {low + 1}" if high == np.inf else f"from {low + 1} to {high - 1}"
        else:
            bounds = f"strictly between {low} and {high}"
        raise ValueError(f"{name} must be {kind} {bounds}, not {value}.")


def check_flag(value: object, name: str) -> None:
    """Require a boolean."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
