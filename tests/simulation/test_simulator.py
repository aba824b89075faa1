"""Stepping the plant from one's own loop."""

import copy
import pickle

import numpy as np
import pytest

import priceflow as pf
from oracles import random_plant, random_problem, switching_scenario
from priceflow.simulation import history
from priceflow.solvers import backends, feasibility
from priceflow.truth import certifier, optimum_curve
from priceflow_bench import score


def levelling(model, seen):
    return -0.5 * model.network.differences(seen.storage)


class Levelling(pf.SampledController):
    measures = ("storage",)

    def step(self, model, seen):
        return levelling(model, seen)


def finish(plant, seen):
    while not plant.done:
        seen = plant.step(levelling(plant.model, seen))
    return plant.trajectory()


@pytest.mark.parametrize("starter", ["depots", "town"])
def test_ones_own_loop_runs_on_each_starter(starter, request):
    scenario = pf.load_scenario(request.getfixturevalue(starter))
    plant = pf.Simulator(scenario, measures=("levels", "forecast"), horizon=24)
    seen, passes = plant.reset(), 0
    while not plant.done:
        assert seen.time == plant.time and len(seen.forecast.supply) == round(24 / scenario.step)
        seen, passes = plant.step(plant.model.network.costs.interior), passes + 1
    result = score(plant.trajectory(), pf.ground_truth(scenario))
    assert passes == len(scenario.times) - 1
    assert result.total_cost == plant.cost < np.inf


@pytest.mark.parametrize("seed", range(4))
def test_stepping_a_plans_flows_gives_its_cost_and_levels(seed):
    scenario = random_plant(seed)[0]
    plan, plant = pf.plan(scenario), pf.Simulator(scenario)
    for flows in plan.flows[:-1]:
        plant.step(flows)
    assert plant.cost == pytest.approx(plan.total_cost, rel=1e-12)
    assert plant.trajectory().storage == pytest.approx(plan.storage)


def test_ones_own_loop_sees_what_a_controller_sees():
    network = pf.generate_network("grid", 9)
    wrong = pf.Disturbances(noise=0.1, delay=0.2)
    scenario = pf.Scenario(network, pf.Harmonics.random(network), horizon=2, step=0.1, disturbances=wrong)
    plant = pf.Simulator(scenario, measures="storage")
    first, again = finish(plant, plant.reset()), finish(plant, plant.reset())
    assert np.array_equal(first.storage, pf.simulate(scenario, Levelling()).storage)
    assert np.array_equal(first.storage, again.storage)


CLONES = [copy.copy, copy.deepcopy, lambda plant: pickle.loads(pickle.dumps(plant))]


@pytest.mark.parametrize("clone", CLONES)
def test_a_copy_in_the_middle_of_a_run_goes_its_own_way(clone):
    network = pf.generate_network("ring", 3, costs="power")
    supply = pf.Exosystem(network, lambda w: [w[1], -w[0]], [[1, 0], [0, 1], [-1, -1]], [1, 0])
    scenario = pf.Scenario(network, supply, horizon=2, step=0.1, disturbances=pf.Disturbances(noise=0.1, delay=0.3))
    plant = pf.Simulator(scenario, measures=("storage",))
    seen = plant.reset()
    for _ in range(7):
        seen = plant.step(levelling(plant.model, seen))
    twin, stray = clone(plant), clone(plant)
    stray.step([9, 9, 9])
    ours, theirs = finish(plant, seen), finish(twin, seen)
    assert np.array_equal(ours.storage, theirs.storage) and ours.total_cost == theirs.total_cost
    assert ours.integral_error == theirs.integral_error


