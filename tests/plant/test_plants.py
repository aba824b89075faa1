"""Stores, junctions, reservoirs, tolls and outages."""

import numpy as np
import pytest
from scipy.linalg import expm

import priceflow as pf
from conftest import ROOT, edit, read_csv
from priceflow.controllers.registry import BUILT_IN
from priceflow.truth.reserves import shortfall
from priceflow_bench import score


def two_sources(cost=None):
    """a and b are reservoirs. The last edge joins them."""
    ends = [("a", "j"), ("b", "t"), ("j", "t"), ("j", "u"), ("a", "b")]
    kinds = {
        "a": pf.Reservoir(1),
        "b": pf.Reservoir(1.5),
        "j": pf.Junction(),
        "t": pf.Store(0, 10),
        "u": pf.Store(2, 4),
    }
    costs = cost or pf.Quadratic([1, 2, 0.5, 1, 4])
    return pf.Network(ends, costs, nodes="jtuab", edges="vwxyz", kinds=kinds, tolls={"x": 0.25})


def quadratic_optimum(supply, toll=0.0, price=0.0):
    """Flows and prices of `two_sources` with a further toll on v, and a further price at b."""
    B, h = two_sources().incidence.toarray(), 1 / np.array([1, 2, 0.5, 1, 4])
    pull = B[3:].T @ [1, 1.5 + price] - np.array([toll, 0, 0.25, 0, 0])
    prices = np.linalg.solve((B[:3] * h) @ B[:3].T, -(B[:3] @ (h * pull) + supply[:3]))
    return h * (B[:3].T @ prices + pull), np.append(prices, [1, 1.5 + price])


def test_solve_and_the_tracker_take_the_tolls_of_the_moment():
    network, supply = two_sources(), np.array([-1, -2, -0.5, 0, 0])
    tracker = pf.Tracker(network, 1e-10)
    for toll, price in ((0, 0), (0.7, 0), (0.2, -1), (0, 0)):
        tolls = {"v": toll, "b": price} if toll else None
        flows, prices = quadratic_optimum(supply, toll, price)
        for found in (pf.solve(network, supply, tolls=tolls), tracker.step(supply, tolls=tolls)):
            assert found.flows == pytest.approx(flows, abs=1e-8)
            assert found.prices == pytest.approx(prices, abs=1e-8)


def test_pricing_matches_its_closed_form_with_reservoirs_and_a_moving_toll():
    network, times = two_sources(), np.linspace(0, 4, 9)
    # A spline through a cubic is that cubic.
    toll, price = np.polynomial.Polynomial([0.2, 0.5, -0.3, 0.05]), np.polynomial.Polynomial([0, -0.4, 0.1])
    supply = pf.Harmonics(network, [("j", 1, 2, 0), ("t", -2, 0, np.pi / 2), ("u", 0.5, 1, 1)])
    tolls = pf.Tolls(network, times, {"v": toll(times), "b": price(times)})
    scenario = pf.Scenario(network, supply, horizon=4, step=0.1, storage={"t": 7}, tolls=tolls)
    run = pf.simulate(scenario, pf.make_controller("pricing", gain=2, storage_gain=0.5))
    B = network.incidence.toarray()[:3]
    merged = np.vstack([B, -B.sum(axis=0)])
    start = B @ (np.array([-1 - 0.2, -1.5, -0.25, 0, 0.5]) / [1, 2, 0.5, 1, 4]) + supply.value(0)[:3]
    system = np.block([[-0.5 * merged @ merged.T, np.eye(4)], [-np.eye(4), -2 * np.eye(4)]])
    for row, time in enumerate(run.times):
        x, z = np.split(expm(system * time) @ np.array([0, 2, 0, -2, *start, -start.sum()]), 2)
        planned = quadratic_optimum(supply.value(time)[:3] - z[:3], toll(time), price(time))[0]
        assert run.storage[row, :3] == pytest.approx(x[:3] + np.array([0, 5, 3]), abs=1e-7)
        assert run.flows[row] == pytest.approx(planned - 0.5 * merged.T @ x, abs=1e-7)


def test_without_a_reservoir_the_stores_share_by_their_ranges():
    kinds = {"big": pf.Store(0, 1200), "j": pf.Junction(), "small": pf.Store(0, 300)}
    network = pf.Network([("big", "j"), ("j", "small")], pf.Quadratic(1), kinds=kinds)
    supply = pf.Harmonics.constant(network, {"j": -5})
    run = pf.simulate(pf.Scenario(network, supply, horizon=40, step=1, storage={"big": 900}), "safe")
    assert run.storage[-1] == pytest.approx([600 + 80, 0, 150 + 20], abs=1e-6)
    assert run.flows[-1] == pytest.approx([4, -1], abs=1e-6)


class Constant(pf.SampledController):
    flow: float = 0.0

    def step(self, model, seen):
        return [self.flow, self.flow - 0.5]


