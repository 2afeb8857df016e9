"""Wrap and trace other people's environments, and refine agents that were trained on them.

    python benchmarks/public_environments.py FOLDER [NAME ...] [--times]

Each subfolder has an environment's files, and a `make.py` with `SOURCE`, its repository, and
`make()`. For times and returns, it also has SB3's `agent.zip` and `vecnormalize.pkl`, and a
`training.json` that says whether that `converged`. Each environment runs in processes of its own.
"""

import argparse
import contextlib
import functools
import io
import itertools
import json
import math
import os
import random
import runpy
import signal
import statistics
import subprocess
import sys
import tempfile
import time
import types
import unittest.mock
import warnings
from pathlib import Path

import casadi as ca
import gymnasium as gym
import numpy as np
import torch
from scipy.integrate._ivp import ivp

from gym_newton_refine import NewtonRefine, evaluate, find_task, load_policy
from gym_newton_refine._arrays import flat_bounds, flatten, layout_of
from gym_newton_refine.sandbox.noise import Noise
from gym_newton_refine.tracing.tracer import episode_length, in_private, trace_task
from gym_newton_refine.tracing.trials import Runner, Trials
from gym_newton_refine.tracing.verification import Batch, Verdict, on_columns

EPISODES, CHECKED_STEPS, LONGEST, LINE_STEPS = 20, 2000, 1000, 6
PATIENCE = 30  # seconds for a process that is timed


def disagreement(runner, readout):
    """On seeds that the tracer has not used, and without the steps that it says it cannot follow.

    Returns what is wrong, and the share of those steps.
    """
    steps = []
    for seed in range(1000, 1100):
        steps += itertools.pairwise(runner.episode(seed, 500, True, readout))
        if len(steps) >= CHECKED_STEPS:
            break
    flagged = np.zeros(len(steps), bool)
    if readout.gaps:
        columns = Batch.of(readout, Trials([], steps))[:4]
        flagged = on_columns(readout.unmodelled, *columns).any(axis=0)
    followed = Trials([], list(itertools.compress(steps, ~flagged)))
    return Verdict.of(readout, followed).complaint, flagged.mean()


def check(make):
    """Against the environment itself. Only where that differs, against a copy with its noise at the
    mean, or else without the error of its own solver. Each attempt has its own instance, since a
    `reset` may leave something of the last episode."""
    try:
        readout = trace_task(make())._readout
    except ValueError as error:
        return {"refused": str(error)}
    tight = {name: functools.partial(tightened, kind) for name, kind in ivp.METHODS.items()}

    def as_it_is(env):
        itself = types.SimpleNamespace(env=env.unwrapped, noise=Noise(), namespaces=None)
        return disagreement(Runner(itself, episode_length(env)), readout)

    def with_tight_solver(env):
        with unittest.mock.patch.dict(ivp.METHODS, tight):
            return as_it_is(env)

    for how, attempt in {
        "": as_it_is,
        " at the mean": lambda env: in_private(env, lambda runner: disagreement(runner, readout)),
        " with its solver tightened": with_tight_solver,
    }.items():
        if attempt is with_tight_solver and not readout.precision:
            continue
        wrong, flagged = attempt(make())
        if not wrong:
            return {"how": how, "wrong": None, "flagged": flagged}
    return {"wrong": wrong, "flagged": flagged}


def tightened(solver, *arguments, **options):
    return solver(*arguments, **options | {"rtol": 1e-9, "atol": 1e-12})


