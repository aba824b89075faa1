"""The baselines against their own equations, and the claims made for safe, observer and distributed."""

from typing import NamedTuple

import networkx as nx
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import priceflow as pf
from oracles import random_problem, switching_scenario
from priceflow.controllers.laws.observer import Observer, observer_design
from priceflow_bench import score
from priceflow_bench.sweep.generated import Recipe


def scored(scenario, name, instants=4, **parameters):
    """The scores, and the run."""
    run = pf.simulate(scenario, pf.make_controller(name, **parameters), instants=instants)
    return score(run, pf.ground_truth(scenario, instants=instants)), run


class Answer(NamedTuple):
    """What a law makes of the storage, the prices, a state on the edges and the supply."""

    flows: np.ndarray
    price_rates: np.ndarray
    edge_rates: np.ndarray


def pi_law(problem, storage, prices, integral, supply):
    differences = problem.incidence.T @ storage
    return Answer(-2 * differences - 3 * integral, 0 * prices, differences)


def gradient_law(problem, storage, prices, unused, supply):
    B = problem.incidence
    flows, _ = problem.g_and_h(B.T @ prices)
    return Answer(flows - 0.5 * B.T @ storage, -2 * (B @ flows + supply), 0 * unused)


def newton_law(problem, storage, prices, unused, supply):
    B = problem.incidence
    flows, slopes = problem.g_and_h(B.T @ prices)
    inverse_laplacian = np.linalg.pinv((B * slopes) @ B.T, 1e-12)
    price_rates = -inverse_laplacian @ (storage + 2 * (B @ flows + supply))
    return Answer(flows - 0.5 * B.T @ storage, price_rates, 0 * unused)


def primal_dual_law(problem, storage, prices, flows, supply):
    B = problem.incidence
    imbalance = B @ flows + supply
    a = 2 * problem.capacity / np.pi
    marginal_costs = problem.weight * np.where(np.isfinite(a), np.tan(flows / a), flows - problem.offset)
    flow_rates = -2 * (marginal_costs - B.T @ (prices - 0.7 * imbalance))
    return Answer(flows - 0.5 * B.T @ storage, -3 * imbalance, flow_rates)


@pytest.mark.parametrize(
    ("name", "law", "parameters"),
    [
        ("pi", pi_law, {"proportional": 2, "integral": 3}),
        ("gradient", gradient_law, {"gain": 2, "storage_gain": 0.5}),
        ("newton", newton_law, {"gain": 2, "storage_gain": 0.5}),
        ("primal-dual", primal_dual_law, {"primal_gain": 2, "dual_gain": 3, "penalty": 0.7, "storage_gain": 0.5}),
    ],
)
def test_baselines_follow_the_equations_in_the_docs(name, law, parameters):
    problem = random_problem(5, size=5, extra=3)
    nodes, edges = problem.incidence.shape
    scenario = switching_scenario(problem.network, 5, switch=9, horizon=1, step=1)

    def answer(time, state):
        storage, prices, edge_state = np.split(state, [nodes, 2 * nodes])
        return law(problem, storage, prices, edge_state, scenario.supply.value(time))

    def rates(time, state):
        flows, price_rates, edge_rates = answer(time, state)
        storage_rates = problem.incidence @ flows + scenario.supply.value(time)
        return np.concatenate([storage_rates, price_rates, edge_rates])

    start = np.concatenate([scenario.storage, scenario.prices, np.zeros(edges)])
    end = solve_ivp(rates, (0, 1), start, "LSODA", rtol=1e-10, atol=1e-12).y[:, -1]
    run = pf.simulate(scenario, pf.make_controller(name, **parameters))
    assert run.flows[-1] == pytest.approx(answer(1, end).flows, abs=1e-6)


@pytest.mark.parametrize(
    ("family", "size", "switch"), [("grid", 25, None), ("ring", 30, 7.77), ("scale-free", 20, None)]
)
def test_safe_levels_a_far_start_inside_the_capacities(family, size, switch):
    far_start = {"utilisation": 0.8, "storage_spread": 30, "switch": switch}
    recipe = Recipe(family, size, seed=1, costs="limited", horizon=150, step=0.1, **far_start)
    scenario = recipe.build()
    run = pf.simulate(scenario, "safe", instants=4)
    optima = pf.ground_truth(scenario, instants=4).flows
    typical_size = np.sqrt(np.mean(np.sum(optima**2, axis=1)))
    assert (np.abs(run.flow_range) < run.network.costs.upper).all()
    assert np.ptp(run.storage[-1]) < 1e-2
    assert np.linalg.norm(run.flows[-1] - optima[-1]) < 1e-3 * typical_size
    with pytest.raises(pf.RunError, match="prices escape"):
        pf.simulate(scenario, "pricing")


def test_safe_survives_a_reversal_near_saturation_and_an_absurd_storage():
    network = pf.Network([("a", "b"), ("b", "c"), ("a", "c")], [pf.LogCos(1, 1), pf.Barrier(1, -1, 2), pf.LogCos(3, 1)])
    forward = pf.Harmonics(network, [("a", 1.94, 9, 1), ("c", -1.94, 9, 1)])
    backward = pf.Harmonics(network, [("a", -1.94, 9, 1), ("c", 1.94, 9, 1)])
    scenario = pf.Scenario(network, [(0, forward), (0.75, backward)], horizon=2, step=0.01, storage=[1e18, 0, 0])
    run = pf.simulate(scenario, pf.make_controller("safe", gain=1))
    assert (network.costs.lower < run.flow_range).all()
    assert (run.flow_range < network.costs.upper).all()


