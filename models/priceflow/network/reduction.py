"""Turns a network with junctions, reservoirs and resting levels into the paper's problem, and its answers back.

The reservoirs merge into one node, and their prices become tolls on the flows that leave them. That node takes up
the net supply. Without one the stores do, each by its share. Edges keep their places.
"""

from collections import Counter
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from priceflow.network.graph import Network
from priceflow.network.kinds import Kinds, Reservoir
from priceflow.validation.arrays import Array, as_floats, first_true
from priceflow.validation.errors import InputError
from priceflow.validation.labels import Names, is_pandas

# An imbalance below this share of Σ|p| is floating-point noise.
ROUNDING = 1e-9


def toll_names(network: Network) -> Names:
    """What a tariff can apply to: the edges, then the reservoirs. A name that both have needs `edge:` or `node:`."""
    reservoirs = [network.nodes[i] for i in np.flatnonzero(network.kinds.reservoirs)]
    both = {name for name, count in Counter([*network.edges, *reservoirs]).items() if count > 1}
    groups = ("edge", network.edges), ("node", reservoirs)
    return Names([f"{kind}:{n}" if n in both else n for kind, names in groups for n in names], "edge or reservoir")


class Reduction:
    """A network with its reservoirs merged into one node.

    `network` is the paper's. Node i of the `whole` one is its node `position[i]`, and `ground` is the merged one.

    A tariff is a vector in the order of `toll_names`, which adds to the tolls and prices that the network has.
    """

    def __init__(self, whole: Network) -> None:
        self.whole = whole
        kinds = whole.kinds
        self.plain = not kinds.listed
        self._reservoirs = np.flatnonzero(kinds.reservoirs)
        self.kept = np.setdiff1d(np.arange(len(whole.nodes)), self._reservoirs[1:], assume_unique=True)
        self.position = np.searchsorted(self.kept, np.arange(len(whole.nodes)))
        self.ground = int(self._reservoirs[0]) if len(self._reservoirs) else None
        self.position[self._reservoirs] = self._reservoirs[:1]
        self.shares = kinds.shares[self.kept]

    @cached_property
    def network(self) -> Network:
        whole = self.whole
        if self.plain:
            return whole
        names = [whole.nodes[i] for i in self.kept]
        if len(self._reservoirs) > 1:
            names[self._reservoirs[0]] = "reservoirs" + "'" * sum(name.startswith("reservoirs") for name in names)
        merged = whole.merged(names, self.position)
        if self.ground is None:
            return merged
        prices = np.append(np.zeros(len(whole.edges)), whole.kinds.price[self._reservoirs])
        return merged.with_tolls(self.tolls(prices))

    @cached_property
    def kinds(self) -> Kinds:
        """Of the paper's nodes."""
        nodes, listed = self.network.nodes, self.whole.kinds.listed
        own = {name: kind for name, kind in listed.items() if not isinstance(kind, Reservoir)}
        return Kinds(nodes, own if self.ground is None else own | {nodes[self.ground]: Reservoir()})

    @cached_property
    def selection(self) -> sparse.csr_array:
        """Picks the nodes other than reservoirs out of a vector over all nodes."""
        own = np.flatnonzero(~self.whole.kinds.reservoirs)
        return sparse.csr_array((np.ones(len(own)), (self.position[own], own)), (len(self.kept), len(self.position)))

    def supply(self, values: Array) -> Array:
        """A supply or its rate, or a row of them for each time, with its sum taken up."""
        if self.plain:
            return values
        own = values.take(self.kept, axis=-1)
        if self.ground is None:
            return own - self.shares * own.sum(axis=-1, keepdims=True)
        own[..., self.ground] = 0
        own[..., self.ground] -= own.sum(axis=-1)
        return own

    def excess(self, storage: Array) -> Array:
        """x − x̄, which a controller should level. The paper's own storage is left as it is."""
        return self.supply(storage - self.whole.kinds.target)

    def spread(self, excess: Array) -> float:
        """The gap between the highest and the lowest entry of an `excess`. A reservoir is always at rest."""
        return float(np.ptp(np.where(np.arange(len(excess)) == self.ground, 0.0, excess)))

    def resting(self, storage: Array) -> Array:
        """x̄ at the paper's nodes, given all that is in store."""
        return self.kinds.resting(self.selection @ storage)

    def tolls(self, tariff: Array) -> Array:
        """What a tariff, or each row of them, adds to the toll of each edge. A reservoir pays for what arrives."""
        whole = self.whole
        count = len(self.whole.edges)
        if self.ground is None:
            return tariff
        prices = np.zeros((*tariff.shape[:-1], len(whole.nodes)))
        prices[..., self._reservoirs] = tariff[..., count:]
        return tariff[..., :count] + prices[..., whole.sources] - whole.efficiency * prices[..., whole.targets]

    def prices(self, prices: Array, tariff: Array | None = None) -> Array:
        """At all nodes. Reservoirs stand at their own prices, which fixes the level of the rest."""
        if self.ground is None:
            return prices
        whole = prices[self.position] - prices[self.ground] + self.whole.kinds.price * self.whole.kinds.reservoirs
        whole[self._reservoirs] += 0 if tariff is None else tariff[len(self.whole.edges) :]
        return whole

    def given_supply(self, supply: Any) -> Array:
        """A user's supply at one instant, checked and balanced, with its rounding noise taken out."""
        values = self.whole.node_values(supply, "the supply")
        if self.whole.kinds.absorbing:
            return self.supply(values)
        if abs(values.sum()) > ROUNDING * np.abs(values).sum():
            raise InputError(f"the supply is unbalanced: it sums to {values.sum():.6g}, not 0")
        return values - values.mean()

    @cached_property
    def _toll_names(self) -> Names:
        return toll_names(self.whole)

    def given_tariff(self, tolls: Any) -> Array:
        """From a mapping of edges and reservoirs, or an array over the edges, perhaps followed by the reservoirs."""
        tariff = np.zeros(len(self.whole.edges) + len(self._reservoirs))
        if hasattr(tolls, "items") and not (is_pandas(tolls) and self._toll_names.positions(tolls.index) is None):
            pairs = list(tolls.items())
            tariff[[self._toll_names(name) for name, _ in pairs]] = as_floats([toll for _, toll in pairs], "tolls")
        elif (values := as_floats(tolls, "tolls")).shape in ((len(self.whole.edges),), tariff.shape):
            tariff[: len(values)] = values
        else:
            raise InputError(f"tolls has the shape {values.shape}, but the network has {len(self.whole.edges)} edges")
        if (k := first_true(~np.isfinite(tariff))) is not None:
            raise InputError(f"the toll of {self._toll_names.names[k]!r} is not finite")
        return tariff
