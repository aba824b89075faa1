"""A connected, directed multigraph with a cost on every edge."""

import copy
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from priceflow.costs.edge_costs import EdgeCosts
from priceflow.costs.families import BoundedQuadratic, Cost, Linear
from priceflow.costs.group import parameter_names
from priceflow.costs.legendre import first_fault
from priceflow.network import interchange
from priceflow.network.convexity import concave_directions
from priceflow.network.edge_table import EdgeList
from priceflow.network.kinds import Kinds
from priceflow.network.node_table import read_kinds
from priceflow.validation import limits
from priceflow.validation.arrays import Array, Indices, as_floats, first_true
from priceflow.validation.errors import InputError, listing, unknown
from priceflow.validation.labels import Names, fold, is_pandas

if TYPE_CHECKING:
    import networkx as nx
    import pandas as pd


class EdgeError(InputError):
    """A fault of one edge, whose index lets a file reader add the row."""

    def __init__(self, index: int, name: str, reason: str) -> None:
        super().__init__(f"edge {name!r}: {reason}")
        self.index = index


class SaddleError(InputError):
    """Negative reactances leave the cost with no minimum."""


def components(size: int, sources: Indices, targets: Indices) -> Indices:
    """A label for each node, equal within a connected part."""
    adjacency = sparse.coo_array((np.ones(len(sources)), (sources, targets)), shape=(size, size))
    return connected_components(adjacency, directed=False)[1]


def _follow(costs: Any, edges: Names, *, named: bool) -> Any:
    """A series of costs, or one cost whose parameters are series, in the order of the edges."""

    def arrange(values: Any) -> Any:
        # Beside edges that have no names, an index other than 1, 2, ... is that of the frame they were cut from.
        known = is_pandas(values) and (named or all(edges.find(label) is not None for label in values.index))
        return edges.arrange(values) if known else values

    if not isinstance(costs, Cost):
        return list(arrange(costs))
    values = {name: getattr(costs, name) for name in parameter_names(costs)}
    return type(costs)(**{k: arrange(v) for k, v in values.items()}) if any(map(is_pandas, values.values())) else costs


def incidence_matrix(size: int, links: Indices, gains: Array | float = 1.0) -> sparse.csr_array:
    """−1 at each link's source, and its gain at its target."""
    count = links.shape[1]
    where = links.ravel(), np.tile(np.arange(count), 2)
    matrix = sparse.csr_array((np.append(np.full(count, -1.0), np.full(count, gains)), where), shape=(size, count))
    matrix.eliminate_zeros()
    return matrix


def require_connected(network: "Network", working: np.ndarray) -> None:
    """Parts that each have a reservoir count as joined."""
    nodes = network.nodes
    reservoirs = np.flatnonzero(network.kinds.reservoirs)
    labels = components(len(nodes), *np.hstack([network.links[:, working], [reservoirs[:-1], reservoirs[1:]]]))
    if labels.any():
        main = np.bincount(labels).argmax()
        cut_off = listing(repr(nodes[i]) for i in np.flatnonzero(labels != main))
        raise InputError(
            f"the network is disconnected: no path of open lines leads from {nodes[int((labels == main).argmax())]!r} "
            f"to {cut_off}. Add an edge, or run each part as its own network"
        )


