"""Cuts the outflows of nodes that do not have the goods. This is the clearing problem of Eisenberg and Noe."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from priceflow.plant import balance
from priceflow.validation.arrays import Array, Indices

# Cutting again and again ends at once along chains. Around a cycle it only converges, so linear solves then take over.
_MOST_SWEEPS = 50


class Shipments(NamedTuple):
    """What each edge would ship beyond its forced part, from its giver to its taker, and the share that arrives now."""

    givers: Indices
    takers: Indices
    gains: Array
    amounts: Array


def _by_linear_solves(shipments: Shipments, means: Array, shares: Array) -> Array:
    """Each round lets the nodes that are known to be short ship all that they have. That may show more to be short."""
    from scipy.sparse.linalg import spsolve

    givers, takers, gains, amounts = shipments
    size = len(means)
    received = sparse.csr_array((gains * amounts, (takers, givers)), shape=(size, size))
    outgoing = np.bincount(givers, amounts, size)
    short = np.zeros(size, dtype=bool)
    newly = shares < 1
    while newly.any():
        short |= newly
        shares = np.where(short, 0.0, 1.0)
        # The slight excess on the diagonal settles a cycle that neither gains nor loses.
        matrix = sparse.diags_array(outgoing[short] * (1 + 1e-15)) - received[short][:, short]
        shares[short] = np.clip(spsolve(matrix.tocsc(), (means + received @ shares)[short]), 0, 1)
        newly = ~short & (means + received @ shares < outgoing * (1 - 1e-14))
    return shares


def shipped_shares(shipments: Shipments, means: Array) -> Array:
    """The largest share of each node's shipments that it can pay for with its `means` and what it receives."""
    shares = np.ones(len(means))
    sums = np.empty((2, len(means)))
    for _ in range(_MOST_SWEEPS):
        if not balance.lower_shares(*shipments, means, shares, sums):
            return shares
    return _by_linear_solves(shipments, means, shares)
