import subprocess
import sys

import numpy as np
import pytest

import priceflow as pf
from conftest import ROOT, edit, read_csv


@pytest.fixture
def load(tmp_path):
    """Loads a table with these times on a line of three nodes."""

    def load(times, keys="", values=None, clock="", horizon=0.5):
        rows = [f"{time};{row}" for time, row in zip(times, values or ["1;-1"] * len(times), strict=True)]
        (tmp_path / "edges.csv").write_text("from,to,cost,weight\na,b,quadratic,1\nb,c,quadratic,1\n")
        (tmp_path / "meter.csv").write_text("\n".join(["Time;a;b", *rows]))
        text = f'[network]\nedges = "edges.csv"\n[[supply]]\ntable = "meter.csv"\n{keys}\n'
        (tmp_path / "s.toml").write_text(f"{text}[time]\nhorizon = {horizon}\nstep = 0.5\n{clock}")
        return pf.load_scenario(tmp_path / "s.toml")

    return load


BERLIN = 'timezone = "Europe/Berlin"'


@pytest.mark.parametrize(
    ("times", "keys", "hours"),
    [
        (["0", "0,25", "1,5"], "", [0, 0.25, 1.5]),
        (["2", "1", "0"], "", [0, 1, 2]),
        (["0:00", "0:45", "2:00:00"], "", [0, 0.75, 2]),
        (["2026-01-31 23:00", "2026-01-31 24:00", "2026-02-01T01:30:00"], "", [0, 1, 2.5]),
        (["2026-03-29T01:00+01:00", "2026-03-29T03:00+02:00", "2026-03-29T02:00Z"], "", [0, 1, 2]),
        (["2026-03-29 01:00", "2026-03-29 03:00", "2026-03-29 04:00"], BERLIN, [0, 1, 2]),
        ([f"25.10.2026 {t}" for t in ("01:30", "02:00", "02:30", "02:00", "02:30")], BERLIN, [0, 0.5, 1, 1.5, 2]),
        (["12/04/2026", "13/04/2026"], "", [0, 24]),
        (["4/12/2026 12:00 AM", "4/12/2026 12:30 PM", "4/13/2026 1:00 am"], "", [0, 12.5, 25]),
        (["03/04/2026", "04/04/2026"], 'date_order = "dmy"', [0, 24]),
        (["03/04/2026", "04/04/2026"], 'date_order = "mdy"', [0, 31 * 24]),
        (["3 Apr 2026 10:00", "April 3, 2026 11:00"], "", [0, 1]),
        (["3 Apr 2026 23:00", "3 Apr 2026 24:00", "April 4th, 2026 at 1am"], "", [0, 1, 2]),
        (["05-Jun-25 10:00", "06-Jun-25 10:00"], "", [0, 24]),
        (["2025-06-05T00:00Z", "05 Jun 2025 03:00 GMT+0200", "2025-06-04 21:00 UTC-5"], "", [0, 1, 2]),
        (
            ["Thu Jun 05 2025 02:00:00 GMT+0200 (Central European Summer Time)", "Thu Jun  5 01:00:00 UTC 2025"],
            "",
            [0, 1],
        ),
        (["2025-06-05T02:00+02:00[Europe/Berlin]", "Thu, 05 Jun 2025 06:30:00 +0530"], "", [0, 1]),
        (["2026-10-25 02:30 CET", "2026-10-25 02:30 CEST", "2026-10-25 03:00 CET"], BERLIN, [0, 1, 1.5]),
        (["2026-03-29 01:00 Europe/Berlin", "2026-03-29 03:00 Europe/Berlin"], "", [0, 1]),
        (["2026-03-29 01:00 CET", "2026-03-29 03:00 CET"], 'timezone = "+01:00"', [0, 2]),
        (["2026-03-29 00:00", "2026-03-29 00:00Z"], 'timezone = "GMT+2"', [0, 2]),
        (["Fri 03/04/2026 10:00", "Sat 04/04/2026 10:00"], 'date_order = "dmy"', [0, 24]),
        (["26/03/04", "26/03/05"], 'date_order = "ymd"', [0, 24]),
        (["13/04/26", "14/04/26"], "", [0, 24]),
        (["13.04.26 10.30", "14.04.26 11:30 Uhr"], "", [0, 25]),
        (["20260131", "20260201"], "", [0, 24]),
        (["202601312300", "202602010030"], "", [0, 1.5]),
        (["1767225600", "1767229200"], "", [0, 1]),
        (["2026-01-05 00:00-01:00", "2026-01-05 01:00-02:00", "2026-01-05 02:00-03:00"], "", [0, 1, 2]),
        (["2026-01-05 00:00-01:00", "2026-01-05 01:00-01:00", "2026-01-05 02:00-01:00"], "", [0, 1, 2]),
        (["13.01.2026 00:00 - 13.01.2026 00:30", "13.01.2026 00:30 - 13.01.2026 01:00"], "", [0, 0.5]),
        (["00:00 - 01:00", "01:00 - 02:00"], "", [0, 1]),
        (["12:00 AM", "6:00 AM", "12:30 PM"], "", [0, 6, 12.5]),
        (["0 days 00:00:00", "0 days 12:00:00", "1 days 00:00:00"], "", [0, 12, 24]),
        (["00:00", "08:00", "16:00", "00:00", "08:00"], "", [0, 8, 16, 24, 32]),
        (["16:00", "08:00", "00:00"], "", [0, 8, 16]),
        (["02:00", "00:00", "03:00", "01:00"], "", [0, 1, 2, 3]),
    ],
)
def test_times(load, times, keys, hours):
    assert load(times, keys).supply.pieces[0].times.tolist() == hours


