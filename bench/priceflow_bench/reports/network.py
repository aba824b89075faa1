"""Draws a network with its optimal flows, utilisation and prices."""

from collections import Counter
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch

from priceflow.plotting.style import COLUMN_WIDTH, literal, style
from priceflow_bench.reports.summary import Point

_LABELLED_NODES = 20


def draw_network(title: str, edges: list[Point]) -> Figure:
    """Darker means more, on both scales, so the figure survives in greyscale."""
    import networkx as nx

    prices = {edge[end]: edge[f"{end}_price"] for edge in edges for end in ("source", "target")}
    graph = nx.Graph([(edge["source"], edge["target"]) for edge in edges])
    places = nx.kamada_kawai_layout(graph, pos=nx.spectral_layout(graph) if len(graph) > 30 else None)
    use = ScalarMappable(Normalize(0, 1), ListedColormap(colormaps["YlOrRd"](np.linspace(0.25, 1, 128))))
    largest = max(abs(edge["flow"]) for edge in edges) or 1
    size = float(np.clip(1500 / len(graph), 10, 90))
    seen: Counter[frozenset[str]] = Counter()
    with style():
        figure = Figure(figsize=(COLUMN_WIDTH, 3.7))
        axes = figure.subplots()
        for edge in edges:
            ends = (edge["source"], edge["target"])[:: 1 if edge["flow"] >= 0 else -1]
            bend = 0.25 * seen[frozenset(ends)]  # parallel edges fan out
            seen[frozenset(ends)] += 1
            limited = edge["utilisation"] is not None
            arrow = FancyArrowPatch(
                *(places[node] for node in ends),
                arrowstyle="-|>",
                mutation_scale=0.6 * size**0.5 + 2,
                connectionstyle=f"arc3,rad={bend}",
                shrinkA=0,
                shrinkB=size**0.5 / 2,
                color=use.to_rgba(edge["utilisation"]) if limited else "0.45",
                linestyle="-" if limited else (0, (1, 2.5)),
                linewidth=0.4 + 1.8 * abs(edge["flow"]) / largest,
            )
            axes.add_artist(arrow)
        x, y = np.array([places[node] for node in prices]).T
        dots = axes.scatter(x, y, size, list(prices.values()), cmap="Blues", edgecolors="black", lw=0.4, zorder=3)
        for node in prices if len(prices) <= _LABELLED_NODES else ():
            axes.annotate(literal(node, 16), places[node], (5, 5), textcoords="offset points", fontsize=7)
        axes.set_title(f"{literal(title)}\noptimum at t = {edges[0]['time']:g}; width: flow; dotted: no limit")
        axes.margins(0.08)
        axes.set_axis_off()
        limited = any(edge["utilisation"] is not None for edge in edges)
        for scale, label, side in [(dots, "price", "right"), (use, "utilisation", "bottom")][: 1 + limited]:
            bar: Any = figure.colorbar(scale, ax=axes, label=label, location=side, shrink=0.7, aspect=30)
            bar.solids.set(rasterized=False, edgecolor="face")
    return figure
