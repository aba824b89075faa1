"""A controller of your own, in one small class.

priceflow run scenario.toml --controller my_controller.py:Leaky --set leak=0.1
priceflow bench smoke --controller pricing --controller my_controller.py:Leaky
"""

import priceflow as pf


class Leaky(pf.ContinuousController):
    """Prices rise where stock is short and leak back to zero. It never sees the supply."""

    clockless = True
    measures = ("storage",)
    gain: float = 10.0
    leak: float = 0.5

    def start(self, model, seen):
        return {"prices": model.initial_prices}

    def flows(self, model, state, seen):
        return model.g(model.incidence.T @ (state["prices"] - self.gain * seen.storage))

    def rate(self, model, state, seen):
        return {"prices": -self.gain * seen.storage - self.leak * state["prices"]}
