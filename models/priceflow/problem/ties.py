"""The one rule by which every controller chooses among plans that cost the same.

It takes free goods as early as it can, and buys others as late. It keeps the goods that it has, and orders none that it
does not need. It puts off a spill, or a store's shortage, since the plant does. If the forecast proves wrong, these
choices leave the most options open. They are made by tiny tolls, which the plant never charges.
"""

from dataclasses import replace

import numpy as np

from priceflow.network.graph import Network
from priceflow.network.kinds import Kinds
from priceflow.problem.horizon import Friction, Horizon, Penalties
from priceflow.validation.arrays import Array

# These are shares of a typical price. Free goods are used before stored ones, and stored ones before any are lost.
_ORDERING = 2e-6
_DRAWING = 4e-6
_GIVING_AWAY = 8e-6
# An order at the worst time costs this much more than at the best, and so does a spill or a shortage.
_ORDERING_OUT_OF_TURN = 1e-5
_LOSING_EARLY = 4e-5


def earliness_in_window(count: int) -> Array:
    """From 1 in the first step down to 0. Only the first step is applied, so it stands well apart from the others."""
    return np.append(1.0, np.linspace(0.5, 0, count)[1:])


class TieBreaker:
    """Adds the tolls that settle ties to a horizon.

    It serves horizons whose steps have this `earliness`, which falls from 1 to 0. `price` is a typical one.
    """

    def __init__(self, network: Network, kinds: Kinds, price: float, earliness: Array) -> None:
        early = earliness[:, None]
        leaving = price * (_ORDERING * kinds.reservoirs + _DRAWING * kinds.stores)
        entering = price * _GIVING_AWAY * kinds.reservoirs
        sources, targets = network.links
        # A curved cost leaves no ties.
        linear = ~network.costs.curved
        forward = linear * (leaving[sources] + entering[targets])
        back = linear * (leaving[targets] + entering[sources])
        out_of_turn = (
            price * _ORDERING_OUT_OF_TURN * (linear & (kinds.reservoirs[sources] != kinds.reservoirs[targets]))
        )
        orders_forward = out_of_turn * kinds.reservoirs[sources]
        orders_back = out_of_turn * kinds.reservoirs[targets]
        self._if_bought = Friction(forward + orders_forward * early, back + orders_back * early)
        self._if_free = Friction(forward + orders_forward * (1 - early), back + orders_back * (1 - early))
        self._spill = price * (2 * _GIVING_AWAY + _LOSING_EARLY * early)
        self._shortage = price * _LOSING_EARLY * early * kinds.stores
        self._given: Penalties | None = None

    def _penalties(self, given: Penalties) -> Penalties:
        """They stay the very same arrays while the given ones do, which spares an `Expansion` pricing them again."""
        if self._given is None or given.shortage is not self._given.shortage or given.spill is not self._given.spill:
            self._given = given
            self._prices = given.shortage + self._shortage * (given.shortage > 0), given.spill + self._spill
        return Penalties(*self._prices, given.ends)

    def __call__(self, horizon: Horizon) -> Horizon:
        assert horizon.penalties is not None
        tolls = horizon.steps.paid
        forward = np.where(tolls > 0, self._if_bought.forward, self._if_free.forward)
        back = np.where(tolls < 0, self._if_bought.back, self._if_free.back)
        return replace(horizon, penalties=self._penalties(horizon.penalties), friction=Friction(forward, back))


def deterring_prices(horizon: Horizon) -> Array:
    """For each step, prices of a spill at which keeping a unit for as long as there is room is never dearer.

    In the horizon problem a store may spill at any level, while the plant spills only at `max`.
    """
    kinds, lengths, penalties = horizon.kinds, horizon.steps.lengths, horizon.penalties
    assert penalties is not None
    cost_at_end = np.maximum(penalties.ends.above, -penalties.ends.below) - kinds.price
    time_left = lengths[::-1].cumsum()[::-1]
    surcharge = np.maximum(cost_at_end - np.atleast_2d(penalties.spill)[-1], 0)
    return penalties.spill + kinds.stores * (surcharge + np.outer(time_left, np.maximum(kinds.holding, 0)))
