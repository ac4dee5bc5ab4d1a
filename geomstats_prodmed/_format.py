"""The number of the stored format, which every pickled object carries."""

import pickle
from collections.abc import Callable
from typing import Any

#: The number of the pickle format that this version of the package writes. `docs/storage.md` says
#: what has changed in each format.
FORMAT = 5

#: An object's attributes, as a pickle holds them.
State = dict[str, Any]

#: Maps (format number, class) to the function that upgrades an object's pickled attributes from
#: that format to the next. The module `_compat` registers the functions.
MIGRATIONS: dict[tuple[int, type], Callable[[State], State]] = {}


def stamped(state: State) -> State:
    """Return the state with the current format's number."""
    return {"_format": FORMAT, **state}


def unstamped(state: State, owner: object) -> State:
    """Migrate the stored state of `owner` to the current format, and remove the format's number.

    Raise `UnpicklingError` if a newer version has written the state.
    """
    state = dict(state)
    # Pickles in format 1 do not store a format number, so a missing number means 1.
    number = state.pop("_format", 1)
    if number > FORMAT:
        raise pickle.UnpicklingError(
            f"This {type(owner).__name__} was stored in format {number}, by a newer "
            f"geomstats_prodmed than this one, which reads formats up to {FORMAT}. Upgrade the "
            "package to open it."
        )
    for older in range(number, FORMAT):
        for kind in type(owner).__mro__:
            if (older, kind) in MIGRATIONS:
                state = MIGRATIONS[older, kind](state)
    return state


class Stamped:
    """An object whose attributes are stored as they are, with the format's number."""

    def __getstate__(self) -> State:
        return stamped(self.__dict__)

    def __setstate__(self, state: State) -> None:
        self.__dict__.update(unstamped(state, self))
