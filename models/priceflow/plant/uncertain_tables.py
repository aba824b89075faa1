"""A scenario's uncertain tables: what they draw, and what can be foreseen of the plant's steps."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from priceflow.network.graph import Network
from priceflow.network.reduction import Reduction
from priceflow.plant.grouping import MOST_OUTCOMES, Factor, grouped, pays_when_idle
from priceflow.problem.steps import Steps
from priceflow.supply.base import Schedule, Supply
from priceflow.supply.distributions import Distribution, jointly
from priceflow.supply.limits import EDGE_LIMITS, Limits, restored
from priceflow.supply.processes import Process, process_of
from priceflow.supply.timetable import TimeTable
from priceflow.supply.tolls import Tolls
from priceflow.supply.uncertainty import Past
from priceflow.validation.arrays import Array, Indices
from priceflow.validation.errors import InputError, located
from priceflow.validation.streams import Stream

_FIELDS = {"lower": "lower", "upper": "upper", "min": "lowest", "max": "highest"}


class _Part(NamedTuple):
    """An uncertain table, which holds in `length` steps from `first` on."""

    table: TimeTable
    process: Process
    first: int
    length: int

    def covers(self, rows: Indices) -> np.ndarray:
        return (self.first <= rows) & (rows < self.first + self.length)


class UncertainTables:
    """The tables of a scenario whose future is not known. It is false if there are none.

    `supply`, `tolls` and `limits` are all the scenario's tables, as they happen with this seed.
    """

    def __init__(
        self,
        network: Network,
        times: Array,
        step: float,
        seed: int,
        given: tuple[Schedule, Sequence[Tolls], Sequence[Limits]],
    ) -> None:
        supply, tolls, bounds = given
        self._network = network
        self._times = times
        self._step = step
        self._seed = seed
        self._parts: list[_Part] = []
        self.is_random = False
        self.supply: list[tuple[float, Supply]] = [
            (start, self._happening("supply", k, piece, start, end))
            for k, (start, end, piece) in enumerate(supply.spans())
        ]
        self.tolls: list[Tolls] = [self._happening("tolls", k, own, 0, times[-1]) for k, own in enumerate(tolls)]
        self.limits: list[Limits] = [self._happening("limits", k, own, 0, times[-1]) for k, own in enumerate(bounds)]
        if self._parts:
            self._reduction = Reduction(network)
            certain = [table.in_steps(times) for table in tolls if not table.uncertainty]
            self._certain_tolls = self._reduction.tolls(np.sum(certain, axis=0)) if certain else None

    def __bool__(self) -> bool:
        return bool(self._parts)

    @property
    def has_forecasts(self) -> bool:
        """Whether some table is recorded, so that its steps need not be independent."""
        return any(part.table.uncertainty.forecast is not None for part in self._parts)

    def _happening(self, section: str, number: int, table: Any, start: float, end: float) -> Any:
        if not (isinstance(table, TimeTable) and table.uncertainty) or start == end:
            return table
        with located(f"{section} entry {number + 1}"):
            first, last = np.abs(self._times[:, None] - [start, end]).argmin(axis=0).tolist()
            times = self._times[first : last + 1]
            if not np.allclose(times[[0, -1]], [start, end], rtol=0, atol=1e-6 * self._step):
                raise InputError("an uncertain supply must begin and end at one of the steps")
            if first and isinstance(table.uncertainty.forecast, Past):
                raise InputError("only the first supply can have a forecast from its own past")
            process = process_of(table, times, self._step)
        self._parts.append(_Part(table, process, first, last - first))
        values = process.draw(Stream.TABLE.generator(self._seed, ("supply", "tolls", "limits").index(section), number))
        if values is None:
            return table
        self.is_random = True
        return table.drawn(times, values)

    def _places(self, table: Limits) -> Indices:
        names = self._network.edges if table.sets in EDGE_LIMITS else self._network.nodes
        return np.array([names.index(name) for name in table.names])

    def uncertain(self, field: str) -> Indices:
        """The columns of this field of the steps that some uncertain table sets."""
        columns: list[int] = []
        for table, process, _, _ in self._parts:
            used = process.extremes.any(axis=0)
            if isinstance(table, Limits):
                columns += self._places(table).tolist() if _FIELDS[table.sets] == field else []
            elif isinstance(table, Tolls) and field == "tolls":
                columns += np.flatnonzero(self._reduction.tolls(np.diag(used * 1.0)).any(axis=0)).tolist()
            elif not isinstance(table, Tolls) and field == "supplied":
                columns += np.flatnonzero(used).tolist()
        return np.unique(np.array(columns, dtype=np.intp))

    def _tolls(self, steps: Steps, rows: Indices, later: np.ndarray) -> Array:
        """Those of the steps, but in the `later` ones without what the uncertain tables add."""
        tolls = np.array(steps.tolls)
        if any(isinstance(part.table, Tolls) for part in self._parts):
            certain = 0.0 if self._certain_tolls is None else self._certain_tolls[rows[later]]
            tolls[later] = self._reduction.network.costs.all_tolls + certain
        return tolls

    def _with(self, steps: Steps, rows: Indices, later: np.ndarray, values: Sequence[Array]) -> Steps:
        """The steps of these `rows`, in whose `later` ones each part has its `values` in place of the truth."""
        supplied = np.array(steps.supplied)
        tolls = self._tolls(steps, rows, later)
        bounds = {sets: np.array(getattr(steps, field)) for sets, field in _FIELDS.items()}
        for part, own in zip(self._parts, values, strict=True):
            told = np.flatnonzero(later & part.covers(rows))
            if isinstance(part.table, Limits):
                bounds[part.table.sets][told[:, None], self._places(part.table)] = restored(own)
            elif isinstance(part.table, Tolls):
                tolls[told] += self._reduction.tolls(own)
            else:
                supplied[told] = steps.lengths[told, None] * own
        # A forecast of one limit may pass what is known of its partner.
        return Steps(
            lengths=steps.lengths,
            supplied=supplied,
            tolls=tolls,
            lower=bounds["lower"],
            upper=np.maximum(bounds["upper"], bounds["lower"]),
            open_times=steps.lengths[:, None].repeat(tolls.shape[1], axis=1),
            paid=tolls,
            lowest=bounds["min"],
            highest=np.maximum(bounds["max"], bounds["min"]),
        )

    def extremes(self, steps: Steps) -> Steps:
        """All the steps with large values to reckon with, for scales that must not give the future away."""
        rows = np.arange(len(steps.lengths))
        return self._with(steps, rows, rows >= 0, [part.process.extremes for part in self._parts])

    def _foreseen(self, rows: Indices, now: int, quantile: float | None = None) -> list[Array]:
        """For each part, a row for each of these steps that is later and that it covers."""
        later = rows[rows > now]
        values = []
        for part in self._parts:
            own = later[part.covers(later)] - part.first
            provides = part.table.sets == "upper" if isinstance(part.table, Limits) else part.table.holds_rates
            if quantile is not None and provides:
                values.append(part.process.reached(own, now - part.first, quantile))
            else:
                values.append(part.process.means(own, now - part.first))
        return values

    def foreseen(self, steps: Steps, rows: Indices, now: int, quantile: float | None) -> Steps:
        """The true `steps` of these rows, with the means that are known in the step `now` in the later ones.

        With a `quantile`, the supplies and the edges' upper limits are those that are reached with that probability.
        """
        return self._with(steps, rows, rows > now, self._foreseen(rows, now, quantile))

    def _for_bounding(self, part: _Part, row: int, columns: Indices, found: Distribution, eased: np.ndarray) -> Factor:
        table = part.table
        factor = Factor(found, is_listed=table.uncertainty.random == "outcomes")
        if isinstance(table, Tolls):
            return factor._replace(obstacle="the tolls")
        if factor.is_listed or not isinstance(table, Limits):
            return factor
        place = self._places(table)[columns[0]]
        if table.sets in EDGE_LIMITS:
            matters = pays_when_idle(self._network)[place]
            return factor._replace(shutting=matters * part.process.chance_of_zero(row - part.first, columns[0]))
        obstacle = f"the {table.sets} of {self._network.nodes[place]!r}, which starts outside its limits"
        return factor._replace(obstacle=obstacle if eased[place] else "")

    def outcomes(self, step: Steps, row: int, now: int, most: int, eased: np.ndarray | None) -> tuple[Steps, Array]:
        """In place of the true `step` of this row, a step for each of its outcomes, and their probabilities.

        A bound gives the mask of the stores whose limits are `eased`, and gets outcomes that cost no more.
        """
        found = [
            (number, columns, distribution)
            for number, part in enumerate(self._parts)
            if row > now and part.covers(np.array(row))
            for columns, distribution in part.process.factors(row - part.first, now - part.first)
        ]
        distributions = [distribution for _, _, distribution in found]
        if eased is not None:
            factors = [self._for_bounding(self._parts[k], row, columns, own, eased) for k, columns, own in found]
            distributions = grouped(factors, most)
            most = MOST_OUTCOMES
        picks, probabilities = jointly(distributions, most, Stream.STRATA.generator(0, row))
        rows = np.full(len(probabilities), row)
        values = self._foreseen(rows, now)
        for (number, columns, _), picked in zip(found, picks, strict=True):
            values[number][:, columns] = picked
        return self._with(step.take(0 * rows), rows, rows > now, values), probabilities
