"""Reads scenario files and network files."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import fields, replace
from datetime import date
from pathlib import Path
from typing import Any

from priceflow.costs.families import Cost
from priceflow.files import plugins
from priceflow.files.text import Locate, beside, check_version, read_bytes, read_toml, section, text_value
from priceflow.formats.epanet.plant import load_plant
from priceflow.formats.graphml import parse_graphml
from priceflow.formats.harmonics import read_harmonics
from priceflow.formats.matpower import load_case
from priceflow.formats.network_file import NetworkFile
from priceflow.formats.readings import Reading
from priceflow.formats.time_tables import (
    EXPORT_KEYS,
    SAMPLE_KEYS,
    TOLL_KEYS,
    UNCERTAIN_KEYS,
    Setting,
    Timed,
    read_time_table,
)
from priceflow.formats.times import TIME_KEYS, read_origin
from priceflow.network.edge_table import REQUIRED, EdgeList, Families, read_edges
from priceflow.network.graph import Network, from_edge_list
from priceflow.network.interchange import from_records
from priceflow.network.node_table import read_kinds
from priceflow.plant.disturbances import Disturbances
from priceflow.plant.outages import Outage
from priceflow.plant.scenario import Scenario
from priceflow.supply.base import Supply
from priceflow.supply.clock import Clock
from priceflow.supply.harmonics import Harmonics
from priceflow.supply.limits import Limits
from priceflow.supply.samples import Samples
from priceflow.supply.tolls import Tolls
from priceflow.tables.table import TABLE_KEYS, TableOptions, having, read_table
from priceflow.validation.arrays import finite_number, positive_number
from priceflow.validation.errors import InputError, listing, located
from priceflow.validation.labels import Names
from priceflow.validation.times import time_grid

FORMAT_VERSION = 1
_SECTIONS = (
    "format_version",
    "name",
    "costs",
    "network",
    "supply",
    "tolls",
    "limits",
    "plant",
    "outages",
    "initial",
    "time",
    "disturbances",
)
_EDGE_KEYS = (*TABLE_KEYS, "node_names")
_TIMED_KEYS = (*TABLE_KEYS, *TOLL_KEYS, *TIME_KEYS, *EXPORT_KEYS, *UNCERTAIN_KEYS)
_CASE_KEYS = ("ratings", "island", "absolute_reactance", "dispatch")


def _read_edges(path: Path, costs: Families, keys: dict[str, Any], enforced: bool) -> EdgeList:
    options = TableOptions.take(keys)
    if path.suffix.lower() not in (".graphml", ".xml"):
        if "node_names" in keys:
            raise InputError("node_names applies to a GraphML file")
        return read_edges(read_table(path, having(REQUIRED), options), costs)
    data = read_bytes(path)
    names = text_value(keys["node_names"], "node_names") if "node_names" in keys else None
    with located(path):
        nodes, records, notes = parse_graphml(data, names)
    edges = from_records(str(path), nodes, records, costs, options, enforced)
    edges.table.notes += [f"{path}: {note}" for note in notes]
    return edges


def _read_kinds(path: Path | None, nodes: Sequence[str], keys: dict[str, Any]) -> tuple[Any, list[str]]:
    if path is None:
        return None, []
    # `sheet` names the edges' sheet. A workbook's node table is found by its columns.
    table = read_table(path, having([["node"]]), replace(TableOptions.take(keys), sheet=None))
    return read_kinds(table, nodes), table.notes


def _read_network(
    path: Path, nodes: Path | None, costs: Families, keys: dict[str, Any], enforced: bool = False
) -> tuple[Network, list[str]]:
    edges = _read_edges(path, costs, keys, enforced)
    kinds, notes = _read_kinds(nodes, edges.names if nodes else (), keys)
    return from_edge_list(edges, kinds), edges.table.notes + notes


def load_network(
    path: str | os.PathLike[str],
    *,
    costs: Iterable[type[Cost]] = (),
    nodes: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Network:
    """Read a network from an edge table or a GraphML file.

    Args:
        path: A CSV, .xlsx or GraphML file.
        costs: Cost families of your own that the file names.
        nodes: The path of a node table.
        **options: The keys that a scenario file may put beside a table's name, such as `decimal` or `sheet`.

    Returns:
        The network. Its `notes` list what was adjusted.

    Example:
        >>> pf.load_network("edges.csv").nodes
        ('Plant', 'Hub', 'North', 'East', 'City')
    """
    import warnings

    network, notes = _read_network(
        Path(path), None if nodes is None else Path(nodes), costs, section(options, _EDGE_KEYS)
    )
    for note in (*notes, *network.notes):
        warnings.warn(note, stacklevel=2)
    return network


def _own_costs(entries: Any, locate: Locate) -> dict[str, type[Cost]]:
    families = {}
    for name, reference in section(entries, entries if isinstance(entries, dict) else ()).items():
        parts = plugins.split_reference(text_value(reference, name))
        if parts is None:
            raise InputError(f'{name} must be "file.py:Class", not {reference!r}')
        families[name] = plugins.load_class(locate(parts.file), parts.name, Cost)
    return families


def _one_of(entry: Any, choices: Mapping[str, Iterable[str]]) -> tuple[str, str, dict[str, Any]]:
    """Which kind of file a section names, that file, and the keys that go with that kind."""
    keys = section(entry, dict.fromkeys([*choices, *(key for extra in choices.values() for key in extra)]))
    given = [kind for kind in choices if kind in keys]
    if len(given) != 1:
        raise InputError(f"give exactly one of the keys {listing(map(repr, choices))}")
    (kind,) = given
    file = text_value(keys.pop(kind), kind)
    if misplaced := keys.keys() - set(choices[kind]):
        raise InputError(f"the key {min(misplaced)!r} does not go with {kind!r}")
    return kind, file, keys


def _network(entry: Any, costs: Families, locate: Locate, horizon: float, unit: str, enforced: bool) -> NetworkFile:
    choices = {"edges": (*_EDGE_KEYS, "nodes"), "case": (*_CASE_KEYS, "nodes"), "epanet": ("open_valves",)}
    kind, name, keys = _one_of(entry, choices)
    path = locate(name)
    nodes = locate(text_value(keys.pop("nodes"), "nodes")) if "nodes" in keys else None
    if kind == "edges":
        return NetworkFile(*_read_network(path, nodes, costs, keys, enforced))
    if kind == "epanet":
        return load_plant(path, horizon, unit, **keys)
    case = load_case(path, **keys)
    network = case.network
    kinds, notes = _read_kinds(nodes, case.network.nodes, {})
    if kinds is not None:
        ends = [(network.nodes[i], network.nodes[j]) for i, j in zip(network.sources, network.targets, strict=True)]
        network = Network(
            ends, network.given_costs, edges=network.edges, nodes=network.nodes, kinds=network.kinds.listed | kinds
        )
    return NetworkFile(
        network, [*(f"{path}: {note}" for note in case.notes), *notes], Harmonics.constant(network, case.supply)
    )


def _located(keys: dict[str, Any], locate: Locate) -> dict[str, Any]:
    """The keys of a table, with the path of any forecast's file."""
    forecast = keys.get("forecast", {})
    return keys if isinstance(forecast, dict) else keys | {"forecast": locate(text_value(forecast, "forecast"))}


