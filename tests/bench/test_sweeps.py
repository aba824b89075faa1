"""Suites, users' controllers, the cache, and sweeps that are killed."""

import json
import os
import random
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress

import psutil
import pytest

from conftest import ROOT, edit, read_csv
from priceflow_bench.results import ACCURACY, IDENTITY
from priceflow_bench.sweep.lock import locked

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's signals and process groups")

BUILT_IN = """
import ctypes, os, sys, time
import numpy as np
import priceflow as pf

class Idle(pf.SampledController):
    def step(self, model, seen):
        print("chatter on standard output")
        return np.zeros(len(model.network.edges))

class Raises(Idle):
    def step(self, model, seen):
        return 1 / 0

class Nan(Idle):
    def step(self, model, seen):
        return np.full(len(model.network.edges), np.nan)

class LateNan(pf.ContinuousController):
    def flows(self, model, state, seen):
        return (0.3 - seen.time) ** 0.5 * np.ones(len(model.network.edges))

class Explodes(pf.ContinuousController):
    measures = ("storage",)
    def flows(self, model, state, seen):
        return 100 * model.incidence.T @ seen.storage

class Peeks(Idle):
    def step(self, model, seen):
        return seen.supply

class Fussy(Idle):
    def start(self, model, seen):
        raise pf.NotApplicable("needs a tree")

class Hangs(Idle):
    def step(self, model, seen):
        ctypes.PyDLL(None).sleep(600)  # in C, holding the interpreter's lock, as a solver would

class Crashes(Idle):
    def step(self, model, seen):
        ctypes.string_at(0)

class Exits(Idle):
    def step(self, model, seen):
        os._exit(0)

class Hoards(Idle):
    def step(self, model, seen):
        hoard = []
        for _ in range(100):
            hoard.append(np.ones(2**22))
            time.sleep(0.01)

class Imports(Idle):
    def start(self, model, seen):
        assert {"numba", "pyomo.core", "scipy.integrate", "scipy.optimize"} <= sys.modules.keys()
        self.messages = int("--multiprocessing-fork" in sys.orig_argv)  # which marks a spawned process

class Interrupted(Idle):
    def start(self, model, seen):
        with open(os.environ["RUN_LOG"], "a") as log:
            log.write("tried\\n")
        os.kill(os.getpid(), 2)

class Logged(pf.SampledController):
    measures = ("storage",)
    gain: float = 1.0
    def start(self, model, seen):
        with open(os.environ["RUN_LOG"], "a") as log:
            log.write(f"{len(model.network.nodes)} {self.gain}\\n")
        time.sleep(0.12)
    def step(self, model, seen):
        return -self.gain * model.network.differences(seen.storage)
"""
FAMILY = """
import priceflow as pf

def line(size, seed):
    network = pf.generate_network("path", size, seed=seed)
    return pf.Scenario(network, pf.Harmonics.random(network, seed=seed), horizon=0.5, step=0.05)
"""
SMALL = 'families = ["ring"]\nsizes = [4, 5]\nhorizon = 0.5\nstep = 0.05\ninstants = 3\n'
MANY = SMALL + 'controllers = [{ name = "mine.py:Logged", gain = [1, 2, 3, 4, 5, 6, 7, 8] }]'


@pytest.fixture(scope="module")
def run_log(tmp_path_factory):
    """The file in which controllers note their runs. All tests use the same, so that they can share their workers."""
    path = tmp_path_factory.mktemp("log") / "runs.log"
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("RUN_LOG", str(path))
        yield path


@pytest.fixture
def suite(tmp_path, monkeypatch, run_log):
    monkeypatch.chdir(tmp_path)
    run_log.write_text("")
    (tmp_path / "mine.py").write_text(BUILT_IN)

    def write(text):
        (tmp_path / "suite.toml").write_text(text)
        return tmp_path / "suite.toml"

    return write


def accuracy(folder):
    return [[row[key] for key in (*IDENTITY, "status", *ACCURACY)] for row in read_csv(f"{folder}/results.csv")]


def bench_command(*arguments):
    return [sys.executable, "-m", "priceflow_bench", "bench", "suite.toml", "--no-report", *map(str, arguments)]


