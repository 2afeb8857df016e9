"""An export's C, built with CMake, against the controller in Python."""

import ctypes
import re
import shutil

import casadi as ca
import gymnasium as gym
import numpy as np
import pytest
from exported import Exported, build, missing_tools, run, self_check
from footprint import CALL_GRAPH, deepest_stack, flash_and_ram
from stable_baselines3 import SAC
from support import QUADROTOR, double_integrator, fly_model, fly_refined, random_policy, random_task

from gym_newton_refine import NewtonRefine, Problem, Refiner, Status, Task, cli, export
from gym_newton_refine.engines.native.build import SOURCES
from gym_newton_refine.evaluation.demo import AGENT, fly
from gym_newton_refine.tasks.quadrotor import STARTS
from plants import rates

SHARED = "-DBUILD_SHARED_LIBS=ON"


def needs(target):
    if missing := missing_tools(target):
        pytest.skip(f"needs {' and '.join(missing)}")


def checked(folder, target="gcc", *options, **more):
    needs(target)
    built = build(folder, folder / "build" / target, target, *options, **more)
    assert "Passed: the worst of 80 steps" in (printed := self_check(built)), printed
    return built


def loaded(task, policy, folder, nx, nu, **settings):
    export(task, policy, folder / "plant", **settings)
    return Exported(checked(folder / "plant", "gcc", SHARED), "plant", nx, nu)


@pytest.fixture
def drone(tmp_path):
    assert cli.main(["export", QUADROTOR, str(AGENT), "--out", str(tmp_path / "drone")]) == 0
    return tmp_path / "drone"


def test_the_quadrotor_flies_as_it_does_in_python(drone, agent):
    built = checked(drone, "gcc", SHARED)
    assert run(built / "drone_example").count("refined") == 5
    controller = Exported(built, "drone", 12, 4)
    for faults in ({}, {"delay": 1, "motor_lag": 0.03}):
        env = gym.make(QUADROTOR, **faults)
        refined = NewtonRefine(env, agent)
        for start in STARTS:
            controller.reset()
            ours, python = fly(env, controller, start), fly(refined, agent, start)
            assert ours.costs.sum() == pytest.approx(python.costs.sum(), rel=0.01)
            assert ours.violations.mean() < python.violations.mean() + 1e-4
        found = controller.get_estimate()
        assert (found.delay, found.mismatch) == (faults.get("delay", 0), False)
        assert found.lag == pytest.approx(refined.estimate.lag, rel=0.1)

    for header in (step := drone / "src" / "step").rglob("*.h"):  # it is no fork
        source = SOURCES / header.relative_to(step)
        assert header.name == "constants.h" or header.read_text() == source.read_text()
    needed = re.findall(r" U (\w+)", run("nm", "--dynamic", built / "libdrone_refine.so"))
    libm = set(
        re.findall(r" (\w+)@", run("nm", "-D", run("gcc", "-print-file-name=libm.so.6")[:-1]))
    )
    assert {name for name in needed if not re.search("mem|stack_chk", name)} <= libm


@pytest.mark.parametrize("target", ["clang", "aarch64"])
def test_the_quadrotor_passes_its_self_check(target, request):
    needs(target)
    checked(request.getfixturevalue("drone"), target)


def test_the_quadrotor_fits_a_cortex_m7(request):
    needs("cortex-m7")
    built = checked(request.getfixturevalue("drone"), "cortex-m7", flags=CALL_GRAPH)
    flash, ram = flash_and_ram(built / "drone_check")  # with the episode and printf as well
    assert flash <= 512 * 1024 and ram + deepest_stack(built) <= 256_000


@pytest.mark.parametrize("level", ["-O0", "-Og", "-O1", "-O3", "-Os"])
def test_no_level_of_optimization_warns(level, tmp_path):
    """-O2 is that of the other tests. This plant has no reference and no parameters."""
    export(double_integrator(), random_policy([2, 8, 1]), tmp_path, work_limit=2)
    sources = ["src/controller.c", "src/corrected.c"]
    assert not run("gcc", level, "-Wall", "-Wextra", "-c", *sources, cwd=tmp_path)


