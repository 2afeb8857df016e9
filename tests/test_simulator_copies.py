"""Environments in plain Python that cannot be traced, and are planned on by a copy."""

import gc
import itertools
import os
import random
import socket
import time
import types

import casadi as ca
import gymnasium as gym
import idiom_helpers
import idioms
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import test_sandbox
import torch
from idioms import Plant
from scipy.integrate import RK45
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv
from support import actions_of, linear

from gym_newton_refine import (
    NewtonRefine,
    VecNewtonRefine,
    check_task,
    evaluate,
    export,
    find_task,
    load_policy,
)
from gym_newton_refine.engines.native import translate
from gym_newton_refine.policies.critic import Critic
from gym_newton_refine.sandbox.copying import Sandbox
from gym_newton_refine.tasks.find import copy_task

pytestmark = pytest.mark.filterwarnings("ignore:.*So the step plans on a private copy")
IDLE = load_policy(linear(np.zeros((2, 3))))
SHORT = {"horizon": 3, "tail": 4}
TOLLS = {"paid": 0.0}


def refined(env, policy=IDLE, **settings):
    return NewtonRefine(env, policy, copy_task(env), **SHORT | settings)


def assert_plans_what_then_happens(env, steps=25, between=lambda step: None):
    """Each plan's first step is the real one. So nothing was left over from another rollout."""
    env.reset(seed=4)
    for step in range(steps):
        between(step)
        observation, reward, *ends, info = env.step(np.full(env.action_space.shape, 0.3))
        assert not info["refine"]["status"].fallback
        first = env._engine._plans[1].steps[0]
        assert first["reward"] == reward
        assert (
            first["observation"] == gym.spaces.flatten(env.observation_space, observation)
        ).all()
        if any(ends):
            env.reset()


class Spectral(Plant):
    def move(self, a):
        self.x = np.fft.irfft(np.fft.rfft(self.x), 3)
        return super().move(a)


def test_the_one_line_says_why_it_copies_and_improves_the_agent(tmp_path):
    with pytest.warns(
        UserWarning, match=r"rfft.*test_simulator_copies\.py:\d+.*private copy"
    ) as said:
        env = NewtonRefine(Spectral(), IDLE, **SHORT)
    assert len(said) == 1 and check_task(env.env, steps=5).ok
    result = evaluate(Spectral, IDLE, episodes=4, max_steps=15, progress_bar=False, **SHORT)
    assert (result.refined["return"] > result.bare["return"]).all()
    with pytest.raises(ValueError, match=r"cannot be exported.*rfft"):
        export(Spectral(), IDLE, tmp_path / "spectral")


def test_a_trace_that_is_too_large_to_compile_gives_way_to_a_copy(monkeypatch):
    monkeypatch.setattr(translate, "MAX_OPERATIONS", 5)
    with pytest.warns(UserWarning, match="too large to compile.*private copy"):
        assert_plans_what_then_happens(NewtonRefine(Plant(), IDLE, **SHORT), 2)


class Seldom(Plant):
    """What it changes only now and then lies deep in containers, in its class and in its module."""

    turns = 0

    def prepare(self):
        self.deep = types.SimpleNamespace(rows=[{"goal": np.zeros(3), "seen": set()}])
        self.table = pd.DataFrame({"gain": [1.0, 1.0]})

    def move(self, a):
        row = self.deep.rows[0]
        if self.t % 20 == 19:
            row["goal"] += a[0]
            row["seen"].add(self.t)
            self.table.loc[1, "gain"] *= 2
            type(self).turns += 1
            TOLLS["paid"] += a[1]
        extra = len(row["seen"]) + self.turns + TOLLS["paid"] + self.table["gain"].sum()
        return super().move(a) + row["goal"].sum() + extra


class Importing(Plant):
    """Its helper is only copied once a step reaches it."""

    def prepare(self):
        self.helpers = idiom_helpers

    def move(self, a):
        return super().move(a) + self.helpers.tally(a)


