"""Refining agents on MuJoCo."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import ARS, TQC, TRPO, CrossQ, RecurrentPPO
from stable_baselines3 import A2C, DDPG, PPO, SAC, TD3
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecNormalize
from support import actions_of, data, linear, run_python

from gym_newton_refine import (
    NewtonRefine,
    Refiner,
    VecNewtonRefine,
    evaluate,
    find_task,
    load_policy,
)
from gym_newton_refine.training import RefineCallback, imitate
from gym_newton_refine.wrappers import vector
from gym_newton_refine.wrappers.exploration import Exploration

pytest.importorskip("mujoco")
from tugboat import Tugboat

pytestmark = [
    pytest.mark.usefixtures("elsewhere", "long_flights"),
    pytest.mark.filterwarnings("ignore:The policy cannot"),
]
QUIET = {"progress_bar": False, "threads": 1}
SHORT = {"horizon": 4, "tail": 3, "threads": 1}


@pytest.mark.parametrize("algorithm", [PPO, A2C, TRPO, SAC, TD3, DDPG, TQC, CrossQ])
def test_the_critic_is_read_in_the_rewards_units(algorithm, tmp_path):
    venv = VecNormalize(make_vec_env("Pendulum-v1", seed=0))
    on_policy = {"n_steps": 64, **({"batch_size": 64} if algorithm is TRPO else {})}
    options = on_policy if algorithm in (PPO, A2C, TRPO) else {"buffer_size": 100}
    model = algorithm("MlpPolicy", venv, gamma=0.9, policy_kwargs={"net_arch": [16]}, **options)
    model.learn(64).save(tmp_path / "agent")
    venv.save(tmp_path / "statistics.pkl")
    raw, actions = np.random.default_rng(0).normal(size=(5, 3)), np.linspace(-2, 2, 5)[:, None]
    seen = torch.tensor(venv.normalize_obs(raw))
    model.policy.set_training_mode(False)
    with torch.no_grad():
        if "n_steps" in options:
            value = model.policy.predict_values(seen)[:, 0]
        else:
            heads = model.critic(seen, torch.tensor(actions / 2).float())
            value = (heads if algorithm is TQC else torch.stack(heads, 1)).mean(2).amin(1)
    expected = venv.unnormalize_reward(value.numpy())
    saved = load_policy(tmp_path / "agent", vec_normalize=tmp_path / "statistics.pkl")
    for policy in (load_policy(model), pickle.loads(pickle.dumps(saved))):
        np.testing.assert_allclose(
            policy.critic(policy.normalize(raw), actions), expected, atol=1e-3
        )
        assert policy.discount == 0.9


@pytest.mark.parametrize("normalized", [False, True])
def test_norm_reward_may_have_been_turned_off_since_training(normalized):
    venv = VecNormalize(make_vec_env("Pendulum-v1", seed=0), norm_reward=normalized, gamma=0.9)
    options = {"gamma": 0.9, "n_steps": 512, "learning_rate": 0.01, "max_grad_norm": 100}
    model = PPO("MlpPolicy", venv, seed=0, **options).learn(1024)
    venv.norm_reward = False
    expected = np.sqrt(venv.ret_rms.var) if normalized else 1
    assert load_policy(model).critic.scale == pytest.approx(expected)


def test_a_tail_takes_the_place_of_a_critic_that_cannot_be_used(tmp_path):
    name = "InvertedPendulum-v5"
    scaled = VecNormalize(make_vec_env(name), norm_obs=False)
    PPO("MlpPolicy", scaled, n_steps=64).learn(64).save(path := tmp_path / "agent.zip")
    for policy, settings in (
        (ARS("MlpPolicy", name), {}),
        (path, {}),
        (PPO("MlpPolicy", name), {"critic": False}),
    ):
        objective = NewtonRefine(gym.make(name), policy, **settings)._engine.objective
        assert (objective.has_critic, objective.tail) == (False, 100)
    with pytest.raises(ValueError, match=r"critic=True, but .* vec_normalize="):
        NewtonRefine(gym.make(name), path, critic=True)
    assert NewtonRefine(
        gym.make(name), path, vec_normalize=scaled, critic=True
    )._engine.objective.has_critic


def test_statistics_tell_the_critics_units_wherever_they_are(tmp_path):
    def make():
        return make_vec_env("InvertedPendulum-v5", seed=0)

    for name, venv in (
        ("rewards", VecNormalize(make(), norm_obs=False)),
        ("both", VecNormalize(make())),
    ):
        SAC("MlpPolicy", venv, buffer_size=100).learn(60).save(tmp_path / name)
        right, venv.norm_reward = np.sqrt(venv.ret_rms.var), name == "both"
        wrapped = VecNewtonRefine(venv, SAC.load(tmp_path / name), **SHORT)
        assert wrapped._controller.policy.critic.scale == pytest.approx(right)
    assert np.isnan(load_policy(tmp_path / "rewards").critic.scale)
    SAC("MlpPolicy", make(), buffer_size=100).learn(60).save(tmp_path / "plain")
    assert load_policy(tmp_path / "plain").critic.scale == 1


@pytest.mark.parametrize("wrong", [0.02, 30, np.nan])
def test_a_critic_in_the_wrong_units_is_rescaled(wrong):
    policy = load_policy(data("rl_zoo/sac/HalfCheetah-v3_1"))
    env = NewtonRefine(gym.make("HalfCheetah-v5"), policy.in_units(wrong), **SHORT)
    actions_of(env, policy, 1)
    assert (
        1 / 1.5 < env._engine.slots[0]["value_scale"] < 1.5
    )  # its own are those of a noisy policy


def test_behind_a_reward_wrapper_the_critic_is_left_out():
    env = gym.wrappers.NormalizeReward(gym.make("InvertedPendulum-v5"))
    with pytest.warns(UserWarning, match="NormalizeReward changes the rewards"):
        assert not NewtonRefine(env, model := PPO("MlpPolicy", env))._engine.objective.has_critic
    assert NewtonRefine(
        env, model, ignore_wrappers=["NormalizeReward"]
    )._engine.objective.has_critic


def test_the_zoos_half_cheetah_runs_faster():
    run = data("rl_zoo/sac/HalfCheetah-v3_1")
    result = evaluate("HalfCheetah-v5", run, episodes=4, max_steps=150, **QUIET)
    assert (result.refined["return"] > 1.05 * result.bare["return"]).all()
    assert (result.bare["return"] > 750).all()


def test_a_limit_that_the_agent_never_knew():
    run, env = data("rl_zoo/sac/HalfCheetah-v3_1"), gym.make("HalfCheetah-v5")
    task = find_task(env).constrain(lambda x, u, most: [x[12] <= most, x[12] >= -most], [15.0])
    result = evaluate(env, run, task, episodes=4, max_steps=100, **QUIET)
    assert 10 * result.refined["violation"].mean() < result.bare["violation"].mean()
    assert (result.bare["violation"] > 0.3).all()
    assert (result.refined["return"] > 0.6 * result.bare["return"]).all()


def test_a_limit_is_not_kept_by_way_of_a_fall():
    run, env = data("rl_zoo/sac/Hopper-v3_1"), gym.make("Hopper-v5")
    task = find_task(env).constrain(lambda x, u, _: [x[11] <= 11, x[11] >= -11])
    result = evaluate(env, run, task, episodes=2, max_steps=350, **QUIET)
    assert (result.refined["length"] >= result.bare["length"]).all()
    assert 10 * result.refined["violation"].mean() < result.bare["violation"].mean()


@pytest.mark.parametrize(
    ("make", "options"),
    [
        ("Reacher-v5", {}),
        ("InvertedDoublePendulum-v5", {"max_steps": 100}),
        (Tugboat, {"horizon": 4, "tail": 8}),
    ],
)
def test_a_briefly_trained_agent_improves(make, options):
    model = PPO("MlpPolicy", make() if callable(make) else make, n_steps=512, seed=0).learn(2048)
    result = evaluate(make, model, episodes=3, **options, **QUIET)
    assert result.difference()[1] > 0 and not result.refined["fallbacks"].any()


def hopper(**options):
    return gym.make("Hopper-v5", max_episode_steps=4, **options)


@pytest.fixture(scope="module")
def model():
    return SAC("MlpPolicy", hopper(), buffer_size=10, policy_kwargs={"net_arch": [32]}, seed=0)


def test_the_compiled_step_agrees_with_the_environments_own_code(model):
    def wrap(env):
        env = gym.wrappers.FrameStackObservation(gym.wrappers.NormalizeObservation(env), 2)
        return gym.wrappers.RescaleAction(env, np.float32(0), np.float32(4))

    stacked = SAC("MlpPolicy", wrap(hopper()), buffer_size=10, policy_kwargs={"net_arch": [32]})
    for make, agent in ((hopper, model), (lambda: wrap(hopper()), stacked)):
        native, threaded, reference = (
            actions_of(NewtonRefine(make(), agent, horizon=4, tail=3, **options), agent, 3)
            for options in ({"threads": 1}, {"threads": 3}, {"engine": "reference"})
        )
        np.testing.assert_array_equal(native, threaded)
        np.testing.assert_allclose(native, reference, atol=5e-3)


@pytest.mark.parametrize("kind", [DummyVecEnv, SubprocVecEnv, gym.vector.SyncVectorEnv])
def test_a_batch_agrees_with_single_wrappers(kind, model):
    def make(mass):
        env = hopper()
        env.unwrapped.model.body_mass[1] *= mass
        return env

    def run(env):
        venv = kind is not gym.vector.SyncVectorEnv
        observations = (env.seed(0), env.reset())[1] if venv else env.reset(seed=0)[0]
        for _ in range(7):
            observations = env.step(model.predict(observations, deterministic=True)[0])[0]
        env.close()
        return observations

    options = ("fork",) if kind is SubprocVecEnv else ()
    batch = kind([lambda: make(1), lambda: make(2)], *options)
    wrapper = vector.NewtonRefine if kind is gym.vector.SyncVectorEnv else VecNewtonRefine
    singles = kind([lambda m=m: NewtonRefine(make(m), model, **SHORT) for m in (1, 2)], *options)
    np.testing.assert_array_equal(run(wrapper(batch, model, **SHORT)), run(singles))


def test_looking_changes_nothing_and_a_refiner_steps_alike(model):
    expected = actions_of(env := NewtonRefine(hopper(), model, **SHORT), model, 3)
    task = pickle.loads(pickle.dumps(find_task(env).replace(horizon=4, settings={"tail": 3})))
    refiner, (observation, _) = Refiner(task, model, threads=1), env.reset(seed=0)
    for applied in expected:
        action = model.predict(observation, deterministic=True)[0]
        env.action(-action)
        result = refiner.refine(observation, action, state=task.read_state(env.unwrapped))
        np.testing.assert_array_equal([env.action(action), result.action], [applied] * 2)
        observation = env.step(action)[0]
        np.testing.assert_allclose(env.plan.states[1], env.unwrapped.state_vector())


def test_bad_actions_and_a_useless_model_have_their_statuses(model):
    late = gym.wrappers.TransformAction(gym.make("Hopper-v5"), lambda a: -a + 0.9, None)
    env = NewtonRefine(late, model, ignore_wrappers="TransformAction", **SHORT)
    env.reset(seed=0)
    assert env.step([np.nan] * 3)[4]["refine"]["status"] == "bad_action"
    with pytest.warns(UserWarning, match="does not move as its copy does"):
        reports = [env.step(np.zeros(3))[4]["refine"] for _ in range(10)]
    assert reports[-1]["status"] == "model_mismatch" and not reports[-1]["applied"].any()
    assert env.estimate.mismatch and reports[0]["model_error"] > 0.3
    late.func = lambda action: action
    assert not [env.step(np.zeros(3))[4]["refine"]["status"] for _ in range(15)][-1].fallback


def test_a_safety_filter_only_acts_at_the_limit():
    env, push = gym.make("Swimmer-v5"), load_policy(linear(np.zeros((2, 8)), 0.5))
    task = find_task(env).constrain(lambda x, u, most: x[3] - most, [0.6])
    refined = NewtonRefine(env, push, task, proximity=np.inf, horizon=5, tail=0)
    applied = actions_of(refined, push, 30)
    assert (applied[0] == 0.5).all() and 0.4 < env.unwrapped.data.qpos[3] < 0.61
    refined.set_parameters([3.0])
    assert (actions_of(refined, push, 30) == 0.5).all()


def test_training_with_it_in_the_loop():
    venv = VecNewtonRefine(make_vec_env("Reacher-v5", 2, seed=0), horizon=3, tail=3, critic=False)
    model = PPO("MlpPolicy", venv, n_steps=16, batch_size=32, seed=0)
    model.learn(32, callback=RefineCallback())
    model.policy.action_net.bias.data += 0.5
    options = {"episodes": 5, "horizon": 1, "tail": 0, **QUIET}
    before = evaluate("Reacher-v5", model, **options).bare["return"]
    imitate(model, venv, 200, gradient_steps=50, progress_bar=False)
    assert (evaluate("Reacher-v5", model, **options).bare["return"] > before + 3).all()


def test_a_stated_exploration_never_costs_more_than_the_plan_has_gained():
    env = NewtonRefine(gym.make("Reacher-v5"), linear(np.zeros((2, 10)), 0.5), horizon=3, tail=3)
    env.reset(seed=0)
    added = {}
    for deviation in (0.01, 1.0):
        env._training.teach(Exploration(deviation))
        reports = [env.step(np.full(2, 0.5))[4]["refine"] for _ in range(20)]
        added[deviation] = np.array([r["applied"] - r["refined"] for r in reports])
    assert added[0.01].all() and added[0.01].std() == pytest.approx(0.01, rel=0.4)
    assert 0 < added[1.0].any(axis=1).sum() < 16


def test_without_a_policy_the_action_goes_through():
    env = NewtonRefine(hopper())
    env.reset(seed=0)
    with pytest.warns(UserWarning, match="No policy is attached"):
        assert (env.step(np.full(3, 0.5))[4]["refine"]["applied"] == 0.5).all()


@pytest.mark.parametrize(
    "setting", [{"engine": "acados"}, {"hessian": "exact"}, {"start": "previous"}, {"delay": 1}]
)
def test_what_needs_equations_is_refused_by_name(setting):
    with pytest.raises(ValueError, match=f"{next(iter(setting))}=.* needs a task with equations"):
        NewtonRefine(hopper(), **setting)


def test_other_misuse_is_named():
    for attempt, message in (
        (lambda: NewtonRefine(gym.make("Pendulum-v1"), critic=True), "needs a simulator's task"),
        (lambda: NewtonRefine(hopper(), RecurrentPPO("MlpLstmPolicy", hopper())), "recurrent"),
        (lambda: NewtonRefine(hopper()).set_reference([0]), "has no reference"),
        (lambda: find_task(hopper()).problem, "has no problem, as it has no equations"),
        (lambda: Refiner(find_task(hopper())).refine(np.zeros(11), state=[0]), "task.read_state"),
    ):
        with pytest.raises((ValueError, AttributeError), match=message):
            attempt()


def test_importing_the_package_loads_no_mujoco():
    run_python("-c", "import sys, gym_newton_refine; assert 'mujoco' not in sys.modules")
