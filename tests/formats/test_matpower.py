import importlib
import subprocess
import sys

import numpy as np
import pytest
from pypower.api import ppoption, rundcpf

import priceflow as pf
from conftest import FAULTS, ROOT, read_csv

pytestmark = pytest.mark.filterwarnings("ignore:the matrix subclass")


def public_case(name):
    case = getattr(importlib.import_module(f"pypower.{name}"), name)()
    return {"version": "2", "baseMVA": case["baseMVA"]} | {k: case[k].astype(float) for k in ("bus", "gen", "branch")}


def save(case, path):
    tables = [
        f"mpc.{k} = [\n" + "".join(" ".join(map(repr, r)) + ";\n" for r in case[k].tolist()) + "];"
        for k in ("bus", "gen", "branch")
    ]
    path.write_text("\n".join(["function mpc = case", f"mpc.baseMVA = {case['baseMVA']};", *tables]))
    return path


def assert_matches_pypower(case, cli, path):
    assert cli("solve", save(case, path), "--out", "out").status == 0
    found = np.zeros(len(case["branch"]))
    for row in read_csv("out/flows.csv"):
        found[int(row["edge"]) - 1] = row["flow"]
    solved, success = rundcpf(case, ppoption(VERBOSE=0, OUT_ALL=0))
    assert success and np.abs(found - solved["branch"][:, 13]).max() < 1e-4


@pytest.mark.parametrize("name", ["case9", "case14", "case24_ieee_rts", "case39", "case57", "case118", "case300"])
def test_public_cases_match_pypower(name, cli, tmp_path):
    assert_matches_pypower(public_case(name), cli, tmp_path / "case.m")


@pytest.mark.parametrize("reference_runs", [True, False])
def test_taps_shifters_shunts_and_equipment_out_of_service(reference_runs, cli, tmp_path):
    case = public_case("case118")
    case["branch"][[20, 60, 100], 9] = [4, -7, 2.5]
    case["branch"][[20, 33], 8] = [0.93, 1.08]
    case["branch"][[2, 70], 10] = 0
    case["bus"][[5, 40], 4] = [12, -3]
    case["bus"][116, 1] = 4
    case["gen"][4, 7] = 0
    case["gen"][case["gen"][:, 0] == 69, 7] = reference_runs
    assert_matches_pypower(case, cli, tmp_path / "case.m")


def test_rts_gmlc_matches_its_published_flows(rts, cli):
    assert cli("solve", rts / "RTS_GMLC.m", "--out", "out").status == 0
    for ours, theirs in zip(read_csv("out/flows.csv"), read_csv(rts / "dc_flows.csv"), strict=True):
        assert (ours["edge"], ours["source"], ours["target"]) == (
            theirs["branch"],
            theirs["from_bus"],
            theirs["to_bus"],
        )
        assert abs(float(ours["flow"]) - float(theirs["flow_mw"])) <= 0.005


def test_pricing_tracks_a_day_of_rts_gmlc(rts, tmp_path):
    subprocess.run([sys.executable, ROOT / "examples/rts_gmlc.py", rts, "--out", tmp_path], check=True)
    (row,) = read_csv(tmp_path / "run/summary.csv")
    assert (row["controller"], row["nodes"]) == ("pricing", "73") and float(row["final_error"]) < 1e-4


PLAIN = """function mpc = three
mpc.baseMVA = 100;
mpc.bus = [
1 3 0 0 0 0 1;
2 1 60 0 0 0 1;
3 1 30 0 0 0 1;
];
mpc.gen = [1 90 0 0 0 1 100 1];
mpc.branch = [
1 2 0 0.1 0 80 0 0 0 0 1;
2 3 0 0.1 0 0 0 0 0 0 1;
1 3 0 0.1 0 45 0 0 0 0 1;
];
"""
ORNATE = """function s = three  % it's a case; with [brackets
%{
s.baseMVA = 1;
%}
s.version = '2'; s.baseMVA = 1e2
s.bus_name = {'a ] % not a comment'; 'it''s'; "b; c"};
s.bus = [ 1, 3, 0, Inf, 0, 0, 1 % the reference
  2 1 6.0E+1 ... the row goes on
     -Inf 0 0 1
% 7 1 99 0 0 0 1
  3 1 .3e2 0 0 0 1; 4 4 55 0 0 0 1; 5 1 0 0 0 0 1];
s.gen = [1 90. 0 0 0 1 100 1; 2 500 0 0 0 1 100 0];
s.branch = [1 2 0 1d-1 0 80 0 0 0 0 1; 2 3 0 0.1 0 0 0 0 0 0 1; 1 3 0 +0.1 0 45 0 0 0 0 1; 3 4 0 0.1 0 0 0 0 0 0 1];
s.gencost(:, 2) = 0;
return
s.baseMVA = 7;
"""


