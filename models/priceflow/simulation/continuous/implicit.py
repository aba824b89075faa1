"""Implicit steps by Radau IIA with three stages, for stiff loops.

The method is that of Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.8. Its Newton
iteration uses the loop's bordered Jacobian, which a library's integrator could take only as a dense matrix.
"""

import numpy as np

from priceflow.simulation.continuous.closed_loop import ClosedLoop
from priceflow.simulation.continuous.stepping import RETURNED_NAN, STEP_VANISHED, Progress, Stretch, basis, tolerances
from priceflow.validation.arrays import Array

TERMS = 4
_NODES = np.array([(4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1])
_POWERS = np.arange(1, 4)
# These turn the changes of the state at the nodes into the collocation polynomial's slopes there, and into its terms.
_SLOPES = _POWERS * _NODES[:, None] ** (_POWERS - 1) @ np.linalg.inv(_NODES[:, None] ** _POWERS)
_TO_TERMS = np.linalg.inv([basis(node, TERMS)[1:] for node in _NODES])
_ESTIMATE = np.array([-13 - 7 * 6**0.5, -13 + 7 * 6**0.5, -1]) / 3
# The eigenvectors of the slopes split Newton's system into a real one and a complex one.
_VALUES, _VECTORS = np.linalg.eig(_SLOPES)
_REAL, _COMPLEX = int(np.abs(_VALUES.imag).argmin()), int(_VALUES.imag.argmax())
_LEFT = np.linalg.inv(_VECTORS)
# Where the defect is looked at, and the basis and its slope there.
_INSIDE = 0.37
_BASIS_INSIDE = basis(_INSIDE, TERMS)
_SLOPE_INSIDE = np.array([0, 1, 1 - 2 * _INSIDE, _INSIDE * (2 - 3 * _INSIDE)])
# A pipe's flow is nearly a square root of its price difference, so Newton's method, and not the error, limits the steps
# around a reversal. Many iterations then cost less than new factors, and a loose answer spoils the next step's guess.
_MOST_ITERATIONS = 20
_NEWTON_TOLERANCE = 1e-4  # as a share of the tolerance
_MOST_GROWTH = 3.0


def _size(scaled: Array) -> float:
    return float(np.vdot(scaled, scaled) / scaled.size) ** 0.5


class Implicit:
    """The implicit integrator.

    `algebra` is the work, in rough microseconds, that it has spent besides evaluating the loop.
    """

    def __init__(self, loop: ClosedLoop, tolerance: float) -> None:
        self._loop = loop
        # The method estimates an error of order 3 and makes one of order 5. This is the book's allowance for that.
        self._relative, self._absolute = tolerances(max(0.1 * tolerance ** (2 / 3), tolerance), loop.scales)
        self.factorisations = 0
        self.algebra = 0.0
        self.restart()

    def restart(self) -> None:
        """Forget the Jacobian and the last step."""
        self._needs_jacobian = True
        self._factorised_width = 0.0
        self._last: tuple[float, Array] | None = None
        self._met_nan = False

    def _factorise(self, progress: Progress, width: float) -> None:
        linearisation = self._loop.linearisation
        assert linearisation
        if self._needs_jacobian:
            self._loop.linearise(progress.start + progress.since, progress.state)
            progress.evaluations += 1
            self.algebra += 100 + 0.5 * linearisation.size
        elif abs(width - self._factorised_width) <= 1e-6 * width:
            return
        self._solve_real = linearisation.factorise(_VALUES[_REAL].real / width)
        self._solve_complex = linearisation.factorise(_VALUES[_COMPLEX] / width)
        self._factorised_width = width
        self._needs_jacobian = False
        self.factorisations += 2
        self.algebra += 300 + 2 * linearisation.size + 0.2 * linearisation.fill

    def _guess(self, state: Array, width: float) -> Array:
        """The changes at the nodes, if the last step's polynomial went on."""
        if self._last is None:
            return np.zeros((3, len(state)))
        last_width, terms = self._last
        shares = 1 + _NODES * width / last_width
        return np.array([shares - 1, shares * (1 - shares), shares**2 * (1 - shares)]).T @ terms[1:]

    def _collocate(self, progress: Progress, width: float, allowed: Array) -> tuple[Array | None, int]:
        """The changes of the state at the nodes, or None if Newton's method fails, and its iterations."""
        linearisation = self._loop.linearisation
        assert linearisation
        times = progress.start + progress.since + width * _NODES
        changes = self._guess(progress.state, width)
        last_size = np.inf
        for iteration in range(1, _MOST_ITERATIONS + 1):
            residuals = self._loop.rate.at_each(times, progress.state + changes) - _SLOPES @ changes / width
            progress.evaluations += 3
            self.algebra += 70 + 0.1 * linearisation.size + 0.006 * linearisation.fill
            real = self._solve_real(_LEFT[_REAL].real @ residuals)
            pair = self._solve_complex(_LEFT[_COMPLEX] @ residuals)
            correction = _VECTORS[:, _REAL, None].real * real + 2 * (_VECTORS[:, _COMPLEX, None] * pair).real
            size = _size(correction / allowed)
            contraction = size / last_size
            self._met_nan = not np.isfinite(size)
            changes += correction
            if size < 0.1 * _NEWTON_TOLERANCE:
                return changes, iteration
            if not contraction < 1:
                break
            remaining = size * contraction / (1 - contraction)
            if iteration > 1 and remaining < _NEWTON_TOLERANCE:
                return changes, iteration
            if remaining * contraction ** (_MOST_ITERATIONS - iteration) > _NEWTON_TOLERANCE:
                break
            last_size = size
        return None, iteration

    def _error(self, progress: Progress, width: float, changes: Array, terms: Array, allowed: Array) -> float:
        """As a share of the tolerance.

        The usual estimate is of a step's end. On a stiff state that end is right however long the step, but the
        interpolant is not. So the defect a third of the way in counts too.
        """
        time = progress.start + progress.since
        drift = _ESTIMATE @ changes / width
        at_end = self._solve_real(progress.rate + drift)
        if _size(at_end / allowed) > 1:  # on a stiff state it can be far too large, which a second pass mends
            at_end = self._solve_real(self._loop.rate(time, progress.state + at_end) + drift)
            progress.evaluations += 1
        defect = self._loop.rate(time + _INSIDE * width, _BASIS_INSIDE @ terms) - _SLOPE_INSIDE @ terms / width
        progress.evaluations += 1
        self.algebra += 150 + 0.1 * len(allowed)
        return float(np.max([_size(at_end / allowed), _size(self._solve_real(defect) / allowed)]))

    def step(self, progress: Progress) -> Stretch | None:
        """One step, or None if there is none to be had."""
        since, state = progress.since, progress.state
        allowed = self._absolute + self._relative * np.abs(state)
        fresh = False
        most_growth = _MOST_GROWTH
        while (wanted := min(progress.width, self._loop.longest_step)) > max(2e-15 * since, 1e-300):
            until = min(since + wanted, progress.length)
            width = until - since
            fresh |= self._needs_jacobian
            self._factorise(progress, width)
            changes, iterations = self._collocate(progress, width, allowed)
            if changes is None:
                self._needs_jacobian = not fresh
                progress.width = width / 4 if fresh else width / 2
                most_growth = 1.0
                continue
            terms = np.concatenate([state[None], _TO_TERMS @ changes])
            error = self._error(progress, width, changes, terms, allowed)
            rate = self._loop.rate(progress.start + until, state + changes[-1])
            progress.evaluations += 1
            self._met_nan = not np.isfinite(error + rate.sum())  # it has left the law's domain
            growth = 0.25 if self._met_nan else max(0.85 * max(error, 1e-8) ** -0.25, 0.2)
            if self._met_nan or error > 1:
                progress.width = width * growth
                most_growth = 1.0
                continue
            self._needs_jacobian = iterations > 2
            self._last = width, terms
            # The factors are kept unless the step can grow by much, or must shrink.
            following = width if 0.9 < growth < 1.3 else width * min(growth, most_growth)
            progress.width = max(following, wanted) if until == progress.length else following
            progress.since, progress.state, progress.rate = until, state + changes[-1], rate
            return Stretch(progress.start, np.array([since, until]), terms[None])
        progress.failure = RETURNED_NAN if self._met_nan else STEP_VANISHED
        return None
