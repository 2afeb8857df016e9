"""The teacher behind `imitate` and `RefineCallback()`."""

import io
import socket

import casadi as ca
import gymnasium as gym
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st
from sb3_contrib import TQC
from stable_baselines3 import A2C, PPO, SAC, TD3
from stable_baselines3.common.callbacks import BaseCallback, CheckpointCallback
from stable_baselines3.common.logger import configure
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecFrameStack, VecNormalize
from support import linear

from gym_newton_refine import NewtonRefine, Problem, VecNewtonRefine, load_policy
from gym_newton_refine.tasks.find import copy_task
from gym_newton_refine.training import RefineCallback, experience, imitate
from gym_newton_refine.training.experience import Experience, Steps, discounted_returns
from gym_newton_refine.training.regression import Network, Standard
from gym_newton_refine.training.teacher import Teacher
from gym_newton_refine.training.trials import Comparison
from gym_newton_refine.wrappers import vector
from gym_newton_refine.wrappers.exploration import Exploration

A, B = np.array([[1, 0.2], [0, 1]]), np.array([[0.0], [0.2]])
Q, R, STEPS = np.eye(2), np.eye(1), 40
P = scipy.linalg.solve_discrete_are(A, B, Q, R)
K = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
STARTS = np.random.default_rng(0).uniform(-1, 1, (20, 2))
QUICK = {"gradient_steps": 300, "progress_bar": False}


class Cart(gym.Env):
    """A linear plant with a quadratic cost, in any units. `sign` turns its task's goal round."""

    def __init__(self, metre=1.0, newton=1.0, euro=1.0, offset=0.0, sign=1.0, speed=np.inf):
        self.metre, self.newton, self.euro, self.offset = metre, newton, euro, offset
        self.sign, self.speed, self.fastest = sign, speed, 0.0
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float64)
        self.action_space = gym.spaces.Box(-4 * newton, 4 * newton, (1,))

    def refine_task(self):
        y, a = ca.SX.sym("y", 2), ca.SX.sym("a")
        x, u = (y - self.offset) / self.metre, a / self.newton
        return Problem(
            y,
            a,
            next_state=self.offset + self.metre * (A @ x + B @ u),
            residual=[x[0] + (self.sign < 0), x[1], u],
            state_bounds=([-np.inf, -self.speed], [np.inf, self.speed]),
        )

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = (options or {}).get("x", self.np_random.uniform(-1, 1, 2) * [1, self.speed > 1])
        self.steps = 0
        return self.offset + self.metre * self.x, {}

    def step(self, action):
        u = np.asarray(action, float) / self.newton
        cost = self.x @ Q @ self.x + u @ R @ u
        self.x, self.steps = A @ self.x + B @ u, self.steps + 1
        self.fastest = max(self.fastest, abs(self.x[1]))
        return self.offset + self.metre * self.x, -self.euro * cost, False, self.steps == STEPS, {}


def small():
    return {"net_arch": [32, 32]}  # anew each time, as SB3 adds to it


def regret(model, env=None, statistics=None):
    """The bare agent's cost, as a multiple of the least that the Riccati equation allows."""
    env, policy, total = env or Cart(), load_policy(model, vec_normalize=statistics), 0.0
    for start in STARTS:
        observation, _ = env.reset(options={"x": start})
        for _ in range(STEPS):
            observation, reward, *_ = env.step(policy.predict(observation)[0])
            total -= reward / env.unwrapped.euro
    return total / np.einsum("si,ij,sj", STARTS, P, STARTS)


def critic_error(model, euro=1.0):
    """The median, as a share of the Riccati equation's value."""
    policy, cost_to_go = load_policy(model), euro * np.einsum("si,ij,sj->s", STARTS, P, STARTS)
    values = policy.critic(policy.normalize(STARTS), policy.predict(STARTS)[0])
    return np.median(abs(values / cost_to_go + 1))


def weights(model):
    return torch.nn.utils.parameters_to_vector(model.policy.parameters()).detach().clone()


def optimal_agent(env):
    model = PPO("MlpPolicy", env, policy_kwargs={"net_arch": []}, seed=0)
    model.policy.action_net.weight.data[:] = torch.tensor(-K)
    return model


def reloaded(model, env):
    model.save(file := io.BytesIO())
    return type(model).load(io.BytesIO(file.getvalue()), env)


