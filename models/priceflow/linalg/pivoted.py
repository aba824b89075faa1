"""SuperLU in place of our own factor, for a Laplacian with negative weights, which needs pivoting."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from priceflow.network.graph import incidence_matrix
from priceflow.validation.arrays import Array, Indices


class PivotedFactor:
    """The factorisation of a Laplacian with weights of any sign.

    It has the methods of `Factor`. The last node is the ground.
    """

    def __init__(self, size: int, sources: Indices, targets: Indices) -> None:
        self._size = size
        self._grounded = incidence_matrix(size, np.array([sources, targets]))[:-1]

    def update(self, weights: Array) -> None:
        laplacian = sparse.csc_array(self._grounded @ sparse.diags_array(weights) @ self._grounded.T)
        laplacian.indices = laplacian.indices.astype(np.intc)
        laplacian.indptr = laplacian.indptr.astype(np.intc)
        try:
            self._solve = splu(laplacian, "NATURAL", 1e-3, options={"SymmetricMode": True}).solve
        except RuntimeError:
            self._solve = lambda vector: vector * np.nan

    def solve(self, vector: Array) -> None:
        vector[: self._size - 1] = self._solve(vector[: self._size - 1])
        vector[self._size - 1 :] = 0.0
