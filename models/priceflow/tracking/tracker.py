"""Damped Newton on the dual."""

import numpy as np

from priceflow.arrays import Array
from priceflow.errors import RunError
from priceflow.linalg.laplacian import LaplacianSolver
from priceflow.network.graph import Network


def optimal_prices(network: Network, supply: Array) -> Array:
    solver, prices = LaplacianSolver(network), np.zeros(len(network.nodes))

    def imbalance(at: Array) -> Array:
        return network.incidence @ network.costs.g(network.differences(at)) + supply

    for _ in range(100):
        residual = imbalance(prices)
        if np.abs(residual).max() <= 1e-11 * np.abs(supply).max():
            return prices
        step = solver.solve(network.costs.h(network.differences(prices)), residual)
        while np.linalg.norm(imbalance(prices - step)) > np.linalg.norm(residual):
            step /= 2
        prices = prices - step
    raise RunError("found no optimal prices")