def test_the_unit_and_the_origin(load):
    scenario = load(["2026-01-01", "2026-01-03"], BERLIN, clock='unit = "days"\norigin = 2026-01-01T12:00:00')
    assert scenario.supply.pieces[0].times.tolist() == [-0.5, 1.5]


@pytest.mark.parametrize(
    ("times", "keys", "message"),
    [
        (["03/04/2026", "04/04/2026"], "", "row 2: the date '03/04/2026' is ambiguous.*date_order"),
        (["13/04/2026", "04/14/2026"], "", "row 3"),
        (["2026-10-25 01:00", "2026-10-25 02:00", "2026-10-25 02:00"], "", "repeated.*row 3.*row 4.*timezone"),
        (["2026-10-25 01:00", "2026-10-25 02:00", "2026-10-25 03:00"], BERLIN, "row 3.*occurs twice"),
        (["2026-03-29 01:00", "2026-03-29 02:00"], BERLIN, "row 3.*does not exist"),
        (["2026-03-29 01:00Z", "2026-03-29 02:00"], "", "row 3.*UTC offset"),
        (["2026-03-29", "2026-03-30"], 'timezone = "Europe/Berln"', "Did you mean 'Europe/Berlin'"),
        (["0", "1", "2", "3", "13"], "", r"gap of 10 from t = 3 \(row 5\).*max_gap"),
        (["1", "2"], "", "begins at t = 1"),
        (["0", "0.25"], "", "past the data"),
        (["0"], "", "at least two"),
        (["Fri 03/04/2026 10:00", "Sat 04/04/2026 10:00"], "", "ambiguous.*date_order"),
        (["26/03/04", "26/03/05"], "", 'ambiguous.*"ymd"'),
        (["26-03-04", "26-03-05"], "", 'ambiguous.*"ymd"'),
        (["2026-01-05 00:00 CST", "2026-01-05 01:00 CST"], "", "row 2: 'CST'.*timezone ="),
        (["2026-07-05 00:00 CET", "2026-07-05 01:00 CET"], BERLIN, "row 2.*is CEST, not CET.*timezone ="),
        (["2026-03-29 01:00 CET", "2026-03-29 03:00 CEST"], 'timezone = "+01:00"', "changes between zones"),
        (["22:00", "23:00", "00:00"], "", "row 4: the clock passes midnight.*clock_order"),
        (["01:00", "00:00", "23:00", "22:00"], "", "row 4: the clock passes midnight"),
        (["06:00", "18:00", "02:00", "10:00"], "", "passes midnight"),
        (["0", "1", "Total", "2"], "", "row 4 .*row of totals"),
        (["0:00", "1:00", ""], "", "row 4 .*row of totals"),
    ],
)
def test_times_that_are_refused(load, times, keys, message):
    with pytest.raises(pf.InputError, match=message):
        load(times, keys, horizon=48)


