"""Reads a suite file, and crosses its scenarios, seeds, controllers and parameters into cases."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field, fields
from itertools import product
from math import prod
from pathlib import Path
from typing import Any

from priceflow import Disturbances, InputError
from priceflow.files.text import beside, check_version, read_toml, section, text_value
from priceflow.formats import read_disturbances, read_plant, read_scenario
from priceflow.network import check_request
from priceflow.validation import limits
from priceflow.validation.arrays import positive_number, whole_number
from priceflow.validation.errors import located, unknown
from priceflow.validation.times import time_grid
from priceflow_bench.filters import filtered
from priceflow_bench.results import Row, identity, swept_name, title, with_columns
from priceflow_bench.sweep.cases import MAX_CASES, Case, ControllerSource, ScenarioSource
from priceflow_bench.sweep.catalogue import find_problem
from priceflow_bench.sweep.generated import Recipe
from priceflow_bench.sweep.inputs import Blobs, Bundle, collect
from priceflow_bench.sweep.own_scores import read_scores
from priceflow_bench.sweep.rivals import Rival, as_list, notes_on_tuning, read_rivals

FORMAT_VERSION = 1
_FOLDER = Path(__file__).parent.parent / "suites"
_RECIPE_KEYS = [f.name for f in fields(Recipe) if f.name not in ("family", "size", "seed", "disturbances", "plant")]
_DEFAULTS = {
    "instants": 61,
    "repeats": 1,
    "timeout": 600.0,
    "memory_gib": 8.0,
    "relative": False,
    "controllers": ["pricing"],
}
_KEYS = [
    "families",
    "sizes",
    "scenarios",
    "problems",
    "seeds",
    "scores",
    "disturbances",
    "plant",
    "forecast",
    "initial_prices",
    *_RECIPE_KEYS,
    *_DEFAULTS,
]
# The keys of a block that hold one number.
_NUMBERS = [key for key in (*_RECIPE_KEYS, *_DEFAULTS) if key not in ("frequencies", "outage", "controllers")]
_SWEEPABLE = [*_NUMBERS, *(f.name for f in fields(Disturbances)), "shortage", "spill"]
# What the ranking of each kind of scenario is called.
_BLOCKS = {
    "town": "generated towns",
    "supply-chain": "generated supply chains",
    "microgrid": "real microgrids",
    "shop": "lost-sales shops",
}

# A case's scenario, and the columns that name it.
ScenarioPart = tuple[ScenarioSource, Row]


@dataclass
class Suite:
    """`folder` is where the user's own files are."""

    name: str
    cases: list[Case] = field(default_factory=list)
    blobs: Blobs = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    folder: Path | None = None


def built_in_suites() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_FOLDER.glob("*.toml"))}


def find_suite(name: str) -> Path:
    if name in built_in_suites():
        return built_in_suites()[name]
    if Path(name).suffix or Path(name).exists():
        return Path(name)
    raise InputError(f"{unknown('suite', name, built_in_suites())}, or the path of a suite file")


def _seeds(block: dict[str, Any], default: int = 0) -> Sequence[Any]:
    seeds = block.get("seeds", default)
    if not isinstance(seeds, dict):
        return as_list(seeds, "seeds")
    with located("seeds"):
        keys = section(seeds, ["count", "first"], ["count"])
        count, first = whole_number(keys["count"], "count", 1), whole_number(keys.get("first", 0), "first")
    limits.require(count, MAX_CASES, "seeds")
    return range(first, first + count)


def _notes_on_seeds(block: dict[str, Any]) -> list[str]:
    seed = block.get("seeds")
    if type(seed) is not int or seed < 2:
        return []
    return [f"seeds = {seed} is the one seed {seed}. For the seeds 0 to {seed - 1}, write seeds = {{ count = {seed} }}"]


def _plant(block: dict[str, Any]) -> ScenarioSource:
    """An unset key is left out, so that it does not change the definition of an old case."""
    return {"plant": block["plant"]} if block.get("plant") else {}


