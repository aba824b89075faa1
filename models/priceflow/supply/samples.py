"""Supply from a table of samples."""

from collections.abc import Iterable
from functools import partial
from typing import Any

from priceflow.network.graph import Network
from priceflow.supply.balance import rebalance
from priceflow.supply.base import Supply
from priceflow.supply.clock import Clock
from priceflow.supply.fitting import HarmonicFit, fit_harmonics
from priceflow.supply.timetable import TimeTable, When
from priceflow.supply.uncertainty import read_uncertainty
from priceflow.validation.arrays import Array
from priceflow.validation.errors import InputError
from priceflow.validation.labels import Names


class Samples(TimeTable, Supply):
    """A supply from a table of samples.

    Unless stores or reservoirs take it up, a sum other than zero needs `slack` or `share`. The attribute `moved` holds
    what was then taken out.

    Args:
        network: The network whose nodes are supplied.
        times: Numbers, durations or dates.
        values: A row for each time and a column for each node. The columns of a frame or a mapping go by their
            labels, and nodes without one supply nothing.
        interpolation: "spline", "linear" or "step".
        unit: The unit in which dates and durations are counted: "seconds", "minutes", "hours" or "days".
        origin: The date at time 0. By default it is the first date.
        max_gap: The longest interval to interpolate across. Without it, one far longer than the rest is refused.
        slack: The node that takes any imbalance.
        share: Or how all share it: "equal", "proportional", a list of nodes, or a mapping to their weights.
        fit: A number of harmonics to fit, or a list of angular frequencies. The controller `observer` is then told the
            frequencies, and the plant still gets the samples.
        random: "outcomes" if rows that share a time are its possible outcomes, "poisson" or "normal". A column
            `probability` may weigh the outcomes. Each step then has a draw of its own.
        spread: The standard deviation of a "normal" table's factors.
        forecast: What controllers are told of later steps, in place of the table itself: a frame that is indexed by
            time, another table of this class, or a dict with the `period` and the `count` of its own past to use.
    """

    holds_rates = True

    def __init__(
        self,
        network: Network,
        times: Any,
        values: Any,
        *,
        interpolation: str = "spline",
        unit: str = "hours",
        origin: Any = None,
        slack: Any = None,
        share: Any = None,
        max_gap: float | None = None,
        fit: int | Iterable[float] | None = None,
        random: str | None = None,
        spread: float | None = None,
        forecast: Any = None,
        _describe: When | None = None,
    ) -> None:
        self.nodes = network.nodes
        self.absorbed = network.kinds.absorbing

        def balance(samples: Array, when: When) -> tuple[Array, str]:
            balanced, self.moved, note = rebalance(network, samples, slack, share, when)
            return balanced, note

        options: dict[str, Any] = {"interpolation": interpolation, "max_gap": max_gap, "describe": _describe}
        columns = Names(network.nodes, "node")
        values, uncertainty = read_uncertainty(values, columns, random, spread, forecast)
        if uncertainty and not self.absorbed:
            raise InputError("an uncertain supply cannot be kept in balance, so it needs a node table")
        if uncertainty and not (slack is share is fit is None):
            raise InputError("`slack`, `share` and `fit` do not go with `random` or `forecast`")
        options |= {"clock": Clock(unit, origin), "uncertainty": uncertainty}
        super().__init__("supply", columns, times, values, adjust=balance, **options)
        self._adopt_forecast(partial(Samples, network))
        self.fit: HarmonicFit | None = None
        if fit is not None:
            self.fit = fit_harmonics(network, self.times, self.values, fit)
            self.frequencies = self.fit.harmonics.frequencies
            self.notes = (*self.notes, str(self.fit))
