"""An EPANET network as a flow problem: its steady state at time 0, or a plant with its tanks as stores."""

import math
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from priceflow.costs.families import Barrier, Cost, Quadratic
from priceflow.files.text import read_bytes
from priceflow.formats.head_loss import FLOW_UNITS, HeadLoss
from priceflow.formats.inp import parse_inp
from priceflow.network.graph import Network, components
from priceflow.network.kinds import Junction, Kind, Reservoir, Store
from priceflow.network.one_way import shut_lines
from priceflow.network.reduction import Reduction
from priceflow.supply.base import Supply
from priceflow.supply.samples import Samples
from priceflow.supply.tolls import Tolls
from priceflow.tracking.tracker import Tracker
from priceflow.validation import limits
from priceflow.validation.arrays import Array
from priceflow.validation.errors import InputError, RunError, listing, located

# Two of EPANET's states of a link.
_CLOSED, _OPEN = 2, 3
_REGULATING = {"PRV": "is not convex", "PSV": "is not convex"} | dict.fromkeys(
    ("PBV", "GPV", "PCV"), "is not supported"
)
_SECONDS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86400}


@dataclass(frozen=True, eq=False)
class WaterCase:
    """A water network at time 0, whose optimum is its steady state. Tanks and reservoirs have fixed heads.

    Nodes and edges keep their IDs, flows are in the file's units, and a price is minus the head.
    """

    network: Network
    supply: Array
    notes: tuple[str, ...]


@dataclass(frozen=True)
class _Edge:
    name: str
    ends: tuple[str, str]
    cost: Cost | None  # None if it is closed
    toll: float = 0.0