def _start(block: dict[str, Any]) -> ScenarioSource:
    if "initial_prices" not in block:
        return {}
    if block["initial_prices"] != "optimal":
        raise InputError(f'initial_prices must be "optimal", not {block["initial_prices"]!r}')
    return {"initial_prices": "optimal"}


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
    random = scenario.is_random  # seeds change nothing else in a scenario file
    names = Row(scenario=scenario.name, nodes=len(scenario.network.nodes), edges=len(scenario.network.edges))
    names["block"] = "scenario files"
    for seed in _seeds(block, scenario.disturbances.seed) if random else [None]:
        seeded = added if seed is None else added | {"seed": whole_number(seed, "seed")}
        yield source | {"disturbances": seeded}, names | {"seed": seed}


def _past(forecast: Any) -> dict[str, Any]:
    with located("forecast"):
        keys = section(forecast, ["period", "count"], ["period", "count"])
        return {"period": positive_number(keys["period"], "period"), "count": whole_number(keys["count"], "count", 1)}


def _from_catalogue(name: Any, block: dict[str, Any]) -> Iterator[ScenarioPart]:
    problem = find_problem(name)
    added = block.get("disturbances", {})
    times = {key: positive_number(block.get(key, default), key) for key, default in (("horizon", 24), ("step", 1))}
    time_grid(**times)
    Disturbances(**added).check_step(times["step"])
    names = Row(scenario=name, group=problem.kind, nodes=problem.nodes, edges=problem.edges)
    names["block"] = _BLOCKS.get(problem.kind, "real networks")
    random = not problem.patterned or Disturbances(**added).random
    for seed in _seeds(block) if random else [0]:
        source = ScenarioSource(problem=name, data=problem.data_digest(), seed=whole_number(seed, "seed"))
        source |= ScenarioSource(horizon=times["horizon"], step=times["step"]) | _plant(block)
        if "forecast" in block:
            source["forecast"] = _past(block["forecast"])
        yield source | {"disturbances": {"seed": seed} | added}, names | {"seed": seed if random else None}


def _scenarios(block: dict[str, Any], own: dict[str, Any], path: Path, suite: Suite) -> Iterator[ScenarioPart]:
    if ("families" in block) != ("sizes" in block) or not block.keys() & {"families", "scenarios", "problems"}:
        raise InputError("give `scenarios`, `problems`, or both `families` and `sizes`")
    if "families" not in block:
        allowed = {"horizon", "step"} if "problems" in block else set()
        if misplaced := (own.keys() & _RECIPE_KEYS) - allowed:
            raise InputError(f"{min(misplaced)} applies to `families` alone. A scenario file sets its own")
    problems = as_list(block["problems"], "problems") if "problems" in block else []
    has_others = block.keys() & {"families", "scenarios"} or any(find_problem(p).kind != "microgrid" for p in problems)
    if "forecast" in block and has_others:
        raise InputError("forecast applies to the microgrids alone. A scenario file sets its own in each table")
    for name in problems:
        yield from _from_catalogue(name, block)
    for name in as_list(block["scenarios"], "scenarios") if "scenarios" in block else []:
        yield from _from_file(beside(path)(text_value(name, "a scenario")), block, suite)
    if "families" in block:
        axes = [as_list(block["families"], "families"), as_list(block["sizes"], "sizes"), _seeds(block)]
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
            names = Row(scenario=f"{family}-{size}", group=family, seed=seed, nodes=size)
            yield source, names | {"block": _BLOCKS.get(family, "generated networks")}


def _is_swept(value: Any) -> bool:
    return isinstance(value, list) and all(type(item) in (int, float) for item in value)


