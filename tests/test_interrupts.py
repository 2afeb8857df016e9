"""Ctrl-C is a KeyboardInterrupt wherever it comes, and what was finished is kept."""

import signal
import time

import casadi as ca
import gymnasium as gym
import numpy as np
import pytest
from support import double_integrator, random_policy

from gym_newton_refine import Refiner, evaluate, tune
from gym_newton_refine._interrupts import interruptible


@pytest.fixture(autouse=True)
def pythons_handler():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


class StoppedAt(gym.Wrapper):
    """As a library would that turns the interrupt into another error, or drops it."""

    def __init__(self, seed, error=SystemError):
        super().__init__(gym.make("Pendulum-v1", max_episode_steps=5))
        self.fatal_seed, self.error = seed, error

    def reset(self, *, seed=None, options=None):
        try:
            if seed == self.fatal_seed:
                signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:
            if self.error:
                raise self.error from None
        return self.env.reset(seed=seed, options=options)


@pytest.mark.parametrize("error", [SystemError, None, KeyboardInterrupt])
def test_evaluate_keeps_its_finished_pairs(error):
    policy = random_policy([3, 1])
    with pytest.raises(KeyboardInterrupt, match="3 episodes") as caught:
        evaluate(StoppedAt(3, error), policy, progress_bar=False)
    whole = evaluate(StoppedAt(-1), policy, episodes=3, progress_bar=False)
    assert caught.value.result.seeds == [0, 1, 2]
    assert caught.value.result.difference() == whole.difference()


@pytest.mark.parametrize(("seed", "pairs"), [(0, 0), (18, 2)])
def test_tune_keeps_its_best_so_far(seed, pairs):
    with pytest.raises(KeyboardInterrupt) as caught:
        tune(StoppedAt(seed), random_policy([3, 1]), budget=1, tail=0, progress_bar=False)
    found = caught.value.result
    assert found["tail"] == 0 and len(getattr(found.evaluation, "seeds", ())) == pairs
    assert pairs or ("not yet confirmed" in str(found) and not found.helps)


def test_an_interrupt_at_any_moment_of_casadis_work():
    x = ca.SX.sym("x", 50)
    function = ca.Function("f", [x], [ca.sin(x)]).map(200)
    refiner = Refiner(double_integrator(), start="previous", engine="reference")
    before = signal.signal(signal.SIGALRM, lambda *_: signal.raise_signal(signal.SIGINT))
    try:
        for delay in np.random.default_rng(0).uniform(1e-3, 1e-2, 30):
            with pytest.raises(KeyboardInterrupt), interruptible():
                signal.setitimer(signal.ITIMER_REAL, delay)
                while signal.getitimer(signal.ITIMER_REAL)[0]:
                    function(np.ones((50, 200))), refiner.refine([1, 0])
                time.sleep(0.05)
    finally:
        signal.signal(signal.SIGALRM, before)
    assert not refiner.refine([1, 0]).status.fallback
