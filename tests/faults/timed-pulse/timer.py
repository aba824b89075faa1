import casadi as ca
import numpy as np

import priceflow as pf


class Timer(pf.ContinuousController):
    """Pumps 5 an hour from t = 6 to t = 7."""

    measures = ("storage",)

    def start(self, model, seen):
        return {"idle": np.zeros(1)}

    def rate(self, model, state, seen):
        return {"idle": 0 * state["idle"]}

    def flows(self, model, state, seen):
        return state["idle"] + ca.if_else(ca.logic_and(seen.time >= 6, seen.time < 7), 5, 0)
