"""Huge, tiny and free values change nothing that they should not."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from plants import STEPS, random_recipe

import priceflow as pf
from conftest import FAULTS, edit, fault
from priceflow.plant.scenario import stepped
from priceflow.problem.expansion import state
from priceflow.solvers.certificate import KKT_TOLERANCE
from priceflow.solvers.gap import gap_residual
from priceflow.solvers.units import Units
from priceflow.solvers.warm_highs import HighsSolver
from priceflow_bench import score

BATTERY = 1.44148200
SOLVERS = ["interior", "highs", "ipopt"]


def by_mpc(scenario, solver, **parameters):
    return pf.simulate(scenario, pf.make_controller("mpc", solver=solver, **parameters)).total_cost


@pytest.mark.parametrize("toll", ["999999", "1e8", "1e9", "1e12"])
@pytest.mark.parametrize("penalties", ["given", "default"])
def test_a_dear_idle_edge_changes_neither_the_plan_nor_mpc(tmp_path, toll, penalties):
    folder = shutil.copytree(FAULTS / "dear-unused-edge", tmp_path / "home")
    edit(folder / "edges.csv", "999999", toll)
    if penalties == "default":
        edit(folder / "scenario.toml", "shortage = 2.0", "#")
        edit(folder / "scenario.toml", "spill = 0.5", "#")
    scenario = pf.load_scenario(folder / "scenario.toml")
    plan = pf.plan(scenario)
    assert (plan.total_cost, plan.notes) == (pytest.approx(BATTERY), ())
    for solver in SOLVERS:
        assert by_mpc(scenario, solver) == pytest.approx(BATTERY, rel=1e-5), solver


def test_a_last_resort_is_used_when_nothing_else_will_do():
    kinds = {"grid": pf.Reservoir(), "home": pf.Junction()}
    network = pf.Network([("grid", "home")] * 2, [pf.Linear(0.2, upper=1), pf.Linear(999_999)], kinds=kinds)
    supply = pf.Samples(network, range(4), {"home": [-1, -0.5, -1.5, -1]}, interpolation="step")
    scenario = pf.Scenario(network, supply, horizon=4, step=1)
    cost = 3.5 * 0.2 + 0.5 * 999_999
    assert pf.plan(scenario).total_cost == pytest.approx(cost, rel=1e-10)
    for solver in SOLVERS:
        assert by_mpc(scenario, solver, horizon=2) == pytest.approx(cost), solver


def test_a_huge_free_load_changes_neither_the_plan_nor_mpc():
    scenario = fault("big-load-beside-small")
    assert pf.plan(scenario).total_cost == pytest.approx(BATTERY)
    for solver in SOLVERS:
        assert by_mpc(scenario, solver) == pytest.approx(BATTERY, rel=1e-5), solver


@pytest.mark.parametrize("first", ["-1e-16", "-1e-20", "0", "-1e-8"])
def test_a_quiet_first_window_does_not_set_the_units(tmp_path, first):
    folder = shutil.copytree(FAULTS / "quiet-first-window", tmp_path / "home")
    edit(folder / "demand.csv", "-1e-16", first)
    scenario = pf.load_scenario(folder / "scenario.toml")
    assert pf.simulate(scenario, "greedy").total_cost == pytest.approx(0.4)
    for solver in SOLVERS:
        assert by_mpc(scenario, solver, horizon=2) == pytest.approx(0.4), solver


@pytest.mark.parametrize("name", ["dear-unused-edge", "big-load-beside-small"])
def test_the_certificate_refuses_an_answer_that_was_found_in_coarse_units(name):
    horizon = stepped(fault(name)).horizon()
    _, problem, supply = state(horizon)
    coarse = Units(1e9, 1.0) if "load" in name else Units(1.0, 1e9)
    wrong = HighsSolver(coarse).solve(problem, supply)
    assert abs(problem.cost_terms(wrong.x).sum() - BATTERY) > 0.01
    assert gap_residual(problem, supply, wrong, Units.of_horizon(horizon)) > 1e3 * KKT_TOLERANCE


def test_a_run_that_beats_the_plan_is_an_error():
    scenario = fault("dear-unused-edge")
    truth = pf.ground_truth(scenario)
    too_dear = replace(truth, plan=replace(truth.plan, total_cost=1.001 * truth.plan.total_cost))
    with pytest.raises(pf.RunError, match="beats the certified plan"):
        score(pf.simulate(scenario, "mpc"), too_dear)


def with_edge(recipe, ends, upper, toll):
    def widened(table, value):
        return np.column_stack([table, np.full(STEPS, value)])

    return replace(
        recipe,
        ends=[*recipe.ends, ends],
        costs=[*recipe.costs, pf.Linear(upper=upper)],
        tolls=widened(recipe.tolls, toll),
        lower=widened(recipe.lower, 0.0),
        upper=widened(recipe.upper, upper),
        efficiency=np.append(recipe.efficiency, 1),
        delays=np.append(recipe.delays, 0),
        sent=np.append(recipe.sent, 0),
    )


def with_node(recipe, name, kind, supply):
    supplies = np.column_stack([recipe.supply, np.full(STEPS, supply)])
    return replace(recipe, kinds=recipe.kinds | {name: kind}, supply=supplies, start=np.append(recipe.start, 0))


def with_an_idle_edge(recipe, rng):
    ends = tuple(map(str, rng.choice(list(recipe.kinds), 2, replace=False)))
    return with_edge(recipe, ends, float(rng.choice([1, np.inf])), float(rng.choice([999_999, 1e9, 1e12])))


def with_a_free_load(recipe, rng):
    """An edge with no room keeps the network connected."""
    load = float(rng.choice([1e6, 1e9]))
    recipe = with_node(recipe, "sea", pf.Reservoir(), 0.0)
    recipe = with_node(recipe, "smelter", pf.Junction(shortage=5, spill=5), -load)
    recipe = with_edge(recipe, ("sea", "smelter"), float(rng.choice([1, 2, np.inf])) * load, 0.0)
    return with_edge(recipe, ("sea", "n0"), 0.0, 0.0)


def with_residues(recipe, rng):
    own = [not isinstance(kind, pf.Reservoir) for kind in recipe.kinds.values()]
    residues = own * rng.choice([-1e-16, 1e-16, -1e-20], recipe.supply.shape)
    return replace(recipe, supply=np.where(recipe.supply == 0, residues, recipe.supply))


def in_other_units_of_time(recipe, rng):
    """A unit becomes `factor` units. A leak that leaves nothing does so in any units."""
    factor = float(rng.choice([3600, 1 / 4]))
    kinds = dict(recipe.kinds)
    for name, kind in recipe.kinds.items():
        if isinstance(kind, pf.Store):
            kinds[name] = replace(kind, holding=kind.holding / factor, leak=1 - (1 - kind.leak) ** (1 / factor))
    rates = {name: getattr(recipe, name) / factor for name in ("lower", "upper", "sent", "supply")}
    costs = [pf.Linear(lower=cost.lower / factor, upper=cost.upper / factor) for cost in recipe.costs]
    return replace(recipe, kinds=kinds, costs=costs, step=recipe.step * factor, **rates)


def costs_of(recipe):
    scenario = recipe.scenario()
    costs = {solver: by_mpc(scenario, solver, horizon=STEPS * scenario.step) for solver in SOLVERS}
    return costs | {"plan": pf.plan(scenario).total_cost, "greedy": pf.simulate(scenario, "greedy").total_cost}


@pytest.mark.parametrize("seed", range(10))
def test_things_that_cannot_matter_change_no_cost(seed):
    recipe = random_recipe(seed, outages=False)
    expected = costs_of(recipe)
    for change in (with_an_idle_edge, with_a_free_load, with_residues, in_other_units_of_time):
        changed = change(recipe, np.random.default_rng([26, seed]))
        assert costs_of(changed) == pytest.approx(expected, rel=1e-4), change.__name__
