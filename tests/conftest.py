import csv
import importlib.util
import os
import shutil
import sys
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings
from matplotlib.figure import Figure

from priceflow import load_scenario
from priceflow.plotting import style
from priceflow_bench.cli import main
from priceflow_bench.reports import painters
from priceflow_bench.sweep import workers

ROOT = Path(__file__).parent.parent
FAULTS = ROOT / "tests" / "faults"
STARTERS = ROOT / "bench" / "priceflow_bench" / "starters"
STARTER_NAMES = ("depots", "town", "battery", "supply-chain", "hydro")

settings.register_profile("seeded", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("seeded")


@dataclass
class Finished:
    status: int
    out: str
    err: str


class LastingWorkers(workers.Workers):
    """They outlast a sweep that leaves none of them busy, since a new worker takes seconds to load its libraries."""

    is_open = True

    def close(self, *, for_good=False):
        if for_good or len(self._idle) < len(self._all):
            self.is_open = False
            super().close()


@pytest.fixture(scope="session", autouse=True)
def shared_workers():
    """Sweeps in this process with the same environment share their workers, unless a test adds plug-ins."""
    own_workers, path, shared = workers.Workers, os.environ.get("PYTHONPATH"), {}

    def choose():
        if os.environ.get("PYTHONPATH") != path:
            return own_workers()
        environment = frozenset(item for item in os.environ.items() if item[0] != "PYTEST_CURRENT_TEST")
        if environment not in shared or not shared[environment].is_open:
            shared[environment] = LastingWorkers()
        return shared[environment]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(workers, "Workers", choose)
        yield
    for pool in shared.values():
        pool.close(for_good=True)


BLANK_FILES = style.figure_files("", Figure(figsize=(0.1, 0.1)))


def blank_files(name, figure):
    return {name + suffix: content for suffix, content in BLANK_FILES.items()}


@contextmanager
def unpainted():
    """The figures of reports and commands are built, but their files are blank, since writing them is slow."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(painters, "_FIGURES_EACH", sys.maxsize)
        patch.setattr(painters, "figure_files", blank_files)
        patch.setattr(style, "figure_files", blank_files)
        yield


@pytest.fixture(autouse=True)
def unpainted_unless_marked(request):
    with nullcontext() if request.node.get_closest_marker("painted") else unpainted():
        yield


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs the command line in a scratch folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PRICEFLOW_DEBUG", raising=False)

    def run(*arguments):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        finished = Finished(status, *capsys.readouterr())
        assert "Traceback" not in finished.err
        return finished

    return run


@pytest.fixture(params=["cyipopt", "casadi"])
def backend(request, monkeypatch):
    if request.param == "cyipopt" and not importlib.util.find_spec("cyipopt"):
        pytest.skip("cyipopt is not installed")
    monkeypatch.setenv("PRICEFLOW_IPOPT", request.param)
    return request.param


@pytest.fixture
def depots(tmp_path):
    return shutil.copytree(ROOT / "examples" / "depots", tmp_path / "depots") / "scenario.toml"


@pytest.fixture
def triangle(tmp_path):
    return shutil.copytree(ROOT / "examples" / "triangle", tmp_path / "triangle") / "scenario.toml"


@pytest.fixture
def town(tmp_path):
    return shutil.copytree(ROOT / "examples" / "town", tmp_path / "town") / "scenario.toml"


@pytest.fixture
def starter(tmp_path):
    """Copies a starter by its name, and returns the path of its scenario."""
    return lambda name: shutil.copytree(STARTERS / name, tmp_path / name) / "scenario.toml"


def fault(name):
    """The scenario in a folder of tests/faults."""
    return load_scenario(FAULTS / name / "scenario.toml")


def outside_data(name):
    variable = "PRICEFLOW_" + name.upper().replace("-", "_")
    folder = Path(os.environ.get(variable, ROOT.parent / "shared" / "data" / name))
    if not folder.is_dir():
        pytest.skip(f"the {name} data is not part of the project: set {variable} to its folder")
    return folder


@pytest.fixture
def three_tanks():
    return outside_data("three-tanks") / "scenario.toml"


@pytest.fixture
def rts():
    return outside_data("rts-gmlc")


@pytest.fixture
def microgrid():
    return outside_data("microgrid") / "scenario.toml"


def read_csv(path):
    with open(path, encoding="utf-8", newline="") as stream:
        return list(csv.DictReader(stream))


def assert_near(found, expected, *, relative=0.0, absolute=1e-12):
    """The test of `pytest.approx`, for arrays that are too large for its loop over the entries."""
    assert np.shape(found) == np.shape(expected)
    excess = np.abs(found - expected) - np.maximum(relative * np.abs(expected), absolute)
    assert excess.max() <= 0


def edit(path, old, new):
    text = path.read_text(encoding="utf-8")
    assert old in text
    path.write_text(text.replace(old, new), encoding="utf-8")


def program(name):
    """The path of a program that a test needs. CI installs them all, so there a missing one is a failure."""
    if path := shutil.which(name):
        return path
    return (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
