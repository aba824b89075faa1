"""A node can lack only what it owes, in the plant and in the plan."""

import numpy as np
import pyomo.environ as pyo
import pytest
from plants import (
    STEPS,
    assert_follows_the_rules,
    forced_by_hand,
    owed_by_hand,
    random_recipe,
    replay,
    wild_commands,
    with_cheap_shortages,
)

import priceflow as pf
from conftest import FAULTS, edit, fault
from priceflow_bench import score


@pytest.mark.parametrize(("name", "cost"), [("empty-store-ships", 640), ("shortage-is-sold", 2.3)])
@pytest.mark.parametrize("solver", ["interior", "highs", "ipopt"])
def test_neither_the_plan_nor_mpc_ships_goods_that_do_not_exist(name, cost, solver):
    scenario = fault(name)
    assert pf.plan(scenario).total_cost == pytest.approx(cost)
    assert pf.simulate(scenario, pf.make_controller("mpc", solver=solver)).total_cost == pytest.approx(cost)


def test_a_free_backlog_earns_nothing_and_gets_a_note():
    scenario = fault("backlog-earns")
    assert pf.plan(scenario).total_cost == pytest.approx(80)
    assert any("backlog" in note and "free at 'shop'" in note for note in scenario.notes)


def test_a_priced_backlog_is_avoided(tmp_path):
    folder = tmp_path / "shop"
    folder.mkdir()
    for path in (FAULTS / "backlog-earns").iterdir():
        (folder / path.name).write_bytes(path.read_bytes())
    edit(folder / "nodes.csv", "end,shortage", "end,backlog")
    edit(folder / "nodes.csv", "free,9", "free,2")
    scenario = pf.load_scenario(folder / "scenario.toml")
    assert not any("backlog" in note for note in scenario.notes)
    assert pf.plan(scenario).total_cost == pytest.approx(100)
    assert pf.simulate(scenario, "mpc").total_cost == pytest.approx(100, rel=1e-5)


def test_a_holding_income_beside_a_backlog_is_refused():
    kinds = {"mill": pf.Reservoir(), "shop": pf.Store(-5, 5, holding=-1)}
    network = pf.Network([("mill", "shop")], pf.Linear(1), kinds=kinds)
    with pytest.raises(pf.InputError, match="'shop' earns by holding goods"):
        pf.Scenario(network, pf.Harmonics.constant(network, {}), horizon=2, step=1)


def test_all_outflows_of_a_short_node_are_cut_by_one_share_and_are_not_paid_for():
    kinds = {"depot": pf.Store(0, 10, end="free"), "a": pf.Store(0, 99, 0, end="free"), "b": pf.Reservoir()}
    network = pf.Network([("depot", "a"), ("depot", "b")], [pf.Linear(1), pf.Linear(2, lower=1)], kinds=kinds)
    scenario = pf.Scenario(network, pf.Harmonics.constant(network, {}), horizon=1, step=1, storage={"depot": 4})
    run = replay(scenario, [[6, 3]])
    # The depot owes the forced unit, which leaves its 4 for the 6 + 2 beyond that.
    assert run.flows[0] == pytest.approx([3, 2])
    assert run.shortage[0] == pytest.approx([1, 0, 0])
    assert run.bill == pytest.approx(3 * 1 + 2 * 2)


def test_a_huge_circulation_is_cleared_exactly_although_cutting_again_and_again_would_take_ages():
    kinds = {"a": pf.Junction(), "b": pf.Junction(), "out": pf.Reservoir()}
    network = pf.Network([("a", "b"), ("b", "a"), ("b", "out")], pf.Linear(), kinds=kinds)
    scenario = pf.Scenario(network, pf.Harmonics.constant(network, {"a": 1}), horizon=1, step=1)
    # Of all that b ships, 2 parts in a million leave. That must be the 1 which a supplies.
    run = replay(scenario, [[1e6, 1e6 - 2, 2]])
    assert run.flows[0] == pytest.approx([5e5, 5e5 - 1, 1], rel=1e-8)
    assert not run.imbalances()


@pytest.mark.parametrize("seed", range(30))
def test_linear_plants_with_backlogs_follow_the_rules_as_written_by_hand(seed):
    recipe = with_cheap_shortages(random_recipe(seed), seed)
    assert_follows_the_rules(recipe, seed, level_error=1e-11, cost_error=1e-10)


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize("seed", range(25))
def test_under_wild_commands_no_node_lacks_more_than_it_owes_and_no_run_beats_the_plan(seed, curved):
    recipe = with_cheap_shortages(random_recipe(seed, curved=curved), seed)
    scenario = recipe.scenario()
    truth = pf.ground_truth(scenario)
    owed = np.array([list(owed_by_hand(recipe, k, forced_by_hand(recipe, k)).values()) for k in range(STEPS)])
    # A barrier keeps its flow a billionth of its range inside its bound.
    tolerance = 1e-7 * recipe.step * np.abs(recipe.supply).max()
    assert (truth.plan.shortage[:-1] <= owed + tolerance).all()
    near_the_plan = truth.plan.flows[:-1] * np.random.default_rng(seed).uniform(1, 1.01, recipe.lower.shape)
    for commands in [near_the_plan, *(wild_commands(recipe, [seed, attempt]) for attempt in range(3))]:
        run = replay(scenario, commands)
        assert (run.shortage[:-1] <= owed + tolerance).all()
        assert score(run, truth).excess_cost >= 0


@pytest.mark.parametrize("seed", range(8))
def test_the_pyomo_model_of_a_plant_with_backlogs_has_the_plans_cost(seed):
    scenario = with_cheap_shortages(random_recipe(seed), seed).scenario()
    plan = pf.plan(scenario)
    model = scenario.to_pyomo()
    pyo.SolverFactory("appsi_highs").solve(model)
    assert pyo.value(model.cost) == pytest.approx(plan.total_cost, abs=1e-6 * plan.cost_scale)


def test_mpc_sees_a_line_return_although_nothing_else_passes_its_junction():
    kinds = {"near": pf.Reservoir(1), "far": pf.Reservoir(2), "valve": pf.Junction(), "town": pf.Junction()}
    ends = [("near", "valve"), ("valve", "town"), ("far", "town")]
    network = pf.Network(ends, pf.Linear(upper=9), edges=["feed", "main", "spare"], kinds=kinds)
    supply = pf.Harmonics.constant(network, {"town": -4})
    for failing in ("feed", "main"):
        scenario = pf.Scenario(network, supply, horizon=8, step=1, outages=[(failing, 2, 5)], shortage=9, spill=1)
        _, _, spare = pf.simulate(scenario, "mpc").flows[:-1].T
        # The first probe to get through is that of the step from t = 5.
        assert spare == pytest.approx([0, 0, 4, 4, 4, 4, 0, 0], abs=1e-4)