def _points(block: dict[str, Any]) -> Iterator[tuple[dict[str, Any], dict[str, float]]]:
    """The block with one value in place of each list of numbers, and those values."""
    places = [(None, key) for key in _NUMBERS if _is_swept(block.get(key))]
    for table in ("disturbances", "plant"):
        own = block[table] if isinstance(block.get(table), dict) else {}
        places += [(table, key) for key, value in own.items() if key != "seed" and _is_swept(value)]  # type: ignore[misc]
    axes = [as_list(block[table][key] if table else block[key], key) for table, key in places]
    limits.require(prod(map(len, axes)), MAX_CASES, "combinations of values")
    for values in product(*axes):
        point = dict(block)
        for (within, key), value in zip(places, values, strict=True):
            point |= {within: point[within] | {key: value}} if within else {key: value}
        yield point, {key: value for (_, key), value in zip(places, values, strict=True)}


def _block_cases(
    block: dict[str, Any], own: dict[str, Any], path: Path, suite: Suite, rivals: list[Rival], swept: dict[str, float]
) -> Iterator[Case]:
    with located("disturbances"):
        read_disturbances(block.get("disturbances", {}))
    with located("plant"):
        read_plant(block.get("plant", {}))
    instants = whole_number(block["instants"], "instants")
    repeats = whole_number(block["repeats"], "repeats", 1)
    timeout = positive_number(block["timeout"], "timeout")
    memory_gib = positive_number(block["memory_gib"], "memory_gib")
    if not isinstance(block["relative"], bool):
        raise InputError(f"relative must be true or false, not {block['relative']!r}")
    relative = ControllerSource(relative=True) if block["relative"] else ControllerSource()
    scores = read_scores(block.get("scores", []), path.parent, suite.blobs, _SWEEPABLE)
    further = {"swept": " ".join(swept), "own_scores": " ".join(score["function"] for score in scores)}
    further_columns = {name: text for name, text in further.items() if text} | swept
    name = text_value(own["name"], "name") if "name" in own else ""
    prefix = name and f"{name}-"
    start = _start(block)
    for scenario, names in _scenarios(block, own, path, suite):
        scenario |= start
        names["scenario"] = swept_name(prefix + names["scenario"], swept)
        names["block"] = f"{names['block']} ({name})" if name else names["block"]
        if group := names.get("group"):
            names["group"] = prefix + group
        for rival in rivals:
            columns = with_columns(names, rival.columns, further_columns)
            yield Case(scenario, rival.source | relative, instants, repeats, timeout, memory_gib, columns, scores)


def load_suite(path: Path, controllers: Sequence[Any] = (), overrides: dict[str, Any] | None = None) -> Suite:
    """`controllers` replace the suite's own, and `overrides` replace its keys in every block."""
    document = read_toml(path)
    is_ours = path in built_in_suites().values()
    suite = Suite(path.stem, folder=Path() if is_ours else path.parent)
    chosen = read_rivals(list(controllers), Path(), suite.blobs) if controllers else []
    found: dict[tuple[Any, ...], Case] = {}
    with located(path):
        check_version(document, FORMAT_VERSION)
        shared = section(document, ["format_version", "description", "cases", *_KEYS])
        for number, entry in enumerate(as_list(shared.pop("cases", {}), "cases"), 1):
            with located(f"[[cases]] {number}"):
                own = section(entry, ["name", *_KEYS]) | (overrides or {})
                block: dict[str, Any] = _DEFAULTS | shared | own
                rivals = chosen or read_rivals(block["controllers"], path.parent, suite.blobs)
                suite.notes += _notes_on_seeds(block)
                if chosen or not is_ours:
                    suite.notes += notes_on_tuning(rivals)
                for point, swept in _points(block):
                    for case in _block_cases(point, own, path, suite, rivals, swept):
                        _add(case, found)
    suite.cases = list(found.values())
    return suite


def _add(case: Case, found: dict[tuple[Any, ...], Case]) -> None:
    if found.setdefault(identity(case.columns), case) != case:
        raise InputError(
            f"two different cases are both called {title(case.columns)!r}. "
            "Give a [[cases]] block, a scenario or a controller class its own `name`"
        )
    limits.require(len(found), MAX_CASES, "cases")


def filtered_cases(cases: list[Case], filters: str | Sequence[str]) -> list[Case]:
    return filtered(cases, filters, lambda case: case.columns)
