"""One search for every controller's gains, with the same budget and the same objective.

It tries factors of 4, then 2, 1.4 and 1.1, for as long as a move gains 1%. A setting is given up after 100,000
evaluations, or after twice what the defaults take if that is more.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from statistics import geometric_mean
from typing import Any, NamedTuple

import numpy as np

import priceflow as pf
from priceflow.controllers import Controller, defaults
from priceflow.scoring import cost_scores, integral_error, plant_metrics
from priceflow.truth import References
from priceflow.validation.arrays import Array, whole_number
from priceflow.validation.errors import unknown
from priceflow_bench.measure import future

BUDGET = 24
# This many evaluations of a continuous law count as much as doubling the error, or a gain could grow for ever.
_EVALUATIONS = 100_000
# What passes these is added to the error, ten times over. As a factor, it would pay to stop levelling the storage.
_PENALTY = 10.0
_ALLOWED = {"capacity_violation": 0.0, "storage_violation": 0.0, "unbalanced_share": 0.01, "unlevelled_share": 0.02}
# A parameter stays within this factor of where it started.
_RANGE = 100.0


@dataclass(frozen=True)
class Tuned:
    """The best `parameters` found, their `objective`, and that of the controller as it was given.

    `parts` has the objective's `error` as a geometric mean over the scenarios, and its mean `work` and `violation`.
    """

    parameters: dict[str, float]
    objective: float
    untuned: float
    parts: dict[str, float] = field(default_factory=dict)


class Interrupted(KeyboardInterrupt):
    """Ctrl-C ended a search, which had found this `best`."""

    def __init__(self, best: Tuned) -> None:
        super().__init__(f"the best parameters so far are {best.parameters}")
        self.best = best


class _Outcome(NamedTuple):
    """How one setting has fared. `evaluations` are the most that a run took."""

    objective: float
    parts: dict[str, float]
    evaluations: int


class _Trial(NamedTuple):
    """A scenario to tune on, with what its runs are compared with."""

    scenario: pf.Scenario
    plan: pf.Plan | None
    references: References


def _relative_excess(run: pf.Trajectory, plan: pf.Plan, references: References | None) -> float:
    """A run that beats the plan has broken a limit, and gains nothing by that."""
    scores = cost_scores(run, plan, references)
    return abs((scores.excess_cost or 0.0) / plan.cost_scale if scores.missed_saving is None else scores.missed_saving)


def _errors_by_problem(errors: Array, problems: Sequence[_Trial]) -> Array:
    """Uncertain scenarios of one name are draws of one problem, and each counts with their mean."""
    errors = errors.copy()
    names = np.array([trial.scenario.name for trial in problems])
    uncertain = np.array([future(trial.scenario) != "known" for trial in problems])
    for name in set(names[uncertain]):
        draws = uncertain & (names == name)
        errors[draws] = errors[draws].mean()
    return errors


def _objective(controller: Controller, problems: Sequence[_Trial], most: float) -> _Outcome:
    """A run that passes `most` evaluations is given up."""
    terms = []
    spent = 0
    for scenario, plan, references in problems:
        try:
            run = pf.simulate(scenario, controller, instants=1, max_evaluations=most)
        except (pf.RunError, pf.NotApplicable):
            return _Outcome(math.inf, {}, spent)
        found = plant_metrics(run)
        if plan is None:
            error = integral_error(run, references)
        else:
            error = _relative_excess(run, plan, references if future(scenario) == "known" else None)
        if error is None:
            raise pf.InputError(f"{scenario.name} has neither a plan nor an optimum at every time to tune against")
        spent = max(spent, run.effort.evaluations or 0)
        continuous = isinstance(controller, pf.ContinuousController)
        work = (run.effort.evaluations or 0) / _EVALUATIONS if continuous else 0.0
        found["unlevelled_share"] = (found.get("unlevelled_share") or 0) - (found.get("drift_share") or 0)
        excess = sum(max((found.get(key) or 0) - allowed, 0) for key, allowed in _ALLOWED.items())
        terms.append((max(error, 1e-6), work, excess))
    errors, works, excesses = np.transpose(terms)
    errors = _errors_by_problem(errors, problems)
    parts = {"error": geometric_mean(errors), "work": float(works.mean()), "violation": float(excesses.mean())}
    return _Outcome(geometric_mean(errors * (1 + works) + _PENALTY * excesses), parts, spent)


def _scaled(point: tuple[float, ...], k: int, factor: float) -> tuple[float, ...]:
    """The point with entry k multiplied, and rounded to two digits."""
    return (*point[:k], float(f"{point[k] * factor:.2g}"), *point[k + 1 :])


def tune(
    controller: Controller | str,
    scenarios: Iterable[pf.Scenario],
    *,
    parameters: Sequence[str] | None = None,
    budget: int = BUDGET,
    progress: Callable[[], Any] | None = None,
) -> Tuned:
    """Search for a controller's gains, as was done for the built-in ones.

    The search minimises the geometric mean of `integral_error`, or of `missed_saving` where there is a plan, plus a
    penalty for breaking limits. Uncertain scenarios with one name count by their mean `excess_cost`.

    Args:
        controller: A controller or its name. The search starts from its parameters.
        scenarios: The scenarios to try each setting on. Use ones that you will not report.
        parameters: The parameters to move. By default these are all the positive floats but `tolerance`.
        budget: How many settings to try.
        progress: Is called after each setting.

    Returns:
        An object with the best `parameters`, their `objective` with its `parts`, and the objective of the `untuned`
        start. After Ctrl-C, the `KeyboardInterrupt` has that object as its attribute `best`.

    Example:
        >>> scenario = pf.load_scenario("scenario.toml")
        >>> found = bench.tune("pricing", [scenario], budget=4)
        >>> found.objective < found.untuned
        True
    """
    given: Any = pf.make_controller(controller) if isinstance(controller, str) else controller
    own = {name: getattr(given, name) for name in defaults(type(given))}
    tunable = [name for name, value in own.items() if type(value) is float and value > 0]
    names = [name for name in tunable if name != "tolerance"] if parameters is None else list(parameters)
    if strangers := set(names) - set(tunable):
        raise pf.InputError(f"{given.name}: {unknown('positive float parameter', min(strangers), tunable)}")
    problems = [_Trial(own, pf.plan(own) if own.has_limits else None, References(own)) for own in scenarios]
    if not (names and problems):
        raise pf.InputError(f"tuning needs a scenario, and a positive float parameter of {given.name}")
    best = tuple(own[name] for name in names)
    budget = whole_number(budget, "budget", 1)
    untuned = _objective(given, problems, math.inf)
    tried = {best: untuned}

    def found() -> Tuned:
        return Tuned(dict(zip(names, best, strict=True)), tried[best].objective, untuned.objective, tried[best].parts)

    def improves(point: tuple[float, ...]) -> bool:
        near = all(1 / _RANGE <= value / own[name] <= _RANGE for name, value in zip(names, point, strict=True))
        if near and point not in tried and len(tried) < budget:
            try:
                candidate = replace(given, **dict(zip(names, point, strict=True)))
            except pf.InputError:
                return False
            tried[point] = _objective(candidate, problems, max(_EVALUATIONS, 2 * untuned.evaluations))
            if progress:
                progress()
        return point in tried and tried[point].objective < 0.99 * tried[best].objective

    try:
        for factor in (4.0, 2.0, 1.4, 1.1):
            moved = True
            while moved:
                moved = False
                for k, power in product(range(len(names)), (1, -1)):
                    while improves(point := _scaled(best, k, factor**power)):
                        best, moved = point, True
    except KeyboardInterrupt:
        best = min(tried, key=lambda point: tried[point].objective)
        raise Interrupted(found()) from None
    return found()
