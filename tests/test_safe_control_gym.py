"""The real safe-control-gym, where it is installed."""

import pickle

import numpy as np
import pytest
import torch
from common import paper_environment
from gymnasium.utils.env_checker import check_env
from shipped_checkpoints import checkpoints
from stable_baselines3 import PPO
from stable_baselines3.common.env_checker import check_env as sb3_check_env
from support import data, three_starts

from gym_newton_refine import (
    NewtonRefine,
    SafeControlGymEnv,
    check_task,
    evaluate,
    find_task,
    load_policy,
)
from gym_newton_refine.tasks.quadrotor import STARTS

registration = pytest.importorskip(
    "safe_control_gym.utils.registration", reason="needs safe-control-gym"
)
pytestmark = pytest.mark.filterwarnings("ignore:.*precision lowered")


@pytest.fixture(scope="module", autouse=True)
def first_client():
    """safe-control-gym talks to PyBullet's client 0, whichever is its own. Keep that one open."""
    env = paper_environment()
    env.reset()
    yield
    env.close()


def test_the_papers_policy_in_the_raw_environment():
    path = data("safe_control_gym/ppo_model_quadrotor_3D_track.pt")
    env, policy = NewtonRefine(paper_environment(), path), load_policy(path)
    costs, violations, iterations = three_starts(env, policy)
    assert (
        (costs <= [0.090, 0.080, 0.150]).all()
        and (violations <= 2e-4).all()
        and (iterations <= 1.1).all()
    )
    np.testing.assert_allclose(three_starts(env.env, policy)[0], [0.180, 0.176, 0.227], atol=6e-4)


def test_normalized_and_physical_actions_give_the_same_thrust():
    thrusts = []
    for normalized in (True, False):
        env = NewtonRefine(raw := paper_environment(normalized), start="previous")
        env.reset(options={"state": STARTS[2]})
        applied = env.step(np.zeros(4))[4]["refine"]["applied"]
        thrusts.append(raw.current_clipped_action)
        assert np.abs(applied).max() > 1 if normalized else applied in env.action_space
    np.testing.assert_allclose(*thrusts, atol=1e-6)


@pytest.mark.filterwarnings("ignore")
def test_the_adapter_is_a_proper_environment():
    env = SafeControlGymEnv(paper_environment())
    check_env(env, skip_render_check=True)
    sb3_check_env(env)
    assert "x_reference" in pickle.loads(pickle.dumps(env.reset(seed=0)[1]))
    check_env(
        NewtonRefine(env, PPO("MlpPolicy", env, n_steps=64).learn(64)), skip_render_check=True
    )


@pytest.mark.parametrize("task", ["stabilization", "traj_tracking"])
@pytest.mark.parametrize("system", ["cartpole", 1, 2, 3])
def test_each_system_is_found_and_controlled(system, task, tmp_path):
    goal = [0.2] if system == "cartpole" else [0.1, 0.1, 1] if system == 3 else [0.1, 1]
    circle = {
        "trajectory_type": "circle",
        "num_cycles": 1,
        "trajectory_plane": "xz",
        "trajectory_position_offset": [0, 1],
        "trajectory_scale": 0.2,
    }
    info = {
        **circle,
        "stabilization_goal": goal,
        "stabilization_goal_tolerance": 0,
        "proj_point": [0, 0, 0.5],
        "proj_normal": [0, 1, 1],
    }
    options = {
        "task": task,
        "task_info": info,
        "pyb_freq": 1000,
        "obs_goal_horizon": 2,
        "rew_act_weight": 0.01,
        "output_dir": tmp_path,
    }
    raw = (
        registration.make("cartpole", **options)
        if system == "cartpole"
        else registration.make("quadrotor", quad_type=system, **options)
    )
    env = NewtonRefine(raw, start="previous", horizon=40)
    start = np.atleast_2d(raw.X_GOAL)[0] + 0.05
    (observation, _), costs = env.reset(options={"state": start}), []
    np.testing.assert_allclose(observation[: len(start)], start, atol=1e-6)
    for _ in range(150):
        observation, _, terminated, _, info = env.step(env.action_space.sample())
        costs.append(info["tracking_cost"])
        assert not terminated
        np.testing.assert_allclose(observation[: len(start)], env.plan.states[1], atol=0.02)
    # The 3D reference's velocities contradict its positions, so that one cannot be followed.
    assert costs[-1] < (0.2 if (system, task) == (3, "traj_tracking") else 0.03)
    assert check_task(raw).observation_error.max() < 1e-5


