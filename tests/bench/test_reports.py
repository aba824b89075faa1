import os
import shutil
import subprocess
from functools import partial
from pathlib import Path

import matplotlib
import pytest
from matplotlib.figure import Figure

from conftest import program, read_csv
from priceflow.plotting.style import figure_files
from priceflow_bench import results
from priceflow_bench.cli import main
from priceflow_bench.reports import charts, latex, painters
from priceflow_bench.results import ERROR_COLUMNS, NETWORK_COLUMNS, rows_csv

NASTY = "=a_b 5% & <script>document.title='x'</script> $\\x{ ~^# Zürich 東"


def made_up_rows():
    """NASTY takes n² and fails once. `_plain` takes n, and is the less accurate."""
    for size in (100, 1000):
        for seed in range(3):
            base = {"scenario": f"{NASTY}{size}", "group": NASTY, "nodes": size, "seed": seed, "status": "ok"}
            yield base | {"controller": "_plain", "tracking_error": 0.1 * (seed + 1), "run_seconds": 1e-3 * size}
            own = base | {"controller": NASTY, "tracking_error": 1e-4, "run_seconds": 1e-6 * size**2 * 2}
            yield (
                base | {"controller": NASTY, "status": "failed", "message": NASTY} if (size, seed) == (1000, 0) else own
            )


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    folder, rows = tmp_path_factory.mktemp("report"), [row | {"label": row["controller"]} for row in made_up_rows()]
    edge = {
        "time": 1.0,
        "edge": NASTY,
        "source": NASTY,
        "target": "_b",
        "flow": 1.0,
        "source_price": 0,
        "target_price": 1,
    }
    (folder / "results.csv").write_bytes(rows_csv(rows))
    errors = [row | {"time": t, "error": 1 / (1 + t)} for row in rows for t in (0, 1)]
    (folder / "errors.csv").write_bytes(rows_csv(errors, ERROR_COLUMNS))
    (folder / "networks.csv").write_bytes(rows_csv([rows[0] | edge], NETWORK_COLUMNS))
    assert main(["report", str(folder / "results.csv")]) == 0
    return folder


def test_every_figure_has_a_pdf_a_png_and_its_data(report):
    stems = {path.stem for path in (report / "figures").iterdir()}
    kinds = (
        "error-time",
        "work-precision",
        "error-size",
        "runtime-size",
        "profile-error",
        "profile-runtime",
        "network",
        "ranking",
    )
    assert {kind for kind in kinds for stem in stems if stem.startswith(kind)} == set(kinds)
    for stem in stems:
        pdf = (report / f"figures/{stem}.pdf").read_bytes()
        assert b"/MediaBox [ 0 0 252 " in pdf and b"/Type3" not in pdf and b"/Subtype /Image" not in pdf
        assert (report / f"figures/{stem}.png").exists() and read_csv(report / f"figures/{stem}.csv")


def test_a_slope_needs_three_sizes_and_a_time_that_grows(report):
    assert "exponent" not in read_csv(next(report.glob("figures/runtime-size*.csv")))[0]
    assert charts.fitted_exponent([2, 10, 100, 1000], [1, 1, 100, 1e4]) == (pytest.approx(2), 10)
    assert charts.fitted_exponent([10, 100, 1000], [1.0, 0.9, 1.1]) is None


def test_failures_count_in_a_performance_profile(report):
    points = [
        (p["series"] == "_plain", float(p["ratio"]), 6 * float(p["share"]))
        for p in read_csv(report / "figures/profile-runtime.csv")
    ]
    expected = [(True, 1, 3), (True, 5, 6), (True, 10, 6), (False, 1, 3), (False, 2, 5), (False, 10, 5)]
    assert points == [pytest.approx(point) for point in expected]


def test_medians_and_tidy_rows(report):
    (row, _) = [
        r for r in read_csv(report / "medians.csv") if (r["label"], r["metric"]) == ("_plain", "tracking_error")
    ]
    assert [float(row[key]) for key in ("median", "low", "high")] == pytest.approx([0.2, 0.1, 0.3])
    tidy = read_csv(report / "tidy.csv")
    assert len(tidy) == 11 * 2 + 1 and tidy[0]["scenario"] == f"'{NASTY}100"


