"""The paper's results, and the integrator against the closed form."""

import itertools

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

import priceflow as pf
from conftest import ROOT, read_csv
from oracles import closed_form, random_problem, switching_scenario
from priceflow_bench.paper import paper_scenario


@pytest.mark.parametrize("seed", range(6))
def test_pricing_matches_the_closed_form(seed):
    problem = random_problem(seed, size=4 + 5 * seed, extra=3 + 6 * seed)
    scenario = switching_scenario(problem.network, seed)
    run = pf.simulate(scenario)
    storage, flows, _ = closed_form(problem, scenario)
    assert np.abs(run.storage - storage).max() < 1e-5
    assert np.abs(run.flows - flows).max() < 1e-4


@pytest.mark.parametrize(("gain", "storage_gain", "switch"), [(3, 0, 0.3), (0.5, 4, 3.0), (10, 2, 0.001)])
def test_gains_and_switches_on_the_grid_or_at_its_ends(gain, storage_gain, switch):
    problem = random_problem(7)
    scenario = switching_scenario(problem.network, 7, switch=switch, step=0.1)
    run = pf.simulate(scenario, pf.make_controller("pricing", gain=gain, storage_gain=storage_gain))
    storage, flows, _ = closed_form(problem, scenario, gain, storage_gain)
    assert np.abs(run.storage - storage).max() < 1e-5
    assert np.abs(run.flows - flows).max() < 1e-4


@pytest.mark.parametrize("controller", ["pricing", "feedforward"])
def test_mean_storage_is_constant(controller):
    scenario = switching_scenario(random_problem(1).network, 1)
    means = pf.simulate(scenario, controller).storage.mean(axis=1)
    assert np.abs(means - scenario.storage.mean()).max() < 1e-12


def test_feedforward_stays_optimal():
    problem = random_problem(2)
    scenario = pf.Scenario(problem.network, pf.Harmonics.random(problem.network, amplitude=3), horizon=6, step=0.2)
    run = pf.simulate(scenario, "feedforward")
    assert np.abs(run.flows - [problem.optimum(supply)[0] for supply in run.supply]).max() < 1e-6


@pytest.mark.parametrize("gain", [0.2, 1, 4])
def test_the_lyapunov_function_decays_at_the_proven_rate(gain):
    problem = random_problem(3)
    B = problem.incidence
    scenario = switching_scenario(problem.network, 3, switch=99)
    run = pf.simulate(scenario, pf.make_controller("pricing", gain=gain))
    imbalance = np.array([B @ problem.g_and_h(B.T @ prices)[0] for prices in run.prices]) + run.supply
    energy = np.square(run.storage - scenario.storage.mean()).sum(axis=1) + np.square(imbalance).sum(axis=1)
    rate = 2 * min(np.linalg.eigvalsh(B @ B.T)[1], gain)
    assert (energy[1:] <= energy[:-1] * np.exp(-rate * scenario.step) * (1 + 1e-6)).all()


@pytest.mark.parametrize("seed", range(4))
def test_the_tree_formula_gives_the_pseudo_inverse(seed):
    problem = random_problem(seed, size=5, extra=4)
    B, prices = problem.incidence, np.random.default_rng(seed).normal(size=5)
    h = problem.g_and_h(B.T @ prices)[1]
    xi = pf.tree_matrix(problem.network, prices).T @ np.diag(1 / h) @ B.T @ np.linalg.pinv(B @ B.T, 1e-10)
    assert np.abs((np.eye(5) - 1 / 5) @ xi - np.linalg.pinv((B * h) @ B.T, 1e-10)).max() < 1e-10


def test_the_tree_formula_gives_the_papers_matrix():
    network, prices = paper_scenario().network, np.array([0.3, -0.1, 0.2])
    h1, h2, h3 = network.costs.h(network.differences(prices))
    printed = [[0, h1 * h3 + h1 * h2, h1 * h2], [h2 * h3, 0, h2 * h3 + h1 * h2], [h2 * h3 + h1 * h3, h1 * h3, 0]]
    assert pf.tree_matrix(network, prices) == pytest.approx(np.array(printed) / (h1 * h2 + h2 * h3 + h1 * h3))


def test_the_tree_formula_refuses_a_large_graph():
    with pytest.raises(pf.InputError, match="too large"):
        pf.tree_matrix(pf.generate_network("grid", 36), np.zeros(36))


@pytest.mark.parametrize("seed", range(12))
def test_the_lp_agrees_with_enumerating_all_cuts(seed):
    problem, rng = random_problem(seed, size=7, extra=5, limited=True), np.random.default_rng(seed)
    capacity = np.where(rng.uniform(size=11) < 0.2, np.inf, problem.capacity)
    ends = zip(problem.network.sources, problem.network.targets, strict=True)
    network = pf.Network(ends, [pf.LogCos(1, c) if c < np.inf else pf.Quadratic(1) for c in capacity], nodes=range(7))
    supply = problem.incidence @ rng.normal(size=11) * 2
    sides = np.array(list(itertools.product([0, 1], repeat=7)))[1:-1]
    loads = [side @ supply / capacity[side @ problem.incidence != 0].sum() for side in sides]
    cut = pf.bottleneck(network, supply)
    assert cut.utilisation == pytest.approx(max(loads), rel=1e-9)
    inside = np.isin(network.nodes, cut.nodes)
    assert cut.edges == tuple(np.array(network.edges)[inside @ problem.incidence != 0])
    assert cut.load / cut.capacity == pytest.approx(max(loads), rel=1e-9)


@pytest.mark.painted
def test_figure_3_is_reproduced_and_the_printed_law_differs(cli, tmp_path):
    assert cli("paper", "--out", "out").status == 0
    published = np.loadtxt(ROOT / "bench/priceflow_bench/data/figure3.csv", delimiter=",", skiprows=1)[:, :7]
    plotted, printed = (np.loadtxt(f"out/figure3{s}.csv", delimiter=",", skiprows=1) for s in ("", "_as_printed"))
    assert list(read_csv("out/figure3.csv")[0]) == ["time", "x1", "x2", "x3", "flow1", "flow2", "flow3"]
    assert 0 < np.abs(plotted - published).max() < 1e-3
    assert np.abs(printed - published).max() > 2
    from_files = pf.simulate(pf.load_scenario(ROOT / "examples/triangle/scenario.toml"))
    assert np.abs(printed[:, 4:] - from_files.flows).max() < 1e-5
    assert (tmp_path / "out/figure3.png").stat().st_size > 10_000


def test_the_closed_form_holds_on_an_expander_solved_by_conjugate_gradients():
    network = pf.generate_network("regular", 2000)
    scenario, B = switching_scenario(network, 0, switch=9, horizon=2, step=1), network.incidence
    run, eye = pf.simulate(scenario), sparse.eye_array(2000)
    start = np.append(
        scenario.storage - scenario.storage.mean(), B @ network.costs.g(B.T @ scenario.prices) + run.supply[0]
    )
    x, z = np.split(expm_multiply(2 * sparse.block_array([[-B @ B.T, eye], [-eye, -eye]], format="csr"), start), 2)
    assert run.effort.factorisations == 0
    assert np.abs(run.storage[-1] - scenario.storage.mean() - x).max() < 1e-5
    assert np.abs(run.flows[-1] - pf.solve(network, run.supply[-1] - z).flows + B.T @ x).max() < 1e-4
