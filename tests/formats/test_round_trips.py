"""A random series is written in each way that a table can have, and must be read back as the same series."""

from datetime import UTC, datetime, timedelta
from itertools import product
from zoneinfo import ZoneInfo

import numpy as np
import pytest

import priceflow as pf

BERLIN = ZoneInfo("Europe/Berlin")
# The clocks change at 01:00 UTC on both days, which is three hours into the run.
ORIGINS = {"spring": datetime(2026, 3, 28, 22, tzinfo=UTC), "autumn": datetime(2026, 10, 24, 22, tzinfo=UTC)}
STEP, STEPS = timedelta(minutes=30), 12
LAYOUTS = ("wide", "long", "date and clock")
ZONES = ("local", "offsets", "UTC in the header")
SCENARIO = """
network = {{ edges = "edges.csv", nodes = "nodes.csv" }}
plant = {{ enforce_limits = true }}
time = {{ origin = {origin}, horizon = 6, step = 0.5 }}
"""


def stamp(moment, zone):
    shown = moment if zone == "UTC in the header" else moment.astimezone(BERLIN)
    return shown.strftime("%Y-%m-%d"), shown.strftime("%H:%M%z" if zone == "offsets" else "%H:%M")


def write_table(path, names, rates, origin, form):
    """Write the `rates` of each half hour in this `form`, and give the keys with which to read them."""
    layout, stamps, amounts, zone = form
    values = rates / 2 if amounts else rates
    if amounts == "running":
        values = 900 + np.vstack([np.zeros(len(names)), values.cumsum(axis=0)])
    first = origin + STEP if stamps == "end" and amounts != "running" else origin
    suffix = " (UTC)" if zone == "UTC in the header" else ""
    keys = [f'table = "{path.name}"', f'stamps = "{stamps}"', 'interpolation = "step"', 'timezone = "Europe/Berlin"']
    keys.append({False: "", True: "amounts = true", "running": 'amounts = "running"'}[amounts])
    header, separator = f"Time{suffix}", " "
    if layout == "date and clock":
        header, separator = f"Read on,Read at{suffix}", ","
        keys.append(f'time_column = ["Read on", "Read at{suffix}"]')
    times = [separator.join(stamp(first + k * STEP, zone)) for k in range(len(values))]
    if layout == "long":
        keys.append('long = { names = "Meter", values = "Value" }')
        lines = [f"{header},Meter,Value"]
        for time, row in zip(times, values, strict=True):
            lines += [f"{time},{name},{value}" for name, value in zip(names, row, strict=True)]
    else:
        lines = [",".join([header, *names])]
        lines += [",".join([time, *map(str, row)]) for time, row in zip(times, values, strict=True)]
    path.write_text("\n".join(lines))
    return "\n".join(keys)


def load(folder, origin, sections):
    (folder / "edges.csv").write_text("edge,source,target,cost\nleft,a,grid,linear\nright,b,grid,linear")
    (folder / "nodes.csv").write_text("node,kind\ngrid,reservoir\na,junction\nb,junction")
    (folder / "scenario.toml").write_text(SCENARIO.format(origin=origin.isoformat()) + sections)
    return pf.load_scenario(folder / "scenario.toml")


def first_forecast(scenario):
    return pf.Simulator(scenario, measures=("forecast",), horizon=scenario.horizon).reset().forecast


@pytest.mark.parametrize("change", ORIGINS)
@pytest.mark.parametrize("amounts", [False, True, "running"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_random_series_is_read_back_from_every_form(layout, amounts, change, tmp_path):
    random = np.random.default_rng([LAYOUTS.index(layout), len(str(amounts)), len(change)])
    origin = ORIGINS[change]
    for stamps, zone in product(("start", "end"), ZONES):
        form = layout, stamps, amounts, zone
        supply, expected, tolls, limits = random.integers(1, 400, (4, STEPS, 2)) / 4
        write_table(tmp_path / "expected.csv", "ab", expected, origin, form)
        sections = [
            "[[supply]]",
            write_table(tmp_path / "supply.csv", "ab", supply, origin, form),
            'forecast = "expected.csv"',
            "[[tolls]]",
            write_table(tmp_path / "tolls.csv", ["left", "right"], tolls, origin, (layout, stamps, False, zone)),
            "[[limits]]",
            write_table(tmp_path / "limits.csv", ["left", "right"], limits, origin, form),
        ]
        scenario = load(tmp_path, origin, "\n".join(sections))
        nodes = [scenario.network.nodes.index(node) for node in "ab"]
        middles = np.arange(STEPS) / 2 + 0.25
        assert np.array([scenario.supply.value(t)[nodes] for t in middles]) == pytest.approx(supply), form
        forecast = first_forecast(scenario)
        assert forecast.supply[1:, nodes] == pytest.approx(expected[1:]), form
        assert forecast.tolls == pytest.approx(tolls), form
        assert forecast.upper == pytest.approx(limits), form
