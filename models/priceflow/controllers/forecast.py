"""What a controller is shown of the steps ahead."""

from dataclasses import dataclass, field, replace
from itertools import accumulate, pairwise
from typing import Protocol

import numpy as np

from priceflow.problem.steps import Steps
from priceflow.validation.arrays import Array, whole_number
from priceflow.validation.errors import InputError


class Uncertainty(Protocol):
    """What is known in one step of the uncertain steps ahead, beyond their means."""

    def outcomes(self, row: int, most: int) -> tuple["Forecast", Array]:
        """As for a Forecast. Those of the present step are from before it was measured."""

    def cautious(self, quantile: float) -> tuple[Array, Array]:
        """What to add to the supplies, and the upper limits, for values that are reached with this probability."""


@dataclass(eq=False)
class Forecast:
    """What a controller is told of the future. Each array has a row for each step of its `horizon`, from now.

    The first row is the present step, which is measured. Where a table is uncertain, the later rows are means.

    Attributes:
        supply: Each node's mean supply in the step.
        tolls: All that each edge charges for a unit in the step.
        remaining: How many of the rows the run still has. Later rows repeat its last step.
        lengths: The length of each step, since the run's last one may be short.
        lower, upper: The bounds of each edge's flow in the step.
        min, max: The limits of each node's level at the end of the step.
    """

    supply: Array
    tolls: Array
    remaining: int
    lengths: Array | None = None
    lower: Array = None  # type: ignore[assignment]
    upper: Array = None  # type: ignore[assignment]
    min: Array = None  # type: ignore[assignment]
    max: Array = None  # type: ignore[assignment]
    # The array of which all the others are views, if the plant made this forecast.
    table: Array = field(default=None, repr=False)  # type: ignore[arg-type]
    _uncertainty: Uncertainty | None = field(default=None, repr=False, kw_only=True)

    def outcomes(self, row: int, most: int = 20) -> tuple["Forecast", Array]:
        """What may happen in one of the steps. The steps are independent of each other.

        Args:
            row: The step, counted from the present one.
            most: If there are more outcomes, this many equally likely ones stand for them, with the same means.

        Returns:
            A forecast with a row for each outcome, and the probabilities of those. A certain step has one outcome.
        """
        if whole_number(row, "row") >= len(self.supply):
            raise InputError(f"the forecast has {len(self.supply)} rows, so there is no row {row}")
        if row and self._uncertainty is not None:
            return self._uncertainty.outcomes(row, whole_number(most, "most", 1))
        columns = self.supply, self.tolls, self.lengths, self.lower, self.upper, self.min, self.max
        supply, tolls, *others = (values if values is None else values[[row]] for values in columns)
        return Forecast(supply, tolls, 1, *others), np.ones(1)  # type: ignore[arg-type]


def before_measuring(forecast: Forecast, most: int) -> tuple[Forecast, Array]:
    """The outcomes that the present step had a step earlier. On a random table, they are the same for every seed."""
    uncertainty = forecast._uncertainty  # noqa: SLF001
    return forecast.outcomes(0) if uncertainty is None else uncertainty.outcomes(0, most)


def cautious(forecast: Forecast, quantile: float) -> Forecast:
    """Each later supply, and each edge's upper limit, becomes the amount that is there with this probability."""
    uncertainty = forecast._uncertainty  # noqa: SLF001
    if uncertainty is None:
        return forecast
    margins, upper = uncertainty.cautious(quantile)
    return replace(forecast, supply=forecast.supply + margins, upper=upper)


def as_steps(forecast: Forecast, lengths: Array, working: np.ndarray) -> Steps:
    """Its rows as steps of these lengths, in which the lines of the mask are `working`."""
    return Steps(
        lengths=lengths,
        supplied=lengths[:, None] * forecast.supply,
        tolls=forecast.tolls,
        lower=forecast.lower,
        upper=forecast.upper,
        open_times=lengths[:, None] * working,
        paid=forecast.tolls,
        lowest=forecast.min,
        highest=forecast.max,
    )


class Layout:
    """Where the fields of a Forecast stand side by side in one table, which has `width` columns."""

    def __init__(self, nodes: int, edges: int) -> None:
        ends = list(accumulate([1, nodes, edges, edges, edges, nodes, nodes]))
        self.width = ends[-1]
        self._columns = [(slice(None), slice(*span)) for span in pairwise(ends)]

    def forecast(self, table: Array, remaining: int, uncertainty: Uncertainty | None = None) -> Forecast:
        """The table holds the lengths, the supply, the tolls, `lower`, `upper`, `min` and `max`."""
        supply, tolls, lower, upper, lowest, highest = self._columns
        limits = table[lower], table[upper], table[lowest], table[highest]
        return Forecast(table[supply], table[tolls], remaining, table[:, 0], *limits, table, _uncertainty=uncertainty)