@pytest.mark.parametrize("times", [["0", "1", "Total"], ["2026-01-01", "2026-01-02", "Sum"]])
def test_a_last_row_of_totals_is_passed_over(load, times):
    assert "under the table, from row 4" in load(times).notes[0]


@pytest.mark.parametrize("times", [["h", "0", "1"], ["", "0", "1"], ["yyyy-mm-dd", "2026-01-01", "2026-01-02"]])
def test_a_row_of_units_is_called_one(load, times):
    with pytest.raises(pf.InputError, match=r"row 2 .*row of units"):
        load(times, values=["m³/h;m³/h", "1;-1", "1;-1"])


@pytest.mark.parametrize(
    ("header", "rows", "keys"),
    [
        ("Zeitstempel;a;b", ["13.01.2026 00:00", "13.01.2026 01:00"], ""),
        ("Date;2026-01-13\n;a;b", ["2026-01-13 00:00", "2026-01-13 01:00"], ""),
        ("Datum;Uhrzeit;a;b", ["13.01.2026;00:00", "13.01.2026;01:00"], ""),
        ("Day;Time;a;b", ["13.01.2026;00:00", "13.01.2026;01:00"], ""),
        ("Uhrzeit;a;b", ["0:00", "1:00"], ""),
        ("Time (min);a;b", ["0", "60"], ""),
        ("run;hour;a;b", ["7;0", "7;1"], 'time_column = "hour"\nignore_columns = ["run"]'),
    ],
)
def test_the_time_column_is_found_under_other_headers(load, tmp_path, header, rows, keys):
    load([0, 1])
    edit(tmp_path / "s.toml", "[time]", f"{keys}\n[time]")
    (tmp_path / "meter.csv").write_text("\n".join([header, *(f"{row};1;-1" for row in rows)]))
    assert pf.load_scenario(tmp_path / "s.toml").supply.pieces[0].times.tolist() == [0, 1]


def test_remedies_exist_where_they_are_named(load, tmp_path):
    with pytest.raises(pf.InputError, match=r"\[time\]: origin '03/04/2026' is ambiguous.*Write it as"):
        load([0, 1], clock='origin = "03/04/2026"')
    load([0, 1])
    edit(tmp_path / "meter.csv", "Time", "hour")
    with pytest.raises(pf.InputError, match="time_column"):
        pf.load_scenario(tmp_path / "s.toml")
    assert "`timezone`" in load([f"2026-03-29 0{hour}:00" for hour in (0, 1, 3, 4)]).notes[0]


def test_no_gap_is_filled_silently(load):
    assert "gap is 10 from t = 3" in load([0, 1, 2, 3, 13], "max_gap = 10").notes[0]
    assert "gap is 2 from t = 2" in load([0, 1, 2, 4, 5]).notes[0]
    assert load([0, 1, 2]).notes == ()


@pytest.mark.parametrize(
    ("keys", "balanced"),
    [
        ('slack = "c"', [6, -2, -4]),
        ('slack = "a"', [2, -2, 0]),
        ('share = "equal"', [6 - 4 / 3, -2 - 4 / 3, -4 / 3]),
        ('share = "proportional"', [6 - 4 * 7 / 10, -2 - 4 * 3 / 10, 0]),
        ('share = ["b", "c"]', [6, -4, -2]),
        ("share = { a = 3, c = 1 }", [3, -2, -1]),
    ],
)
def test_an_imbalance_goes_where_the_user_says_and_is_reported(load, keys, balanced):
    scenario = load([0, 1], keys, ["1;-1", "6;-2"])
    assert scenario.supply.value(1) == pytest.approx(balanced)
    assert scenario.supply.pieces[0].moved.tolist() == [0, 4]
    assert "at most 4 at t = 1 (row 3)" in scenario.notes[0]


