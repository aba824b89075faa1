"""One HTML page that needs no network and no other file."""

import base64
from pathlib import Path
from typing import Any, NamedTuple

import jinja2

from priceflow.controllers import BUILT_IN, controller_class
from priceflow.scoring import SCORES
from priceflow_bench.measure import description
from priceflow_bench.reports import marks, sentences, verdict
from priceflow_bench.reports.figures import Picture
from priceflow_bench.reports.summary import grouped, rough, score_words, shortfall, speed_headline
from priceflow_bench.results import Row, further_columns, named_in

_SHOWN = [
    *("scenario", "seed", "nodes", "label", "status"),
    *(name for name, declared in SCORES.items() if declared.guarded or declared.topic != "detail"),
    *("setup_seconds", "run_seconds", "step_mean_seconds", "evaluations"),
]
# For each question, the kinds of figure of which the first is shown. The rest are folded away.
_LEADS = {
    "sizes": ("sizes",),
    "answer": ("ranking", "sweep"),
    "tracking": ("scenarios", "sweep", "error-time"),
    "limits": ("limits", "utilisation-time"),
    "time": ("runtime-size",),
    "cost": ("scenarios", "sweep", "ranking", "storage-time"),
}
_NOTICEABLE_SHORTAGE = 1e-3


class _Image(NamedTuple):
    caption: str
    data: str
    is_wide: bool


class _Gallery(NamedTuple):
    shown: list[_Image]
    folded: list[_Image]


def _is_wide(png: bytes) -> bool:
    """Whether it spans two columns, by the width in its header."""
    return int.from_bytes(png[16:20]) > 1000


def _gallery(question: str, images: list[tuple[Picture, bytes]]) -> _Gallery:
    gallery = _Gallery([], [])
    wanted = set(_LEADS[question])
    for picture, data in images:
        if picture.question == question:
            part = gallery.shown if picture.kind in wanted else gallery.folded
            part.append(_Image(picture.caption, base64.b64encode(data).decode(), _is_wide(data)))
            wanted -= {picture.kind} - {"sweep"}
    if not gallery.shown and gallery.folded:
        gallery.shown.append(gallery.folded.pop(0))
    return gallery


def _descriptions(rows: list[Row]) -> dict[str, str]:
    """Older results lack the column, but a built-in controller's name tells."""
    found = {}
    for name, runs in grouped(rows, "controller").items():
        known = description(controller_class(name)) if name in BUILT_IN else "A controller of the user's own."
        labels = [label for label in grouped(runs, "label") if label.partition("(")[0] != name]
        found[f"{name}, as {', '.join(labels)}" if labels else name] = (runs[0].get("description") or known).replace(
            "`", ""
        )
    return found


def _faults(block: verdict.Block) -> dict[str, list[str]]:
    """Each fault that occurs, with the controllers that have it."""
    found: dict[str, list[str]] = {}
    for standing in block.everyone:
        name = sentences.short_name(block, standing)
        for tally in marks.tallies(standing.runs):
            found.setdefault(tally.mark.words, []).append(name + tally.how_often)
        if (verdict.worst(standing.runs, "unmet_share") or 0) > _NOTICEABLE_SHORTAGE:
            found.setdefault(f"leaves over {_NOTICEABLE_SHORTAGE:.1%} of the demand unmet", []).append(name)
    return found


def _worst_cases(block: verdict.Block) -> list[str]:
    """The scores whose worst values stand beside a ranking."""
    runs = [run for standing in block.everyone for run in standing.runs]
    names = [name for name, declared in SCORES.items() if declared.topic == "fault"]
    if not block.by_cost:
        names.append("unlevelled_share")
    if verdict.is_enforced(runs):  # it lets no line be overloaded
        names.remove("capacity_violation")
    return [name for name in names if verdict.worst(runs, name) is not None]


def _timing(block: verdict.Block) -> str:
    timed = [
        (seconds, sentences.short_name(block, one))
        for one in block.everyone
        if (seconds := one.median("run_seconds")) is not None
    ]
    if len(timed) < 2:
        return ""
    (least, fastest), (most, slowest) = min(timed), max(timed)
    span = f"from {least:.2g} s with {fastest} to {most:.2g} s with {slowest}"
    return f"On {sentences.title(block)}, the median run takes {span}."


def _display(value: Any) -> str:
    return "" if value is None else f"{value:.3g}" if isinstance(value, float) else str(value)


def _percent(value: float | None) -> str:
    if value is None or value < 1e-7:
        return "" if value is None else "none"
    return f"{value:,.0%}" if value >= 0.1 else f"{100 * value:.2g}%"


def page(rows: list[Row], images: list[tuple[Picture, bytes]], provenance: dict[str, Any], left_out: list[str]) -> str:
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters |= {
        "display": _display,
        "percent": _percent,
        "short": lambda v: "" if v is None else rough(v),
    }
    facts = {key: value for key, value in provenance.items() if key not in ("cases", "versions")}
    versions = provenance.get("versions")
    ranked = verdict.blocks(rows)
    return environment.from_string(Path(__file__).with_suffix(".html").read_text(encoding="utf-8")).render(
        suite=provenance.get("suite", "results"),
        rows=rows,
        left_out=left_out,
        named_in=named_in,
        score_words=score_words,
        columns=[
            column for column in _SHOWN + further_columns(rows) if any(row.get(column) is not None for row in rows)
        ],
        failures=[row for row in rows if row["status"] != "ok"],
        galleries={question: _gallery(question, images) for question in _LEADS},
        descriptions=_descriptions(rows),
        limits=[(sentences.title(block), faults) for block in ranked if (faults := _faults(block))],
        timing=_timing(ranked[0]),
        blocks=ranked,
        verdict=verdict,
        signs=marks.signs,
        sentences=sentences,
        SCORES=SCORES,
        worst_cases=_worst_cases,
        shortfall=shortfall,
        speed=speed_headline(rows),
        facts=facts | (versions if isinstance(versions, dict) else {}),
    )
