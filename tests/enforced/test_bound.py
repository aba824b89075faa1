"""The least expected cost, against published values and against the problem written out over all paths."""

from itertools import product

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.appsi.solvers import Highs
from textbook import air_conditioning, hydro_thermal

import priceflow as pf
from conftest import outside_data, read_csv


def brazil():
    return pf.load_scenario(outside_data("brazil") / "scenario.toml")


@pytest.mark.parametrize(
    ("make", "cost"), [(hydro_thermal, 25_000 / 3), (air_conditioning, 62_500), (brazil, 782_309.195)]
)
def test_the_bound_meets_a_published_value_from_below(make, cost):
    found = pf.bound(make(), runs=40)
    assert cost * (1 - 1e-4) <= found.expected_cost <= cost * (1 + 1e-12) and found.stopped == "stalled"
    low, high = found.policy_interval
    assert abs(found.policy_cost - cost) < high - low


def over_all_paths(demands, tolls, delay, efficiency, leak):
    """A mill supplies a depot at once, and that a shop with a backlog. Each step has two equally likely outcomes."""
    model = pyo.ConcreteModel()
    paths = [path for length in range(1, len(demands) + 1) for path in product((0, 1), repeat=length)]
    names = "buy", "ship", "depot", "held", "owed", "lost", "spilled", "dumped"
    model.x = pyo.Var(
        names, range(len(paths)), bounds=lambda _, name, __: (0, {"buy": 4, "depot": 6, "held": 5, "owed": 2}.get(name))
    )
    model.rules = pyo.ConstraintList()
    cost = 0

    def x(name, path):
        return model.x[name, paths.index(path)] if path else 0

    for path in paths:
        k, before = len(path) - 1, path[:-1]
        demand = demands[k, path[-1]]
        arriving = efficiency * x("ship", path[: len(path) - delay]) if len(path) > delay else 0
        kept = (1 - leak) * (x("depot", before) if before else 3)
        model.rules.add(x("depot", path) == kept + x("buy", path) - x("ship", path) - x("dumped", path))
        change = arriving - demand + x("lost", path) - x("spilled", path)
        model.rules.add(x("held", path) - x("owed", path) == x("held", before) - x("owed", before) + change)
        model.rules.add(x("lost", path) <= demand)
        prices = tolls[k, path[-1]], 0.2, 0.1, 0.3, 1.5, 6, 1, 1
        cost += sum(price * x(name, path) for name, price in zip(names, prices, strict=True)) / 2 ** len(path)
    model.cost = pyo.Objective(expr=cost)
    return Highs().solve(model).best_feasible_objective


@pytest.mark.parametrize("seed", range(6))
def test_the_bound_is_the_optimum_over_all_paths_with_delays_losses_and_backlogs(seed):
    rng = np.random.default_rng([28, seed])
    demands, delay = rng.uniform(0, 5, (5, 2)), seed % 3
    tolls = rng.uniform(0, 3, (5, 1)).repeat(2, axis=1)
    efficiency, leak = rng.uniform(0.7, 1), rng.uniform(0, 0.2)
    kinds = {
        "mill": pf.Reservoir(),
        "depot": pf.Store(0, 6, 3, holding=0.1, leak=leak, end="free"),
        "shop": pf.Store(-2, 5, 0, holding=0.3, backlog=1.5, end="free"),
    }
    ends, costs = [("mill", "depot"), ("depot", "shop")], [pf.Linear(upper=4), pf.Linear(0.2)]
    network = pf.Network(ends, costs, edges=["buy", "ship"], kinds=kinds, delay=[0, delay], efficiency=[1, efficiency])
    demand = pf.Samples(network, np.arange(5).repeat(2), {"shop": -demands.ravel()}, random="outcomes")
    tariff = pf.Tolls(network, range(5), {"buy": tolls[:, 0]}, interpolation="step")
    scenario = pf.Scenario(network, demand, horizon=5, step=1, tolls=tariff, shortage=6, spill=1)
    expected = over_all_paths(demands, tolls, delay, efficiency, leak)
    assert expected * (1 - 1e-4) <= pf.bound(scenario, runs=0).expected_cost <= expected * (1 + 1e-9)


