"""Tables as meters, markets and weather services save them. All the numbers here are made up."""

import shutil
from datetime import datetime, timedelta

import numpy as np
import pytest

import priceflow as pf
from conftest import FAULTS, edit, fault

HOME = """
[network]
edges = "edges.csv"
nodes = "nodes.csv"
[plant]
enforce_limits = true
[time]
horizon = {horizon}
step = {step}
{origin}
"""
STEADY = '[[supply]]\ntable = "steady.csv"\ninterpolation = "step"\n'


@pytest.fixture
def home(tmp_path):
    """A home that imports at a toll of 1, with one exported table."""

    def load(section, keys, lines, horizon=3, step=1, origin=None):
        (tmp_path / "edges.csv").write_text("edge,source,target,cost,toll\nimport,grid,home,linear,1\n")
        (tmp_path / "nodes.csv").write_text("node,kind\ngrid,reservoir\nhome,junction\n")
        (tmp_path / "steady.csv").write_text("time,home\n0,-1\n10000,-1\n")
        (tmp_path / "export.csv").write_text("\n".join(lines), encoding="utf-8")
        text = HOME.format(horizon=horizon, step=step, origin=f"origin = {origin}" if origin else "")
        text += f'[[{section}]]\ntable = "export.csv"\n{keys}\n' + ("" if section == "supply" else STEADY)
        (tmp_path / "scenario.toml").write_text(text, encoding="utf-8")
        return pf.load_scenario(tmp_path / "scenario.toml")

    return load


def demands(scenario):
    return (-scenario.supply.integrals(scenario.times)[:, scenario.network.nodes.index("home")]).tolist()


def hours_of(year):
    first = datetime(year, 1, 1)
    return [first + timedelta(hours=hour) for hour in range(8760)]


@pytest.mark.parametrize(
    ("name", "cost", "note"),
    [
        ("blank-rows-past-horizon", 90, "only rows 2 to 5 were read"),
        ("compact-dates-and-legend", 0.51, "text under the table, from row 10"),
        ("interval-end-stamps", 185, "end of its interval"),
        ("row-for-skipped-hour", 140, "clocks skip, from row 4"),
    ],
)
def test_an_export_opens_unedited(name, cost, note):
    scenario = fault(name)
    assert pf.plan(scenario).total_cost == pytest.approx(cost)
    assert note in " ".join(scenario.notes)


def test_a_meter_gives_amounts_that_were_used(tmp_path):
    folder = shutil.copytree(FAULTS / "meter-readings-as-demand", tmp_path / "home")
    edit(folder / "scenario.toml", 'interpolation = "step"', "scale = -1\namounts = true")
    scenario = pf.load_scenario(folder / "scenario.toml")
    assert demands(scenario) == pytest.approx([0.3, 0.4, 0.6, 0.2])
    assert pf.plan(scenario).total_cost == pytest.approx(0.45)


def test_picked_columns_make_the_others_harmless(home):
    lines = ["Used (Wh),Start,End,Flag,Flag,"] + [
        f"{used},2025-01-06T0{hour}:00Z,2025-01-06T0{hour + 1}:00Z,7,x,9" for hour, used in enumerate([300, 400, 600])
    ]
    keys = 'columns = { "used (wh)" = "home" }\nscale = { home = -0.001 }\namounts = true'
    assert demands(home("supply", keys, lines)) == pytest.approx([0.3, 0.4, 0.6])


@pytest.mark.parametrize(("stamps", "times"), [("start", (0, 1, 3, 3.5)), ("end", (1, 3, 3.5, 4))])
def test_amounts_are_kept_in_uneven_intervals(home, stamps, times):
    lines = ["time,home", *(f"{time},{-amount}" for time, amount in zip(times, (1, 4, 2, 3), strict=True))]
    scenario = home("supply", f'amounts = true\nstamps = "{stamps}"', lines, horizon=4)
    # With end stamps, the first row is as long as the second, so half of it lies before the run.
    assert demands(scenario) == pytest.approx([1 if stamps == "start" else 0.5, 2, 2, 5])


def test_a_long_last_interval_ends_at_its_stamp(home):
    lines = ["hour ending,home", "1,-1", "2,-2", "5,-3"]
    assert demands(home("supply", "", lines, horizon=5)) == pytest.approx([1, 2, 3, 3, 3])
    with pytest.raises(pf.InputError, match="holds until t = 5"):
        home("supply", "", lines, horizon=6)


def test_end_stamps_put_the_origin_at_the_first_interval_s_start(home):
    lines = ["Date,Hour Ending,home", *(f"2025-06-01,{hour},{-hour}" for hour in range(1, 25))]
    scenario = home("supply", "", lines, horizon=24)
    assert scenario.origin == datetime(2025, 6, 1)
    assert demands(scenario) == pytest.approx(range(1, 25))


def market_year(label):
    """A row for each hour of the wall clock, as ENTSO-E writes it. The price is the hour of the day."""
    lines = ['"MTU (CET/CEST)","Day-ahead Price [EUR/MWh]","Currency","BZN|DE-LU"']
    for start in hours_of(2025):
        price = "" if start == datetime(2025, 3, 30, 2) else "-" if start.month == 12 else start.hour
        row = f'"{start:%d.%m.%Y %H:%M} - {start + timedelta(hours=1):%d.%m.%Y %H:%M}{label}","{price}","EUR"'
        lines += [row] * (2 if start == datetime(2025, 10, 26, 2) else 1)
    return lines


