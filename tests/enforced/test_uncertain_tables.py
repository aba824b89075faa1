"""Random tables and forecasts: what happens, what controllers are told, and that nothing gives the future away."""

import copy
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.stats import poisson

import priceflow as pf
from conftest import read_csv
from priceflow.controllers import BUILT_IN

KINDS = {"mill": pf.Reservoir(), "shop": pf.Store(0, 30, 10, holding=0.1, end="free")}
SHOP = pf.Network([("mill", "shop")], pf.Linear(1, 0, 9), edges=["order"], kinds=KINDS)


def shop(demand, horizon=6, step=1, **more):
    return pf.Scenario(SHOP, demand, horizon=horizon, step=step, shortage=20, **more)


def sales(times, values, **keys):
    return pf.Samples(SHOP, times, {"shop": -np.array(values, dtype=float)}, interpolation="step", **keys)


def sold(scenario):
    return -scenario.supply.integrals(scenario.times)[:, 1]


def forecast_at(scenario, step, horizon=4):
    plant = pf.Simulator(scenario, ["forecast"], horizon)
    seen = plant.reset()
    for _ in range(step):
        seen = plant.step([0])
    return seen.forecast


def test_each_step_draws_one_whole_row_with_its_probability():
    table = {"shop": [-1, -5, -9], "probability": [0.7, 0.3, 0]}
    scenario = shop(pf.Samples(SHOP, [0, 0, 0], table, random="outcomes"), horizon=2000)
    assert set(sold(scenario)) == {1, 5} and np.mean(sold(scenario) == 5) == pytest.approx(0.3, abs=0.03)
    assert (sold(scenario.draw(0)) == sold(scenario)).all() and (sold(scenario.draw(1)) != sold(scenario)).any()
    forecast = forecast_at(scenario, 3)
    assert -forecast.supply[:, 1] == pytest.approx([sold(scenario)[3], 2.2, 2.2, 2.2])
    outcomes, probabilities = forecast.outcomes(2)
    assert (-outcomes.supply[:, 1], probabilities) == (pytest.approx([1, 5]), pytest.approx([0.7, 0.3]))
    assert forecast.outcomes(0)[0].supply.tolist() == forecast.supply[:1].tolist()


def test_a_poisson_table_counts_whole_units_in_each_step():
    scenario = shop(sales([0], [10], random="poisson"), horizon=1000, step=0.5)
    amounts = sold(scenario)
    assert amounts == pytest.approx(amounts.round())
    assert (amounts.mean(), amounts.var()) == pytest.approx((5, 5), rel=0.1)
    outcomes, probabilities = forecast_at(scenario, 0).outcomes(1, most=100)
    counts = -outcomes.supply[:, 1] / 2
    assert probabilities[:-1] == pytest.approx(poisson.pmf(counts[:-1], 5))  # the last stands for the tail
    assert [probabilities.sum(), probabilities @ counts] == pytest.approx([1, 5], rel=1e-12)
    few, probabilities = forecast_at(scenario, 0).outcomes(1, most=4)
    assert len(probabilities) == 4 and probabilities @ few.supply[:, 1] == pytest.approx(-10)


def test_a_normal_table_is_cut_at_zero_and_its_forecast_allows_for_that():
    scenario = shop(sales([0], [2], random="normal", spread=1.0), horizon=4000)
    mean = 2 * (0.841345 + 0.241971)  # Φ(1) + φ(1)
    assert sold(scenario).min() == 0 and sold(scenario).mean() == pytest.approx(mean, rel=0.04)
    assert -forecast_at(scenario, 0).supply[1, 1] == pytest.approx(mean, rel=1e-5)


def test_independent_tables_give_all_their_combinations():
    tolls = pf.Tolls(SHOP, [0, 0], {"order": [0, 2]}, random="outcomes")
    limits = pf.Limits(SHOP, [0, 0], {"order": [3, np.inf], "probability": [0.1, 0.9]}, random="outcomes")
    outcomes, probabilities = forecast_at(shop(sales([0, 9], [1, 1]), tolls=tolls, limits=limits), 0).outcomes(1)
    found = sorted(zip(outcomes.tolls[:, 0], outcomes.upper[:, 0], probabilities.round(9), strict=True))
    assert found == [(1, 3, 0.05), (1, np.inf, 0.45), (3, 3, 0.05), (3, np.inf, 0.45)]


