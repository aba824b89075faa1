"""Turns a forecast of the means into a cautious one, which gives a plan its safety stock."""

from collections import deque
from dataclasses import replace

import numpy as np

from priceflow.controllers.forecast import Forecast
from priceflow.validation.arrays import Array

_OUTCOMES = 50


def _margins(values: Array, probabilities: Array, quantile: float) -> Array:
    """For each column, by how much the value that is passed with this probability lies above the mean."""
    margins = np.zeros(values.shape[1])
    for column in np.flatnonzero((values != values[0]).any(axis=0) & np.isfinite(values).all(axis=0)):
        order = values[:, column].argsort()
        own, chances = values[order, column], probabilities[order]
        margins[column] = np.interp(1 - quantile, chances.cumsum() - chances / 2, own) - chances @ own
    return margins


class Caution:
    """Each later supply, and each edge's upper limit, becomes the amount that is there with the chance `quantile`.

    A step's margins are found once, when it enters the window. So it must be given every step's forecast in turn.
    """

    def __init__(self, quantile: float) -> None:
        self._quantile = quantile
        self._margins = deque[Array]()

    def shift(self) -> None:
        if self._margins:
            self._margins.popleft()

    def __call__(self, forecast: Forecast) -> Forecast:
        later = slice(1, max(forecast.remaining, 1))
        for row in range(len(self._margins) + 1, later.stop):
            outcomes, probabilities = forecast.outcomes(row, _OUTCOMES)
            self._margins.append(_margins(np.hstack([outcomes.supply, outcomes.upper]), probabilities, self._quantile))
        if later.stop == 1:
            return forecast
        supply, upper = forecast.supply.copy(), forecast.upper.copy()
        of_supply, of_upper = np.hsplit(np.array(self._margins), [supply.shape[1]])
        supply[later] += of_supply
        upper[later] += of_upper
        return replace(forecast, supply=supply, upper=np.maximum(upper, forecast.lower))
