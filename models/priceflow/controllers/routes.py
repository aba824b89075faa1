"""The routes by which goods come from the reservoir."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from priceflow.controllers.model import Model
from priceflow.validation.arrays import Array


def distances(model: Model, lengths: Array) -> Array:
    """The shortest route from the reservoir to each node, if each edge has this length. It is zero where none leads."""
    network, reservoirs = model.network, model.kinds.reservoirs
    size = len(network.nodes)
    if not reservoirs.any():
        return np.zeros(size)
    two_way = model.costs.lower < 0
    links = np.hstack([network.links, network.links[::-1, two_way]])
    lengths = np.append(lengths, lengths[two_way])
    # Of parallel edges, the shortest counts.
    order = np.argsort(lengths)
    (sources, targets), firsts = np.unique(links[:, order], axis=1, return_index=True)
    graph = sparse.csr_array((lengths[order][firsts], (sources.astype(np.intc), targets.astype(np.intc))), (size, size))
    found = dijkstra(graph, indices=int(reservoirs.argmax()))
    return np.where(np.isfinite(found), found, 0.0)
