"""The simulator, and the closed loop of a plant and a controller.

The names here are what the benchmark package may use.
"""

from priceflow.simulation.states import state_columns
from priceflow.simulation.trajectory import Effort

__all__ = ["Effort", "state_columns"]
