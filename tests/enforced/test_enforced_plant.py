"""The enforced plant against its rules written out by hand, and against another simulator's published cost."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from plants import STEPS, assert_follows_the_rules, random_recipe, replay, wild_commands

import priceflow as pf
from conftest import edit
from priceflow_bench import score


@pytest.mark.parametrize("seed", range(40))
def test_linear_plants_follow_the_rules_as_written_by_hand(seed):
    recipe = random_recipe(seed)
    assert_follows_the_rules(recipe, seed, level_error=1e-12, cost_error=1e-11)


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize("seed", range(20))
def test_any_commands_conserve_goods_keep_the_limits_and_never_beat_the_plan(seed, curved):
    recipe = random_recipe(seed, curved=curved)
    scenario = recipe.scenario()
    truth = pf.ground_truth(scenario, instants=1)
    kinds = scenario.network.kinds
    own = ~kinds.reservoirs
    h = recipe.step
    for attempt in range(3):
        run = replay(scenario, wild_commands(recipe, [seed, attempt]))
        sent = run.flows[:-1]
        left = np.vstack([np.tile(recipe.sent, (3, 1)), sent])
        arrived = np.column_stack([left[3 - late : 3 - late + STEPS, e] for e, late in enumerate(recipe.delays)])
        lost = h * (sent - recipe.efficiency * arrived).sum()
        leaked = ((1 - (1 - kinds.leak) ** h) * run.storage[:-1]).sum()
        added = h * recipe.supply.sum() + run.shortage[:-1].sum() - run.spill[:-1].sum()
        size = np.abs(sent).max() + np.abs(run.storage).max() + np.abs(recipe.supply).max()
        assert (run.storage[-1] - run.storage[0]).sum() == pytest.approx(added - lost - leaked, abs=1e-11 * size)
        assert (run.storage[:, kinds.junctions] == 0).all()
        assert ((kinds.min <= run.storage) & (run.storage <= kinds.max))[:, own & kinds.stores].all()
        assert run.total_cost >= truth.plan.total_cost - 1e-7 * truth.plan.cost_scale


def test_the_microgrid_costs_what_its_own_simulator_and_an_independent_plan_found(microgrid):
    scenario = pf.load_scenario(microgrid)
    flows = pd.read_csv(microgrid.parent / "rule_flows.csv")[list(scenario.network.edges)].to_numpy()
    # The table's flows have ten digits.
    assert replay(scenario, flows[:336]).total_cost == pytest.approx(7_537_368.01, abs=0.01)
    assert pf.plan(scenario).total_cost == pytest.approx(1_377_682.12, abs=0.005)


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, lambda plant: pickle.loads(pickle.dumps(plant))])
def test_a_copy_in_the_middle_of_a_run_keeps_the_goods_in_transit(starter, duplicate):
    scenario = pf.load_scenario(starter("supply-chain"))
    commands = np.random.default_rng(0).uniform(0, 40, (42, 3))
    plant = pf.Simulator(scenario, measures=("levels", "in_transit"))
    for command in commands[:10]:
        plant.step(command)
    other = duplicate(plant)
    plant.step(np.zeros(3))
    for command in commands[10:]:
        other.step(command)
    assert other.cost == replay(scenario, commands).total_cost


@pytest.mark.parametrize("name", ["battery", "supply-chain"])
@pytest.mark.parametrize("command", [0.0, 1e9, -1e9])
def test_lazy_and_reckless_controllers_rank_below_mpc(starter, name, command):
    scenario = pf.load_scenario(starter(name))
    truth = pf.ground_truth(scenario)
    cheat = score(replay(scenario, np.full(truth.flows.shape, command)[1:]), truth)
    honest = score(pf.simulate(scenario, pf.make_controller("mpc", solver="highs")), truth)
    assert cheat.excess_cost > 100 * honest.excess_cost >= 0
    assert cheat.unmet_share + cheat.spilled_share > 0.1


@pytest.mark.parametrize(
    ("name", "file", "old", "new", "words"),
    [
        ("battery", "edges.csv", "0.01,3,0.95\ndis", "0.01,3,1.05\ndis", ["edges.csv", "5", "efficiency"]),
        ("supply-chain", "edges.csv", "0.98,2", "0.98,1.5", ["to_south", "whole number of steps"]),
        ("supply-chain", "edges.csv", "0.98,2", "0.98,-1", ["edges.csv", "4", "delay"]),
        ("supply-chain", "nodes.csv", "0.1,0.01,free,30\nsouth", "0.1,2,free,30\nsouth", ["nodes.csv", "4", "leak"]),
        ("battery", "nodes.csv", "at-least", "atleast", ["nodes.csv", "4", "at-least"]),
        ("battery", "scenario.toml", 'table = "sun.csv"', 'table = "sun.csv"\nsets = "uper"', ["upper"]),
        ("battery", "sun.csv", "\n3,0", "\n3,-1", ["sun.csv", "solar", "3"]),
        ("battery", "scenario.toml", "enforce_limits = true", "enforce_limits = false", ["only the enforced plant"]),
    ],
)
def test_bad_input_is_named_with_its_place(cli, starter, name, file, old, new, words):
    scenario = starter(name)
    edit(scenario.parent / file, old, new)
    finished = cli("plan", scenario)
    assert finished.status == 2
    assert all(word in finished.err for word in words), finished.err


def test_a_loss_on_a_two_way_edge_is_refused_with_its_row(tmp_path):
    (tmp_path / "edges.csv").write_text(
        "source,target,cost,weight,efficiency\na,b,quadratic,1,1\nb,c,quadratic,1,0.9\n"
    )
    with pytest.raises(pf.InputError, match=r"row 3.*one-way"):
        pf.load_network(tmp_path / "edges.csv")


def test_the_names_that_users_try_first_mean_the_same(starter):
    path = starter("supply-chain")
    cost = pf.plan(pf.load_scenario(path)).total_cost
    edit(path.parent / "edges.csv", "delay", "lead_time")
    edit(path.parent / "nodes.csv", "holding", "holding_cost")
    assert pf.plan(pf.load_scenario(path)).total_cost == cost


@pytest.mark.parametrize("cell", ["n/a", "NaN", "#DIV/0!", "about 0.0005"])
def test_a_column_with_no_number_holds_remarks_and_any_other_is_read_whole(starter, cell):
    path = starter("battery")
    edit(path.parent / "nodes.csv", "0.0005", cell)
    assert "passed over the column 'leak', which has no number" in pf.load_scenario(path).notes[0]
    edges = path.parent / "edges.csv"
    edges.write_text(f"source,target,cost,toll,delay\na,b,linear,1,2\nb,c,linear,1,{cell}\n")
    with pytest.raises(pf.InputError, match="row 3, column 'delay'"):
        pf.load_network(edges)


@pytest.mark.parametrize("cost", ["toll,delay\na,b,linear", "weight,delay\na,b,quadratic"])
def test_a_delay_in_words_is_a_remark_on_either_plant(tmp_path, cost):
    edges = tmp_path / "edges.csv"
    edges.write_text(f"source,target,cost,{cost},1,2 days\n")
    with pytest.warns(UserWarning, match="'delay', which has no number"):
        assert not pf.load_network(edges).delay.any()


def test_an_infinite_toll_is_refused_with_its_row(tmp_path):
    edges = tmp_path / "edges.csv"
    edges.write_text("source,target,cost,toll\na,b,linear,1\nb,c,linear,inf\n")
    with pytest.raises(pf.InputError, match="row 3"):
        pf.load_network(edges)
