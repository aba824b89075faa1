import copy
import pickle

import numpy as np
import pytest

import priceflow as pf
from conftest import assert_near
from oracles import random_problem, switching_scenario
from priceflow_bench import score


def check_step(network, tracker, supply, tolerance=1e-6):
    """The residual and λ = g(Bᵀζ) together are the conditions of optimality."""
    solution = tracker.step(supply)
    residual = np.abs(network.incidence @ solution.flows + supply).max()
    assert solution.converged and residual <= tolerance
    assert solution.residual == pytest.approx(residual, abs=1e-12)
    assert_near(solution.flows, network.costs.g(network.differences(solution.prices)), relative=1e-7, absolute=1e-9)
    return solution


@pytest.mark.parametrize("seed", range(4))
def test_it_matches_an_independent_solve_through_a_switch(seed):
    problem = random_problem(seed, size=3 + 12 * seed, extra=3 + 15 * seed)
    scenario, tracker = switching_scenario(problem.network, seed, step=0.02), pf.Tracker(problem.network, 1e-9)
    for k, time in enumerate(scenario.times):
        solution = check_step(problem.network, tracker, scenario.supply.value(time), 1e-9)
        if k % 7 == 0:
            assert np.abs(solution.flows - problem.optimum(scenario.supply.value(time))[0]).max() < 1e-7


@pytest.mark.parametrize(("family", "size"), [("grid", 900), ("regular", 2000), ("path", 2), ("scale-free", 300)])
@pytest.mark.parametrize("noise", [0, 1e-3, 0.3])
def test_every_step_meets_the_tolerance_with_noise_and_jumps(family, size, noise):
    network, rng = pf.generate_network(family, size), np.random.default_rng(0)
    tracker = pf.Tracker(network)
    for seed, amplitude in enumerate([1, 30, 0, 1]):
        waves = pf.Harmonics.random(network, seed=seed, amplitude=amplitude)
        for k in range(25):
            supply = waves.value(0.01 * k) + noise * rng.normal(size=size)
            check_step(network, tracker, supply - supply.mean())


def test_smooth_supply_takes_few_solves_and_the_order_adapts():
    network = pf.generate_network("grid", 400)
    waves, tracker, rng = pf.Harmonics.random(network), pf.Tracker(network), np.random.default_rng(0)
    solves = [tracker.step(waves.value(0.01 * k)).iterations for k in range(200)]
    assert np.mean(solves[10:]) < 1.5  # once the history has filled
    assert tracker._predictor.order >= 4 and tracker._dual.solver.factorisations < 25
    for k in range(200, 210):
        tracker.step(waves.value(0.01 * k) + network.incidence @ rng.normal(0, 0.02, len(network.edges)))
    assert tracker._predictor.order <= 2


def test_a_long_run_does_not_drift():
    network = pf.generate_network("regular", 1500)
    waves, tracker = pf.Harmonics.random(network), pf.Tracker(network)
    for k in range(3000):
        tracker.step(waves.value(0.01 * k))
    check_step(network, tracker, waves.value(30))


@pytest.mark.parametrize("seed", range(6))
def test_jumps_between_nearly_saturated_supplies(seed):
    network, rng = random_problem(seed, size=25, extra=20, limited=True).network, np.random.default_rng(seed)
    tracker = pf.Tracker(network)
    for use in (0.9999, -0.999, 0.1, 1.001, 0.99, -3, 0.5):
        supply = network.incidence @ rng.normal(size=len(network.edges))
        supply *= use / pf.bottleneck(network, supply).utilisation
        if abs(use) < 1:
            check_step(network, tracker, supply)
        else:
            with pytest.raises(pf.InfeasibleError, match="the cut of edges"):
                tracker.step(supply)


@pytest.mark.parametrize(
    ("supply", "error", "message"),
    [
        ([1, 0, 0], pf.InputError, "unbalanced"),
        ([np.nan, 0, 0], pf.InputError, "not finite at node '1'"),
        (np.array([0, np.inf, -np.inf]), pf.InputError, "not finite at node '2'"),
        (np.zeros(4), pf.InputError, "wrong length"),
        (np.zeros((3, 1)), pf.InputError, "wrong length"),
        (["a", "b", "c"], pf.InputError, "only numbers"),
        (None, pf.InputError, "None"),
        ([50, -50, 0], pf.InfeasibleError, "infeasible"),
        ([1e300, -1e300, 0], pf.InfeasibleError, "infeasible"),
    ],
)
def test_it_stays_usable_after_an_error(supply, error, message):
    network = pf.generate_network("ring", 3, costs="limited")
    tracker, waves = pf.Tracker(network), pf.Harmonics.random(network, amplitude=0.5)
    for k in range(20):
        check_step(network, tracker, waves.value(0.01 * k))
        if k % 6 == 0:
            with pytest.raises(error, match=message):
                tracker.step(supply)


