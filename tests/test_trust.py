"""Trust by degrees, under effects that no estimate explains."""

import functools

import numpy as np
import pytest
from support import actions_of

from gym_newton_refine import NewtonRefine, Refiner
from gym_newton_refine.model.description import describe
from gym_newton_refine.model.hidden import augmented
from gym_newton_refine.symbolic.graph import has_jump
from plants import machines
from plants.effects import Effects, compare
from plants.faults import drone, fly_seeds

pytestmark = [pytest.mark.usefixtures("long_flights")]


@functools.cache
def made(name):
    machine = getattr(machines, name)()
    return machine, Refiner(machine.task, machine.agent, adapt=True)


@pytest.mark.filterwarnings("ignore:.*trust in the model")
@pytest.mark.parametrize(
    ("name", "effects"),
    [
        pytest.param(
            "quadrotor",
            {"delay_jitter": 1},
            marks=pytest.mark.xfail(
                reason="a skipped command passes for a long delay, and one crashes"
            ),
        ),
        ("cartpole", {"delay_jitter": 2}),
        ("quadrotor", {"encoder": 0.012}),
        ("quadrotor", {"noise": 0.1}),
        ("quadrotor", {"flex": 0.2}),
        ("quadrotor", {"backlash": 0.15}),
        ("quadrotor", {"repeated": 0.3}),
        ("cartpole", {"constants": {"length": 0.3}}),
        ("cartpole", {"constants": {"length": -0.3}}),
        ("cartpole", {"coulomb": 0.15}),
        ("cartpole", {"flex": 0.1}),
    ],
    ids=str,
)
def test_it_does_no_harm(name, effects):
    machine, refiner = made(name)
    alone, refined, change = compare(machine, Effects(**effects), refiner, range(5))
    assert change > -0.05 and refined.crashed <= alone.crashed


def test_a_noisy_drone_flies_calmly_and_keeps_its_limits(agent):
    env = NewtonRefine(drone(observation_noise=0.01), agent)
    changes = [np.diff(actions_of(env, agent, 250, seed)[25:], axis=0) for seed in range(5)]
    assert np.sqrt(np.mean(np.square(changes))) <= 0.12
    assert 0 < env.estimate.trust < 1 and "trust" in str(env.estimate) and not env.estimate
    (returns, violations, *_), alone = (fly_seeds(each, agent, range(5)) for each in (env, env.env))
    assert returns.mean() >= alone[0].mean() and violations.mean() < alone[1].mean() / 5


@pytest.mark.filterwarnings("ignore:.*trust in the model")
def test_the_trust_grows_back_once_the_noise_has_gone(agent):
    env, random, trusts = drone(), np.random.default_rng(0), []
    refiner = Refiner(env.unwrapped.refine_task(), agent, adapt=True)
    observation, _ = env.reset(seed=0)
    for t in range(200):
        observation[:12] += (50 <= t < 100) * random.normal(0, 0.01, 12)
        observation = env.step(refiner.refine(observation).action)[0]
        trusts.append(refiner.estimate.trust)
    assert min(trusts[:50]) == 1 and 0 < np.mean(trusts[50:100]) < 0.9 and trusts[-1] == 1


@pytest.mark.parametrize(
    ("name", "constants", "pace", "gain"),
    [("cartpole", {"length": 0.3}, 1 / 1.3, 1), ("servo", {"inertia": -0.3}, 1 / 0.7, 1)],
)
def test_a_wrong_constant_shows_as_a_pace(name, constants, pace, gain):
    machine, refiner = made(name)
    assert compare(machine, Effects(constants=constants), refiner, [0]).change > -0.01
    assert refiner.estimate.paces[-1] == pytest.approx(pace, rel=0.05)
    assert refiner.estimate.gains[0] == pytest.approx(gain, rel=0.05)
    assert "% pace" in str(refiner.estimate)


def test_the_paces_do_not_make_the_corrected_model_round_exactly():
    """That is for models with jumps. It takes twice the time, and eight times the code."""
    task = describe(drone().unwrapped.refine_task())
    assert not has_jump(augmented(task, corrected=True).dynamics)
