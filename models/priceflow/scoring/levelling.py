"""What no controller can avoid when it levels the stores, and what no sampled one can."""

import math

import numpy as np

from priceflow.plant.scenario import Scenario
from priceflow.simulation.blocks import block_steps
from priceflow.truth.references import References


def levelling_floor(scenario: Scenario, references: References) -> float | None:
    """The least integral error of a run that ends with level stores, on the paper's plant with no node table.

    There ẋ = B(λ − λ*), so a run that ends level at T has B·∫(λ − λ*) dt = −x̃(0), where x̃ = x − mean(x). That integral
    is therefore no shorter than B⁺x̃(0), and by the Cauchy–Schwarz inequality

        integral_error ≥ ‖B⁺x̃(0)‖ / √(T·∫‖λ*‖² dt),   where ‖B⁺x̃‖² = x̃ᵀ(BBᵀ)⁺x̃.
    """
    from priceflow.linalg.laplacian import LaplacianSolver

    network = scenario.network
    if scenario.enforced or network.kinds.listed or (energy := references.solve_energy()) is None:
        return None
    if not np.ptp(scenario.storage):
        return 0.0
    uneven = scenario.storage - scenario.storage.mean()
    potentials = LaplacianSolver(network).solve(np.ones(len(network.edges)), uneven)
    return math.sqrt(float(uneven @ potentials) / (scenario.horizon * energy))


def hold_drift(scenario: Scenario) -> float:
    """The spread that the stores gain under flows that balance the supply at each sample, and are held until the next.

    Each store then gains ∫p dt − Σ h·p(t_k), for steps of the length h from the times t_k.
    """
    supply, times = scenario.supply, scenario.times
    drift = supply.integral(0.0, scenario.horizon)
    stride = block_steps(len(drift))
    for first in range(0, len(times) - 1, stride):
        own = times[first : first + stride + 1]
        drift = drift - np.diff(own) @ supply.at(own[:-1])
    reduction = scenario.plant.reduction
    return reduction.spread(reduction.supply(drift))
