"""The wrappers, the reports and the export, on tasks that were traced."""

import ctypes
import functools
import pickle
from contextlib import nullcontext

import gymnasium as gym
import idioms
import numpy as np
import pytest
from exported import build, missing_tools, self_check
from gymnasium.envs.classic_control import Continuous_MountainCarEnv, PendulumEnv
from scipy.integrate import odeint
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecNormalize
from support import data, linear

from gym_newton_refine import (
    Evaluation,
    NewtonRefine,
    Refiner,
    Status,
    VecNewtonRefine,
    check_task,
    evaluate,
    export,
    find_task,
    load_policy,
    training,
    tune,
)
from gym_newton_refine.exporting.inputs import _identifiers
from gym_newton_refine.tracing.tracer import trace_task


class Cart(gym.Env):
    """It is paid for keeping to a goal, and pays a toll on its push that changes by the step."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (3,), np.float32)
    action_space = gym.spaces.Box(-1, 1, (1,), np.float32)

    def __init__(self, mass=1.0):
        self.mass, self.surface = mass, "road"

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.goal, self.tolls = self.np_random.uniform(-1, 1), self.np_random.uniform(0.1, 1, 50)
        self.position = self.speed = self.heat = 0.0
        self.time = 0
        return self.seen(), {}

    def seen(self):
        return np.array([self.position, self.speed / 2, self.goal], np.float32)

    def step(self, action):
        self.heat = 0.5 * self.heat + action[0]
        self.speed += (0.2 if self.surface == "road" else 0.1) * self.heat / self.mass
        self.position += 0.2 * self.speed
        reward = -((self.position - self.goal) ** 2) - self.tolls[self.time] * action[0] ** 2
        self.time += 1
        return self.seen(), reward, False, self.time == 40, {}


AGENT = linear([[-0.2, -0.8, 0.2]])
STILL = np.zeros(1, np.float32)


def started(env):
    env.reset(seed=1)
    return env


def best_first_push(cart, stages):
    """By least squares on the cart's own equations."""
    rows, state = (
        [],
        np.eye(3, 3 + stages),
    )  # heat, speed and position, of themselves and the pushes
    for k in range(stages):
        state[0] = 0.5 * state[0] + np.eye(3 + stages)[3 + k]
        state[1] += 0.2 * state[0] / cart.mass
        state[2] += 0.2 * state[1]
        rows.append(state[2].copy())
    free, effects = np.hsplit(np.array(rows), [3])
    tolls = np.diag(cart.tolls[cart.time : cart.time + stages])
    misses = cart.goal - free @ [cart.heat, cart.speed, cart.position]
    return np.linalg.solve(effects.T @ effects + tolls, effects.T @ misses)[0]


EXACT = {"horizon": 10, "tail": 0, "optimized_stages": 10, "adapt": False}


def test_what_a_reset_draws_and_what_the_user_changes_is_followed():
    env = started(NewtonRefine(cart := Cart(), AGENT, **EXACT))
    for change in ({}, {"mass": 3}, {"tolls": np.linspace(2, 0.1, 80)}, {"heat": 0.2}):
        vars(cart).update(change)
        cart.tolls[cart.time + 2] = 0.01
        expected = best_first_push(cart, 10)
        assert env.step(STILL)[4]["refine"]["applied"] == pytest.approx([expected], abs=2e-3)


@pytest.mark.parametrize("batch", [DummyVecEnv, SubprocVecEnv])
def test_each_environment_of_a_batch_has_its_own_values(batch):
    makers = [functools.partial(Cart, mass) for mass in (1.0, 2.0)]
    env = VecNewtonRefine(batch(makers), AGENT, **EXACT)
    env.seed(1), env.reset()
    twins = [make() for make in makers]
    for seed, twin in enumerate(twins, 1):
        twin.reset(seed=seed)
    for _ in range(3):
        for twin, info in zip(twins, env.step(np.zeros((2, 1)))[3], strict=True):
            assert info["refine"]["applied"] == pytest.approx([best_first_push(twin, 10)], abs=2e-3)
            twin.step(info["refine"]["applied"])
    env.close()


def test_a_changed_option_gives_a_mismatch_for_as_long_as_it_lasts():
    env = started(NewtonRefine(cart := Cart(), AGENT, **EXACT))
    cart.surface = "ice"
    with pytest.warns(UserWarning, match="surface has changed.*Wrap it again"):
        report = env.step(STILL + 0.25)[4]["refine"]
    assert report["status"] == "model_mismatch" and report["applied"] == 0.25
    cart.surface = "road"
    assert env.step(STILL)[4]["refine"]["status"] == "refined"


class Rough(idioms.Plant):
    def move(self, a):
        if self.x[0] > 50:
            self.x = np.fft.irfft(np.fft.rfft(self.x), 3) / 2
        return super().move(a)