@pytest.mark.parametrize("clone", CLONES)
def test_a_continuous_law_advances_through_the_same_object(clone):
    scenario = switching_scenario(random_problem(1).network, 1)
    whole, plant = pf.simulate(scenario, "safe"), pf.Simulator(scenario, measures=("storage",))
    plant.attach(pf.make_controller("safe"))
    for step in range(1, 8):
        assert plant.step().storage == pytest.approx(whole.storage[step], abs=1e-12)
    assert 0 < plant.cost < whole.total_cost and len(plant.trajectory().times) == 8
    twin = clone(plant)
    while not twin.done:
        twin.step()
    assert twin.trajectory().storage == pytest.approx(whole.storage, abs=1e-6)
    assert twin.cost == pytest.approx(whole.total_cost, rel=1e-6)


@pytest.mark.parametrize(("flows", "words"), [([1], "needs 2 flows"), ([1, np.nan], "NaN"), (None, "needs 2 flows")])
def test_bad_flows_leave_the_plant_where_it_was(flows, words):
    network = pf.Network([("a", "b"), ("a", "b")], pf.Quadratic(1))
    plant = pf.Simulator(pf.Scenario(network, pf.Harmonics.constant(network, [2, -2]), horizon=1, step=1))
    with pytest.raises(pf.RunError, match=words):
        plant.step(flows)
    plant.step([1, 1])
    assert plant.cost == 1 and plant.trajectory().integral_error == pytest.approx(0, abs=1e-9)
    with pytest.raises(pf.RunError, match="the run is over"):
        plant.step([1, 1])


@pytest.mark.parametrize("name", ["safe", "tracker", "mpc"])
def test_simulating_calls_no_ground_truth_solver(name, monkeypatch):
    def refuse(*_, **__):
        raise AssertionError("a ground-truth solver was called")

    def only_feasibility(problem, supply, prices, solve=feasibility.linear_programme):
        """The account must know which lines are forced onto a bound. That needs no prices."""
        return refuse() if prices.any() else solve(problem, supply, prices)

    scenario = random_plant(2)[0]
    with monkeypatch.context() as patch:
        patch.setattr(certifier.Certifier, "__init__", refuse)
        patch.setattr(backends.Derivatives, "__init__", refuse)
        patch.setattr(feasibility, "linear_programme", only_feasibility)
        run = pf.simulate(scenario, name)
        assert np.isfinite(run.total_cost)
        with pytest.raises(AssertionError, match="was called"):
            _ = run.integral_error
    assert run.integral_error >= 0


@pytest.mark.parametrize("name", ["pricing", "tracker"])
def test_a_compressed_history_is_small_and_gives_the_same_error(name, monkeypatch):
    network = pf.generate_network("grid", 16)
    scenario = pf.Scenario(network, pf.Harmonics.random(network), horizon=6, step=0.002)
    exact = pf.simulate(scenario, name, instants=1)
    monkeypatch.setattr(history, "BUDGET", 8_000)
    small = pf.simulate(scenario, name, instants=1)
    sizes = [sum(piece.size for piece in run.whole_run.history._pieces) for run in (exact, small)]
    assert sizes[1] <= 20_000 and sizes[1] < sizes[0]
    assert small.integral_error == pytest.approx(exact.integral_error, rel=1e-3)


@pytest.mark.parametrize("name", ["pricing", "tracker"])
def test_a_run_too_large_for_memory_gives_the_same_error_from_parts(name, monkeypatch):
    network = pf.generate_network("grid", 16)
    scenario = pf.Scenario(network, pf.Harmonics.random(network), horizon=12, step=0.02, storage=np.arange(16) / 160)
    whole = pf.simulate(scenario, name, instants=1).integral_error
    monkeypatch.setattr(history, "BUDGET", 1_000)
    monkeypatch.setattr(optimum_curve, "MOST_VALUES", 1_000)
    run = pf.simulate(scenario, name, instants=1)
    assert sum(piece.size for piece in run.whole_run.history._pieces) < 3_000
    assert optimum_curve.optimum_curve(scenario).end < 3
    assert copy.deepcopy(run).integral_error == pytest.approx(whole, rel=1e-4)
