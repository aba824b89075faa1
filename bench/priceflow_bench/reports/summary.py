"""Medians, means and ranges over seeds."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass
from statistics import fmean, geometric_mean, median
from typing import Any, NamedTuple, TypeVar

from priceflow.scoring import SCORES
from priceflow_bench.results import (
    ACCURACY,
    EFFORT,
    STATUSES,
    Line,
    Row,
    is_uncertain,
    named_in,
    number,
    rows_csv,
    score_failure,
)

METRICS = [*ACCURACY, *EFFORT]
# Scores that differ by less than these are not resolved, and count as equal. The ground truth is certified to 1e-8.
RESOLUTIONS = {"integral_error": 1e-5, "tracking_error": 1e-8, "missed_saving": 1e-5, "regret": 1e-7}
_WORDS = {"run_seconds": "run time (s)", "step_mean_seconds": "mean step (s)"}
# A line of a figure's or a table's data, whose columns are its own.
Point = dict[str, Any]
AnyLine = TypeVar("AnyLine", bound=Line)


def grouped(rows: Iterable[AnyLine], *keys: str) -> dict[Any, list[AnyLine]]:
    """Rows by the value of one key, or by a tuple of several, in order of first appearance."""
    groups: dict[Any, list[AnyLine]] = {}
    for row in rows:
        groups.setdefault(row[keys[0]] if len(keys) == 1 else tuple(row[key] for key in keys), []).append(row)
    return groups


@dataclass(frozen=True)
class Spread:
    """There is a `mean` only under an uncertain future, where a median would hide the rare shortages."""

    median: float
    low: float
    high: float
    mean: float | None = None

    @staticmethod
    def of(values: list[float], runs: Sequence[Line]) -> "Spread | None":
        if not values:
            return None
        return Spread(median(values), min(values), max(values), fmean(values) if is_uncertain(runs) else None)

    @property
    def centre(self) -> float:
        """What a table or a curve shows."""
        return self.median if self.mean is None else self.mean


def centre_words(runs: Iterable[Line]) -> str:
    return "mean" if is_uncertain(runs) else "median"


def _values(rows: Sequence[Line], metric: str) -> list[float]:
    """Those of the runs that finished. A run that never settled counts as the slowest to settle."""
    values = [row.get(metric) for row in rows if row.get("status", "ok") == "ok"]
    if metric == "settling_time":
        return [math.inf if value is None else value for value in values]
    return [value for value in values if value is not None]


def spread(rows: Sequence[Line], metric: str) -> Spread | None:
    return Spread.of(_values(rows, metric), rows)


def by_seed(runs: Sequence[Line], metric: str, pool: Callable[[list[float]], float] = median) -> list[float]:
    """For each seed, the scenarios' values in one number. A scenario with nothing random counts for every seed."""
    groups = grouped(runs, "seed")
    certain = groups.pop(None, [])
    each = [_values([*groups[seed], *certain], metric) for seed in sorted(groups)] or [_values(certain, metric)]
    return [pool(values) for values in each if values]


def over_seeds(runs: Sequence[Line], metric: str) -> Spread | None:
    return Spread.of(by_seed(runs, metric), runs)


def mean(values: Sequence[float]) -> float:
    """Unlike `fmean`, it takes infinities of both signs."""
    return sum(values) / len(values)


def shortfall(rows: Sequence[Line], metric: str | None = None) -> str:
    """The runs that a number over these rows leaves out, as in "1/3 failed". It is empty if there are none.

    With a `metric`, that includes finished runs whose score failed, or that lack a value which others have.
    """
    counts = Counter(row["status"] for row in rows)
    parts = [f"{counts[status]}/{len(rows)} {status}" for status in STATUSES[1:] if counts[status]]
    if metric is not None and metric != "settling_time":
        lacking = [row for row in rows if row["status"] == "ok" and row.get(metric) is None]
        has_failed = any(score_failure(metric) in (row.get("message") or "") for row in lacking)
        if lacking and (has_failed or len(lacking) < counts["ok"]):
            parts.append(f"{len(lacking)}/{len(rows)} have no {score_words(metric)}")
    return ", ".join(parts)


def star(rows: Sequence[Line], metric: str) -> str:
    """The mark of a number that leaves out some of these runs."""
    return "*" if shortfall(rows, metric) else ""


_IPOPT_BUILDS = ("ipopt", "ipopt(backend=casadi)", "ipopt(backend=cyipopt)")
STEP_COLUMNS = ["step_mean_seconds", "step_median_seconds", "step_p99_seconds", "setup_seconds", "max_flow_error"]


