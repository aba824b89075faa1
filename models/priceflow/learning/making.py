"""Makes and registers the environment. Gymnasium is imported only then."""

import importlib.util
import os
import sys
from dataclasses import replace
from importlib.machinery import SourceFileLoader
from typing import TYPE_CHECKING, Any

from priceflow.plant.scenario import Scenario
from priceflow.validation.errors import InputError

if TYPE_CHECKING:
    from priceflow.learning.environment import NetworkEnv

ENVIRONMENT_ID = "priceflow/Network-v0"


def register() -> None:
    try:
        import gymnasium
    except ImportError:
        raise InputError("the environment needs the extra `gym`: pip install gymnasium") from None
    if ENVIRONMENT_ID not in gymnasium.registry:
        gymnasium.register(ENVIRONMENT_ID, "priceflow.learning.environment:NetworkEnv")


class _AfterImport:
    """An import hook that registers the environment as soon as Gymnasium has been imported, and then leaves."""

    def __init__(self) -> None:
        self._searching = False

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        if name != "gymnasium" or self._searching:
            return None
        self._searching = True
        try:
            spec: Any = importlib.util.find_spec(name)
        finally:
            self._searching = False
        if spec is None or not isinstance(spec.loader, SourceFileLoader):
            return None
        loader: Any = spec.loader
        load = loader.exec_module

        def load_and_register(module: Any) -> None:
            load(module)
            sys.meta_path[:] = [finder for finder in sys.meta_path if finder is not self]
            register()

        loader.exec_module = load_and_register
        return spec


def register_with_gymnasium() -> None:
    """Gymnasium is slow to import. So if the program does not have it yet, this waits until it does."""
    if sys.modules.get("gymnasium"):
        register()
    else:
        sys.meta_path.insert(0, _AfterImport())


def make_env(
    scenario: Scenario | str | os.PathLike[str],
    action: str = "flows",
    horizon: float = 24.0,
    episode: float | None = None,
    period: tuple[float, float] | None = None,
) -> "NetworkEnv":
    """Make a Gymnasium environment that steps a scenario on the enforced plant. A step's reward is minus its cost.

    Args:
        scenario: A scenario, or the path of its file.
        action: "flows" takes a number in [−1, 1] for each edge, from its lower to its upper bound in that step.
            "stores" takes one for each store, from emptying to filling it as fast as it can, for `dispatch`.
        horizon: How far ahead the observation shows the forecast.
        episode: How long each episode lasts. It starts at a random step. By default it is the whole period.
        period: The times between which all episodes lie. By default it is the whole scenario.

    Returns:
        The environment. It has `observation_names` and `action_names`, and `scores()` for a finished episode.

    Example:
        >>> env = pf.make_env("scenario.toml", horizon=1)
        >>> observation, info = env.reset(seed=0)
        >>> observation, reward, done, _, info = env.step(env.action_space.sample())
        >>> info["time"]
        0.1
    """
    register()
    import gymnasium

    from priceflow.learning.environment import NetworkEnv

    environment = NetworkEnv(scenario, action, horizon, episode, period)
    arguments = {"scenario": scenario, "action": action, "horizon": horizon, "episode": episode, "period": period}
    environment.spec = replace(gymnasium.spec(ENVIRONMENT_ID), kwargs=arguments, order_enforce=False)
    return environment
