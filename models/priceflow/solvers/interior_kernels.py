"""The passes over all variables that the interior-point method makes.

Arrays with two rows have one for the lower bounds and one for the upper. A variable takes an amount from its tail, and
`gains` times as much arrives at its head. `ends` has a row of tails and a row of heads. The last node is the ground.
Prices are resolved `coarseness` times less finely than usual.
"""

import math
from typing import Any

from priceflow.native.jit import kernel

_ROUNDING = 1e-14
# A variable with no bound gets one this many times its size away.
_FAR = 1e4
# In a Newton step, a variable of size 1 has this much more curvature, and a node this much more conductance to ground.
_STIFFNESS = 1e-6
_LEAKAGE = 1e-11
# Where no variable leads to the ground, one node has this conductance to it, or rounding would swamp the prices.
_ANCHOR = 1e-4
# Towards a bound at which a cost is infinite, a step is this many times shorter.
_CAUTION = 1.1
# Where each variable has a step length of its own, it goes at most this share of the way to a bound.
_OWN_FRACTION = 0.99


@kernel
def gather(
    ends: Any, gains: Any, weights: Any, lower: Any, upper: Any, unit: float, free: Any, supply: Any, fixed: Any
) -> int:
    """List the `free` variables and return their number. What the `fixed` ones ship joins the supply."""
    count = 0
    for k in range(len(weights)):
        fixed[k] = 0.0
        if weights[k] > 0 and lower[k] < upper[k]:
            free[count] = k
            count += 1
        elif weights[k] > 0 and lower[k] != 0:
            fixed[k] = lower[k]
            supply[ends[0, k]] -= weights[k] * lower[k] / unit
            supply[ends[1, k]] += gains[k] * weights[k] * lower[k] / unit
    supply[len(supply) - 1] = 0.0
    return count


@kernel
def take_links(free: Any, all_ends: Any, all_gains: Any, ends: Any, gains: Any) -> None:
    for j in range(len(free)):
        ends[0, j] = all_ends[0, free[j]]
        ends[1, j] = all_ends[1, free[j]]
        gains[j] = all_gains[free[j]]


@kernel
def take_bounds(free: Any, weights: Any, lower: Any, upper: Any, unit: float, scales: Any, bounds: Any) -> None:
    """An amount is its variable times its entry in `scales`."""
    for j in range(len(free)):
        scales[j] = weights[free[j]] / unit
        bounds[0, j] = scales[j] * lower[free[j]]
        bounds[1, j] = scales[j] * upper[free[j]]


@kernel
def scatter(free: Any, lower: Any, upper: Any, scales: Any, amounts: Any, pressures: Any, x: Any, last: Any) -> None:
    """Set the free variables in `x`. The rows of `last` get their amounts and their two pressures."""
    for j in range(len(free)):
        k = free[j]
        x[k] = min(max(amounts[j] / scales[j], lower[k]), upper[k])
        last[0, k] = amounts[j]
        last[1, k] = pressures[0, j]
        last[2, k] = pressures[1, j]


@kernel
def has_run_off(free: Any, lower: Any, upper: Any, bounds: Any, rooms: Any) -> bool:
    """Whether some amount is near a bound that was made up."""
    for j in range(len(free)):
        if math.isinf(lower[free[j]]) and rooms[0, j] < -1e-3 * bounds[0, j]:
            return True
        if math.isinf(upper[free[j]]) and rooms[1, j] < 1e-3 * bounds[1, j]:
            return True
    return False


@kernel
def start_cold(
    ends: Any, supply: Any, slopes: Any, price: float, bounds: Any, sizes: Any, amounts: Any, rooms: Any, pressures: Any
) -> None:
    """Set a point well inside the `bounds`, and make those finite. A variable's size is the supply at its ends."""
    largest = 1.0
    for node in range(len(supply)):
        largest = max(largest, abs(supply[node]))
    for k in range(len(amounts)):
        sizes[k] = max(1.0, abs(supply[ends[0, k]]), abs(supply[ends[1, k]]))
        lower = bounds[0, k] if math.isfinite(bounds[0, k]) else min(bounds[1, k], 0.0) - _FAR * largest
        upper = bounds[1, k] if math.isfinite(bounds[1, k]) else max(bounds[0, k], 0.0) + _FAR * largest
        bounds[0, k] = lower
        bounds[1, k] = upper
        margin = min((upper - lower) / 2, sizes[k])
        amounts[k] = min(max(0.0, lower + margin), upper - margin)
        rooms[0, k] = max(amounts[k] - lower, margin)
        rooms[1, k] = max(upper - amounts[k], margin)
        pressures[0, k] = max(slopes[k], 0.0) + price / max(rooms[0, k], 1.0)
        pressures[1, k] = max(-slopes[k], 0.0) + price / max(rooms[1, k], 1.0)


