"""Fits a constant and a few sinusoids, with frequencies shared by all nodes, to samples."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from priceflow.network.graph import Network
from priceflow.supply.harmonics import Harmonics
from priceflow.validation.arrays import Array, positive_number, whole_number
from priceflow.validation.errors import InputError

MAX_HARMONICS = 32


@dataclass(frozen=True)
class HarmonicFit:
    """Sinusoids that were fitted to samples, and how well they fit.

    `explained` is R², the share of the variance about each node's mean. Errors are in the supply's units.
    """

    harmonics: Harmonics
    explained: float
    rms_error: float
    max_error: float

    def __str__(self) -> str:
        frequencies = np.asarray(self.harmonics.frequencies)
        waves = ", ".join(f"{omega:.6g} (period {2 * np.pi / omega:.4g})" for omega in frequencies)
        return (
            f"fitted a constant and harmonics at omega = {waves}: R² = {self.explained:.6f}, "
            f"rms error {self.rms_error:.3g}, largest error {self.max_error:.3g}"
        )


def _least_squares(times: Array, values: Array, omega: Array) -> tuple[Array, Array]:
    angles = np.outer(times, omega)
    basis = np.column_stack([np.ones(len(times)), np.sin(angles), np.cos(angles)])
    coefficients = np.linalg.lstsq(basis, values, rcond=1e-10)[0]
    return coefficients, values - basis @ coefficients


def _find_frequencies(times: Array, values: Array, count: int) -> Array:
    """Add the strongest peak of the residual's spectrum, refine all frequencies together, and repeat."""
    from scipy.optimize import least_squares

    # The leading spatial patterns carry the same frequencies at a fraction of the cost.
    left, sizes, _ = np.linalg.svd(values - values.mean(axis=0), full_matrices=False)
    if sizes[0] <= 1e-12 * np.abs(values).max():
        return np.empty(0)
    patterns = (left * sizes / sizes[0])[:, : 2 * count]
    times = times - times[0]
    even = np.linspace(0, times[-1], len(times))
    grid = 2 * np.pi * np.fft.rfftfreq(8 * len(times), even[1])
    resolution = np.pi / times[-1]
    omega = np.empty(0)
    residual = patterns
    while len(omega) < count and np.linalg.norm(residual) > 1e-9:
        power = sum(np.abs(np.fft.rfft(np.interp(even, times, r), 8 * len(times))) ** 2 for r in residual.T)
        # Frequencies closer than the record can resolve would cancel with huge amplitudes.
        free = np.abs(grid[:, None] - np.append(omega, 0)).min(axis=1) >= resolution
        if not free.any():
            break
        omega = np.append(omega, grid[np.where(free, power, -1).argmax()])
        apart = np.abs(omega[:, None] - np.append(omega, 0))
        reach = np.minimum(np.sort(apart, axis=1)[:, 1] / 3, resolution)
        omega = least_squares(
            lambda w: _least_squares(times, patterns, w)[1].ravel(),
            omega,
            bounds=(omega - reach, omega + reach),
            x_scale=resolution,
            gtol=1e-14,
            max_nfev=30,
        ).x
        residual = _least_squares(times, patterns, omega)[1]
    return np.sort(omega)


def fit_harmonics(network: Network, times: Array, values: Array, request: int | Iterable[float]) -> HarmonicFit:
    """The fit is linear in the samples once the frequencies are fixed, so it is balanced if they are."""
    given = [positive_number(w, "a frequency in `fit`") for w in request] if isinstance(request, Iterable) else None
    count = whole_number(request if given is None else len(given), "the number of harmonics in `fit`", 1)
    if count > MAX_HARMONICS or 2 * count + 1 >= len(times):
        most = min(MAX_HARMONICS, (len(times) - 2) // 2)
        raise InputError(f"`fit` asks for {count} harmonics, but at most {most} can be fitted to {len(times)} samples")
    omega = _find_frequencies(times, values, count) if given is None else np.unique(given)
    coefficients, residual = _least_squares(times, values, omega)
    constant, sines, cosines = np.split(coefficients, [1, 1 + len(omega)])
    phasors = np.vstack([1j * constant, sines + 1j * cosines]).T
    variance = float(np.square(values - values.mean(axis=0)).sum())
    return HarmonicFit(
        Harmonics.from_phasors(
            network, np.append(0.0, omega), phasors - (0 if network.kinds.absorbing else phasors.mean(axis=0))
        ),
        1 - float(np.square(residual).sum()) / variance if len(omega) and variance else 1.0,
        float(np.sqrt(np.square(residual).mean())),
        float(np.abs(residual).max()),
    )
