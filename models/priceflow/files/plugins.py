"""Finds a user's class by `file.py:Class`, or by entry point."""

import hashlib
import sys
import traceback
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

from priceflow.files.text import read_bytes
from priceflow.validation.errors import InputError, PriceflowError, unknown


class Reference(NamedTuple):
    file: str
    name: str


def split_reference(reference: str) -> Reference | None:
    """The file and class of `file.py:Class`, or None for a plain name."""
    file, _, name = reference.rpartition(":")
    if file.endswith(".py"):
        return Reference(file, name)
    if reference.endswith(".py"):
        raise InputError(f"name the class too, as in {reference}:MyClass")
    return None


def describe_exception(error: BaseException) -> str:
    """One line for an exception from a user's code: what it was, and the last place outside any library."""
    notes = "".join(f". {' '.join(str(note).split())}" for note in getattr(error, "__notes__", ()))
    if isinstance(error, PriceflowError):
        return f"{error}{notes}"
    package = str(Path(__file__).parent)
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not frame.filename.startswith((package, sys.base_prefix, "<")) and "site-packages" not in frame.filename
    ]
    place = f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {' '.join(str(error).split())[-400:]}{place}{notes}"


def _import_file(path: Path) -> ModuleType:
    source = read_bytes(path)
    name = "_priceflow_user_" + hashlib.sha256(bytes(path.resolve()) + source).hexdigest()[:16]
    if name not in sys.modules:
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = str(path.resolve())
        # Last, so that the file can import its neighbours but cannot shadow a library.
        if (folder := str(path.resolve().parent)) not in sys.path:
            sys.path.append(folder)
        try:
            # From the source, never a .pyc: those miss an edit that keeps the size and the second.
            exec(compile(source, str(path), "exec"), vars(module))
        except (Exception, SystemExit) as error:
            del sys.modules[name]
            raise InputError(f"{path} cannot be imported: {describe_exception(error)}") from None
    return sys.modules[name]


def _is_subclass(value: Any, base: type) -> bool:
    return isinstance(value, type) and issubclass(value, base)


def load_class(path: Path, name: str, base: type) -> Any:
    members = vars(_import_file(path))
    if name not in members:
        own = [key for key, value in members.items() if _is_subclass(value, base)]
        raise InputError(f"{path}: {unknown('class', name, own)}")
    # An object such as a Policy has a class of its own, which holds all that it was given.
    if isinstance(members[name], base) and getattr(members[name], "has_own_class", False):
        return type(members[name])
    if not _is_subclass(members[name], base):
        raise InputError(f"{path}: {name} is not a subclass of priceflow's {base.__name__} classes")
    return members[name]


def load_function(path: Path, name: str) -> Any:
    members = vars(_import_file(path))
    if not callable(members.get(name)):
        own = [key for key, value in members.items() if isinstance(value, FunctionType)]
        raise InputError(f"{path}: {unknown('function', name, own)}")
    return members[name]


def installed(group: str) -> dict[str, EntryPoint]:
    return {point.name: point for point in entry_points(group=group)}


def load_entry_point(point: EntryPoint, base: type) -> Any:
    try:
        loaded = point.load()
    except Exception as error:
        raise InputError(f"entry point {point.name!r} cannot be loaded: {describe_exception(error)}") from None
    if not _is_subclass(loaded, base):
        raise InputError(f"entry point {point.name!r} is not a subclass of priceflow's {base.__name__} classes")
    return loaded
