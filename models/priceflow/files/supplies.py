"""Reads supply files: tables of harmonics and tables of samples."""

import re
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from priceflow import limits
from priceflow.arrays import Array
from priceflow.errors import InputError, located, unknown
from priceflow.files.dates import find_zone, read_dates
from priceflow.files.numbers import parse_number
from priceflow.files.tables import Table, TableOptions, fold, read_table
from priceflow.network.graph import Network
from priceflow.supply.harmonics import Harmonics
from priceflow.supply.samples import Samples

SAMPLE_KEYS = ("slack", "share", "max_gap", "fit")
DATE_KEYS = ("timezone", "date_order")
_HARMONIC_COLUMNS = ("node", "amplitude", "omega", "phase")
_TIME = ("time", "timestamp", "datetime", "date")
_UNITS = {"seconds": 1.0, "minutes": 60.0, "hours": 3600.0, "days": 86400.0}
_DURATION = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?")


@dataclass
class Clock:
    """Maps dates to scenario time. Without an origin, the first dated table's first date is its start."""

    unit: str = "hours"
    origin: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.unit, str) or self.unit not in _UNITS:
            raise InputError(unknown("unit", self.unit, _UNITS))
        if isinstance(self.origin, str):
            self.origin = read_dates([self.origin], lambda _: "origin", None, None)[0]
        elif type(self.origin) is date:
            self.origin = datetime.combine(self.origin, time())
        elif not isinstance(self.origin, datetime | None):
            raise InputError(f"origin must be a date such as 2026-03-29T00:00:00, not {self.origin!r}")

    def times(self, stamps: list[datetime], start: float, zone: Any) -> Array:
        if self.origin is None:
            self.origin = min(stamps) - timedelta(seconds=start * _UNITS[self.unit])
        elif self.origin.tzinfo is None and zone is not None:
            self.origin = self.origin.replace(tzinfo=zone).astimezone(UTC)
        if (self.origin.tzinfo is None) != (stamps[0].tzinfo is None):
            raise InputError("only one of these dates and the time origin has a UTC offset. Set `timezone`")
        return np.array([(stamp - self.origin).total_seconds() for stamp in stamps]) / _UNITS[self.unit]


class _Nodes:
    """Finds a node by its exact name, or else by the only name that differs in case, spacing or a final ".0"."""

    def __init__(self, network: Network) -> None:
        self._network, self._exact = network, set(network.nodes)

    @cached_property
    def _folded(self) -> dict[str, list[str]]:
        """Built only once a name has failed to match exactly, which in most files none does."""
        folded: dict[str, list[str]] = {}
        for node in self._network.nodes:
            folded.setdefault(fold(node), []).append(node)
        return folded

    def __call__(self, name: str) -> str:
        if name in self._exact:
            return name
        alike = self._folded.get(fold(name)) or self._folded.get(name.removesuffix(".0"), [])
        if len(alike) != 1:
            raise InputError(unknown("node", name, self._network.nodes))
        return alike[0]


def read_harmonics(path: Path, network: Network, options: TableOptions) -> Harmonics:
    table = read_table(path, [[name] for name in _HARMONIC_COLUMNS], options)
    node, *others = (table.require([name]) for name in _HARMONIC_COLUMNS)
    table.allow_only(_HARMONIC_COLUMNS)
    names, find = table.names(node), _Nodes(network)
    for row, name in enumerate(names):
        try:
            names[row] = find(name)
        except InputError as error:
            raise InputError(f"{table.place(row)}: {error}") from None
    amplitude, omega, phase = (table.numbers(column).tolist() for column in others)
    with located(path):
        supply = Harmonics(network, zip(names, amplitude, omega, phase, strict=True))
    supply.notes = tuple(table.notes)
    return supply


def _time_columns(table: Table, network: Network) -> list[str]:
    """One column, or a date beside a time of day."""
    found = [name for name in table.columns if fold(name) in _TIME and name not in network.nodes]
    if sorted(map(fold, found)) == ["date", "time"]:
        return sorted(found, key=fold)
    return found if len(found) == 1 else [table.require(_TIME)]


def _read_times(table: Table, columns: list[str], keys: dict[str, Any], clock: Clock) -> tuple[Array, list[str]]:
    """Scenario times, and the text that they came from unless that was a number."""
    first = table.columns[columns[0]][0]
    if len(columns) == 1 and any(parse_number(first, mark) is not None for mark in ".,"):
        for key in DATE_KEYS:
            if key in keys:
                raise InputError(f"{table.source}: `{key}` is set, but its times are plain numbers")
        return table.numbers(columns[0]), []
    texts = [" ".join(parts) for parts in zip(*map(table.names, columns), strict=True)]
    if len(columns) == 2:
        texts = [text.replace("T00:00:00.000 ", " ") for text in texts]  # a workbook's date has a time of its own
    durations = [_DURATION.fullmatch(text) for text in texts] if _DURATION.fullmatch(texts[0]) else [None]
    if all(durations):
        seconds = [3600 * int(d[1]) + 60 * int(d[2]) + float(d[3] or 0) for d in durations if d]
        return np.array(seconds) / _UNITS[clock.unit], texts
    zone = find_zone(keys["timezone"]) if "timezone" in keys else None
    stamps = read_dates(texts, table.place, keys.get("date_order"), zone)
    with located(table.source):
        return clock.times(stamps, keys.get("start", 0.0), zone), texts


def read_samples(path: Path, network: Network, keys: dict[str, Any], clock: Clock) -> Samples:
    table = read_table(path, [_TIME], TableOptions.take(keys))
    time_columns = _time_columns(table, network)
    columns: dict[str, str] = {}
    find = _Nodes(network)
    for name in [name for name in table.columns if name not in time_columns]:
        try:
            node = find(name)
        except InputError as error:
            table.pass_over(name, network.nodes, str(error))
            continue
        if columns.setdefault(node, name) != name:
            raise InputError(f"{path}: the columns {columns[node]!r} and {name!r} both give node {node!r}")
    times, texts = _read_times(table, time_columns, keys, clock)
    with located(path):
        limits.require(len(times) * len(network.nodes), limits.VALUES, "supply values (samples × nodes)")
    values = np.zeros((len(times), len(network.nodes)))
    for node, name in columns.items():
        values[:, network.node_index(node)] = table.numbers(name)
    lines, notes = table.lines, table.notes
    del table  # its text is many times the size of the numbers

    def describe(row: int) -> str:
        return f"t = {times[row]:g} ({texts[row] + ', ' if texts else ''}row {lines[row]})"

    try:
        supply = Samples(network, times, values, **{k: keys[k] for k in SAMPLE_KEYS if k in keys}, _describe=describe)
    except InputError as error:
        local = texts and "timezone" not in keys and "is repeated" in str(error)
        hint = ". If the clocks went back there, set `timezone`" if local else ""
        raise InputError(f"{path}: {error}{hint}") from None
    supply._span = (f"{supply._span[0]} of {path}", f"{supply._span[1]} of {path}")
    supply.notes = (*notes, *(f"{path}: {note}" for note in supply.notes))
    return supply