def test_a_forecast_from_the_past_uses_only_periods_that_have_passed():
    times = np.arange(-4, 8)
    scenario = shop(sales(times, 10 + times, forecast={"period": 2, "count": 2}))
    assert sold(scenario) == pytest.approx(10 + np.arange(6)) and not scenario.is_random
    forecast = forecast_at(scenario, 1, horizon=5)
    assert -forecast.supply[:, 1] == pytest.approx([11, 9, 10, 9, 10])
    assert -forecast.outcomes(3)[0].supply[:, 1] == pytest.approx([10, 8])


def test_a_forecast_may_be_a_frame_of_outcomes():
    told = pd.DataFrame({"shop": [-1, -3, -7]}, index=[0, 0, 3])
    scenario = shop(sales([0, 9], [4, 4], forecast=told))
    assert -forecast_at(scenario, 0).supply[:, 1] == pytest.approx([4, 2, 2, 7])


def recorded(future, past_seed=0):
    """A shop whose four tables are the same in the past and in the first three steps, and then follow a seed."""
    times = np.arange(-4, 9)

    def values(low, high):
        same, other = (np.random.default_rng(seed).uniform(low, high, len(times)) for seed in (past_seed, future))
        return np.where(times < 3, same, other * (1 + 99 * (future == 2)))

    past = {"forecast": {"period": 2, "count": 2}, "interpolation": "step"}
    limits = [
        pf.Limits(SHOP, times, {"order": values(9, 12)}, **past),
        pf.Limits(SHOP, times + 1, {"shop": values(20, 30)}, sets="max", **past),
    ]
    tolls = pf.Tolls(SHOP, times, {"order": values(0, 3)}, **past)
    demand = pf.Samples(SHOP, times, {"shop": -values(1, 8)}, **past)
    return pf.Scenario(SHOP, demand, horizon=8, step=1, tolls=tolls, limits=limits)


@cache
def drawn_alike(seed):
    """Two draws of a random shop that agree in the first three steps, and not in the fourth."""
    scenario = pf.Scenario(SHOP, sales([0, 0], [1, 7], random="outcomes"), horizon=8, step=1).draw(seed)
    others = (scenario.draw(other) for other in range(99))
    return scenario, next(one for one in others if (sold(one) == sold(scenario))[:4].tolist() == [1, 1, 1, 0])


def first_flows(scenario, controller):
    """Those of three steps. A controller that cannot run on such a plant gives its reason instead."""
    try:
        if isinstance(controller, pf.ContinuousController):
            plant = pf.Simulator(scenario)
            plant.attach(controller)
            plant.skip(3)
        else:
            plant = pf.Simulator(scenario, controller.measures, getattr(controller, "horizon", None) or 8)
            controller.start(plant.model, seen := plant.reset())
            for _ in range(3):
                seen = plant.step(controller.step(plant.model, seen))
    except pf.NotApplicable as error:
        return str(error)
    return plant.trajectory().flows[:3].tolist()


PAIRS = {"recorded": lambda seed: (recorded(1, seed), recorded(2, seed)), "random": drawn_alike}
SETTINGS = [("mpc", {"solver": "interior"}), ("mpc", {"quantile": 0.8}), ("sddp", {"horizon": 3})]


@pytest.mark.parametrize(("name", "settings"), [*((name, {}) for name in BUILT_IN), *SETTINGS])
@pytest.mark.parametrize("kind", PAIRS)
def test_another_future_changes_no_earlier_flow(kind, name, settings):
    is_slow_to_set_up = isinstance(pf.make_controller(name), pf.ContinuousController)
    for seed in range(10, 11 if is_slow_to_set_up else 14):
        first, second = (first_flows(scenario, pf.make_controller(name, **settings)) for scenario in PAIRS[kind](seed))
        assert first == second
        assert isinstance(first, str) == (name == "observer")  # it needs the supply's frequencies


