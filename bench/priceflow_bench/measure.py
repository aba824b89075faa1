"""Turns a run into the measured columns of a row."""

import inspect
import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from priceflow import GroundTruth, Scenario, Trajectory
from priceflow.controllers import Controller, declared_measures, defaults
from priceflow.scoring import plant_metrics, score
from priceflow.simulation import Effort
from priceflow_bench.results import Row, with_columns

_NOT_SIZES = ("seed", "failure_time", "failed_edge")


def label(name: str, given: Mapping[str, Any]) -> str:
    """The controller with the parameters that the user set. A changed default leaves it the same."""
    texts = (
        f"{key}={f'{value:.12g}' if type(value) in (int, float) else value}" for key, value in sorted(given.items())
    )
    return f"{name}({', '.join(texts)})" if given else name


def description(kind: type[Controller]) -> str:
    """The first line of a controller's docstring. A class with none gets its signature from `dataclass`."""
    first = inspect.cleandoc(kind.__doc__ or "").partition("\n")[0]
    return "" if first.startswith(f"{kind.__name__}(") else first


def knowledge(controller: Controller | type[Controller]) -> str:
    """The group that a controller is compared within."""
    measures = set(declared_measures(controller.measures))
    if "forecast" in measures:
        return "forecast"
    if measures & {"supply", "supply_rate"}:
        return "neighbours" if controller.local is True else "supply"
    return "frequencies" if "frequencies" in measures else "storage"


def future(scenario: Scenario) -> str:
    """It is "recorded" if some table has a forecast, else "random" if one is drawn, and else "known"."""
    if not (scenario.enforced and (uncertain_tables := scenario.enforced.uncertain_tables)):
        return "known"
    return "recorded" if uncertain_tables.has_forecasts else "random"


def scenario_columns(scenario: Scenario) -> Row:
    """`disturbances` names what goes wrong, so that a report can rank each kind by itself."""
    settings = asdict(scenario.disturbances)
    wrong = [f"{key}={value:g}" for key, value in settings.items() if key not in _NOT_SIZES and value]
    if scenario.plant.outages:
        wrong.append("outage")
    network = scenario.network
    sizes = Row(nodes=len(network.nodes), edges=len(network.edges))
    return sizes | {"disturbances": " ".join(wrong) or None, "future": future(scenario)}


def controller_columns(controller: Controller, given: Mapping[str, Any]) -> Row:
    parameters = {name: getattr(controller, name) for name in defaults(type(controller))}
    text = json.dumps(parameters, sort_keys=True, default=str)
    return {
        "controller": controller.name,
        "label": label(controller.name, given),
        "parameters": text,
        "knows": knowledge(controller),
        "description": description(type(controller)) or None,
    }


def truth_columns(scenario: Scenario, truth: GroundTruth) -> Row:
    residuals = [*truth.residuals[truth.certified], *([truth.plan.residual] if truth.plan else [])]
    return scenario_columns(scenario) | {
        "instants": len(truth.times),
        "truth_seconds": truth.seconds,
        "truth_kkt_residual": None if truth.message else float(max(residuals, default=0)),
        "ipopt_backend": truth.backend,
        "truth_method": truth.method or None,
        "cost_scale": truth.plan.cost_scale if truth.plan else None,
    }


def _count(value: Any) -> int | None:
    return None if value is None else int(value)


def run_columns(trajectory: Trajectory, truth: GroundTruth | None, efforts: Sequence[Effort]) -> Row:
    """Accuracy and counts from `trajectory`, and timings as the median over all repeats."""
    if truth:
        scores = asdict(score(trajectory, truth))
        message = "; ".join(filter(None, [truth.note, *trajectory.notes])) or None
    else:
        scores = plant_metrics(trajectory)
        message = "not scored: instants = 0"
    effort = trajectory.effort
    row = Row(
        status="ok",
        message=message,
        setup_seconds=float(np.median([e.setup_seconds for e in efforts])),
        run_seconds=float(np.median([e.run_seconds for e in efforts])),
        run_seconds_repeats=" ".join(f"{e.run_seconds:.6g}" for e in efforts),
        evaluations=_count(effort.evaluations),
        factorisations=_count(effort.factorisations),
        messages=_count(effort.messages),
        solver=effort.solver,
    )
    if effort.step_seconds is not None:
        steps = np.array([e.step_seconds for e in efforts])
        row["step_mean_seconds"] = float(np.median(steps.mean(axis=1)))
        row["step_median_seconds"] = float(np.median(np.median(steps, axis=1)))
        row["step_p99_seconds"] = float(np.median(np.quantile(steps, 0.99, axis=1)))
    return with_columns(row, scores)