@pytest.mark.parametrize("seed", range(8))
def test_with_a_known_future_the_bound_is_the_plan(seed):
    from plants import random_recipe

    scenario = random_recipe(seed).scenario()
    plan = pf.plan(scenario)
    assert pf.bound(scenario, runs=0).expected_cost == pytest.approx(
        plan.total_cost, rel=1e-6, abs=1e-6 * plan.cost_scale
    )


def test_with_curved_costs_and_a_known_future_the_bound_is_just_under_the_plan(town):
    scenario = pf.load_scenario(town).enforcing().between(0, 12)
    plan = pf.plan(scenario).total_cost
    assert 0.995 * plan <= pf.bound(scenario, runs=0, passes=30).expected_cost <= plan


def test_a_curved_line_costs_nothing_in_the_outcomes_that_shut_it():
    kinds = {"mill": pf.Reservoir(), "town": pf.Junction()}
    costs = [pf.Quadratic(2, offset=1, lower=0, upper=5), pf.Linear(3)]
    network = pf.Network([("mill", "town")] * 2, costs, edges=["river", "road"], kinds=kinds)
    ice = pf.Limits(network, [0, 0], {"river": [0, 5]}, random="outcomes")
    scenario = pf.Scenario(network, pf.Harmonics.constant(network, {"town": -1}), horizon=2, step=1, limits=ice)
    assert 2.99 <= pf.bound(scenario, runs=0).expected_cost <= 3 + 1e-9


def test_a_stores_price_is_the_fuel_that_it_can_expect_to_save():
    found = pf.bound(hydro_thermal(), runs=0)
    prices = [found.prices(2, {"lake": level})["lake"] for level in (10, 70, 120, 190)]
    assert prices == pytest.approx([150, 100, 50, 0])


def test_the_bound_is_valid_after_ctrl_c():
    def press_ctrl_c(_):
        raise KeyboardInterrupt

    found = pf.bound(hydro_thermal(), progress=press_ctrl_c)
    assert (found.stopped, found.policy_cost) == ("interrupted", None) and 0 < found.expected_cost <= 8333.34


def test_recorded_data_has_no_bound():
    network = air_conditioning().network
    demand = pf.Samples(network, [-2, 9], {"store": [-1, -1]}, forecast={"period": 1, "count": 2})
    with pytest.raises(pf.NotApplicable, match="not independent"):
        pf.bound(pf.Scenario(network, demand, horizon=3, step=1))


@pytest.mark.painted
def test_the_command_gives_a_newsvendors_cost(cli, tmp_path):
    (tmp_path / "edges.csv").write_text("source,target,cost,toll,delay\nmill,shop,linear,0,1\n")
    (tmp_path / "nodes.csv").write_text("node,kind,min,holding,shortage,end\nmill,reservoir\nshop,store,0,1,9,free\n")
    (tmp_path / "sales.csv").write_text("time,shop\n0,0\n1,-5\n")
    text = '[network]\nedges = "edges.csv"\nnodes = "nodes.csv"\n[time]\nhorizon = 2\nstep = 1\n'
    supply = '[[supply]]\ntable = "sales.csv"\ninterpolation = "step"\nrandom = "poisson"'
    (tmp_path / "scenario.toml").write_text(text + supply)
    assert cli("bound", "--runs", 5, "--out", "out").status == 0 and (tmp_path / "out/prices.png").exists()
    demands = np.arange(60)
    chances = np.exp(-5) * np.cumprod(np.append(1, 5 / demands[1:]))
    best = min(chances @ np.maximum(order - demands, 9 * (demands - order)) for order in range(20))
    assert float(read_csv("out/bound.csv")[-1]["expected_cost"]) == pytest.approx(best)
