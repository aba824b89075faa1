"""The cost of each EPANET link, in the file's units. The constants are EPANET's own, in feet and seconds."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from priceflow.costs.families import Cost
from priceflow.costs.hydraulic import Darcy, Pipe, bent, bounded
from priceflow.validation.errors import InputError

# Each unit of flow in EPANET's order, and how many make a cubic foot a second. The first five go with feet.
FLOW_UNITS = {"CFS": 1.0, "GPM": 448.831, "MGD": 0.64632, "IMGD": 0.5382, "AFD": 1.9837}
FLOW_UNITS |= {"LPS": 28.317, "LPM": 1699.0, "MLD": 2.4466, "CMH": 101.94, "CMD": 2446.6, "CMS": 0.028317}
_FOOT = 0.3048


@dataclass(frozen=True)
class HeadLoss:
    """`demand` is the network's total, which scales the smoothing.

    A `steady` state should match EPANET's. A plant's costs are rounded off more, so that a loop can be integrated.
    """

    file: dict[str, Any]
    demand: float
    steady: bool

    @property
    def cfs(self) -> float:
        return list(FLOW_UNITS.values())[self.file["units"]]

    @property
    def foot(self) -> float:
        return 1.0 if self.file["units"] < 5 else _FOOT

    def _diameter(self, link: dict[str, Any]) -> float:
        return link["diameter"] / (12 if self.foot == 1 else 1000 * _FOOT)

    def is_blocked(self, link: dict[str, Any]) -> bool:
        """Whether a pipe is under a tenth of a millimetre wide."""
        return link["kind"] in ("pipe", "CV") and self._diameter(link) < 1e-4 / _FOOT

    def _plain(self, weight: float = 0.0, power: float = 2.0, minor: float = 0.0) -> dict[str, float]:
        """The linear term keeps the conductance of a short, wide link within what floats resolve."""
        linear, smoothing = (1e-6 if self.steady else 1e-3) * self.foot / self.demand, 1e-5 * self.demand
        return {"weight": weight, "exponent": power + 1, "minor": minor, "linear": linear, "smoothing": smoothing}

    def _minor(self, link: dict[str, Any], coefficient: float) -> float:
        return 0.02517 * coefficient / self._diameter(link) ** 4 * self.foot / self.cfs**2

    def _pipe(self, link: dict[str, Any]) -> tuple[Any, dict[str, float]]:
        d, length, roughness = self._diameter(link), link["length"] / self.foot, link["roughness"]
        minor, formula = self._minor(link, link["minorloss"]), int(self.file["headlossform"])
        if formula == 0:
            resistance = 4.727 * length / (roughness**1.852 * d**4.871)
            return Pipe, self._plain(resistance * self.foot / self.cfs**1.852, 1.852, minor)
        if formula == 2:
            resistance = (4 * roughness / (1.49 * math.pi * d**2)) ** 2 * (d / 4) ** -1.333 * length
            return Pipe, self._plain(resistance * self.foot / self.cfs**2, 2, minor)
        resistance = length / (2 * 32.2 * d * (math.pi * d**2 / 4) ** 2)
        laminar = 500 * math.pi * 1.1e-5 * self.file["sp_viscos"] * d * self.cfs
        if abs((relative := roughness / 1000 / self.foot / d) - 3.7) < 0.2:
            raise InputError("its roughness is about 3.7 times its diameter, where the friction factor is infinite")
        return Darcy, self._plain(resistance * self.foot / self.cfs**2, 2, minor) | {
            "laminar": laminar,
            "roughness": relative,
        }

    def _pump(self, link: dict[str, Any], speed: float) -> tuple[Any, dict[str, float], float]:
        """Also returns the head at zero flow."""
        if "curve" not in link:
            horsepower = link["pump_power"] / self.file["unit_power"] / (1 if self.foot == 1 else 0.7457)
            return Pipe, self._plain() | {"below": 8.814 * horsepower * speed**3 * self.foot * self.cfs}, 0.0
        flows, heads = np.array(link["curve"]).T * [[speed], [speed**2]]
        if len(flows) == 1:
            flows, heads = flows * [0, 1, 2], heads * [1.33334, 1, 0]
        if not ((np.diff(flows) > 0).all() and (np.diff(heads) < 0).all()):
            raise InputError("the head of its curve must fall as the flow rises")
        if len(flows) == 3 and flows[0] == 0:
            power = math.log((heads[0] - heads[2]) / (heads[0] - heads[1])) / math.log(flows[2] / flows[1])
            return Pipe, self._plain((heads[0] - heads[1]) / flows[1] ** power, power), heads[0]
        slopes = -np.diff(heads) / np.diff(flows)
        values = self._plain(slopes[0], 1)
        for k, (knee, bend) in enumerate(zip(flows[1:-1], np.diff(slopes), strict=True)):
            values |= {f"knee{k}": knee, f"bend{k}": bend}
        return bent(len(slopes) - 1), values, heads[0] + slopes[0] * flows[0]

    def _limited(self, family: Any, values: dict[str, float], forward: bool, backward: bool, most: float) -> Cost:
        if forward and backward and most == math.inf:
            return family(**values)
        # A trace may pass backwards in a steady state, so that a pump against a dead end keeps its head.
        weight, slack = (1e-13, 1e-9) if self.steady else (1e-4, 0.0)
        weight, slack = weight * self.demand * self.foot, slack * self.demand
        upper = most + slack if forward else slack
        limits = {"lower": 0.0 if "below" in values else -slack, "below": weight * (not backward)}
        limits |= {"upper": upper if upper < math.inf else 0.0, "above": weight * (upper < math.inf)}
        return bounded(family)(**limits | values)

    def link(self, link: dict[str, Any], setting: float | None, forward: bool, backward: bool) -> tuple[Cost, float]:
        """The cost and toll of a link that may carry flow these ways. A valve with no `setting` is wide open."""
        kind, lift, most = link["kind"], 0.0, math.inf
        if kind in ("pipe", "CV"):
            family, values = self._pipe(link)
        elif kind == "pump":
            family, values, lift = self._pump(link, setting or 1.0)
        else:
            coefficient = setting if kind == "TCV" and setting is not None else link["minorloss"]
            family, values = Pipe, self._plain(minor=self._minor(link, coefficient))
            most = setting if kind == "FCV" and setting is not None else most
        if not all(0 <= value < math.inf for name, value in values.items() if not name.startswith("bend")):
            raise InputError("a length, diameter, roughness or setting is negative, or out of range")
        return self._limited(family, values, forward, backward, most), -lift

    def emitter(self, node: dict[str, Any]) -> Cost:
        """Its flow is its coefficient times a power of the pressure, which is in psi or in metres."""
        power, pressure = 1 / self.file["emitexpon"], 0.4333 * self.file["sp_gravity"] if self.foot == 1 else 1.0
        values = self._plain(node["emitter"] ** -power / pressure, power)
        return self._limited(Pipe, values, True, bool(self.file["emitbackflow"]), math.inf)
