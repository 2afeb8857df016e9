"""Find out what a wrapper does to observations and actions, from samples of a copy of it."""

from typing import Any, NamedTuple, NoReturn

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from gym_newton_refine._arrays import Array
from gym_newton_refine.stack.layers import inside_of, is_normalizing, spaces_of
from gym_newton_refine.stack.transforms import Affine, Normalization, Recurrence, Transform
from gym_newton_refine.stack.twin import Twin

ROUNDING = 1e-6  # of float32, with room for a few operations

_ON_OBSERVATIONS = (
    "Write what it does into the task's observation=, with state= or read_state=, and pass {0}. If "
    "it is a flaw of the sensor that the agent copes with, {0} is enough."
)
_ON_ACTIONS = (
    "Write what it does into the task's control= or its dynamics, and pass {0}. If it is a delay "
    "or a lag, {0} is enough, as adaptation will find it."
)


class Unpredictable(ValueError):
    """A wrapper that the rollout cannot follow."""

    def __init__(self, name: str, reason: str, advice: str) -> None:
        super().__init__(name, reason, advice)
        self.name, self.reason = name, reason
        self._advice = advice.format(f"ignore_wrappers=[{name!r}]")

    def __str__(self) -> str:
        return (
            f"NewtonRefine cannot predict through the wrapper {self.name}: {self.reason}. "
            f"{self._advice}"
        )


class WrongSize(ValueError):
    """What a wrapper wraps cannot be giving observations of the expected size."""


class _Steps(NamedTuple):
    """A row for each step of a wrapper."""

    earlier: Array  # its observation before
    action: Array
    passed_on: Array
    inner: Array
    outer: Array


def examine(wrapper: Any, depth: int, size: int) -> tuple[Affine | Transform, Affine]:
    """The maps from inner to outer observation, and from outer to inner action.

    The wrapper has `depth` others outside it, and is given observations of `size` entries.
    """
    observation_space, action_space = spaces_of(inside_of(wrapper))
    inner_space = _narrowed(observation_space, size)
    if not is_normalizing(wrapper):
        return _probe(wrapper, inner_space)
    actions, shared = spaces.flatdim(action_space), not isinstance(wrapper, gym.Env)
    return Normalization(size, depth, shared), Affine(np.eye(actions), np.zeros(actions))


def _narrowed(space: Any, size: int) -> spaces.Space[Any]:
    """The space as it was before a wrapper widened it.

    sb3-contrib's and RL Zoo's wrappers overwrite the space of the environment that they wrap. They
    widen a vector, or a Dict's "observation".
    """
    added = spaces.flatdim(space) - size
    if not added:
        return space  # type: ignore[no-any-return]
    if isinstance(space, spaces.Dict) and "observation" in space.keys():  # noqa: SIM118
        inner = _narrowed(space["observation"], spaces.flatdim(space["observation"]) - added)
        return spaces.Dict(list({**space, "observation": inner}.items()))
    if not (isinstance(space, spaces.Box) and len(space.shape) == 1 and added > 0 and size > 0):
        raise WrongSize
    return spaces.Box(space.low[:size], space.high[:size], dtype=space.dtype.type)  # type: ignore[union-attr]


