"""A private copy of a MuJoCo environment, which runs the environment's own code."""

import copy
from collections.abc import Mapping
from typing import Any, NamedTuple, cast

import mujoco
import numpy as np

from gym_newton_refine._arrays import Array, flatten, layout_of
from gym_newton_refine.simulators.mujoco.snapshot import Snapshot, dump_attributes, load_attributes


class Checkpoint(NamedTuple):
    data: Any
    attributes: bytes


class Result(NamedTuple):
    """Of one step."""

    observation: Array
    reward: float
    terminated: bool  # or truncated by the environment itself, since no reward follows either


class PrivateCopy:
    """The state is x = (qpos, qvel, act), and then the attributes named in `memory`.

    Args:
        kind: The environment's class.
        constants: Its attributes that never change.
        memory: The shapes of the attributes that hold numbers which the actions affect, such as
            the last distance to a goal.
    """

    def __init__(
        self, kind: type, constants: Mapping[str, Any], memory: Mapping[str, tuple[int, ...]]
    ) -> None:
        self.env = cast(Any, object.__new__(kind))
        self.env.__dict__ = {**copy.deepcopy(constants), "render_mode": None}
        self.env.mujoco_renderer = None
        self._memory, self._layout = memory, layout_of(self.env.observation_space)
        self._spare: list[Any] = []  # allocating an MjData costs a hundred times as much as a copy
        self._used = 0
        self.error: Exception | None = None  # the last that its `step` raised

    def load(self, snapshot: Snapshot) -> None:
        """Become the snapshot's environment. Earlier checkpoints are void."""
        env, self._used = self.env, 0
        env.model = copy.copy(snapshot.model)
        if "data" not in vars(env) or env.data.nbuffer != snapshot.data.nbuffer:
            env.data, self._spare = mujoco.MjData(env.model), []
        self.restore(Checkpoint(snapshot.data, snapshot.attributes))

    def checkpoint(self) -> Checkpoint:
        env = self.env
        if self._used == len(self._spare):
            self._spare.append(mujoco.MjData(env.model))
        data, self._used = self._spare[self._used], self._used + 1
        mujoco.mj_copyData(data, env.model, env.data)
        return Checkpoint(data, dump_attributes(env))

    def restore(self, checkpoint: Checkpoint) -> None:
        mujoco.mj_copyData(self.env.data, self.env.model, checkpoint.data)
        load_attributes(checkpoint.attributes, self.env)

    @property
    def state(self) -> Array:
        data, remembered = self.env.data, (getattr(self.env, name) for name in self._memory)
        return np.concatenate([data.qpos, data.qvel, data.act, *map(np.ravel, remembered)])

    def place(self, state: Array) -> None:
        """Move to a state, and bring what MuJoCo derives from it up to date."""
        env, start = self.env, 0
        for field in (env.data.qpos, env.data.qvel, env.data.act):
            field[:] = state[start : (start := start + field.size)]
        for name, shape in self._memory.items():
            value = state[start : (start := start + int(np.prod(shape)))]
            setattr(env, name, value.reshape(shape).copy() if shape else float(value[0]))
        env.data.warning.number[:] = 1
        mujoco.mj_forward(env.model, env.data)

    def step(self, action: Array) -> Result | None:
        """`None` if the simulation diverged, or the environment's code could not follow it."""
        warnings = self.env.data.warning.number
        warnings[:] = 1  # MuJoCo only writes its log file for the first of each kind
        try:
            with np.errstate(all="ignore"):
                shaped = action.reshape(self.env.action_space.shape)
                observation, reward, terminated, truncated, _ = self.env.step(shaped)
        except Exception as error:  # MuJoCo's, or the environment's in a state that it never meets
            self.error = error
            return None
        flat = np.array(flatten(observation, self._layout), float).ravel()
        sound = (warnings == 1).all() and np.isfinite(flat).all() and np.isfinite(reward)
        return Result(flat, float(reward), bool(terminated or truncated)) if sound else None
