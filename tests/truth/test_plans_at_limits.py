"""Plans whose stores start on or outside their limits, and whose lines are forced onto their bounds.

The expected costs come from separate models in Ipopt and HiGHS, in which a forced line pays its tolls alone.
"""

import numpy as np
import pytest
from scipy.optimize import linprog

import priceflow as pf
from conftest import FAULTS
from oracles import plant_on_its_limits
from priceflow.scoring import cost_scores, plant_metrics
from priceflow_bench import score

RIGHT = {
    "plan-beaten-at-limit/scenario": (0.8, [5, 5, 5, 5, 5]),
    "plan-beaten-at-limit/full": (0.116749, None),
    "plan-fails-full-store/scenario": (0.308737, [10, 10, 9.005, 9.5025, 10]),
    "regret-when-forced/scenario": (1.628304, [5, 6, 7, 8, 9]),
    "start-outside-limits/scenario": (2.094284, [0.5, 1.5, 2.5, 3, 10 / 3, 11 / 3, 4]),
    "zero-size-battery/scenario": (0.830581, [0, 0, 0, 0, 0]),
    "mpc-short-last-step/scenario": (0.363646, [10, 9.0005, 8.0010, 7.0014, 10]),
    "mpc-unlimited-grid/scenario": (0.431310, [5, 6.015, 7.030, 6.015, 5]),
}


def load(name):
    return pf.load_scenario(FAULTS / f"{name}.toml")


@pytest.mark.parametrize("name", RIGHT)
def test_the_plan_and_mpc_reach_the_right_cost(name):
    scenario, (cost, levels) = load(name), RIGHT[name]
    truth, battery = pf.ground_truth(scenario), scenario.network.node_index("battery")
    assert truth.plan.total_cost == pytest.approx(cost, abs=1e-6) and pf.check(scenario).feasible
    assert levels is None or truth.plan.storage[:, battery] == pytest.approx(levels, abs=1e-4)
    for solver in ("interior", "ipopt"):
        run = pf.simulate(scenario, pf.make_controller("mpc", solver=solver))
        result = score(run, truth)
        assert 0 <= result.regret < 1e-4 and result.storage_violation <= 1e-6 and result.unbalanced_share < 1e-6
        assert run.storage[:, battery] == pytest.approx(truth.plan.storage[:, battery], abs=1e-2)


def test_an_idle_inverter_is_free_for_every_run():
    scenario = load("idle-inverter/scenario")
    result = score(pf.simulate(scenario, "mpc"), pf.ground_truth(scenario))
    assert 0 <= result.regret < 1e-4 and result.bill == pytest.approx(-3.496425, abs=1e-4)


def test_a_plan_that_costs_nothing_has_no_regret():
    scenario = load("regret-when-forced/zero-cost")
    result = score(pf.simulate(scenario, pf.make_controller("mpc", solver="ipopt")), pf.ground_truth(scenario))
    assert result.regret is result.missed_saving is None and abs(result.excess_cost) < 1e-9


@pytest.mark.parametrize(
    ("folder", "words"),
    [
        ("check-misses-unreachable-end", "'battery' cannot reach its target of 9, and ends at 5 at most"),
        ("unbounded-plan-certified", "the cost has no minimum: the lines import, export"),
    ],
)
def test_check_and_plan_give_the_same_reason(cli, folder, words):
    checked, planned = (cli(command, FAULTS / folder / "scenario.toml") for command in ("check", "plan"))
    assert (checked.status, planned.status) == (1, 3) and words in checked.out and words in planned.err


def test_a_round_trip_through_time_has_no_minimum_either():
    kinds = {"grid": pf.Reservoir(), "store": pf.Store(min=0)}
    network = pf.Network([("grid", "store"), ("store", "grid")], pf.Barrier(1e-9, 0, np.inf), kinds=kinds)
    tolls = pf.Tolls(network, [0, 1], {"1": [1, 2], "2": [0, -1]}, interpolation="step")
    with pytest.raises(pf.RunError, match="no minimum"):
        pf.plan(pf.Scenario(network, pf.Harmonics.constant(network, {}), horizon=2, step=1, tolls=tolls))


