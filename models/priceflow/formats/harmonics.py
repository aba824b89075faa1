"""Reads a table of harmonics."""

from pathlib import Path

from priceflow.network.graph import Network
from priceflow.supply.harmonics import COLUMNS, Harmonics
from priceflow.tables.table import TableOptions, having, read_table
from priceflow.validation.errors import InputError, located
from priceflow.validation.labels import Names


def read_harmonics(path: Path, network: Network, options: TableOptions) -> Harmonics:
    table = read_table(path, having([name] for name in COLUMNS), options)
    node, *others = (table.require([name]) for name in COLUMNS)
    table.allow_only(COLUMNS)
    names = table.names(node)
    find = Names(network.nodes, "node")
    for row, name in enumerate(names):
        try:
            names[row] = network.nodes[find(name)]
        except InputError as error:
            raise InputError(f"{table.place(row)}: {error}") from None
    amplitude, omega, phase = (table.numbers(column).tolist() for column in others)
    with located(path):
        supply = Harmonics(network, zip(names, amplitude, omega, phase, strict=True))
    supply.notes = tuple(table.notes)
    return supply
