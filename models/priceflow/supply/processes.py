"""An uncertain table as a stochastic process: what happens in each step, and what is known of the steps ahead.

All values are those of whole steps, in the table's own columns. `now` is the last step that has been measured.
"""

from abc import ABC, abstractmethod
from functools import lru_cache
from typing import Any

import numpy as np

from priceflow.supply.distributions import SLACK, Distribution
from priceflow.supply.timetable import TimeTable
from priceflow.supply.uncertainty import Past
from priceflow.validation.arrays import Array, Indices
from priceflow.validation.errors import InputError, located

# Independent parts of a step's outcome: each has some columns and their distribution.
Factors = list[tuple[Indices, Distribution]]

# A normal number is told as this many equally likely ones.
_POINTS = 200
# Each tail of a Poisson number that is at most this likely is told as one outcome, which is its mean.
_TAIL = 1e-3
_HUGE_MEAN = 1e9
# The largest value to reckon with lies this many standard deviations above the mean.
_REACH = 3.0
# A value this large stands for an infinite limit, which is never random.
_INFINITE = 1e100


def _largest(outcomes: Array) -> Array:
    """The value of the largest size along the first axis."""
    return np.take_along_axis(outcomes, np.abs(outcomes).argmax(axis=0)[None], axis=0)[0]


class Process(ABC):
    """The values of one uncertain table in all its steps.

    `extremes` has a large value to reckon with for each step. It depends on nothing that is yet to be measured.
    """

    extremes: Array

    def draw(self, rng: np.random.Generator) -> Array | None:
        """A row for each step, or None if the table itself happens. A step's draw does not depend on other steps."""
        return None

    @abstractmethod
    def means(self, rows: Indices, now: int) -> Array:
        """A row for each of these later steps."""

    @abstractmethod
    def factors(self, row: int, now: int) -> Factors:
        """Those of a later step. Any column that they leave out has its mean."""

    def reached(self, rows: Indices, now: int, probability: float) -> Array:
        """Like `means`, but with the largest values that are reached with at least this probability."""
        values = self.means(rows, now).copy()
        for own, row in zip(values, rows.tolist(), strict=True):
            for columns, distribution in self.factors(row, now):
                own[columns] = distribution.reached(probability)
        return values

    def chance_of_zero(self, row: int, column: int) -> float:
        """Where `factors` gives the means of groups, the chance that this value is exactly zero."""
        return 0.0


class _Listed(Process):
    """The outcomes are rows of a table."""

    def __init__(self, table: TimeTable, times: Array, *, happens: bool) -> None:
        self._happens = happens
        self._means = table.in_steps(times)
        self._distributions = (
            [Distribution.equal(mean[None]) for mean in self._means] if table.distributions is None else []
        )
        if table.distributions is not None:
            slack = 1e-6 * np.diff(times).min()
            moments = times[1:] if table.is_at_ends else times[:-1]
            places = np.maximum(table.times.searchsorted(moments + slack, "right") - 1, 0)
            lasts = places if table.is_at_ends else table.times.searchsorted(times[1:] - slack) - 1
            for step, (first, last) in enumerate(zip(places.tolist(), lasts.tolist(), strict=True)):
                if first < last and any(len(own.values) > 1 for own in table.distributions[first : last + 1]):
                    raise InputError(
                        f"its outcomes change at t = {table.times[first + 1]:g}, which is inside a step. Each step "
                        "draws one row, so its times must be among the steps"
                    )
                self._distributions.append(
                    table.distributions[first] if first >= last else Distribution.equal(self._means[[step]])
                )
        self.extremes = np.array([_largest(chances.values) for chances in self._distributions])

    def draw(self, rng: np.random.Generator) -> Array | None:
        if not self._happens:
            return None
        pairs = zip(self._distributions, rng.random(len(self._distributions)), strict=True)
        return np.array([own.values[own.probabilities[:-1].cumsum().searchsorted(u, "right")] for own, u in pairs])

    def means(self, rows: Indices, now: int) -> Array:
        return self._means[rows]

    def factors(self, row: int, now: int) -> Factors:
        return [(np.arange(self._means.shape[1]), self._distributions[row])]


