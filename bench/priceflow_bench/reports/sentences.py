"""Says in words what the rankings of `verdict.py` have found."""

import re

from priceflow.scoring import SCORES
from priceflow_bench.reports.marks import faults, tallies
from priceflow_bench.reports.pairs import FEWEST_SEEDS, Estimate
from priceflow_bench.reports.summary import RESOLUTIONS, grouped, rough, rough_score, score_words
from priceflow_bench.reports.verdict import PAPERS_LAW, Block, Contest, Standing
from priceflow_bench.results import Row, is_uncertain, number, unswept_name

_NUMERIC = re.compile(r"\w+=[-+.\de]+")
# The disturbances that make a forecast wrong.
_SPOILING = {"forecast_error", "forecast_drift", "toll_error", "limit_error", "noise", "delay", "hold"}
_COUNTS = dict(enumerate(("two", "three", "four", "five", "six", "seven", "eight", "nine", "ten", "eleven"), 2))


def trouble(standing: Standing) -> str:
    """Why a controller is not eligible, as the end of a sentence."""
    return " and ".join(map(str, faults(standing.runs))) or f"did not always finish ({standing.shortfall})"


def joined(names: list[str], most: int = 3) -> str:
    if len(names) > most:
        return f"{', '.join(names[:most])} and {len(names) - most} more"
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _range(block: Block, key: str) -> str:
    values = [value for row in block.rows if (value := number(row, key)) is not None]
    return f"{score_words(key)} from {min(values, default=0):g} to {max(values, default=0):g}"


def where(block: Block) -> str:
    """Its scenarios, for the middle of a sentence."""
    names = list(dict.fromkeys(map(unswept_name, block.rows)))
    has_words = len(names) > 1 and block.name
    return f"{_COUNTS.get(len(names), len(names))} {block.name}" if has_words else joined(names)


def title(block: Block) -> str:
    """Its scenarios, and what goes wrong in them."""
    conditions = [*filter(None, [block.disturbances]), *(_range(block, key) for key in block.swept)]
    return f"{where(block)}, with {joined(conditions)}" if conditions else where(block)


def heading(block: Block) -> str:
    """The title by itself. A scenario's name keeps its spelling."""
    text = title(block)
    return text if text.startswith(unswept_name(block.rows[0])) else text[0].upper() + text[1:]


def question(block: Block) -> str:
    if block.by_cost:
        return "Which controller runs the network and its stores most cheaply?"
    return "Which controller keeps the flows nearest to the cheapest ones, without breaking a limit?"


def _by_switches(label: str) -> str:
    """The label with an ellipsis for its settings that are numbers."""
    name, _, settings = label.removesuffix(")").partition("(")
    others = [setting for setting in settings.split(", ") if not _NUMERIC.fullmatch(setting)]
    return label if others == settings.split(", ") else f"{name}({', '.join([*others, '…'])})"


def short_names(rows: list[Row]) -> dict[str, str]:
    """For each label, as little of it as tells it from the others. A label that the user chose stays whole."""
    names: dict[str, str] = {}
    for controller, runs in grouped(rows, "controller").items():
        labels = list(grouped(runs, "label"))
        shortened = [_by_switches(label) if label.startswith(f"{controller}(") else label for label in labels]
        if len(labels) == 1 and labels[0].startswith(f"{controller}("):
            shortened = [controller]
        elif len(set(shortened)) < len(labels) or controller in labels:
            shortened = labels
        names |= dict(zip(labels, shortened, strict=True))
        if controller == PAPERS_LAW and PAPERS_LAW in labels and len(labels) > 1:
            names[PAPERS_LAW] = f"{PAPERS_LAW} as in the paper"
    return names


def short_name(block: Block, standing: Standing) -> str:
    return short_names([other.runs[0] for other in block.everyone])[standing.label]


def interval(found: Estimate | None) -> str:
    if found is None or found.evidence != "sample" or found.low is None or found.high is None:
        return ""
    return f"{rough(found.low)} to {rough(found.high)}" if found.is_resolved or found.high > found.resolution else ""


def _lead(block: Block, contest: Contest) -> str:
    """How sure the first is of its lead."""
    gaps = [(found, rival) for rival in contest.rivals if (found := contest.gaps[rival.label])]
    if not gaps:
        return ""
    gap, rival = gaps[0]
    lead = f"It leads {short_name(block, rival)} by {rough(gap.mean)}"
    if gap.evidence == "exact":
        return f"{lead}, and nothing here is random."
    if gap.evidence == "record":
        return f"{lead}. That holds on this one record alone, and its uncertainty is unknown."
    return f"{lead} (95% interval {interval(gap)}, over {gap.seeds} seeds)."


def _doubt(block: Block, contest: Contest) -> str:
    """Why the first has not beaten those that are tied with it."""
    name = short_name(block, contest.first)
    others = joined([short_name(block, other) for other in contest.tied])
    gaps = [found for other in contest.tied if (found := contest.gaps[other.label])]
    if contest.is_lucky:
        return f"{name} paid less than any controller can expect to, so the seeds have missed a rare, dear outcome."
    if varied := [gap for gap in gaps if interval(gap)]:
        doubt = f"The 95% interval of its lead is {interval(varied[0])}."
        return f"{block.seeds} seeds cannot tell {name} from {others}. {doubt}"
    if any(gap.evidence == "unvaried" and gap.is_resolved for gap in gaps):
        return f"the {block.seeds} seeds showed no variation, so they may have missed a rare outcome. Use more of them."
    return f"{name} ties with {others}, as far as we resolve."


