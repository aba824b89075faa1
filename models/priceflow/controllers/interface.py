"""What a controller is, and all that it gets to see."""

from collections.abc import Iterable
from dataclasses import MISSING, dataclass, fields
from typing import Any, ClassVar, NamedTuple, dataclass_transform

from priceflow.controllers.forecast import Forecast
from priceflow.controllers.model import Model
from priceflow.controllers.symbolic import SymbolicModel
from priceflow.validation.arrays import Array, finite_number, positive_number, whole_number
from priceflow.validation.errors import InputError, NotApplicable, RunError, listing, unknown

MEASURABLE = ("storage", "flows", "supply", "supply_rate", "frequencies", "levels", "forecast", "in_transit")

# A continuous controller's state: named vectors. One named "prices" is reported as the prices.
State = dict[str, Any]


def declared_measures(measures: str | Iterable[str], what: str = "measures") -> tuple[str, ...]:
    """The checked names. A lone name counts as a tuple of one, since its comma is easily forgotten."""
    names = (measures,) if isinstance(measures, str) else tuple(measures)
    for name in names:
        if name not in MEASURABLE:
            raise InputError(f"{what}: {unknown('quantity', name, MEASURABLE)}")
    return names


class Measurements:
    """What a controller sees: the `time`, and each quantity that it names in `measures`. It has no others.

    Attributes:
        time: The present time.
        storage: How far each node's level is above the one at which it should rest.
        levels: The levels themselves.
        flows: The flows that the lines really carry.
        supply: What each node supplies, which is negative for a demand.
        supply_rate: How fast the supply changes.
        frequencies: The angular frequencies in the supply.
        forecast: The supply, the tolls and the limits ahead.
        in_transit: A row for each coming step, with what will then arrive over each edge.
    """

    time: Any
    storage: Any
    flows: Any
    supply: Any
    supply_rate: Any
    frequencies: Array
    levels: Any
    forecast: Forecast
    in_transit: Array

    def __init__(self, **values: Any) -> None:
        vars(self).update(values)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(
            f"{name!r} was not measured; only {listing(vars(self))}. Declare it in `measures`. "
            "(A continuous controller sees `flows` in `rate` alone.)"
        )


@dataclass_transform(eq_default=False, kw_only_default=True)
class Controller:
    """Annotated class attributes are parameters: `--set gain=3`, or a grid in a suite."""

    name: ClassVar[str]
    measures: ClassVar[tuple[str, ...]] = ()
    # Of those, what it can do without: "frequencies" are then empty where they are not known.
    optional: ClassVar[tuple[str, ...]] = ()
    # Whether each node needs only its own measurements and its neighbours'. Reports compare such laws among themselves.
    local: ClassVar[bool] = False
    # Parameters that must be above zero, and those that may also be zero.
    positive: ClassVar[tuple[str, ...]] = ()
    non_negative: ClassVar[tuple[str, ...]] = ()
    # The powers of flow and of price in the units of a parameter, for a suite that sets them `relative`.
    parameter_units: ClassVar[dict[str, tuple[int, int]]] = {}
    # Counts of work, for the results. A sampled controller keeps those that apply to it.
    evaluations: int | None = None
    factorisations: int | None = None
    messages: int | None = None

    def __init_subclass__(cls) -> None:
        if "name" not in vars(cls):
            cls.name = cls.__name__
        dataclass(cls, eq=False, kw_only=True)

    def __post_init__(self) -> None:
        declared_measures(self.measures, f"{self.name}.measures")
        for name, default in defaults(type(self)).items():
            value = getattr(self, name)
            what = f"{self.name}'s {name}"
            if isinstance(default, bool | str) and not isinstance(value, type(default)):
                raise InputError(f"{what} must be a {type(default).__name__}, not {value!r}")
            if type(default) is float:
                setattr(self, name, finite_number(value, what))
            elif type(default) is int and finite_number(value, what).is_integer():
                setattr(self, name, int(value))
            if name in self.positive + self.non_negative:
                positive_number(value, what, or_zero=name in self.non_negative)
                if type(default) is int:
                    whole_number(value, what)


def require_convex_edges(model: Model | SymbolicModel) -> None:
    """For a law that moves each price or flow downhill by itself, or that plans flows between stores."""
    if model.network.costs.signed:
        raise NotApplicable(
            "its law needs every edge's weight to be positive, and this grid has a negative or zero reactance"
        )


def defaults(controller: Any) -> dict[str, Any]:
    """A controller class's parameters. One with no default maps to None."""
    given = [field for field in fields(controller) if field.init and field.name not in ("measures", "name")]
    return {field.name: None if field.default is MISSING else field.default for field in given}


class ContinuousController(Controller):
    """The base class of a control law in continuous time. Its methods are written once, on CasADi's symbols.

    Annotated class attributes are its parameters, and `measures` names what it may see.

    The integrator looks at every output step, so that it misses no pulse. A class that keeps no clock, in its state or
    by `seen.time`, may set `clockless = True` to allow longer steps. Subclasses do not inherit that.
    """

    def start(self, model: SymbolicModel, seen: Measurements) -> State:
        """Return the initial state as a dict of arrays. `seen` holds numbers. Raise NotApplicable to skip a run."""
        return {}

    def flows(self, model: SymbolicModel, state: State, seen: Measurements) -> Any:
        """Return a flow for each edge, as an expression in the `state` and in what is `seen`."""
        raise RunError(f"{self.name} must define flows(self, model, state, seen)")

    def rate(self, model: SymbolicModel, state: State, seen: Measurements) -> State:
        """Return a dict with the time derivative of each entry of the `state`."""
        return {}


class StartReport(NamedTuple):
    """What a built-in sampled controller says of its start, in its attribute `start_report`.

    What it has taken over from an earlier run counts as set-up in this one too, with its `earlier_seconds`.
    """

    solver: str | None = None
    notes: tuple[str, ...] = ()
    earlier_seconds: float = 0.0


class SampledController(Controller):
    """The base class of a controller in plain Python. It is called once a step, and the plant holds its flows.

    Annotated class attributes are its parameters, and `measures` names what it may see. `records` names the attributes
    to keep in a run's `states`, as they are after each step.
    """

    records: ClassVar[tuple[str, ...]] = ()

    def start(self, model: Model, seen: Measurements) -> None:
        """Prepare for a run, which is timed as set-up. Raise NotApplicable to skip the run."""

    def step(self, model: Model, seen: Measurements) -> Any:
        """Return a flow for each edge, or an object with `flows` and `prices` such as a Solution.

        It is called once more at the horizon, where `seen.forecast.remaining` is 0. Those flows are only scored.
        """
        raise RunError(f"{self.name} must define step(self, model, seen)")
