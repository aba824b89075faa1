"""Runs a sampled controller. Its flows are held over each step, so the plant is integrated exactly."""

from time import perf_counter
from typing import Any

import numpy as np

from priceflow.arrays import Array
from priceflow.controllers.interface import SampledController
from priceflow.errors import RunError
from priceflow.labels import Names, is_pandas
from priceflow.scenario import Scenario
from priceflow.simulation.sensors import Sensors, believed_model
from priceflow.simulation.trajectory import Effort, Recorder


def _checked(values: Any, names: tuple[str, ...], what: str) -> Array:
    if is_pandas(values):
        values = Names(names, "edge" if what == "flows" else "node").arrange(values)
    array, size = np.array(values, dtype=float), len(names)
    if array.shape != (size,):
        raise RunError(f"step must return {size} {what}, not {'None' if values is None else array.shape}")
    return array


def _carried(scenario: Scenario, time: float, flows: Array) -> Array:
    """What the plant makes of commanded flows."""
    if scenario.disturbances.failure_time is None:
        return flows
    carried, working = np.zeros(len(flows)), scenario._plant(time)[1]
    carried[working] = flows[working]
    return carried


def _shipped(scenario: Scenario, start: float, end: float, flows: Array) -> Array:
    """∫λ dt over a step, in which a line may fail."""
    failure = scenario.disturbances.failure_time
    if failure is None:
        return (end - start) * flows
    split = min(max(failure, start), end)
    return (split - start) * _carried(scenario, start, flows) + (end - split) * _carried(scenario, split, flows)


def run_sampled(scenario: Scenario, controller: SampledController, recorder: Recorder) -> Effort:
    began = perf_counter()
    network, times = scenario.network, scenario.times.tolist()
    sensors, model = Sensors(scenario, controller), believed_model(scenario)
    storage, flows = scenario.storage, np.zeros(len(network.edges))
    controller.start(model, sensors.package(0.0, sensors.read(0, storage, flows)))
    built = perf_counter()
    seconds = np.zeros(len(times))
    for step, time in enumerate(times):
        held = _carried(scenario, time, flows)
        seen = sensors.package(time, sensors.read(step, storage, held))
        before = perf_counter()
        try:
            answer = controller.step(model, seen)
        except RunError as error:
            raise type(error)(f"at t = {time:.6g}: {error}") from None
        seconds[step] = perf_counter() - before
        commanded = _checked(getattr(answer, "flows", answer), network.edges, "flows")
        flows, prices = _carried(scenario, time, commanded), getattr(answer, "prices", None)
        prices = None if prices is None else _checked(prices, network.nodes, "prices")
        recorder.record(step, storage, flows, prices=prices, held_flows=held if step else flows)
        if step + 1 < len(times):
            span = time, times[step + 1]
            storage = storage + network.incidence @ _shipped(scenario, *span, flows) + scenario.supply.integral(*span)
    evaluations = len(times) if controller.evaluations is None else controller.evaluations
    return Effort(
        built - began, perf_counter() - built, evaluations, controller.factorisations, controller.messages, seconds
    )