class Network:
    """Named nodes and edges. Positive flow runs from an edge's source to its target.

    Args:
        ends: A (source, target) pair of node names for each edge.
        costs: A cost for each edge, or one cost for all.
        edges, nodes: Their names. By default edges are named 1, 2, ..., and nodes are ordered as they appear.
        kinds: A mapping from nodes to a Store, Junction or Reservoir, or a frame with the columns of a node table.
        tolls: What each unit of flow is charged, as a number, an array or a mapping from edge names.
        efficiency: The share of what is sent that arrives, in the same form. It needs a one-way edge.
        delay: The travel time, in the same form. It needs a one-way edge, and must be a whole number of steps.

    A line with a capacity of zero is `closed`. It keeps its place among the edges, but joins nothing: in `links`,
    `incidence` and `costs` it is an idle loop. `given_costs` are the costs as they were stated.

    Example:
        >>> network = pf.Network([("a", "b"), ("b", "c")], pf.LogCos(weight=1, capacity=[5, 2]))
        >>> network.nodes, network.edges
        (('a', 'b', 'c'), ('1', '2'))
    """

    def __init__(
        self,
        ends: Iterable[tuple[Any, Any]],
        costs: Cost | Sequence[Cost] | EdgeCosts,
        *,
        edges: Iterable[Any] | None = None,
        nodes: Iterable[Any] | None = None,
        kinds: Any = None,
        tolls: Any = None,
        efficiency: Any = None,
        delay: Any = None,
    ) -> None:
        if is_pandas(ends) and cast(Any, ends).ndim == 2:
            raise InputError("`ends` is a data frame. Use Network.from_pandas, which reads its columns by their labels")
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
        positions = np.array([self.node_index(name) for name in flat], dtype=np.intp)
        self.sources: Indices = positions[0::2].copy()
        self.targets: Indices = positions[1::2].copy()
        if not isinstance(costs, EdgeCosts):
            costs = EdgeCosts.of(_follow(costs, Names(self.edges, "edge"), named=edges is not None), count)
        if not count == len(self.edges) == costs.size:
            raise InputError(f"{count} edges, but {len(self.edges)} edge names and {costs.size} costs")
        self.given_costs = costs if tolls is None else costs.with_tolls(self.edge_values(tolls, "tolls", 0.0))
        self.efficiency = self.edge_values(efficiency, "efficiency", 1.0)
        self.delay = self.edge_values(delay, "delay", 0.0)
        # For a message: where in its file an edge with a delay stood.
        self.places: dict[int, str] = {}
        self.kinds = Kinds(
            self.nodes, read_kinds(interchange.frame_table(kinds), self.nodes) if is_pandas(kinds) else kinds
        )
        self.closed: np.ndarray = self.given_costs.closed
        self.costs = self.given_costs.idling(self.closed)
        self.links: Indices = np.array([self.sources, np.where(self.closed, self.sources, self.targets)])
        self._validate()
        del self._index  # on a million nodes it is large, and seldom needed again

    def edge_values(self, given: Any, what: str, default: float) -> Array:
        """A number for each edge. Those that are not `given` share one array of the default, which takes no memory."""
        count = len(self.edges)
        if given is None:
            return np.broadcast_to(default, count)
        names = Names(self.edges, "edge")
        if isinstance(given, Mapping):
            values = np.full(count, default)
            values[[names(name) for name in given]] = as_floats(list(given.values()), what)
        else:
            values = as_floats(names.arrange(given, fill=default), what)
        if values.shape not in ((), (count,)) or not np.isfinite(values).all():
            raise InputError(f"{what} must be a finite number for each of the {count} edges")
        return values + np.zeros(count)

    @property
    def notes(self) -> tuple[str, ...]:
        """The edges that move nothing and the nodes that look misspelt, for the user to read."""
        kinds = {
            "have a capacity of 0, so they carry nothing": self.closed,
            "join a node to itself, so they move nothing": self.sources == self.targets,
        }
        named = {text: listing(repr(self.edges[k]) for k in np.flatnonzero(mask)) for text, mask in kinds.items()}
        idle = [f"these edges {text}: {names}" for text, names in named.items() if names]
        return (*idle, *self.kinds.misspellings())

    def _validate(self) -> None:
        if len(self.nodes) < 2 or self.kinds.reservoirs.all():
            raise InputError("the network needs at least two nodes, and one that is no reservoir")
        if len(self._index) < len(self.nodes):
            raise InputError(f"two nodes are named {Counter(self.nodes).most_common(1)[0][0]!r}")
        seen: dict[str, int] = {}
        if len(set(self.edges)) < len(self.edges):
            k = next(k for k, name in enumerate(self.edges) if seen.setdefault(name, k) != k)
            raise EdgeError(k, self.edges[k], "an earlier edge has the same name")
        for group in self.costs.groups:
            if fault := first_fault(group):
                edge, reason = fault
                raise EdgeError(edge, self.edges[edge], reason)
        self._validate_transport()
        require_connected(self, ~self.closed)
        if self.costs.signed:
            self._require_convex()

    def _validate_transport(self) -> None:
        efficiency, delay = self.efficiency, self.delay
        two_way = self.given_costs.lower < 0
        remedy = "needs a one-way edge, whose lower bound is 0 or more. Use one edge for each direction"
        faults = {
            "the efficiency must be above 0 and at most 1, as in 0.9 for 90%": (efficiency <= 0) | (efficiency > 1),
            "the delay must not be negative": delay < 0,
            f"a loss {remedy}": two_way & (efficiency < 1),
            f"a delay {remedy}": two_way & (delay > 0),
        }
        for reason, mask in faults.items():
            if (k := first_true(mask)) is not None:
                raise EdgeError(k, self.edges[k], reason)

    @property
    def enforcing(self) -> tuple[str, ...]:
        """What the network uses that only the enforced plant knows."""
        used = {
            "cost = linear": self.costs.of_family(Linear),
            "bounds on a quadratic edge": self.costs.of_family(BoundedQuadratic),
            "efficiency": self.efficiency < 1,
            "delay": self.delay > 0,
        }
        return (*(name for name, mask in used.items() if mask.any()), *self.kinds.enforcing)

    def _require_convex(self) -> None:
        """A limited line is least curved at zero flow, so the test there holds everywhere."""
        curvature = self.costs.curvature(self.costs.interior)
        free = self.kinds.reservoirs
        # With no reservoir, the first node is the ground.
        balanced = np.flatnonzero(~free) if free.any() else np.arange(1, len(free))
        if concave_directions(self.incidence[balanced], curvature):
            raise SaddleError(
                "the problem is a saddle and has no minimum: around some loop, the negative reactance outweighs "
                f"the rest. It is negative on {listing(self.edges[k] for k in np.flatnonzero(curvature < 0))}"
            )

    def __repr__(self) -> str:
        return f"Network({len(self.nodes)} nodes, {len(self.edges)} edges)"

    @cached_property
    def _index(self) -> dict[str, int]:
        return {name: i for i, name in enumerate(self.nodes)}

    @cached_property
    def incidence(self) -> sparse.csr_array:
        """B, nodes × edges: −1 at an edge's source, +1 at its target."""
        return incidence_matrix(len(self.nodes), self.links)

    def differences(self, values: Array) -> Array:
        """For values at the nodes, return the target's value less the source's on each edge. That is Bᵀ·values."""
        return values[self.links[1]] - values[self.links[0]]

    def node_index(self, name: object) -> int:
        try:
            return self._index[str(name)]
        except KeyError:
            raise InputError(unknown("node", str(name), self.nodes)) from None

    def node_values(self, values: Any, what: str) -> Array:
        """One finite number for each node, from an array or from a mapping whose missing nodes are zero."""
        result = np.zeros(len(self.nodes))
        if is_pandas(values) and values.ndim == 2 and 1 in values.shape:
            values = values.squeeze(axis=0 if len(values) == 1 and values.shape[1] > 1 else 1)
        if isinstance(values, Mapping) or is_pandas(values):
            pairs = list(values.items())
            positions = [self.node_index(name) for name, _ in pairs]
            numbers = as_floats([v for _, v in pairs], what)
            if numbers.ndim != 1 or len(set(positions)) < len(positions):
                raise InputError(f"{what} must give each node one number")
            result[positions] = numbers
        elif values is not None:
            result = as_floats(values, what)
        if result.shape != (len(self.nodes),):
            raise InputError(
                f"{what} has the wrong length: shape {result.shape}, but the network has {len(self.nodes)} nodes"
            )
        if (i := first_true(~np.isfinite(result))) is not None:
            raise InputError(f"{what} is not finite at node {self.nodes[i]!r}")
        return result

    def with_costs(self, costs: EdgeCosts) -> "Network":
        """The same graph with other costs on the same domains. They are not checked again."""
        other = copy.copy(self)
        other.given_costs = costs
        other.costs = costs.idling(self.closed)
        return other

    def with_tolls(self, tolls: Array) -> "Network":
        """The same network with these tolls added."""
        return self.with_costs(self.given_costs.with_tolls(tolls))

    def _to_rewire(self) -> "Network":
        """A copy that has forgotten what follows from its nodes and links. Building one anew would check it again."""
        other: Network = copy.copy(self)
        with suppress(AttributeError):
            del other.incidence
        with suppress(AttributeError):
            del other._index
        return other

    def closing(self, lines: np.ndarray) -> "Network":
        """The same network with the `lines` in this mask closed too.

        If that cuts it, a few of them still join the parts, and carry whatever a part fails to balance by itself.
        """
        if not (lines & ~self.closed).any():
            return self
        other = self._to_rewire()
        other.closed = self.closed | lines
        other.costs = self.given_costs.idling(other.closed)
        joining = ~other.closed
        from scipy.cluster.hierarchy import DisjointSet

        labels = components(len(self.nodes), *self.links[:, joining])
        parts = DisjointSet(range(labels.max() + 1))
        for k in np.flatnonzero(other.closed):
            joining[k] = parts.merge(*labels[self.links[:, k]].tolist())
        other.links = np.where(joining, self.links, self.sources)
        return other

    def merged(self, names: Sequence[str], position: Indices) -> "Network":
        """The same edges between other nodes, which are all plain stores. Node i becomes `names[position[i]]`."""
        other = self._to_rewire()
        other.nodes = tuple(names)
        other.kinds = Kinds(names)
        other.sources = position[self.sources]
        other.targets = position[self.targets]
        other.links = position[self.links]
        return other

    @staticmethod
    def from_pandas(frame: "pd.DataFrame", *, costs: Iterable[type[Cost]] = (), kinds: Any = None) -> "Network":
        """Make a network from a frame.

        Args:
            frame: It has the columns of an edge table.
            costs: Cost families of your own that it names.
            kinds: The kinds of the nodes, as in the constructor.

        Returns:
            The network.
        """
        return from_edge_list(
            interchange.from_pandas(frame, costs), frame.attrs.get("kinds") if kinds is None else kinds
        )

    @staticmethod
    def from_networkx(graph: "nx.Graph", *, costs: Iterable[type[Cost]] = (), kinds: Any = None) -> "Network":
        """Make a network from a NetworkX graph.

        Args:
            graph: Its edges' attributes are the columns of an edge table.
            costs: Cost families of your own that it names.
            kinds: The kinds of the nodes, as in the constructor.

        Returns:
            The network.
        """
        kept = getattr(graph, "priceflow_kinds", None)
        return from_edge_list(interchange.from_networkx(graph, costs), kept if kinds is None else kinds)

    def to_pandas(self) -> "pd.DataFrame":
        """The edge table. `kinds.to_pandas()` is the node table."""
        frame = interchange.to_pandas(self._columns(), self.nodes)
        frame.attrs |= {"kinds": self.kinds.listed} if self.kinds.listed else {}
        return frame

    def to_networkx(self) -> "nx.MultiDiGraph":
        """A multigraph that `from_networkx` turns back into this network, order included."""
        graph: Any = interchange.to_networkx(self._columns(), self.nodes)
        if self.enforcing:
            graph.graph["enforce_limits"] = True
        graph.priceflow_kinds = self.kinds.listed  # not among its attributes, which GraphML must hold
        return graph

    def _columns(self) -> dict[str, Any]:
        kinds = np.empty(len(self.edges), dtype=object)
        columns: dict[str, Any] = {
            "edge": list(self.edges),
            "source": [self.nodes[i] for i in self.sources],
            "target": [self.nodes[i] for i in self.targets],
            "cost": kinds,
        }
        for group in self.given_costs.groups:
            kinds[group.edges] = group.family.name
            for name, values in group.parameters.items():
                columns.setdefault(name, np.full(len(kinds), np.nan))[group.edges] = values
        if (tolls := self.given_costs.tolls) is not None:
            columns["toll"] = np.nan_to_num(columns.get("toll", 0.0)) + tolls
        if (self.efficiency < 1).any():
            columns["efficiency"] = self.efficiency
        if self.delay.any():
            columns["delay"] = self.delay
        return columns


def from_edge_list(listed: EdgeList, kinds: Any = None) -> Network:
    """Its errors name the row."""
    table = listed.table
    try:
        network = Network(
            listed.ends,
            listed.costs,
            edges=listed.edges,
            nodes=listed.nodes,
            kinds=kinds,
            efficiency=listed.efficiency,
            delay=listed.delay,
        )
    except InputError as error:
        raise InputError(
            f"{table.place(error.index) if isinstance(error, EdgeError) else table.source}: {error}"
        ) from None
    network.places = {k: f"{table.source}, row {table.lines[k]}" for k in np.flatnonzero(network.delay).tolist()}
    spellings: dict[str, str] = {}
    for node in network.nodes:
        if (other := spellings.setdefault(fold(node), node)) != node:
            table.notes.append(f"{table.source}: {other!r} and {node!r} are two different nodes")
    return network
