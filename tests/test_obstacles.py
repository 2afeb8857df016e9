"""Limits that can be passed on either side."""

import numpy as np
import pytest
from support import assert_engines_fly_alike

from gym_newton_refine import Refiner
from plants.obstacles import MOVING, STANDING, STEPS, Vehicle, field


@pytest.fixture(scope="module", params=["point mass", "car"])
def vehicle(request):
    return Vehicle(request.param)


def standing(*centres):
    """A field with those obstacles, and the others far off."""
    far = [[50, 50]] * (STANDING + MOVING - len(centres))
    return np.tile([*centres, *far], (STEPS + 1, 1, 1))


def fly(vehicle, centres):
    refiner = Refiner(vehicle.task, vehicle.policy)
    refiner.set_reference(centres.reshape(len(centres), -1))
    return vehicle.fly(lambda x, t: refiner.refine(x).action, centres)


def test_no_flight_enters_a_standing_obstacle_and_nearly_all_arrive(vehicle):
    flights, _ = vehicle.refined(range(500, 540))
    assert flights[:, 0].max() < 0.02 and flights[:, 2].mean() >= 0.9


def test_an_obstacle_dead_ahead_is_passed(vehicle):
    depth, _, arrived = fly(vehicle, standing([2, 0]))
    assert depth < 0.02 and arrived


def test_it_stops_where_there_is_no_way_through(vehicle):
    angles = np.linspace(0, 2 * np.pi, STANDING, endpoint=False)
    depth, _, arrived = fly(vehicle, standing(*0.7 * np.c_[np.cos(angles), np.sin(angles)]))
    assert depth < 0.02 and not arrived


def test_the_engines_agree():
    vehicle, centres = Vehicle("point mass"), field(1)
    task = vehicle.task.replace(reference=centres.reshape(len(centres), -1), horizon=10)
    assert_engines_fly_alike(task, vehicle.policy, np.zeros(4), steps=3)