@pytest.mark.parametrize("algorithm", [PPO, A2C, SAC, TD3, TQC])
def test_the_callback_teaches_actor_and_critic_and_the_algorithm_carries_on(algorithm):
    model = algorithm("MlpPolicy", NewtonRefine(Cart()), gamma=0.999, policy_kwargs=small(), seed=0)
    untrained = regret(model)
    model = reloaded(model.learn(1000, RefineCallback()), Cart())
    assert (taught := regret(model)) < 1.05 and model.num_timesteps == 1000
    assert critic_error(model) < 0.25

    before = weights(model)
    assert untrained - regret(model.learn(300)) > 0.9 * (untrained - taught)
    assert (weights(model) != before).any()


def test_the_units_do_not_matter():
    units = {"metre": 1e-3, "newton": 5000.0, "euro": 1e6, "offset": 330.0}
    found = []
    for env in (Cart(), Cart(**(units | {"metre": 50.0})), Cart(**(units | {"offset": 0.0}))):
        model = PPO("MlpPolicy", env, seed=0)
        imitate(model, NewtonRefine(env), 500, **QUICK)
        value = load_policy(model).critic(env.offset + env.metre * STARTS, None).mean() / env.euro
        found.append((regret(model, env), value, model.policy.log_std.exp().item() / env.newton))
    np.testing.assert_allclose(found, [found[0]] * 3, rtol=0.1)
    assert np.max(found, axis=0)[0] < 1.05


def test_the_critic_is_in_the_units_that_a_vec_normalize_gives_the_algorithm():
    venv = VecNormalize(VecNewtonRefine(DummyVecEnv([lambda: Cart(euro=1000.0)] * 2)))
    model = PPO("MlpPolicy", venv, gamma=0.999, policy_kwargs=small(), seed=0)
    model.learn(1000, RefineCallback())
    assert regret(model) < 1.05 and critic_error(model, 1000.0) < 0.25


class Unplugged(Cart):
    """It uses the module for sockets, though it opens none. So a copy of it may not step."""

    def step(self, action):
        socket.htons(1)
        return super().step(action)


def test_a_good_agent_is_not_replaced_by_the_student_of_a_wrong_task():
    model = optimal_agent(Cart())
    imitate(model, NewtonRefine(Cart(sign=-1)), 1000, **QUICK)
    assert regret(model) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("seems_far_ahead", [False, True])
def test_lucky_wins_are_taken_back_at_the_end(monkeypatch, seems_far_ahead):
    judge = Teacher._judge

    def lucky(teacher, *given):
        teacher._is_far_ahead = seems_far_ahead
        return judge(teacher, *given)[0], True

    monkeypatch.setattr(Teacher, "_judge", lucky)
    before = weights(model := optimal_agent(Cart()))
    imitate(model, NewtonRefine(Cart(sign=-1)), 500, **QUICK)
    assert torch.equal(weights(model), before)


def test_with_no_copy_the_equations_judge():
    good, poor = optimal_agent(Cart()), PPO("MlpPolicy", Cart(), seed=0)
    for model in (good, poor):
        with pytest.warns(UserWarning, match="cannot be tried on a copy.*socket"):
            imitate(model, NewtonRefine(Unplugged()), 500, **QUICK)
    assert regret(good) == pytest.approx(1, abs=1e-3) and regret(poor) < 1.1


@pytest.mark.parametrize("delay", [0, 1])
def test_imagined_steps_have_the_best_action_and_need_a_sound_model(delay):
    env = NewtonRefine(Cart(), linear([[-0.5, -0.5]]), delay=delay)
    env._training.teach(Exploration(0.1))
    for seed in range(20):
        env.reset(seed=seed), env.step(np.zeros(1))
    found = env._training.imagine()
    assert bool(found) == (not delay) and not env._training.imagine()
    if found:
        rows, actions = experience.latest(found)
        assert len(np.unique(found[0].observations, axis=0)) == 16
        np.testing.assert_allclose(actions, -rows @ K.T, atol=0.05)


def test_the_trials_only_read_the_environment():
    class Counted(Cart):
        calls = 0

        def step(self, action):
            type(self).calls += 1
            return super().step(action)

    imitate(PPO("MlpPolicy", Cart(), seed=0), NewtonRefine(Counted()), 50, **QUICK)
    assert Counted.calls == 50


@pytest.mark.parametrize("exploration", [None, 1.0])
def test_the_noise_keeps_the_limits(exploration):
    class Spy(gym.Wrapper):
        def step(self, action):
            *result, info = super().step(action)
            noises.append(info["refine"]["applied"] - info["refine"]["refined"])
            return *result, info

    noises, cart = [], Cart(speed=0.3)
    env, model = Spy(NewtonRefine(cart)), PPO("MlpPolicy", cart, seed=0)
    imitate(model, env, 500, exploration=exploration, gradient_steps=1, progress_bar=False)
    assert 0.25 < cart.fastest < 0.3 * 1.005 and np.std(noises) > 0.2