def _start(entry: Any) -> float:
    return finite_number(entry.get("start", 0.0), "start") if isinstance(entry, dict) else 0.0


def _supply(entry: Any, setting: Setting, locate: Locate, ends: Sequence[float]) -> tuple[float, Supply]:
    """It holds until the first of the `ends` that lies after its start."""
    common = ("start", *TABLE_KEYS)
    kind, name, keys = _one_of(entry, {"harmonics": common, "table": (*common, *SAMPLE_KEYS, *_TIMED_KEYS)})
    start = _start(keys)
    if kind == "harmonics":
        return start, read_harmonics(locate(name), setting.network, TableOptions.take(keys))
    end = min((end for end in ends if end > start), default=start)
    return start, read_time_table(locate(name), _located(keys, locate), setting, Samples, (start, end))


def _table(entry: Any, kind: type[Timed], setting: Setting, locate: Locate, horizon: float) -> Timed:
    """A table of tolls or of limits."""
    keys = section(entry, ["table", *(["sets"] if kind is Limits else []), *_TIMED_KEYS], ["table"])
    path = locate(text_value(keys["table"], "table"))
    return read_time_table(path, _located(keys, locate), setting, kind, (0, horizon))


def _outage(entry: Any, network: Network, clock: Clock) -> Outage:
    keys = section(entry, ["edge", "start", "end"], ["edge", "start"])
    for key in ("start", "end"):
        if isinstance(keys.get(key), date):
            keys[key] = clock.moment(keys[key])
    keys["edge"] = network.edges[Names(network.edges, "edge")(keys["edge"])]
    return Outage(**keys)


