"""The folders in tests/stored come from the release that introduced each format or its keys. Never edit them."""

import tomllib
from pathlib import Path

import pytest

from conftest import ROOT, read_csv
from priceflow_bench import compare, results

STORED = ROOT / "tests" / "stored"
CORRECTIONS = tomllib.loads(Path(__file__).with_name("corrected_cells.toml").read_text())
every_copy = pytest.mark.parametrize("folder", sorted(STORED.glob("v*")), ids=lambda folder: folder.name)


def corrected_rows(folder):
    rows = {results.title(row): row for row in results.read_results(folder / "results.csv")}
    for correction in CORRECTIONS.get(folder.name, []):
        for title, column, value in correction["cells"]:
            rows[title][column] = value
    return list(rows.values())


def test_every_format_version_has_a_stored_copy():
    assert all((STORED / f"v{version + 1}").is_dir() for version in range(results.FORMAT_VERSION))


@every_copy
def test_every_stored_cell_is_read_as_it_was_written(folder):
    written = read_csv(folder / "results.csv")
    read = results.read_results(folder / "results.csv")
    for cells, row in zip(written, read, strict=True):
        assert f"v{cells['format_version']}" == folder.name.split("-")[0]
        swept = (row["swept"] or "").split()  # these are read as floats, even if they were whole
        assert {key: row[key] for key in swept} == {key: float(cells.pop(key)) for key in swept}
        assert {key: "" if row[key] is None else str(row[key]) for key in cells} == cells


@every_copy
def test_stored_results_can_be_reported_and_compared(cli, folder):
    assert cli("report", folder / "results.csv", "--out", "out").status == 0
    assert cli("compare", "--strict", folder / "results.csv", folder / "results.csv").status == 0


@every_copy
def test_a_stored_suite_still_has_all_its_cases(cli, folder):
    count = len(read_csv(folder / "results.csv"))
    assert cli("bench", folder / "source/suite.toml", "--dry-run").out.endswith(f"{count} cases\n")


@every_copy
def test_stored_results_are_reproduced_apart_from_their_corrected_cells(cli, folder):
    again = cli("reproduce", folder, "--out", "again", "--no-report", "--rtol", "0.01", "--atol", "1e-5")
    assert again.status == int(folder.name in CORRECTIONS)
    found = results.read_results(Path("again/results.csv"))
    assert compare.differences(corrected_rows(folder), found, compare.Tolerance(0.01, 1e-5)) == []
