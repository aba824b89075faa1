"""Readers of scenarios, supplies, GraphML, MATPOWER and EPANET files. No text in a data file is ever evaluated.

The names here are what the benchmark package may use.
"""

from priceflow.formats.epanet.inp import why_no_epanet
from priceflow.formats.epanet.plant import load_plant
from priceflow.formats.readings import Reading
from priceflow.formats.scenarios import read_disturbances, read_plant, read_scenario

__all__ = ["Reading", "load_plant", "read_disturbances", "read_plant", "read_scenario", "why_no_epanet"]
