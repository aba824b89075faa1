"""From a controller of one's own to a paper's table: sweeps, scores, tuned rivals, verdicts, tables and plots."""

import json
import shutil
import subprocess

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.stats import ttest_rel

import priceflow as pf
import priceflow_bench as bench
from conftest import edit, program, read_csv, unpainted
from priceflow_bench import tuning
from priceflow_bench.reports import drawing, sentences, verdict
from priceflow_bench.results import COLUMNS
from priceflow_bench.sweep.suite import load_suite

NASTY = "=Ours_5% & $x^2$ | <b>"
SUITE = f"""
families = ["ring"]
sizes = [4]
horizon = 1.0
step = 0.1
instants = 3
seeds = {{ count = 2 }}
scores = ["scores.py:Effort", "scores.py:fragile"]
controllers = [{{ name = "pi", label = "{NASTY}" }}, {{ name = "safe", tuned = "plain" }}]
disturbances = {{ noise = [0, 0.1] }}
"""
SCORES = """
def Effort(run, truth):
    return float((run.flows**2).sum())


def fragile(run, truth):
    return 1 / int(run.prices is not None)
"""


@pytest.fixture(scope="module")
def paper(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    (folder / "suite.toml").write_text(SUITE)
    (folder / "scores.py").write_text(SCORES)
    git = [program("git"), "-C", folder, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for command in (["init", "-q"], ["add", "."], ["commit", "-qm", "Start"]):
        subprocess.run(git + command, check=True)
    with unpainted(), pytest.warns(UserWarning, match="ranks pi at the default gains"):
        frame = bench.run_suite(folder / "suite.toml", folder / "out", jobs=2)
    return folder, frame


def test_a_rows_scenario_gives_its_scores_again(paper):
    folder, frame = paper
    row = frame.iloc[-1]
    assert (row["scenario"], row["seed"], row["noise"]) == ("ring-4 noise=0.1", 1, 0.1)
    assert row["label"] == "safe(gain=16, storage_gain=0.41)"
    for source in (folder / "suite.toml", folder / "out"):
        scenario = bench.suite_scenario(source, row["scenario"], seed=1)
        run = pf.simulate(scenario, pf.make_controller("safe", gain=16, storage_gain=0.41), instants=3)
        assert run.integral_error == pytest.approx(row["integral_error"], rel=1e-6)
        assert (run.flows**2).sum() == pytest.approx(row["Effort"])
    with pytest.raises(pf.InputError, match="has the seeds 0, 1"):
        bench.suite_scenario(folder / "suite.toml", row["scenario"])


def test_a_score_that_raises_fails_only_its_own_cell(paper):
    frame = paper[1]
    ours = frame[frame["controller"] == "pi"]
    assert set(frame["status"]) == {"ok"} and frame["Effort"].notna().all()
    assert frame["fragile"].isna().tolist() == (frame["controller"] == "pi").tolist()
    assert ours["message"].str.contains(r"fragile failed: ZeroDivisionError.*scores.py, line 7").all()


def test_own_scores_and_swept_keys_reach_the_report_and_compare(paper):
    folder, frame = paper
    out = folder / "out"
    assert {row["noise"] for row in read_csv(out / "tidy.csv") if row["metric"] == "Effort"} == {"0.0", "0.1"}
    assert len(read_csv(out / "verdict.csv")) == 2 and not list(out.glob("figures/ranking*"))
    assert len(list(out.glob("figures/sweep*.pdf"))) == 3
    assert "with noise from 0 to 0.1" in (out / "report.html").read_text("utf-8")
    assert bench.compare_results(out, frame).passed
    assert "Effort" in bench.compare_results(out, frame.assign(Effort=2 * frame["Effort"])).findings[0].detail


def test_the_provenance_has_the_users_commit(paper):
    head = subprocess.run(["git", "-C", paper[0], "rev-parse", "HEAD"], capture_output=True, text=True, check=True)
    assert json.loads((paper[0] / "out/provenance.json").read_text())["user_commit"] == head.stdout.strip()


def test_a_changed_score_runs_again_and_a_stored_one_is_reproduced(paper, cli, tmp_path):
    folder = shutil.copytree(paper[0], tmp_path / "copy")
    edit(folder / "scores.py", "**2", "**4")
    one = ["--filter", "noise=0", "--filter", "seed=0", "--filter", "label=safe", "--no-report"]
    assert "(1 run, 0 stored)" in cli("bench", folder / "suite.toml", "--out", folder / "out", *one).out
    (folder / "scores.py").unlink()
    assert cli("reproduce", folder / "out", "--no-report").status == 0
    assert read_csv(folder / "out/reproduced/results.csv")[0]["Effort"]


def test_a_table_has_the_medians_and_keeps_labels_as_text(paper, cli, tmp_path):
    folder, frame = paper
    table = bench.table(folder / "out", "Effort", columns="noise", labels={"safe": "Safe law"})
    assert table.index.tolist() == [NASTY, "Safe law"]
    expected = frame.groupby(["controller", "noise"])["Effort"].median().unstack()
    assert table.to_numpy() == pytest.approx(expected.to_numpy())
    assert "<b>" not in cli("table", folder / "out").out
    assert cli("table", folder / "out", "--out", "t.csv").status == 0
    assert read_csv("t.csv")[0]["controller"] == f"'{NASTY}"
    assert cli("table", folder / "out", "--score", "Effort", "--score", "fragile", "--out", "t.tex").status == 0
    document = r"\documentclass{article}\usepackage{booktabs}\begin{document}\input{t}\end{document}"
    (tmp_path / "main.tex").write_text(document)
    command = [program("pdflatex"), "-halt-on-error", "-interaction=nonstopmode", "-no-shell-escape", "main.tex"]
    assert subprocess.run(command, capture_output=True, check=False).returncode == 0


@pytest.mark.painted
def test_a_plot_draws_on_the_users_axes(paper, cli):
    folder, frame = paper
    axes = Figure().subplots()
    bench.plot(frame, "noise", "Effort", filters=["label=safe"], labels={"noise": "sigma"}, ax=axes)
    (line,) = axes.lines
    safe = frame[frame["controller"] == "safe"]
    assert line.get_ydata() == pytest.approx(safe.groupby("noise")["Effort"].median().to_numpy())
    assert (line.get_label().split()[0], axes.get_xlabel()) == ("safe", "sigma")
    assert cli("plot", folder / "out", "--x", "noise", "--out", "noise.png").status == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["table", "--score", "effort"], "Effort"),
        (["table", "--rows", "noise", "--columns", "seed"], "pool several controllers"),
        (["table", "--label", "saf=x"], "labels: "),
        (["table", "--out", "t.docx"], "must end in"),
        (["plot", "--x", "delay"], "noise"),
    ],
)
def test_a_wrong_choice_is_named(paper, cli, arguments, message):
    done = cli(arguments[0], paper[0] / "out", *arguments[1:])
    assert done.status == 2 and message in done.err


