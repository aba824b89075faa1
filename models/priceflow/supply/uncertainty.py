"""What a table's keys `random`, `spread` and `forecast` say."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from priceflow.files.text import section
from priceflow.supply.clock import SECONDS, LocalClock
from priceflow.supply.distributions import Distribution
from priceflow.validation.arrays import Array, Indices, as_floats, first_true, positive_number, whole_number
from priceflow.validation.errors import InputError, located, unknown
from priceflow.validation.labels import Names, is_pandas

RANDOM = ("outcomes", "poisson", "normal")
PROBABILITY = "probability"


class Past(NamedTuple):
    """A forecast from the table's own values in the last `count` periods, by the `local` clock if it has one."""

    period: float
    count: int  # type: ignore[assignment]
    local: LocalClock | None = None

    @staticmethod
    def of(keys: Any) -> "Past":
        with located("forecast"):
            keys = section(dict(keys) if isinstance(keys, Mapping) else keys, ["period", "count"], ["period", "count"])
            return Past(positive_number(keys["period"], "period"), whole_number(keys["count"], "count", 1))

    def on(self, local: LocalClock | None, unit: str) -> "Past":
        """A period of whole days looks back to the same time on the wall, even if the clocks have changed since."""
        is_whole_days = (self.period * SECONDS[unit] / SECONDS["days"]).is_integer()
        return self._replace(local=local) if local and is_whole_days else self

    def reach(self, start: float) -> float:
        """How far it looks back from this time."""
        length = self.count * self.period
        if self.local is None:
            return length
        now, then = self.local(np.array([start, start - length]))
        return float(length - (now - then))


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """What is not known of a table's future.

    `forecast` is a `Past` or another table. `probabilities` has one for each row, as the rows were given.
    """

    random: str | None = None
    spread: float | None = None
    forecast: Any = None
    probabilities: Array | None = None

    def __post_init__(self) -> None:
        if self.random is not None and self.random not in RANDOM:
            raise InputError(f"random: {unknown('kind', self.random, RANDOM)}")
        if self.random and self.forecast is not None:
            raise InputError("a table is either `random` or has a `forecast`, but not both")
        if (self.random == "normal") != (self.spread is not None):
            raise InputError('random = "normal" and `spread` go together')
        if self.spread is not None:
            positive_number(self.spread, "spread", or_zero=True)

    def __bool__(self) -> bool:
        return self.random is not None or self.forecast is not None


def read_uncertainty(values: Any, names: Names, random: Any, spread: Any, forecast: Any) -> tuple[Any, Uncertainty]:
    """The values without any column of probabilities, and what the arguments of a table say."""
    probabilities = None
    has_labels = isinstance(values, Mapping) or (is_pandas(values) and values.ndim == 2)
    if random == "outcomes" and has_labels and PROBABILITY in values and names.find(PROBABILITY) is None:
        probabilities = as_floats(values[PROBABILITY], "the probabilities")
        if is_pandas(values):
            values = values.drop(columns=PROBABILITY)
        else:
            values = {label: column for label, column in values.items() if label != PROBABILITY}
    if isinstance(forecast, Mapping):
        forecast = Past.of(forecast)
    return values, Uncertainty(random, spread, forecast, probabilities)


def outcomes_by_time(
    times: Array, values: Array, probabilities: Array | None, describe: Callable[[int], str]
) -> tuple[Indices, list[Distribution]]:
    """The first row of each time, in the order of time, and the outcomes that share it."""
    if probabilities is not None:
        if probabilities.shape != times.shape:
            raise InputError(f"each of the {len(times)} rows needs a probability")
        if (row := first_true(~(probabilities >= 0))) is not None:
            raise InputError(f"the probability at {describe(row)} is {probabilities[row]:g}, and must be 0 or more")
    order = np.argsort(times, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(times[order])) + 1)
    found = []
    for rows in groups:
        if probabilities is None:
            found.append(Distribution.equal(values[rows]))
            continue
        total = probabilities[rows].sum()
        # Thirds may be written with three digits.
        if abs(total - 1) > 1.001e-3:
            raise InputError(f"the probabilities at {describe(int(rows[0]))} sum to {total:.6g}, and not to 1")
        possible = rows[probabilities[rows] > 0]
        found.append(Distribution(values[possible], probabilities[possible] / total))
    return np.array([rows[0] for rows in groups]), found
