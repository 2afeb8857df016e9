"""The state filter: against a textbook's on a linear plant, and on encoders alone."""

import pickle

import casadi as ca
import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.vec_env import DummyVecEnv
from support import actions_of, linear

from gym_newton_refine import (
    NewtonRefine,
    Problem,
    Refiner,
    Status,
    Task,
    VecNewtonRefine,
    check_task,
    find_task,
    identify,
    load_policy,
)
from gym_newton_refine.estimator.kalman import NOISE_MARGIN
from plants import machines
from plants.effects import Effects, compare
from plants.faults import drone

pytestmark = pytest.mark.filterwarnings("ignore:.*trust in the model")
A, B = np.array([[1, 0.1], [0, 0.98]]), np.array([0.005, 0.1])
AGENT = linear([[-2.0, -2.0]])


def mass(**options):
    x, u, r = ca.SX.sym("x", 2), ca.SX.sym("u"), ca.SX.sym("r")
    residual = [x[0] - r, 0.2 * x[1], 0.3 * u]
    problem = Problem(
        x, u, next_state=A @ x + B * u, reference=r, residual=residual, control_bounds=(-2, 2)
    )
    return Task(problem, reference=np.repeat([0.5, -0.5], 30), periodic=True, horizon=12, **options)


def textbook(x, P, u, y, H, Q, R):
    x, P = A @ x + B * u, A @ P @ A.T + Q
    K = P @ H.T @ np.linalg.inv(H @ P @ H.T + R)
    return x + K @ (H @ (y - x)), P - K @ H @ P


def flight(sensors, noise, push, steps, seed=0):
    """Yields the state, its reading and the last control, and the estimator's records."""
    refiner, random = Refiner(mass(sensors=sensors), AGENT, adapt=True), np.random.default_rng(seed)
    x, u = np.zeros(2), 0.0
    for _ in range(steps):
        y = x + noise * random.normal(size=2)
        action = refiner.refine(y).action[0]
        yield x, y, u, refiner._engine.records(0)
        x, u = A @ x + B * action + [0, push * random.normal()], action


@pytest.mark.parametrize("sensors", [None, [0]], ids=str)
def test_with_the_same_noises_it_is_the_textbooks_filter(sensors):
    H, margin = (np.eye(2)[sensors], 1) if sensors else (np.eye(2), NOISE_MARGIN)
    x = P = Q = None
    for _, y, u, records in flight(sensors, 0.01, 0.002, 200):
        history, kalman = records.history, records.history["filter"]
        if records.clock > 60:
            R = np.diag(margin * np.fmax(kalman["unsummed"], kalman["echo"]))
            # A measured state's floor is that of this step, and an estimated one's of the last.
            Q = Q if sensors else Q - np.diag(floor**2 - history["floor"] ** 2)  # noqa: F821
            x, P = textbook(x, P, u, y, H, Q, R)
            np.testing.assert_allclose(records.slot["state"], x, atol=1e-6)
        else:
            x, P = records.slot["state"].copy(), kalman["covariance"].copy()
        floor = history["floor"].copy()
        Q = np.diag((kalman["process_noise"] + floor**2) * records.model.is_pushed)


@pytest.mark.parametrize("sensors", [None, [0]], ids=str)
@pytest.mark.parametrize(("noise", "push"), [(0.01, 0.002), (0.01, 0.02), (0.05, 0.01)])
def test_it_comes_near_the_filter_that_is_told_the_noises(request, sensors, noise, push):
    if sensors is None and push > noise:
        request.applymarker(pytest.mark.xfail(reason="the margins for a calm plan make it lag"))
    H, x, P, errors = np.eye(2)[sensors or [0, 1]], np.zeros(2), np.zeros((2, 2)), []
    for truth, y, u, records in flight(sensors, noise, push, 1500):
        x, P = textbook(x, P, u, y, H, np.diag([0, push**2]), noise**2 * np.eye(len(H)))
        errors.append([records.slot["state"] - truth, x - truth])
    ours, best = np.sqrt(np.mean(np.square(errors[100:]), axis=0))
    assert (ours < 2 * best).all()


