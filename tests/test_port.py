"""The way between Python's objects and a slot, in C and in Python."""

import sys

import numpy as np
import pytest
from support import actions_of

from gym_newton_refine import NewtonRefine
from gym_newton_refine.engines import port
from gym_newton_refine.engines.native import extension, program
from gym_newton_refine.engines.status import STATUSES


@pytest.fixture
def compiled():
    if (found := extension.fastest_port()) is port:
        pytest.skip("The extension needs Linux and Python's headers.")
    return found


@pytest.mark.parametrize("dtype", ["f4", "f8", ">f4", "f2", "i8"])
@pytest.mark.parametrize("arrange", [np.array, np.asfortranarray, np.transpose, np.ravel, list])
def test_it_fills_rightly_or_declines(compiled, dtype, arrange):
    source = arrange(np.arange(6).reshape(2, 3).astype(dtype))
    for each in (port, compiled):
        is_filled = each.fill(target := np.full((2, 3), -1.0), source)
        np.testing.assert_array_equal(target, source if is_filled else -1)
        assert is_filled or not (arrange is np.array and dtype in ("f4", "f8"))


@pytest.mark.parametrize("dtype", [*map(np.dtype, ["f4", "f8", ">f4", "f2"])])
def test_the_outcomes_are_alike_and_hold_no_references(compiled, dtype):
    views = *np.random.default_rng(0).normal(size=(2, 2, 3)), np.array([2, 7, 0.5, np.nan, 1e-3])
    ours, theirs = (each.outcome(views, dtype, STATUSES) for each in (compiled, port))
    np.testing.assert_equal(ours, theirs)
    assert ours[0].dtype == dtype and not np.shares_memory(ours[0], ours[1]["applied"])
    assert [*map(type, ours[1].values())] == [*map(type, theirs[1].values())]

    held = (dtype, STATUSES[2], views, *views)
    before = [*map(sys.getrefcount, held)]
    for _ in range(100):
        compiled.outcome(views, dtype, STATUSES)
    assert [*map(sys.getrefcount, held)] == before
    counts = [[sys.getrefcount(found[1][key]) for key in found[1]] for found in (ours, theirs)]
    assert counts[0] == counts[1]


def test_without_pythons_headers_the_flight_is_the_same(quadrotor, agent, monkeypatch):
    usual = actions_of(NewtonRefine(quadrotor, agent), agent)
    monkeypatch.setattr("sysconfig.get_path", lambda name: "nowhere")
    monkeypatch.setattr(program, "fastest_port", extension.fastest_port.__wrapped__)
    env = NewtonRefine(quadrotor, agent)
    assert env._engine.port is port
    np.testing.assert_array_equal(actions_of(env, agent), usual)
