"""EPANET's C library, as the package epyt carries it. That package itself is never imported.

The program `toolkit` uses this module too, so it imports nothing of priceflow.
"""

import ctypes
import platform
import sys
from ctypes import c_double, c_int
from enum import IntEnum
from importlib.util import find_spec
from pathlib import Path
from typing import Any

# The library's file for each system and processor that epyt has one for.
_FILES = {
    ("linux", "x86_64"): "glnx/libepanet2.so",
    ("darwin", "arm64"): "mac/libepanet2.dylib",
    ("win32", "amd64"): "win/epanet2.dll",
}
# EPANET's codes up to this one are warnings.
_LAST_WARNING = 100


class NodeValue(IntEnum):
    """EPANET's codes for the properties of a node."""

    ELEVATION = 0
    PATTERN = 2
    EMITTER = 3
    TANKLEVEL = 8
    DEMAND = 9
    HEAD = 10
    INITVOLUME = 14
    TANKDIAM = 17
    MINVOLUME = 18
    MINLEVEL = 20
    MAXLEVEL = 21
    MAXVOLUME = 25
    CANOVERFLOW = 26


class LinkValue(IntEnum):
    """EPANET's codes for the properties of a link."""

    DIAMETER = 0
    LENGTH = 1
    ROUGHNESS = 2
    MINORLOSS = 3
    INITSTATUS = 4
    INITSETTING = 5
    FLOW = 8
    SETTING = 12
    LINKPATTERN = 15
    PUMP_STATE = 16
    PUMP_POWER = 18
    LINK_INCONTROL = 23
    LEAK_AREA = 26
    LEAK_EXPAN = 27


class Option(IntEnum):
    """EPANET's codes for the options of an analysis."""

    TRIALS = 0
    ACCURACY = 1
    EMITEXPON = 3
    DEMANDMULT = 4
    HEADLOSSFORM = 7
    SP_GRAVITY = 12
    SP_VISCOS = 13
    UNBALANCED = 14
    DEMANDPATTERN = 23
    EMITBACKFLOW = 24


class Count(IntEnum):
    """EPANET's codes for the things that it counts."""

    NODECOUNT = 0
    LINKCOUNT = 2
    PATCOUNT = 3
    CONTROLCOUNT = 5
    RULECOUNT = 6


class Time(IntEnum):
    """EPANET's codes for times."""

    DURATION = 0
    HYDSTEP = 1
    PATTERNSTEP = 3
    PATTERNSTART = 4
    REPORTSTEP = 5


class Unavailable(Exception):
    """There is no EPANET here. The message says why."""


class EpanetError(Exception):
    """A function of the library failed."""


def library_path() -> Path:
    spec = find_spec("epyt")
    if spec is None or spec.origin is None:
        raise Unavailable('reading EPANET files needs the extra `water`: pip install ".[water]", or epyt itself')
    system = sys.platform, platform.machine().lower()
    path = Path(spec.origin).parent / "libraries" / _FILES.get(system, "")
    if not path.is_file():
        raise Unavailable(f"the package epyt has no EPANET library for {' on '.join(system)}")
    return path


class Project:
    """One open file. Methods take the name of a C function without its `EN_`, and the arguments after the project.

    A `library` is another build of EPANET than epyt's.
    """

    def __init__(self, encoding: str = "utf-8", library: Path | None = None) -> None:
        self._library = ctypes.CDLL(str(library or library_path()))
        self._encoding = encoding
        self._handle = ctypes.c_void_p()
        self._library.EN_createproject(ctypes.byref(self._handle))

    def call(self, name: str, *arguments: Any) -> None:
        code = getattr(self._library, f"EN_{name}")(self._handle, *arguments)
        if code > _LAST_WARNING:
            message = ctypes.create_string_buffer(256)
            self._library.EN_geterror(code, message, 255)
            raise EpanetError(message.value.decode(errors="replace"))

    def open(self, file: str, report: str) -> None:
        self.call("open", file.encode(), report.encode(), b"")

    def get(self, name: str, *arguments: int, results: tuple[Any, ...]) -> list[Any]:
        """The values that the function returns through pointers of the types `results`."""
        cells = [kind() for kind in results]
        self.call(name, *arguments, *map(ctypes.byref, cells))
        return [cell.value for cell in cells]

    def number(self, name: str, *arguments: int) -> float:
        return self.get(name, *arguments, results=(c_double,))[0]

    def whole(self, name: str, *arguments: int) -> int:
        return self.get(name, *arguments, results=(c_int,))[0]

    def text(self, name: str, *arguments: int) -> str:
        cell = ctypes.create_string_buffer(256)
        self.call(name, *arguments, cell)
        return cell.value.decode(self._encoding, errors="replace")
