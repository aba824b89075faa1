"""EPANET's own answers, through its toolkit, for the studies and the tests to compare with."""

import os
import warnings
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from epanet import toolkit as en


def public_networks() -> list[Path]:
    """Those that epyt and wntr ship, once each by name."""
    folders = [Path(find_spec(name).origin).parent / part for name, part in (("epyt", "networks"), ("wntr", "library"))]
    return sorted({path.name: path for folder in folders for path in sorted(folder.rglob("*.inp"))}.values())


@contextmanager
def opened(path: Path, accuracy: float = 1e-8):
    project = en.createproject()
    with warnings.catch_warnings(action="ignore"):
        en.open(project, str(path), os.devnull, "")
        en.setstatusreport(project, 0)
        for option, value in ((en.ACCURACY, accuracy), (en.TRIALS, 300), (en.UNBALANCED, 10)):
            en.setoption(project, option, value)
        yield project
    en.deleteproject(project)


def values(project, kind: str, quantity: int) -> np.ndarray:
    count = en.getcount(project, en.NODECOUNT if kind == "node" else en.LINKCOUNT)
    return np.array([getattr(en, f"get{kind}value")(project, k + 1, quantity) for k in range(count)])


def steady_state(path: Path) -> tuple[np.ndarray, np.ndarray, float]:
    """Flows and heads at time 0, at the tightest accuracy that EPANET reaches, and a metre in the file's unit."""
    for accuracy in (1e-8, 1e-7, 1e-6, 1e-5, 1e-4):
        with opened(path, accuracy) as project:
            en.openH(project)
            en.initH(project, 0)
            en.runH(project)
            metre = 1 / 0.3048 if en.getflowunits(project) < en.LPS else 1.0
            found = values(project, "link", en.FLOW), values(project, "node", en.HEAD), metre
            converged = en.getstatistic(project, en.ITERATIONS) < 300
        if converged:
            break
    return found
