"""What the figure against size shows: the error, the peak load and the run time, in a row for each experiment."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import zip_longest
from statistics import median_low
from typing import Any

from priceflow import SampledController
from priceflow.controllers import BUILT_IN, controller_class
from priceflow_bench.reports.charts import FITTED_SIZES, fitted_exponent
from priceflow_bench.reports.marks import UNLEVELLED, faults
from priceflow_bench.reports.sentences import joined, short_names
from priceflow_bench.reports.summary import Point, centre_words, grouped, rough, shortfall, spread
from priceflow_bench.reports.verdict import GROUPS, PAPERS_LAW, by_group, group_of, headline, standings
from priceflow_bench.results import Row, named_in, number

LOAD = "peak_utilisation"
TIME = "run_seconds"
FLOOR = "levelling_floor"
# The family of scenarios that come from files.
FILES = "scenarios"
_MOST_CURVES = 8
_MOST_EXPERIMENTS = 6
_MEASURES = {"storage": "stores", "levels": "stores", "supply_rate": "its rate", "in_transit": "goods in transit"}


def _block_name(row: Row) -> str:
    """The `name` of the row's block in its suite, if it has one."""
    named = re.search(r" \((.*)\)$", row.get("block") or "")
    return named[1] if named else ""


def family_of(row: Row) -> str:
    return (row["group"] or FILES).removeprefix(f"{_block_name(row)}-")


@dataclass(frozen=True)
class Experiment:
    """The runs of one block on one family. `start` says in words how they begin, as far as that is known."""

    rows: list[Row]
    start: str

    @property
    def name(self) -> str:
        first = self.rows[0]
        swept = [f"{key}={number(first, key):g}" for key in named_in([first], "swept")]
        parts = [_block_name(first), *swept, *(first["disturbances"] or "").split()]
        return " ".join(dict.fromkeys(filter(None, parts)))

    @cached_property
    def error(self) -> str:
        """The score in the first panel."""
        return headline(self.rows, pooled=True)

    @cached_property
    def by_label(self) -> dict[str, list[Row]]:
        return grouped(self.rows, "label")

    def curve(self, label: str, metric: str) -> list[Point]:
        """A point for each size that has a value."""
        return self._points(self.by_label.get(label, []), label, metric)

    @cached_property
    def floor(self) -> list[Point]:
        """That of the integral error. A seed counts once, however many controllers have run on it."""
        known = {(run["nodes"], run["seed"]): run for run in self.rows if number(run, FLOOR) is not None}
        return self._points(list(known.values()), "", FLOOR)

    def _points(self, runs: list[Row], label: str, metric: str) -> list[Point]:
        spreads = {nodes: spread(alike, metric) for nodes, alike in sorted(grouped(runs, "nodes").items())}
        names = {"block": self.name, "label": label, "metric": metric}
        return [
            names | {"nodes": nodes, "value": found.centre, "low": found.low, "high": found.high}
            for nodes, found in spreads.items()
            if found
        ]

    def leaves_unlevelled(self, label: str) -> bool:
        return any(fault.mark is UNLEVELLED for fault in faults(self.by_label.get(label, [])))


