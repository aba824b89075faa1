"""Says in words what the rankings of `verdict.py` have found."""

from priceflow.scoring import SCORES
from priceflow_bench.reports.summary import shortfall
from priceflow_bench.reports.verdict import PAPERS_LAW, Block, Standing, faults, group_of


def trouble(standing: Standing) -> str:
    """Why a controller is not eligible, as the end of a sentence."""
    return " and ".join(faults(standing.runs)) or f"did not always finish ({shortfall(standing.runs)})"


def title(block: Block) -> str:
    """Its scenarios, and what goes wrong in them."""
    names = ", ".join(block.scenarios[:3])
    if len(block.scenarios) > 3:
        names += f" and {len(block.scenarios) - 3} more"
    return f"{names}, with {block.disturbances}" if block.disturbances else names


def question(block: Block) -> str:
    if block.by_cost:
        return "Which controller runs the network and its stores most cheaply?"
    return "Which controller keeps the flows nearest to the cheapest ones, without breaking a limit?"


def short_name(block: Block, standing: Standing) -> str:
    """The controller's name, unless another of its group has it too."""
    name = standing.runs[0]["controller"]
    names = [other.runs[0]["controller"] for other in block.groups[group_of(standing.runs[0])]]
    return name if names.count(name) == 1 else standing.label


def long_name(block: Block, standing: Standing) -> str:
    """Like `short_name`, but it says which is the paper's own."""
    return f"{PAPERS_LAW} as in the paper" if standing.label == PAPERS_LAW else short_name(block, standing)


def best(block: Block, group: str | None = None) -> str:
    """Who does best in a group, or of all."""
    first = min(block.everyone, key=Standing.order) if group is None else block.groups[group][0]
    if first.value is None:
        return "No controller was scored."
    name = short_name(block, first)
    score = f"{SCORES[block.metric].words} is {first.value.median:.2g}"
    if first.eligible:
        return f"{name} does best: its {score}."
    return f"Every controller has a fault. The best is {name}: its {score}, but it {trouble(first)}."


def advice(block: Block, group: str | None = None) -> str:
    """Who does best, and why one with a lower score does not."""
    ranked = sorted(block.everyone, key=Standing.order) if group is None else block.groups[group]
    rival = min(ranked, key=lambda other: other.rounded)
    if not (ranked[0].eligible and rival.rounded < ranked[0].rounded):
        return best(block, group)
    return f"{best(block, group)} {short_name(block, rival)} has a lower one, but it {trouble(rival)}."


def summary(block: Block, *, rival: bool = False) -> str:
    """Where, and who does best there."""
    sentence = advice(block) if rival else best(block)
    if sentence.startswith(("Every controller", "No controller")):
        sentence = sentence[0].lower() + sentence[1:]
    return f"On {title(block)}, {sentence}"


def papers_law(block: Block) -> str:
    """How the paper's own law does, if it ran."""
    parts: list[str] = []
    for standing in block.everyone:
        if standing.runs[0]["controller"] == PAPERS_LAW and standing.value and len(parts) < 2:
            settings = standing.label.removeprefix(PAPERS_LAW).strip("()")
            fault = "" if standing.eligible else f", and it {trouble(standing)}"
            gains = settings or "the paper's gains"
            parts.append(f"{standing.value.median:.2g} with {gains}{fault}")
    return f"The paper's law, {PAPERS_LAW}, scores {'. It scores '.join(parts)}." if parts else ""
