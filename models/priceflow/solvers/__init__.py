"""Solvers of the flow problem, with their units and certificates. They know nothing of plants or controllers.

The names here are what the benchmark package may use.
"""

from priceflow.solvers.highs import use_threads

__all__ = ["use_threads"]
