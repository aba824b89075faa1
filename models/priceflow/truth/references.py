"""The optima that a whole run is compared with, beside the instants and the plan."""

from collections.abc import Iterator
from typing import Any

from priceflow.plant.curve import Curve
from priceflow.plant.scenario import Scenario
from priceflow.truth.optimum_curve import optimum_curve
from priceflow.truth.plan import Outcome, without_storage


class References:
    """The optimum's curve and the idle operation of one scenario.

    Only scoring needs them, so each is solved for when it is first asked for. All runs then share the answer.

    Those that another process has solved for already can be given as `curve` and `idle`.
    """

    def __init__(self, scenario: Scenario, **solved: Any) -> None:
        self._scenario = scenario
        self._solved = solved

    def solve_curve(self) -> Curve | None:
        """The first part of the optimal flows' curve, if there is one. Except on large networks, it is the whole."""
        if "curve" not in self._solved:
            self._solved["curve"] = optimum_curve(self._scenario)
        return self._solved["curve"]

    def curve_parts(self) -> Iterator[Curve]:
        """All the parts of that curve, of which only the first is kept. They stop early if it cannot be found."""
        energy = 0.0
        part = self.solve_curve()
        while part is not None:
            yield part
            energy += part.energy
            if part.end == self._scenario.plant.horizon:
                self._solved["energy"] = energy or self._scenario.horizon
                return
            part = optimum_curve(self._scenario, part.end)
        self._solved["energy"] = None

    def solve_energy(self) -> float | None:
        """∫‖λ*‖² dt, which scales the integral error. The horizon stands in for it if the optimum is always zero."""
        if "energy" not in self._solved:
            for _ in self.curve_parts():
                pass
        return self._solved["energy"]

    def solve_idle(self) -> Outcome | None:
        """The cheapest operation that leaves the stores idle, if there is one."""
        if "idle" not in self._solved:
            self._solved["idle"] = without_storage(self._scenario)
        return self._solved["idle"]