def wait_for(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def runs(run_log):
    return run_log.read_text().splitlines()


def gone(processes):
    def alive(process):
        with suppress(psutil.NoSuchProcess):
            return process.status() != psutil.STATUS_ZOMBIE

    return not any(map(alive, processes))


def test_a_suite_crosses_its_axes_and_filters_choose(cli, suite, depots):
    path = suite(
        'controllers = ["safe", { name = "pricing", gain = [1, 2], storage_gain = [0, 1] }]\n'
        '[[cases]]\nfamilies = ["ring", "grid"]\nsizes = [4, 9]\nseeds = [0, 1, 2]\n'
        '[[cases]]\nscenarios = ["depots/scenario.toml"]\nseeds = [0, 1]\n'
    )
    assert cli("bench", path, "--dry-run").out.endswith("65 cases\n")
    filters = ["--filter", "scenario=grid-*", "--filter", "seed=0", "--filter", "seed=2", "--filter", "controller=safe"]
    assert cli("bench", path, "--dry-run", *filters).out.endswith("\n4 cases\n")
    assert "There are: ring-4" in cli("bench", path, "--dry-run", "--filter", "scenario=tree*").err
    assert not os.path.exists("results")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (SMALL + "sedes = [1]", "Did you mean 'seeds'"),
        (SMALL.replace("ring", "rnig"), "Did you mean 'ring'"),
        (SMALL.replace("ring", "regular"), "even number"),
        (SMALL + 'controllers = [{ name = "pi", gain = 1 }]', "Valid: proportional, integral"),
        (SMALL + 'controllers = ["mine.py:Idel"]', "Did you mean 'Idle'"),
        (SMALL + 'controllers = ["yours.py:Idle"]', "no such file"),
        (SMALL + "disturbances = { hold = 0.07 }", "whole number of steps"),
        (SMALL + "[[cases]]\n[[cases]]\nswitch = 0.2", "both called"),
        ('scenarios = ["none.toml"]', "no such file"),
        ("", "give `scenarios`"),
    ],
)
def test_a_bad_suite_is_refused_before_anything_runs(cli, suite, text, words):
    result = cli("bench", suite(text), "--out", "out")
    assert result.status == 2 and words in result.err and "suite.toml" in result.err
    assert not os.path.exists("out")


def test_list_shows_everything_and_every_built_in_suite_loads(cli):
    listing = cli("list").out
    assert all(word in listing for word in ("primal-dual", "kleinrock")) and len(listing.splitlines()) < 45
    assert ["storage_gain", "1.0"] in [line.split() for line in cli("list", "pricing").out.splitlines()]
    assert "case118" in cli("list", "problems").out
    for name in ("smoke", "default", "full", "speed", "scale", "robustness", "real", "storage", "solvers"):
        assert f"  {name} " in listing and cli("bench", name, "--dry-run").status == 0


def test_every_misbehaving_controller_leaves_its_row(cli, suite):
    expected = {
        "Raises": ("failed", "ZeroDivisionError: division by zero (mine.py, line 13)"),
        "Nan": ("failed", "returned NaN"),
        "LateNan": ("failed", "NaN"),
        "Explodes": ("failed", "diverged"),
        "Peeks": ("failed", "'supply' was not measured"),
        "Fussy": ("skipped", "needs a tree"),
        "Hangs": ("timeout", "4 s"),
        "Crashes": ("failed", "SIGSEGV"),
        "Exits": ("failed", "exited with status 0"),
        "Hoards": ("failed", "out of memory"),
        "Idle": ("ok", ""),
    }
    names = json.dumps([f"mine.py:{name}" for name in expected])
    path = suite(SMALL.replace("4, 5", "4") + f"timeout = 4\nmemory_gib = 0.7\ncontrollers = {names}")
    assert cli("bench", path, "--out", "out", "--no-report").status == 3
    rows = read_csv("out/results.csv")
    assert [row["controller"] for row in rows] == list(expected)
    for row in rows:
        status, reason = expected[row["controller"]]
        assert row["status"] == status and reason in row["message"], row
        assert (row["tracking_error"] == "") == (status != "ok") and "nan" not in row.values()
    assert "(0 run, 11 stored)" in cli("bench", path, "--out", "out", "--no-report").out
    again = cli("bench", path, "--out", "out", "--no-report", "--retry-failed", "--filter", "controller=[NI]*")
    assert "(1 run, 1 stored)" in again.out


