"""Torch modules of any class, and functions: each must act as it does when its owner calls it."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from test_policies import SMALL, Keyed, Lopsided, assert_matches, compiled_actions, probes, stirred
from torch import nn
from torch.distributions import Normal
from torch.nn import functional as F

from gym_newton_refine import NewtonRefine, Refiner, find_task, load_policy
from gym_newton_refine.policies.network import NetworkPolicy

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit")
LOW, HIGH = torch.tensor([-1, 2.0]), torch.tensor([3, 2.5])


class Custom(nn.Module):
    def __init__(self, forward, inputs=5, outputs=2):
        super().__init__()
        torch.manual_seed(0)
        self.a, self.b, self.c = nn.Linear(inputs, 20), nn.Linear(20, 20), nn.Linear(20, outputs)
        self.conv, self.norm, self.run = nn.Conv1d(1, 5, 2), nn.BatchNorm1d(20), forward
        self.norm.running_mean += 0.3
        self.mean, self.std = torch.randn(inputs), 0.5 + torch.rand(inputs)

    def forward(self, x):
        return self.run(self, x)


def in_place(m, x):
    h = m.a(x).relu_()
    h += m.b(h).tanh_()
    return m.c(h).mul_(0.5)


GRAPHS = {
    "scaled": lambda m, x: m.c(F.relu(m.b(F.relu(m.a(x))))).tanh() * (HIGH - LOW) / 2 + LOW,
    "normalizing": lambda m, x: m.c(F.elu(m.a(((x - m.mean) / m.std).clamp(-5, 5)))).sigmoid(),
    "clipped": lambda m, x: torch.max(torch.min(9 * m.c(m.a(x).tanh()), HIGH), LOW),
    "clamped": lambda m, x: torch.clamp(9 * m.c(m.a(x).tanh()), LOW, HIGH),
    "residual": lambda m, x: m.c((h := m.a(x).tanh()) + m.b(h).tanh()) + 0.01 * x[:, :2],
    "branches": lambda m, x: m.c(
        torch.cat([m.a(x)[:, :7].tanh(), F.gelu(m.a(x)[:, 7:], approximate="tanh")], 1).sigmoid()
    ),
    "halves": lambda m, x: m.b(F.silu(m.a(x))).chunk(10, dim=-1)[3].tanh(),
    "batch norm": lambda m, x: m.c(F.dropout(m.norm(m.a(x)), 0.5, m.training).tanh()),
    "convolution": lambda m, x: m.c(F.leaky_relu(m.conv(x[:, None]), 0.2).flatten(1)).tanh(),
    "in place": lambda m, x: in_place(m, x).tanh(),
    "with a value": lambda m, x: (m.c(m.a(x).tanh()), m.a(x).square().sum()),
}


def assert_acts_as(policy, function):
    with torch.no_grad():
        expected = function(torch.as_tensor(probes()))
    assert_matches(
        policy, (expected[0] if isinstance(expected, tuple) else expected).numpy(), probes()
    )


@pytest.mark.parametrize("name", GRAPHS)
def test_a_graph_of_affine_maps_and_activations_compiles(name):
    module = Custom(GRAPHS[name])
    policy = pickle.loads(pickle.dumps(load_policy(module)))
    assert module.training
    assert_acts_as(policy, module.eval())


@given(st.lists(st.tuples(st.integers(0, 9), st.integers(0, 9), st.integers(0, 2)), max_size=5))
def test_any_wiring_compiles(wires):
    def forward(m, x):
        values = [m.a(x).tanh()]
        for one, other, kind in wires:
            total = m.b(values[one % len(values)]) - values[other % len(values)]
            values.append((torch.tanh, F.relu, F.softplus)[kind](total))
        return 0.1 * m.c(values[-1] + values[0])

    module = Custom(forward)
    expected = module(torch.as_tensor(probes())).detach()
    np.testing.assert_allclose(load_policy(module).predict(probes())[0], expected, atol=5e-6)


class Plain(nn.Module):
    def __init__(self):
        super().__init__()
        self.a, self.b = nn.Linear(5, 30), nn.Linear(30, 2)

    def forward(self, x):
        return 2 * torch.tanh(self.b(F.relu(self.a(x))))


def test_torchscript_compiles_and_its_file_needs_consent(tmp_path):
    module = Plain()
    for script in (torch.jit.script(module), torch.jit.trace(module, torch.zeros(1, 5))):
        assert_acts_as(load_policy(script), module)
    script.save(tmp_path / "actor.pt")
    with pytest.raises(ValueError, match=r"TorchScript.*allow_pickle=True"):
        load_policy(tmp_path / "actor.pt")
    assert_acts_as(load_policy(tmp_path / "actor.pt", allow_pickle=True), module)


class Squashed(Plain):
    """As CleanRL's SAC: `forward` is not the action, and `get_action` samples."""

    def forward(self, x):
        return self.b(self.a(x).relu()), self.b(self.a(x)).tanh()

    def get_action(self, x):
        mean, log_std = self(x)
        sample = (normal := Normal(mean, log_std.exp())).rsample()
        return 3 * sample.tanh() + 1, normal.log_prob(sample), 3 * mean.tanh() + 1


