"""Live agents: every copy, in NumPy and in C, must act as the agent's own `predict` does."""

import copy
import pickle

import casadi as ca
import gymnasium as gym
import numpy as np
import pytest
import sb3_contrib
import torch
from stable_baselines3 import A2C, DDPG, PPO, SAC, TD3
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize
from support import actions_of, random_policy
from torch import nn

from gym_newton_refine import NewtonRefine, Problem, Refiner, Task, load_policy

pytestmark = pytest.mark.filterwarnings("error:The policy cannot be compiled")


class Lopsided(gym.Env):
    observation_space = gym.spaces.Box(-np.inf, np.inf, (5,), np.float32)
    action_space = gym.spaces.Box(np.float32([-1, 2]), np.float32([3, 2.5]))

    def reset(self, *, seed=None, options=None):
        self.observation_space.seed(seed)
        return self.observation_space.sample(), {}

    def step(self, action):
        return self.observation_space.sample(), 0.0, False, False, {}


class Keyed(Lopsided):
    observation_space = gym.spaces.Dict(
        z=gym.spaces.Box(-3, 9, (2, 2)), a=gym.spaces.Box(0, 1, (1,))
    )


def stirred(model):
    """Move every weight and statistic off its initial value, as training would."""
    torch.manual_seed(0)
    for name, tensor in model.policy.state_dict().items():
        if tensor.is_floating_point():
            tensor += (
                0.5 * torch.rand_like(tensor) if "var" in name else 0.1 * torch.randn_like(tensor)
            )
    return model


def compiled_actions(policy, rows):
    """Have the C rollout show the policy one row at each stage."""
    x, u, r = ca.SX.sym("x"), ca.SX.sym("u", 2), ca.SX.sym("r", 5)
    problem = Problem(x, u, next_state=x, residual=u, terminal_cost=0, reference=r)
    task = Task(
        problem, observation=lambda x, r, p: r, state=lambda y: 0, reference=rows, horizon=len(rows)
    )
    return Refiner(task, policy).refine(rows[0]).rollout_controls


def probes():
    scales = np.repeat([0.1, 1, 5, 30], 25)[:, None]
    return (scales * np.random.default_rng(1).normal(size=(100, 5))).astype(np.float32)


def assert_matches(policy, expected, rows, observations=None):
    span = Lopsided.action_space.high - Lopsided.action_space.low
    for actions in (
        policy.predict(rows if observations is None else observations)[0],
        compiled_actions(policy, rows),
    ):
        assert (np.abs(actions - expected) <= 1e-5 * span).all()


SMALL = {"buffer_size": 10}
AGENTS = {
    "PPO": (PPO, {}),
    "PPO, linear": (PPO, {"policy_kwargs": {"net_arch": []}}),
    "PPO, uneven": (PPO, {"policy_kwargs": {"net_arch": {"pi": [33, 7, 100], "vf": [4]}}}),
    "PPO, gSDE": (PPO, {"use_sde": True}),
    "PPO, squashed": (PPO, {"use_sde": True, "policy_kwargs": {"squash_output": True}}),
    "A2C": (A2C, {}),
    "SAC": (SAC, SMALL),
    "SAC, gSDE": (SAC, {**SMALL, "use_sde": True}),
    "TD3": (TD3, SMALL),
    "DDPG": (DDPG, SMALL),
    "TQC": (sb3_contrib.TQC, SMALL),
    "TRPO": (sb3_contrib.TRPO, {}),
    "CrossQ": (sb3_contrib.CrossQ, SMALL),
    "ARS": (sb3_contrib.ARS, {}),
    "ARS, linear": (sb3_contrib.ARS, {"policy": "LinearPolicy"}),
}


@pytest.mark.parametrize("name", AGENTS)
def test_every_algorithm_live_and_saved(name, tmp_path):
    algorithm, options = AGENTS[name]
    model = stirred(algorithm(**{"policy": "MlpPolicy", "env": Lopsided(), "seed": 0, **options}))
    model.save(tmp_path / "agent")
    expected = model.predict(probes(), deterministic=True)[0]
    for source in (model, model.policy, tmp_path / "agent"):
        assert_matches(load_policy(source), expected, probes())


ACTIVATIONS = "ReLU ReLU6 LeakyReLU ELU SELU GELU SiLU Mish Sigmoid Softplus Hardtanh".split()


@pytest.mark.parametrize(
    "activation", [*(getattr(nn, name) for name in ACTIVATIONS), lambda: nn.GELU("tanh")]
)
def test_every_activation(activation):
    model = stirred(
        PPO("MlpPolicy", Lopsided(), policy_kwargs={"activation_fn": activation}, seed=0)
    )
    assert_matches(load_policy(model), model.predict(probes(), deterministic=True)[0], probes())