@pytest.mark.parametrize("engine", ["native", "reference"])
def test_a_branch_that_the_model_lacks_gives_a_mismatch(engine):
    env = started(NewtonRefine(Rough(), linear(np.zeros((2, 3))), horizon=3, engine=engine))
    env.unwrapped.x[0] = 80
    env._observe(env.unwrapped.seen())
    with pytest.warns(UserWarning, match=r"branch that the equations lack.*rfft.*traced_tasks\.py"):
        assert env.step(np.zeros(2))[4]["refine"]["status"] == "model_mismatch"


class Stiffening(idioms.Plant):
    def move(self, a):
        self.x = odeint(lambda x, t: -(x**3) + a[0], self.x, [0, 0.1])[-1]
        return -self.x @ self.x


def test_a_state_that_is_too_stiff_for_the_traced_integrator_gives_a_mismatch():
    env = started(NewtonRefine(Stiffening(), linear(np.zeros((2, 3))), horizon=3, tail=0))
    assert env.step(np.zeros(2))[4]["refine"]["status"] == "refined"
    env.unwrapped.x[0] = 6
    env._observe(env.unwrapped.seen())
    with pytest.warns(UserWarning, match="integrator needs more steps"):
        assert env.step(np.zeros(2))[4]["refine"]["status"] == "model_mismatch"


@pytest.mark.parametrize("matters", [True, False])
def test_what_a_rare_branch_writes_to_a_class_is_not_dropped(matters):
    class Shared(idioms.Plant):
        boost = 1.0

        def move(self, a):
            reward = super().move(a * Shared.boost if matters else a)
            if self.x[0] > 50:
                Shared.boost += 1
            return reward

    with pytest.raises(ValueError, match="keeps boost in a class") if matters else nullcontext():
        assert trace_task(Shared()).problem.x.numel() == 3


class Far(Rough):
    def move(self, a):
        self.x[0] += (self.x[0] > 20) * 10 + 12 * (np.abs(a).max() < 1e-3)
        return super().move(a)


def test_a_trace_is_also_held_against_the_policys_own_steps(tmp_path):
    find_task(Far())
    with pytest.warns(UserWarning, match=r"along the policy's actions.*rfft.*private copy"):
        env = started(NewtonRefine(Far(), linear(np.zeros((2, 3))), engine="reference", tail=3))
    assert not env.step(np.zeros(2))[4]["refine"]["status"].fallback
    with pytest.raises(ValueError, match=r"along the policy's actions.*rfft"):
        NewtonRefine(Far(), engine="reference").set_policy(linear(np.zeros((2, 3))))
    with pytest.raises(ValueError, match="along the policy's actions"):
        export(Far(), linear(np.zeros((2, 3))), tmp_path / "far", adapt=False)