@kernel
def start_warm(last: Any, sources: Any, coldness: float, bounds: Any, amounts: Any, rooms: Any, pressures: Any) -> None:
    """Move a cold start most of the way to the `last` answer, whose rows are the amounts and the two pressures."""
    warmth = 1 - coldness
    for k in range(len(amounts)):
        source = sources[k]
        amount = min(max(last[0, source], bounds[0, k]), bounds[1, k])
        amounts[k] = coldness * amounts[k] + warmth * amount
        rooms[0, k] = coldness * rooms[0, k] + warmth * (amount - bounds[0, k])
        rooms[1, k] = coldness * rooms[1, k] + warmth * (bounds[1, k] - amount)
        pressures[0, k] = coldness * pressures[0, k] + warmth * last[1, source]
        pressures[1, k] = coldness * pressures[1, k] + warmth * last[2, source]


@kernel
def find_flows(slots: Any, amounts: Any, scales: Any, bounds: Any, flows: Any) -> None:
    """Put each amount whose cost is curved into its slot among the `flows`, in the user's units."""
    for k in range(len(slots)):
        if slots[k] >= 0:
            flows[slots[k]] = min(max(amounts[k], bounds[0, k]), bounds[1, k]) / scales[k]


@kernel
def find_slopes(
    slots: Any, derivatives: Any, scales: Any, unit: float, tolls: Any, stiffness: Any, amounts: Any, shape: Any
) -> None:
    """`shape` gets a row of marginal costs and a row of curvatures, from the costs' own `derivatives` and the rest."""
    for k in range(len(amounts)):
        shape[0, k] = tolls[k] + stiffness[k] * amounts[k]
        shape[1, k] = stiffness[k]
        if slots[k] >= 0:
            shape[0, k] += derivatives[0, slots[k]] / unit
            shape[1, k] += derivatives[1, slots[k]] / (unit * scales[k])


@kernel
def find_imbalance(ends: Any, gains: Any, amounts: Any, supply: Any, imbalance: Any, traffic: Any) -> float:
    """Returns the largest imbalance, less what the rounding of a node's `traffic` explains."""
    for node in range(len(supply)):
        imbalance[node] = supply[node]
        traffic[node] = 0.0
    for k in range(len(amounts)):
        imbalance[ends[0, k]] -= amounts[k]
        imbalance[ends[1, k]] += gains[k] * amounts[k]
        traffic[ends[0, k]] += abs(amounts[k])
        traffic[ends[1, k]] += abs(amounts[k])
    imbalance[len(supply) - 1] = 0.0
    worst = 0.0
    for node in range(len(supply)):
        worst = max(worst, abs(imbalance[node]) - 1e-15 * traffic[node])
    return worst


@kernel
def find_excess(ends: Any, gains: Any, shape: Any, prices: Any, excess: Any) -> None:
    """By how much each marginal cost is above its price difference."""
    for k in range(len(excess)):
        excess[k] = shape[0, k] - gains[k] * prices[ends[1, k]] + prices[ends[0, k]]


@kernel
def bend(steep: Any, excess: Any, rooms: Any, shape: Any) -> None:
    """Where a cost is `steep` at its bounds, take the curvature of a barrier whose slope is the price difference.

    The cost's own curvature would let a flow near its bound do no more than double its distance in each step.
    """
    for k in range(len(excess)):
        if steep[k]:
            pull = excess[k] / rooms[0, k] if rooms[0, k] < rooms[1, k] else -excess[k] / rooms[1, k]
            shape[1, k] = max(shape[1, k] + pull, 0.03 * shape[1, k])


@kernel
def find_conductances(
    shape: Any, sizes: Any, coarseness: float, rooms: Any, pressures: Any, nearness: Any, conductances: Any
) -> float:
    """This also sets `nearness` to 1/rooms, and returns the mean product of a room and its pressure."""
    total = 0.0
    for k in range(len(conductances)):
        nearness[0, k] = 1 / rooms[0, k]
        nearness[1, k] = 1 / rooms[1, k]
        barriers = pressures[0, k] * nearness[0, k] + pressures[1, k] * nearness[1, k]
        conductances[k] = sizes[k] / (coarseness * _STIFFNESS + sizes[k] * (shape[1, k] + barriers))
        total += pressures[0, k] * rooms[0, k] + pressures[1, k] * rooms[1, k]
    return total / (2 * len(conductances))


@kernel
def worst_miss(excess: Any, pressures: Any, conductances: Any) -> float:
    """The largest error of a price, or of the amount that it moves if that is less. It is NaN if any of them is.

    Beside a steep bound, a huge error moves next to nothing at first. So the cost that the move saves counts too.
    """
    worst = 0.0
    total = 0.0
    for k in range(len(excess)):
        error = abs(excess[k] - pressures[0, k] + pressures[1, k])
        miss = error * min(conductances[k], 1.0) * max(1.0, 1e3 * error)
        worst = max(worst, miss)
        total += miss
    return worst + 0 * total