@pytest.mark.parametrize("keys", [None, ["z"]])
def test_vec_normalize_on_plain_and_dict_observations(keys, tmp_path):
    venv = VecNormalize(DummyVecEnv([Keyed if keys else Lopsided]), norm_obs_keys=keys, clip_obs=3)
    model = stirred(
        PPO("MultiInputPolicy" if keys else "MlpPolicy", venv, n_steps=64, seed=0).learn(64)
    )
    model.save(tmp_path / "agent")
    venv.save(tmp_path / "statistics.pkl")
    rows = probes()
    raw = (
        {
            key: part.reshape(-1, *Keyed.observation_space[key].shape)
            for key, part in zip(
                Keyed.observation_space,
                np.hsplit(rows, [gym.spaces.flatdim(next(iter(Keyed.observation_space.values())))]),
                strict=True,
            )
        }
        if keys
        else rows
    )
    expected = model.predict(venv.normalize_obs(raw), deterministic=True)[0]
    for policy in (
        load_policy(model),
        load_policy(tmp_path / "agent.zip", vec_normalize=tmp_path / "statistics.pkl"),
    ):
        assert_matches(pickle.loads(pickle.dumps(policy)), expected, rows, raw)


def test_a_snapshot_does_not_follow_the_model_or_disturb_it():
    model = PPO("MlpPolicy", Lopsided(), seed=0)
    model.policy.set_training_mode(True)
    state = torch.get_rng_state()
    policy = load_policy(model)
    assert model.policy.training and torch.equal(state, torch.get_rng_state())
    before = policy.predict(probes()[0])[0]
    stirred(model)
    assert before.shape == (2,) and (policy.predict(probes()[0])[0] == before).all()


class Squares(BaseFeaturesExtractor):
    def __init__(self, space):
        super().__init__(space, 3)

    def forward(self, observations):
        return observations**2


class Contrary(PPO):
    def predict(self, *args, **kwargs):
        action, state = super().predict(*args, **kwargs)
        return -action, state


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (
            lambda: PPO(
                "MlpPolicy",
                "Pendulum-v1",
                n_steps=64,
                policy_kwargs={"features_extractor_class": Squares},
            ).learn(64),
            "Squares",
        ),
        (
            lambda: PPO("MlpPolicy", "Pendulum-v1", policy_kwargs={"activation_fn": nn.Softsign}),
            "Softsign",
        ),
        (lambda: stirred(Contrary("MlpPolicy", "Pendulum-v1")), "its own predictions differ"),
    ],
)
def test_anything_else_takes_the_slow_path_with_one_warning(make, reason):
    model = make()
    with pytest.warns(UserWarning, match=reason) as caught:
        env = NewtonRefine(gym.make("Pendulum-v1"), model, horizon=4, tail=0)
        env.set_policy(model)
    assert len(caught) == 1
    actions_of(env, model, steps=2)
    angle, speed = env.plan.rollout_states[2]
    expected = model.predict(np.array([np.cos(angle), np.sin(angle), speed]), deterministic=True)[0]
    np.testing.assert_allclose(env.plan.rollout_controls[2], expected, atol=1e-6)


def test_the_slow_path_takes_the_same_step_as_the_compiled_one():
    policy = random_policy([3, 16, 1])
    with pytest.warns(UserWarning, match="Python callable"):
        function = pickle.loads(
            pickle.dumps(load_policy(lambda observation: policy.predict(observation)[0]))
        )
    fast, slow = (
        actions_of(NewtonRefine(gym.make("Pendulum-v1"), p), policy, 3) for p in (policy, function)
    )
    np.testing.assert_allclose(slow, fast, atol=1e-3)


def test_a_recurrent_policy_rolls_out_on_a_copy_of_its_state():
    model = stirred(
        sb3_contrib.RecurrentPPO(
            "MlpLstmPolicy", "Pendulum-v1", policy_kwargs={"lstm_hidden_size": 8}, seed=0
        )
    )
    with pytest.warns(UserWarning, match="recurrent"):
        env = NewtonRefine(gym.make("Pendulum-v1"), model, horizon=3, tail=0)
    for seed in (0, 1):
        (observation, _), memory = env.reset(seed=seed), None
        for _ in range(4):
            action, memory = model.predict(observation, memory, deterministic=True)
            observation, *_ = env.step(action)
            angle, speed = env.plan.rollout_states[1]
            expected, _ = model.predict(
                np.array([np.cos(angle), np.sin(angle), speed]),
                copy.deepcopy(memory),
                deterministic=True,
            )
            np.testing.assert_allclose(env.plan.rollout_controls[1], expected, atol=1e-6)


def test_what_is_no_usable_policy_is_named():
    broken = nn.Linear(2, 1)
    broken.bias.data[0] = np.nan
    for source, message in (
        (42, "A policy is an SB3 model"),
        (PPO, "A policy is an SB3 model"),
        (PPO("MlpPolicy", "CartPole-v1"), "discrete"),
        (nn.Linear(2, 4097), "16 layers of 4096 units"),
        (broken, "NaN or infinite weights"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            load_policy(source)
    with pytest.raises(ValueError, match=r"observations of shape \(3,\)"):
        random_policy([3, 1]).predict(np.zeros(4))
