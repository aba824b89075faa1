"""The closed loop's Jacobian in a form that stays sparse, for the implicit integrator.

A Laplacian solve, or a sum over all nodes, couples every state to every other. So each becomes an algebraic unknown u
with an equation G(y, u) = 0 of its own, and Newton's matrix is bordered by those instead of filled in.
"""

from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from priceflow.controllers.symbolic import Unknown
from priceflow.validation.arrays import Array

# Full rows are scaled down by this, so that pivoting leaves them to the last and they cause no fill.
_LAST = 1e-6


def _reductions(expressions: Sequence[ca.MX]) -> list[ca.MX]:
    """The scalars that are computed from whole vectors: sums, norms and extremes."""
    found, seen, stack = [], set(), list(expressions)
    while stack:
        if hash(node := stack.pop()) in seen:
            continue
        seen.add(hash(node))
        stack += (parts := [node.dep(k) for k in range(node.n_dep())])
        picked = node.is_output() or node.has_output() or node.is_op(ca.OP_GETNONZEROS)
        if node.shape == (1, 1) and not picked and any(part.numel() > 1 for part in parts):
            found.append(node)
    return found


class Linearisation:
    """`function` takes the loop's `arguments`, of which the second is y. `take` reads what it returns."""

    def __init__(self, arguments: Sequence[ca.MX], derivative: ca.MX, unknowns: Sequence[Unknown]) -> None:
        vectors, scalars = [arguments[1]], []
        rows, sums, nodes = [derivative], [], [unknown.value for unknown in unknowns]
        for unknown in unknowns:
            vectors.append(ca.MX.sym("u", unknown.value.numel()))
            rows.append(unknown.residual(vectors[-1]))
            if unknown.centred:
                scalars.append(ca.MX.sym("mean"))
                rows[-1] += scalars[-1]
                sums.append(ca.sum1(vectors[-1]))
        values, symbols = [*nodes, *(ca.MX(0) for _ in scalars)], [*vectors[1:], *scalars]
        reductions = _reductions(rows)
        lifted = [ca.MX.sym("s") for _ in reductions]
        old, new = [*nodes, *reductions], [*vectors[1:], *lifted]
        rows = ca.graph_substitute(rows, old, new)
        for k, (node, symbol) in enumerate(zip(reductions, lifted, strict=True), len(nodes)):
            sums.append(ca.graph_substitute(node, old[:k] + old[k + 1 :], new[:k] + new[k + 1 :]) - symbol)
        # Block by block: one full row beside one full column would take CasADi a sweep for each state.
        groups = [(ca.vertcat(*rows), ca.vertcat(*vectors)), (ca.vertcat(*sums), ca.vertcat(*scalars, *lifted))]
        groups = groups if sums else groups[:1]
        matrix = ca.blockcat([[ca.jacobian(row, column) for _, column in groups] for row, _ in groups])
        inner = ca.Function("jacobian", [*arguments, *symbols, *lifted], [matrix])
        self.function = ca.Function("jacobian", list(arguments), [inner(*arguments, *values, *reductions)])
        self._pattern = np.array(matrix.sparsity().row()), np.array(matrix.sparsity().colind())
        self._states, self._full, self.size = arguments[1].numel(), len(sums), matrix.shape[0]
        self.fill = 0

    def take(self, entries: Array) -> sparse.csc_array:
        """Keep the border, and return ∂f/∂y at fixed unknowns."""
        entries = np.nan_to_num(entries, posinf=0, neginf=0)  # a norm has no derivative at zero
        whole, count = sparse.csc_array((entries, *self._pattern), shape=(self.size, self.size)), self._states
        own = whole[:count, :count]
        whole = whole.tocoo()
        border = (whole.row >= count) | (whole.col >= count)
        self._border = -whole.data[border], whole.row[border], whole.col[border]
        return own

    def factorise(self, shifted: Any) -> Callable[[Array], Array]:
        """A solver for μ·I − df/dy, given μ·I − ∂f/∂y. It returns NaN if that is singular."""
        from scipy.sparse.linalg import splu

        own = shifted.tocoo()
        data, row, column = map(np.concatenate, zip((own.data, own.row, own.col), self._border, strict=True))
        scale = 1 / np.maximum(np.bincount(row, np.abs(data), self.size), 1e-300)
        scale[self.size - self._full :] *= _LAST
        where, padding = (row.astype(np.intc), column.astype(np.intc)), np.zeros(self.size - self._states)
        try:
            factor = splu(sparse.csc_array((data * scale[row], where), (self.size,) * 2), options={"Equil": False})
        except RuntimeError:
            return lambda vector: vector * np.nan
        self.fill = factor.nnz
        return lambda vector: factor.solve(scale * np.append(vector, padding))[: self._states]
