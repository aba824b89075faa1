"""The plan and the regret, against published figures, a linear programme and held flows."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import priceflow as pf
from conftest import read_csv
from oracles import random_plant
from priceflow_bench import score


class Replay(pf.SampledController):
    rows: tuple = ()

    def step(self, model, seen):
        return self.rows[round(seen.time / model.step)]


def reweighted(scenario, weight):
    frame = scenario.network.to_pandas().assign(weight=weight)
    given = {"tolls": scenario.tolls.tables, "horizon": scenario.horizon, "step": scenario.step}
    return pf.Scenario(pf.Network.from_pandas(frame), scenario.supply.pieces[0], **given)


def test_three_tanks_costs_what_was_published(three_tanks):
    scenario = pf.load_scenario(three_tanks)
    truth = pf.ground_truth(scenario)
    assert truth.plan.total_cost == pytest.approx(5119.4378, rel=1e-6)
    assert pf.simulate(scenario, Replay(rows=truth.flows)).total_cost == pytest.approx(5482.1133, rel=1e-6)
    result = score(pf.simulate(scenario, "tracker"), truth)
    assert result.regret == pytest.approx(0.0708, abs=1e-3)
    assert result.storage_violation == result.capacity_violation == 0
    gaps = [pf.plan(reweighted(scenario, weight)).total_cost - 5073.4537 for weight in (1e-3, 1e-5, 1e-7)]
    assert gaps[0] > 50 * gaps[1] > 0 and abs(gaps[2]) < 2e-3


def linear_optimum(scenario, demand, tolls):
    """Dense, in the flows alone: the levels are their running sums."""
    network, kinds, steps = scenario.network, scenario.network.kinds, len(demand)
    working = np.ones((steps, len(network.edges)))
    working[1:3, 0] = (0.25, 0.5) if scenario.outages else 1
    own, sums = ~kinds.reservoirs, np.tril(np.ones((steps, steps)))
    moves = np.kron(sums, network.incidence.toarray()[own]) * working.ravel()
    drift = (scenario.storage + sums @ demand)[:, own]
    low, high = (np.tile(np.where(kinds.junctions, 0, limit)[own], (steps, 1)) for limit in (kinds.min, kinds.max))
    low[-1] = high[-1] = scenario.storage[own]
    prices = np.zeros(working.shape)
    prices[:, 0] = tolls.values[:, 0] + kinds.price[0]
    return linprog(
        (prices * working).ravel(),
        A_ub=np.vstack([moves, -moves]),
        b_ub=np.append(high - drift, drift - low) + 1e-11,
        bounds=np.tile([network.costs.lower, network.costs.upper], steps).T,
    ).fun


@pytest.mark.parametrize("seed", range(6))
def test_with_faint_barriers_the_plan_is_the_linear_programme(seed):
    scenario, demand, tolls = random_plant(seed, weight=1e-8)
    plan = pf.plan(scenario)
    assert plan.total_cost == pytest.approx(linear_optimum(scenario, demand, tolls), abs=1e-5)
    assert plan.residual <= 1e-8


PLANS = {}


@settings(max_examples=150)
@given(st.integers(0, 5), st.integers(0, 10**6), st.floats(0, 1))
def test_no_held_flows_that_keep_the_limits_beat_the_plan(seed, draw, share):
    if seed not in PLANS:
        scenario = random_plant(seed)[0]
        PLANS[seed] = scenario, pf.plan(scenario), pf.ground_truth(scenario, instants=1)
    (scenario, plan, truth), rng = PLANS[seed], np.random.default_rng(draw)
    network, kinds = scenario.network, scenario.network.kinds
    # A vertex of the flows that keep the limits and end anywhere. Every mix of it and the plan keeps them too.
    working = np.ones((6, len(network.edges)))
    working[1:3, 0] = (0.25, 0.5) if scenario.outages else 1
    moves = np.kron(np.tril(np.ones((6, 6))), network.incidence.toarray()) * working.ravel()
    room = [np.where(kinds.junctions, 0, side) for side in (kinds.max - plan.storage[1:], plan.storage[1:] - kinds.min)]
    limits = np.minimum(np.append(*room), 1e6).clip(0)
    bounds = np.array([network.costs.lower - plan.flows[:-1], network.costs.upper - plan.flows[:-1]]).reshape(2, -1)
    change = linprog(rng.normal(size=working.size), np.vstack([moves, -moves]), limits, bounds=bounds.T).x
    flows = plan.flows + 0.999 * share**4 * np.vstack([change.reshape(working.shape), np.zeros(len(network.edges))])
    run = pf.simulate(scenario, Replay(rows=flows), instants=1)
    result = score(run, truth, plan)
    assert result.regret >= -1e-9
    assert share > 0 or abs(result.regret) < 1e-12


def test_a_pump_with_no_upper_bound_fills_the_tank_by_night():
    kinds = {"well": pf.Reservoir(1), "tank": pf.Store(0, 10, 2)}
    network = pf.Network([("well", "tank")], pf.Barrier(1e-7, 0, np.inf), edges=["pump"], kinds=kinds)
    tolls = pf.Tolls(network, [0, 1], {"pump": [0, 2]}, interpolation="step")
    plan = pf.plan(pf.Scenario(network, pf.Harmonics.constant(network, {"tank": -9}), horizon=2, step=1, tolls=tolls))
    assert plan.flows[:, 0] == pytest.approx([17, 1, 1], abs=1e-5)
    assert plan.storage[:, 1] == pytest.approx([2, 10, 2], abs=1e-5)
    assert plan.total_cost == pytest.approx(17 + 3, abs=1e-5)
    assert plan.prices[:2, 1] == pytest.approx([1, 3], abs=1e-5)


def test_the_plan_command_writes_what_run_does(cli, town, tmp_path):
    assert cli("plan", town, "--out", "plan").status == 0
    flows, storage, (summary,) = (
        read_csv(tmp_path / "plan" / f"{name}.csv") for name in ("flows", "storage", "summary")
    )
    assert flows[-1] | {"time": ""} == flows[-2] | {"time": ""}
    assert [float(row["hill_pump"]) for row in flows if 33 <= float(row["time"]) < 36] == [0] * 6
    levels = [float(row["Hill Tank"]) for row in storage]
    assert min(levels) > 20 - 1e-6 and max(levels) < 150 + 1e-6 and levels[-1] == pytest.approx(85)
    assert float(summary["total_cost"]) == pytest.approx(pf.plan(pf.load_scenario(town)).total_cost)
