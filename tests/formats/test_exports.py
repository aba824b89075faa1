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


def hourly_use(folder, header, *, above="", below="", keys='timezone = "Europe/Berlin"'):
    """Each row's value is its hour. The run lasts from 07:00 to 09:00 in Berlin, or from 06:00 to 08:00 in UTC."""
    rows = [f"2026-01-13 {hour:02}:00,{hour}" for hour in range(4, 12)]
    return one_column(folder, [above, f"{header},use", *rows, "", below], keys)


def one_column(folder, lines, keys):
    (folder / "edges.csv").write_text("source,target,cost\ngrid,home,linear")
    (folder / "nodes.csv").write_text("node,kind\ngrid,reservoir\nhome,junction")
    (folder / "use.csv").write_text("\n".join(lines))
    (folder / "scenario.toml").write_text(
        'network = { edges = "edges.csv", nodes = "nodes.csv" }\n'
        "time = { origin = 2026-01-13T07:00:00, horizon = 2, step = 1 }\n"
        f'[[supply]]\ntable = "use.csv"\ninterpolation = "step"\ncolumns = {{ use = "home" }}\n{keys}'
    )
    return pf.load_scenario(folder / "scenario.toml")


def used(scenario):
    return scenario.supply.integrals(scenario.times)[:, scenario.network.node_index("home")].tolist()


@pytest.mark.parametrize(
    ("header", "hours"),
    [
        ("HourUTC", [6, 7]),
        ("utcTimestamp", [6, 7]),
        ("time (Z)", [6, 7]),
        ("Time (Coordinated Universal Time)", [6, 7]),
        ("Import/Export time (UTC)", [6, 7]),
        ("Time (UTC+02:00)", [8, 9]),
        ("interval_end_local", [8, 9]),
        ("valid_to", [8, 9]),
        ("End time UTC", [7, 8]),
        ("datetime_ending_utc", [7, 8]),
        ("Weekend", [7, 8]),
        ("Start of the interval (not its end)", [7, 8]),
    ],
)
def test_a_zone_or_an_end_in_a_header_is_used_however_it_is_spelt(header, hours, tmp_path):
    assert used(hourly_use(tmp_path, header)) == pytest.approx(hours)


@pytest.mark.parametrize(
    ("header", "remarks", "note"),
    [
        ("time", {"above": "All times in UTC"}, "its remarks name UTC"),
        ("time", {"above": "# timezone: America/New_York"}, "its remarks name America/New_York"),
        ("time", {"below": "Times are GMT"}, "its remarks name UTC"),
        ("time", {"above": "Times are EST"}, "its remarks say EST"),
        ("time", {"above": "Hour ending values"}, "(see `stamps`)"),
        ("datetime_beginning_ept", {}, "its header says EPT"),
    ],
)
def test_what_is_said_of_time_but_not_used_gets_a_note(header, remarks, note, tmp_path):
    scenario = hourly_use(tmp_path, header, **remarks)
    assert used(scenario) == pytest.approx([7, 8])
    assert note in " ".join(scenario.notes)


def test_a_title_that_agrees_with_the_timezone_gets_no_note(tmp_path):
    scenario = hourly_use(tmp_path, "time", above="All times in UTC", keys='timezone = "UTC"')
    assert "remarks" not in " ".join(scenario.notes)


def test_a_unit_in_brackets_is_converted(tmp_path):
    assert used(one_column(tmp_path, ["time (mins),use", "0,1", "60,2", "120,3"], "")) == pytest.approx([1, 2])


@pytest.mark.parametrize(
    ("header", "unit"),
    [("time_s", "seconds"), ("day", "days"), ("time (weeks)", "weeks"), ("time (15 min)", "minutes")],
)
def test_a_unit_that_is_not_converted_gets_a_note(header, unit, tmp_path):
    scenario = one_column(tmp_path, [f"{header},use", "0,1", "1,2", "2,3"], f'time_column = "{header}"')
    assert used(scenario) == pytest.approx([1, 2])
    assert f"seems to count {unit}" in " ".join(scenario.notes)
