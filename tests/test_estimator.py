"""The estimator on small plants: what it finds, what must not fool it, and both engines alike."""

import warnings

import casadi as ca
import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from stable_baselines3.common.vec_env import DummyVecEnv
from support import actions_of, double_integrator, linear

from gym_newton_refine import (
    NewtonRefine,
    Problem,
    Refiner,
    Status,
    Task,
    VecNewtonRefine,
    find_task,
    load_policy,
)
from plants.faults import drone

ENGINES = ["native", "reference"]
both_engines = pytest.mark.parametrize("engine", ENGINES)
POLICY = load_policy(linear([[-2.0, -2.0]]))
pytestmark = pytest.mark.filterwarnings("ignore:.*trust in the model")


def tracking(units=(1, 1), **changes):
    """A mass that follows a square wave, so that the control keeps moving."""
    x, u, r = ca.SX.sym("x", 2), ca.SX.sym("u"), ca.SX.sym("r")
    residual = [x[0] / units[0] - r, 0.2 * x[1] / units[1], 0.1 * u]
    ode = [x[1] * units[0] / units[1], u * units[1]]
    parts = {"ode": ode, "dt": 0.1, "residual": residual, "control_bounds": (-2, 2)}
    problem = Problem(x, u, reference=r, **{**parts, **changes})
    return Task(problem, reference=np.repeat([0.5, -0.5], 20), periodic=True, horizon=12)


TASK = tracking()


class Mass:
    """The real one, in closed form."""

    def __init__(self, delay=0, lag=0.0, gain=1.0, load=0.0, pace=1.0, noise=0.0, seed=0):
        self.x, self.level, self.queue = np.zeros(2), 0.0, [0.0] * delay
        self.lag, self.gain, self.load, self.dt, self.noise = lag, gain, load, 0.1 * pace, noise
        self.random = np.random.default_rng(seed)

    def observe(self):
        return self.x + self.random.normal(0, self.noise, 2)

    def step(self, action):
        command, *self.queue = *self.queue, float(action[0])
        decay, gap = np.exp(-1 / self.lag) if self.lag else 0, self.level - command
        push = self.gain * (command + gap * (1 - decay) * self.lag) + self.load
        self.level = command + gap * decay
        self.x = self.x + self.dt * np.array([self.x[1] + self.dt * push / 2, push])


def run(refiner, mass, steps=60, units=1):
    results = []
    for _ in range(steps):
        results.append(refiner.refine(units * mass.observe()))
        mass.step(results[-1].action)
    return results


def actions(results):
    return np.array([result.action for result in results])


@given(
    st.integers(0, 8), st.just(0) | st.floats(0.5, 12), st.floats(0.6, 1.6), st.floats(-0.3, 0.3)
)
def test_any_delay_lag_gain_and_load_are_found(delay, lag, gain, load):
    refiner = Refiner(TASK, POLICY, adapt=True)
    run(refiner, Mass(delay, lag, gain, load), 200)
    found = refiner.estimate
    assert found.delay == delay and not found.mismatch
    assert found.lag == pytest.approx(lag, rel=0.25, abs=0.1)
    assert found.gains[0] == pytest.approx(gain, rel=0.2)


@pytest.mark.parametrize(
    "faults",
    [
        {"delay": 2, "lag": 1.5},
        {"gain": 0.6, "load": 0.3},
        {"delay": 1, "gain": 1.5, "load": -0.4, "noise": 0.003},
        {"lag": 4, "noise": 0.003},
        {"gain": -1},
        {"pace": 2, "noise": 0.003},
        {"gain": 8},
        {"gain": 0.7},
        {"pace": 1.4},
    ],
    ids=str,
)
def test_the_engines_learn_alike(faults):
    assert_engines_learn_alike(faults, steps=50)


def assert_engines_learn_alike(faults, steps):
    """Both are told of the same flight, so that rounding cannot grow."""
    native, reference = (Refiner(TASK, POLICY, engine=engine, adapt=True) for engine in ENGINES)
    mass = Mass(**faults)
    for _ in range(steps):
        observation = mass.observe()
        ours, theirs = native.refine(observation), reference.refine(observation)
        assert ours.status == theirs.status
        np.testing.assert_allclose(ours.action, theirs.action, atol=1e-3)
        assert_slots_agree(native, reference)
        tell_alike(native, reference)
        mass.step(ours.action)
    assert native.estimate or native.estimate.trust < 1


def tell_alike(native, reference):
    for name in ("action", "correction", "feedback"):
        reference._engine.slots[name] = native._engine.slots[name]