class _Scattered(Process):
    """A table with random errors. Each column scatters around the table's own value, independently of the others."""

    def __init__(self, table: TimeTable, times: Array) -> None:
        self._centres = table.in_steps(times)
        self._varies = (self._centres != 0) & (np.abs(self._centres) < _INFINITE)
        self._known_quantiles: dict[float, Array] = {}

    @abstractmethod
    def _reached(self, probability: float) -> Array:
        """`reached` for all steps."""

    def reached(self, rows: Indices, now: int, probability: float) -> Array:
        if probability not in self._known_quantiles:
            self._known_quantiles[probability] = self._reached(probability)
        return self._known_quantiles[probability][rows]

    @abstractmethod
    def _distribution(self, row: int, centre: float) -> Distribution: ...

    def factors(self, row: int, now: int) -> Factors:
        columns = np.flatnonzero(self._varies[row])
        return [(np.array([k]), self._distribution(row, float(self._centres[row, k]))) for k in columns]


class _Poisson(_Scattered):
    def __init__(self, table: TimeTable, times: Array) -> None:
        super().__init__(table, times)
        # What one counted unit adds to a value.
        self._units = (1 / np.diff(times) if table.holds_rates else np.ones(len(times) - 1))[:, None]
        self._counts = np.where(self._varies, np.abs(self._centres) / self._units, 1.0)
        self.extremes = self._values(self._counts + _REACH * np.sqrt(self._counts))

    def _values(self, counts: Array) -> Array:
        return np.where(self._varies, np.sign(self._centres) * counts * self._units, self._centres)

    def draw(self, rng: np.random.Generator) -> Array:
        return self._quantiles(np.maximum(rng.random(self._counts.shape), 1e-12))

    def _quantiles(self, chances: Array) -> Array:
        counts = np.zeros(chances.shape)
        counts[self._varies] = _poisson_quantiles(chances[self._varies], self._counts[self._varies])
        return self._values(counts)

    def _reached(self, probability: float) -> Array:
        return self._quantiles(np.where(self._centres > 0, 1 - probability + SLACK, probability - SLACK))

    def chance_of_zero(self, row: int, column: int) -> float:
        return float(np.exp(-self._counts[row, column]))

    def means(self, rows: Indices, now: int) -> Array:
        return self._centres[rows]

    def _distribution(self, row: int, centre: float) -> Distribution:
        unit = float(np.copysign(self._units[row, 0], centre))
        counts, probabilities = _poisson_counts(centre / unit)
        return Distribution(unit * counts, probabilities)


def _poisson_quantiles(chances: Any, means: Any) -> Array:
    """SciPy's search fails at huge means. There, Cornish and Fisher's expansion is off by at most one."""
    from scipy.stats import norm, poisson

    scores = norm.ppf(chances)
    expanded = np.rint(means + np.sqrt(means) * scores + (scores**2 - 1) / 6)
    exact = poisson.ppf(chances, np.minimum(means, _HUGE_MEAN))
    return np.where((means < _HUGE_MEAN) & np.isfinite(exact), exact, expanded)


@lru_cache(4096)
def _poisson_counts(mean: float) -> Distribution:
    from scipy.stats import poisson

    low, high = _poisson_quantiles([_TAIL, 1 - _TAIL], mean)
    if high - low > 5 * _POINTS:
        return Distribution.equal((mean + np.sqrt(mean) * _normal_points())[:, None])
    counts = np.arange(low, high + 1)
    masses = np.concatenate([[poisson.cdf(low - 1, mean)], poisson.pmf(counts, mean), [poisson.sf(high, mean)]])
    # What a tail adds to the mean is the mean times the chance of the tail that lies one count lower.
    tails = mean * np.array([poisson.cdf(low - 2, mean), poisson.sf(high - 1, mean)])
    with np.errstate(invalid="ignore"):
        lowest, highest = tails / masses[[0, -1]]
    counts = np.concatenate([[lowest], counts, [highest]])
    return Distribution(counts[masses > 0, None], masses[masses > 0])


def _normal_points(floor: float = -np.inf) -> Array:
    """The means of equally likely parts of a standard normal number that is cut at this floor."""
    from scipy.stats import norm

    shares = np.linspace(0, 1, _POINTS + 1)
    cuts = np.maximum(norm.ppf(shares), floor)
    on_floor = np.diff(np.minimum(shares, norm.cdf(floor))) * (floor if np.isfinite(floor) else 0.0)
    return _POINTS * (on_floor - np.diff(norm.pdf(cuts)))


