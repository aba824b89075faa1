"""run, solve and check, with their files and exit codes."""

from pathlib import Path

import numpy as np
import pytest

import priceflow as pf
from conftest import ROOT, STARTER_NAMES, edit, read_csv
from priceflow_bench import score
from priceflow_bench.cli.sweep_summary import print_sweep
from priceflow_bench.results import read_results


@pytest.mark.painted
def test_run_writes_the_files_of_the_design(cli, depots, tmp_path):
    assert cli("run", depots, "--set", "gain=2", "--out", "out").status == 0
    nodes, edges = ["Plant", "Hub", "North", "East", "City"], ["rail", "road", "north", "east", "city", "ring"]
    for name, columns in {
        "flows": edges,
        "optimal_flows": edges,
        "storage": nodes,
        "prices": nodes,
        "supply": nodes,
    }.items():
        rows = read_csv(f"out/{name}.csv")
        assert list(rows[0]) == ["time", *columns]
        assert (len(rows), rows[3]["time"], rows[-1]["time"]) == (241, "0.3", "24.0")
    (summary,) = read_csv("out/summary.csv")
    assert (summary["status"], summary["parameters"]) == ("ok", '{"gain": 2.0, "storage_gain": 1.0}')
    flows, optimum = (np.loadtxt(f"out/{n}.csv", delimiter=",", skiprows=1)[:, 1:] for n in ("flows", "optimal_flows"))
    assert float(summary["tracking_error"]) == pytest.approx(np.linalg.norm(flows - optimum) / np.linalg.norm(optimum))
    assert float(summary["final_error"]) < 1e-6
    assert (tmp_path / "out/run.png").exists()


def test_the_triangle_runs_and_solves(cli, triangle):
    assert cli("run", triangle, "--instants", "7", "--out", "out").status == 0
    assert cli("solve", triangle, "--time", "4", "--out", "static").status == 0
    at_four = read_csv("out/optimal_flows.csv")[4]
    for row in read_csv("static/flows.csv"):
        assert float(row["flow"]) == pytest.approx(float(at_four[row["edge"]]), abs=1e-8)
    assert list(read_csv("static/prices.csv")[0]) == ["node", "price"]


def test_results_convert_to_pandas_and_plot_themselves(depots):
    scenario = pf.load_scenario(depots)
    run, truth = pf.simulate(scenario, instants=5), pf.ground_truth(scenario, instants=5)
    assert run.to_pandas()["storage"].loc[0.0, "Plant"] == 8
    assert score(run, truth).to_pandas()["final_error"] < 1e-6
    assert len(run.plot(truth).axes) == 3


def overload(depots):
    edit(depots.with_name("edges.csv"), "road,Plant,North,quadratic,1.0,0,", "road,Plant,North,logcos,1.0,,5")


def test_check_names_the_overloaded_cut_and_when(cli, depots):
    fine = cli("check", depots)
    assert fine.status == 0 and fine.out.count(": holds") == 5
    overload(depots)  # the plant can ship 15, and makes more from t = 13.3 to 16.7
    result = cli("check", depots)
    assert result.status == 1
    assert "Overloaded from t = 13.5 to t = 16.5: at worst, the cut of edges rail, road" in result.out
    assert "Assumption 3 (every cut can carry its load): does not hold" in result.out


def test_an_infeasible_run_exits_3_with_the_cut(cli, depots, tmp_path):
    overload(depots)
    result = cli("run", depots, "--out", "out")
    assert result.status == 3 and "diverged" in result.err and "rail, road" in result.err
    assert not (tmp_path / "out").exists()
    assert cli("solve", depots, "--time", "15").status == 3


def test_a_run_that_oscillates_hopelessly_fast_stops(cli, depots):
    result = cli("run", depots, "--controller", "pi", "--set", "integral=1e14", "--instants", "2")
    assert result.status == 3 and "too stiff" in result.err