@pytest.mark.parametrize("starter", ["depots", "triangle"])
def test_unlimited_stores_end_level_whatever_they_sum_to(starter, request):
    scenario = pf.load_scenario(request.getfixturevalue(starter))
    assert pf.plan(scenario).storage[-1] == pytest.approx(scenario.storage.mean()) and not pf.check(scenario).no_plan


def test_without_a_reservoir_a_full_store_leaves_its_share_to_the_others():
    network = pf.Network([("a", "b")], pf.Quadratic(1), kinds={"a": pf.Store(0, 10, 9), "b": pf.Store(0, 10, 1)})
    scenario = pf.Scenario(network, pf.Harmonics.constant(network, {"a": 3}), horizon=2, step=1)
    assert pf.plan(scenario).storage[-1] == pytest.approx([10, 6])


def some_flows(scenario, prices, end=None):
    """A vertex of the flows that keep the limits, by a dense programme in the flows alone. None if there is none."""
    network, times = scenario.network, scenario.times
    kinds, steps, own = network.kinds, len(times) - 1, ~network.kinds.reservoirs
    sums = np.tril(np.ones((steps, steps))) * np.diff(times)
    incidence = network.incidence.toarray()
    drift = scenario.storage + sums @ [scenario.supply.value(time) for time in times[:-1]]
    lower, upper = network.costs.lower, np.minimum(network.costs.upper, 1e3)
    fastest = [np.where(incidence * sign > 0, upper, lower) * incidence for sign in (-1, 1)]
    falling, rising = (drift + times[1:, None] * rates.sum(axis=1) for rates in fastest)
    low = np.where(scenario.storage < kinds.min, np.minimum(kinds.min, rising), kinds.min)
    high = np.where(scenario.storage > kinds.max, np.maximum(kinds.max, falling), kinds.max)
    low[:, kinds.junctions] = high[:, kinds.junctions] = 0
    if end is not None:
        low[-1], high[-1] = np.maximum(end, low[-1]), np.minimum(end, high[-1])
    moves = np.kron(sums, incidence[own])
    room = np.append((high - drift)[:, own], (drift - low)[:, own])
    found = linprog(prices, np.vstack([moves, -moves]), room, bounds=np.tile([lower, upper], steps).T)
    return found.x.reshape(steps, -1) if found.status == 0 else None


@pytest.mark.parametrize("block", range(4))
def test_every_feasible_plant_gets_a_plan_that_no_run_beats(block):
    planned = forced = 0
    for seed in range(30 * block, 30 * block + 30):
        scenario, rng = plant_on_its_limits(seed), np.random.default_rng(seed)
        kinds, size = scenario.network.kinds, (len(scenario.times) - 1) * len(scenario.network.edges)
        end = kinds.resting(scenario.storage + scenario.supply.integral(0, scenario.horizon))
        feasible = some_flows(scenario, np.zeros(size), end) is not None
        assert (not pf.check(scenario).no_plan) == feasible
        if not feasible:
            with pytest.raises(pf.InfeasibleError, match=r"there is no plan: .*(run|reach)"):
                pf.plan(scenario)
            continue
        plan, costs = pf.plan(scenario), scenario.network.costs
        assert plan.residual <= 1e-8 and np.isfinite(plan.total_cost)
        planned += 1
        forced += ((plan.flows == costs.lower) | (plan.flows == costs.upper)).any()
        for share in (0, 1e-4, 0.1, 0.999):
            flows = (1 - share) * plan.flows[:-1] + share * some_flows(scenario, rng.normal(size=size))
            plant = pf.Simulator(scenario)
            for row in np.clip(flows, costs.lower, costs.upper):
                plant.step(row)
            run = plant.trajectory()
            assert plant_metrics(run)["storage_violation"] < 1e-8
            assert 0 <= cost_scores(run, plan, None).excess_cost < (np.inf if share else 1e-9)
    assert planned > 12 and forced > 3
