"""`evaluate`, `check_task` and the command."""

import json
import os
import sys
import threading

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


# Every Python process that Ray starts imports this. It records each attempt to reach another host,
# and stops it.
STAY_HOME = """
import pathlib, sys

def watch(event, arguments):
    host = None
    if event in ("socket.connect", "socket.sendto") and isinstance(arguments[1], tuple):
        host = arguments[1][0]
    elif event in ("socket.getaddrinfo", "socket.gethostbyname"):
        host = arguments[0]
    if host not in (None, "", "localhost", "127.0.0.1", "::1"):
        with pathlib.Path(__file__).with_name("attempts").open("a") as log:
            print(host, file=log)
        raise ConnectionError(host)

sys.addaudithook(watch)
pathlib.Path(__file__).with_name("watched").open("a").write(" ".join(sys.orig_argv) + "\\n")
"""
ON_RAY = """
import os, sys, warnings, gymnasium as gym, numpy as np, ray
from gym_newton_refine import evaluate, tune

def run(env=sys.argv[1], **options):
    return evaluate(env, sys.argv[2], episodes=3, progress_bar=False, **options)

def at_home(home=os.environ["HOME"]):
    if ray.is_initialized():
        assert ray.util.get_node_ip_address() == "127.0.0.1" and os.environ["HOME"] == home
    return gym.make("gym_newton_refine/Quadrotor-v0")

before = dict(os.environ)
serial, local = run(), run(at_home, ray=True)
assert not ray.is_initialized() and os.environ["HOME"] == before["HOME"]

# The user's own cluster, which is theirs to keep at home.
os.environ |= {"HOME": sys.argv[3], "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
os.environ["RAY_USAGE_STATS_REPORT_URL"] = ""  # a cluster even reports that its reports are off
ray._private.ray_constants.ENABLE_RAY_CLUSTER = False
from ray.cluster_utils import Cluster
cluster = Cluster(initialize_head=True, head_node_args={"num_cpus": 1, "include_dashboard": False})
addressed = run(ray=cluster.address)
for spread in (local, addressed):
    np.testing.assert_equal((spread.bare, spread.refined), (serial.bare, serial.refined))

assert tune(*sys.argv[1:3], budget=0.1, ray=cluster.address, progress_bar=False).evaluation.seeds

class Forgetful(gym.RewardWrapper):
    scale = 1
    def reward(self, reward):
        return self.scale * reward
    def __getstate__(self):
        return {name: value for name, value in vars(self).items() if name != "scale"}

changed = Forgetful(gym.make(sys.argv[1]))
changed.scale = 2
with warnings.catch_warnings(record=True) as caught:
    run(changed, ray=cluster.address)
cluster.shutdown()
assert any("in the environment's copy on Ray" in str(warning.message) for warning in caught)
"""


def test_ray_gives_the_serial_results_and_stays_on_the_loopback(tmp_path):
    pytest.importorskip("ray")
    (tmp_path / "sitecustomize.py").write_text(STAY_HOME)
    (tmp_path / "ray_bootstrap_config.yaml").write_text("{}")
    path = os.pathsep.join(filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")]))
    # By default Ray lowers its workers' priority, and the other tests then starve them.
    run_python("-c", ON_RAY, QUADROTOR, AGENT, tmp_path, PYTHONPATH=path, RAY_worker_niceness="0")
    assert "dashboard.py" in (tmp_path / "watched").read_text()  # which is what would ask
    assert not (tmp_path / "attempts").exists(), (tmp_path / "attempts").read_text()


def test_what_ray_cannot_do_is_said_before_it_starts(agent, monkeypatch):
    ray = pytest.importorskip("ray")
    monkeypatch.setattr(ray, "init", lambda *_, **__: pytest.fail("Ray was started"))
    env = gym.make(QUADROTOR)
    env.lock = threading.Lock()
    with pytest.raises(ValueError, match=r"cannot be sent to Ray.*a function that makes it"):
        evaluate(env, agent, ray=True)
    monkeypatch.setitem(sys.modules, "grpc", None)
    with pytest.raises(ImportError, match=r"ray\[client\].*host:port"):
        evaluate(QUADROTOR, agent, ray="ray://127.0.0.1:10001")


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
    lines = capsys.readouterr().out.splitlines()
    alone, refined = (numbers.split()[-3:] for numbers in lines if numbers.startswith("crane, "))
    assert (np.array(refined, float) > np.array(alone, float)).all()
    rows = {
        line[:13].strip(): [float(word) for word in line[13:].split()[:6]] for line in lines[1:3]
    }
    assert sum(rows["refined"][:3]) < sum(rows["agent alone"][:3]) and max(
        rows["refined"][3:]
    ) < min(rows["agent alone"][3:])
    assert [path.name for path in tmp_path.iterdir()] == ["demo.png"]
