"""Ranks controllers against those that may know as much as they do, after the limits."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import fmean, mean
from typing import Any

from priceflow.controllers import BUILT_IN, controller_class
from priceflow_bench.measure import knowledge
from priceflow_bench.reports.marks import faults, marked_runs
from priceflow_bench.reports.pairs import Estimate, estimate, gap, mean_score, win_share
from priceflow_bench.reports.summary import Spread, grouped, over_seeds, shortfall, spread
from priceflow_bench.results import Line, Row, is_uncertain, named_in, number, unswept_name

GROUPS = {
    "supply": "Knows the supply",
    "forecast": "Knows a forecast",
    "neighbours": "Talks to neighbours only",
    "frequencies": "Knows only the supply's frequencies",
    "storage": "Knows nothing of the supply",
    "other": "Other",
}
PAPERS_LAW = "pricing"
# A missed saving from here on is no saving to speak of.
_NO_SAVING = 0.99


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

    One scenario on the enforced plant is ranked in its own money, unless it is to be `pooled` with others. An
    uncertain one always is, since the mean of a share would say little.
    """
    planned = [row for row in rows if any(row.get(name) is not None for name in COST_SCORES)]
    shared = [name for name in COST_SCORES if all(row.get(name) is not None for row in planned)]
    if not (planned and shared):
        return error_metric(rows)
    is_alone = len(set(map(unswept_name, rows))) == 1 and (is_uncertain(rows) or not pooled)
    if is_enforced(planned) and "excess_cost" in shared and is_alone:
        return "excess_cost"
    return shared[0]


def worst(runs: Sequence[Line], column: str) -> float | None:
    return max((run[column] for run in runs if run["status"] == "ok" and run.get(column) is not None), default=None)


@dataclass(frozen=True, eq=False)
class Standing:
    """One controller's `runs` in a ranking by this `metric`."""

    label: str
    runs: list[Row]
    metric: str

    @cached_property
    def score(self) -> float | None:
        """The mean over the scenarios and the seeds, which ranks."""
        found = mean_score(self.runs, self.metric)
        return None if found is None else found.mean

    @cached_property
    def value(self) -> Spread | None:
        """The median over the scenarios: its centre, lowest and highest over the seeds."""
        return over_seeds(self.runs, self.metric)

    @cached_property
    def shortfall(self) -> str:
        """The runs that its score leaves out. Where the stores can save nothing, no controller has a share of that."""
        return shortfall(self.runs, None if self.metric in COST_SCORES else self.metric)

    @cached_property
    def eligible(self) -> bool:
        return self.score is not None and not (faults(self.runs) or self.shortfall)

    @property
    def slips(self) -> float:
        """The share of its runs that have a fault or did not finish."""
        return fmean(run["status"] != "ok" or bool(faults([run])) for run in self.runs)

    def median(self, column: str) -> float | None:
        return found.median if (found := spread(self.runs, column)) else None

    def centre(self, column: str) -> float | None:
        return found.centre if (found := spread(self.runs, column)) else None

    def is_level_with(self, other: "Standing") -> bool:
        """Whether rounding is all that parts their scores."""
        found = gap(self.runs, other.runs, self.metric)
        return self.eligible == other.eligible and found is not None and not found.is_resolved


def _in_order(unordered: list[Standing]) -> list[Standing]:
    """By their scores, with those that are not eligible last. Run time orders scores that we cannot tell apart."""
    by_score = sorted(unordered, key=lambda one: (one.score is None, not one.eligible, one.score or 0.0))
    levels: list[list[Standing]] = []
    for standing in by_score:
        if levels and standing.is_level_with(levels[-1][0]):
            levels[-1].append(standing)
        else:
            levels.append([standing])
    return [one for level in levels for one in sorted(level, key=lambda one: one.median("run_seconds") or 0.0)]


def standings(rows: list[Row], metric: str) -> list[Standing]:
    return _in_order([Standing(label, runs, metric) for label, runs in grouped(rows, "label").items()])


def _expected_bound(rows: list[Row]) -> float | None:
    """On the expected total cost, if the rows are of one scenario with random tables. Each seed may have its own."""
    bounds = {row["seed"]: bound for row in rows if (bound := row.get("expected_bound")) is not None}
    has_every_seed = all(row["seed"] in bounds for row in rows if row["status"] == "ok")
    return mean(bounds.values()) if bounds and has_every_seed and len(grouped(rows, "scenario")) == 1 else None


@dataclass(frozen=True)
class Contest:
    """Controllers in the order of their ranks, each with its gap to the first."""

    ranked: list[Standing]
    metric: str

    @property
    def first(self) -> Standing:
        return self.ranked[0]

    @cached_property
    def rivals(self) -> list[Standing]:
        """Those that the first must beat. One with a fault cannot tie with one that has none."""
        return [other for other in self.ranked[1:] if other.value and (other.eligible or not self.first.eligible)]

    @cached_property
    def gaps(self) -> dict[str, Estimate | None]:
        return {other.label: gap(other.runs, self.first.runs, self.metric) for other in self.ranked[1:]}

    @cached_property
    def is_lucky(self) -> bool:
        """Whether the first has paid clearly less than anyone can expect to, as if the seeds lacked a dear outcome."""
        bound = _expected_bound(self.first.runs)
        paid = None if bound is None else mean_score(self.first.runs, "total_cost")
        if bound is None or paid is None or paid.evidence != "sample":
            return False
        return paid.high is not None and paid.high < bound

    @cached_property
    def tied(self) -> list[Standing]:
        """The rivals that cannot be told from the first."""

        def is_beaten(rival: Standing) -> bool:
            found = self.gaps[rival.label]
            if found is None or self.is_lucky:
                return False
            return found.mean > found.resolution if found.evidence == "record" else found.is_clear

        return [other for other in self.rivals if not is_beaten(other)]

    @property
    def saves_nothing(self) -> bool:
        return self.metric == "missed_saving" and (self.first.score or 0.0) >= _NO_SAVING

    @property
    def is_on_one_record(self) -> bool:
        return any(found and found.evidence == "record" for found in self.gaps.values())

    @property
    def leader(self) -> Standing | None:
        """The first, if it has beaten every rival."""
        return self.first if self.first.eligible and not (self.tied or self.saves_nothing) else None

    @property
    def winner(self) -> Standing | None:
        """A lead on one recorded series may be chance, and does not win."""
        return None if self.is_on_one_record else self.leader

    def outcome(self, standing: Standing) -> str | None:
        if standing is self.leader:
            return "winner" if self.winner else "lead"
        return "tie" if standing in self.tied or (standing is self.first and self.tied) else None

    def wins(self, standing: Standing) -> float:
        """How often it has the lowest score, against the first and its rivals."""
        others = [other.runs for other in (self.first, *self.rivals) if other is not standing]
        return win_share(standing.runs, others, self.metric)


