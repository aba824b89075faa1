"""The horizon problem of one step, as a stage that takes a state and hands on the next."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from priceflow.problem.expansion import Expansion
from priceflow.problem.horizon import Horizon
from priceflow.validation.arrays import Array


class StateLayout:
    """A state has each store's level, and then the rate at which goods will reach a node in each of the coming steps.

    Levels are divided by the time `unit`, as in an `Expansion`.
    """

    def __init__(self, horizon: Horizon, unit: float) -> None:
        assert horizon.delays is not None
        self._network = horizon.network
        self.unit = unit
        self.stores = np.flatnonzero(horizon.kinds.stores)
        targets = horizon.network.targets
        self.delayed = np.flatnonzero((horizon.delays > 0) & ~horizon.kinds.reservoirs[targets])
        coming = {(lead, int(targets[k])) for k in self.delayed for lead in range(horizon.delays[k])}
        # The place in the state for each lead and node.
        self.coming = {key: len(self.stores) + place for place, key in enumerate(sorted(coming))}
        self.size = len(self.stores) + len(self.coming)

    def state(self, levels: Array, arriving: Array) -> Array:
        """Row j of `arriving` has the rate at which each edge will deliver j steps from now."""
        coming = [arriving[lead, self._network.targets == node].sum() for lead, node in self.coming]
        return np.append(levels[self.stores] / self.unit, coming)


class Stage(NamedTuple):
    """The problem of one step.

    With z for the variables of the `expansion` followed by the state: `balances`·z + supply = 0.

    The next state is `handing_on`·z.
    """

    expansion: Expansion
    balances: sparse.csr_array
    handing_on: sparse.csr_array

    @staticmethod
    def of(horizon: Horizon, layout: StateLayout) -> "Stage":
        """For a horizon of one step that starts with nothing in store and nothing on its way."""
        assert horizon.delays is not None
        expansion = Expansion(horizon, layout.unit)
        problem, _ = expansion.state(horizon)
        count, length = len(problem.weights), horizon.steps.lengths[0]
        network, nodes = horizon.network, expansion.copies[0]
        entering = sparse.lil_array((problem.size, layout.size))
        handing_on = sparse.lil_array((layout.size, count + layout.size))
        for place, store in enumerate(layout.stores):
            entering[nodes[store], place] = (1 - horizon.kinds.leak[store]) ** length
            handing_on[place, expansion.levels.start + place] = 1
        for number, variable in enumerate(expansion.split):
            if variable >= expansion.levels.start:  # a flow that may be negative has no delay, and hands on nothing
                handing_on[variable - expansion.levels.start, expansion.negatives.start + number] = 1
        for (lead, node), place in layout.coming.items():
            if lead:
                handing_on[layout.coming[lead - 1, node], count + place] = 1
            else:
                entering[nodes[node], place] = length / layout.unit
        for k in layout.delayed:
            place = layout.coming[horizon.delays[k] - 1, network.targets[k]]
            handing_on[place, k] = network.efficiency[k] * horizon.steps.open_times[0, k] / length
        balances = sparse.csr_array(sparse.hstack([problem.matrix, entering]))[1:]
        return Stage(expansion, balances, sparse.csr_array(handing_on))
