"""`gym_newton_refine/Quadrotor-v0`."""

import math
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from gym_newton_refine._arrays import Array, finite_vector
from gym_newton_refine.envs.motors import Motors
from gym_newton_refine.envs.physics import OdePhysics, PyBulletPhysics
from gym_newton_refine.task import Task
from gym_newton_refine.tasks import quadrotor

_PHYSICS: dict[str, Any] = {"ode": OdePhysics, "pybullet": PyBulletPhysics}
_START_SPREAD = np.array([0.25] * 6 + [0.1] * 3 + [0.25] * 3)
_MAX_TILT = math.radians(85)
_WIND_FORCE = 0.01  # newtons for each m/s


class QuadrotorEnv(gym.Env[Array, Array], gym.utils.EzPickle):
    """A Crazyflie that tracks a figure eight at 50 Hz, as in the paper.

    The observation is the state (x, vx, y, vy, z, vz, roll, pitch, yaw, p, q, r), then the next
    reference state. An action in [-1, 1] maps onto 0.029 to 0.148 N for each rotor. `info` has
    the step's `tracking_cost` and `violation`, whose means over an episode are the paper's
    measures. The reward is ``exp(-tracking_cost - violation)``: it is positive, so a crash never
    pays. The episode terminates when the position leaves its bounds or the tilt passes 85°.

    Args:
        physics: ``"ode"`` for the controller's own model, or ``"pybullet"``.
        mass: The plant's mass in kilograms. The controller's model keeps 0.027.
        random_start: Start near the centre of the figure eight, instead of at rest on it.
            ``reset(options={"state": x})`` starts from `x` in either case.
        observation_noise: The standard deviation of Gaussian noise on the observed state.
        delay: The steps that pass before an action reaches the motors.
        motor_lag: The motors' time constant, in seconds. They start out at the hovering thrust.
        rotor_gains: Each rotor's thrust, as a share of the modelled one.
        wind: Its velocity along x, y and z. It pushes steadily, with 0.01 N for each m/s.
        render_mode: ``"rgb_array"`` or `None`.

    Example:
        >>> env = gym.make("gym_newton_refine/Quadrotor-v0", random_start=False)
        >>> observation, info = env.reset(seed=0)
        >>> observation[0:6:2]
        array([ 0.  , -0.25,  0.75], dtype=float32)
    """

    metadata = {"render_modes": ["rgb_array"], "render_fps": 50}  # noqa: RUF012

    def __init__(
        self,
        *,
        physics: str = "ode",
        mass: float = quadrotor.MASS,
        random_start: bool = True,
        observation_noise: float = 0.0,
        delay: int = 0,
        motor_lag: float = 0.0,
        rotor_gains: ArrayLike = (1.0, 1.0, 1.0, 1.0),
        wind: ArrayLike = (0.0, 0.0, 0.0),
        render_mode: str | None = None,
    ) -> None:
        if physics not in _PHYSICS:
            raise ValueError(f"physics must be 'ode' or 'pybullet', not {physics!r}.")
        if not 0 < mass < math.inf:
            raise ValueError(f"mass must be a positive number of kilograms, not {mass!r}.")
        if not 0 <= observation_noise < math.inf:
            raise ValueError(f"observation_noise must be zero or more, not {observation_noise!r}.")
        if render_mode not in (None, "rgb_array"):
            raise ValueError(f"render_mode must be 'rgb_array' or None, not {render_mode!r}.")
        gym.utils.EzPickle.__init__(
            self,
            physics=physics,
            mass=mass,
            random_start=random_start,
            observation_noise=observation_noise,
            delay=delay,
            motor_lag=motor_lag,
            rotor_gains=rotor_gains,
            wind=wind,
            render_mode=render_mode,
        )
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (24,), np.float32)
        self.action_space = gym.spaces.Box(-1, 1, (4,), np.float32)
        self.render_mode = render_mode
        self._motors = Motors(delay, motor_lag, rotor_gains)
        self._physics = _PHYSICS[physics](mass, _WIND_FORCE * finite_vector("wind", wind, 3))
        self._random_start = random_start
        self._noise = observation_noise
        self._reference = quadrotor.figure_eight()
        self._path: list[Array] = []
        self._scene: Any = None

    def __getstate__(self) -> dict[str, Any]:
        """A copy is built anew, and then placed where this one is in its episode."""
        names = ("_path", "_steps", "_motors", "_np_random", "_np_random_seed")
        episode = {name: vars(self)[name] for name in names if name in vars(self)}
        return super().__getstate__() | {"episode": episode}  # type: ignore[no-any-return,no-untyped-call]

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)  # type: ignore[no-untyped-call]
        vars(self).update(state.get("episode", {}))
        if self._path:
            self._physics.place(self._path[-1])

    def refine_task(self) -> Task:
        """The task that `NewtonRefine` uses when it is given none."""
        return quadrotor.quadrotor_task()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        state = quadrotor.STARTS[0].copy()
        if options and "state" in options:
            state = finite_vector("start state", options["state"], 12)
        elif self._random_start:
            state += self.np_random.uniform(-_START_SPREAD, _START_SPREAD)
        self._physics.place(state)
        self._motors.reset()
        self._steps, self._path = 0, [state]
        return self._observe(state), {}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        if not self._path:
            raise gym.error.ResetNeeded("Call reset() before step().")
        thrusts = quadrotor.thrusts(finite_vector("action", action, 4).clip(-1, 1))
        state = self._physics.advance(self._motors.drive(thrusts))
        self._steps += 1
        self._path = [*self._path[-quadrotor.PERIOD :], state] if self.render_mode else [state]

        error, effort = state - self._target(self._steps), thrusts - quadrotor.HOVER
        squares = error**2 @ quadrotor.STATE_WEIGHTS + quadrotor.THRUST_WEIGHT * effort @ effort
        cost = float(squares) / 2
        excess = np.maximum(state - quadrotor.STATE_HIGH, quadrotor.STATE_LOW - state).clip(0)
        violation = float(excess.sum())
        crashed = bool(excess[0:6:2].any() or max(abs(state[6]), abs(state[7])) > _MAX_TILT)
        info = {"tracking_cost": cost, "violation": violation}
        return self._observe(state), math.exp(-cost - violation), crashed, False, info

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        if self._scene is None:
            from gym_newton_refine.envs.rendering import Scene

            self._scene = Scene(self._reference)
        return self._scene.draw(np.array(self._path), self._target(self._steps))

    def close(self) -> None:
        self._physics.close()

    def _target(self, step: int) -> Array:
        return np.asarray(self._reference[step % quadrotor.PERIOD])

    def _observe(self, state: Array) -> Array:
        if self._noise:
            state = state + self.np_random.normal(0, self._noise, 12)
        return np.concatenate([state, self._target(self._steps + 1)], dtype=np.float32)
