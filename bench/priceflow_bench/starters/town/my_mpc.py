"""A predictive controller of your own, from the public parts. It needs a reservoir.

priceflow run scenario.toml --controller my_mpc.py:MyMpc --set horizon=12
"""

import casadi as ca
import numpy as np

import priceflow as pf


class MyMpc(pf.SampledController):
    measures = ("levels", "forecast")
    horizon: float = 24.0  # the forecast has a row for each step of it

    def start(self, model, seen):
        kinds, (lower, upper), steps = model.kinds, model.bounds, len(seen.forecast.supply)
        self.own, incidence = np.flatnonzero(~kinds.reservoirs), model.network.incidence.toarray()
        self.opti = opti = ca.Opti()
        self.flows, self.tolls = opti.variable(len(lower), steps), opti.parameter(len(lower), steps)
        self.supply, self.now = opti.parameter(len(self.own), steps), opti.parameter(len(self.own))
        levels, cost, miss = self.now, 0, opti.variable(len(self.own), steps)
        low, high = (np.where(kinds.junctions, 0, limit)[self.own] for limit in (kinds.min, kinds.max))
        for k in range(steps):
            levels = levels + model.step * (incidence[self.own] @ self.flows[:, k] + self.supply[:, k])
            cost += model.step * (model.cost(self.flows[:, k]) + ca.dot(self.tolls[:, k], self.flows[:, k]))
            opti.subject_to(opti.bounded(lower, self.flows[:, k], upper))
            opti.subject_to(opti.bounded(low, levels - miss[:, k], high))  # soft, so that it always answers
        opti.minimize(cost + 100 * ca.sumsqr(miss) + ca.sumsqr(levels - kinds.target[self.own]))
        opti.set_initial(self.flows, np.tile(model.network.costs.interior, (steps, 1)).T)
        quiet = {"print_level": 0, "sb": "yes", "bound_relax_factor": 0}
        opti.solver("ipopt", {"print_time": False, "expand": True, "detect_simple_bounds": True}, quiet)

    def step(self, model, seen):
        self.opti.set_value(self.now, seen.levels[self.own])
        self.opti.set_value(self.supply, seen.forecast.supply[:, self.own].T)
        self.opti.set_value(self.tolls, seen.forecast.tolls.T)
        return self.opti.solve().value(self.flows[:, 0])
