"""The optima that a whole run is compared with, beside the instants and the plan."""

from typing import Any

from priceflow.plant.curve import Curve
from priceflow.plant.scenario import Scenario
from priceflow.truth.optimum_curve import optimum_curve
from priceflow.truth.plan import Outcome, without_storage


class References:
    """Only scoring needs them, so each is solved for when it is first asked for. All runs then share the answer.

    Those that another process has solved for already can be given as `curve` and `idle`.
    """

    def __init__(self, scenario: Scenario, **solved: Any) -> None:
        self._scenario = scenario
        self._solved = solved

    def solve_curve(self) -> Curve | None:
        """The optimal flows at all times, if there are any."""
        if "curve" not in self._solved:
            self._solved["curve"] = optimum_curve(self._scenario)
        return self._solved["curve"]

    def solve_idle(self) -> Outcome | None:
        """The cheapest operation that leaves the stores idle, if there is one."""
        if "idle" not in self._solved:
            self._solved["idle"] = without_storage(self._scenario)
        return self._solved["idle"]
