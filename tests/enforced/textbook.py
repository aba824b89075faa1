"""Small problems whose least expected cost is published."""

import priceflow as pf


def hydro_thermal():
    """From SDDP.jl's examples (Dowson and Kapelevich, 2021), as is the next."""
    kinds = {"fuel": pf.Reservoir(), "lake": pf.Store(0, 200, 200, spill=0, end="free"), "town": pf.Junction()}
    network = pf.Network([("lake", "town"), ("fuel", "town")], pf.Linear(), edges=["hydro", "thermal"], kinds=kinds)
    supply = pf.Samples(network, [0, 0, 0], {"lake": [0, 50, 100], "town": [-150] * 3}, random="outcomes")
    tolls = pf.Tolls(network, range(3), {"thermal": [50, 100, 150]}, interpolation="step")
    return pf.Scenario(network, supply, horizon=3, step=1, tolls=tolls)


def air_conditioning():
    kinds = {"works": pf.Reservoir(), "store": pf.Store(0, 100, 0, holding=50, end="free")}
    network = pf.Network([("works", "store")] * 2, [pf.Linear(100, upper=200), pf.Linear(300)], kinds=kinds)
    demand = pf.Samples(network, [0, 1, 1, 2, 2], {"store": [-100, -100, -300, -100, -300]}, random="outcomes")
    return pf.Scenario(network, demand, horizon=3, step=1)
