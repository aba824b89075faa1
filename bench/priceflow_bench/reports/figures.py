"""Chooses the figures for a set of results, and says which question each helps to answer."""

import re
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from priceflow_bench.provenance import digest
from priceflow_bench.reports import bars, charts, drawing, grid, sentences
from priceflow_bench.reports.network import draw_network
from priceflow_bench.reports.sizes import Sizes, family_of, figures_of_sizes
from priceflow_bench.reports.sizes_drawing import Look, draw_sizes
from priceflow_bench.reports.summary import Point, grouped
from priceflow_bench.reports.verdict import COST_SCORES, GROUPS, Block, blocks, error_metric, group_of, is_enforced
from priceflow_bench.results import Row, identity, named_in

# A suite with no more scenarios than this has them all drawn, and a larger one a scenario from this many rankings.
_FEATURED = 6
_RANKINGS = 12
# For each quantity in time: the start of its files' names, and its question.
_COURSES = {
    "error": ("error", "tracking"),
    "utilisation": ("utilisation", "limits"),
    "spread": ("storage", "limits"),
    "fill": ("storage", "cost"),
}


class Picture(NamedTuple):
    """One figure of a report.

    `question` is "sizes", "answer", "tracking", "limits", "time" or "cost", or empty to keep it off the page.

    `points` are the figure's data.
    """

    kind: str
    subject: str
    question: str
    caption: str
    points: list[Point]
    draw: Callable[[], Figure]

    @property
    def name(self) -> str:
        return f"{self.kind}-{slug(self.subject)}" if self.subject else self.kind


class Companions(NamedTuple):
    """The rows of a sweep's errors.csv, events.csv and networks.csv."""

    course: list[Point]
    events: list[Point]
    networks: list[Point]


def slug(name: str) -> str:
    """A file name that any system and LaTeX accept, and that no other name shares."""
    plain = re.sub(r"[^a-z0-9-]+", "-", name.lower()).strip("-")[:60]
    return plain if plain == name else f"{plain}-{digest(name)[:6]}".lstrip("-")


def _featured(rows: list[Row], every: bool) -> list[str]:
    """All the scenarios if they are few or `every` one is wanted, and else the largest of each ranking."""
    sizes = {name: own[0]["nodes"] or 0 for name, own in grouped(rows, "scenario").items()}
    if every or len(sizes) <= _FEATURED:
        return list(sizes)
    return [max(block.scenarios, key=sizes.__getitem__) for block in blocks(rows)[:_FEATURED]]


def _work(rows: list[Row]) -> str:
    """Sampled controllers alone are compared by their own step, without the plant's time."""
    sampled = all(row["step_mean_seconds"] is not None for row in rows if row["status"] == "ok")
    return "step_mean_seconds" if sampled else "run_seconds"


def _rankings(ranked: list[Block]) -> Iterator[Picture]:
    for number, block in enumerate(ranked, 1):
        question = "answer" if number == 1 else "cost" if block.by_cost else "tracking"
        for kind, own, chart in (
            ("ranking", question, None if block.swept else bars.ranking(block)),
            ("limits", "limits", bars.worst_faults(block)),
        ):
            if chart is not None:
                yield Picture(kind, str(number), own, chart.caption, chart.points, partial(bars.draw_bars, chart))


def _sweeps(ranked: list[Block]) -> Iterator[tuple[str, str, str, charts.Chart]]:
    """A chart for each score and each swept key, at each value of the other keys."""
    for number, block in enumerate(ranked, 1):
        question = "answer" if number == 1 else "cost" if block.by_cost else "tracking"
        for key in block.swept:
            others = [other for other in block.swept if other != key]
            for rows in grouped(block.rows, "swept", *others).values():
                fixed = [f"{other}={rows[0].get(other):g}" for other in others]
                title = " ".join([sentences.where(block), *fixed])
                for metric in (block.metric, *named_in(rows, "own_scores")):
                    subject = "-".join([str(number), metric, key, *fixed]).replace("_", "-")
                    yield "sweep", subject, question, charts.against_column(title, rows, key, metric)
                    question = "cost" if block.by_cost else "tracking"


def _grids(ranked: list[Block]) -> Iterator[Picture]:
    for number, found in enumerate(grid.grids(ranked), 1):
        question = "cost" if found.metric in COST_SCORES else "tracking"
        yield Picture("scenarios", str(number), question, found.caption, found.points, partial(grid.draw_grid, found))