class Counted(Plant):
    """Its state is inside a compiled object, so only a new copy restores it."""

    def prepare(self):
        self.ticks = itertools.count()

    def move(self, a):
        return super().move(a * next(self.ticks) / 10)


class Solved(Plant):
    """Its solver's closures lead back to it."""

    def prepare(self):
        self.push, self.calls = 0.0, 0
        self.solver = RK45(self.slope, 0, self.x, np.inf, first_step=0.1, max_step=0.1)

    def slope(self, t, x):
        self.calls += 1
        return self.push - x

    def move(self, a):
        self.push = a[0]
        self.solver.step()
        self.x = self.solver.y
        return -self.x @ self.x - self.calls


class Learned(Plant):
    def prepare(self):
        self.net, self.hidden = linear(np.eye(3, 2)), torch.zeros(3)

    def move(self, a):
        self.hidden += self.net(torch.tensor(a).float()).detach()
        self.x = 0.5 * self.x + self.hidden.numpy()
        return -self.x @ self.x


@pytest.mark.parametrize("kind", [Seldom, Importing, Counted, Solved, Learned, *idioms.IDIOMS])
def test_each_rollout_starts_from_the_real_state(kind):
    env = kind()
    sizes = (gym.spaces.flatdim(space) for space in (env.action_space, env.observation_space))
    assert_plans_what_then_happens(refined(env, linear(np.zeros(tuple(sizes))), horizon=2, tail=2))


def test_only_what_cannot_be_restored_is_copied_anew_for_each_rollout():
    kinds = (Seldom, Importing, Solved, Learned, Counted)
    assert [copy_task(kind()).blueprint.recopies for kind in kinds] == [False] * 4 + [True]


class Flipping(Plant):
    def prepare(self):
        self.held = [np.ones(1)]

    def move(self, a):
        self.held[0] *= -1 if self.t % 30 == 4 else 1
        return super().move(a) + self.held[0][0]


def test_what_a_step_has_once_changed_stays_among_what_is_restored():
    env = refined(Flipping(), horizon=1, tail=0)
    env.reset(seed=0)
    for _ in range(34):
        env.step(np.zeros(2))
    simulator = env._engine.dynamics._simulator
    simulator.load(env.unwrapped, 0)
    rewards = []
    for _ in range(2):
        simulator.restore()
        rewards.append(simulator.step(np.zeros(2), np.empty(3))[0])
    assert rewards[0] == rewards[1]


def test_what_the_user_changes_is_followed():
    def change(step):
        plant = env.unwrapped
        plant.gain = 0.5 + step / 10
        plant.deep.rows[0]["goal"][step % 3] = step
        plant.table.loc[0, "gain"], TOLLS["paid"] = step, -step

    assert_plans_what_then_happens(env := refined(Seldom()), between=change)


class Jittery(test_sandbox.Untidy):
    def move(self, a):
        test_sandbox.STEPS_TAKEN += 1
        gust = self.np_random.normal(size=2) + np.random.rand() + random.random()
        return Plant.move(self, a + 0.01 * (gust + torch.randn(2).numpy()))


def test_the_episode_and_the_global_streams_are_the_same_to_the_last_bit(monkeypatch):
    monkeypatch.setattr(test_sandbox, "STEPS_TAKEN", 0)

    def flight(env, actions):
        torch.manual_seed(0)
        env.reset(seed=3)
        steps = [env.step(action) for action in actions]
        draws = np.random.random(), torch.rand(1).item(), env.np_random.random()
        return steps, [(*step[0], step[1]) for step in steps], draws

    steps, *first = flight(refined(Jittery()), np.zeros((20, 2)))
    assert not any(step[4]["refine"]["status"].fallback for step in steps)
    assert test_sandbox.STEPS_TAKEN == 20
    assert first == list(flight(Jittery(), [step[4]["refine"]["applied"] for step in steps])[1:])


