"""Bounds that are bounds, and controllers that settle ties well. Most inputs are in tests/faults."""

import shutil

import numpy as np
import pytest
from scipy.stats import poisson
from trees import least_expected_cost, tiny_plant

import priceflow as pf
from conftest import FAULTS, fault, read_csv
from priceflow.truth import bound as bounding
from priceflow.validation.streams import Stream

PLANNERS = [*(pf.make_controller("mpc", solver=name) for name in ("highs", "interior", "ipopt")), "sddp"]


@pytest.mark.parametrize("seed", range(30))
def test_the_bound_never_passes_the_optimum_over_the_whole_tree(seed):
    plant = tiny_plant(seed)
    optimum = least_expected_cost(plant)
    found = pf.bound(plant.scenario(), runs=10).expected_cost
    assert found <= optimum + 1e-7
    if np.ndim(plant.capacities) and not plant.curvature:  # nothing is grouped, and no cost is approximated
        assert found == pytest.approx(optimum, abs=1e-6)


def test_with_nothing_random_sddp_reaches_every_plan_that_mpc_reaches():
    reached = 0
    for seed in range(60):
        scenario = tiny_plant(seed, certain=True).scenario()
        plan = pf.plan(scenario).total_cost
        if pf.simulate(scenario, "mpc").total_cost < plan + 1e-6:
            reached += 1
            assert pf.simulate(scenario, "sddp").total_cost == pytest.approx(plan, abs=1e-6), seed
    assert reached > 30


def test_the_bound_is_never_under_the_plan_on_the_means():
    assert pf.bound(fault("bound-below-means"), passes=1, runs=0).expected_cost >= 1485 - 1e-9


def test_the_plan_on_the_means_is_not_taken_for_a_bound_under_random_tolls():
    """The town takes the cheaper of two roads, which costs 1 on average, while each costs 2."""
    kinds = {"mill": pf.Reservoir(), "town": pf.Junction()}
    network = pf.Network([("mill", "town")] * 2, pf.Linear(), edges=["a", "b"], kinds=kinds)
    tolls = pf.Tolls(network, [0, 0], {"a": [1, 3], "b": [3, 1]}, random="outcomes")
    scenario = pf.Scenario(network, pf.Harmonics.constant(network, {"town": -1}), horizon=1, step=1, tolls=tolls)
    assert pf.bound(scenario, runs=0).expected_cost == pytest.approx(1)


def test_the_bound_looks_at_its_clock_while_it_sets_up_learns_and_runs(monkeypatch):
    """Each look at this clock takes a millisecond, so the test does not depend on the machine."""
    scenario = fault("bound-ignores-seconds").between(0, 20)
    found = {}
    for seconds in (0.05, 0.6):
        monkeypatch.setattr(bounding, "perf_counter", iter(np.arange(0, 9, 1e-3)).__next__)
        found[seconds] = pf.bound(scenario, seconds=seconds)
        assert found[seconds].seconds < seconds + 0.01
    assert (found[0.05].runs, len(found[0.05].history), found[0.05].stopped) == (0, 1, "time")
    assert 0 < found[0.6].runs < 200
    assert 0 < found[0.05].expected_cost <= found[0.6].expected_cost
    with pytest.raises(pf.NotApplicable, match="more `seconds`"):
        found[0.05].prices(0)


def test_the_command_says_how_many_runs_it_made(cli):
    assert "over 7 runs" in cli("bound", FAULTS / "bound-stalls-on-rare-outcome/scenario.toml", "--runs", 7).out


@pytest.mark.parametrize("random", [{"random": "poisson"}, {"random": "normal", "spread": 1.0}])
def test_a_limit_that_shuts_a_curved_line_is_not_averaged_with_others(random):
    scenario = fault("bound-poisson-limits-curved")
    limits = pf.Limits(scenario.network, [0], {name: [1] for name in "abc"}, **random)
    draws = np.random.default_rng(0).normal(1, 1, 10**6)
    optimum = 3 / np.e if "spread" not in random else 3 * np.mean((draws > 0) * np.minimum(draws - 2, 0) ** 2)
    assert 0.8 * optimum < pf.bound(scenario.replace(limits=limits)).expected_cost <= optimum