@pytest.mark.parametrize(("family", "size"), [("grid", 100), ("path", 30), ("regular", 20)])
def test_observer_recovers_from_an_unannounced_switch(family, size):
    scenario = Recipe(family, size, seed=2, horizon=42.5, step=0.5, switch=7.5).build()
    result, _ = scored(scenario, "observer", gain=3)
    assert result.final_error < 1e-4


@pytest.mark.parametrize("frequencies", [[], [0.26], [1, 2, 4], [0.5, 0.6, 3, 9]])
def test_the_observer_has_the_poles_it_claims(frequencies):
    omega = np.array(frequencies, float)
    dynamics, output, gains, storage_gain = observer_design(omega, 0.7)
    error_dynamics = np.block([[np.array([[-storage_gain]]), output[None]], [-gains[:, None], dynamics]])
    smallest_gap = min(np.diff(omega, prepend=0), default=1)
    poles = np.concatenate([[0, 0], 1j * omega, -1j * omega]) - 0.7 * smallest_gap
    assert np.poly(error_dynamics) == pytest.approx(np.poly(poles))


def test_observer_cannot_read_the_supply():
    class Peeking(Observer):
        def rate(self, model, state, seen):
            assert set(vars(seen)) == {"time", "storage", "flows", "frequencies"}
            assert not any(isinstance(value, pf.Scenario | pf.Harmonics) for value in vars(model).values())
            return {"prices": seen.supply}

    with pytest.raises(AttributeError, match="'supply' was not measured"):
        pf.simulate(Recipe("ring", 5, horizon=1, step=0.25, switch=0.5).build(), Peeking())


@pytest.mark.parametrize(("name", "turns_at_once"), [("observer", False), ("pricing", True)])
def test_only_a_law_that_measures_the_supply_turns_its_prices_as_that_jumps(name, turns_at_once):
    def prices_just_after(switch):
        scenario = Recipe("ring", 5, horizon=0.5001, step=0.5001, switch=switch).build()
        return pf.simulate(scenario, name).prices[-1]

    turn = np.abs(prices_just_after(switch=0.5) - prices_just_after(switch=None)).max()
    assert (turn >= 1e-6) == turns_at_once


def one_step_of_distributed(network, rounds, prices, storage, supply):
    controller = pf.make_controller("distributed", rounds=rounds)
    model = pf.Model(network, 0.01, prices)
    seen = pf.Measurements(time=0.0, storage=storage, supply=supply)
    controller.start(model, seen)
    return controller.step(model, seen)


@pytest.mark.parametrize("rounds", [1, 2])
def test_news_travels_one_hop_a_round_in_distributed(rounds):
    """Change all that one node knows, and the costs of its lines. No node further away may notice."""
    network = pf.generate_network("grid", 36)
    graph = nx.Graph(network.to_networkx())
    known = np.random.default_rng(0).normal(size=(3, 36))  # the prices, the storage and the supply
    before = one_step_of_distributed(network, rounds, *known)
    for node, name in enumerate(network.nodes):
        table = network.to_pandas()
        own_lines = (table["source"] == name) | (table["target"] == name)
        table.loc[own_lines, "weight"] *= 3
        changed = known.copy()
        changed[:, node] += 1
        after = one_step_of_distributed(pf.Network.from_pandas(table), rounds, *changed)
        hops = np.array([nx.shortest_path_length(graph, name, other) for other in network.nodes])
        noticed = after.prices != before.prices
        assert (noticed == (hops <= rounds)).all()
        far = np.minimum(hops[network.sources], hops[network.targets]) > rounds
        assert (after.flows[far] == before.flows[far]).all()


def test_distributed_improves_with_communication():
    scenario = Recipe("grid", 36, horizon=6, storage_spread=0).build()
    pairs_of_neighbours = 120
    samples = 601
    errors = []
    for rounds in (1, 4, 16, 64):
        result, run = scored(scenario, "distributed", instants=31, rounds=rounds)
        errors.append(result.tracking_error)
        assert run.effort.messages == pairs_of_neighbours * (samples * rounds + 1)
    assert (np.diff(errors) < 0).all()


@pytest.mark.parametrize("name", ["feedforward", "tracker", "ipopt", "newton-lu"])
@pytest.mark.parametrize("offset", [0, 1])
def test_a_supply_that_starts_as_rounding_noise_is_tracked(name, offset):
    network = pf.Network([(0, 1), (1, 2), (2, 0)], [pf.Quadratic(1, offset), pf.Barrier(1, -2, 2), pf.LogCos(1, 3)])
    supply = pf.Harmonics(network, [(0, 1, 1, np.pi), (1, 1, 1, 0)])
    result, _ = scored(pf.Scenario(network, supply, horizon=1, step=0.1), name, instants=11)
    assert result.max_flow_error < 1e-4
