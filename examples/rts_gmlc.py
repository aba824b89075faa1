"""Build a scenario from the RTS-GMLC grid and its hourly load, and track it with `pricing`.

    python examples/rts_gmlc.py FOLDER                                 one day of regional load
    python examples/rts_gmlc.py FOLDER --days 7 --wind --ratings       a week, with line ratings as capacities

FOLDER holds RTS_GMLC.m, DAY_AHEAD_regional_Load.csv and DAY_AHEAD_wind.csv from GridMod/RTS-GMLC, by
DOE/NREL/Alliance. Each region's load is split over its buses as in the case. The generators that run in
the case cover the load, less any wind, in the case's proportions: no dispatch looks at the lines.
"""

import argparse
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import priceflow as pf
from priceflow_bench.cli import main as priceflow

SCENARIO = """\
[network]
case = "RTS_GMLC.m"
ratings = {ratings}

[[supply]]
table = "supply.csv"

[time]
horizon = {hours}
step = 0.25
"""


def hourly(path: Path, first_day: str, hours: int) -> pd.DataFrame:
    if not path.is_file():
        raise pf.InputError(f"{path}: no such file")
    table = pd.read_csv(path)
    table.index = pd.to_datetime(table[["Year", "Month", "Day"]]) + pd.to_timedelta(table["Period"] - 1, unit="h")
    wanted = table.iloc[:, 4:][table.index >= first_day][: hours + 1]
    if len(wanted) <= hours or wanted.index[0] != pd.Timestamp(first_day):
        raise pf.InputError(f"{path} does not cover {hours} hours from {first_day}")
    return wanted


def supply_table(folder: Path, first_day: str, hours: int, wind: bool) -> pd.DataFrame:
    case = pf.load_case(folder / "RTS_GMLC.m")
    load = hourly(folder / "DAY_AHEAD_regional_Load.csv", first_day, hours)
    supply = pd.DataFrame(0.0, load.index.rename("time"), list(case.network.nodes))
    for region in load:
        demand = case.demand * (case.areas == int(region))
        supply -= np.outer(load[region], demand / demand.sum())
    if wind:
        for farm, output in hourly(folder / "DAY_AHEAD_wind.csv", first_day, hours).items():
            supply[farm.split("_")[0]] += output  # a farm's name begins with its bus
    return supply - np.outer(supply.sum(axis=1), case.generation / case.generation.sum())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--start", default="2020-07-15", help="the first day (default: %(default)s)")
    parser.add_argument("--days", type=int, default=1)
    parser.add_argument("--wind", action="store_true", help="add the four wind farms")
    parser.add_argument("--ratings", action="store_true", help="use the line ratings as capacities")
    parser.add_argument("--controller", default="pricing")
    parser.add_argument("--out", type=Path, default=Path("results/runs/rts-gmlc"))
    options = parser.parse_args()
    try:
        supply = supply_table(options.folder, options.start, 24 * options.days, options.wind)
    except (ValueError, TypeError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    options.out.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(options.folder / "RTS_GMLC.m", options.out / "RTS_GMLC.m")
    supply.to_csv(options.out / "supply.csv")
    scenario = options.out / "scenario.toml"
    scenario.write_text(SCENARIO.format(ratings=str(options.ratings).lower(), hours=24 * options.days))
    run = ["run", str(scenario), "--controller", options.controller, "--out", str(options.out / "run")]
    return priceflow(["check", str(scenario)]) or priceflow(run)


if __name__ == "__main__":
    sys.exit(main())