def one_line(make):
    """Wrap it as a user would, take some steps, and replay their actions on another instance."""

    def flight(wrap, act):
        random.seed(0), np.random.seed(0)
        env = wrap(make())
        observation, seen, reports = env.reset(seed=0)[0], [], []
        for step in range(LINE_STEPS):
            observation, reward, *ends, info = env.step(act(step, flat(observation)))
            seen += [*flat(observation), *np.ravel(reward)]
            reports.append(info.get("refine"))
            if any(ends):
                break
        return env, np.array(seen, float), reports

    def flat(observation):
        return np.ravel(flatten(observation, layout_of(plain.observation_space)))

    plain = make()
    low, high = np.nan_to_num(flat_bounds(plain.action_space), posinf=1, neginf=-1)
    layer = torch.nn.Linear(gym.spaces.flatdim(plain.observation_space), len(low))
    layer.weight.data[:], layer.bias.data[:] = 0, torch.tensor(0.4 * low + 0.6 * high)
    policy = agent() if Path("agent.zip").exists() else load_policy(torch.nn.Sequential(layer))
    shape = plain.action_space.shape
    try:
        env, seen, reports = flight(
            lambda env: NewtonRefine(env, policy), lambda _, y: policy.predict(y)[0].reshape(shape)
        )
    except ValueError as error:
        return {"line": "refused: " + str(error).rpartition("copied: ")[2][:160]}
    first, second = (
        flight(lambda env: env, lambda step, _: reports[min(step, len(reports) - 1)]["applied"])[1]
        for _ in range(2)
    )
    model = "copy" if hasattr(env._controller.task, "blueprint") else "trace"
    if all(report["status"].fallback for report in reports):
        return {"line": f"{model}, but FALLS BACK"}
    if not np.array_equal(first, second, equal_nan=True):
        return {"line": f"{model}; the environment does not repeat itself"}
    return {
        "line": model
        + ", but CHANGES THE EPISODE" * (not np.array_equal(seen, first, equal_nan=True))
    }


def agent():
    return load_policy("agent.zip", vec_normalize="vecnormalize.pkl")


def build(env):
    policy, start = agent(), time.perf_counter()
    NewtonRefine(env, policy)
    return {"seconds": time.perf_counter() - start}


def fly(env):
    from stable_baselines3 import PPO

    policy, model = agent(), PPO.load("agent.zip", device="cpu")
    found = evaluate(env, policy, episodes=EPISODES, max_steps=LONGEST, progress_bar=False)
    refined, ratios, done = NewtonRefine(env, policy), [], True
    for _ in range(1000):  # interleaved
        observation = refined.reset()[0] if done else observation  # noqa: F821
        start = time.perf_counter()
        model.predict(observation, deterministic=True)
        predict = time.perf_counter() - start
        observation, _, *ends, _ = refined.step(policy.predict(observation)[0])
        ratios.append(refined.timings["total"] / predict)
        done = any(ends)
    return {
        "bare": found.bare["return"].mean(),
        "gain": found.difference(),
        "ratio": float(np.median(ratios)),
        "converged": json.loads(Path("training.json").read_text())["converged"],
    }


def with_critic(env):
    """The same episodes with the critic's value at the end of the horizon, in place of the tail."""
    policy, task = agent(), find_task(env)
    problem, (head,) = task.problem, policy.critic.heads_behind(policy.normalizer)
    value = task.observation(problem.x, problem.reference, problem.parameters)
    limit = head.normalizer.limit
    value = ca.fmin(ca.fmax((value - head.normalizer.mean) / head.normalizer.std, -limit), limit)
    for layer in head.layers:
        value = ca.DM(layer.weight.astype(float)) @ value + layer.bias.astype(float)
        value = value if layer is head.layers[-1] else ca.tanh(value)
    problem = problem.replace(terminal_cost=-policy.critic.scale * value)
    task = task.replace(problem=problem, settings={"keep_plan": True})
    found = evaluate(env, policy, task, episodes=EPISODES, max_steps=LONGEST, progress_bar=False)
    return {"critic": found.difference()}


def measure(folder, part, cache, patience=None):
    command = [sys.executable, __file__, str(folder), "--part", part]
    variables = os.environ | {"GYM_NEWTON_REFINE_CACHE": cache}
    piped = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=variables, start_new_session=True, **piped) as process:
        try:
            printed, errors = process.communicate(timeout=patience)
        except (subprocess.TimeoutExpired, KeyboardInterrupt) as stop:
            os.killpg(process.pid, signal.SIGKILL)  # with its compilers
            if isinstance(stop, KeyboardInterrupt):
                raise
            return {}
    if process.returncode:
        return {"line" if part == "line" else "refused": errors.strip().splitlines()[-1]}
    return json.loads(printed.splitlines()[-1])