def _verdict(block: Block, contest: Contest, *, is_group: bool, brief: bool) -> tuple[str, str]:
    """The sentences on who does best, in two parts. The first is an ordinary word, or empty before a name."""
    first = contest.first
    if first.score is None:
        return "no", "controller was scored."
    name = short_name(block, first)
    score = f"{'mean ' * (len(first.runs) > 1)}{SCORES[block.metric].words} is {rough_score(first.score, block.metric)}"
    if not first.eligible:
        return "every", f"controller has a fault. The first is {name}: its {score}, but it {trouble(first)}."
    if contest.saves_nothing:
        return "no", f"controller{' in this group' * is_group} saves anything."
    if contest.tied and 0 < block.seeds < FEWEST_SEEDS:
        return (
            "there",
            f"are too few seeds to name a winner: it takes {FEWEST_SEEDS} or more. {name} is ahead: its {score}.",
        )
    if contest.tied:
        return "there", f"is no clear winner: {_doubt(block, contest)} {name}'s {score}."
    place = "is ahead on this record" if contest.is_on_one_record else "does best"
    return "", f"{name} {place}: its {score}. {'' if brief else _lead(block, contest)}".strip()


def _on_marks(block: Block, contest: Contest) -> list[str]:
    """Why those with a lower score are not first: the lowest, and the one that slipped least often."""
    first, *others = contest.ranked
    if not first.eligible or first.score is None:
        return []
    parts = [f"{short_name(block, first)} {slip}, which is too rare to count." for slip in tallies(first.runs)]
    marked = [other for other in others if not other.eligible and other.score is not None]
    if lower := [other for other in marked if (other.score or 0.0) < first.score - RESOLUTIONS.get(block.metric, 0.0)]:
        steadiest = min(lower, key=lambda other: other.slips)
        for rival in dict.fromkeys([lower[0], steadiest]):
            parts.append(f"{short_name(block, rival)} scores lower, but it {trouble(rival)}.")
    return parts


def best(block: Block, group: str | None = None, *, brief: bool = False, opening: str = "") -> str:
    """Who does best in a group, or of all. Unless it is `brief`, it adds how sure that is, and who scores lower."""
    contest = block.overall if group is None else block.groups[group]
    word, rest = _verdict(block, contest, is_group=group is not None, brief=brief)
    parts = [opening, word if opening else word.capitalize(), rest, *([] if brief else _on_marks(block, contest))]
    return " ".join(filter(None, parts))


def summary(block: Block, *, brief: bool = True) -> str:
    """Where, and who does best there."""
    return best(block, brief=brief, opening=f"On {title(block)},")


def papers_law(block: Block) -> str:
    """How the paper's own law does, if it ran."""
    parts: list[str] = []
    for standing in block.everyone:
        if standing.runs[0]["controller"] == PAPERS_LAW and standing.score is not None and len(parts) < 2:
            settings = standing.label.removeprefix(PAPERS_LAW).strip("()")
            gains = f"with {settings or 'the gains of the paper'}"
            how = gains if standing.label.startswith(PAPERS_LAW) else f"as {standing.label}"
            fault = "" if standing.eligible else f", and it {trouble(standing)}"
            parts.append(f"{rough_score(standing.score, block.metric)} {how}{fault}")
    return f"The paper's law, {PAPERS_LAW}, scores {'. It scores '.join(parts)}." if parts else ""


def on_the_forecast(block: Block) -> str:
    """What the controllers that use a forecast were told."""
    if "forecast" not in block.groups:
        return ""
    if any(row.get("future") == "recorded" for row in block.rows):
        return "The controllers had a forecast of the recorded data, and never saw a later true value."
    if is_uncertain(block.rows):
        return "The controllers knew the chances of the random tables, and never saw a later draw."
    wrong = {part.partition("=")[0] for row in block.rows for part in (row.get("disturbances") or "").split()}
    if wrong & _SPOILING:
        return "The forecast was the true future, with the errors that are named above."
    return "The forecast was exact" + (", but it did not show the outages." if "outage" in wrong else ".")


def on_the_bound(block: Block) -> str:
    """The least expected cost, and how much of the excess cost that makes unavoidable."""
    found, first = block.bound_above_plan, block.overall.first
    if found is None or first.score is None:
        return ""
    bound = f"No controller can expect a total cost below {block.bound:.6g}."
    if found.mean >= first.score:
        name = short_name(block, first)
        return f"{bound} On these draws {name} paid no more than that, so all of its excess cost may be unavoidable."
    if not found.is_clear:
        return f"{bound} That is not clearly above the plan's mean cost, so it shows no excess cost to be unavoidable."
    doubt = f" (95% interval {interval(found)})" if interval(found) else ""
    return f"{bound} So an excess cost of about {rough(found.mean)}{doubt} is the price of not knowing the future."
