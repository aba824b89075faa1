"""What a controller knows in advance."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from priceflow.controllers.predictive.dispatch import Dispatcher
from priceflow.costs.edge_costs import EdgeCosts
from priceflow.network.graph import Network
from priceflow.network.kinds import Kinds
from priceflow.validation.arrays import Array
from priceflow.validation.errors import RunError

if TYPE_CHECKING:
    from priceflow.linalg.laplacian import LaplacianSolver


@dataclass(frozen=True, eq=False)
class Model:
    """What a sampled controller knows in advance. It holds nothing about the supply.

    Attributes:
        network: The network, with any reservoirs merged into one node and with the tolls of the moment. On the
            enforced plant it has a faint barrier in place of each hard bound.
        step: The time between two calls of the controller.
        initial_prices: The scenario's prices at the start.
        kinds: The node table, as arrays such as `kind`, `min`, `max` and `target`.
        costs: The true costs, with their hard bounds.
        enforced: Whether the plant enforces its limits.
    """

    network: Network
    step: float
    initial_prices: Array
    kinds: Kinds = None  # type: ignore[assignment]
    costs: EdgeCosts = None  # type: ignore[assignment]
    enforced: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "kinds", self.kinds or self.network.kinds)
        object.__setattr__(self, "costs", self.costs or self.network.costs)

    @property
    def efficiency(self) -> Array:
        """The share of what is sent on each edge that arrives."""
        return self.network.efficiency

    @property
    def delay(self) -> Array:
        """The travel time of each edge."""
        return self.network.delay

    @property
    def bounds(self) -> tuple[Array, Array]:
        """The lowest and the highest flow of each edge, where no table of limits sets another."""
        return self.costs.lower, self.costs.upper

    @property
    def incidence(self) -> Any:
        """The matrix B, as a SciPy sparse array."""
        return self.network.incidence

    def g(self, differences: Any) -> Array:
        """The flows at the price differences z = Bᵀζ."""
        return self.network.costs.g(self._by_edge(differences, "g"))

    def h(self, differences: Any) -> Array:
        """The diagonal of H = g′(z)."""
        return self.network.costs.h(self._by_edge(differences, "h"))

    def solve(self, weights: Any, rhs: Any) -> Array:
        """The prices v that solve L·v = rhs and sum to zero, for the Laplacian L = B·diag(weights)·Bᵀ."""
        if np.shape(rhs) != (len(self.network.nodes),):
            raise RunError(f"solve needs a value for each of the {len(self.network.nodes)} nodes, not {np.shape(rhs)}")
        return self._laplacian.solve(self._by_edge(weights, "solve"), rhs)

    def _by_edge(self, values: Any, method: str) -> Array:
        count = len(self.network.edges)
        if np.shape(values) not in ((), (count,)):
            raise RunError(f"{method} needs a value for each of the {count} edges, not {np.shape(values)}")
        return np.zeros(count) + values

    @cached_property
    def _laplacian(self) -> "LaplacianSolver":
        from priceflow.linalg.laplacian import LaplacianSolver

        return LaplacianSolver(self.network)

    def __getstate__(self) -> dict[str, Any]:
        """Machine code cannot be copied, so a copy factorises anew."""
        return {name: value for name, value in vars(self).items() if name != "_laplacian"}

    def cost(self, flows: Any) -> Any:
        """Σ P(λ) without the tolls, on a CasADi column of symbols."""
        groups = self.costs.groups
        return sum(ca.sum1(group.tapes["primal"].symbolic(flows[group.edges.tolist()])) for group in groups)

    def resting(self, levels: Array) -> Array:
        """Where these levels should come to rest: the targets, and without a reservoir, a share of what is over."""
        return self.kinds.resting(levels)

    @cached_property
    def _dispatcher(self) -> Dispatcher:
        return Dispatcher(self.network, self.costs, self.kinds, self.step)

    def dispatch(self, seen: Any, into_stores: Any) -> Array:
        """Find the cheapest flows for this step that fill each store at the rate asked, or as nearly as limits allow.

        It causes no shortage or spill that it can avoid. What it sends on an edge with a delay counts as filling.

        Args:
            seen: Measurements with `levels`, and with `forecast` or `supply`. It uses `in_transit` if that is there.
            into_stores: How fast each level should rise, as one number, a mapping from names, or an array over the
                stores or over all nodes. Stores that a mapping leaves out keep their levels.

        Returns:
            A flow for each edge.
        """
        return self._dispatcher.fill(seen, into_stores)