def test_violations_and_costs_cover_the_time_between_the_scored_instants():
    kinds = {"r": pf.Reservoir(2), "j": pf.Junction(), "t": pf.Store(0, 4, 1)}
    network = pf.Network([("r", "j"), ("j", "t")], pf.Quadratic(1), kinds=kinds)
    supply = pf.Samples(network, [0, 1], {"t": [-4.5, 1.5]}, interpolation="step")
    scenario = pf.Scenario(network, supply, horizon=2, step=2)
    result = score(pf.simulate(scenario, Constant(flow=2), instants=1), pf.ground_truth(scenario, instants=1))
    assert result.storage_violation == pytest.approx(2 / 4)  # the tank falls from 1 to −2, and is back by the end
    assert result.junction_imbalance == pytest.approx(2 * 0.5 / 4.5)
    assert result.total_cost == pytest.approx(2 * (2**2 / 2 + 1.5**2 / 2 + 2 * 2))


@pytest.fixture(scope="module")
def short_town():
    whole = pf.load_scenario(ROOT / "examples" / "town" / "scenario.toml")
    given = {"tolls": whole.tolls.tables, "outages": [("hill_pump", 1, 1.5)]}
    scenario = pf.Scenario(whole.network, whole.supply.pieces[0], horizon=7, step=0.5, **given)
    return scenario, pf.ground_truth(scenario)


@pytest.mark.parametrize("name", [*BUILT_IN, f"{ROOT / 'examples' / 'my_controller.py'}:Leaky"])
def test_every_controller_runs_on_the_town_or_says_why_not(short_town, name):
    scenario, truth = short_town
    if name == "observer":
        with pytest.raises(pf.NotApplicable, match="frequencies"):
            pf.simulate(scenario, name)
        return
    run = pf.simulate(scenario, name)
    result = score(run, truth)
    assert run.flows[2, -1] == 0 != run.flows[3, -1]
    assert result.tracking_error is None and result.final_error is not None and result.regret is not None
    if name in ("safe", "tracker", "ipopt", "newton-lu"):
        assert result.capacity_violation == result.storage_violation == 0
        assert 0 < result.regret < 0.1


def test_pricing_points_to_safe_where_it_diverges(cli, town):
    result = cli("run", town, "--controller", "pricing")
    assert result.status == 3 and "diverged" in result.err and "`safe`" in result.err


def test_gains_that_press_a_flow_onto_its_bound_are_named_as_the_cause():
    kinds = {"r": pf.Reservoir(1), "t": pf.Store(0, 1e4)}
    network = pf.Network([("r", "t")] * 2, pf.Barrier(0.01, 0, [5e4, 500]), kinds=kinds)
    scenario = pf.Scenario(network, pf.Harmonics.constant(network, {"t": -900}), horizon=100, step=1)
    with pytest.raises(pf.NotApplicable, match="nearer to a bound"):
        pf.simulate(scenario, "primal-dual")
    gentle = pf.make_controller("primal-dual", dual_gain=1e-6, penalty=1e-4, primal_gain=1e4)
    assert abs(pf.simulate(scenario, gentle).flows[-1].sum() - 900) < 30


@pytest.mark.parametrize("name", ["tracker", "ipopt", "newton-lu"])
def test_a_peak_past_the_pump_is_left_to_the_tank(name):
    kinds = {"r": pf.Reservoir(1), "t": pf.Store(0, 20)}
    network = pf.Network([("r", "t")], pf.Barrier(0.01, 0, 5), kinds=kinds)
    supply = pf.Samples(network, [0, 1, 2, 3], {"t": [-1, -8, -1, -1]}, interpolation="step")
    scenario = pf.Scenario(network, supply, horizon=4, step=1)
    run = pf.simulate(scenario, name)
    assert run.flows[:, 0] == pytest.approx([1, 4.95, 1, 1, 1], abs=1e-3)
    assert score(run, pf.ground_truth(scenario)).storage_violation == 0
    with pytest.raises(pf.NotApplicable, match="none to settle at"):
        pf.simulate(scenario, "safe")


def test_check_tells_three_things_apart(cli, town):
    result = cli("check", town)
    assert result.status == 0 and "the stores carry the network through" in result.out and "hill_pump" in result.out
    edit(town, "start = 33.0", "start = 10.0")
    demand = np.array([float(row["Hill Tank"]) for row in read_csv(town.parent / "demand.csv")])
    # The tank can be full when the pump fails, and then gives 130.
    hour = 10 + np.searchsorted(np.repeat(-demand[10:] / 2, 2).cumsum(), 130) / 2
    result = cli("check", town)
    assert result.status == 1 and f"Hill Tank runs dry between t = {hour:g} and t = {hour + 0.5:g}" in result.out
    assert "Hill Tank runs dry" in cli("plan", town).err
    edit(town, '[[outages]]\nedge = "hill_pump"\nstart = 10.0\nend = 36.0\n', "")
    result = cli("check", town)
    assert result.status == 0 and "Every instant is feasible" in result.out