def load(tmp_path, text, **options):
    (tmp_path / "case.m").write_text(text)
    return pf.load_case(tmp_path / "case.m", **options)


@pytest.mark.parametrize("text", [PLAIN, ORNATE, PLAIN.replace("\n", "\r\n")], ids=["plain", "ornate", "crlf"])
def test_cases_as_they_are_really_written(text, tmp_path):
    case = load(tmp_path, text)
    solution = pf.solve(case.network, case.supply)
    assert case.network.nodes == ("1", "2", "3")
    assert solution.flows == pytest.approx([50, -10, 40])
    assert solution.prices[1] - solution.prices[0] == pytest.approx(0.05)  # the angle, in radians


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            PLAIN + "mpc.branch(:, 4) = mpc.branch(:, 4) / base;",
            r"line 14: `mpc.branch\(:, 4\).*'base'.*never executed",
        ),
        (PLAIN + "z = 2; z = input('');\nmpc.bus(:, 3) = z;", "line 15.*'z'"),
        (PLAIN + "z = 2; z(2) = 3;\nmpc.bus(:, 3) = z;", "line 15.*'z'"),
        (PLAIN + "mpc.bus(:, 3) = mpc.bus(:, 3) * mpc.bus(:, 3);", "two matrices"),
        (PLAIN + "mpc.bus(9, 3) = 1;", "from 1 to 3"),
        (PLAIN + "mpc.bus(1:2, 3) = 1;", "line 14"),
        (PLAIN + "mpc.bus(2, 3) = sqrt(-1);", "complex"),
        (PLAIN + "mpc.baseMVA = " + "(" * 5000 + "1" + ")" * 5000, "too long"),
        (PLAIN + "for k = 1:2\nmpc.bus(k, 3) = 0;\nend", "line 14"),
        (PLAIN + "if 0\nelseif 1\nmpc.baseMVA = 5;\nend", "line 14"),
        (PLAIN + "x = 1;" * 20_000, "statements"),
        (PLAIN + "mpc = scale_load(2, mpc);", "line 14"),
        (PLAIN + "if x\nmpc.baseMVA = 5;\nend", "line 14"),
        (PLAIN + "system('ls')", "line 14"),
        (PLAIN.replace("2 1 60", "2 1 50+rand"), r"line 5: .*'rand'"),
        (PLAIN.replace("100 1];", "100 1] * 2;"), "line 8"),
        (PLAIN.replace("2 1 60 0", "2 1 60"), "line 5: .*6 values"),
        (PLAIN[:-4], "never closed"),
        (PLAIN.replace("2 3 0 0.1", "2 9 0 0.1"), "row 2: bus 9"),
        (PLAIN.replace("2 3 0 0.1", "2 3 0 -0.3"), "saddle.*negative on 2.*absolute_reactance"),
        (PLAIN.replace("2 3 0 0.1", "2 3 0 -0.2"), "saddle"),
        (PLAIN.replace(" 0.1 ", " 0 "), r"zero reactance form a loop.*2 \(2–3\)"),
        (PLAIN.replace("3 1 30 0 0 0 1;", "3 1 30 0 0 0 1; 8 1 5 0 0 0 1;"), "2 islands.*buses 8.*island ="),
    ],
    ids=lambda value: value[-20:],
)
def test_what_cannot_be_read_whole_is_refused(text, message, tmp_path):
    with pytest.raises(pf.InputError, match=message):
        load(tmp_path, text)


