"""The cost interface and the built-in families."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, dataclass_transform

import casadi as ca


@dataclass_transform(eq_default=False)
class Cost:
    """A family of edge costs. Annotated class attributes are its parameters, and columns of an edge table.

    Write `primal` with CasADi's functions, and `domain` if the flow is bounded. Both are called once,
    with symbols for the parameters. Everything else follows by automatic differentiation.
    """

    name: ClassVar[str]
    # Parameters that must be above zero, for a plain message ahead of the general convexity check.
    positive: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        if "name" not in vars(cls):
            cls.name = cls.__name__.lower()
        dataclass(cls, eq=False)

    def primal(self, flow: Any) -> Any:
        """P(λ)."""
        raise NotImplementedError("define primal(self, flow)")

    def domain(self) -> tuple[Any, Any]:
        """The open interval of flows on which P is finite."""
        return -math.inf, math.inf

    def flow_at(self, marginal: Any) -> Any:
        """g(z), the flow at which P′ = z, where it has a closed form. Otherwise P′ is inverted numerically."""
        return None


class Quadratic(Cost):
    """A line with no limit: P = weight/2 · (λ − offset)².

    Args:
        weight: The size of the cost. Any parameter may be one number, or an array with one for each edge.
        offset: The flow that costs least.
        lower, upper: Hard bounds, as keywords. They choose the plant that enforces its limits.
    """

    weight: Any
    offset: Any = 0.0
    positive: ClassVar[tuple[str, ...]] = ("weight",)
    if TYPE_CHECKING:
        lower: Any = -math.inf
        upper: Any = math.inf

    def __new__(cls, *_: Any, **keywords: Any) -> "Quadratic":
        bounded = cls is Quadratic and keywords.keys() & {"lower", "upper"}
        return super().__new__(BoundedQuadratic if bounded else cls)

    def primal(self, flow: Any) -> Any:
        return self.weight / 2 * (flow - self.offset) ** 2

    def flow_at(self, marginal: Any) -> Any:
        return marginal * (1 / self.weight) + self.offset


class BoundedQuadratic(Quadratic):
    """A quadratic cost on flows from `lower` to `upper`, ends included."""

    name = "quadratic"
    lower: Any = -math.inf
    upper: Any = math.inf

    def domain(self) -> tuple[Any, Any]:
        return self.lower, self.upper


def _quadratic(cls: Any, weight: Any, offset: Any = 0.0, *, lower: Any = -math.inf, upper: Any = math.inf) -> None:
    """The signature that `help` shows for Quadratic, whose `__new__` must take those of its subclasses too."""


Quadratic.__new__.__wrapped__ = _quadratic  # type: ignore[attr-defined]


class Linear(Cost):
    """A price for each unit: P = toll · λ. It chooses the plant that enforces its limits.

    Args:
        toll: The price of each unit of flow.
        lower, upper: The least and the most flow, ends included.
    """

    toll: Any = 0.0
    lower: Any = 0.0
    upper: Any = math.inf

    def primal(self, flow: Any) -> Any:
        return self.toll * flow

    def domain(self) -> tuple[Any, Any]:
        return self.lower, self.upper


class Concave(Quadratic):
    """A negative weight, as of a series capacitor. The network checks that the whole problem is still convex."""

    positive = ()


class LogCos(Cost):
    """The paper's limited line: P = −weight · a · log cos(λ/a) + toll · λ, with a = 2·capacity/π.

    Args:
        weight: The size of the cost. Any parameter may be one number, or an array with one for each edge.
        capacity: The flow, in either direction, at which the cost becomes infinite.
        toll: The price of each unit of flow.
    """

    weight: Any
    capacity: Any
    toll: Any = 0.0
    positive = ("weight", "capacity")

    def primal(self, flow: Any) -> Any:
        a = 2 * self.capacity / math.pi
        return -self.weight * a * ca.log(ca.cos(flow / a)) + self.toll * flow

    def domain(self) -> tuple[Any, Any]:
        return -self.capacity, self.capacity

    def flow_at(self, marginal: Any) -> Any:
        return 2 * self.capacity / math.pi * ca.atan((marginal - self.toll) * (1 / self.weight))


class Barrier(Cost):
    """A line between two bounds: P = −weight · (log(λ − lower) + log(upper − λ)), less its minimum.

    Args:
        weight: The size of the cost. Any parameter may be one number, or an array with one for each edge.
        lower: The flow stays above this. Zero makes a one-way line, such as a pump.
        upper: The flow stays below this. If it is infinite, the second term is left out.
    """

    weight: Any
    lower: Any
    upper: Any
    positive = ("weight",)

    def primal(self, flow: Any) -> Any:
        half = (self.upper - self.lower) / 2
        return -self.weight * (ca.log((flow - self.lower) / half) + ca.log((self.upper - flow) / half))

    def domain(self) -> tuple[Any, Any]:
        return self.lower, self.upper

    def flow_at(self, marginal: Any) -> Any:
        half = (self.upper - self.lower) / 2
        # The tanh form keeps H accurate near a bound, where the algebraic form cancels.
        return self.lower + 2 * half / (1 + ca.exp(-ca.asinh(marginal * (half / self.weight))))


class OpenBarrier(Cost):
    """A barrier whose `upper` is infinite: P = −weight · log(λ − lower). Its slope stays below zero."""

    name = "barrier"
    weight: Any
    lower: Any
    upper: Any
    positive = ("weight",)

    def primal(self, flow: Any) -> Any:
        return -self.weight * ca.log(flow - self.lower)

    def domain(self) -> tuple[Any, Any]:
        return self.lower, self.upper

    def flow_at(self, marginal: Any) -> Any:
        return self.lower + self.weight * ca.exp(-ca.log(-marginal))  # NaN where no flow has this slope


class Kleinrock(Cost):
    """Queueing delay P = weight · |λ|/(capacity − |λ|), with the kink at zero rounded off.

    With u = λ/capacity that is (|u| + u²)/(1 − u²), in which |u| becomes √(u² + smoothing²) − smoothing.

    Args:
        weight: The size of the cost. Any parameter may be one number, or an array with one for each edge.
        capacity: The flow, in either direction, at which the delay becomes infinite.
        smoothing: The share of the capacity over which the kink is rounded.
    """

    weight: Any
    capacity: Any
    smoothing: Any = 0.01
    positive = ("weight", "capacity", "smoothing")

    def primal(self, flow: Any) -> Any:
        use = flow / self.capacity
        size = ca.sqrt(use**2 + self.smoothing**2) - self.smoothing
        return self.weight * (size + use**2) / ((1 - use) * (1 + use))

    def domain(self) -> tuple[Any, Any]:
        return -self.capacity, self.capacity


class Power(Cost):
    """Pipe friction P = weight/exponent · (λ² + smoothing²)^(exponent/2), less its minimum.

    Args:
        weight: The size of the cost. Any parameter may be one number, or an array with one for each edge.
        exponent: It must be above 1.
        smoothing: The flow below which the cost is nearly quadratic.
    """

    weight: Any
    exponent: Any = 3.0
    smoothing: Any = 0.01
    positive = ("weight", "smoothing")

    def primal(self, flow: Any) -> Any:
        size = (flow**2 + self.smoothing**2) ** (self.exponent / 2)
        return self.weight / self.exponent * (size - self.smoothing**self.exponent)


# The families whose bounds belong to their domain. Prices alone do not settle their flows.
HARD = (Linear, BoundedQuadratic)
# The families that the paper's plant takes.
BUILT_IN: dict[str, type[Cost]] = {cost.name: cost for cost in (Quadratic, LogCos, Barrier, Kleinrock, Power)}
