"""Runs a sampled controller. Its flows are held over each step, so the plant is integrated exactly."""

from time import perf_counter
from typing import Any

import numpy as np

from priceflow.controllers.interface import SampledController
from priceflow.plant.scenario import Scenario
from priceflow.simulation.recorder import Recorder
from priceflow.simulation.sensors import Sensors
from priceflow.simulation.trajectory import Effort
from priceflow.validation.arrays import Array
from priceflow.validation.errors import RunError
from priceflow.validation.labels import Names, is_pandas


def _checked(values: Any, names: tuple[str, ...], what: str) -> Array:
    if is_pandas(values):
        values = Names(names, "edge" if what == "flows" else "node").arrange(values)
    array, size = np.array(values, dtype=float), len(names)
    if array.shape != (size,):
        raise RunError(f"step must return {size} {what}, not {'None' if values is None else array.shape}")
    return array


def run_sampled(scenario: Scenario, controller: SampledController, recorder: Recorder) -> Effort:
    began = perf_counter()
    plant, sensors, times = scenario.plant, Sensors(scenario, controller), scenario.times.tolist()
    model, storage, commanded = sensors.model, scenario.storage, np.zeros(len(scenario.network.edges))
    controller.start(model, sensors.package(0.0, sensors.read(0, storage, commanded)))
    built = perf_counter()
    seconds = np.zeros(len(times))
    for step, time in enumerate(times):
        held = plant.carried(time, commanded)
        seen = sensors.package(time, sensors.read(step, storage, held))
        before = perf_counter()
        try:
            answer = controller.step(model, seen)
        except RunError as error:
            raise type(error)(f"at t = {time:.6g}: {error}") from None
        seconds[step] = perf_counter() - before
        commanded = _checked(getattr(answer, "flows", answer), model.network.edges, "flows")
        flows, prices = plant.carried(time, commanded), getattr(answer, "prices", None)
        prices = None if prices is None else _checked(prices, model.network.nodes, "prices")
        recorder.record(step, storage, flows, prices, held if step else flows)
        if step + 1 < len(times):
            with recorder.scoring():
                recorder.held(storage, commanded, time, times[step + 1])
            storage = plant.hold(storage, commanded, time, times[step + 1])
    evaluations = len(times) if controller.evaluations is None else controller.evaluations
    elapsed = perf_counter() - built - recorder.seconds
    return Effort(built - began, elapsed, evaluations, controller.factorisations, controller.messages, seconds)