@pytest.mark.parametrize(
    ("file", "old", "new", "words"),
    [
        ("edges.csv", "ring,East,City", "ring,Isle,Rock", ["edges.csv", "disconnected", "'Isle', 'Rock'"]),
        ("edges.csv", "quadratic,0.4", "quadratic,-0.4", ["edges.csv, row 4", "'north'", "not strictly convex"]),
        ("edges.csv", "logcos,0.2", "logcoss,0.2", ["row 6", "Did you mean 'logcos'"]),
        ("edges.csv", "capacity", "capcity", ["'capcity'", "Did you mean 'capacity'"]),
        ("edges.csv", "source", "sorce", ["'source' is missing", "'sorce'"]),
        ("edges.csv", "0.5,,10", "0.5,,", ["row 2", "'rail'", "needs a capacity"]),
        ("edges.csv", "1.0,0,", "1.0,0,7", ["row 3", "'road'", "has no capacity"]),
        ("edges.csv", "0.8", "__import__('os')", ["row 7", "'weight'", "not a finite number"]),
        ("edges.csv", "0.8,0,", "0,8,0,1", ["row 7", "more cells"]),
        ("edges.csv", "ring,", "rail,", ["row 7", "same name"]),
        ("edges.csv", "road,", '"road,', ["row 3", "quotation mark"]),
        ("supply.csv", "13.34", "14.34", ["supply.csv", "unbalanced", "sums to 1 at t = 3 (row 5)", "slack"]),
        ("supply.csv", "North", "Nrth", ["supply.csv", "Did you mean 'North'"]),
        ("supply.csv", "13.34", "", ["row 5", "'Plant'", "missing"]),
        ("supply.csv", "\n4,", "\n3,", ["repeated", "row 5", "row 6"]),
        ("scenario.toml", "horizon = 24.0", "horizon = 30", ["past the data", "supply.csv"]),
        ("scenario.toml", "horizon", "horizn", ["[time]", "Did you mean 'horizon'"]),
        ("scenario.toml", "step = 0.1", "step = 1e-9", ["24,000,000,000 steps", "limit"]),
        ("scenario.toml", "step = 0.1", "step = nan", ["step must be a finite number"]),
        ("scenario.toml", "Plant = 8.0", "Plnt = 8.0", ["initial storage", "Did you mean 'Plant'"]),
        ("scenario.toml", "edges.csv", "edge.csv", ["no such file", "Did you mean 'edges.csv'"]),
        ("scenario.toml", "[time]", "[time", ["not valid TOML", "line 12"]),
        ("scenario.toml", "[network]", "format_version = 2\n[network]", ["Upgrade priceflow"]),
    ],
)
def test_bad_input_exits_2_and_names_the_cause(cli, depots, tmp_path, file, old, new, words):
    edit(depots.with_name(file), old, new)
    (tmp_path / "out").mkdir()
    (tmp_path / "out/flows.csv").write_text("earlier")
    result = cli("run", depots, "--out", "out")
    assert result.status == 2
    assert [word for word in words if word not in result.err] == []
    assert [(path.name, path.read_text()) for path in (tmp_path / "out").iterdir()] == [("flows.csv", "earlier")]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--controller", "prcing"], "Did you mean 'pricing'? Valid: pricing, feedforward"),
        (["--set", "gian=2"], "Valid: gain, storage_gain"),
        (["--set", "gain=fast"], "must be a finite number"),
        (["--set", "gain=-1"], "must be positive"),
        (["--set", "gain"], "KEY=VALUE"),
        (["--out", "depots"], "would overwrite the input file supply.csv"),
        (["--out", "depots/edges.csv/x"], "not a folder"),
    ],
)
def test_bad_arguments(cli, depots, arguments, words):
    result = cli("run", depots, *arguments)
    assert result.status == 2 and words in result.err


@pytest.mark.parametrize(
    "command", ["run", "solve", "check", "paper", "bench", "compare", "report", "reproduce", "list"]
)
def test_help(cli, command):
    result = cli(command, "--help")
    assert result.status == 0 and "Exit status" in result.out


@pytest.mark.painted
@pytest.mark.parametrize("name", STARTER_NAMES)
def test_the_commands_need_no_options_on_a_starter_and_say_the_verdict_first(cli, name, monkeypatch):
    assert "  priceflow check scenario.toml\n" in cli("init", name, "--example", name).out
    monkeypatch.chdir(name)
    openings = {"check": ("The scenario is fine.", "The plant can be run"), "plan": f"Running {name} costs at least"}
    openings["run"] = (f"On {name}, pricing ", "The paper's law, pricing, cannot handle this scenario, so mpc runs")
    for command, opening in openings.items():
        result = cli(command)
        verdict = result.out.split("\n\n")[-1] if command == "check" else result.out  # what was read comes first
        assert result.status == 0 and verdict.startswith(opening) and " inf" not in result.out
    if name == "supply-chain":  # the manual's examples run the other starters' suites
        result = cli("bench", "suite.toml")
        assert result.status == 0 and result.out.startswith("On supply-chain, mpc does best")


def test_another_controller_stands_in_only_if_none_was_chosen(cli, town):
    assert cli("run", town, "--instants", 3, "--out", "out").status == 0
    assert read_csv("out/summary.csv")[0]["controller"] == "mpc"
    for choice in (["--controller", "pricing"], ["--set", "gain=1"]):
        result = cli("run", town, "--instants", 3, *choice)
        assert result.status == 3 and "diverged" in result.err


def test_a_large_suite_with_failures_ends_on_one_screen(capsys):
    rows = read_results(ROOT / "results/default/results.csv")
    for row in rows[::7]:
        row |= {"status": "failed", "message": "the run diverged " * 30}
    assert print_sweep(rows, 0, Path("results/runs/default"), table=False, report=True) == 3
    lines = "".join(capsys.readouterr()).splitlines()
    assert len(lines) <= 30 and max(map(len, lines)) <= 100 and any("report.html" in line for line in lines)
    print_sweep(rows, 0, Path("out"), table=True, report=True)
    printed = capsys.readouterr()
    assert len(printed.out.splitlines()) > len(rows) and len(printed.err.splitlines()) == len(rows[::7])


def test_run_writes_the_controllers_state(cli, triangle):
    assert cli("run", triangle, "--controller", "observer", "--states", "--instants", 3, "--out", "out").status == 0
    states, prices = read_csv("out/states.csv")[-1], read_csv("out/prices.csv")[-1]
    assert all(states[f"prices[{node}]"] == price for node, price in prices.items() if node != "time")
    assert len(states) > len(prices)
