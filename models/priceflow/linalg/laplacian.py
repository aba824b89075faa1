"""Solves L·v = r for L = B·diag(weights)·Bᵀ."""

import numpy as np
import qdldl
from scipy import sparse

from priceflow.arrays import Array
from priceflow.network.graph import Network


class LaplacianSolver:
    def __init__(self, network: Network) -> None:
        self._grounded = network.incidence[1:]
        self._factor: qdldl.Solver | None = None
        self.factorisations = 0

    def solve(self, weights: Array, rhs: Array) -> Array:
        """L⁺·rhs."""
        matrix = sparse.csc_matrix(sparse.triu((self._grounded * weights) @ self._grounded.T))
        if self._factor is None:
            self._factor = qdldl.Solver(matrix, upper=True)
        else:
            self._factor.update(matrix, upper=True)
        self.factorisations += 1
        solution = np.append(0.0, self._factor.solve((rhs - rhs.mean())[1:]))
        return solution - solution.mean()
