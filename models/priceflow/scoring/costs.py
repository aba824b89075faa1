"""A run's cost beside the plan's."""

from dataclasses import dataclass

from priceflow.simulation.trajectory import Trajectory
from priceflow.truth.plan import Outcome, Plan
from priceflow.truth.references import References
from priceflow.validation.errors import RunError

# A difference of costs below this share of their scale is rounding, or a solver's tolerance.
_RESOLUTION = 1e-6


@dataclass(frozen=True)
class CostScores:
    excess_cost: float | None = None
    regret: float | None = None
    missed_saving: float | None = None


def _excess(outcome: Outcome, plan: Plan) -> float:
    """What is left in store, or owed, is valued at the plan's last prices. The enforced plant has charged for it."""
    if plan.limits is not None:
        return outcome.total_cost - plan.total_cost
    left = (outcome.levels - plan.storage[-1]) * ~plan.network.kinds.reservoirs
    return outcome.total_cost - plan.total_cost - float(plan.prices[-1] @ left)


def _rounding(plan: Plan) -> float:
    """By how much a run may seem to beat the plan. On the paper's plant, valuing what is left adds to that."""
    return (10 if plan.limits is None else 1) * _RESOLUTION * plan.cost_scale + 1e-8 * abs(plan.total_cost)


def require_unbeaten(trajectory: Trajectory, plan: Plan) -> None:
    """No run on the enforced plant can cost less than its plan. If one does, one of the two numbers is wrong."""
    cost = trajectory.total_cost
    if plan.limits is not None and cost is not None and cost < plan.total_cost - _rounding(plan):
        raise RunError(
            f"the run costs {cost:.9g}, which beats the certified plan's {plan.total_cost:.9g}. That cannot be, so "
            "neither number can be trusted. Check that both are of one scenario, and if so, please report it"
        )


def cost_scores(trajectory: Trajectory, plan: Plan | None, references: References | None) -> CostScores:
    """A share is left out where its divisor cannot be told from zero."""
    if plan is None or trajectory.total_cost is None:
        return CostScores()
    noise = _RESOLUTION * plan.cost_scale + 1e-9 * abs(plan.total_cost)
    excess = _excess(Outcome(trajectory.total_cost, trajectory.storage[-1]), plan)
    if -_rounding(plan) < excess < 0:
        excess = 0.0
    constant = references.solve_idle() if references else None
    saving = _excess(constant, plan) if constant else 0.0
    return CostScores(
        excess_cost=excess,
        regret=excess / abs(plan.total_cost) if abs(plan.total_cost) > 100 * noise else None,
        missed_saving=excess / saving if saving > 10 * noise else None,
    )
