"""The balance of every node over one step of the enforced plant, compiled because learning takes millions of steps."""

from typing import Any

from priceflow.native.jit import kernel

# The share of an amount that adding others to it may lose.
_ROUNDING = 1e-15


@kernel
def cut(commanded: Any, least: Any, most: Any, flows: Any) -> float:
    """Set the nearest `flows` within the bounds, and return the sum of their squares. A NaN stays one."""
    squares = 0.0
    for edge in range(len(flows)):
        flow = commanded[edge]
        if flow < least[edge]:
            flow = least[edge]
        if flow > most[edge]:
            flow = most[edge]
        flows[edge] = flow
        squares += flow * flow
    return squares


@kernel
def ship(ends: Any, gains: Any, sent: Any, given: Any, least_rounding: float, reached: Any, rounding: Any) -> None:
    """Set the levels that the nodes would reach with no limits, and how much of each may be `rounding`.

    `given` is what each node has before anything is sent. The share `gains` of what is sent arrives within the step.
    """
    sources = ends[0]
    targets = ends[1]
    for node in range(len(reached)):
        reached[node] = given[node]
        rounding[node] = least_rounding + _ROUNDING * abs(given[node])
    for edge in range(len(sent)):
        reached[sources[edge]] -= sent[edge]
        reached[targets[edge]] += gains[edge] * sent[edge]
        rounding[sources[edge]] += _ROUNDING * abs(sent[edge])


@kernel
def lacks_too_much(lowest: Any, owed: Any, reached: Any, rounding: Any) -> bool:
    """Whether some node would lack more than it owes."""
    for node in range(len(reached)):  # noqa: SIM110
        if lowest[node] - reached[node] > owed[node] + rounding[node]:
            return True
    return False


@kernel
def lower_shares(givers: Any, takers: Any, gains: Any, free: Any, means: Any, shares: Any, sums: Any) -> bool:
    """Lower each node's share of its `free` outflows to what its `means` and its inflows cover. False if none fell."""
    incoming = sums[0]
    outgoing = sums[1]
    for node in range(len(shares)):
        incoming[node] = means[node]
        outgoing[node] = 0.0
    for edge in range(len(free)):
        incoming[takers[edge]] += gains[edge] * free[edge] * shares[givers[edge]]
        outgoing[givers[edge]] += free[edge]
    fell = False
    for node in range(len(shares)):
        if incoming[node] < outgoing[node] * shares[node] * (1 - _ROUNDING):
            shares[node] = incoming[node] / outgoing[node]
            fell = True
    return fell


@kernel
def settle(lowest: Any, highest: Any, penalties: Any, rounding: Any, levels: Any, lacking: Any) -> float:
    """Cut the `levels` to their limits, set what each node was `lacking`, and return what that costs.

    `penalties` has a row with the price of a shortage and a row with that of a spill. A spill is a negative lack.
    What is within its `rounding` is free, or a very high price would make a cost of it.
    """
    shortage_prices = penalties[0]
    spill_prices = penalties[1]
    cost = 0.0
    for node in range(len(levels)):
        reached = levels[node]
        levels[node] = min(max(reached, lowest[node]), highest[node])
        lacking[node] = levels[node] - reached
        if lacking[node] > rounding[node]:
            cost += shortage_prices[node] * lacking[node]
        elif lacking[node] < -rounding[node]:
            cost -= spill_prices[node] * lacking[node]
    return cost
