"""How far a mean over random draws can be trusted."""

import math
from collections.abc import Sequence

import numpy as np

from priceflow.validation.arrays import Array


def student_interval(values: Sequence[float] | Array, confidence: float = 0.95) -> tuple[float, float]:
    """For the mean of two or more independent values, by Student's t."""
    from scipy.special import stdtrit

    count = len(values)
    mean = float(np.mean(values))
    reach = float(stdtrit(count - 1, (1 + confidence) / 2) * np.std(values, ddof=1) / math.sqrt(count))
    return mean - reach, mean + reach
