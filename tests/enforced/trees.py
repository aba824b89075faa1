"""Tiny random plants, and their least expected cost by one linear programme over the whole tree of outcomes."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.stats import poisson

import priceflow as pf

# A curved cost is replaced by its chords over these flows, which can only make the optimum dearer.
CHORDS = np.linspace(0, 12, 97)


@dataclass
class TinyPlant:
    """A mill supplies a depot, and that a shop. A `direct` line to the shop costs curvature · (flow − 2)² + its toll.

    `demands` has a row of equally likely values for each step, and so has `capacities` for the direct line. If it is a
    number, it is the mean of a Poisson capacity. The other fields have a value for each edge or store.
    """

    demands: np.ndarray
    capacities: np.ndarray | float
    tolls: np.ndarray
    delay: int
    curvature: float
    sizes: np.ndarray
    start: np.ndarray
    holding: np.ndarray
    shortage: float
    spill: float

    def scenario(self):
        stores = [
            pf.Store(0, size, 0, holding=rate, end="free") for size, rate in zip(self.sizes, self.holding, strict=True)
        ]
        kinds = {"mill": pf.Reservoir(), "depot": stores[0], "shop": stores[1]}
        direct = pf.Quadratic(2 * self.curvature, offset=2, lower=0) if self.curvature else pf.Linear()
        ends = [("mill", "depot"), ("depot", "shop"), ("mill", "shop")]
        costs = [pf.Linear(upper=4), pf.Linear(upper=7), direct]
        network = pf.Network(ends, costs, edges=["buy", "ship", "direct"], kinds=kinds, delay=[0, self.delay, 0])
        count, width = self.demands.shape
        steps = np.arange(count)
        demand = pf.Samples(network, steps.repeat(width), {"shop": -self.demands.ravel()}, random="outcomes")
        if np.ndim(self.capacities):
            times = steps.repeat(self.capacities.shape[1])
            limits = pf.Limits(network, times, {"direct": self.capacities.ravel()}, random="outcomes")
        else:
            limits = pf.Limits(network, [0], {"direct": [self.capacities]}, random="poisson")
        tolls = pf.Tolls(network, steps, self.tolls, interpolation="step")
        keys = {"storage": dict(zip(("depot", "shop"), self.start, strict=True)), "shortage": self.shortage}
        return pf.Scenario(network, demand, horizon=count, step=1, limits=limits, tolls=tolls, spill=self.spill, **keys)

    def outcomes(self, step):
        """Each demand, capacity and probability."""
        if np.ndim(self.capacities):
            capacities = [(value, 1 / self.capacities.shape[1]) for value in self.capacities[step]]
        else:
            capacities = [(value, poisson.pmf(value, self.capacities)) for value in range(8)]
            capacities.append((8, poisson.sf(7, self.capacities)))
        demands = self.demands[step]
        return [(demand, value, chance / len(demands)) for demand, (value, chance) in product(demands, capacities)]


def tiny_plant(seed, *, certain=False):
    """Whole numbers and many zeros make ties common."""
    rng = np.random.default_rng([34, seed])
    is_poisson = not certain and rng.random() < 0.3
    steps, width = (int(rng.integers(3, 7)), 1) if certain else (2 if is_poisson else 3, 2)
    sizes = rng.choice([2.0, 4.0, 8.0], 2)
    tolls = rng.choice([0.0, 0.0, 1.0, 2.0], (steps if rng.random() < 0.5 else 1, 3))
    return TinyPlant(
        demands=rng.choice([-2.0, 0.0, 1.0, 3.0, 5.0], (steps, width)),
        capacities=float(rng.choice([0.5, 1.0])) if is_poisson else rng.choice([0.0, 1.0, 3.0], (steps, width)),
        tolls=np.column_stack([np.broadcast_to(tolls, (steps, 3)), np.zeros(steps)]),
        delay=int(rng.integers(2)),
        curvature=0.0 if certain else float(rng.choice([0, 1])),
        sizes=sizes,
        start=sizes * rng.choice([0, 0.5, 1], 2),
        holding=rng.choice([0.0, 0.0, 0.1, 1.0], 2),
        shortage=float(rng.choice([2, 5, 10])),
        spill=float(rng.choice([0, 0.5, 10])),
    )


class Programme:
    def __init__(self):
        self.costs, self.bounds, self.entries, self.totals = [], [], [], []

    def variable(self, cost, most=None):
        self.costs.append(cost)
        self.bounds.append((0, most))
        return len(self.costs) - 1

    def require(self, added, taken, total):
        """The sum of the variables that are `added`, less those that are `taken`, is the total."""
        self.entries += [(len(self.totals), variable, 1) for variable in added]
        self.entries += [(len(self.totals), variable, -1) for variable in taken]
        self.totals.append(total)

    def least_cost(self):
        rows, columns, values = zip(*self.entries, strict=True)
        matrix = sparse.coo_array((values, (rows, columns)), shape=(len(self.totals), len(self.costs)))
        result = linprog(self.costs, A_eq=matrix, b_eq=self.totals, bounds=self.bounds, method="highs-ipm")
        assert result.success
        return result.fun


def least_expected_cost(plant):
    """As in the plan, a store may spill or go short at any level."""
    programme = Programme()
    constant = 0.0
    # Each node of the tree has its probability, the variables of the two levels, and that of the goods on their way.
    nodes = [(1.0, [], [], [])]
    for step, (buying, shipping, direct_toll, _) in enumerate(plant.tolls):
        children = []
        for (before, depot, shop, coming), (demand, capacity, chance) in product(nodes, plant.outcomes(step)):
            weight = before * chance
            bought, shipped = programme.variable(weight * buying, 4), programme.variable(weight * shipping, 7)
            flows = np.append(CHORDS[capacity > CHORDS], capacity)
            slopes = np.diff(plant.curvature * (flows - 2) ** 2) / np.diff(flows) + direct_toll
            direct = [
                programme.variable(weight * slope, width) for slope, width in zip(slopes, np.diff(flows), strict=True)
            ]
            constant += weight * plant.curvature * 4 * (capacity > 0)
            levels = [
                programme.variable(weight * rate, size) for rate, size in zip(plant.holding, plant.sizes, strict=True)
            ]
            spills = [programme.variable(weight * plant.spill) for _ in levels]
            lost = programme.variable(weight * plant.shortage, max(demand, 0))
            start = plant.start * (step == 0)
            arriving = coming if plant.delay else [shipped]
            programme.require([levels[0], spills[0], shipped], [*depot, bought], start[0])
            programme.require([levels[1], spills[1]], [*shop, *arriving, *direct, lost], start[1] - demand)
            children.append((weight, levels[:1], levels[1:], [shipped]))
        nodes = children
    return programme.least_cost() + constant
