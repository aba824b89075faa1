"""The lost-sales shops of Zipkin, Operations Research 56(5), 2008, which are a standard test of inventory rules."""

from typing import Any

import priceflow as pf

MEAN_DEMAND = 5.0
HOLDING = 1.0
LOST_SALE = 9.0


def build_shop(lead_time: int, horizon: float, **settings: Any) -> pf.Scenario:
    """It starts with no stock, and with the mean demand on its way in each period. `settings` go to the Scenario.

    The textbook orders before it sees a period's demand, so its lead time is one step less than our delay.
    """
    shop = pf.Store(0, target=MEAN_DEMAND, holding=HOLDING, end="free", shortage=LOST_SALE, spill=LOST_SALE)
    kinds = {"supplier": pf.Reservoir(), "shop": shop}
    network = pf.Network([("supplier", "shop")], pf.Linear(), edges=["order"], kinds=kinds, delay=lead_time + 1)
    demand = pf.Samples(network, [0], {"shop": [-MEAN_DEMAND]}, random="poisson")
    return pf.Scenario(network, demand, horizon=horizon, storage={"shop": 0}, flows=[MEAN_DEMAND], **settings)