def test_the_engines_agree_on_the_noise_and_the_caution():
    flights = []
    for engine in ("native", "reference"):
        env = NewtonRefine(Cart(speed=0.3), linear([[-1.0, -1.0]]), engine=engine, horizon=8)
        env._training.teach(Exploration(0.5), caution=0.1)
        env.reset(seed=0)
        reports = [env.step(np.zeros(1))[4]["refine"] for _ in range(12)]
        flights.append([np.r_[r["applied"], r["refined"], r["predicted_gain"]] for r in reports])
    np.testing.assert_allclose(*flights, atol=1e-4)
    applied, refined, _ = np.transpose(flights[0])
    assert (applied != refined).sum() > 4


def test_acados_explores_too(acados):
    env = NewtonRefine(cart := Cart(speed=0.3), linear([[-1.0, -1.0]]), engine="acados", horizon=8)
    env._training.teach(Exploration(0.1))
    env.reset(seed=0)
    reports = [env.step(np.zeros(1))[4]["refine"] for _ in range(30)]
    assert sum(r["applied"] != r["refined"] for r in reports) > 10 and cart.fastest < 0.32


class SwingUp(gym.Env):
    """A pole on a cart, which starts hanging. The episode ends if the cart leaves its track."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (5,), np.float64)
    action_space = gym.spaces.Box(-15, 15, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = self.np_random.normal([0, 0, np.pi, 0], 0.1)
        return self.seen(), {}

    def step(self, action):
        (x, v, angle, rate), push = self.state, float(action[0])
        v, rate = v + 0.03 * push, rate + 0.06 * (9.8 * np.sin(angle) - push * np.cos(angle))
        self.state = np.array([x + 0.03 * v, v, angle + 0.03 * rate, rate])
        return self.seen(), (1 + np.cos(self.state[2])) / 2, abs(self.state[0]) > 2, False, {}

    def seen(self):
        x, v, angle, rate = self.state
        return np.array([x, v, np.cos(angle), np.sin(angle), rate])


@pytest.mark.usefixtures("long_flights")
def test_it_learns_a_traced_swing_up_and_stays_on_the_track():
    """Upright from the first step would return 150, and the swing takes about 30 steps."""
    env = gym.wrappers.TimeLimit(SwingUp(), 150)
    policy = load_policy(PPO("MlpPolicy", NewtonRefine(env), seed=0).learn(5000, RefineCallback()))
    total = 0.0
    for seed in range(10):
        observation, ends = env.reset(seed=seed)[0], ()
        while not any(ends):
            observation, reward, *ends, _ = env.step(policy.predict(observation)[0])
            total += reward / 10
    assert total > 100


class FarGoal(gym.Env):
    """Each push costs a little. Arriving pays well, but takes longer than any plan sees."""

    observation_space, action_space = gym.spaces.Box(-9, 9, (1,)), gym.spaces.Box(-1, 1, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.np_random.uniform(0, 0.1)
        return np.float32([self.x]), {}

    def step(self, action):
        self.x += 0.005 * float(action[0])
        reward = 100.0 * (self.x > 1) - 0.01 * float(action[0]) ** 2
        return np.float32([self.x]), reward, self.x > 1, False, {}


@pytest.mark.xfail(reason="No plan and no episode reaches the bonus, so the critic knows of none.")
def test_it_finds_a_bonus_that_lies_beyond_every_plan():
    env = gym.wrappers.TimeLimit(FarGoal(), 300)
    model = imitate(PPO("MlpPolicy", env, seed=0), NewtonRefine(env), 600, **QUICK)
    assert load_policy(model).predict([0.05])[0] > 0.5


class Coin(gym.Env):
    """It pays 0.6 for standing still, or more for calling a coin that the agent cannot see."""

    observation_space, action_space = gym.spaces.Box(-9, 9, (1,)), gym.spaces.Box(-1, 1, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.side = 0.0, 1.0 if self.np_random.random() < 0.7 else -1.0
        return np.float32([self.x]), {}

    def step(self, action):
        u = float(action[0])
        self.x += 0.01
        reward = 0.6 * np.exp(-((u / 0.3) ** 2)) + 3 * u * self.side - 2 * u**2
        return np.float32([self.x]), reward, False, False, {}


@pytest.mark.xfail(reason="The step reads a state that the agent cannot, and is imitated as it is.")
def test_it_learns_the_best_that_its_observation_allows():
    env = gym.wrappers.TimeLimit(Coin(), 5)
    model = PPO("MlpPolicy", env, seed=0)
    model.policy.action_net.bias.data[:] = -1
    imitate(model, NewtonRefine(env), 500, **QUICK)
    actions = np.r_[load_policy(model).predict([0.02])[0], np.linspace(-1, 1, 201)]
    expected = 0.6 * np.exp(-((actions / 0.3) ** 2)) + 1.2 * actions - 2 * actions**2
    assert expected[0] > 0.9 * expected.max()


@pytest.mark.xfail(reason="On a copy, a correction is small and noisy, so little is learned.")
def test_it_learns_as_much_on_a_copy_as_on_equations():
    model = PPO("MlpPolicy", cart := Cart(), policy_kwargs=small(), seed=0)
    with pytest.warns(UserWarning, match="plans on a private copy"):
        env = NewtonRefine(cart, task=copy_task(cart), tail=10)
    imitate(model, env, 500, **QUICK)
    assert regret(model) < 1.1


def stacked():
    return VecFrameStack(VecNewtonRefine(DummyVecEnv([Cart] * 2)), 2)


@pytest.mark.parametrize(
    "make",
    [
        lambda: SubprocVecEnv([lambda: NewtonRefine(Cart())] * 2, "fork"),
        lambda: VecNewtonRefine(SubprocVecEnv([Cart] * 2, "fork")),
        *(
            lambda mode=mode: vector.NewtonRefine(
                gym.vector.SyncVectorEnv([Cart] * 2, autoreset_mode=mode)
            )
            for mode in gym.vector.AutoresetMode
        ),
        lambda: gym.vector.SyncVectorEnv(
            [lambda: NewtonRefine(Cart())] * 2, autoreset_mode=gym.vector.AutoresetMode.SAME_STEP
        ),
    ],
)
def test_it_teaches_in_any_batch(make):
    model = imitate(PPO("MlpPolicy", Cart(), seed=0), env := make(), 600, **QUICK)
    env.close()
    assert regret(model) < 1.1


def test_the_trials_see_through_the_wrappers_of_a_batch(tmp_path):
    model = PPO("MlpPolicy", venv := stacked(), seed=0)
    model.set_logger(configure(str(tmp_path), ["csv"]))
    imitate(model, venv, 600, **QUICK)
    log = np.genfromtxt(tmp_path / "progress.csv", delimiter=",", names=True)
    assert -1.5 * np.trace(P) / 3 < log["refinebare_return"] < 0  # the mean over its starts


class Features(BaseFeaturesExtractor):
    def __init__(self, space):
        super().__init__(space, 16)
        self.layer = torch.nn.Linear(2, 16)

    def forward(self, observations):
        return torch.sin(self.layer(observations))


@pytest.mark.filterwarnings("ignore:The policy cannot be compiled")
@pytest.mark.parametrize(
    ("algorithm", "options"),
    [
        (PPO, {"use_sde": True}),
        (SAC, {"use_sde": True, "policy_kwargs": small()}),
        (PPO, {"policy_kwargs": {"features_extractor_class": Features}}),
    ],
)
def test_it_teaches_other_actors(algorithm, options):
    model = algorithm("MlpPolicy", Cart(), seed=0, **options)
    imitate(model, NewtonRefine(Cart(), horizon=8), 200, **QUICK)
    assert regret(model) < 1.5


class At(BaseCallback):
    def __init__(self, step, then):
        super().__init__()
        self.step, self.then = step, then

    def _on_step(self):
        return self.num_timesteps != self.step or self.then()


def interrupt(*_):
    raise KeyboardInterrupt


def test_ctrl_c_between_lessons_leaves_the_last_student_and_an_ordinary_wrapper():
    model = PPO("MlpPolicy", env := NewtonRefine(Cart()), n_steps=64, seed=0)
    with pytest.raises(KeyboardInterrupt):
        model.learn(10_000, [RefineCallback(), At(600, interrupt)])
    assert regret(model) < 1.1

    usual = NewtonRefine(Cart(), model)
    env.reset(seed=0), usual.reset(seed=0)
    for _ in range(3):
        ours, theirs = (each.step(np.ones(1))[4]["refine"] for each in (env, usual))
        assert ours.keys() == theirs.keys() and ours["applied"] == theirs["applied"]


def test_ctrl_c_within_a_lesson_leaves_the_model_as_it_was(monkeypatch):
    monkeypatch.setattr(torch.optim.Adam, "step", interrupt)
    before = weights(model := PPO("MlpPolicy", Cart(), seed=0))
    with pytest.raises(KeyboardInterrupt):
        imitate(model, NewtonRefine(Cart()), 50, progress_bar=False)
    assert torch.equal(weights(model), before)


def test_other_callbacks_log_save_and_stop_it(tmp_path, capsys):
    model = SAC("MlpPolicy", NewtonRefine(Cart()), policy_kwargs=small(), seed=0)
    model.set_logger(configure(str(tmp_path), ["csv"]))
    callbacks = [CheckpointCallback(550, tmp_path), RefineCallback(), At(600, lambda: False)]
    assert model.learn(10_000, callbacks, progress_bar=True).num_timesteps == 601

    log = np.genfromtxt(tmp_path / "progress.csv", delimiter=",", names=True)
    (lesson,) = log[np.isfinite(log["refinebare_return"])]
    assert lesson["refinerefined_return"] < 0 and lesson["refinestudent_taken"] == 1
    saved = SAC.load(tmp_path / "rl_model_550_steps.zip", Cart())
    before = weights(saved)
    assert regret(saved) < 1.1 and (weights(saved.learn(110)) != before).any()

    buffer = model.replay_buffer  # which holds what really happened
    moved = buffer.observations[:599, 0] @ A.T + 4 * buffer.actions[:599, 0] @ B.T
    np.testing.assert_allclose(buffer.next_observations[:599, 0], moved, atol=1e-5)


@pytest.mark.parametrize(
    ("wrapper", "callback"),
    [
        ({"proximity": 5.0}, {}),
        ({"correction_penalty": 1.0}, {}),
        ({}, {"correction_penalty": 1.0}),
        ({}, {"relabel": False}),
    ],
)
def test_a_stated_guidance_leaves_the_updates_to_the_algorithm(wrapper, callback):
    model = PPO("MlpPolicy", NewtonRefine(Cart(), **wrapper), n_steps=64, n_epochs=3, seed=0)
    assert model.learn(128, RefineCallback(**callback))._n_updates == 6


def test_the_experience_keeps_the_latest_steps(monkeypatch):
    monkeypatch.setattr(experience, "MOST_STEPS", 8)
    kept, no = Experience(), np.zeros(2, bool)
    for step in range(100):
        rewards = np.array([step, -step])
        kept.add(Steps(*[rewards[:, None]] * 3, rewards, no, no))
    assert kept.labels(5).actions.ravel().tolist() == [-97, 98, -98, 99, -99]
    steps = kept.by_episode()
    assert steps.rewards.tolist() == [*range(95, 100), *range(-95, -100, -1)]
    assert np.flatnonzero(steps.is_last).tolist() == [4, 9]


@given(st.floats(0.1, 0.99), st.integers(0, 100))
def test_a_return_stops_at_an_ending_and_goes_on_past_a_time_limit(discount, seed):
    rewards, step = np.r_[np.random.default_rng(seed).normal(size=4), [2.0] * 3], np.arange(7)
    steps = Steps(*[None] * 3, rewards, terminated=step == 3, is_last=np.isin(step, (3, 6)))
    ended = [discount ** np.arange(4 - t) @ rewards[t:4] for t in range(4)]
    expected = [*ended, *[2 / (1 - discount)] * 3]
    np.testing.assert_allclose(discounted_returns(steps, discount), expected, atol=1e-9)


@given(st.integers(0, 100))
def test_standard_units_do_not_change_a_network(seed):
    """Not even for an input that has not varied, nor for two that are the same."""
    torch.manual_seed(seed)
    layers = torch.nn.Linear(4, 8), torch.nn.Tanh(), torch.nn.Linear(8, 2)
    network, rows, elsewhere = Network.chain(layers), torch.randn(30, 4), torch.randn(5, 4)
    rows[:, 0], rows[:, 1] = 3, rows[:, 2]
    centre, scale = torch.randn(2), torch.rand(2) + 0.1
    standard, before = Standard(network, rows, centre, scale), network.forward(elsewhere)
    expected = (network.forward(rows) - centre) / scale
    with standard.entered():
        torch.testing.assert_close(standard(standard.inputs(rows)), expected, atol=1e-4, rtol=0)
    torch.testing.assert_close(network.forward(elsewhere), before, atol=1e-4, rtol=0)


def test_the_doubt_is_that_of_scipys_paired_test():
    student, agent = np.random.default_rng(0).normal(size=(2, 9))
    expected = scipy.stats.ttest_rel(student, agent, alternative="greater").pvalue
    assert Comparison(student, agent).doubt == pytest.approx(expected)
    assert Comparison(agent, agent).doubt == Comparison(student * np.nan, agent).doubt == 1
