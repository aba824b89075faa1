"""The 25 microgrids of python-microgrid, from its data files, in kW and hours. The package is never imported.

A generator's least output and its on/off state are left out. The price of CO₂ is part of the tolls.
"""

from pathlib import Path
from typing import Any

import numpy as np

import priceflow as pf
from priceflow.files.text import read_bytes
from priceflow.validation.arrays import Array

# Seed n starts n times this many days into the year, as far as the run still fits.
_DAYS_APART = 61
# What a battery pays for a unit past its limits. The package's own simulator cuts such a flow instead.
_BATTERY_PENALTY = 100.0


class _Modules:
    """The modules of one microgrid by name. The loader makes text of every value, and builds no objects."""

    def __init__(self, path: Path) -> None:
        try:
            import yaml
        except ImportError:
            raise pf.NotApplicable("this network needs the extra `microgrids`: pip install pyyaml") from None
        self._folder = path.parent
        listed = dict(yaml.load(read_bytes(path), yaml.BaseLoader)["modules"])
        self._values = {name: module["cls_params"] | module["state"] for name, module in listed.items()}

    def __contains__(self, module: str) -> bool:
        return module in self._values

    def number(self, module: str, key: str) -> float:
        return float(self._values[module][key])

    def series(self, module: str) -> Array:
        """A row for each hour of the year."""
        return np.loadtxt(self._folder / self._values[module]["time_series"], delimiter=",", skiprows=1)[:, 1:]


def _network(modules: _Modules) -> pf.Network:
    number = modules.number
    efficiency, wear = number("battery", "efficiency"), number("battery", "battery_cost_cycle")
    # The package limits and charges what reaches the battery, where an edge's bound and toll apply to what is sent.
    edges = {
        "pv": ("outside", "bus", pf.Linear(upper=modules.series("pv").max())),
        "charge": ("bus", "battery", pf.Linear(efficiency * wear, upper=number("battery", "max_charge") / efficiency)),
        "discharge": ("battery", "bus", pf.Linear(wear, upper=number("battery", "max_discharge"))),
    }
    if "genset" in modules:
        toll = number("genset", "genset_cost") + number("genset", "co2_per_unit") * number(
            "genset", "cost_per_unit_co2"
        )
        edges["genset"] = "outside", "bus", pf.Linear(toll, upper=number("genset", "running_max_production"))
    if "grid" in modules:
        edges["import"] = "outside", "bus", pf.Linear(upper=number("grid", "max_import"))
        edges["export"] = "bus", "outside", pf.Linear(upper=number("grid", "max_export"))
    levels = (number("battery", key) for key in ("min_capacity", "max_capacity", "current_charge"))
    lowest, highest, start = levels
    penalties: dict[str, Any] = {"shortage": _BATTERY_PENALTY, "spill": _BATTERY_PENALTY}
    battery = pf.Store(lowest, highest, min(max(start, lowest), highest), end="free", **penalties)
    kinds = {"outside": pf.Reservoir(), "bus": pf.Junction(), "battery": battery}
    ends = [edge[:2] for edge in edges.values()]
    costs = [edge[2] for edge in edges.values()]
    losses = dict.fromkeys(("charge", "discharge"), efficiency)
    return pf.Network(ends, costs, edges=edges, nodes=kinds, kinds=kinds, efficiency=losses)


def build_microgrid(path: Path, seed: int, horizon: float, forecast: Any = None, **settings: Any) -> pf.Scenario:
    """With a `forecast` from the past, every table has that. `settings` are further arguments of the Scenario."""
    modules = _Modules(path)
    network = _network(modules)
    load = modules.series("load")[:, 0]
    count = int(np.ceil(horizon))
    past = 24 * int(np.ceil(forecast["period"] * forecast["count"] / 24)) if forecast else 0
    if past + count > len(load):
        needed = f"the horizon of {horizon:g}" + f" and the {past} hours before it" * bool(past)
        raise pf.InputError(f"a microgrid has data for {len(load)} hours, which is less than {needed}")
    first = past + 24 * (_DAYS_APART * seed % ((len(load) - past - count) // 24 + 1))
    # The last hour repeats, so that a table of one hour has a length too.
    hours = np.arange(-past, count + 1)
    rows = first + np.minimum(hours, count - 1)
    upper = {"pv": modules.series("pv")[rows, 0]}
    tolls = None
    if "grid" in modules:
        buying, selling, emitted, working = modules.series("grid")[rows].T
        prices = {"import": buying + emitted * modules.number("grid", "cost_per_unit_co2"), "export": -selling}
        tolls = pf.Tolls(network, hours, prices, interpolation="step", forecast=forecast)
        upper |= {edge: working * modules.number("grid", f"max_{edge}") for edge in prices}
    penalties: dict[str, Any] = {
        "shortage": modules.number("unbalanced_energy", "loss_load_cost"),
        "spill": modules.number("unbalanced_energy", "overgeneration_cost"),
    }
    supply = pf.Samples(network, hours, {"bus": -np.abs(load[rows])}, interpolation="step", forecast=forecast)
    limits = pf.Limits(network, hours, upper, forecast=forecast)
    return pf.Scenario(network, supply, horizon=horizon, tolls=tolls, limits=limits, **penalties | settings)
