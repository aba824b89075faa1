"""The integral error, the ranking, the tuning, and the first steps of a new user."""

import html
import subprocess
import sys
from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import expm

import priceflow as pf
import priceflow_bench as bench
from conftest import ROOT, read_csv
from oracles import random_problem, switching_scenario
from priceflow_bench.reports import latex, sentences, summary, verdict
from priceflow_bench.results import COLUMNS


def gauss(cuts, function):
    nodes, weights = np.polynomial.legendre.leggauss(6)
    pairs = pairwise(cuts)
    return sum(
        (b - a) / 2 * w * function((a + b + (b - a) * x) / 2)
        for a, b in pairs
        for x, w in zip(nodes, weights, strict=True)
    )


@pytest.mark.parametrize("gains", [(1, 1), (3, 10), (1e4, 300)])
def test_the_integral_error_of_a_stiff_transient_is_the_closed_forms(gains):
    problem, (gain, storage_gain) = random_problem(2), gains
    B, eye = problem.incidence, np.eye(8)
    scenario = switching_scenario(problem.network, 2, switch=9, horizon=2)
    system = np.block([[-storage_gain * B @ B.T, eye], [-eye, -gain * eye]])
    imbalance = B @ problem.g_and_h(B.T @ scenario.prices)[0] + scenario.supply.value(0)
    start = np.append(scenario.storage - scenario.storage.mean(), imbalance)

    def squares(time):
        (x, z), supply = np.split(expm(system * time) @ start, 2), scenario.supply.value(time)
        optimum, flows = problem.optimum(supply)[0], problem.optimum(supply - z)[0] - storage_gain * B.T @ x
        return np.array([np.sum((flows - optimum) ** 2), np.sum(optimum**2)])

    error, size = gauss([0, *np.geomspace(1e-5, 0.2, 12), *np.linspace(0.4, 2, 9)], squares)
    controller = pf.make_controller("pricing", gain=gain, storage_gain=storage_gain)
    for step, instants in ((2, 1), (0.5, None), (0.01, 11)):
        run = pf.simulate(switching_scenario(problem.network, 2, 9, 2, step), controller, instants=instants)
        assert run.integral_error == pytest.approx(np.sqrt(error / size), rel=1e-3)


@pytest.mark.parametrize("step", [0.01, 0.3, 2.5])
def test_the_integral_error_of_held_flows_is_exact(step):
    network = pf.Network([("a", "b")] * 2, pf.Quadratic([1, 3]))
    supply = pf.Harmonics(network, [("a", 4, 3, 0), ("b", -4, 3, 0)])
    scenario = pf.Scenario(network, supply, horizon=5, step=step, outages=[("2", 1.234)])

    def squares(time, held):
        """Line 2 carries a quarter until it fails. The tracker is not told."""
        optimum = np.array([3, 1] if time < 1.234 else [4, 0]) * np.sin(3 * time)
        return np.sum((optimum - np.array([3, time < 1.234]) * held) ** 2)

    spans = zip(scenario.times, scenario.times[1:], strict=False)
    error = sum(quad(squares, a, b, (np.sin(3 * a),), points=[np.clip(1.234, a, b)])[0] for a, b in spans)
    size = quad(squares, 0, 5, (0,), points=[1.234])[0]
    for instants in (1, None):
        run, truth = pf.simulate(scenario, "tracker", instants=instants), pf.ground_truth(scenario, instants=1)
        assert run.integral_error == pytest.approx(np.sqrt(error / size), rel=1e-3)
    assert bench.score(pf.simulate(scenario, "tracker", instants=1), truth).integral_error == run.integral_error


def test_an_exact_controller_has_next_to_no_integral_error_also_on_pipes():
    network = pf.generate_network("grid", 9, costs="power")
    scenario = pf.Scenario(network, pf.Harmonics.random(network), horizon=1, step=1)
    assert pf.simulate(scenario, "feedforward").integral_error < 1e-5


def made_up(label, error, seed=0, knows="supply", **more):
    names = {"scenario": "s", "seed": seed, "controller": label, "label": label, "status": "ok", "knows": knows}
    return dict.fromkeys(COLUMNS) | names | {"integral_error": error, "tracking_error": 1 / error} | more


def test_a_marked_run_ranks_last_and_is_never_bold():
    rows = [
        made_up("overloads", 0.011, capacity_violation=0.01),
        made_up("unlevelled", 0.022, unlevelled_share=1),
        *(made_up("poor", 0.543, seed) for seed in range(3)),
        *(made_up("good", error, seed) for seed, error in enumerate([0.33, 0.31, 0.39])),
        made_up("blind", 0.55, None, knows="storage"),
        made_up("blinder", 0.66, None, knows="storage"),
    ]
    (block,) = verdict.blocks(rows)
    ranked = block.groups["supply"].ranked
    assert [entry.label for entry in ranked] == ["good", "poor", "overloads", "unlevelled"]
    assert vars(ranked[0].value) == {"median": 0.33, "low": 0.31, "high": 0.39, "mean": None}
    advice = sentences.best(block, "supply")
    assert advice.startswith(
        "good does best: its mean integral error is 0.34. It leads poor by 0.2 (95% interval 0.096 to 0.3"
    )
    assert advice.endswith("overloads scores lower, but it overloads a line.")
    table = latex.tabular(rows)
    assert [line.split(" ")[0] for line in table.splitlines() if "boldmath" in line] == ["good", "blind"]
    assert r"overloads$^{\dagger}$" in table and r"unlevelled$^{\ddagger}$" in table


