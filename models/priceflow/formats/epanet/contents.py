"""What an EPANET file says, in its own units."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from priceflow.validation import limits
from priceflow.validation.arrays import Array, Indices

# Each unit of flow in EPANET's order, and how many make a cubic foot a second. The first five go with feet.
_FLOW_UNITS = {
    "CFS": 1.0,
    "GPM": 448.831,
    "MGD": 0.64632,
    "IMGD": 0.5382,
    "AFD": 1.9837,
    "LPS": 28.317,
    "LPM": 1699.0,
    "MLD": 2.4466,
    "CMH": 101.94,
    "CMD": 2446.6,
    "CMS": 0.028317,
}
METRES_PER_FOOT = 0.3048


@dataclass(frozen=True)
class Tank:
    level: float
    min_level: float
    max_level: float
    diameter: float
    volume: float
    min_volume: float
    max_volume: float
    can_overflow: bool


@dataclass(frozen=True)
class Node:
    """A node of an EPANET file.

    `kind` is "junction", "reservoir" or "tank". Each of the `demands` is a base demand and its pattern's number.
    """

    id: str
    kind: str
    elevation: float
    head: float
    emitter: float
    pattern: int
    demands: list[tuple[float, int]]
    tank: Tank | None


@dataclass(frozen=True)
class Status:
    """The state of a link.

    `setting` is a pump's speed or a valve's setting. It is None for a valve that is fixed open or shut.
    """

    closed: bool
    setting: float | None


@dataclass(frozen=True)
class Link:
    """A link of an EPANET file.

    `kind` is "pipe", "CV" (a pipe with a check valve), "pump", or a valve's type such as "PRV".

    `in_file` is its status as the file gives it, and `at_start` its status after the controls of time 0. A pump has a
    `curve` of (flow, head) or a constant `power`, and perhaps the ID of a `speed_pattern`.
    """

    id: str
    kind: str
    source: Node
    target: Node
    diameter: float
    length: float
    roughness: float
    minor_loss: float
    leaks: bool
    controlled: bool
    in_file: Status
    at_start: Status
    curve: list[tuple[float, float]]
    power: float
    speed_pattern: str


@dataclass(frozen=True)
class Contents:
    """Pattern 0 is the constant 1. Times are in seconds. `formula` is "H-W", "D-W" or "C-M"."""

    nodes: list[Node]
    links: list[Link]
    patterns: list[list[float]]
    pattern_step: int
    pattern_start: int
    default_pattern: int
    demand_multiplier: float
    units: int
    formula: str
    emitter_exponent: float
    emitter_backflow: bool
    specific_gravity: float
    viscosity: float
    pressure_driven: bool
    quality: bool
    controls: int

    @staticmethod
    def of(data: dict[str, Any]) -> "Contents":
        """From what the program `toolkit` writes."""
        nodes = [Node(**node | {"tank": node["tank"] and Tank(**node["tank"])}) for node in data["nodes"]]
        links = []
        for link in data["links"]:
            ends = {end: nodes[link[end]] for end in ("source", "target")}
            statuses = {key: Status(**link[key]) for key in ("in_file", "at_start")}
            links.append(Link(**link | ends | statuses))
        others = {key: value for key, value in data.items() if key not in ("nodes", "links")}
        return Contents(nodes, links, **others)

    @property
    def flow_unit(self) -> str:
        return list(_FLOW_UNITS)[self.units]

    @property
    def cfs(self) -> float:
        """A cubic foot a second, in the file's unit of flow."""
        return _FLOW_UNITS[self.flow_unit]

    @property
    def metric(self) -> bool:
        return self.units >= 5

    @property
    def foot(self) -> float:
        """A foot, in the file's unit of length."""
        return METRES_PER_FOOT if self.metric else 1.0

    def factors(self, pattern: int, periods: Indices) -> Array:
        """A pattern's value in each of these periods, counted from time 0."""
        values = np.array(self.patterns[pattern] or [1.0])
        return values[(periods + self.pattern_start // self.pattern_step) % len(values)]

    def demands(self, periods: Indices) -> Array:
        """A row for each period, and a column for each node."""
        limits.require(len(periods) * len(self.nodes), limits.VALUES, "demands", "Use a shorter horizon")
        demands = np.zeros((len(periods), len(self.nodes)))
        for i, node in enumerate(self.nodes):
            for base, pattern in node.demands:
                demands[:, i] += base * self.factors(pattern or self.default_pattern, periods)
        return demands * self.demand_multiplier
