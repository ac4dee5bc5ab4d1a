import os
import sys

# The suite is written for NumPy; test_backends.py starts the other backends itself.
os.environ["GEOMSTATS_BACKEND"] = "numpy"
os.environ["MPLBACKEND"] = "Agg"
# Test workers already fill the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MKL_NUM_THREADS", "1")

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from geomstats_prodmed.batch import blocks, segments
from geomstats_prodmed.solver.batched import compiling

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=int(os.environ.get("HYPOTHESIS_EXAMPLES", 60)),
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


def pytest_configure(config):
    # xdist would start the files with few tests last, and those are among the slowest.
    config.option.loadscopereorder = False


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(params=["numba", "numpy"])
def kernel(request, monkeypatch):
    monkeypatch.setenv("PRODMED_NUMBA", str(int(request.param == "numba")))
    assert compiling.kernels() is not None


@pytest.fixture
def looped(monkeypatch):
    """Count the problems that reach the general solver."""
    calls, one = [], blocks._StackBlock.fit_alone
    monkeypatch.setattr(
        blocks._StackBlock, "fit_alone", lambda *arguments: calls.append(1) or one(*arguments)
    )
    return calls


@pytest.fixture
def searched(monkeypatch):
    """Count the groups and windows that reach the general solver."""
    calls, one = [], segments._SegmentBlock.fit_alone
    monkeypatch.setattr(
        segments._SegmentBlock, "fit_alone", lambda *arguments: calls.append(1) or one(*arguments)
    )
    return calls
