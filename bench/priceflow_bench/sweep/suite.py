"""Reads a suite file, and crosses its scenarios, seeds, controllers and parameters into cases."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field, fields
from fnmatch import fnmatchcase
from itertools import product
from math import prod
from pathlib import Path
from typing import Any

from priceflow import Disturbances, InputError
from priceflow.controllers import BUILT_IN, Controller, build_controller, controller_class, defaults
from priceflow.files import plugins
from priceflow.files.text import beside, check_version, read_toml, section, text_value
from priceflow.formats import read_disturbances, read_plant, read_scenario
from priceflow.network import check_request
from priceflow.validation import limits
from priceflow.validation.arrays import positive_number, whole_number
from priceflow.validation.errors import listing, located, unknown
from priceflow.validation.times import time_grid
from priceflow_bench.measure import controller_columns
from priceflow_bench.results import Row, identity, title
from priceflow_bench.sweep.cases import Case, ControllerSource, ScenarioSource
from priceflow_bench.sweep.catalogue import find_problem
from priceflow_bench.sweep.generated import Recipe
from priceflow_bench.sweep.inputs import Blobs, Bundle, collect, pickled

FORMAT_VERSION = 1
MAX_CASES = 200_000
_FOLDER = Path(__file__).parent.parent / "suites"
_RECIPE_KEYS = [f.name for f in fields(Recipe) if f.name not in ("family", "size", "seed", "disturbances", "plant")]
_FILTER_KEYS = ("scenario", "group", "nodes", "seed", "controller", "label")
_DEFAULTS = {
    "instants": 61,
    "repeats": 1,
    "timeout": 600.0,
    "memory_gib": 8.0,
    "relative": False,
    "controllers": ["pricing"],
}
_KEYS = ["families", "sizes", "scenarios", "problems", "seeds", "disturbances", "plant", *_RECIPE_KEYS, *_DEFAULTS]

# A case's scenario or controller, and the columns that name it.
ScenarioPart = tuple[ScenarioSource, Row]
ControllerPart = tuple[ControllerSource, Row]


@dataclass
class Suite:
    name: str
    cases: list[Case] = field(default_factory=list)
    blobs: Blobs = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def built_in_suites() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_FOLDER.glob("*.toml"))}


def find_suite(name: str) -> Path:
    if name in built_in_suites():
        return built_in_suites()[name]
    if Path(name).suffix or Path(name).exists():
        return Path(name)
    raise InputError(f"{unknown('suite', name, built_in_suites())}, or the path of a suite file")


def _items(value: Any, key: str) -> list[Any]:
    if value == []:
        raise InputError(f"{key} is an empty list")
    return value if isinstance(value, list) else [value]


def _from_object(controller: Controller, blobs: Blobs) -> ControllerPart:
    kind = type(controller)
    given = {name: value for name, default in defaults(kind).items() if (value := getattr(controller, name)) != default}
    try:
        json.dumps(given)
    except TypeError as error:
        raise InputError(f"{kind.name}: a sweep stores parameters as numbers, text and lists ({error})") from None
    built_in = kind.name in BUILT_IN and controller_class(kind.name) is kind
    source = ControllerSource(reference=kind.name, parameters=given)
    if not built_in:
        source["file"] = pickled(kind, blobs)
    return source, controller_columns(controller, given)


def _controllers(entries: Any, folder: Path, blobs: Blobs) -> Iterator[ControllerPart]:
    """Every combination of each entry's parameters. A list of values is a grid."""
    for entry in _items(entries, "controllers"):
        if isinstance(entry, Controller) or (isinstance(entry, type) and issubclass(entry, Controller)):
            yield _from_object(build_controller(entry, {}) if isinstance(entry, type) else entry, blobs)
            continue
        grid = dict(entry) if isinstance(entry, dict) else {"name": entry}
        reference = text_value(grid.pop("name", None), "a controller's name")
        source = ControllerSource(reference=reference)
        if parts := plugins.split_reference(reference):
            path = folder / parts.file.replace("\\", "/")
            source = {"reference": parts.name, "file": collect(path, blobs)}
            reference = f"{path}:{parts.name}"
        kind = controller_class(reference)
        axes = [_items(values, key) for key, values in grid.items()]
        limits.require(prod(map(len, axes)), MAX_CASES, "parameter combinations")
        for values in product(*axes):
            given = dict(zip(grid, values, strict=True))
            yield source | {"parameters": given}, controller_columns(build_controller(kind, given), given)


