"""Controllers count only on what the plant will do, and the baselines follow their own rules."""

import numpy as np
import pytest

import priceflow as pf
from conftest import FAULTS, fault

SOLVERS = ["interior", "highs", "ipopt"]


def run(scenario, name, **parameters):
    return pf.simulate(scenario, pf.make_controller(name, **parameters))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("name", "cost"), [("base-stock-free-spill", 75), ("mpc-dumps-stored-water", 0), ("mpc-phantom-spill", 169)]
)
def test_mpc_counts_on_no_spill_below_max_and_keeps_what_it_has(name, cost, solver):
    assert run(fault(name), "mpc", solver=solver).total_cost == pytest.approx(cost, rel=1e-4, abs=1e-4)


def test_the_rules_order_nothing_for_a_free_spill():
    scenario = fault("base-stock-free-spill")
    assert run(scenario, "base-stock", level=5).total_cost == pytest.approx(75)
    assert run(scenario, "greedy").total_cost == pytest.approx(75)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_tie_is_not_split_by_an_early_spill(solver):
    kinds = {"grid": pf.Reservoir(), "store": pf.Store(1, 4, 1, holding=0.1, spill=0)}
    network = pf.Network([("grid", "store")], pf.Linear(1, -2, 5), edges=["line"], kinds=kinds)
    times = np.arange(6) / 2
    supply = pf.Samples(network, times, {"store": [-0.5, -3.3, 1, 1, 1, -3.3]}, interpolation="step")
    tariff = pf.Tolls(network, times, {"line": [0, 0.5, 2.2, 0.5, -1, 0.5]}, interpolation="step")
    scenario = pf.Scenario(network, supply, horizon=3, step=0.5, shortage=50, spill=5, tolls=tariff)
    assert run(scenario, "mpc", horizon=3, solver=solver).total_cost == pytest.approx(-2.53, rel=1e-5)


def test_greedy_buys_no_free_shortage_without_limit():
    kinds = {"market": pf.Reservoir(), "store": pf.Store(0, target=0, price=1, shortage=0)}
    network = pf.Network([("store", "market")], pf.Linear(0, 0, 1), kinds=kinds)
    supply = pf.Harmonics.constant(network, {"store": 1})
    trajectory = run(pf.Scenario(network, supply, horizon=1, step=1, shortage=10, spill=50), "greedy")
    assert trajectory.storage[-1, network.nodes.index("store")] == pytest.approx(1)


def test_base_stock_does_not_ship_past_its_level_to_dodge_a_holding_cost():
    assert run(fault("base-stock-overfills"), "base-stock").total_cost == pytest.approx(170)


def test_dispatch_orders_no_more_than_a_full_store_sells():
    name = "dispatch-orders-into-full-store"
    trajectory = pf.simulate(fault(name), f"{FAULTS / name / 'rule.py'}:Steady")
    assert trajectory.flows[:, 0] == pytest.approx([30, 20, 10, 10, 10, 10, 10, 10, 10])


def order_up_to(parents, delays, levels, demands):
    """The textbook rule, from the shops upwards. Store i orders from `parents[i]`, and −1 is the mill."""
    count = len(parents)
    stock = levels.copy()
    orders = np.zeros((len(demands), count))
    for day, demand in enumerate(demands):
        for i in reversed(range(count)):
            on_the_way = orders[max(day - delays[i], 0) : day, i].sum()
            shipped = orders[day, parents == i].sum()
            orders[day, i] = max(levels[i] - (stock[i] + on_the_way - shipped), 0)
        for i in range(count):
            arriving = orders[day - delays[i], i] if day >= delays[i] else 0
            stock[i] += arriving - orders[day, parents == i].sum() - demand[i]
        assert stock.min() >= 0
    return orders


@pytest.mark.parametrize("seed", range(12))
def test_base_stock_is_the_plain_order_up_to_rule_on_chains_and_trees(seed):
    rng = np.random.default_rng([4, seed])
    count, days = int(rng.integers(2, 7)), 15
    parents = np.array([i - 1 if seed % 2 or not i else rng.integers(i) for i in range(count)])
    delays = rng.integers(0, 4, count)
    levels = rng.uniform(200, 300, count)
    demands = rng.uniform(0, 8, (days, count)) * (rng.random(count) < 0.7)
    names = [f"store {i}" for i in range(count)]
    kinds = {"mill": pf.Reservoir()}
    for name, level in zip(names, levels, strict=True):
        kinds[name] = pf.Store(0, 1000, level, holding=rng.uniform(0, 5), spill=rng.choice([0, 9]), end="free")
    ends = [([*names, "mill"][parent], name) for parent, name in zip(parents, names, strict=True)]
    network = pf.Network(ends, [pf.Linear(toll) for toll in rng.uniform(-1, 2, count)], kinds=kinds, delay=delays)
    supply = pf.Samples(network, range(days), dict(zip(names, -demands.T, strict=True)), interpolation="step")
    trajectory = run(pf.Scenario(network, supply, horizon=days, step=1, shortage=50), "base-stock")
    assert trajectory.flows[:days] == pytest.approx(order_up_to(parents, delays, levels, demands), abs=1e-6)


def test_a_window_under_the_lead_time_gets_a_note():
    scenario = fault("mpc-window-under-lead-time")
    assert "Set its `horizon` to 31" in run(scenario, "mpc", solver="highs").notes[0]
    longer = run(scenario, "mpc", solver="highs", horizon=31)
    assert (longer.total_cost, longer.notes) == (pytest.approx(643.5), ())


def test_charging_and_discharging_at_once_gets_a_note():
    scenario = fault("charges-and-discharges")
    for result in (pf.plan(scenario), run(scenario, "mpc")):
        assert "'battery' at t = 0 is charged and discharged in the same step" in result.notes[0]


@pytest.mark.parametrize("delay", [11, 1e9, 1e19])
def test_nothing_arrives_after_a_huge_delay(delay):
    kinds = {"mill": pf.Reservoir(), "shop": pf.Store(0, 10, 5)}
    network = pf.Network([("mill", "shop")], pf.Linear(1, 0, 5), kinds=kinds, delay=delay)
    demand = pf.Harmonics.constant(network, {"shop": -1})
    scenario = pf.Scenario(network, demand, horizon=10, step=1, shortage=9, spill=1)
    assert pf.plan(scenario).total_cost == pytest.approx(90)
    assert run(scenario, "mpc").total_cost == pytest.approx(90)
