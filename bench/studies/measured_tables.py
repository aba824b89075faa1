"""Draws the tables of docs/measurements.md from the folder `results`: `nox -s figures -- stored`.

Each function in TABLES gives the lines between the page's markers of its name.
"""

import re
from functools import cache
from pathlib import Path
from statistics import fmean, geometric_mean, median

from priceflow_bench.reports.marks import signs
from priceflow_bench.reports.pairs import gap
from priceflow_bench.reports.summary import grouped, rough, tracker_leads
from priceflow_bench.results import Row, read_results

ROOT = Path(__file__).parents[2]
PAGE = ROOT / "docs/measurements.md"
MARKED = re.compile(r"(<!-- table: (\w+) -->\n)(?s:.*?)(<!-- end -->)")
RULES = ("two-level", "greedy", "base-stock", "backpressure")
TUNING_MICROGRIDS = ("microgrid0", "microgrid12", "microgrid16", "microgrid20")
# A table's header, and then its rows.
Lines = list[list[str]]


@cache
def stored(suite: str) -> list[Row]:
    return read_results(ROOT / "results" / suite / "results.csv")


def where(rows: list[Row], **wanted: object) -> list[Row]:
    return [row for row in rows if all(row[key] == value for key, value in wanted.items())]


def values(rows: list[Row], column: str) -> list[float]:
    return [row[column] for row in rows if row["status"] == "ok" and row[column] is not None]


def score(rows: list[Row], column: str = "integral_error", *, marked: bool = False) -> str:
    """The median of the runs that have it."""
    if not (found := values(rows, column)):
        return ""
    middle = median(found)
    digits = f"{middle:#.2g}" if middle < 9.9 else rough(middle)  # 1.0 keeps its zero
    text = "<1e-5" if middle < 1e-5 else digits.replace("e-0", "e-")
    return f"{text} {signs(rows)}".strip() if marked else text


def name(label: str) -> str:
    """A label without its gains."""
    if "use_frequencies=False" in label:
        return "`resilient` without frequencies"
    controller, has_gains, _ = label.partition("(")
    return "`pricing`, tuned" if controller == "pricing" and has_gains else f"`{controller}`"


def large() -> Lines:
    lines = [["Controller", "Error, grid", "Error, 3-regular", "Seconds, grid", "Seconds, 3-regular"]]
    for label, runs in grouped(where(stored("scale"), nodes=16384), "label").items():
        families = list(grouped(runs, "scenario").values())
        lines.append([name(label), *map(score, families), *(score(own, "run_seconds") for own in families)])
    return lines


def tracking() -> Lines:
    sets = [stored("full"), where(stored("real"), group="power"), where(stored("real"), group="water")]
    lines = [["Controller", "21 generated networks", "11 power grids", "13 water systems"]]
    for own in dict.fromkeys(name(row["label"]) for row in stored("full")):
        runs = [[row for row in rows if name(row["label"]) == own] for rows in sets]
        lines.append([own, *(score(rows, marked=True) for rows in runs)])
    return lines


def robustness() -> Lines:
    blocks = {"undisturbed": "None", "noise": "Noise", "delay": "Delay", "costs": "Weights", "failure": "Failure"}
    lines = [["Controller", *blocks.values()]]
    for label, runs in grouped(stored("robustness"), "label").items():
        if runs[0]["controller"] in ("pricing", "safe", "tracker", "observer", "resilient"):
            cells = [score(where(runs, scenario=f"{block}-grid-36"), "final_error") for block in blocks]
            lines.append([name(label), *cells])
    return lines


