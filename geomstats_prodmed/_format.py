"""The number of the stored format, which every pickled object carries."""

import pickle
from typing import Any

#: Format 1 is release 0.1's, which had no stamp. `storage.format1` reads it.
FORMAT = 2

State = dict[str, Any]


def stamped(state: State) -> State:
    """Return the state with the current format's number."""
    return {"_format": FORMAT, **state}


def unstamped(state: State, owner: object) -> tuple[State, int]:
    """Return a stored state without its number, and that number, unless it is too new."""
    state = dict(state)
    number = state.pop("_format", 1)
    if number > FORMAT:
        raise pickle.UnpicklingError(
            f"This {type(owner).__name__} was stored in format {number}, by a newer "
            f"geomstats_prodmed than this one, which reads formats up to {FORMAT}. Upgrade the "
            "package to open it."
        )
    return state, number
