"""The observation, reward and termination of Gymnasium's MuJoCo environments, in CasADi.

With these, a rollout needs no Python. `MujocoSimulator` checks each against the environment.
"""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import casadi as ca
import numpy as np

from gym_newton_refine._stored import Stored

Value = Any  # casadi.SX, or a number
_METHODS = ("step", "do_simulation", "_get_obs", "_get_rew", "control_cost")


@dataclass(frozen=True, eq=False)
class Formula(Stored):
    """What an environment makes of the simulator's data after a step.

    Attributes:
        entries: The fields of mjData that it reads, with their flat indices. One that begins with
            "env." is an attribute of the environment instead, such as a weight.
        fixed: The attributes whose values it has built in, and the class as "__class__".
        outcome: ``(entries, control, mark before) -> (observation, reward, terminated, mark)``. The
            mark is what the next step's reward reads before the simulator moves, like a position.
    """

    _FORMAT: ClassVar[int] = 2  # format 1 has all attributes built in, and opens with the default

    entries: tuple[tuple[str, int], ...]
    outcome: ca.Function
    fixed: tuple[tuple[str, Any], ...] = ()

    def read(self, env: Any) -> list[float]:
        """The entries' present values."""
        return [np.ravel(field_of(env, name))[i] for name, i in self.entries]

    def holds_for(self, env: Any) -> bool:
        return all(_fixed_value(env, name) == value for name, value in self.fixed)


def path_of(field: str) -> str:
    """From the environment."""
    return field.removeprefix("env.") if "." in field else f"data.{field}"


def field_of(env: Any, field: str) -> Any:
    return operator.attrgetter(path_of(field))(env)


def _fixed_value(env: Any, name: str) -> Any:
    if name == "__class__":  # with any method that the instance overrides
        return [type(env).__module__, type(env).__name__, *filter(vars(env).get, _METHODS)]
    return getattr(env, name, None)


class _Outcome(NamedTuple):
    observation: list[Value]
    mark: Value
    reward: Callable[[Value], Value]  # of the mark before
    terminated: Value = 0


class _Reader:
    """Gives mjData's fields as flat symbols, and the environment's options by their names."""

    def __init__(self, env: Any, version: int) -> None:
        self.env, self.is_v5 = env, version == 5
        self.fields: dict[str, ca.SX] = {}
        self.fixed = {"__class__": _fixed_value(env, "__class__")}
        self.u = ca.SX.sym("u", env.model.nu)

    def __getattr__(self, name: str) -> ca.SX:
        size = np.size(field_of(self.env, name))
        return self.fields.setdefault(name, ca.SX.sym(name, size))

    def attribute(self, name: str) -> ca.SX:
        return self.__getattr__(f"env.{name}")

    def option(self, name: str, default: Any = None) -> Any:
        """One that selects what is computed."""
        found = self.fixed.setdefault(f"_{name}", getattr(self.env, f"_{name}", None))
        return default if found is None else found

    def number(self, name: str, default: Any = None) -> Any:
        """One that is followed: a symbol, or a list of the two ends of a range."""
        if not hasattr(self.env, f"_{name}"):
            return default
        found = self.attribute(f"_{name}")
        return found if found.is_scalar() else ca.vertsplit(found)

    def body(self, name: str | int) -> ca.SX:
        first = 3 * self.env.data.body(name).id
        return self.xpos[first : first + 3]

    def position(self, hidden: int) -> ca.SX:
        hides = self.option("exclude_current_positions_from_observation", True)
        return self.qpos[hidden * bool(hides) :]

    def running(self, mark: Value, rest: Value = 0, weighted: bool = True) -> Callable[..., Value]:
        """The forward speed of a position, less the control cost, plus the rest."""
        weight = self.number("forward_reward_weight") if weighted else 1
        rest -= self.number("ctrl_cost_weight") * ca.sumsqr(self.u)
        return lambda before: weight * (mark - before) / self.attribute("dt") + rest

    def survival(self, healthy: Value) -> tuple[Value, Value]:
        """The reward for being healthy, and whether the episode ends."""
        ends = bool(self.option("terminate_when_unhealthy"))
        paid = 1 if ends and not self.is_v5 else healthy
        return self.number("healthy_reward") * paid, ends * ca.logic_not(healthy)

    def within(self, value: Value, option: str) -> Value:
        low, high = self.number(option)
        return ca.logic_all(ca.logic_and(low < value, value < high))


def _clip(value: Value, low: float, high: float) -> Value:
    return ca.fmin(ca.fmax(value, low), high)


def _half_cheetah(d: _Reader, hidden: int = 1) -> _Outcome:
    return _Outcome([d.position(hidden), d.qvel], d.qpos[0], d.running(d.qpos[0]))


def _walker(d: _Reader, healthy: Value = 1) -> _Outcome:
    healthy *= d.within(d.qpos[1], "healthy_z_range") * d.within(d.qpos[2], "healthy_angle_range")
    alive, ends = d.survival(healthy)
    observation = [d.position(1), _clip(d.qvel, -10, 10)]
    return _Outcome(observation, d.qpos[0], d.running(d.qpos[0], alive), ends)


def _hopper(d: _Reader) -> _Outcome:
    return _walker(d, d.within(ca.vertcat(d.qpos[2:], d.qvel), "healthy_state_range"))


