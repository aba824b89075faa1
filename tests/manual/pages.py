"""Runs the code blocks of a page in order, as a reader would. Run as a script, it draws the manual's figures."""

import contextlib
import io
import os
import re
import shlex
import shutil
import sys
import tempfile
import tomllib
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import priceflow as pf
from priceflow_bench import suite_scenario, write_report
from priceflow_bench.cli import main

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(\S*) ?(.*)\n((?s:.*?))^```$", re.M)
NUMBER = re.compile(r"(?<![\w.])-?\d+(?:\.\d+)?(?:e[-+]?\d+)?")
# For each suite in `results`, the figures of its report that the manual shows, and their names there.
STORED_FIGURES = {"sizes": {"sizes.png": "sizes.png"}}


def shell(line):
    """Installing and nox cannot run inside a test, so what they name is checked instead. CI runs both."""
    program, *arguments = shlex.split(line, comments=True)
    if program == "priceflow":
        assert main(arguments) == 0, line
    elif program == "cd":
        os.chdir(*arguments)
    elif program == "nox":
        assert arguments[0] == "-s" and f"\ndef {arguments[1]}(session" in (ROOT / "noxfile.py").read_text("utf-8")
    else:
        extras = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["optional-dependencies"]
        assert [program, *arguments] in [
            ["pip", "install", name] for name in ("nox", ".", *map(".[{}]".format, extras))
        ]


def shows(printed, line):
    """Whether some printed line is this one, with each number within 5%."""
    wanted = [float(number) for number in NUMBER.findall(line)]
    for other in printed.splitlines():
        if NUMBER.sub("#", other) == NUMBER.sub("#", line):
            found = map(float, NUMBER.findall(other))
            if all(abs(a - b) <= 0.05 * abs(a) for a, b in zip(wanted, found, strict=True)):
                return True
    return False


def run_page(page):
    """In the present folder, which it may leave."""
    namespace = {"__name__": "__main__"}
    printed = ""
    for language, option, body in BLOCK.findall(page.read_text("utf-8")):
        if option.startswith("title="):
            path = Path(option.removeprefix("title="))
            if not path.exists():
                path.write_text(body, "utf-8")
            assert path.read_text("utf-8") == body
        elif option == "output":
            assert all(shows(printed, line) for line in body.splitlines()), f"{body}is not in\n{printed}"
        elif language in ("python", "sh"):
            with contextlib.redirect_stdout(io.StringIO()) as stream:
                if language == "python":
                    exec(body, namespace)
                for line in body.splitlines() if language == "sh" else ():
                    shell(line)
            printed = stream.getvalue()
        else:
            assert language in ("{toctree}", "{eval-rst}") or option == "diagram", f"a block is not run:\n{body}"


def draw_stored_figures():
    """Those of the reports of the suites in `results`."""
    for suite, figures in STORED_FIGURES.items():
        with tempfile.TemporaryDirectory() as folder:
            write_report(ROOT / "results" / suite, folder)
            for name, image in figures.items():
                shutil.copy(Path(folder, "figures", name), ROOT / "docs/images" / image)


def draw_lost_line():
    """Three controllers of the suite `robustness`, on its first grid with a line that fails."""
    scenario = suite_scenario("robustness", "failure-grid-36", seed=0)
    optimum = pf.ground_truth(scenario, instants=101)
    size = np.sqrt(np.mean(np.sum(optimum.flows**2, axis=1)))
    tuned = tomllib.loads((ROOT / "bench/priceflow_bench/tuned.toml").read_text("utf-8"))["disturbed"]
    colours = {"pricing": "#0072B2", "safe": "#009E73", "resilient": "#882255"}
    figure = Figure(figsize=(7, 2.6), layout="constrained")
    axes = figure.subplots()
    for name, gains in {"pricing": {}, "safe": tuned["safe"], "resilient": tuned["resilient"][0]}.items():
        run = pf.simulate(scenario, pf.make_controller(name, **gains), instants=101)
        errors = np.linalg.norm(run.flows - optimum.flows, axis=1) / size
        axes.semilogy(run.times, errors, label=name, color=colours[name])
    axes.axvline(scenario.disturbances.failure_time, color="black", linestyle=":", label="the line fails")
    axes.set(xlabel="time", ylabel="relative flow error")
    figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(ROOT / "docs/images/lost-line.png", dpi=130)


def draw_examples():
    for example in (ROOT / "docs/examples").glob("*.md"):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            run_page(example)
            for image in [Path(f"{example.stem}.png"), *Path().glob("results/runs/paper/figure3.png")]:
                shutil.copy(image, ROOT / "docs/images")


if __name__ == "__main__":
    draw_stored_figures()
    if sys.argv[1:] != ["stored"]:
        draw_lost_line()
        draw_examples()
