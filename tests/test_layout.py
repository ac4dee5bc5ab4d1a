"""What the architecture page says of the source."""

import ast
import inspect
import re
from pathlib import Path

import pytest

import geomstats_prodmed as pm

PACKAGE = Path(pm.__file__).parent
SOURCES = sorted(PACKAGE.rglob("*.py"))
CORE = ["factors", "geometry", "inputs", "solver", "weighting", "estimators", "batch", "inference"]
APPLICATIONS = ["regression", "comparisons", "tracks", "learners", "functional", "plot", "_compat"]


def imports():
    """Yield the part that each source file belongs to, the file, and each part that it imports."""
    for path in SOURCES:
        own = path.relative_to(PACKAGE).parts[0]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            modules = []
            if isinstance(node, ast.ImportFrom):
                modules = [f"{node.module}.{alias.name}" for alias in node.names]
            elif isinstance(node, ast.Import):
                modules = [alias.name for alias in node.names]
            for module in modules:
                if module.startswith("geomstats_prodmed."):
                    yield own, path, module.split(".")[1]


def test_every_folder_is_in_the_core_or_an_application():
    folders = {path.relative_to(PACKAGE).parts[0] for path in SOURCES if path.parent != PACKAGE}
    assert folders == {*CORE, *APPLICATIONS}


def test_the_core_imports_no_application():
    of_core = [(path, part) for own, path, part in imports() if own in CORE]
    assert len(of_core) > 100
    assert [(path, part) for path, part in of_core if part in APPLICATIONS] == []


def test_imports_go_one_way():
    ranks = {name: k for k, name in enumerate(CORE + APPLICATIONS)}
    wrong = [
        (path, part)
        for own, path, part in imports()
        if ranks.get(part, -1) > ranks.get(own, len(ranks))
    ]
    assert wrong == []


def test_every_citation_is_in_the_bibliography():
    page = (Path(__file__).parents[1] / "docs" / "mathematics.md").read_text(encoding="utf-8")
    text = " ".join(" ".join(path.read_text(encoding="utf-8").split()) for path in SOURCES)
    cited = set(
        re.findall(r"([A-Z][\w-]+)(?:'s)?(?: et al\.)?(?:,| \(|) ?((?:19|20)\d\d)[);]", text)
    )
    entries = page.partition("## Bibliography")[2].split("\n- ")
    missing = [
        (name, year) for name, year in cited if not any(name in e and year in e for e in entries)
    ]
    assert len(cited) > 30 and missing == []


@pytest.mark.parametrize("name", [n for n in pm.__all__ if inspect.isfunction(getattr(pm, n))])
def test_a_signature_fits_on_a_few_lines(name):
    assert len(str(inspect.signature(getattr(pm, name)))) < 500