@pytest.mark.parametrize("action", ["flows", "stores"])
def test_another_future_changes_no_earlier_observation(action):
    pytest.importorskip("gymnasium")
    episodes = []
    for future in (1, 2):
        env = pf.make_env(recorded(future), action=action, horizon=5)
        episodes.append([env.reset(seed=0)[0].tolist(), *(env.step([0.3])[0].tolist() for _ in range(3))])
    assert episodes[0][:3] == episodes[1][:3] and episodes[0][3] != episodes[1][3]


def test_each_episode_draws_anew():
    pytest.importorskip("gymnasium")
    env = pf.make_env(shop(sales([0], [5], random="poisson")), horizon=2)
    draws = []
    for seed in (3, None, 3):
        env.reset(seed=seed)
        draws.append(sold(env.episode).tolist())
    assert draws[0] == draws[2] != draws[1]
    assert copy.deepcopy(env).step([0])[1] == env.step([0])[1]


@pytest.fixture
def files(tmp_path):
    def write(keys, table):
        (tmp_path / "edges.csv").write_text("edge,source,target,cost,toll\norder,mill,shop,linear,1\n")
        (tmp_path / "nodes.csv").write_text("node,kind\nmill,reservoir\nshop,junction\n")
        (tmp_path / "sales.csv").write_text(table)
        (tmp_path / "told.csv").write_text("time,shop\n0,1\n0,3\n2,5\n")
        text = '[network]\nedges = "edges.csv"\nnodes = "nodes.csv"\n[time]\nhorizon = 4\nstep = 1\n'
        (tmp_path / "scenario.toml").write_text(f'{text}[[supply]]\ntable = "sales.csv"\nscale = -1\n{keys}')
        return tmp_path / "scenario.toml"

    return write


def test_a_files_forecast_has_the_tables_own_keys(files):
    scenario = pf.load_scenario(files('forecast = "told.csv"', "time,shop\n0,9\n4,9\n"))
    assert -forecast_at(scenario, 0).supply[:, 1] == pytest.approx([9, 2, 5, 5])


def test_a_suite_and_run_draw_by_their_seeds(files, cli, tmp_path):
    path = files('random = "outcomes"', "time,shop,Probability\n0,1,0.25\n0,8,0.75\n")
    costs = [sold(pf.load_scenario(path).draw(seed)).sum() for seed in (0, 1)]
    (tmp_path / "suite.toml").write_text('scenarios = ["scenario.toml"]\nseeds = [0, 1]\ncontrollers = ["greedy"]')
    assert cli("bench", "suite.toml", "--out", "out", "--no-report").status == 0
    assert [float(row["total_cost"]) for row in read_csv("out/results.csv")] == pytest.approx(costs)
    assert cli("run", "--controller", "greedy", "--seed", 1, "--out", "one").status == 0
    assert float(read_csv("one/summary.csv")[0]["total_cost"]) == pytest.approx(costs[1])


@pytest.mark.parametrize(
    ("keys", "table", "message"),
    [
        ('random = "outcomes"', "time,shop,probability\n0,1,1\n2,1,0.5\n2,8,0.4\n", r"row 3\) sum to 0.9"),
        ('random = "outcomes"', "time,shop,probability\n0,1,2\n0,8,-1\n", r"row 3\) is -1"),
        ('random = "outcomes"', "time,shop\n0,1\n0,2\n2.5,8\n", "inside a step"),
        ("forecast = { period = 2, count = 3 }", "time,shop\n-4,1\n4,1\n", r"too little past.*row 2"),
        ("forecast = { period = 1.5, count = 1 }", "time,shop\n-4,1\n4,1\n", "whole number of steps"),
        ('forecast = "told.csv"\nrandom = "poisson"', "time,shop\n0,1\n4,1\n", "not both"),
        ('random = "normal"', "time,shop\n0,1\n4,1\n", "go together"),
        ('random = "gauss"', "time,shop\n0,1\n4,1\n", "normal"),
    ],
)
def test_bad_input_is_refused_with_its_cause(files, keys, table, message):
    with pytest.raises(pf.InputError, match=message):
        pf.load_scenario(files(keys, table))


def test_a_forecast_must_cover_the_run():
    with pytest.raises(pf.InputError, match="forecast: the horizon is past the data"):
        shop(sales([0, 9], [4, 4], forecast=sales([0, 1], [4, 4])))