@kernel
def find_weights(
    ends: Any, gains: Any, conductances: Any, lines: Any, coarseness: float, weights: Any, grounds: Any
) -> None:
    """Set the `weights` of the lines, and each node's conductance to the ground."""
    ground = len(grounds) - 1
    weights[:] = 0.0
    grounds[:] = _LEAKAGE / coarseness**2
    floating = True
    for k in range(len(conductances)):
        tail, head, gain, conductance = ends[0, k], ends[1, k], gains[k], conductances[k]
        floating &= tail != ground and head != ground
        if tail == head:
            grounds[tail] += (1 - gain) ** 2 * conductance
        elif tail == ground:
            grounds[head] += gain * gain * conductance
        elif head == ground:
            grounds[tail] += conductance
        elif gain == 1:
            weights[lines[k]] = conductance
        else:
            weights[lines[k]] = gain * conductance
            grounds[tail] += (1 - gain) * conductance
            # With negative weights the factorisation subtracts, and rounding must not make a pivot negative.
            grounds[head] += gain * (gain - 1 + _ROUNDING) * conductance
    if floating:
        grounds[ends[0, len(conductances) - 1]] += _ANCHOR


@kernel
def find_drive(pushes: Any, excess: Any, conductances: Any, moves: Any) -> None:
    """The change of each amount if the prices stayed."""
    for k in range(len(moves)):
        moves[k] = conductances[k] * (pushes[0, k] - pushes[1, k] - excess[k])


@kernel
def find_shortfall(ends: Any, gains: Any, moves: Any, imbalance: Any, shortfall: Any) -> None:
    """What each node would lack after these `moves`."""
    for node in range(len(imbalance)):
        shortfall[node] = -imbalance[node]
    for k in range(len(moves)):
        shortfall[ends[0, k]] += moves[k]
        shortfall[ends[1, k]] -= gains[k] * moves[k]
    shortfall[len(imbalance) - 1 :] = 0.0


@kernel
def add_responses(ends: Any, gains: Any, conductances: Any, rises: Any, moves: Any, price_moves: Any) -> None:
    """Add a rise of the prices to their moves, and what it draws to those of the amounts."""
    for k in range(len(moves)):
        moves[k] += conductances[k] * (gains[k] * rises[ends[1, k]] - rises[ends[0, k]])
    for node in range(len(price_moves)):
        price_moves[node] += rises[node]


@kernel
def find_pressure_moves(
    pushes: Any, nearness: Any, pressures: Any, moves: Any, steep: Any, changes: Any, rates: Any
) -> None:
    """`rates` gets the share of its nearer room that each variable uses up, and of its pressures."""
    for k in range(len(moves)):
        lower = -moves[k] * nearness[0, k]
        upper = moves[k] * nearness[1, k]
        changes[0, k] = pushes[0, k] - pressures[0, k] * (1 - lower)
        changes[1, k] = pushes[1, k] - pressures[1, k] * (1 - upper)
        rates[0, k] = (_CAUTION if steep[k] else 1.0) * max(lower, upper)
        rates[1, k] = -min(changes[0, k] / pressures[0, k], changes[1, k] / pressures[1, k])


@kernel
def mean_product(rooms: Any, pressures: Any, moves: Any, changes: Any, primal: float, dual: float) -> float:
    """Of a room and its pressure, after a step of these lengths."""
    total = 0.0
    for k in range(len(moves)):
        total += (rooms[0, k] + primal * moves[k]) * (pressures[0, k] + dual * changes[0, k])
        total += (rooms[1, k] - primal * moves[k]) * (pressures[1, k] + dual * changes[1, k])
    return total / (2 * len(moves))


@kernel
def find_pushes(centre: float, share: float, moves: Any, changes: Any, nearness: Any, pushes: Any) -> None:
    """Aim each product at the `centre`, less a `share` of the second-order term of the bold step."""
    for k in range(len(moves)):
        pushes[0, k] = (centre - share * moves[k] * changes[0, k]) * nearness[0, k]
        pushes[1, k] = (centre + share * moves[k] * changes[1, k]) * nearness[1, k]


@kernel
def move(primal: float, dual: float, moves: Any, changes: Any, amounts: Any, rooms: Any, pressures: Any) -> None:
    for k in range(len(moves)):
        amounts[k] += primal * moves[k]
        rooms[0, k] += primal * moves[k]
        rooms[1, k] -= primal * moves[k]
        pressures[0, k] += dual * changes[0, k]
        pressures[1, k] += dual * changes[1, k]


@kernel
def move_each(centre: float, moves: Any, nearness: Any, amounts: Any, rooms: Any, pressures: Any) -> None:
    """Take Newton's step towards the `centre`, cut short for each variable that it would take past a bound."""
    for k in range(len(moves)):
        step = min(max(moves[k], -_OWN_FRACTION * rooms[0, k]), _OWN_FRACTION * rooms[1, k])
        amounts[k] += step
        rooms[0, k] += step
        rooms[1, k] -= step
        lower = (centre - pressures[0, k] * moves[k]) * nearness[0, k]
        upper = (centre + pressures[1, k] * moves[k]) * nearness[1, k]
        pressures[0, k] = max(lower, min((1 - _OWN_FRACTION) * pressures[0, k], centre / rooms[0, k]))
        pressures[1, k] = max(upper, min((1 - _OWN_FRACTION) * pressures[1, k], centre / rooms[1, k]))
