"""Forecasts, `mpc`, and the operators' rule."""

import gc
import types
from typing import NamedTuple

import numpy as np
import pytest

import priceflow as pf
from conftest import ROOT
from oracles import plant_on_its_limits, random_plant
from priceflow_bench import score
from priceflow_bench.sweep.generated import Recipe

SOLVERS = ["interior", "ipopt"]


def chain_of_tanks(seed):
    scenario, _, _ = random_plant(seed)
    return scenario


def by_mpc(scenario, **parameters):
    return pf.simulate(scenario, pf.make_controller("mpc", **parameters))


class Shown(NamedTuple):
    """All that a controller was given in each step. `demand` has the tank's forecast, with a row for each step."""

    models: list
    measurements: list
    demand: np.ndarray


def shown_on_a_ramp(horizon=3, run=4, **disturbances):
    """The tank's mean demand over step k is k + 1.5."""
    kinds = {"river": pf.Reservoir(2), "tank": pf.Store(0, 99)}
    network = pf.Network([("river", "tank")], pf.Quadratic(1), edges=["pump"], kinds=kinds)
    supply = pf.Samples(network, [0, run], {"tank": [-1, -1 - run]}, interpolation="linear")
    tolls = pf.Tolls(network, [0, 1.5, run], {"pump": [0, 4, 4]}, interpolation="step")
    wrong = pf.Disturbances(**disturbances)
    scenario = pf.Scenario(network, supply, horizon=run, step=1, tolls=tolls, disturbances=wrong)
    models = []
    measurements = []

    class Spy(pf.SampledController):
        measures = ("forecast", "levels")
        horizon: float = 1.0

        def step(self, model, seen):
            models.append(model)
            measurements.append(seen)
            return [0]

    pf.simulate(scenario, Spy(horizon=horizon))
    tank = network.node_index("tank")
    return Shown(models, measurements, -np.array([seen.forecast.supply[:, tank] for seen in measurements]))


def steps_in_view(calls, horizon):
    """A row for each call of a controller, with the steps that its forecast covers."""
    return np.add.outer(range(calls), range(horizon))


def test_a_forecast_holds_step_means_and_repeats_the_last_past_the_end():
    shown = shown_on_a_ramp()
    last_step = 3
    assert shown.demand == pytest.approx(np.minimum(steps_in_view(5, 3), last_step) + 1.5)
    assert [seen.forecast.remaining for seen in shown.measurements] == [3, 3, 2, 1, 0]
    first, second, *_ = shown.measurements
    assert first.forecast.tolls[:, 0] == pytest.approx([2, 4, 6])
    assert second.levels == pytest.approx([0, 48])


def test_a_late_forecast_is_that_of_the_step_before():
    assert shown_on_a_ramp(delay=1).demand[2] == pytest.approx(shown_on_a_ramp().demand[1])


def reachable(root):
    """Every object that attributes, items and closures lead to."""
    found = {}
    waiting = [root]
    while waiting:
        item = waiting.pop()
        if id(item) in found or isinstance(item, type | types.ModuleType):
            continue
        found[id(item)] = item
        if isinstance(item, types.FunctionType):
            waiting += item.__closure__ or ()
        else:
            waiting += gc.get_referents(item)
        if isinstance(item, np.ndarray):
            waiting.append(item.base)
    return found.values()


@pytest.mark.parametrize("wrong", [{"forecast_error": 0.1}, {"forecast_drift": 0.1}, {"noise": 0.1}])
def test_a_wrong_forecast_leaves_no_way_to_the_truth(wrong):
    shown = shown_on_a_ramp(**wrong)
    truth = shown_on_a_ramp().demand
    assert np.abs(shown.demand - truth).min() > 1e-6
    assert np.array_equal(shown.demand, shown_on_a_ramp(**wrong).demand)
    for item in reachable([shown.models, shown.measurements]):
        assert not isinstance(item, pf.Scenario | pf.Samples | pf.Disturbances | np.random.Generator)
        if isinstance(item, np.ndarray) and item.dtype == float:
            assert not np.isin(np.abs(item).round(9), truth.round(9)).any()


def test_the_error_grows_with_the_lead_and_older_forecasts_add_nothing():
    within_the_run = shown_on_a_ramp(horizon=4, run=1500, forecast_drift=0.05).demand[:-5]
    truth = steps_in_view(len(within_the_run), 4) + 1.5
    errors = within_the_run / truth - 1
    assert errors.std(axis=0) == pytest.approx(0.05 * np.sqrt([1, 2, 3, 4]), rel=0.06)
    newest = errors[1:, 0]
    a_step_older = errors[:-1, 1]
    assert abs(np.corrcoef(newest, a_step_older - newest)[0, 1]) < 0.08


def test_a_forecast_needs_a_horizon():
    class Blind(pf.SampledController):
        measures = ("forecast",)

    with pytest.raises(pf.InputError, match="`horizon`"):
        pf.simulate(chain_of_tanks(0), Blind())


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("seed", [0, 2, 4])
def test_with_the_whole_run_in_view_mpc_follows_the_plan(solver, seed):
    scenario = chain_of_tanks(seed)
    plan = pf.plan(scenario)
    run = by_mpc(scenario, solver=solver)
    assert run.total_cost == pytest.approx(plan.total_cost, rel=2e-5)
    assert np.abs(run.storage - plan.storage).max() < 0.02