def test_nothing_is_printed_drawn_or_written(tmp_path, capfd, caplog):
    env = refined(chatty := test_sandbox.Chatty(tmp_path))
    env.reset(seed=0)
    assert env.action(np.zeros(2)).any()
    chatty.file.close()
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("held.csv", "")]
    assert capfd.readouterr() == ("", "") and not caplog.records and not plt.get_fignums()


def test_a_wire_is_caught_before_anything_is_sent_also_in_flight(tmp_path):
    class Later(Spectral):
        def move(self, a):
            if self.x[0] > 50:
                self.alarm(b"alarm")
            return super().move(a)

    wire, machine = socket.socketpair()
    with wire, machine:
        with pytest.raises(ValueError, match=r"nor copied: it uses a socket.*test_sandbox\.py"):
            find_task(test_sandbox.Wired(wire.send))
        for alarm in (wire.send, lambda _: pd.Series([0]).to_csv(str(tmp_path / "marker"))):
            env = refined(plant := Later())
            env.reset(seed=0)
            plant.x[0], plant.alarm = 80, alarm
            assert (env.action(np.full(2, 0.5)) == 0.5).all()
            with pytest.warns(UserWarning, match="copy has raised.*no trial step may reach"):
                env._controller.review(0)
        wire.send(b"!")
        assert machine.recv(100) == b"!" and not os.listdir(tmp_path)


class Clocked(Spectral):
    def move(self, a):
        return super().move(a + time.perf_counter_ns() % 1000 / 1000)


class Pictured(Plant):
    def move(self, a):
        return super().move(a) - (10 if plt.gca().contains_point(self.x[:2]) else 0)


@pytest.mark.parametrize(
    ("kind", "reason"),
    [(Clocked, "rfft.*cannot be restored"), (Pictured, "drawing.*contains_point")],
)
def test_a_copy_that_would_be_wrong_is_refused_with_each_reason(kind, reason):
    with pytest.raises(ValueError, match=rf"{kind.__name__} cannot be traced.*{reason}.*task="):
        find_task(kind())


def test_pybullet_is_refused_by_name_before_its_world_moves():
    pybullet = pytest.importorskip("pybullet")

    class Falling(Plant):
        def move(self, a):
            pybullet.stepSimulation()

    with pytest.raises(ValueError, match="world of PyBullet, which cannot be copied"):
        find_task(Falling())


def test_a_pointer_into_compiled_code_may_be_held_and_is_refused_by_name_if_it_is_used():
    class Buffered(Spectral):
        def __init__(self, uses):
            super().__init__()
            self.uses, (self.buffer, self.evaluate) = uses, ca.Function("one", [], [1]).buffer()

        def move(self, a):
            if self.uses:
                self.evaluate()
            return super().move(a)

    find_task(Buffered(uses=False))
    with pytest.raises(ValueError, match=r"cannot be copied \(builtins.PyCapsule\).*task="):
        find_task(Buffered(uses=True))


def test_a_limit_holds_on_the_observation():
    push = load_policy(linear(np.zeros((2, 3)), 0.8))
    task = find_task(Spectral()).constrain(lambda x, u, _: x[0] <= 1.5)
    result = evaluate(
        Spectral,
        push,
        task,
        episodes=2,
        max_steps=25,
        progress_bar=False,
        proximity=np.inf,
        **SHORT,
    )
    assert (result.bare["violation"] > 1).all() and (result.refined["violation"] < 0.01).all()


class Series(Spectral):
    def move(self, a):
        return super().move(a) * np.ones(12)[self.t]


def test_a_rollout_stops_where_the_environment_runs_out_of_data():
    assert_plans_what_then_happens(refined(gym.wrappers.TimeLimit(Series(), 12), tail=30), 12)


