"""Time and memory of a plan against its horizon: plan_cost.py SCENARIO HORIZON... Each runs in a new process."""

import resource
import sys
from concurrent.futures import ProcessPoolExecutor

import priceflow as pf


def measure(path: str, horizon: float) -> str:
    whole = pf.load_scenario(path)
    given = {"step": whole.step, "tolls": whole.tolls.tables, "outages": whole.outages}
    plan = pf.plan(pf.Scenario(whole.network, whole.supply.pieces[0], horizon=horizon, **given))
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return f"horizon {horizon:g}: {plan.seconds:.1f} s, {memory:.0f} MiB, residual {plan.residual:.1e}"


if __name__ == "__main__":
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        for horizon in sys.argv[2:]:
            print(pool.submit(measure, sys.argv[1], float(horizon)).result(), flush=True)