class Hanging(gym.Env):
    """Near rest, float32 leaves few digits of its reward."""

    observation_space, action_space = gym.spaces.Box(-9, 9, (1,)), gym.spaces.Box(-1, 1, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.angle = np.float32(self.np_random.normal(0, 0.01, 1))
        return self.angle, {}

    def step(self, action):
        self.angle = np.float32(0.99 * self.angle + action)
        return self.angle, float(1 - np.cos(self.angle[0])), False, False, {}


def test_a_policy_that_stays_at_rest_does_not_contradict_a_trace():
    env = NewtonRefine(Hanging(), linear([[0.0]]), engine="reference")
    assert env._controller.task.is_traced


def test_reports_name_what_the_agent_does_not_see(tmp_path):
    check = check_task(Cart(), steps=50)
    assert check.ok and check.unseen == ("heat", "the future of tolls[:]")
    assert "sees what the agent does not: heat, the future of tolls[:]." in str(check)
    result = evaluate(Cart(), AGENT, episodes=4, progress_bar=False)
    result.save(tmp_path / "saved.json")
    assert "heat" in str(Evaluation.load(tmp_path / "saved.json")) and result.difference()[1] > 0


class Turned(idioms.Plant):
    """It shows its heading's sine and cosine, and its velocity in its own frame."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (4,), np.float32)

    def seen(self):
        heading, (c, s) = self.x[2], (np.cos(self.x[2]), np.sin(self.x[2]))
        return np.r_[np.array([[c, s], [-s, c]]) @ self.x[:2] / self.gain, np.sin(heading), c]

    def move(self, a):
        self.x += [a[0], a[1], 1.0]
        return np.cos(self.x[2]) - self.x[0] ** 2


def test_the_state_comes_from_the_observation_where_that_determines_it():
    task, env = find_task(Turned()), Turned()
    observation, _ = env.reset(seed=5)
    assert task.read_state is None and check_task(env, task, steps=1).unseen == ()
    assert task.state(observation).full().ravel() == pytest.approx(started_at(5))

    class Unwound(Turned):
        def move(self, a):
            return super().move(a) - self.x[2]

    assert check_task(Unwound(), steps=1).unseen == ("x[2]",)


def started_at(seed):
    return gym.utils.seeding.np_random(seed)[0].uniform(-1, 1, 3)


def test_it_is_an_ordinary_task():
    task = pickle.loads(pickle.dumps(find_task(Cart())))
    speed = task._readout.names["x"].index("speed")
    slow = task.constrain(lambda x, u, most: x[speed] ** 2 <= most**2, parameters=[0.05])
    env = started(NewtonRefine(cart := Cart(), AGENT, slow.replace(horizon=10)))
    cart.goal, speeds = 5.0, []
    for _ in range(20):
        env.step(STILL)
        speeds.append(cart.speed)
    assert max(speeds) == pytest.approx(0.05, abs=0.002)
    refiner = Refiner(task, AGENT, engine="reference", horizon=3, tail=0)
    with pytest.raises(ValueError, match="pass state="):
        refiner.refine(cart.seen())
    assert refiner.refine(cart.seen(), state=task.read_state(cart)).status == "refined"
    with pytest.raises(ValueError, match=r"traced from Cart.*heat.*MathAndCasts"):
        NewtonRefine(type("MathAndCasts", (gym.Env,), dict(vars(Cart)))(), AGENT, task)


def test_an_export_takes_what_is_hidden_as_named_inputs(tmp_path):
    if missing := missing_tools("gcc"):
        pytest.skip(f"needs {missing}")
    cart = started(Cart())
    folder = export(cart, AGENT, tmp_path / "cart", **EXACT)
    header = (folder / "include" / "cart_refine.h").read_text()
    assert (
        "CART_INPUTS 1" in header
        and "CART_INPUT_HEAT," in header
        and "CART_PARAMETER_MASS," in header
    )
    built = build(folder, folder / "build", "gcc", "-DBUILD_SHARED_LIBS=ON")
    assert "Passed" in self_check(built)
    library, action = ctypes.CDLL(str(built / "libcart_refine.so")), np.zeros(1)
    observation, cart.heat = cart.seen().astype(float), 0.3
    arguments = observation.ctypes, None, action.ctypes
    assert library.cart_refine(*arguments) == list(Status).index("bad_observation")
    library.cart_reset(), library.cart_set_reference(cart.tolls.ctypes, 50)
    library.cart_set_inputs(np.array([cart.heat]).ctypes)
    assert library.cart_refine(*arguments) == 0
    assert action == pytest.approx([best_first_push(cart, 10)], abs=2e-3)


def test_only_plain_words_of_an_attributes_name_reach_the_c():
    names = ["gains['*/ #include <x>']", "gains.include_x", "größe", "?"]
    assert _identifiers(names) == ["GAINS_INCLUDE_X", "GAINS_INCLUDE_X_2", "GR_SSE", "VALUE"]


def test_a_delay_that_a_traced_task_lacks_is_found_in_flight():
    class Late(Cart):
        def step(self, action):
            action, self.pending = getattr(self, "pending", STILL), action
            return super().step(action)

    env = started(NewtonRefine(Late(), AGENT, find_task(Cart())))
    for _ in range(39):
        env.step(STILL)
    assert env.estimate.delay == 1


def test_tune_and_imitate_take_it():
    assert tune(Cart(), AGENT, budget=3, progress_bar=False).evaluation.difference()[0] > 0
    model = PPO("MlpPolicy", Cart(), seed=0)
    before = evaluate(Cart(), model, episodes=3, progress_bar=False).bare["return"].mean()
    training.imitate(model, NewtonRefine(Cart()), 800, gradient_steps=200, progress_bar=False)
    assert evaluate(Cart(), model, episodes=3, progress_bar=False).bare["return"].mean() > before


class Glider(gym.Env):
    """It is paid for being low, and far more for a gentle landing, which takes 120 steps."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float64)
    action_space = gym.spaces.Box(-1, 1, (1,), np.float64)

    def reset(self, *, seed=None, options=None):
        self.state = np.array([120.0, -1.0])
        return self.state.copy(), {}

    def step(self, action):
        self.state[1] += 0.01 * (action[0] - 0.9)
        self.state[0] += self.state[1]
        has_landed = self.state[0] <= 0
        prize = (1000 if self.state[1] > -1.1 else -1000) if has_landed else 0
        return self.state.copy(), prize - 0.01 * self.state[0], has_landed, False, {}


def flown(env, policy, steps=300):
    (observation, _), total, actions = env.reset(seed=0), 0, []
    for _ in range(steps):
        observation, reward, ended, late, info = env.step(policy.predict(observation)[0])
        total, actions = total + reward, [*actions, info.get("refine", {}).get("applied")]
        if ended or late:
            break
    return total, actions


def test_a_bonus_beyond_the_plans_sight_is_not_forfeited():
    policy = load_policy(linear([[0.0, -0.9]]))
    alone, _ = flown(Glider(), policy)
    assert flown(NewtonRefine(Glider(), policy, horizon=15, tail=15), policy)[0] >= alone > 900


@pytest.mark.parametrize("gain", [-0.9, -0.5])
def test_both_engines_defer_and_concede_alike(gain):
    class Lower(Glider):
        def reset(self, **arguments):
            super().reset(**arguments)
            self.state[:] = (25, -1) if gain == -0.9 else (12, -1.5)
            return self.state.copy(), {}

    policy = load_policy(linear([[0.0, gain]]))
    native, reference = (
        flown(NewtonRefine(Lower(), policy, horizon=4, tail=2, engine=engine), policy)[1]
        for engine in ("native", "reference")
    )
    assert np.array(native) == pytest.approx(np.array(reference), abs=1e-3)


class Cliffs(gym.Env):
    """It drifts right, where a fall costs 10. One on the left costs 5, after 30 a step."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)
    action_space = gym.spaces.Box(-1, 1, (1,), np.float64)

    def reset(self, *, seed=None, options=None):
        self.x = 0.0
        return np.zeros(1), {}

    def step(self, action):
        self.x += 0.2 + 0.5 * min(action[0], 0) + 0.1 * self.x
        cost = 5 if self.x < -1 else 10 if self.x > 1 else 30 * min(action[0], 0) ** 2
        return np.array([self.x]), -cost, self.x < -1 or self.x > 1, False, {}


@pytest.mark.parametrize("engine", ["native", "reference"])
def test_a_bad_ending_is_not_traded_for_another_that_costs_more_in_all(engine):
    policy = load_policy(linear([[0.0]]))
    assert flown(Cliffs(), policy)[0] == -10
    assert (
        flown(NewtonRefine(Cliffs(), policy, horizon=8, tail=8, engine=engine), policy, 30)[0]
        >= -10.1
    )


def test_the_built_in_pendulum_follows_its_constants():
    policy = linear([[0.0, -4.0, -1.0]])
    changed, fresh = gym.make("Pendulum-v1"), gym.make("Pendulum-v1")
    fresh.unwrapped.l = 1.4
    envs = [started(NewtonRefine(env, policy)) for env in (changed, fresh)]
    changed.unwrapped.l = 1.4
    for _ in range(20):
        first, second = (env.step(STILL)[4]["refine"]["applied"] for env in envs)
        assert first == pytest.approx(second, abs=0.02)
    assert find_task(changed).parameters.size == 0


class OwnPendulum(PendulumEnv):
    """A subclass is no known environment, and so is traced."""


class OwnMountainCar(Continuous_MountainCarEnv):
    pass


def test_traced_pendulum_matches_the_written_one():
    policy = load_policy(data("rl_zoo/ppo/Pendulum-v1_1"))
    traced, written = (
        evaluate(gym.wrappers.TimeLimit(kind(), 200), policy, episodes=8, progress_bar=False)
        for kind in (OwnPendulum, PendulumEnv)
    )
    assert traced.refined["return"].mean() == pytest.approx(written.refined["return"].mean(), 0.01)
    assert traced.unseen == ()


@pytest.mark.parametrize("algorithm", ["ppo", "sac"])
def test_traced_mountain_car_reaches_the_flag_for_less(algorithm):
    policy = load_policy(data(f"rl_zoo/{algorithm}/MountainCarContinuous-v0_1"))
    env = gym.wrappers.TimeLimit(OwnMountainCar(), 999)
    result = evaluate(env, policy, episodes=4, progress_bar=False)
    assert result.refined["terminated"].all() and result.difference()[0] > 0


def test_the_policy_is_tried_through_wrappers_that_have_a_memory():
    stacked = gym.wrappers.FlattenObservation(gym.wrappers.FrameStackObservation(Glider(), 2))
    policy = load_policy(linear([[0.0, -0.45, 0.0, -0.45]]))
    env = NewtonRefine(stacked, policy, horizon=15, tail=15)
    assert flown(env, policy)[0] >= flown(stacked, policy)[0] > 900
    batch = VecNormalize(DummyVecEnv([Cart, Cart]), norm_reward=False)
    venv = VecNewtonRefine(batch, AGENT, **EXACT)
    venv.reset()
    assert [info["refine"]["status"] for info in venv.step(np.zeros((2, 1)))[3]] == ["refined"] * 2
