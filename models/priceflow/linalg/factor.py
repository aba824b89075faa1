"""A block factorisation of a weighted Laplacian, eight nodes at a time.

Eliminating nodes from a network of conductances leaves a network of conductances. So only those are stored,
all positive, and each pivot is the sum of its node's (Grassmann, Taksar and Heyman's device). Nothing is
subtracted, which keeps the factor accurate however far apart the weights are. The last node is the ground.

A panel's rows hold the conductances C from its eight nodes to later ones. With A its own block of the
Laplacian, its factor is A⁻¹ followed by the shares C·A⁻¹ in which it passes a load on.
"""

from typing import Any

import numpy as np

from priceflow.linalg.analysis import Analysis
from priceflow.native.calls import Call, bind
from priceflow.native.jit import WIDTH, floats, indices, integers, kernel, routine, short_indices
from priceflow.native.lanes import add_scaled, dot, load, store, zeros
from priceflow.validation.arrays import Array, Indices

# Two arrays of eight floats, and a node number.
BYTES_PER_ROW = 2 * WIDTH * 8 + 4


def aligned(count: int) -> Array:
    """Zeros that start on a cache line, so that no row straddles two."""
    space = np.zeros(count + WIDTH)
    return space[-space.ctypes.data // 8 % WIDTH :][:count]


@kernel
def _block(array: Any, k: int) -> Any:
    """The eight rows from row k on, held in registers for a whole loop."""
    top = load(array, k), load(array, k + 1), load(array, k + 2), load(array, k + 3)
    return (*top, load(array, k + 4), load(array, k + 5), load(array, k + 6), load(array, k + 7))


@kernel
def _times(values: Any, row: int, block: Any, total: Any) -> Any:
    """total + (a row of `values`) × `block`."""
    other = zeros()
    for c in range(0, WIDTH, 2):
        total = add_scaled(total, values[np.uint64(row * WIDTH + c)], block[c])
        other = add_scaled(other, values[np.uint64(row * WIDTH + c + 1)], block[c + 1])
    return add_scaled(total, 1.0, other)


@kernel
def _invert_block(links: Any, factor: Any, first: int, end: int, scratch: Any) -> None:
    """A⁻¹ = Σ tᵀt / pivot, over the rows t of the inverse of A's unit triangular factor."""
    outward = zeros()
    for row in range(first + WIDTH, end):
        outward = add_scaled(outward, 1.0, load(links, row))
    store(scratch, WIDTH, outward)
    for i in range(WIDTH):
        store(scratch, i, zeros())
        store(factor, first + i, zeros())
        scratch[i * WIDTH + i] = 1.0
    for j in range(WIDTH):
        pivot = excess = scratch[WIDTH * WIDTH + j]
        for i in range(j + 1, WIDTH):
            pivot += links[(first + j) * WIDTH + i]
        inverse = 1 / pivot if pivot > 1e-300 else 0.0  # the ground, and the padding after it
        own = load(links, first + j)
        triangular = load(scratch, j)
        store(scratch, WIDTH, add_scaled(load(scratch, WIDTH), excess * inverse, own))
        for i in range(j + 1, WIDTH):
            share = links[(first + j) * WIDTH + i] * inverse
            store(links, first + i, add_scaled(load(links, first + i), share, own))
            store(scratch, i, add_scaled(load(scratch, i), share, triangular))
        for i in range(j + 1):
            store(factor, first + i, add_scaled(load(factor, first + i), scratch[j * WIDTH + i] * inverse, triangular))


@kernel
def _factorise(
    starts: Any, rows: Any, slots: Any, weights: Any, links: Any, factor: Any, lists: Any, place: Any, scratch: Any
) -> None:
    """Left-looking: each panel collects the fill from the earlier panels that reach it."""
    head = lists[0]
    following = lists[1]
    cursor = lists[2]
    spare = starts[-1]  # takes the updates of pairs that are not coupled, which are zero
    for row in range(spare):
        store(links, row, zeros())
    for k in range(len(weights)):
        links[slots[k]] += weights[k]
    for panel in range(len(head)):
        head[panel] = -1
    for panel in range(len(head)):
        first = starts[panel]
        end = starts[panel + 1]
        for row in range(first, end):
            place[rows[row]] = row
        source = head[panel]
        while source >= 0:
            later = following[source]
            row = cursor[source]
            last = starts[source + 1]
            for c in range(WIDTH):
                store(scratch, c, zeros())
            while row < last and rows[row] < (panel + 1) * WIDTH:
                for c in range(WIDTH):
                    scratch[np.uint64(c * WIDTH + rows[row] % WIDTH)] = factor[np.uint64(row * WIDTH + c)]
                row += 1
            block = _block(scratch, 0)
            for below in range(cursor[source], last):
                target = place[rows[np.uint64(below)]]
                store(links, target, _times(links, below, block, load(links, target)))
            if row < last:
                reached = rows[row] // WIDTH
                cursor[source] = row
                following[source] = head[reached]
                head[reached] = source
            source = later
        _invert_block(links, factor, first, end, scratch)
        block = _block(factor, first)
        for row in range(first + WIDTH, end):
            store(factor, row, _times(links, row, block, zeros()))
            place[rows[row]] = spare
        if first + WIDTH < end:
            reached = rows[first + WIDTH] // WIDTH
            cursor[panel] = first + WIDTH
            following[panel] = head[reached]
            head[reached] = panel


@kernel
def _substitute(starts: Any, rows: Any, factor: Any, vector: Any) -> None:
    for panel in range(len(starts) - 1):
        loads = load(vector, panel)
        for row in range(starts[panel] + WIDTH, starts[panel + 1]):
            vector[rows[np.uint64(row)]] += dot(load(factor, row), loads)
    for panel in range(len(starts) - 2, -1, -1):
        first = starts[panel]
        row = starts[panel + 1] - 1
        even = odd = zeros()
        while row > first:
            even = add_scaled(even, vector[rows[np.uint64(row)]], load(factor, row))
            odd = add_scaled(odd, vector[rows[np.uint64(row - 1)]], load(factor, row - 1))
            row -= 2
        if row == first:
            even = add_scaled(even, vector[rows[np.uint64(row)]], load(factor, row))
        store(vector, panel, add_scaled(even, 1.0, odd))


@routine
def _solve(size: int, own: int, weights_at: int, rhs_at: int, solution_at: int, position_at: int, _: int) -> None:
    """`own` is the table that `Factor.bound` makes."""
    table = integers(own, 14)
    edges, panels, count = table[0], table[1], table[2]
    starts = integers(table[3], panels + 1)
    rows = short_indices(table[4], count)
    factor = floats(table[5], count * WIDTH)
    factorised = floats(table[6], edges)
    vector = floats(table[7], panels * WIDTH)
    weights = floats(weights_at, edges)
    rhs = floats(rhs_at, size)
    solution = floats(solution_at, size)
    position = indices(position_at, size)
    changed = usable = 0
    for k in range(edges):
        changed += weights[k] != factorised[k]
        usable += (weights[k] > 0) & (weights[k] < np.inf)
    mean = 0.0
    for i in range(size):
        mean += rhs[i]
    mean /= size
    if usable < edges or not abs(mean) < np.inf:
        for i in range(size):
            solution[i] = np.nan
        return
    if changed:
        for k in range(edges):
            factorised[k] = weights[k]
        slots = indices(table[8], edges)
        links = floats(table[9], (count + 1) * WIDTH)
        joined = integers(table[10], 3 * panels)
        lists = joined[:panels], joined[panels : 2 * panels], joined[2 * panels :]
        place = integers(table[11], panels * WIDTH)
        _factorise(starts, rows, slots, weights, links, factor, lists, place, floats(table[12], (WIDTH + 1) * WIDTH))
        indices(table[13], 1)[0] += 1
    for i in range(size):
        vector[position[i]] = rhs[i] - mean
    _substitute(starts, rows, factor, vector)
    level = 0.0
    for i in range(size):
        level += vector[position[i]]
    for i in range(size):
        solution[i] = vector[position[i]] - level / size


class Factor:
    """The factorisation of a Laplacian with positive weights.

    `sources` and `targets` are in the analysis's numbering.
    """

    def __init__(self, analysis: Analysis, sources: Indices, targets: Indices) -> None:
        assert analysis.heights is not None
        panels = len(analysis.heights)
        self._starts = np.concatenate([[0], np.cumsum(analysis.heights)])
        self._rows = analysis.rows(self._starts)
        count = len(self._rows)
        size = panels * WIDTH
        early = np.minimum(sources, targets).astype(np.intp)
        late = np.maximum(sources, targets).astype(np.intp)
        keys = np.repeat(np.arange(panels), analysis.heights) * size + self._rows
        # Inside a panel's own block, only the upper triangle is read.
        inside = early // WIDTH == late // WIDTH
        row = np.where(inside, early, late)
        column = np.where(inside, late, early)
        self._slots = (np.searchsorted(keys, early // WIDTH * size + row) * WIDTH + column % WIDTH).astype(np.uint64)
        self._links = aligned((count + 1) * WIDTH)
        self._factor = aligned(count * WIDTH)
        self._work = np.zeros((3, panels), dtype=np.intp), np.full(size, count), aligned((WIDTH + 1) * WIDTH)
        self._position = analysis.position.astype(np.uint64)
        self._effort = 0.1 + 0.015 * count + 1e-4 * analysis.work
        self._factorised = np.full(len(sources), np.nan)
        self._vector = aligned(size)
        self._updates = np.zeros(1, dtype=np.uint64)

    @property
    def bound_updates(self) -> int:
        """How often the calls from `bound` have factorised."""
        return self._updates.item()

    def bound(self, weights: Array, rhs: Array, solution: Array) -> Call:
        """A call that sets `solution` to L⁺·`rhs`, and factorises first if the `weights` have changed."""
        sizes = len(weights), len(self._starts) - 1, len(self._rows)
        solving = self._starts, self._rows, self._factor, self._factorised, self._vector
        factorising = self._slots, self._links, *self._work, self._updates
        table = np.array([*sizes, *(array.ctypes.data for array in (*solving, *factorising))], dtype=np.int64)
        call = bind(_solve(), len(rhs), table, weights, rhs, solution, self._position, work=self._effort)
        call.arrays += (*solving, *factorising)
        return call

    def update(self, weights: Array) -> None:
        self._factorised[:1] = np.nan
        _factorise(self._starts, self._rows, self._slots, weights, self._links, self._factor, *self._work)

    def solve(self, vector: Array) -> None:
        """Overwrite a zero-sum vector, padded to whole panels, with its potentials."""
        _substitute(self._starts, self._rows, self._factor, vector)
