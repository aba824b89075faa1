"""The cost of each EPANET link, in the file's units. The constants are EPANET's own, in feet and seconds."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from priceflow.costs.families import Cost
from priceflow.costs.hydraulic import Darcy, Pipe, bent, bounded
from priceflow.formats.epanet.contents import METRES_PER_FOOT, Contents, Link, Node
from priceflow.validation.arrays import Array
from priceflow.validation.errors import InputError

_GRAVITY = 32.2
_WATER_VISCOSITY = 1.1e-5
_HAZEN_POWER = 1.852
_KILOWATTS_PER_HORSEPOWER = 0.7457
# The head times the flow that one horsepower gives.
_LIFT_PER_HORSEPOWER = 8.814
_PSI_PER_FOOT = 0.4333


@dataclass(frozen=True)
class Rounding:
    """How far the head losses are rounded off. D is the network's total demand.

    Attributes:
        linear: A linear loss, in feet at the flow D. It keeps the conductance of a short, wide link finite.
        smoothing: The flow below which |q| is rounded off, as a share of D.
        barrier: The weight of the barrier at a bound, in feet times D.
        slack: The flow that may pass a bound, as a share of D.
    """

    linear: float
    smoothing: float
    barrier: float
    slack: float


@dataclass(frozen=True)
class Opening:
    """The ways in which a link may carry flow. `setting` is a pump's speed or a valve's, and None if wide open."""

    forward: bool
    backward: bool
    setting: float | None


@dataclass(frozen=True)
class _Loss:
    """A cost family with its parameters. `lift` is a pump's head at zero flow, and `most` a limit on the flow."""

    family: Any
    parameters: dict[str, float] = field(default_factory=dict)
    lift: float = 0.0
    most: float = math.inf


