import numpy as np
import pytest

import priceflow as pf
from oracles import random_problem, switching_scenario
from priceflow.problem.flow import Problem
from priceflow.solvers import ipopt as solver
from priceflow.solvers import polish
from priceflow.solvers.certificate import Candidate, kkt_residual
from priceflow_bench import score


@pytest.mark.parametrize("seed", range(4))
def test_it_matches_an_independent_solve(seed, backend):
    problem = random_problem(seed, size=5 + 8 * seed, extra=4 + 9 * seed)
    scenario = switching_scenario(problem.network, seed, step=0.15)
    truth = pf.ground_truth(scenario)
    assert truth.certified.all() and truth.backend == backend
    for time, flows, prices in zip(truth.times, truth.flows, truth.prices, strict=True):
        expected = problem.optimum(scenario.supply.value(time))
        assert np.abs(flows - expected[0]).max() < 1e-6
        assert np.abs(prices - expected[1]).max() < 1e-6


@pytest.mark.parametrize("use", [0, 0.5, 0.999, 0.99999])
def test_parallel_limited_lines_split_by_capacity(use, backend):
    network = pf.Network([("a", "b"), ("b", "a")], pf.LogCos(weight=2, capacity=[1, 3]))
    solution = pf.solve(network, {"a": 4 * use, "b": -4 * use})
    assert solution.flows == pytest.approx([use, -3 * use], abs=1e-9)
    assert solution.prices[1] - solution.prices[0] == pytest.approx(2 * np.tan(use * np.pi / 2), rel=1e-6, abs=1e-9)


def test_the_certificate_rejects_each_kind_of_wrong_answer():
    problem = random_problem(0)
    supply = problem.incidence @ np.ones(14)
    flows, prices = problem.optimum(supply)
    circulation = np.linalg.svd(problem.incidence)[2][-1]

    def residual(flows, prices, supply=supply):
        return kkt_residual(Problem.of(problem.network), supply, Candidate(flows, prices, 0 * prices))

    assert residual(flows, prices) < solver.KKT_TOLERANCE
    assert residual(flows, -prices) > 0.1
    assert residual(flows + 1e-6 * circulation, prices) > solver.KKT_TOLERANCE
    assert residual(flows, prices, supply * (1 + 1e-6)) > solver.KKT_TOLERANCE
    assert residual(flows + 100 * circulation, prices) == np.inf


def test_an_answer_that_fails_its_certificate_is_never_scored(monkeypatch):
    monkeypatch.setitem(solver.COLD, "max_iter", 0)
    monkeypatch.setitem(solver.WARM, "max_iter", 0)
    monkeypatch.setattr(polish, "MAX_ITERATIONS", 0)
    scenario = switching_scenario(random_problem(0).network, 0, step=1)
    truth = pf.ground_truth(scenario)
    assert not truth.certified.any() and np.isnan(truth.flows).all()
    with pytest.raises(pf.RunError, match="failed its certificate"):
        score(pf.simulate(scenario), truth)


def test_infeasible_instants_fail_and_the_others_recover(backend):
    network = pf.Network([("a", "b")], pf.LogCos(1, 1), edges=["pipe"])
    supply = pf.Harmonics(network, [("a", 2, 1, 0), ("b", -2, 1, 0)])
    truth = pf.ground_truth(pf.Scenario(network, supply, horizon=3, step=0.25))
    assert truth.certified.tolist() == (2 * np.sin(truth.times) < 1).tolist()
    assert "t = 0.75" in truth.message and "pipe" in truth.message
    assert truth.flows[-1, 0] == pytest.approx(2 * np.sin(3))


@pytest.mark.parametrize("costs", ["mixed", "barrier", "kleinrock", "power"])
def test_the_trackers_candidate_and_ipopt_agree(costs):
    network = pf.generate_network("small-world", 60, costs=costs)
    tolls = pf.Tolls(network, [0, 2], {"1": [0, 1]}, interpolation="linear")
    supply = pf.Harmonics.random(network, amplitude=0.4)
    scenario = pf.Scenario(network, supply, horizon=2, step=0.25, tolls=tolls, outages=[("2", 0.5, 1.5)])
    slow, fast = (pf.ground_truth(scenario, method=method) for method in ("auto", "tracker"))
    assert (slow.method, fast.method) == ("ipopt", "tracker") and fast.certified.all()
    assert np.abs(fast.flows - slow.flows).max() < 2e-8 and np.abs(fast.prices - slow.prices).max() < 2e-6


def test_a_wrong_conjugate_cannot_pass_the_certificate():
    class Wrong(pf.Quadratic):
        def flow_at(self, marginal):
            return marginal / self.weight + 1e-6 * marginal**3 / (1 + marginal**2)

    network = pf.Network([("a", "b")] * 2, [Wrong(1), pf.Quadratic(1)])
    scenario = pf.Scenario(network, pf.Harmonics.constant(network, [2, -2]), horizon=1, step=1)
    truth = pf.ground_truth(scenario, method="tracker")
    assert truth.method == "ipopt" and np.abs(truth.flows - 1).max() < 1e-9


def test_an_expander_too_large_for_ipopt_is_certified_all_the_same():
    network = pf.generate_network("regular", 12_000)
    truth = pf.ground_truth(pf.Scenario(network, pf.Harmonics.random(network), horizon=1, step=0.1))
    assert truth.method == "tracker" and truth.certified.all()