def test_a_bound_above_its_own_policy_is_an_error(monkeypatch):
    monkeypatch.setattr("priceflow.plant.uncertain_tables.pays_when_idle", lambda _: np.zeros(3, dtype=bool))
    with pytest.raises(pf.RunError, match="lies above what its own policy pays"):
        pf.bound(fault("bound-poisson-limits-curved"))


def test_the_bound_says_that_it_counts_on_early_spills_and_its_policy_does_not(cli):
    found = pf.bound(fault("bound-spills-early"))
    low, high = found.policy_interval
    assert found.expected_cost == pytest.approx(6)
    assert low < 12 < high < 13
    assert "counts on spills" in cli("bound", FAULTS / "bound-spills-early/scenario.toml", "--runs", 0).err


def test_the_bound_visits_a_rare_dear_outcome_that_its_runs_do_not_draw():
    found = pf.bound(fault("bound-stalls-on-rare-outcome"))
    assert found.expected_cost == pytest.approx(55.015)
    assert found.policy_cost == pytest.approx(5)


def test_sddp_keeps_a_reserve_for_a_rare_dear_outcome():
    """After the rare first demand, the second can be met only if the slow pump has been started at once."""
    kinds = {"well": pf.Reservoir(), "tank": pf.Store(0, 20, 20, end="free")}
    network = pf.Network([("well", "tank")], pf.Linear(1), kinds=kinds, delay=1)
    table = {"tank": [0, -20, 0, -5], "probability": [0.999, 0.001, 1, 1]}
    demand = pf.Samples(network, [0, 0, 1, 2], table, random="outcomes")
    scenario = pf.Scenario(network, demand, horizon=3, step=1, shortage=1e4, spill=1)
    unlucky = next(scenario.draw(seed) for seed in range(9999) if Stream.TABLE.generator(seed, 0, 0).random() > 0.999)
    assert pf.simulate(unlucky, "sddp").total_cost == pytest.approx(5)


def test_the_bound_gives_a_store_its_time_to_reach_a_random_limit():
    found = pf.bound(fault("bound-start-outside-random-limit"))
    assert found.expected_cost == pytest.approx(3)
    assert found.policy_cost == pytest.approx(3)


def test_a_forecast_shows_that_time_too():
    seen = pf.Simulator(fault("bound-start-outside-random-limit"), "forecast", horizon=3).reset()
    assert seen.forecast.min[:, 1].tolist() == [1, 2, 3]
    assert seen.forecast.outcomes(2)[0].min[:, 1].tolist() == [3, 3]


def test_a_scattered_limit_that_a_store_starts_outside_has_no_bound():
    scenario = fault("bound-start-outside-random-limit")
    reserve = pf.Limits(scenario.network, [0], {"tank": [5]}, sets="min", random="normal", spread=0.1)
    with pytest.raises(pf.NotApplicable, match="the min of 'tank', which starts outside"):
        pf.bound(scenario.replace(limits=reserve))


@pytest.mark.parametrize("shortage", [1e3, 1e6, 1e9, 1e12, 1e18])
def test_the_bound_and_sddp_survive_a_huge_price(shortage):
    scenario = fault("huge-penalty").replace(shortage=shortage)
    assert 2.3 - 1e-4 < pf.bound(scenario, runs=0).expected_cost <= 2.3 + 1e-12
    assert pf.simulate(scenario, "sddp").total_cost == pytest.approx(2.3)


