"""`evaluate`, `check_task` and the command."""

import json

import casadi as ca
import gymnasium as gym
import numpy as np
import pytest
import scipy.stats
from custom_plant import Crane, crane_task
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from support import QUADROTOR, linear, run_python

from gym_newton_refine import (
    Evaluation,
    NewtonRefine,
    Problem,
    Task,
    check_task,
    evaluate,
    find_task,
)
from gym_newton_refine.cli import main
from gym_newton_refine.evaluation.demo import AGENT


def test_it_agrees_with_sb3s_evaluate_policy(agent):
    result = evaluate(QUADROTOR, agent, episodes=1, progress_bar=False, horizon=30)
    env = Monitor(gym.make(QUADROTOR, random_start=False))
    fixed = evaluate(env, agent, episodes=1, progress_bar=False, horizon=30)
    for side, flown in ((fixed.bare, env), (fixed.refined, NewtonRefine(env, agent, horizon=30))):
        assert side["return"][0] == pytest.approx(evaluate_policy(agent, flown, 1)[0], abs=1e-3)
    assert result.bare["return"] != fixed.bare["return"] and np.isnan(result.difference()[1])
    assert 0 < result.latency["median"] <= result.latency["p99"]


def test_violations_come_from_the_task_where_info_has_none():
    result = evaluate(
        Crane,
        linear(np.zeros((1, 5)), 0.5),
        crane_task(),
        episodes=1,
        max_steps=20,
        progress_bar=False,
    )
    env = Crane()
    env.reset(seed=0)
    states = np.array([env.step([0.5])[0] for _ in range(20)])
    excess = (abs(states[:, 1]) - 1).clip(0) + (abs(states[:, 2]) - 0.1).clip(0)
    assert (
        result.bare["violation"][0] == pytest.approx(excess.mean(), rel=1e-5)
        and excess.mean() > 0.1
    )
    assert result.refined["violation"][0] < 1e-3


def test_the_interval_is_close_to_students():
    random = np.random.default_rng(0)
    bare = 100 * random.normal(size=200)
    refined = bare + 2 + random.normal(size=200)
    _, *interval = Evaluation(
        list(range(200)), {"return": bare}, {"return": refined}, {}
    ).difference()
    np.testing.assert_allclose(
        interval, scipy.stats.ttest_rel(refined, bare).confidence_interval(), atol=0.02
    )


ON_RAY = """
import sys, numpy as np, ray
from gym_newton_refine import evaluate

def run(**options):
    return evaluate(*sys.argv[1:], episodes=5, progress_bar=False, **options)

serial, local = run(), run(ray=True)
assert not ray.is_initialized()
from ray.cluster_utils import Cluster
cluster = Cluster(initialize_head=True, head_node_args={"num_cpus": 2, "include_dashboard": False})
addressed = run(ray=cluster.address)
cluster.shutdown()
for spread in (local, addressed):
    np.testing.assert_equal((spread.bare, spread.refined), (serial.bare, serial.refined))
"""


def test_ray_gives_the_serial_results(tmp_path):
    pytest.importorskip("ray")
    # Keep Ray on the loopback. Without this file it asks cloud metadata servers where it is.
    (tmp_path / "ray_bootstrap_config.yaml").write_text("{}")
    run_python(
        "-c",
        ON_RAY,
        QUADROTOR,
        AGENT,
        HOME=str(tmp_path),
        RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0",
        RAY_USAGE_STATS_ENABLED="0",
    )


@pytest.mark.parametrize("name", [QUADROTOR, "Pendulum-v1", "MountainCarContinuous-v0"])
def test_the_known_tasks_fit_their_environments(name):
    check = check_task(gym.make(name), steps=500)
    assert check.ok and check.error.max() < 1e-4


def test_pendulums_constants_and_cost_are_read_from_it():
    env = gym.make("Pendulum-v1", g=3.0)
    assert check_task(env).ok and not check_task(env, find_task(gym.make("Pendulum-v1"))).ok
    env.reset(seed=0)
    env.unwrapped.state = np.array([7.0, -2.0])
    assert float(find_task(env).problem.stage_cost([7, -2], 1.5, [], [])) == pytest.approx(
        -env.step([1.5])[1]
    )


def test_a_wrong_sign_or_observation_shows_in_its_own_row():
    x, u = ca.SX.sym("x", 4), ca.SX.sym("u")
    problem = Problem(
        x, u, ode=[x[1], u, x[3], -9.81 * ca.sin(x[2]) + u * ca.cos(x[2])], dt=0.05, residual=u
    )
    check = check_task(
        Crane(),
        Task(
            problem,
            observation=lambda x, *_: [x, 0],
            state=lambda y: y[:4],
            control=lambda a: 3 * a,
        ),
    )
    flagged = [line.split()[0] for line in str(check).splitlines() if "<-" in line]
    assert (
        not check.ok
        and {"x[3]", "observation[4]"} <= set(flagged)
        and not {"x[0]", "x[1]"} & set(flagged)
    )


def test_the_evaluate_command(tmp_path, capsys):
    outputs = ["--json", str(tmp_path / "out.json"), "--plot", str(tmp_path / "out.png")]
    assert (
        main(
            [
                "evaluate",
                QUADROTOR,
                str(AGENT),
                "--episodes",
                "3",
                "--seed",
                "5",
                "--set",
                "constraints=hard",
                "--set",
                "proximity=0.0",
                *outputs,
            ]
        )
        == 0
    )
    saved = Evaluation.load(tmp_path / "out.json")
    assert saved.seeds == [5, 6, 7] and str(saved) in capsys.readouterr().out
    assert json.loads((tmp_path / "out.json").read_text())["differences"]["violation"]["high"] < 0
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["Nowhere-v0", str(AGENT)], "doesn't exist"),
        ([QUADROTOR, "absent"], "There is no checkpoint"),
        (["Pendulum-v1", str(AGENT)], "built for an observation space"),
        ([QUADROTOR, str(AGENT), "--episodes", "0"], "episodes must be"),
        ([QUADROTOR, str(AGENT), "--set", "horizen=3"], "Did you mean horizon"),
        ([QUADROTOR, str(AGENT), "--json", "absent/out.json"], "cannot be written"),
        ([QUADROTOR, str(AGENT), "--plot", "out.doc"], "must end in"),
    ],
)
def test_the_command_names_a_mistake_without_a_traceback(arguments, message, capsys):
    assert main(["evaluate", *arguments]) == 1
    assert message in capsys.readouterr().err


def test_the_demo(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["demo"]) == 0
    rows = {
        line[:13].strip(): [float(word) for word in line[13:].split()[:6]]
        for line in capsys.readouterr().out.splitlines()[1:3]
    }
    assert sum(rows["refined"][:3]) < sum(rows["agent alone"][:3]) and max(
        rows["refined"][3:]
    ) < min(rows["agent alone"][3:])
    assert [path.name for path in tmp_path.iterdir()] == ["demo.png"]
