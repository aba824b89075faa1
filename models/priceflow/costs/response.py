"""g and H of any cost family as machine code: its closed form, or else Newton's method on P′(λ) = z."""

import math
import warnings
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from priceflow.costs import interpreted
from priceflow.costs.tape import Tape, operations
from priceflow.native import elementary
from priceflow.native.calls import bind
from priceflow.native.vectors import Block, Cell, Vector, compile_loop
from priceflow.validation.arrays import Array

_LANES = 16
_EPSILON = float(np.finfo(float).eps)
# A Newton step this small, in flow and in price, leaves an error of about its square.
_LAST_STEP = 3e-9
ON_VECTORS = operations(elementary, all_functions=True) | dict.fromkeys((ca.OP_POW, ca.OP_CONSTPOW), elementary.power)
# The arrays of a loop. LAST holds the marginal costs that FLOWS and SLOPES belong to.
_CONSTANTS, _MARGINAL, _FLOWS, _SLOPES, _LAST, _DOMAIN = range(6)
_compiled: dict[Hashable, Any] = {}


def _replay(tape: Tape, block: Block, x: Vector) -> list[Vector]:
    return [x.like(value) for value in tape.on_vectors(x, partial(block.load, _CONSTANTS), ON_VECTORS)]


def _closed_form(tape: Tape, target: int, block: Block) -> None:
    block.store(target, _replay(tape, block, block.load(_MARGINAL))[0])


def _halfway(low: Vector, high: Vector) -> Vector:
    """The float midway between two by rank, so that 64 bisections close any bracket, even an infinite one."""

    def ranked(bits: Vector) -> Vector:  # this is its own inverse
        return bits ^ ((bits >> 63) & (2**63 - 1))

    a = ranked(low.reread())
    b = ranked(high.reread())
    return ranked((a >> 1) + (b >> 1) + (a & b & 1)).reread()


def _inversion(tape: Tape, once: bool, block: Block) -> None:
    """Newton's method inside a shrinking bracket, from the tangent at the last answer. It stays inside the domain.

    With `once`, a first step that does so is taken for the answer.
    """
    target = block.load(_MARGINAL)
    old = block.load(_FLOWS)
    lower, upper, interior = (block.load(_DOMAIN, row) for row in range(3))
    guess = old + block.load(_SLOPES) * (target - block.load(_LAST))
    guessed = (lower < guess) & (guess < upper)
    guess = guessed.where(guess, ((lower < old) & (old < upper)).where(old, interior))
    finite = abs(target) < math.inf
    cells = [Cell(v) for v in (guess, lower, upper, target.like(math.inf), target.like(0), finite)]
    with block.repeat() as continue_while:
        flow, low, high, last, count, active = (cell.get() for cell in cells)
        gradient, curvature = _replay(tape, block, flow)
        excess = gradient - target
        slope = 1 / curvature
        step = excess * slope
        room = (flow - lower < upper - flow).where(flow - lower, upper - flow)
        size = abs(step)
        trial = flow - step
        usable = (curvature > 0) & (curvature < math.inf)
        near = (
            (size <= _LAST_STEP * abs(flow)) & (size <= _LAST_STEP * room) & (abs(excess) <= _LAST_STEP * abs(target))
        )
        if once:
            near |= guessed & (count < 1) & (lower < trial) & (trial < upper)
        # Near a pole Newton's steps are tiny although the root is far.
        near |= (size <= 4 * _EPSILON * abs(flow)) & (size < 0.25 * room)
        answer = (active & usable & near).where(trial, flow)
        active &= ~(usable & (near | (abs(excess) <= 2 * _EPSILON * abs(target))))
        block.store(_FLOWS, (active | ~finite).where(math.nan, answer))
        block.store(_SLOPES, finite.where(slope, math.nan))
        continue_while(active & (count < 200))
        # An overflow far out, which may show as NaN or as zero, is past the root.
        past = ((curvature > 0) & excess.equals(excess)).where(excess, flow - interior)
        high = (past > 0).where(flow, high)
        low = (past < 0).where(flow, low)
        early = count < 10
        wide = ~(high - low < math.inf)
        newton = usable & (low < trial) & (trial < high) & ((size <= early.where(0.5, 0.1) * last) | (early & wide))
        # Halving by value is quicker on a modest bracket. What is left after a while spans many decades.
        trial = newton.where(trial, (early & ~wide).where(0.5 * low + 0.5 * high, _halfway(low, high)))
        active &= (low < trial) & (trial < high)
        following = active.where(trial, answer), low, high, newton.where(size, math.inf), count + 1, active
        for cell, value in zip(cells, following, strict=True):
            cell.set(value)
    block.store(_LAST, target)


class Response:
    """The flows and the slopes of one cost family at given marginal costs.

    `find_flows` sets `flows` to g(`marginal`), and `find_slopes` after it sets `slopes` to H.

    `approach` may set `flows` to the tangent of g at the point that the last tangent predicts, which costs less.

    The three arrays must be contiguous. An inversion starts from what the last one left in them.
    """

    def __init__(self, tapes: dict[str, Tape], domain: Array, marginal: Array, flows: Array, slopes: Array) -> None:
        self.marginal = marginal
        self.flows = flows
        self.slopes = slopes
        self._arrays = [marginal, flows, slopes, np.zeros(len(flows)), domain]
        flows[:] = np.nan
        try:
            self._compile(tapes)
        except (RuntimeError, OSError) as error:
            note = f"the costs could not be compiled for this processor ({error}), so they run more slowly on NumPy"
            warnings.warn(note, stacklevel=1)
            self._interpret(tapes, domain)

    def _compile(self, tapes: dict[str, Tape]) -> None:
        if "flow" in tapes:
            self.find_flows = self.approach = self._bind(tapes["flow"], _closed_form, _FLOWS)
            self.find_slopes = self._bind(tapes["slope"], _closed_form, _SLOPES)
        else:
            self.find_flows = self._bind(tapes["newton"], _inversion, False)
            self.approach = self._bind(tapes["newton"], _inversion, True)
            self.find_slopes = lambda: None

    def _interpret(self, tapes: dict[str, Tape], domain: Array) -> None:
        if "flow" in tapes:
            self.find_flows = partial(interpreted.evaluate, tapes["flow"], self.marginal, self.flows)
            self.find_slopes = partial(interpreted.evaluate, tapes["slope"], self.marginal, self.slopes)
        else:
            self.find_flows = partial(interpreted.invert, tapes, domain, self.marginal, self.flows, self.slopes)
            self.find_slopes = lambda: None
        self.approach = self.find_flows

    def _bind(self, tape: Tape, body: Callable[..., None], option: int) -> Callable[[], None]:
        lanes = _LANES if len(self.flows) >= _LANES else 1
        if (key := (tape.structure, lanes, body, option)) not in _compiled:
            _compiled[key] = compile_loop(partial(body, tape, option), lanes)
        return bind(_compiled[key], len(self.flows), tape.constants, *self._arrays, work=0.02 * len(self.flows))

    def __call__(self, marginal: Array) -> Array:
        self.marginal[:] = marginal
        self.find_flows()
        return self.flows
