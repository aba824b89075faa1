"""Compares two sets of results, row by row."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from priceflow import InputError
from priceflow.scoring import SCORES
from priceflow_bench.results import ACCURACY, LACKING, Line, Row, identity, named_in, number, repeats, title

SIGNIFICANCE = 0.05
# The fewest repeats on each side with which the rank test can reach SIGNIFICANCE.
MIN_REPEATS = 4
_SHOWN_FACTOR = 1.2
KINDS = ("regression", "incomparable", "improved", "timing", "new")


@dataclass(frozen=True)
class Tolerance:
    """A value has grown when new > old + relative·|old| + absolute. `timing_factor` turns the timing check on."""

    relative: float = 0.01
    absolute: float = 1e-6
    timing_factor: float | None = None

    def grew(self, old: float, new: float) -> bool:
        return new > old + self.relative * abs(old) + self.absolute

    def __str__(self) -> str:
        timing = (
            f"; run time by a factor of {self.timing_factor:g} with p < {SIGNIFICANCE}" if self.timing_factor else ""
        )
        return f"an error may grow by {100 * self.relative:g}% plus {self.absolute:g}{timing}"


@dataclass(frozen=True)
class Finding:
    kind: str
    row: str
    detail: str


def _timing(old: Row, new: Row, factor: float | None) -> Iterator[tuple[str, str]]:
    ratio = new["run_seconds"] / old["run_seconds"] if old["run_seconds"] and new["run_seconds"] else None
    detail = f"run_seconds {old['run_seconds']:.3g} → {new['run_seconds']:.3g} (×{ratio:.2f})" if ratio else ""
    if factor:
        if ratio is None or min(len(repeats(old)), len(repeats(new))) < MIN_REPEATS:
            raise InputError(
                f"{title(new)}: the timing check needs {MIN_REPEATS} or more repeats in both files. "
                "Run bench with --repeats 5"
            )
        if ratio > factor:
            from scipy.stats import mannwhitneyu

            chance = mannwhitneyu(repeats(new), repeats(old), alternative="greater").pvalue
            yield "regression" if chance < SIGNIFICANCE else "timing", f"{detail}, p = {chance:.2g}"
            return
    if ratio and abs(math.log(ratio)) > math.log(_SHOWN_FACTOR):
        yield "timing", detail


def _is_another_case(old: Line, new: Line) -> bool:
    return any(old[key] and new[key] and old[key] != new[key] for key in ("case", "nodes", "edges"))


def _scores(old: Row, new: Row, tolerance: Tolerance) -> Iterator[tuple[str, str]]:
    for key in [*(name for name, declared in SCORES.items() if declared.guarded), *named_in([old], "own_scores")]:
        before, after = number(old, key), number(new, key)
        if before is None:
            continue
        if after is None:
            yield "regression", f"{key} {before:.4g} → missing"
        elif tolerance.grew(before, after) or tolerance.grew(after, before):
            yield "regression" if after > before else "improved", f"{key} {before:.4g} → {after:.4g}"


def _pair(old: Row, new: Row, tolerance: Tolerance) -> Iterator[tuple[str, str]]:
    broke = new["status"] in ("failed", "timeout") and old["status"] == "skipped"
    if broke or (old["status"] == "ok" and new["status"] != "ok"):
        yield "regression", f"{old['status']} → {new['status']}: {new['message'] or 'no reason given'}"
    elif _is_another_case(old, new):
        yield "incomparable", "its scenario's data or its scored instants changed"
    elif new["status"] == "ok" and old["status"] != "ok":
        yield "improved", f"{old['status']} → ok"
    elif new["status"] == "ok":
        yield from _scores(old, new, tolerance)
        yield from _timing(old, new, tolerance.timing_factor)


def compare(old: list[Row], new: list[Row], tolerance: Tolerance) -> list[Finding]:
    later = {identity(row): row for row in new}
    findings = []
    for row in old:
        match = later.pop(identity(row), None)
        changes = _pair(row, match, tolerance) if match else [("regression", "the row is missing")]
        findings += [Finding(kind, title(row), detail) for kind, detail in changes]
    findings += [Finding("new", title(row), row["status"]) for row in later.values()]
    return sorted(findings, key=lambda finding: KINDS.index(finding.kind))


@dataclass(frozen=True)
class Comparison:
    """The findings of a regression check. It is true if it `passed`."""

    passed: bool
    findings: list[Finding]
    verdict: str

    def __bool__(self) -> bool:
        return self.passed


def judge(old: list[Row], new: list[Row], tolerance: Tolerance, *, strict: bool) -> Comparison:
    findings = compare(old, new, tolerance)
    regressed, changed = (len({f.row for f in findings if f.kind == kind}) for kind in KINDS[:2])
    # A check in which nothing could be compared has not passed.
    failed = bool(regressed) or changed == len(old) or (strict and bool(changed))
    verdict = (
        f"{'Failed' if failed else 'Passed'}: of {len(old)} rows, {regressed} regressed and {changed} are "
        f"incomparable. Tolerance: {tolerance}."
    )
    return Comparison(not failed, findings, verdict)


def differences(old: Sequence[Line], new: Sequence[Line], tolerance: Tolerance) -> list[str]:
    """Every status or accuracy column that moved, in either direction."""
    later = {identity(row): row for row in new}
    found = []
    for row in old:
        match = later.get(identity(row))
        if match is None or match["status"] != row["status"]:
            found.append(f"{title(row)}: {row['status']} → {match['status'] if match else 'missing'}")
            continue
        for key in [*(key for key in ACCURACY if key not in row[LACKING]), *named_in([row], "own_scores")]:
            a = row[key]
            b: Any = match.get(key)
            if (a is None) != (b is None) or (a is not None and (tolerance.grew(a, b) or tolerance.grew(b, a))):
                found.append(f"{title(row)}: {key} {a} → {b}")
    return found


def markdown_text(value: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|&~$@#]", lambda match: f"&#{ord(match[0])};", " ".join(value.split()))


def markdown(findings: list[Finding], verdict: str) -> str:
    lines = ["### priceflow compare", "", markdown_text(verdict), ""]
    if findings:
        lines += ["| finding | row | detail |", "|---|---|---|"]
        lines += [f"| {f.kind} | {markdown_text(f.row)} | {markdown_text(f.detail)} |" for f in findings]
    return "\n".join(lines) + "\n"
