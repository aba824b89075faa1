"""Carries a user's files by content, so that a worker runs exactly the bytes that were keyed."""

import ast
import io
import os
import pickle
import re
import sys
from collections.abc import Iterator, Mapping
from importlib.util import find_spec
from pathlib import Path, PurePosixPath
from typing import Any

from priceflow import InputError
from priceflow.files.text import read_bytes
from priceflow_bench.provenance import digest

# The digest of each file by its relative path. The first is the file itself, the rest are what it needs.
Bundle = list[list[str]]
# File contents by digest.
Blobs = dict[str, bytes]


# The name in a bundle of a controller class that was given as an object.
PICKLED = "class.pickle"
_QUOTED = re.compile(r"""["']([^"'\n]+)(?=["'])""")
_HAS_SUFFIX = re.compile(r"\.\w+$")


def pickled(kind: type, blobs: Blobs) -> Bundle:
    """By value, since a worker cannot import a notebook, and a module's source may have changed since it was loaded."""
    import cloudpickle

    names = {base.__module__ for base in kind.__mro__} - {"__main__", *sys.stdlib_module_names}
    own = [sys.modules[name] for name in names if name in sys.modules and not name.startswith("priceflow.")]
    try:
        for module in own:
            cloudpickle.register_pickle_by_value(module)
        data = cloudpickle.dumps(kind)
    except Exception as error:
        raise InputError(f"the class {kind.__name__} cannot be sent to a worker: {error}") from None
    finally:
        for module in own:
            cloudpickle.unregister_pickle_by_value(module)
    blobs[digest(data)] = data
    return [[PICKLED, digest(data)]]


class _Unpickler(pickle.Unpickler):
    """A stored class may derive from a built-in law, under the module name that the law had then."""

    def find_class(self, module: str, name: str) -> Any:
        package, _, law = module.rpartition(".")
        if package == "priceflow.controllers" and find_spec(module) is None:
            module = f"{package}.laws.{law}"
        return super().find_class(module, name)


def unpickled(data: bytes) -> Any:
    return _Unpickler(io.BytesIO(data)).load()


def _neighbours(root: Path, path: Path, source: bytes) -> Iterator[Path]:
    """Files under `root` that this Python source imports, or names in a string."""
    try:
        nodes = list(ast.walk(ast.parse(source)))
    except (SyntaxError, ValueError):
        return
    for node in nodes:
        if isinstance(node, ast.Import | ast.ImportFrom):
            absolute = isinstance(node, ast.ImportFrom) and node.module and not node.level
            modules = [node.module] if absolute else [alias.name for alias in node.names]  # type: ignore[union-attr]
            for top in (str(module).split(".")[0] for module in modules):
                yield root / f"{top}.py"
                if top not in ("priceflow", "priceflow_bench"):
                    yield from sorted((root / top).rglob("*.py"))
        elif isinstance(node, ast.Constant) and isinstance(node.value, str) and _is_relative(node.value):
            yield path.parent / node.value


def _pattern(node: ast.AST) -> str:
    """A string as a pattern for files, in which anything may stand for the fields of an f-string."""
    if isinstance(node, ast.JoinedStr):
        return "".join(str(part.value) if isinstance(part, ast.Constant) else "*" for part in node.values)
    return node.value if isinstance(node, ast.Constant) and isinstance(node.value, str) else ""


def _data_files(path: Path, source: bytes) -> Iterator[Path]:
    """Those that a family's code or a scenario file may name, beside it or in any folder that it names."""
    try:
        tree = ast.parse(source) if path.suffix == ".py" else None
    except (SyntaxError, ValueError):
        return
    texts = map(_pattern, ast.walk(tree)) if tree else _QUOTED.findall(source.decode(errors="replace"))
    names = [text for text in dict.fromkeys(texts) if text.strip(".") and _is_relative(text)]
    folders = [path.parent]
    for folder in folders:  # it grows by the folders that are found
        folders += [folder / name for name in names if os.path.isdir(folder / name)]
        for name in filter(_HAS_SUFFIX.search, names):
            yield folder / name
            yield from sorted(folder.glob(re.sub(r"\*+", "*", name))) if "*" in name else ()


def _is_relative(name: str) -> bool:
    path = PurePosixPath(name)
    return not (path.is_absolute() or ".." in path.parts or "\\" in name or ":" in name or "\0" in name)


def collect(path: Path, blobs: Blobs, *, with_data: bool = False) -> Bundle:
    """Read a file into `blobs`, and with a Python file everything beside it that it uses.

    A family is read `with_data`, which also follows patterns of names, and the tables of scenario files.
    """
    found: dict[str, str] = {}
    queue = [path]
    while queue:
        current = queue.pop(0)
        if (name := current.relative_to(path.parent).as_posix()) in found:
            continue
        data = read_bytes(current)
        found[name] = digest(data)
        blobs[found[name]] = data
        candidates = list(_neighbours(path.parent, current, data)) if current.suffix == ".py" else []
        if with_data and current.suffix in (".py", ".toml"):
            candidates += _data_files(current, data)
        queue += filter(os.path.isfile, candidates)
    return [list(entry) for entry in found.items()]


def unpack(bundle: Bundle, blobs: Mapping[str, bytes], scratch: Path) -> Path:
    """Write a bundle into a folder of its own, and return the path of its first file."""
    folder = scratch / digest(bundle)[:12]
    for name, key in bundle:
        if not _is_relative(name):
            raise InputError(f"a stored input has the path {name!r}, which leaves its folder")
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(blobs[key])
    return folder / bundle[0][0]