def assert_slots_agree(*refiners):
    ours, theirs = (refiner._engine.records(0) for refiner in refiners)
    assert ours.slot["model_error"] == pytest.approx(theirs.slot["model_error"], rel=1e-4, abs=1e-6)
    for name in ours.estimate.dtype.names:
        found, expected = ours.estimate[name], theirs.estimate[name]
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-7, err_msg=name)
    assert ours.history["due"] == theirs.history["due"]
    np.testing.assert_allclose(ours.slot["state"], theirs.slot["state"], atol=1e-5)


def test_the_engines_learn_alike_on_the_quadrotor(agent):
    env = drone(delay=1, motor_lag=0.05, rotor_gains=(0.8, 1, 1, 1), observation_noise=0.002)
    task = env.unwrapped.refine_task()
    native, reference = (Refiner(task, agent, engine=engine, adapt=True) for engine in ENGINES)
    observation, _ = env.reset(seed=0)
    for _ in range(25):
        ours, theirs = native.refine(observation), reference.refine(observation)
        np.testing.assert_allclose(ours.states[0], theirs.states[0], atol=1e-6)
        assert_slots_agree(native, reference)
        tell_alike(native, reference)
        observation = env.step(ours.action)[0]
    assert native.estimate.delay == 1 and native.estimate.gains[0] < 0.9


def test_units_do_not_matter():
    units = np.array([1e4, 1e-3])
    flights = []
    for scale in (np.ones(2), units):
        refiner = Refiner(tracking(scale), start="previous", adapt=True)
        flights.append(actions(run(refiner, Mass(1, 2, 0.7, 0.2, noise=1e-3), units=scale)))
        assert refiner.estimate.delay == 1
    np.testing.assert_allclose(*flights, atol=1e-4)


@both_engines
@pytest.mark.parametrize("event", ["impact", "glitch", "nan", "bad action"])
def test_one_odd_step_does_not_wake_it(engine, event):
    refiner, mass = Refiner(TASK, POLICY, engine=engine, adapt=True), Mass(noise=1e-3)
    for _ in range(3):
        run(refiner, mass, 14)
        mass.x[1] += event == "impact"
        error = {"glitch": 5.0, "nan": np.nan}.get(event, 0)
        proposal = [np.nan] if event == "bad action" else None
        mass.step(refiner.refine(mass.observe() + error, proposal).action)
    run(refiner, mass, 10)
    assert not refiner.estimate


@pytest.mark.parametrize("noise", [0, 1e-3, 0.1])
def test_a_steady_set_point_does_not_wake_it(noise):
    refiners = [Refiner(double_integrator(), POLICY, adapt=adapt) for adapt in (True, False)]
    filtered, raw = (actions(run(refiner, Mass(noise=noise), 3000)) for refiner in refiners)
    assert not refiners[0].estimate and filtered.std() <= raw.std() / 2


def test_an_estimate_outlasts_a_long_rest():
    refiner, mass = Refiner(double_integrator(), POLICY, adapt=True), Mass(delay=2, lag=2)
    mass.x[0] = 1
    run(refiner, mass, 2000)
    assert refiner.estimate.delay == 2 and refiner.estimate.lag == pytest.approx(2, rel=0.1)


def test_a_wrapping_angle_does_not_wake_it():
    spinner = load_policy(linear([[0.0, 0.0, 2.0]]))
    adapting, fixed = (
        NewtonRefine(gym.make("Pendulum-v1"), spinner, adapt=adapt, proximity=30)
        for adapt in (True, False)
    )
    np.testing.assert_array_equal(*(actions_of(env, spinner, 200) for env in (adapting, fixed)))
    assert abs(adapting.unwrapped.state[0]) > 6 * np.pi


@both_engines
def test_low_trust_warns_once_and_ends_when_the_model_fits_again(engine):
    refiner, mass = Refiner(TASK, POLICY, engine=engine, adapt=True), Mass()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(2):
            assert not any(result.status.fallback for result in run(refiner, mass, 15))
            mass.gain = -1
            assert Status.MODEL_MISMATCH in [result.status for result in run(refiner, mass, 15)]
            mass.gain = 1
            assert not run(refiner, mass, 50)[-1].status.fallback
    assert len(caught) == 1 and "x[1] has not been changing" in str(caught[0].message)


@both_engines
def test_without_an_agent_low_trust_only_tells(engine):
    result = run(Refiner(TASK, engine=engine, start="previous", adapt=True), Mass(gain=-1), 12)[-1]
    assert result.status is Status.MODEL_MISMATCH and result.states is not None