@dataclass(frozen=True)
class HeadLoss:
    """Makes the cost whose slope is a link's head loss.

    `demand` is the network's total, which scales the `rounding`.
    """

    file: Contents
    demand: float
    rounding: Rounding
    # The IDs of the links whose linear loss must stay far below their own friction.
    exact: frozenset[str] = frozenset()

    def _diameter(self, link: Link) -> float:
        """In feet, from millimetres or inches."""
        return link.diameter / (1000 * METRES_PER_FOOT if self.file.metric else 12)

    def is_blocked(self, link: Link) -> bool:
        """Whether a pipe is under a tenth of a millimetre wide."""
        return link.kind in ("pipe", "CV") and self._diameter(link) < 1e-4 / METRES_PER_FOOT

    def _power_law(self, weight: float = 0.0, power: float = 2.0, minor: float = 0.0) -> dict[str, float]:
        """The parameters of the head loss weight·q^power + minor·q²."""
        return {
            "weight": weight,
            "exponent": power + 1,
            "minor": minor,
            "linear": self.rounding.linear * self.file.foot / self.demand,
            "smoothing": self.rounding.smoothing * self.demand,
        }

    def _in_file_units(self, resistance: float, power: float) -> float:
        return resistance * self.file.foot / self.file.cfs**power

    def _minor(self, link: Link, coefficient: float) -> float:
        return self._in_file_units(0.02517 * coefficient / self._diameter(link) ** 4, 2)

    def _pipe(self, link: Link) -> _Loss:
        file = self.file
        diameter = self._diameter(link)
        length = link.length / file.foot
        area = math.pi * diameter**2 / 4
        minor = self._minor(link, link.minor_loss)
        if file.formula == "H-W":
            resistance = 4.727 * length / (link.roughness**_HAZEN_POWER * diameter**4.871)
            weight = self._in_file_units(resistance, _HAZEN_POWER)
            return _Loss(Pipe, self._power_law(weight, _HAZEN_POWER, minor))
        if file.formula == "C-M":
            hydraulic_radius = diameter / 4
            resistance = (link.roughness / (1.49 * area)) ** 2 * hydraulic_radius**-1.333 * length
            return _Loss(Pipe, self._power_law(self._in_file_units(resistance, 2), 2, minor))
        resistance = length / (2 * _GRAVITY * diameter * area**2)
        parameters = self._power_law(self._in_file_units(resistance, 2), 2, minor)
        parameters["laminar"] = 500 * math.pi * _WATER_VISCOSITY * file.viscosity * diameter * file.cfs
        parameters["roughness"] = link.roughness / 1000 / file.foot / diameter
        if abs(parameters["roughness"] - 3.7) < 0.2:
            raise InputError("its roughness is about 3.7 times its diameter, where the friction factor is infinite")
        return _Loss(Darcy, parameters)

    def _constant_power_pump(self, link: Link, speed: float) -> _Loss:
        file = self.file
        horsepower = link.power / _KILOWATTS_PER_HORSEPOWER if file.metric else link.power
        head_times_flow = _LIFT_PER_HORSEPOWER * horsepower * speed**3 * file.foot * file.cfs
        return _Loss(Pipe, self._power_law() | {"below": head_times_flow})

    def _three_point_pump(self, flows: Array, heads: Array) -> _Loss:
        """The head falls from its value at zero flow by a power of the flow."""
        _, design_flow, most_flow = flows
        shut_off, design_head, least_head = heads
        power = math.log((shut_off - least_head) / (shut_off - design_head)) / math.log(most_flow / design_flow)
        weight = (shut_off - design_head) / design_flow**power
        return _Loss(Pipe, self._power_law(weight, power), lift=shut_off)

    def _piecewise_pump(self, flows: Array, heads: Array) -> _Loss:
        if flows[0] > 0:  # EPANET gives no more head than at the curve's first point
            flows = np.append(0.0, flows)
            heads = np.append(heads[0], heads)
        slopes = -np.diff(heads) / np.diff(flows)
        knees = flows[1:-1]
        parameters = self._power_law(slopes[0], 1)
        for k, (knee, bend) in enumerate(zip(knees, np.diff(slopes), strict=True)):
            parameters |= {f"knee{k}": knee, f"bend{k}": bend}
        return _Loss(bent(len(knees)), parameters, lift=heads[0] + slopes[0] * flows[0])

    def _pump(self, link: Link, speed: float) -> _Loss:
        if not link.curve:
            return self._constant_power_pump(link, speed)
        rated_flows, rated_heads = np.array(link.curve).T
        flows = speed * rated_flows
        heads = speed**2 * rated_heads
        if len(flows) == 1:  # EPANET makes three points of one
            flows = flows * [0, 1, 2]
            heads = heads * [1.33334, 1, 0]
        flows_rise = (np.diff(flows) > 0).all()
        heads_fall = (np.diff(heads) < 0).all()
        if not (flows_rise and heads_fall):
            raise InputError("the head of its curve must fall as the flow rises")
        if len(flows) == 3 and flows[0] == 0:
            return self._three_point_pump(flows, heads)
        return self._piecewise_pump(flows, heads)

    def _valve(self, link: Link, setting: float | None) -> _Loss:
        coefficient = setting if link.kind == "TCV" and setting is not None else link.minor_loss
        most = setting if link.kind == "FCV" and setting is not None else math.inf
        return _Loss(Pipe, self._power_law(minor=self._minor(link, coefficient)), most=most)

    def _cost(self, loss: _Loss, opening: Opening) -> Cost:
        if opening.forward and opening.backward and loss.most == math.inf:
            return loss.family(**loss.parameters)
        weight = self.rounding.barrier * self.demand * self.file.foot
        slack = self.rounding.slack * self.demand
        upper = loss.most + slack if opening.forward else slack
        constant_power = "below" in loss.parameters
        bounds = {
            "lower": 0.0 if constant_power else -slack,
            "below": 0.0 if opening.backward else weight,
            "upper": upper if upper < math.inf else 0.0,
            "above": weight if upper < math.inf else 0.0,
        }
        family = bounded(loss.family)
        return family(**bounds | loss.parameters)

    def _friction(self, loss: _Loss) -> float:
        """About the head loss over the flow, if the link carried the whole demand."""
        values = loss.parameters
        factor = 0.02 if loss.family is Darcy else 1.0
        along_the_wall = factor * values["weight"] * self.demand ** (values["exponent"] - 2)
        return along_the_wall + values["minor"] * self.demand

    def is_nearly_lossless(self, link: Link, share: float) -> bool:
        """Whether the added linear loss would be over this share of a pipe's or a valve's own."""
        if link.kind == "pump":
            return False
        loss = self._pipe(link) if link.kind in ("pipe", "CV") else self._valve(link, link.at_start.setting)
        return loss.parameters["linear"] > share * self._friction(loss)

    def link(self, link: Link, opening: Opening) -> tuple[Cost, float]:
        """The link's cost and its toll."""
        if link.kind in ("pipe", "CV"):
            loss = self._pipe(link)
        elif link.kind == "pump":
            loss = self._pump(link, opening.setting or 1.0)
        else:
            loss = self._valve(link, opening.setting)
        if link.id in self.exact:
            # For a valve with no loss at all, this is EPANET's own constant.
            loss.parameters["linear"] = 1e-6 * self._friction(loss) or self._in_file_units(1e-6, 1)
        unsigned = [value for name, value in loss.parameters.items() if not name.startswith("bend")]
        if not all(0 <= value < math.inf for value in unsigned):
            raise InputError("a length, diameter, roughness or setting is negative, or out of range")
        return self._cost(loss, opening), -loss.lift

    def emitter(self, node: Node) -> Cost:
        """Its flow is its coefficient times a power of the pressure, which is in psi or in metres."""
        power = 1 / self.file.emitter_exponent
        pressure = 1.0 if self.file.metric else _PSI_PER_FOOT * self.file.specific_gravity
        loss = _Loss(Pipe, self._power_law(node.emitter**-power / pressure, power))
        return self._cost(loss, Opening(forward=True, backward=self.file.emitter_backflow, setting=None))
