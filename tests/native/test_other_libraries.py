"""What priceflow assumes of HiGHS, Numba and Gymnasium."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from scipy import sparse

from priceflow.solvers.highs import Numbers, Programme
from priceflow.validation.errors import RunError


def python(code, **environment):
    command = [sys.executable, "-c", code]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | environment, check=False)


def transport(size):
    """Each of `size` sources sends one unit to as many sinks."""
    rows = sparse.vstack([sparse.kron(sparse.eye(size), np.ones(size)), sparse.kron(np.ones(size), sparse.eye(size))])
    costs = np.random.default_rng(0).random(size * size)
    return rows, Numbers(costs, 0 * costs, 0 * costs + np.inf, np.ones(2 * size))


@pytest.fixture
def usual_handler():
    """A shell ignores SIGINT in a job that it starts in the background."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


@pytest.mark.usefixtures("usual_handler")
def test_ctrl_c_stops_highs_before_its_optimum():
    programme = Programme(*transport(80))
    programme.highs.cbSimplexInterrupt.subscribe(lambda _: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        programme.solve()
    assert programme.highs.getModelStatus().name == "kInterrupt"


def test_presolve_is_on_again_after_a_retry():
    programme = Programme(*transport(10))
    programme.highs.setOptionValue("simplex_iteration_limit", 1)
    with pytest.raises(RunError, match="no optimum"):
        programme.solve()
    assert programme.highs.getOptionValue("presolve")[1] == "choose"


def test_a_problem_that_highs_refuses_is_an_error():
    matrix, numbers = transport(2)
    with pytest.raises(RunError, match="HiGHS refuses"):
        Programme(matrix, numbers._replace(demand=1e30 * numbers.demand))


def test_a_workers_threads_reach_highs_although_it_has_solved_before():
    code = """
import numpy as np
from priceflow.solvers import use_threads
from priceflow.solvers.highs import Numbers, Programme
for count in (None, 3, 1):
    if count:
        use_threads(count)
    programme = Programme(np.ones((1, 2)), Numbers(np.arange(2.0), np.zeros(2), np.ones(2), np.ones(1)))
    programme.solve()
    print(programme.highs.getOptionValue("threads")[1])
"""
    assert python(code).stdout.split() == ["0", "3", "1"]


def test_without_numbas_private_parts_a_kernel_only_loses_its_cache(monkeypatch):
    from priceflow.native import cache, jit

    monkeypatch.delattr("numba.core.caching.FunctionCache")
    monkeypatch.setattr(cache, "_tolerant_class", cache._tolerant_class.__wrapped__)

    def double(x):
        return 2 * x

    assert jit.kernel(double)(21) == 42


def test_numba_without_its_compiler_is_refused_in_plain_words():
    assert "NUMBA_DISABLE_JIT is set" in python("import priceflow.native.jit", NUMBA_DISABLE_JIT="1").stderr


def test_the_environments_id_works_if_priceflow_is_imported_first():
    pytest.importorskip("gymnasium")
    found = python("import priceflow, gymnasium; print(gymnasium.spec('priceflow/Network-v0').name)")
    assert found.stdout.strip() == "Network"
