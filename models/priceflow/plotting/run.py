"""The plot of one run or plan."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from priceflow.plotting.style import COLOURS, COLUMN_WIDTH, label_logarithmic, literal, style
from priceflow.validation.arrays import Array

# A capacity is drawn if a flow reaches this share of it.
_NEAR = 0.9


def _add_colours(colours: dict[str, str], names: list[str]) -> None:
    """Give a colour to each of a panel's `names` that has none yet. One that no panel has used goes first."""
    in_panel = [colours[name] for name in names if name in colours]
    unused = [colour for colour in COLOURS if colour not in colours.values()]
    used_elsewhere = [colour for colour in COLOURS if colour not in unused + in_panel]
    new_names = [name for name in names if name not in colours]
    colours.update(zip(new_names, unused + used_elsewhere, strict=False))


def _curves(
    axes: Axes, times: Array, values: Array, names: Sequence[str], what: str, colours: dict[str, str], **options: Any
) -> dict[int, str]:
    """Draws the columns that reach furthest, as many as there are colours, and returns the colour of each.

    Panels that share their `colours`, which are by name, draw a name in the same one.
    """
    columns = sorted(np.argsort(-np.abs(values).max(axis=0), kind="stable")[: len(COLOURS)].tolist())
    _add_colours(colours, [names[k] for k in columns])
    shown = {k: colours[names[k]] for k in columns}
    for k, colour in shown.items():
        axes.plot(times, values[:, k], color=colour, label=literal(names[k], 28), **options)
    title = what if len(shown) == len(names) else f"{len(shown)} of {len(names)} {what}"
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), title=title, title_fontsize=7, labelspacing=0.25)
    return shown


def _capacities(axes: Axes, run: Any, shown: dict[int, str]) -> bool:
    """Draw those that a flow comes near, and say whether there are any. A table may move the enforced plant's."""
    if run.limits:
        return False
    costs = run.network.costs
    is_drawn = False
    for k, colour in shown.items():
        for bound in (costs.lower[k], costs.upper[k]):
            if np.isfinite(bound) and bound and (run.flows[:, k] / bound).max() > _NEAR:
                axes.axhline(bound, color=colour, linestyle=":", linewidth=1.2)
                is_drawn = True
    return is_drawn


def _flows(axes: Axes, run: Any, truth: Any, held: bool, colours: dict[str, str]) -> None:
    drawn: dict[str, Any] = {"drawstyle": "steps-post" if held else "default"}
    shown = _curves(axes, run.times, run.flows, run.network.edges, "edges", colours, **drawn)
    if truth is not None:
        for k, colour in shown.items():
            axes.plot(truth.times, truth.flows[:, k], color=colour, linestyle="--", linewidth=0.7, **drawn)
    keys = ["optimum dashed"] * (truth is not None) + ["capacity dotted"] * _capacities(axes, run, shown)
    axes.set_ylabel("flow ({})".format(",\n".join(keys)) if keys else "flow")


def _levels(axes: Axes, run: Any, mask: np.ndarray, what: str, label: str, colours: dict[str, str]) -> None:
    kinds = run.network.kinds
    nodes = np.flatnonzero(mask)
    shown = _curves(axes, run.times, run.storage[:, nodes], [kinds.nodes[i] for i in nodes], what, colours)
    for number, (column, colour) in enumerate(shown.items()):
        i = nodes[column]
        # Staggered, so that equal limits all show.
        dotted: dict[str, Any] = {"color": colour, "linestyle": (2 * number, (1, 5)), "linewidth": 1.2}
        for limit in run.limits or ():
            axes.plot(run.times, np.where(np.isfinite(limit[:, i]), limit[:, i], np.nan), **dotted)
        for limit in () if run.limits else filter(np.isfinite, (kinds.min[i], kinds.max[i])):
            axes.axhline(limit, **dotted)
    axes.set_ylabel(label)


