"""Finds a controller by name, by entry point or as `file.py:Class`."""

from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

from priceflow.controllers.interface import Controller, defaults
from priceflow.files import plugins
from priceflow.validation.errors import InputError, unknown

ENTRY_POINTS = "priceflow.controllers"
BUILT_IN = {
    "pricing": "pricing:Pricing",
    "feedforward": "feedforward:Feedforward",
    "safe": "safe:Safe",
    "observer": "observer:Observer",
    "resilient": "resilient:Resilient",
    "mpc": "mpc:Predictive",
    "distributed": "distributed:Distributed",
    "pi": "pi:ProportionalIntegral",
    "gradient": "gradient:Gradient",
    "primal-dual": "primal_dual:PrimalDual",
    "newton": "newton:Newton",
    "two-level": "two_level:TwoLevel",
    "greedy": "greedy:Greedy",
    "base-stock": "base_stock:BaseStock",
    "backpressure": "backpressure:Backpressure",
    "sddp": "sddp:LearnedPrices",
    "tracker": "tracker:TrackerController",
    "ipopt": "ipopt:Ipopt",
    "newton-lu": "newton_lu:NewtonLU",
}


def controller_names() -> list[str]:
    return list(dict.fromkeys([*BUILT_IN, *plugins.installed(ENTRY_POINTS)]))


def controller_class(reference: str) -> type[Controller]:
    if parts := plugins.split_reference(reference):
        return plugins.load_class(Path(parts.file), parts.name, Controller)
    if reference in BUILT_IN:
        module, name = BUILT_IN[reference].split(":")
        return getattr(import_module(f"priceflow.controllers.laws.{module}"), name)
    if point := plugins.installed(ENTRY_POINTS).get(reference):
        return plugins.load_entry_point(point, Controller)
    raise InputError(f"{unknown('controller', reference, controller_names())}, or your own as file.py:Class")


def build_controller(kind: type[Controller], parameters: Mapping[str, Any]) -> Controller:
    for key in parameters:
        if key not in defaults(kind):
            raise InputError(f"controller {kind.name!r}: {unknown('parameter', key, defaults(kind))}")
    try:
        return kind(**parameters)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"controller {kind.name!r}: {plugins.describe_exception(error)}") from None


def make_controller(reference: str, /, **parameters: Any) -> Controller:
    """Make a controller from its name.

    Args:
        reference: The name of a built-in or installed controller, or "file.py:Class".
        **parameters: Its parameters, which are checked. `priceflow list` shows them.

    Returns:
        The controller, ready for `simulate`.

    Example:
        >>> pf.make_controller("pricing", gain=3).gain
        3.0
    """
    return build_controller(controller_class(reference), parameters)