CONVERTED = (
    PLAIN.replace("2 1 60 0", "2 1 (7e4 - 1e4) -0").replace("3 1 30 0", "3 1 2e4 + 10^8/sqrt(1e8), - 0")
    + """
[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, ...
    GS] = idx_bus;
[~, ~, R, X] = idx_brch;
kilo = -2^2 * -mpc.baseMVA / .4;
mpc.bus(:, [PD QD]) = mpc.bus(:, [PD, QD]) ./ kilo;
mpc.branch(2, X) = 2^-1 * mpc.branch(1, X) * sin(acos(0)) * 2;
fixed = 0;
if fixed
    if 1, mpc = unknown(); end
else
    mpc.branch(:, X) = mpc.branch(:, X) * 3;
end
"""
)


def test_unit_conversions_are_interpreted(tmp_path):
    case = load(tmp_path, CONVERTED)
    solution = pf.solve(case.network, case.supply)
    assert solution.flows == pytest.approx([50, -10, 40])
    assert solution.prices[1] - solution.prices[0] == pytest.approx(0.15)


@pytest.mark.parametrize("ratings", [False, True])
@pytest.mark.parametrize("reactance", [-0.15, -0.1, 0])
def test_negative_and_zero_reactance_are_exact(reactance, ratings, cli, tmp_path):
    text = PLAIN.replace("2 3 0 0.1", f"2 3 0 {reactance}").replace(" 80 ", " 8e6 ").replace(" 45 ", " 4e6 ")
    case, across = load(tmp_path, text, ratings=ratings), -3 / (0.2 + reactance)  # from the loop's voltage law
    flows = [60 + across, across, 30 - across]
    assert cli("solve", tmp_path / "case.m", "--out", "out").status == 0
    rows = read_csv("out/flows.csv")
    assert [row["source"] + row["target"] for row in rows] == ["12", "23", "13"]
    assert [float(row["flow"]) for row in rows] == pytest.approx(flows, abs=1e-7)
    assert len(read_csv("out/prices.csv")) == 3
    scenario = pf.Scenario(case.network, pf.Harmonics.constant(case.network, case.supply), horizon=30, step=1)
    for name in ("pricing", "safe", "newton", "feedforward", "tracker", "ipopt", "newton-lu"):
        assert pf.simulate(scenario, name).flows[-1, :3] == pytest.approx(flows, abs=1e-4)
    for name in ("gradient", "primal-dual", "distributed"):
        with pytest.raises(pf.NotApplicable, match="positive"):
            pf.simulate(scenario, name)


def test_the_tracker_and_ipopt_agree_on_a_rated_grid_with_a_series_capacitor(tmp_path):
    case = load(tmp_path, PLAIN.replace("2 3 0 0.1", "2 3 0 -0.1"), ratings=True)
    tracker = pf.Tracker(case.network, 1e-9)
    for scale in (1.38, 0.2, -1.3, 1):
        supply = scale * case.supply
        assert tracker.step(supply).flows == pytest.approx(pf.solve(case.network, supply).flows, abs=1e-6)


def test_a_negative_weight_of_ones_own_is_still_refused():
    with pytest.raises(pf.InputError, match="weight must be positive"):
        pf.Network([(1, 2), (2, 3), (1, 3)], pf.Quadratic([1, -0.5, 1]))


def test_the_ways_forward(tmp_path):
    text = PLAIN.replace("3 1 30 0 0 0 1;", "3 1 30 0 0 0 1; 8 1 5 0 0 0 1;").replace("2 3 0 0.1", "2 3 0 -0.1")
    for island in ("largest", 2):
        case = load(tmp_path, text, island=island, absolute_reactance=True)
        assert pf.solve(case.network, case.supply).flows == pytest.approx([50, -10, 40])
        assert len(case.notes) == 2


def test_ratings_become_capacities_and_leave_light_flows_alone(tmp_path):
    case = load(tmp_path, PLAIN, ratings=True)
    assert case.network.costs.upper.tolist() == [80, np.inf, 45]
    with pytest.raises(pf.InfeasibleError, match="edges 1, 3"):
        pf.solve(case.network, 1.4 * case.supply)
    shifted = PLAIN.replace("45 0 0 0 0 1", "45 0 0 0 0.005 1")
    rated, plain = (pf.solve(load(tmp_path, shifted, ratings=r).network, 1e-3 * case.supply) for r in (True, False))
    assert rated.flows == pytest.approx(plain.flows, abs=1e-6)


def test_a_dispatch_says_that_it_leaves_out_a_dc_line_that_is_set_to_carry_nothing(cli):
    assert "DC line" in cli("solve", FAULTS / "dcline-silent" / "case.m", "--dispatch").err
