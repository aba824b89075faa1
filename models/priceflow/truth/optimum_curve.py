"""The optimum at every time of a run, as polynomials through certified optima."""

import math

import numpy as np

from priceflow.plant.curve import MOST_SOLVES, MOST_VALUES, TERMS, Curve, gauss, is_too_large
from priceflow.plant.plant import Plant
from priceflow.plant.scenario import Scenario, stepped
from priceflow.truth.certifier import Certifier
from priceflow.validation.arrays import Array
from priceflow.validation.errors import RunError

# A piece is shortened until its last two terms are this small beside the flows, or it is this share of the run.
_TOLERANCE = 3e-5
_SHORTEST = 1e-7
# A curve that would need more parts than this takes too long to find.
_MOST_PARTS = 16


def _optimal_flows(plant: Plant, certifier: Certifier, start: float, end: float) -> Array:
    """A row for each of Gauss's nodes, or one row if the problem is the same at them all."""
    instants = [plant.instant(time) for time in (start + (end - start) * gauss(TERMS).nodes).tolist()]
    data = [np.append(instant.supply, [] if instant.tariff is None else instant.tariff) for instant in instants]
    if not np.ptp(data, axis=0).any():
        instants = instants[:1]
    return np.array([certifier(instant).solution.flows for instant in instants])


def _next_width(width: float, roughness: float) -> float:
    """The last terms of a piece of this width are `roughness` times their tolerance, and go as its sixth power."""
    return width * min(max(0.8 * max(roughness, 1e-9) ** (-1 / (TERMS - 2)), 0.3), 4.0)


def _fit(scenario: Scenario, since: float) -> Curve | None:
    plant = scenario.plant
    if stepped(scenario).has_hard_bounds or not stepped(scenario).has_unique_optimum:
        return None
    if is_too_large(len(scenario.network.edges), len(plant.smooth_cuts) - 1):
        return None
    scale = scenario.supply.size()
    certifier = Certifier(plant.reduction, scale, "tracker")
    shortest = _SHORTEST * plant.horizon
    cuts = [since]
    pieces = []
    width = plant.horizon
    stored = solves = 0
    while (start := cuts[-1]) < plant.horizon and stored <= MOST_VALUES:
        stop = float(plant.smooth_cuts[plant.smooth_cuts.searchsorted(start, "right")])
        count = math.ceil((stop - start) / width)  # equal pieces leave no sliver before the stop
        end = stop if count == 1 else start + (stop - start) / count
        flows = _optimal_flows(plant, certifier, start, end)
        terms = gauss(len(flows)).fit @ flows
        scale = max(scale, float(np.linalg.norm(flows[0])))
        roughness = float(np.linalg.norm(terms[-2:])) / (_TOLERANCE * scale) if len(terms) > 1 and scale else 0.0
        if roughness <= 1 or end - start <= shortest:
            cuts.append(end)
            pieces.append(terms)
            stored += terms.size
        width = max(_next_width(end - start, roughness), shortest / 2) if roughness else plant.horizon
        solves += len(flows)
        if solves > MOST_SOLVES:
            return None
    is_hopeless = (cuts[-1] - since) * _MOST_PARTS < plant.horizon - since
    return None if is_hopeless else Curve.of(cuts, pieces)


def optimum_curve(scenario: Scenario, since: float = 0.0) -> Curve | None:
    """From the time `since` to the horizon, or as far as fits in memory.

    It is None if some time has no optimum, or if the whole curve would take too long to find.
    """
    try:
        return _fit(scenario, since)
    except RunError:
        return None