def pump(observation):
    x, v, angle, rate = observation
    angle = (angle + np.pi) % (2 * np.pi) - np.pi
    if abs(angle) < 0.5:
        return np.clip([x + 2.2 * v + 32 * angle + 8 * rate], -10, 10)
    energy = rate**2 / 3 + 9.8 * (np.cos(angle) - 1)
    return np.clip([energy * rate * np.cos(angle) - x - 1.5 * v], -10, 10)


@pytest.mark.filterwarnings("ignore:The policy cannot be compiled")
@pytest.mark.parametrize("wraps", [True, False])
def test_a_swing_up_is_finished_sooner(wraps, tmp_path):
    raw = registration.make(
        "cartpole",
        ctrl_freq=25,
        pyb_freq=500,
        episode_len_sec=8,
        obs_wrap_angle=wraps,
        done_on_out_of_bound=False,
        rew_act_weight=0.01,
        init_state={"init_theta": 2.8},
        randomized_init=False,
        task_info={"stabilization_goal": [0], "stabilization_goal_tolerance": 0},
        output_dir=tmp_path,
    )
    result = evaluate(raw, pump, episodes=1, progress_bar=False)
    assert result.refined["return"] > result.bare["return"] > 50


OPTIONS = [
    {"ctrl_freq": 250, "pyb_freq": 1000},
    {"ctrl_freq": 60.0, "pyb_freq": 1.2e3, "episode_len_sec": 2.5},
    {"ctrl_freq": np.int64(20), "pyb_freq": 1000},
    {"rew_state_weight": 2, "rew_act_weight": "1e-2"},  # as YAML reads 1e-2
    {"rew_state_weight": [3], "rew_act_weight": [1], "rew_exponential": False},
    {"cost": "quadratic", "obs_goal_horizon": 2},
    {"obs_goal_horizon": 3, "normalized_rl_action_space": True, "norm_act_scale": 1},
    {"done_on_out_of_bound": False, "obs_wrap_angle": True},
    {"inertial_prop": {"M": 0.04, "pole_length": 1, "cart_mass": 2}},
    {"randomized_inertial_prop": False, "init_state": {"init_theta": 0, "init_z": 1}},
    {
        "constraints": [
            {"constraint_form": "default_constraint", "constrained_variable": name}
            for name in ("state", "input")
        ]
    },
    {
        "constraints": [
            {
                "constraint_form": "bounded_constraint",
                "constrained_variable": "state",
                "lower_bounds": -1,
                "upper_bounds": 1,
                "active_dims": [1],
            }
        ],
        "done_on_violation": True,
    },
]


