"""Keeps a controller from counting on what the enforced plant will not do.

In the horizon problem a store may spill or go short at any level. The plant spills only at `max`, and goes short only
at `min`. That rule is not convex, so where an optimum breaks it, the window is solved again at other prices.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from priceflow.problem.expansion import Operation
from priceflow.problem.horizon import Horizon
from priceflow.problem.ties import deterring_prices
from priceflow.solvers.units import Units
from priceflow.validation.arrays import Array
from priceflow.validation.errors import RunError

# A shortage or a spill below this share of a typical step's flow is what a solver leaves of a tie.
_NEGLIGIBLE = 1e-3
# A shortage that the plant would not allow costs this many typical prices more.
_FORBIDDING = 1e2


def _breaks(horizon: Horizon, operation: Operation, noise: float) -> tuple[bool, bool]:
    """Whether some store spills while it has room, and whether one goes short while it has goods."""
    if np.abs(operation.lacking).max() <= noise:
        return False, False
    steps = horizon.steps
    spills_early = (operation.lacking < -noise) & (operation.levels < steps.highest - noise)
    lacks_early = (operation.lacking > noise) & (operation.levels > steps.lowest + noise)
    return bool(spills_early.any()), bool(lacks_early.any())


def _true_levels(horizon: Horizon, operation: Operation) -> Array:
    """Those to which the plant would bring the stores under the operation's flows."""
    steps = horizon.steps
    levels = np.empty(operation.levels.shape)
    surplus = np.zeros(len(horizon.start))
    for k, length in enumerate(steps.lengths.tolist()):
        surplus = (1 - horizon.kinds.leak) ** length * surplus - operation.lacking[k]
        levels[k] = np.clip(operation.levels[k] + surplus, steps.lowest[k], steps.highest[k])
        surplus = levels[k] - operation.levels[k]
    return levels


def _pinned(horizon: Horizon, operation: Operation, units: Units, noise: float) -> Horizon:
    """True prices where the operation leaves a store full or empty, which it must then be. Elsewhere they deter."""
    steps, stores, penalties = horizon.steps, horizon.kinds.stores, horizon.penalties
    assert penalties is not None
    levels = _true_levels(horizon, operation)
    full = stores & (levels >= steps.highest - noise)
    empty = stores & (levels <= steps.lowest + noise)
    spill = np.where(full, penalties.spill, deterring_prices(horizon))
    shortage = penalties.shortage + _FORBIDDING * units.price * (stores & ~empty)
    lowest = np.where(full & ~empty, steps.highest, steps.lowest)
    highest = np.where(empty & ~full, steps.lowest, steps.highest)
    pinned = horizon.with_steps(lowest=lowest, highest=highest)
    return replace(pinned, penalties=replace(penalties, shortage=shortage, spill=spill))


def attainable(horizon: Horizon, optimum: Operation, units: Units, solve: Callable[[Horizon], Operation]) -> Operation:
    """The `optimum` if the plant can follow it, and else the best operation found that it can follow."""
    assert horizon.penalties is not None
    noise = _NEGLIGIBLE * units.flow * horizon.steps.lengths[0]
    spills_early, lacks_early = _breaks(horizon, optimum, noise)
    if not (spills_early or lacks_early):
        return optimum
    if spills_early:
        optimum = solve(replace(horizon, penalties=replace(horizon.penalties, spill=deterring_prices(horizon))))
        _, lacks_early = _breaks(horizon, optimum, noise)
    # The deterrent also makes a true spill too dear, but only where a store is full.
    if lacks_early or (horizon.kinds.stores & (optimum.levels >= horizon.steps.highest - noise)).any():
        try:
            return solve(_pinned(horizon, optimum, units, noise))
        except RunError:
            return optimum
    return optimum
