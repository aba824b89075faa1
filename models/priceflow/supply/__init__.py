"""Time-varying supply and demand: harmonics, exosystems and tables of samples.

The names here are what the benchmark package may use.
"""

from priceflow.supply.uncertainty import Past

__all__ = ["Past"]
