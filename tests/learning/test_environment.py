"""The Gymnasium environment and Policy."""

import numpy as np
import pytest

import priceflow as pf
from conftest import STARTER_NAMES
from priceflow_bench import run_suite

gymnasium = pytest.importorskip("gymnasium")


def some_policy(environment):
    shape = (len(environment.action_names), len(environment.observation_names))
    weights = np.random.default_rng(0).normal(size=shape) / np.sqrt(shape[1])
    return lambda observation: np.tanh(weights @ observation)


def play(environment, act, seed):
    observation, _ = environment.reset(seed=seed)
    rewards, done = [], False
    while not done:
        observation, reward, done, _, _ = environment.step(act(observation))
        rewards.append(reward)
    return rewards


@pytest.mark.parametrize("action", ["flows", "stores"])
@pytest.mark.parametrize("name", STARTER_NAMES)
def test_gymnasiums_checker_passes_and_rewards_sum_to_minus_the_cost(starter, name, action):
    from gymnasium.utils.env_checker import check_env

    scenario = pf.load_scenario(starter(name))
    environment = pf.make_env(scenario, action, horizon=6 * scenario.step, episode=12 * scenario.step)
    check_env(environment)
    act = some_policy(environment)
    rewards = play(environment, act, seed=1)
    run = pf.simulate(environment.episode, pf.Policy(act, like=environment))
    assert len(rewards) == 12
    assert sum(rewards) == pytest.approx(-run.total_cost, rel=1e-9)
    assert environment.scores().total_cost == pytest.approx(run.total_cost, rel=1e-9)


@pytest.mark.learning
def test_the_checker_of_stable_baselines3_passes(starter):
    from stable_baselines3.common import env_checker as checker

    for name in STARTER_NAMES:
        path = starter(name)
        for action in ("flows", "stores"):
            checker.check_env(pf.make_env(path, action))


def test_a_seed_fixes_the_episode_and_its_disturbances_within_the_period(starter):
    scenario = pf.load_scenario(starter("battery")).enforcing(pf.Disturbances(forecast_error=0.3, toll_error=0.3))
    environment = pf.make_env(scenario, episode=6, period=(10, 20))
    first = [environment.reset(seed=seed) for seed in range(40)]
    assert {info["time"] for _, info in first} == {10, 11, 12, 13, 14}
    assert len({observation.tobytes() for observation, _ in first}) == 40
    assert np.array_equal(environment.reset(seed=7)[0], first[7][0])


def test_the_observation_shows_the_forecast_that_mpc_gets_and_not_the_truth(starter):
    exact = pf.load_scenario(starter("battery"))
    environment = pf.make_env(exact.enforcing(pf.Disturbances(forecast_error=0.3)), horizon=4)
    columns = [environment.observation_names.index(f"supply[home]+{lead}") for lead in range(4)]
    shown = environment.reset(seed=5)[0][columns]
    true = pf.make_env(exact, horizon=4).reset()[0][columns]
    home = pf.Simulator(exact).model.network.nodes.index("home")
    told, truth = (
        pf.Simulator(scenario, "forecast", horizon=4).reset().forecast.supply[:, home]
        for scenario in (environment.episode, exact)
    )
    assert shown / true == pytest.approx(told / truth, rel=1e-6)
    assert not np.allclose(shown, true, rtol=1e-3)


def test_actions_span_the_bounds_of_the_step(starter):
    environment = pf.make_env(starter("battery"))
    environment.reset()
    assert environment.step(np.array([1, 0, -1, 5, -5]))[4]["flows"] == pytest.approx([0, 3.5, 0, 3, 0])


@pytest.mark.parametrize(
    ("action", "words"), [([0, np.nan, 0, 0, 0], "NaN for 'import'"), ([0, 0], "shape"), ("go", "numbers")]
)
def test_a_faulty_action_is_named_and_leaves_the_episode_usable(starter, action, words):
    environment = pf.make_env(starter("battery"))
    environment.reset()
    expected = environment.step(np.zeros(5))
    environment.reset()
    with pytest.raises(pf.InputError, match=words):
        environment.step(action)
    observation, reward, *_ = environment.step(np.zeros(5))
    assert reward == expected[1] and np.array_equal(observation, expected[0])


def test_vector_environments_agree_in_one_process_and_in_several(starter):
    path = starter("supply-chain")
    rewards = []
    for mode, options in (("sync", {}), ("async", {"context": "spawn"})):
        many = gymnasium.make_vec("priceflow.gym:priceflow/Network-v0", 2, mode, options, scenario=path, episode=5)
        many.reset(seed=3)
        rewards.append([many.step(np.zeros((2, 3), np.float32))[1] for _ in range(12)])
        many.close()
    assert np.array_equal(*rewards)
    assert rewards[0][0][0] != rewards[0][0][1]


def test_a_policy_in_a_suite_is_reported_beside_mpc(starter, tmp_path):
    path = starter("battery")
    (path.parent / "agent.py").write_text(
        "import numpy as np\nimport priceflow as pf\n"
        f"environment = pf.make_env({str(path)!r}, action='stores')\n"
        "idle = pf.Policy(lambda observation: np.zeros(1), like=environment, name='idle')\n"
    )
    (path.parent / "suite.toml").write_text('scenarios = ["scenario.toml"]\ncontrollers = ["mpc", "agent.py:idle"]\n')
    rows = run_suite(path.parent / "suite.toml", tmp_path / "out").set_index("controller")
    assert rows.missed_saving["idle"] == pytest.approx(1, abs=1e-3)
    assert rows.missed_saving["mpc"] < 0.1
    assert "idle" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
