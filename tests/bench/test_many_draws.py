"""Suites under an uncertain future: the bound, the ranking by the mean, and a process that serves many seeds."""

from pathlib import Path

import numpy as np
import pytest

import priceflow as pf
import priceflow_bench as bench
from conftest import read_csv
from priceflow_bench.reports import sentences, verdict
from priceflow_bench.results import read_results, rows_csv

RULES = """
import os
import priceflow as pf

class Lazy(pf.SampledController):
    def step(self, model, seen):
        return [0.0]

class Remembering(pf.SampledController):
    runs = []

    def start(self, model, seen):
        self.runs.append(1)

    def step(self, model, seen):
        return [5.0 * len(self.runs)]

class Fragile(pf.SampledController):
    measures = ("supply",)

    def step(self, model, seen):
        if seen.time == 0 and seen.supply[1] < -5:
            os._exit(7)
        return [5.0]
"""


def run_shop(cli, controllers, seeds=8):
    Path("rules.py").write_text(RULES)
    text = f'problems = ["shop1"]\nhorizon = 6\nseeds = {{ count = {seeds} }}\ncontrollers = {controllers}'
    Path("suite.toml").write_text(text)
    return cli("bench", "suite.toml", "--out", "out", "--no-report"), read_results(Path("out/results.csv"))


def test_every_seed_gets_the_bound_and_a_lazy_rule_ranks_last(cli):
    result, rows = run_shop(cli, '["rules.py:Lazy", "mpc", { name = "sddp", passes = 30 }]', seeds=12)
    bound = pf.bound(bench.load_problem("shop1", horizon=6), passes=200, runs=0).expected_cost
    assert {(row["future"], row["expected_bound"]) for row in rows} == {("random", bound)}
    assert {row["solver"] for row in rows if row["label"] == "mpc"} == {"highs"}
    (block,) = verdict.blocks(rows)
    assert [standing.runs[0]["controller"] for standing in block.overall.ranked] == ["sddp", "mpc", "Lazy"]
    plans = [pf.plan(bench.load_problem("shop1", horizon=6, seed=seed)).total_cost for seed in range(12)]
    assert block.bound_above_plan.mean == pytest.approx(bound - np.mean(plans))
    assert "never saw a later draw" in " ".join(result.out.split())
    assert cli("bench", "suite.toml", "--out", "out", "--no-report").status == 0
    assert read_results(Path("out/results.csv")) == rows


def test_a_users_class_starts_afresh_on_every_seed(cli):
    _, rows = run_shop(cli, '["rules.py:Remembering"]', seeds=3)
    draws = [bench.load_problem("shop1", horizon=6, seed=seed) for seed in range(3)]
    steady = type("Steady", (pf.SampledController,), {"step": lambda *_: [5.0]})()
    assert [row["total_cost"] for row in rows] == [pf.simulate(drawn, steady).total_cost for drawn in draws]


def test_a_crash_on_one_seed_loses_no_other(cli):
    _, rows = run_shop(cli, '["rules.py:Fragile"]')
    crashes = [bench.load_problem("shop1", horizon=6, seed=seed).supply.value(0)[1] < -5 for seed in range(8)]
    assert [row["status"] == "failed" for row in rows] == crashes and 0 < sum(crashes) < 8


def made_up_rows(future, disturbances=None):
    """The gambler pays nothing but on one seed in five, and so twice as much on average."""
    costs = {"gambler": [0.0, 0.0, 0.0, 0.0, 10.0] * 20, "steady": [1.0] * 100}
    shared = {"scenario": "s", "status": "ok", "knows": "forecast", "unmet_share": 0.0, "disturbances": disturbances}
    return [
        shared | {"controller": name, "label": name, "seed": seed, "excess_cost": cost, "future": future}
        for name, own in costs.items()
        for seed, cost in enumerate(own)
    ]


@pytest.mark.parametrize("future", ["random", "recorded", "known"])
def test_every_future_is_ranked_by_the_mean(cli, future):
    Path("results.csv").write_bytes(rows_csv(made_up_rows(future)))
    assert cli("report", "results.csv", "--out", "out").status == 0
    assert read_csv("out/verdict.csv")[0]["label"] == "steady"
    assert bench.table("results.csv").loc["gambler", "s"] == (0 if future == "known" else 2)


@pytest.mark.parametrize(
    ("future", "disturbances", "is_exact"),
    [
        ("known", None, True),
        (None, "cost_error=0.1", True),
        ("known", "toll_error=0.1", False),
        ("random", None, False),
    ],
)
def test_the_report_says_when_the_forecast_was_exact(future, disturbances, is_exact):
    (block,) = verdict.blocks(made_up_rows(future, disturbances))
    assert (sentences.on_the_forecast(block) == "The forecast was exact.") is is_exact


@pytest.mark.parametrize(("bound", "unavoidable"), [(49.0, 0.0), (50.4, 0.4), (57.0, 1.0)])
def test_what_is_unavoidable_lies_between_nothing_and_the_best_excess_cost(bound, unavoidable):
    rows = [row | {"total_cost": 50 + row["excess_cost"], "expected_bound": bound} for row in made_up_rows("random")]
    assert verdict.blocks(rows)[0].unavoidable == pytest.approx(unavoidable)


def test_tuning_goes_by_the_mean_over_the_draws():
    """Too low a level costs nothing on most draws, which is all that a geometric mean would see."""
    kinds = {"mill": pf.Reservoir(), "shop": pf.Store(0, 10, 0, holding=1, end="free")}
    network = pf.Network([("mill", "shop")], pf.Linear(), kinds=kinds, delay=1)
    sales = pf.Samples(network, [0, 1, 1, 1], {"shop": [0, -2, -2, -8]}, random="outcomes")
    draws = [pf.Scenario(network, sales, horizon=2, step=1, shortage=9).draw(seed) for seed in range(12)]
    found = bench.tune(pf.make_controller("backpressure", scale=0.2), draws, parameters=["scale"])
    assert found.parameters == {"scale": 0.8}


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ('problems = ["shop1"]\nforecast = { period = 24, count = 2 }', "microgrids alone"),
        ('problems = ["microgrid0"]\nforecast = { period = 24 }', "count"),
        ('problems = ["microgrid0"]\nforecast = "yesterday"', "forecast"),
        ('families = ["ring"]\nsizes = [3]\ndemand_spread = 0.1', "demand_spread applies"),
        ('problems = ["shop1"]\nseeds = { count = 2, first = -1 }', "first"),
    ],
)
def test_a_misplaced_key_is_named(cli, keys, words):
    Path("suite.toml").write_text(keys)
    result = cli("bench", "suite.toml", "--dry-run")
    assert result.status == 2 and words in result.err