def test_check_finds_a_tank_that_runs_over():
    network = pf.Network([("a", "b")], pf.LogCos(1, 1), kinds={"a": pf.Store(0, 5), "b": pf.Reservoir()})
    report = pf.check(pf.Scenario(network, pf.Harmonics.constant(network, {"a": 2}), horizon=5, step=1))
    assert (report.feasible, report.shortfall.over, report.shortfall.start, report.shortfall.end) == (0, ("a",), 2, 3)


@pytest.mark.parametrize(
    ("file", "old", "new", "words"),
    [
        ("nodes.csv", "store,80,500", "store,800,500", ["nodes.csv", "row 8", "East Tank", "min (800)"]),
        ("nodes.csv", "works,junction,,,", "works,junction,,,3", ["nodes.csv", "row 4", "a junction has no price"]),
        ("nodes.csv", "works,junction", "works,junktion", ["row 4", "Did you mean 'junction'"]),
        ("nodes.csv", "works,", "wroks,", ["row 4", "Did you mean 'works'"]),
        ("nodes.csv", "works,", "east,", ["row 6", "twice"]),
        ("tariff.csv", "well_pump", "wel_pump", ["tariff.csv", "wel_pump", "well_pump"]),
        ("tariff.csv", "well_pump", "centre", ["tariff.csv", "centre"]),
        ("scenario.toml", "end = 36.0", "end = 30.0", ["scenario.toml", "end (30) must be after"]),
        ("scenario.toml", '"hill_pump"', '"hill"', ["scenario.toml", "unknown edge 'hill'"]),
    ],
)
def test_bad_input_names_its_place_and_cause(cli, town, file, old, new, words):
    edit(town.parent / file, old, new)
    result = cli("check", town)
    assert result.status == 2
    assert [word for word in words if word not in result.err] == []


@pytest.mark.parametrize("route", ["pandas", "networkx"])
def test_kinds_and_tolls_survive_a_round_trip(route):
    network = two_sources()
    again = getattr(pf.Network, f"from_{route}")(getattr(network, f"to_{route}")())
    assert again.kinds.listed == network.kinds.listed
    supply = {"t": -2}
    assert pf.solve(again, supply).flows == pytest.approx(pf.solve(network, supply).flows, abs=1e-9)
    assert (
        pf.Network.from_pandas(network.to_pandas(), kinds=network.kinds.to_pandas()).kinds.listed == again.kinds.listed
    )


def test_the_record_and_its_figure_show_the_limits_and_the_tariff(short_town):
    scenario, truth = short_town
    run = pf.simulate(scenario, "tracker")
    assert run.to_pandas()["tolls"]["well_pump"].tolist() == [0.04] * 12 + [0.1] * 3
    labels = " ".join(axis.get_ylabel() for axis in run.plot(truth).axes)
    assert "level" in labels and "tariff" in labels


def colours_in(panel):
    return {line.get_label(): line.get_color() for line in panel.lines}


def test_a_node_has_one_colour_in_all_panels(starter):
    run = pf.simulate(pf.load_scenario(starter("supply-chain")), "base-stock")
    _, levels, shortages = map(colours_in, run.plot().axes)
    assert shortages["north"] == levels["north"] != levels["south"] == shortages["south"]


def test_an_edge_has_one_colour_in_all_panels(short_town):
    scenario, _ = short_town
    flows, *_, tariff = pf.simulate(scenario, "tracker").plot().axes
    assert colours_in(tariff)["hill_pump"] == colours_in(flows)["hill_pump"]


def test_bench_and_compare_carry_the_new_columns(cli, town, tmp_path):
    (tmp_path / "suite.toml").write_text('scenarios = ["town/scenario.toml"]\ncontrollers = ["tracker"]\n')
    assert cli("bench", "suite.toml", "--out", "swept", "--no-report").status == 0
    assert cli("run", town, "--controller", "tracker", "--out", "single").status == 0
    (swept,), (single,) = read_csv(tmp_path / "swept/results.csv"), read_csv(tmp_path / "single/summary.csv")
    for key in ("total_cost", "regret", "storage_violation", "junction_imbalance"):
        assert float(swept[key]) == pytest.approx(float(single[key]))
    worse = tmp_path / "worse.csv"
    worse.write_text((tmp_path / "swept/results.csv").read_text().replace(swept["regret"], "0.5"))
    result = cli("compare", "swept/results.csv", worse)
    assert result.status == 1 and "regret" in result.out


@pytest.mark.parametrize(("draw", "dry"), [(0.9, None), (1.05, None), (1.25, 600)])
def test_a_long_horizon_is_judged_whole_where_its_stretches_cannot_refill(draw, dry):
    """The tank starts with 150.1, and the pump brings at most 1 an hour. At 1.25 it lasts 600.4 hours."""
    kinds = {"well": pf.Reservoir(), "tank": pf.Store(0, 300.2)}
    network = pf.Network([("well", "tank")], pf.Barrier(1, 0, 1), kinds=kinds)
    demand = pf.Harmonics.constant(network, {"tank": -draw})
    found = shortfall(pf.Scenario(network, demand, horizon=1100, step=1))
    assert (found and found.start) == dry
