"""One controller on one scenario, described in plain data that can be stored and sent."""

import sys
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, TypedDict

from priceflow.controllers import BUILT_IN, ENTRY_POINTS
from priceflow.files import plugins
from priceflow_bench.provenance import code_digest, digest
from priceflow_bench.results import Row
from priceflow_bench.sweep.inputs import PICKLED, Bundle, collect

MAX_CASES = 200_000


@cache
def _installed_code(group: str, name: str | None = None) -> list[Any]:
    """The version and source of installed plug-ins: an editable install changes without a new version."""
    found = []
    for point in plugins.installed(group).values():
        if name in (None, point.name):
            plugins.load_entry_point(point, object)
            path = Path(getattr(sys.modules[point.module.split(".")[0]], "__file__", None) or "")
            if not path.name:  # a namespace package
                path = Path(str(sys.modules[point.module].__file__))
            files = sorted(path.parent.rglob("*.py")) if path.name == "__init__.py" else [path]
            found.append([point.value, point.dist and point.dist.version, [collect(file, {}) for file in files]])
    return sorted(found, key=str)


def _canonical(value: Any) -> Any:
    """2.0 as 2, so that the spelling of a number does not change a key."""
    if isinstance(value, dict):
        return {key: _canonical(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_canonical(item) for item in value]
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _without_seeds(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    return {key: _without_seeds(item) for key, item in value.items() if key != "seed"}


class ScenarioSource(TypedDict, total=False):
    """A scenario comes from the catalogue's `problem`, from a `recipe`, or from a `file` and the `files` that it names.

    A recipe names a family. If that is a user's function, it has `options`, and is in the `file`. Otherwise the `file`
    is that of a user's cost. `data` is the digest of a problem's file.
    """

    problem: str
    data: str | None
    seed: int
    horizon: float
    step: float
    recipe: dict[str, Any]
    options: dict[str, Any]
    file: Bundle
    files: dict[str, Bundle]
    disturbances: dict[str, Any]
    plant: dict[str, Any]
    forecast: dict[str, Any]
    initial_prices: str


class ControllerSource(TypedDict, total=False):
    """A controller as plain data.

    `parameters` are those that were set, perhaps `relative` to the scenario. A user's controller has a `file`.
    """

    reference: str
    parameters: dict[str, Any]
    relative: bool
    file: Bundle


class ScoreSource(TypedDict):
    """A user's score: the `function` of that name in a `file`."""

    function: str
    file: Bundle


@dataclass(frozen=True)
class Case:
    """One controller on one scenario. `columns` are the row's names: nothing in them can change a number."""

    scenario: ScenarioSource
    controller: ControllerSource
    instants: int
    repeats: int
    timeout: float
    memory_gib: float
    columns: Row
    scores: list[ScoreSource] = field(default_factory=list)

    def bundles(self) -> list[Bundle]:
        own = filter(None, [self.scenario.get("file"), self.controller.get("file")])
        return [*own, *self.scenario.get("files", {}).values(), *(score["file"] for score in self.scores)]

    def loads_afresh(self) -> bool:
        """Whether a second run in one process would inherit no state from any code of the user's."""
        is_plugin = self.controller["reference"] not in BUILT_IN and "file" not in self.controller
        has_modules = any(len(bundle) > 1 or bundle[0][0] == PICKLED for bundle in self.bundles())
        return not (is_plugin or has_modules)

    def definition(self) -> str:
        """What is asked, apart from the code that answers. Rows with another definition are not comparable."""
        return digest([self.scenario, self.instants])[:16]

    def _costs(self) -> list[Any]:
        return _installed_code("priceflow.costs") if "file" in self.scenario else []

    def truth_key(self) -> str:
        return digest(["truth", _canonical(self.scenario), self.instants, self._costs(), code_digest()])

    def problem_key(self) -> str:
        """All the seeds of a scenario share it."""
        return digest(["problem", _canonical(_without_seeds(self.scenario)), self._costs(), code_digest()])

    def bound_key(self) -> str:
        """Seeds share a bound, since they are draws of one problem. Those of a user's function need not be."""
        return digest(["bound", self.truth_key()]) if "options" in self.scenario else self.problem_key()

    def key(self, threads: int) -> str:
        reference = self.controller["reference"]
        plugin = [] if reference in BUILT_IN or "file" in self.controller else _installed_code(ENTRY_POINTS, reference)
        return digest([self.truth_key(), _canonical(self.controller), plugin, self.scores, self.repeats, threads])
