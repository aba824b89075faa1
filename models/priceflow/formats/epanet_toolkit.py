"""A program that has EPANET's toolkit parse `network.inp` in the working folder, and writes `network.json`.

It runs in a process of its own, since a damaged file can crash the toolkit. It imports nothing of priceflow.
"""

import json
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

_NODE = "ELEVATION EMITTER HEAD PATTERN"
_TANK = "TANKLEVEL MINLEVEL MAXLEVEL TANKDIAM INITVOLUME MINVOLUME MAXVOLUME CANOVERFLOW"
_LINK = "DIAMETER LENGTH ROUGHNESS MINORLOSS SETTING PUMP_STATE LINK_INCONTROL LEAK_AREA LEAK_EXPAN"
_OPTIONS = "HEADLOSSFORM DEMANDMULT DEMANDPATTERN EMITEXPON EMITBACKFLOW SP_GRAVITY SP_VISCOS"


def unit_power(en: Any, units: int) -> float:
    """What the toolkit reports for a pump whose file says 1. In SI units, some versions convert it to horsepower."""
    network = "[JUNCTIONS]\na 0\n[RESERVOIRS]\nb 0\n[PUMPS]\nc b a POWER 1\n[OPTIONS]\nUNITS "
    Path("unit.inp").write_text(network + ("GPM" if units < en.LPS else "LPS"))
    en.open(project := en.createproject(), "unit.inp", "unit.txt", "")
    return en.getlinkvalue(project, 1, en.PUMP_POWER)


def dump(en: Any, project: Any) -> dict[str, Any]:
    def values(get: Any, names: str, *index: int) -> dict[str, Any]:
        return {name.lower(): get(project, *index, getattr(en, name)) for name in names.split()}

    def numbered(count: int) -> range:
        return range(1, count + 1)

    def node(i: int) -> dict[str, Any]:
        kind = en.getnodetype(project, i)
        count = en.getnumdemands(project, i) if kind == en.JUNCTION else 0
        demands = [(en.getbasedemand(project, i, k), en.getdemandpattern(project, i, k)) for k in numbered(count)]
        found = values(en.getnodevalue, _NODE + f" {_TANK}" * (kind == en.TANK), i)
        return found | {
            "id": en.getnodeid(project, i),
            "kind": ("junction", "reservoir", "tank")[kind],
            "demands": demands,
        }

    def link(k: int) -> dict[str, Any]:
        kind = ["CV", "pipe", "pump", "PRV", "PSV", "PBV", "FCV", "TCV", "GPV", "PCV"][en.getlinktype(project, k)]
        found = values(en.getlinkvalue, _LINK + " PUMP_POWER" * (kind == "pump"), k)
        if kind == "pump" and en.getpumptype(project, k) != en.CONST_HP:
            curve = en.getheadcurveindex(project, k)
            found["curve"] = [en.getcurvevalue(project, curve, j) for j in numbered(en.getcurvelen(project, curve))]
        return found | {"id": en.getlinkid(project, k), "kind": kind, "ends": en.getlinknodes(project, k)}

    # One solve lets the controls of time 0 set each link's status and setting. Its flows are not kept.
    en.setoption(project, en.ACCURACY, 1e-6)
    en.setoption(project, en.TRIALS, 200)
    en.setoption(project, en.UNBALANCED, 10)
    en.openH(project)
    en.initH(project, 0)
    with suppress(Exception):
        en.runH(project)
    counts = values(en.getcount, "NODECOUNT LINKCOUNT PATCOUNT CONTROLCOUNT RULECOUNT")
    patterns = [
        [en.getpatternvalue(project, p, k) for k in numbered(en.getpatternlen(project, p))]
        for p in numbered(counts["patcount"])
    ]
    return {
        **values(en.getoption, _OPTIONS),
        **values(en.gettimeparam, "PATTERNSTEP PATTERNSTART"),
        "units": en.getflowunits(project),
        "unit_power": unit_power(en, en.getflowunits(project)),
        "pressure_driven": en.getdemandmodel(project)[0] == en.PDA,
        "quality": en.getqualtype(project)[0] != en.NONE,
        "controls": counts["controlcount"] + counts["rulecount"],
        "patterns": [[1.0], *patterns],
        "nodes": [node(i) for i in numbered(counts["nodecount"])],
        "links": [link(k) for k in numbered(counts["linkcount"])],
    }


def main() -> None:
    from epanet import toolkit as en

    warnings.simplefilter("ignore")
    project = en.createproject()
    try:
        en.open(project, "network.inp", "report.txt", "")
        found = dump(en, project)
    except Exception as error:
        found = {"error": str(error)}
        with suppress(Exception):
            en.close(project)  # this flushes the report, which has the details
    Path("network.json").write_text(json.dumps(found))


if __name__ == "__main__":
    main()
