"""The parts of one scenario as the arguments of another."""

import numpy as np
import pytest

import priceflow as pf
from conftest import fault


def test_every_part_is_accepted_again():
    old = fault("store-limit-end-stamps")
    parts = {name: getattr(old, name) for name in ("storage", "prices", "tolls", "limits", "outages", "disturbances")}
    new = pf.Scenario(old.network, old.supply, horizon=old.horizon, step=old.step, **parts)
    assert pf.plan(new).total_cost == pytest.approx(8)


def test_a_random_supply_stays_random_and_can_run_for_longer():
    old = fault("amounts-one-time")
    new = pf.Scenario(old.network, old.supply, horizon=5 * 24, step=24, shortage=100)
    assert new.is_random
    assert pf.bound(new, runs=0).expected_cost == pytest.approx(5 * 20)


def test_replace_leaves_the_scenario_as_it_is():
    old = fault("amounts-one-time")
    new = old.replace(horizon=72)
    assert (old.horizon, new.horizon) == (48, 72)
    assert np.array_equal(new.supply.at(old.times[:-1]), old.supply.at(old.times[:-1]))
