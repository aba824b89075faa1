"""Lines that are out of service for a time."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from priceflow.network.cuts import has_unlimited_tree
from priceflow.network.graph import Network, require_connected
from priceflow.plant.disturbances import Disturbances
from priceflow.validation.arrays import finite_number, positive_number
from priceflow.validation.errors import InputError, located, unknown
from priceflow.validation.streams import Stream


@dataclass(frozen=True)
class Outage:
    """A period in which a line carries nothing. No controller is told of it.

    Args:
        edge: The line's name.
        start: When it fails.
        end: When it returns. By default it never does.
    """

    edge: str
    start: float
    end: float = math.inf

    def __post_init__(self) -> None:
        object.__setattr__(self, "edge", str(self.edge))
        positive_number(self.start, "start", or_zero=True)
        if self.end != math.inf and finite_number(self.end, "end") <= self.start:
            raise InputError(f"end ({self.end:g}) must be after start ({self.start:g})")


def given_outages(network: Network, outages: Iterable[Any]) -> tuple[Outage, ...]:
    """From outages, or tuples of their arguments."""
    found = []
    for number, given in enumerate([outages] if isinstance(outages, Outage) else outages, 1):
        with located(f"outage {number}"):
            if not isinstance(given, Outage) and not (isinstance(given, tuple | list) and len(given) in (2, 3)):
                raise InputError(f"expected Outage(edge, start, end), not {given!r}")
            found.append(given if isinstance(given, Outage) else Outage(*given))
            if found[-1].edge not in network.edges:
                raise InputError(unknown("edge", found[-1].edge, network.edges))
    return tuple(found)


def _without(network: Network, edge: int) -> Network:
    lost = np.arange(len(network.edges)) == edge
    require_connected(network, ~lost)
    return network.closing(lost)


def failure(network: Network, disturbances: Disturbances, *, stocked: bool) -> Outage:
    """The failure among the disturbances. An unnamed edge is a random one whose loss keeps the network connected,
    and Assumption 5 if that held.
    """
    assert disturbances.failure_time is not None
    if disturbances.failed_edge is not None:
        if (name := str(disturbances.failed_edge)) not in network.edges:
            raise InputError("failed_edge: " + unknown("edge", name, network.edges))
        if not stocked:  # tanks may well carry a part that is cut off
            with located(f"without edge {name!r}"):
                _without(network, network.edges.index(name))
        return Outage(name, disturbances.failure_time)
    rng = Stream.FAILED_EDGE.generator(disturbances.seed)
    unlimited = has_unlimited_tree(network)
    for edge in rng.permutation(len(network.edges))[:200]:
        try:
            damaged = _without(network, edge)
        except InputError:
            continue
        if has_unlimited_tree(damaged) or not unlimited:
            return Outage(network.edges[edge], disturbances.failure_time)
    raise InputError("found no edge that can fail without cutting the network. Name one with failed_edge")