class _Normal(_Scattered):
    def __init__(self, table: TimeTable, times: Array, spread: float) -> None:
        super().__init__(table, times)
        self._spread = spread
        self._varies &= spread > 0
        self._factors = np.maximum(1 + spread * _normal_points(-1 / spread), 0) if spread else np.ones(1)
        self._means = self._scaled(self._factors.mean())
        self.extremes = self._scaled(1 + _REACH * spread)

    def _scaled(self, factors: Any) -> Array:
        return np.where(self._varies, factors * self._centres, self._centres)

    def draw(self, rng: np.random.Generator) -> Array:
        return self._scaled(np.maximum(1 + self._spread * rng.standard_normal(self._centres.shape), 0))

    def means(self, rows: Indices, now: int) -> Array:
        return self._means[rows]

    def _reached(self, probability: float) -> Array:
        from scipy.stats import norm

        shortfall = self._spread * norm.ppf(probability) * np.sign(self._centres)
        return self._scaled(np.maximum(1 - shortfall, 0))

    def chance_of_zero(self, row: int, column: int) -> float:
        from scipy.stats import norm

        return float(norm.cdf(-1 / self._spread))

    def _distribution(self, row: int, centre: float) -> Distribution:
        return Distribution.equal(centre * self._factors[:, None])


class _FromThePast(Process):
    """The outcomes of a step are the table's own values at that time in the last periods that have been measured."""

    def __init__(self, table: TimeTable, times: Array, step: float, past: Past) -> None:
        self._period = round(past.period / step)
        if abs(past.period / step - self._period) > 1e-6 * past.period / step:
            raise InputError(f"its period of {past.period:g} must be a whole number of steps of {step:g}")
        self._before = round(past.reach(times[0]) / step)
        try:
            table.prepare(times[0] - step * (self._before - table.is_at_ends), times[-1])
        except InputError as error:
            raise InputError(
                f"there is too little past for {past.count} periods: {error}. Add earlier rows, start the run later "
                "with `origin`, or lower `count`"
            ) from None
        self._lags = self._period * np.arange(past.count)[:, None]
        recorded = np.append(times[0] + step * np.arange(-self._before, 0), times)
        self._record = table.in_steps(recorded)
        # The time on the wall of each recorded step, in whole steps, and the latest that the clock has shown so far.
        self._wall = np.arange(len(self._record))
        if past.local:
            offsets = past.local(recorded[1:] if table.is_at_ends else recorded[:-1])
            self._wall += np.rint((offsets - offsets[0]) / step).astype(int)
        self._latest = np.maximum.accumulate(self._wall)
        first_period = np.arange(len(times) - 1) % self._period
        self.extremes = _largest(self._outcomes(np.arange(min(self._period, len(times) - 1)), -1))[first_period]

    def _outcomes(self, rows: Indices, now: int) -> Array:
        """A table of these rows for each period. For a time that the clocks have skipped, it has the next."""
        wall = self._wall[self._before + rows]
        periods_ahead = np.maximum(-((self._latest[self._before + now] - wall) // self._period), 1)
        return self._record[self._latest.searchsorted(wall - periods_ahead * self._period - self._lags)]

    def means(self, rows: Indices, now: int) -> Array:
        outcomes = self._outcomes(rows, now)
        return np.where((outcomes == outcomes[0]).all(axis=0), outcomes[0], outcomes.mean(axis=0))

    def reached(self, rows: Indices, now: int, probability: float) -> Array:
        outcomes = self._outcomes(rows, now)
        side_by_side = Distribution.equal(outcomes.reshape(len(outcomes), -1))
        return side_by_side.reached(probability).reshape(outcomes.shape[1:])

    def factors(self, row: int, now: int) -> Factors:
        return [(np.arange(self._record.shape[1]), Distribution.equal(self._outcomes(np.array([row]), now)[:, 0]))]


def process_of(table: TimeTable, times: Array, step: float) -> Process:
    """For the steps between these times, of which only the last may be short."""
    uncertainty = table.uncertainty
    if uncertainty.random == "outcomes":
        return _Listed(table, times, happens=True)
    if uncertainty.random == "poisson":
        return _Poisson(table, times)
    if uncertainty.random == "normal":
        return _Normal(table, times, uncertainty.spread or 0.0)
    with located("forecast"):
        if isinstance(uncertainty.forecast, Past):
            return _FromThePast(table, times, step, uncertainty.forecast)
        uncertainty.forecast.prepare(times[0], times[-1])
        return _Listed(uncertainty.forecast, times, happens=False)
