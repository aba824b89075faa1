"""The record of one closed-loop run."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from priceflow.plant.record import Record
from priceflow.validation.arrays import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from priceflow.truth.optimum import GroundTruth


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
class Trajectory(Record):
    """Arrays have a row for each of `times`. `prices` is None for a controller that has none.

    `held_flows` are a sampled controller's flows just before each update. `flow_range` has two rows,
    each edge's lowest and highest flow over the whole run, also between the kept instants.
    `storage_range` is the same for the nodes. `turnover` is the run's total demand, where there are junctions.
    `total_cost` and `integral_error` cover the whole run. What is left unlevelled is measured by `storage_scale`.
    """

    held_flows: Array | None
    flow_range: Array
    effort: Effort
    storage_range: Array | None = None
    total_cost: float | None = None
    turnover: float | None = None
    integral_error: float | None = None
    storage_scale: float | None = None

    def plot(self, truth: "GroundTruth | None" = None) -> "Figure":
        """Flows, storage and any tariff against time, with the optimum and the error if `truth` is given."""
        from priceflow.plotting.run import plot_run

        return plot_run(self, truth, held=self.held_flows is not None and len(self.times) <= 400)
