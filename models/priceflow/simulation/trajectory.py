"""The record of one closed-loop run."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from priceflow.network.graph import Network
from priceflow.plant.scenario import Scenario
from priceflow.validation.arrays import Array, Indices
from priceflow.validation.errors import RunError

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from priceflow.truth.optimum import GroundTruth

# Storage or flow this many times the problem's own scale has diverged.
_DIVERGED = 1e9


@dataclass(frozen=True, eq=False)
class Effort:
    """What a run cost. `step_seconds` times each call of a sampled controller, without the plant."""

    setup_seconds: float
    run_seconds: float
    evaluations: int | None = None
    factorisations: int | None = None
    messages: int | None = None
    step_seconds: Array | None = None


@dataclass(frozen=True, eq=False)
class Trajectory:
    """Arrays have a row for each of `times`. `prices` is None for a controller that has none.

    `held_flows` are a sampled controller's flows just before each update. `flow_range` has two rows,
    each edge's lowest and highest flow over the whole run, also between the kept instants.
    """

    network: Network
    times: Array
    flows: Array
    storage: Array
    supply: Array
    prices: Array | None
    held_flows: Array | None
    flow_range: Array
    effort: Effort

    def to_pandas(self) -> "pd.DataFrame":
        """Indexed by time, with columns (quantity, name): `frame["flows"]` has a column for each edge."""
        import pandas as pd

        index = pd.Index(self.times, name="time")
        frames = {
            key: pd.DataFrame(values, index, list(self.network.edges if key == "flows" else self.network.nodes))
            for key in ("flows", "storage", "supply", "prices")
            if (values := getattr(self, key)) is not None
        }
        return pd.concat(frames, axis=1)

    def plot(self, truth: "GroundTruth | None" = None) -> "Figure":
        """Flows and storage against time, with the optimum and the error if `truth` is given."""
        from priceflow.plotting.run import plot_trajectory

        return plot_trajectory(self, truth)


class Recorder:
    """Keeps the wanted instants of a run, and stops one that has diverged."""

    def __init__(self, scenario: Scenario, keep: Indices, progress: Callable[[float], Any] | None) -> None:
        self._scenario, self._keep, self._progress = scenario, keep, progress
        self._rows = {int(step): row for row, step in enumerate(keep)}
        self._columns: dict[str, Array] = {}
        self._range = np.repeat([[np.inf], [-np.inf]], len(scenario.network.edges), axis=1)
        flow = max(scenario.units.flow, np.abs(scenario.network.costs.interior).max())
        self._ceiling = _DIVERGED * max(flow * max(scenario.horizon, 1), np.abs(scenario.storage).max())

    def watch(self, time: float, storage: Array, flows: Array) -> None:
        network = self._scenario.network
        for values, names, what in (
            (flows, network.edges, "flow on edge"),
            (storage, network.nodes, "storage at node"),
        ):
            if not np.abs(values).max() < self._ceiling:
                k = int(np.argmin(np.abs(values) < self._ceiling))
                problem = "the controller returned NaN" if np.isnan(values[k]) else "the run diverged"
                raise RunError(f"{problem}: at t = {time:.6g} the {what} {names[k]!r} is {values[k]:.3g}")
        np.minimum(self._range[0], flows, out=self._range[0])
        np.maximum(self._range[1], flows, out=self._range[1])

    def record(self, step: int, storage: Array, flows: Array, **others: Array | None) -> None:
        time = self._scenario.times[step]
        self.watch(time, storage, flows)
        if step in self._rows:
            values = {"storage": storage, "flows": flows, "supply": self._scenario.supply.value(time), **others}
            for key, value in values.items():
                if value is None:
                    continue
                if not np.isfinite(value).all():
                    raise RunError(f"the controller returned NaN or infinite {key} at t = {time:.6g}")
                if key not in self._columns:
                    self._columns[key] = np.zeros((len(self._keep), len(value)))
                self._columns[key][self._rows[step]] = value
        if self._progress:
            self._progress(time / self._scenario.horizon)

    def finish(self, effort: Effort) -> Trajectory:
        columns, scenario = self._columns, self._scenario
        return Trajectory(
            scenario.network,
            scenario.times[self._keep],
            columns["flows"],
            columns["storage"],
            columns["supply"],
            columns.get("prices"),
            columns.get("held_flows"),
            self._range,
            effort,
        )
