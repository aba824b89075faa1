"""Whatever a table says about time or chance is used, or else the user is told. The inputs are in tests/faults."""

import shutil

import pytest

import priceflow as pf
from conftest import FAULTS, edit, fault


def copy_of(name, folder):
    return shutil.copytree(FAULTS / name, folder / name) / "scenario.toml"


@pytest.mark.parametrize(
    ("name", "cost", "note"),
    [
        ("autumn-hour-sorted", 60, ""),
        ("clock-01-to-24", 24, "end"),
        ("date-and-clock-headers", 9, ""),
        ("date-column-dropped", 100, ""),
        ("hour-ending-dst", 15, ""),
        ("interval-of-no-width", 10, "row"),
        ("long-table", 66, ""),
        ("rdb-format-row", 52, ""),
        ("running-meter-readings", 3, ""),
        ("stacked-tables", 10, "header"),
        ("store-limit-end-stamps", 8, ""),
        ("two-columns-one-node", 5, ""),
        ("typical-year-in-leap-year", 216, "29 February"),
        ("typical-year-mixed-years", 216, "typical year"),
        ("utc-in-header", 6, ""),
    ],
)
def test_an_export_costs_what_its_rows_add_up_to(name, cost, note):
    scenario = fault(name)
    assert pf.plan(scenario).total_cost == pytest.approx(cost)
    assert note in " ".join(scenario.notes)


@pytest.mark.parametrize(
    ("name", "cost"), [("amounts-one-time", 40), ("outcomes-autumn-hour", 18), ("probability-dropped-by-columns", 24)]
)
def test_a_table_of_outcomes_has_the_expected_cost_of_its_rows(name, cost):
    assert pf.bound(fault(name), runs=0).expected_cost == pytest.approx(cost)


@pytest.mark.parametrize(
    ("name", "cost"), [("forecast-across-clock-change", 5), ("forecast-file-ignores-interpolation", 8)]
)
def test_an_exact_forecast_gives_the_least_cost(name, cost):
    assert pf.simulate(fault(name), "mpc").total_cost == pytest.approx(cost)


@pytest.mark.parametrize(
    ("name", "note"),
    [
        ("amounts-gap", "rows may be missing, and one amount was spread over them"),
        ("forecast-file-lacks-column", "expected.csv has no column for 'south'"),
    ],
)
def test_what_a_table_lacks_is_named(name, note):
    assert note in " ".join(fault(name).notes)


def test_the_refusal_of_a_long_table_names_the_key_that_cures_it(tmp_path):
    path = copy_of("long-table", tmp_path)
    key = 'long = { names = "Name", values = "Load" }'
    edit(path, key, "")
    with pytest.raises(pf.InputError, match=key):
        pf.load_scenario(path)


def test_a_clock_beside_a_date_is_used_without_the_key(tmp_path):
    path = copy_of("date-and-clock-headers", tmp_path)
    edit(path, 'time_column = ["Start date", "Start time"]', "")
    assert pf.plan(pf.load_scenario(path)).total_cost == pytest.approx(9)


def test_a_running_total_taken_for_amounts_gets_a_note_that_names_the_key(tmp_path):
    path = copy_of("running-meter-readings", tmp_path)
    edit(path, '"running"', "true")
    assert 'amounts = "running"' in " ".join(pf.load_scenario(path).notes)


def test_a_running_total_that_falls_is_refused_with_its_row(tmp_path):
    path = copy_of("running-meter-readings", tmp_path)
    edit(path.parent / "meter.csv", "5203", "1")
    with pytest.raises(pf.InputError, match=r"row 6: the running total .* falls from 5201.5 to 1"):
        pf.load_scenario(path)


def test_check_shows_what_was_read_before_its_verdict(cli):
    shown, verdict = cli("check", FAULTS / "long-table/scenario.toml").out.split("\n\n")
    assert "from 2026-01-13 00:00 with no zone (t = 0) to 2026-01-13 03:00" in shown
    assert "Its interval is 1 hour" in shown
    assert ["COAST", "south", "-30", "-20", "-10"] in [line.split() for line in shown.splitlines()]
    assert "Ignored: 'ISLAND', 'Zone ID'" in shown
    assert "A plan exists" in verdict
