"""What `bench` prints: the verdict, one ranking and the place of the report, on one screen."""

import sys
from collections import Counter
from pathlib import Path

from priceflow.scoring import SCORES
from priceflow_bench.cli.output import WIDTH, print_rows, print_table, table_lines, wrapped
from priceflow_bench.reports import sentences
from priceflow_bench.reports.marks import tallies
from priceflow_bench.reports.summary import speed_headline, speed_table
from priceflow_bench.reports.verdict import GROUPS, Block, Standing, blocks, verdict_rows
from priceflow_bench.results import Row, named_in, score_failure, title

# The rest of the 30 lines are for the failures and for the last words.
_VERDICT_LINES = 26
_FAILURES = 3
_LINES_PER_FAILURE = 2
_LONGEST_LABEL = 46
_SHOWN = [*(name for name, declared in SCORES.items() if declared.topic != "detail"), "tracking_error", "run_seconds"]


def _cut(text: str, width: int) -> str:
    return text if len(text) <= width else f"{text[: width - 3]}..."


def _ranked_row(block: Block, standing: Standing) -> list[object]:
    trouble = next(map(str, tallies(standing.runs)), "") or standing.shortfall
    name = _cut(sentences.short_name(block, standing), _LONGEST_LABEL)
    return [f"  {name}", standing.score, trouble]


def _ranking(block: Block) -> list[str]:
    rows: list[list[object]] = []
    for group, contest in block.groups.items():
        rows.append([GROUPS[group], "" if rows else SCORES[block.metric].words, ""])
        rows += [_ranked_row(block, standing) for standing in contest.ranked]
    return [_cut(line, WIDTH) for line in table_lines(rows)]


def _fitted(lines: list[str], room: int) -> list[str]:
    return lines if len(lines) <= room else [*lines[: room - 1], "... The report has the rest."]


def _verdict(rows: list[Row], room: int) -> list[str]:
    first, *others = blocks(rows)
    answer = wrapped(f"{sentences.summary(first, brief=False)} {sentences.papers_law(first)}", 6)
    if first.by_cost:
        answer += wrapped(f"{sentences.on_the_forecast(first)} {sentences.on_the_bound(first)}".strip(), 3)
    answer += wrapped(speed_headline(rows), 2)
    more = _fitted([_cut(sentences.summary(block), WIDTH) for block in others], 5)
    return [*answer, *_fitted(_ranking(first), room - len(answer) - len(more)), *more]


def _failed_scores(rows: list[Row]) -> list[str]:
    texts = []
    for name in named_in(rows, "own_scores"):
        if failed := [row for row in rows if score_failure(name) in (row["message"] or "")]:
            first = f"{title(failed[0])}: {failed[0]['message']}"
            texts.append(f"{score_failure(name)} in {len(failed)} of {len(rows)} runs, first in {first}")
    return texts


def _failures(rows: list[Row], every: bool) -> list[str]:
    """Runs that went wrong come before those that were skipped. Before both come the user's scores that failed."""
    unfinished = sorted((row for row in rows if row["status"] != "ok"), key=lambda row: row["status"] == "skipped")
    texts = _failed_scores(rows) + [f"{row['status']}: {title(row)}: {row['message']}" for row in unfinished]
    if every:
        return texts
    lines = [line for text in texts[:_FAILURES] for line in wrapped(text, _LINES_PER_FAILURE)]
    return lines + [f"... and {len(texts) - _FAILURES} more"] * (len(texts) > _FAILURES)


def _print_everything(rows: list[Row]) -> None:
    names = ["scenario", "seed", "nodes", "label", "status"]
    names += [name for name in _SHOWN if any(row.get(name) is not None for row in rows)]
    print_table([names, *([row.get(name) for name in names] for row in rows)])
    for table in filter(None, [verdict_rows(rows), speed_table(rows)]):
        print()
        print_rows(table)
    print()


def print_status(rows: list[Row], reused: int, folder: Path, *, every_failure: bool = True) -> int:
    """Returns the exit status."""
    for line in _failures(rows, every_failure):
        print(line, file=sys.stderr)
    counts = Counter(row["status"] for row in rows)
    tally = ", ".join(f"{count} {status}" for status, count in counts.items())
    print(*wrapped(f"{len(rows)} cases ({len(rows) - reused} run, {reused} stored): {tally}. Wrote {folder}"), sep="\n")
    return 3 if counts["failed"] or counts["timeout"] else 0


def print_sweep(rows: list[Row], reused: int, folder: Path, *, table: bool, report: bool) -> int:
    """Returns the exit status."""
    if table:
        _print_everything(rows)
    print(*_verdict(rows, _VERDICT_LINES - len(_failures(rows, every=False))), sep="\n")
    status = print_status(rows, reused, folder, every_failure=table)
    where = f"Open {folder / 'report.html'} for the figures." if report else "results.csv has every run."
    print(*wrapped(where + ("" if table else " --table prints every run.")), sep="\n")
    return status
