"""Seeded random networks."""

import math

import numpy as np

from priceflow.costs.edge_costs import EdgeCosts
from priceflow.costs.families import LogCos, Quadratic
from priceflow.costs.group import CostGroup
from priceflow.network.graph import Network
from priceflow.validation import limits
from priceflow.validation.arrays import Indices, whole_number
from priceflow.validation.errors import InputError, unknown

# The fewest nodes of each family.
FAMILIES = {"path": 2, "ring": 3, "tree": 2, "grid": 2, "small-world": 5, "scale-free": 3, "regular": 4}
COST_MIXES = ("mixed", "quadratic", "limited")


def check_request(family: str, size: int, costs: str) -> None:
    if not isinstance(family, str) or family not in FAMILIES:
        raise InputError(unknown("graph family", family, FAMILIES))
    if costs not in COST_MIXES:
        raise InputError(unknown("cost mix", costs, COST_MIXES))
    limits.require(whole_number(size, f"the size of a {family} graph", FAMILIES[family]), limits.NODES, "nodes")
    if family == "regular" and size % 2:
        raise InputError(f"a 3-regular graph needs an even number of nodes, not {size}")


def _ends(family: str, size: int, rng: np.random.Generator) -> Indices:
    nodes = np.arange(size)
    if family in ("path", "ring"):
        return np.column_stack([nodes, np.roll(nodes, -1)])[: size if family == "ring" else -1]
    if family == "tree":
        return np.column_stack([rng.integers(nodes[1:]), nodes[1:]])
    if family == "grid":
        width = math.isqrt(size - 1) + 1  # the last row is short unless the size is a square
        across, down = nodes[(nodes % width < width - 1) & (nodes < size - 1)], nodes[: size - width]
        return np.column_stack([np.concatenate([across, down]), np.concatenate([across + 1, down + width])])
    import networkx as nx

    while True:
        seed = int(rng.integers(2**31))
        if family == "small-world":
            graph = nx.watts_strogatz_graph(size, 4, 0.1, seed)
        elif family == "scale-free":
            graph = nx.barabasi_albert_graph(size, 2, seed)
        else:
            graph = nx.random_regular_graph(3, size, seed)
        if nx.is_connected(graph):
            return np.array(sorted(map(sorted, graph.edges)))


def _random_tree(size: int, ends: Indices, rng: np.random.Generator) -> np.ndarray:
    """A mask of the edges in a minimum spanning tree under random lengths."""
    from scipy import sparse
    from scipy.sparse.csgraph import minimum_spanning_tree

    rank = rng.permutation(len(ends)) + 1
    # SciPy up to 1.17.0 takes 32-bit indices only.
    tree = minimum_spanning_tree(sparse.coo_array((rank, tuple(ends.T.astype(np.int32))), shape=(size, size)))
    return np.isin(rank, tree.data)


def generate_network(family: str, size: int, *, seed: int = 0, costs: str = "mixed") -> Network:
    """A network of exactly `size` nodes, with weights in [0.5, 2] and capacities in [1, 3].

    `costs` is "mixed" (quadratic on a random spanning tree, so Assumption 5 holds, and logcos
    elsewhere), "quadratic", or "limited" (logcos on every edge).
    """
    check_request(family, size, costs)
    size, rng = int(size), np.random.default_rng(whole_number(seed, "seed"))
    ends = _ends(family, size, rng)
    weight, capacity = rng.uniform(0.5, 2, len(ends)), rng.uniform(1, 3, len(ends))
    free = _random_tree(size, ends, rng) if costs == "mixed" else np.full(len(ends), costs == "quadratic")
    groups = [
        CostGroup(np.flatnonzero(free), Quadratic(weight[free])),
        CostGroup(np.flatnonzero(~free), LogCos(weight[~free], capacity[~free])),
    ]
    return Network((ends + 1).tolist(), EdgeCosts(groups), nodes=range(1, size + 1))
