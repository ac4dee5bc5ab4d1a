"""A program written against a release keeps working: its names, members, arguments and paths."""

import importlib
import json
import pkgutil
from pathlib import Path

import pytest

from tests.stored.public_names import describe

RELEASED = [
    pytest.param(name, entry, id=f"{path.stem} {name}")
    for path in sorted((Path(__file__).parents[1] / "stored").glob("names-*.json"))
    for name, entry in json.loads(path.read_text(encoding="utf-8")).items()
]


def assert_takes(now, then, label):
    """Old arguments keep their place, kind and default, and new ones are optional keywords."""
    known = {name for name, _, _ in then}
    assert [argument for argument in now if argument[0] in known] == then, label
    for name, kind, default in now:
        assert name in known or (kind == "KEYWORD_ONLY" and default is not None), label


@pytest.mark.parametrize(("name", "then"), RELEASED)
def test_a_released_name(name, then):
    value = pkgutil.resolve_name(name)
    now = describe(value)
    assert getattr(importlib.import_module(then["module"]), value.__name__) is value
    # As an attribute too, without an import of its own.
    assert pkgutil.resolve_name(then["module"].replace(".", ":", 1) + f".{value.__name__}") is value
    assert_takes(now.get("arguments", []), then.get("arguments", []), name)
    assert then.get("members", {}).keys() <= now.get("members", {}).keys()
    for member, arguments in then.get("members", {}).items():
        if member == "contains":
            # None stands for the default method, which is "score".
            arguments = [[n, kind, "None" if n == "method" else d] for n, kind, d in arguments]
        # `Comparison.of` took the package's private objects, and was on no reference page.
        if arguments is not None and member != "of":
            assert_takes(now["members"][member], arguments, member)
