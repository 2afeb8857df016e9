"""safe-control-gym's environments, behind today's Gymnasium interface."""

import contextlib
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from gym_newton_refine._arrays import Array, finite_vector
from gym_newton_refine.task import Task
from gym_newton_refine.tasks.quadrotor import rotation
from gym_newton_refine.tasks.safe_control_gym import is_safe_control_gym, safe_control_gym_task

_SYMBOLIC = ("symbolic_model", "symbolic_constraints")  # these cannot cross a process boundary


class SafeControlGymEnv(gym.Env[Array, Array]):
    """Makes a safe-control-gym environment a Gymnasium one, which SB3 can train on.

    `step` returns five values, and adds `tracking_cost` and `violation` to `info`. `reset` takes
    ``options={"state": x}``. Actions keep their units, and are not clipped to `action_space`.

    Args:
        env: The raw environment, from safe-control-gym's `make`.
        render_mode: ``"rgb_array"`` or `None`.

    Attributes:
        raw: That environment.
    """

    metadata = {"render_modes": ["rgb_array"], "render_fps": 50}  # noqa: RUF012

    def __init__(self, env: Any, render_mode: str | None = None) -> None:
        if not is_safe_control_gym(env):
            raise TypeError(
                f"SafeControlGymEnv needs a raw safe-control-gym environment, not {env}."
            )
        self.raw = env
        self.metadata = {**self.metadata, "render_fps": env.CTRL_FREQ}
        self.render_mode = render_mode
        # safe-control-gym's own observations leave its declared bounds when an episode fails.
        shape = env.observation_space.shape
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, shape, np.float32)
        self.action_space = gym.spaces.Box(env.action_space.low, env.action_space.high)

    def refine_task(self) -> Task:
        """The task that `NewtonRefine` uses when it is given none."""
        return safe_control_gym_task(self.raw)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        raw = self.raw
        if seed is not None:
            raw.seed(seed)
        with self._starting_from((options or {}).get("state")):
            observation, info = raw.reset()
        if hasattr(raw, "DRONE_ID"):
            import pybullet

            # safe-control-gym only does this for the first PyBullet client in a process.
            pybullet.changeDynamics(
                raw.DRONE_ID, -1, linearDamping=0, angularDamping=0, physicsClientId=raw.PYB_CLIENT
            )
        kept = {k: _own(v) for k, v in info.items() if k not in _SYMBOLIC}
        return observation.astype(np.float32), kept

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        raw = self.raw
        observation, reward, done, info = raw.step(np.asarray(action, dtype=float))
        truncated = bool(info.pop("TimeLimit.truncated", False))
        goals = np.atleast_2d(raw.X_GOAL)
        error = raw.state - goals[min(raw.ctrl_step_counter, len(goals) - 1)]
        effort = raw.current_clipped_action - raw.U_GOAL
        info["tracking_cost"] = float(error @ raw.Q @ error + effort @ raw.R @ effort) / 2
        info["violation"] = float(np.maximum(info.get("constraint_values", 0), 0).sum())
        terminated = bool(done) and not truncated
        return observation.astype(np.float32), float(reward), terminated, truncated, info

    def render(self) -> Any:
        return None if self.render_mode is None else np.array(self.raw.render(), np.uint8)[..., :3]

    def close(self) -> None:
        self.raw.close()

    @contextlib.contextmanager
    def _starting_from(self, state: Any) -> Iterator[None]:
        """safe-control-gym takes its start from attributes. Set them for one reset."""
        raw, changes = self.raw, {}
        if state is not None:
            names = [f"init_{label}" for label in raw.STATE_LABELS]
            values = finite_vector("start state", state, len(names))
            if len(names) == 12:  # it starts the 3D quadrotor from rates in the world frame
                values[9:] = rotation(*values[6:9]) @ values[9:]
            changes = {name.upper(): value for name, value in zip(names, values, strict=True)}
            changes["RANDOMIZED_INIT"] = False
            if hasattr(raw, "QUAD_TYPE"):  # the 1D quadrotor's own list names x instead of z
                changes["INIT_STATE_LABELS"] = {raw.QUAD_TYPE: names}
        before = {name: getattr(raw, name, 0.0) for name in changes}
        vars(raw).update(changes)
        try:
            yield
        finally:
            vars(raw).update(before)


def adapted(env: Any) -> gym.Env[Any, Any]:
    """Adapt a raw safe-control-gym environment, and pass any other through."""
    if not isinstance(env, gym.Env):
        raise TypeError(
            f"Expected a Gymnasium environment, not {type(env).__name__}. For an SB3 VecEnv, use "
            "VecNewtonRefine; for gymnasium.vector, gym_newton_refine.wrappers.vector.NewtonRefine."
        )
    if env is not env.unwrapped and is_safe_control_gym(env.unwrapped):
        raise ValueError(
            f"{type(env).__name__} wraps a raw safe-control-gym environment. Put "
            "SafeControlGymEnv round the raw one first, and Gymnasium wrappers round that."
        )
    return SafeControlGymEnv(env) if is_safe_control_gym(env) else env


def _own(value: Any) -> Any:
    return value.copy() if isinstance(value, np.ndarray) else value
