"""Keeps the rows or the cases that match patterns such as scenario=grid-*."""

from collections.abc import Callable, Sequence
from fnmatch import fnmatchcase
from typing import TypeVar

from priceflow import InputError
from priceflow.validation.errors import listing, unknown
from priceflow_bench.results import Line, named_in

_KEYS = ("scenario", "group", "nodes", "seed", "controller", "label", "block")
Item = TypeVar("Item")


def _matches(value: object, pattern: str) -> bool:
    if isinstance(value, float | int):
        try:
            return float(pattern) == value
        except ValueError:
            pass
    return str(value) == pattern or fnmatchcase(str(value), pattern)


def _matching(values: list[object], key: str, pattern: str) -> set[object]:
    """A label that no row has stands for that controller with any settings."""
    found = {value for value in values if _matches(value, pattern)}
    if key == "label" and not found:
        return {value for value in values if str(value).startswith(f"{pattern}(")}
    return found


def filtered(items: list[Item], filters: str | Sequence[str], columns: Callable[[Item], Line]) -> list[Item]:
    """Patterns on one key are alternatives, and every key must match."""
    keys = [*_KEYS, *named_in(map(columns, items), "swept")]
    patterns: dict[str, list[str]] = {}
    for text in [filters] if isinstance(filters, str) else filters:
        key, equals, pattern = text.partition("=")
        if not equals or key not in keys:
            raise InputError(f"--filter {text}: expected KEY=PATTERN; {unknown('key', key, keys)}")
        patterns.setdefault(key, []).append(pattern)
    for key, wanted in patterns.items():
        values = list(dict.fromkeys(columns(item).get(key) for item in items))
        kept = set().union(*(_matching(values, key, pattern) for pattern in wanted))
        if not kept:
            raise InputError(f"no case has {key} = {listing(wanted)}. There are: {listing(map(str, values), 30)}")
        items = [item for item in items if columns(item).get(key) in kept]
    return items
