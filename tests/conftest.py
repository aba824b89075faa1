import csv
import importlib.util
import os
import shutil
import sys
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import pytest
from hypothesis import settings
from matplotlib.figure import Figure

from priceflow import load_scenario
from priceflow.plotting.style import figure_files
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
    """They outlast a sweep that ends well, since a new worker takes seconds to load its libraries."""

    is_open = True

    def close(self, *, for_good=False):
        if for_good or sys.exception():
            self.is_open = False
            super().close()


@pytest.fixture(scope="session", autouse=True)
def shared_workers():
    """Sweeps in this process share workers while the environment stays the same, unless a test adds plug-ins."""
    own_workers, path, shared = workers.Workers, os.environ.get("PYTHONPATH"), {}

    def choose():
        if os.environ.get("PYTHONPATH") != path:
            return own_workers()
        environment = frozenset(item for item in os.environ.items() if item[0] != "PYTEST_CURRENT_TEST")
        if environment not in shared or not shared[environment].is_open:
            for old in shared.values():
                old.close(for_good=True)
            shared[environment] = LastingWorkers()
        return shared[environment]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(workers, "Workers", choose)
        yield
    for pool in shared.values():
        pool.close(for_good=True)


@cache
def blank_files():
    return figure_files("", Figure(figsize=(0.1, 0.1)))


@pytest.fixture(autouse=True)
def unpainted_reports(request, monkeypatch):
    """A report's figures are built, but their files are blank unless the test is marked `painted`.

    Writing a figure takes several times as long as building it.
    """
    if request.node.get_closest_marker("painted"):
        return
    monkeypatch.setattr(painters, "_FIGURES_EACH", sys.maxsize)
    monkeypatch.setattr(painters, "figure_files", lambda name, _: {name + k: v for k, v in blank_files().items()})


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


def edit(path, old, new):
    text = path.read_text(encoding="utf-8")
    assert old in text
    path.write_text(text.replace(old, new), encoding="utf-8")


def program(name):
    """The path of a program that a test needs. CI installs them all, so there a missing one is a failure."""
    if path := shutil.which(name):
        return path
    return (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
