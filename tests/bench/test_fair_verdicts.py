"""No winner that did not win, and nothing that is dropped in silence. Most inputs are in tests/faults."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import priceflow as pf
import priceflow_bench as bench
from conftest import FAULTS, fault, read_csv
from priceflow_bench.reports import latex, sentences, verdict
from priceflow_bench.results import read_results


def ranking(path):
    (block,) = verdict.blocks(read_results(Path(path)))
    return block


def run_suite(cli, name):
    done = cli("bench", FAULTS / name / "suite.toml", "--out", "out", "--no-report")
    return " ".join((done.out + done.err).split()), ranking("out/results.csv")


@pytest.mark.parametrize("name", ["most", "every"])
def test_runs_are_paired_scenario_by_scenario(name):
    assert ranking(FAULTS / f"unpaired-medians/{name}.csv").overall.winner.label == "A"


def test_the_order_and_the_test_use_one_statistic():
    contest = ranking(FAULTS / "unpaired-medians/order.csv").overall
    first, second = contest.ranked
    assert contest.winner.label == "B"
    assert contest.gaps["A"].mean == pytest.approx(second.score - first.score)


def test_seeds_that_show_no_variation_name_no_winner(cli):
    printed, block = run_suite(cli, "rare-event-winner")
    assert "no clear winner: the 10 seeds showed no variation" in printed
    assert [(row["outcome"], row["difference_low"]) for row in verdict.verdict_rows(block.rows)] == [("tie", None)] * 2


def test_a_controller_that_pays_less_than_the_bound_has_only_been_lucky():
    shared = {"scenario": "s", "status": "ok", "future": "random", "expected_bound": 3.9, "unmet_share": 0.0}
    rows = [
        shared | {"controller": name, "label": name, "seed": seed, "total_cost": cost, "excess_cost": cost}
        for seed in range(10)
        for name, cost in (("reckless", seed / 100), ("careful", 3.9))
    ]
    (block,) = verdict.blocks(rows)
    assert block.overall.winner is None
    assert "the seeds have missed a rare, dear outcome" in sentences.best(block)


def test_rounding_names_no_winner_whatever_the_unit_of_money(cli):
    _, block = run_suite(cli, "winner-by-rounding")
    for unit in (1e-9, 1, 1e9):
        rows = [
            row | {key: row[key] * unit for key in ("excess_cost", "total_cost", "cost_scale")} for row in block.rows
        ]
        assert [row["outcome"] for row in verdict.verdict_rows(rows)] == ["tie", "tie"]
        assert "boldmath" not in latex.tabular(rows)


def test_a_lead_on_one_record_holds_on_that_record_alone(cli):
    printed, block = run_suite(cli, "recorded-called-exact")
    assert "It leads short by 1. That holds on this one record alone, and its uncertainty is unknown." in printed
    rows = verdict.verdict_rows(block.rows)
    assert [(row["outcome"], row["difference_low"]) for row in rows] == [("lead", None), (None, None)]


def test_a_score_that_failed_on_some_seeds_is_marked_wherever_it_is_shown(cli):
    printed, block = run_suite(cli, "own-score-partly-failed")
    assert "the score peak failed in 3 of 5 runs" in printed
    table = cli("table", "out", "--score", "peak")
    assert "3/5 have no peak" in table.err
    assert "1.5&#42;" in table.out
    assert "3/5 have no peak" in cli("plot", "out", "--x", "nodes", "--y", "peak", "--out", "p.png").err
    assert r"$1.5\,{}^{*}$" in latex.tabular(block.rows)
    assert cli("report", "out/results.csv").status == 0
    (peak,) = [row for row in read_csv("out/medians.csv") if row["metric"] == "peak"]
    assert peak["left_out"] == "3/5 have no peak"


def test_the_letter_case_of_a_header_does_not_matter(cli, tmp_path):
    shutil.copytree(FAULTS / "results-header-case", tmp_path, dirs_exist_ok=True)
    assert read_results(Path("results.csv")) == read_results(Path("original.csv"))
    assert "chatter 3 → 30" in cli("compare", "results.csv", "worse.csv").out
    assert bench.table("results.csv", "chatter", columns="noise").to_numpy().tolist() == [[3, 4]]


def test_a_reservoir_adds_nothing_to_the_storage_spread():
    scenario = fault("spread-counts-reservoir")
    run = pf.simulate(scenario, "tracker")
    assert bench.score(run, pf.ground_truth(scenario)).storage_spread == pytest.approx(1)
    assert run.storage_scale == pytest.approx(1)


@pytest.mark.parametrize(("seeds", "scenarios"), [(3, 3), (10, 1)])
def test_of_two_equally_good_controllers_one_is_named_the_winner_in_about_one_suite_of_twenty(seeds, scenarios):
    """Over 1,000 suites, a true rate of 5% gives 64 winners or fewer with a probability of 98%."""
    rng = np.random.default_rng(0)
    winners = 0
    for errors in rng.lognormal(size=(1000, 2, seeds, scenarios)):
        rows = [
            {"controller": "ab"[k], "label": "ab"[k], "seed": seed, "scenario": str(scenario), "status": "ok"}
            | {"integral_error": error, "tracking_error": error, "knows": "supply"}
            for (k, seed, scenario), error in np.ndenumerate(errors)
        ]
        winners += verdict.blocks(rows)[0].overall.winner is not None
    assert 10 < winners <= 64