def speed_table(rows: list[Row]) -> list[Point]:
    """Sampled controllers' steps beside the plain `ipopt` row of the same scenario, and beside the faster build's."""
    table = []
    for (scenario, label), runs in (groups := grouped(rows, "scenario", "label")).items():
        builds = [spread(groups.get((scenario, name), []), "step_mean_seconds") for name in _IPOPT_BUILDS]
        if any(builds) and (own := spread(runs, "step_mean_seconds")):
            medians = {key: found.median if (found := spread(runs, key)) else None for key in STEP_COLUMNS}
            row = {"scenario": scenario, "label": label, "times_ipopt": builds[0] and builds[0].median / own.median}
            table.append(row | medians | {"times_faster_ipopt": min(b.median for b in builds if b) / own.median})
    return table


class _Effort(NamedTuple):
    seconds: float
    error: float


def _efforts(rows: list[Row], controller: str) -> list[_Effort]:
    """The mean step and the largest error of each setting of a controller."""
    settings = grouped((row for row in rows if row["controller"] == controller), "label").values()
    pairs = [(spread(runs, "step_mean_seconds"), spread(runs, "tracking_error")) for runs in settings]
    return [_Effort(seconds.median, error.high) for seconds, error in pairs if seconds and error]


def tracker_leads(rows: list[Row]) -> dict[str, float]:
    """For each scenario: Ipopt's fastest setting, over the fastest of the tracker's that is at least as accurate."""
    leads = {}
    for scenario, own in grouped(rows, "scenario").items():
        if rivals := _efforts(own, "ipopt"):
            rival = min(rivals)
            allowed = max(rival.error, RESOLUTIONS["tracking_error"])
            matching = [effort for effort in _efforts(own, "tracker") if effort.error <= allowed]
            if matching:
                leads[scenario] = rival.seconds / min(matching).seconds
    return leads


def speed_headline(rows: list[Row]) -> str:
    """The tracker's lead over Ipopt; empty unless several scenarios have both."""
    leads = tracker_leads(rows)
    if len(leads) < 2:
        return ""
    worst = min(leads, key=leads.__getitem__)
    return (
        f"At equal or better accuracy, tracker is {geometric_mean(leads.values()):.3g} times as fast as Ipopt's "
        f"fastest setting, as a geometric mean over {len(leads)} scenarios. Its smallest lead is {leads[worst]:.3g} "
        f"times, on {worst}."
    )


def rough(value: float) -> str:
    """Two digits, or all those before the point."""
    return f"{value:,.0f}" if 10 <= abs(value) < 1e9 else f"{value:.2g}"


def under_resolution(metric: str) -> str:
    """Such as "under 1e-5"."""
    return f"under {RESOLUTIONS[metric]:.0e}".replace("e-0", "e-")


def rough_score(score: float, metric: str) -> str:
    """As `rough`, but the digits of a score that we do not resolve would be noise."""
    return under_resolution(metric) if 0 < abs(score) < RESOLUTIONS.get(metric, 0.0) else rough(score)


def score_words(name: str) -> str:
    """For a heading or an axis. A user's score or key goes by its own name."""
    return SCORES[name].words if name in SCORES else _WORDS.get(name, name.replace("_", " "))


def tidy_csv(rows: list[Row]) -> bytes:
    """One measurement a row. A run that did not finish keeps one row, for its status."""
    long: list[Line] = []
    metrics = METRICS + named_in(rows, "own_scores")
    for row in rows:
        measured = [metric for metric in metrics if number(row, metric) is not None and row["status"] == "ok"]
        long += [{**row, "metric": metric, "value": number(row, metric)} for metric in measured] or [{**row}]
    columns = ["scenario", "group", "nodes", "edges", "seed", "controller", "label", "status", "metric", "value"]
    return rows_csv(long, columns + named_in(rows, "swept"))


def medians_csv(rows: list[Row]) -> bytes:
    long: list[Line] = []
    for runs in grouped(rows, "scenario", "label").values():
        base = {**runs[0], "runs": len(runs), "ok": sum(run["status"] == "ok" for run in runs)}
        spreads = {metric: spread(runs, metric) for metric in METRICS + named_in(runs, "own_scores")}
        lines = [
            base | asdict(found) | {"metric": metric, "left_out": shortfall(runs, metric)}
            for metric, found in spreads.items()
            if found
        ]
        long += lines or [base]
    columns = ["scenario", "nodes", "controller", "label", "runs", "ok", "metric", "median", "low", "high"]
    return rows_csv(long, [*columns, *named_in(rows, "swept"), "mean", "left_out"])
