"""The faults that a run can have, and when they cost a controller its rank."""

from collections.abc import Sequence
from typing import NamedTuple

from priceflow.scoring import SCORES
from priceflow_bench.results import Line, number


class Mark(NamedTuple):
    """A run earns it if a score passes its tolerance, or for a score with no tolerance, by being negative.

    The first of the `columns` that the run has is used, less the part of it that is in the column `excused`. The mark
    counts against a controller that earns it in more than the `pardoned` share of its runs.
    """

    columns: tuple[str, ...]
    sign: str
    words: str
    excused: str = ""
    pardoned: float = 0.0

    def is_earned(self, run: Line) -> bool:
        for column in self.columns:
            if (value := number(run, column)) is not None:
                value -= number(run, self.excused) or 0.0
                tolerance = SCORES[column].tolerance
                return value < 0 if tolerance is None else value > tolerance
        return False


UNLEVELLED = Mark(("unlevelled_share",), "‡", "leaves the storage unlevelled", excused="drift_share", pardoned=0.1)
# A second column is for results that lack the first.
MARKS = (
    Mark(("capacity_violation",), "†", "overloads a line"),
    Mark(("storage_violation",), "†", "breaks a store's limit"),
    Mark(("unbalanced_share", "junction_imbalance"), "†", "leaves a junction unbalanced"),
    Mark(("excess_cost", "regret"), "†", "beats the plan"),
    UNLEVELLED,
)


class Tally(NamedTuple):
    """A mark was `earned` in so many of the `runs` that finished."""

    mark: Mark
    earned: int
    runs: int

    @property
    def counts(self) -> bool:
        return self.earned > self.mark.pardoned * self.runs

    @property
    def how_often(self) -> str:
        """For the end of a sentence. A lone run needs no count."""
        return f" in {self.earned} of {self.runs} runs" if self.runs > 1 else ""

    def __str__(self) -> str:
        return self.mark.words + self.how_often


def _finished(runs: Sequence[Line]) -> list[Line]:
    return [run for run in runs if run["status"] == "ok"]


def tallies(runs: Sequence[Line]) -> list[Tally]:
    """One for each mark that some run earns."""
    finished = _finished(runs)
    every = (Tally(mark, sum(map(mark.is_earned, finished)), len(finished)) for mark in MARKS)
    return [tally for tally in every if tally.earned]


def faults(runs: Sequence[Line]) -> list[Tally]:
    """Those that count against the controller."""
    return [tally for tally in tallies(runs) if tally.counts]


def marked_runs(runs: Sequence[Line], sign: str) -> int:
    """How many runs earn some mark with this sign."""
    marks = [mark for mark in MARKS if mark.sign == sign]
    return sum(any(mark.is_earned(run) for mark in marks) for run in _finished(runs))


def signs(runs: Sequence[Line]) -> str:
    """Each sign that is earned, with the runs that earn it, as in "†3/63 ‡1/63". A lone run needs no count."""
    total = len(_finished(runs))
    earned = dict.fromkeys(tally.mark.sign for tally in tallies(runs))
    return " ".join(f"{sign}{marked_runs(runs, sign)}/{total}" for sign in earned) if total > 1 else "".join(earned)
