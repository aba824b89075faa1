"""A thin Gymnasium layer over the Simulator. It has no dynamics of its own."""

import os
from dataclasses import replace
from typing import Any

import gymnasium
import numpy as np

from priceflow.controllers.model import Model
from priceflow.formats.scenarios import load_scenario
from priceflow.learning.actions import Actuator
from priceflow.learning.observations import LARGEST, Observer
from priceflow.plant.scenario import Scenario
from priceflow.scoring import Score, score
from priceflow.simulation.simulator import Simulator
from priceflow.simulation.trajectory import Trajectory
from priceflow.truth.optimum import ground_truth
from priceflow.validation.arrays import positive_number
from priceflow.validation.errors import InputError, RunError, located


def _period(scenario: Scenario, period: Any) -> Scenario:
    if period is None:
        return scenario
    with located("period"):
        if np.shape(period) != (2,):
            raise InputError(f"expected (start, end), not {period!r}")
        return scenario.between(*period)


def _episode_steps(scenario: Scenario, episode: float | None) -> int:
    available = len(scenario.times) - 1
    if episode is None or positive_number(episode, "episode") == scenario.duration:
        return available
    steps = episode / scenario.step
    if abs(steps - round(steps)) > 1e-6 * steps:
        raise InputError(f"episode must be a whole number of steps of {scenario.step:g}, not {steps:g} steps")
    if round(steps) > available:
        raise InputError(f"an episode of {episode:g} does not fit in a period of {scenario.duration:g}")
    return round(steps)


class NetworkEnv(gymnasium.Env[np.ndarray, np.ndarray]):
    """A scenario as a Gymnasium environment.

    `make_env` describes the arguments.

    Attributes:
        scenario: The whole scenario, on the enforced plant. Scales come from it, so they are the same in every period.
        episode: The scenario of the present episode, which `simulate` and `plan` take like any other.
        observation_names, action_names: A name for each entry.
    """

    def __init__(
        self,
        scenario: Scenario | str | os.PathLike[str],
        action: str = "flows",
        horizon: float = 24.0,
        episode: float | None = None,
        period: tuple[float, float] | None = None,
        render_mode: None = None,
    ) -> None:
        if isinstance(scenario, str | os.PathLike):
            scenario = load_scenario(scenario)
        if not isinstance(scenario, Scenario):
            raise InputError(f"expected a Scenario or the path of its file, not {type(scenario).__name__}")
        self.scenario = scenario.enforcing()
        self.episode = self._period = _period(self.scenario, period)
        self._steps = _episode_steps(self._period, episode)
        self.observer = Observer(self.scenario, horizon)
        self.actuator = Actuator(self.scenario, action)
        self.observation_names = self.observer.names
        self.action_names = self.actuator.names
        self.observation_space = gymnasium.spaces.Box(-LARGEST, LARGEST, (len(self.observation_names),), np.float32)
        self.action_space = gymnasium.spaces.Box(-1.0, 1.0, (len(self.action_names),), np.float32)
        self._simulator: Simulator | None = None

    @property
    def _plant(self) -> Simulator:
        if self._simulator is None:
            raise RunError("call reset() first")
        return self._simulator

    def _model(self) -> Model:
        return self._plant.model

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Begin an episode. A `seed` fixes its start, and is the seed of all its draws. `info` has its `time`."""
        super().reset(seed=seed)
        times = self._period.times
        first = int(self.np_random.integers(len(times) - self._steps))
        drawn = int(self.np_random.integers(2**31))
        scenario = self._period
        if scenario.is_random:
            scenario = scenario.enforcing(replace(scenario.disturbances, seed=drawn if seed is None else seed))
        self.episode = scenario.between(times[first], times[first + self._steps])
        self._simulator = Simulator(self.episode, self.observer.measures, self.observer.horizon)
        self._seen = self._simulator.reset()
        return self.observer(self._seen), {"time": self._seen.time}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        """`info` has the new `time`, and the `flows` that the plant got. A faulty action changes nothing."""
        plant = self._plant
        paid = plant.cost
        self._seen = seen = plant.step(self.actuator(action, self._seen, self._model))
        return self.observer(seen), paid - plant.cost, plant.done, False, {"time": seen.time, "flows": plant.flows}

    def trajectory(self) -> Trajectory:
        """The episode so far, as `simulate` would return it."""
        return self._plant.trajectory()

    def scores(self) -> Score:
        """Score the finished episode against its plan, which is solved only now."""
        if not self._plant.done:
            raise RunError("the episode has not ended, so it has no scores yet")
        return score(self.trajectory(), ground_truth(self.episode))
