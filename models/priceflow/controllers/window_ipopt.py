"""`mpc`'s window by CasADi's Ipopt: built once, and warm-started from the last answer, shifted."""

from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from priceflow.controllers.ipopt import TUNED
from priceflow.controllers.window import Posed, Window, shifted
from priceflow.native.buffers import BufferedFunction
from priceflow.native.interrupts import held_interrupts
from priceflow.truth.solver import COLD, WARM
from priceflow.validation.arrays import Array
from priceflow.validation.errors import RunError

OPTIONS: dict[str, Any] = {"tol": 1e-5, "constr_viol_tol": 1e-7, "compl_inf_tol": 1e-6, "max_iter": 500}
# From bench/studies/tune_mpc.py.
WARM_OPTIONS: dict[str, Any] = {"tol": 1e-4, "compl_inf_tol": 1e-4, "mu_init": 1e-5, "warm_start_bound_push": 1e-9}
WARM_OPTIONS |= {"warm_start_bound_frac": 1e-9, "warm_start_mult_bound_push": 1e-7}
WARM_OPTIONS |= {"mumps_pivot_order": 0, "accept_every_trial_step": "yes", "max_iter": 60}


class IpoptPlanner:
    """A step's variables are its flows, what it carries on, and reliefs, which are fixed at 0 while they can be."""

    def __init__(self, window: Window) -> None:
        self._window, model, (flow, price) = window, window.model, (window.units.flow, window.units.price)
        self._edges, nodes, stores = len(model.network.edges), len(window.nodes), len(window.stores)
        self._cuts = np.cumsum([0, self._edges, stores, nodes]).tolist()
        with held_interrupts():
            x, weights = ca.SX.sym("x", self._cuts[-1], window.steps), ca.SX.sym("w", self._edges + nodes, window.steps)
            flows, carried, relief = ca.vertsplit(x, self._cuts)
            one = ca.SX.sym("flows", self._edges)
            each = ca.Function("cost", [one], [model.cost(flow * one) / (flow * price)])
            cost = ca.sum2(each(flows)) + ca.dot(weights, ca.vertcat(flows, relief**2))
            balance = ca.DM(sparse.csc_matrix(model.network.incidence[window.nodes])) @ flows + relief
            balance[window.stores.tolist(), :] += ca.horzcat(ca.SX(stores, 1), carried[:, :-1]) - carried
            nlp = {"x": ca.vec(x), "p": ca.vec(weights), "f": cost, "g": ca.vec(balance)}
            quiet = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False, "no_nlp_grad": True}
            options = COLD | OPTIONS, WARM | TUNED | OPTIONS | WARM_OPTIONS
            self._cold, self._warm = (
                BufferedFunction(ca.nlpsol("mpc", "ipopt", nlp, quiet | {"ipopt": own})) for own in options
            )
        start = np.concatenate([model.network.costs.start(flow), window.bounds.mean(axis=0), np.zeros(nodes)]) / flow
        self._first = [np.tile(start, (window.steps, 1)), *(np.zeros((window.steps, n)) for n in (len(start), nodes))]
        self._last: list[Array] = []
        self._soft = False

    def shift(self) -> None:
        self._last = [shifted(part) for part in self._last]
        if len(x := self._last[0]) > 2:  # the old last step carried nothing
            x[-2, self._cuts[1] : self._cuts[2]] = x[-3, self._cuts[1] : self._cuts[2]]

    def _bounds(self, posed: Posed, soft: bool) -> Array:
        window, (lower, upper) = self._window, self._window.model.bounds
        reach = np.full(len(window.nodes), np.inf if soft else 0.0)
        rows = np.hstack([[lower, upper], window.bounds, [-reach, reach]]) / window.units.flow
        bounds = np.repeat(rows[:, None], window.steps, axis=1)
        bounds[:, posed.steps - 1 :, self._cuts[1] : self._cuts[2]] = 0
        bounds[:, posed.steps :] = self._first[0][posed.steps :]
        return bounds.reshape(2, -1)

    def solve(self, posed: Posed) -> tuple[Array, Array, int]:
        """The first step's flows and prices, and the iterations."""
        window, units, iterations = self._window, self._window.units, 0
        weights = np.hstack([posed.tolls / units.price, units.flow / (2 * posed.gives * units.price)]).ravel()
        demand = np.array([-posed.supply / units.flow] * 2)
        demand[0, posed.steps :], demand[1, posed.steps :] = -np.inf, np.inf
        for solver, soft in ((self._warm, self._soft), (self._cold, False), (self._cold, True))[not self._last :]:
            x, bounds, rows = (part.ravel() for part in (self._last if solver is self._warm else self._first))
            with held_interrupts():
                outputs = solver(x, weights, *self._bounds(posed, soft), *demand.reshape(2, -1), bounds, rows)
            iterations += (stats := solver.stats())["iter_count"]
            if stats["success"] or (soft and stats["return_status"] == "Search_Direction_Becomes_Too_Small"):
                self._last = [outputs[k].reshape(window.steps, -1).copy() for k in (0, 3, 4)]
                self._soft = bool(np.abs(self._last[0][:, self._cuts[2] :]).max() > 1e-5)
                flows, prices = self._last[0][0, : self._edges] * units.flow, -self._last[2][0] * units.price
                return flows, window.all_prices(prices), iterations
        raise RunError(f"Ipopt found no plan for the window: {stats['return_status']}")
