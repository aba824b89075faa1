"""Reads a suite file, and crosses its scenarios, seeds, controllers and parameters into cases."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields
from itertools import product
from math import prod
from pathlib import Path
from typing import Any

from priceflow import Disturbances, InputError
from priceflow.files.text import check_version, read_toml, section, text_value
from priceflow.formats import read_disturbances, read_plant
from priceflow.validation import limits
from priceflow.validation.arrays import positive_number, whole_number
from priceflow.validation.errors import located, unknown
from priceflow_bench.filters import filtered
from priceflow_bench.results import identity, swept_name, title, with_columns
from priceflow_bench.sweep.cases import MAX_CASES, Case, ControllerSource, ScenarioSource, ScoreSource
from priceflow_bench.sweep.inputs import Blobs
from priceflow_bench.sweep.own_scores import is_free_name, read_scores
from priceflow_bench.sweep.rivals import Rival, as_list, notes_on_tuning, read_rivals
from priceflow_bench.sweep.sources import RECIPE_KEYS, block_scenarios, has_own_family

FORMAT_VERSION = 1
_FOLDER = Path(__file__).parent.parent / "suites"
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
    "options",
    "scenarios",
    "problems",
    "seeds",
    "scores",
    "disturbances",
    "plant",
    "forecast",
    "initial_prices",
    *RECIPE_KEYS,
    *_DEFAULTS,
]
# The keys of a block that hold one number.
_NUMBERS = [key for key in (*RECIPE_KEYS, *_DEFAULTS) if key not in ("frequencies", "outage", "controllers")]
_SWEEPABLE = [*_NUMBERS, *(f.name for f in fields(Disturbances)), "shortage", "spill"]
# The value of each swept number, by its table and its key. The table of a block's own keys has no name.
Swept = dict[tuple[str, str], float]


@dataclass
class Suite:
    """The cases of a suite file, with the files that they need. `folder` is where the user's own files are."""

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


def _notes_on_seeds(block: dict[str, Any]) -> list[str]:
    seed = block.get("seeds")
    if type(seed) is not int or seed < 2:
        return []
    return [f"seeds = {seed} is the one seed {seed}. For the seeds 0 to {seed - 1}, write seeds = {{ count = {seed} }}"]


def _start(block: dict[str, Any]) -> ScenarioSource:
    if "initial_prices" not in block:
        return {}
    if block["initial_prices"] != "optimal":
        raise InputError(f'initial_prices must be "optimal", not {block["initial_prices"]!r}')
    return {"initial_prices": "optimal"}


def _is_swept(value: Any) -> bool:
    return isinstance(value, list) and all(type(item) in (int, float) for item in value)


def _points(block: dict[str, Any]) -> Iterator[tuple[dict[str, Any], Swept]]:
    """The block with one value in place of each list of numbers, and those values."""
    places: list[tuple[str, str]] = [("", key) for key in _NUMBERS if _is_swept(block.get(key))]
    for table in ("disturbances", "plant", "options"):
        own = block[table] if isinstance(block.get(table), dict) else {}
        places += [(table, key) for key, value in own.items() if key != "seed" and _is_swept(value)]
    axes = [as_list(block[table][key] if table else block[key], key) for table, key in places]
    limits.require(prod(map(len, axes)), MAX_CASES, "combinations of values")
    for values in product(*axes):
        point = dict(block)
        for (within, key), value in zip(places, values, strict=True):
            point |= {within: point[within] | {key: value}} if within else {key: value}
        yield point, dict(zip(places, values, strict=True))


def _swept_columns(swept: Swept, source: ScenarioSource, scores: list[ScoreSource]) -> dict[str, float]:
    """Options apply to a user's family alone, and the keys that shape a built-in one do not apply to it."""
    columns: dict[str, float] = {}
    for (table, key), value in swept.items():
        is_foreign = (not table and key in RECIPE_KEYS) if "options" in source else table == "options"
        if is_foreign:
            continue
        if table == "options" and not is_free_name(key, [*columns, *(score["function"] for score in scores)]):
            raise InputError(f"the swept option {key!r} has the name of another column, or one with a space")
        columns[key] = value
    return columns


def _block_cases(
    block: dict[str, Any], own: dict[str, Any], path: Path, suite: Suite, rivals: list[Rival], swept: Swept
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
    name = text_value(own["name"], "name") if "name" in own else ""
    prefix = name and f"{name}-"
    start = _start(block)
    for scenario, names in block_scenarios(block, own, path, suite):
        scenario |= start
        values = _swept_columns(swept, scenario, scores)
        further = {"swept": " ".join(values), "own_scores": " ".join(score["function"] for score in scores)}
        further_columns = {column: text for column, text in further.items() if text} | values
        names["scenario"] = swept_name(prefix + names["scenario"], values)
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
        entries = as_list(shared.pop("cases", {}), "cases")
        for number, entry in enumerate(entries, 1):
            with located(f"[[cases]] {number}"):
                own = section(entry, ["name", *_KEYS]) | (overrides or {})
                block: dict[str, Any] = _DEFAULTS | shared | own
                if len(entries) == 1 and ("options" in block or has_own_family(block)):
                    own = shared | own  # no other block can use the keys at the top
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
