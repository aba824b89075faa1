"""Ranks controllers against those that may know as much as they do, after the limits."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median
from typing import Any, NamedTuple

from priceflow.controllers import BUILT_IN, controller_class
from priceflow.scoring import SCORES
from priceflow_bench.measure import knowledge
from priceflow_bench.reports.summary import Spread, grouped, shortfall, spread
from priceflow_bench.results import Line, Row, number

GROUPS = {
    "supply": "Knows the supply",
    "forecast": "Knows a forecast",
    "neighbours": "Talks to neighbours only",
    "frequencies": "Knows only the supply's frequencies",
    "storage": "Knows nothing of the supply",
    "other": "Other",
}
PAPERS_LAW = "pricing"


class Mark(NamedTuple):
    """A run earns it if a score passes its tolerance. The first of the `columns` that it has counts.

    A score with no tolerance earns it by being negative.
    """

    columns: tuple[str, ...]
    sign: str
    words: str

    def is_earned(self, run: Row) -> bool:
        for column in self.columns if run["status"] == "ok" else ():
            if (value := number(run, column)) is not None:
                tolerance = SCORES[column].tolerance
                return value < 0 if tolerance is None else value > tolerance
        return False


# A second column is for results that are too old to have the first.
MARKS = (
    Mark(("capacity_violation",), "†", "overloads a line"),
    Mark(("storage_violation",), "†", "breaks a store's limit"),
    Mark(("unbalanced_share", "junction_imbalance"), "†", "leaves a junction unbalanced"),
    Mark(("excess_cost", "regret"), "†", "beats the plan"),
    Mark(("unlevelled_share",), "‡", "leaves the storage unlevelled"),
)
# The scores that can rank runs by their cost, in order of preference.
COST_SCORES = ("missed_saving", "excess_cost", "regret")


def is_enforced(rows: list[Row]) -> bool:
    """Whether these runs were on the enforced plant, which alone has shortages."""
    return any(number(row, "unmet_share") is not None for row in rows)


def group_of(row: Row) -> str:
    """Older results lack the column, but a built-in controller's name tells."""
    if (knows := row.get("knows")) and knows in GROUPS:
        return knows
    return knowledge(controller_class(row["controller"])) if row.get("controller") in BUILT_IN else "other"


def by_group(rows: list[Row]) -> dict[str, list[Row]]:
    found = {name: [row for row in rows if group_of(row) == name] for name in GROUPS}
    return {name: own for name, own in found.items() if own}


def error_metric(rows: list[Row]) -> str:
    """Older results, and problems too large for the integral, have the error at the scored instants alone."""
    finished = [row for row in rows if row["status"] == "ok" and row.get("tracking_error") is not None]
    return "integral_error" if all(row.get("integral_error") is not None for row in finished) else "tracking_error"


def headline(rows: list[Row], *, pooled: bool = False) -> str:
    """The score that ranks these rows: the first cost score that all with a plan have, or else the flows' error.

    One scenario on the enforced plant is ranked in its own money, unless it is to be `pooled` with others.
    """
    planned = [row for row in rows if any(row.get(name) is not None for name in COST_SCORES)]
    shared = [name for name in COST_SCORES if all(row.get(name) is not None for row in planned)]
    if not (planned and shared):
        return error_metric(rows)
    if is_enforced(planned) and "excess_cost" in shared and len({row["scenario"] for row in rows}) == 1 and not pooled:
        return "excess_cost"
    return shared[0]


def worst(runs: Sequence[Line], column: str) -> float | None:
    return max((run[column] for run in runs if run["status"] == "ok" and run.get(column) is not None), default=None)


def faults(runs: list[Row]) -> dict[str, str]:
    """The words and the sign of each mark that some run earns."""
    return {mark.words: mark.sign for mark in MARKS if any(map(mark.is_earned, runs))}


def signs(runs: list[Row]) -> str:
    return "".join(dict.fromkeys(faults(runs).values()))


@dataclass(frozen=True)
class Standing:
    """`value` is the headline's median over the scenarios: its median, lowest and highest over the seeds."""

    label: str
    runs: list[Row]
    value: Spread | None

    @property
    def eligible(self) -> bool:
        return self.value is not None and not (faults(self.runs) or shortfall(self.runs))

    def median(self, column: str) -> float | None:
        return found.median if (found := spread(self.runs, column)) else None

    @property
    def rounded(self) -> float:
        """The headline to the three digits that rank. Time settles a tie."""
        return float(f"{self.value.median:.3g}") if self.value else math.inf

    def order(self) -> tuple[bool, bool, bool, float, float]:
        marks = signs(self.runs)
        seconds = self.median("run_seconds") or 0.0
        return self.value is None, "†" in marks, bool(marks or shortfall(self.runs)), self.rounded, seconds


def _over_seeds(runs: list[Row], metric: str) -> Spread | None:
    """A scenario with nothing random counts for every seed."""
    seeds = {run["seed"] for run in runs} - {None} or {None}
    each = [spread([run for run in runs if run["seed"] in (seed, None)], metric) for seed in seeds]
    values = [found.median for found in each if found]
    return Spread(median(values), min(values), max(values)) if values else None


def standings(rows: list[Row], metric: str) -> list[Standing]:
    found = [Standing(label, runs, _over_seeds(runs, metric)) for label, runs in grouped(rows, "label").items()]
    return sorted(found, key=Standing.order)


@dataclass(frozen=True)
class Block:
    """Scenarios with the same controllers, disturbances and score. Medians over anything else would mislead."""

    scenarios: list[str]
    disturbances: str
    seeds: int
    metric: str
    groups: dict[str, list[Standing]]

    @property
    def by_cost(self) -> bool:
        return self.metric in COST_SCORES

    @property
    def everyone(self) -> list[Standing]:
        return [standing for ranked in self.groups.values() for standing in ranked]


def _disturbances(rows: list[Row]) -> str:
    return next(filter(None, (row.get("disturbances") for row in rows)), "")


def blocks(rows: list[Row]) -> list[Block]:
    """The undisturbed first, and otherwise the largest."""
    alike: dict[tuple[object, ...], list[Row]] = {}
    for scenario, own in grouped(rows, "scenario").items():
        metric = headline(own, pooled=True)
        cost_score = metric if metric in COST_SCORES else None
        # An excess cost is in a scenario's own money, which cannot be pooled with another's.
        money = scenario if metric == "excess_cost" else None
        labels = frozenset(row["label"] for row in own)
        alike.setdefault((labels, _disturbances(own), cost_score, money), []).extend(own)
    return [
        Block(
            scenarios=list(grouped(own, "scenario")),
            disturbances=_disturbances(own),
            seeds=len({row["seed"] for row in own} - {None}),
            metric=headline(own),
            groups={group: standings(members, headline(own)) for group, members in by_group(own).items()},
        )
        for own in sorted(alike.values(), key=lambda own: (bool(_disturbances(own)), -len(own)))
    ]


def verdict_rows(rows: list[Row]) -> list[dict[str, Any]]:
    """For verdict.csv and the terminal."""
    return [
        {"block": position, "knows": group, "label": standing.label, "metric": block.metric}
        | (vars(standing.value) if standing.value else dict.fromkeys(("median", "low", "high")))
        | {"run_seconds": standing.median("run_seconds"), "marks": "; ".join(faults(standing.runs))}
        | {"unfinished": shortfall(standing.runs), "disturbances": block.disturbances}
        for position, block in enumerate(blocks(rows), 1)
        for group, ranked in block.groups.items()
        for standing in ranked
    ]
