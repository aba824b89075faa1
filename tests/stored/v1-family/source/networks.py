import priceflow as pf


def district(size, seed, weight=1.0):
    network = pf.Network([(k, (k + 1) % size) for k in range(size)], pf.Quadratic(weight))
    return pf.Scenario(network, pf.Harmonics.random(network, seed=seed), horizon=1, step=0.1)
