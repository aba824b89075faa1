"""Runs a sampled controller. Its flows are held over each step, so the plant is integrated exactly."""

from time import perf_counter
from typing import Any

import numpy as np

from priceflow.controllers.interface import SampledController
from priceflow.plant.scenario import Scenario
from priceflow.simulation.sensors import Sensors, believed_model
from priceflow.simulation.trajectory import Effort, Recorder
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
    network, times = scenario.network, scenario.times.tolist()
    sensors, model = Sensors(scenario, controller), believed_model(scenario)
    storage, flows = scenario.storage, np.zeros(len(network.edges))
    controller.start(model, sensors.package(0.0, sensors.read(0, storage, flows)))
    built = perf_counter()
    seconds = np.zeros(len(times))
    for step, time in enumerate(times):
        held = scenario.plant.carried(time, flows)
        seen = sensors.package(time, sensors.read(step, storage, held))
        before = perf_counter()
        try:
            answer = controller.step(model, seen)
        except RunError as error:
            raise type(error)(f"at t = {time:.6g}: {error}") from None
        seconds[step] = perf_counter() - before
        commanded = _checked(getattr(answer, "flows", answer), network.edges, "flows")
        flows, prices = scenario.plant.carried(time, commanded), getattr(answer, "prices", None)
        prices = None if prices is None else _checked(prices, network.nodes, "prices")
        recorder.record(step, storage, flows, prices=prices, held_flows=held if step else flows)
        if step + 1 < len(times):
            storage = scenario.plant.hold(storage, flows, time, times[step + 1])
    evaluations = len(times) if controller.evaluations is None else controller.evaluations
    return Effort(
        built - began, perf_counter() - built, evaluations, controller.factorisations, controller.messages, seconds
    )