def test_a_toll_below_the_solvers_tolerance_gives_no_false_cut():
    """Filling the vast store earns 100, though by a toll that HiGHS takes for zero. Random tolls rule out the means."""
    kinds = {"mill": pf.Reservoir(), "vast": pf.Store(0, 1e12, 0, end="free"), "town": pf.Junction()}
    network = pf.Network([("mill", "vast"), ("mill", "town")], [pf.Linear(-1e-10), pf.Linear()], kinds=kinds)
    tolls = pf.Tolls(network, [0, 0], {network.edges[1]: [1, 3]}, random="outcomes")
    scenario = pf.Scenario(network, pf.Harmonics.constant(network, {"town": -1}), horizon=1, step=1, tolls=tolls)
    with pytest.raises(pf.RunError, match="no bound was proved"):
        pf.bound(scenario, runs=0, passes=3)


@pytest.mark.parametrize("controller", PLANNERS)
def test_free_goods_are_taken_early_whatever_the_solver(controller):
    assert pf.simulate(fault("mpc-wastes-sun"), controller).total_cost == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize("controller", PLANNERS)
def test_goods_are_bought_late_whatever_the_solver(controller):
    scenario = fault("mpc-wastes-sun")
    no_sun = pf.Limits(scenario.network, [0, 3], {"solar": [0, 0]})
    assert pf.simulate(scenario.replace(limits=no_sun), controller).flows[:3, 1] == pytest.approx([0, 0, 2], abs=1e-3)


@pytest.mark.parametrize(
    ("name", "cost"), [("sddp-counts-on-spills", 12), ("sddp-ties", 0), ("sddp-ties/free-spill", 0)]
)
def test_sddp_and_the_bounds_policy_pay_the_optimum_where_there_are_ties_or_cheap_spills(name, cost):
    assert pf.simulate(fault(name), "sddp").total_cost == pytest.approx(cost, abs=1e-9)
    assert pf.bound(fault(name)).policy_cost == pytest.approx(cost, abs=1e-9)


def test_a_huge_poisson_mean_can_be_drawn_and_bounded():
    scenario = fault("poisson-huge-mean")
    assert pf.plan(scenario).total_cost == pytest.approx(400, abs=0.005)
    assert pf.bound(scenario, passes=2, runs=5).expected_cost == pytest.approx(400, abs=0.002)


@pytest.mark.parametrize(("quantile", "order"), [(0.7, 2), (0.8, 2), (0.85, 10)])
def test_the_quantile_of_listed_outcomes_is_one_of_them(quantile, order):
    run = pf.simulate(fault("quantile-of-listed-outcomes"), pf.make_controller("mpc", quantile=quantile))
    assert run.flows[0, 0] == pytest.approx(order)


@pytest.mark.parametrize("quantile", [0.3, 0.9, 0.999])
def test_the_quantile_of_a_poisson_demand_is_scipys(quantile):
    scenario = fault("quantile-of-listed-outcomes")
    demand = pf.Samples(scenario.network, [0, 1], {"shop": [0, -5]}, interpolation="step", random="poisson")
    run = pf.simulate(scenario.replace(supply=demand), pf.make_controller("mpc", quantile=quantile))
    assert run.flows[0, 0] == pytest.approx(poisson.ppf(quantile, 5))


def test_the_quantile_is_that_of_the_outcomes_as_they_now_stand():
    run = pf.simulate(fault("quantile-stale-margins"), pf.make_controller("mpc", quantile=0.9, horizon=8))
    assert run.flows[:7, 0] == pytest.approx([10, 10, 10, 4, 4, 4, 4])


@pytest.mark.parametrize("threads", ["", '        highs.setOptionValue("threads", 3)\n'])
def test_a_users_own_highs_model_works_beside_ours(cli, tmp_path, threads):
    folder = shutil.copytree(FAULTS / "user-highs-threads", tmp_path / "own")
    text = (folder / "own.py").read_text()
    (folder / "own.py").write_text(text.replace("        rate = highs", threads + "        rate = highs"))
    assert cli("bench", folder / "suite.toml", "--out", "out", "--no-report").status == 0
    assert float(read_csv("out/results.csv")[0]["total_cost"]) == pytest.approx(9)