def _imbalances(axes: Axes, run: Any, colours: dict[str, str]) -> None:
    """A marker at the end is a store that misses its target."""
    names = list(dict.fromkeys(fault.node for fault in run.imbalances()))
    axes.set_ylabel("shortage (+), spill (−)")
    amounts = (run.shortage - run.spill)[:, [run.network.node_index(name) for name in names]]
    steps = np.vstack([amounts[:-1], amounts[-2:-1]])
    shown = _curves(axes, run.times, steps, names, "nodes", colours, drawstyle="steps-post")
    for k, colour in shown.items():
        axes.fill_between(run.times, steps[:, k], step="post", color=colour, alpha=0.25, linewidth=0)
        if abs(amounts[-1, k]) > 1e-6 * np.abs(amounts).max():
            axes.plot(run.times[-1], amounts[-1, k], "o", color=colour, markersize=3)


def _tariff(axes: Axes, run: Any, colours: dict[str, str]) -> None:
    values = np.array(list(run.tolls.values())).T
    stepped = (np.diff(values, axis=0) == 0).mean() > 0.5
    drawstyle = "steps-post" if stepped else "default"
    _curves(axes, run.times, values, list(run.tolls), "tolls", colours, drawstyle=drawstyle)
    axes.set_ylabel("tariff")


def _error(axes: Axes, run: Any, truth: Any) -> None:
    errors = np.linalg.norm(run.flows - truth.flows, axis=1)
    axes.plot(run.times, errors, color="black")
    axes.set_ylabel("‖flow − optimum‖")
    if (errors > 0).any():
        axes.set_yscale("log")
        label_logarithmic(axes.yaxis)


def _state(axes: Axes, times: Array, name: str, columns: tuple[list[str], Array], held: bool) -> None:
    names, values = columns
    _curves(axes, times, values, names, "entries", {}, drawstyle="steps-post" if held else "default")
    axes.set_ylabel(literal(f"state: {name}", 24))


def _has_unbalanced_junctions(run: Any) -> bool:
    """By more than a solver's tolerance, which a panel of its own would blow up."""
    shipped = np.abs(run.flows).max(initial=0) * run.times[-1]
    return bool((np.abs(run.storage[:, run.network.kinds.junctions]) > 1e-7 * shipped).any())


def _panels(run: Any, truth: Any, held: bool) -> list[Callable[[Axes], None]]:
    kinds = run.network.kinds
    edge_colours: dict[str, str] = {}
    node_colours: dict[str, str] = {}
    panels: list[Callable[[Axes], None]] = [partial(_flows, run=run, truth=truth, held=held, colours=edge_colours)]
    levels = partial(_levels, run=run, colours=node_colours)
    if kinds.stores.any():
        what = "stores" if kinds.listed else "nodes"
        label = "level (limits dotted)" if kinds.limited.any() else "storage"
        panels.append(partial(levels, mask=kinds.stores, what=what, label=label))
    if run.imbalances():
        panels.append(partial(_imbalances, run=run, colours=node_colours))
    elif run.shortage is None and hasattr(run, "effort") and _has_unbalanced_junctions(run):
        panels.append(partial(levels, mask=kinds.junctions, what="junctions", label="imbalance"))
    if run.tolls:
        panels.append(partial(_tariff, run=run, colours=edge_colours))
    if truth is not None and np.array_equal(truth.times, run.times):
        panels.append(partial(_error, run=run, truth=truth))
    return panels


def plot_run(
    run: Any, truth: Any, *, held: bool, states: Mapping[str, tuple[list[str], Array]] | None = None
) -> Figure:
    """`run` is a trajectory or a plan, and `truth` a ground truth or None. Outages are shaded."""
    if truth is not None and not truth.certified.any():
        truth = None
    panels = _panels(run, truth, held)
    for name, columns in (states or {}).items():
        panels.append(partial(_state, times=run.times, name=name, columns=columns, held=held))
    panel_height = 1.6 if len(panels) < 4 else 1.35
    outages = [outage for outage in run.outages if outage.start < run.times[-1]]
    with style():
        figure = Figure(figsize=(2 * COLUMN_WIDTH, 0.6 + panel_height * len(panels)))
        every = figure.subplots(len(panels), sharex=True, squeeze=False).ravel()
        for axes, draw in zip(every, panels, strict=True):
            draw(axes)
            for outage in outages:
                axes.axvspan(outage.start, min(outage.end, run.times[-1]), color="0.88", linewidth=0, zorder=0)
        if outages:
            names = ", ".join(dict.fromkeys(outage.edge for outage in outages))
            every[0].set_title(literal(f"shaded: {names} out", 90), loc="left")
        every[-1].set_xlabel("time")
    return figure
