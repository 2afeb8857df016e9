"""Keep the rollout in step with a model that is learning, and with the wrappers it sees through."""

import functools
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm

from gym_newton_refine._arrays import Array, flatten, layout_of
from gym_newton_refine.policies.load import read_policy, warn_if_slow
from gym_newton_refine.policies.policy import Policy
from gym_newton_refine.policies.statistics import moments_of
from gym_newton_refine.stack.layers import (
    is_normalizing,
    is_sb3,
    is_transparent,
    layers_of,
    spaces_of,
)
from gym_newton_refine.stack.probe import Unpredictable, WrongSize, examine
from gym_newton_refine.stack.transforms import (
    Moments,
    Normalization,
    Reading,
    Transform,
    as_they_stand,
    extended,
)
from gym_newton_refine.training.reach import Reach
from gym_newton_refine.wrappers.base import Refining
from gym_newton_refine.wrappers.training import Training


class Learner:
    """A model, and the refined environment that it learns in.

    A `VecNormalize` that is the last to touch the observations goes into the policy's snapshot.
    Any other wrapper between the refining one and the model becomes a transform of the rollout.

    Args:
        observations: What the environment has just given.
    """

    def __init__(self, model: BaseAlgorithm, env: Any, observations: Any) -> None:
        self.model, self.reach = model, Reach(env)
        self._env, self._layout = env, layout_of(spaces_of(env)[0])
        self._warned_of_speed = False
        outside = [layer for layer in _outside(env) if not is_transparent(layer)]
        self._normalize = outside[0] if outside and is_sb3(outside[0], "VecNormalize") else None
        self._transforms: tuple[Transform, ...] = ()
        seen, given = self.reach.call(Training.seen)[0], self.rows(observations)[0]
        # Running a wrapper's copy calls the functions that it holds, so only do that for a reason.
        unchanged = seen.shape == given.shape and np.allclose(seen, given, 1e-6, 0, equal_nan=True)
        self._examine(seen.size, unchanged)

    def rows(self, observations: Any) -> Array:
        """The environment's observations, as a snapshot takes them."""
        raw = observations if self._normalize is None else self._normalize.get_original_obs()
        return flatten(raw, self._layout).reshape(self._env.num_envs, -1).copy()

    def snapshot(self, statistics: Any = None) -> Policy:
        """The model as it is now. `statistics` count if the environment has no `VecNormalize`."""
        if any(is_sb3(layer, "VecNormalize") for layer in layers_of(self._env)):
            statistics = self._normalize or False
        elif statistics is None and self._env is self.model.get_env():
            statistics = False  # whatever it went through before, it now sees these observations
        policy = read_policy(self.model, statistics)
        self._warned_of_speed = self._warned_of_speed or warn_if_slow(policy, self.model)
        return policy

    def update(self, policy: Policy, other: Reach | None = None) -> None:
        """Hand a snapshot to the wrappers of the learner's environment, or of another."""
        shared = any(isinstance(t, Normalization) and t.shared for t in self._transforms)
        transforms = [self._read(t, of_members=other is not None) for t in self._transforms]
        (other or self.reach).visit(functools.partial(_follow, policy, transforms, shared))

    def _read(self, transform: Transform, of_members: bool) -> Transform | Moments:
        """A member's own statistics are left for it to read, unless `of_members`."""
        if not isinstance(transform, Normalization):
            return transform
        read = functools.partial(_frozen_moments, depth=transform.depth)
        if transform.shared:
            return read(self._env)
        return self.reach.visit(read, [0])[0] if of_members else transform

    def _examine(self, size: int, only_normalizing: bool) -> None:
        through = functools.partial(_through, size=size, only_normalizing=only_normalizing)
        try:
            if self.reach.members is not None:
                self._transforms = self.reach.visit(through, [0])[0]
            self._transforms = through(self._env, self._transforms, skipped=self._normalize)
        except Unpredictable as error:
            warnings.warn(
                f"The rollout cannot follow {error.name}, which lies between NewtonRefine and the "
                f"learner: {error.reason}. So the rollout's policy is not the learner. Put "
                "NewtonRefine outside it, and write what it does into the task.",
                stacklevel=2,
            )


def _outside(env: Any) -> list[Any]:
    """The wrappers outside the refining one, outermost first. In a batch of those, all."""
    layers = layers_of(env)
    end = next((i for i, layer in enumerate(layers) if isinstance(layer, Refining)), -1)
    return layers[:end]


def _through(
    env: Any,
    transforms: tuple[Transform, ...] = (),
    *,
    size: int,
    only_normalizing: bool,
    skipped: Any = None,
) -> tuple[Transform, ...]:
    """Add the transforms of the wrappers outside the refining one, whose observation has `size`."""
    for depth, wrapper in reversed(list(enumerate(_outside(env)))):
        wanted = is_normalizing(wrapper) or not (only_normalizing or is_transparent(wrapper))
        if wrapper is skipped or not wanted:
            continue
        name, seen = type(wrapper).__name__, transforms[-1].size if transforms else size
        try:
            observation, action = examine(wrapper, depth, seen)
        except WrongSize:
            raise Unpredictable(name, "its space is not that of its observations", "") from None
        if not action.identity:
            raise Unpredictable(name, "it changes the actions", "")
        transforms = extended(transforms, observation, action)
    return transforms


def _frozen_moments(env: Any, depth: int) -> Moments:
    """A snapshot's statistics hold still, like its weights."""
    moments = moments_of(env, depth)
    return Moments(moments.mean, moments.variance, moments.epsilon, moments.limit)


def _follow(
    policy: Policy, transforms: Sequence[Transform | Moments], normalized: bool, env: Any
) -> None:
    outside: list[Reading] = as_they_stand(transforms, lambda t: _frozen_moments(env, t.depth))
    Reach(env).call(lambda training: training.follow(policy, outside, normalized))
