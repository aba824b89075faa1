"""What a run and a plan both say of a plant."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from operator import attrgetter
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from priceflow.network.graph import Network
from priceflow.plant.outages import Outage
from priceflow.plant.plant import Plant
from priceflow.validation.arrays import Array
from priceflow.validation.errors import listing

if TYPE_CHECKING:
    import pandas as pd


class Imbalance(NamedTuple):
    """Between `start` and `end`, the `node` lacked or spilled this `amount`. `kind` is "shortage" or "spill".

    If both times are the horizon, the node is a store that missed its `end` by that amount.
    """

    kind: str
    node: str
    start: float
    end: float
    amount: float

    def __str__(self) -> str:
        if self.start == self.end:
            side = "below" if self.kind == "shortage" else "above"
            return f"{self.node!r} ends {self.amount:.6g} {side} its target"
        verb = "lacks" if self.kind == "shortage" else "spills"
        return f"{self.node!r} {verb} {self.amount:.6g} between t = {self.start:.6g} and t = {self.end:.6g}"


def imbalances(nodes: Sequence[str], times: Array, shortage: Array, spill: Array, noise: Array) -> list[Imbalance]:
    """Each unbroken run of steps in which a node lacks or spills, in the order of time, and then each missed end.

    Row k of the amounts belongs to the step from `times[k]`, and the last to the end.
    Up to a node's `noise`, they do not count.
    """
    in_steps = []
    at_end = []
    end = float(times[-1])
    for kind, rows in (("shortage", shortage), ("spill", spill)):
        present = rows > noise
        for i in np.flatnonzero(present[:-1].any(axis=0)).tolist():
            changes = np.flatnonzero(np.diff(present[:-1, i], prepend=False, append=False))
            for first, stop in changes.reshape(-1, 2).tolist():
                amount = float(rows[first:stop, i].sum())
                in_steps.append(Imbalance(kind, nodes[i], float(times[first]), float(times[stop]), amount))
        for i in np.flatnonzero(present[-1]).tolist():
            at_end.append(Imbalance(kind, nodes[i], end, end, float(rows[-1, i])))
    return sorted(in_steps, key=attrgetter("start")) + at_end


def notes_on_burning(network: Network, times: Array, flows: Array) -> tuple[str, ...]:
    """Names the stores that are charged and discharged in one step, which only burns goods in the losses.

    `flows` has a row for the step from each of the `times`.
    """
    sizes = np.abs(flows).max(axis=0, initial=0)
    prompt = (network.delay == 0) & (sizes > 0)
    stores = network.kinds.stores
    leaving: dict[tuple[int, int], list[int]] = {}
    for k in np.flatnonzero(prompt & stores[network.sources]).tolist():
        leaving.setdefault((network.sources[k], network.targets[k]), []).append(k)
    first_times: dict[str, float] = {}
    for inward in np.flatnonzero(prompt & stores[network.targets]).tolist():
        for outward in leaving.get((network.targets[inward], network.sources[inward]), ()):
            pair = [inward, outward]
            both = flows[:, pair].min(axis=1) > 1e-3 * sizes[pair].max()
            if inward != outward and network.efficiency[pair].prod() < 1 and both.any():
                first_times.setdefault(network.nodes[network.targets[inward]], times[both.argmax()])
    if not first_times:
        return ()
    places = listing((f"{name!r} at t = {time:g}" for name, time in first_times.items()), 3)
    return (f"{places} is charged and discharged in the same step, which burns goods. One battery cannot do both",)


@dataclass(frozen=True, eq=False)
class Record:
    """Arrays have a row for each of `times`. `tolls` has the tariff of each edge or reservoir that has one.

    On the enforced plant, `shortage` and `spill` hold what each node lacks and spills from each time until the next.
    Their last row is by how much each store misses its `end`. `limits` holds the lowest and the highest level at each
    time. On the paper's plant all three are None.
    """

    network: Network
    times: Array
    flows: Array
    storage: Array
    supply: Array
    prices: Array | None
    _: KW_ONLY
    tolls: Mapping[str, Array] = field(default_factory=dict)
    outages: tuple[Outage, ...] = ()
    bill: float | None = None
    shortage: Array | None = None
    spill: Array | None = None
    limits: tuple[Array, Array] | None = None

    def imbalances(self) -> list[Imbalance]:
        """Every shortage and spill, with its node, its start, its end and its amount."""
        if self.shortage is None or self.spill is None or len(self.times) < 2:
            return []
        traffic = abs(self.network.incidence) @ np.abs(self.flows).max(axis=0) + np.abs(self.supply).max(axis=0)
        noise = 1e-7 * np.where(traffic > 0, traffic, np.median(traffic)) * np.diff(self.times).max()
        return imbalances(self.network.nodes, self.times, self.shortage, self.spill, noise)

    @staticmethod
    def surroundings(plant: Plant, times: Array) -> dict[str, Any]:
        tariff = plant.tariff
        tolls = {}
        if tariff:
            charged = np.flatnonzero(tariff.charged)
            values = tariff.at(times)[:, charged]
            tolls = {tariff.names[k]: column for k, column in zip(charged, values.T, strict=True)}
        return {"tolls": tolls, "outages": plant.outages}

    def to_pandas(self) -> "pd.DataFrame":
        """Indexed by time, with columns (quantity, name): `frame["flows"]` has a column for each edge."""
        import pandas as pd

        index = pd.Index(self.times, name="time")
        frames = {
            key: pd.DataFrame(values, index, list(self.network.edges if key == "flows" else self.network.nodes))
            for key in ("flows", "storage", "supply", "prices", "shortage", "spill")
            if (values := getattr(self, key)) is not None
        }
        return pd.concat(frames | ({"tolls": pd.DataFrame(self.tolls, index)} if self.tolls else {}), axis=1)
