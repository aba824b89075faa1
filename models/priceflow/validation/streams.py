"""The random streams. Each use of a seed has a stream of its own, so that no draw moves when another is added."""

from enum import Enum

import numpy as np


class Stream(Enum):
    """The numbers decide what every stored seed means, so they never change.

    That keeps some shared by accident, which are listed here as second names. A new stream takes a number from 1,000
    on, since `LIMIT_ERROR` goes on with one more for each table.
    """

    HARMONICS = 1
    COST_ERROR = 2
    FORECAST_ERROR = 3
    FAILED_EDGE = 4
    NOISE = 5
    INITIAL_LEVELS = 6
    DAILY_PROFILE = 7
    FORECAST_DRIFT = 8
    TOLL_ERROR = 9
    TOWN = TOLL_ERROR
    LIMIT_ERROR = 10
    DISPATCH_LOAD = LIMIT_ERROR + 1
    SUPPLY_CHAIN = LIMIT_ERROR + 2
    TABLE = 1000
    STRATA = 1001
    BOUND = 1002
    LEARNING = 1003
    SPILL_TRIALS = 1004

    def generator(self, seed: int, *keys: int, offset: int = 0) -> np.random.Generator:
        """The draws of a seed. Each choice of further `keys`, such as a step, has independent ones."""
        return np.random.default_rng([seed, self.value + offset, *keys])
