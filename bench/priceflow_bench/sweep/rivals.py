"""Reads a suite's list of controllers, with their grids, their labels and their tuned settings."""

import json
from collections.abc import Iterator
from functools import cache
from itertools import product
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

from priceflow import InputError
from priceflow.controllers import BUILT_IN, Controller, build_controller, controller_class, defaults
from priceflow.files import plugins
from priceflow.files.text import read_toml, text_value
from priceflow.validation import limits
from priceflow.validation.errors import listing, unknown
from priceflow_bench.measure import controller_columns, label
from priceflow_bench.results import Row
from priceflow_bench.sweep.cases import MAX_CASES, ControllerSource
from priceflow_bench.sweep.inputs import Blobs, collect, pickled


class Rival(NamedTuple):
    """A case's controller, and the columns that name it. It `is_untuned` if it lacks the gains of our search."""

    source: ControllerSource
    columns: Row
    is_untuned: bool = False


def as_list(value: Any, key: str) -> list[Any]:
    if value == []:
        raise InputError(f"{key} is an empty list")
    return value if isinstance(value, list) else [value]


@cache
def _tuned() -> dict[str, dict[str, Any]]:
    return read_toml(Path(__file__).parent.parent / "tuned.toml")


def _tuned_blocks(name: str) -> list[str]:
    return [block for block, own in _tuned().items() if name in own]


def _tuned_settings(kind: type[Controller], block: Any, given: dict[str, Any]) -> dict[str, Any]:
    """Those whose switches are set as they are `given`."""
    blocks = _tuned_blocks(kind.name) if _is_built_in(kind) else []
    if not blocks:
        raise InputError(f"there are no tuned settings for {kind.name}. `priceflow tune` can search for some")
    if block not in blocks:
        raise InputError(f"{kind.name}: tuned: {unknown('block', block, blocks)}")
    entries = as_list(_tuned()[block][kind.name], "tuned")
    switches = {key: default for key, default in defaults(kind).items() if isinstance(default, bool)}
    for entry in entries:
        if all(entry.get(key, default) == given.get(key, default) for key, default in switches.items()):
            return dict(entry)
    raise InputError(f"{kind.name} was tuned only with {listing(switches)} as by default")


def _is_built_in(kind: type[Controller]) -> bool:
    return kind.name in BUILT_IN and controller_class(kind.name) is kind


def _is_untuned(kind: type[Controller], given: dict[str, Any]) -> bool:
    """One that plans over a `horizon` has no gains, and does well as it is."""
    has_gains = any(type(value) in (int, float) for value in given.values())
    if "horizon" in defaults(kind):
        return False
    return _is_built_in(kind) and bool(_tuned_blocks(kind.name)) and not has_gains


def notes_on_tuning(rivals: list[Rival]) -> list[str]:
    """For controllers that are ranked against each other."""
    names = [rival.columns["controller"] for rival in rivals]
    untuned = [name for name, rival in zip(names, rivals, strict=True) if rival.is_untuned and names.count(name) == 1]
    if len(rivals) < 2 or not untuned:
        return []
    example = f'{{ name = "{untuned[0]}", tuned = "{_tuned_blocks(untuned[0])[0]}" }}'
    return [f"the suite ranks {listing(untuned)} at the default gains, which are easy to beat. Try {example}"]


def _from_object(controller: Controller, blobs: Blobs) -> Rival:
    kind = type(controller)
    given = {name: value for name, default in defaults(kind).items() if (value := getattr(controller, name)) != default}
    try:
        json.dumps(given)
    except TypeError as error:
        raise InputError(f"{kind.name}: a sweep stores parameters as numbers, text and lists ({error})") from None
    source = ControllerSource(reference=kind.name, parameters=given)
    if not _is_built_in(kind):
        source["file"] = pickled(kind, blobs)
    return Rival(source, controller_columns(controller, given), _is_untuned(kind, given))


def _from_entry(entry: Any, folder: Path, blobs: Blobs) -> Iterator[Rival]:
    """Every combination of its parameters. A list of values is a grid."""
    grid = dict(entry) if isinstance(entry, dict) else {"name": entry}
    reference = text_value(grid.pop("name", None), "a controller's name")
    source = ControllerSource(reference=reference)
    if parts := plugins.split_reference(reference):
        path = folder / parts.file.replace("\\", "/")
        source = {"reference": parts.name, "file": collect(path, blobs)}
        reference = f"{path}:{parts.name}"
    kind = controller_class(reference)
    own_label, block = (None if key in defaults(kind) else grid.pop(key, None) for key in ("label", "tuned"))
    axes = {key: as_list(values, key) for key, values in grid.items()}
    limits.require(prod(map(len, axes.values())), MAX_CASES, "parameter combinations")
    for values in product(*axes.values()):
        given = dict(zip(grid, values, strict=True))
        varied = {key: value for key, value in given.items() if len(axes[key]) > 1}
        if block is not None:
            given = _tuned_settings(kind, block, given) | given
        columns = controller_columns(build_controller(kind, given), given)
        if own_label is not None:
            columns["label"] = label(text_value(own_label, "label"), varied)
        yield Rival(source | {"parameters": given}, columns, block is None and _is_untuned(kind, given))


def read_rivals(entries: Any, folder: Path, blobs: Blobs) -> list[Rival]:
    rivals: list[Rival] = []
    for entry in as_list(entries, "controllers"):
        if isinstance(entry, Controller) or (isinstance(entry, type) and issubclass(entry, Controller)):
            rivals.append(_from_object(build_controller(entry, {}) if isinstance(entry, type) else entry, blobs))
        else:
            rivals += _from_entry(entry, folder, blobs)
    return rivals