class WaterFile:
    """With `steady`, links are as the controls of time 0 leave them. Otherwise all that can be switched are open."""

    def __init__(self, data: bytes, *, steady: bool, open_valves: bool = False) -> None:
        if not isinstance(open_valves, bool):
            raise InputError(f"open_valves must be true or false, not {open_valves!r}")
        self._file, guessed = parse_inp(data)
        self._steady, self._nodes = steady, self._file["nodes"]
        self.notes = ["it is not UTF-8, so its names were read as Windows-1252"] * guessed
        self._patterns = [np.array(pattern or [1.0]) for pattern in self._file["patterns"]]
        links = self._file["links"]
        if self._file["pressure_driven"] or any(link["leak_area"] or link["leak_expan"] for link in links):
            raise InputError(
                "demands or leaks that depend on pressure are not supported. Set DEMAND MODEL DDA, and remove [LEAKAGE]"
            )
        self._require_no_regulators(open_valves)
        periods = np.arange(1 if steady else min(max(map(len, self._patterns)), 400))
        demand = (
            float(np.abs(self._demands(periods)).sum(axis=1).max()) or list(FLOW_UNITS.values())[self._file["units"]]
        )
        if not demand < 1e30:
            raise InputError("a demand or a pattern is out of range")
        self.demand, self._loss = demand, HeadLoss(self._file, demand, steady)

    def _is_closed(self, link: dict[str, Any]) -> bool:
        switched = not self._steady and (link["kind"] == "pump" or link["link_incontrol"])
        regulating = link["kind"] in _REGULATING and self._setting(link) is not None
        return link["pump_state"] == _CLOSED and link["kind"] != "CV" and not switched and not regulating

    @staticmethod
    def _setting(link: dict[str, Any]) -> float | None:
        """The toolkit gives a setting of 0 for a valve that is fixed open or shut."""
        return None if not link["setting"] and link["pump_state"] in (_CLOSED, _OPEN) else link["setting"]

    def _require_no_regulators(self, open_valves: bool) -> None:
        valves = [link for link in self._file["links"] if link["kind"] in _REGULATING and not self._is_closed(link)]
        valves = [link for link in valves if self._setting(link) is not None]
        named = listing(f"{link['kind']} {link['id']!r}" for link in valves)
        if valves and not open_valves:
            raise InputError(
                f"a regulating {valves[0]['kind']} {_REGULATING[valves[0]['kind']]}, and the network has {named}. Turn "
                "open_valves on (for `solve`: --open-valves) to leave such valves wide open, which changes the flows"
            )
        self.notes += [f"left {named} wide open, so flows and heads differ from EPANET's"] * bool(valves)

    def _factors(self, pattern: float, periods: Any) -> Array:
        values = self._patterns[int(pattern)]
        return values[(periods + self._file["patternstart"] // self._file["patternstep"]) % len(values)]

    def _demands(self, periods: Any) -> Array:
        """Periods of the patterns × nodes."""
        limits.require(len(periods) * len(self._nodes), limits.VALUES, "demands", "Use a shorter horizon")
        demands = np.zeros((len(periods), len(self._nodes)))
        for i, node in enumerate(self._nodes):
            for base, pattern in node["demands"]:
                demands[:, i] += base * self._factors(pattern or self._file["demandpattern"], periods)
        return demands * self._file["demandmult"]

    def _may(self, giver: dict[str, Any], taker: dict[str, Any]) -> bool:
        """In a steady state an empty tank gives nothing, and a full one takes nothing unless it can overflow."""
        near = 5e-4 * self._loss.foot
        empty = giver.get("tankdiam") and giver["tanklevel"] <= giver["minlevel"] + near
        full = taker.get("tankdiam") and taker["tanklevel"] >= taker["maxlevel"] - near and not taker["canoverflow"]
        return not (self._steady and (empty or full))

    def _edge(self, link: dict[str, Any]) -> _Edge:
        source, target = (self._nodes[i - 1] for i in link["ends"])
        ends, forward = (source["id"], target["id"]), self._may(source, target)
        backward = self._may(target, source) and link["kind"] not in ("CV", "pump")
        stopped = self._steady and link["kind"] == "pump" and not link["setting"]
        if self._is_closed(link) or stopped or not (forward or backward):
            return _Edge(link["id"], ends, None)
        with located(f"{link['kind']} {link['id']!r}"):
            try:
                return _Edge(link["id"], ends, *self._loss.link(link, self._setting(link), forward, backward))
            except ArithmeticError:
                raise InputError("a length, diameter, roughness or setting is out of range") from None

    def _kind(self, node: dict[str, Any], volume: float) -> Kind:
        if node["kind"] == "junction":
            return Junction()
        if self._steady or node["kind"] == "reservoir":
            return Reservoir(-node["head"])
        low, high, start = (volume * node[key] for key in ("minvolume", "maxvolume", "initvolume"))
        return Store(low, high, min(max(start, low), high)) if low < high else Junction()

    def _cut_off(self, kinds: dict[str, Kind], edges: list[_Edge], by: str = "closed links") -> set[str]:
        """The nodes that these edges do not join to a reservoir, or without one, to the largest part."""
        index = {name: i for i, name in enumerate(kinds)}
        ends = np.array([[index[name] for name in edge.ends] for edge in edges if edge.cost], dtype=np.intp)
        labels = components(len(index), *ends.reshape(-1, 2).T)
        fed = {labels[index[name]] for name, kind in kinds.items() if isinstance(kind, Reservoir)}
        apart = {name for name in kinds if labels[index[name]] not in (fed or {np.bincount(labels).argmax()})}
        if thirsty := [
            node["id"] for node in self._nodes if node["id"] in apart and any(d for d, _ in node["demands"])
        ]:
            raise InputError(f"{by} cut off {listing(map(repr, thirsty))}, whose demand cannot be met")
        return apart

    def network(self, unit: str = "hours") -> Network:
        """Volumes are flows times the `unit` of time."""
        loss = self._loss
        kinds = {node["id"]: self._kind(node, loss.cfs / loss.foot**3 / _SECONDS[unit]) for node in self._nodes}
        edges = [self._edge(link) for link in self._file["links"]]
        for node in (node for node in self._nodes if node["emitter"]):
            kinds[name := f"emitter {node['id']}"] = Reservoir(-node["elevation"])
            edges.append(_Edge(name, (node["id"], name), loss.emitter(node)))
        if apart := self._cut_off(kinds, edges):
            fate = "each has the mean head across those links, as in EPANET" if self._steady else "they are left out"
            self.notes.append(f"closed links cut off {listing(repr(n) for n in kinds if n in apart)}: {fate}")
        if blocked := [link["id"] for link in self._file["links"] if loss.is_blocked(link)]:
            cause = f"the pipes {listing(blocked)} have no real diameter, as in a design problem, and"
            self._cut_off(kinds, [edge for edge in edges if edge.name not in set(blocked)], cause)
        if not self._steady:
            edges = [edge for edge in edges if apart.isdisjoint(edge.ends)]
            kinds = {name: kind for name, kind in kinds.items() if name not in apart}
        seeping, closed = Quadratic(1e12 * loss.foot / loss.demand), Barrier(1.0, 0.0, 0.0)
        costs = [edge.cost or (closed if apart.isdisjoint(edge.ends) else seeping) for edge in edges]
        names, tolls = [edge.name for edge in edges], [edge.toll for edge in edges]
        return Network([edge.ends for edge in edges], costs, edges=names, nodes=kinds, kinds=kinds, tolls=tolls)

    def supplies(self, network: Network, periods: Any) -> Array:
        supplies, known = np.zeros((len(periods), len(network.nodes))), set(network.nodes)
        kept = [i for i, node in enumerate(self._nodes) if node["id"] in known]
        supplies[:, : len(kept)] -= self._demands(periods)[:, kept]
        return supplies

    def schedules(self, network: Network, horizon: float, unit: str) -> tuple[Samples, list[Tolls]]:
        """The demand, and the changes in the reservoirs' heads."""
        step, start = self._file["patternstep"], self._file["patternstart"]
        limits.require(count := horizon * _SECONDS[unit] / step, limits.STEPS, "periods of the patterns")
        periods = np.arange(math.ceil(count) + 2)
        times = np.maximum(periods * step - start % step, 0) / _SECONDS[unit]
        heads = {
            f"node:{node['id']}" if node["id"] in network.edges else node["id"]: node["head"]
            - node["elevation"] * self._factors(node["pattern"], periods)
            for node in self._nodes
            if node["kind"] == "reservoir" and node["pattern"]
        }
        tolls = [Tolls(network, times, heads, interpolation="step")] if heads else []
        return Samples(network, times, self.supplies(network, periods), interpolation="step"), tolls

    def plant_notes(self, unit: str) -> list[str]:
        flow = list(FLOW_UNITS)[self._file["units"]]
        left = [f"its {self._file['controls']} controls and rules"] * bool(self._file["controls"])
        left += ["water quality"] * self._file["quality"] + ["energy prices", "the tanks' heads"]
        actuators = "every flow is the controller's to set, and every pump and switched link is open"
        return [
            *self.notes,
            f"flows are in {flow}, and volumes in {flow} × {unit}",
            f"left out {listing(left)}: {actuators}",
        ]


def load_epanet(path: str | os.PathLike[str], *, open_valves: bool = False) -> WaterCase:
    """Read an EPANET .inp file at time 0. `open_valves` accepts regulating valves, by leaving them wide open."""
    data = read_bytes(Path(path))
    with located(path):
        file = WaterFile(data, steady=True, open_valves=open_valves)
        network = file.network()
        reduction, supply = Reduction(network), file.supplies(network, np.arange(1))[0]
        # Only a pump of constant power has a bound of exactly zero here.
        if (stalled := shut_lines(reduction.network, reduction.supply(supply), ~network.closed)).any():
            raise InputError(
                f"the constant-power pumps {listing(repr(network.edges[k]) for k in np.flatnonzero(stalled))} run "
                "against a dead end, where their head has no bound. Close them, or give them a curve"
            )
        return WaterCase(network, supply, tuple(file.notes))


@dataclass(frozen=True, eq=False)
class Brought:
    """What a network's file brings to a scenario."""

    network: Network
    notes: list[str]
    supply: Supply | None = None
    tolls: list[Tolls] = field(default_factory=list)
    prices: Array | None = None


def load_plant(path: Path, horizon: float, unit: str = "hours", *, open_valves: bool = False) -> Brought:
    """Tanks are stores. Prices start at the optimum, since equal heads everywhere would drive absurd flows."""
    data = read_bytes(path)
    with located(path):
        file = WaterFile(data, steady=False, open_valves=open_valves)
        network = file.network(unit)
        supply, tolls = file.schedules(network, horizon, unit)
    try:
        prices = Tracker(network, 1e-6 * file.demand).step(supply.value(0.0)).prices
    except RunError:
        prices = None
    return Brought(network, [f"{path}: {note}" for note in file.plant_notes(unit)], supply, tolls, prices)