def test_a_work_limit_and_a_first_plan_are_those_of_python(tmp_path):
    task, settings = double_integrator(), {"start": "previous", "work_limit": 1, "adapt": False}
    controller, refiner = loaded(task, None, tmp_path, 2, 1, **settings), Refiner(task, **settings)
    state, controller.prepare_first.restype = np.array([3.0, 0.0]), ctypes.c_bool
    assert controller.prepare_first(state.ctypes)
    refiner.prepare(state)
    for _ in range(10):
        result = refiner.refine(state)
        assert controller.step(state)[0] == pytest.approx(result.action, abs=1e-4)
        assert controller.get_report().iterations == result.iterations == 1
        state = result.states[1]
    assert not controller.prepare_first(state.ctypes)


def test_every_call_does_what_a_refiners_does(tmp_path):
    task, policy = random_task(3, 2), random_policy([3, 70, 5, 2])
    ours, theirs = loaded(task, policy, tmp_path, 3, 2), Refiner(task, policy, adapt=True)
    # The two models share their memory, so neither may rely on what it finds there.
    symbols = run("nm", "--print-size", tmp_path / "plant/build/gcc/libplant_refine.so")
    ctypes.memset(ours.memory_, 0xFF, int(re.search(r"(\w+) B plant_memory_", symbols)[1], 16))
    random, reference, statuses = np.random.default_rng(0), np.full((3, 3), 0.2), set()
    state, parameters = np.array([0.3, -0.2, 0.1]), [0.5, 1.2]
    for t in range(70):
        if t == 8:
            parameters = [0.2, 1.0]
            assert ours.set("parameters", parameters)
            theirs.set_parameters(parameters)
        if t == 12:
            assert ours.set("reference", reference, 3)
            theirs.set_reference(reference)
        if t == 30:
            window = np.linspace(0, 0.3, 60).reshape(20, 3)
            assert ours.set("reference_from_now", window, 20)
            theirs.set_reference(window, from_now=True)
        if t == 60:
            ours.reset(), theirs.reset()
        if t % 3:
            ours.prepare(), theirs.prepare()
        seen = state * (np.nan if t in (5, 16) else 1)
        proposal = None if t % 2 else random.uniform(-1, 1, 2) * (np.nan if t == 6 else 1)
        split = t % 3 == 1
        action, status = ours.step(seen, proposal, split)
        result = theirs.feedback(seen) if split else theirs.refine(seen, proposal)
        np.testing.assert_allclose(action, result.action, atol=1e-3)
        assert status == result.status or not (status.fallback or result.status.fallback)
        assert ours.get_report().predicted_gain == pytest.approx(result.predicted_gain, abs=1e-2)
        statuses.add(status)
        assert ours.set("applied", result.action)
        load = [0, 0.02 * (t > 20), 0]
        state = task.problem.dynamics(state, result.action, 0, parameters).full()[:, 0] + load
        if t == 59:
            assert ours.get_estimate().disturbance[:] == pytest.approx(load, abs=2e-3)
    assert {Status.REFINED, Status.BAD_ACTION, Status.BAD_OBSERVATION} <= statuses
    assert not ours.set("parameters", [np.nan, 1]) and not ours.set("applied", [np.inf, 0])
    assert not ours.set("reference", np.full(3, np.inf), 1) and not ours.set(
        "reference", reference, 0
    )
    assert [ours.status_name(i).decode() for i in range(9)] == [*Status, "unknown"]
    header = (tmp_path / "plant/include/plant_refine.h").read_text()
    assert re.findall(r"^  PLANT_(\w+)", header, re.MULTILINE) == [status.name for status in Status]


def test_endings_kinks_long_stages_and_terminal_constraints_are_honoured(tmp_path):
    old, policy = rates.cart(100), rates.POLICY
    kinked = old.replace(residual=None, cost=ca.norm_1(old.x) - 9, terminates=old.x[0] > 2.2)
    for i, problem in enumerate([kinked, old.replace(terminal_constraints=old.x[1] >= 0.9)]):
        ours = loaded(Task(problem), policy, tmp_path / str(i), 2, 1, adapt=False)
        states, cost = fly_model(problem, lambda x, ours=ours: ours.step(x)[0], [1.5, 1.1], 200)
        expected, python = fly_refined(problem, policy, [1.5, 1.1], 200)
        assert len(states) == 201 and cost == pytest.approx(python, rel=0.01)
        np.testing.assert_allclose(states[-1], expected[-1], atol=0.02)


