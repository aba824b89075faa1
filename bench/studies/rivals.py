"""The tracker against CVXPY and tvopt, on problems that all three can state: `nox -s rivals`.

CVXPY has no log cos, so the grids have quadratic costs, or log barriers off a quadratic spanning tree. Every
method is warm-started, built once, and checked against the certified optimum at its last step.
"""

import time

import cvxpy as cp
import numpy as np
from threadpoolctl import threadpool_limits
from tvopt import costs, sets, solvers

import priceflow as pf

CVXPY_SETTINGS = {
    "OSQP": {"eps_abs": 1e-6, "eps_rel": 0, "polishing": False, "check_termination": 5},
    "SCS": {"eps_abs": 1e-6, "eps_rel": 0},
    "CLARABEL": {"max_threads": 1},
}


def problem(size: int, barriers: bool) -> pf.Network:
    table = pf.generate_network("grid", size, costs="mixed" if barriers else "quadratic").to_pandas()
    if barriers:
        table = table.assign(lower=-table["capacity"], upper=table["capacity"]).drop(columns=["capacity", "toll"])
        table["cost"] = table["cost"].replace("logcos", "barrier")
    return pf.Network.from_pandas(table)


def cvxpy_method(network: pf.Network, solver: str):
    flows, supply = cp.Variable(len(network.edges)), cp.Parameter(len(network.nodes) - 1)
    cost = 0
    for group in network.costs.groups:
        own, weight = flows[group.edges], group.parameters["weight"]
        if group.family is pf.Quadratic:
            cost += weight / 2 @ cp.square(own)
        else:
            cost -= weight @ (cp.log(own - group.lower) + cp.log(group.upper - own))
    program = cp.Problem(cp.Minimize(cost), [network.incidence[1:] @ flows + supply == 0])

    def step(values):
        supply.value = values[1:]
        program.solve(solver, warm_start=True, **CVXPY_SETTINGS[solver])
        return flows.value

    return step


class Dual(costs.Cost):
    """The dual problem with node 0 grounded. tvopt's Newton method takes a dense Hessian."""

    def __init__(self, network: pf.Network) -> None:
        super().__init__(sets.R(len(network.nodes) - 1, 1))
        self.smooth, self.costs, self.incidence = 2, network.costs, network.incidence[1:]
        self.supply, self.prices = None, np.zeros((len(network.nodes) - 1, 1))

    def flows(self, x):
        return self.costs.g(self.incidence.T @ x.ravel())

    def function(self, x):
        flows = self.flows(x)
        return x.ravel() @ (self.incidence @ flows + self.supply) - self.costs.value(flows).sum()

    def gradient(self, x):
        return (self.incidence @ self.flows(x) + self.supply)[:, None]

    def hessian(self, x):
        return ((self.incidence * self.costs.h(self.incidence.T @ x.ravel())) @ self.incidence.T).toarray()

    def step(self, values):
        self.supply = values[1:]
        while np.abs(self.gradient(self.prices)).max() > 1e-6:
            # The default c = 0.5 rejects full Newton steps.
            self.prices = solvers.newton({"f": self}, c=1e-4, x_0=self.prices, num_iter=1)
        return self.flows(self.prices)


def main() -> None:
    print("nodes  costs      method           mean step (ms)  × tracker  flow error")
    for size, barriers in ((1024, False), (1024, True), (10000, False), (10000, True)):
        network = problem(size, barriers)
        supply, tracker = pf.Harmonics.random(network), pf.Tracker(network)
        methods = {"tracker": lambda values, tracker=tracker: tracker.step(values).flows}
        methods |= {f"CVXPY {s}": cvxpy_method(network, s) for s in CVXPY_SETTINGS if s != "OSQP" or not barriers}
        if size < 5000:  # one dense factorisation at 10,000 nodes takes many seconds
            methods["tvopt Newton"] = Dual(network).step
        means = {}
        for name, step in methods.items():
            supplies = [supply.value(0.01 * k) for k in range(600 if name == "tracker" else 10)]
            step(supplies[0])
            began = time.perf_counter()
            for values in supplies[1:]:
                flows = step(values)
            means[name] = (time.perf_counter() - began) / (len(supplies) - 1)
            error = np.abs(flows - pf.solve(network, supplies[-1]).flows).max()
            kind, ratio = "barrier" if barriers else "quadratic", means[name] / means["tracker"]
            print(f"{size:<6} {kind:<10} {name:<16} {1e3 * means[name]:<15.3g} {ratio:<10.0f} {error:.1e}", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
