"""What a user's controller may count on, and what a run shows of itself."""

import pytest

import priceflow as pf
from conftest import FAULTS
from priceflow.simulation.trajectory import WholeRun


@pytest.fixture
def pair():
    network = pf.Network([("a", "b")], pf.Quadratic(1))
    return pf.Scenario(network, pf.Harmonics.constant(network, {"a": 1, "b": -1}), horizon=1, step=0.25)


def test_a_controllers_attributes_are_its_own(pair):
    class Diary(pf.SampledController):
        def step(self, model, seen):
            self._notes = self._solver_used = self._earlier_setup_seconds = self.start_report = 7
            return [1.0]

    run = pf.simulate(pair, Diary())
    assert (run.notes, run.effort.solver) == ((), None)


def test_an_error_in_the_last_call_says_which_call_it_was(cli):
    folder = FAULTS / "extra-last-step"
    failed = cli("run", folder / "scenario.toml", "--controller", f"{folder / 'even.py'}:Even")
    assert "(even.py, line 12). This was the last call of `step`, at the horizon" in failed.err


def test_showing_a_run_solves_nothing(pair, monkeypatch):
    monkeypatch.delattr(WholeRun, "integral_error")
    assert repr(pf.simulate(pair, "tracker")).startswith(f"Trajectory({pair.network}, 5 instants from t = 0 to 1")
