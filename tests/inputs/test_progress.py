"""Long calls show a progress bar by themselves, and short ones print nothing."""

import numpy as np
import pytest

import geomstats_prodmed as pm
from geomstats_prodmed.inputs import progress

SPACE = pm.table_space(place=pm.LatLon("lat", "lon"), v="v")


def scattered(rng, n=30):
    latitudes = np.degrees(np.arcsin(rng.uniform(-1, 1, n)))
    return {"lat": latitudes, "lon": rng.uniform(0, 360, n), "v": rng.normal(size=n)}


def tight(rng, n=40):
    return {name: rng.normal(size=n) for name in ("lat", "lon", "v", "x", "z")}


def compared(rows):
    return pm.compare(pm.ProductMedian(SPACE), rows, np.arange(40) % 3, n_resamples=99)


CALLS = {
    "medians": lambda rng: pm.rolling_median(SPACE, scattered(rng), 11),
    "path": lambda rng: pm.MedianPath(SPACE, [0.5, 1, 1.5]).fit(tight(rng)),
    "starts": lambda rng: pm.KMedians(SPACE, 3, random_state=0).fit(tight(rng)),
    "pairs": lambda rng: compared(tight(rng)).pairs(),
    "intervals": lambda rng: compared(tight(rng)).intervals(),
}


@pytest.mark.parametrize("items", CALLS)
def test_a_call_shows_a_bar_only_once_it_has_taken_long(items, rng, capsys, monkeypatch):
    monkeypatch.setattr(progress, "PATIENCE", np.inf)
    CALLS[items](rng)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(progress, "PATIENCE", 0)
    CALLS[items](rng)
    assert f"{items}:" in capsys.readouterr().err


def test_work_inside_other_work_has_no_bar_of_its_own(rng, capsys, monkeypatch):
    monkeypatch.setattr(progress, "PATIENCE", 0)
    pm.KMedians(SPACE, 3, random_state=0).fit(scattered(rng))
    printed = capsys.readouterr().err
    assert "starts:" in printed
    assert "medians:" not in printed


def test_a_bar_that_was_asked_for_counts_every_window(rng, capsys):
    pm.rolling_median(SPACE, scattered(rng), 11, progress=True)
    assert "20/20" in capsys.readouterr().err
