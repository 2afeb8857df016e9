"""Fly policies with no refinement, on a private copy of the environment that they learn in."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from gym_newton_refine._arrays import Array, flatten, layout_of
from gym_newton_refine.policies.policy import Policy
from gym_newton_refine.sandbox.confine import confined
from gym_newton_refine.simulators.find import engine_of
from gym_newton_refine.simulators.simulator import simulator_type
from gym_newton_refine.stack.layers import TRANSPARENT, layers_of
from gym_newton_refine.stack.memory import WrapperMemory
from gym_newton_refine.stack.transforms import Reading
from gym_newton_refine.wrappers.base import Refining

FEWEST, MOST = 4, 32  # pairs of episodes
HOPELESS = 0.99  # the p-value at which more pairs would be wasted
TIME_LIMIT = 600.0  # seconds, for one episode
# These wrappers only watch, and some would write files. A running scale would favour one policy.
_LEFT_OUT = TRANSPARENT - {"TimeLimit", "TransformReward", "ClipReward"}


class Comparison(NamedTuple):
    """The scores of a student and of the agent that it would replace, from the same starts."""

    student: Array
    agent: Array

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
    copy, scores = confined(lambda: _Copy(env), TIME_LIMIT), []
    for pair in range(MOST):
        flights = (functools.partial(copy.fly, p, outside, seed + pair, longest) for p in policies)
        scores.append([confined(flight, TIME_LIMIT) for flight in flights])
        found = Comparison(*np.transpose(scores))
        if len(scores) >= FEWEST and (found.is_settled or copy.steps >= 2 * steps):
            break
    return found


class _Copy:
    def __init__(self, env: Any) -> None:
        *wrappers, stack = layers_of(env)
        self._simulator = simulator_type(engine_of(stack))()
        self._simulator.load(stack, 0)
        for wrapper in reversed(wrappers):
            if not (isinstance(wrapper, Refining) or type(wrapper).__name__ in _LEFT_OUT):
                inner, stack = stack, object.__new__(type(wrapper))
                vars(stack).update(vars(wrapper), env=inner)
        self._env, self._layout = (
            self._simulator.sandbox.copy(stack),
            layout_of(env.observation_space),
        )
        self._actions, self.steps = env.action_space, 0

    def fly(self, policy: Policy, outside: Sequence[Reading], seed: int, longest: int) -> float:
        """The return of an episode. It is NaN if the policy's action is not finite."""
        shape, dtype, total = self._actions.shape, self._actions.dtype, 0.0
        with self._simulator.keeping_streams():
            self._simulator.seed((-1, seed))
            seen, actions = (
                self._rows(self._env.reset(seed=seed)[0]),
                np.zeros((1, math.prod(shape))),
            )
            memory = WrapperMemory(outside, 0, seen.size, actions.size, 1) if outside else None
            for step in range(longest):
                if memory is not None:
                    memory.measure([], seen)
                    memory.track(outside, actions, np.array([step == 0]))
                    seen = memory.input_of(memory.tables[0])[None]
                if not np.isfinite(actions := policy.act(seen)[0]).all():
                    return math.nan
                observation, reward, *ends, _ = self._env.step(actions.reshape(shape).astype(dtype))
                seen, total = self._rows(observation), total + np.asarray(reward, float).item()
                self.steps += 1
                if any(ends):
                    break
        return total

    def _rows(self, observation: Any) -> Array:
        return flatten(observation, self._layout).reshape(1, -1)