def _of_one_scenario(name: str, rows: list[Row], companions: Companions) -> Iterator[tuple[str, str, charts.Chart]]:
    finished = {identity(row) for row in rows if row["status"] == "ok"}
    course = [point for point in companions.course if identity(point) in finished]
    events = [event for event in companions.events if event["scenario"] == name]
    enforced = is_enforced(rows)
    for quantity, (stem, question) in _COURSES.items():
        # The enforced plant lets no line be overloaded, and its controllers aim at cost, not at tracking.
        if quantity == "fill" or not enforced:
            yield f"{stem}-time", question, charts.against_time(name, course, rows, quantity, events)
    if not enforced:
        yield "work-precision", "time", charts.work_precision(name, rows, _work(rows))
        yield "communication", "tracking", charts.work_precision(name, rows, "messages")


def _families(rows: list[Row], every: bool) -> dict[str, list[Row]]:
    """Those with enough sizes for a slope, or if there are none or `every` one is wanted, those with two."""
    sized = (row for row in rows if row["nodes"] and not row["swept"])
    families = {group or "scenarios": own for group, own in grouped(sized, "group").items()}
    counts = {name: len(grouped(own, "nodes")) for name, own in families.items()}
    least = 2 if every or max(counts.values(), default=0) < charts.FITTED_SIZES else charts.FITTED_SIZES
    # Scenarios from files need have nothing in common, so a generated family says more.
    if not every and any(count >= least for name, count in counts.items() if name != "scenarios"):
        counts["scenarios"] = 0
    return {name: own for name, own in families.items() if counts[name] >= least}


def _charts(
    rows: list[Row], companions: Companions, every: bool, led: set[str]
) -> Iterator[tuple[str, str, str, charts.Chart]]:
    """Each with its kind, its subject and its question. The families in `led` have a better figure on the page."""
    scenarios = grouped(rows, "scenario")
    for name, own in _families(rows, every).items():
        is_shown = family_of(own[0]) not in led
        yield "runtime-size", name, "time" if is_shown else "", charts.against_size(name, own, _work(own))
        yield "error-size", name, "tracking" if is_shown else "", charts.against_size(name, own, error_metric(own))
    for name in _featured(rows, every):
        for kind, question, chart in _of_one_scenario(name, scenarios[name], companions):
            yield kind, name, question, chart
    yield "profile", "runtime", "time", charts.performance_profile(rows, "run_seconds")
    yield "profile", "error", "tracking", charts.performance_profile(rows, error_metric(rows))


def _sizes(families: list[Sizes], look: Look) -> Iterator[Picture]:
    for sizes in families:
        subject = sizes.family if len(families) > 1 else ""
        yield Picture("sizes", subject, "sizes", sizes.caption, sizes.points, partial(draw_sizes, sizes, look))


def _networks(rows: list[Row], companions: Companions, every: bool) -> Iterator[Picture]:
    networks = grouped(companions.networks, "scenario")
    drawable = _featured([row for row in rows if row["scenario"] in networks], every)
    for name in drawable if every or len(networks) <= _FEATURED else drawable[:1]:
        caption = (
            f"The optimum of {name} at the end of the run, which the controllers try to follow. "
            "Goods move towards the higher prices, and a wider line carries more."
        )
        yield Picture("network", name, "tracking", caption, networks[name], partial(draw_network, name, networks[name]))


def pictures(rows: list[Row], companions: Companions, provenance: Mapping[str, Any], every: bool) -> list[Picture]:
    """Nothing is drawn until it is asked for."""
    look = drawing.looks(sorted(rows, key=lambda row: list(GROUPS).index(group_of(row))))
    ranked = blocks(rows)
    families = figures_of_sizes(rows, provenance)
    led = {sizes.family for sizes in families}
    lines = [
        Picture(kind, subject, question, chart.caption, chart.points, partial(drawing.draw, chart, look))
        for kind, subject, question, chart in (*_sweeps(ranked), *_charts(rows, companions, every, led))
        if chart.compares
    ]
    return [
        *_sizes(families, look),
        *_rankings(ranked[: None if every else _RANKINGS]),
        *_grids(ranked),
        *lines,
        *_networks(rows, companions, every),
    ]


def omissions(rows: list[Row], companions: Companions, every: bool) -> list[str]:
    """Which figures are left out although they would show something, and why."""
    notes = []
    if not companions.course and any(row["status"] == "ok" and row["instants"] for row in rows):
        notes.append(
            "the figures against time and of the networks are left out, since errors.csv is not beside the results"
        )
    featured, total = len(_featured(rows, every)), len(grouped(rows, "scenario"))
    if featured < total:
        notes.append(
            f"only {featured} of the {total} scenarios have figures. `priceflow report --all-scenarios` draws all"
        )
    return notes