def loaded(tmp_path, text):
    (tmp_path / "scores.py").write_text("def regret(run, truth):\n    return 0\n")
    (tmp_path / "laws.py").write_text("import priceflow as pf\nclass Own(pf.SampledController):\n    label: str = ''\n")
    (tmp_path / "suite.toml").write_text(f'families = ["ring"]\nsizes = [4]\n{text}')
    return load_suite(tmp_path / "suite.toml")


def test_any_number_of_a_block_may_be_a_list(tmp_path):
    suite = loaded(tmp_path, "step = [0.1, 0.2]\namplitude = [1, 2]\nplant = { shortage = [3, 4], spill = 1 }")
    recipe = suite.cases[-1].scenario["recipe"]
    assert len(suite.cases) == 8 and suite.cases[-1].columns["scenario"] == "ring-4 step=0.2 amplitude=2 shortage=4"
    assert (recipe["step"], recipe["amplitude"], recipe["plant"]) == (0.2, 2, {"shortage": 4, "spill": 1})


def test_one_number_is_still_one_seed(tmp_path):
    suite = loaded(tmp_path, "seeds = 20")
    assert [case.columns["seed"] for case in suite.cases] == [20] and "count = 20" in suite.notes[0]


def test_labels_and_tuned_settings_combine_with_parameters(tmp_path):
    entries = [
        '{ name = "resilient", tuned = "plain", use_frequencies = false, gain = [1, 2], label = "Blind" }',
        '{ name = "laws.py:Own", label = "kept" }',
    ]
    suite = loaded(tmp_path, f"controllers = [{', '.join(entries)}]")
    assert [case.columns["label"] for case in suite.cases] == ["Blind(gain=1)", "Blind(gain=2)", "Own(label=kept)"]
    expected = {"use_frequencies": False, "gain": 1, "storage_gain": 4, "bandwidth": 96}
    assert suite.cases[0].controller["parameters"] == expected and not suite.notes


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('controllers = [{ name = "pi", tuned = "tanks" }]', "plain"),
        ('controllers = [{ name = "tracker", tuned = "plain" }]', "no tuned settings for tracker"),
        ('scores = ["scores.py:regret"]', "taken by another column"),
        ('scores = ["scores.py:missing"]', "unknown function 'missing'"),
        ("disturbances = { noise = [] }", "noise is an empty list"),
        ("disturbances = { noise = [0.1, -1] }", "noise must"),
    ],
)
def test_a_wrong_suite_is_refused_before_it_runs(tmp_path, text, message):
    with pytest.raises(pf.InputError, match=message):
        loaded(tmp_path, text)


