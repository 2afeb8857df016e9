"""Closed loops on plants that differ from their models: the quadrotor, and the limits' plants."""

import functools
import itertools
import warnings

import numpy as np
import pytest
from support import actions_of

from gym_newton_refine import NewtonRefine, Status
from gym_newton_refine.tasks import quadrotor
from plants import development, faults
from plants.faults import ACTUATORS, WEAK_ROTOR, Failing, drone, fly, fly_seeds

with_and_without_noise = pytest.mark.parametrize("noise", [0, 0.01])
long_flights = pytest.mark.usefixtures("long_flights")
no_mismatch = pytest.mark.filterwarnings("error:.*trust in the model")


def cases(names, misses):
    """Each name with and without noise. `misses` gives the reason for each pair that fails."""
    return [
        pytest.param(
            *pair,
            marks=[pytest.mark.xfail(reason=misses[pair], raises=AssertionError)]
            if pair in misses
            else [],
        )
        for pair in itertools.product(names, (0, 0.01))
    ]


@functools.cache
def faulty_flights(agent, name, noise):
    env = NewtonRefine(drone(observation_noise=noise, **ACTUATORS[name]), agent)
    return env, *fly_seeds(env, agent)


WEAK = "Delay 1, lag 50 ms, weak rotor"
TOO_LATE = "the drone leaves its limits before the weak rotor is found"


@pytest.mark.parametrize(
    ("name", "noise"), cases(ACTUATORS, {(WEAK, 0): TOO_LATE, (WEAK, 0.01): TOO_LATE})
)
@long_flights
def test_the_limits_hold_under_delay_and_lag(agent, name, noise):
    _, _, violations, _, _ = faulty_flights(agent, name, noise)
    assert violations.mean() <= 0.005


@with_and_without_noise
@pytest.mark.parametrize("name", ACTUATORS)
@long_flights
def test_delay_and_lag_are_found_and_absorbed(agent, name, noise):
    env, returns, _, crashes, _ = faulty_flights(agent, name, noise)
    assert returns.mean() >= 215 and not crashes.any()
    assert env.estimate.delay == ACTUATORS[name].get("delay", 0)
    assert env.estimate.lag * 0.02 == pytest.approx(ACTUATORS[name].get("motor_lag", 0), rel=0.15)


@long_flights
def test_an_exact_model_gives_the_same_actions(agent):
    env = drone()
    adapting, fixed = (NewtonRefine(env, agent, adapt=adapt) for adapt in (True, False))
    for seed in range(10):
        ours, theirs = (actions_of(each, agent, 250, seed) for each in (adapting, fixed))
        np.testing.assert_array_equal(ours, theirs)
        assert not adapting.estimate and str(adapting.estimate) == "as modelled"


@no_mismatch
def test_the_estimate_reads_well_and_a_reset_forgets_it(agent):
    env = NewtonRefine(drone(delay=1, motor_lag=0.042, rotor_gains=WEAK_ROTOR), agent)
    first = actions_of(env, agent, 100)
    assert str(env.estimate).startswith("delay 1 step, lag 4")
    np.testing.assert_allclose(env.estimate.gains, WEAK_ROTOR, atol=0.04)
    actions_of(env, agent, 30, seed=1)
    np.testing.assert_array_equal(actions_of(env, agent, 100), first)
    env.reset()
    assert not env.estimate


def test_declared_values_hold_from_the_first_step(agent):
    env = NewtonRefine(drone(delay=3, motor_lag=0.04), agent, adapt=False, delay=3, lag=2)
    observation, _ = env.reset(seed=0)
    states, starts = [], []
    for _ in range(60):
        states.append(observation[:12])
        observation, *_, info = env.step(agent.predict(observation)[0])
        starts.append(env.plan.states[0])
        assert info["refine"]["model_error"] < 0.01 and info["violation"] < 0.01
    np.testing.assert_allclose(starts[:-3], states[3:], atol=1e-5)


def test_what_is_not_declared_is_still_found(agent):
    env = NewtonRefine(drone(delay=12, motor_lag=0.04), agent, delay=12)
    assert not fly(env, agent, 0)[2]
    assert env.estimate.delay == 12 and env.estimate.lag == pytest.approx(2, rel=0.1)


@with_and_without_noise
@pytest.mark.parametrize("name", ["Delay 3", "Lag 70 ms", "Delay 1, lag 50 ms, weak rotor"])
@long_flights
def test_a_fault_in_mid_flight_is_recovered_from(agent, name, noise):
    env = Failing(drone(observation_noise=noise), 100, **ACTUATORS[name])
    returns, _, crashes, _ = fly_seeds(NewtonRefine(env, agent, ignore_wrappers=[Failing]), agent)
    assert returns.mean() >= 215 and not crashes.any()