def _plant(block: dict[str, Any]) -> ScenarioSource:
    """An unset key is left out, so that it does not change the definition of an old case."""
    return {"plant": block["plant"]} if block.get("plant") else {}


def _from_file(path: Path, block: dict[str, Any], suite: Suite) -> Iterator[ScenarioPart]:
    """The scenario is loaded here once, so that bad input stops the sweep before it starts."""
    files: dict[str, Bundle] = {}

    def locate(name: str) -> Path:
        files[name] = collect(beside(path)(name), suite.blobs)
        return beside(path)(name)

    source = ScenarioSource(file=collect(path, suite.blobs), files=files) | _plant(block)
    added = block.get("disturbances", {})
    scenario = read_scenario(path, locate, disturbances=added, plant=block.get("plant"))
    scenario.instants(block["instants"] or 1)
    suite.notes += scenario.notes
    random = scenario.disturbances.random  # seeds change nothing else in a scenario file
    names = Row(scenario=scenario.name, nodes=len(scenario.network.nodes), edges=len(scenario.network.edges))
    for seed in _items(block.get("seeds", scenario.disturbances.seed), "seeds") if random else [None]:
        seeded = added if seed is None else added | {"seed": whole_number(seed, "seed")}
        yield source | {"disturbances": seeded}, names | {"seed": seed}


def _from_catalogue(name: Any, block: dict[str, Any]) -> Iterator[ScenarioPart]:
    problem = find_problem(name)
    added = block.get("disturbances", {})
    times = {key: positive_number(block.get(key, default), key) for key, default in (("horizon", 24), ("step", 1))}
    time_grid(**times)
    Disturbances(**added).check_step(times["step"])
    names = Row(scenario=name, group=problem.kind, nodes=problem.nodes, edges=problem.edges)
    random = not problem.patterned or Disturbances(**added).random
    for seed in _items(block.get("seeds", 0), "seeds") if random else [0]:
        source = ScenarioSource(problem=name, data=problem.data_digest(), seed=whole_number(seed, "seed"))
        source |= ScenarioSource(horizon=times["horizon"], step=times["step"]) | _plant(block)
        yield source | {"disturbances": {"seed": seed} | added}, names | {"seed": seed if random else None}


def _scenarios(block: dict[str, Any], own: dict[str, Any], path: Path, suite: Suite) -> Iterator[ScenarioPart]:
    if ("families" in block) != ("sizes" in block) or not block.keys() & {"families", "scenarios", "problems"}:
        raise InputError("give `scenarios`, `problems`, or both `families` and `sizes`")
    if "families" not in block:
        allowed = {"horizon", "step"} if "problems" in block else set()
        if misplaced := (own.keys() & _RECIPE_KEYS) - allowed:
            raise InputError(f"{min(misplaced)} applies to `families` alone. A scenario file sets its own")
    for name in _items(block["problems"], "problems") if "problems" in block else []:
        yield from _from_catalogue(name, block)
    for name in _items(block["scenarios"], "scenarios") if "scenarios" in block else []:
        yield from _from_file(beside(path)(text_value(name, "a scenario")), block, suite)
    if "families" in block:
        axes = [_items(block.get(key, 0), key) for key in ("families", "sizes", "seeds")]
        limits.require(prod(map(len, axes)), MAX_CASES, "scenarios")
        settings = {key: block[key] for key in (*_RECIPE_KEYS, "disturbances", "plant") if key in block}
        for family, size, seed in product(*axes):
            recipe = Recipe(family, size, seed, **settings)
            # Unset keys are left out, so that a new key does not change the definition of an old case.
            source = ScenarioSource(recipe={k: v for k, v in asdict(recipe).items() if v not in (None, {})})
            if recipe.own_cost:
                file = beside(path)(recipe.own_cost.file)
                source["file"] = collect(file, suite.blobs)
                check_request(family, size, recipe.cost(file))
            yield source, {"scenario": f"{family}-{size}", "group": family, "seed": seed, "nodes": size}


