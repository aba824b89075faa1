"""Networks to and from pandas, NetworkX and GraphML. All of them pass through the edge table's checks."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from priceflow.errors import InputError
from priceflow.files.edges import SOURCE, TARGET, Families, network_from_table
from priceflow.files.grids import Grid, cell_text
from priceflow.files.tables import Table, TableOptions, fold
from priceflow.files.text import decode, read_bytes
from priceflow.network.graph import Network

if TYPE_CHECKING:
    import networkx as nx
    import pandas as pd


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
    for group in network.costs.groups:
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
    table = _table("the data frame", flat.columns, cells, TableOptions())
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
    source: str, nodes: Iterable[Any], records: list[tuple[Any, Any, Mapping]], costs: Families, options: TableOptions
) -> tuple[Network, list[str]]:
    if records and all(isinstance(data.get("order"), int) for _, _, data in records):
        records = sorted(records, key=lambda record: record[2]["order"])
    keys = [k for k in dict.fromkeys(key for _, _, data in records for key in data) if k not in ("order", "id")]
    rows = [[str(u), str(v), *map(data.get, keys)] for u, v, data in records]
    if "cost" not in (fold(str(key)) for key in keys):
        # A plain graph: quadratic costs, with NetworkX's own default weight of 1.
        keys, rows = [*keys, "cost"], [[*row, "quadratic"] for row in rows]
        if "weight" not in (fold(str(key)) for key in keys):
            keys, rows = [*keys, "weight"], [[*row, 1] for row in rows]
    table = _table(source, ["source", "target", *keys], rows, options)
    return network_from_table(table, costs, [str(node).strip() for node in nodes]), table.notes


def from_networkx(graph: "nx.Graph", costs: Families) -> Network:
    return _from_records("the graph", graph.nodes, list(graph.edges(data=True)), costs, TableOptions())[0]


def read_graphml(path: Path, costs: Families, options: TableOptions) -> tuple[Network, list[str]]:
    """Edges keep the file's order and direction, which a NetworkX graph would lose."""
    import networkx as nx
    from networkx.readwrite.graphml import GraphMLReader

    records: list[tuple[Any, Any, Mapping]] = []

    class Reader(GraphMLReader):
        def add_edge(self, graph: nx.Graph, element: Any, keys: Any) -> None:
            data = graph.graph.get("edge_default", {}) | self.decode_data_elements(keys, element)
            records.append((element.get("source"), element.get("target"), data))
            ids.append(element.get("id"))

    ids: list[str | None] = []
    data = read_bytes(path)
    try:
        # An editor that saves as UTF-16 leaves the old declaration in place, and the mark is the truth.
        graphs = list(Reader()(string=decode(data)[0] if data[:2] in (b"\xff\xfe", b"\xfe\xff") else data))
    except Exception as error:
        raise InputError(f"{path}: not valid GraphML ({error})") from None
    if len(graphs) != 1:
        raise InputError(f"{path}: expected one graph in the GraphML namespace, and found {len(graphs)}")
    if None not in ids and len(set(ids)) == len(ids):
        records = [(u, v, {"edge": name, **data}) for name, (u, v, data) in zip(ids, records, strict=True)]
    return _from_records(str(path), graphs[0].nodes, records, costs, options)
