"""The plan, `solve` and `check` on the enforced plant, against closed forms and other statements of the problem."""

import numpy as np
import pyomo.environ as pyo
import pytest
from plants import random_recipe, replay

import priceflow as pf
from conftest import edit, read_csv


def by_highs(model):
    pyo.SolverFactory("appsi_highs").solve(model)
    return pyo.value(model.cost)


def at_plan(scenario, plan):
    """The Pyomo model with the plan's values in its variables."""
    model = scenario.to_pyomo()
    network = scenario.network
    for (edge, k), variable in model.flow.items():
        variable.set_value(plan.flows[k, network.edges.index(edge)], skip_validation=True)
    for (store, k), variable in model.level.items():
        variable.set_value(plan.storage[k, network.nodes.index(store)], skip_validation=True)
    return model


@pytest.mark.parametrize("seed", range(15))
def test_the_pyomo_model_has_the_plans_cost(seed):
    scenario = random_recipe(seed).scenario()
    plan = pf.plan(scenario)
    assert by_highs(scenario.to_pyomo()) == pytest.approx(plan.total_cost, abs=1e-6 * plan.cost_scale)
    replayed = replay(scenario, plan.flows[:-1]).total_cost
    assert plan.lower_bound == (replayed > plan.total_cost + 1e-6 * plan.cost_scale)


def test_the_pyomo_model_of_the_papers_plant_holds_at_its_plan(town):
    scenario = pf.load_scenario(town)
    plan = pf.plan(scenario)
    model = at_plan(scenario, plan)
    assert pyo.value(model.cost) == pytest.approx(plan.total_cost, rel=1e-7)
    assert max(abs(pyo.value(row.body) - pyo.value(row.upper)) for row in model.balance.values()) < 1e-5


def test_a_constraint_of_ones_own_costs_what_the_same_bound_does(starter):
    path = starter("battery")
    model = pf.load_scenario(path).to_pyomo()
    free = by_highs(model)
    model.fuse = pyo.Constraint(range(48), rule=lambda model, k: model.flow["import", k] <= 0.3)
    edit(path.parent / "edges.csv", "linear,0,7", "linear,0,0.3")
    assert by_highs(model) == pytest.approx(pf.plan(pf.load_scenario(path)).total_cost, rel=1e-8)
    assert pyo.value(model.cost) > free + 0.01


def test_a_lossy_battery_trades_only_when_the_spread_pays():
    kinds = {"grid": pf.Reservoir(), "battery": pf.Store(0, 9, target=0)}
    ends = [("grid", "battery"), ("battery", "grid")]
    network = pf.Network(ends, pf.Linear(upper=20), edges=["buy", "sell"], kinds=kinds, efficiency=[0.9, 1])

    def profit(dear):
        tolls = pf.Tolls(network, [0, 1, 2], {"buy": [1, 9, 9], "sell": [0, -dear, -dear]}, interpolation="step")
        supply = pf.Harmonics.constant(network, {})
        return -pf.plan(pf.Scenario(network, supply, horizon=2, step=1, tolls=tolls)).total_cost

    assert profit(2) == pytest.approx(9 * 2 - 10)
    assert profit(1.11) == pytest.approx(0, abs=1e-12)


def test_solve_fills_the_cheapest_line_first_and_pays_for_its_loss():
    costs = [pf.Linear(1, upper=5), pf.Quadratic(2, lower=0, upper=10)]
    kinds = {"well": pf.Reservoir(), "town": pf.Junction()}
    network = pf.Network([("well", "town")] * 2, costs, kinds=kinds, efficiency=[0.8, 1])
    solution = pf.solve(network, {"town": -7})
    assert solution.flows == pytest.approx([5, 3], abs=1e-7)
    assert solution.prices[network.nodes.index("town")] == pytest.approx(6, abs=1e-6)


def test_check_and_plan_say_where_and_when_goods_must_be_lacking(cli, starter, tmp_path):
    path = starter("supply-chain")
    assert cli("check", path).status == 0
    edit(path, "north = 25", "north = 0")
    edit(path, "to_north = 12", "to_north = 0")
    first_demand = -pf.load_scenario(path).supply.value(0.0)[2]
    finished = cli("check", path)
    assert finished.status == 1
    assert f"'north' lacks {first_demand:g} between t = 0 and t = 1" in finished.out
    assert cli("plan", path, "--out", "plan").status == 0
    [row] = read_csv(tmp_path / "plan" / "imbalances.csv")
    assert (row["kind"], row["node"], float(row["start"]), float(row["end"])) == ("shortage", "north", 0, 1)
    assert float(row["amount"]) == pytest.approx(first_demand)


def test_a_store_that_starts_over_its_limit_drains_as_fast_as_it_can_at_no_penalty():
    kinds = {"tank": pf.Store(0, 4, end="free"), "river": pf.Reservoir()}
    network = pf.Network([("tank", "river")], pf.Linear(1, upper=2), kinds=kinds)
    plan = pf.plan(pf.Scenario(network, pf.Harmonics.constant(network, {}), horizon=4, step=1, storage={"tank": 9}))
    assert plan.storage[:, 0] == pytest.approx([9, 7, 5, 4, 4])
    assert (plan.total_cost, plan.imbalances()) == (pytest.approx(5), [])


@pytest.mark.plans
@pytest.mark.parametrize("seed", range(4))
def test_plans_with_losses_leaks_and_limits_agree_with_pypsa(seed):
    from against_pypsa import both_costs

    ours, theirs = both_costs(np.random.default_rng(seed))
    assert ours == pytest.approx(theirs, rel=1e-6)
