"""What holds in each step, as arrays with a row for each step."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from priceflow.network.graph import Network
from priceflow.validation.arrays import Array, Indices

# A cost that is infinite at its bound is cut this share of its range, or of a typical flow, inside that bound.
_INSIDE = 1e-9

Record = TypeVar("Record")


@dataclass(frozen=True, eq=False)
class Steps:
    """Columns follow the edges or the nodes. An array that does not vary in time may take the memory of one row.

    Attributes:
        lengths: How long each step lasts. Steps of length zero may follow the last one, and do not count.
        supplied: What each node is supplied with over the step.
        tolls: All that an edge is charged for a unit, on average over the step.
        lower, upper: The bounds of the flows.
        open_times: For how long each line works. That is zero while it is out, or shut by bounds of zero.
        paid: As `tolls`, but on average over the time for which the line works.
        lowest, highest: The limits of each level at the end of the step. A junction's are both zero.
        owed: The most that each node can lack in the step. Without it, there is no such limit.
    """

    lengths: Array
    supplied: Array
    tolls: Array
    lower: Array
    upper: Array
    open_times: Array
    paid: Array
    lowest: Array
    highest: Array
    owed: Array | None = None

    @property
    def arrays(self) -> dict[str, Array]:
        """All that it has, by name."""
        return {name: values for name in _FIELDS if (values := getattr(self, name)) is not None}

    def take(self, rows: slice | Indices) -> "Steps":
        """Some of the steps."""
        return Steps(**{name: values[rows] for name, values in self.arrays.items()})

    def at_nodes(self, nodes: Indices) -> "Steps":
        """The columns of these nodes alone."""
        by_node = {name: getattr(self, name) for name in ("supplied", "lowest", "highest", "owed")}
        return replace(self, **{name: values[:, nodes] for name, values in by_node.items() if values is not None})


_FIELDS = [field.name for field in fields(Steps)]


class Outcomes(NamedTuple):
    """What may happen in one step: `steps` has a row for each outcome, with nothing in transit."""

    steps: Steps
    probabilities: Array


def mean_steps(outcomes: Sequence[Outcomes]) -> Steps:
    """A row for each step, with the means of its outcomes. A line is open unless it is shut in all of them."""

    def mean(values: Array, probabilities: Array) -> Array:
        """What does not vary is not rounded."""
        return np.where((values == values[0]).all(axis=0), values[0], probabilities @ values)

    rows = [{name: mean(values, chances) for name, values in steps.arrays.items()} for steps, chances in outcomes]
    means = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    return Steps(**means | {"open_times": np.array([steps.open_times.max(axis=0) for steps, _ in outcomes])})


def changed(record: Record, **fields: Any) -> Record:
    """As `dataclasses.replace` for a plain record, in a fifth of the time. A controller needs several in each step."""
    other = object.__new__(type(record))
    vars(other).update(vars(record), **fields)
    return other


def _by_node(amounts: Array, nodes: Indices, count: int) -> Array:
    """The sums of each row's amounts at these nodes."""
    places = nodes + count * np.arange(len(amounts))[:, None]
    return np.bincount(places.ravel(), amounts.ravel(), count * len(amounts)).astype(float).reshape(-1, count)


def owing(network: Network, leak: Array, steps: Steps, lowest_before: Array) -> Steps:
    """The steps with what each node owes in them, since goods are never made from nothing.

    A node owes its own demand, the flows that its edges' bounds force out of it, and what its `min` asks beyond what it
    kept. `steps.supplied` must not include any goods in transit. `lowest_before` is the `min` before the first step.
    If the steps are outcomes of one step, it is given as a table with one row.
    """
    owed = np.maximum(-steps.supplied, 0)
    if steps.lower.max() > 0:
        owed += _by_node(steps.open_times * np.maximum(steps.lower, 0), network.sources, len(leak))
    if steps.upper.min() < 0:
        owed += _by_node(steps.open_times * np.maximum(-steps.upper, 0), network.targets, len(leak))
    kept = lowest_before if lowest_before.ndim == 2 else np.concatenate([lowest_before[None], steps.lowest[:-1]])
    with np.errstate(invalid="ignore"):
        if np.count_nonzero(leak):
            kept = (1 - leak) ** steps.lengths[:, None] * kept
        owed += np.fmax(steps.lowest - kept, 0)
    return changed(steps, owed=owed)


def inner_bounds(network: Network, flow: float) -> tuple[Array, Array] | None:
    """The least and the most flow at which each cost is safely finite, or None if all bounds are hard."""
    costs = network.costs
    if costs.hard.all():
        return None
    margin = _INSIDE * np.minimum(costs.upper - costs.lower, flow)
    lowest, highest = np.nan_to_num([costs.lower, costs.upper], posinf=0, neginf=0)
    floor = np.where(costs.hard, -np.inf, costs.lower + np.maximum(margin, 4 * np.spacing(np.abs(lowest))))
    ceiling = np.where(costs.hard, np.inf, costs.upper - np.maximum(margin, 4 * np.spacing(np.abs(highest))))
    return floor, ceiling


def just_inside(lower: Array, upper: Array, inner: tuple[Array, Array] | None) -> tuple[Array, Array]:
    """These bounds, moved to within the `inner_bounds`."""
    return (lower, upper) if inner is None else (np.clip(lower, *inner), np.clip(upper, *inner))


def usable(steps: Steps, inner: tuple[Array, Array] | None) -> Steps:
    """The steps with their bounds `just_inside`, and with no open time on a line that bounds of zero have shut."""
    lower, upper = just_inside(steps.lower, steps.upper, inner)
    open_times = steps.open_times * np.logical_or(steps.lower, steps.upper)
    return changed(steps, lower=lower, upper=upper, open_times=open_times)


def arrivals(network: Network, in_transit: Array, steps: int) -> Array:
    """What reaches each node in each of the coming steps, from a row for each step and a column for each edge."""
    arriving = np.zeros((steps, len(network.nodes)))
    arriving[: len(in_transit)] = _by_node(in_transit[:steps], network.targets, len(network.nodes))
    return arriving