class Gaussian(Plain):
    """As CleanRL's PPO, which has no `forward`."""

    forward = nn.Module.forward

    def get_action_and_value(self, x):
        normal = Normal(self.b(self.a(x).tanh()), torch.ones(1, 2))
        return normal.sample(), normal.entropy()


def test_an_actor_that_samples_gives_its_mean_and_draws_nothing():
    squashed, gaussian = Squashed(), Gaussian()
    state = torch.get_rng_state()
    policies = load_policy(squashed), load_policy(gaussian)
    assert torch.equal(state, torch.get_rng_state())
    assert_acts_as(policies[0], lambda x: squashed.get_action(x)[2])
    assert_acts_as(policies[1], lambda x: gaussian.b(gaussian.a(x).tanh()))


def test_skrls_actors():
    models = pytest.importorskip("skrl.models.torch")

    class Actor(models.GaussianMixin, models.Model):
        def __init__(self):
            spaces = {n: getattr(Lopsided, n) for n in ("observation_space", "action_space")}
            models.Model.__init__(self, **spaces, device="cpu")
            models.GaussianMixin.__init__(self, clip_actions=True)
            self.net, self.log_std = Plain(), nn.Parameter(torch.zeros(2))

        def compute(self, inputs, role):
            return 2 * self.net(inputs["observations"]), {"log_std": self.log_std}

    actor = Actor()
    actor.act({"observations": torch.zeros(1, 5)})  # which leaves tensors that deepcopy refuses
    assert_acts_as(load_policy(actor), lambda x: (2 * actor.net(x)).clamp(LOW, HIGH))


class Features(BaseFeaturesExtractor):
    def __init__(self, space):
        super().__init__(space, 9)
        self.one, self.other = nn.Linear(4, 8), nn.Linear(5, 9)

    def forward(self, seen):
        if isinstance(seen, dict):
            return torch.cat([self.one(seen["z"].flatten(1)).relu(), seen["a"]], 1)
        return self.other(seen).relu()


@pytest.mark.parametrize(
    ("algorithm", "env", "options"),
    [(PPO, Lopsided, {"use_sde": True}), (SAC, Keyed, SMALL), (TD3, Lopsided, SMALL)],
)
def test_a_custom_features_extractor_compiles(algorithm, env, options):
    kind, rows = "MultiInputPolicy" if env is Keyed else "MlpPolicy", probes()
    settings = {"features_extractor_class": Features, "net_arch": [16]}
    model = stirred(algorithm(kind, env(), policy_kwargs=settings, seed=0, **options))
    seen = rows
    if env is Keyed:
        parts = [gym.spaces.unflatten(Keyed.observation_space, row) for row in rows]
        seen = {key: np.array([part[key] for part in parts]) for key in parts[0]}
    assert_matches(load_policy(model), model.predict(seen, deterministic=True)[0], rows, seen)


def clamps_a_view(m, x):
    h = m.a(x)
    h[:, 0].clamp_(-1000, 1000)
    return m.c(h)


