"""The critic as the terminal cost of a step on equations, while the agent is taught."""

import casadi as ca
import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize
from test_teaching import QUICK, STARTS, Cart, small

from gym_newton_refine import NewtonRefine, VecNewtonRefine, load_policy
from gym_newton_refine.engines.critic import cost_of_reward
from gym_newton_refine.training import RefineCallback, imitate
from gym_newton_refine.wrappers.exploration import Exploration

SHORT = {"horizon": 3, "tail": 0}


def first_actions(env, value_scale=0.0):
    env._training.teach(Exploration(0.0), value_scale=value_scale)
    actions = []
    for start in STARTS[:4]:
        env.reset(options={"x": start})
        actions.append(env.step(np.zeros(1))[4]["refine"]["refined"])
    return np.ravel(actions)


@pytest.mark.parametrize("engine", ["native", "reference"])
def test_the_plan_is_that_of_the_same_network_written_as_a_terminal_cost(engine):
    model = PPO("MlpPolicy", Cart(), policy_kwargs={"net_arch": [4]}, seed=0)
    problem, layers = Cart().refine_task(), (model.policy.mlp_extractor.value_net[0],)
    weights = [w.detach().double().numpy() for w in layers[0].parameters()]
    last = model.policy.value_net.weight.detach().double().numpy()
    value = ca.DM(last) @ ca.tanh(ca.DM(weights[0]) @ problem.x + weights[1])
    settings = SHORT | {"linearizations": 30, "engine": engine}

    written = first_actions(
        NewtonRefine(Cart(), model, problem.replace(terminal_cost=-3 * value), **settings)
    )
    env = NewtonRefine(Cart(), model, **settings)
    np.testing.assert_allclose(first_actions(env, 3.0), written, atol=5e-3)
    assert abs(first_actions(env) - written).max() > 0.1


def test_the_engines_agree_on_the_least_of_two_qs_and_keep_it_with_a_new_policy():
    model = SAC("MlpPolicy", Cart(), policy_kwargs=small(), buffer_size=1, seed=0)
    envs = [NewtonRefine(Cart(), model, engine=name, **SHORT) for name in ("native", "reference")]
    native, reference = (first_actions(env, 30.0) for env in envs)
    np.testing.assert_allclose(native, reference, atol=2e-3)

    envs[0].set_policy(model)
    envs[0].reset(options={"x": STARTS[0]})
    assert envs[0].step(np.zeros(1))[4]["refine"]["refined"] == native[0]
    assert abs(first_actions(envs[0]) - native).max() > 0.05


def test_a_terminal_cost_of_the_users_own_is_left_alone():
    problem, model = Cart().refine_task(), PPO("MlpPolicy", Cart(), seed=0)
    env = NewtonRefine(Cart(), model, problem.replace(terminal_residual=problem.x), **SHORT)
    np.testing.assert_array_equal(first_actions(env, 3.0), first_actions(env))


@given(st.floats(1e-6, 1e6), st.integers(0, 99))
def test_the_rate_is_found_only_where_the_cost_is_the_reward(rate, seed):
    random = np.random.default_rng(seed)
    rewards = random.normal(size=40)
    costs = -rate * rewards * random.normal(1, 0.01, 40)
    costs[:3], costs[3], rewards[4] = np.nan, 1e9, 0
    assert cost_of_reward(costs, rewards) == pytest.approx(rate, rel=0.02)
    assert cost_of_reward(-costs, rewards) == cost_of_reward(costs + rate, rewards) == 0
    assert cost_of_reward(rewards**2, np.exp(-(rewards**2))) == 0


def test_a_sparse_reward_has_a_rate_and_no_steps_have_none():
    assert cost_of_reward(np.zeros(9), np.zeros(9)) == 1
    assert cost_of_reward(np.zeros(0), np.zeros(0)) == 0


def test_the_critic_is_converted_to_the_costs_units():
    """Half the squares are the cost, and 1000 times the squares are lost from the reward."""
    inner = VecNewtonRefine(DummyVecEnv([lambda: Cart(euro=1000.0)] * 2))
    model, found = PPO("MlpPolicy", venv := VecNormalize(inner), policy_kwargs=small(), seed=0), []

    class Watching(RefineCallback):
        def _update(self):
            super()._update()
            if critic := inner._engine.critic:
                found.append(critic.scale / np.sqrt(venv.ret_rms.var))

    model.learn(200, Watching())
    assert found == [pytest.approx(0.5 / 1000, rel=1e-3)] and inner._engine.critic is None


class Descent(gym.Env):
    """Speed pays a little. It cannot be shed in time for the ground, where it costs dearly."""

    observation_space, action_space = gym.spaces.Box(-9, 9, (2,)), gym.spaces.Box(-1, 1, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.height, self.speed = 1.0, self.np_random.uniform(1, 2)
        return np.float32([self.height, self.speed]), {}

    def step(self, action):
        push = float(action[0])
        self.speed = max(self.speed + 0.02 * push, 1.0)
        self.height -= 0.01 * self.speed
        reward = 0.3 * self.speed - 0.1 * push**2 - (self.height < 0) * 100 * self.speed
        return np.float32([self.height, self.speed]), reward, self.height < 0, False, {}


@pytest.mark.parametrize("critic", [None, False])
def test_the_critic_teaches_what_lies_beyond_the_plan(critic):
    env = NewtonRefine(Descent(), horizon=5, tail=0, critic=critic)
    model = PPO("MlpPolicy", Descent(), gamma=1.0, policy_kwargs=small(), seed=0)
    brakes = load_policy(imitate(model, env, 2500, **QUICK)).predict([0.8, 1.4])[0] < -0.5
    assert brakes == (critic is None)
