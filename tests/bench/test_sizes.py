"""The figure against size, and the marks of a ranking."""

import html

import pytest

import priceflow as pf
import priceflow_bench as bench
from conftest import ROOT, read_csv
from priceflow_bench.reports import bars, drawing, sentences, verdict
from priceflow_bench.reports.sizes import figures_of_sizes
from priceflow_bench.reports.sizes_drawing import draw_sizes
from priceflow_bench.results import COLUMNS, read_results, rows_csv


def made_up(label, nodes, seed=0, family="grid", **more):
    names = {"scenario": f"{family}-{nodes}", "group": family, "nodes": nodes, "seed": seed, "status": "ok"}
    names |= {"controller": label, "label": label, "knows": "supply", "block": "generated networks"}
    scores = {"integral_error": 0.1 * (1 + seed), "tracking_error": 1.0, "run_seconds": nodes**2 / 100}
    return dict.fromkeys(COLUMNS) | names | scores | more


def sweep(labels, **more):
    return [made_up(label, nodes, seed, **more) for label in labels for nodes in (10, 20, 40) for seed in range(3)]


def drawn(rows):
    (sizes,) = figures_of_sizes(rows, {})
    return sizes, draw_sizes(sizes, drawing.looks(rows))


def test_the_figure_leads_the_page_in_place_of_the_tall_ones(cli, tmp_path):
    (tmp_path / "results.csv").write_bytes(rows_csv(sweep(["mine", "$other_"], levelling_floor=0.05)))
    assert cli("report", "results.csv").status == 0
    page = html.unescape((tmp_path / "report.html").read_text("utf-8"))
    first_caption = page.partition("<figcaption>")[2].partition("</figcaption>")[0]
    assert "From 10 to 40 nodes the run time grows by a factor of 16 for mine (slope 2.0)" in first_caption
    assert "against the number of nodes" not in page
    for name in ("sizes", "error-size-grid", "runtime-size-grid"):
        assert {path.suffix for path in tmp_path.glob(f"figures/{name}.*")} == {".png", ".pdf", ".csv"}
    points = {(row["label"], row["metric"], row["nodes"]): row for row in read_csv("figures/sizes.csv")}
    error = points["mine", "integral_error", "20"]
    assert [float(error[key]) for key in ("low", "value", "high")] == pytest.approx([0.1, 0.2, 0.3])
    assert float(points["", "levelling_floor", "20"]["value"]) == 0.05


def test_each_family_with_three_sizes_gets_a_figure():
    rows = [*sweep(["a"]), *sweep(["a"], family="ring"), made_up("a", 5, family="tree"), made_up("a", 9, family="tree")]
    assert [sizes.family for sizes in figures_of_sizes(rows, {})] == ["grid", "ring"]


def test_of_many_controllers_eight_are_drawn_and_the_others_are_named():
    rows = sweep("abcdefghi") + sweep(["pricing"], integral_error=9.0)
    sizes, figure = drawn(rows)
    looks = {(line.get_color(), line.get_marker()) for line in figure.axes[0].lines}
    assert len(looks) == len(figure.axes[0].lines) == 8
    assert "pricing" in sizes.labels
    assert sizes.caption.endswith("also has h and i.")


def test_no_panel_is_empty_where_no_line_has_a_capacity():
    _, figure = drawn(sweep(["a"], peak_utilisation=0.0))
    assert [axes.get_ylabel() for axes in figure.axes] == ["relative flow error", "run time (s)"]


def test_the_stored_suite_has_a_row_for_each_experiment_and_the_papers_law_is_exact():
    rows = read_results(ROOT / "results/sizes/results.csv")
    sizes, figure = drawn(rows)
    assert [experiment.name for experiment in sizes.experiments] == ["following", "recovering"]
    assert len(figure.axes) == 6
    following, recovering = (experiment.rows for experiment in sizes.experiments)
    assert max(row["integral_error"] for row in following if row["label"] in ("pricing", "safe")) < 1e-5
    assert all(row["integral_error"] > row["levelling_floor"] for row in recovering if row["unlevelled_share"] < 0.1)


def test_a_block_starts_generated_networks_and_files_at_the_optimal_prices(depots, tmp_path):
    suite = tmp_path / "suite.toml"
    suite.write_text(f"""initial_prices = "optimal"
[[cases]]
families = ["ring"]
sizes = [5]
[[cases]]
scenarios = ["{depots.as_posix()}"]
""")
    for name in ("ring-5", "depots"):
        scenario = bench.suite_scenario(suite, name)
        optimum = pf.solve(scenario.network, scenario.supply.value(0))
        assert scenario.prices == pytest.approx(optimum.prices, abs=1e-6)


def test_another_word_for_the_initial_prices_is_refused(cli, tmp_path):
    (tmp_path / "suite.toml").write_text('families = ["ring"]\nsizes = [5]\ninitial_prices = 3')
    assert 'initial_prices must be "optimal"' in cli("bench", "suite.toml").err


def ranked_with_slips(unlevelled):
    """Of 20 runs, `rare` leaves so many unlevelled, and `once` overloads a line in one."""
    rows = []
    for seed in range(20):
        rows += [
            made_up("never", 9, seed, integral_error=0.04, unlevelled_share=1.0),
            made_up("once", 9, seed, integral_error=0.05, capacity_violation=0.1 * (seed == 0)),
            made_up("rare", 9, seed, integral_error=0.12, unlevelled_share=0.15 * (seed < unlevelled)),
            made_up("clean", 9, seed, integral_error=0.22 + seed / 1000),
        ]
    (block,) = verdict.blocks(rows)
    return block


def test_unlevelled_storage_counts_only_in_over_a_tenth_of_the_runs():
    assert [one.label for one in ranked_with_slips(2).overall.ranked] == ["rare", "clean", "never", "once"]
    assert [one.label for one in ranked_with_slips(3).overall.ranked] == ["clean", "never", "once", "rare"]


def test_the_headline_counts_each_mark_and_hides_no_better_controller_that_slipped_once():
    advice = sentences.best(ranked_with_slips(1))
    assert advice.startswith("rare does best")
    assert "rare leaves the storage unlevelled in 1 of 20 runs, which is too rare to count." in advice
    assert "never scores lower, but it leaves the storage unlevelled in 20 of 20 runs." in advice
    assert "once scores lower, but it overloads a line in 1 of 20 runs." in advice


def test_a_verdict_gives_no_digits_of_an_error_that_is_not_resolved():
    (block,) = verdict.blocks([made_up("pricing", 16, integral_error=3e-9), made_up("lagging", 16)])
    assert "is under 1e-5" in sentences.best(block)
    assert "scores under 1e-5" in sentences.papers_law(block)


def test_a_bar_gives_no_digits_of_an_error_that_is_not_resolved():
    (block,) = verdict.blocks([made_up("pricing", 16, integral_error=3e-9), made_up("lagging", 16)])
    (axes,) = bars.draw_bars(bars.ranking(block)).axes
    assert {"under 1e-5", "0.1"} <= {text.get_text().strip() for text in axes.texts}
