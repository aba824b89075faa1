"""A warm tracker step against EPANET's own hydraulic step, in turns: `nox -s real_networks`.

Both follow the same hourly demands, with the tanks' heads and the links' states held as at time 0. Each runs at the
loosest setting that keeps every flow within 1e-4 of the total demand of a tight solve by EPANET.
"""

from time import perf_counter

import numpy as np
from epanet import toolkit as en
from epanet_reference import opened, public_networks, values

import priceflow as pf

NAMES, HOURS, TURNS = ("ky1", "ky2", "ky4", "KL"), 48, 7


def epanet(path, accuracy):
    """The mean step, and the flows and supplies of each hour. A junction with no pattern gets a daily one."""
    with opened(path, accuracy) as project:
        en.addpattern(project, "daily")
        pattern, factors = en.getpatternindex(project, "daily"), en.doubleArray(24)
        for hour in range(24):
            factors[hour] = 1 - 0.5 * np.cos(hour * np.pi / 12) + 0.2 * np.sin(hour * np.pi / 4)
        en.setpattern(project, pattern, factors.cast(), 24)
        en.setoption(project, en.DEMANDPATTERN, pattern)
        for key, seconds in (
            (en.DURATION, HOURS * 3600),
            (en.PATTERNSTEP, 3600),
            (en.REPORTSTEP, 3600),
            (en.HYDSTEP, 3600),
        ):
            en.settimeparam(project, key, seconds)
        junctions = np.array([en.getnodetype(project, i + 1) for i in range(en.getcount(project, en.NODECOUNT))])
        for i in np.flatnonzero(junctions == en.TANK).tolist():
            en.setnodevalue(project, i + 1, en.TANKDIAM, 1e9)
        en.openH(project)
        en.initH(project, 0)
        seconds, flows, supplies = [], [], []
        for _ in range(HOURS):
            began = perf_counter()
            en.runH(project)
            seconds.append(perf_counter() - began)
            flows.append(values(project, "link", en.FLOW))
            supplies.append(-values(project, "node", en.DEMAND) * (junctions == en.JUNCTION))
            en.nextH(project)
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
