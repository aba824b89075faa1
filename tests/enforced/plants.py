"""Random enforced plants, and their rules written out again without priceflow."""

from dataclasses import dataclass, field, replace

import numpy as np
import pytest

import priceflow as pf

STEPS = 8


@dataclass
class Recipe:
    """A plant as plain data. Each table has a row for each step."""

    kinds: dict
    ends: list
    costs: list
    tolls: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    efficiency: np.ndarray
    delays: np.ndarray
    sent: np.ndarray
    supply: np.ndarray
    start: np.ndarray
    step: float
    outages: list = field(default_factory=list)

    def scenario(self, **changes):
        network = pf.Network(
            self.ends,
            self.costs,
            nodes=list(self.kinds),
            kinds=self.kinds,
            efficiency=self.efficiency,
            delay=self.delays * self.step,
        )
        times = self.step * np.arange(STEPS)
        tolls = dict(zip(network.edges, self.tolls.T, strict=True))
        upper = {
            edge: self.upper[:, k] for k, edge in enumerate(network.edges) if np.ptp(np.nan_to_num(self.upper[:, k]))
        }
        arguments = {
            "horizon": STEPS * self.step,
            "step": self.step,
            "storage": self.start,
            "tolls": pf.Tolls(network, times, tolls, interpolation="step"),
            "limits": pf.Limits(network, times, upper) if upper else None,
            "flows": self.sent,
            "outages": [(network.edges[k], a * self.step, b * self.step) for k, a, b in self.outages],
        }
        supply = pf.Samples(network, times, self.supply, interpolation="step")
        return pf.Scenario(network, supply, **arguments | changes)


def _kind(rng, name, size):
    penalties = {"shortage": float(rng.uniform(4, 9)), "spill": float(rng.uniform(2, 6))}
    if name == "junction":
        return pf.Junction(**penalties)
    lowest = size * float(rng.choice([0, 0.5]))
    highest = lowest + size * float(rng.choice([0, 2, 5, 5]))
    return pf.Store(
        lowest,
        highest,
        target=float(rng.choice([lowest, highest, (lowest + highest) / 2])),
        holding=float(rng.choice([0, 0.05])),
        leak=float(rng.choice([0, 0, 0.1, 1])),
        end=str(rng.choice(["target", "at-least", "free"])),
        price=float(rng.choice([0, 0.7])),
        **penalties,
    )


def _cost(rng, size, curved):
    """A cost, and its own bounds."""
    upper = size * float(rng.choice([0.5, 1, 3]))
    lower = float(rng.choice([0, 0, 0, 0.2, -1])) * upper
    family = rng.choice(["linear", "bounded", "quadratic", "barrier", "logcos"]) if curved else "linear"
    return {
        "linear": (pf.Linear(lower=lower, upper=upper), lower, upper),
        "bounded": (pf.Quadratic(1 / size, lower=lower, upper=upper), lower, upper),
        "quadratic": (pf.Quadratic(1 / size), -np.inf, np.inf),
        "barrier": (pf.Barrier(0.02 * size, lower, upper), lower, upper),
        "logcos": (pf.LogCos(0.3, upper), -upper, upper),
    }[family]


