"""The closed loop's Jacobian in a form that stays sparse, for the implicit integrator.

A Laplacian solve, or a sum over all nodes, couples every state to every other. So each becomes an algebraic unknown u
with an equation G(y, u) = 0 of its own, and Newton's matrix is bordered by those instead of filled in.
"""

from collections.abc import Callable, Sequence

import casadi as ca
import numpy as np
from scipy import sparse

from priceflow.controllers.symbolic import Unknown
from priceflow.validation.arrays import Array

# Full rows are scaled down by this, so that pivoting leaves them to the last and they cause no fill.
_LAST = 1e-6


def _reductions(expressions: Sequence[ca.MX]) -> list[ca.MX]:
    """The scalars that are computed from whole vectors: sums, norms and extremes."""
    found = []
    seen = set()
    stack = list(expressions)
    while stack:
        node = stack.pop()
        if hash(node) in seen:
            continue
        seen.add(hash(node))
        parts = [node.dep(k) for k in range(node.n_dep())]
        stack += parts
        picked = node.is_output() or node.has_output() or node.is_op(ca.OP_GETNONZEROS)
        if node.shape == (1, 1) and not picked and any(part.numel() > 1 for part in parts):
            found.append(node)
    return found


class Linearisation:
    """The loop's Jacobian, and solves with it.

    `function` takes the loop's `arguments`, of which the second is y. `take` reads what it returns.
    """

    def __init__(self, arguments: Sequence[ca.MX], derivative: ca.MX, unknowns: Sequence[Unknown]) -> None:
        _, y, *_ = arguments
        # Each unknown gets a symbol and a sparse equation. A centred one also gets a mean, and a sum that must be zero.
        vectors = [ca.MX.sym("u", unknown.value.numel()) for unknown in unknowns]
        sparse_rows, full_rows, means = [derivative], [], []
        for unknown, vector in zip(unknowns, vectors, strict=True):
            residual = unknown.residual(vector)
            if unknown.centred:
                means.append(ca.MX.sym("mean"))
                residual += means[-1]
                full_rows.append(ca.sum1(vector))
            sparse_rows.append(residual)
        # Each sum, norm or extreme gets a symbol and a full row too.
        values = [unknown.value for unknown in unknowns]
        reductions = _reductions(sparse_rows)
        scalars = [ca.MX.sym("s") for _ in reductions]
        old = [*values, *reductions]
        new = [*vectors, *scalars]
        sparse_rows = ca.graph_substitute(sparse_rows, old, new)
        for k in range(len(values), len(old)):
            full_rows.append(ca.graph_substitute(old[k], old[:k] + old[k + 1 :], new[:k] + new[k + 1 :]) - new[k])
        # Block by block: one full row beside one full column would take CasADi a sweep for each state.
        rows = [ca.vertcat(*sparse_rows)]
        columns = [ca.vertcat(y, *vectors)]
        if full_rows:
            rows.append(ca.vertcat(*full_rows))
            columns.append(ca.vertcat(*means, *scalars))
        matrix = ca.blockcat([[ca.jacobian(row, column) for column in columns] for row in rows])
        inner = ca.Function("jacobian", [*arguments, *vectors, *means, *scalars], [matrix])
        zero_means = [ca.MX(0) for _ in means]
        self.function = ca.Function("jacobian", list(arguments), [inner(*arguments, *values, *zero_means, *reductions)])
        self._states = y.numel()
        self._full = len(full_rows)
        self.size = matrix.size1()
        self.fill = 0
        # Newton's matrix has the Jacobian's entries, and a diagonal for the states.
        own_rows, own_columns = (np.array(part, dtype=np.intp) for part in matrix.sparsity().get_triplet())
        keys = np.append(own_columns * self.size + own_rows, np.arange(self._states) * (self.size + 1))
        stored, slots = np.unique(keys, return_inverse=True)
        self._slots, self._diagonal = np.split(slots, [len(own_rows)])
        self._rows = (stored % self.size).astype(np.intc)
        self._starts = stored.searchsorted(self.size * np.arange(self.size + 1)).astype(np.intc)
        self._entries = np.zeros(len(stored))

    def take(self, entries: Array) -> None:
        self._entries[self._slots] = np.where(np.isfinite(entries), -entries, 0)  # a norm has no derivative at zero

    def factorise(self, shift: complex) -> Callable[[Array], Array]:
        """A solver for shift·I − df/dy. It returns NaN if that is singular."""
        from scipy.sparse.linalg import splu

        data = self._entries.astype(np.result_type(shift, float))
        data[self._diagonal] += shift
        scale = 1 / np.maximum(np.bincount(self._rows, np.abs(data), self.size), 1e-300)
        scale[self.size - self._full :] *= _LAST
        matrix = sparse.csc_array((data * scale[self._rows], self._rows, self._starts), (self.size, self.size))
        try:
            factor = splu(matrix, options={"Equil": False})
        except RuntimeError:
            return lambda vector: vector * np.nan
        self.fill = factor.nnz
        padded = np.zeros(self.size, dtype=data.dtype)

        def solve(vector: Array) -> Array:
            padded[: self._states] = vector
            return factor.solve(scale * padded)[: self._states]

        return solve
