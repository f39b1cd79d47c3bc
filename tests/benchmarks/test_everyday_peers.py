"""The peers of the everyday runs keep the balances that their equations imply."""

import numpy as np
import pytest
from scipy.integrate import trapezoid

from benchmarks.peers.everyday import PEERS
from benchmarks.problems.everyday import EVERYDAY, YEAR


def outputs(name, grid):
    return EVERYDAY[name], PEERS[name].method(EVERYDAY[name], grid)()


@pytest.mark.slow
def test_all_that_is_fed_leaves_the_column():
    run, outlet = outputs("solutes", 200)
    np.testing.assert_allclose(trapezoid(outlet, run.times, axis=0), 10 * 20, rtol=5e-3)


def test_the_inventory_leaves_by_the_implanted_side():
    run, curves = outputs("implantation", 38)
    inventory, flux = curves.T
    assert inventory[-1] < 1e-3 * inventory[0]
    assert trapezoid(flux, run.times) == pytest.approx(inventory[0], rel=0.1)


@pytest.mark.slow
def test_each_unit_of_fuel_uses_three_of_oxygen():
    _, masses = outputs("plume", 5)
    fuel, oxygen = masses[0]
    entered = 3e-7 * 30 * YEAR
    burnt = 0.05 * entered - fuel
    assert burnt > 0
    assert oxygen == pytest.approx(8e-3 * (0.3 * 300 * 150 - entered) - 3 * burnt, rel=1e-4)


@pytest.mark.slow
def test_the_two_spots_feed_alike_and_the_reaction_takes_a_part():
    _, masses = outputs("spots", 10)
    a, b, c = masses[0]
    fed = 0.1 * np.pi * 0.05**2 * 5
    assert a == pytest.approx(b, rel=5e-3)
    assert 0 < 10 * c < fed - a < 10 * c * 5
