"""Tables that number the periods of each day, as markets do. The k-th row has a demand of k."""

from datetime import datetime

import pytest

import priceflow as pf

SCENARIO = """
network = {{ edges = "edges.csv", nodes = "nodes.csv" }}
time = {{ horizon = {horizon}, step = {step} }}

[[supply]]
table = "export.csv"
{keys}
"""
HEADER = "Day,Number,home"
COLUMNS = 'time_column = ["Day", "Number"]\n'


@pytest.fixture
def load(tmp_path):
    """Loads a table from the numbers of each day's periods, for as many steps as it has rows."""

    def loaded(days, keys=COLUMNS, step=1.0, header=HEADER):
        periods = [(day, number) for day, numbers in days.items() for number in numbers]
        rows = [f"{day},{number},{-k}" for k, (day, number) in enumerate(periods, 1)]
        (tmp_path / "edges.csv").write_text("source,target,cost,weight\ngrid,home,quadratic,1\n")
        (tmp_path / "nodes.csv").write_text("node,kind\ngrid,reservoir\nhome,junction\n")
        (tmp_path / "export.csv").write_text("\n".join([header, *rows]))
        (tmp_path / "scenario.toml").write_text(SCENARIO.format(horizon=len(rows) * step, step=step, keys=keys))
        return pf.load_scenario(tmp_path / "scenario.toml")

    return loaded


def one_to(last):
    return list(range(1, last + 1))


def demands(scenario):
    amounts = scenario.supply.integrals(scenario.times)[:, scenario.network.nodes.index("home")]
    return (-amounts / scenario.step).tolist()


@pytest.mark.parametrize("an_hour", [1, 2, 4, 12])
@pytest.mark.parametrize(
    ("zone", "hours"),
    [
        ("Europe/London", {"2025-03-29": 24, "2025-03-30": 23, "2025-03-31": 24}),
        ("Europe/Madrid", {"25/10/2025": 24, "26/10/2025": 25, "27/10/2025": 24}),
        ("America/Santiago", {"2025-09-06": 24, "2025-09-07": 23}),  # these clocks skip midnight
        ("Europe/Rome", {"20250330": 23}),
    ],
)
def test_periods_follow_one_another_across_a_change_of_the_clocks(load, zone, hours, an_hour):
    days = {day: one_to(count * an_hour) for day, count in hours.items()}
    scenario = load(days, f'{COLUMNS}timezone = "{zone}"', step=1 / an_hour)
    assert demands(scenario) == pytest.approx(one_to(sum(hours.values()) * an_hour))
    assert f"periods of {60 // an_hour} minutes" in " ".join(scenario.notes)


@pytest.mark.parametrize("date", ["Day", "Day (UTC)"])
def test_the_first_period_starts_at_midnight(load, date):
    scenario = load({"2025-06-01": one_to(48)}, f'time_column = ["{date}", "Number"]', 0.5, f"{date},Number,home")
    assert scenario.origin.replace(tzinfo=None) == datetime(2025, 6, 1)
    assert demands(scenario) == pytest.approx(one_to(48))


@pytest.mark.parametrize(
    "days", [{"2025-03-09": [1, 2, *range(4, 25)]}, {"2025-11-02": [1, 2, *range(2, 25)]}], ids=["spring", "autumn"]
)
def test_hours_that_keep_to_the_clock_are_not_taken_for_periods(load, days):
    scenario = load(days, f'{COLUMNS}timezone = "America/Chicago"')
    assert demands(scenario) == pytest.approx(one_to(len(scenario.times) - 1))
    assert "counts periods" not in " ".join(scenario.notes)


def test_a_long_day_asks_for_the_zone(load):
    with pytest.raises(pf.InputError, match=r"row 50.*no period 49 on 2025-10-26.*set `timezone`"):
        load({"2025-10-26": one_to(50)})


def test_a_long_day_on_which_the_clocks_stay_shows_a_wrong_zone(load):
    with pytest.raises(pf.InputError, match=r"no period 25 on 2025-10-26.*Is `timezone` right"):
        load({"2025-10-26": one_to(25)}, f'{COLUMNS}timezone = "America/Chicago"')


def test_an_hour_25_in_the_night_is_not_moved_to_the_evening(load):
    with pytest.raises(pf.InputError, match=r"row 4.*may be the one that the clocks repeat"):
        load({"2025-11-02": [1, 2, 25, *range(3, 25)]}, f'{COLUMNS}timezone = "America/Los_Angeles"')


def test_a_refusal_names_the_key_that_reads_the_periods(load):
    with pytest.raises(pf.InputError, match=r'periods of each day, set time_column = \["Day", "Number"\]'):
        load({"2025-06-01": one_to(48), "2025-06-02": one_to(48)}, keys="")


@pytest.mark.parametrize(("numbers", "row"), [(range(48), 27), (one_to(30), 26), (one_to(144), 26)])
def test_numbers_that_are_neither_hours_nor_periods_are_refused_with_the_rule(load, numbers, row):
    with pytest.raises(pf.InputError, match=rf"row {row}, column 'Number': the hour 25 .* must count from 1, reach"):
        load({"2025-06-01": numbers})


@pytest.mark.parametrize("minute", [-15, 60])
def test_a_minute_that_no_clock_shows_is_refused(load, minute):
    """Joined to its hour, -15 would read as an offset from UTC."""
    keys = 'time_column = ["Day", "Hour", "Minute"]'
    with pytest.raises(pf.InputError, match=rf"row 3, column 'Minute': the minute {minute} is not between 0 and 59$"):
        load({"2025-06-01": ["0,0", f"1,{minute}"]}, keys, header="Day,Hour,Minute,home")


def test_a_table_with_no_year_is_not_told_a_rule_that_it_keeps(load):
    with pytest.raises(pf.InputError, match=r"row 26, column 'Hour': the hour 25 is not between 0 and 24$"):
        load({"6,1": one_to(48)}, keys="", header="Month,Day,Hour,home")
