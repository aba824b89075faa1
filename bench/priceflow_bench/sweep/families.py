"""A family is a function (size, seed, **options) that returns a scenario. It is one of ours, or in a user's file."""

import inspect
import json
import traceback
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import priceflow as pf
from priceflow.files import plugins
from priceflow_bench.provenance import digest
from priceflow_bench.sweep.cases import ScenarioSource
from priceflow_bench.sweep.generated import Recipe

Family = Callable[..., pf.Scenario]


def own_family(family: Any) -> plugins.Reference | None:
    """The file and the function, if a suite's entry names a family of the user's."""
    if not isinstance(family, str) or not (family.endswith(".py") or ".py:" in family):
        return None
    file, _, name = family.rpartition(":")
    if not (file.endswith(".py") and name.isidentifier()):
        raise pf.InputError(f'a family of your own must be "file.py:function", not {family!r}')
    return plugins.Reference(file.replace("\\", "/"), name)


def check_function(file: Path, name: str, options: Any) -> None:
    """It is loaded here once but not called, so that a mistake in the suite stops the sweep before it starts."""
    function = plugins.load_function(file, name)
    if not isinstance(options, dict):
        raise pf.InputError(f"options must be a table such as {{ pipes = 2 }}, not {options!r}")
    try:
        json.dumps(options)
    except TypeError:
        raise pf.InputError("options are stored as numbers, text and lists, so write a date in quotes") from None
    try:
        inspect.signature(function).bind(None, 0, **options)
    except TypeError as error:
        raise pf.InputError(f"{file}: {name} cannot take a size, a seed and the `options`: {error}") from None


def _checked(file: Path, name: str) -> Family:
    """The user's function, whose failures name the file and the line."""
    function = plugins.load_function(file, name)

    def family(size: int | None, seed: int, **options: Any) -> pf.Scenario:
        try:
            scenario = function(size, seed, **options)
        except pf.PriceflowError as error:  # any other exception is described with its place
            frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(file)]
            place = f"{file.name}, line {frames[-1].lineno}" if frames else file.name
            kind = pf.NotApplicable if isinstance(error, pf.NotApplicable) else pf.InputError
            raise kind(f"{error} ({place})") from None
        if not isinstance(scenario, pf.Scenario):
            code = getattr(inspect.unwrap(function), "__code__", None)
            place = f"{file.name}, line {code.co_firstlineno}" if code else file.name
            raise pf.InputError(f"{name} must return a Scenario, not a {type(scenario).__name__} ({place})")
        return scenario

    return family


def _built_in(name: str, cost_file: Path | None) -> Family:
    return lambda size, seed, **options: Recipe(name, size, seed, **options).build(cost_file)


def build_member(source: ScenarioSource, file: Path | None) -> pf.Scenario:
    """One scenario of a family, with its block's disturbances and plant. The `file` has a user's family or cost."""
    options = dict(source["recipe"])
    name, size, seed = options.pop("family"), options.pop("size", None), options.pop("seed", 0)
    added, plant = options.pop("disturbances", {}), options.pop("plant", {})
    is_users = "options" in source
    family = _checked(file, name) if file and is_users else _built_in(name, file)
    scenario = family(size, seed, **options, **source.get("options", {}))
    if not (added or plant):
        return scenario
    # A scenario that has made draws of its own keeps them.
    seeded = added if scenario.is_random else {"seed": seed} | added
    return scenario.replace(disturbances=replace(scenario.disturbances, **seeded), **plant)


def fingerprint(scenario: pf.Scenario) -> str:
    """It tells when two calls of a user's function gave different scenarios, though it does not cover everything."""
    network, times = scenario.network, scenario.times[scenario.instants(50)]
    arrays = [times, scenario.storage, scenario.supply.at(times), scenario.tolls.at(times), network.links]
    arrays += [network.costs.lower, network.costs.upper, network.costs.value(network.costs.idle + 1e-3)]
    rounded = [np.asarray(array, dtype=np.float32) for array in arrays]  # machines may differ in the last digits
    return digest(b"".join(array.tobytes() for array in rounded) + repr(scenario.disturbances).encode())
