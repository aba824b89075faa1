"""What produced a result: the code, the packages and the machine."""

import hashlib
import json
import os
import platform
import subprocess
import sys
from collections.abc import Iterable
from contextlib import suppress
from functools import cache, partial
from importlib import metadata
from pathlib import Path
from typing import Any

import psutil

import priceflow
from priceflow import InputError
from priceflow.files.text import check_version, read_text
from priceflow.truth import backend_name
from priceflow.validation.errors import located

FORMAT_VERSION = 1
# The packages whose version can change a number.
_PACKAGES = ("casadi", "cyipopt", "cyipopt-wheels", "epyt", "highspy", "networkx", "numba", "numpy", "pyomo", "scipy")


def digest(value: Any) -> str:
    """The SHA-256 of bytes, or of anything that JSON can hold."""
    data = value if isinstance(value, bytes) else json.dumps(value, sort_keys=True, default=str).encode()
    return hashlib.sha256(data).hexdigest()


@cache
def versions() -> dict[str, str]:
    found = {"python": platform.python_version(), "priceflow": priceflow.__version__}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found


@cache
def code_digest() -> str:
    """Covers the source that computes results, which holds every solver setting, and what it runs on."""
    sources = {}
    for root in (Path(priceflow.__file__).parent, Path(__file__).parent):
        for path in root.rglob("*.py"):
            name = path.relative_to(root.parent).as_posix()
            if not name.startswith(("priceflow_bench/reports/", "priceflow_bench/cli/")):
                sources[name] = digest(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest([sources, versions(), backend_name()])


def _git(folder: Path, *arguments: str) -> str:
    command = ["git", "-C", str(folder), *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=True, timeout=10).stdout.strip()


def user_commit(folder: Path, files: Iterable[str]) -> str | None:
    """That of the repository around a user's folder. It is dirty if a tracked file or one of these is not committed."""
    with suppress(OSError, subprocess.SubprocessError):
        head = _git(folder, "rev-parse", "HEAD")
        new = set(_git(folder, "ls-files", "--others", "--exclude-standard").splitlines()) & set(files)
        return head + ("-dirty" if new or _git(folder, "status", "--porcelain", "--untracked-files=no") else "")
    return None


def _commit() -> str | None:
    git = partial(_git, Path(priceflow.__file__).parent)
    # A virtual environment may lie inside some other repository, so the source must be tracked.
    with suppress(OSError, subprocess.SubprocessError):
        git("ls-files", "--error-unmatch", "__init__.py")
        changed = git("status", "--porcelain", "--", ".", str(Path(__file__).parent))
        return git("rev-parse", "HEAD") + ("-dirty" if changed else "")
    with suppress(metadata.PackageNotFoundError, KeyError, TypeError):
        origin: Any = metadata.distribution("priceflow").read_text("direct_url.json")
        return json.loads(origin)["vcs_info"]["commit_id"]
    return None


@cache
def cpu_name() -> str:
    with suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def peak_memory_mib() -> float:
    """This process's largest resident size so far."""
    with suppress(OSError, IndexError):
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 2**10
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset / 2**20
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2 ** (20 if sys.platform == "darwin" else 10)


def _load_average() -> float | None:
    """On Windows it comes from performance counters, which may be turned off."""
    try:
        return round(psutil.getloadavg()[0], 2)
    except (OSError, RuntimeError, psutil.Error):
        return None


def machine_columns(cpu_seconds: float, wall_seconds: float) -> dict[str, Any]:
    """A `cpu_share` well below 1 means that the run waited for a core."""
    return {
        "peak_memory_mib": round(peak_memory_mib(), 1),
        "cpu_share": round(cpu_seconds / wall_seconds, 3),
        "load_average": _load_average(),
        "cpu": cpu_name(),
    }


def environment() -> dict[str, Any]:
    return {
        "commit": _commit(),
        "code": code_digest(),
        "versions": versions(),
        "ipopt_backend": backend_name(),
        "cpu": cpu_name(),
        "cores": os.cpu_count(),
        "system": f"{platform.system()} {platform.machine()}",
    }


def read_provenance(folder: Path) -> dict[str, Any]:
    path = folder / "provenance.json"
    text = read_text(path)
    with located(path):
        try:
            provenance = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(f"not valid JSON: {error}") from None
        if not isinstance(provenance, dict):
            raise InputError("expected an object of keys")
        check_version(provenance, FORMAT_VERSION)
    return provenance
