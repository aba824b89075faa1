"""Gets the contents of an EPANET input file from EPANET's own toolkit, and its errors with their lines."""

import json
import re
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from priceflow.files.text import decode
from priceflow.validation import limits
from priceflow.validation.errors import InputError

# Lines that would have the toolkit read or write another file, by section.
_FILE_OPTIONS = {"[OPTIONS": re.compile(r'\s*"?(HYDR|MAP|VERI)', re.I), "[REPORT": re.compile(r'\s*"?FILE', re.I)}
# What only a drawing needs. Most of a file is often this, and the toolkit is strict about it.
_UNUSED = ("[COORDINATES", "[VERTICES", "[LABELS", "[BACKDROP", "[TAGS", "[TITLE")
_LONGEST_LINE, _MOST_LINES, _SECONDS = 1000, 300_000, 60


def _cleaned(text: str) -> list[str]:
    lines, section, used = [], "", 0
    for number, whole in enumerate(text.split("\n"), 1):
        line = whole.partition(";")[0].replace("\xa0", " ").rstrip()
        if line.lstrip(' \t"').startswith("["):
            section = line.lstrip(' \t"').upper()
        elif section.startswith(_UNUSED) or any(
            section.startswith(name) and option.match(line) for name, option in _FILE_OPTIONS.items()
        ):
            line = ""
        if len(line.encode()) > _LONGEST_LINE:
            raise InputError(f"line {number} is longer than the {_LONGEST_LINE:,} characters that EPANET reads")
        limits.require(used := used + bool(line), _MOST_LINES, "lines of data")
        lines.append(line)
    return lines


def _complaint(error: str, report: str, lines: list[str]) -> str:
    """The report's first error, and the line that it quotes."""
    found = re.findall(r"^\s*Error (\d+): *(.*)\n(.*)", report, re.M)
    details = [(text.rstrip(": "), quoted.split()) for code, text, quoted in found if code != "200"]
    if not details:
        return f"EPANET cannot read it: {error}"
    (text, quoted), count = details[0], len(re.findall(r"^\s*Error (?!200)", report, re.M))
    places = [number for number, line in enumerate(lines, 1) if quoted and line.split() == quoted]
    place = f"line {places[-1 if 'duplicate' in text else 0]}: " if places else ""
    return f"{place}{' '.join(text.split())[:200]}" + f", and {count - 1} more errors" * (count > 1)


def parse_inp(data: bytes) -> tuple[dict[str, Any], bool]:
    """What `epanet_toolkit` writes, and whether the code page was a guess that a name depends on."""
    if find_spec("epanet") is None:
        raise InputError('reading EPANET files needs the extra `water`: pip install ".[water]", or owa-epanet itself')
    try:
        text, guessed = decode(data)
    except InputError:  # comments may be in any code page
        text, guessed = decode(data, "latin-1")[0], True
    lines = _cleaned(text)
    with tempfile.TemporaryDirectory() as name:
        folder, program = Path(name), Path(__file__).with_name("epanet_toolkit.py")
        (folder / "network.inp").write_text("\n".join(filter(None, lines)) + "\n", encoding="utf-8")
        try:
            run = subprocess.run([sys.executable, "-P", program], cwd=folder, capture_output=True, timeout=_SECONDS)
        except subprocess.TimeoutExpired:
            raise InputError(f"EPANET's toolkit did not finish reading it in {_SECONDS} s") from None
        if run.returncode:
            cause = run.stderr.decode(errors="replace").strip().rpartition("\n")[2][:200] or f"status {run.returncode}"
            raise InputError(f"EPANET's toolkit crashed on it ({cause}). Is the file damaged?")
        found = json.loads((folder / "network.json").read_text())
        if "error" in found:
            report = b"".join(file.read_bytes()[:200_000] for file in folder.glob("report.txt"))
            raise InputError(_complaint(found["error"], report.decode(errors="replace"), lines))
    return found, guessed and not "".join(lines).isascii()
