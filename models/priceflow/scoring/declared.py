"""Every score, declared once. The CSV files, `compare`, the commands and the report all read these declarations."""

from dataclasses import MISSING, asdict, dataclass, field, fields
from typing import TYPE_CHECKING, Any, Literal

if TYPE_CHECKING:
    import pandas as pd

Topic = Literal["tracking", "cost", "fault", "detail"]


@dataclass(frozen=True)
class Declaration:
    """What a score is.

    Attributes:
        words: Its name in a heading or a sentence.
        meaning: What it measures, as the rest of a sentence.
        topic: A command prints the scores of "tracking" or of "cost", and each "fault" that is noticeable.
        guarded: Whether less is better, so that `compare` takes a rise for a regression.
        tolerance: The most that a run may have without a fault.
    """

    words: str
    meaning: str
    topic: Topic = "detail"
    guarded: bool = True
    tolerance: float | None = None


def _score(words: str, meaning: str, topic: Topic = "detail", *, default: Any = MISSING, **rules: Any) -> Any:
    return field(default=default, metadata={"declaration": Declaration(words, meaning, topic, **rules)})


def _optional(words: str, meaning: str, topic: Topic = "detail", **rules: Any) -> Any:
    return _score(words, meaning, topic, default=None, **rules)


@dataclass(frozen=True)
class Score:
    """The scores of one run. Each is a column of results.csv, and is None where it does not apply."""

    tracking_error: float | None = _score(
        "tracking error", "the relative distance from the optimal flows at the scored instants"
    )
    final_error: float | None = _score(
        "final error", "the relative distance from the optimal flows at the end", "tracking"
    )
    optimality_gap: float | None = _score("optimality gap", "what the last flows cost above the optimal ones")
    capacity_violation: float = _score(
        "overload", "the worst overload, as a share of the capacity", "fault", tolerance=1e-9
    )
    balance_residual: float | None = _score("last imbalance", "the largest imbalance at a node at the end")
    storage_spread: float = _score(
        "storage spread", "the gap between the fullest and the emptiest node at the end", "tracking"
    )
    settling_time: float | None = _score("settling time", "the time from which the error stays small", guarded=False)
    hold_error: float | None = _score("hold error", "the tracking error just before each update")
    peak_utilisation: float = _score(
        "peak utilisation", "the load of the fullest line, where 1 is its capacity", "tracking", guarded=False
    )
    max_flow_error: float | None = _score("largest flow error", "the largest error of any one flow", guarded=False)
    total_cost: float | None = _optional("total cost", "all that the run cost", "cost")
    regret: float | None = _optional("regret", "the share by which it paid more than the plan")
    storage_violation: float | None = _optional(
        "store excess", "the worst excess in a store, as a share of its range", "fault", tolerance=1e-6
    )
    junction_imbalance: float | None = _optional(
        "junction imbalance", "the most that one junction failed to balance, as a share of the demand", tolerance=1e-2
    )
    integral_error: float | None = _optional(
        "integral error", "the relative distance from the optimal flows, over the whole run", "tracking"
    )
    unlevelled_share: float | None = _optional(
        "storage left unlevelled", "the share of the storage's spread that is left", guarded=False, tolerance=0.1
    )
    excess_cost: float | None = _optional(
        "excess cost", "what it paid above the plan, which knows the future", "cost", guarded=False
    )
    missed_saving: float | None = _optional(
        "missed saving", "0 matches the plan, and 1 is no better than idle stores", "cost"
    )
    bill: float | None = _optional("bill", "the tolls, and what the reservoirs charge", guarded=False)
    unbalanced_share: float | None = _optional(
        "unbalanced share", "the share of the demand that junctions failed to balance", "fault", tolerance=1e-2
    )
    unmet_share: float | None = _optional("shortage", "the share of the demand that went unmet", "fault")
    spilled_share: float | None = _optional("spill", "what was spilled, as a share of the demand", "fault")
    levelling_floor: float | None = _optional(
        "levelling floor", "the least integral error of any run that ends with level stores", guarded=False
    )
    drift_share: float | None = _optional(
        "drift from holding", "the unlevelled share that holding exact flows for a step leaves", guarded=False
    )

    def to_pandas(self) -> "pd.Series":
        """The scores as a series, with NaN for those that do not apply."""
        import pandas as pd

        return pd.Series(asdict(self), dtype=float)


SCORES: dict[str, Declaration] = {score.name: score.metadata["declaration"] for score in fields(Score)}