def random_recipe(seed, *, curved=False, outages=True):
    rng = np.random.default_rng([19, seed])
    size = float(rng.choice([1e-3, 1, 1, 1e4]))
    count = int(rng.integers(2, 6))
    kinds = {f"n{i}": _kind(rng, rng.choice(["store", "store", "junction"]), size) for i in range(count)}
    for name in ("r1", "r2")[: rng.choice([0, 1, 1, 2])]:
        kinds[name] = pf.Reservoir(float(rng.uniform(0, 1)))
    nodes = [str(name) for name in rng.permutation(list(kinds))]
    kinds = {name: kinds[name] for name in nodes}
    pairs = [(nodes[rng.integers(i)], nodes[i]) for i in range(1, len(nodes))]
    pairs += [tuple(map(str, rng.choice(nodes, 2))) for _ in range(count)]
    ends = [pair[:: rng.choice([1, -1])] for pair in pairs]
    costs, lower, upper = zip(*(_cost(rng, size, curved) for _ in ends), strict=True)
    lower, upper = np.tile(lower, (STEPS, 1)), np.tile(upper, (STEPS, 1))
    one_way = lower[0] >= 0
    tabled = (lower[0] == 0) & (rng.random(len(ends)) < 0.4)
    upper[:, tabled] *= rng.choice([0, 0.5, 1], (STEPS, tabled.sum()))
    upper[0, tabled] = [cost.upper for cost, is_tabled in zip(costs, tabled, strict=True) if is_tabled]
    delays = one_way * rng.choice([0, 0, 1, 3], len(ends))
    own = np.array([not isinstance(kind, pf.Reservoir) for kind in kinds.values()])
    return Recipe(
        kinds=kinds,
        ends=ends,
        costs=list(costs),
        tolls=rng.uniform(-0.2, 1, (STEPS, len(ends))),
        lower=lower,
        upper=upper,
        efficiency=np.where(one_way, rng.choice([1, 1, 0.9, 0.5], len(ends)), 1),
        delays=delays,
        sent=(delays > 0) * size * rng.choice([0, 0.4], len(ends)),
        supply=size * own * rng.choice([0, 0, -1, -0.5, 0.5], (STEPS, len(nodes))),
        start=np.array([rng.choice([k.min, k.max]) if isinstance(k, pf.Store) else 0.0 for k in kinds.values()]),
        step=float(rng.choice([1, 0.25, 3])),
        outages=[(int(rng.integers(len(ends))), 2, 4)] if outages and rng.random() < 0.4 else [],
    )


def owed_by_hand(recipe, k, forced):
    """What each node owes in step k, given the flows that the bounds force."""
    h = recipe.step
    owed = {}
    for i, (name, kind) in enumerate(recipe.kinds.items()):
        lowest = getattr(kind, "min", 0)
        owed[name] = h * max(-recipe.supply[k, i], 0) + max(lowest - (1 - getattr(kind, "leak", 0)) ** h * lowest, 0)
    for (source, target), flow in zip(recipe.ends, forced, strict=True):
        owed[source if flow > 0 else target] += h * abs(flow)
    return owed


def forced_by_hand(recipe, k):
    forced = np.clip(0, recipe.lower[k], recipe.upper[k])
    for edge, first, stop in recipe.outages:
        forced[edge] *= not first <= k < stop
    return forced


def _reached(recipe, k, level, sent):
    """The levels that step k would bring with no limits. `sent` has the flows of all steps so far."""
    h = recipe.step
    reached = {
        name: (1 - getattr(kind, "leak", 0)) ** h * level[name] + h * recipe.supply[k, i]
        for i, (name, kind) in enumerate(recipe.kinds.items())
    }
    for e, (source, target) in enumerate(recipe.ends):
        late = recipe.delays[e]
        reached[source] -= h * sent[k][e]
        reached[target] += h * recipe.efficiency[e] * (sent[k - late][e] if k >= late else recipe.sent[e])
    return reached


def _cleared(recipe, k, level, sent, flows):
    """Cut the outflows of each node that would lack more than it owes, again and again."""
    forced = forced_by_hand(recipe, k)
    owed = owed_by_hand(recipe, k, forced)
    free = flows - forced
    givers = np.array(
        [source if flow > 0 else target for (source, target), flow in zip(recipe.ends, free, strict=True)]
    )
    limited = {name: kind for name, kind in recipe.kinds.items() if not isinstance(kind, pf.Reservoir)}
    noise = 1e-15 * recipe.step * np.abs(flows).max()
    for _ in range(100_000):
        reached = _reached(recipe, k, level, [*sent, forced + free])
        excess = {name: getattr(kind, "min", 0) - reached[name] - owed[name] for name, kind in limited.items()}
        shipping = {name: recipe.step * np.abs(free[givers == name]).sum() for name in limited}
        short = [name for name in limited if min(excess[name], shipping[name]) > noise]
        if not short:
            return forced + free
        for name in short:
            free[givers == name] *= max(1 - excess[name] / shipping[name], 0)
    raise AssertionError("the cuts did not converge")


