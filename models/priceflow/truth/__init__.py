"""Ground truth: optima that are found by a solver and certified outside it.

The names here are what the benchmark package may use.
"""

from priceflow.solvers.backends import backend_name
from priceflow.truth.optimum import solve_at
from priceflow.truth.references import References

__all__ = ["References", "backend_name", "solve_at"]