def test_a_fault_that_ends_is_forgotten(agent):
    env = NewtonRefine(Failing(drone(), 0, 100, delay=2), agent, ignore_wrappers=[Failing])
    assert fly(env, agent, 0)[0] > 220 and env.estimate.delay == 0


mixed_flights = functools.cache(faults.fly_mixtures)


@with_and_without_noise
@pytest.mark.filterwarnings("ignore:.*trust in the model")
@long_flights
def test_mixtures_of_faults(agent, noise):
    alone, refined = mixed_flights(agent, noise)
    assert (refined[0] < 0.98 * alone[0]).sum() <= 2


@pytest.mark.xfail(
    reason="on one, the trust falls before the gains are found, and the agent cannot recover",
    raises=AssertionError,
)
@pytest.mark.filterwarnings("ignore:.*trust in the model")
@long_flights
def test_no_mixture_crashes_only_when_refined(agent):
    alone, refined = mixed_flights(agent, 0)
    assert not (refined[2] > alone[2]).any()


HARMED = {("Sign of the x velocity", 0.01): "noise hides the error until the harm is done"}


@functools.cache
def misled_flights(agent, name, noise):
    task = faults.wrong_model(**faults.WRONG_MODELS[name])
    env = NewtonRefine(drone(observation_noise=noise), agent, task)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return env, [fly(env, agent, seed) for seed in range(10)], caught


@with_and_without_noise
@pytest.mark.parametrize("name", [name for name in faults.WRONG_MODELS if "gravity" not in name])
def test_a_useless_model_is_noticed_in_every_flight(agent, name, noise):
    """Reversed gravity is a load, which is found and held off."""
    _, flights, (warning,) = misled_flights(agent, name, noise)
    assert "trust in the model" in str(warning.message)
    assert all(mismatches for *_, mismatches in flights)


@pytest.mark.parametrize(("name", "noise"), cases(faults.WRONG_MODELS, HARMED))
def test_a_useless_model_costs_the_agent_little(agent, name, noise):
    env, flights, _ = misled_flights(agent, name, noise)
    assert np.mean(flights, axis=0)[0] >= 0.9 * fly_seeds(env.env, agent)[0].mean()


@with_and_without_noise
@pytest.mark.parametrize("name", ["Doubled dt", "Signs of all torques"])
def test_a_useless_model_leaves_the_flight_to_the_agent(agent, name, noise):
    env, _, _ = misled_flights(agent, name, noise)
    actions_of(env, agent, 50)
    report = env.step(np.full(4, -0.4, np.float32))[-1]["refine"]
    assert report["status"] is Status.MODEL_MISMATCH and env.plan.states is None
    np.testing.assert_allclose(report["applied"], -0.4, atol=1e-6)
    assert env.estimate.mismatch


@pytest.mark.parametrize(
    "make", [development.four_tanks, development.floor_heating, development.cart_pole]
)
def test_a_constant_load_leaves_no_steady_offset(make):
    plant = make().without_rate_limit()
    for load in (0.1, -0.1):
        adapted, fixed = (faults.steady_offset(plant, load, adapt) for adapt in (True, False))
        assert adapted < 0.05 * fixed


def test_on_rotorpy(agent):
    pytest.importorskip("rotorpy")
    from plants.rotorpy_drone import rotorpy_drone

    env = NewtonRefine(rotorpy_drone(), agent)
    alone, refined = (fly_seeds(each, agent, range(3))[0] for each in (env.env, env))
    assert (refined > alone).all() and env.estimate.lag * 0.02 == pytest.approx(0.072, rel=0.2)


def test_the_drones_faults_are_as_documented():
    full, hover = np.ones(4, np.float32), (quadrotor.HOVER - 0.0885) / 0.0595

    def speeds(action, **arguments):
        env = drone(random_start=False, **arguments)
        env.reset()
        return np.array([env.step(action)[0][1:6:2] for _ in range(4)])

    climb = 4 * (0.148 - quadrotor.HOVER) / quadrotor.MASS
    t = 0.02 * np.arange(1, 5)
    np.testing.assert_allclose(speeds(full, delay=2)[:, 2], climb * (t - 0.04).clip(0), atol=1e-6)
    lagged = climb * (t - 0.03 * (1 - np.exp(-t / 0.03)))
    np.testing.assert_allclose(speeds(full, motor_lag=0.03)[:, 2], lagged, atol=1e-6)
    np.testing.assert_allclose(speeds(hover * full, rotor_gains=0.5)[:, 2], -4.9 * t, atol=1e-6)
    np.testing.assert_allclose(speeds(hover * full, wind=(2.7, 0, 0))[:, 0], t, atol=1e-6)


@pytest.mark.parametrize(
    "arguments", [{"delay": 0.5}, {"motor_lag": -1}, {"rotor_gains": (1, 1)}, {"wind": np.nan}]
)
def test_bad_faults_are_named(arguments):
    with pytest.raises((ValueError, TypeError), match=next(iter(arguments))):
        drone(**arguments)