def _block_cases(
    shared: dict[str, Any], own: dict[str, Any], path: Path, suite: Suite, chosen: list[ControllerPart]
) -> Iterator[Case]:
    block: dict[str, Any] = _DEFAULTS | shared | own
    with located("disturbances"):
        read_disturbances(block.get("disturbances", {}))
    with located("plant"):
        read_plant(block.get("plant", {}))
    instants = whole_number(block["instants"], "instants")
    repeats = whole_number(block["repeats"], "repeats", 1)
    timeout = positive_number(block["timeout"], "timeout")
    memory_gib = positive_number(block["memory_gib"], "memory_gib")
    controllers = chosen or list(_controllers(block["controllers"], path.parent, suite.blobs))
    if not isinstance(block["relative"], bool):
        raise InputError(f"relative must be true or false, not {block['relative']!r}")
    if block["relative"]:
        controllers = [(source | {"relative": True}, columns) for source, columns in controllers]
    prefix = text_value(own["name"], "name") + "-" if "name" in own else ""
    for scenario, names in _scenarios(block, own, path, suite):
        names["scenario"] = prefix + names["scenario"]
        if group := names.get("group"):
            names["group"] = prefix + group
        for controller, columns in controllers:
            yield Case(scenario, controller, instants, repeats, timeout, memory_gib, names | columns)


def load_suite(path: Path, controllers: Sequence[Any] = (), overrides: dict[str, Any] | None = None) -> Suite:
    """`controllers` replace the suite's own, and `overrides` replace its keys in every block."""
    document = read_toml(path)
    suite = Suite(path.stem)
    chosen = list(_controllers(list(controllers), Path(), suite.blobs)) if controllers else []
    found: dict[tuple[Any, ...], Case] = {}
    with located(path):
        check_version(document, FORMAT_VERSION)
        shared = section(document, ["format_version", "description", "cases", *_KEYS])
        for number, entry in enumerate(_items(shared.pop("cases", {}), "cases"), 1):
            with located(f"[[cases]] {number}"):
                own = section(entry, ["name", *_KEYS]) | (overrides or {})
                for case in _block_cases(shared, own, path, suite, chosen):
                    if found.setdefault(identity(case.columns), case) != case:
                        raise InputError(
                            f"two different cases are both called {title(case.columns)!r}. "
                            "Give a [[cases]] block, a scenario or a controller class its own `name`"
                        )
                    limits.require(len(found), MAX_CASES, "cases")
    suite.cases = list(found.values())
    return suite


def filtered(cases: list[Case], filters: Sequence[str]) -> list[Case]:
    """Patterns on one key are alternatives, and every key must match."""
    patterns: dict[str, list[str]] = {}
    for text in filters:
        key, equals, pattern = text.partition("=")
        if not equals or key not in _FILTER_KEYS:
            raise InputError(f"--filter {text}: expected KEY=PATTERN; {unknown('key', key, _FILTER_KEYS)}")
        patterns.setdefault(key, []).append(pattern)
    for key, wanted in patterns.items():
        values = [str(case.columns.get(key)) for case in cases]
        cases = [c for c, v in zip(cases, values, strict=True) if any(v == p or fnmatchcase(v, p) for p in wanted)]
        if not cases:
            raise InputError(f"no case has {key} = {listing(wanted)}. There are: {listing(dict.fromkeys(values), 30)}")
    return cases
