"""Scores a trajectory against the ground truth."""

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING

import numpy as np

from priceflow import GroundTruth, InputError, Network, RunError, Trajectory
from priceflow.harness import Array

if TYPE_CHECKING:
    import pandas as pd

SETTLED = 1e-3


@dataclass(frozen=True)
class Score:
    """The accuracy columns of results.csv. None marks one that does not apply."""

    tracking_error: float
    final_error: float
    optimality_gap: float
    capacity_violation: float
    balance_residual: float
    storage_spread: float
    settling_time: float | None
    hold_error: float | None
    peak_utilisation: float
    max_flow_error: float

    def to_pandas(self) -> "pd.Series":
        import pandas as pd

        return pd.Series(asdict(self), dtype=float)


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def relative_errors(flows: Array, truth: GroundTruth) -> Array:
    """‖λ − λ*‖₂ at each instant, over the root mean square of ‖λ*‖₂. Absolute if the optimum is always zero."""
    return np.linalg.norm(flows - truth.flows, axis=1) / (_rms(np.linalg.norm(truth.flows, axis=1)) or 1.0)


def optimality_gap(network: Network, flows: Array, optimum: Array, prices: Array) -> float:
    """P(λ) − P(λ*) − ζ*ᵀB(λ − λ*): infinite past a capacity, and never negative but for rounding."""
    with np.errstate(invalid="ignore"):  # a failed one-way line is outside its domain on both sides
        excess = network.costs.value(flows) - network.costs.value(optimum)
    gaps = excess - network.differences(prices) * (flows - optimum)
    return max(float(gaps[flows != optimum].sum()), 0.0)


def capacity_violation(network: Network, flow_range: Array) -> float:
    """The largest overshoot of a bound, as a share of that bound; of the other bound, where it is zero."""
    lower, upper = network.costs.lower, network.costs.upper
    worst = 0.0
    for bound, other, excess in ((upper, lower, flow_range[1] - upper), (lower, upper, lower - flow_range[0])):
        size = np.abs(np.where(bound != 0, bound, np.where(np.isfinite(other), other, np.abs(flow_range).max())))
        over = excess > 0
        worst = max(worst, float((excess[over] / size[over]).max(initial=0)))
    return worst


def plant_metrics(trajectory: Trajectory) -> dict[str, float]:
    """The metrics that need no ground truth."""
    network = trajectory.network
    return {
        "capacity_violation": capacity_violation(network, trajectory.flow_range),
        "balance_residual": float(np.abs(network.incidence @ trajectory.flows[-1] + trajectory.supply[-1]).max()),
        "storage_spread": float(np.ptp(trajectory.storage[-1])),
        "peak_utilisation": max(float(network.costs.utilisation(flows).max()) for flows in trajectory.flow_range),
    }


def score(trajectory: Trajectory, truth: GroundTruth) -> Score:
    """Both must hold the same instants. Raises RunError if any instant of the truth is not certified."""
    if truth.flows.shape != trajectory.flows.shape or not np.array_equal(truth.times, trajectory.times):
        raise InputError(
            "the trajectory and the ground truth differ in instants or edges. Give both the same `instants`"
        )
    if not truth.certified.all():
        raise RunError(truth.message)
    network, flows, held = trajectory.network, trajectory.flows, trajectory.held_flows
    errors = relative_errors(flows, truth)
    settled = len(errors) - int(np.argmax(np.append(errors[::-1], np.inf) > SETTLED))
    return Score(
        tracking_error=_rms(errors),
        final_error=float(errors[-1]),
        optimality_gap=optimality_gap(network, flows[-1], truth.flows[-1], truth.prices[-1]),
        settling_time=float(truth.times[settled]) if settled < len(errors) else None,
        hold_error=None if held is None else _rms(relative_errors(held, truth)[truth.times > 0]),
        max_flow_error=float(np.abs(flows - truth.flows).max()),
        **plant_metrics(trajectory),
    )