def run_part(folder, part):
    os.chdir(folder)
    sys.path.insert(0, str(folder))
    warnings.simplefilter("ignore")
    with contextlib.redirect_stdout(io.StringIO()):
        names = runpy.run_path("make.py")
        parts = {"build": build, "fly": fly, "critic": with_critic}
        making = {"check": check, "line": one_line}
        result = making[part](names["make"]) if part in making else parts[part](names["make"]())
    print(json.dumps({"source": names["SOURCE"], **result}))


def describe(row):
    return [row.get("source", ""), row["line"], *describe_trace(row)]


def describe_trace(row):
    if "refused" in row:
        return ["refused: " + row["refused"][:160], *[""] * 4]
    verdict = f"WRONG: {row['wrong']}" if row["wrong"] else "agrees" + row["how"]
    verdict += f", and flags {row['flagged']:.1%}" if row["flagged"] else ""
    if "gain" not in row:
        return [verdict, *[""] * 4]
    bare = f"{row['bare']:.4g}" + " (converged)" * row["converged"]
    gains = (
        "{:+.4g} [{:+.4g}, {:+.4g}]".format(*row[k]) if k in row else "" for k in ("gain", "critic")
    )
    return [verdict, f"{row['ratio']:.2f}", bare, *gains]


def row_of(folder, with_the_critic):
    with tempfile.TemporaryDirectory() as cache:
        row = measure(folder, "check", cache)
        if "refused" not in row and (folder / "agent.zip").exists():
            for part in ["fly", "critic"][: 1 + with_the_critic]:
                row |= measure(folder, part, cache)
        row |= measure(folder, "line", cache)
    print(folder.name, *describe(row), sep=" | ", file=sys.stderr, flush=True)
    return row


def timed(folder):
    """A build that outlasts the patience counts as endless, and so does its warm twin."""
    row = dict.fromkeys(("cold", "warm"), math.inf)
    with tempfile.TemporaryDirectory() as cache:
        for key in row:
            if "seconds" not in (found := measure(folder, "build", cache, PATIENCE)):
                break
            row[key] = found["seconds"]
    return row


def times_of(folders):
    rows = [timed(folder) for folder in folders]
    rows.append({key: statistics.median(row[key] for row in rows) for key in ("cold", "warm")})
    names = [*(folder.name for folder in folders), "Median"]
    return [[n, *map("{:.2f}".format, row.values())] for n, row in zip(names, rows, strict=True)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=lambda text: Path(text).resolve())
    parser.add_argument("names", nargs="*")
    parser.add_argument("--critic", action="store_true", help="also try PPO's critic for the tail")
    parser.add_argument("--times", action="store_true", help="time the wrapping, and nothing else")
    parser.add_argument("--part", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.part:
        return run_part(arguments.folder, arguments.part)
    from common import describe_machine, print_table  # an environment may have its own `common`

    describe_machine()
    folders = sorted(path.parent for path in arguments.folder.glob("*/make.py"))
    chosen = [folder for folder in folders if folder.name in (arguments.names or [folder.name])]
    if arguments.times:
        trained = [folder for folder in chosen if (folder / "agent.zip").exists()]
        return print_table(["Environment", "Cold (s)", "Warm (s)"], times_of(trained))
    rows = [row_of(folder, arguments.critic) for folder in chosen]
    header = "Repository,One line,Trace,Step / predict,Return,Gain,Gain with the critic"
    print_table(header.split(","), [describe(row) for row in rows])
    if ratios := [row["ratio"] for row in rows if "ratio" in row]:
        print(f"Median of step / predict: {statistics.median(ratios):.2f}, of {len(ratios)}")


if __name__ == "__main__":
    main()