@pytest.mark.parametrize("options", OPTIONS, ids=lambda options: ",".join(options))
@pytest.mark.parametrize("system", ["cartpole", 1, 2, 3])
def test_the_task_follows_the_configuration(system, options, tmp_path):
    goal = [0] if system == "cartpole" else [0, 0, 1] if system == 3 else [0, 1]
    info = {"stabilization_goal": goal, "stabilization_goal_tolerance": 0}
    options = {"pyb_freq": 1000, "task_info": info, "output_dir": tmp_path} | options
    if system != "cartpole":
        options["quad_type"] = system
    raw = registration.make("cartpole" if system == "cartpole" else "quadrotor", **options)
    env, task = SafeControlGymEnv(raw), find_task(raw)
    seconds = 2 if system == "cartpole" else 0.8
    assert task.horizon == max(40, round(seconds * raw.CTRL_FREQ))

    start, r = raw.X_GOAL + 0.05, task.reference[0]
    env.reset(options={"state": start})
    u = raw.U_GOAL * 1.02 + (system == "cartpole")
    observation, reward, *_ = env.step(task.action(u).full().ravel())
    predicted = task.problem.dynamics(start, u, r, [])
    np.testing.assert_allclose(
        task.observation(predicted, r, []).full().ravel(), observation, atol=2e-3
    )
    cost = float(task.problem.stage_cost(raw.state, u, r, []))
    charged = (
        -cost
        if raw.COST == "quadratic"
        else np.exp(-2 * cost)
        if raw.rew_exponential
        else -2 * cost
    )
    assert reward == pytest.approx(charged, rel=1e-6)
    raw.close()


def test_linear_and_quadratic_constraints_are_read(tmp_path):
    constraints = [
        {
            "constraint_form": "linear_constraint",
            "constrained_variable": "state",
            "A": [[1, 2]],
            "b": [0.5],
            "active_dims": [0, 2],
        },
        {
            "constraint_form": "quadratic_constraint",
            "constrained_variable": "input",
            "P": [[2.0]],
            "b": 3.0,
        },
        {
            "constraint_form": "bounded_constraint",
            "constrained_variable": "state",
            "lower_bounds": [-1],
            "upper_bounds": [0.7],
            "active_dims": 1,
        },
    ]
    raw = registration.make("cartpole", constraints=constraints, output_dir=tmp_path)
    raw.reset()
    values = raw.step(np.array([4.0]))[3]["constraint_values"]
    problem = find_task(raw).problem
    np.testing.assert_allclose(
        problem.constraints(raw.state, 4, 0, []).full().ravel(), values[:2], atol=1e-6
    )
    assert [side[1] for side in problem.state_bounds] == [-1, 0.7]


@pytest.mark.filterwarnings("error:.*does not record its activation")
def test_every_shipped_checkpoint_is_read_right_and_runs_wrapped():
    import yaml
    from safe_control_gym.controllers.ppo import ppo_utils
    from safe_control_gym.controllers.sac import sac_utils

    shipped = list(checkpoints())
    if not shipped:
        pytest.skip("needs a checkout of safe-control-gym, with its examples")
    for name, path, make_env in shipped:
        env, (algorithm, _, system) = (
            make_env(),
            path.stem.removesuffix("_stab").removesuffix("_track").split("_", 2),
        )
        overrides = (
            next(folder for folder in path.parents if (folder / "config_overrides").is_dir())
            / "config_overrides"
        )
        file = next(
            f
            for f in (
                overrides / system / f"{algorithm}_{system}.yaml",
                overrides / f"{algorithm}_config.yaml",
            )
            if f.exists()
        )
        config = yaml.safe_load(file.read_text())["algo_config"]
        own = {"ppo": ppo_utils, "sac": sac_utils}[algorithm].MLPActorCritic(
            env.observation_space,
            env.action_space,
            [config["hidden_dim"]] * 2,
            config["activation"],
        )
        own.load_state_dict(torch.load(path, "cpu", weights_only=False)["agent"]["ac"])
        observations = torch.tensor(
            np.random.default_rng(0).normal(0, 0.3, (20, *env.observation_space.shape))
        ).float()
        with torch.no_grad():
            expected = own.act(observations, True) if algorithm == "sac" else own.act(observations)
        ours = load_policy(path, action_space=env.action_space).predict(observations.numpy())[0]
        np.testing.assert_allclose(
            ours,
            expected,
            atol=1e-5 * np.ptp([env.action_space.low, env.action_space.high]),
            rtol=1e-5,
            err_msg=name,
        )
        assert (
            evaluate(env, path, episodes=1, max_steps=30, progress_bar=False).refined["fallbacks"]
            == 0
        ), name
        env.close()
