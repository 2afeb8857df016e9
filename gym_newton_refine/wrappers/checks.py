"""Check that an environment is the one that a policy was trained in."""

from typing import Any

import numpy as np

from gym_newton_refine._arrays import Layout, flat_bounds, flatten, size_of, unflatten
from gym_newton_refine._messages import warn
from gym_newton_refine.policies.context import Context, NamedWrapper
from gym_newton_refine.policies.policy import Policy
from gym_newton_refine.stack.layers import TRANSPARENT, layers_of
from gym_newton_refine.stack.transforms import Affine, Recurrence

_ON_REWARDS = {"DelayedRewardWrapper", "TruncatedOnSuccessWrapper"}  # RL Zoo's
_OF_MAKE = {"render_mode", "disable_env_checker", "max_episode_steps"}
_ABSENT = object()


def check_spaces(policy: Policy, layout: Layout | None, action_space: Any) -> None:
    """The observation's `layout` may be `None` to leave that unchecked."""
    bounds, own = policy.spaces.action_bounds, policy.spaces.layout
    if bounds is not None and not np.allclose(bounds, flat_bounds(action_space)):
        raise ValueError(
            f"The policy was built for the action space from {bounds[0]} to {bounds[1]}, but "
            f"this environment's is {action_space}. Wrap the environment as it was in training, "
            "for example with RescaleAction, and put NewtonRefine outside that."
        )
    if own and layout and list(own.items()) != list(layout.items()):
        raise ValueError(
            f"The policy was built for the observation space {own}, but this environment's "
            f"is {layout}. Was it trained on another environment?"
        )


def goal_selection(policy: Policy, layout: Layout | None, actions: int) -> Recurrence | None:
    """The entries of a goal environment's observation that an old HER agent takes."""
    own = policy.spaces.layout
    if not (own and layout and list(own) == ["observation", "desired_goal"] and own != layout):
        return None
    if any(layout.get(key) != shape for key, shape in own.items()):
        return None
    matrix = flatten(unflatten(np.eye(size_of(layout)), layout), own).T
    return Recurrence.without_memory(Affine(matrix, np.zeros(len(matrix))), actions)


def differences(context: Context, env: Any) -> list[str]:
    """What one environment lacks of a run's."""
    bare = env.unwrapped
    stated = getattr(bare.spec, "kwargs", {})
    found = [
        f"{name}={value!r}"
        for name, value in context.env_kwargs.items()
        if name not in _OF_MAKE and not _same(stated.get(name, getattr(bare, name, _ABSENT)), value)
    ]
    return found + lacking(context.wrappers, env)


def lacking(wrappers: tuple[NamedWrapper, ...], env: Any) -> list[str]:
    """Those that matter to the agent, and that `env` does not have with their arguments."""
    return [
        f"{named.name}({', '.join(f'{k}={v!r}' for k, v in (named.arguments or {}).items())})"
        for named in wrappers
        if named.name not in TRANSPARENT | _ON_REWARDS
        and not any(_is_as_named(layer, named) for layer in layers_of(env))
    ]


def warn_of_differences(found: list[str]) -> None:
    if found:
        warn(
            f"The agent's RL Zoo run had {', '.join(found)}, and this environment does not. Build "
            "it as the run did, with NewtonRefine outermost; or give evaluate the environment's "
            "id, and it will. To use the agent elsewhere on purpose, pass SB3's loaded model."
        )


def _is_as_named(wrapper: Any, named: NamedWrapper) -> bool:
    """An argument that the wrapper does not show is taken on trust."""
    if all(kind.__name__ != named.name for kind in type(wrapper).__mro__):
        return False
    shown = {name.lstrip("_"): value for name, value in vars(wrapper).items()}
    recorded = shown.get("saved_kwargs", {})
    arguments = {k: v for k, v in (named.arguments or {}).items() if k != "max_steps"}  # a default
    return all(_same(recorded.get(k, shown.get(k, v)), v) for k, v in arguments.items())


def _same(one: Any, other: Any) -> bool:
    try:
        return bool(np.allclose(one, other, rtol=1e-6, atol=0))
    except (TypeError, ValueError):
        return bool(np.all(one == other))