def rows_of(errors, metric="integral_error", **more):
    """`errors` has a list over the seeds for each label."""
    base = dict.fromkeys(COLUMNS) | {"scenario": "s", "status": "ok", "knows": "supply"} | more
    return [
        base | {"label": label, "controller": label.partition("(")[0], "seed": seed, metric: value}
        for label, values in errors.items()
        for seed, value in enumerate(values)
    ]


@pytest.mark.parametrize("seeds", [3, 20])
def test_controllers_that_differ_only_by_chance_tie_in_95_of_100_trials(seeds):
    rng = np.random.default_rng(27)
    ties = []
    for _ in range(400):
        errors = rng.lognormal(sigma=0.5, size=seeds) * rng.lognormal(sigma=0.2, size=(2, seeds))
        (block,) = verdict.blocks(rows_of(dict(zip("ab", errors, strict=True))))
        ties.append(block.overall.winner is None)
    assert 0.92 < np.mean(ties) < 0.985


def test_pairing_finds_a_small_lead_among_scenarios_that_vary_much():
    rng = np.random.default_rng(0)
    ours = rng.uniform(1, 9, 8)
    theirs = ours + rng.normal(0.1, 0.02, 8)
    first, second = verdict.verdict_rows(rows_of({"ours": ours, "theirs": theirs}))
    assert (first["outcome"], first["wins"], second["wins"]) == ("winner", 1, 0)
    interval = ttest_rel(theirs, ours).confidence_interval()
    assert (second["difference_low"], second["difference_high"]) == pytest.approx(tuple(interval))


@pytest.mark.parametrize(
    ("errors", "metric", "words"),
    [
        ({"a": [0.1, 0.1], "b": [9, 9]}, "integral_error", "too few seeds"),
        ({"a": [1, 5, 2], "b": [3, 2, 4]}, "integral_error", "3 seeds cannot tell a from b"),
        ({"a": [1e-9] * 3, "b": [2e-9] * 3}, "integral_error", "no clear winner"),
        ({"a": [1.0] * 3, "b": [3.0] * 3}, "missed_saving", "No controller saves anything"),
        ({"a(k=1)": [1.0] * 3, "a(k=2)": [3.0] * 3}, "integral_error", "no variation"),
        ({"a(k=1)": [1.0, 1.1, 0.9], "a(k=2)": [3.0] * 3}, "integral_error", "a(k=1) does best"),
    ],
)
def test_a_verdict_claims_no_more_than_the_runs_show(errors, metric, words):
    (block,) = verdict.blocks(rows_of(errors, metric))
    assert words in sentences.best(block)


def test_generated_and_real_networks_are_ranked_apart():
    kinds = {"grid-4": "generated networks", "ring-4": "generated networks", "case14": "real networks"}
    rows = [row for name, kind in kinds.items() for row in rows_of({"a": [1]}, scenario=name, block=kind)]
    assert list(map(sentences.heading, verdict.blocks(rows))) == ["Two generated networks", "case14"]


def test_each_law_has_a_colour_of_its_own():
    looks = drawing.looks(rows_of({f"law{k}(gain={gain})": [1] for k in range(20) for gain in (1, 2)}))
    assert len({looks[f"law{k}"]["color"] for k in range(20)}) == 20
    assert looks["law0(gain=1)"] != looks["law0(gain=2)"]


def test_a_report_warns_of_the_figures_that_it_lacks_the_data_for(paper, tmp_path):
    with pytest.warns(UserWarning, match=r"errors\.csv is not beside"):
        bench.write_report(paper[1].head(1), tmp_path)


def test_an_interrupted_search_gives_its_best_setting():
    network = pf.generate_network("ring", 4)
    scenario = pf.Scenario(network, pf.Harmonics.random(network), horizon=1, step=0.5)

    def press_ctrl_c():
        raise KeyboardInterrupt

    with pytest.raises(tuning.Interrupted) as caught:
        bench.tune("pi", [scenario], progress=press_ctrl_c)
    best = caught.value.best
    assert best == bench.tune("pi", [scenario], budget=2)
    assert best.objective == pytest.approx(
        best.parts["error"] * (1 + best.parts["work"]) + 10 * best.parts["violation"]
    )