def test_without_a_choice_only_rounding_passes(load):
    with pytest.raises(pf.InputError, match=r"sums to 0\.05 at t = 1 \(row 3\).*slack.*share"):
        load([0, 1, 2], values=["10.01;-10", "10.05;-10", "10;-10"])
    assert abs(load([0, 1], values=["10.01;-10", "10.33;-10.33"]).supply.value(0.3).sum()) < 1e-14


def test_fitting_finds_the_frequencies_of_irregular_samples():
    network, rng = pf.generate_network("ring", 5), np.random.default_rng(0)
    waves, times = pf.Harmonics.random(network, frequencies=[0, 0.7, 1.9, 2.6]), np.cumsum(rng.uniform(0.1, 0.3, 200))
    values = np.array([waves.value(time) for time in times])
    exact = pf.Samples(network, times, values, fit=3)
    assert exact.frequencies == pytest.approx([0.7, 1.9, 2.6], rel=1e-6)
    assert exact.fit.harmonics.value(3.3) == pytest.approx(waves.value(3.3), abs=1e-5)
    partial = pf.Samples(network, times, values, fit=[0.7]).fit
    residual = values - [partial.harmonics.value(time) for time in times]
    assert partial.explained == pytest.approx(1 - np.square(residual).sum() / (len(times) * values.var(axis=0).sum()))
    assert partial.explained < 0.9


def test_observer_runs_on_a_table_once_harmonics_are_fitted(cli, depots):
    skipped = cli("run", depots, "--controller", "observer", "--instants", "2")
    assert skipped.status == 2 and "`fit`" in skipped.err
    edit(depots, 'table = "supply.csv"', 'table = "supply.csv"\nfit = 2')
    result = cli("run", depots, "--controller", "observer", "--set", "bandwidth=3", "--instants", "2", "--out", "out")
    assert result.status == 0 and "R² = 0.9999" in result.err
    assert float(read_csv("out/summary.csv")[0]["final_error"]) < 1e-2


def rts_week(rts, out, start):
    options = ["--start", start, "--days", "7", "--wind", "--ratings", "--controller", "safe", "--out", out]
    return subprocess.run(
        [sys.executable, ROOT / "examples/rts_gmlc.py", rts, *options], capture_output=True, text=True
    )


def test_a_calm_week_of_rts_gmlc_runs_inside_its_ratings(rts, tmp_path):
    result = rts_week(rts, tmp_path, "2020-08-03")
    assert result.returncode == 0, result.stdout + result.stderr
    (row,) = read_csv(tmp_path / "run/summary.csv")
    assert float(row["capacity_violation"]) == 0 and float(row["final_error"]) < 1e-4


def test_a_windy_week_is_infeasible_at_a_named_hour_and_cut(rts, tmp_path):
    result = rts_week(rts, tmp_path, "2020-07-15")
    assert result.returncode == 1
    assert "Overloaded from t = 21 (2020-07-15 21:00:00)" in result.stdout and "edges 118, 119" in result.stdout
    # Region 3 hangs on those two lines of 500 MW.
    exports = [sum(float(v) for bus, v in row.items() if bus[0] == "3") for row in read_csv(tmp_path / "supply.csv")]
    assert exports[20] < 1000 < exports[21]


def test_a_long_table_keeps_its_rows_in_order(load):
    values = [f"{k};{-k}" for k in range(1000)]
    assert load(range(1000), values=values).supply.pieces[0].values[:, 0].tolist() == list(range(1000))
    values[700] = "x;0"
    with pytest.raises(pf.InputError, match="row 702, column 'a'"):
        load(range(1000), values=values, horizon=999)