def test_an_unreachable_tolerance_is_an_error_and_not_a_hang():
    network = pf.generate_network("grid", 25)
    tracker, supply = pf.Tracker(network, 1e-9), network.incidence @ np.arange(40.0)
    with pytest.raises(pf.RunError, match="raise the tolerance"):
        tracker.step(1e9 * supply)
    check_step(network, tracker, supply, 1e-9)


def test_a_budget_returns_early_and_later_steps_catch_up():
    network = pf.generate_network("grid", 100)
    tracker, supply = pf.Tracker(network, max_iterations=1), pf.Harmonics.random(network, amplitude=4).value(0)
    solutions = [tracker.step(supply) for _ in range(25)]
    assert not solutions[0].converged and solutions[-1].converged
    assert max(solution.iterations for solution in solutions) == 1
    assert solutions[0].residual == pytest.approx(np.abs(network.incidence @ solutions[0].flows + supply).max())


def test_it_shares_no_array_with_its_caller():
    network = pf.generate_network("ring", 4)
    tracker, supply = pf.Tracker(network), np.array([1.0, 0, -1, 0])
    first = tracker.step(supply)
    kept = first.flows.copy()
    tracker.step(-supply[::-1]).prices[:] = np.nan
    assert first.flows.tolist() == kept.tolist() and supply.tolist() == [1, 0, -1, 0]
    check_step(network, tracker, supply.astype(np.float32))


@pytest.mark.parametrize(
    ("name", "parameters"),
    [("tracker", {}), ("newton-lu", {}), ("ipopt", {}), ("ipopt", {"backend": "casadi", "order": 4})],
)
def test_the_sampled_solvers_reach_equal_accuracy(name, parameters):
    scenario = switching_scenario(pf.generate_network("grid", 25), 0, step=0.01, horizon=1.5)
    run = pf.simulate(scenario, pf.make_controller(name, **parameters), instants=16)
    result = score(run, pf.ground_truth(scenario, instants=16))
    assert result.max_flow_error < 1e-4 and result.balance_residual <= 1e-6
    assert 1e-3 < result.hold_error < 0.1  # of the order of the step, however exact the solve


def test_one_solve_a_step_keeps_up_with_a_smooth_supply():
    network = pf.generate_network("grid", 400)
    tracker, waves = pf.Tracker(network, max_iterations=1), pf.Harmonics.random(network)
    assert max([tracker.step(waves.value(0.01 * k)).residual for k in range(300)][30:]) < 1e-3


@pytest.mark.parametrize("seed", range(8))
def test_steep_costs_far_apart_near_their_bounds(seed):
    ends, rng = random_problem(seed, size=40, extra=30).network, np.random.default_rng(seed)
    costs = pf.Kleinrock(10 ** rng.uniform(-1.5, 1.5, 69), 10 ** rng.uniform(-0.5, 1, 69))
    network = pf.Network(zip(ends.sources, ends.targets, strict=True), costs)
    tracker = pf.Tracker(network)
    for _ in range(3):
        supply = network.incidence @ (np.clip(rng.uniform(-2, 2, 69), -0.998, 0.998) * network.costs.upper)
        assert np.abs(network.incidence @ tracker.step(supply).flows + supply).max() <= 1e-6


@pytest.mark.parametrize("family", ["grid", "mesh", "regular"])
@pytest.mark.parametrize("costs", ["power", "kleinrock"])
def test_flows_that_cross_zero_take_few_solves_and_stay_exact(family, costs):
    network = pf.generate_network(family, 4000 if family == "regular" else 200, costs=costs)
    supply, tracker = pf.Harmonics.random(network, amplitude=0.5), pf.Tracker(network, 1e-7)
    solves = []
    for step in range(40):
        values = supply.value(0.01 * step + (step > 30))
        found = tracker.step(values)
        solves.append(found.iterations)
        assert np.abs(network.incidence @ found.flows + values).max() <= 1e-7
        assert_near(network.costs.gradient(found.flows), network.differences(found.prices), absolute=1e-11)
    assert np.mean(solves[5:30]) < 4
    limited = tracker.step(supply.value(3), max_iterations=1)
    assert (limited.iterations, limited.converged) == (1, False)
    assert_near(network.costs.gradient(limited.flows), network.differences(limited.prices), relative=1e-9)


@pytest.mark.parametrize("clone", [copy.copy, copy.deepcopy, lambda tracker: pickle.loads(pickle.dumps(tracker))])
def test_a_copy_steps_as_the_original_does(clone):
    tracker = pf.Tracker(pf.Network([("a", "b"), ("a", "b")], [pf.Quadratic(1), pf.Quadratic(2)]), 1e-9)
    assert clone(tracker).step([3, -3]).flows == pytest.approx([2, 1])
    tracker.step([6, -6])
    twin = clone(tracker)
    assert twin.tolerance == 1e-9 and twin.step([6, -6]).iterations == 0
    assert twin.step([3, -3]).flows == pytest.approx([2, 1])
    assert tracker.step([6, -6], max_iterations=0).flows == pytest.approx([4, 2])
