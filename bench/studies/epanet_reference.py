"""EPANET's own answers, from its library, for the studies and the tests to compare with."""

import os
from contextlib import contextmanager
from ctypes import c_double, c_long
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from priceflow.formats.epanet.library import Count, LinkValue, NodeValue, Option, Project

MOST_TRIALS = 300


def public_networks() -> list[Path]:
    """Those that epyt and wntr ship, once each by name."""
    parts = {"epyt": "networks", "wntr": "library"}
    folders = [Path(find_spec(name).origin).parent / part for name, part in parts.items() if find_spec(name)]
    return sorted({path.name: path for folder in folders for path in sorted(folder.rglob("*.inp"))}.values())


@contextmanager
def opened(path: Path, accuracy: float = 1e-8, library: Path | None = None):
    project = Project(library=library)
    project.open(str(path), os.devnull)
    project.call("setstatusreport", 0)
    for option, value in ((Option.ACCURACY, accuracy), (Option.TRIALS, MOST_TRIALS), (Option.UNBALANCED, 10)):
        project.call("setoption", option, c_double(value))
    yield project
    project.call("deleteproject")


def values(project, kind: str, quantity: int) -> np.ndarray:
    count = project.whole("getcount", Count.NODECOUNT if kind == "node" else Count.LINKCOUNT)
    return np.array([project.number(f"get{kind}value", k + 1, quantity) for k in range(count)])


def steady_state(path: Path) -> tuple[np.ndarray, np.ndarray, float]:
    """Flows and heads at time 0, at the tightest accuracy that EPANET reaches, and a metre in the file's unit."""
    for accuracy in (1e-8, 1e-7, 1e-6, 1e-5, 1e-4):
        with opened(path, accuracy) as project:
            project.call("openH")
            project.call("initH", 0)
            project.get("runH", results=(c_long,))
            metre = 1 / 0.3048 if project.whole("getflowunits") < 5 else 1.0
            found = values(project, "link", LinkValue.FLOW), values(project, "node", NodeValue.HEAD), metre
            converged = project.number("getstatistic", 0) < MOST_TRIALS
        if converged:
            break
    return found