def _probe(wrapper: Any, inner_space: spaces.Space[Any]) -> tuple[Affine | Recurrence, Affine]:
    name = type(wrapper).__name__

    def refuse(reason: str, advice: str) -> NoReturn:
        raise Unpredictable(name, reason, advice) from None

    if isinstance(wrapper, gym.wrappers.Autoreset):
        refuse(
            "it starts episodes without a call to reset, which would leave the clock running",
            f"Move {name} outside NewtonRefine; {{0}} would only hide that.",
        )
    if hasattr(type(wrapper), "set_policy"):
        raise ValueError(f"This environment is already wrapped in {name}. Wrap it only once.")

    def sample(episodes: int, length: int) -> tuple[_Steps, Array, Array]:
        try:
            return _sample(Twin(wrapper, inner_space), episodes, length)
        except _OutOfStep:
            refuse("it does not take exactly one step inside for each of its own", _ON_ACTIONS)
        except Exception as error:
            refuse(
                f"a copy of it could not be run ({error!r})",
                "If it changes neither observations nor actions, or the task has it, pass {0}.",
            )

    steps = sample(1, 500 + 4 * spaces.flatdim(inner_space))[0]
    action = _fit_invertible(steps.action, steps.passed_on)
    if action is None or action.matrix.shape[0] != action.matrix.shape[1]:
        refuse("the action that it passes on is no fixed, invertible affine map", _ON_ACTIONS)
    observation: Affine | Recurrence | None = _fit_invertible(steps.inner, steps.outer)
    if observation is None:  # episodes just long enough to fill any memory, so that no clock stops
        width = spaces.flatdim(spaces_of(wrapper)[0])
        length = 20 + 2 * width // steps.inner.shape[1] + width // steps.action.shape[1]
        observation = _fit_recurrence(*sample(4 + 8 * width // length, length))
    if observation is None:
        refuse(
            "its observation is not the current one, affinely mapped, along with a linear memory",
            _ON_OBSERVATIONS,
        )
    return observation, action


class _OutOfStep(Exception):
    pass


def _sample(twin: Twin, episodes: int, length: int) -> tuple[_Steps, Array, Array]:
    """Random steps; and the inner and the outer observation of some resets."""
    inside = twin.stand_in
    rows: list[tuple[Array, ...]] = []
    for _ in range(episodes):
        earlier = twin.reset()
        for _ in range(length):
            action, outer = twin.step()
            if len(inside.actions) != len(rows) + 1:
                raise _OutOfStep
            rows.append((earlier, action, inside.actions[-1], inside.observation, outer))
            earlier = outer
    count = 2 * inside.observation.size + 20 if episodes > 1 else 1
    resets = [(twin.reset(), inside.observation) for _ in range(count)]
    first_outer, first_inner = map(np.array, zip(*resets, strict=True))
    return _Steps(*map(np.array, zip(*rows, strict=True))), first_inner, first_outer


def _fit(inputs: Array, outputs: Array) -> tuple[Affine, Array]:
    """The least-squares affine map, free of rounding's traces; and which outputs it explains."""
    rounding, centre = ROUNDING * np.abs(outputs).max(axis=0), inputs.mean(axis=0)
    spread = np.abs(inputs - centre).max(axis=0)
    scaled = (inputs - centre) / np.where(spread > 0, spread, np.inf)
    slopes = np.linalg.lstsq(scaled, outputs - outputs.mean(axis=0), rcond=ROUNDING)[0]
    matrix = slopes / np.where(spread > 0, spread, np.inf)[:, None]
    for value in (1, 0):  # a copy must stay a copy, or a clock would drift along the rollout
        matrix[np.abs(matrix - value) * spread[:, None] <= rounding] = value
    matrix[spread == 0] = 0
    rest = outputs - inputs @ matrix
    offset = np.where(np.abs(rest.mean(axis=0)) <= rounding / 10, 0, rest.mean(axis=0))
    return Affine(matrix.T, offset), (np.abs(rest - offset) <= 4 * rounding).all(axis=0)


def _fit_invertible(inputs: Array, outputs: Array) -> Affine | None:
    """The invertible affine map behind the samples. Unbiased noise counts as the identity."""
    sound = (np.abs(outputs) < 1e9).all(axis=1)  # dropouts and spikes are the step's business
    inputs, outputs = inputs[sound], outputs[sound]
    count, width = inputs.shape
    if count < 2 * width + 20:
        return None
    identity = Affine(np.eye(width), np.zeros(width))
    if np.array_equal(inputs, outputs):
        return identity
    affine, explained = _fit(inputs, outputs)
    if explained.all():
        return affine if np.linalg.matrix_rank(affine.matrix) == width else None
    if outputs.shape != inputs.shape or (outputs[1:] == outputs[:-1]).all(axis=1).any():  # held
        return None

    # Noise has no bias, and does not follow the input now or a step ago.
    noise, centred = outputs - inputs, inputs - inputs.mean(axis=0)
    causes = np.column_stack([centred, np.roll(centred, 1, axis=0), np.ones(count)])
    scales = np.outer(np.linalg.norm(causes, axis=0), np.linalg.norm(noise, axis=0))
    return identity if (np.abs(causes.T @ noise) <= 5 * scales / np.sqrt(count)).all() else None


def _fit_recurrence(steps: _Steps, first_inner: Array, first_outer: Array) -> Recurrence | None:
    """The recurrence behind the samples, if its observation determines the inner one."""
    if not np.isfinite(steps.outer).all():
        return None
    sources = np.hstack([steps.inner, steps.action, steps.earlier])
    affine, explained = _fit(sources, steps.outer)
    ends = np.cumsum([steps.inner.shape[1], steps.action.shape[1]])
    now, action, earlier = np.hsplit(affine.matrix, ends)
    first, _ = _fit(first_inner, first_outer)
    found = Recurrence(Affine(now, affine.offset), earlier, action, first)
    shows = found.current.size and np.linalg.matrix_rank(now[found.current]) == now.shape[1]
    return found if explained.all() and shows else None
