"""Lines that are out of service for a time."""

import math
from dataclasses import dataclass

import numpy as np

from priceflow.network.cuts import has_unlimited_tree
from priceflow.network.graph import Network
from priceflow.plant.disturbances import Disturbances
from priceflow.validation.errors import InputError, located, unknown


@dataclass(frozen=True)
class Outage:
    """`edge` carries nothing from `start` until `end`, or for good. No controller is told."""

    edge: str
    start: float
    end: float = math.inf


def _without(network: Network, edge: int) -> Network:
    return network.closing(np.arange(len(network.edges)) == edge)


def failure(network: Network, disturbances: Disturbances) -> Outage:
    """The failure among the disturbances. An unnamed edge is a random one whose loss keeps the network connected,
    and Assumption 5 if that held.
    """
    assert disturbances.failure_time is not None
    if disturbances.failed_edge is not None:
        if (name := str(disturbances.failed_edge)) not in network.edges:
            raise InputError("failed_edge: " + unknown("edge", name, network.edges))
        with located(f"without edge {name!r}"):
            _without(network, network.edges.index(name))
        return Outage(name, disturbances.failure_time)
    rng = np.random.default_rng([disturbances.seed, 4])
    unlimited = has_unlimited_tree(network)
    for edge in rng.permutation(len(network.edges))[:200]:
        try:
            damaged = _without(network, edge)
        except InputError:
            continue
        if has_unlimited_tree(damaged) or not unlimited:
            return Outage(network.edges[edge], disturbances.failure_time)
    raise InputError("found no edge that can fail without cutting the network. Name one with failed_edge")
