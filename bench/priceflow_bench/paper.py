"""The paper's three-inventory example, with the controller as printed and as it was plotted.

data/figure3.csv holds the plotted curves of Figure 3 in M. Bürger, C. De Persis and F. Allgöwer, "Optimal
pricing control in distribution networks with time-varying supply and demand", arXiv:1403.6952 (2014).
It is only compared with: every curve written here is simulated.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import priceflow as pf
from priceflow.plotting.style import COLOURS, COLUMN_WIDTH, figure_files, style
from priceflow.validation.arrays import Array
from priceflow_bench.writing import csv_bytes

CURVES = ["x1", "x2", "x3", "flow1", "flow2", "flow3"]
PLOTTED_STORAGE_GAIN = 5.0


class AsPlotted(pf.ContinuousController):
    """The law that fits Figure 3. It is `pricing` with the matrix −B in place of the scalar gain."""

    measures = ("storage", "supply", "supply_rate")

    def start(self, model: pf.SymbolicModel, seen: pf.Measurements) -> dict[str, Any]:
        return {"prices": model.initial_prices}

    def flows(self, model: pf.SymbolicModel, state: dict[str, Any], seen: pf.Measurements) -> Any:
        return model.g(model.incidence.T @ state["prices"]) - PLOTTED_STORAGE_GAIN * (model.incidence.T @ seen.storage)

    def rate(self, model: pf.SymbolicModel, state: dict[str, Any], seen: pf.Measurements) -> dict[str, Any]:
        differences = model.incidence.T @ state["prices"]
        imbalance = model.incidence @ model.g(differences) + seen.supply
        drive = seen.supply_rate + seen.storage - model.incidence @ imbalance
        return {"prices": -model.solve(model.h(differences), drive)}


def paper_scenario() -> pf.Scenario:
    ends = [(1, 2), (2, 3), (3, 1)]
    network = pf.Network(ends, [pf.Quadratic(0.2, 2), pf.Quadratic(10), pf.LogCos(0.1, 4)])

    def supply(phases: tuple[float, ...]) -> pf.Harmonics:
        waves = zip(ends, (2, 4, 4), (2, 4, 8), phases, strict=True)
        rows = [
            (node, sign * a, w, phase) for pair, a, w, phase in waves for node, sign in zip(pair, (-1, 1), strict=True)
        ]
        return pf.Harmonics(network, rows)

    entries = [(0, supply((0, 2, 3.14))), (3, supply((4, 6, 2)))]
    return pf.Scenario(network, entries, horizon=6, step=0.01, storage=[2, 1, 0.5], name="triangle")


@dataclass(frozen=True)
class PaperResult:
    """The curves of the paper's example.

    Each array has a row for each time and the columns CURVES; `optimum` has the flows alone.
    """

    times: Array
    plotted: Array
    printed: Array
    published: Array
    optimum: Array


def run_paper() -> PaperResult:
    scenario = paper_scenario()
    printed = pf.simulate(scenario, "pricing")
    run = pf.simulate(scenario, AsPlotted())
    # The figure draws g − Bᵀx, although the plant received g − 5Bᵀx.
    drawn = run.flows + (PLOTTED_STORAGE_GAIN - 1) * run.storage @ scenario.network.incidence
    truth = pf.ground_truth(scenario)
    if truth.message:
        raise pf.RunError(truth.message)
    published = np.loadtxt(Path(__file__).parent / "data" / "figure3.csv", delimiter=",", skiprows=1)[:, 1:7]
    curves = np.hstack([run.storage, drawn]), np.hstack([printed.storage, printed.flows])
    return PaperResult(scenario.times, *curves, published, truth.flows)


def _figure(result: PaperResult, curves: Array, heading: str) -> Figure:
    with style():
        figure = Figure(figsize=(2 * COLUMN_WIDTH, 4.2))
        panels = figure.subplots(2, 2, sharex=True).ravel()
        for k, panel in enumerate(panels[1:]):
            panels[0].plot(
                result.times, curves[:, k], color=COLOURS[k], linestyle=["-", "--", "-."][k], label=f"$x_{k + 1}$"
            )
            panel.plot(result.times, curves[:, 3 + k], color=COLOURS[0], label="simulated")
            panel.plot(result.times, result.optimum[:, k], "--", color=COLOURS[1], label="optimum (Ipopt)")
            for axes, column in ((panels[0], k), (panel, 3 + k)):
                name = "the paper's curve" if axes is panel else None
                axes.plot(result.times[::6], result.published[::6, column], "k.", markersize=2, label=name)
            panel.set_ylabel(rf"flow $\lambda_{k + 1}$")
        for capacity in (-4, 4):
            panels[3].axhline(capacity, color="0.5", linewidth=0.6, label="capacity" if capacity > 0 else None)
        panels[0].set_ylabel("storage")
        panels[0].legend(loc="upper right")
        for panel in panels[2:]:
            panel.set_xlabel("time")
        figure.legend(*panels[3].get_legend_handles_labels(), loc="outside lower center", ncols=4)
        figure.suptitle(heading, fontsize=9)
    return figure


def paper_files(result: PaperResult) -> dict[str, bytes]:
    files = {"optimal_flows.csv": csv_bytes(["time", *CURVES[3:]], np.column_stack([result.times, result.optimum]))}
    for name, curves, heading in (
        ("figure3", result.plotted, "Figure 3 as plotted: K = −B, γ = 5"),
        ("figure3_as_printed", result.printed, "The controller as printed: k = 1, γ = 1"),
    ):
        files[f"{name}.csv"] = csv_bytes(["time", *CURVES], np.column_stack([result.times, curves]))
        files |= figure_files(name, _figure(result, curves, heading))
    return files