def test_a_users_controller_runs_from_anywhere_and_by_entry_point(cli, suite, depots, tmp_path, monkeypatch):
    source = shutil.copy(ROOT / "examples/my_controller.py", tmp_path / "leaky_plugin.py")
    assert len(source.read_text().splitlines()) < 30
    assert (
        cli("run", depots, "--controller", "leaky_plugin.py:Leaky", "--set", "leak=0.1", "--instants", "2").status == 0
    )
    (tmp_path / "leaky-1.dist-info").mkdir()
    (tmp_path / "leaky-1.dist-info/METADATA").write_text("Name: leaky\nVersion: 1\n")
    (tmp_path / "leaky-1.dist-info/entry_points.txt").write_text(
        "[priceflow.controllers]\nleaky = leaky_plugin:Leaky\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    assert "leaky Prices rise" in " ".join(cli("list").out.split())
    path = suite(SMALL + 'controllers = ["leaky_plugin.py:Leaky", { name = "leaky", gain = 10 }]')
    assert cli("bench", path, "--out", "out").status == 0
    by_file, by_entry_point = read_csv("out/results.csv")[:2]
    assert by_file["tracking_error"] == by_entry_point["tracking_error"] != ""
    assert {row["series"] for row in read_csv("out/figures/error-time-ring-5.csv")} == {"Leaky", "Leaky(gain=10)"}


def test_an_edit_reruns_just_what_depends_on_it(cli, suite, depots, triangle, tmp_path):
    (tmp_path / "helper.py").write_text("GAIN = 1\n")
    (tmp_path / "scale.txt").write_text("1")
    (tmp_path / "edited.py").write_text(
        "import pathlib, helper, priceflow as pf\nclass Own(pf.SampledController):\n    measures = ('storage',)\n"
        "    def step(self, model, seen):\n"
        "        scale = float(pathlib.Path(__file__).with_name('scale.txt').read_text())\n"
        "        return -0.5 * scale * helper.GAIN * model.network.differences(seen.storage)\n"
    )
    path = suite(
        'scenarios = ["depots/scenario.toml", "triangle/scenario.toml"]\ninstants = 2\n'
        'controllers = ["tracker", "edited.py:Own"]'
    )

    def changed(*arguments):
        """The rows that were timed anew."""
        before = read_csv("out/results.csv")
        assert cli("bench", path, "--out", "out", "--no-report", *arguments).status == 0
        return [
            k for k, row in enumerate(read_csv("out/results.csv")) if row["run_seconds"] != before[k]["run_seconds"]
        ]

    cli("bench", path, "--out", "out", "--no-report")
    first = accuracy("out")
    os.utime(depots.with_name("edges.csv"))
    assert changed() == []
    for file, old, new in (("edited.py", "0.5", "0.4"), ("helper.py", "1", "2"), ("scale.txt", "1", "2")):
        before = accuracy("out")
        edit(tmp_path / file, old, new)
        assert changed() == [1, 3] and accuracy("out")[1] != before[1]
    edit(depots.with_name("edges.csv"), "0.4", "0.6")
    assert changed() == [0, 1] and accuracy("out")[0] != first[0]
    last = accuracy("out")
    for k, entry in enumerate((tmp_path / "out/cache").glob("[!.]*")):
        data = entry.read_bytes()
        entry.write_bytes(data[:-1] if k % 2 else data.replace(b"ok", b"OK", 1))
    assert changed() == [0, 1, 2, 3] and accuracy("out") == last
    assert changed("--fresh") == [0, 1, 2, 3] and accuracy("out") == last


def test_a_sweep_killed_at_random_moments_resumes_to_the_same_rows(cli, suite, tmp_path, run_log):
    cli("bench", suite(MANY), "--out", "whole", "--no-report", "--jobs", "2")
    run_log.write_text("")
    rng, saved = random.Random(0), {}
    for whole_tree in (False, True, False):
        sweep, started = psutil.Popen(bench_command("--out", "broken")), len(runs(run_log))
        wait_for(lambda: len(runs(run_log)) >= started + 2)  # noqa: B023
        time.sleep(rng.uniform(0, 0.2))
        workers = sweep.children(recursive=True)
        for process in [*reversed(workers), sweep] if whole_tree else [sweep]:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        sweep.wait()
        wait_for(lambda: gone(workers), 20)  # noqa: B023
        saved |= {p: p.read_bytes() for p in (tmp_path / "broken/cache").glob("[!.]*") if p not in saved}
    assert len(saved) >= 4 and not (tmp_path / "broken/results.csv").exists()
    assert cli("bench", "suite.toml", "--out", "broken", "--no-report").status == 0
    assert accuracy("broken") == accuracy("whole")
    # An entry holds its timings, so one that was run again would differ. A kill costs only the case under way.
    assert all(path.read_bytes() == data for path, data in saved.items())
    assert len(set(runs(run_log))) == 16 and len(runs(run_log)) <= 16 + 3


def test_ctrl_c_leaves_no_worker_behind(suite, run_log):
    suite(SMALL + 'controllers = ["mine.py:Logged", "mine.py:Hangs"]')
    command = bench_command("--out", "out", "--jobs", "2")
    # A test runner in the background ignores SIGINT, which its children would inherit.
    sweep = psutil.Popen(
        command, stderr=subprocess.PIPE, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    )
    wait_for(lambda: len(runs(run_log)) == 2 and len(sweep.children(recursive=True)) == 4)
    workers = sweep.children(recursive=True)
    sweep.send_signal(signal.SIGINT)
    message = sweep.communicate(timeout=30)[1].decode()
    assert sweep.returncode == 130 and "resumes" in message and "Traceback" not in message
    wait_for(lambda: gone(workers), 5)


def test_a_case_that_gets_sigint_is_tried_again_and_never_stored(cli, suite, run_log):
    path = suite(SMALL.replace("4, 5", "4") + 'controllers = ["mine.py:Interrupted"]')
    for tries in (2, 4):
        assert "(1 run, 0 stored)" in cli("bench", path, "--out", "out", "--no-report").out
        assert len(runs(run_log)) == tries and "SIGINT" in read_csv("out/results.csv")[0]["message"]


def test_the_spelling_of_a_number_is_not_part_of_a_key(cli, suite):
    text = SMALL + 'controllers = [{ name = "pi", integral = 2 }]\ndisturbances = { noise = 1 }'
    cli("bench", suite(text), "--out", "out", "--no-report")
    respelt = suite(text.replace("= 2 ", "= 2.0 ").replace("= 1 ", "= 1.0 "))
    assert "(0 run, 2 stored)" in cli("bench", respelt, "--out", "out", "--no-report").out


def test_spawn_gives_the_rows_of_fork_and_times_no_import(cli, suite, monkeypatch):
    path = suite(SMALL.replace("4, 5", "4") + 'controllers = ["pricing", "mine.py:Imports"]')
    cli("bench", path, "--out", "fork", "--no-report")
    monkeypatch.setenv("PRICEFLOW_START_METHOD", "spawn")
    assert cli("bench", path, "--out", "spawn", "--no-report").status == 0
    assert accuracy("spawn") == accuracy("fork")
    assert [read_csv(f"{how}/results.csv")[1]["messages"] for how in ("fork", "spawn")] == ["0", "1"]


def test_a_second_sweep_into_one_folder_is_refused(suite, tmp_path):
    suite(SMALL)
    with locked(tmp_path / "out"):
        second = subprocess.run(bench_command("--out", "out"), capture_output=True, text=True)
    assert second.returncode == 2 and "another sweep" in second.stderr


@pytest.mark.parametrize("writes_left", [1, 4])
def test_a_full_disk_spoils_nothing(cli, suite, tmp_path, monkeypatch, writes_left):
    cli("bench", suite(SMALL), "--out", "out", "--no-report")
    earlier, calls = (tmp_path / "out/results.csv").read_bytes(), iter(range(99))

    def sync(_):
        if next(calls) >= writes_left:
            raise OSError(28, "No space left on device")

    path = suite(SMALL + 'controllers = ["pricing", "safe"]')
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", sync)
        result = cli("bench", path, "--out", "out", "--no-report")
    assert result.status == 3 and "the disk is full" in result.err
    assert (tmp_path / "out/results.csv").read_bytes() == earlier and not list((tmp_path / "out").rglob("*partial"))
    assert f"({max(2 - writes_left, 0)} run" in cli("bench", path, "--out", "out", "--no-report").out


def test_dask_gives_the_serial_rows_although_a_worker_is_killed(cli, suite, depots, tmp_path, run_log):
    pytest.importorskip("distributed")
    (tmp_path / "family.py").write_text(FAMILY)
    from_file = '[[cases]]\nscenarios = ["depots/scenario.toml"]\ncontrollers = ["pricing"]'
    from_function = '[[cases]]\nfamilies = ["family.py:line"]\ncontrollers = ["pricing"]'
    path = suite("\n".join([MANY, "[[cases]]", from_file, from_function]))
    cli("bench", path, "--out", "serial", "--no-report")
    run_log.write_text("")
    (tmp_path / "far").mkdir()
    (tmp_path / "bare").mkdir()
    for package in ("priceflow", "priceflow_bench"):
        (tmp_path / f"bare/{package}.py").write_text("raise ImportError")

    def start(role, *arguments):
        command = [sys.executable, "-m", f"distributed.cli.dask_{role}", "--host", "127.0.0.1", "--no-dashboard"]
        options = ["--dashboard-address", "127.0.0.1:0", "--scheduler-file", "scheduler.json", *arguments]
        # The scheduler's machine has no priceflow.
        lacking = {"PYTHONPATH": str(tmp_path / "bare")} if role == "scheduler" else {}
        return psutil.Popen(
            [*command, *options], cwd=tmp_path / "far", stderr=subprocess.DEVNULL, env=os.environ | lacking
        )

    processes = [
        start("scheduler", "--port", "0"),
        *(start("worker", "--nthreads", "1", "--no-nanny") for _ in range(2)),
    ]
    try:
        contact = tmp_path / "far/scheduler.json"
        wait_for(lambda: contact.exists() and contact.read_text().endswith("}"))
        address = json.loads(contact.read_text())["address"]
        processes.append(psutil.Popen(bench_command("--out", "cluster", "--scheduler", address)))
        wait_for(lambda: len(runs(run_log)) >= 2 and any(len(p.children(recursive=True)) == 2 for p in processes[1:3]))
        victim = max(processes[1:3], key=lambda worker: len(worker.children(recursive=True)))
        orphans = victim.children(recursive=True)
        victim.kill()
        # The workers cannot be reading the client's files: those are gone.
        shutil.rmtree(depots.parent)
        (tmp_path / "mine.py").unlink()
        (tmp_path / "family.py").unlink()
        assert len(runs(run_log)) < 16 and processes[-1].wait(120) == 0
        assert accuracy("cluster") == accuracy("serial")
        wait_for(lambda: gone(orphans), 10)
    finally:
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                process.kill()


def test_reproduce_needs_only_the_folder_and_reports_differences(cli, suite, depots, tmp_path):
    path = suite('scenarios = ["depots/scenario.toml"]\ninstants = 3\ncontrollers = ["pricing", "mine.py:Logged"]')
    cli("bench", path, "--out", "out", "--no-report")
    provenance = json.loads((tmp_path / "out/provenance.json").read_text())
    assert {"commit", "ipopt_backend", "cpu", "threads"} <= provenance.keys() and "casadi" in provenance["versions"]
    shutil.rmtree(depots.parent)
    (tmp_path / "mine.py").unlink()
    same = cli("reproduce", "out", "--no-report")
    assert same.status == 0 and "are the same" in same.out and "0 results differ" in same.out
    edit(tmp_path / "out/results.csv", read_csv("out/results.csv")[0]["tracking_error"], "0.5")
    edit(tmp_path / "out/provenance.json", provenance["versions"]["casadi"], "0.0.1")
    other = cli("reproduce", "out", "--no-report")
    assert other.status == 1 and "0.0.1" in other.out and "depots / pricing: tracking_error 0.5 →" in other.out
    next((tmp_path / "out/inputs").iterdir()).write_text("x")
    assert "is damaged" in cli("reproduce", "out").err


def test_a_malformed_scheduler_address(cli):
    pytest.importorskip("distributed")
    result = cli("bench", "smoke", "--scheduler", "nonsense://127.0.0.1:1")
    assert result.status == 2 and "no Dask scheduler" in result.err
