"""Real steps of a private copy: to survey it, and to hold a trace against."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array, flatten, layout_of, random_action
from gym_newton_refine.reading.readout import Readout
from gym_newton_refine.sandbox.confine import Refusal, call_naming_errors
from gym_newton_refine.sandbox.copying import Sandbox
from gym_newton_refine.tracing.survey import Survey

SURVEYED_STEPS = 40  # of each episode, which fills a history
SURVEYED_EPISODES = 4
TRIED_STEPS = 300  # in all, of which the first episode may take half
MOST_EPISODES = 16


@dataclass
class Moment:
    """What the copy has just returned, from a step or from a reset."""

    step: int
    observation: Array
    action: Array | None = None
    reward: float = 0.0
    terminated: bool = False
    is_over: bool = False
    reading: Any = None


@dataclass
class Trials:
    """Episodes of real steps.

    Attributes:
        moments: All, with or without noise.
        steps: The pairs of them that lie one step apart, with all noise at its mean.
    """

    moments: list[Moment]
    steps: list[tuple[Moment, Moment]]


class Runner:
    """Steps a private copy.

    Args:
        limit: The most steps in an episode.
    """

    def __init__(self, sandbox: Sandbox, limit: int | None) -> None:
        self.sandbox, self._limit = sandbox, limit or TRIED_STEPS
        self._layout = layout_of(sandbox.env.observation_space)

    def episode(
        self,
        seed: int,
        steps: int,
        at_mean: bool = False,
        readout: Readout | None = None,
        act: Any = None,
    ) -> Iterator[Moment]:
        """Random actions are held for longer in some episodes, which takes the plant further."""
        env, noise, random = self.sandbox.env, self.sandbox.noise, np.random.default_rng(seed)
        noise.at_mean, space = False, env.action_space
        moment = Moment(0, self._flat(call_naming_errors("reset", env.reset, seed=seed)[0]))
        while True:
            if readout is not None:
                moment.reading = readout.read(env, 2, self.sandbox.namespaces)
            yield moment
            if moment.is_over or moment.step >= min(steps, self._limit):
                return
            if act is not None:
                action = np.asarray(act(moment), space.dtype)
            elif moment.step % 4 ** (seed % 3) == 0:
                action = random_action(space, random)
            noise.at_mean = at_mean
            try:
                observation, reward, terminated, truncated, _ = call_naming_errors(
                    "step", env.step, action.reshape(space.shape).copy()
                )
            except Refusal:
                if moment.step:  # random actions may have led where no agent goes
                    return
                raise
            ended, reward = bool(np.any(terminated)), np.asarray(reward, float).item()
            moment = Moment(
                moment.step + 1,
                self._flat(observation),
                action.ravel(),
                reward,
                ended,
                ended or bool(truncated),
            )
            if not np.isfinite([*moment.observation, reward]).all():
                return

    def _flat(self, observation: Any) -> Array:
        return np.array(flatten(observation, self._layout), float).ravel()

    def survey(self) -> Survey:
        """States after an ending are left out, since no step starts from one."""
        survey, looked = Survey(), 0
        for seed in range(MOST_EPISODES):
            for moment in self.episode(seed, SURVEYED_STEPS):
                if not moment.is_over and moment.step in (0, 1, 2, 3, 8, 20, SURVEYED_STEPS):
                    survey.look(self.sandbox, moment.step)
            if (looked := looked + moment.step) >= SURVEYED_STEPS and seed + 1 >= SURVEYED_EPISODES:
                break
        return survey

    def go_to_middle(self) -> None:
        """Leave the copy some steps into an episode, with its noise at the mean."""
        steps = SURVEYED_STEPS
        for seed in itertools.count():
            *_, last = self.episode(seed, min(steps, self._limit - 1))
            if not last.is_over and last.step == min(steps, self._limit - 1):
                break
            steps = max(min(steps, last.step) - 1, 0) if seed % 2 else steps
        self.sandbox.noise.at_mean = True

    def trials(self, readout: Readout, act: Any = None) -> Trials:
        trials = Trials([], [])
        for seed in range(MOST_EPISODES):
            at_mean = act is not None or seed % 4 != 1
            steps = TRIED_STEPS // (2 if seed == 0 or act else 10)
            moments = list(self.episode(MOST_EPISODES + seed, steps, at_mean, readout, act))
            trials.moments += [moment for moment in moments if not moment.is_over]
            trials.steps += itertools.pairwise(moments) if at_mean else ()
            if len(trials.steps) >= TRIED_STEPS * 0.9:
                break
        return trials
