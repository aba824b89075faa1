"""Compares controllers in pairs, since all of them meet the same draws."""

import math
from collections.abc import Sequence
from statistics import fmean
from typing import NamedTuple

import numpy as np

from priceflow.validation.arrays import Array
from priceflow_bench.reports.summary import by_seed
from priceflow_bench.results import Row, number

# With fewer seeds than this, no interval is given.
FEWEST_SEEDS = 3
# Scores below these are not resolved, and count as equal.
RESOLUTIONS = {"integral_error": 1e-5, "tracking_error": 1e-8, "missed_saving": 1e-5, "regret": 1e-7}
# So do scores that agree to this share.
_ROUNDING = 1e-6

Draw = tuple[str, int | None]


class Gap(NamedTuple):
    """By how much a score is above another's: the `mean` over the `seeds`, and its 95% interval.

    With too few seeds there is no interval. With none, nothing is random, and the mean is exact.
    """

    mean: float
    low: float | None
    high: float | None
    seeds: int

    @property
    def is_clear(self) -> bool:
        """Whether the other is better beyond doubt."""
        return self.low is not None and self.low > 0


def _scores(runs: Sequence[Row], metric: str) -> dict[Draw, float]:
    """Those of the runs that finished."""
    floor = RESOLUTIONS.get(metric, 0.0)
    values = {(run["scenario"], run["seed"]): number(run, metric) for run in runs if run["status"] == "ok"}
    return {draw: floor if 0 <= value < floor else value for draw, value in values.items() if value is not None}


def gap(runs: Sequence[Row], best: Sequence[Row], metric: str) -> Gap | None:
    """Over the draws that both finished. A seed is one sample, since its scenarios share their random numbers."""
    ours, theirs = _scores(runs, metric), _scores(best, metric)
    shared = [draw for draw in ours if draw in theirs]
    if not shared:
        return None
    own, other = (
        np.array(by_seed([{"seed": draw[1], metric: scores[draw]} for draw in shared], metric))
        for scores in (ours, theirs)
    )
    with np.errstate(invalid="ignore"):
        differences = np.where(np.isclose(own, other, rtol=_ROUNDING, atol=0), 0.0, own - other)
    return mean_of(differences, len({seed for _, seed in shared} - {None}))


def mean_of(values: Sequence[float] | Array, seeds: int) -> Gap:
    """Of a difference for each of the seeds."""
    differences = np.array(values)
    with np.errstate(invalid="ignore"):
        mean = float(differences.mean())
    if 0 < seeds < FEWEST_SEEDS or math.isnan(mean):
        return Gap(mean, None, None, seeds)
    if math.isinf(mean):
        return Gap(mean, float(differences.min()), float(differences.max()), seeds)
    if np.ptp(differences) <= _ROUNDING * abs(mean):
        return Gap(mean, mean, mean, seeds)
    from scipy.special import stdtrit

    count = len(differences)
    reach = float(stdtrit(count - 1, 0.975) * differences.std(ddof=1) / math.sqrt(count))
    return Gap(mean, mean - reach, mean + reach, seeds)


def win_share(runs: Sequence[Row], rivals: Sequence[Sequence[Row]], metric: str) -> float:
    """The share of its runs in which it has the lowest score. A tie is shared, and a run that failed is lost."""
    others = [_scores(rival, metric) for rival in rivals]
    wins = [0.0] * (len(runs) - len(ours := _scores(runs, metric)))
    for draw, value in ours.items():
        values = [value, *(scores[draw] for scores in others if draw in scores)]
        lowest = [math.isclose(each, min(values), rel_tol=_ROUNDING) for each in values]
        wins.append(lowest[0] / sum(lowest))
    return fmean(wins)
