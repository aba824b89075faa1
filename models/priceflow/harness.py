"""All that the benchmark harness may use beyond the public interface and `plotting.style`. It is not for users."""

from priceflow.controllers.interface import Controller, defaults
from priceflow.controllers.pricing import Pricing
from priceflow.controllers.registry import BUILT_IN as CONTROLLERS
from priceflow.controllers.registry import ENTRY_POINTS, build_controller, controller_class, controller_names
from priceflow.costs.families import BUILT_IN as COSTS
from priceflow.costs.group import parameter_names
from priceflow.files import plugins
from priceflow.files.text import check_version, read_bytes, read_text, read_toml, section, text_value
from priceflow.files.writing import PARTIAL_SUFFIX, csv_bytes, unguard, write_error, write_files
from priceflow.formats.scenarios import beside, read_disturbances, read_scenario
from priceflow.formats.water import load_plant
from priceflow.network.generators import check_request
from priceflow.network.reduction import Reduction
from priceflow.plant.scenario import time_grid
from priceflow.simulation.trajectory import Effort
from priceflow.tables.table import TableOptions, having, read_table
from priceflow.truth.backends import backend_name
from priceflow.truth.curve import CURVES, Curve, optimum_curve
from priceflow.truth.optimum import solve_at
from priceflow.validation import limits
from priceflow.validation.arrays import Array, positive_number, whole_number
from priceflow.validation.errors import listing, located, unknown
from priceflow.validation.labels import fold
