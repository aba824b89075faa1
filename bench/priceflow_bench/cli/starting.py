"""`init`: a folder to start from."""

import shlex
from argparse import Namespace
from pathlib import Path

from priceflow import InputError
from priceflow.validation.errors import listing, unknown
from priceflow_bench.folders import out_folder
from priceflow_bench.writing import write_files

_STARTERS = Path(__file__).parent.parent / "starters"
# Each example, and the options with which to run it.
_EXAMPLES = {
    "depots": "--controller my_controller.py:Leaky",
    "town": "--controller mpc",
    "battery": "--controller mpc",
    "supply-chain": "--controller base-stock",
    "hydro": "--controller sddp",
}


def init(options: Namespace) -> int:
    if options.example not in _EXAMPLES:
        raise InputError(unknown("example", options.example, _EXAMPLES))
    folder = out_folder(options.folder, "")
    files = {path.name: path.read_bytes() for path in sorted((_STARTERS / options.example).iterdir()) if path.is_file()}
    if present := [name for name in files if (folder / name).exists()]:
        raise InputError(f"{folder} already has {listing(present)}, and nothing was written. Choose another folder")
    write_files(folder, files)
    steps = [] if folder == Path() else [f"cd {shlex.quote(str(folder))}"]
    steps += ["priceflow check scenario.toml", "priceflow plan scenario.toml"]
    steps += [f"priceflow run scenario.toml {_EXAMPLES[options.example]}", "priceflow bench suite.toml"]
    print(f"Wrote {listing(files)} to {folder.resolve()}. Next:", *steps, sep="\n  ")
    return 0
