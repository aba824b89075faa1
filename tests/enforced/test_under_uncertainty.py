"""The controllers for an uncertain future, against published values, closed forms and the textbook's rules."""

import copy

import lost_sales
import numpy as np
import pytest
from plants import random_recipe
from scipy.stats import norm
from textbook import air_conditioning, hydro_thermal

import priceflow as pf
from priceflow_bench import load_problem, score
from priceflow_bench.sweep.generated import Recipe


def every_path(scenario, count):
    """A draw for each of the scenario's `count` equally likely courses."""
    paths = {}
    for seed in range(999):
        drawn = scenario.draw(seed)
        paths[drawn.supply.integrals(drawn.times).tobytes()] = drawn
        if len(paths) == count:
            return paths.values()
    raise AssertionError(f"only {len(paths)} paths were drawn")


def shop(demand, times=(0,), *, horizon, holding=1, **keys):
    """Orders are free and take a step, and a lost sale costs 9."""
    kinds = {"mill": pf.Reservoir(), "shop": pf.Store(0, target=0, holding=holding, end="free")}
    network = pf.Network([("mill", "shop")], pf.Linear(), kinds=kinds, delay=1)
    sales = pf.Samples(network, times, {"shop": -np.array(demand, dtype=float)}, interpolation="step", **keys)
    return pf.Scenario(network, sales, horizon=horizon, step=1, shortage=9)


@pytest.mark.parametrize(("make", "paths", "cost"), [(hydro_thermal, 27, 25_000 / 3), (air_conditioning, 4, 62_500)])
def test_sddp_pays_the_published_least_expected_cost(make, paths, cost):
    costs = [pf.simulate(drawn, "sddp").total_cost for drawn in every_path(make(), paths)]
    assert np.mean(costs) == pytest.approx(cost, rel=1e-7)


@pytest.mark.parametrize("seed", range(6))
def test_with_a_known_future_sddp_matches_a_plan_that_the_plant_can_follow(seed):
    scenario = random_recipe(seed, outages=False).scenario()
    plan = pf.plan(scenario)
    excess = pf.simulate(scenario, "sddp").total_cost - plan.total_cost
    assert excess >= -1e-6 * plan.cost_scale
    assert plan.lower_bound or excess <= 1e-5 * plan.cost_scale


@pytest.mark.parametrize("plant", [{}, {"enforce_limits": True}])
def test_sddp_gets_nearly_all_the_saving_under_curved_costs(plant):
    scenario = Recipe("town", 8, horizon=24, step=1, plant=plant).build()
    run = pf.simulate(scenario, pf.make_controller("sddp", passes=15))
    result = score(run, pf.ground_truth(scenario))
    assert 0 <= result.missed_saving < 0.05 and (result.storage_violation or 0) < 1e-6


def test_sddp_does_without_a_line_that_has_failed():
    kinds = {"mill": pf.Reservoir(), "town": pf.Junction(), "farm": pf.Junction()}
    ends = [("mill", "town"), ("mill", "town"), ("mill", "farm")]
    network = pf.Network(ends, pf.Linear(np.array([1, 2, 1])), edges=["cheap", "dear", "other"], kinds=kinds)
    demand = pf.Harmonics.constant(network, {"town": -1, "farm": -1})
    scenario = pf.Scenario(network, demand, horizon=8, step=1, shortage=100, outages=[("cheap", 2, 5)])
    # The line's return shows only after a step in which it was probed.
    assert pf.simulate(scenario, "sddp").flows[:8, 1] == pytest.approx([0, 0, 1, 1, 1, 1, 0, 0], abs=1e-4)


def test_sddp_learns_once_for_all_seeds_and_every_run_counts_that_as_set_up(monkeypatch):
    scenario = load_problem("shop1", horizon=5)
    controller = pf.make_controller("sddp", passes=7)
    first = pf.simulate(scenario, controller)
    monkeypatch.delattr("priceflow.solvers.cost_to_go.CostToGo.improve")
    other = pf.simulate(scenario.draw(1), controller)
    again = pf.simulate(scenario, controller)
    assert again.flows.tolist() == first.flows.tolist() != other.flows.tolist()
    assert other.effort.setup_seconds > other.effort.run_seconds


