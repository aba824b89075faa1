"""A connected, directed multigraph with a cost on every edge."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from priceflow import limits
from priceflow.arrays import Array, Indices, as_floats
from priceflow.costs.edge_costs import EdgeCosts
from priceflow.costs.families import Cost
from priceflow.costs.legendre import first_fault
from priceflow.errors import InputError, listing, unknown

if TYPE_CHECKING:
    import networkx as nx
    import pandas as pd


class EdgeError(InputError):
    """A fault of one edge, whose index lets a file reader add the row."""

    def __init__(self, index: int, name: str, reason: str) -> None:
        super().__init__(f"edge {name!r}: {reason}")
        self.index = index


def components(size: int, sources: Indices, targets: Indices) -> Indices:
    """A label for each node, equal within a connected part."""
    adjacency = sparse.coo_array((np.ones(len(sources)), (sources, targets)), shape=(size, size))
    return connected_components(adjacency, directed=False)[1]


class Network:
    """Named nodes and edges. Positive flow runs from an edge's source to its target.

    `ends` holds a (source, target) pair of node names for each edge. `costs` holds a cost for each edge,
    or is one cost for all. Edges are named 1, 2, ... and nodes ordered as they appear, unless given.
    """

    def __init__(
        self,
        ends: Iterable[tuple[Any, Any]],
        costs: Cost | Sequence[Cost] | EdgeCosts,
        *,
        edges: Iterable[Any] | None = None,
        nodes: Iterable[Any] | None = None,
    ) -> None:
        try:
            flat = [str(name) for source, target in ends for name in (source, target)]
        except (TypeError, ValueError):
            raise InputError("each edge needs a (source, target) pair") from None
        count = len(flat) // 2
        self.nodes: tuple[str, ...] = tuple(dict.fromkeys(flat) if nodes is None else map(str, nodes))
        self.edges: tuple[str, ...] = tuple(map(str, range(1, count + 1) if edges is None else edges))
        if not count:
            raise InputError("the network has no edges")
        limits.require(len(self.nodes), limits.NODES, "nodes")
        limits.require(count, limits.EDGES, "edges")
        self._index = {name: i for i, name in enumerate(self.nodes)}
        positions = np.array([self.node_index(name) for name in flat], dtype=np.intp)
        self.sources: Indices = positions[0::2].copy()
        self.targets: Indices = positions[1::2].copy()
        self.costs = costs if isinstance(costs, EdgeCosts) else EdgeCosts.of(costs, count)
        self._validate()

    def _validate(self) -> None:
        if not len(self.sources) == len(self.edges) == self.costs.size:
            raise InputError(f"{len(self.sources)} edges, but {len(self.edges)} edge names and {self.costs.size} costs")
        if len(self._index) < len(self.nodes):
            raise InputError(f"two nodes are named {Counter(self.nodes).most_common(1)[0][0]!r}")
        seen: dict[str, int] = {}
        for k, name in enumerate(self.edges):
            if seen.setdefault(name, k) != k:
                raise EdgeError(k, name, "an earlier edge has the same name")
        for k in np.flatnonzero(self.sources == self.targets).tolist():
            raise EdgeError(k, self.edges[k], f"it joins node {self.nodes[self.sources[k]]!r} to itself")
        for group in self.costs.groups:
            if fault := first_fault(group):
                raise EdgeError(fault[0], self.edges[fault[0]], fault[1])
        labels = components(len(self.nodes), self.sources, self.targets)
        if labels.any():
            main = np.bincount(labels).argmax()
            cut_off = listing(repr(self.nodes[i]) for i in np.flatnonzero(labels != main))
            raise InputError(
                f"the network is disconnected: no path leads from {self.nodes[int((labels == main).argmax())]!r} "
                f"to {cut_off}. Add an edge, or run each part as its own network"
            )

    def __repr__(self) -> str:
        return f"Network({len(self.nodes)} nodes, {len(self.edges)} edges)"

    @cached_property
    def incidence(self) -> sparse.csr_array:
        """B, nodes × edges: −1 at an edge's source, +1 at its target."""
        count = len(self.edges)
        entries = np.repeat([-1.0, 1.0], count)
        where = np.concatenate([self.sources, self.targets]), np.tile(np.arange(count), 2)
        return sparse.csr_array((entries, where), shape=(len(self.nodes), count))

    def differences(self, values: Array) -> Array:
        """Bᵀ·values: target less source on every edge."""
        return values[self.targets] - values[self.sources]

    def node_index(self, name: object) -> int:
        try:
            return self._index[str(name)]
        except KeyError:
            raise InputError(unknown("node", str(name), self.nodes)) from None

    def node_values(self, values: Any, what: str) -> Array:
        """One finite number for each node, from an array or from a mapping whose missing nodes are zero."""
        result = np.zeros(len(self.nodes))
        if isinstance(values, Mapping) or hasattr(values, "to_dict"):
            named = dict(values)
            result[[self.node_index(name) for name in named]] = as_floats(list(named.values()), what)
        elif values is not None:
            result = as_floats(values, what)
        if result.shape != (len(self.nodes),):
            raise InputError(
                f"{what} has the wrong length: shape {result.shape}, but the network has {len(self.nodes)} nodes"
            )
        for i in np.flatnonzero(~np.isfinite(result)):
            raise InputError(f"{what} is not finite at node {self.nodes[i]!r}")
        return result

    def _rebuilt(self, keep: Indices, costs: EdgeCosts) -> "Network":
        """The same nodes with the edges `keep`, and other costs."""
        ends = [(self.nodes[self.sources[k]], self.nodes[self.targets[k]]) for k in keep]
        return Network(ends, costs, edges=[self.edges[k] for k in keep], nodes=self.nodes)

    @staticmethod
    def from_pandas(frame: "pd.DataFrame", *, costs: Iterable[type[Cost]] = ()) -> "Network":
        """From a frame with the columns of an edge table. `costs` adds families of your own."""
        from priceflow.files import interchange

        return interchange.from_pandas(frame, costs)

    @staticmethod
    def from_networkx(graph: "nx.Graph", *, costs: Iterable[type[Cost]] = ()) -> "Network":
        """From any NetworkX graph whose edge attributes are the columns of an edge table."""
        from priceflow.files import interchange

        return interchange.from_networkx(graph, costs)

    def to_pandas(self) -> "pd.DataFrame":
        """The edge table."""
        from priceflow.files import interchange

        return interchange.to_pandas(self)

    def to_networkx(self) -> "nx.MultiDiGraph":
        """A multigraph that `from_networkx` turns back into this network, order included."""
        from priceflow.files import interchange

        return interchange.to_networkx(self)
