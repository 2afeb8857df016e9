"""Keep the rollout in step with a model that is learning, and with the wrappers it sees through."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm

from gym_newton_refine._arrays import Array, flatten, layout_of
from gym_newton_refine._messages import warn
from gym_newton_refine.policies.load import read_policy, warn_if_slow
from gym_newton_refine.policies.policy import Policy
from gym_newton_refine.policies.statistics import moments_of, read_statistics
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
from gym_newton_refine.training.reach import Reach, Result
from gym_newton_refine.wrappers.base import Refining
from gym_newton_refine.wrappers.members import Members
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
        self._members, self._warned_of_speed = self.reach.members or Members(env), False
        self._scaling = next((e for e in layers_of(env) if is_sb3(e, "VecNormalize")), None)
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

    def raw_rewards(self, rewards: Array) -> Array:
        """The last step's, as they were before any `VecNormalize`."""
        return rewards if self._scaling is None else self._scaling.get_original_reward()

    def reward_scale(self, statistics: Any = None) -> float:
        """The raw reward's units in one of those that the model's own algorithm learns from."""
        scaling: Any = self._scaling or read_statistics(statistics)
        scaling = scaling or self.model.get_vec_normalize_env()
        if not getattr(scaling, "norm_reward", False):
            return 1.0
        return math.sqrt(scaling.ret_rms.var + scaling.epsilon)

    def visit_first(self, function: Callable[[Any], Result]) -> Result:
        """Call a function on the batch's first environment, with all its own wrappers."""
        if not self._members.reachable:
            raise ValueError("its batch has no single environments")
        return self._members.visit(function, [0])[0]

    def batch_transforms(self) -> list[Reading]:
        """What lies between that environment's observation and a snapshot, as it stands."""
        return as_they_stand(self._of_batch, lambda t: _frozen_moments(self._env, t.depth))

    @functools.cached_property
    def _of_batch(self) -> tuple[Transform, ...]:
        size = self.visit_first(lambda env: spaces.flatdim(env.observation_space))
        return _through(layers_of(self._env)[:-1], size, False, skipped=self._normalize)

    def snapshot(self, statistics: Any = None) -> Policy:
        """The model as it is now. `statistics` count if the environment has no `VecNormalize`."""
        if self._scaling is not None:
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
        def through(env: Any, **options: Any) -> tuple[Transform, ...]:
            return _through(_outside(env), size, only_normalizing, **options)

        try:
            if self.reach.members is not None:
                self._transforms = self.reach.visit(through, [0])[0]
            self._transforms = through(
                self._env, transforms=self._transforms, skipped=self._normalize
            )
        except Unpredictable as error:
            warn(
                f"The rollout cannot follow {error.name}, which lies between NewtonRefine and the "
                f"learner: {error.reason}. So the rollout's policy is not the learner. Put "
                "NewtonRefine outside it, and write what it does into the task."
            )


def _outside(env: Any) -> list[Any]:
    """The wrappers outside the refining one, outermost first. In a batch of those, all."""
    layers = layers_of(env)
    end = next((i for i, layer in enumerate(layers) if isinstance(layer, Refining)), -1)
    return layers[:end]


def _through(
    wrappers: list[Any],
    size: int,
    only_normalizing: bool,
    transforms: tuple[Transform, ...] = (),
    skipped: Any = None,
) -> tuple[Transform, ...]:
    """Add the transforms of the outermost wrappers, round an observation that has `size`."""
    for depth, wrapper in reversed(list(enumerate(wrappers))):
        wanted = is_normalizing(wrapper) or not (only_normalizing or is_transparent(wrapper))
        if wrapper is skipped or isinstance(wrapper, Refining) or not wanted:
            continue
        name, seen = type(wrapper).__name__, transforms[-1].size if transforms else size
        try:
            observation, action = examine(wrapper, depth, seen)
        except WrongSize:
            raise Unpredictable(name, "its space is not that of its observations", "") from None
        if not action.identity:
            raise Unpredictable(name, "it changes the actions", "")
        if getattr(observation, "is_drawn", False):
            raise Unpredictable(name, "it draws something at each reset", "")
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
