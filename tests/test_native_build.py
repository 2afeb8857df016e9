"""Compiling: the cache, the compilers, the generated code and the sanitizers."""

import concurrent.futures
import ctypes
import os
import platform
import shutil
import subprocess
import threading
import warnings
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from support import ROOT, double_integrator, linear, random_policy, random_task, run_python
from test_engines import assert_engines_agree
from test_estimator import assert_engines_learn_alike

from gym_newton_refine import Problem, Refiner, load_policy
from gym_newton_refine.engines import controller
from gym_newton_refine.engines.native import build, translate

ONE_STEP = """
import casadi as ca, gym_newton_refine as g
x, u = ca.SX.sym("x"), ca.SX.sym("u")
problem = g.Problem(x, u, next_state=x + u, residual=[x, u])
print(g.Refiner(problem, start="previous").refine([1]).action[0])
"""


def test_eight_processes_share_a_cold_cache(tmp_path):
    cache = tmp_path / "it's a $(cache); too"
    with concurrent.futures.ThreadPoolExecutor(8) as pool:
        runs = [
            pool.submit(run_python, "-c", ONE_STEP, GYM_NEWTON_REFINE_CACHE=str(cache))
            for _ in range(8)
        ]
    assert [float(run.result()) for run in runs] == pytest.approx([(1 - 5**0.5) / 2] * 8)
    (library,) = (cache / "native").iterdir()

    built = library.stat().st_mtime_ns
    run_python("-c", ONE_STEP, GYM_NEWTON_REFINE_CACHE=str(cache))
    assert library.stat().st_mtime_ns == built
    library.write_text("damaged")
    assert float(run_python("-c", ONE_STEP, GYM_NEWTON_REFINE_CACHE=str(cache))) < 0


def test_an_unusable_cache_folder_is_no_obstacle(tmp_path):
    (tmp_path / "file").touch()
    assert float(run_python("-c", ONE_STEP, GYM_NEWTON_REFINE_CACHE=str(tmp_path / "file"))) < 0


def test_only_a_new_model_compiles(tmp_path, monkeypatch):
    monkeypatch.setenv("GYM_NEWTON_REFINE_CACHE", str(tmp_path))
    Refiner(double_integrator(), random_policy([2, 8, 1])).set_policy(random_policy([2, 300, 5, 1]))
    Refiner(double_integrator(), horizon=7, constraints="hard", proximity=1.0)
    assert len(list(tmp_path.glob("native/*"))) == 1
    Refiner(double_integrator(dt=0.2))
    assert len(list(tmp_path.glob("native/*"))) == 2


def test_without_a_compiler_it_warns_once_and_runs(monkeypatch):
    expected = Refiner(double_integrator(), start="previous").refine([1, 0]).controls
    monkeypatch.setenv("CC", "no-such-compiler")
    monkeypatch.setattr(controller, "_warned_of_compiler", False)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        refiners = [Refiner(double_integrator(), start="previous") for _ in range(2)]
    assert len(caught) == 1 and "no C compiler" in str(caught[0].message)
    np.testing.assert_allclose(refiners[1].refine([1, 0]).controls, expected, atol=1e-9)


@pytest.mark.usefixtures("long_flights")  # for its -O1: with -Og, Zig takes longer
def test_ziglang_compiles_where_the_system_has_no_compiler(monkeypatch, tmp_path):
    pytest.importorskip("ziglang")
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert build.compiler()[0][1] == "cc"
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_engines_agree(random_task(3, 2), random_policy([3, 70, 5, 2]), {})
    # Two models are built side by side here, which Zig's own cache must not confuse.
    assert_engines_learn_alike({"delay": 2, "lag": 1.5, "load": 0.2}, steps=15)


