"""A controller with an unusual state, or one that returns the wrong thing, gets the right result or a plain error."""

import casadi as ca
import numpy as np
import pytest

import priceflow as pf


def line(**options):
    network = pf.Network([("a", "b"), ("b", "c"), ("a", "c")], pf.Quadratic(1))
    supply = pf.Harmonics(network, [("a", 1, 1, 0), ("c", -1, 1, 0)])
    return pf.Scenario(network, supply, horizon=2, step=0.5, **options)


class FirstColumn(pf.ContinuousController):
    def start(self, model, seen):
        return {"table": np.array([[1.0, 2.0], [3.0, 4.0], [5.0, 6.0]])}

    def flows(self, model, state, seen):
        return state["table"][:, 0]

    def rate(self, model, state, seen):
        return {"table": ca.DM([[1, 0], [2, 0], [3, 0]]) + 0 * state["table"]}


def test_a_matrix_state_keeps_its_shape():
    flows = pf.simulate(line(), FirstColumn()).flows
    assert flows[0] == pytest.approx([1, 3, 5])
    assert flows[-1] == pytest.approx([3, 7, 11])


def test_a_law_that_returns_nan_is_told_so():
    class Root(FirstColumn):
        def rate(self, model, state, seen):
            return {"table": ca.sqrt(1 - seen.time) + 0 * state["table"]}

    with pytest.raises(pf.RunError, match="returned NaN"):
        pf.simulate(line(), Root())


@pytest.mark.parametrize("answer", [{"a-b": 1.0}, "flows"])
def test_a_step_that_returns_no_numbers_is_told_what_it_should_return(answer):
    class Wrong(pf.SampledController):
        def step(self, model, seen):
            return answer

    with pytest.raises(pf.RunError, match="a step needs 3 flows as numbers"):
        pf.simulate(line(), Wrong())


def test_noise_says_that_it_also_holds_the_measurements():
    noisy, held = (
        pf.simulate(line(disturbances=pf.Disturbances(**keys)), "pricing") for keys in ({"noise": 1e-12}, {"hold": 0.5})
    )
    assert "hold = 0.5 alone" in noisy.notes[0]
    assert not held.notes
    assert noisy.flows == pytest.approx(held.flows, abs=1e-6)


@pytest.mark.parametrize("enforced", [False, True])
def test_a_run_shows_every_entry_of_the_state_in_its_shape(enforced):
    run = pf.simulate(line(enforce_limits=enforced), FirstColumn(), instants=3)
    expected = np.array([[1, 2], [3, 4], [5, 6]]) + run.times[:, None, None] * np.array([[1, 0], [2, 0], [3, 0]])
    assert run.states["table"] == pytest.approx(expected)
    assert run.plot(states=True).axes[-1].get_ylabel() == "state: table"


class DualNewton(pf.SampledController):
    measures = ("supply",)
    records = ("prices", "size")

    def start(self, model, seen):
        self.prices = model.initial_prices.copy()

    def step(self, model, seen):
        differences = model.incidence.T @ self.prices
        imbalance = model.incidence @ model.g(differences) + seen.supply
        self.prices -= model.solve(model.h(differences), imbalance)
        self.size = np.abs(imbalance).max()
        return model.g(model.incidence.T @ self.prices)


def test_a_sampled_dual_method_is_exact_on_quadratic_costs_and_shows_what_it_records():
    run = pf.simulate(line(), DualNewton())
    supply = np.sin(run.times)
    assert run.flows == pytest.approx(np.outer(supply, [1, 1, 2]) / 3)
    assert run.states["prices"] == pytest.approx(np.outer(supply, [-1, 0, 1]) / 3)
    assert run.states["size"] == pytest.approx(np.abs(np.diff(supply, prepend=0)))


def test_a_recorded_name_that_does_not_exist_is_an_error():
    class Forgetful(DualNewton):
        records = ("eta",)

    with pytest.raises(pf.RunError, match="records names 'eta'"):
        pf.simulate(line(), Forgetful())