@pytest.mark.parametrize(("holding", "order"), [(1, 8), (6, 6), (20, 2)])
def test_sddp_orders_as_a_newsvendor_whatever_it_has_learned_on_other_problems(holding, order):
    """The best order is the least that covers the demand with a chance of 9 / (9 + holding)."""
    scenario = shop([0, 2, 6, 8], [0, 1, 1, 1], horizon=2, holding=holding, random="outcomes")
    assert pf.simulate(scenario, "sddp").flows[0, 0] == pytest.approx(order)


@pytest.mark.parametrize("horizon", [None, 4])
def test_sddp_learns_again_when_its_forecast_from_the_past_has_changed(horizon):
    times = np.arange(-1, 17)
    scenario = shop(np.where(times < 2, 3, 7), times, horizon=16, forecast={"period": 1, "count": 1})
    orders = pf.simulate(scenario, pf.make_controller("sddp", horizon=horizon)).flows[:, 0]
    assert orders[0] == pytest.approx(3) and orders[5:15] == pytest.approx(7)


def test_a_running_sddp_can_be_copied():
    plant = pf.Simulator(hydro_thermal(), ("levels", "flows", "forecast", "in_transit"), horizon=3)
    controller = pf.make_controller("sddp")
    controller.start(plant.model, seen := plant.reset())
    assert copy.deepcopy(controller).step(plant.model, seen).tolist() == controller.step(plant.model, seen).tolist()


@pytest.mark.parametrize("quantile", [0.3, 0.5, 0.9])
def test_mpc_with_a_quantile_orders_that_quantile_of_the_demand(quantile):
    scenario = shop([100], horizon=4, random="normal", spread=0.2)
    run = pf.simulate(scenario, pf.make_controller("mpc", horizon=2, quantile=quantile))
    ready = run.flows[:3, 0] + run.storage[1:4, scenario.network.node_index("shop")]
    assert ready == pytest.approx(norm.ppf(quantile, 100, 20), rel=2e-3)


@pytest.mark.parametrize("quantile", [0, 1, 90, "high"])
def test_a_quantile_must_be_a_probability(quantile):
    with pytest.raises(pf.InputError, match="quantile"):
        pf.make_controller("mpc", quantile=quantile)


def test_on_a_shop_backpressure_is_the_textbooks_base_stock_rule():
    scenario = load_problem("shop2", horizon=30, seed=3)
    stock, coming, cost = 0, [5, 5, 5], 0
    for demand in -scenario.supply.integrals(scenario.times)[:, 1]:
        surplus = stock + coming.pop(0) - demand
        stock = max(surplus, 0)
        cost += max(surplus, -9 * surplus)
        coming.append(max(19 - stock - sum(coming), 0))
    assert pf.simulate(scenario, pf.make_controller("backpressure", scale=1.9)).total_cost == pytest.approx(cost)


def test_backpressure_fills_a_store_until_its_price_has_fallen_to_the_toll():
    kinds = {"grid": pf.Reservoir(), "battery": pf.Store(0, 100, 0, end="free")}
    network = pf.Network([("grid", "battery")], pf.Linear(0.255, upper=1), kinds=kinds)
    scenario = pf.Scenario(network, pf.Harmonics.constant(network, {}), horizon=90, step=1)
    assert pf.simulate(scenario, pf.make_controller("backpressure", value=1)).storage[-1, 1] == pytest.approx(75)


def test_the_studys_dynamic_programme_gives_zipkins_cost_for_each_period(monkeypatch):
    costs = []
    for steps in (30, 40):
        monkeypatch.setattr(lost_sales, "STEPS", steps)
        costs.append([lost_sales.optimum(lead_time)[0] for lead_time in (1, 2)])
    assert np.diff(costs, axis=0)[0] / 10 == pytest.approx([5.44, 6.09], abs=0.005)
