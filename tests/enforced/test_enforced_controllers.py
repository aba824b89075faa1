"""`mpc`, the baselines, `dispatch` and the paper's laws on the enforced plant."""

import numpy as np
import pytest
from plants import STEPS, random_recipe
from scipy.stats import norm

import priceflow as pf
from priceflow_bench import score


def excess(scenario, name, **parameters):
    run = pf.simulate(scenario, pf.make_controller(name, **parameters))
    return score(run, pf.ground_truth(scenario)).excess_cost


@pytest.mark.parametrize(
    ("solver", "curved"), [("interior", False), ("ipopt", False), ("highs", False), ("interior", True), ("ipopt", True)]
)
def test_mpc_with_the_whole_run_in_view_matches_the_plan(solver, curved):
    matched = 0
    for seed in range(16):
        scenario = random_recipe(seed, curved=curved, outages=False).scenario()
        plan = pf.plan(scenario)
        if plan.lower_bound:
            continue
        run = pf.simulate(scenario, pf.make_controller("mpc", solver=solver, horizon=STEPS * scenario.step))
        assert run.total_cost == pytest.approx(plan.total_cost, abs=1e-5 * plan.cost_scale), seed
        matched += 1
    assert matched >= 5


@pytest.mark.parametrize("solver", ["interior", "ipopt", "highs"])
@pytest.mark.parametrize("name", ["battery", "supply-chain"])
def test_mpc_matches_the_plan_on_the_starters(starter, name, solver):
    scenario = pf.load_scenario(starter(name))
    assert excess(scenario, "mpc", solver=solver, horizon=48) < 1e-5 * abs(pf.plan(scenario).total_cost)


def test_base_stock_reaches_the_newsvendors_cost():
    """With a lead time of L steps, the stock must cover L + 1 demands. Here L is 0, so lost sales change nothing."""
    mean, deviation, holding, lost_sale, days = 100, 20, 1.0, 9.0, 1500
    z = norm.ppf(lost_sale / (lost_sale + holding))
    kinds = {"factory": pf.Reservoir(), "shop": pf.Store(0, 1000, holding=holding, shortage=lost_sale, end="free")}
    network = pf.Network([("factory", "shop")], pf.Linear(), kinds=kinds)
    demand = np.random.default_rng(1).normal(mean, deviation, days)
    supply = pf.Samples(network, np.arange(days), {"shop": -demand}, interpolation="step")
    scenario = pf.Scenario(network, supply, horizon=days, step=1, storage={"shop": 0})
    level = mean + z * deviation
    daily = pf.simulate(scenario, pf.make_controller("base-stock", level=level)).total_cost / days
    each_day = holding * np.maximum(level - demand, 0) + lost_sale * np.maximum(demand - level, 0)
    assert daily == pytest.approx(each_day.mean(), rel=1e-6)
    formula = (holding + lost_sale) * deviation * norm.pdf(z)
    assert daily == pytest.approx(formula, abs=3 * each_day.std() / np.sqrt(days))


def test_base_stock_counts_what_is_in_transit():
    kinds = {"factory": pf.Reservoir(), "shop": pf.Store(0, 100, end="free")}
    network = pf.Network([("factory", "shop")], pf.Linear(1), kinds=kinds, delay=[3])
    scenario = pf.Scenario(network, pf.Harmonics.constant(network, {}), horizon=8, step=1, storage={"shop": 10})
    run = pf.simulate(scenario, pf.make_controller("base-stock", level=50))
    assert run.flows[:-1, 0] == pytest.approx([40, 0, 0, 0, 0, 0, 0, 0], abs=1e-6)


def test_greedy_spends_the_battery_at_once_unless_it_is_told_its_worth(starter):
    scenario = pf.load_scenario(starter("battery"))
    battery = scenario.network.nodes.index("battery")
    assert pf.simulate(scenario, "greedy").storage[3:, battery].max() == pytest.approx(1)
    valuing = pf.make_controller("greedy", value=1.0)
    assert pf.simulate(scenario, valuing).storage[4:, battery].min() == pytest.approx(10)


@pytest.mark.parametrize(("asked", "got"), [(1.0, 1.0), (0.0, 0.0), (100.0, 3 * 0.95), (-100.0, -2.0)])
def test_dispatch_fills_a_store_as_nearly_as_the_limits_allow(starter, asked, got):
    scenario = pf.load_scenario(starter("battery"))
    plant = pf.Simulator(scenario, measures=("levels", "forecast"), horizon=1)
    seen = plant.reset()
    plant.step(plant.model.dispatch(seen, {"battery": asked}))
    run = plant.trajectory()
    battery = scenario.network.nodes.index("battery")
    assert run.storage[1, battery] - 3 == pytest.approx(got, abs=2e-3)  # the leak takes 1.5e-3
    assert not run.shortage[0].any() or run.shortage[0].max() < 1e-9


@pytest.mark.parametrize("name", ["pricing", "safe", "tracker"])
def test_the_papers_laws_run_on_the_battery_and_are_scored_on_its_true_costs(starter, name):
    scenario = pf.load_scenario(starter("battery"))
    found = score(pf.simulate(scenario, name), pf.ground_truth(scenario))
    assert found.excess_cost > excess(scenario, "mpc") >= 0
    assert found.tracking_error is None and found.capacity_violation == 0


@pytest.mark.parametrize("error", ["toll_error", "limit_error", "forecast_error"])
def test_a_wrong_forecast_costs_mpc_something_and_leaves_the_plan_alone(starter, error):
    exact = pf.load_scenario(starter("battery"))
    wrong = exact.enforcing(pf.Disturbances(seed=3, **{error: 1.5 if error == "toll_error" else 0.4}))
    assert pf.plan(wrong).total_cost == pf.plan(exact).total_cost
    assert excess(wrong, "mpc", solver="highs", horizon=48) > 1e-4


def test_ipopt_follows_a_tariff_that_swaps_the_cheaper_line():
    kinds = {"well": pf.Reservoir(), "town": pf.Junction()}
    network = pf.Network([("well", "town")] * 2, pf.Quadratic(1), edges=["a", "b"], kinds=kinds)
    tolls = pf.Tolls(network, [0, 1, 2], {"a": [2, -2, -2]}, interpolation="step")
    scenario = pf.Scenario(network, pf.Harmonics.constant(network, {"town": -4}), horizon=2, step=1, tolls=tolls)
    assert pf.simulate(scenario, "ipopt").flows[:2] == pytest.approx(np.array([[1, 3], [3, 1]]), abs=1e-5)


@pytest.mark.parametrize("seed", range(8))
def test_a_window_that_is_kept_as_a_ring_costs_the_same(seed, monkeypatch):
    scenario = random_recipe(seed).scenario()
    controller = pf.make_controller("mpc", horizon=3 * scenario.step)
    shifted = pf.simulate(scenario, controller)
    monkeypatch.setattr("priceflow.solvers.warm_highs._RING", 0)
    assert pf.simulate(scenario, controller).total_cost == pytest.approx(shifted.total_cost, rel=1e-7)


def test_the_default_solver_says_which_one_ran(starter, town):
    solvers = [pf.simulate(pf.load_scenario(path), "mpc").effort.solver for path in (starter("battery"), town)]
    assert solvers == ["highs", "interior"]
