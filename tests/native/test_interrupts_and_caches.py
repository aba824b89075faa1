"""Interrupts, and things outside a problem that must not reach its results."""

import errno
import os
import random
import signal
import subprocess
import sys
import threading
import time

import pytest

import priceflow as pf
from priceflow.problem.flow import Problem
from priceflow.solvers.ipopt import IpoptSolver
from priceflow.solvers.units import Units
from priceflow_bench.sweep import lock, workers

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's signals")


@pytest.fixture
def ctrl_c():
    """A test runner in the background ignores SIGINT."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


INTERRUPTED = """
import os, signal, sys
import priceflow as pf
from priceflow.problem.flow import Problem
from priceflow.solvers.ipopt import IpoptSolver
from priceflow.solvers.units import Units

signal.signal(signal.SIGINT, signal.default_int_handler)
network = pf.generate_network("grid", 400)
supply = pf.Harmonics.random(network)
solver, stops = IpoptSolver(Problem.of(network), Units.of(network, 1)), 0
expected = solver.solve(supply.value(0), cold=True).flows
for _ in range(100):
    try:
        print("ready", flush=True)
        while True:
            solver.solve(supply.value(stops), cold=True)
    except KeyboardInterrupt:
        stops += 1
print(stops, abs(solver.solve(supply.value(0), cold=True).flows - expected).max() < 1e-9)
"""


def test_a_hundred_interrupts_inside_ipopt_are_clean_stops(backend):
    """The signals come from another process, so that they can arrive while Ipopt holds the interpreter."""
    rng, pipes = random.Random(0), {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen([sys.executable, "-c", INTERRUPTED], **pipes) as child:
        try:
            for _ in range(100):
                assert child.stdout.readline() == "ready\n"
                time.sleep(rng.uniform(0.002, 0.03))
                child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=60)[0] == "100 True\n" and child.returncode == 0
        finally:
            child.kill()


def test_an_interrupt_stops_ipopt_within_an_iteration(backend, ctrl_c, monkeypatch):
    from priceflow.solvers import backends

    network, calls = pf.generate_network("grid", 25), []
    solver = IpoptSolver(Problem.of(network), Units.of(network, 1))
    supply = pf.Harmonics.random(network, amplitude=5).value(0)
    assert solver.solve(supply, cold=True).iterations > 3

    class Recorded(backends.Iterate):
        def __init__(self, *values):
            super().__init__(*values)
            calls.append(self.iterations)

    class Start:
        """Ctrl-C arrives just as Ipopt is handed its starting point."""

        rows, bounds = solver._past[0].rows * 0, solver._past[0].bounds * 0

        @property
        def x(self):
            signal.raise_signal(signal.SIGINT)
            return self.bounds

    monkeypatch.setattr(backends, "Iterate", Recorded)
    with pytest.raises(KeyboardInterrupt):
        solver._cold(-supply[1:], [], Start())
    assert calls[0] <= 1 and signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.parametrize("controller", ["ipopt", "safe"])
def test_the_command_exits_130(cli, depots, ctrl_c, backend, controller, monkeypatch):
    simulate = pf.simulate

    def interrupted(*arguments, **options):
        threading.Timer(0.1, os.kill, (os.getpid(), signal.SIGINT)).start()
        while True:
            simulate(*arguments, **options)

    monkeypatch.setattr(pf, "simulate", interrupted)
    result = cli("run", depots, "--controller", controller, "--instants", "2")
    assert (result.status, result.err) == (130, "priceflow: interrupted.\n")


KERNEL = """
import numpy as np
from priceflow.native.jit import kernel

@kernel
def double(values):
    return 2 * values[0]

print(double(np.ones(1)), sum(double.stats.cache_hits.values()))
"""


def test_a_damaged_or_full_kernel_cache_costs_only_a_compilation(tmp_path):
    (tmp_path / "script.py").write_text(KERNEL)

    def run(*before):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        command = [*before, sys.executable, "-B", "script.py"]
        return subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True).stdout

    assert run("sh", "-c", 'ulimit -f 0; exec "$@"', "sh") == "2.0 0\n" == run()
    for pattern in ("*.nbi", "*.nbc"):
        (path,) = tmp_path.rglob(pattern)
        data = path.read_bytes()
        # Zeros inside the machine code leave a file that still unpickles.
        path.write_bytes(data[:50] if pattern == "*.nbi" else data[:300] + bytes(600) + data[900:])
        assert run() == "2.0 0\n"
    assert run() == "2.0 1\n"


def test_processes_that_need_one_kernel_compile_it_once(tmp_path):
    (tmp_path / "script.py").write_text("import logging\nlogging.basicConfig(level=logging.INFO)\n" + KERNEL)
    options = {"cwd": tmp_path, "env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}, "text": True}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    processes = [subprocess.Popen([sys.executable, "-B", "script.py"], **options, **pipes) for _ in range(3)]
    outputs = sorted(process.communicate() for process in processes)
    assert [out for out, _ in outputs] == ["2.0 0\n", "2.0 1\n", "2.0 1\n"]
    assert ["compiling the numerical kernels" in err for _, err in outputs] == [True, False, False]


def test_without_flock_a_live_sweep_keeps_its_folder_and_a_dead_one_does_not(tmp_path, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr("fcntl.flock", no_locks)
    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.05)
    with lock.locked(tmp_path), pytest.raises(pf.InputError, match="another sweep"), lock.locked(tmp_path):
        pass
    (tmp_path / ".lease").write_text("left by a sweep that was killed on another host")
    with lock.locked(tmp_path):
        assert b"killed" not in (tmp_path / ".lease").read_bytes()
    assert not (tmp_path / ".lease").exists()


def test_a_worker_does_not_inherit_dasks_allocator_setting(monkeypatch):
    monkeypatch.setenv("MALLOC_TRIM_THRESHOLD_", "65536")
    monkeypatch.setattr(subprocess, "Popen", lambda *_, env, **__: env)
    environment = workers._Worker(1, 0).process
    assert "PATH" in environment and "MALLOC_TRIM_THRESHOLD_" not in environment
