"""Data and reporting shared by the benchmark commands."""

import os
import platform
from importlib.metadata import version
from pathlib import Path

import numpy as np


def unit(vectors: np.ndarray) -> np.ndarray:
    """Scale vectors to length 1."""
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def shifted_directions(
    n: int, rng: np.random.Generator, dim: int = 2
) -> tuple[np.ndarray, np.ndarray]:
    """Draw from S² × R^dim: a quarter of the directions lie one radian away."""
    centres = np.where(rng.random((n, 1)) < 0.25, [np.sin(1), 0, np.cos(1)], [0, 0, 1])
    return unit(centres + 0.2 * rng.normal(size=(n, 3))), 0.5 * rng.normal(size=(n, dim))


def table(header: list[str], rows: list[list[str]]) -> str:
    """Format a Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines) + "\n"


def hardware() -> str:
    """Describe the processor and the libraries that a measurement depends on."""
    processor, info = platform.processor(), Path("/proc/cpuinfo")
    if info.exists():
        names = [line for line in info.read_text().splitlines() if "model name" in line]
        processor = names[0].split(":")[1].strip() if names else processor
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "geomstats"))
    return f"{os.cpu_count()} cores of {processor}, Python {platform.python_version()}, {libraries}"