@pytest.mark.parametrize("solver", SOLVERS)
def test_mpc_comes_near_the_plan_of_the_three_tanks_within_their_limits(three_tanks, solver):
    scenario = pf.load_scenario(three_tanks)
    run = pf.simulate(scenario, pf.make_controller("mpc", solver=solver), instants=1)
    result = score(run, pf.ground_truth(scenario, instants=1))
    assert 0 <= result.regret < 1e-4
    assert result.storage_violation == result.capacity_violation == 0


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("horizon", [1, 2, 5])
def test_limits_give_way_only_while_they_cannot_be_kept(solver, horizon):
    kinds = {"r": pf.Reservoir(1), "j": pf.Junction(), "t": pf.Store(0, 4)}
    network = pf.Network([("r", "j"), ("j", "t")], [pf.Barrier(0.01, 0, 5), pf.Quadratic(0.01)], kinds=kinds)
    supply = pf.Samples(network, range(9), {"t": [-9, -9, *[-1] * 7]}, interpolation="step")
    run = by_mpc(pf.Scenario(network, supply, horizon=9, step=1), solver=solver, horizon=horizon)
    _, junction, tank = run.storage.T
    pump, _ = run.flows.T
    assert tank[:4] == pytest.approx([2, -2, -6, -2], abs=0.1)
    assert (tank[4:] > -1e-5).all()
    assert tank[-1] == pytest.approx(2, abs=1e-3)
    assert np.abs(junction).max() < 0.1
    assert pump.max() < 5


@pytest.mark.parametrize("solver", SOLVERS)
def test_tanks_share_a_shortfall_although_one_is_dearer_to_reach(solver):
    kinds = {"river": pf.Reservoir(1), "main": pf.Junction(), "near": pf.Store(0, 4, 0), "far": pf.Store(0, 4, 0)}
    ends = [("river", "main"), ("main", "near"), ("main", "far")]
    network = pf.Network(ends, [pf.Barrier(0.01, 0, 6), pf.Quadratic(0.01), pf.Quadratic(0.1)], kinds=kinds)
    supply = pf.Harmonics.constant(network, {"near": -5, "far": -5})
    run = by_mpc(pf.Scenario(network, supply, horizon=1, step=1), solver=solver)
    assert run.storage[-1, 2:] == pytest.approx([-2, -2], abs=1e-3)


def test_both_solvers_agree_on_a_town_with_a_wrong_forecast_and_an_outage():
    scenario = Recipe("town", 24, 7, horizon=30, step=1, outage=[5, 8], disturbances={"forecast_drift": 0.05}).build()
    ours = by_mpc(scenario, solver="interior")
    theirs = by_mpc(scenario, solver="ipopt")
    assert ours.total_cost == pytest.approx(theirs.total_cost, rel=1e-4)


def test_the_example_of_ones_own_comes_near_the_plan():
    scenario = chain_of_tanks(2)
    run = pf.simulate(scenario, pf.make_controller(f"{ROOT / 'examples/my_mpc.py'}:MyMpc", horizon=3))
    truth = pf.ground_truth(scenario)
    assert score(run, truth).regret < score(pf.simulate(scenario, "tracker"), truth).regret


def test_the_operators_rule_swings_between_its_levels():
    network = pf.Network([("r", "t")], pf.Barrier(0.01, 0, 9), kinds={"r": pf.Reservoir(1), "t": pf.Store(0, 10)})
    scenario = pf.Scenario(network, pf.Harmonics.constant(network, {"t": -3}), horizon=8, step=1)
    run = pf.simulate(scenario, pf.make_controller("two-level", low=0.2, high=0.8, duration=5))
    assert run.storage[:, 1] == pytest.approx([5, 3, 2, 4, 6, 8, 6, 4, 2], abs=1e-5)


def two_pumps(**options):
    kinds = {"near": pf.Reservoir(1), "far": pf.Reservoir(2), "town": pf.Junction(), "tank": pf.Store(0, 2)}
    ends = [("near", "town"), ("far", "town"), ("town", "tank")]
    network = pf.Network(ends, [pf.Barrier(1e-3, 0, 9), pf.Barrier(1e-3, 0, 9), pf.Quadratic(0.01)], kinds=kinds)
    return pf.Scenario(network, pf.Harmonics.constant(network, {"town": -4}), horizon=10, step=1, **options)


@pytest.mark.parametrize("solver", SOLVERS)
def test_mpc_plans_around_a_line_that_does_not_deliver_and_sees_it_return(solver):
    scenario = two_pumps(outages=[("1", 2, 6)])
    town = scenario.network.node_index("town")
    run = by_mpc(scenario, solver=solver)
    _, far_pump, _ = run.flows[:-1].T
    assert np.abs(run.storage[:, town]).max() < 1e-5
    assert far_pump == pytest.approx([0, 0, 4, 4, 4, 4, 0, 0, 0, 0], abs=0.01)
    blind = by_mpc(scenario, solver=solver, reroute=False)
    assert blind.storage[:, town].min() < -3


@pytest.mark.parametrize("wrong", [{"noise": 0.05}, {"delay": 1}, {"hold": 2}])
def test_noise_and_delay_raise_no_false_alarm(wrong):
    scenario = Recipe("town", 24, 3, horizon=24, step=1, disturbances=wrong).build()
    watching = by_mpc(scenario, reroute=True)
    blind = by_mpc(scenario, reroute=False)
    assert np.array_equal(watching.flows, blind.flows)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("seed", [9, 11, 24, 27, 37, 44, 110, 159])
def test_mpc_keeps_the_limits_of_plants_that_sit_on_them(solver, seed):
    """These seeds give plants that have a plan, which many of these random plants lack."""
    scenario = plant_on_its_limits(seed)
    result = score(by_mpc(scenario, solver=solver, horizon=6), pf.ground_truth(scenario))
    assert result.storage_violation <= 1e-6
    assert result.unbalanced_share < 1e-5
    assert 0 <= result.excess_cost < 1e-3
