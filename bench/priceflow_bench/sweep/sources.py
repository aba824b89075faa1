"""The scenarios that a block of a suite names: files, problems from the catalogue, and members of families."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, fields
from itertools import product
from pathlib import Path
from typing import Any, Protocol

from priceflow import Disturbances, InputError
from priceflow.files.plugins import Reference
from priceflow.files.text import beside, section, text_value
from priceflow.formats import read_scenario
from priceflow.network import check_request
from priceflow.supply import Past
from priceflow.validation import limits
from priceflow.validation.arrays import positive_number, whole_number
from priceflow.validation.errors import located
from priceflow.validation.times import time_grid
from priceflow_bench.results import Row
from priceflow_bench.sweep.cases import MAX_CASES, ScenarioSource
from priceflow_bench.sweep.catalogue import find_problem
from priceflow_bench.sweep.families import check_function, own_family
from priceflow_bench.sweep.generated import Recipe
from priceflow_bench.sweep.inputs import Blobs, Bundle, collect
from priceflow_bench.sweep.rivals import as_list

RECIPE_KEYS = [f.name for f in fields(Recipe) if f.name not in ("family", "size", "seed", "disturbances", "plant")]
# What the ranking of each kind of scenario is called.
_BLOCKS = {
    "town": "generated towns",
    "supply-chain": "generated supply chains",
    "microgrid": "real microgrids",
    "shop": "lost-sales shops",
}

# A case's scenario, and the columns that name it.
ScenarioPart = tuple[ScenarioSource, Row]


class Inputs(Protocol):
    """Where the contents of files, and the notes on them, are gathered."""

    blobs: Blobs
    notes: list[str]


def _seeds(block: dict[str, Any], default: int = 0) -> Sequence[Any]:
    seeds = block.get("seeds", default)
    if not isinstance(seeds, dict):
        return as_list(seeds, "seeds")
    with located("seeds"):
        keys = section(seeds, ["count", "first"], ["count"])
        count, first = whole_number(keys["count"], "count", 1), whole_number(keys.get("first", 0), "first")
    limits.require(count, MAX_CASES, "seeds")
    return range(first, first + count)


def _plant(block: dict[str, Any]) -> ScenarioSource:
    """An unset key is left out, so that it does not change the definition of an old case."""
    return {"plant": block["plant"]} if block.get("plant") else {}


def _from_file(path: Path, block: dict[str, Any], found: Inputs) -> Iterator[ScenarioPart]:
    """The scenario is loaded here once, so that bad input stops the sweep before it starts."""
    files: dict[str, Bundle] = {}

    def locate(name: str) -> Path:
        files[name] = collect(beside(path)(name), found.blobs)
        return beside(path)(name)

    source = ScenarioSource(file=collect(path, found.blobs), files=files) | _plant(block)
    added = block.get("disturbances", {})
    scenario = read_scenario(path, locate, disturbances=added, plant=block.get("plant"))
    scenario.instants(block["instants"] or 1)
    found.notes += scenario.notes
    random = scenario.is_random  # seeds change nothing else in a scenario file
    names = Row(scenario=scenario.name, nodes=len(scenario.network.nodes), edges=len(scenario.network.edges))
    names["block"] = "scenario files"
    for seed in _seeds(block, scenario.disturbances.seed) if random else [None]:
        seeded = added if seed is None else added | {"seed": whole_number(seed, "seed")}
        yield source | {"disturbances": seeded}, names | {"seed": seed}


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
            past = Past.of(block["forecast"])
            source["forecast"] = {"period": past.period, "count": past.count}
        yield source | {"disturbances": {"seed": seed} | added}, names | {"seed": seed if random else None}


def _from_function(family: Reference, block: dict[str, Any], path: Path, found: Inputs) -> Iterator[ScenarioPart]:
    file, options = beside(path)(family.file), block.get("options", {})
    check_function(file, family.name, options)
    source = ScenarioSource(file=collect(file, found.blobs, with_data=True), options=options)
    settings = {key: block[key] for key in ("disturbances", "plant") if block.get(key)}
    sizes: list[int | None] = [whole_number(size, "a size", 1) for size in _listed(block, "sizes")]
    for size, seed in product(sizes or [None], _seeds(block)):
        recipe = {"family": family.name, "size": size, "seed": whole_number(seed, "seed")} | settings
        names = Row(scenario=f"{family.name}-{size}" if size else family.name, group=family.name, seed=seed, nodes=size)
        yield source | {"recipe": recipe}, names | {"block": f"{family.name} scenarios"}


def _from_recipe(family: Any, block: dict[str, Any], path: Path, found: Inputs) -> Iterator[ScenarioPart]:
    settings = {key: block[key] for key in (*RECIPE_KEYS, "disturbances", "plant") if key in block}
    for size, seed in product(as_list(block["sizes"], "sizes"), _seeds(block)):
        recipe = Recipe(family, size, seed, **settings)
        # Unset keys are left out, so that a new key does not change the definition of an old case.
        source = ScenarioSource(recipe={k: v for k, v in asdict(recipe).items() if v not in (None, {})})
        if recipe.own_cost:
            file = beside(path)(recipe.own_cost.file)
            source["file"] = collect(file, found.blobs)
            check_request(family, size, recipe.cost(file))
        names = Row(scenario=f"{family}-{size}", group=family, seed=seed, nodes=size)
        yield source, names | {"block": _BLOCKS.get(family, "generated networks")}


def _listed(block: dict[str, Any], key: str) -> list[Any]:
    return as_list(block[key], key) if key in block else []


def _has_built_in_family(block: dict[str, Any]) -> bool:
    return not all(map(own_family, _listed(block, "families")))


def has_own_family(block: dict[str, Any]) -> bool:
    return any(map(own_family, _listed(block, "families")))


def _check_keys(block: dict[str, Any], own: dict[str, Any]) -> None:
    """Refuse the block's `own` keys that would apply to none of its scenarios."""
    lacks_sizes = _has_built_in_family(block) and "sizes" not in block
    lacks_families = "sizes" in block and "families" not in block
    if lacks_sizes or lacks_families or not block.keys() & {"families", "scenarios", "problems"}:
        raise InputError("give `scenarios`, `problems`, or both `families` and `sizes`")
    allowed = {"horizon", "step"} if "problems" in block else set()
    if not _has_built_in_family(block) and (misplaced := (own.keys() & RECIPE_KEYS) - allowed):
        if "families" in block:
            raise InputError(f"{min(misplaced)} shapes the built-in families alone. Pass it to yours in `options`")
        raise InputError(f"{min(misplaced)} applies to `families` alone. A scenario file sets its own")
    if "options" in own and not has_own_family(block):
        raise InputError('options go to a family of your own, such as "my_networks.py:district"')
    kinds = {find_problem(name).kind for name in _listed(block, "problems")}
    if "forecast" in block and (block.keys() & {"families", "scenarios"} or kinds - {"microgrid"}):
        raise InputError("forecast applies to the microgrids alone. A scenario file sets its own in each table")


def block_scenarios(block: dict[str, Any], own: dict[str, Any], path: Path, found: Inputs) -> Iterator[ScenarioPart]:
    _check_keys(block, own)
    for name in _listed(block, "problems"):
        yield from _from_catalogue(name, block)
    for name in _listed(block, "scenarios"):
        yield from _from_file(beside(path)(text_value(name, "a scenario")), block, found)
    families = _listed(block, "families")
    if families:
        limits.require(len(families) * len(_listed(block, "sizes") or [0]) * len(_seeds(block)), MAX_CASES, "scenarios")
    for family in families:
        if function := own_family(family):
            yield from _from_function(function, block, path, found)
        else:
            yield from _from_recipe(family, block, path, found)