@both_engines
@pytest.mark.parametrize(
    "steps",
    [
        pytest.param(range(20, 40), id="once the estimate has settled"),
        pytest.param(
            range(20),
            id="while the estimate moves",
            marks=pytest.mark.xfail(
                reason="a prepared step has the estimate of a step before", strict=True
            ),
        ),
    ],
)
def test_feedback_learns_as_refine_does(engine, steps):
    whole, split = (Refiner(TASK, POLICY, engine=engine, adapt=True) for _ in range(2))
    mass = Mass(2, 1.5, load=0.2)
    gaps = []
    for _ in range(40):  # both are told of the same flight, so that no difference can grow
        split.prepare()
        found, expected = split.feedback(mass.observe()), whole.refine(mass.observe())
        assert split.estimate == whole.estimate
        gaps.append(abs(found.action - expected.action))
        split.set_applied(expected.action)
        mass.step(expected.action)
    assert split.estimate.delay == 2 and split.estimate.lag == pytest.approx(1.5, rel=0.1)
    assert max(gaps[k] for k in steps) < 0.02  # half a percent of the control's range


@both_engines
def test_an_override_that_is_reported_is_no_fault_of_the_plant(engine):
    told, untold = (Refiner(TASK, POLICY, engine=engine, adapt=True) for _ in range(2))
    for refiner in (told, untold):
        mass = Mass()
        for _ in range(30):
            mass.step(applied := refiner.refine(mass.observe()).action / 2)
            if refiner is told:
                told.set_applied(applied)
    assert not told.estimate and untold.estimate.gains[0] == pytest.approx(0.5, abs=0.05)
    with pytest.raises(ValueError, match="finite"):
        told.set_applied([np.nan])


def test_a_look_teaches_nothing(agent):
    env = NewtonRefine(drone(delay=2), agent)
    expected = actions_of(env, agent, 30)
    observation, _ = env.reset(seed=0)
    for applied in expected:
        action = agent.predict(observation)[0]
        env.action(-action)
        np.testing.assert_array_equal(env.action(action), applied)
        observation = env.step(action)[0]


def test_each_environment_of_a_batch_has_its_own_estimate(agent):
    delays = [0, 2, 1, 0, 3, 0, 1, 2, 0, 1]
    venv = VecNewtonRefine(
        DummyVecEnv([lambda d=d: drone(delay=d) for d in delays]), agent, threads=2
    )
    venv.seed(0)
    observations, applied = venv.reset(), []
    for _ in range(15):
        observations, *_, infos = venv.step(agent.predict(observations)[0])
        applied.append([info["refine"]["applied"] for info in infos])
    assert [estimate.delay for estimate in venv.estimate] == delays
    assert max(info["refine"]["model_error"] for info in infos) < 0.01
    for seed in (0, 1, 4):
        single = actions_of(NewtonRefine(drone(delay=delays[seed]), agent), agent, 15, seed)
        np.testing.assert_allclose(np.array(applied)[:, seed], single, atol=5e-3)


def test_model_error_is_one_where_the_error_is_as_large_as_the_change(any_engine):
    env = gym.make("Pendulum-v1")
    task, agent = find_task(env), linear([[0.0, 0.0, 0.0]], 1.0)
    env.unwrapped.m *= 2  # from upright, it then moves half as far as the model says
    task = task.replace(problem=task.problem.replace(control_bounds=(0.5, 2)))
    env = NewtonRefine(env, agent, task, engine=any_engine, adapt=False)
    env.reset(options={"x_init": 1e-9, "y_init": 1e-9})
    errors = [env.step(np.ones(1, np.float32))[-1]["refine"]["model_error"] for _ in range(2)]
    assert errors == [0, pytest.approx(1, abs=0.01)] and not env.estimate


def test_nothing_compiles_in_mid_episode(monkeypatch):
    refiner = Refiner(TASK, POLICY, adapt=True)
    monkeypatch.setattr("subprocess.run", None)
    monkeypatch.setattr("ctypes.CDLL", None)
    run(refiner, Mass(delay=1, lag=1))
    assert refiner.estimate


@pytest.mark.parametrize(
    "setting",
    [{"adapt": "yes"}, {"delay": -1}, {"delay": 0.02}, {"delay": 65}, {"lag": np.nan}],
    ids=str,
)
def test_bad_settings_are_named(setting):
    with pytest.raises((ValueError, TypeError), match=next(iter(setting))):
        Refiner(TASK, POLICY, **setting)


@pytest.mark.parametrize("name", ["adapt", "delay", "lag"])
def test_acados_refuses_by_name(name):
    with pytest.raises(ValueError, match=f"cannot honour {name}"):
        Refiner(TASK, POLICY, engine="acados", **{name: 1})
