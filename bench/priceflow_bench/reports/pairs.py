"""Compares controllers in pairs, since all of them meet the same draws."""

import math
from collections.abc import Sequence
from statistics import fmean
from typing import Literal, NamedTuple

import numpy as np

from priceflow.validation.intervals import student_interval
from priceflow_bench.reports.summary import RESOLUTIONS, by_seed, mean
from priceflow_bench.results import Row, is_uncertain, number

# With fewer seeds than this, no interval is given.
FEWEST_SEEDS = 3
# Scores that agree to this share count as equal. For money, that is a share of the size of the scenario's costs.
_ROUNDING = 1e-6
_MONEY = ("excess_cost", "total_cost", "bill")

Draw = tuple[str, int | None]
# What a mean rests on: nothing random, a sample of seeds, too few of them, seeds that all agree, or one record.
Evidence = Literal["exact", "sample", "few", "unvaried", "record"]


class Estimate(NamedTuple):
    """A `mean` over the `seeds`, and its 95% interval. Only a sample has one, and an exact mean has one of no width.

    Values that differ by less than the `resolution` cannot be told apart.
    """

    mean: float
    low: float | None
    high: float | None
    seeds: int
    evidence: Evidence
    resolution: float = 0.0

    @property
    def is_clear(self) -> bool:
        """Whether it is above zero beyond doubt."""
        return self.low is not None and self.low > self.resolution

    @property
    def is_resolved(self) -> bool:
        return abs(self.mean) > self.resolution


def estimate(values: Sequence[float], runs: Sequence[Row], resolution: float = 0.0) -> Estimate:
    """From a value for each seed of these runs, or from one value if they have no seed."""
    seeds = len({run["seed"] for run in runs} - {None})
    centre = mean(values)
    if not seeds and is_uncertain(runs):
        return Estimate(centre, None, None, 0, "record", resolution)
    if not seeds:
        return Estimate(centre, centre, centre, 0, "exact", resolution)
    if len(values) < FEWEST_SEEDS or math.isnan(centre):
        return Estimate(centre, None, None, seeds, "few", resolution)
    if math.isinf(centre):
        return Estimate(centre, min(values), max(values), seeds, "sample", resolution)
    if np.ptp(values) <= _ROUNDING * abs(centre) + resolution * is_uncertain(runs):
        return Estimate(centre, None, None, seeds, "unvaried", resolution)
    return Estimate(centre, *student_interval(values), seeds, "sample", resolution)


def mean_score(runs: Sequence[Row], metric: str) -> Estimate | None:
    """Over the scenarios and then over the seeds. It orders a ranking, and a `gap` is the difference of two."""
    values = by_seed(runs, metric, mean)
    return estimate(values, runs) if values else None


def _scored(runs: Sequence[Row], metric: str) -> dict[Draw, Row]:
    """Those that finished, and have this score."""
    scored = (run for run in runs if run["status"] == "ok" and number(run, metric) is not None)
    return {(run["scenario"], run["seed"]): run for run in scored}


def _resolution(runs: Sequence[Row], metric: str) -> float:
    """The least difference between the scores of these runs on one draw that is more than rounding."""
    columns = [metric, "total_cost", "cost_scale"] if metric in _MONEY else [metric]
    sizes = [abs(number(run, column) or 0.0) for run in runs for column in columns]
    return max(RESOLUTIONS.get(metric, 0.0), _ROUNDING * max(filter(math.isfinite, sizes), default=0.0))


def gap(runs: Sequence[Row], best: Sequence[Row], metric: str) -> Estimate | None:
    """By how much the runs score above the `best`, scenario by scenario, over the draws that both finished.

    A seed is one sample, since its scenarios share their random numbers.
    """
    ours, theirs = _scored(runs, metric), _scored(best, metric)
    pairs = [(run, theirs[draw]) for draw, run in ours.items() if draw in theirs]
    if not pairs:
        return None
    differences = []
    for run, other in pairs:
        own, others = run[metric], other[metric]  # type: ignore[literal-required]
        differences.append({"seed": run["seed"], metric: 0.0 if own == others else own - others})
    resolution = fmean(_resolution(pair, metric) for pair in pairs)
    return estimate(by_seed(differences, metric, mean), [run for run, _ in pairs], resolution)


def win_share(runs: Sequence[Row], rivals: Sequence[Sequence[Row]], metric: str) -> float:
    """The share of its runs in which it has the lowest score. A tie is shared, and a run that failed is lost."""
    others = [_scored(rival, metric) for rival in rivals]
    ours = _scored(runs, metric)
    wins = [0.0] * (len(runs) - len(ours))
    for draw, run in ours.items():
        field = [run, *(scored[draw] for scored in others if draw in scored)]
        values = [number(each, metric) or 0.0 for each in field]
        best = field[values.index(min(values))]
        lowest = [value <= min(values) + _resolution([best], metric) for value in values]
        wins.append(lowest[0] / sum(lowest))
    return fmean(wins)
