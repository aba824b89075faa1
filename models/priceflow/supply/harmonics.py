"""Supply as a sum of sinusoids."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse

from priceflow.network.graph import Network
from priceflow.supply.base import Supply
from priceflow.supply.series import Series
from priceflow.validation import limits
from priceflow.validation.arrays import Array, Indices, as_floats, first_true, whole_number
from priceflow.validation.errors import InputError
from priceflow.validation.labels import Names, is_pandas
from priceflow.validation.streams import Stream

_BALANCE = 5e-6  # of Σ|amplitude|: amplitudes and phases printed to six digits pass

COLUMNS = ("node", "amplitude", "omega", "phase")


def _frame_rows(frame: Any) -> Any:
    flat = frame.reset_index() if any(frame.index.names) else frame
    columns = Names([str(name) for name in flat.columns], "column")
    return flat.iloc[:, [columns(name) for name in COLUMNS]].itertuples(index=False)


class Harmonics(Supply):
    """A supply that is a sum of sinusoids. Each row adds amplitude · sin(omega · t + phase) to one node.

    Args:
        network: The network whose nodes are supplied.
        rows: Tuples (node, amplitude, omega, phase), or a frame with those columns. A constant has omega = 0 and
            phase = π/2. Each frequency must sum to zero over the nodes, unless stores or reservoirs take up the sum.

    Example:
        >>> network = pf.Network([("a", "b"), ("a", "b")], [pf.Quadratic(1), pf.Quadratic(3)])
        >>> supply = pf.Harmonics(network, [("a", 2, 1, 0), ("b", -2, 1, 0)])
        >>> supply.rate(0.0).tolist()
        [2.0, -2.0]
    """

    def __init__(self, network: Network, rows: Iterable[tuple[Any, float, float, float]]) -> None:
        if is_pandas(rows):
            rows = _frame_rows(rows)
        try:
            entries = [(node, (amplitude, omega, phase)) for node, amplitude, omega, phase in rows]
        except (TypeError, ValueError):
            raise InputError("each row of harmonics needs (node, amplitude, omega, phase)") from None
        nodes = np.array([network.node_index(node) for node, _ in entries], dtype=np.intp)
        numbers = as_floats([values for _, values in entries], "harmonics").reshape(-1, 3)
        if (k := first_true(~np.isfinite(numbers).all(axis=1))) is not None:
            raise InputError(f"a harmonic of node {network.nodes[nodes[k]]!r} is not finite")
        amplitude, omega, phase = numbers.T
        self._set(network, nodes, omega, amplitude * np.exp(1j * phase), np.abs(amplitude))

    def _set(self, network: Network, nodes: Indices, omega: Array, phasors: np.ndarray, sizes: Array) -> None:
        """p_i = Σ Im(phasor · exp(i·omega·t))."""
        phasors = np.where(omega < 0, -phasors.conj(), np.where(omega == 0, 1j * phasors.imag, phasors))
        self._omega, column = np.unique(np.abs(omega), return_inverse=True)
        self.nodes = network.nodes
        self.frequencies = self._omega[self._omega > 0]
        count = len(self._omega)
        excess = np.bincount(column, phasors.real, count) + 1j * np.bincount(column, phasors.imag, count)
        totals = np.bincount(column, sizes, count)
        self.absorbed = network.kinds.absorbing
        if self.absorbed:
            excess[:] = 0
        if (j := first_true(np.abs(excess) > _BALANCE * totals)) is not None:
            raise InputError(
                f"the supply is unbalanced: the harmonics with omega = {self._omega[j]:g} sum to a wave of "
                f"amplitude {abs(excess[j]):.6g}, not 0"
            )
        phasors = phasors - excess[column] * (sizes / np.where(totals > 0, totals, 1)[column])
        where = np.tile(nodes, 2), np.concatenate([column, column + count])
        matrix = sparse.csr_array((np.concatenate([phasors.real, phasors.imag]), where), (len(self.nodes), 2 * count))
        dense = matrix.shape[0] * matrix.shape[1] <= max(4 * matrix.nnz, 10_000)
        self._matrix = np.asfortranarray(matrix.toarray()) if dense else matrix

    @classmethod
    def from_phasors(cls, network: Network, omega: Array, phasors: np.ndarray) -> "Harmonics":
        """From a nodes × frequencies array."""
        supply = cls.__new__(cls)
        nodes = np.repeat(np.arange(len(network.nodes)), len(omega))
        supply._set(network, nodes, np.tile(omega, len(network.nodes)), phasors.ravel(), np.abs(phasors).ravel())  # noqa: SLF001
        return supply

    @classmethod
    def constant(cls, network: Network, values: Any) -> "Harmonics":
        """Make a supply that does not vary.

        Args:
            network: The network whose nodes are supplied.
            values: An array, or a mapping from node names.

        Returns:
            The supply.
        """
        return cls.from_phasors(network, np.zeros(1), 1j * network.node_values(values, "the supply")[:, None])

    @classmethod
    def random(
        cls, network: Network, *, seed: int = 0, frequencies: Iterable[float] = (1, 2, 4), amplitude: float = 1.0
    ) -> "Harmonics":
        """Make a random supply that balances, in which every node has every frequency with any phase.

        Args:
            network: The network whose nodes are supplied.
            seed: The same seed gives the same supply.
            frequencies: The angular frequencies.
            amplitude: Amplitudes are drawn uniformly up to this, before the mean over the nodes is removed.

        Returns:
            The supply.
        """
        rng = Stream.HARMONICS.generator(whole_number(seed, "seed"))
        omega = as_floats(list(frequencies), "frequencies")
        shape = len(network.nodes), len(omega)
        phasors = amplitude * rng.uniform(size=shape) * np.exp(2j * np.pi * rng.uniform(size=shape))
        return cls.from_phasors(network, omega, phasors - phasors.mean(axis=0))

    @property
    def series(self) -> Series | None:
        # A subclass may have changed what `value` gives.
        if sparse.issparse(self._matrix) or type(self) is not Harmonics:
            return None
        phases = np.repeat([-np.pi / 2, 0], len(self._omega))
        return Series.of(self._matrix.T, omega=np.tile(self._omega, 2), phase=phases)

    def _combine(self, sines: Array, cosines: Array) -> Array:
        return self._matrix @ np.concatenate([sines, cosines])

    def value(self, time: float) -> Array:
        return self._combine(np.sin(self._omega * time), np.cos(self._omega * time))

    def rate(self, time: float) -> Array:
        return self._combine(self._omega * np.cos(self._omega * time), -self._omega * np.sin(self._omega * time))

    def integral(self, start: float, end: float) -> Array:
        angle = self._omega * (start + end) / 2
        width = (end - start) * np.sinc(self._omega * (end - start) / (2 * np.pi))
        return self._combine(width * np.sin(angle), width * np.cos(angle))

    def integrals(self, times: Array) -> Array:
        if type(self) is not Harmonics:
            return super().integrals(times)
        lengths = np.diff(times)
        angles = np.outer(self._omega, times[:-1] + times[1:]) / 2
        widths = lengths * np.sinc(np.outer(self._omega, lengths) / (2 * np.pi))
        return np.ascontiguousarray(self._combine(widths * np.sin(angles), widths * np.cos(angles)).T)

    def probes(self, start: float, end: float) -> Array:
        count = (end - start) * self._omega.max(initial=0) * 32 / (2 * np.pi)
        limits.require(count, limits.STEPS, "instants to resolve the fastest harmonic", "Shorten the horizon")
        return np.linspace(start, end, int(count) + 2)

    def prepare(self, start: float, end: float, step: float = np.inf) -> None:
        """Harmonics hold at all times."""
