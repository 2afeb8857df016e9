"""Find out what a wrapper does to observations and actions, from samples of a copy of it."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple, NoReturn

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from gym_newton_refine._arrays import Array
from gym_newton_refine.stack.layers import inside_of, is_normalizing, spaces_of
from gym_newton_refine.stack.transforms import Affine, Normalization, Recurrence, Transform
from gym_newton_refine.stack.twin import Twin

ROUNDING = 1e-6  # of float32, with room for a few operations
RESETS = 30  # at the least, to see what a wrapper draws at each
# Where a space is open, a wrapper must be affine up to NEAR, which is where standardized
# observations are first clipped. Beyond that, it is watched in flight.
NEAR = 5.0
_SIZES = NEAR * 1.1 ** np.arange(-16, 81)

_ON_OBSERVATIONS = (
    "Write what it does into the task's observation=, with state= or read_state=, and pass {0}. If "
    "it is a flaw of the sensor that the agent copes with, {0} is enough."
)
_NEVER_THERE = " So it is if the plant never gets that far."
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


class Noisy(Affine):
    """The identity, but for unbiased noise."""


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


def fence(wrapper: Any, observation: Affine | Transform, size: int, nu: int) -> Recurrence | None:
    """For a wrapper that stops following its map far from zero: the identity, with its bounds."""
    space = _narrowed(spaces_of(inside_of(wrapper))[0], size)
    box: Any = spaces.flatten_space(space)
    if isinstance(observation, Normalization) or (abs(np.r_[box.low, box.high]) < 1e6).all():
        return None
    if isinstance(observation, Affine):
        observation = Recurrence.without_memory(observation, nu)
    name, twin, width = type(wrapper).__name__, Twin(wrapper, space), observation.size
    low, high = np.full((2, width), [[-np.inf], [np.inf]])
    for sign in (-1, 1):
        outer, fits = map(np.array, zip(*_far_steps(twin, observation, sign), strict=True))
        # The last size that fits, since a dropout or a spike may come at any. Noise fits at none.
        last = len(fits) - 1 - fits[::-1].argmax(axis=0)
        ends = fits[:3].any(axis=0) & ~fits[-10:].any(axis=0)
        if (_SIZES[last[ends]] < NEAR).any():
            reason = (
                f"it is only affine for observations up to about {_SIZES[last[ends]].min():.2g}"
            )
            raise Unpredictable(name, reason, _ON_OBSERVATIONS + _NEVER_THERE)
        edge = outer[last, range(width)]
        low = np.where(ends & (edge < outer[0]), np.maximum(low, edge), low)
        high = np.where(ends & (edge > outer[0]), np.minimum(high, edge), high)
    if np.isinf([low, high]).all():
        return None
    identity = Recurrence.without_memory(Affine(np.eye(width), np.zeros(width)), nu)
    return replace(identity, name=name, bounds=(low, high), is_watched=True)


def _far_steps(twin: Twin, claim: Recurrence, sign: int) -> Iterator[tuple[Array, Array]]:
    """For each size of the inner observation: the outer one, and which entries are as claimed."""
    for size in _SIZES:
        twin.stand_in.far = None
        try:
            earlier, twin.stand_in.far = twin.reset(), sign * size
            with np.errstate(all="ignore"):
                action, outer = twin.step()
        except Exception:  # it may refuse what its plant never gives, and will then say so itself
            yield np.zeros(claim.size), np.ones(claim.size, bool)
            continue
        expected = claim.follow(twin.stand_in.observation, earlier, action)
        yield outer, abs(outer - expected) <= claim.tolerance(twin.stand_in.observation, expected)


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
    if isinstance(observation, Recurrence):
        observation = replace(observation, name=name, is_watched=True)
    if observation is None:
        refuse(
            "its observation is not the current one, affinely mapped, along with a linear memory",
            _ON_OBSERVATIONS,
        )
    return observation, action


class _OutOfStep(Exception):
    pass


def _sample(twin: Twin, episodes: int, length: int) -> tuple[_Steps, Array, Array]:
    """Random steps of these episodes, and of many short ones; and each reset's inner and outer
    observation."""
    inside, resets, short = twin.stand_in, [], RESETS + 2 * len(twin.reset())
    rows: list[tuple[Array, ...]] = []
    for steps in [length] * episodes + [1] * short:
        resets.append((earlier := twin.reset(), inside.observation))
        for _ in range(steps):
            action, outer = twin.step()
            if len(inside.actions) != len(rows) + 1:
                raise _OutOfStep
            rows.append((earlier, action, inside.actions[-1], inside.observation, outer))
            earlier = outer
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
    is_noise = (np.abs(causes.T @ noise) <= 5 * scales / np.sqrt(count)).all()
    return Noisy(identity.matrix, identity.offset) if is_noise else None


def _fit_recurrence(steps: _Steps, first_inner: Array, first_outer: Array) -> Recurrence | None:
    """The recurrence behind the samples, if its observation determines the inner one."""
    if not np.isfinite(steps.outer).all():
        return None
    sources = np.hstack([steps.inner, steps.action, steps.earlier])
    affine, explained = _fit(sources, steps.outer)
    ends = np.cumsum([steps.inner.shape[1], steps.action.shape[1]])
    now, action, earlier = np.hsplit(affine.matrix, ends)
    first, is_fixed = _fit(first_inner, first_outer)
    found = Recurrence(Affine(now, affine.offset), earlier, action, first, "", not is_fixed.all())
    shows = found.current.size and np.linalg.matrix_rank(now[found.current]) == now.shape[1]
    return found if explained.all() and shows else None
