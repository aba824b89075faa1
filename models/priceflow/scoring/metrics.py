"""Scores a trajectory against the ground truth."""

from dataclasses import asdict
from typing import Any

import numpy as np

from priceflow.network.graph import Network
from priceflow.network.reduction import Reduction
from priceflow.scoring.costs import cost_scores, require_unbeaten
from priceflow.scoring.declared import Score
from priceflow.scoring.levelling import hold_drift, levelling_floor
from priceflow.simulation.trajectory import Trajectory
from priceflow.truth.optimum import GroundTruth, references
from priceflow.truth.plan import Plan
from priceflow.truth.references import References
from priceflow.validation.arrays import Array
from priceflow.validation.errors import InputError, RunError

SETTLED = 1e-3


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def relative_errors(flows: Array, truth: GroundTruth) -> Array:
    """‖λ − λ*‖₂ at each instant, over the root mean square of ‖λ*‖₂. Absolute if the optimum is always zero."""
    sizes = np.linalg.norm(truth.flows[truth.certified], axis=1)
    return np.linalg.norm(flows - truth.flows, axis=1) / (_rms(sizes) if sizes.any() else 1.0)


def optimality_gap(network: Network, flows: Array, optimum: Array) -> float:
    """P(λ) − P(λ*) − ∇P(λ*)ᵀ(λ − λ*): infinite past a capacity, and never negative but for rounding.

    ∇P(λ*) is Bᵀζ* less the tolls, which therefore cancel. A line that is out or shut has no part in it.
    """
    costs = network.costs
    with np.errstate(invalid="ignore"):
        gaps = costs.value(flows) - costs.value(optimum) - costs.gradient(optimum) * (flows - optimum)
    gaps = np.abs(gaps) if costs.signed else gaps  # a concave edge must not hide the errors on others
    return max(float(gaps[(flows != optimum) & np.isfinite(costs.value(optimum))].sum()), 0.0)


def capacity_violation(network: Network, flow_range: Array) -> float:
    """The largest overshoot of a bound, as a share of that bound. A bound of zero borrows the line's other bound."""
    lower, upper = network.costs.lower, network.costs.upper
    lowest, highest = flow_range
    worst = 0.0
    for bound, other, excess in ((upper, lower, highest - upper), (lower, upper, lower - lowest)):
        borrowed = np.where(np.isfinite(other), other, np.abs(flow_range).max())
        size = np.abs(np.where(bound != 0, bound, borrowed))
        over = excess > 0
        worst = max(worst, float((excess[over] / size[over]).max(initial=0)))
    return worst


def storage_violation(trajectory: Trajectory, storage_range: Array) -> float | None:
    """The largest excursion of a store past a limit, as a share of its range. With one limit, of the range it used."""
    kinds = trajectory.network.kinds
    if not kinds.limited.any():
        return None
    lowest, highest = storage_range
    excess = trajectory.storage_excess
    if excess is None:
        excess = np.maximum(highest - kinds.max, kinds.min - lowest)
    sizes = np.where(kinds.tanks, kinds.max - kinds.min, highest - lowest)
    over = (excess > 0) & ~kinds.rigid
    return float((excess[over] / sizes[over]).max(initial=0))


def _imbalances(trajectory: Trajectory, storage_range: Array) -> Array:
    """Each junction's largest imbalance, as a share of the total demand. A store with no room counts as one."""
    kinds = trajectory.network.kinds
    largest = np.abs(storage_range - kinds.target).max(axis=0)
    if trajectory.storage_excess is not None:
        largest = np.where(kinds.stores, trajectory.storage_excess, largest)
    return largest[kinds.rigid] / (trajectory.turnover or _moved(trajectory) or 1.0)


def _moved(trajectory: Trajectory) -> float:
    """With no demand at all, an imbalance is compared with the stores' ranges, or else with the flows."""
    kinds = trajectory.network.kinds
    ranges = (kinds.max - kinds.min)[kinds.tanks].sum()
    return float(ranges or np.abs(trajectory.network.costs.interior).max() * trajectory.times[-1])


def _enforced_metrics(trajectory: Trajectory) -> dict[str, Any]:
    """The plant keeps every limit, so what a run did wrong shows in its shortages and spills."""
    whole_run = trajectory.whole_run
    assert trajectory.shortage is not None and trajectory.spill is not None
    unmet, spilled = trajectory.shortage[:-1].sum(), trajectory.spill[:-1].sum()
    if whole_run is not None:
        unmet, spilled = whole_run.unmet, whole_run.spilled
    demand = trajectory.turnover or _moved(trajectory) or 1.0
    costs = trajectory.network.costs
    reduction = Reduction(trajectory.network)
    # A table may move a bound past the edge's own, or leave that at zero.
    flow_range = np.clip(trajectory.flow_range, costs.lower, costs.upper)
    return {
        "capacity_violation": 0.0,
        "balance_residual": None,
        "storage_spread": reduction.spread(reduction.excess(trajectory.storage[-1])),
        "peak_utilisation": max(float(costs.utilisation(flows).max()) for flows in flow_range),
        "total_cost": trajectory.total_cost,
        "bill": trajectory.bill,
        "unmet_share": float(unmet / demand),
        "spilled_share": float(spilled / demand),
    }


