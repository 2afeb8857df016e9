import os
import platform

# Before NumPy loads, and for the processes that tests start: idle threads spin on the other core.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import gymnasium as gym
import pytest
import torch
from hypothesis import settings
from support import QUADROTOR, paper_network

from gym_newton_refine import load_policy
from gym_newton_refine.engines.acados import install
from gym_newton_refine.engines.native.build import FLAGS_VARIABLE
from gym_newton_refine.evaluation.demo import AGENT

# Forced inlining takes half of a build's time, so the macro turns it into an idle attribute.
QUICK_BUILD = "-march=native -Og -fno-tree-vectorize -Dalways_inline=unused"
QUICK_STEP = "-march=native -O1 -fno-tree-vectorize"

torch.set_num_threads(1)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Every run compiles afresh, unless a cache is named. Its workers share the cache."""
    folder = tmp_path_factory.getbasetemp()
    folder = folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder
    os.environ.setdefault("GYM_NEWTON_REFINE_CACHE", str(folder / "cache"))


@pytest.fixture(scope="session", autouse=True)
def quick_builds():
    """Compiling is most of the suite's time. The tests of closed loops and compilers undo this."""
    if platform.machine() == "x86_64":
        os.environ.setdefault(FLAGS_VARIABLE, QUICK_BUILD)


@pytest.fixture
def long_flights(monkeypatch):
    """Over many thousands of steps, a faster step repays a slower build."""
    if os.environ.get(FLAGS_VARIABLE) == QUICK_BUILD:
        monkeypatch.setenv(FLAGS_VARIABLE, QUICK_STEP)


@pytest.fixture
def shipped_flags(monkeypatch):
    monkeypatch.delenv(FLAGS_VARIABLE, raising=False)


@pytest.fixture(scope="session")
def acados():
    try:
        install.load()
    except ImportError as error:
        if os.environ.get("CI"):
            raise
        pytest.skip(str(error))


@pytest.fixture(params=["native", "reference", "acados"])
def any_engine(request):
    if request.param == "acados":
        request.getfixturevalue("acados")
    return request.param


@pytest.fixture(scope="session")
def agent():
    return load_policy(AGENT)


@pytest.fixture(scope="session")
def paper_policy():
    return load_policy(paper_network())


@pytest.fixture
def quadrotor():
    with gym.make(QUADROTOR) as env:
        yield env


@pytest.fixture(scope="session")
def bullet():
    pytest.importorskip("pybullet")
    with gym.make(QUADROTOR, physics="pybullet") as env:
        yield env


@pytest.fixture
def elsewhere(tmp_path, monkeypatch):
    """Gymnasium's own HalfCheetah makes MuJoCo write a log file into the working folder."""
    monkeypatch.chdir(tmp_path)
