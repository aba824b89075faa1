"""The steady state of every public water network against EPANET's: `nox -s real_networks`."""

import sys
from collections import Counter
from pathlib import Path

import numpy as np
from epanet_reference import public_networks, steady_state

import priceflow as pf


def main() -> int:
    counts, worst = Counter(), np.zeros(2)
    for path in map(Path, sys.argv[1:] or public_networks()):
        try:
            case = pf.load_epanet(path)
            found = pf.solve(case.network, case.supply)
        except pf.PriceflowError as error:
            counts["refused" if isinstance(error, pf.InputError | pf.InfeasibleError) else "WRONG"] += 1
            print(f"{path.stem}: {str(error).removeprefix(f'{path}: ')[:150]}", flush=True)
            continue
        flows, heads, metre = steady_state(path)
        errors = np.abs(found.flows[: len(flows)] - flows).max(), np.abs(found.prices[: len(heads)] + heads).max()
        errors = np.array(errors) / [-case.supply[case.supply < 0].sum() or np.abs(flows).max(), metre]
        counts[verdict := "matches" if (errors < [1e-4, 0.01]).all() else "WRONG"] += 1
        worst = np.maximum(worst, errors)
        print(f"{path.stem}: {verdict}, {errors[0]:.1e} of the demand and {errors[1]:.1e} m", flush=True)
    print(dict(counts), f"largest differences {worst[0]:.1e} of the demand and {worst[1]:.1e} m")
    return int(counts["WRONG"] > 0)


if __name__ == "__main__":
    sys.exit(main())
