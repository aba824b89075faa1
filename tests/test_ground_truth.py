import numpy as np
import pytest

import priceflow as pf
from oracles import random_problem, switching_scenario
from priceflow.truth import polish, solver
from priceflow.truth.certificate import Candidate, kkt_residual
from priceflow.truth.problem import Problem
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
