"""Warnings and errors that callers may want to catch."""


class DegenerateDataWarning(UserWarning):
    """The data leave a weight or the median undetermined, and a convention chose."""


class InferenceWarning(UserWarning):
    """Intervals were computed, but there is a stated reason to distrust them."""


class InferenceError(ValueError):
    """The theory does not apply to this fit, so no interval is given."""