def test_the_trackers_lead_is_over_ipopts_fastest_setting_at_equal_accuracy():
    settings = [("ipopt", 9.0, 1e-12), ("ipopt", 6.0, 1e-7), ("tracker", 0.1, 1e-6), ("tracker", 0.2, 1e-8)]
    rows = [
        made_up(f"{name}{k}", 1.0) | {"controller": name, "step_mean_seconds": seconds, "tracking_error": error}
        for k, (name, seconds, error) in enumerate(settings)
    ]
    assert summary.tracker_leads(rows) == {"s": pytest.approx(30)}
    assert summary.tracker_leads(rows[:3]) == {}


def test_the_ranking_does_not_depend_on_the_instants(tmp_path):
    text = 'families = ["grid"]\nsizes = [9]\nswitch = 1.013\nhorizon = 3.0\nstep = 0.02\n'
    text += 'controllers = ["feedforward", "newton", "pi", "tracker"]\n'
    text += "".join(f'[[cases]]\nname = "n{count}"\ninstants = {count}\n' for count in (3, 151))
    (tmp_path / "suite.toml").write_text(text)
    frame = bench.run_suite(tmp_path / "suite.toml", tmp_path / "out", report=False)
    for column in ("integral_error", "capacity_violation", "unlevelled_share"):
        assert frame[column][:4].tolist() == pytest.approx(frame[column][4:].tolist(), rel=1e-9)
    assert frame["knows"][:4].tolist() == ["supply", "supply", "storage", "supply"]
    assert bench.compare_results(frame, tmp_path / "out").passed
    worse = bench.compare_results(frame, frame.assign(integral_error=2 * frame["integral_error"]))
    assert not worse and "integral_error" in worse.findings[0].detail


class Share(pf.SampledController):
    measures = ("supply",)
    share: float = 0.05

    def step(self, model, seen):
        return np.array([self.share, 1 - self.share]) * seen.supply[0]


def test_tuning_finds_a_known_optimum_within_its_budget_and_counts_overload():
    def tuned(cost, budget=30):
        network, tried = pf.Network([("a", "b")] * 2, [pf.Quadratic(3), cost]), []
        scenario = pf.Scenario(network, pf.Harmonics.constant(network, [1, -1]), horizon=1, step=1)
        return bench.tune(Share(), [scenario], budget=budget, progress=lambda: tried.append(1)), len(tried), scenario

    found, _, scenario = tuned(pf.Quadratic(1))
    assert found.parameters["share"] == pytest.approx(0.25, rel=0.05) and found.objective < found.untuned / 10
    assert tuned(pf.Quadratic(1), budget=3)[1] == 2
    found, _, scenario = tuned(pf.LogCos(1, 0.5), budget=1)
    assert found.untuned == pytest.approx(pf.simulate(scenario, Share()).integral_error + 10 * 0.9)


@pytest.mark.painted
def test_init_run_and_bench_reach_a_report(cli, tmp_path, monkeypatch):
    assert cli("init", "mine").status == 0
    (tmp_path / "mine/edges.csv").write_text((edges := (tmp_path / "mine/edges.csv").read_text()) + "\n")
    assert cli("init", "mine").status == 2 and (tmp_path / "mine/edges.csv").read_text() == edges + "\n"
    monkeypatch.chdir("mine")
    assert cli("run", "scenario.toml", "--controller", "my_controller.py:Leaky", "--instants", 3).status == 0
    assert cli("bench", "suite.toml", "--filter", "scenario=mine").status == 0
    page = (tmp_path / "mine/results/runs/suite/report.html").read_text("utf-8")
    parts = ["Which controller", "safe does best", "<img", "Prices rise where stock is short", 'id="tracking"']
    places = [page.index(part) for part in (*parts, 'id="limits"', 'id="time"', 'id="cost"', 'id="results"')]
    assert places == sorted(places) and "the paper's law and gains" in html.unescape(page)
    for figure in ("storage", "utilisation"):
        assert read_csv(f"results/runs/suite/figures/{figure}-time-mine.csv")


def test_the_starters_are_the_examples():
    for path in (ROOT / "bench/priceflow_bench/starters").glob("*/*.*"):
        if path.name != "suite.toml" and (ROOT / "examples" / path.parent.name).is_dir():
            example = ROOT / "examples" / ("" if path.suffix == ".py" else path.parent.name) / path.name
            text = example.read_text("utf-8").replace(f"examples/{path.parent.name}/", "").replace("examples/", "")
            assert path.read_text("utf-8") == text


SCRIPT = """
import priceflow as pf
from priceflow_bench import run_suite

class Mine(pf.SampledController):
    measures = ("storage",)
    gain: float = 1.0
    def step(self, model, seen):
        return -self.gain * (model.network.incidence.T @ seen.storage)

frame = run_suite("smoke", out="out", controllers=[Mine(gain=2), Mine, "pi"], filters="nodes=4", report=False)
print(*frame["label"], *frame["status"], frame["integral_error"].nunique())
"""


def test_a_sweep_takes_a_class_from_a_script_and_can_be_reproduced(cli, tmp_path):
    done = subprocess.run([sys.executable, "-c", SCRIPT], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["Mine(gain=2)", "Mine", "pi", "ok", "ok", "ok", "3"]
    assert cli("reproduce", "out", "--no-report").status == 0


def test_a_run_stops_at_its_limit_of_evaluations():
    network = pf.generate_network("ring", 5)
    scenario = pf.Scenario(network, pf.Harmonics.random(network), horizon=3, step=0.1)
    needed = pf.simulate(scenario).effort.evaluations
    assert pf.simulate(scenario, max_evaluations=needed).effort.evaluations == needed
    with pytest.raises(pf.RunError, match="passed its limit"):
        pf.simulate(scenario, max_evaluations=needed // 2)
