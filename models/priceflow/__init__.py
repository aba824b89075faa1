"""Optimal flow control in networks with storage and time-varying supply and demand.

The names in `__all__` are the public interface. Submodules are internal and may change.
"""

from priceflow.controllers.forecast import Forecast
from priceflow.controllers.interface import ContinuousController, Measurements, SampledController
from priceflow.controllers.model import Model
from priceflow.controllers.registry import make_controller
from priceflow.controllers.symbolic import SymbolicModel
from priceflow.costs.families import Barrier, Cost, Kleinrock, Linear, LogCos, Power, Quadratic
from priceflow.formats.epanet.steady import WaterCase, load_epanet
from priceflow.formats.matpower import PowerCase, load_case
from priceflow.formats.scenarios import load_network, load_scenario
from priceflow.learning import making
from priceflow.learning.making import make_env
from priceflow.learning.policy import Policy
from priceflow.network.cuts import Bottleneck, bottleneck
from priceflow.network.generators import generate_network
from priceflow.network.graph import Network
from priceflow.network.kinds import Junction, Reservoir, Store
from priceflow.network.solution import Solution
from priceflow.network.trees import tree_matrix
from priceflow.plant.disturbances import Disturbances
from priceflow.plant.outages import Outage
from priceflow.plant.scenario import Scenario
from priceflow.simulation.run import simulate
from priceflow.simulation.simulator import Simulator
from priceflow.simulation.trajectory import Trajectory
from priceflow.supply.exosystem import Exosystem
from priceflow.supply.harmonics import Harmonics
from priceflow.supply.limits import Limits
from priceflow.supply.samples import Samples
from priceflow.supply.tolls import Tolls
from priceflow.tracking.tracker import Tracker
from priceflow.truth.assumptions import CheckReport, check
from priceflow.truth.bound import Bound, bound
from priceflow.truth.optimum import GroundTruth, ground_truth, solve
from priceflow.truth.plan import Plan, plan
from priceflow.validation.errors import InfeasibleError, InputError, NotApplicable, PriceflowError, RunError

__version__ = "0.1.0"

making.register_with_gymnasium()

__all__ = [
    "Barrier",
    "Bottleneck",
    "Bound",
    "CheckReport",
    "ContinuousController",
    "Cost",
    "Disturbances",
    "Exosystem",
    "Forecast",
    "GroundTruth",
    "Harmonics",
    "InfeasibleError",
    "InputError",
    "Junction",
    "Kleinrock",
    "Limits",
    "Linear",
    "LogCos",
    "Measurements",
    "Model",
    "Network",
    "NotApplicable",
    "Outage",
    "Plan",
    "Policy",
    "Power",
    "PowerCase",
    "PriceflowError",
    "Quadratic",
    "Reservoir",
    "RunError",
    "SampledController",
    "Samples",
    "Scenario",
    "Simulator",
    "Solution",
    "Store",
    "SymbolicModel",
    "Tolls",
    "Tracker",
    "Trajectory",
    "WaterCase",
    "bottleneck",
    "bound",
    "check",
    "generate_network",
    "ground_truth",
    "load_case",
    "load_epanet",
    "load_network",
    "load_scenario",
    "make_controller",
    "make_env",
    "plan",
    "simulate",
    "solve",
    "tree_matrix",
]