def _each(keys: dict[str, Any], name: str, read: Callable[[Any], Any]) -> list[Any]:
    """Every entry of an array of tables."""
    entries = keys.get(name, [])
    found = []
    for number, entry in enumerate(entries if isinstance(entries, list) else [entries], 1):
        with located(f"[[{name}]] {number}"):
            found.append(read(entry))
    return found


def read_disturbances(entry: Any) -> dict[str, Any]:
    keys = section(entry, [field.name for field in fields(Disturbances)])
    Disturbances(**keys)
    return keys


def read_plant(entry: Any) -> dict[str, Any]:
    keys = section(entry, ["enforce_limits", "shortage", "spill"])
    if not isinstance(keys.get("enforce_limits", True), bool):
        raise InputError(f"enforce_limits must be true or false, not {keys['enforce_limits']!r}")
    for key in keys.keys() - {"enforce_limits"}:
        positive_number(keys[key], key, or_zero=True)
    return keys


def default_name(path: Path) -> str:
    return path.resolve().parent.name if path.stem == "scenario" else path.stem


def read_scenario(
    path: Path,
    locate: Locate,
    costs: Iterable[type[Cost]] = (),
    disturbances: dict[str, Any] | None = None,
    plant: dict[str, Any] | None = None,
    readings: list[Reading] | None = None,
) -> Scenario:
    """`disturbances` and `plant` are keys that replace the file's own. Each table in time adds to the `readings`."""
    document = read_toml(path)
    with located(path):
        check_version(document, FORMAT_VERSION)
        keys = section(document, _SECTIONS, ["network", "time"])
        with located("[time]"):
            time = section(keys["time"], ["horizon", "step", "unit", "origin"], ["horizon", "step"])
            time_grid(time["horizon"], time["step"])  # a hopeless grid is refused before any large file is read
            clock = Clock(time.get("unit", "hours"), read_origin(time.get("origin")))
        with located("[initial]"):
            initial = section(keys.get("initial", {}), ["storage", "prices", "flows"])
            for key, values in initial.items():
                if key == "prices" and isinstance(values, str):
                    continue  # the scenario checks the word
                for node, value in section(values, values if isinstance(values, dict) else ()).items():
                    finite_number(value, f"{key} of {'edge' if key == 'flows' else 'node'} {node!r}")
        with located("[disturbances]"):
            disturbed = Disturbances(**read_disturbances(keys.get("disturbances", {})) | (disturbances or {}))
        with located("[plant]"):
            plant = read_plant(keys.get("plant", {})) | (plant or {})
        with located("[costs]"):
            families = {family.name: family for family in costs} | _own_costs(keys.get("costs", {}), locate)
        with located("[network]"):
            from_file = _network(
                keys["network"], families, locate, time["horizon"], clock.unit, bool(plant.get("enforce_limits"))
            )
        network = from_file.network
        initial.setdefault("prices", from_file.prices)
        horizon = float(time["horizon"])
        setting = Setting(network, clock, float(time["step"]), [] if readings is None else readings)
        ends = [min(start, horizon) for start in _each(keys, "supply", _start)] + [horizon]
        supplies = _each(keys, "supply", lambda entry: _supply(entry, setting, locate, ends))
        if not (supply := supplies or from_file.supply):
            raise InputError("a [[supply]] entry is missing")
        scenario = Scenario(
            network,
            supply,
            horizon=time["horizon"],
            step=time["step"],
            disturbances=disturbed,
            tolls=from_file.tolls + _each(keys, "tolls", lambda entry: _table(entry, Tolls, setting, locate, horizon)),
            outages=from_file.outages + _each(keys, "outages", lambda entry: _outage(entry, network, clock)),
            name=text_value(keys["name"], "name") if "name" in keys else default_name(path),
            limits=_each(keys, "limits", lambda entry: _table(entry, Limits, setting, locate, horizon)),
            **initial,
            **plant,
        )
    scenario.notes = (*from_file.notes, *scenario.notes)
    scenario.origin = clock.origin
    scenario.unit = clock.unit
    return scenario


def load_scenario(path: str | os.PathLike[str], *, costs: Iterable[type[Cost]] = ()) -> Scenario:
    """Read a scenario file and the tables that it names.

    Args:
        path: The TOML file.
        costs: Cost families of your own that its tables name.

    Returns:
        The scenario. Its `notes` list what was adjusted.

    Raises:
        InputError: If a file is wrong. The message names the file and the row.

    Example:
        >>> pf.load_scenario("scenario.toml").horizon
        24.0
    """
    return read_scenario(Path(path), beside(Path(path)), costs)
