"""The digits, intervals, bold and labels of `priceflow table`."""

import subprocess
from itertools import chain, product

import numpy as np
import pytest
from scipy import stats

import priceflow as pf
import priceflow_bench as bench
from conftest import FAULTS, program, read_csv
from priceflow_bench.reports.latex import document
from priceflow_bench.results import rows_csv

# `close` is sometimes better than `best` and sometimes worse, while `worse` always loses by a little.
LUCK = np.array([0.0, 3.0, 1.0, 7.0, 2.0])
ERRORS = {"best": 10 + LUCK, "close": 10.1 + LUCK + [1, -1, 1, -1, 0], "worse": 10.2 + LUCK + [0, 0.01, 0, 0.02, 0]}


@pytest.fixture
def results(tmp_path):
    rows = [
        {"scenario": "a_b", "seed": seed, "controller": name, "label": name, "status": "ok", "integral_error": error}
        for name, errors in ERRORS.items()
        for seed, error in enumerate(errors.tolist())
    ]
    (tmp_path / "results.csv").write_bytes(rows_csv(rows))
    return tmp_path


def written(results, folder, name="table.tex", **options):
    bench.table(results, out=folder / name, **options)
    return (folder / name).read_text()


@pytest.mark.parametrize(("digits", "cells"), [(None, ["1707", "1749"]), (4, ["1707", "1749"]), (3, ["1710", "1750"])])
def test_digits_tell_the_numbers_apart(digits, cells, tmp_path):
    text = written(FAULTS / "latex-two-digits", tmp_path, score="total_cost", digits=digits)
    assert all(f"${cell}$" in text for cell in cells)


def test_close_numbers_get_as_many_digits_as_they_need(results):
    assert "| best | 12.0 |\n| close | 12.1 |\n| worse | 12.2 |" in written(results, results, "table.md")


@pytest.mark.parametrize(("raw", "label"), [(True, "$k=3$ &"), (False, r"\$k=3\$ &")])
def test_a_label_is_maths_only_if_asked(raw, label, tmp_path):
    assert label in written(FAULTS / "latex-maths-in-labels", tmp_path, labels={"pricing": "$k=3$"}, raw_labels=raw)


def test_the_intervals_are_scipys(results):
    written(results, results, "table.csv", interval=True)
    for row in read_csv(results / "table.csv"):
        errors = ERRORS[row["controller"]]
        low, high = stats.ttest_1samp(errors, 0).confidence_interval()
        assert [float(row[key]) for key in ("a_b", "a_b low", "a_b high")] == pytest.approx([errors.mean(), low, high])
    assert r"best & $12.6 \pm 3.4$" in written(results, results, interval=True)


def test_bold_follows_the_paired_test_and_not_the_intervals(results):
    assert stats.ttest_rel(ERRORS["worse"], ERRORS["best"]).pvalue < 0.05
    assert stats.ttest_rel(ERRORS["close"], ERRORS["best"]).pvalue > 0.05
    assert bench.table(results, bold=True).attrs["bold"] == [[True], [True], [False]]
    assert bench.table(results, rows="scenario", bold=True).attrs["bold"] == [[True, True, False]]


def test_bold_needs_controllers_to_compare(results):
    with pytest.raises(pf.InputError, match="compares controllers"):
        bench.table(results, rows="seed", filters=["label=best"], bold=True)


def test_every_combination_of_options_compiles(results, cli):
    choices = [[], ["--digits", "1"]], [[], ["--interval"]], [[], ["--bold"]], [[], ["--raw-labels"]]
    tables = {}
    for chosen in product(*choices):
        options = list(chain(*chosen))
        assert cli("table", results, "--label", "best=$k=3$", "--out", results / "table.tex", *options).status == 0
        tables[" ".join(options)] = (results / "table.tex").read_text()
    (results / "all.tex").write_text(document(tables))
    subprocess.run([program("pdflatex"), "-halt-on-error", "all.tex"], cwd=results, check=True, capture_output=True)
