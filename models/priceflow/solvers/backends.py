"""Ipopt through cyipopt where that imports, else the copy inside CasADi."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from types import SimpleNamespace
from typing import Any

import casadi as ca
import numpy as np

from priceflow.native.buffers import BufferedFunction
from priceflow.native.interrupts import held_interrupts
from priceflow.solvers.pyomo_model import Program
from priceflow.validation.arrays import Array
from priceflow.validation.errors import InputError, unknown


@dataclass(frozen=True)
class Iterate:
    """Ipopt's variables. `bounds` is the upper bound's multiplier less the lower bound's."""

    x: Array
    rows: Array
    bounds: Array
    status: str = ""
    iterations: int = 0
    succeeded: bool = False


Backend = Callable[[Array, Array, Iterate], Iterate]
BACKENDS = ("cyipopt", "casadi")


@cache
def has_cyipopt() -> bool:
    try:
        import cyipopt  # noqa: F401
    except ImportError:
        return False
    return True


def backend_name() -> str:
    """The back end in use. The environment variable PRICEFLOW_IPOPT forces one."""
    name = os.environ.get("PRICEFLOW_IPOPT") or ("cyipopt" if has_cyipopt() else "casadi")
    if name not in BACKENDS:
        raise InputError("PRICEFLOW_IPOPT: " + unknown("back end", name, BACKENDS))
    if name == "cyipopt" and not has_cyipopt():
        raise InputError("PRICEFLOW_IPOPT asks for cyipopt, which does not import. Install the `cyipopt` extra")
    return name


def load_solvers(backend: str) -> None:
    """The slow imports of a first solve, which must not be timed with it."""
    import pyomo.core
    import pyomo.repn.plugins.nl_writer  # noqa: F401
    import scipy.optimize  # noqa: F401

    if backend == "casadi":
        with held_interrupts():
            ca.has_nlpsol("ipopt")


class _Stop(ca.Callback):
    """Asked by CasADi after each of Ipopt's iterations whether to stop."""

    def __init__(self, interrupted: Callable[[], bool]) -> None:
        super().__init__()
        self._interrupted = interrupted
        self.construct("stop", {})

    def get_n_in(self) -> int:
        return ca.nlpsol_n_out()

    def get_sparsity_in(self, i: int) -> ca.Sparsity:
        return ca.Sparsity(0, 0)

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Any, results: Any) -> int:
        np.frombuffer(results[0])[0] = self._interrupted()
        return 0


class Derivatives:
    """The program's functions, differentiated once and shared by any number of option sets."""

    def __init__(self, program: Program, backend: str) -> None:
        self.program = program
        self._backend = backend
        x = program.x
        self._interrupts: list[BaseException] = []
        with held_interrupts():
            self._stop = _Stop(lambda: bool(self._interrupts))  # CasADi does not keep it alive
            self.gradient = ca.gradient(program.objective, x)
            # The cost is separable, so the Hessian is diagonal: one directional derivative gives all of it.
            self.curvature = ca.densify(ca.jtimes(self.gradient, x, ca.SX.ones(x.shape)))
            self.jacobian = ca.evalf(ca.jacobian(program.rows, x))

    def solver(self, options: Mapping[str, Any]) -> Backend:
        """Ctrl-C stops the solver at the end of an iteration, and is raised once it has returned."""
        with held_interrupts():
            solve = self._cyipopt(options) if self._backend == "cyipopt" else self._casadi(options)

        def guarded(wanted: Array, tolls: Array, start: Iterate) -> Iterate:
            with held_interrupts() as self._interrupts:
                return solve(wanted, tolls, start)

        return guarded

    def _cyipopt(self, options: Mapping[str, Any]) -> Backend:
        import cyipopt

        program = self.program
        objective, gradient, curvature = (
            BufferedFunction(ca.Function("f", [program.x, program.tolls], [ca.densify(part)]))
            for part in (program.objective, self.gradient, self.curvature)
        )
        matrix = self.jacobian.sparse().tocsr()
        entries = matrix.tocoo()
        diagonal = np.arange(len(program.edges))
        demand = np.zeros(len(program.nodes))
        charged = np.zeros(program.tolls.numel())
        iterations = [0]

        def intermediate(_: int, count: int, *rest: Any) -> bool:
            iterations[0] = count
            return not self._interrupts

        # cyipopt fixes the constraint bounds when the problem is made, so the rows carry the demand.
        callbacks = SimpleNamespace(
            objective=lambda x: objective(x, charged)[0][0],
            gradient=lambda x: gradient(x, charged)[0],
            constraints=lambda x: matrix @ x - demand,
            jacobian=lambda x: entries.data,
            jacobianstructure=lambda: (entries.row, entries.col),
            hessian=lambda x, _, factor: factor * curvature(x, charged)[0],
            hessianstructure=lambda: (diagonal, diagonal),
            intermediate=intermediate,
        )
        zeros = np.zeros(len(demand))
        problem = cyipopt.Problem(len(diagonal), len(demand), callbacks, program.lower, program.upper, zeros, zeros)
        for key, value in options.items():
            problem.add_option(key, value)

        def solve(wanted: Array, tolls: Array, start: Iterate) -> Iterate:
            demand[:] = wanted
            charged[:] = tolls
            lower = np.maximum(-start.bounds, 0)
            upper = np.maximum(start.bounds, 0)
            x, info = problem.solve(start.x, lagrange=start.rows, zl=lower, zu=upper)
            bounds = info["mult_x_U"] - info["mult_x_L"]
            return Iterate(
                x, info["mult_g"], bounds, info["status_msg"].decode(), iterations[0], info["status"] in (0, 1)
            )

        return solve

    def _casadi(self, options: Mapping[str, Any]) -> Backend:
        program = self.program
        nlp = {"x": program.x, "p": program.tolls, "f": program.objective, "g": program.rows}
        settings = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False, "ipopt": dict(options)}
        solver = ca.nlpsol("ipopt", "ipopt", nlp, settings | {"no_nlp_grad": True, "iteration_callback": self._stop})
        call = BufferedFunction(solver)

        def solve(wanted: Array, tolls: Array, start: Iterate) -> Iterate:
            outputs = call(start.x, tolls, program.lower, program.upper, wanted, wanted, start.bounds, start.rows)
            x, _, _, bounds, rows, _ = (array.copy() for array in outputs)
            stats = call.stats()
            return Iterate(x, rows, bounds, stats["return_status"], stats["iter_count"], stats["success"])

        return solve