@dataclass(frozen=True)
class Sizes:
    """The experiments on one family, of which the first few are drawn."""

    family: str
    experiments: list[Experiment]

    @property
    def drawn(self) -> list[Experiment]:
        return self.experiments[:_MOST_EXPERIMENTS]

    @cached_property
    def rows(self) -> list[Row]:
        return [row for experiment in self.experiments for row in experiment.rows]

    @cached_property
    def labels(self) -> list[str]:
        """Those that get a curve. Of too many, they are the paper's law and then the best of each group in turn."""
        every = list(grouped(self.rows, "label"))
        metric = self.experiments[0].error
        ranked = [[one.label for one in standings(rows, metric)] for rows in by_group(self.rows).values()]
        in_turn = [label for rank in zip_longest(*ranked) for label in rank if label]
        chosen = sorted(in_turn, key=lambda label: label != PAPERS_LAW)[:_MOST_CURVES]
        return [label for label in every if label in chosen]

    @cached_property
    def names(self) -> dict[str, str]:
        return short_names(self.rows)

    @property
    def points(self) -> list[Point]:
        """The figure's CSV file, which also has what is not drawn."""
        points = []
        for experiment in self.experiments:
            for label in experiment.by_label:
                for metric in (experiment.error, LOAD, TIME):
                    points += experiment.curve(label, metric)
            points += experiment.floor
        return points

    def told(self, label: str) -> str:
        """What a controller is told. Of a user's own, the results know only the group."""
        row = next(row for row in self.rows if row["label"] == label)
        if row["controller"] not in BUILT_IN or group_of(row) not in ("supply", "neighbours"):
            return GROUPS[group_of(row)].lower()
        kind = controller_class(row["controller"])
        measured = ", ".join(_MEASURES.get(name, name) for name in kind.measures)
        sampled = ", once a step" if issubclass(kind, SampledController) else ""
        return measured + sampled + ("; neighbours only" if kind.local else "")

    def _growth(self, experiment: Experiment) -> str:
        """By what factor each controller's run time grows, from the least size to the greatest."""
        sizes = sorted(grouped(experiment.rows, "nodes"))
        parts = []
        for label in self.labels:
            seconds = {point["nodes"]: point["value"] for point in experiment.curve(label, TIME)}
            if seconds.get(sizes[0]) and sizes[-1] in seconds:
                fit = fitted_exponent(list(seconds), list(seconds.values()))
                slope = f" (slope {fit[0]:.1f})" if fit else ""
                parts.append(f"{rough(seconds[sizes[-1]] / seconds[sizes[0]])} for {self.names[label]}{slope}")
        if not parts:
            return ""
        opening = f"In {experiment.name}, from" if experiment.name else "From"
        span = f"{sizes[0]:,} to {sizes[-1]:,} nodes"
        return f"{opening} {span} the run time grows by a factor of {joined(parts, _MOST_CURVES)}."

    @property
    def caption(self) -> str:
        growths = [self._growth(experiment) for experiment in self.drawn]
        parts = [f"A point is the {centre_words(self.rows)} over the seeds, and its bar is their range."]
        if any(experiment.error == "integral_error" for experiment in self.drawn):
            parts.append("The error is the integral error: the distance from the optimal flows over the whole run.")
        parts += growths
        if any(growths):
            parts.append("A slope is fitted to the three largest sizes, and 1 means growth in proportion to the size.")
        if unfinished := shortfall(self.rows):
            parts.append(f"Runs that did not finish are left out: {unfinished}.")
        left_out = [name for label, name in self.names.items() if label not in self.labels]
        left_out += [experiment.name for experiment in self.experiments[_MOST_EXPERIMENTS:]]
        if left_out:
            parts.append(f"The figure's CSV file also has {joined(left_out, _MOST_CURVES)}.")
        return " ".join(filter(None, parts))


def _start(rows: list[Row], sources: Mapping[str, Any]) -> str:
    """`sources` has the definition of each scenario, if the suite's provenance is there."""
    floors = [floor for row in rows if (floor := number(row, FLOOR)) is not None]
    parts = ["uneven stores" if any(floors) else "level stores"] if floors else []
    source = sources.get(rows[0]["scenario"], {})
    if "initial_prices" in source:
        parts.append("optimal prices")
    start = f"starts from {' and '.join(parts)}" if parts else ""
    jump = "the supply jumps once" if source.get("recipe", {}).get("switch") else ""
    return "; ".join(filter(None, [start, jump]))


def _experiments(rows: list[Row], sources: Mapping[str, Any]) -> Iterator[Experiment]:
    """Those with enough sizes. A controller that ran on one size alone has no curve."""
    keys = "block", "disturbances", *named_in(rows, "swept")
    for own in grouped((dict.fromkeys(keys) | row for row in rows), *keys).values():
        curves = [runs for runs in grouped(own, "label").values() if len(grouped(runs, "nodes")) > 1]
        kept: list[Any] = [run for runs in curves for run in runs]
        if len({run["nodes"] for run in kept if run["status"] == "ok"}) >= FITTED_SIZES:
            yield Experiment(kept, _start(kept, sources))


def figures_of_sizes(rows: list[Row], provenance: Mapping[str, Any]) -> list[Sizes]:
    """One for each family that has enough sizes."""
    try:
        sources = {case["columns"]["scenario"]: dict(case["scenario"]) for case in provenance.get("cases", [])}
    except (KeyError, TypeError, ValueError):  # a report needs no provenance, so a damaged one must not stop it
        sources = {}
    families: dict[str, list[Row]] = {}
    # The seeds of a user's family may differ a little in their nodes, and still make one point.
    for seeds in grouped((row for row in rows if row["nodes"]), "scenario").values():
        nodes = median_low(row["nodes"] or 0 for row in seeds)
        families.setdefault(family_of(seeds[0]), []).extend(row | {"nodes": nodes} for row in seeds)
    found = [Sizes(family, list(_experiments(own, sources))) for family, own in families.items()]
    found = [sizes for sizes in found if sizes.experiments]
    # Scenarios from files need have nothing in common, so any family says more.
    return [sizes for sizes in found if sizes.family != FILES] or found
