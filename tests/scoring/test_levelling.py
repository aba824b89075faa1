"""The start at the optimal prices, the floor of the integral error, and the drift of held flows."""

import numpy as np
import pytest
from scipy.integrate import quad_vec

import priceflow as pf
import priceflow_bench as bench
from conftest import edit
from oracles import random_problem, switching_scenario
from priceflow_bench.reports.marks import faults


def scores(scenario, controller):
    return bench.score(pf.simulate(scenario, controller, instants=2), pf.ground_truth(scenario, instants=2))


def level_grid(size, **keys):
    network = pf.generate_network("grid", size)
    return pf.Scenario(network, pf.Harmonics.random(network), **{"horizon": 3, "step": 0.02} | keys)


def test_optimal_prices_give_the_flows_of_an_independent_solver():
    problem = random_problem(3)
    scenario = switching_scenario(problem.network, 3).replace(prices="optimal")
    flows, _ = problem.g_and_h(problem.incidence.T @ scenario.prices)
    assert flows == pytest.approx(problem.optimum(scenario.supply.value(0))[0], abs=1e-8)


@pytest.mark.parametrize("name", ["town", "battery", "depots"])
def test_optimal_prices_count_reservoirs_tariffs_and_hard_bounds(starter, name):
    path = starter(name)
    text = path.read_text("utf-8")
    if "[initial]" in text:
        edit(path, "[initial]", '[initial]\nprices = "optimal"')
    else:
        path.write_text(text + '\n[initial]\nprices = "optimal"\n', "utf-8")
    scenario = pf.load_scenario(path)
    model = pf.Simulator(scenario).model
    flows = model.g(model.network.differences(model.initial_prices))
    supply = scenario.plant.reduction.supply(scenario.supply.value(0))
    assert model.incidence @ flows + supply == pytest.approx(0, abs=1e-6 * scenario.units.flow)


def test_a_start_with_no_optimum_names_the_cut():
    network = pf.Network([("a", "b")], pf.LogCos(1, 1))
    scenario = pf.Scenario(network, pf.Harmonics.constant(network, [2, -2]), horizon=1, step=1, prices="optimal")
    with pytest.raises(pf.InfeasibleError, match=r"no optimal prices to start from at t = 0.*infeasible"):
        pf.simulate(scenario)


def test_another_word_for_the_prices_is_refused():
    with pytest.raises(pf.InputError, match='initial prices: expected "optimal"'):
        level_grid(4, prices="best")


@pytest.mark.parametrize("law", ["pricing", "safe"])
@pytest.mark.parametrize("size", [16, 256])
def test_from_the_optimal_prices_the_papers_law_is_exact(law, size):
    found = scores(level_grid(size, prices="optimal"), law)
    assert found.integral_error < 1e-5
    assert found.levelling_floor == 0


@pytest.mark.parametrize("seed", range(3))
def test_the_floor_is_that_of_a_dense_pseudo_inverse(seed):
    problem = random_problem(seed)
    scenario = switching_scenario(problem.network, seed, switch=1.2)
    levelling = np.linalg.pinv(problem.incidence) @ (scenario.storage - scenario.storage.mean())

    def squares(time):
        return np.sum(problem.optimum(scenario.supply.value(time))[0] ** 2)

    energy, _ = quad_vec(squares, 0, 3, points=[1.2], epsrel=1e-6)
    expected = np.linalg.norm(levelling) / np.sqrt(3 * energy)
    assert scores(scenario, "pi").levelling_floor == pytest.approx(expected, rel=1e-4)


class EvenLevelling(pf.ContinuousController):
    """Adds a constant flow to the optimum, which levels the stores just at the horizon. No run can do better."""

    measures = ("storage", "supply", "supply_rate")
    horizon: float = 12.0

    def start(self, model, seen):
        self._feedforward = pf.make_controller("feedforward")
        self._levelling = -np.linalg.pinv(model.network.incidence.toarray()) @ seen.storage / self.horizon
        return self._feedforward.start(model, seen)

    def flows(self, model, state, seen):
        return self._feedforward.flows(model, state, seen) + self._levelling

    def rate(self, model, state, seen):
        return self._feedforward.rate(model, state, seen)


def test_the_best_levelling_reaches_the_floor():
    found = scores(level_grid(16, horizon=12, storage=np.arange(16) / 8), EvenLevelling())
    assert found.storage_spread < 1e-6
    assert found.integral_error == pytest.approx(found.levelling_floor, rel=1e-5)


@pytest.mark.parametrize("outages", [(), [("3", 1.0, 2.0)]])
@pytest.mark.parametrize("law", ["pricing", "safe", "resilient"])
def test_a_run_that_ends_level_is_not_under_the_floor(law, outages):
    scenario = level_grid(9, horizon=24, storage=np.arange(9) / 4, prices="optimal", outages=outages)
    found = scores(scenario, law)
    assert found.unlevelled_share < 1e-3
    assert found.integral_error > found.levelling_floor > 0


def test_the_floor_is_empty_where_its_formula_does_not_hold(town):
    assert scores(pf.load_scenario(town), "tracker").levelling_floor is None
    assert scores(level_grid(4).enforcing(), "tracker").levelling_floor is None


class Idle(pf.SampledController):
    def step(self, model, seen):
        return np.zeros(len(model.network.edges))


def test_the_drift_of_held_flows_earns_no_mark_but_doing_nothing_does():
    scenario = level_grid(16, step=0.1)
    exact, idle = (vars(scores(scenario, law)) | {"status": "ok"} for law in ("tracker", Idle()))
    assert exact["unlevelled_share"] > 0.1
    assert exact["drift_share"] == pytest.approx(exact["unlevelled_share"], rel=1e-4)
    assert not faults([exact])
    assert list(map(str, faults([idle]))) == ["leaves the storage unlevelled"]
