"""A user's function as a family of scenarios."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import priceflow as pf
import priceflow_bench as bench
from conftest import ROOT, edit, read_csv

FAMILIES = """
from pathlib import Path

import numpy as np
import priceflow as pf

DATA = Path(__file__).parent / "data"


def district(size, seed, weight=1.0):
    size = size or 3
    network = pf.Network([(f"n{k}", f"n{k + 1}") for k in range(size - 1)], pf.Quadratic(weight))
    supply = pf.Harmonics.constant(network, {"n0": 1 + seed, f"n{size - 1}": -1 - seed})
    return pf.Scenario(network, supply, horizon=1, step=0.25)


def moody(size, seed):
    if seed == 1:
        return 1 / 0
    if seed == 2:
        return pf.Network([], pf.Quadratic(1))
    return "a scenario" if seed == 3 else district(size, seed)


def forgetful(size, seed):
    return district(size, np.random.default_rng().random())


def lake(size, seed):
    return pf.load_scenario(DATA / f"lake{seed}.toml").draw(seed)
"""


@pytest.fixture
def run(cli):
    """Runs a suite with these keys, and gives its rows."""
    Path("mine.py").write_text(FAMILIES)

    def run_suite(keys, *options, status=0):
        Path("suite.toml").write_text(f'controllers = ["tracker"]\ninstants = 5\n{keys}')
        ended = cli("bench", "suite.toml", "--out", "out", *(options or ["--no-report"]))
        assert ended.status == status, ended.err
        return ended.err if status == 2 else read_csv("out/results.csv")

    return run_suite


def test_a_function_is_swept_over_sizes_seeds_and_options(run):
    keys = 'families = ["mine.py:district"]\nsizes = [3, 5, 9]\nseeds = [0, 1]\noptions = { weight = [1, 2] }'
    rows = run(keys, "--jobs", "2")
    assert len(rows) == 12
    for row in rows:  # one flow passes through every edge of a path, for a time of 1
        flow, edges = 1 + int(row["seed"]), int(row["nodes"]) - 1
        assert row["scenario"] == f"district-{row['nodes']} weight={row['weight']}"
        assert float(row["total_cost"]) == pytest.approx(edges * float(row["weight"]) * flow**2 / 2)
    assert {point["nodes"] for point in read_csv("out/figures/sizes.csv")} == {"3", "5", "9"}
    assert Path("out/cache/.gitignore").read_text() == "*\n"


@pytest.mark.usefixtures("run")
def test_a_blocks_keys_apply_to_the_scenario_that_a_function_returns():
    keys = 'disturbances = { noise = 0.1 }\nplant = { shortage = 9 }\ninitial_prices = "optimal"'
    Path("suite.toml").write_text(f'families = ["mine.py:district"]\nseeds = [4]\n{keys}')
    scenario = bench.suite_scenario("suite.toml", "district")
    assert scenario.disturbances == pf.Disturbances(noise=0.1, seed=4)
    assert scenario.enforce_limits
    assert np.ptp(scenario.prices) == pytest.approx(2 * 5)


def test_a_swept_key_names_only_the_scenarios_that_it_changes(run):
    rows = run('families = ["mine.py:district", "path"]\nsizes = [3]\nhorizon = [0.1, 0.2]\noptions.weight = [1, 2]')
    names = {"district-3 weight=1", "district-3 weight=2", "path-3 horizon=0.1", "path-3 horizon=0.2"}
    assert sorted(row["scenario"] for row in rows) == sorted(names)


def test_a_failure_costs_only_its_cases_and_names_its_line(run):
    rows = run('families = ["mine.py:moody"]\nseeds = { count = 4 }', status=3)
    assert [row["status"] for row in rows] == ["ok", "failed", "failed", "failed"]
    assert rows[1]["message"].endswith("ZeroDivisionError: division by zero (mine.py, line 19)")
    assert rows[2]["message"].endswith("(mine.py, line 21)")
    assert rows[3]["message"].endswith("moody must return a Scenario, not a str (mine.py, line 17)")


def test_a_function_that_ignores_its_seed_is_not_scored_against_another_scenario(run):
    (row,) = run('families = ["mine.py:forgetful"]', status=3)
    assert "two scenarios for one size and seed" in row["message"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('families = ["mine.py:district"]\nhorizon = 3', "horizon shapes the built-in families alone"),
        ('families = ["mine.py:district"]\noptions = { pipes = 2 }', "unexpected keyword argument 'pipes'"),
        ('families = ["mine.py:distrct"]', "district"),
        ('families = ["mine.py"]', "file.py:function"),
        ('families = ["grid"]\nsizes = [4]\noptions = { pipes = 2 }', "options go to a family of your own"),
        ('families = ["mine.py:district"]\noptions = { weight = 2026-01-01 }', "write a date in quotes"),
    ],
)
def test_a_mistake_in_the_suite_stops_it_before_it_starts(run, keys, message):
    assert message in run(keys, status=2)


def test_an_edit_runs_the_cases_again_and_the_stored_copy_outlives_the_file(run, cli):
    keys = 'families = ["mine.py:district"]'
    (before,) = run(keys)
    edit(Path("mine.py"), "weight=1.0", "weight=3.0")
    (after,) = run(keys)
    assert float(after["total_cost"]) == pytest.approx(3 * float(before["total_cost"]))
    Path("mine.py").unlink()
    assert cli("reproduce", "out", "--no-report").status == 0


def test_a_seed_may_choose_a_file_whose_tables_travel_with_it_and_which_gets_its_own_bound(run):
    data = shutil.copytree(ROOT / "tests/faults/amounts-one-time", Path("data"))
    stated = (data / "scenario.toml").read_text()
    (data / "lake0.toml").write_text(stated)
    (data / "lake1.toml").write_text(stated.replace("horizon = 48", "horizon = 72"))
    rows = run('families = ["mine.py:lake"]\nseeds = [0, 1]')
    assert [float(row["expected_bound"]) for row in rows] == pytest.approx([2 * 20, 3 * 20])
    shutil.rmtree(data)
    assert bench.suite_scenario("out", "lake", seed=1).horizon == 72


def test_tune_takes_the_scenarios_of_a_function(run, cli):
    Path("suite.toml").write_text('families = ["mine.py:district"]')
    assert '{ name = "pricing"' in cli("tune", "pricing", "--suite", "suite.toml", "--budget", "2").out