@dataclass(frozen=True)
class Block:
    """Scenarios of one kind with the same controllers and disturbances. A mean over anything else would mislead.

    `name` is empty for results that are too old to have it. The scenarios may differ in the keys that are `swept`.
    """

    rows: list[Row]
    metric: str
    groups: dict[str, Contest]

    @property
    def name(self) -> str:
        return self.rows[0].get("block") or ""

    @property
    def scenarios(self) -> list[str]:
        return list(grouped(self.rows, "scenario"))

    @property
    def swept(self) -> list[str]:
        return named_in(self.rows, "swept")

    @property
    def disturbances(self) -> str:
        return _disturbances(self.rows)

    @property
    def seeds(self) -> int:
        return len({row["seed"] for row in self.rows} - {None})

    @property
    def by_cost(self) -> bool:
        return self.metric in COST_SCORES

    @property
    def bound(self) -> float | None:
        return _expected_bound(self.rows)

    @cached_property
    def bound_above_plan(self) -> Estimate | None:
        """By how much the bound lies above the cost of the plan, on average over the seeds."""
        plans = {}
        for row in self.rows:
            total, excess = number(row, "total_cost"), number(row, "excess_cost")
            if total is not None and excess is not None:
                plans[row["seed"]] = total - excess
        bound = self.bound
        return None if bound is None or not plans else estimate([bound - plan for plan in plans.values()], self.rows)

    @property
    def unavoidable(self) -> float | None:
        """The excess cost that no controller can avoid. However lucky the seeds, it is no more than the first has."""
        found, first = self.bound_above_plan, self.overall.first.score
        return None if found is None or first is None else max(min(found.mean, first), 0.0)

    @property
    def everyone(self) -> list[Standing]:
        return [standing for contest in self.groups.values() for standing in contest.ranked]

    @cached_property
    def overall(self) -> Contest:
        return Contest(_in_order(self.everyone), self.metric)


def _disturbances(rows: list[Row]) -> str:
    """Apart from those that are swept."""
    swept = named_in(rows, "swept")
    found = next(filter(None, (row.get("disturbances") for row in rows)), "")
    return " ".join(part for part in found.split() if part.partition("=")[0] not in swept)


def _block(rows: list[Row]) -> Block:
    metric = headline(rows)
    groups = {group: Contest(standings(members, metric), metric) for group, members in by_group(rows).items()}
    return Block(rows, metric, groups)


def blocks(rows: list[Row]) -> list[Block]:
    """The undisturbed first, and otherwise the largest."""
    alike: dict[tuple[object, ...], list[Row]] = {}
    for own in grouped(rows, "scenario").values():
        metric = headline(own, pooled=True)
        cost_score = metric if metric in COST_SCORES else None
        # An excess cost is in a scenario's own money, which cannot be pooled with another's.
        money = unswept_name(own[0]) if metric == "excess_cost" else None
        labels = frozenset(row["label"] for row in own)
        key = own[0].get("block"), own[0].get("swept"), labels, _disturbances(own), cost_score, money
        alike.setdefault(key, []).extend(own)
    return [_block(own) for own in sorted(alike.values(), key=lambda own: (bool(_disturbances(own)), -len(own)))]


def _comparison(contest: Contest, standing: Standing) -> dict[str, Any]:
    found = contest.gaps.get(standing.label)
    mean, low, high = (found.mean, found.low, found.high) if found else (None, None, None)
    gaps = {"difference": mean, "difference_low": low, "difference_high": high}
    return gaps | {"wins": contest.wins(standing), "outcome": contest.outcome(standing)}


def verdict_rows(rows: list[Row]) -> list[dict[str, Any]]:
    """For verdict.csv and the terminal."""
    return [
        {"block": position, "knows": group, "label": standing.label, "metric": block.metric}
        | {key: getattr(standing.value, key, None) for key in ("median", "low", "high")}
        | {"run_seconds": standing.median("run_seconds")}
        | {"marks": "; ".join(fault.mark.words for fault in faults(standing.runs))}
        | {"unfinished": standing.shortfall, "disturbances": block.disturbances}
        | {"block_name": block.name, "seeds": block.seeds}
        | _comparison(contest, standing)
        | {"mean": standing.score, "expected_bound": block.bound}
        | {"unavoidable": block.unavoidable, "runs": len(standing.runs)}
        | {"broken_runs": marked_runs(standing.runs, "†"), "unlevelled_runs": marked_runs(standing.runs, "‡")}
        for position, block in enumerate(blocks(rows), 1)
        for group, contest in block.groups.items()
        for standing in contest.ranked
    ]
