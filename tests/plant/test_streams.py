"""NumPy does not promise the same random numbers across its versions. If these move, stored seeds mean other runs."""

import pytest

import priceflow as pf
from priceflow.validation.streams import Stream
from priceflow_bench import load_problem

# The first uniform, normal and whole number of each stream with the seed 0.
FIRST_DRAWS = {
    "HARMONICS": [0.8897387912781343, 0.10296768001436127, 522157],
    "COST_ERROR": [0.08082403917318748, -0.5998504999444954, 979463],
    "FORECAST_ERROR": [0.8949727407898387, -0.2802535553958334, 503842],
    "FAILED_EDGE": [0.8830719356077292, 0.07221458223837603, 450615],
    "NOISE": [0.38213610129812814, -0.09475262912443741, 696403],
    "INITIAL_LEVELS": [0.41209234750155577, -0.4475715755713424, 451049],
    "DAILY_PROFILE": [0.03886106209751605, -0.6101165189019804, 796656],
    "FORECAST_DRIFT": [0.7596867520633693, -0.12807235763467148, 316631],
    "TOLL_ERROR": [0.5670919928835728, -0.7843205126404786, 258410],
    "LIMIT_ERROR": [0.4985816961367955, -0.908471968899496, 291746],
    "DISPATCH_LOAD": [0.5198980982279455, -0.12283564424999371, 141621],
    "SUPPLY_CHAIN": [0.42366158937171916, -0.8268668032323288, 922915],
    "TABLE": [0.39977503180879925, -0.42305590280387534, 376152],
    "STRATA": [0.4142415954067241, -0.2711737225018676, 914743],
    "BOUND": [0.3906263644221035, -0.06093581640197744, 148312],
    "LEARNING": [0.4084354530768919, -0.6533890220513943, 492193],
    "SPILL_TRIALS": [0.9152570327526359, -0.539103931993197, 106572],
}


@pytest.mark.parametrize("stream", Stream)
def test_a_stream_starts_as_it_always_has(stream):
    draws = [stream.generator(0).random(), stream.generator(0).standard_normal(), stream.generator(0).integers(10**6)]
    assert draws == FIRST_DRAWS[stream.name]


def test_a_generated_network_is_as_it_always_was():
    edges = pf.generate_network("small-world", 8, seed=1).to_pandas()
    assert edges["weight"][:2].tolist() == pytest.approx([1.92569554, 0.71623942])
    assert edges["target"].str.cat() == "2367344568566788"


def test_a_shops_poisson_demand_is_as_it_always_was():
    shop = load_problem("shop1", horizon=6, seed=1)
    assert (-shop.supply.integrals(shop.times)[:, 1]).tolist() == [4.0, 5.0, 3.0, 7.0, 6.0, 8.0]