@pytest.mark.parametrize(
    ("blocked", "engine"), [("cache", "NativeEngine"), ("", "ReferenceEngine")]
)
def test_a_library_that_cannot_be_loaded_falls_back(blocked, engine, monkeypatch, tmp_path):
    def load(path, load=ctypes.CDLL):
        if blocked in Path(path).parts or not blocked:
            raise OSError(f"{path}: failed to map segment from shared object")
        return load(path)

    monkeypatch.setenv("GYM_NEWTON_REFINE_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(controller, "_warned_of_compiler", False)
    monkeypatch.setattr(ctypes, "CDLL", load)
    with pytest.warns(UserWarning, match="cannot be loaded.*Point GYM_NEWTON_REFINE_CACHE"):
        refiner = Refiner(double_integrator(), start="previous")
    assert type(refiner._engine).__name__ == engine and refiner.refine([1, 0]).status == "refined"


def test_a_race_to_replace_a_loaded_library_is_no_error(monkeypatch, tmp_path):
    """As on Windows, where the file of a loaded library is locked."""

    def locked(source, target):
        shutil.copy(source, target)
        raise PermissionError(target)

    monkeypatch.setenv("GYM_NEWTON_REFINE_CACHE", str(tmp_path))
    monkeypatch.setattr(build.os, "replace", locked)
    assert Refiner(double_integrator(), start="previous").refine([1, 0]).status == "refined"


def test_windows_prefers_ziglang_to_mingw(monkeypatch):
    monkeypatch.setattr(build, "_zig", lambda: [["zig", "cc"]])
    assert build._candidates(windows=True)[0] == ["zig", "cc"]
    assert build._candidates(windows=False)[0] == ["cc"]


def test_a_slow_build_says_so_once(monkeypatch, tmp_path, capsys):
    monkeypatch.setenv("GYM_NEWTON_REFINE_CACHE", str(tmp_path))
    monkeypatch.setattr("gym_newton_refine._messages.PATIENCE", 0.01)
    for said in (1, 0):  # the second time, it is in the cache
        Refiner(double_integrator(), start="previous")
        assert capsys.readouterr().err.count("Compiling the model") == said


def test_a_windows_command_keeps_its_backslashes():
    assert build.split_command(r'"C:\Program Files\zig.exe" cc -IC:\new', windows=True) == [
        r"C:\Program Files\zig.exe",
        "cc",
        r"-IC:\new",
    ]


@pytest.mark.parametrize("compiler", ["gcc", "clang"])
@pytest.mark.parametrize("target", ["native", "haswell", "x86-64"])
def test_each_compiler_and_vector_width(compiler, target, monkeypatch):
    if not shutil.which(compiler) or platform.machine() != "x86_64":
        pytest.skip(f"needs {compiler} on x86-64")
    monkeypatch.setenv("CC", compiler)
    monkeypatch.setenv(
        "GYM_NEWTON_REFINE_CFLAGS", f"-march={target} -Wall -Werror -Wno-unused -Wno-pass-failed"
    )
    assert_engines_agree(random_task(3, 2), random_policy([3, 70, 5, 2]), {})
    if target != "native":  # the estimator tries as many lags at once as a vector holds
        assert_engines_learn_alike({"delay": 2, "lag": 1.5, "load": 0.2}, steps=15)


@pytest.mark.parametrize("large", [translate.LARGE, 0])
def test_every_elementary_operation_matches_casadi(large, monkeypatch):
    monkeypatch.setattr(translate, "LARGE", large)
    x, u = ca.SX.sym('x"); abort(); /*', 2), ca.SX.sym("u")  # names must not reach the C
    a, b = x[0], x[1]
    unary = "sin cos tan asin acos atan sinh cosh tanh asinh atanh"
    unary += " exp log log1p expm1 sqrt fabs sign floor ceil erf"
    terms = [getattr(ca, name)(0.3 + 0.2 * ca.sin(a)) for name in unary.split()]
    terms += [
        getattr(ca, name)(a, b + 3)
        for name in "atan2 fmod remainder hypot copysign fmin fmax".split()
    ]
    terms += [
        ca.acosh(2 + a**2),
        (b + 3) ** a,
        (b + 3) ** 1.5,
        1 / (b + 3),
        ca.sin(1000 * a + 1e5) / 1000,
        ca.cos(7 * a),
    ]
    terms += [
        ca.if_else(ca.logic_or(a < b, ca.logic_and(a >= 0, b != 1)), a, -b),
        ca.logic_not(a == b),
    ]
    step = [ca.sin(sum(terms)) / 5 + u, 0.5 * b]
    problem = Problem(x, u, next_state=step, residual=[x, u], terminal_residual=x)
    policy = load_policy(linear([[0.0, 0.0]], 0.25))
    ours, theirs = (
        Refiner(problem, policy, engine=e, horizon=9).refine([0.4, -1.1])
        for e in ("native", "reference")
    )
    np.testing.assert_allclose(ours.rollout_states, theirs.rollout_states, atol=1e-9)
    np.testing.assert_allclose(ours.terminal_hessian, theirs.terminal_hessian, rtol=1e-6)


def test_a_large_function_has_no_branches():
    """With 16,000 of them, GCC took over 8 GB."""
    x = value = ca.SX.sym("x")
    for _ in range(translate.LARGE // 4):
        value = ca.if_else(ca.logic_and(value > 0, x < 1), ca.fmin(value, x), ca.fmax(-value, x))
    code = translate.Translator(exact=True).function("f", ca.Function("f", [x], [value]), "double")
    assert not any(branch in code for branch in ("?", "&&", "||"))


def test_an_operation_that_cannot_be_compiled_is_named():
    x, u = ca.SX.sym("x"), ca.SX.sym("u")
    with pytest.raises(ValueError, match=r"ERFINV.*engine='reference'"):
        Refiner(Problem(x, u, next_state=ca.erfinv(x) + u, residual=u))


def test_the_step_releases_the_gil():
    """Python can only see an iteration count part-way if it runs while the C does."""
    refiner = Refiner(double_integrator(), start="previous", horizon=2000, optimized_stages=2000)
    total, caught = refiner.refine([1, 0]).iterations, threading.Event()

    def repeat():
        for _ in range(2000):
            if not caught.is_set():
                refiner.reset()
                refiner.refine([1, 0])

    thread = threading.Thread(target=repeat)
    thread.start()
    while thread.is_alive():
        if 0 < refiner._engine.report[1] < total:
            caught.set()
    assert caught.is_set()


def test_the_c_is_clean_under_asan_and_ubsan():
    found = (
        subprocess.run(["gcc", "-print-file-name=libasan.so"], capture_output=True, text=True)
        if shutil.which("gcc")
        else None
    )
    if found is None or not os.path.isabs(runtime := found.stdout.strip()):
        pytest.skip("needs GCC's sanitizer runtime")
    tests = [
        "test_engines.py::test_native_agrees_with_reference",
        "test_engines.py::test_they_agree_for_any_horizon_and_widths",
        "test_engines.py::test_they_agree_with_the_exact_hessian",
        "test_endings.py::test_the_engines_agree[sought]",
        "test_tail.py::test_a_policy_that_long_stages_make_unstable_shortens_them",
        "test_refiner.py::test_each_failure_has_its_status_and_fallback",
        "test_refiner.py::test_the_engines_split_the_step_alike",
        "test_estimator.py::test_the_engines_learn_alike",
        "test_estimator.py::test_feedback_learns_as_refine_does",
        "test_batched.py::test_a_batch_agrees_with_single_wrappers",
        "test_wrapper_memory.py::test_the_rollout_sees_what_the_real_wrappers_give[vector]",
        "test_simulator_step.py::test_the_compiled_step_agrees_with_the_environments_own_code",
    ]
    run_python(
        *(
            "-m",
            "pytest",
            "-q",
            "-s",
            "-p",
            "no:cacheprovider",
            "-k",
            "not 6-5 and not 1-1 and not quadrotor",
            *tests,
        ),
        cwd=ROOT / "tests",
        CC="env -u LD_PRELOAD gcc",  # the compiler itself is not under test
        GYM_NEWTON_REFINE_CFLAGS="-march=native -O0 -Dalways_inline=unused "
        "-fsanitize=address,undefined -fno-sanitize-recover=all",
        LD_PRELOAD=f"{runtime} libstdc++.so.6",
        # The step allocates nothing, so leaks and the stacks of allocations are the interpreter's.
        ASAN_OPTIONS="detect_leaks=0:malloc_context_size=0",
    )


def test_a_model_too_large_to_compile_is_refused():
    x, u = ca.SX.sym("x", 40), ca.SX.sym("u")
    dense = ca.DM(np.random.default_rng(0).normal(size=(40, 40))) @ ca.sin(x) + u
    with pytest.raises(ValueError, match="compiles up to 300,000"):
        Refiner(Problem(x, u, ode=dense, dt=0.01, residual=u))