def plant_metrics(trajectory: Trajectory) -> dict[str, Any]:
    """The metrics that need no ground truth."""
    if trajectory.limits is not None:
        return _enforced_metrics(trajectory)
    network = trajectory.network
    levels = trajectory.storage_range
    reduction = Reduction(network)
    imbalance = reduction.supply(network.incidence @ trajectory.flows[-1] + trajectory.supply[-1])
    spread = reduction.spread(reduction.excess(trajectory.storage[-1]))
    found = {
        "capacity_violation": capacity_violation(network, trajectory.flow_range),
        "balance_residual": float(np.abs(imbalance).max()),
        "storage_spread": spread,
        "peak_utilisation": max(float(network.costs.utilisation(flows).max()) for flows in trajectory.flow_range),
        "total_cost": trajectory.total_cost,
        "bill": trajectory.bill,
    }
    if trajectory.storage_scale and not network.kinds.limited.any():
        found["unlevelled_share"] = spread / trajectory.storage_scale
        if trajectory.held_flows is not None and trajectory.whole_run is not None:
            found["drift_share"] = hold_drift(trajectory.whole_run.scenario) / trajectory.storage_scale
    if levels is not None:
        found["storage_violation"] = storage_violation(trajectory, levels)
    if levels is not None and network.kinds.rigid.any():
        imbalances = _imbalances(trajectory, levels)
        found["junction_imbalance"] = float(imbalances.max())
        found["unbalanced_share"] = float(imbalances.sum())
    return found


def course(trajectory: Trajectory, truth: GroundTruth) -> list[dict[str, Any]]:
    """At each instant: the error, the fullest line, and the storage's spread, or how full the tanks are in all."""
    network = trajectory.network
    kinds, costs = network.kinds, network.costs
    reduction = Reduction(network)
    ranges = kinds.max - kinds.min
    tanks = kinds.tanks
    limited = np.isfinite([costs.lower, costs.upper]).any()
    errors = relative_errors(trajectory.flows, truth)
    points = []
    for time, error, flows, storage in zip(truth.times, errors, trajectory.flows, trajectory.storage, strict=True):
        point = {"time": float(time), "error": None if np.isnan(error) else float(error)}
        if trajectory.limits is not None:
            flows = np.clip(flows, costs.lower, costs.upper)
        point["utilisation"] = float(costs.utilisation(flows).max()) if limited else None
        if tanks.any():
            point["fill"] = float((storage - kinds.min)[tanks].sum() / ranges[tanks].sum())
        else:
            point["spread"] = reduction.spread(reduction.excess(storage))
        points.append(point)
    return points


def _settling_time(times: Array, errors: Array) -> float | None:
    """The first instant from which the error stays small."""
    unsettled = np.flatnonzero(~(errors <= SETTLED))
    first = unsettled[-1] + 1 if len(unsettled) else 0
    return float(times[first]) if first < len(times) else None


def _tracking(trajectory: Trajectory, truth: GroundTruth) -> dict[str, Any]:
    """Errors over the run need an optimum at every instant, and those at its end need one there."""
    flows = trajectory.flows
    errors = relative_errors(flows, truth)
    found = dict.fromkeys(
        ("tracking_error", "final_error", "optimality_gap", "settling_time", "hold_error", "max_flow_error")
    )
    if truth.certified[-1]:
        found["final_error"] = float(errors[-1])
        found["optimality_gap"] = optimality_gap(trajectory.network, flows[-1], truth.flows[-1])
        found["settling_time"] = _settling_time(truth.times, errors)
    if truth.certified.all():
        found["tracking_error"] = _rms(errors)
        found["max_flow_error"] = float(np.abs(flows - truth.flows).max())
        if trajectory.held_flows is not None:
            start = trajectory.whole_run.scenario.times[0] if trajectory.whole_run else 0.0
            found["hold_error"] = _rms(relative_errors(trajectory.held_flows, truth)[truth.times > start])
    return found


def integral_error(trajectory: Trajectory, shared: References | None) -> float | None:
    """That of the trajectory, against the curve that all runs of its scenario share."""
    if shared is None or trajectory.whole_run is None or trajectory.stated_error is not None:
        return trajectory.integral_error
    return trajectory.whole_run.integral_error(shared)


def score(trajectory: Trajectory, truth: GroundTruth, plan: Plan | None = None) -> Score:
    """Score a finished run.

    Args:
        trajectory: The run.
        truth: The ground truth of the same scenario, at the same instants.
        plan: The plan to compare the cost with. By default it is the ground truth's own.

    Returns:
        The accuracy columns of results.csv.

    Raises:
        RunError: If the ground truth failed at an instant that the stores do not carry.

    Example:
        >>> scenario = pf.load_scenario("scenario.toml")
        >>> result = bench.score(pf.simulate(scenario, instants=5), pf.ground_truth(scenario, instants=5))
        >>> result.final_error < 1e-6
        True
    """
    if truth.flows.shape != trajectory.flows.shape or not np.array_equal(truth.times, trajectory.times):
        raise InputError(
            "the trajectory and the ground truth differ in instants or edges. Give both the same `instants`"
        )
    accounted = truth.certified if truth.carried is None else truth.certified | truth.carried
    if truth.message or not accounted.all():
        raise RunError(truth.message)
    plan = plan or truth.plan
    if plan and (plan.storage[-1].shape, plan.times[-1]) != (trajectory.storage[-1].shape, trajectory.times[-1]):
        raise InputError("the plan is of another scenario: its nodes or its horizon differ")
    if truth.plan:
        require_unbeaten(trajectory, truth.plan)
    scenario = trajectory.whole_run.scenario if trajectory.whole_run else None
    shared = references(truth, scenario) if scenario else None
    return Score(
        integral_error=integral_error(trajectory, shared),
        levelling_floor=levelling_floor(scenario, shared) if scenario and shared else None,
        **_tracking(trajectory, truth),
        **plant_metrics(trajectory),
        **asdict(cost_scores(trajectory, plan, shared)),
    )