def saving() -> Lines:
    plants = {
        "3 made-up towns": where(stored("storage"), block="generated towns"),
        "4 real water systems": where(stored("storage"), block="real networks"),
        "the real microgrids": where(stored("enforced"), block="real microgrids"),
        "3 supply chains": where(stored("enforced"), block="generated supply chains"),
        "dispatch on real grids": where(stored("enforced"), block="real networks"),
    }
    lines = [["Plants", "`mpc`", "Its worst run", "Best simple rule", "`safe`", "`pricing`"]]
    for plant, rows in plants.items():
        planned = where(rows, label=rows[0]["label"])  # the first is `mpc` with its usual window
        rules = grouped([row for row in rows if row["controller"] in RULES], "label").values()
        best = min(rules, key=lambda runs: median(values(runs, "missed_saving")))
        worst = max(planned, key=lambda row: row["missed_saving"] or 0)
        sets = planned, [worst], best, where(rows, controller="safe"), where(rows, controller="pricing")
        lines.append([plant, *(score(runs, "missed_saving") for runs in sets)])
    return lines


def seconds(runs: list[Row]) -> str:
    """The processor time of the first run with its set-up, which for `sddp` includes the learning."""
    first = runs[0]
    return f"{rough((first['setup_seconds'] + first['run_seconds']) * first['cpu_share'])} s"


def tuned(rows: list[Row], controller: str) -> list[Row]:
    """The suite lists a controller's tuned setting before its other ones."""
    own = [row for row in where(rows, controller=controller) if row["label"] != "mpc on the means"]
    return where(own, label=own[0]["label"])


def uncertain() -> Lines:
    rows = stored("uncertain")
    problems = grouped(where(rows, future="random"), "scenario")
    recorded = [row for row in where(rows, future="recorded") if row["scenario"] not in TUNING_MICROGRIDS]
    scored = [row for row in recorded if row["missed_saving"] is not None]
    problems[f"{len(grouped(scored, 'scenario'))} microgrids"] = scored
    lines = [["Problem", "`sddp`", "`mpc`, tuned", "`mpc` on the means", "Best simple rule", "Lead of `sddp`"]]
    for problem, own in problems.items():
        metric = "excess_cost" if own[0]["future"] == "random" else "missed_saving"
        learned, planned = tuned(own, "sddp"), tuned(own, "mpc")
        rules = grouped([row for row in own if row["controller"] in RULES], "label").values()
        best_rule = min(fmean(values(runs, metric)) for runs in rules)
        on_means = where(own, label="mpc on the means")
        timed = [f"{rough(fmean(values(runs, metric)))} in {seconds(runs)}" for runs in (learned, planned)]
        lead = min((gap(runs, learned, metric) for runs in (planned, on_means)), key=lambda found: found.mean)
        interval = f"{rough(lead.low)} to {rough(lead.high)}"
        lines.append([problem, *timed, rough(fmean(values(on_means, metric))), rough(best_rule), interval])
    return lines


def speed() -> Lines:
    leads = tracker_leads(stored("speed"))
    generated = {scenario: lead for scenario, lead in leads.items() if "-" in scenario}
    sets = {
        "3-regular graphs": [lead for scenario, lead in generated.items() if "regular" in scenario],
        "other generated graphs": [lead for scenario, lead in generated.items() if "regular" not in scenario],
        "real networks": [lead for scenario, lead in leads.items() if scenario not in generated],
        "all": list(leads.values()),
    }
    lines = [["Networks", "Problems", "Geometric mean", "Least", "Greatest"]]
    for networks, own in sets.items():
        lines.append([networks, str(len(own)), *map(rough, (geometric_mean(own), min(own), max(own)))])
    return lines


TABLES = {table.__name__: table for table in (large, tracking, robustness, saving, uncertain, speed)}


def with_tables(page: str) -> str:
    def filled(match: re.Match) -> str:
        header, *rows = TABLES[match[2]]()
        lines = ["| " + " | ".join(cells) + " |" for cells in (header, *rows)]
        lines.insert(1, "|---" * len(header) + "|")
        return "\n".join([match[1], *lines, "", match[3]])

    return MARKED.sub(filled, page)


if __name__ == "__main__":
    PAGE.write_text(with_tables(PAGE.read_text("utf-8")), "utf-8")
