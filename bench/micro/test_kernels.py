"""Timings of the kernels: `nox -s micro`."""

import itertools

import numpy as np
import pytest

import priceflow as pf
from priceflow.linalg.laplacian import LaplacianSolver
from priceflow.problem.flow import Problem
from priceflow.simulation.continuous.closed_loop import ClosedLoop
from priceflow.solvers.ipopt import KKT_TOLERANCE, IpoptSolver


@pytest.fixture(scope="module", params=[100, 1024])
def scenario(request):
    network = pf.generate_network("grid", request.param)
    return pf.Scenario(network, pf.Harmonics.random(network), horizon=2 * np.pi, step=2 * np.pi / 628)


@pytest.fixture(scope="module")
def run(scenario):
    """One period of the supply. Each call takes the next instant, so that no solver meets its last problem."""
    return pf.simulate(scenario, "feedforward")


def test_ode_evaluation(benchmark, scenario, run):
    loop = ClosedLoop(scenario, pf.make_controller("pricing"))
    points = itertools.cycle(zip(run.times, np.hstack([run.storage, run.prices]), strict=True))
    assert np.isfinite(benchmark(lambda: loop.rate(*next(points)))).all()


def test_laplacian_solve(benchmark, scenario, run):
    network, solver = scenario.network, LaplacianSolver(scenario.network)
    weights = [network.costs.h(network.differences(prices)) for prices in run.prices]
    systems = itertools.cycle(zip(weights, run.supply, strict=True))
    assert np.isfinite(benchmark(lambda: solver.solve(*next(systems)))).all()


def test_ground_truth_step(benchmark, scenario, run):
    solver, supplies = IpoptSolver(Problem.of(scenario.network), scenario.units), itertools.cycle(run.supply)
    solver.certified(next(supplies))
    assert benchmark(lambda: solver.certified(next(supplies)))[1] <= KKT_TOLERANCE


def test_tracker_step(benchmark, scenario, run):
    tracker, supplies = pf.Tracker(scenario.network), itertools.cycle(run.supply[:-1])
    assert benchmark(lambda: tracker.step(next(supplies))).converged