def test_a_clear_winner_is_bold_unless_it_failed_somewhere(report):
    rows = results.read_results(report / "results.csv")
    for row in rows:
        if row["label"] == "_plain":
            row["tracking_error"] = 0.2 + 0.01 * row["seed"]
    small, large = (latex.tabular([row for row in rows if row["nodes"] == size]) for size in (100, 1000))
    assert r"{\boldmath $1.0 \cdot 10^{-4}$}" in small and r"{\boldmath $0.21$}" not in small
    assert r"{\boldmath $0.21$}" in large and "$0.20$ to $0.22$" in large and "1/3 failed" in large
    assert small.count(r"\begin{tabular}") == 1 and r"\tiny" not in small


def test_the_latex_compiles(report, tmp_path):
    command = [program("pdflatex"), "-halt-on-error", "-interaction=nonstopmode", "-no-shell-escape"]
    result = subprocess.run([*command, report / "tables.tex"], cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0 and (tmp_path / "tables.pdf").exists(), result.stdout[-2000:]


def test_the_page_sorts_filters_and_keeps_names_as_text(report, tmp_path):
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("google-chrome") or program("chromium")
    flags = "headless disable-gpu disable-quic no-first-run disable-sync"
    flags += " disable-background-networking disable-component-update"
    for flag in [*flags.split(), *(["no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else [])]:
        options.add_argument(f"--{flag}")
    alone = Path(shutil.copy(report / "report.html", tmp_path))
    with webdriver.Chrome(options, webdriver.ChromeService(program("chromedriver"))) as browser:
        browser.get(alone.as_uri())

        def find(selector):
            return browser.find_elements("css selector", selector)

        find("#runs summary")[0].click()
        headers = [header.text for header in find("#results th")]

        def column(name):
            cells = find(f"#results tbody tr:not([hidden]) td:nth-child({headers.index(name) + 1})")
            return [cell.get_attribute("textContent") for cell in cells]

        assert browser.title == "priceflow: results" and len(find("script")) == 1
        assert column("scenario")[0] == f"{NASTY}100" and find("#failures td")[-1].text == NASTY
        assert [image.get_property("naturalWidth") for image in find("img")] == [700] * len(
            list(report.glob("figures/*.png"))
        )
        button = find("#results th button")[headers.index("run seconds")]
        button.click()
        assert column("run seconds") == ["0.02"] * 3 + ["0.1"] * 3 + ["1"] * 3 + ["2"] * 2 + [""]
        button.click()
        assert column("run seconds")[0] == "2" and column("run seconds")[-1] == ""
        find("#filter")[0].send_keys("5% FAILED")
        assert column("status") == ["failed"]


def test_a_report_of_failures_alone_removes_outdated_figures(report, cli, tmp_path):
    folder = shutil.copytree(report, tmp_path / "copy")
    (folder / "figures/mine.png").write_text("the user's own")
    (folder / "results.csv").write_bytes(rows_csv([{"scenario": "s", "controller": "c", "status": "timeout"}]))
    assert cli("report", folder / "results.csv").status == 0
    assert {path.stem for path in (folder / "figures").iterdir()} == {"mine"}


def test_a_problem_that_a_controller_was_not_given_does_not_count_against_it():
    given = [("a", "x"), ("a", "y"), ("b", "x"), ("b", "y"), ("c", "z")]
    rows = [{"scenario": s, "seed": 0, "label": label, "status": "ok", "run_seconds": 1.0} for s, label in given]
    points = charts.performance_profile([row | {"controller": row["label"]} for row in rows], "run_seconds").points
    assert {(point["series"], point["share"]) for point in points} == {("x", 1), ("y", 1)}


@pytest.mark.painted
def test_every_process_paints_with_the_callers_settings():
    orders = [(str(number), partial(Figure, figsize=(0.1, 0.1))) for number in range(2 * painters._FIGURES_EACH)]
    with matplotlib.rc_context({"figure.facecolor": "yellow"}):
        assert painters.paint(orders, jobs=2) == painters.paint(orders, jobs=1)


def test_writing_a_figure_leaves_it_as_it_was():
    figure = Figure(dpi=100, layout="constrained")
    before = figure.dpi, figure.canvas, figure.get_layout_engine()
    figure_files("mine", figure)
    assert (figure.dpi, figure.canvas, figure.get_layout_engine()) == before
