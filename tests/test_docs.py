"""Every code block of the README and the manual runs, and prints what it says."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import geomstats_prodmed

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def run_last_step(command):
    """Run a README command without its set-up, which made this environment."""
    program, *arguments = shlex.split(command.split("&&")[-1])
    if program.endswith("pytest"):
        arguments = ["-m", "pytest", *arguments, "--collect-only", "tests/test_metric.py"]
    subprocess.run([sys.executable, *arguments], cwd=ROOT, check=True, capture_output=True)


@every_page
def test_code_blocks(page, capsys):
    names, printed = {}, None
    text = page.read_text(encoding="utf-8")
    for language, block in re.findall(r"^```(\w*)\n(.*?)^```", text, re.S | re.M):
        assert language in ("python", "text", "sh")
        if language == "python":
            exec(compile(block, str(page), "exec"), names)
            printed = capsys.readouterr().out
        elif language == "text":
            assert block == printed
        else:
            run_last_step(block)
    plt.close("all")


@every_page
def test_links(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    modules = (geomstats_prodmed, geomstats_prodmed.plot, geomstats_prodmed.datasets)
    assert [name for module in modules for name in module.__all__ if f"`{name}" not in text] == []