def by_hand(recipe, commands):
    """The levels at all times and the total cost of a plant with linear costs, one node and one edge at a time."""
    h = recipe.step
    names = list(recipe.kinds)
    level = dict(zip(names, recipe.start, strict=True))
    sent, history, cost = [], [list(recipe.start)], 0.0
    for k, command in enumerate(commands):
        flows = np.clip(command, recipe.lower[k], recipe.upper[k])
        for edge, first, stop in recipe.outages:
            flows[edge] *= not first <= k < stop
        flows = _cleared(recipe, k, level, sent, flows)
        sent.append(flows)
        reached = _reached(recipe, k, level, sent)
        for e, (source, target) in enumerate(recipe.ends):
            cost += h * recipe.tolls[k, e] * flows[e]
            for node, share in ((source, 1), (target, -recipe.efficiency[e])):
                if isinstance(recipe.kinds[node], pf.Reservoir):
                    cost += h * share * recipe.kinds[node].price * flows[e]
        for name, kind in recipe.kinds.items():
            if isinstance(kind, pf.Reservoir):
                level[name] = reached[name]
                continue
            level[name] = min(max(reached[name], getattr(kind, "min", 0)), getattr(kind, "max", 0))
            cost += kind.shortage * max(level[name] - reached[name], 0)
            cost += kind.spill * max(reached[name] - level[name], 0)
            cost += h * getattr(kind, "holding", 0) * max(level[name], 0)
            cost += h * getattr(kind, "backlog", 0) * max(-level[name], 0)
        history.append([level[name] for name in names])
    for start, (name, kind) in zip(recipe.start, recipe.kinds.items(), strict=True):
        if isinstance(kind, pf.Store):
            cost += (kind.end != "free") * kind.shortage * max(kind.target - level[name], 0)
            cost += (kind.end == "target") * kind.spill * max(level[name] - kind.target, 0)
            cost -= kind.price * (level[name] - start)
    return np.array(history), cost


def wild_commands(recipe, seed):
    """Inside the bounds, on them, and up to a million times past them."""
    rng = np.random.default_rng(seed)
    size = np.abs(recipe.supply).max() or 1.0
    shape = recipe.lower.shape
    bounded = np.isfinite(recipe.upper)
    commands = size * rng.normal(size=shape) * np.where(bounded, rng.choice([0, 0.3, 1, 1e6], shape), 1)
    return np.where(bounded & (rng.random(shape) < 0.2), recipe.upper, commands)


def with_cheap_shortages(recipe, seed):
    """Most nodes lack goods for less than these would fetch elsewhere, and some stores may run up a backlog."""
    rng = np.random.default_rng([26, seed])
    kinds = dict(recipe.kinds)
    for name, kind in recipe.kinds.items():
        if not isinstance(kind, pf.Reservoir):
            kinds[name] = replace(kind, shortage=float(rng.choice([0, 0.01, 0.3, kind.shortage])))
        if isinstance(kind, pf.Store) and rng.random() < 0.4:
            kinds[name] = replace(kinds[name], min=kind.min - kind.max, backlog=float(rng.choice([0, 0.2])))
    return replace(recipe, kinds=kinds)


def replay(scenario, commands):
    plant = pf.Simulator(scenario)
    plant.reset()
    for command in commands:
        plant.step(command)
    return plant.trajectory()


def assert_follows_the_rules(recipe, seed, *, level_error, cost_error):
    """Under wild commands, the plant gives the levels and the cost of `by_hand`, within these relative errors."""
    commands = wild_commands(recipe, seed)
    run = replay(recipe.scenario(), commands)
    levels, cost = by_hand(recipe, commands)
    size = np.abs(levels).max() + np.abs(recipe.supply).max()
    assert run.storage == pytest.approx(levels, abs=level_error * size)
    assert run.total_cost == pytest.approx(cost, rel=cost_error, abs=cost_error * size)