def test_exact_positions_give_the_exact_speed_and_the_same_actions():
    whole, blind = (Refiner(mass(sensors=s), AGENT, adapt=True) for s in (None, [0]))
    x = np.array([0.2, 0.7])
    for t in range(40):
        expected, found = whole.refine(x, [0.0]), blind.refine([x[0], 0.0], [0.0])
        if t > 0:
            np.testing.assert_allclose(found.states[0], x, atol=1e-5)
            np.testing.assert_allclose(found.action, expected.action, atol=0.02)
        blind.set_applied(expected.action)
        x = A @ x + B * expected.action
    assert not blind.estimate


def test_an_observation_of_the_sensors_alone_needs_no_inverse():
    task = mass(observation=lambda x, *_: x[0], sensors=[0])
    refiner, x = Refiner(pickle.loads(pickle.dumps(task)), start="previous"), np.array([0, 1.0])
    for t in range(29):
        result = refiner.refine([np.nan if t == 10 else x[0]])
        assert (result.status is Status.BAD_OBSERVATION) == (t == 10)
        assert t in (0, 10) or result.states[0] == pytest.approx(x, abs=1e-5)
        x = A @ x + B * result.action
    with pytest.raises(ValueError, match=r"identify needs the whole state.*x\[0, 1\]"):
        identify(task, np.zeros((99, 1)), np.zeros((99, 1)))


@pytest.mark.usefixtures("long_flights")
@pytest.mark.parametrize("make", [machines.quadrotor, machines.cartpole, machines.servo])
def test_encoders_alone_do_as_well_as_the_agent_also_under_an_unknown_delay(make):
    machine = make()
    refiner = Refiner(machine.task.replace(sensors=machine.sensors), machine.agent, adapt=True)
    for effects in (Effects(encoder=0.0015), Effects(encoder=0.012)):
        assert compare(machine, effects, refiner, range(4)).change >= 0
    assert compare(machine, Effects(encoder=0.0015, action_delay=2), refiner, range(4)).change >= 0


@pytest.mark.usefixtures("long_flights")
def test_each_drone_of_a_batch_has_its_own_filter(agent):
    task, delays = machines.quadrotor().task.replace(sensors=[0, 2, 4, 6, 7, 8]), [0, 2, 1]
    venv = VecNewtonRefine(DummyVecEnv([lambda d=d: drone(delay=d) for d in delays]), agent, task)
    venv.seed(0)
    observations, applied = venv.reset(), []
    for _ in range(20):
        observations, *_, infos = venv.step(agent.predict(observations)[0])
        applied.append(infos[0]["refine"]["applied"])
    assert [estimate.delay for estimate in venv.estimate] == delays
    single = actions_of(NewtonRefine(drone(), agent, task), agent, 20)
    np.testing.assert_allclose(applied, single, atol=5e-3)


def test_a_cosine_and_a_sine_show_one_angle():
    env, policy = gym.make("Pendulum-v1"), load_policy(linear([[0.0, -0.2, 0.2]]))
    env = NewtonRefine(env, policy, task := find_task(env).replace(sensors=[0, 1]))
    observation, _ = env.reset(seed=0)
    for _ in range(100):
        speed = observation[2]
        observation = env.step(policy.predict(observation)[0])[0]
        assert env.plan.states[0, 1] == pytest.approx(speed, abs=1e-3)
    assert check_task(env.env, task).ok


@pytest.mark.parametrize("sensors", [[], [2], [0.5], "x", [[0]]], ids=str)
def test_bad_sensors_are_named(sensors):
    with pytest.raises(ValueError, match="sensors must list indices"):
        mass(sensors=sensors)


@pytest.mark.parametrize("engine", ["reference", "acados"])
def test_the_other_engines_refuse_by_name(engine):
    with pytest.raises(ValueError, match="cannot honour sensors"):
        Refiner(mass(sensors=[0]), AGENT, engine=engine)