class Glider(gym.Env):
    """It is paid for being low, and far more for a gentle landing, which takes 150 steps."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)
    action_space = gym.spaces.Box(-1, 1, (1,), np.float64)

    def reset(self, *, seed=None, options=None):
        self.height, self.speed = 150.0, 1.0
        return np.array([self.height]), {}

    def step(self, action):
        self.speed += 0.1 * action[0]
        self.height -= self.speed
        prize = 1000.0 * (self.height <= 0 and self.speed < 1.05)
        return np.array([self.height]), prize - 0.01 * self.height, self.height <= 0, False, {}


def test_a_bonus_beyond_the_tail_is_left_to_the_policy():
    env = NewtonRefine(glider := Glider(), still := linear([[0.0]]), copy_task(glider))
    assert not np.any(actions_of(env, load_policy(still), 35))


class Diver(Glider):
    """It is paid for each step in the air, and its present speed ends that in 75."""

    def step(self, action):
        self.speed += 0.1 * action[0]
        self.height -= 2 * self.speed
        return np.array([self.height]), 1 - 0.01 * action[0] ** 2, self.height <= 0, False, {}


def test_a_fall_beyond_the_tail_is_avoided_although_the_critic_is_blind_to_it():
    blind = Critic((load_policy(linear([[0.0]], 1.0)),), None, 100.0)
    policy, task = load_policy(linear([[0.0]])).valued(blind, 0.99), copy_task(Diver())
    short, default = (
        np.sum(actions_of(NewtonRefine(Diver(), policy, task, critic=True, **tail), policy, 20))
        for tail in ({"tail": 20}, {})
    )
    assert short == 0 and default < -1


class Decaying(Plant):
    """With no push and a discount of 0.9, its value is `sum(x) / (1 - 0.9 * 0.95)`."""

    def prepare(self):
        self.x += 3

    def move(self, a):
        self.x, before = 0.95 * self.x + a[0], self.x
        return before.sum()


@pytest.mark.parametrize(
    ("weights", "stated", "expected"),
    [
        ([1, 1, 1], 7.5, 7.5),
        ([1, 1, 1], 0.2, 1 / 0.145),
        ([1, 1, 1], np.nan, 1 / 0.145),
        ([0, 0, 0], 1, 0),
    ],
)
def test_a_critic_is_kept_rescaled_or_dropped_as_real_returns_say(weights, stated, expected):
    critic = Critic((load_policy(linear([weights], 0.01)),), None, stated)
    env = refined(Decaying(), policy := IDLE.valued(critic, 0.9))
    actions_of(env, policy, 1)
    assert env._engine.slots[0]["value_scale"] == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("batch", [DummyVecEnv, lambda makers: SubprocVecEnv(makers, "fork")])
def test_each_environment_of_a_batch_has_its_own_copy(batch):
    def make(gain):
        env = Spectral()
        env.gain = gain
        return env

    venv = VecNewtonRefine(batch([lambda: make(0.5), lambda: make(-1)]), IDLE, **SHORT)
    venv.seed(0), venv.reset()
    applied = [
        [info["refine"]["applied"] for info in venv.step(np.zeros((2, 2)))[3]] for _ in range(4)
    ]
    venv.close()
    single = refined(make(-1))
    single.reset(seed=1)
    for both in applied:
        assert (single.step(np.zeros(2))[4]["refine"]["applied"] == both[1]).all()


class Logged(Plant):
    def prepare(self):
        self.log = []

    def move(self, a):
        self.log.append({"action": a.copy()})
        return super().move(a)


def test_memory_is_flat():
    gc.collect()
    before = sum(type(each) is Sandbox for each in gc.get_objects())
    env, counts = refined(Logged(), horizon=1, tail=0), []
    for _ in range(24):
        actions_of(env, IDLE, 60)
        counts.append(len(env._engine.dynamics._simulator.sandbox._copies))
    assert max(counts[12:]) <= 1.2 * max(counts[:12]) < 60 * 24 * 2
    gc.collect()
    assert sum(type(each) is Sandbox for each in gc.get_objects()) <= before + 1
