"""Networks to and from pandas, NetworkX and GraphML. All of them pass through the edge table's checks."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from priceflow.errors import InputError, listing, located, nearest
from priceflow.files.edges import SOURCE, TARGET, Families, known_columns, network_from_table
from priceflow.files.graphml import Record, parse_graphml
from priceflow.files.grids import Grid, cell_text
from priceflow.files.numbers import is_number
from priceflow.files.tables import Table, TableOptions
from priceflow.labels import fold
from priceflow.network.graph import Network

if TYPE_CHECKING:
    import networkx as nx
    import pandas as pd

# Common attributes that only look like misspellings of ours.
_OTHER_WORDS = ("height", "power", "tower", "weighted", "edges", "edgeid", "edge id", "edge_id")


def _table(source: str, header: Iterable[Any], rows: Iterable[Iterable[Any]], options: TableOptions) -> Table:
    lines = enumerate([list(map(cell_text, row)) for row in (header, *rows)])
    return Table(source, Grid(lines), options)


def edge_columns(network: Network) -> dict[str, Any]:
    kinds = np.empty(len(network.edges), dtype=object)
    columns: dict[str, Any] = {
        "edge": list(network.edges),
        "source": [network.nodes[i] for i in network.sources],
        "target": [network.nodes[i] for i in network.targets],
        "cost": kinds,
    }
    for group in network.given_costs.groups:
        kinds[group.edges] = group.family.name
        for name, values in group.parameters.items():
            columns.setdefault(name, np.full(len(kinds), np.nan))[group.edges] = values
    return columns


def to_pandas(network: Network) -> "pd.DataFrame":
    import pandas as pd

    frame = pd.DataFrame(edge_columns(network))
    frame.attrs["nodes"] = network.nodes
    return frame


def from_pandas(frame: "pd.DataFrame", costs: Families) -> Network:
    flat = frame.reset_index() if any(frame.index.names) else frame
    cells = flat.astype(object).where(flat.notna(), None).to_numpy()
    table = _table("the data frame", flat.columns, cells, TableOptions(offered=False))
    present = {name for aliases in (SOURCE, TARGET) for name in table.names(table.require(aliases))}
    order = frame.attrs.get("nodes", ())
    return network_from_table(table, costs, order if set(order) == present else None)


def to_networkx(network: Network) -> "nx.MultiDiGraph":
    import networkx as nx

    graph = nx.MultiDiGraph()
    graph.add_nodes_from(network.nodes)
    columns = edge_columns(network)
    for k, values in enumerate(zip(*columns.values(), strict=True)):
        row = {n: v if isinstance(v, str) else float(v) for n, v in zip(columns, values, strict=True) if v == v}
        # NetworkX lists edges by node, so `order` keeps their positions.
        graph.add_edge(row.pop("source"), row.pop("target"), key=row["edge"], order=k, **row)
    return graph


def _from_records(
    source: str, nodes: Iterable[Any], records: list[Record], costs: Families, options: TableOptions
) -> tuple[Network, list[str]]:
    """A graph carries attributes for drawing and for other tools, so unknown ones pass unless they look misspelt."""
    costs = costs if isinstance(costs, Mapping) else list(costs)
    if records and all(isinstance(data.get("order"), int) for _, _, data in records):
        records = sorted(records, key=lambda record: record[2]["order"])
    skipped = {"order", "id", *(fold(str(name)) for name in options.ignore_columns)}
    given = [
        key for key in dict.fromkeys(key for _, _, data in records for key in data) if fold(str(key)) not in skipped
    ]
    kinds = {str(data[key]) for key in given if fold(str(key)) == "cost" for _, _, data in records if key in data}
    known = known_columns(kinds, costs)
    keys, others = ([key for key in given if (fold(str(key)) in known) == wanted] for wanted in (True, False))
    missing = set(known) - {fold(str(key)) for key in keys}
    keys += [key for key in others if fold(str(key)) not in _OTHER_WORDS and nearest(key, missing, 0.8)]
    notes = [f"{source}: passed over the attributes {listing(repr(k) for k in others)}"] if others else []
    rows = [[str(u), str(v), *map(data.get, keys)] for u, v, data in records]
    if all(map(is_number, kinds)) and kinds:
        remedy = options.remedy('set ignore_columns = ["cost"]', "drop it")
        raise InputError(f"{source}: `cost` must name a family, and holds numbers. Rename it to `weight`, or {remedy}")
    if not kinds:
        # A plain graph: quadratic costs, with NetworkX's own default weight of 1.
        if "weight" in missing:
            keys, rows = [*keys, "weight"], [[*row, 1] for row in rows]
        column = 2 + [fold(str(key)) for key in keys].index("weight")
        if bare := [row for row in rows if row[column] is None]:
            notes.append(f"{source}: {len(bare)} of {len(rows)} edges have no weight, and got 1")
        for row in bare:
            row[column] = 1
        keys, rows = [*keys, "cost"], [[*row, "quadratic"] for row in rows]
    table = _table(source, ["source", "target", *keys], rows, options)
    return network_from_table(table, costs, [str(node).strip() for node in nodes]), notes + table.notes


def from_networkx(graph: "nx.Graph", costs: Families) -> Network:
    return _from_records("the graph", graph.nodes, list(graph.edges(data=True)), costs, TableOptions(offered=False))[0]


def read_graphml(
    path: Path, data: bytes, costs: Families, options: TableOptions, node_names: str | None
) -> tuple[Network, list[str]]:
    with located(path):
        nodes, records, notes = parse_graphml(data, node_names)
    network, more = _from_records(str(path), nodes, records, costs, options)
    return network, [*(f"{path}: {note}" for note in notes), *more]