def test_wrappers_with_a_memory_are_built_in(tmp_path):
    bare = gym.make("Pendulum-v1")
    normalized = gym.wrappers.NormalizeObservation(bare)
    env = gym.wrappers.TimeAwareObservation(gym.wrappers.FrameStackObservation(normalized, 3))
    env = gym.wrappers.RescaleAction(env, np.float32(-1), np.float32(1))
    model = SAC("MlpPolicy", env, policy_kwargs={"net_arch": [16, 16]}, seed=0).learn(50)
    normalized.update_running_mean = False
    settings = {"horizon": 5, "tail": 0, "adapt": False, "proximity": 20.0}
    ours, refined = (
        loaded(env, model, tmp_path, 2, 1, **settings),
        NewtonRefine(env, model, **settings),
    )
    for split in (False, True):
        observation, _ = refined.reset(seed=1)
        ours.reset()
        for _ in range(12):
            action = ours.step(bare.unwrapped._get_obs(), split=split)[0]
            observation, *_, info = refined.step(model.predict(observation, deterministic=True)[0])
            np.testing.assert_allclose(action, info["refine"]["applied"], atol=1e-4)
            ours.set("applied", info["refine"]["applied"])
            if split:
                ours.prepare()


def unusual_plants():
    x, u = ca.SX.sym("x"), ca.SX.sym("u")
    table = ca.interpolant("drag", "linear", [[-1, 0, 2]], [-0.5, 0, 0.3])
    tabled = Problem(x, u, ode=u - table(x) + ca.sin(x), dt=0.1, residual=[x - 1, u])
    return {
        "no limits, no policy": (tabled, None, {"start": "previous", "adapt": False}),
        "rates, a declared delay": (
            double_integrator(rate_bounds=(-0.2, 0.2)),
            random_policy([2, 1]),
            {"delay": 2, "lag": 1.0, "adapt": False, "hessian": "exact", "horizon": 9},
        ),
    }


@pytest.mark.parametrize("target", ["gcc", "clang"])
@pytest.mark.parametrize("name", unusual_plants())
def test_unusual_plants_build_and_pass(name, target, tmp_path):
    needs(target)
    problem, policy, settings = unusual_plants()[name]
    checked(export(problem, policy, tmp_path / "odd", **settings), target)


def test_two_exports_link_into_one_program_and_a_wrong_weight_fails_the_check(tmp_path):
    if not shutil.which("c++"):
        pytest.skip("needs a C++ compiler")
    needs("gcc")
    policy, problems = random_policy([2, 8, 1]), [double_integrator(dt=dt) for dt in (0.1, 0.3)]
    settings = {"horizon": 3, "tail": 0, "proximity": 1.0}
    export(problems[0], policy, tmp_path / "left", **settings)
    export(problems[1], policy, tmp_path / "it's the other; too", name="right", **settings)
    (tmp_path / "CMakeLists.txt").write_text(
        "cmake_minimum_required(VERSION 3.13)\nproject(both C CXX)\n"
        "add_subdirectory(left)\nadd_subdirectory(other)\nadd_executable(both main.cpp)\n"
        "target_link_libraries(both left_refine right_refine)\n"
    )
    (tmp_path / "it's the other; too").rename(tmp_path / "other")
    (tmp_path / "main.cpp").write_text(
        '#include <cstdio>\n#include "left_refine.h"\n#include "right_refine.h"\n'
        "int main() {\n  double x[] = {0.5, -0.2}, a, b;\n"
        "  left_refine(x, nullptr, &a);\n  right_refine(x, nullptr, &b);\n"
        '  std::printf("%.9f %.9f", a, b);\n}\n'
    )
    printed = run(build(tmp_path, tmp_path / "build", flags="-ffast-math") / "both")
    expected = [
        Refiner(each, policy, **settings).refine([0.5, -0.2]).action[0] for each in problems
    ]
    assert list(map(float, printed.split())) == pytest.approx(expected, abs=1e-5)

    weights = tmp_path / "left/src/data/policy.h"
    weights.write_text(re.sub(r"(BIAS_1\[\] = \{\{)", r"\g<1>0.01f + ", weights.read_text()))
    assert "FAILED: the worst" in self_check(build(tmp_path / "left", tmp_path / "wrong"))