@pytest.mark.parametrize(
    ("forward", "reason"),
    [
        (lambda m, x: m.c(F.layer_norm(m.a(x), [20])), "layer_norm"),
        (lambda m, x: m.c(m.a(x) * m.a(x).sigmoid()), "mul"),
        (lambda m, x: m.c(m.a(x).where(m.a(x) < 1e3, 0)), "lt"),
        (lambda m, x: m.c(m.a(x)) * (1 if x.sum() < 1e3 else 2), "branches"),
        (lambda m, x: m.c(torch.as_tensor(m.a(x).numpy())), "not computed"),
        (clamps_a_view, "on a view"),
    ],
)
def test_any_other_graph_is_named_and_called(forward, reason):
    module = Custom(forward)
    with pytest.warns(UserWarning, match=reason):
        policy = load_policy(module)
    with torch.no_grad():
        expected = module(torch.as_tensor(probes()[:9]))
    np.testing.assert_allclose(compiled_actions(policy, probes()[:9]), expected, atol=1e-5)


class Split(gym.ObservationWrapper):
    def __init__(self):
        super().__init__(gym.make("Pendulum-v1"))
        boxes = gym.spaces.Box(-1, 1, (1, 2), np.float32), gym.spaces.Box(-8, 8, (1,), np.float64)
        self.observation_space = gym.spaces.Dict(angle=boxes[0], speed=boxes[1])

    def observation(self, observation):
        return {"angle": observation[None, :2], "speed": observation[2:].astype(float)}


def second_action(env):
    """The rollout's, and the observation that it is for."""
    env.reset(seed=0), env.step(np.zeros(1, np.float32))
    angle, speed = env.plan.rollout_states[1]
    return env.plan.rollout_controls[1, 0], (np.cos(angle), np.sin(angle), speed)


@pytest.mark.parametrize(
    ("make", "forward"),
    [
        (lambda: gym.make("Pendulum-v1"), lambda m, x: m.c(m.a(x[:, :2]).tanh()) - x[:, 2:3] / 9),
        (Split, lambda m, x: m.c(m.a(x["angle"][:, 0]).tanh()) - x["speed"] / 9),
    ],
)
def test_a_module_that_does_not_show_its_input_compiles_in_the_wrapper(make, forward):
    env = NewtonRefine(make(), module := Custom(forward, 2, 1))
    action, (*angle, speed) = second_action(env)
    expected = module.c(module.a(torch.tensor(angle).float()).tanh()).item() - speed / 9
    assert isinstance(env._controller.policy, NetworkPolicy)
    assert action == pytest.approx(expected, abs=1e-5)


def test_a_module_with_no_action_or_for_another_environment_is_named():
    with pytest.raises(TypeError, match="must return a tensor"):
        load_policy(Custom(lambda m, x: {"action": m.c(m.a(x))}))
    with pytest.raises(ValueError, match="fails on an observation of this environment"):
        NewtonRefine(gym.make("Pendulum-v1"), Custom(lambda m, x: m.a(x[:, :5])))


def keyed(seen):
    assert Split().observation_space.contains(seen) and seen["speed"].dtype == float
    return -seen["speed"] / 9, {"extra": None}


@pytest.mark.filterwarnings("ignore:The policy cannot be compiled")
@pytest.mark.parametrize("function", [keyed, lambda row: (-row[2] / 9,)])
def test_a_function_gets_the_environments_own_form_unless_it_needs_a_vector(function):
    action, (*_, speed) = second_action(NewtonRefine(Split(), load_policy(function), horizon=3))
    assert action == pytest.approx(-speed / 9)


@pytest.mark.filterwarnings("ignore:The policy cannot be compiled")
def test_a_function_round_a_float32_network():
    network, env = nn.Linear(3, 1), gym.make("Pendulum-v1")

    def function(observation):
        return network(torch.as_tensor(observation))

    action, seen = second_action(NewtonRefine(env, function, horizon=3))
    assert action == pytest.approx(np.clip(function(np.float32(seen)).item(), -2, 2), abs=1e-5)
    assert not Refiner(find_task(env), function).refine(env.reset(seed=0)[0]).status.fallback
    assert load_policy(keyed).predict(Split().reset(seed=0)[0])[0].shape == (1,)
