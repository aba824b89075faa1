"""The optimum at every time of a run, as polynomials through certified optima."""

from dataclasses import dataclass
from itertools import pairwise
from weakref import WeakKeyDictionary

import numpy as np
from numpy.polynomial import legendre

from priceflow.plant.plant import Plant
from priceflow.plant.scenario import Scenario
from priceflow.truth.certifier import Certifier
from priceflow.validation.arrays import Array, Indices
from priceflow.validation.errors import RunError

_TERMS = 8
_NODES = legendre.leggauss(_TERMS)[0]
_FIT = np.linalg.inv(legendre.legvander(_NODES, _TERMS - 1))
# A panel is halved until its last two terms are this small beside the flows.
_TOLERANCE = 3e-5
# Past this many solves or stored numbers there is no curve.
_MOST_SOLVES, _MOST_VALUES = 200_000, 15_000_000


@dataclass(frozen=True, eq=False)
class Curve:
    """Panel k runs from `cuts[k]` to `cuts[k + 1]`. Its Legendre coefficients are `terms[rows[k] : rows[k + 1]]`."""

    cuts: Array
    rows: Indices
    terms: Array

    def pieces(self, start: float, end: float) -> list[tuple[int, float, float]]:
        """Each panel that the interval meets, and the part of it that lies there."""
        first, last = np.searchsorted(self.cuts, [start, end], "right") - 1
        panels = range(min(first, len(self.cuts) - 2), min(last + 1, len(self.cuts) - 1))
        parts = [(k, max(start, self.cuts[k]), min(end, self.cuts[k + 1])) for k in panels]
        return [part for part in parts if part[1] < part[2]]

    def at(self, panel: int, times: Array) -> Array:
        """A row of flows for each of the times."""
        terms, (start, end) = self.terms[self.rows[panel] : self.rows[panel + 1]], self.cuts[panel : panel + 2]
        x, basis = (2 * times - start - end) / (end - start), np.ones((len(terms), len(times)))
        for n in range(1, len(terms)):
            basis[n] = ((2 * n - 1) * x * basis[n - 1] - (n - 1) * basis[n - 2]) / n
        return basis.T @ terms

    @property
    def energy(self) -> float:
        """∫‖λ*‖² dt."""
        counts = np.diff(self.rows)
        degrees = np.arange(len(self.terms)) - np.repeat(self.rows[:-1], counts)
        return float((np.repeat(np.diff(self.cuts), counts) / (2 * degrees + 1)) @ np.square(self.terms).sum(axis=1))


def _first_panels(plant: Plant) -> list[tuple[float, float]]:
    """Between the jumps, and so short that no swing of the supply hides between a panel's nodes."""
    breaks = np.union1d(plant.breaks(), [plant.horizon]).tolist()
    cuts = [plant.supply.probes(start, end)[16:-4:16] for start, end in pairwise(breaks)]
    return list(pairwise(np.union1d(breaks, np.concatenate(cuts)).tolist()))


def _fit(scenario: Scenario) -> Curve | None:
    plant, size, edges = scenario.plant, scenario.supply.size(), len(scenario.network.edges)
    waiting, ends, panels, stored, solves = _first_panels(plant)[::-1], [0.0], [], 0, 0
    if edges * max(len(waiting), 100) > _MOST_VALUES:
        return None
    certifier, scale = Certifier(plant.reduction, size, "tracker"), size
    while waiting:
        start, end = waiting.pop()
        instants = [plant.instant(time) for time in ((start + end + (end - start) * _NODES) / 2).tolist()]
        posed = [np.append(i.supply, [] if i.tariff is None else i.tariff) for i in instants]
        if not np.ptp(posed, axis=0).any():
            instants = instants[:1]
        flows = np.array([certifier(instant)[0].flows for instant in instants])
        terms, scale = _FIT @ flows if len(flows) > 1 else flows, max(scale, float(np.linalg.norm(flows[0])))
        if len(terms) > 1 and np.linalg.norm(terms[-2:]) > _TOLERANCE * scale and end - start > 1e-7 * plant.horizon:
            waiting += [((start + end) / 2, end), (start, (start + end) / 2)]
        else:
            ends.append(end)
            panels.append(terms)
            stored += terms.size
        if (solves := solves + len(flows)) > _MOST_SOLVES or stored > _MOST_VALUES:
            return None
    return Curve(np.array(ends), np.cumsum([0, *map(len, panels)]), np.vstack(panels))


# A sweep fills this in from the ground truth that its cases share.
CURVES: WeakKeyDictionary[Plant, Curve | None] = WeakKeyDictionary()


def optimum_curve(scenario: Scenario) -> Curve | None:
    """None if some time has no optimum, or if the curve would be too large."""
    if scenario.plant not in CURVES:
        try:
            CURVES[scenario.plant] = _fit(scenario)
        except RunError:
            CURVES[scenario.plant] = None
    return CURVES[scenario.plant]
