"""Flows and prices at one instant."""

from dataclasses import dataclass

from priceflow.validation.arrays import Array


@dataclass(frozen=True, eq=False)
class Solution:
    """`flows` follow `network.edges` and `prices` follow `network.nodes`. `residual` is ‖Bλ + p‖∞.

    `converged` is false only when a budget of iterations ran out first.
    """

    flows: Array
    prices: Array
    residual: float
    iterations: int = 0
    converged: bool = True
