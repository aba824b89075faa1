"""A warm tracker step against EPANET's own hydraulic step, in turns: `nox -s real_networks`.

Both follow the same hourly demands, with the tanks' heads and the links' states held as at time 0. Each runs at the
loosest setting that keeps every flow within 1e-4 of the total demand of a tight solve by EPANET.

EPANET is the build in the package owa-epanet. The build in epyt, which priceflow reads files with, is up to three times
slower, and would flatter the tracker.
"""

from ctypes import c_double, c_long
from importlib.util import find_spec
from pathlib import Path
from time import perf_counter

import numpy as np
from epanet_reference import opened, public_networks, values

import priceflow as pf
from priceflow.formats.epanet.library import Count, LinkValue, NodeValue, Option, Time

NAMES, HOURS, TURNS = ("ky1", "ky2", "ky4", "KL"), 48, 7
JUNCTION, TANK = 0, 2
LIBRARY = min(Path(find_spec("epanet").origin).parent.glob("*epanet2.*"))


def epanet(path, accuracy):
    """The mean step, and the flows and supplies of each hour. A junction with no pattern gets a daily one."""
    with opened(path, accuracy, LIBRARY) as project:
        project.call("addpattern", b"daily")
        pattern = project.whole("getpatternindex", b"daily")
        hours = np.arange(24)
        factors = 1 - 0.5 * np.cos(hours * np.pi / 12) + 0.2 * np.sin(hours * np.pi / 4)
        project.call("setpattern", pattern, (c_double * 24)(*factors), 24)
        project.call("setoption", Option.DEMANDPATTERN, c_double(pattern))
        project.call("settimeparam", Time.DURATION, c_long(HOURS * 3600))
        for key in (Time.PATTERNSTEP, Time.REPORTSTEP, Time.HYDSTEP):
            project.call("settimeparam", key, c_long(3600))
        count = project.whole("getcount", Count.NODECOUNT)
        kinds = np.array([project.whole("getnodetype", i + 1) for i in range(count)])
        for i in np.flatnonzero(kinds == TANK).tolist():
            project.call("setnodevalue", i + 1, NodeValue.TANKDIAM, c_double(1e9))
        project.call("openH")
        project.call("initH", 0)
        seconds, flows, supplies = [], [], []
        for _ in range(HOURS):
            began = perf_counter()
            project.get("runH", results=(c_long,))
            seconds.append(perf_counter() - began)
            flows.append(values(project, "link", LinkValue.FLOW))
            supplies.append(-values(project, "node", NodeValue.DEMAND) * (kinds == JUNCTION))
            project.get("nextH", results=(c_long,))
        return np.mean(seconds[1:]), np.array(flows), np.array(supplies)


def tracker(network, supplies, tolerance):
    follower = pf.Tracker(network, tolerance)
    flows, began = [follower.step(supplies[0]).flows], perf_counter()
    flows += [follower.step(supply).flows for supply in supplies[1:]]
    return (perf_counter() - began) / (len(supplies) - 1), np.array(flows)


def compare(path) -> str:
    network, (_, exact, supplies) = pf.load_epanet(path).network, epanet(path, 1e-8)
    demand = -supplies.sum(axis=1).mean()
    runs = {
        "EPANET": lambda level: epanet(path, level),
        "tracker": lambda level: tracker(network, supplies, level * demand),
    }
    errors = {
        name: {level: np.abs(run(level)[1] - exact).max() / demand for level in np.geomspace(0.1, 1e-6, 41)}
        for name, run in runs.items()
    }
    levels = {name: max(level for level, error in found.items() if error < 1e-4) for name, found in errors.items()}
    seconds = np.median([[run(levels[name])[0] for name, run in runs.items()] for _ in range(TURNS)], axis=0)
    parts = (
        f"{name} {1e3 * s:.2f} ms at {levels[name]:.0e}, error {errors[name][levels[name]]:.1e}"
        for name, s in zip(runs, seconds, strict=True)
    )
    return f"{path.stem}, {len(network.nodes)} nodes: {'; '.join(parts)}; ratio {seconds[1] / seconds[0]:.2f}"


if __name__ == "__main__":
    for path in public_networks():
        if path.stem in NAMES:
            print(compare(path), flush=True)
