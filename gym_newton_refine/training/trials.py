"""Fly policies with no refinement, on a private copy of the environment that they learn in."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from scipy import stats

from gym_newton_refine._arrays import Array, flatten, layout_of
from gym_newton_refine.engines.status import Status
from gym_newton_refine.policies.policy import Policy
from gym_newton_refine.sandbox.confine import confined
from gym_newton_refine.simulators.find import engine_of
from gym_newton_refine.simulators.simulator import simulator_type
from gym_newton_refine.stack.layers import TRANSPARENT, layers_of
from gym_newton_refine.stack.memory import WrapperMemory
from gym_newton_refine.stack.transforms import Reading
from gym_newton_refine.training.experience import Steps
from gym_newton_refine.wrappers.base import Refining

FEWEST, MOST = 4, 32  # pairs of episodes
HOPELESS = 0.99  # the p-value at which more pairs would be wasted
TIME_LIMIT = 600.0  # seconds, for one episode
# These wrappers only watch, and some would write files. A running scale would favour one policy.
_LEFT_OUT = TRANSPARENT - {"TimeLimit", "TransformReward", "ClipReward"}
_NO_CHANGE: dict[str, Any] = {"status": Status.NO_IMPROVEMENT, "iterations": 0}
_NO_CHANGE |= dict.fromkeys(("step_size", "predicted_gain", "model_error"), 0.0)


class Comparison(NamedTuple):
    """The scores of a student and of the agent that it would replace, from the same starts.

    Attributes:
        steps: Those of each. Without them, the scores are from the equations, and are no returns.
    """

    student: Array
    agent: Array
    steps: tuple[Steps, Steps] | None = None

    @property
    def doubt(self) -> float:
        """The p-value of the paired t-test that the student is better. A NaN score is the worst."""
        if not len(self.student) or np.isnan(self.student).any():
            return 1.0
        if np.isnan(gains := self.student - self.agent).any():
            return 0.0
        if not (deviation := gains.std(ddof=1) if len(gains) > 1 else 0):
            return float(gains.mean() <= 0)
        return float(stats.t.sf(gains.mean() / deviation * math.sqrt(len(gains)), len(gains) - 1))

    @property
    def mean_length(self) -> float:
        """Of the student's episodes."""
        return len(self.steps[0].rewards) / len(self.student) if self.steps else math.inf

    @property
    def is_settled(self) -> bool:
        """Some small wins do not settle it, as a rare failure would outweigh them."""
        return self.doubt > HOPELESS or bool(self.student.min() > self.agent.max())


def compare(
    policies: Sequence[Policy],
    outside: Sequence[Reading],
    seed: int,
    steps: int,
    longest: int,
    env: Any,
) -> Comparison:
    """Fly pairs of episodes until the better policy is known. The environment is only read.

    Args:
        outside: What the wrappers of the batch do to the observation.
        steps: After about this many for each policy, it takes no more pairs than the fewest.
        longest: The steps after which an episode is cut short.
        env: One environment, with all its own wrappers.
    """
    copy, episodes = confined(lambda: _Copy(env), TIME_LIMIT), [list[Steps]() for _ in policies]
    for pair in range(MOST):
        for policy, flown in zip(policies, episodes, strict=True):
            flight = functools.partial(copy.fly, policy, outside, seed + pair, longest)
            flown.append(confined(flight, TIME_LIMIT))
        student, agent = (np.array([e.rewards.sum() for e in flown]) for flown in episodes)
        is_spent = sum(len(e.rewards) for flown in episodes for e in flown) >= 2 * steps
        if pair + 1 >= FEWEST and (is_spent or Comparison(student, agent).is_settled):
            break
    return Comparison(student, agent, (Steps.joined(episodes[0]), Steps.joined(episodes[1])))


class _Unrefined(gym.Wrapper[Any, Any, Any, Any]):
    """Takes the refining wrapper's place, for the wrappers outside it that read its report."""

    def step(self, action: Array) -> Any:
        *result, info = self.env.step(action)
        report = dict.fromkeys(("proposed", "refined", "applied"), action) | _NO_CHANGE
        return *result, {**info, "refine": report}


class _Copy:
    def __init__(self, env: Any) -> None:
        *wrappers, stack = layers_of(env)
        self._simulator = simulator_type(engine_of(stack))()
        self._simulator.load(stack, 0)
        for wrapper in reversed(wrappers):
            if isinstance(wrapper, Refining):
                stack = _Unrefined(stack)
            elif type(wrapper).__name__ not in _LEFT_OUT:
                inner, stack = stack, object.__new__(type(wrapper))
                vars(stack).update(vars(wrapper), env=inner)
        self._env, self._actions = self._simulator.sandbox.copy(stack), env.action_space
        self._layout = layout_of(env.observation_space)

    def fly(self, policy: Policy, outside: Sequence[Reading], seed: int, longest: int) -> Steps:
        """An action that is not finite ends the episode, with a reward of NaN."""
        shape, dtype, rows = self._actions.shape, self._actions.dtype, []
        with self._simulator.keeping_streams():
            self._simulator.seed((-1, seed))
            seen, action = self._rows(self._env.reset(seed=seed)[0]), np.zeros(math.prod(shape))
            memory = WrapperMemory(outside, 0, seen.size, action.size, 1) if outside else None
            for step in range(longest):
                if memory is not None:
                    memory.measure([], seen)
                    memory.track(outside, action[None], np.array([step == 0]))
                    seen = memory.input_of(memory.tables[0])[None]
                if not np.isfinite(action := policy.act(seen)[0][0]).all():
                    rows.append((seen[0], action, math.nan, True))
                    break
                after, reward, *ends, _ = self._env.step(action.reshape(shape).astype(dtype))
                rows.append((seen[0], action, np.asarray(reward, float).item(), bool(ends[0])))
                if any(ends):
                    break
                seen = self._rows(after)
        observations, actions, rewards, terminated = map(np.array, zip(*rows, strict=True))
        is_last = np.arange(len(rows)) == len(rows) - 1
        return Steps(observations, actions, actions, rewards, terminated, is_last)

    def _rows(self, observation: Any) -> Array:
        return flatten(observation, self._layout).reshape(1, -1).copy()