@pytest.mark.parametrize("label", ["", " (CET/CEST)"])
@pytest.mark.parametrize(("day", "prices"), [("03-30", [0, 1, 3, 4]), ("10-26", [0, 1, 2, 2])])
def test_a_market_s_year_file_holds_across_both_clock_changes(home, label, day, prices):
    keys = 'columns = { "Day-ahead Price [EUR/MWh]" = "import" }\ntimezone = "Europe/Berlin"\ninterpolation = "step"'
    scenario = home("tolls", keys, market_year(label), horizon=4, origin=f"2025-{day}T00:00:00")
    assert pf.plan(scenario).total_cost == pytest.approx(4 + sum(prices))


def test_a_gap_that_the_run_needs_is_still_refused(home):
    keys = 'columns = { "Day-ahead Price [EUR/MWh]" = "import" }\ntimezone = "Europe/Berlin"\ninterpolation = "step"'
    with pytest.raises(pf.InputError, match=r"row 8019.*the value is missing"):
        home("tolls", keys, market_year(""), origin="2025-11-30T22:00:00")
    sparse = ["time,home", *(f"{time},-1" for time in [*range(-30, 1), *range(20, 50)])]
    with pytest.raises(pf.InputError, match="there is a gap of 20"):
        home("supply", "", sparse)


def test_each_end_of_an_interval_may_name_its_zone(home):
    ends = ["01:00:00 (CEST)", "02:00:00 (CEST)", "02:00:00 (CET)", "03:00:00 (CET)"]
    lines = ["MTU,home", *(f"26/10/2025 {ends[k]} - 26/10/2025 {ends[k + 1]},{-k}" for k in range(3))]
    assert demands(home("supply", 'timezone = "Europe/Berlin"\ninterpolation = "step"', lines)) == [0, 1, 2]


@pytest.mark.parametrize("first_hour", [0, 1])
def test_month_day_and_hour_may_stand_apart(home, first_hour):
    lines = ['"Requested Location:","somewhere"', '"DC System Size (kW):","4"', "Month,Day,Hour,Wind,AC Output (W)"]
    lines += [f"{t.month},{t.day},{t.hour + first_hour},3,{100 * t.day + t.hour}" for t in hours_of(2001)]
    keys = 'columns = { "AC Output (W)" = "home" }\nscale = -1\ninterpolation = "step"'
    scenario = home("supply", keys, [*lines, "Totals, , ,26280,99999"], origin="2025-07-04T22:00:00")
    assert demands(scenario) == pytest.approx([422, 423, 500])


def test_the_months_of_a_typical_year_are_put_in_one(home):
    lines = ["Latitude (decimal degrees): 45.0", "month,year", "1,2007", "2,2012", "time(UTC),T2m,G(h)"]
    lines += [f"{2005 + t.month * 5 % 12}{t:%m%d:%H%M},4,{t.month}" for t in hours_of(2001)]
    lines += ["", "T2m: air temperature, at 2 m, in degrees, Celsius", "PVGIS (c) European Union, 2001-2025"]
    keys = 'columns = { "G(h)" = "home" }\nscale = -1\ninterpolation = "step"'
    assert demands(home("supply", keys, lines, origin="2025-05-31T22:00:00")) == pytest.approx([5, 5, 6])


def test_a_scale_applies_to_limits_that_are_infinite(home):
    scenario = home("limits", "scale = 0.001", ["time,import", "0,500", "1,inf", "2,2000"])
    assert np.ravel(pf.plan(scenario).flows[:3]) == pytest.approx([0.5, 1, 1])


@pytest.mark.parametrize(
    ("section", "keys", "message"),
    [
        ("supply", 'columns = { kWh = "hom" }', "columns: .*'hom'"),
        ("supply", 'columns = { kWhs = "home" }', "the column 'kWhs' is missing"),
        ("supply", 'columns = ["kWh"]', "columns must be a table"),
        ("supply", 'columns = { kWh = "home" }\nscale = { grid = 2 }', "scale: the table has no column for 'grid'"),
        ("supply", 'columns = { kWh = "home" }\nscale = "2"', "scale must be"),
        ("supply", 'columns = { kWh = "home" }\nstamps = "middle"', "stamps: "),
        ("supply", 'columns = { kWh = "home" }\namounts = true\ninterpolation = "linear"', "keeps the amount"),
        ("tolls", 'columns = { kWh = "import" }\namounts = true', "neither a toll"),
    ],
)
def test_a_wrong_key_is_named(home, section, keys, message):
    with pytest.raises(pf.InputError, match=message):
        home(section, keys, ["time,kWh", "0,1", "5,1"])


def test_a_table_that_has_lost_its_values_gets_a_note(home):
    scenario = home("supply", "", ["time", "0", "3"])
    assert demands(scenario) == [0, 0, 0]
    assert "no column for any node" in " ".join(scenario.notes)