def _ant(d: _Reader) -> _Outcome:
    forces = _clip(d.cfrc_ext, *d.number("contact_force_range"))
    shown = d.option("include_cfrc_ext_in_observation" if d.is_v5 else "use_contact_forces")
    alive, ends = d.survival(d.within(d.qpos[2], "healthy_z_range"))
    if d.is_v5 or shown:
        alive -= d.number("contact_cost_weight") * ca.sumsqr(forces)
    observation = [d.position(2), d.qvel] + [forces[6 * d.is_v5 :]] * bool(shown)
    x = d.body(d.option("main_body", "torso"))[0]
    return _Outcome(observation, x, d.running(x, alive, weighted=d.is_v5), ends)


def _humanoid_observation(d: _Reader) -> list[Value]:
    skipped = {"cinert": 10, "cvel": 6, "qfrc_actuator": 6, "cfrc_ext": 6}  # the world's, in v5
    shown = [name for name in skipped if d.option(f"include_{name}_in_observation", True)]
    return [d.position(2), d.qvel, *(getattr(d, n)[skipped[n] * d.is_v5 :] for n in shown)]


def _humanoid(d: _Reader) -> _Outcome:
    alive, ends = d.survival(d.within(d.qpos[2], "healthy_z_range"))
    if d.is_v5:
        impact = d.number("contact_cost_weight") * ca.sumsqr(d.cfrc_ext)
        alive -= _clip(impact, *d.number("contact_cost_range"))
    masses = d.attribute("model.body_mass")
    x = ca.dot(masses / ca.sum1(masses), d.xipos[::3])
    return _Outcome(_humanoid_observation(d), x, d.running(x, alive), ends)


def _humanoid_standup(d: _Reader) -> _Outcome:
    impact = d.number("impact_cost_weight", 5e-7) * ca.sumsqr(d.cfrc_ext)
    reward = d.qpos[2] / d.attribute("model.opt.timestep") + 1
    reward -= d.number("ctrl_cost_weight", 0.1) * ca.sumsqr(d.u)
    reward -= _clip(impact, *d.number("impact_cost_range", (-math.inf, 10)))
    return _Outcome(_humanoid_observation(d), 0, lambda _: reward)


def _inverted_pendulum(d: _Reader) -> _Outcome:
    ends = ca.fabs(d.qpos[1]) > 0.2
    return _Outcome([d.qpos, d.qvel], 0, lambda _: 1 - d.is_v5 * ends, ends)


def _inverted_double_pendulum(d: _Reader) -> _Outcome:
    x, height, angles = d.site_xpos[0], d.site_xpos[2], d.qpos[1:]
    ends, forces = height <= 1, _clip(d.qfrc_constraint, -10, 10)[: 1 if d.is_v5 else 3]
    reward = d.number("healthy_reward", 10) * (1 - d.is_v5 * ends)
    reward -= 0.01 * x**2 + (height - 2) ** 2 + 1e-3 * d.qvel[1] ** 2 + 5e-3 * d.qvel[2] ** 2
    observation = [d.qpos[0], ca.sin(angles), ca.cos(angles), _clip(d.qvel, -10, 10), forces]
    return _Outcome(observation, 0, lambda _: reward, ends)


def _reaching(d: _Reader, observation: list[Value], distance: Value, effort: float) -> _Outcome:
    """v4 charges for the distance before the step, and v5 for the one after."""
    cost = d.number("reward_control_weight", effort) * ca.sumsqr(d.u)
    return _Outcome(observation, distance, lambda before: -cost - (distance if d.is_v5 else before))


def _reacher(d: _Reader) -> _Outcome:
    miss, angles = d.body("fingertip") - d.body("target"), d.qpos[:2]
    observation = [ca.cos(angles), ca.sin(angles), d.qpos[2:], d.qvel[:2], miss[: 3 - d.is_v5]]
    return _reaching(d, observation, d.number("reward_dist_weight", 1) * ca.norm_2(miss), 1)


def _pusher(d: _Reader) -> _Outcome:
    tip, puck, goal = map(d.body, ("tips_arm", "object", "goal"))
    distance = d.number("reward_dist_weight", 1) * ca.norm_2(puck - goal)
    distance += d.number("reward_near_weight", 0.5) * ca.norm_2(puck - tip)
    return _reaching(d, [d.qpos[:7], d.qvel[:7], tip, puck, goal], distance, 0.1)


_KNOWN: dict[str, Callable[[_Reader], _Outcome]] = {
    "ant": _ant,
    "half_cheetah": _half_cheetah,
    "hopper": _hopper,
    "humanoid": _humanoid,
    "humanoidstandup": _humanoid_standup,
    "inverted_double_pendulum": _inverted_double_pendulum,
    "inverted_pendulum": _inverted_pendulum,
    "pusher": _pusher,
    "reacher": _reacher,
    "swimmer": lambda d: _half_cheetah(d, hidden=2),
    "walker2d": _walker,
}


def formula_of(env: Any) -> Formula | None:
    """By exact class, since a subclass may do anything."""
    package, _, module = type(env).__module__.rpartition(".")
    name, _, version = module.rpartition("_v")
    if package != "gymnasium.envs.mujoco" or name not in _KNOWN or version not in ("4", "5"):
        return None
    d, before = _Reader(env, int(version)), ca.SX.sym("before")
    found = _KNOWN[name](d)
    parts = (ca.vertcat(*found.observation), found.reward(before), found.terminated, found.mark)
    outputs = [ca.densify(ca.SX(part)) for part in parts]
    used = {symbol.name() for symbol in ca.symvar(ca.vertcat(*outputs))}
    entries = [
        (field, i)
        for field, symbols in d.fields.items()
        for i, symbol in enumerate(symbols.nonzeros())
        if symbol.name() in used
    ]
    read = ca.vertcat(*(d.fields[field][i] for field, i in entries))
    return Formula(
        tuple(entries), ca.Function("outcome", [read, d.u, before], outputs), tuple(d.fixed.items())
    )
